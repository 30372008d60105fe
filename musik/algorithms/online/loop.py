"""MusIK.Online: one growing set of states for all layers, and a cover of what is least known."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from musik.algorithms.interface import Data, Lab, Outcome, Rollout
from musik.algorithms.online import diagnosis, planners
from musik.algorithms.online.covers import Homing
from musik.algorithms.online.encoder.decoders import Exact, NearestCentre, StateDecoder
from musik.algorithms.online.model import Model
from musik.algorithms.online.rewards import RewardScale
from musik.algorithms.online.settings import OnlineSettings
from musik.algorithms.online.states.refit import Refit, refit
from musik.algorithms.online.states.steps import Steps
from musik.learning.batch import Batch, Context
from musik.learning.policies import Cover, TableRule
from musik.records import record

_FIELDS = ("episode", "layer", "obs", "reward")
_LEAST_ROUND = 8  # Episodes. Fewer would each pay for a plan of their own.
_FEW_MEMBERS = 16  # Enough for a round once no new states turn up.
# The data grow by the first share between encoder fits while those find new states. After a fit
# that finds none, the share is multiplied by the second.
_LEAST_GROWTH, _BACK_OFF = 0.04, 1.3
# Only varied actions can tell a new state from the known one that it passes for. So this share of
# the members act at random from some layer on. From a half works, but a lock needs some not to.
_WANDERERS = 2 / 3
# Observations serve as states only if the budget could visit each of them this often.
_LEAST_VISITS = 4
# Moves count as unrepeatable if, of over this many states and actions that were tried twice, under
# this share led to the same observation again.
_ENOUGH_PAIRS, _LEAST_REPEATS = 50, 0.1


@record("reading")
@dataclass(frozen=True, eq=False)
class Reading:
    """A round's steps, and the entries that the decoder needs for them.

    Attributes:
        seed: For the planner's noise in the next round.
        row_bytes: What the view of one observation takes.
        loss: The share of the steps that were in states not met before.
        gliding: The share of the view's entries that move as a body in motion does.
    """

    steps: Steps
    entries: np.ndarray
    seed: int
    row_bytes: int
    loss: float
    gliding: float = 0.0


def read(context: Context, batch: Batch, decoder: StateDecoder) -> Reading:
    """Decode a round's episodes. A budget of steps may leave the last round with no whole one."""
    if not len(batch):
        return Reading(Steps.none(), np.zeros(0), 0, 0, 0.0)
    entries, states = decoder.read(batch.obs)
    new = float(np.mean((states == 0) | (states >= decoder.size)))
    seed, steps = int(context.rng.integers(2**62)), Steps.of(batch, states)
    vectors = isinstance(decoder, NearestCentre) and not decoder.view.image
    gliding = diagnosis.gliding(batch.obs, steps) if vectors else 0.0
    return Reading(steps, entries, seed, batch.obs[0].nbytes, new, gliding)


def musik_online(lab: Lab, settings: OnlineSettings) -> Outcome:
    """Alternate between planning and collecting until the budget is spent."""
    used, horizon, spaces = 0, lab.horizon, lab.spaces
    one_state = NearestCentre(spaces, settings.resolution, settings.max_states)
    decoder: StateDecoder = one_state if settings.codebook == "learned" else Exact()
    may_switch, refits = settings.codebook == "auto" and not spaces.symbols, _Refits(settings)
    steps, signs, seed, growing = Steps.none(), diagnosis.Signs(), 0, True

    for round_ in itertools.count():
        known = steps.where(steps.state > 0)
        scale = RewardScale.of(steps, horizon)
        model = Model(known, decoder.size, spaces.actions, horizon, settings.pool, scale)
        if not lab.remaining:
            break
        if settings.planner == "dp" and lab.note_due:
            lab.note(_as_cover(_guessing(decoder), planners.pessimistic(model).actions))

        # Plan a cover of what is least known, and run it.
        size = _round_size(used, lab.remaining, settings)
        members = min(size, settings.members, size if growing else _FEW_MEMBERS)
        may_lump = isinstance(decoder, NearestCentre) and not decoder.clustered
        cover = _as_cover(decoder, frontier(model, members, may_lump, settings, seed))
        rollout = Rollout(cover, _FIELDS, steps=0, keep_from=0, view=decoder.view, whole=True)
        data = lab.collect(("explore", 0, round_), rollout, size)

        # Keep every step, and add the states that are new.
        found = lab.fit(("explore", 0, round_), read, data, decoder)
        used += size
        if len(found.steps):
            decoder, steps = decoder.extended(found.entries), steps + found.steps
        seed, growing = found.seed, len(found.entries) > 0
        signs.gliding.append(found.gliding)

        if isinstance(decoder, Exact):
            if may_switch and lab.spent < 0.5 and not _recur(steps, spaces.actions, lab.spent):
                decoder, steps, signs = one_state, Steps.none(), diagnosis.Signs(steps.revisits())
        elif len(steps) and refits.due(data, steps, found.row_bytes, not lab.remaining):
            # Learn the states again, from all steps so far.
            fitted = refits.run(lab, round_, steps)
            decoder, steps = fitted.decoder, steps.relabelled(fitted.states)
            if lab.remaining and not decoder.clustered:
                signs.settled[steps.episodes] = int(fitted.parents.max())

    acting = _guessing(decoder)
    outcome = Outcome(decoders=dict.fromkeys(range(horizon), acting), graph=steps.graph())
    outcome.diagnosis = diagnosis.diagnose(steps, model, decoder, signs, settings)
    if settings.planner == "dp":
        outcome.policy = _as_cover(acting, planners.pessimistic(model).actions.astype(np.int64))
        outcome.best_possible = diagnosis.best_possible(model, seed)
    else:
        outcome.covers = Homing(acting, known, spaces.actions, horizon, settings.pool).covers()
    return outcome


