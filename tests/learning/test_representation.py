"""Encoders, objectives and the fit that trains them."""

import io
import pickle

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, flatten

from musik import records
from musik.envs.spaces import Spaces
from musik.errors import InputError
from musik.learning.batch import Context
from musik.learning.representation import parts
from musik.learning.representation.features import Features
from musik.learning.representation.inputs import InputForm, LazyCodes
from musik.learning.representation.runs import Transitions
from musik.learning.representation.settings import OBJECTIVES, PartSettings
from musik.learning.representation.training import train

VECTORS = Spaces.of(Box(-9, 9, (12,)), Discrete(2))
PICTURES = Spaces.of(Box(0, 255, (20, 24, 3), np.uint8), Discrete(2))


def ring(episodes, seed=0):
    """Random play on a ring of three cells, which show faintly beside nine loud entries."""
    rng = np.random.default_rng(seed)
    actions = rng.integers(2, size=(episodes, 5))
    cells = np.c_[rng.integers(3, size=episodes), 2 * actions - 1].cumsum(axis=1) % 3
    cells = np.append(cells[:, :-1], cells[:, -1])
    seen = np.c_[np.eye(3)[cells], rng.normal(0, 3, (len(cells), 9))].astype(np.float32)
    following = np.arange(actions.size).reshape(actions.shape) + 1
    following[:, -1] = actions.size + np.arange(episodes)
    nothing = np.zeros(actions.size)
    return Transitions(seen, actions.ravel(), nothing, nothing > 0, following.ravel()), cells


def trained(updates, last=None, **settings):
    steps, context = ring(400)[0], Context(VECTORS, 1, np.random.default_rng(0))
    held_out = np.arange(len(steps.actions)) < 250
    chosen = PartSettings(width=8, **settings)
    return train(context, steps, np.ones(len(held_out)), held_out, chosen, 3, updates, last)


def same_cell(encoder):
    """How often a new observation's nearest neighbour is in its cell."""
    steps, cells = ring(50, seed=1)
    codes = encoder(steps.observations)
    distances = ((codes[:, None] - codes) ** 2).sum(axis=2) + 1e9 * np.eye(len(codes))
    return np.mean(cells[distances.argmin(axis=1)] == cells)


@pytest.mark.slow_except("multistep", "contrastive")
@pytest.mark.parametrize("objective", ["multistep", "inverse", "contrastive", "forward"])
def test_an_objective_keeps_what_actions_move(objective):
    assert same_cell(trained(250, objective=objective).encoder) > 0.9


def test_a_users_losses_are_kept_by_name():
    assert "mine" in trained(3, objective="parts:FirstAction").losses


def test_without_an_objective_the_noise_wins():
    found = trained(250, objective="none")
    assert same_cell(found.encoder) < 0.7 and not found.losses


def test_a_fit_repeats_and_goes_on_from_the_last():
    first, again = trained(30), trained(30)
    assert first.losses == again.losses and set(first.losses) == {
        "multistep",
        "reward",
        "termination",
    }
    assert trained(100, trained(100)).loss < trained(100).loss


@pytest.mark.parametrize("name", ["mlp", "random", "parts:Projected", "parts:lazy"])
def test_a_saved_or_sent_encoder_gives_the_same_codes(name):
    encoder, seen = trained(3, encoder=name).encoder, ring(4)[0].observations
    codes = encoder(seen)
    records.dump(encoder, file := io.BytesIO())
    torch.manual_seed(5)
    for copy in records.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(encoder)):
        np.testing.assert_array_equal(copy(seen), codes)


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [(0, 255, "f"), (-1, 1, "f"), (0, 1, "d"), (0, 4095, "uint16"), (0, 10, "uint8")],
)
def test_a_picture_of_any_type_is_brought_from_its_bounds_to_0_and_1(low, high, dtype):
    inputs = InputForm(Spaces.of(Box(low, high, (20, 24, 3), dtype), Discrete(2)))
    pictures = np.array([low, high], dtype)[:, None, None, None] * np.ones((20, 24, 3), dtype)
    given = inputs.arranged(inputs(inputs.spaces.encode(pictures)))
    assert (given.dtype, given.shape) == (np.float32, (2, 3, 20, 24))
    assert (given[0] == 0).all() and (given[1] == 1).all()


@pytest.mark.parametrize("high", [np.inf, np.finfo("f").max])
def test_a_picture_without_bounds_keeps_its_values(high):
    inputs = InputForm(Spaces.of(Box(-high, high, (20, 24, 3)), Discrete(2)))
    assert (inputs.arranged(np.full((1, 1440), 7, "f")) == 7).all()


