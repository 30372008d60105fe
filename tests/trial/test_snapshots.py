"""A learner with a state: it stays with its trainer, and comes back whole from a snapshot."""

import collections
import random

import numpy as np
import pytest
import residents
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from residents import Killed, Unreliable

from musik.errors import MusikError
from musik.store.checkpoints import BLOCK_BYTES, Blocks
from musik.trial.lab import reporter
from musik.trial.lab.state import Keeper

ROUNDS, STEPWISE = "residents:in_rounds", "residents:stepwise"


@pytest.fixture(autouse=True)
def every_snapshot_is_taken(monkeypatch):
    monkeypatch.setattr(reporter, "_CHECKPOINT_DUTY", 1e9)


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("has_trainer", [False, True])
def test_a_trial_that_is_killed_twice_goes_on_to_the_same_end(has_trainer):
    whole = Unreliable("whole")
    expected = whole.play(ROUNDS, steps=400)
    for _ in range(2):
        with pytest.raises(Killed):
            Unreliable("out", has_trainer, killed_at=3).play(ROUNDS, steps=400)
    assert (last := Unreliable("out", has_trainer)).play(ROUNDS, steps=400) == expected
    assert len(last.written) == len(whole.written) - 6


@pytest.mark.parametrize("duty", [1e9, 1e-9])
def test_a_lost_trainer_changes_nothing(monkeypatch, duty):
    """With a snapshot after each round, or with hardly any, so that fits are done again."""
    expected = Unreliable("whole").play(ROUNDS, steps=400)
    monkeypatch.setattr(reporter, "_CHECKPOINT_DUTY", duty)
    site = Unreliable("out", has_trainer=True, lost_at=(2, 7, 9, 16))
    assert site.play(ROUNDS, steps=400) == expected
    assert len(site.sent) > 16


def test_a_fit_that_always_ends_its_trainer_fails_the_trial():
    with pytest.raises(MusikError, match="lost 8 times in a row"):
        Unreliable("out", has_trainer=True, lost_at=range(2, 999)).play(ROUNDS, steps=400)


def test_neither_a_round_nor_the_checkpoint_grows_with_the_rounds():
    site = Unreliable("out", has_trainer=True)
    site.play(ROUNDS, steps=1500)
    kept = sum(file.stat().st_size for file in site.store.path.rglob("*") if file.is_file())
    assert len(site.written) > 25 and max(site.sent) < 20_000
    assert max(site.written[1:]) < 1.3 * BLOCK_BYTES  # Of a replay of four blocks.
    assert kept < 2.3 * BLOCK_BYTES


@pytest.mark.slow_except("CartPole")
@pytest.mark.parametrize(("env", "restarts"), [("CartPole-v1", False), ("residents:Drifter", True)])
def test_a_loop_goes_on_in_mid_episode_or_if_that_cannot_be_replayed_starts_again(env, restarts):
    expected = Unreliable("whole").play(STEPWISE, steps=70, env=env)
    assert expected[0]["step", 0][1] == 70
    with pytest.raises(Killed):
        Unreliable("out", killed_at=37).play(STEPWISE, steps=70, env=env)
    assert (site := Unreliable("out")).play(STEPWISE, steps=70, env=env) == expected
    assert len(site.written) == (70 if restarts else 70 - 37)


def test_a_damaged_block_is_set_aside_and_the_work_is_done_again():
    expected = Unreliable("whole").play(ROUNDS, steps=200)
    with pytest.raises(Killed):
        (site := Unreliable("out", killed_at=2)).play(ROUNDS, steps=200)
    min(site.store.path.glob("checkpoints/trial/blocks/*")).write_bytes(b"torn")
    assert Unreliable("out").play(ROUNDS, steps=200) == expected


def there_and_back(build, change):
    """What ``change`` makes of ``build()``, and a new ``build()`` that has been loaded from it."""
    keeper, blocks = Keeper(first := build()), Blocks()
    root = keeper.save(changed := change(first), blocks)
    return changed, Keeper(build()).load(root, blocks)


_LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary()
_DATA = st.recursive(
    _LEAVES | arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0)),
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.integers(), inner),
    max_leaves=6,
)


@settings(max_examples=50)
@given(_DATA, _DATA)
def test_any_data_come_back_in_place_of_any_other(first, later):
    saved, loaded = there_and_back(lambda: first, lambda _: later)
    assert repr(loaded) == repr(saved)


def test_text_that_was_there_from_the_start_is_not_written_as_it_may_be_a_secret():
    keeper, blocks = Keeper({"key": "made-up-key", "phase": "warm"}), Blocks()
    root = keeper.save(later := {"key": "made-up-key", "phase": "main"}, blocks)
    assert b"made-up" not in blocks.joined(blocks.needed)
    assert keeper.load(root, blocks) == later


def test_an_agent_trains_on_as_if_it_had_never_stopped():
    class Agent:
        def __init__(self):
            self.network = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4))
            self.adam = torch.optim.Adam(self.network.parameters())
            self.replay, self.choose = collections.deque(maxlen=5), random.Random()
            self.rng, self.noise = np.random.default_rng(), torch.Generator()

        def train(self):
            for _ in range(7):
                self.replay.append((self.rng.random(3, "f"), torch.rand(4, generator=self.noise)))
                seen, wanted = zip(*self.choose.choices(self.replay, k=4), strict=True)
                errors = self.network(torch.tensor(np.array(seen))) - torch.stack(wanted)
                self.adam.zero_grad()
                errors.square().sum().backward()
                self.adam.step()
            return self

    one, other = (
        agent.train().network.state_dict() for agent in there_and_back(Agent, Agent.train)
    )
    assert all(one[name].equal(other[name]) for name in one)


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (lambda: residents.Drifter(), r"state\['a'\] \(Drifter\).*build it there"),
        (lambda: iter([]), "give its owner a state_dict"),
        (lambda: np.array([None]), "not numbers"),
    ],
)
def test_what_cannot_be_saved_is_named(later, message):
    with pytest.raises(MusikError, match=message):
        Keeper({"a": None}).check({"a": later()})
