"""Find the maze's states through the CNN, trained by each objective in turn.

For each seed it prints the episodes until the audit first judges the policy solved, and the purity
of the learned states then. The true states serve only for that.
"""

import argparse
import tempfile

import numpy as np

import musik
from musik.learning.representation.settings import OBJECTIVES
from musik.trial.naming import purity

HORIZON, EPISODES, JUDGED = 30, 400, 256


def purity_in(folder: str, seed: int) -> float:
    """On new episodes that follow the policy up to a random layer, and then act at random."""
    policy, graph = musik.load_policy(folder), musik.load_graph(folder)
    env = musik.envs.make("maze", num_envs=JUDGED, horizon=HORIZON, seed=seed)
    rng, pairs = np.random.default_rng(0), []
    seen, leaves = env.reset(seed=0)[0], rng.integers(HORIZON, size=JUDGED)
    for layer in range(HORIZON):
        wanders = layer >= leaves
        pairs.append(np.c_[graph.decode(seen) + 1, vars(env)["states"]][wanders])
        actions = np.where(wanders, rng.integers(4, size=JUDGED), policy.act(seen, layer))
        seen = env.step(actions)[0]
    return purity(*np.vstack(pairs).T)


def cell(objective: str, seed: int) -> str:
    """Of one trial."""
    settings = {"encoder": "cnn", "objective": objective, "until_solved": True}
    with tempfile.TemporaryDirectory() as folder:
        row = musik.run_trial(
            HORIZON,
            EPISODES,
            algorithm="musik-online",
            env="maze",
            seed=seed,
            set=settings,
            out=folder,
        )
        if row["error"]:
            raise SystemExit(row["error"])
        return (
            f"{'' if row['solved'] else '>'}{row['episodes_used']} ({purity_in(folder, seed):.2f})"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objectives", nargs="+", default=OBJECTIVES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options = parser.parse_args()
    for objective in options.objectives:
        cells = ", ".join(cell(objective, seed) for seed in options.seeds)
        print(f"{objective}: {cells}", flush=True)


if __name__ == "__main__":
    main()
