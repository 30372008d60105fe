"""MusIK.Online: one growing set of states for all layers, and a cover of what is least known.

Each round plans a cover on the model so far, runs it, and keeps every step. Observations are the
states for as long as they recur. If they do not, multi-step inverse kinematics learns the states.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from musik.algorithms.interface import Algorithm, Data, Lab, Outcome, Rollout
from musik.algorithms.settings import Settings
from musik.learning.decoders.codebooks import Codebook, EncoderSettings, Exact, Learned
from musik.learning.objectives.online import Relearned, read, relearn
from musik.learning.planning.homing import Homing
from musik.learning.planning.optimism import cautious, curious, hopeful
from musik.learning.planning.pooled import Model, Steps
from musik.learning.policies import Cover, TableRule
from musik.settings import setting

_FIELDS = ("episode", "layer", "obs", "reward")
_FEW_MEMBERS = 16  # Enough for a round once no new states turn up.
_FIRST_FIT = 2000  # Steps, before the encoder's first fit.


@dataclass(frozen=True)
class OnlineSettings(EncoderSettings, Settings):
    """There is no published form, so both presets are the same."""

    planner: str = setting("dp", "`none` ignores rewards and gives covers", choices=("dp", "none"))
    codebook: str = setting(
        "auto",
        "Whether observations are the states; `auto` learns states if they do not recur",
        choices=("auto", "exact", "learned"),
    )
    pool: bool = setting(True, "Share counts between layers where the data allow it")
    members: int = setting(128, "Most policies in a round's cover", low=1, high=1024)
    hopeful_share: float = setting(0.25, "The part of them that seek reward", high=1)
    round_share: float = setting(1 / 32, "A round's most episodes, over those so far", high=1)
    refit_growth: float = setting(1.5, "Growth of the data between encoder fits", low=1, high=1000)
    kept_gib: float = setting(2.0, "The encoder is final once its data take this much", high=1000)


def musik_online(lab: Lab, settings: OnlineSettings) -> Outcome:
    """Alternate between planning and collecting until the budget is spent."""
    budget, horizon, spaces = lab.remaining, lab.horizon, lab.spaces
    untrained, refits = Learned(spaces, settings.radius, settings.max_states), _Refits(settings)
    codebook: Codebook = untrained if settings.codebook == "learned" else Exact()
    may_switch = settings.codebook == "auto" and not spaces.symbols
    steps, abandoned, seed, growing = Steps.none(), Steps.none(), 0, True

    for round_ in itertools.count():
        model = Model(steps, codebook.size, spaces.actions, horizon, settings.pool)
        if not lab.remaining:
            break
        if settings.planner == "dp" and lab.note_due:
            lab.note(_as_cover(codebook, cautious(model).actions))

        # Plan a cover of what is least known, and run it.
        size = _round_size(budget - lab.remaining, lab.remaining, settings)
        members = min(size, settings.members, size if growing else _FEW_MEMBERS)
        actions = frontier(model, members, isinstance(codebook, Learned), settings, seed)
        cover = _as_cover(codebook, actions)
        rollout = Rollout(cover, _FIELDS, steps=0, keep_from=0, view=codebook.view)
        data = lab.collect(("explore", 0, round_), rollout, size)

        # Keep every step, and add the states that are new.
        found = lab.fit(("explore", 0, round_), read, data, codebook)
        codebook, steps = codebook.extended(found.entries), steps + found.steps
        seed, growing, early = found.seed, len(found.entries) > 0, lab.remaining > budget / 2

        if isinstance(codebook, Exact):
            # Give up counting if the budget could not visit each observation four times.
            visits = len(steps) / steps.episodes * budget
            if may_switch and early and steps.unmet_states() > visits / 4:
                codebook, steps, abandoned = untrained, Steps.none(), steps
        elif refits.due(data, len(steps), found.row_bytes, early):
            # Learn the states again, from all steps so far.
            refit = refits.run(lab, round_, steps)
            codebook, steps = refit.codebook, steps.relabelled(refit.states)

    outcome = Outcome(decoders=dict.fromkeys(range(horizon), codebook), graph=steps.graph())
    outcome.diagnosis = diagnose(steps, abandoned, refits.last, model, settings)
    if settings.planner == "dp":
        outcome.policy = _as_cover(codebook, cautious(model).actions.astype(np.int64))
    else:
        outcome.covers = Homing(codebook, steps, spaces.actions, horizon, settings.pool).covers()
    return outcome


class _Refits:
    """The encoder's data, and when to fit it: whenever they have grown enough, until too large."""

    def __init__(self, settings: OnlineSettings) -> None:
        self.last: Relearned | None = None
        self._settings, self._data, self._full = settings, Data(), False

    def due(self, data: Data, steps: int, row_bytes: int, early: bool) -> bool:
        """Take in a round's ``data``, which make ``steps`` in all, and say whether to fit now."""
        if self._full:
            return False
        self._data += data
        self._full = steps * row_bytes >= self._settings.kept_gib * 2**30
        if self.last is None:
            return self._full or steps >= _FIRST_FIT or not early
        return self._full or steps >= self._settings.refit_growth * len(self.last.states)

    def run(self, lab: Lab, round_: int, steps: Steps) -> Relearned:
        """Fit it, starting from the last fit's weights."""
        given = self._data, steps, self.last.weights if self.last else {}, lab.horizon
        self.last = lab.fit(("encoder", 0, round_), relearn, *given, self._settings, heavy=True)
        self._data = Data() if self._full else self._data
        return self.last


