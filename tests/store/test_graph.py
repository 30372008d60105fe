"""The states that musik-online hands over, and the problem that has hundreds of them."""

import shutil

import gymnasium
import numpy as np
import pytest
from support import ROOT

import musik

SMALL = {"side": 4, "stops": 2}


def observe(env, states):
    return env.emission.emit(0, np.asarray(states), np.random.default_rng(0), None)[0]


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("reward_free", [False, True])
def test_routes_between_noisy_observations_arrive(tmp_path, reward_free):
    options = {"env": "courier", "env_args": SMALL, "reward_free": reward_free, "out": tmp_path}
    # At this budget, about one seed in six leaves the graph a spare state or two.
    musik.run_trial(12, 200, algorithm="musik-online", seed=3, **options)
    graph, env = musik.load_graph(tmp_path), musik.envs.make("courier", horizon=12, seed=3, **SMALL)
    leads = env.dynamics.transitions[0].argmax(axis=2)
    reachable = np.flatnonzero(env.dynamics.best_occupancy()[:-1].any(axis=0))
    seen, again = np.split(observe(env, np.tile(reachable, 2)), 2)

    states = graph.decode(seen)
    assert len(set(states)) == len(reachable) > 25 and states.min() >= 0
    assert list(graph.decode(again)) == list(states)
    assert list(graph.decode(seen[:2] + 5)) == [-1, -1]
    assert graph.route(seen[0], seen[0] + 5) is None and graph.route(seen[0], again[0]) == []

    true = dict(zip(states, reachable, strict=True))
    assert list(graph.transitions) == ["state", "action", "next_state", "count"]
    assert graph.transitions["count"].sum() == (200 - 8) * 11  # The first round shows the noise.
    for state, action, onward, _ in graph.transitions.to_numpy():
        assert leads[true[state], action] == true[onward]

    first = env.dynamics.start.argmax()
    for goal, picture in zip(reachable, again, strict=True):
        at = first
        for action in graph.route(observe(env, [first])[0], picture):
            at = leads[at, action]
        assert at == goal
    assert graph.route(*observe(env, [reachable[-1], first])) is None  # A call is never undone.


def test_a_route_is_the_shortest_of_the_certain_ones(tmp_path):
    lake = {"env": "FrozenLake-v1", "env_args": {"is_slippery": False}}
    musik.run_trial(10, 200, algorithm="musik-online", out=tmp_path, **lake)
    route, env = (
        musik.load_graph(tmp_path).route(0, 14),
        gymnasium.make(lake["env"], is_slippery=False),
    )
    env.reset()
    assert len(route) == 5 and [env.step(action)[0] for action in route][-1] == 14


def test_only_musik_online_has_a_graph_and_its_old_files_have_one(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "stored" / "format-2.zip", tmp_path)
    for trial in musik.load_trials(tmp_path).itertuples():
        if trial.algorithm == "musik-online":
            assert musik.load_graph(tmp_path, trial.trial_id).transitions["count"].sum() > 0
        else:
            with pytest.raises(musik.InputError, match="only --algorithm musik-online"):
                musik.load_graph(tmp_path, trial.trial_id)


def test_the_courier_must_call_at_every_stop():
    env = musik.envs.make("courier", horizon=30, seed=4, distractors=8)
    assert env.reset(seed=0)[0].shape == (1, 40) and len(env.dynamics.start) == 243
    assert env.dynamics.optimal_return()[0] == 30 - 3 * 7
    assert np.flatnonzero(env.dynamics.rewards[0, :, 0]) // 81 == [2]
