"""``musik evaluate``."""

import argparse
from typing import Any

from musik.cli.output import stdout_kept_clear


def add_flags(parser: argparse.ArgumentParser) -> None:
    """The command's flags."""
    add = parser.add_argument
    add("folder", metavar="DIR", help="results with saved policies")
    add("--out", metavar="NEW", help="the results folder for the new rows")
    add("--eval-episodes", metavar="N", help="least episodes that judge each policy")
    add("--target-return", metavar="R", help="the mean return that counts as solved")
    add(
        "--env-arg",
        metavar="KEY=VALUE",
        action="append",
        dest="env_args",
        help="judge with this argument of the environment, or give a secret again; repeatable",
    )
    add(
        "--vary-env-arg",
        metavar="KEY=V,V",
        action="append",
        dest="vary_env_args",
        help="judge with each of these values of an argument; repeatable",
    )
    add("--where", metavar="COLUMN=V,V", action="append", help="only these trials; repeatable")
    add("--time-limit", metavar="SECONDS", help="fail a policy that takes longer than this")
    add(
        "--trust",
        action="store_true",
        default=None,
        help="run the code that the folder names, though someone else wrote it",
    )


def evaluate(folder: str, **options: Any) -> int:
    """Judge saved policies again, on more episodes or other arguments, and train nothing."""
    from musik.sweep.repeating.evaluate import evaluate

    with stdout_kept_clear():
        done, failed = evaluate(folder, **options)
    print(f"{done:,} policies judged, {failed:,} failed, in {options['out']}")
    return 1 if failed else 0
