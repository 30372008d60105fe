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
from musik.errors import Failure, InputError, MusikError, describe
from musik.store.folder import Store
from musik.store.ownership import CHECK_TRACE
from musik.sweep.examiner import Examiner, TooSlow
from musik.sweep.specs.spec import Case
from musik.trial.naming import check_named

log = logging.getLogger("musik")
_SEEDS_TRIED = 3
_PATIENCE_SECONDS = 60.0
_UNCHECKED = "as it was not checked"


@contextlib.contextmanager
def keeping_traceback(out: Path | None) -> Iterator[None]:
    """Where the user's own code is why input is refused, keep its traceback in the folder."""
    try:
        yield
    except InputError as error:
        if out and error.trace:
            with contextlib.suppress(Exception):
                Store(out).write({CHECK_TRACE: redaction.scrub(error.trace).encode()})
                error.args = (f"{error}; the traceback is in {out / CHECK_TRACE}",)
        raise


def _declared(examiner: Examiner, source: EnvSource, horizon: int, seed: int) -> checks.Survey:
    examiner.isolate.renew()
    return examiner.attempt("problem", checks.declared, source, horizon, seed)


def _one(
    examiner: Examiner,
    source: EnvSource,
    horizon: int,
    seeds: list[int],
    limit: float,
    single: bool,
) -> checks.Survey:
    """An environment that fails for only some seeds is left to fail those trials alone."""
    errors: list[Failure | InputError] = []
    found, tried = None, seeds[:_SEEDS_TRIED]
    for seed in tried:
        try:
            found = _declared(examiner, source, horizon, seed)
            if found.source.form is Form.TABLES:
                return found
            with contextlib.suppress(TooSlow):
                return examiner.attempt("problem", checks.tried, found, horizon, seed, limit=limit)
        except (Failure, InputError) as error:
            errors.append(error)
    if not found and all(type(error) not in (Failure, InputError) for error in errors):
        with contextlib.suppress(MusikError):  # It crashed or hung, and its rows will say so.
            spare = min({*range(1, _SEEDS_TRIED + 2)} - set(tried))
            return _declared(examiner, source, horizon, spare).untested(_UNCHECKED)
    # A lone trial that raises in mid-episode is a failed row, as it would be at any later step.
    raised = [error for error in errors if type(error) in (Failure, InputError)]
    if found and (single or len(raised) < len(tried)) and InputError not in map(type, errors):
        if not errors:
            log.warning("warning: env %s is too slow to check within %g s", source.name, limit)
        return found.untested(f"as its check failed ({errors[0]})" if errors else _UNCHECKED)
    (refusal := InputError(f"env {source.name}: {errors[0]}")).trace = errors[0].trace
    raise refusal


def _built_in(source: EnvSource, horizon: int, seed: int) -> checks.Survey:
    try:
        return checks.declared(source, horizon, seed)
    except Exception as error:
        raise InputError(f"env {source.name}: {describe(error)}") from None


def as_asked(case: Case, source: EnvSource) -> EnvSource:
    """``source`` with the case's choices of how to run it. A built-in one needs none."""
    if source.name in PROBLEMS:
        return source
    most = case.max_copies or source.max_copies
    return dataclasses.replace(source, max_copies=most, action_mask=case.action_mask)


def survey(
    examiner: Examiner, case: Case, source: EnvSource, horizon: int, time_limit: float | None
) -> dict[int, checks.Survey]:
    """Check ``source`` on the first seed that works, and on each if its units depend on them."""
    limit = min(time_limit or _PATIENCE_SECONDS, _PATIENCE_SECONDS)
    state_key = case.options[horizon].state_key
    if source.name in PROBLEMS:
        if state_key:
            raise InputError(f"state_key: {source.name} is built in, and is audited without one")
        return dict.fromkeys(case.seeds, _built_in(source, horizon, case.seeds[0]))
    source = as_asked(case, source)
    first = _one(examiner, source, horizon, case.seeds, limit, case.single)
    if state_key:
        named = first.source, first.spaces, horizon, case.seeds[0], state_key
        examiner.call(f"env {source.name}", "problem", check_named, *named)
    by_seed = dict.fromkeys(case.seeds, first)
    for seed in case.seeds[1:] if first.spaces.origin else ():
        with contextlib.suppress(InputError):
            by_seed[seed] = _one(examiner, source, horizon, [seed], limit, case.single)
    return by_seed
