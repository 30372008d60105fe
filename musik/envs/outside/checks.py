"""Trying an environment before it is used. These few episodes never reach a learner."""

import contextlib
import functools
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from musik import seeding
from musik.envs import builtin, public
from musik.envs.actions import Mask
from musik.envs.outside import carryover, episodes, generators, masks, sharing, wrappers
from musik.envs.outside.build import identify, made_in_process
from musik.envs.outside.episodes import Episode, Script
from musik.envs.outside.kinds import layers_of, time_limit
from musik.envs.simulator import Simulator
from musik.envs.source import MAX_COPIES, EnvSource, Form
from musik.envs.spaces import Spaces
from musik.errors import InputError, MusikError

_FIX = "call super().reset(seed=seed), and draw from self.np_random"
_UNREPEATABLE = (
    "it ignores its reset seed: the same seed and actions gave different episodes, so rows may "
    "differ from run to run. No variable in Python accounts for that, so it is taken for chance, "
    f"and not for state that outlasts a reset; {_FIX}"
)
_SEEDED_ALIKE = (
    "every reset seeds {} alike, so each episode has the same draws, and a policy can learn them "
    f"by heart; {_FIX}"
)
_IN_TURN = "so a process runs one episode at a time, which is slower"


@dataclass(frozen=True)
class Survey:
    """What was found.

    Attributes:
        seeds: None if the environment honours them, or else a warning.
        stationary_states: Its states, if its dynamics are known and the same at every layer.
        recurring: The share of observations, after the first, that another episode showed too.
        revisited: The share of them that their own episode had shown before.
        distinct: How many different observations there were.
    """

    source: EnvSource
    spaces: Spaces
    seeds: str | None = None
    notes: frozenset[str] = frozenset()
    steps_per_second: float = 0.0
    stationary_states: int = 0
    recurring: float = 0.0
    revisited: float = 0.0
    distinct: int = 0

    def noting(self, note: str) -> "Survey":
        """With one more thing to tell the user."""
        return replace(self, notes=self.notes | {f"env {self.source.name}: {note}"})

    def run_as(self, **changes: object) -> "Survey":
        """With these fields of its source changed."""
        return replace(self, source=replace(self.source, **changes))  # type: ignore[arg-type]

    def untested(self, reason: str) -> "Survey":
        """For copies that could not be shown to leave each other alone.

        A vector's are made to, and a user who gives ``--max-copies`` has vouched for them.
        """
        if self.source.form is not Form.SINGLE or self.source.max_copies != MAX_COPIES:
            return self
        return self.run_as(max_copies=1).noting(
            f"{reason}, its copies might share state unseen, {_IN_TURN}; if they share none, pass "
            f"--max-copies {MAX_COPIES // 2}"
        )

    def in_turn(self, evidence: str) -> "Survey":
        """For copies that share state."""
        note = f"its copies share state ({evidence}), {_IN_TURN}"
        return self.run_as(max_copies=1).noting(note) if self.source.max_copies > 1 else self


def declared(source: EnvSource, horizon: int, seed: int) -> Survey:
    """What can be told without starting an episode."""
    source = source if source.name in builtin.PROBLEMS else identify(source, horizon, seed)
    with contextlib.closing(Simulator(source, horizon, seed)) as simulator:
        spaces, env, known = simulator.spaces(), simulator.env(), simulator.known_mdp()
        if (time_limit(env) or horizon) < horizon:
            simulator.note_time_limit()
        found = Survey(source, spaces, notes=frozenset(simulator.notes))
        for caveat in public.caveats(layers_of(env), horizon):
            found = found.noting(caveat)
    if known:
        moves = known.dynamics.transitions
        stationary = all(np.array_equal(layer, moves[0]) for layer in moves)
        found = replace(found, stationary_states=moves.shape[1] * stationary)
    return found.in_turn("every call gives the same object") if source.borrowed else found


def _generators(names: list[str]) -> str:
    return ", ".join(names).replace("._np_random", ".np_random")