def _recur(steps: Steps, actions: int, spent: float) -> bool:
    """Whether observations, and the moves between them, recur often enough to be counted."""
    affordable = len(steps) / spent
    agreeing, compared = steps.repeats()
    moves = int(steps.state.max()) * actions * compared / (agreeing + 1)
    if compared > _ENOUGH_PAIRS and agreeing < _LEAST_REPEATS * compared and moves > affordable:
        return False
    return steps.unmet_states() * _LEAST_VISITS <= affordable


class _Refits:
    """The encoder's data, and when to fit it: whenever they have grown enough, until too large."""

    def __init__(self, settings: OnlineSettings) -> None:
        self._last: Refit | None = None
        self._settings, self._data, self._full = settings, Data(), False
        self._growth, self._most_states = _LEAST_GROWTH, 0

    def due(self, data: Data, steps: Steps, row_bytes: int, final: bool) -> bool:
        """Take in a round's ``data``, which make ``steps`` in all, and say whether to fit now."""
        if self._full:
            return False
        self._data += data
        self._full = final or len(steps) * row_bytes >= self._settings.kept_gib * 2**30
        fitted = len(self._last.states) if self._last else 0
        return self._full or len(steps) >= (1 + self._growth) * fitted

    def run(self, lab: Lab, round_: int, steps: Steps) -> Refit:
        """Fit it, starting from the last fit's states."""
        given = self._data, steps, self._last, lab.horizon, self._settings, self._full
        self._last = last = lab.fit(("encoder", 0, round_), refit, *given)
        self._data = Data() if self._full else self._data
        # Between fits, clusters are added as they are met, but no state is split.
        states = int(last.parents.max()) * (not last.decoder.clustered)
        growth = _LEAST_GROWTH if states > self._most_states else _BACK_OFF * self._growth
        self._growth = min(growth, self._settings.refit_growth - 1)
        self._most_states = max(self._most_states, states)
        return last


def frontier(
    model: Model, members: int, wander: bool, settings: OnlineSettings, seed: int
) -> np.ndarray:
    """A round's policies: most head for what is least known, and the rest for what may pay best."""
    rng = np.random.default_rng(seed)
    seekers = int(settings.hopeful_share * members) if settings.planner == "dp" else 0
    parts = (planners.exploring, members - seekers), (planners.randomised, seekers)
    actions = np.hstack([planner(model, size, rng).actions for planner, size in parts if size])
    if wander:
        stops = rng.integers(int(model.horizon / _WANDERERS), size=members)
        late = np.arange(model.horizon)[:, None] >= stops
        actions[late] = rng.integers(model.actions, size=actions[late].shape)
    return actions


def _guessing(decoder: StateDecoder) -> StateDecoder:
    return replace(decoder, guesses=True) if isinstance(decoder, NearestCentre) else decoder


def _round_size(used: int, left: int, settings: OnlineSettings) -> int:
    """A power of two, so that few sizes of vector environment are built."""
    return min(1 << max(int(settings.round_share * used), _LEAST_ROUND).bit_length() - 1, left)


def _as_cover(decoder: StateDecoder, actions: np.ndarray) -> Cover:
    """The policies of a table ``[layer, member, state]``, which take turns at rolling in."""
    members, rules = actions.shape[1], tuple(TableRule(decoder, table) for table in actions)
    return Cover(rules, members, shares=np.full(members, 1 / members))
