"""What the learner saw that could make its policy poor."""

from dataclasses import dataclass, field

import numpy as np

from musik.algorithms.online import planners
from musik.algorithms.online.finder import StateFinder
from musik.algorithms.online.model import Model
from musik.algorithms.online.settings import OnlineSettings
from musik.learning.states.markov import lumped, past_matters
from musik.learning.states.steps import Steps

_REVISITS = 0.2  # The share of steps that repeat their episode's, above which layouts are new.
_SMOOTH = 0.25  # The share of entries that change smoothly, above which the state is continuous.
_LATE = 0.25  # The last part of the episodes, in which nothing new should turn up.
_FEW = 0.01  # Of the states or the steps, a share too small to matter.
_FLICKER = 0.05  # The number of states varies by up to this share from fit to fit, or by one.
_BLURRED = 0.1  # Of held-out steps, a share in doubt between states that spoils any policy.
_DRAWS = 32  # Of the model. The best of them is about two standard errors above the estimate.


@dataclass
class Signs:
    """What is noted on the way.

    Attributes:
        revisits: :meth:`Steps.revisits`, when observations were given up as the states.
        smooth: Of each round.
        settled: The number of states that splitting had found, by the episodes of each fit but
            the last, whose larger sample finds a few more in any case.
    """

    revisits: float = 0.0
    cut_off: bool = False
    smooth: list[float] = field(default_factory=list)
    settled: dict[int, int] = field(default_factory=dict)


def smoothness(views: np.ndarray, steps: Steps) -> float:
    """The share of entries that change at every step, each time much as they did before."""
    rows = steps.episode.argsort(kind="stable")[:256]
    within = steps.layer[rows[2:]] >= 2
    if not within.any():
        return 0.0
    changes = np.diff(views[rows].astype(np.float64), axis=0)
    before, after = changes[:-1][within], changes[1:][within]
    alike = (after - before).var(axis=0) < 0.5 * after.var(axis=0)
    return float(np.mean(alike & ((after != 0).mean(axis=0) > 0.9)))


def best_possible(model: Model, seed: int) -> float:
    """The largest return that the data leave room for, among the states that were found."""
    values = planners.randomised(model, _DRAWS, np.random.default_rng(seed)).values
    return model.scale.own_return(float((model.starts @ values).max() / max(model.starts.sum(), 1)))


def diagnose(
    steps: Steps, model: Model, signs: Signs, finder: StateFinder, settings: OnlineSettings
) -> str | None:
    """The gravest fault, or None if the states look right and all were explored."""
    states, learned = model.states - 1, finder.last is not None
    paid, early = model.scale.varied, int(steps.episodes * (1 - _LATE))
    if signs.revisits > _REVISITS and not (paid and states > 1):
        return (
            "observations recur within an episode but not between episodes, as when each has a new "
            "layout. musik-online learns one set of states and does not generalise to new layouts; "
            "fix the layout"
        )
    if signs.smooth and np.median(signs.smooth) >= _SMOOTH:
        return (
            "observations change smoothly and never recur, as in continuous control. musik-online "
            "needs distinct states and does not apply; round the observations, or try PPO or DQN"
        )
    if learned and states >= settings.max_states:
        return f"it learned all of the {settings.max_states:,} states that --set max_states allows"

    # Where observations recur, exactly or up to noise, there are no finer states to be found.
    finest = not finder.last or finder.last.decoder.clustered
    remembers = past_matters(steps, np.concatenate(finder.codes) if finder.codes else None)
    memory = (
        "the problem needs memory: what an episode showed earlier predicts what an action does, "
        "and its state does not. musik-online has no memory; try musik-deep"
    )
    if remembers and finest:
        return memory

    before = max((size for at, size in signs.settled.items() if at <= early), default=states)
    now = max((size for at, size in signs.settled.items() if at > early), default=0)
    if now - before > max(_FLICKER * now, 1):
        return (
            f"states were still being split: its last fits went from {before:,} to {now:,}. "
            "More --episodes may find more"
        )
    if learned and states == 1:
        return (
            "all observations are lumped in one state: none was seen to differ in how it is "
            "reached or what follows it. If some do, they cannot be told apart yet"
            f"{', or the problem needs memory' * remembers}. {_remedy(finder)}"
        )
    if finder.last and not finest and finder.last.blurred > _BLURRED:
        return (
            f"states cannot be told apart: {finder.last.blurred:.0%} of held-out steps may be in "
            f"another state than the one they are read as. {_remedy(finder)}"
        )
    if remembers:
        return (
            "the problem needs memory, or its states cannot be told apart yet: what an episode "
            f"showed earlier predicts what an action does. {_remedy(finder)}, or musik-deep"
        )
    suspects = lumped(steps)
    if np.isin(steps.state, suspects).mean() > _FEW:
        return (
            f"states are lumped: in {len(suspects):,} of {states:,}, what an action does depends "
            "on the way in. The problem may need memory"
            + ", or more --episodes to tell its observations apart"
            * learned
        )
    untried = (model.tries.reshape(model.actions, -1) == 0)[:, 1:]
    visits = np.bincount(steps.state, minlength=model.states)[1:]
    # A learned state that was hardly ever met may be no more than a stray observation.
    real = visits > learned * model.actions
    first = np.full(model.states, steps.episodes)
    np.minimum.at(first, steps.state, steps.episode)
    late = np.count_nonzero(real & (first[1:] >= early))
    few = max(_FLICKER * states, 1) if learned else _FEW * states
    if max(late, untried[:, real].any(axis=0).sum()) > few:
        return (
            f"exploration is unfinished: it was still finding states or trying their actions. Of "
            f"{states:,} states, {late:,} came in the last quarter of the episodes, and "
            f"{untried.sum():,} actions are untried. More --episodes may find a better policy"
        )
    if settings.planner == "dp" and not paid:
        but = f" other than {model.scale.origin:g}" if model.scale.origin else ""
        return (
            f"no step in any of the {states:,} states that it found paid a reward{but}; raise "
            "--horizon if the goal may be further away"
            + ", or else --episodes, as some states may not be told apart yet"
            * (not finest)
        )
    return None


def _remedy(finder: StateFinder) -> str:
    other = "another --set objective" if finder.encoder else "--set encoder=mlp or cnn"
    return f"Try more --episodes, or {other}"


def caveat(steps: Steps, model: Model, signs: Signs, finder: StateFinder) -> str | None:
    """Why a better return than the model allows may yet be possible."""
    if finder.last and not finder.last.decoder.clustered and finder.predicts_badly(steps):
        return (
            "its model predicts held-out steps badly. Unless that is chance, its states cannot be "
            f"told apart by this encoder, or the problem needs memory. {_remedy(finder)}"
        )
    soonest = np.full(model.states, model.horizon)
    np.minimum.at(soonest, steps.state, steps.layer)
    if signs.cut_off and (edge := np.count_nonzero(soonest[1:] == model.horizon - 1)):
        return (
            f"the horizon may be too short: {edge:,} of {model.states - 1:,} states are met "
            "only at its last step, so what lies beyond them is unknown; raise --horizon"
        )
    return None
