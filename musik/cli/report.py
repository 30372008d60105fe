"""``musik report``."""

import argparse
from typing import Any


def add_flags(parser: argparse.ArgumentParser) -> None:
    """The command's flags, which are the arguments of ``write_report``."""
    add = parser.add_argument
    add(
        "folders",
        metavar="DIR",
        nargs="+",
        help="results folders; a trial that is in several counts once",
    )
    add("--out", metavar="DIR", help="where the report goes (default: the first folder)")
    add(
        "--where",
        metavar="COLUMN=V,V",
        action="append",
        help="only these rows, such as algorithm=ppo,dqn or env.size=8; repeatable",
    )
    add(
        "--x",
        metavar="episodes|steps|COLUMN",
        help="what the curves are against, or a swept column to draw the final return against",
    )
    add("--scale", metavar="linear|log", help="the scale of the x axes")
    add(
        "--rename",
        metavar="OLD=NEW",
        action="append",
        help="rename an algorithm, a method, an environment or a column; repeatable",
    )
    add("--order", metavar="A,B", action="append", help="the methods that come first")
    add("--columns", metavar="1|2", help="size the figures for so many columns of a paper")
    add(
        "--target-return",
        metavar="[PROBLEM=]R",
        action="append",
        help="judge the stored evaluations by this return, or one problem's; repeatable",
    )
    add(
        "--all-versions",
        action="store_true",
        help="also show rows from before a problem or an algorithm changed, as separate series",
    )


def report(folders: list[str], **options: Any) -> int:
    """Print returns and episodes-to-optimal, and write the figures, the tables and the page."""
    from musik.analysis.report.write import write_report

    print(write_report(*folders, **options))
    return 0
