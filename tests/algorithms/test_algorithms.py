"""Each algorithm learns what it should, and counts every episode."""

from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import worlds
from support import COLLECTING

import musik
from musik.algorithms import ALGORITHMS
from musik.algorithms.briee.features import fit_polished
from musik.learning.batch import Batch, Context
from musik.learning.decoders.forms import Linear

SEEDS = range(1, 6)
DISCRETE = {"observations": "discrete"}


def trials(horizon, episodes, seeds=SEEDS, **options):
    rows = [musik.run_trial(horizon, episodes, seed=seed, **options) for seed in seeds]
    assert [row["error"] for row in rows] == [None] * len(rows)
    return rows


def solved(*args, **options):
    return sum(row["solved"] for row in trials(*args, **options))


def alphas(*args, **options):
    return sorted(row["min_alpha"] for row in trials(*args, reward_free=True, **options))


@pytest.mark.slow_except(
    "comp-tuned", "online", "musik-paper", "tab-tuned", "homer-tuned", "briee-tuned"
)
@pytest.mark.parametrize(
    ("algorithm", "preset"), [(a, p) for a in COLLECTING for p in ALGORITHMS[a].presets]
)
def test_episodes_and_steps_are_counted_exactly(tmp_path, algorithm, preset):
    quick = {name: {"search_steps": 2} for name in ("musik-comp", "musik", "homer")}
    quick["briee"] = {"rounds": 2, "round_steps": 1}
    if preset == "paper":
        quick["musik-comp"] = {"updates": 2, "planner_updates": 2}
    row = musik.run_trial(
        4,
        477,
        algorithm=algorithm,
        preset=preset,
        env=worlds.counted,
        env_args={"ledger": str(tmp_path / "ledger")} | (DISCRETE if "tab" in algorithm else {}),
        set=quick.get(algorithm),
    )
    assert row["error"] is None
    assert 477 * 0.7 < row["episodes_used"] <= 477
    evaluated = row["eval_episodes"]
    assert evaluated >= 50
    assert worlds.count(tmp_path / "ledger", "reset") == row["episodes_used"] + evaluated
    assert worlds.count(tmp_path / "ledger", "step") == row["env_steps"] + evaluated * 4


def test_hiding_the_environments_insides_changes_nothing_that_is_learned(tmp_path):
    shown = {"env": worlds.faulty, "env_args": {"switches": str(tmp_path)}}  # It has no fault on.
    musik.run_trial(6, 900, states=3, out=tmp_path / "open", **shown)
    hidden = {"env": worlds.counted, "env_args": {"ledger": str(tmp_path / "ledger")}}
    musik.run_trial(6, 900, states=3, out=tmp_path / "hidden", **hidden)
    first, second = (musik.load_layers(tmp_path / name) for name in ("open", "hidden"))
    assert list(first["loss"]) == list(second["loss"])
    assert first["alpha"].notna().all()
    assert second["alpha"].isna().all()


def test_planning_episodes_are_a_part_of_the_budget(tmp_path):
    musik.run_trial(4, 2000, planning_episodes=400, set={"planner": "psdp-decoder"}, out=tmp_path)
    used = musik.load_layers(tmp_path).groupby("phase")["episodes_used"].sum()
    assert used["plan"] == 400
    assert used["cover"] <= 1600


@pytest.mark.slow
def test_the_paper_preset_solves_a_short_lock():
    assert solved(5, 16_000, [1], preset="paper") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("horizon", "episodes", "args"), [(100, 3500, {}), (25, 1500, {"rotation": "random"})]
)
def test_the_tuned_preset_solves_long_locks(horizon, episodes, args):
    assert solved(horizon, episodes, [1, 2], env_args=args) == 2


def test_musik_solves_the_lock_with_psdp():
    assert solved(6, 6000, [1, 2], algorithm="musik") == 2


