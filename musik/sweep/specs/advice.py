"""What to try next: the algorithm that suits a problem, and commands that can be pasted."""

import contextlib
import shlex
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextvars import ContextVar

from musik import redaction
from musik.algorithms.settings import CoverSettings, Settings
from musik.envs.outside.checks import Survey
from musik.envs.source import EnvSource
from musik.errors import InputError
from musik.options import flag_of

DEFAULT_STATES = 8
_RECURRING = 0.2  # With noise nothing recurs; in a grid or a table, a few episodes share this much.
_EXAMPLE_HORIZON = 10
_EXAMPLE_EPISODES_A_LAYER = 500
_EXAMPLE_ONLINE_EPISODES = 2000
_EXAMPLE_DEEP_STEPS = 40_000
_FIRST_RUN_SECONDS = 180  # About the most that the simulator takes in a first run.
_LEAST_EPISODES_A_LAYER = 10  # A layer-by-layer method needs some for each, however slow they are.
_typed: ContextVar[Sequence[str]] = ContextVar("typed", default=())


@contextlib.contextmanager
def typed(words: Sequence[str]) -> Iterator[None]:
    """The block runs the command ``musik WORDS``, which advice can then repeat."""
    token = _typed.set(words)
    try:
        yield
    finally:
        _typed.reset(token)


def command(flags: Mapping[str, object], without: Collection[str] = ()) -> str | None:
    """The command that was typed, with more ``flags``. From Python there is none."""
    kept, words = [], iter(_typed.get())
    for word in words:
        if word in without:
            next(words, None)
        elif word.partition("=")[0] not in without:
            kept.append(word)
    added = [word for key, x in flags.items() for word in (flag_of(key), str(x))]
    return shlex.join(["musik", *redaction.redact_words(kept), *added]) if kept else None


def require(missing: Sequence[str], longest: int | None) -> None:
    """Name all that is ``missing`` at once. ``longest`` is the longest horizon that was given."""
    if not missing:
        return
    examples: dict[str, object] = dict.fromkeys(("horizon", "horizons"), _EXAMPLE_HORIZON)
    examples["episodes"] = _EXAMPLE_EPISODES_A_LAYER * (longest or _EXAMPLE_HORIZON)
    examples["out"] = "runs/first"
    flags = {key: examples[key] for key in missing}
    example = command(flags) or ", ".join(f"{key}={value!r}" for key, value in flags.items())
    raise InputError(f"{'; '.join(f'{key}: missing' for key in missing)}. For example: {example}")


def why_online(found: Survey) -> str | None:
    """Why musik-online suits the problem better than the default does, if it does."""
    spaces = found.spaces
    if found.stationary_states > DEFAULT_STATES:
        return "it has many states, and the same rules at every step"
    if not found.distinct:  # No episodes were played, as on a Block MDP with rules for each layer.
        return None
    if spaces.symbols > DEFAULT_STATES:
        return f"it shows which of {spaces.symbols:,} states it is in"
    if found.recurring >= _RECURRING:
        if found.distinct > DEFAULT_STATES:
            return "it has many states, whose observations recur exactly"
        return "the same observations recur at different steps" if found.revisited else None
    is_image = len(spaces.shape) == 3
    return "its observations are images" if is_image and not found.revisited else None


def _suits_online(found: Survey) -> str | None:
    return (reason := why_online(found)) and (
        f"musik-online suits {found.source.name}, as {reason}, and the default, musik-comp, may do "
        "poorly there"
    )


def switch_to_online(found: Survey, single: bool, tuning: Collection[str]) -> str | None:
    """For a user who named no algorithm. ``tuning`` has the keys given for the default."""
    if not (verdict := _suits_online(found)):
        return None
    key = "algorithm" if single else "algorithms"
    remedy = f'Pass {key}="musik-online"' + f", without {' or '.join(tuning)}" * bool(tuning)
    flags = {word.partition("=")[0] for word in _typed.get()}
    if flags and flags.issuperset(
        flag_of(key) for key in tuning
    ):  # A spec's keys cannot be undone.
        without = list(map(flag_of, tuning))
        remedy = f"To switch, run:\n  {command({key: 'musik-online'}, without)}"
    return f"{verdict}. {remedy}"


def mask_note(source: EnvSource) -> str | None:
    """For a mask that is obeyed though nobody asked for that."""
    if source.mask and source.action_mask is None:
        return f"env {source.name}: its {source.mask} is obeyed; --action-mask off ignores it"
    return None


def warnings(found: Survey) -> list[str]:
    """What the checks of an environment have to warn of."""
    return [*[f"env {found.source.name}: {found.seeds}"] * bool(found.seeds), *sorted(found.notes)]


def row_notes(found: Survey, algorithm: str, chosen: Settings) -> tuple[str, ...]:
    """All that is known beforehand and helps to explain a trial's row."""
    notes = [*warnings(found), mask_note(found.source)]
    if algorithm == "musik-comp":
        notes.append(_suits_online(found))
    if isinstance(chosen, CoverSettings) and chosen.imitates():
        notes.append(
            f"decoder {chosen.decoder}: where a linear decoder tells the states apart, it is "
            "trained to agree with that one; to train it on the objective alone, set "
            "clustering=false and closed_form=false"
        )
    return tuple(filter(None, notes))


def first_run(env_flags: Sequence[str], algorithm: str, horizon: int, speed: float) -> str:
    """A command to begin with, for a simulator that takes ``speed`` steps a second."""
    steps = speed * _FIRST_RUN_SECONDS
    unit, usual, affordable = {
        "musik-deep": ("--steps", _EXAMPLE_DEEP_STEPS, steps),
        "musik-online": ("--episodes", _EXAMPLE_ONLINE_EPISODES, steps / horizon),
        "musik-comp": ("--episodes", _EXAMPLE_EPISODES_A_LAYER * horizon, steps / horizon),
    }[algorithm]
    least = _LEAST_EPISODES_A_LAYER * horizon if algorithm == "musik-comp" else 1
    budget = min(usual, max(int(float(f"{affordable:.1g}")), least))
    flags = ["--algorithm", algorithm, "--horizon", str(horizon), unit, str(budget)]
    return shlex.join(["musik", "run", *redaction.redact_words(env_flags), *flags])