def frontier(
    model: Model, members: int, wander: bool, settings: OnlineSettings, seed: int
) -> np.ndarray:
    """A round's policies: most head for what is least known, and the rest for what may pay best."""
    rng = np.random.default_rng(seed)
    seekers = int(settings.hopeful_share * members) if settings.planner == "dp" else 0
    planners = (curious, members - seekers), (hopeful, seekers)
    actions = np.hstack([planner(model, size, rng) for planner, size in planners if size])
    if wander:
        # A new state may pass for a known one, and only varied actions can tell them apart. So
        # half of the members act at random from some layer on.
        late = np.arange(model.horizon)[:, None] >= rng.integers(2 * model.horizon, size=members)
        actions[late] = rng.integers(model.actions, size=actions[late].shape)
    return actions


def _round_size(used: int, left: int, settings: OnlineSettings) -> int:
    """A power of two, so that few sizes of vector environment are built."""
    return min(1 << max(int(settings.round_share * used).bit_length() - 1, 3), left)


def _as_cover(codebook: Codebook, actions: np.ndarray) -> Cover:
    """The policies of a table ``[layer, member, state]``, which take turns at rolling in."""
    members, rules = actions.shape[1], tuple(TableRule(codebook, table) for table in actions)
    return Cover(rules, members, shares=np.full(members, 1 / members))


def diagnose(
    steps: Steps, abandoned: Steps, refit: Relearned | None, model: Model, settings: OnlineSettings
) -> str | None:
    """What the learner saw that could make its policy poor, the gravest first."""
    states = model.states - 1
    if len(abandoned) and abandoned.revisits() > 0.2:
        return (
            "observations recur within an episode but not between episodes, as when each has a new "
            "layout. musik-online learns one set of states and does not generalise to new layouts; "
            "fix the layout"
        )
    if refit and refit.gliding >= 0.25:
        return (
            "observations change smoothly and never recur, as in continuous control. musik-online "
            "needs distinct states and does not apply; round the observations, or try PPO or DQN"
        )
    if refit and states + 1 >= settings.max_states:
        return f"it learned all of the {settings.max_states:,} states that --set max_states allows"
    if refit and refit.stray > 0.2:
        return (
            f"{refit.stray:.0%} of the observations lie between the learned states. If there are "
            "distinct states behind them, raise --episodes and --set encoder_updates"
        )
    untried = np.count_nonzero(model.tries.reshape(model.actions, -1)[:, 1:] == 0)
    if (late := steps.states_met_after(steps.episodes * 9 // 10)) > 0.01 * states:
        return (
            f"it was still finding states: {late:,} of {states:,} came in the last tenth of the "
            f"episodes, and {untried:,} of their actions are untried; raise --episodes"
        )
    if settings.planner == "dp" and not steps.reward.any():
        return (
            f"no step in any of the {states:,} states that it found paid a reward; raise --horizon "
            "if the goal may be further away" + ", or else --episodes" * bool(refit or untried)
        )
    if refit and (chance := steps.chance()) > 0.02:
        return (
            f"{chance:.0%} of the moves between the {states:,} states that it learned look random. "
            "It may have taken two states for one; raise --episodes, or try --algorithm musik-comp "
            "if a layer has few states"
        )
    return None


ALGORITHM = Algorithm(
    musik_online,
    dict.fromkeys(("tuned", "paper"), OnlineSettings()),
    datasets=lambda settings, horizon, spaces: 1,
    step_bytes=128,
)
