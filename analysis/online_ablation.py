"""Take each part out of musik-online in turn, and print the episodes that it then needs.

A figure is the first point of the learning curve that the audit judges solved. Parts that have no
setting are patched out, so the trials run in this process.
"""

import argparse
import contextlib
from typing import Any
from unittest.mock import patch

import musik
from musik.algorithms.online import loop, refit
from musik.learning.states import kinematics, splitting

_DISTRACTED = {"side": 5, "noise": 0.7, "distractors": 8, "slip": 0.1}
PROBLEMS: dict[str, dict[str, Any]] = {
    "courier": {"env": "courier", "horizon": 30, "episodes": 1000},
    "distracted": {"env": "courier", "env_args": _DISTRACTED, "horizon": 20, "episodes": 1000},
    "maze": {"env": "maze", "horizon": 30, "episodes": 400},
}
SETTINGS = {name: {name: False} for name in ("clustering", "tentative", "smoothing")}
PATCHES = {
    "inverse": patch.object(kinematics.Kinematics, "_inverse", lambda *_: 0.0),
    "merging": patch.object(refit, "merge", lambda steps, *_: steps.state),
    "axes": patch.object(
        refit, "Splitter", lambda ridge, codes, most: splitting.Splitter(ridge, codes[:, :0], most)
    ),
    "wandering": patch.object(loop, "_WANDERERS", 1e-6),
}
PARTS = ["nothing", *SETTINGS, *PATCHES]


def needed(problem: str, part: str, seed: int) -> str:
    """The episodes until ``problem`` is solved without ``part``."""
    given = SETTINGS.get(part, {}) | {"until_solved": True}
    with PATCHES.get(part, contextlib.nullcontext()):
        row = musik.run_trial(algorithm="musik-online", seed=seed, set=given, **PROBLEMS[problem])
    if row["error"]:
        raise SystemExit(row["error"])
    return f"{'' if row['solved'] else '>'}{row['episodes_used']:,}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--without", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options = parser.parse_args()
    for problem in options.problems:
        for part in options.without:
            figures = ", ".join(needed(problem, part, seed) for seed in options.seeds)
            print(f"{problem}, without {part}: {figures}", flush=True)


if __name__ == "__main__":
    main()