def _seeded(found: Survey, horizon: int, seed: int, steps: int) -> tuple[Survey, list[Episode]]:
    """Two fresh copies play the same seeds, one a turn behind the other.

    If seeds are honoured, episodes of one seed agree. If the copies replay one stream of their
    own, episodes of one turn agree instead.
    """
    source, steps = found.source, min(horizon, steps)
    actions = np.random.default_rng(0).integers(found.spaces.actions, size=(steps, 1))
    count, notes = int(np.clip(48 // steps, 4, 12)), set(found.notes)
    played: list[list[Episode]] = [[], []]
    states: list[list[dict[str, str]]] = [[], []]
    for lead in (0, 1):
        with contextlib.closing(Simulator(source, horizon, seed)) as simulator:
            simulator.env()
            began = time.perf_counter()
            for script in (Script(lead + number, actions) for number in range(count)):
                played[lead].append(episodes.play(simulator, found.spaces, script, keyed=False))
                own = generators.find(simulator.env())
                states[lead].append({name: seeding.state_of(g) for name, g in own.items()})
            speed = simulator.steps / (time.perf_counter() - began)
            notes |= simulator.notes
            laid_out = public.is_bsuite(simulator.env())  # It fixes its instance that way.
            alike = [] if laid_out or not lead else carryover.seeded_alike(simulator, found.spaces)

    same_seed = zip(states[0][1:], states[1], strict=False)
    unseeded = sorted({k for a, b in same_seed for k, v in a.items() if b.get(k) != v})
    if unseeded and not source.reseeds:
        names = _generators(unseeded)
        warning = f"it ignores its reset seed in {names}, so MusIK seeds that at each reset; {_FIX}"
        return _seeded(replace(found.run_as(reseeds=True), seeds=warning), horizon, seed, steps)
    found = replace(found, notes=frozenset(notes), steps_per_second=speed)
    if not episodes.agree(played[0][1:], played[1][:-1]):
        found = replace(found.run_as(replays=episodes.agree(*played)), seeds=_UNREPEATABLE)
    elif alike and episodes.agree(played[0][1:], played[0][:-1]):
        found = replace(found, seeds=_SEEDED_ALIKE.format(_generators(alike)))
    return found, played[0] + played[1]


def _beside_another(
    found: Survey, horizon: int, seed: int, scripts: list[Script]
) -> tuple[Survey, sharing.Sharing]:
    source = found.source
    if source.form is Form.PROCESS:  # Its copies are a process apart already.
        source = replace(source, max_copies=1)
    try:
        result = sharing.experiment(source, found.spaces, horizon, seed, scripts)
    except sharing.Crowded as crowded:
        return _beside_another(found.in_turn(str(crowded)), horizon, seed, scripts)
    return found.in_turn(result.evidence) if result.evidence else found, result


def _acting(played: list[Episode]) -> Iterator[list[bytes]]:
    """For each episode, the observations at which it acted."""
    return ([row.tobytes() for row in each.observations[:-1]] for each in played)


def _with_recurrence(found: Survey, played: list[Episode]) -> Survey:
    """``played`` must differ in their seeds."""
    seen = list(_acting(played))
    showing = Counter(row for rows in seen for row in set(rows))
    later = [(row, rows[:step]) for rows in seen for step, row in enumerate(rows) if step]
    return replace(
        found,
        recurring=sum(showing[row] > 1 for row, _ in later) / max(len(later), 1),
        revisited=sum(row in before for row, before in later) / max(len(later), 1),
        distinct=len(showing),
    )


def _hides_mask(played: list[Episode]) -> bool:
    """Whether one observation came with two masks."""
    pairs = zip(_acting(played), played, strict=True)
    met = {pair for rows, each in pairs for pair in zip(rows, each.masks, strict=True)}
    return len(met) > len(dict(met))


def _masked(found: Survey, mask: Mask, horizon: int, seed: int) -> Survey:
    found = found.run_as(mask=mask)
    with contextlib.closing(Simulator(found.source, horizon, seed)) as simulator:
        return replace(found, spaces=simulator.spaces())


def _inside(given: Survey, copy: Callable[[], Simulator], scripts: list[Script]) -> Survey:
    """The experiments that look into a copy."""
    source, spaces = given.source, given.spaces
    with contextlib.closing(copy()) as simulator:
        if source.wrapped and source.action_mask is not False:
            wrappers.guard_masks(simulator.env(), spaces)
        carried = carryover.carried(simulator, spaces, scripts)  # Before any episode leaves traces.
        if source.wrapped:
            simulator.close()  # A new copy's wrappers have seen nothing yet.
            wrappers.refuse_drift(simulator, spaces, scripts[0])
        if not carried.decisive:
            carryover.refuse_restarts(simulator, spaces, scripts[1])
            return given
    if not carried.renewable or source.form is Form.PROCESS:
        raise InputError(carryover.keeps_state(carried.decisive))
    return given.run_as(renewed=True).noting(
        f"its reset leaves {carryover.listed(carried.decisive)} as the last episode left it, so "
        "MusIK builds a new copy for each episode, which is slower; make reset restore that"
    )


def _looked_into(given: Survey, horizon: int, seed: int, scripts: list[Script]) -> Survey:
    """Nothing reaches into another process, so a copy that would be there is also made here."""
    copy = functools.partial(Simulator, given.source, horizon, seed)
    if given.source.form is Form.PROCESS:
        with contextlib.closing(copy()) as simulator:
            make = made_in_process(simulator.env())
        single = replace(given.source, form=Form.SINGLE)
        with seeding.seeded(seed):
            _inside(given, functools.partial(Simulator, single, horizon, seed, make), scripts)
    return _inside(given, copy, scripts)


def _experiments(given: Survey, horizon: int, seed: int, steps: int) -> Survey:
    scripts = episodes.scripts(given.spaces, horizon)
    found, played = _seeded(_looked_into(given, horizon, seed, scripts), horizon, seed, steps)
    found, result = _beside_another(found, horizon, seed, scripts)
    if (mask := found.source.mask) and not mask.observed and _hides_mask(played + result.episodes):
        observed = _masked(given, replace(mask, observed=True), horizon, seed)
        return _experiments(observed, horizon, seed, steps)

    forbade = any(not all(mask) for each in played + result.episodes for mask in each.masks)
    if given.source.action_mask and found.source.mask == masks.IN_INFO and not forbade:
        found = found.noting(
            f"--action-mask is on, but no mask was seen to forbid anything; MusIK looks in "
            f"{masks.PLACES}"
        )
    if not result.repeats:
        found = replace(found, seeds=_UNREPEATABLE).untested("as its episodes do not repeat")
    spaces = found.spaces.fitted_to(np.concatenate([each.observations for each in played]))
    return _with_recurrence(replace(found, spaces=spaces), result.episodes)


def tried(found: Survey, horizon: int, seed: int, steps: int = episodes.SHORT) -> Survey:
    """``found``, with what a few short episodes show of its seeds, copies, masks and wrappers."""
    try:
        return _experiments(found, horizon, seed, steps)
    except masks.UnexpectedMask:
        return tried(_masked(found, masks.IN_INFO, horizon, seed), horizon, seed, steps)
    except wrappers.HiddenMask:
        return tried(_masked(found, masks.BENEATH, horizon, seed), horizon, seed, steps)
    except Exception as error:
        if "Tensor that requires grad" in str(error) and not found.source.detaches:
            return tried(found.run_as(detaches=True), horizon, seed, steps)
        lone = not found.spaces.action_parts and found.source.form is Form.SINGLE
        if lone and not found.source.int_actions and not isinstance(error, MusikError):
            with contextlib.suppress(Exception):  # Some insist on Python's own int.
                return tried(found.run_as(int_actions=True), horizon, seed, steps)
        raise
