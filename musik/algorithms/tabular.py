"""MusIK.Tab and IKDP.Tab, for observed states. Layers count from 0."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from musik.algorithms.interface import Algorithm, Data, Fit, Lab, Outcome, Rollout
from musik.algorithms.planning import TRANSITION, balanced, plan
from musik.algorithms.settings import PLAIN, CoverSettings, Only
from musik.learning.batch import Batch, Context, tally
from musik.learning.decoders.forms import Identity
from musik.learning.objectives.kinematics import best_labels, log_loss
from musik.learning.policies import Cover, TableRule
from musik.learning.settings import SearchSettings
from musik.records import record
from musik.settings import Condition, names


@dataclass(frozen=True)
class TabularSettings(CoverSettings):
    """Settings of ``musik-tab``."""

    ONLY: ClassVar[Only] = dict.fromkeys(
        [*names(SearchSettings), "--states"],
        (Condition("where decoders are learned, and its states are the observations"),),
    )


@record("tabular-kinematics")
@dataclass(frozen=True, eq=False)
class TabularKinematics:
    """``actions[k, state]`` is the best way to ``targets[k]``."""

    targets: np.ndarray
    actions: np.ndarray
    loss: float


def fit_tabular(context: Context, batch: Batch, targets: np.ndarray | None) -> TabularKinematics:
    """f(a | s, s′) for observed states. Without ``targets``, they are all the s′ in the batch."""
    reached = batch.last_obs[~batch.last_ended]
    targets = np.unique(reached) if targets is None else targets
    outcomes = np.unique(np.r_[reached, targets, 0])
    columns = np.where(batch.last_ended, len(outcomes), outcomes.searchsorted(batch.last_obs))
    shape = context.spaces.symbols, context.spaces.actions, len(outcomes) + 1
    counts = tally(shape, batch.obs, batch.action, columns)
    targets = targets if len(targets) else outcomes
    return TabularKinematics(
        targets, best_labels(counts)[outcomes.searchsorted(targets)], log_loss(counts)
    )


def ikdp_tab(lab: Lab, learned: Outcome, h: int, episodes: int, settings: CoverSettings) -> Cover:
    """The cover Ψ(h), for ``episodes`` at each earlier layer t.

    At t = h−1 nothing rolls out, so one batch serves every target, and the states that it reaches
    are the targets: no data could fit the others. ``partial[k]`` is π̂(i, t+1) for target k.
    """
    identity = Identity(lab.spaces.symbols)
    fields = ("obs", "last_obs", "last_ended", *(TRANSITION if settings.planner == "dp" else ()))

    def collect(t: int, target: int, roll_out: Cover, count: int) -> Data:
        rollout = Rollout(learned.covers[t], fields, roll_out, balanced(settings, identity))
        data = lab.collect(("cover", h, t, target), rollout, count)
        if settings.planner == "dp":
            learned.transitions[t] = learned.transitions.get(t, Data()) + data
        return data

    first = lab.fit(("cover", h, h - 1), fit_tabular, collect(h - 1, 0, Cover(), episodes), None)
    targets, tables = first.targets, [first.actions]
    partial = [Cover((TableRule(identity, actions[None]),)) for actions in first.actions]
    for t in reversed(range(h - 1)):
        # Fresh data for each target: roll in, act uniformly, and roll out towards that target.
        data = [collect(t, k, policy, episodes // len(targets)) for k, policy in enumerate(partial)]
        fits = lab.fit_all(
            Fit(("cover", h, t, k), fit_tabular, data[k], targets[k : k + 1])
            for k in range(len(targets))
        )
        partial = [
            policy.after(TableRule(identity, fit.actions))
            for policy, fit in zip(partial, fits, strict=True)
        ]
        tables.insert(0, np.vstack([fit.actions for fit in fits]))
    return Cover(tuple(TableRule(identity, table) for table in tables), len(targets))


def units(horizon: int, symbols: int) -> int:
    """The most datasets that the budget may have to be spread over."""
    return horizon * (horizon - 1) // 2 * symbols


def musik_tab(lab: Lab, settings: CoverSettings) -> Outcome:
    """Build the covers layer by layer, then plan on them."""
    learned = Outcome([Cover()], dict.fromkeys(range(lab.horizon), Identity(lab.spaces.symbols)))
    episodes = lab.exploration_left // max(units(lab.horizon, 1), 1)
    for h in range(1, lab.horizon):
        learned.covers.append(ikdp_tab(lab, learned, h, episodes, settings))
    return plan(lab, learned, settings)


ALGORITHM = Algorithm(
    musik_tab,
    {
        "tuned": TabularSettings(planner="dp"),
        "paper": TabularSettings(planner="psdp-tabular", **PLAIN),
    },
    lambda settings, horizon, spaces: units(horizon, spaces.symbols),
    tabular=True,
)
