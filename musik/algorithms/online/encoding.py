"""The fits that need the observations themselves: a network's, and that of the fixed features."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from musik.algorithms.online.refit import Refit, held_out, refit
from musik.algorithms.online.settings import OnlineSettings
from musik.learning.batch import Batch, Context
from musik.learning.representation.features import Features
from musik.learning.representation.frozen import Trained
from musik.learning.representation.inputs import InputForm, LazyCodes
from musik.learning.states.steps import STOP, Steps
from musik.records import record

_STEPS_PER_UPDATE, _UPDATES = 6, (20, 600)  # A network's fit has these, within the limits.


@record("encoded")
@dataclass(frozen=True, eq=False)
class Encoded:
    """A network, and the code that it gives each step."""

    trained: Trained
    codes: np.ndarray
    losses: dict[str, float]
    loss: float


def fit_network(
    context: Context,
    batch: Batch,
    steps: Steps,
    last: Trained | None,
    horizon: int,
    settings: OnlineSettings,
) -> Encoded:
    """Train on the observations of ``steps``, which are in ``batch``. Rare states weigh more."""
    from musik.learning.representation import training
    from musik.learning.representation.runs import Transitions

    order, ends = steps.episode.argsort(kind="stable"), steps.next_state == STOP
    following = np.empty(len(steps), np.int64)
    following[order] = np.roll(order, -1)
    following[ends] = len(steps) + np.arange(ends.sum())
    seen = np.concatenate([batch.obs, batch.final_obs])
    data = Transitions(seen, batch.action, batch.reward, batch.terminated, following)
    chances, length = (
        np.bincount(steps.state)[steps.state] ** -0.5,
        min(settings.run_length, horizon),
    )
    updates = int(np.clip(len(steps) / _STEPS_PER_UPDATE, *_UPDATES))
    trained = training.train(
        context, data, chances, held_out(steps), settings, length, updates, last
    )
    codes = training.encode_all(context, trained.encoder, batch.obs)
    return Encoded(trained, codes, trained.losses, trained.loss)


def refit_on_features(context: Context, batch: Batch, resolution: int, *given: Any) -> Refit:
    """:func:`refit` on the fixed features of ``batch``, which may be too large to hold at once."""
    seen: Any = LazyCodes(
        Features(context.spaces, resolution), InputForm(context.spaces), batch.obs
    )
    return refit(context, seen, None, *given)
