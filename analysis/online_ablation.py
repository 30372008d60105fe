"""Take each part out of musik-online in turn, and print the episodes that it then needs.

A figure is the first point of the learning curve that the audit judges solved. Parts that have no
setting are patched out, so the trials run in this process.
"""

import argparse
from typing import Any

from patching import Constant, changed

import musik
from musik.learning.states.kinematics import Kinematics
from musik.learning.states.splitting import Splitter

_DISTRACTED = {"side": 5, "noise": 0.7, "distractors": 8, "slip": 0.1}
PROBLEMS: dict[str, dict[str, Any]] = {
    "courier": {"env": "courier", "horizon": 30, "episodes": 1000},
    "distracted": {"env": "courier", "env_args": _DISTRACTED, "horizon": 20, "episodes": 1000},
    "maze": {"env": "maze", "horizon": 30, "episodes": 400},
}
SETTINGS = {name: {name: False} for name in ("clustering", "tentative", "smoothing")}
_REFIT = "algorithms.online.refit"


class _WithoutInverse(Kinematics):
    def _inverse(self, *_: Any) -> float:
        return 0.0


PATCHES: dict[str, dict[Constant, Any]] = {
    "inverse": {("learning.states.kinematics", "Kinematics"): _WithoutInverse},
    "merging": {(_REFIT, "_MERGE_MARGIN"): float("inf")},
    "axes": {(_REFIT, "Splitter"): lambda ridges, *rest: Splitter(ridges[:1], *rest)},
    "wandering": {("algorithms.online.loop", "_WANDERERS"): 1e-6},
}
PARTS = ["nothing", *SETTINGS, *PATCHES]


def needed(problem: dict[str, Any], settings: dict[str, Any], seed: int) -> str:
    """The episodes until ``problem`` is solved."""
    given = settings | {"until_solved": True}
    row = musik.run_trial(algorithm="musik-online", seed=seed, set=given, **problem)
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
            given = PROBLEMS[problem], SETTINGS.get(part, {})
            with changed(PATCHES.get(part, {})):
                figures = ", ".join(needed(*given, seed) for seed in options.seeds)
            print(f"{problem}, without {part}: {figures}", flush=True)


if __name__ == "__main__":
    main()