@pytest.mark.slow_except("'dp'", "musik-tab", "psdp-", "two_layers", "homer", "briee")
@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "musik", "set": {"loss": "square", "gradient": "always"}},
        {"algorithm": "musik", "preset": "paper", "episodes": 24_000},
        {"algorithm": "musik", "set": {"planner": "dp"}},
        {"algorithm": "musik-tab", "preset": "paper", "env_args": DISCRETE},
        {"set": {"planner": "psdp-network"}},
        {"set": {"planner": "psdp-linear"}},
        {"set": {"planner": "psdp-linear"}, "env_args": DISCRETE},
        {"set": {"planner": "psdp-tabular"}, "env_args": DISCRETE},
        {"set": {"decoder": "mlp"}},
        {"set": {"decoder": "worlds:two_layers"}},
        {"set": {"decoder": "cnn"}, "env_args": {"observations": "image"}},
        {"algorithm": "homer", "set": {"clustering": False}},
        {"algorithm": "homer", "set": {"exploration": "published"}},
        {"algorithm": "briee", "episodes": 3000},
    ],
    ids=str,
)
def test_every_variant_solves_a_short_lock_and_its_saved_policy_does_too(tmp_path, options):
    assert solved(3, seeds=[1], out=tmp_path, **{"episodes": 9000} | options) == 1
    env = musik.envs.CombLock(200, horizon=3, seed=1, **options.get("env_args", {}))
    policy, observations = musik.load_policy(tmp_path), env.reset(seed=99)[0]
    for layer in range(3):
        observations, rewards, *_ = env.step(policy.act(observations, layer))
    assert rewards.mean() > 0.95


@pytest.mark.slow_except("apart")
@pytest.mark.parametrize("rotation", [{}, {"rotation": "random"}], ids=["shared", "apart"])
def test_briee_borrows_features_only_where_layers_share_a_code(rotation):
    options = {"set": {"until_solved": True, "layers_per_fit": 4}, "env_args": rotation}
    assert solved(6, 12_000, seeds=[1], algorithm="briee", **options) == 1


@pytest.mark.parametrize("clusters_matter", [True, False])
def test_polishing_mends_a_tilted_boundary_only_if_the_clusters_decide_what_follows(
    clusters_matter,
):
    rng = np.random.default_rng(0)
    obs, cluster = rng.normal(size=(600, 4)).astype(np.float32), rng.integers(2, size=600)
    obs[:, 0] = 2 * cluster - 1 + obs[:, 0] / 10
    tilted = Linear(np.array([[-1, 1], [-1, 1], [0, 0], [0, 0]], np.float32), np.zeros(2))
    state, zeros = cluster if clusters_matter else tilted(obs), np.zeros(600, np.int64)
    batch = Batch(zeros, obs, zeros * 0.0, np.eye(4)[state], zeros > 0, zeros)
    context = Context(SimpleNamespace(width=4), 2, rng)
    (polished,) = fit_polished(context, batch, 0, tilted).decoders
    assert 0.7 < np.mean(tilted(obs) == cluster) < 0.9
    assert np.mean(polished(obs) == state) in (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("env", ["random-mdp", "low-reach"])
@pytest.mark.parametrize(("algorithm", "args"), [("musik", {}), ("musik-tab", DISCRETE)])
def test_covers_of_stochastic_mdps(env, algorithm, args):
    assert alphas(5, 30_000, algorithm=algorithm, env=env, env_args=args)[1] >= 0.25


@pytest.mark.slow
def test_only_the_general_algorithm_covers_the_non_composable_mdp():
    options = {"env": "non-composable", "seeds": [1, 2]}
    assert alphas(6, 60_000, algorithm="musik", **options)[0] >= 0.75
    assert alphas(6, 60_000, algorithm="musik-comp", **options)[-1] < 0.5


def lake_values(policy, horizon):
    """The exact value of ``policy`` and the optimum, from Gymnasium's own table."""
    table = gymnasium.make("FrozenLake-v1").unwrapped.P
    own = best = np.zeros(16)
    for layer in reversed(range(horizon)):
        q_own, q_best = (
            np.array(
                [
                    [
                        sum(p * (r + (not end) * v[t]) for p, t, r, end in table[s][a])
                        for a in range(4)
                    ]
                    for s in range(16)
                ]
            )
            for v in (own, best)
        )
        own, best = q_own[range(16), policy.act(np.arange(16), layer)], q_best.max(axis=1)
    return own[0], best[0]


@pytest.mark.slow
def test_frozen_lake(cli):
    line = "run --env FrozenLake-v1 --algorithm musik-tab --horizon 6 --episodes"
    assert ", solved" in cli(f"{line} 20000 --env-arg is_slippery=false --target-return 1").out
    assert cli(f"{line} 100000 --out slippery").status == 0
    own, best = lake_values(musik.load_policy("slippery"), 6)
    assert own >= 0.8 * best > 0
