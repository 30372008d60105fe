"""MusIK.Online: one growing set of states for all layers, and a cover of what is least known."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from musik.algorithms.interface import Lab, Outcome, Rollout
from musik.algorithms.online import diagnosis, planners
from musik.algorithms.online.covers import Homing
from musik.algorithms.online.decoders import Exact, NearestCentre, StateDecoder
from musik.algorithms.online.finder import StateFinder
from musik.algorithms.online.model import Model
from musik.algorithms.online.rewards import RewardScale
from musik.algorithms.online.settings import OnlineSettings
from musik.learning.batch import Batch, Context
from musik.learning.policies import Cover, TableRule
from musik.learning.representation.inputs import InputForm, LazyCodes
from musik.learning.states.steps import STOP, Steps
from musik.records import record

_FIELDS = ("episode", "layer", "obs", "reward", "terminated")
_LEAST_ROUND = 8  # Episodes. Fewer would each pay for a plan of their own.
_FEW_MEMBERS = 16  # Enough for a round once no new states turn up.
# Only varied actions can tell a new state from the known one that it passes for. So this share of
# the members act at random from some layer on. From a half works, but a lock needs some not to.
_WANDERERS = 2 / 3
# Observations serve as states only if the budget could visit each of them this often.
_LEAST_VISITS = 4
# Moves count as unrepeatable if, of over this many states and actions that were tried twice, under
# this share led to the same observation again.
_ENOUGH_PAIRS, _LEAST_REPEATS = 50, 0.1


@record("round")
@dataclass(frozen=True, eq=False)
class Round:
    """A round's steps, and the entries that the decoder needs for them.

    Attributes:
        codes: What the encoder made of each step, if states will be learned from it.
        seed: For the planner's noise in the next round.
        loss: The share of the steps that were in states not met before.
        smooth: The share of the entries that move as a body in motion does.
        cut_off: The horizon ended an episode that the environment would have gone on with.
    """

    steps: Steps
    entries: np.ndarray
    codes: np.ndarray
    seed: int
    loss: float = 0.0
    smooth: float = 0.0
    cut_off: bool = False


def read(
    context: Context, batch: Batch, decoder: StateDecoder, inputs: InputForm | None, keep: bool
) -> Round:
    """Decode a round's episodes, whose observations are as ``inputs`` keeps them, or else codes."""
    if not len(batch):  # A budget of steps may leave the last round with no whole episode.
        return Round(Steps.none(), np.zeros(0), np.zeros(0), 0)
    codes = LazyCodes(decoder.view, inputs, batch.obs)[:] if inputs else batch.obs
    entries, states = decoder.read(codes)
    new = float(np.mean((states == 0) | (states >= decoder.size)))
    seed, steps = int(context.rng.integers(2**62)), Steps.of(batch, states)
    vectors = isinstance(decoder, NearestCentre) and not InputForm(context.spaces).picture
    smooth = diagnosis.smoothness(codes, steps) if vectors else 0.0
    cut_off = not batch.terminated[steps.next_state == STOP].all()
    return Round(steps, entries, codes if keep else np.zeros(0), seed, new, smooth, cut_off)


def musik_online(lab: Lab, settings: OnlineSettings) -> Outcome:
    """Alternate between planning and collecting until the budget is spent."""
    used, horizon, spaces = 0, lab.horizon, lab.spaces
    one_state = NearestCentre(spaces, settings.resolution, settings.max_states)
    decoder: StateDecoder = one_state if settings.always_learns else Exact()
    may_switch, finder = (
        settings.codebook == "auto" and not spaces.symbols,
        StateFinder(lab, settings),
    )
    steps, signs, seed, growing = Steps.none(), diagnosis.Signs(), 0, True

    for round_ in itertools.count():
        known = steps.where(steps.state > 0)
        scale = RewardScale.of(steps, horizon)
        model = Model(known, decoder.size, spaces.actions, horizon, settings.pool, scale)
        if not lab.remaining:
            break
        if settings.planner == "dp" and lab.note_due:
            lab.note(_as_cover(_guessing(decoder), planners.final(model, finder.misread)))

        # Plan a cover of what is least known, and run it.
        size = _round_size(used, lab.remaining, settings)
        members = min(size, settings.members, size if growing else _FEW_MEMBERS)
        may_lump = isinstance(decoder, NearestCentre) and not decoder.clustered
        cover = _as_cover(decoder, frontier(model, members, may_lump, settings, seed))
        learns = isinstance(decoder, NearestCentre) and finder.codes is not None
        inputs = finder.inputs if learns else None
        fields, view = ((*_FIELDS, "final_obs"), inputs) if inputs else (_FIELDS, decoder.view)
        rollout = Rollout(cover, fields, steps=0, keep_from=0, view=view, whole=True)
        data = lab.collect(("explore", 0, round_), rollout, size)

        # Keep every step, and add the states that are new.
        found = lab.fit(("explore", 0, round_), read, data, decoder, inputs, learns)
        used += size
        if len(found.steps):
            decoder, steps = decoder.extended(found.entries), steps + found.steps
        seed, growing = found.seed, len(found.entries) > 0
        signs.smooth.append(found.smooth)
        signs.cut_off |= found.cut_off

        if isinstance(decoder, Exact):
            if may_switch and lab.spent < 0.5 and not _recur(steps, spaces.actions, lab.spent):
                decoder, steps, signs = one_state, Steps.none(), diagnosis.Signs(steps.revisits())
        elif len(steps) and (fitted := finder.update(round_, data, found.codes, steps)):
            decoder, steps = fitted.decoder, steps.relabelled(fitted.states)
            if lab.remaining and not decoder.clustered:
                signs.settled[steps.episodes] = int(fitted.parents.max())

    acting = _guessing(decoder)
    outcome = Outcome(decoders=dict.fromkeys(range(horizon), acting), graph=steps.graph())
    outcome.diagnosis = diagnosis.diagnose(steps, model, signs, finder, settings)
    outcome.notes = finder.notes
    if settings.planner == "dp":
        outcome.policy = _as_cover(acting, planners.final(model, finder.misread))
        outcome.best_possible = diagnosis.best_possible(model, seed)
        outcome.caveat = diagnosis.caveat(steps, model, signs, finder)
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


def frontier(
    model: Model, members: int, wander: bool, settings: OnlineSettings, seed: int
) -> np.ndarray:
    """A round's policies: most head for what is least known, and the rest for what may pay best."""
    rng = np.random.default_rng(seed)
    seekers = int(settings.hopeful_share * members) if settings.planner == "dp" else 0
    parts = (planners.exploring, members - seekers), (planners.randomised, seekers)
    actions = np.hstack([planner(model, size, rng).actions for planner, size in parts if size])
    if wander:
        stops = rng.integers(max(int(model.horizon / _WANDERERS), model.horizon + 1), size=members)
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
