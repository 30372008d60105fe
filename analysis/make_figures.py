"""Draw the README's horizon-scaling figure from the Parquet files in analysis/results.

Given a results folder, its curves take the place of the published ones and the figure goes into
that folder. With --publish they replace the published files too.
"""

import argparse
import sys
from pathlib import Path

import musik
from musik.analysis import published
from musik.store import outputs

HERE = Path(__file__).resolve().parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="the --out of a sweep")
    parser.add_argument("--publish", action="store_true", help="replace the published curves")
    options = parser.parse_args()

    fresh = published.measured_in(options.folder) if options.folder else {}
    if options.publish:
        published.publish(fresh)
    if options.folder and not options.publish:
        outputs.write(options.folder, published.figure_files("comparison", fresh))
        print(f"The figure with every curve: {options.folder / 'comparison.png'}")
        return
    for name, content in published.figure_files("horizon-scaling", fresh).items():
        (HERE / name).write_bytes(content)
    print(f"The figure with every curve: {HERE / 'horizon-scaling.png'}")


if __name__ == "__main__":
    try:
        main()
    except musik.MusikError as error:
        sys.exit(f"error: {error}")
