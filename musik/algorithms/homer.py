"""HOMER (Misra et al., ICML 2020), with the homing policies that it uses on composable problems."""

from dataclasses import dataclass

from musik.algorithms.composition import FIELDS, CompositionSettings, compose, layer_position
from musik.algorithms.planning import balanced, plan
from musik.algorithms.seam import Lab, Outcome, Rollout
from musik.learning.contrast import fit_contrast
from musik.learning.decoders import Decoder
from musik.learning.policies import Cover
from musik.settings import setting


@dataclass(frozen=True)
class HomerSettings(CompositionSettings):
    """Settings of ``homer``."""

    gumbel_temperature: float = setting(1.0, "Of the bottlenecks; 0 takes expectations instead")


async def homer(lab: Lab, settings: HomerSettings) -> Outcome:
    """Learn an abstraction and its homing policies at each layer, then plan on them."""
    learned = Outcome(covers=[Cover()])
    layers = lab.horizon if settings.explores_last_layer() else lab.horizon - 1
    episodes = lab.exploration_left // max(layers, 1)
    warm: list[Decoder] = []
    for t in range(layers):
        # Roll in with the previous cover and act uniformly, to get (x, a, x′).
        cover, position = learned.covers[t], layer_position(lab, t)
        rollout = Rollout(cover, FIELDS, balanced=balanced(settings, learned.decoders.get(t)))
        data = lab.collect(position, rollout, episodes)

        # Classify real against impostor transitions. The bottleneck on x′ is the abstraction.
        temperature = settings.gumbel_temperature
        fit = await lab.fit(position, fit_contrast, data, settings, temperature, cover.size, warm)
        warm = [fit.next_decoder, fit.decoder]

        # Home in on each abstract state: the best last step, after the best earlier policy.
        compose(lab, learned, fit, data, settings)
    return await plan(lab, learned, settings)
