"""``musik figure``: redraw the published figure, or measure it again."""

import argparse
import logging
from typing import Any

from musik import parsing
from musik.cli.output import stdout_kept_clear
from musik.errors import InputError
from musik.sweep.specs import ready

log = logging.getLogger("musik")


def add_flags(parser: argparse.ArgumentParser) -> None:
    """The command's flags."""
    add = parser.add_argument
    add(
        "--out",
        metavar="DIR",
        help="where comparison.png goes (default: here); results there replace the published ones",
    )
    add(
        "--rerun",
        nargs="?",
        const="all",
        metavar="SPEC,SPEC",
        help="first run these ready specs into --out, such as tuned (default: all, for many hours)",
    )
    add("--backend", metavar="ray|local", help="for --rerun: where trials run (default ray)")
    add("--address", metavar="ADDR", help="for --rerun: join the Ray cluster at HOST:PORT, or auto")
    add("--cpus", metavar="N", help="for --rerun: most cores to use")


def _specs(wanted: str) -> list[str]:
    from musik.analysis.published import CURVES, load

    if wanted == "all":  # The quick ones first.
        names = sorted(load(), key=lambda name: name.endswith("-paper"))
        return [spec for name in names for spec in CURVES[name]]
    known = [spec for specs in CURVES.values() for spec in specs if spec in ready.names()]
    return [parsing.choice("spec of the figure", name.strip(), known) for name in wanted.split(",")]


def figure(out: str | None, rerun: str | None, **execution: Any) -> int:
    """Redraw the published horizon-scaling figure, or measure it again."""
    from musik.analysis import published
    from musik.store import outputs
    from musik.store.folder import Store

    given = [name for name, value in execution.items() if value is not None]
    if rerun is None and given:
        raise InputError(f"{given[0]}: it applies only with --rerun")
    if rerun is not None and out is None:
        raise InputError("out: missing; give --out DIR, the folder for the results")
    store, failed = Store("." if out is None else parsing.path("out", out)), False
    outputs.check(store.path, [f"comparison.{kind}" for kind in ("png", "pdf", "csv")])
    if rerun is not None:
        from musik.sweep.api import run_sweep

        specs = _specs(rerun)
        if store.exists() and store.table("trials").num_rows:
            published.measured_in(store.path)  # Refuse other trials now, and not in some hours.
        for spec in specs:
            log.info("Running the ready spec %s", spec)
            with stdout_kept_clear():
                trials = run_sweep(ready.path(spec), out=out, **execution)
            failed |= bool((trials["status"] != "ok").any())
    fresh = published.measured_in(store.path) if store.exists() else {}
    outputs.write(store.path, published.figure_files("comparison", fresh))
    if fresh:
        print(f"From {store.path}: {', '.join(fresh)}. Any other curve is as published.")
    print(f"The figure, also as .pdf and .csv: {store.path / 'comparison.png'}")
    return int(failed)
