"""MusIK.Deep: explore by what is new in a code, and learn values off-policy."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from musik.algorithms.deep.diagnosis import ReturnHistory
from musik.algorithms.deep.policy import Learned, ValueRule
from musik.algorithms.deep.settings import DeepSettings
from musik.algorithms.interface import Lab, Outcome, Rollout
from musik.learning.batch import Batch, Context
from musik.learning.policies import Cover

if TYPE_CHECKING:
    from musik.algorithms.deep.learner import DeepLearner

_FIELDS = "episode", "layer", "obs", "reward", "next_obs", "terminated", "allowed", "next_allowed"
_LEAST_ROUNDS = 32  # A small budget is cut into about this many.
# A point of the learning curve costs ten episodes or more. There is one for about every ten that
# are learned from, within these bounds, so that a curve costs about as many steps as the budget.
_EPISODES_A_POINT, _POINTS = 10, (5, 20)


def musik_deep(lab: Lab, settings: DeepSettings) -> Outcome:
    """Alternate between collecting and learning until the budget is spent."""
    capacity = settings.capacity(lab.horizon, lab.remaining, lab.steps_left)
    round_steps = min(settings.round_steps, (lab.steps_left or math.inf) / _LEAST_ROUNDS)
    most = math.ceil((lab.steps_left or lab.remaining) / _LEAST_ROUNDS)
    settings = replace(settings, gamma=min(settings.gamma, 1 - 0.5 / lab.horizon))
    learner = lab.resident(_learner, settings, lab.horizon, capacity)
    rule, history = lab.resume((ValueRule(lab.spaces.actions), ReturnHistory()))

    def following(rule: ValueRule) -> Cover:
        return Cover((rule,) * lab.horizon)

    while lab.remaining:
        # Act by the values of reward and bonus together, and now and then at random.
        before, position = lab.spent, ("learn", 0, history.rounds)
        rollout = Rollout(following(rule), _FIELDS, steps=0, keep_from=0, packed=True)
        episodes = math.ceil(round_steps / (history.length or lab.horizon))
        data = lab.collect(position, rollout, min(episodes, lab.steps_left or lab.remaining, most))

        # Keep those steps, and train on the replay.
        learned = lab.fit(position, _learn, learner, data, 1 - before)
        rule = learned.rule
        if lab.steps_left != 0:  # Or the budget may have cut an episode short.
            history = history.after(learned)
            lab.log({"return/exploring": history.means[-1]})

        if _point_due(before, lab.spent, len(learned.returns)) and not settings.stops_at_cover():
            lab.note(following(rule.greedy()))
        lab.snapshot((rule, history))

    if settings.stops_at_cover():
        exploring = replace(rule, random_share=settings.random_share)
        return Outcome(covers=[Cover((exploring,) * layer) for layer in range(lab.horizon)])
    return Outcome(policy=following(rule.greedy()), diagnosis=history.diagnosis())


def _point_due(before: float, spent: float, episodes: int) -> bool:
    """After a round of ``episodes``, which took the share spent from ``before`` to ``spent``."""
    affordable = episodes / _EPISODES_A_POINT / max(spent - before, 1e-9)
    points = int(min(max(affordable, _POINTS[0]), _POINTS[1]))
    return int(points * before) < int(points * spent) < points


def _learner(context: Context, settings: DeepSettings, *sizes: int) -> "DeepLearner":
    from musik.algorithms.deep.learner import DeepLearner

    return DeepLearner(context, settings, *sizes)


def _learn(context: Context, learner: "DeepLearner", batch: Batch, left: float) -> Learned:
    return learner.learn(context, batch, left)
