"""The checks of an environment that come before a sweep."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path

from musik import redaction
from musik.envs.builtin import PROBLEMS
from musik.envs.outside import checks
from musik.envs.source import EnvSource, Form
from musik.errors import Failure, InputError, describe, is_placed
from musik.store.folder import Store
from musik.store.ownership import CHECK_TRACE
from musik.sweep.spec import Case
from musik.trial.clock import Clock, Expired
from musik.trial.naming import check_named
from musik.usercode import fingerprint

log = logging.getLogger("musik")
_SEEDS_TRIED = 3
_PATIENCE_SECONDS = 60.0


@contextlib.contextmanager
def keeping_traceback(out: Path | None) -> Iterator[None]:
    """Where the user's own code is why input is refused, keep its traceback in the folder."""
    try:
        yield
    except InputError as error:
        if not (out and error.__cause__ and is_placed(error.__cause__)):
            raise
        trace = redaction.scrub(Failure.of(error.__cause__).trace).encode(errors="backslashreplace")
        with contextlib.suppress(Exception):
            Store(out).write({CHECK_TRACE: trace})
            error.args = (f"{error}; the traceback is in {out / CHECK_TRACE}",)
        raise


def _one(
    source: EnvSource, horizon: int, seeds: list[int], limit: float, single: bool
) -> checks.Survey:
    """An environment that fails for only some seeds is left to fail those trials alone."""
    errors: list[Exception] = []
    found = None
    for seed in seeds[:_SEEDS_TRIED]:
        try:
            found = checks.declared(source, horizon, seed)
            if found.source.form is Form.TABLES:
                return found
            with contextlib.suppress(Expired), Clock(limit, fatal=False).running():
                return checks.tried(found, horizon, seed)
        except Exception as error:
            errors.append(error)
    # A lone trial that raises in mid-episode is a failed row, as it would be at any later step.
    alone = single or len(errors) < len(seeds[:_SEEDS_TRIED])
    if found and alone and not any(isinstance(error, InputError) for error in errors):
        if not errors:
            log.warning("warning: env %s is too slow to check within %g s", source.name, limit)
            return found.untested("as it was not checked")
        return found
    raise InputError(f"env {source.name}: {describe(errors[0])}") from errors[0]


def as_asked(case: Case, source: EnvSource) -> EnvSource:
    """``source`` with the case's choices of how to run it. A built-in one needs none."""
    if source.name in PROBLEMS:
        return source
    most = case.max_copies or source.max_copies
    return dataclasses.replace(source, max_copies=most, action_mask=case.action_mask)


def survey(
    case: Case, source: EnvSource, horizon: int, time_limit: float | None
) -> dict[int, checks.Survey]:
    """Check ``source`` on the first seed that works, and on each if its units depend on them."""
    limit = min(time_limit or _PATIENCE_SECONDS, _PATIENCE_SECONDS)
    state_key = case.options[horizon].state_key
    if source.name in PROBLEMS:
        if state_key:
            raise InputError(f"state_key: {source.name} is built in, and is audited without one")
        return dict.fromkeys(case.seeds, _one(source, horizon, case.seeds, limit, case.single))
    source = as_asked(case, source)
    with fingerprint.reading(source):
        first = _one(source, horizon, case.seeds, limit, case.single)
        if state_key:
            check_named(first.source, first.spaces, horizon, case.seeds[0], state_key)
    by_seed = dict.fromkeys(case.seeds, first)
    for seed in case.seeds[1:] if first.spaces.origin else ():
        with contextlib.suppress(InputError):
            by_seed[seed] = _one(source, horizon, [seed], limit, case.single)
    return by_seed
