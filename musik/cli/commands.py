"""The ``musik`` command."""

import argparse
import contextlib
import json
import logging
import os
import sys
from collections.abc import Sequence
from typing import Any

from musik import parsing
from musik.errors import InputError, MusikError, unknown
from musik.signals import Stopped
from musik.version import VERSION

_ALGORITHMS = "musik-comp (default), musik, musik-tab, homer or briee"


def _add_trial_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("problem and learner").add_argument
    add("--preset", metavar="P", help="tuned (default) or paper")
    add(
        "--env",
        metavar="E",
        help="built-in name (default comblock), Gymnasium id or module:factory",
    )
    add(
        "--env-arg",
        metavar="KEY=VALUE",
        action="append",
        dest="env_args",
        help="an argument of the environment; repeatable",
    )
    add("--states", metavar="N", help="abstract states a layer")
    add("--target-return", metavar="R", help="the mean return that counts as solved")
    add("--max-eval-episodes", metavar="N", help="most episodes that judge it (default 3200)")
    add("--planning-episodes", metavar="M", help="the part of --episodes that is for planning")
    add(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        help="a hyperparameter (see `musik settings`); repeatable",
    )
    add("--reward-free", action="store_true", default=None, help="learn the cover and do not plan")
    add("--cover", metavar="DIR", help="plan on the cover of an earlier run, without exploring")
    add("--reward", metavar="MODULE:FUNCTION", help="use this reward in place of the environment's")
    add = parser.add_argument_group("where it runs").add_argument
    add("--backend", metavar="ray|local", help="sweep defaults to ray, run to local")
    add("--address", metavar="ADDR", help="join the Ray cluster at HOST:PORT, or auto")
    add("--cpus", metavar="N", help="most cores to use (default: all that are allowed)")
    add(
        "--gpu-share",
        metavar="F",
        help="GPU fraction for a fit; 0 for none (default: 0.25 if there are GPUs)",
    )
    add(
        "--wait",
        action="store_true",
        default=None,
        help="ask an autoscaler for nodes, and wait for them",
    )
    add(
        "--split",
        action="store_true",
        default=None,
        help="send out each rollout and fit as a job of its own, however small",
    )
    add("--time-limit", metavar="SECONDS", help="fail a trial that runs longer than this")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="musik", description="Exploration experiments on Block MDPs."
    )
    parser.add_argument("--version", action="version", version=f"musik {VERSION}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, handler: Any) -> argparse.ArgumentParser:
        text = handler.__doc__
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        added.set_defaults(handler=handler, parser=added)
        return added

    run = command("run", _run)
    run.add_argument("--horizon", metavar="H", help="layers in an episode")
    run.add_argument("--episodes", metavar="N", help="the whole budget, such as 5000, 1e4 or 60k")
    run.add_argument("--seed", metavar="S", help="fixes the problem and all randomness (default 1)")
    run.add_argument("--algorithm", metavar="A", help=_ALGORITHMS)
    run.add_argument("--out", metavar="DIR", help="keep the result, policy and cover here")
    run.add_argument("--json", action="store_true", help="print the trial's row as JSON")
    _add_trial_flags(run)

    sweep = command("sweep", _sweep)
    add = sweep.add_argument
    add("spec", nargs="?", metavar="SPEC.toml", help="flags override its keys")
    add("--horizons", metavar="H,H", help="such as 10,25")
    add("--seeds", metavar="S,S", help="such as 1,2,3 or 1-5 (the default)")
    add("--episodes", metavar="N,N", help="budgets, such as 5000,1e4,60k; where a search starts")
    add("--algorithms", metavar="A,B", help=_ALGORITHMS)
    add("--out", metavar="DIR", help="the results folder; running again does only what is missing")
    add("--dry-run", action="store_true", help="list the trials and their total episodes")
    add(
        "--search",
        action="store_true",
        default=None,
        help="find each seed's budget by doubling, then bisecting",
    )
    add("--tolerance", metavar="F", help="relative precision of a search (default 0.1)")
    add("--max-episodes", metavar="N", help="where a search gives up (default 1e6)")
    add(
        "--skip-failed",
        action="store_true",
        default=None,
        help="do not retry trials that failed earlier",
    )
    add(
        "--save-policies",
        action="store_true",
        default=None,
        help="keep each trial's policy and cover",
    )
    _add_trial_flags(sweep)

    command("status", _status).add_argument("folder", metavar="DIR")
    command("report", _report).add_argument("folder", metavar="DIR")
    command("settings", _settings).add_argument(
        "name", nargs="?", default="musik-comp", metavar="NAME"
    )
    return parser


def _run(**options: Any) -> int:
    """Run one trial."""
    from musik.sweep.api import run_trial
    from musik.sweep.progress import summary

    as_json = options.pop("json")
    with contextlib.redirect_stdout(sys.stderr):  # What an environment prints is not the result.
        row = run_trial(**options)
    print(json.dumps(row) if as_json else summary(row))
    return 0 if row["status"] == "ok" else 1


def _sweep(spec: str | None, dry_run: bool, **options: Any) -> int:
    """Run horizons × seeds × budgets × algorithms × hyperparameter values."""
    from musik.store.folder import Store
    from musik.sweep.api import sweep_spec
    from musik.sweep.driver import agenda_for, drive
    from musik.sweep.expand import expand

    checked = sweep_spec(spec, options)
    out = checked.execution.out
    if out is None and not dry_run:
        raise InputError("out: missing; give --out DIR, the folder for the results")
    trials = expand(checked)
    if dry_run:
        done = agenda_for(checked, trials, Store(out) if out else None, repair=False).done
        for trial in trials:
            facts = f"horizon={trial.horizon} seed={trial.seed} episodes={trial.episodes}"
            changed = "".join(
                f" {k}={v}" for k, v in vars(trial.settings).items() if k in checked.overrides
            )
            print(f"{trial.id}  {facts}{changed}{'  (done)' * (trial.id in done)}")
        total, finished = sum(t.episodes for t in trials), sum(t.id in done for t in trials)
        what = "searches, whose first budgets are" if checked.search else "trials,"
        print(f"{len(trials):,} {what} {total:,} episodes in all; {finished:,} already done")
        return 0
    with contextlib.redirect_stdout(sys.stderr):  # Ray prints its warnings there.
        agenda, _ = drive(checked, trials)
    failed = len(agenda.failed)
    print(f"{len(agenda.done) - failed:,} trials done, {failed:,} failed, in {out}")
    return 1 if agenda.failed else 0


def _status(folder: str) -> int:
    """Show how far a sweep has got."""
    from musik.cli.status import status

    print(status(folder))
    return 0


def _report(folder: str) -> int:
    """Print episodes-to-optimal and draw the figures."""
    from musik.analysis.report import write_report

    print(write_report(folder))
    return 0


def _settings(name: str) -> int:
    """List an algorithm's hyperparameters, or a built-in environment's arguments."""
    from musik.algorithms import ALGORITHMS
    from musik.envs.builtin import PROBLEMS
    from musik.settings import listing

    name = parsing.choice("algorithm or environment", name, [*ALGORITHMS, *PROBLEMS])
    print(listing(ALGORITHMS[name].presets if name in ALGORITHMS else {"default": PROBLEMS[name]}))
    return 0


def _dispatch(argv: Sequence[str] | None) -> int:
    arguments, extra = _parser().parse_known_args(argv)
    options = vars(arguments)
    handler, parser = options.pop("handler"), options.pop("parser")
    if extra:
        flags = [flag for action in parser._actions for flag in action.option_strings[-1:]]
        raise unknown("flag", extra[0].partition("=")[0], flags)
    return handler(**options)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 when every trial ran, 1 when one failed, 2 for bad input, 130 on Ctrl-C."""
    log, handler = logging.getLogger("musik"), logging.StreamHandler(sys.stderr)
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
        print("musik: stopped; with --out, the same command resumes", file=sys.stderr)
        return 128 + stop.number if isinstance(stop, Stopped) else 130
    except BrokenPipeError:  # As in `musik sweep --dry-run | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
