"""HOMER (Misra et al., ICML 2020), with the homing policies that it uses on composable problems."""

from dataclasses import dataclass

from musik.algorithms.composition import (
    FIELDS,
    CompositionSettings,
    compose,
    composed_layers,
    layer_position,
)
from musik.algorithms.interface import Algorithm, Lab, Outcome, Rollout
from musik.algorithms.planning import balanced, plan
from musik.algorithms.settings import PLAIN
from musik.learning.decoders.forms import Decoder
from musik.learning.objectives.contrast import fit_contrast
from musik.learning.policies import Cover
from musik.settings import setting


@dataclass(frozen=True)
class HomerSettings(CompositionSettings):
    """Settings of ``homer``."""

    gumbel_temperature: float = setting(1.0, "Of the bottlenecks; 0 takes expectations instead")


def homer(lab: Lab, settings: HomerSettings) -> Outcome:
    """Learn an abstraction and its homing policies at each layer, then plan on them."""
    learned = Outcome(covers=[Cover()])
    layers = lab.horizon if settings.explores_last_layer() else lab.horizon - 1
    episodes = lab.exploration_left // max(layers, 1)
    warm: list[Decoder] = []
    heavy = settings.trains_modules() or not settings.warm_starts
    for t in range(layers):
        # Roll in with the previous cover and act uniformly, to get (x, a, x′).
        cover, position = learned.covers[t], layer_position(lab, t)
        rollout = Rollout(cover, FIELDS, balanced=balanced(settings, learned.decoders.get(t)))
        data = lab.collect(position, rollout, episodes)

        # Classify real against impostor transitions. The bottleneck on x′ is the abstraction.
        args = data, settings, settings.gumbel_temperature, cover.size, warm
        fit = lab.fit(position, fit_contrast, *args, heavy=heavy)
        warm = [fit.next_decoder, fit.decoder]

        # Home in on each abstract state: the best last step, after the best earlier policy.
        compose(lab, learned, fit, data, settings)
    return plan(lab, learned, settings)


ALGORITHM = Algorithm(
    homer,
    {
        "tuned": HomerSettings(planner="dp", clustering=False),
        "paper": HomerSettings(
            reweight=False,
            restarts=2,
            search_steps=10_000,
            search_batch_size=32,
            search_rate=1e-3,
            weight_decay=0.0,
            **PLAIN,
        ),
    },
    composed_layers,
)
