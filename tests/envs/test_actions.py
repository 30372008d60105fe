"""Action spaces that can be listed, and masks."""

import json

import gymnasium
import numpy as np
import pytest
import quirks
from gymnasium.vector.utils import iterate
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import COLLECTING

import musik
from musik.envs.actions import Actions, permitted

CARDS = "run --json --horizon 2 --episodes 120 --env quirks:"


def earned(result):
    assert result.status == 0, result.err
    return json.loads(result.out)["mean_return"]


@pytest.mark.parametrize("name", ["discrete", "dials", "switches", "pair", "named"])
def test_actions_arrive_as_their_space_samples_them_from_a_saved_policy_too(tmp_path, name):
    row = musik.run_trial(4, 200, env="quirks:Fussy", env_args={"actions": name}, out=tmp_path)
    assert (row["error"], row["mean_return"]) == (None, 1)
    env = gymnasium.vector.SyncVectorEnv([lambda: quirks.Fussy(name)] * 3)
    policy, observations = musik.load_policy(tmp_path), env.reset()[0]
    for layer in range(4):
        observations, rewards, *_ = env.step(policy.act(observations, layer))
    assert list(rewards) == [1, 1, 1]


@pytest.mark.parametrize("name", ["dials", "switches", "pair", "named"])
def test_every_action_is_listed_once(name):
    space = quirks.ACTIONS[name][0]
    listed, numbers = Actions.of(space), np.arange(4)
    assert listed.count == len({repr(action) for action in listed.each(numbers)}) == 4
    batch = iterate(gymnasium.vector.utils.batch_space(space, 4), listed.batch(numbers))
    np.testing.assert_equal(list(batch), listed.each(numbers))


@pytest.mark.parametrize(
    ("name", "message"),
    [("many", "2,048 combinations, and the limit is 1,024"), ("mixed", "['force'] are continuous")],
)
def test_actions_that_cannot_be_listed_are_refused(cli, name, message):
    result = cli(f"check --env quirks:Fussy --env-arg actions={name}")
    assert result.status == 2
    assert message in result.err and "ActionWrapper" in result.err


@given(arrays(bool, st.integers(1, 9)).filter(np.any))
def test_a_mask_keeps_each_allowed_action_and_gives_no_other(allowed):
    numbers = np.arange(len(allowed))
    taken = permitted(numbers, np.tile(allowed, (len(allowed), 1)))
    assert allowed[taken].all()
    assert (taken == numbers)[allowed].all()


@pytest.mark.parametrize(
    "line",
    [
        *(
            f"cards --env-arg place={x}"
            for x in ("late", "secret", "action_mask", "mask", "method")
        ),
        *(f"card_tables --env-arg place={x}" for x in ("late", "action_mask", "method")),
        "TwoCards",
    ],
)
def test_a_mask_is_obeyed_wherever_it_is(cli, line):
    result = cli(CARDS + line)
    assert earned(result) == 5
    assert "is obeyed; --action-mask off" in result.err


@pytest.mark.parametrize("algorithm", [name for name in COLLECTING if name != "musik-tab"])
def test_no_algorithm_takes_a_forbidden_action(cli, algorithm):
    assert 3 <= earned(cli(f"{CARDS}Cards --algorithm {algorithm}")) <= 5


@pytest.mark.parametrize("place", ["info", "secret", "action_mask"])
def test_a_saved_policy_obeys_the_mask(cli, place):
    assert earned(cli(f"{CARDS}Cards --env-arg place={place} --out out")) == 5
    env = gymnasium.vector.SyncVectorEnv([lambda: quirks.Cards(place)] * 2)
    policy, (observations, info), returns = musik.load_policy("out"), env.reset(), 0
    if info:
        with pytest.raises(musik.InputError, match="pass it as mask="):
            policy.act(observations, 0)
    for card in range(3):
        assert list(policy.act(observations, 0, mask=np.arange(3) == card)) == [card + 1] * 2
    for layer in range(2):
        actions = policy.act(observations, layer, mask=info.get("action_mask"))
        observations, rewards, _, _, info = env.step(actions)
        returns += rewards
    assert list(returns) == [5, 5]


@pytest.mark.slow_except("flat", "silenced", "held")
@pytest.mark.parametrize("by", ["flat", "filtered", "silenced", "held", "vector", "processes"])
def test_a_mask_beneath_wrappers_is_obeyed(cli, by):
    assert earned(cli(f"{CARDS}hidden_cards --env-arg by={by}")) == 5


def test_a_mask_can_be_turned_off_and_the_rows_stay_apart(cli):
    line = f"{CARDS}Cards --env-arg strict=no --out out"
    assert [earned(cli(line)), earned(cli(f"{line} --action-mask off"))] == [5, 6]
    assert musik.seed_results("out")["series"].nunique() == 2


def test_taxis_mask_is_advice_until_it_is_turned_on(cli):
    taxi = next(name for name in gymnasium.registry if name.startswith("Taxi"))
    line = f"sweep --dry-run --horizons 2 --episodes 9000 --seeds 1 --env {taxi}"
    default, off, on = (
        cli(line, *flag).out for flag in ([], ["--action-mask=off"], ["--action-mask=on"])
    )
    assert default == off != on


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("Stuck", 2, "allows no action, in an episode that has not ended"),
        ("Misshapen", 2, "a 0 or a 1 for each of the 3 actions"),
        ("shifted_cards", 2, "was given an action that its mask forbids"),
        ("Stairs --action-mask on", 0, "no mask was seen to forbid anything"),
    ],
)
def test_a_mask_that_cannot_be_obeyed_is_never_passed_over_in_silence(cli, line, status, message):
    result = cli(f"check --horizon 2 --env quirks:{line}")
    assert result.status == status
    assert message in result.out + result.err
