"""MusIK.comp (alg:IKDPcomp), as published: each cover extends members of the last by one step."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from musik.algorithms.adaptive.loop import Explorer
from musik.algorithms.interface import Algorithm, Lab, Outcome, Rollout
from musik.algorithms.planning import TRANSITION, balanced, plan
from musik.algorithms.settings import PLAIN, ComposableSettings, composed_layers
from musik.learning.batch import Batch, Context
from musik.learning.decoders.forms import Decoder
from musik.learning.objectives.kinematics import InverseKinematics
from musik.learning.policies import Cover, Rule
from musik.records import record


@record("mixture")
@dataclass(frozen=True, eq=False)
class Mixture:
    """A layer of MusIK.comp: argmax_a f(a | x, j), argmax ψ, and argmax_i g(i | j) for each j."""

    rule: Rule
    next_decoder: Decoder
    prefixes: np.ndarray
    loss: float


def fit_mixture(
    context: Context, batch: Batch, settings: ComposableSettings, decoder: str, members: int
) -> Mixture:
    """See ``mixture.train_mixture``. Torch loads only here."""
    from musik.algorithms.mixture import train_mixture

    return Mixture(*train_mixture(context, batch, settings, decoder, members))


def published(lab: Lab, settings: ComposableSettings) -> Outcome:
    """The covers, by the paper's recipe."""
    learned = Outcome(covers=[Cover()])
    episodes = lab.exploration_left // max(lab.horizon - 1, 1)
    for h in range(1, lab.horizon):
        cover = learned.covers[-1]
        turns = balanced(settings, learned.decoders.get(h - 1))
        rollout = Rollout(cover, ("member", *TRANSITION), balanced=turns)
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
        objective = partial(InverseKinematics, loss=settings.loss)
        return Explorer(lab, settings, objective if settings.kinematics else None).run()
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
    revision=lambda s: 4 if s.model == "table" or s.planner in ("dp", "psdp-decoder") else 1,
)
