"""HOMER (Misra et al., ICML 2020), with the homing policies that it uses on composable problems."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from musik.algorithms.adaptive.loop import Explorer
from musik.algorithms.interface import Algorithm, Lab, Outcome, Rollout
from musik.algorithms.planning import TRANSITION, balanced, layer_position, plan
from musik.algorithms.settings import EXPLORES, PLAIN, CompositionSettings, Only, composed_layers
from musik.learning.batch import Batch, Context
from musik.learning.decoders.forms import Decoder
from musik.learning.decoders.objective import Choice, Side
from musik.learning.homing import home, roll_in_shares
from musik.learning.objectives.abstraction import Abstraction, fit_table
from musik.learning.objectives.kinematics import InverseKinematics
from musik.learning.policies import Cover, TableRule
from musik.learning.settings import DESCENT, SearchSettings
from musik.learning.states.evidence import Question
from musik.settings import Condition, setting

_FIELDS = ("member", "launched", *TRANSITION)


@dataclass(frozen=True)
class HomerSettings(CompositionSettings):
    """Settings of ``homer``."""

    gumbel_temperature: float = setting(
        1.0,
        "Temperature of the Gumbel-softmax bottlenecks; 0 takes expectations instead",
        when=(EXPLORES, *DESCENT),
    )
    exploration: str = setting(
        "published",
        "One batch a layer, or as tuned MusIK: `adaptive`, `shared`, `second_step`",
        choices=("published", "tuned"),
        added=True,
        when=(EXPLORES,),
    )

    ONLY: ClassVar[Only] = {
        "loss": (Condition("to inverse kinematics, and HOMER's objective is contrastive"),)
    }

    def in_rounds(self) -> bool:
        return self.exploration == "tuned"


def _impostors(real: np.ndarray) -> np.ndarray:
    """The expected counts when x′ is swapped at random among the rows."""
    return real.sum(axis=2, keepdims=True) * real.sum(axis=(0, 1)) / max(real.sum(), 1)


def _gain(fitted: np.ndarray, tested: np.ndarray) -> float:
    """Log-likelihood, over a coin's, of the best classifier for ``fitted`` on ``tested``."""
    real, fake = fitted + 0.5, _impostors(fitted) + 0.5
    on_real, on_fake = np.log(2 * real / (real + fake)), np.log(2 * fake / (real + fake))
    return float((tested * on_real + _impostors(tested) * on_fake).sum())


class Contrast(InverseKinematics):
    """Tell real transitions from impostors, seeing only the states on both sides and the action."""

    def __init__(
        self, actions: np.ndarray, size: int, policies: np.ndarray, temperature: float
    ) -> None:
        super().__init__(actions, size, policies)
        self.temperature = temperature

    def questions(self, choice: Choice, side: int) -> list[Question]:
        """An impostor is betrayed by any dependence of x′ on x and the action together."""
        before, after = (each.states for each in choice)
        pairs = before * self.size + self.labels
        return [Question(np.zeros_like(pairs), pairs) if side else Question(self.labels, after)]

    def held_out_score(self, choice: Choice, train: np.ndarray) -> float:
        return _gain(self.counts(choice, train), self.counts(choice, ~train))

    def relaxation(self, context: Context, starts: int) -> Any:
        from musik.learning.objectives.soft import SoftContrast

        return SoftContrast(self.labels, self.temperature, context, starts)


def fit_contrast(
    context: Context,
    batch: Batch,
    settings: SearchSettings,
    temperature: float,
    members: int,
    warm: Sequence[Decoder | None],
) -> Abstraction:
    """The decoders of the best classifier, with the counts of transitions between their states."""
    objective = Contrast(batch.action, context.spaces.actions, batch.member, temperature)
    after = Side(batch.next_obs, batch.next_ended, warm)
    fit = fit_table(context, batch, settings, members, objective, warm, after)
    return replace(fit, loss=np.log(2) - _gain(fit.counts, fit.counts) / max(2 * len(batch), 1))


def published(lab: Lab, settings: HomerSettings) -> Outcome:
    """Learn an abstraction and its homing policies at each layer, then plan on them."""
    learned = Outcome(covers=[Cover()])
    layers = lab.horizon if settings.explores_last_layer() else lab.horizon - 1
    episodes = lab.exploration_left // max(layers, 1)
    warm: list[Decoder] = []
    heavy = settings.trains_modules() or not settings.warm_starts
    for t in range(layers):
        # Roll in with the previous cover and act uniformly, to get (x, a, x′).
        cover, position = learned.covers[t], layer_position(lab, t)
        rollout = Rollout(cover, _FIELDS, balanced=balanced(settings, learned.decoders.get(t)))
        data = lab.collect(position, rollout, episodes)

        # Classify real against impostor transitions. The bottleneck on x′ is the abstraction.
        args = data, settings, settings.gumbel_temperature, cover.size, warm
        fit = lab.fit(position, fit_contrast, *args, heavy=heavy)
        warm = [fit.next_decoder, fit.decoder]

        # Home in on each abstract state: the best last step, after the best earlier policy.
        learned.decoders[t] = fit.decoder
        if t + 1 < lab.horizon:
            actions, prefixes, reached = home(fit.counts, fit.occupancy, fit.arrivals)
            shares = roll_in_shares(reached, np.ones(len(reached))) if settings.reweight else None
            learned.covers.append(cover.then(TableRule(fit.decoder, actions), prefixes, shares))
            learned.decoders[t + 1] = fit.next_decoder
        if settings.planner == "dp":
            learned.transitions[t] = data
    return plan(lab, learned, settings)


def homer(lab: Lab, settings: HomerSettings) -> Outcome:
    """As published, or as tuned MusIK with this objective in place of inverse kinematics."""
    if settings.exploration == "published":
        return published(lab, settings)
    contrast = partial(Contrast, temperature=settings.gumbel_temperature)
    return Explorer(lab, settings, contrast).run()


ALGORITHM = Algorithm(
    homer,
    {
        "tuned": HomerSettings(planner="dp", exploration="tuned", closed_form=True),
        "paper": HomerSettings(
            planner="psdp-linear",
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
    rows=lambda settings: 3 if settings.exploration == "tuned" else 1,
    revision=lambda s: 1 if s.only_descends() and s.exploration == "published" else 3,
)