def test_a_run_stops_at_the_end_of_its_episode():
    seen = np.arange(5, dtype=np.float32)[:, None]
    ended, following = np.array([False, True, False]), np.array([1, 3, 4])
    steps = Transitions(seen, np.array([1, 1, 1]), np.array([5.0, 6, 7]), ended, following)
    batch = steps.runs(np.array([0, 2]), 3, InputForm(Spaces(2, shape=(1,))), "cpu")
    assert batch.observations[..., 0].tolist() == [[0, 1, 3, 3], [2, 4, 4, 4]]
    assert batch.valid.tolist() == [[True, True, False], [True, False, False]]
    assert batch.terminated.tolist() == [[False, True, False], [False] * 3]
    assert batch.rewards.tolist() == [[5, 6, 0], [7, 0, 0]]
    assert torch.equal(batch.codes(torch.nn.Identity()), batch.observations)


@pytest.mark.parametrize(
    ("shape", "axes"), [((20, 24, 3), (0, 3, 1, 2)), ((3, 20, 24), (0, 1, 2, 3))]
)
def test_a_picture_has_its_channels_first_and_is_kept_as_bytes(shape, axes):
    inputs = InputForm(Spaces.of(Box(0, 255, shape, np.uint8), Discrete(2)))
    pictures = np.random.default_rng(0).integers(256, size=(2, *shape), dtype=np.uint8)
    kept = inputs(rows := inputs.spaces.encode(pictures))
    assert kept.dtype == np.uint8 and np.array_equal(inputs.rows(kept), rows)
    np.testing.assert_allclose(inputs.arranged(kept), pictures.transpose(axes) / 255, atol=1e-6)


@pytest.mark.parametrize(
    "space",
    [
        Discrete(4, start=2),
        Dict(a=Discrete(3), b=Discrete(2)),
        Dict(a=Discrete(3), b=Box(0, 1, (2,))),
    ],
)
def test_other_observations_are_flattened_as_gymnasium_does(space):
    space.seed(0)
    inputs, seen = InputForm(Spaces.of(space, Discrete(2))), [space.sample() for _ in range(5)]
    given = inputs.arranged(inputs(inputs.spaces.narrow(inputs.spaces.exact_each(seen))))
    assert given.dtype == np.float32 and given.shape[1:] == inputs.shape
    np.testing.assert_allclose(given, [flatten(space, each) for each in seen])


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("horizon", [1, 9])
def test_our_parts_pass_the_check_that_a_users_must(objective, horizon):
    parts.check(PartSettings(objective=objective), PICTURES, horizon)


@pytest.mark.parametrize(
    ("key", "name", "words"),
    [
        ("encoder", "cnn", "needs pictures"),
        ("encoder", "parts:too_wide", r"\[3, 64\], and gave \[3, 65\]"),
        ("encoder", "parts:no_module", "torch.nn.Module"),
        ("encoder", "parts:Overflowing", "not finite"),
        ("encoder", "parts:absent", "no function or class"),
        ("objective", "nowhere:Loss", "cannot import"),
        ("objective", "parts:NotFinite", "'mine' is not finite"),
        ("objective", "parts:NoDict", "dict of named losses"),
        ("objective", "parts:NoScalar", "scalar"),
        ("objective", "parts:Detached", "no gradient"),
    ],
)
def test_a_faulty_part_gets_one_line_that_names_it(key, name, words):
    with pytest.raises(InputError, match=f"^{key} '{name}': .*{words}") as caught:
        parts.check(PartSettings(**{key: name}), VECTORS, 5)
    assert "\n" not in str(caught.value)


def test_an_objective_for_an_encoder_with_nothing_to_train_is_refused():
    with pytest.raises(InputError, match="nothing to train"):
        parts.check(PartSettings("parts:Projected", "forward"), VECTORS, 5)


def test_lazy_codes_are_those_of_the_whole_array():
    inputs, features = InputForm(PICTURES), Features(PICTURES)
    kept = np.random.default_rng(0).integers(256, size=(300, PICTURES.width), dtype=np.uint8)
    lazy, whole = LazyCodes(features, inputs, kept), features(inputs.rows(kept))
    assert lazy.shape == whole.shape
    for rows in slice(None), slice(290, 400), np.array([7, 2, 299]):
        np.testing.assert_allclose(lazy[rows], whole[rows], atol=1e-4)
