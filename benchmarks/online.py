"""musik-online beside Stable-Baselines3's PPO and DQN: the table of docs/online.md.

    python benchmarks/online.py run taxi ppo --seeds 1 2 --times 10
    python benchmarks/online.py table

Each run adds a row to online.csv, beside this file. PPO and DQN need `stable-baselines3`.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import pandas as pd

import musik
from musik.envs import public

RESULTS = Path(__file__).with_suffix(".csv")
Act = Callable[[np.ndarray, int], np.ndarray]


class Problem(NamedTuple):
    env: str
    horizon: int
    episodes: int


PROBLEMS = {
    "frozen-lake": Problem("FrozenLake-v1", 30, 1000),
    "taxi": Problem("Taxi-v4", 20, 2000),
    "deep-sea-50": Problem("deep-sea", 50, 1000),
    "deep-sea-100": Problem("deep-sea", 100, 4000),
    "door-key": Problem("MiniGrid-DoorKey-8x8-v0", 40, 4000),
    "maze": Problem("maze", 30, 5000),
}


def make(problem: Problem, seed: int) -> gymnasium.Env:
    """The instance that a trial with ``seed`` has, cut off at the horizon."""
    if problem.env == "maze":
        env = musik.envs.make_single("maze", horizon=problem.horizon, seed=seed)
    elif problem.env == "deep-sea":
        env = public.bsuite(problem.env, problem.horizon, seed)
    elif problem.env.startswith("MiniGrid"):
        env = public.minigrid(problem.env, seed)
    else:
        env = gymnasium.make(problem.env)
    return gymnasium.wrappers.TimeLimit(env, problem.horizon)


def value(problem: Problem, seed: int, act: Act) -> float:
    """A policy's return: exact where the problem lists its transitions or has no noise."""
    env = make(problem, seed)
    if table := getattr(env.unwrapped, "P", None):
        values = np.zeros(len(table))
        for layer in reversed(range(problem.horizon)):
            moves = [table[s][a] for s, a in enumerate(act(np.arange(len(table)), layer))]
            values = [sum(p * (r + values[to] * (not end)) for p, to, r, end in m) for m in moves]
        return float(env.unwrapped.initial_state_distrib @ values)
    total, episodes = 0.0, 100 if problem.env == "maze" else 1
    for episode in range(episodes):
        observation = env.reset(seed=10**6 + episode)[0]
        for layer in range(problem.horizon):
            observation, reward, ended, _, _ = env.step(act(observation[None], layer)[0])
            total += reward
            if ended:
                break
    return total / episodes


def run_musik(problem: Problem, seed: int, settings: dict[str, str]) -> dict[str, Any]:
    """Its seconds include the evaluations for its learning curve, and any audit."""
    with tempfile.TemporaryDirectory() as out:
        began = time.process_time()
        row = musik.run_trial(
            problem.horizon,
            problem.episodes,
            env=problem.env,
            seed=seed,
            algorithm="musik-online",
            set=settings,
            out=out,
        )
        result = {"seconds": time.process_time() - began, "value": row["policy_value"]}
        if result["value"] is None:
            result["value"] = value(problem, seed, musik.load_policy(out).act)
        curve = pd.read_parquet(Path(out) / "curves").sort_values("episodes_used")
    # Where returns have no noise, the curve shows from when on the policy was as good as the last.
    short = curve["mean_return"][::-1].cummin()[::-1] < 0.95 * result["value"]
    noisy = problem.env in ("FrozenLake-v1", "Taxi-v4", "maze") or result["value"] <= 0
    return result | {"needed": None if noisy else curve["episodes_used"][~short].min()}


def run_baseline(problem: Problem, seed: int, method: str) -> dict[str, Any]:
    """Its seconds are those of training alone."""
    import sb3_agents

    began = time.process_time()
    act = sb3_agents.train(method, problem.env, lambda: make(problem, seed), problem.episodes, seed)
    return {"seconds": time.process_time() - began, "value": value(problem, seed, act)}


def table() -> str:
    """For each problem and method: the median return, its range, the seeds and median seconds."""

    def cell(rows: pd.DataFrame) -> str:
        low, middle, high = rows["value"].quantile([0, 0.5, 1]).round(3) + 0.0
        spread = f" ({low:g} to {high:g})" * (low != high)
        return f"{middle:g}{spread}, {rows['seconds'].median():.0f} s, n={len(rows)}"

    runs = pd.read_csv(RESULTS).fillna({"settings": ""})
    groups = runs.groupby(["problem", "method", "times", "settings"], sort=False)
    lines = [f"| {' | '.join(map(str, key))} | {cell(rows)} |" for key, rows in groups]
    head = ["| Problem | Method | Budgets | Settings | Return |", "|---|---|--:|---|---|"]
    return "\n".join(head + sorted(lines))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("table")
    run = commands.add_parser("run")
    run.add_argument("problem", choices=PROBLEMS)
    run.add_argument("method", choices=["musik-online", "ppo", "dqn"])
    run.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    run.add_argument("--times", type=int, default=1, help="multiple of the budget")
    run.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="for musik-online")
    args = parser.parse_args()
    if args.command == "table":
        return print(table())

    problem = PROBLEMS[args.problem]
    problem = problem._replace(episodes=args.times * problem.episodes)
    for seed in args.seeds:
        row = {name: getattr(args, name) for name in ("problem", "method", "times")}
        row |= {"settings": " ".join(args.set), "seed": seed}
        row |= dict.fromkeys(["value", "seconds", "needed"])
        if args.method == "musik-online":
            row |= run_musik(problem, seed, dict(pair.split("=", 1) for pair in args.set))
        else:
            row |= run_baseline(problem, seed, args.method)
        frame = pd.DataFrame([row]).round({"value": 4, "seconds": 1})
        frame.to_csv(RESULTS, mode="a", header=not RESULTS.exists(), index=False)
        print(frame.to_csv(header=False, index=False), end="", flush=True)


if __name__ == "__main__":
    main()
