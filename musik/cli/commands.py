"""The ``musik`` command."""

import atexit
import contextlib
import json
import logging
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

from musik import parsing, signals
from musik.backends.isolation.isolate import SERVERS
from musik.cli.evaluate import evaluate
from musik.cli.figure import figure
from musik.cli.flags import parser_for
from musik.cli.output import divert_stdout, stdout_kept_clear
from musik.cli.report import report
from musik.errors import InputError, MusikError, unknown
from musik.signals import Stopped


def _run(**options: Any) -> int:
    """Run one trial."""
    from musik.sweep.api import run_trial
    from musik.sweep.watching.progress import summary

    as_json = options.pop("json")
    with stdout_kept_clear():
        row = run_trial(**options)
    print(json.dumps(row) if as_json else summary(row))
    return 0 if row["status"] == "ok" else 1


@signals.stoppable()
def _sweep(spec: str | None, dry_run: bool, **options: Any) -> int:
    """Run horizons × seeds × budgets × algorithms × hyperparameter values."""
    from musik.cli.dry_run import listing
    from musik.sweep import api

    checked = api.sweep_spec(spec, options, *["out"] * (not dry_run))
    if dry_run:
        with stdout_kept_clear():
            trials, done = api.dry_run(checked)
        print(*listing(checked, trials, done), sep="\n")
        return 0
    with stdout_kept_clear():
        agenda, _ = api.run(checked)
    for tuner in agenda.tuners.values():
        print(f"{tuner.title}: {tuner.outcome()}")
    failed, folder = len(agenda.failed), checked.execution.out_as_given
    print(f"{len(agenda.done) - failed:,} trials done, {failed:,} failed, in {folder}")
    return 1 if agenda.failed else 0


@signals.stoppable()
def _rerun(folder: str, secrets: list[str] | None, **options: Any) -> int:
    """Run a folder's sweeps again from what it holds, and say which rows differ."""
    from musik.sweep.repeating.rerun import rerun

    with stdout_kept_clear():
        same, differing = rerun(folder, secrets or (), **options)
    for trial_id, difference in differing.items():
        print(f"{trial_id}: {difference}")
    print(f"{same:,} rows are the same, and {len(differing):,} differ")
    return 1 if differing else 0


def _check(gpu: bool, **options: Any) -> int:
    """Try an environment, and recommend an algorithm and a horizon for it."""
    if gpu:
        from musik.cli.gpu import check_gpu

        if any(value is not None for value in options.values()):
            raise InputError("gpu: it takes no other flag; check the environment by itself")
        return check_gpu()

    from musik.cli.check import check

    with stdout_kept_clear():
        text = check(**options)
    print(text)
    return 0


def _status(folder: str, watch: bool) -> int:
    """Show how far a sweep has got."""
    from musik.cli.status import show_status

    return show_status(folder, watch)


def _show(folder: str, trial: str | None, env_args: list[str] | None, trust: bool) -> int:
    """Draw an episode of a saved policy, as DIR/policy.gif."""
    from musik.cli.show import show

    with stdout_kept_clear():
        text = show(folder, trial, env_args, trust)
    print(text)
    return 0


def _settings(name: str) -> int:
    """List an algorithm's hyperparameters, or a built-in environment's arguments."""
    from musik.algorithms import ALGORITHMS, find
    from musik.envs.builtin import PROBLEMS
    from musik.settings import listing

    if ":" not in name:
        name = parsing.choice("algorithm or environment", name, [*ALGORITHMS, *PROBLEMS])
    print(listing({"default": PROBLEMS[name]} if name in PROBLEMS else find(name).presets))
    return 0


_HANDLERS: dict[str, Callable[..., int]] = {
    "run": _run,
    "sweep": _sweep,
    "rerun": _rerun,
    "check": _check,
    "status": _status,
    "report": report,
    "evaluate": evaluate,
    "show": _show,
    "figure": figure,
    "settings": _settings,
}


def _dispatch(argv: Sequence[str] | None) -> int:
    arguments, extra = parser_for(_HANDLERS).parse_known_args(argv)
    options = vars(arguments)
    handler, parser = options.pop("handler"), options.pop("parser")
    if extra:
        flags = [flag for action in parser._actions for flag in action.option_strings[-1:]]
        raise unknown("flag", extra[0].partition("=")[0], flags)
    if handler not in (_run, _sweep):
        return handler(**options)
    from musik.sweep.specs import advice

    with advice.typed(sys.argv[1:] if argv is None else argv):
        return handler(**options)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 when every trial ran, 1 when one failed, 2 for bad input, 130 on Ctrl-C."""
    log, handler = logging.getLogger("musik"), logging.StreamHandler(sys.stderr)
    if argv is None:  # The process is the command's own.
        SERVERS.after_fork = lambda: None
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        return _dispatch(argv)
    except MusikError as error:
        print(f"musik: error: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt as stop:
        with contextlib.suppress(OSError):  # After SIGHUP the terminal is gone.
            print("musik: stopped; with --out, the same command resumes", file=sys.stderr)
        return 128 + stop.number if isinstance(stop, Stopped) else 130
    except BrokenPipeError:  # As in `musik sweep --dry-run | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        if argv is None:  # Registered last, it runs before whatever a simulator prints at exit.
            atexit.register(divert_stdout)
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
