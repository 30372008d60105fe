"""The commands' flags. Values stay text here: a spec checks them."""

import argparse
import logging
import re
from collections.abc import Callable, Mapping
from typing import Any

from musik.cli import evaluate, figure, report
from musik.options import Option, flag_of
from musik.sweep.specs import ready
from musik.sweep.specs.options import ALGORITHM_HELP, ENVIRONMENT, GROUPS, OPTIONS
from musik.version import VERSION

log = logging.getLogger("musik")
_TRUST = "let a folder that someone else wrote name code to run"
_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)
_SWEPT_BY = {
    f"--{name}{s}": f"--{name}s"
    for name in ("horizon", "seed", "algorithm", "env")
    for s in ("", "s")
}
_SWEPT_BY |= {"--episodes": "--episodes", "--steps": "--steps", "--preset": "--preset"}


class _Once(argparse.Action):
    """A flag that is given twice keeps its last value, with a warning."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if flag and getattr(namespace, self.dest) is not None:
            both = _SWEPT_BY.get(flag)
            hint = f"; to sweep both, use musik sweep {both} A,B" if both else ""
            log.warning("warning: %s is given twice, and the last value is used%s", flag, hint)
        setattr(namespace, self.dest, value)


def _add_flags(add: Callable[..., Any], options: Mapping[str, Option]) -> None:
    for key, option in options.items():
        kind: dict[str, Any] = {"metavar": option.metavar}
        if option.flag:
            kind["action"] = "append"
        elif not option.metavar:
            kind = {"action": "store_true", "default": None}
        add(option.flag or flag_of(key), dest=key, help=option.help, **kind)


def _add_groups(parser: argparse.ArgumentParser, sweep: bool) -> None:
    for title, options in GROUPS.items():
        own = {key: option for key, option in options.items() if sweep or not option.sweep_only}
        _add_flags(parser.add_argument_group(title).add_argument, own)


def parser_for(handlers: Mapping[str, Callable[..., int]]) -> argparse.ArgumentParser:
    """Each command's help is its handler's docstring."""
    parser = argparse.ArgumentParser(
        prog="musik", description="Exploration experiments on Block MDPs."
    )
    parser.add_argument("--version", action="version", version=f"musik {VERSION}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str) -> argparse.ArgumentParser:
        handler = handlers[name]
        text = handler.__doc__
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        added.set_defaults(handler=handler, parser=added)
        added.register("action", None, _Once)
        added._negative_number_matcher = _NEGATIVE_NUMBER  # Its own takes -2e3 for a flag.
        return added

    run = command("run")
    run.add_argument("--horizon", metavar="H", help="the most steps in an episode")
    run.add_argument("--seed", metavar="S", help="fixes the problem and all randomness (default 1)")
    run.add_argument("--algorithm", metavar="A", help=ALGORITHM_HELP)
    run.add_argument("--json", action="store_true", help="print the trial's row as JSON")
    _add_groups(run, sweep=False)

    sweep = command("sweep")
    add = sweep.add_argument
    specs = f"a TOML file, or a ready spec: {', '.join(ready.names())}; flags override its keys"
    add("spec", nargs="?", metavar="SPEC", help=specs)
    add("--dry-run", action="store_true", help="list the trials and their total episodes")
    _add_groups(sweep, sweep=True)

    add = command("rerun").add_argument
    add("folder", metavar="DIR", help="a results folder")
    add("--out", metavar="NEW", help="the folder for the new rows")
    add("--trust", action="store_true", default=None, help=_TRUST)
    lacking = "a data file that the trials read, or a folder that has such files; repeatable"
    add("--data", action="append", metavar="PATH", help=lacking)
    secret = "an argument or a setting that is a secret, and so was not stored; repeatable"
    add("--env-arg", "--set", dest="secrets", action="append", metavar="KEY=VALUE", help=secret)
    add("--backend", metavar="ray|local", help="where trials run (default: as each sweep had it)")
    _add_flags(add, {key: OPTIONS[key] for key in ("address", "cpus", "gpu_share", "wait")})

    check = command("check")
    _add_flags(check.add_argument, ENVIRONMENT)
    check.add_argument("--horizon", metavar="H", help="the most steps in an episode (default 10)")
    check.add_argument("--seed", metavar="S", help="fixes the problem (default 1)")
    check.add_argument(
        "--gpu", action="store_true", help="check the GPU instead, by comparing fits with the CPU's"
    )

    add = command("status").add_argument
    add("folder", metavar="DIR", help="a results folder")
    add("--watch", action="store_true", help="keep the display up to date, until the sweep ends")

    report.add_flags(command("report"))

    evaluate.add_flags(command("evaluate"))

    add = command("show").add_argument
    add("folder", metavar="DIR", help="a results folder")
    add("--trial", metavar="ID", help="a saved trial (default: the latest run, or a sweep's best)")
    again = "an argument of the environment that is a secret, and so was not stored"
    add("--env-arg", dest="env_args", action="append", metavar="KEY=VALUE", help=again)
    add("--trust", action="store_true", help=_TRUST)

    figure.add_flags(command("figure"))
    listed = "an algorithm or a built-in environment (default musik-comp)"
    command("settings").add_argument(
        "name", nargs="?", default="musik-comp", metavar="NAME", help=listed
    )
    return parser
