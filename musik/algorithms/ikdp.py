"""MusIK (Algorithm 1) and its subroutine IKDP (Algorithm 2). Layers count from 0."""

import numpy as np

from musik.algorithms.interface import Algorithm, Lab, Outcome, Rollout
from musik.algorithms.planning import TRANSITION, balanced, plan
from musik.algorithms.settings import PLAIN, CoverSettings
from musik.learning.objectives.abstraction import fit_kinematics
from musik.learning.objectives.kinematics import best_labels
from musik.learning.policies import Cover, TableRule

_ONE_STEP = ("member", "launched", *TRANSITION)
_MULTI_STEP = ("member", "launched", "obs", "index", "last_obs", "last_ended")


def ikdp(lab: Lab, learned: Outcome, h: int, episodes: int, settings: CoverSettings) -> Cover:
    """The cover Ψ(h), from the covers of all earlier layers.

    ``partial`` is {π̂(i, t+1)}: member i steers from layer t+1 towards abstract state i of layer h.
    """
    partial, decoders = Cover(), learned.decoders
    for t in reversed(range(h)):
        # Roll in with the cover, act uniformly, and roll out with a random partial policy.
        roll_in, roll_outs = learned.covers[t], partial.size if partial.rules else 0
        fields = _MULTI_STEP if roll_outs else _ONE_STEP
        rollout = Rollout(roll_in, fields, partial, balanced(settings, decoders.get(t)))
        data = lab.collect(("cover", h, t), rollout, episodes)

        # Inverse kinematics: predict the action and the roll-out's index from φ(x_t) and φ(x_h).
        warm = [decoders.get(t)], [decoders.get(h)]
        args = data, settings, roll_in.size, *warm, roll_outs
        fit = lab.fit(("cover", h, t), fit_kinematics, *args, heavy=settings.trains_modules())

        # For each target i, play the likeliest action and hand over to the likeliest index.
        next_index, actions = np.divmod(best_labels(fit.counts), lab.spaces.actions)
        partial = partial.after(TableRule(fit.decoder, actions, next_index), len(actions))

        if not roll_outs:
            decoders[t], decoders[h] = fit.decoder, fit.next_decoder
            if settings.planner == "dp":
                learned.transitions[t] = data
    return partial


def fits(horizon: int) -> int:
    """The number of pairs t < h, over which the budget is spread evenly."""
    return horizon * (horizon - 1) // 2


def musik(lab: Lab, settings: CoverSettings) -> Outcome:
    """Build the covers layer by layer, then plan on them."""
    learned = Outcome(covers=[Cover()])
    episodes = lab.exploration_left // max(fits(lab.horizon), 1)
    for h in range(1, lab.horizon):
        learned.covers.append(ikdp(lab, learned, h, episodes, settings))
    return plan(lab, learned, settings)


ALGORITHM = Algorithm(
    musik,
    {"tuned": CoverSettings(closed_form=True), "paper": CoverSettings(**PLAIN)},
    lambda settings, horizon, spaces: fits(horizon),
    labels_indices=True,
    revision=lambda settings: 1 if settings.only_descends() else 3,
)
