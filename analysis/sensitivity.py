"""Move each constant of the tuned preset down and up, and print the table in Markdown.

Each value is tried on locks that use it, most of them at about twice their least budgets.
"""

import argparse
from typing import Any, NamedTuple

import numpy as np
from patching import changed, shown, value_of

import musik
from musik.learning.decoders.clusters import FITTED, SPHERED

BITS, ROTATED = {"distractors": 16}, {"rotation": "random"}
LEAST_VALUE = 0.95
Lock = tuple[int, int, dict[str, Any], dict[str, Any]]
"""The horizon, the episodes, the environment's arguments and the settings."""


class Group(NamedTuple):
    """By module and name, a lower and a higher value for each constant that ``locks`` use."""

    locks: list[Lock]
    values: dict[str, dict[str, tuple[Any, Any]]]


USUAL = Group(
    [
        (8, 400, ROTATED, {}),
        (8, 500, {"noise": 0.2}, {}),
        (6, 700, BITS, {}),
        (3, 9000, BITS | ROTATED, {}),
    ],
    {
        "algorithms.adaptive.budget": {
            "_FIRST_ROUND": (0.5, 0.9),
            "_GROWTH": (0.2, 1),
            "_PATIENCE": (0.5, 1),
            "_RESERVE": (0.1, 0.5),
            "_ENOUGH_TRIES": (4, 16),
        },
        "algorithms.adaptive.loop": {
            "_SAME_BREADTH": (0.02, 0.1),
            "_CERTAIN": (0.7, 0.99),
            "_CONFIRMATION": (2, 5),
        },
        "learning.decoders.clusters": {
            "SPHERED": (SPHERED._replace(gap=3.2), SPHERED._replace(gap=4.2)),
            "FITTED": (FITTED._replace(gap=4.5), FITTED._replace(gap=6.5)),
            "_SPARE": (1, 6),
            "_STRAY": (0.001, 0.01),
            "_MISFIT": (1.7, 5),
            "_AGREEMENT": (0.75, 0.95),
            "_DOMINANCE": (2.2, 3.5),
            "_LLOYD_STEPS": (2, 20),
            "_SEED_DRAWS": (1, 16),
            "_FEW_ROWS": (128, 512),
        },
        "learning.states.splitting": {
            "GAP": (2.9, 3.6),
            "_LEAST_SIGMAS": (1, 3),
            "_EM_STEPS": (10, 40),
        },
        "learning.decoders.refine": {"_TRIES_TO_SPLIT": (2, 8), "_TRIES_TO_MERGE": (16, 64)},
        "learning.decoders.ridge": {
            "_PENALTIES": ((0.0001, 0.003, 0.1, 10), (0.001, 0.03, 1, 100)),
            "_FLOOR": (0.001, 0.01),
            "_LEAST_SIGNAL": (0.1, 1),
            "MOST_ROWS": (2048, 8192),
        },
        "learning.decoders.search": {
            "_AMPLE_ROWS": (4, 16),
            "_AMPLE_LIMITS": ((200, 1000), (800, 4000)),
        },
        "learning.decoders.forms": {"_CLEAR": (0.15, 0.4)},
        "learning.homing": {"_UPDATES": (5, 100)},
    },
)
DESCENT = Group(
    [
        (2, 4000, BITS, {"closed_form": False}),
        (2, 3000, {}, {"decoder": "mlp", "closed_form": False, "clustering": False}),
    ],
    {
        "learning.decoders.gradient": {
            "_HELD_OUT": (0.1, 0.4),
            "_MODULE_RATE": (0.03, 0.3),
            "MODULE_ROWS": (128, 512),
            "MODULE_STARTS": (1, 4),
        },
        "learning.objectives.kinematics": {
            "_CONCENTRATIONS": (np.array([[0.01], [0.2], [200]]), np.array([[0.25], [5], [5000]]))
        },
    },
)
GROUPS = USUAL, DESCENT


def solved(locks: list[Lock], seeds: list[int]) -> str:
    """How many of the runs reach the value."""
    rows = [
        musik.run_trial(horizon, episodes, seed=seed, env_args=args, set=settings)
        for horizon, episodes, args, settings in locks
        for seed in seeds
    ]
    return f"{sum((row['policy_value'] or 0) >= LEAST_VALUE for row in rows)}/{len(rows)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    seeds = parser.parse_args().seeds
    print("| Constant | Value | Lower | Higher |\n|---|--:|--:|--:|")
    for locks, modules in GROUPS:
        unchanged = solved(locks, seeds)
        for module, constants in modules.items():
            for name, values in constants.items():
                cells = [f"{shown(value_of((module, name)))}: {unchanged}"]
                for value in values:
                    with changed({(module, name): value}):
                        cells.append(f"{shown(value)}: {solved(locks, seeds)}")
                print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
