"""Move all constants of musik-online at once, and print what it then needs.

In each draw, every constant is at one end of its range or the other. Draws come in opposite pairs,
so each end is tried in half of them. With --network, the constants are those of training.
"""

import argparse
from typing import Any

import numpy as np
from online_ablation import PROBLEMS, needed
from patching import Constant, changed, shown, value_of

Ranges = dict[str, dict[str, tuple[Any, Any]]]

STATES: Ranges = {
    "learning.states.projection": {
        "_UNITS": (128, 512),
        "_FAINT": (0.03, 0.3),
        "_LEAST_SIGNAL": (1e-5, 1e-3),
    },
    "learning.states.splitting": {
        "GAP": (3.0, 3.4),
        "_BIMODAL": (1.5, 6),
        "_CELLS": (24, 96),
        "_LEAST_SIGMAS": (1, 3),
        "_EM_STEPS": (10, 40),
        "_SETTLED": (0.02, 0.1),
    },
    "learning.states.merging": {"_OVERLAP": (0.2, 0.45), "_PAIRS": (1, 4)},
    "learning.states.assignment": {
        "GREEDY_SWEEPS": (1, 4),
        "_TAILS": (2, 8),
        "_POOLED_WEIGHT": (4, 16),
        "_SETTLED": (0.1, 0.4),
        "_REACH": (2, 4),
        "_SLACK": (9, 25),
    },
    "learning.states.clustering": {
        "_ROWS": (1024, 2048),
        "_TRANSITIVE": (0.85, 0.95),
        "_PLATEAU": (3, 4),
        "_REPEATABLE": (0.1, 0.3),
    },
    "learning.states.kinematics": {"_REWARD_BINS": (2, 8)},
    "algorithms.online.refit": {
        "_FLOOR": (0.03, 0.3),
        "_RIDGE": (0.2, 0.8),
        "_SAMPLE_VALUES": (8_000_000, 18_000_000),
        "_SAMPLE_STEPS": (15_000, 60_000),
        "_FINAL_SAMPLE": (2, 8),
        "_PASSES": (3, 6),
        "_TENTATIVE_PASSES": (1, 3),
        "_TENTATIVE_MARGIN": (0.5, 2),
        "_FINAL_MARGIN": (2, 8),
        "_MERGE_MARGIN": (1, 4),
        "_RETEST_GROWTH": (0.1, 0.4),
        "_STEERABLE": (0.35, 0.49),
        "_CANDIDATES": (2, 4),
        "_FINAL_CANDIDATES": (4, 8),
        "_FINAL_SWEEPS": (24, 64),
    },
    "algorithms.online.finder": {"_LEAST_GROWTH": (0.02, 0.08), "_BACK_OFF": (1.15, 1.6)},
    "algorithms.online.loop": {
        "_LEAST_ROUND": (4, 16),
        "_FEW_MEMBERS": (8, 32),
        "_WANDERERS": (0.5, 0.8),
        "_LEAST_VISITS": (2, 8),
        "_ENOUGH_PAIRS": (25, 100),
        "_LEAST_REPEATS": (0.05, 0.2),
    },
    "algorithms.online.planners": {"_REPLANS": (1, 4)},
}
NETWORK: Ranges = {
    "learning.representation.training": {
        "_BATCH": (96, 192),
        "_RATE": (0.002, 0.004),
        "_WARM_UP": (100, 250),
        "_MEMORY": (15, 60),
        "_TEST_EVERY": (35, 75),
        "_TESTED_BATCHES": (4, 16),
        "_PATIENCE": (2, 4),
        "_SLACK": (0.01, 0.04),
        "_OVERTIME": (2, 4),
    },
    "learning.representation.encoders": {"_CHANNELS": (24, 48), "_DROPOUT": (0.2, 0.4)},
    "learning.representation.objectives": {"_HIDDEN": (64, 256), "_SURE": (3, 8)},
    "algorithms.online.encoding": {"_STEPS_PER_UPDATE": (4, 9), "_UPDATES": ((10, 400), (40, 900))},
    "algorithms.online.refit": {"_HELD_OUT": (6, 12)},
    "algorithms.online.finder": {
        "_TRAINING_GROWTH": (1.25, 1.6),
        "_IDLE_GROWTH": (1.7, 2.5),
        "_STALLED": (1.4, 2.2),
        "_FEWEST_STEPS": (1000, 2200),
        "_BLURRED": (0.01, 0.04),
        "_UNEXPLAINED": (0.05, 0.2),
    },
}


def draw(ranges: Ranges, number: int) -> dict[Constant, Any]:
    """An end of each range. An odd ``number`` gives the other ends of the draw before it."""
    ends = {(home, name): pair for home, own in ranges.items() for name, pair in own.items()}
    sides = np.random.default_rng(number // 2).integers(2, size=len(ends)) ^ number % 2
    return {key: pair[side] for (key, pair), side in zip(ends.items(), sides, strict=True)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--draws", type=int, default=8)
    parser.add_argument("--network", action="store_true", help="and find states through the CNN")
    options = parser.parse_args()
    ranges, settings = (NETWORK, {"encoder": "cnn"}) if options.network else (STATES, {})
    for home, own in ranges.items():
        cells = (
            f"`{name}` {shown(value_of((home, name)))} ({shown(low)} to {shown(high)})"
            for name, (low, high) in own.items()
        )
        print(f"| `{home.rpartition('.')[2]}.py` | {', '.join(cells)} |")
    for problem in ["maze"] if options.network else options.problems:
        figures = []
        for number in range(options.draws):
            with changed(draw(ranges, number)):
                figures.append(needed(PROBLEMS[problem], settings, seed=1 + number))
        print(f"{problem}: {', '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
