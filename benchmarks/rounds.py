"""The manual's DQN at one budget and at ten times that: a round must not cost its replay."""

import re
import tempfile
from pathlib import Path

from measure import command

import musik

PAGE = Path(__file__).resolve().parent.parent / "docs" / "own-algorithm.md"
STEPS = 10_000


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        code = re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.DOTALL | re.MULTILINE)[-1]
        Path(folder, "dqn.py").write_text(code)
        run = "run --algorithm dqn:learn --env CartPole-v1 --horizon 200 --steps"
        for steps in (STEPS, 10 * STEPS):
            command(run, steps, "--out", f"{folder}/out", PYTHONPATH=folder)
        short, long = musik.load_trials(f"{folder}/out").sort_values("steps")["wall_seconds"]
    print(f"DQN, ten times the steps: {long / short:.1f} times the time (at most 11)")


if __name__ == "__main__":
    main()
