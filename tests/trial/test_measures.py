"""Budgets of steps, logged numbers, success rates and true states."""

import contextlib

import gymnasium
import numpy as np
import pytest
import torch
import worlds
from hypothesis import given
from hypothesis import strategies as st
from steppers import always, play

import musik
from musik.trial.naming import purity


class Corridor(gymnasium.Env):
    """Six cells, of which ``blur`` in a row look alike. Reaching the last is a success."""

    observation_space, action_space = gymnasium.spaces.Discrete(6), gymnasium.spaces.Discrete(2)

    def __init__(self, blur=1, slip=0.0):
        self.blur, self.slip = blur, slip

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.stuck = 0, self.np_random.random() < self.slip
        return 0, {"cell": [0]}

    def step(self, action):
        self.cell = max(self.cell + (1 if action and not self.stuck else -1), 0)
        info = {"cell": np.array([self.cell]), "is_success": self.cell == 5}
        return self.cell // self.blur, float(self.cell == 5), self.cell == 5, False, info


def side_by_side(lab):
    envs = [lab.make_env() for _ in range(3)]
    for env in envs:
        env.reset()
    with contextlib.suppress(musik.BudgetSpent):
        while True:
            for env in envs:
                if any(env.step(0)[2:4]):
                    env.reset()
    return always(0)


def whole_episodes(lab):
    while lab.remaining:
        lab.collect(*always(0), 9)
        lab.note(*always(0))
    return always(0)


@pytest.mark.slow_except("333")
@pytest.mark.parametrize("algorithm", [side_by_side, whole_episodes, "musik-online"])
@pytest.mark.parametrize("steps", [11, 333])
def test_a_budget_of_steps_is_spent_and_never_overdrawn(tmp_path, algorithm, steps):
    ledger = str(tmp_path / "ledger")
    options = {"env": worlds.counted, "env_args": {"ledger": ledger}, "out": tmp_path / "out"}
    row = musik.run_trial(4, steps=steps, algorithm=algorithm, **options)
    assert (row["error"], row["steps"]) == (None, steps)
    assert steps - 2 <= row["env_steps"] <= steps
    assert worlds.count(ledger, "step") == row["env_steps"] + 4 * row["eval_episodes"]
    curve = musik.load_curves(tmp_path / "out")["env_steps"]
    assert curve.is_monotonic_increasing and curve.iloc[-1] == row["env_steps"]


def test_short_episodes_leave_steps_for_more_and_the_first_budget_to_end_decides():
    def used(**budget):
        row = musik.run_trial(100, algorithm=whole_episodes, env="CartPole-v1", **budget)
        return row["episodes_used"], row["env_steps"]

    episodes, steps = used(steps=250)
    assert episodes > 20 and steps == 250
    assert used(steps=250, episodes=4)[0] == 4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("run --horizon 3 --steps 900", "steps: musik-comp deals out its episodes"),
        ("run --horizon 3 --steps 0 --algorithm musik-online", "steps: "),
        ("run --horizon 9 --steps 8 --algorithm musik-online", "at least one whole episode"),
        ("run --horizon 3 --steps 900,950 --algorithm musik-online", "steps: a run takes one"),
        ("sweep --horizons 3 --steps 900 --search --out x", "steps: --search"),
        ("run --horizon 3 --episodes 900 --state-key cell", "comblock is built in"),
        ("run --horizon 3 --episodes 900 --env CartPole-v1 --state-key cell", "has no 'cell'"),
        (
            "run --horizon 99 --episodes 1e5 --preset paper --set hidden=1e4 --set batch_size=1e6",
            "mostly for its networks",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(cli, flags, message):
    result = cli(flags)
    assert result.status == 2 and message in result.err


def fitted(rng, device):
    return {"loss": 0.25}


def logs(lab, bad=False):
    env = lab.make_env()
    while lab.remaining:
        play(env, lambda: 1)
        lab.log({"left": lab.remaining, "tensor": torch.ones(1, requires_grad=True)})
    lab.fit(fitted)
    lab.log({"many": [1, 2]} if bad else {})
    return always(1)


def test_logged_numbers_and_a_fits_loss_are_kept_against_episodes_and_steps(tmp_path):
    musik.run_trial(9, 2, algorithm=logs, env=Corridor, out=tmp_path)
    assert musik.load_metrics(tmp_path)[
        ["episodes", "env_steps", "name", "value"]
    ].values.tolist() == [
        [1, 5, "left", 1],
        [1, 5, "tensor", 1],
        [2, 10, "left", 0],
        [2, 10, "tensor", 1],
        [2, 10, "loss/fit", 0.25],
    ]
    failed = musik.run_trial(9, 2, algorithm=logs, env=Corridor, set={"bad": True})
    assert "a number for each name, not 'many'" in failed["error"]


def test_success_and_visits_come_from_the_info():
    options = {"algorithm": logs, "env": Corridor, "state_key": "cell"}
    row = musik.run_trial(9, 9, env_args={"slip": 0.5}, **options)
    assert 0.2 < row["success_rate"] == row["mean_return"] < 0.8
    assert (row["states_visited"], row["state_purity"]) == (6, None)
    row = musik.run_trial(3, 2, **options)
    assert (row["success_rate"], row["states_visited"]) == (0, 4)
    assert musik.run_trial(3, 2, algorithm=logs)["success_rate"] is None


def test_states_that_look_alike_are_impure_and_judging_them_changes_no_learning():
    options = {"algorithm": "musik-online", "env": Corridor}
    sharp = musik.run_trial(8, 60, state_key="cell", **options)
    blurred = musik.run_trial(8, 60, state_key="cell", env_args={"blur": 2}, **options)
    assert sharp["state_purity"] == 1 and 0.5 < blurred["state_purity"] < 0.8
    plain = musik.run_trial(8, 60, **options)
    assert all(plain[key] == sharp[key] for key in ("mean_return", "env_steps", "eval_episodes"))


@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(-3, 3)), min_size=1))
def test_purity_is_the_share_of_each_learned_states_majority(pairs):
    most = sum(max(pairs.count(p) for p in pairs if p[0] == own) for own in dict(pairs))
    assert purity(*np.array(pairs).T) == most / len(pairs)


def raw(lab):
    env = lab.make_env(raw=True)
    for seen in (env.reset()[0], env.step(0)[0]):
        assert seen in env.observation_space
    lab.log({str(env.observation_space): 1})
    return always(0)


def pictures():
    return worlds.Ledge(kind="image")


@pytest.mark.parametrize("env", [pictures, "Blackjack-v1", "CartPole-v1"])
def test_a_raw_environment_has_the_problems_own_space(tmp_path, env):
    assert musik.run_trial(4, 1, algorithm=raw, env=env, out=tmp_path)["error"] is None
    own = env() if callable(env) else gymnasium.make(env)
    assert list(musik.load_metrics(tmp_path)["name"]) == [str(own.observation_space)]


def as_bytes(lab):
    seen = lab.collect(*always(0), 1, as_bytes=True).observation
    assert seen.dtype == np.uint8 and seen.max() > 1
    assert set(np.unique(seen)) == set(np.rint(255 * lab.collect(*always(0), 1).observation).flat)
    return always(0)


def test_frames_can_stay_bytes():
    assert musik.run_trial(4, 2, algorithm=as_bytes, env=pictures)["error"] is None
