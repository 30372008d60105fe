"""A sweep on two cores with Ray, against the same sweep in one single-threaded process."""

import sys
import tempfile

import pandas as pd
from measure import command

SWEEPS = {
    "paper": "--preset paper --horizons 25 --episodes 73000 --planning-episodes 8000 --seeds 1-12",
    "tuned": "--horizons 100 --episodes 10000 --seeds 1-80",
}

if __name__ == "__main__":
    for name in sys.argv[1:] or SWEEPS:
        with tempfile.TemporaryDirectory() as folder:
            alone = command(f"sweep {SWEEPS[name]} --backend local --out", f"{folder}/local")
            both = command(f"sweep {SWEEPS[name]} --cpus 2 --out", f"{folder}/ray")
            work = [
                pd.read_parquet(f"{folder}/{part}/trials")["wall_seconds"]
                for part in ("local", "ray")
            ]
        ratio = alone.seconds / both.seconds
        print(f"{name}: Ray is {ratio:.2f}× faster ({alone.seconds:.0f} s, {both.seconds:.0f} s)")
        # The same trials should take the same time. If not, the machine drifted or shares a core.
        print(
            f"  {work[1].sum() / both.seconds:.2f} cores were in trials, and a trial took "
            f"{work[0].mean():.2f} s in one process and {work[1].mean():.2f} s on Ray"
        )
