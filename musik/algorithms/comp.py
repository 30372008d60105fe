"""MusIK.comp (alg:IKDPcomp), as published: each cover extends members of the last by one step."""

from musik.algorithms.comp_tuned import musik_tuned
from musik.algorithms.interface import Algorithm, Lab, Outcome, Rollout
from musik.algorithms.settings import PLAIN
from musik.algorithms.shared.composition import ComposableSettings, composed_layers
from musik.algorithms.shared.planning import TRANSITION, balanced, plan
from musik.learning.objectives.mixture import fit_mixture
from musik.learning.policies import Cover


def published(lab: Lab, settings: ComposableSettings) -> Outcome:
    """The covers, by the paper's recipe."""
    learned = Outcome(covers=[Cover()])
    episodes = lab.exploration_left // max(lab.horizon - 1, 1)
    for h in range(1, lab.horizon):
        cover = learned.covers[-1]
        explore = balanced(settings, learned.decoders.get(h - 1))
        rollout = Rollout(cover, ("member", *TRANSITION), balanced=explore)
        data = lab.collect(("cover", h), rollout, episodes)
        args = data, settings, settings.decoder, cover.size
        fit = lab.fit(("cover", h), fit_mixture, *args, heavy=True)
        learned.covers.append(cover.then(fit.rule, fit.prefixes))
        learned.decoders[h] = fit.next_decoder
        if settings.planner == "dp":
            learned.transitions[h - 1] = data
    return learned


def musik_comp(lab: Lab, settings: ComposableSettings) -> Outcome:
    """Build the covers, then plan on them."""
    if settings.model == "table":
        return musik_tuned(lab, settings)
    return plan(lab, published(lab, settings), settings)


ALGORITHM = Algorithm(
    musik_comp,
    {
        "tuned": ComposableSettings(planner="dp"),
        "paper": ComposableSettings(
            model="network",
            planner="psdp-network",
            planning_share=0.12,
            adaptive=False,
            reweight=False,
            **PLAIN,
        ),
    },
    composed_layers,
    rows=lambda settings: 3 if settings.model == "table" else 1,
    revision=lambda settings: 2 if settings.model == "table" else 1,
)
