"""``musik report``."""

import argparse
from typing import Any


def add_flags(parser: argparse.ArgumentParser) -> None:
    """The command's flags, which are the arguments of ``write_report``."""
    add = parser.add_argument
    add("folders", metavar="DIR", nargs="+", help="a trial that is in several counts once")
    add("--out", metavar="DIR", help="where the report goes (default: the first folder)")
    add("--target-return", metavar="R", help="judge the stored evaluations by this mean return")
    add(
        "--all-versions",
        action="store_true",
        help="also show rows from before a problem or an algorithm changed, apart",
    )


def report(folders: list[str], **options: Any) -> int:
    """Print returns and episodes-to-optimal, and write the figures, the tables and the page."""
    from musik.analysis.report.write import write_report

    print(write_report(*folders, **options))
    return 0
