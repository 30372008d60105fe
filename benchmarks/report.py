"""``musik report`` on 10,000 trials, each with its layers, its curve, its logs and a saved policy.

The trials are copies of real ones, with their numbers jittered so that they pack no better.
"""

import argparse
import json
import os
import resource
import tempfile
from pathlib import Path

import numpy as np
from measure import command

import musik
from musik.store.folder import Store, table_file

TRIALS = 10_000
SERIES, BUDGETS = 20, 5


def fill(folder: Path, horizons: list[int]) -> None:
    """Write the trials, a file to each as a sweep does."""
    real, store, rng = Store(folder / "real"), Store(folder / "many"), np.random.default_rng(0)
    rows = [musik.run_trial(horizon, 100 * horizon, out=real.path) for horizon in horizons]
    kept = {name: real.table(name).to_pylist() for name in ("layers", "curves", "metrics")}
    with store.writing():
        (store.path / "policies").mkdir()
    for number in range(TRIALS):
        shape = TRIALS, SERIES, BUDGETS, len(rows)
        seed, series, budget, which = map(int, np.unravel_index(number, shape))
        row = rows[which]
        key = {"trial_id": f"{row['trial_id'][:-12]}{number:012}", "seed": seed}
        key["episodes"] = row["episodes"] * 2**budget
        config = json.loads(row["config"]) | {"env_args": {"noise": series / 10}}
        own = {
            "solved": bool(rng.random() * (2 + series / 5) < budget),
            "config": json.dumps(config),
        }
        tables = {"trials": [row | key | own | {"wall_seconds": rng.random()}]}
        for name, parts in kept.items():
            same = {"episodes"} if name == "metrics" else set()  # There, those used so far.
            new = {column: x for column, x in key.items() if column not in same}
            tables[name] = [part | new for part in parts if part["trial_id"] == row["trial_id"]]
        for layer in tables["layers"]:
            layer["alpha"], layer["decoder_agreement"], layer["loss"] = rng.beta(8, 1, 3)
            layer["episodes_used"] = int(layer["episodes_used"] * rng.uniform(0.5, 1.5))
        for name, parts in tables.items():
            for file, content in table_file(name, key["trial_id"], parts).items():
                (store.path / file).write_bytes(content)
        policy = real.path / "policies" / f"{row['trial_id']}.npz"
        os.link(policy, store.path / "policies" / f"{key['trial_id']}.npz")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--horizons", type=int, nargs="+", default=[5, 10, 25, 50, 100])
    horizons = parser.parse_args().horizons
    with tempfile.TemporaryDirectory() as folder:
        fill(Path(folder), horizons)
        usage = command("report", Path(folder, "many"))
        size = Path(folder, "many", "report.html").stat().st_size
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    print(
        f"The report of {TRIALS:,} trials at H = {horizons}: {usage.seconds:.1f} s "
        f"({cpu:.1f} s of CPU time), {usage.peak_megabytes:,.0f} MB of memory, "
        f"and a page of {size / 1e6:.1f} MB"
    )
