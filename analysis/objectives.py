"""Find a problem's states through the CNN, trained by each objective in turn.

For each seed it prints the first solved point of the learning curve, and the purity of the learned
states at the end. The true states serve only for that. The problem is the maze, unless --env names
another that has ``info["state"]``.
"""

import argparse
import tempfile
from typing import Any

import numpy as np

import musik
from musik.learning.representation.settings import OBJECTIVES
from musik.trial.naming import purity

EPISODES, JUDGED = 256, 256


def maze_purity(folder: str, horizon: int, seed: int) -> float:
    """On new episodes that follow the policy up to a random layer, and then act at random."""
    policy, graph = musik.load_policy(folder), musik.load_graph(folder)
    env = musik.envs.make("maze", num_envs=JUDGED, horizon=horizon, seed=seed)
    rng, pairs = np.random.default_rng(0), []
    seen, leaves = env.reset(seed=0)[0], rng.integers(horizon, size=JUDGED)
    for layer in range(horizon):
        wanders = layer >= leaves
        pairs.append(np.c_[graph.decode(seen) + 1, vars(env)["states"]][wanders])
        actions = np.where(wanders, rng.integers(4, size=JUDGED), policy.act(seen, layer))
        seen = env.step(actions)[0]
    return purity(*np.vstack(pairs).T)


def cell(problem: dict[str, Any], objective: str, seed: int) -> str:
    """Of one trial."""
    given = problem | {"seed": seed, "set": {"encoder": "cnn", "objective": objective}}
    with tempfile.TemporaryDirectory() as folder:
        row = musik.run_trial(episodes=EPISODES, algorithm="musik-online", out=folder, **given)
        if row["error"]:
            raise SystemExit(row["error"])
        results = musik.seed_results(musik.load_trials(folder), musik.load_curves(folder))
        pure = row["state_purity"] or maze_purity(folder, problem["horizon"], seed)
    return f"{results['episodes'].item():g} (purity {pure:.2f}, return {row['mean_return']:.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env")
    parser.add_argument("--horizon", type=int, default=30)
    parser.add_argument("--target-return", type=float)
    parser.add_argument("--objectives", nargs="+", default=OBJECTIVES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options = parser.parse_args()
    problem = {"env": options.env or "maze", "horizon": options.horizon}
    if options.env:
        problem |= {"state_key": "state", "target_return": options.target_return}
    for objective in options.objectives:
        cells = ", ".join(cell(problem, objective, seed) for seed in options.seeds)
        print(f"{objective}: {cells}", flush=True)


if __name__ == "__main__":
    main()
