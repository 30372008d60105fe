"""The one fit: any encoder, by any objective, until it starts to learn its steps by heart."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from musik import seeding
from musik.learning.batch import Context
from musik.learning.kernels import tensors
from musik.learning.representation.encoders import Convolutions
from musik.learning.representation.frozen import FrozenEncoder, Trained
from musik.learning.representation.parts import Representation, blamed, encode
from musik.learning.representation.runs import Runs, Transitions
from musik.learning.representation.settings import PartSettings

_BATCH = 128  # Observations in an update.
# Adam's rate, and the updates over which it grows to that. Large first steps leave many units dead.
_RATE, _WARM_UP = 3e-3, 150
_MEMORY = 30  # Updates over which the weights that are judged and kept are averaged.
_TEST_EVERY, _TESTED_BATCHES = 50, 8  # Updates between two looks at held-out runs, and how many.
# A fit stops after the first many looks in a row at which the loss is the second above its least.
# A loss that is merely flat goes on: it often is before a network finds the first thing to see.
_PATIENCE, _SLACK = 2, 0.02
_OVERTIME = 3  # While the loss falls as clearly, a fit may take up to this many times its updates.


def _judged(model: Representation, tests: list[Runs]) -> Trained:
    """A copy of ``model`` as it is now, with its losses on ``tests``."""
    with torch.no_grad():
        found = [model(replace(batch, _codes={})) for batch in tests]
    names = dict.fromkeys(name for each in found for name in each)
    losses = {n: float(np.mean([x[n].item() for x in found if n in x])) for n in names}
    return Trained(FrozenEncoder.of(model), tensors.weights_of(model), losses)


def train(
    context: Context,
    steps: Transitions,
    chances: np.ndarray,
    held_out: np.ndarray,
    settings: PartSettings,
    length: int,
    updates: int,
    last: Trained | None = None,
) -> Trained:
    """Go on from ``last`` for ``updates``: fewer if the held-out loss rises, more while it falls.

    Runs of ``length`` steps start at each step in proportion to its ``chances``. ``held_out``
    marks the steps of some episodes, which are not trained on unless there are no others.
    """
    rng, device, size = context.rng, context.device, max(_BATCH // (length + 1), 2)

    def batches(among: np.ndarray, count: int, rng: np.random.Generator) -> Iterator[Runs]:
        odds = chances * (among if among.any() else 1)
        for starts in rng.choice(len(odds), (count, size), p=odds / odds.sum()):
            yield steps.runs(starts, length, model.inputs, device)

    with tensors.session(context), seeding.seeded(int(rng.integers(2**62))):
        seed = last.encoder.seed if last else int(rng.integers(2**31))
        model = Representation(settings, context.spaces, seed)
        if last:
            tensors.load_weights(model, last.weights)
        else:
            some = steps.observations[rng.integers(len(steps.observations), size=4 * _BATCH)]
            model.calibrate(torch.from_numpy(model.inputs.arranged(some)))
        if not model.trains:
            return _judged(model, [])

        for module in model.modules():  # On a CPU, bfloat16 can halve the time of a fit.
            if isinstance(module, Convolutions) and device == "cpu":
                module.precision = tensors.compute_type("auto", device)

        # The same runs for any encoder, so that two can be compared.
        tests = list(batches(held_out, _TESTED_BATCHES, np.random.default_rng(0)))
        average = copy.deepcopy(model.to(device)).eval()
        optimiser = tensors.Adam(model.trainable(), _RATE, warm_up=min(_WARM_UP, updates))
        losses = [math.inf] * _PATIENCE
        for update, batch in enumerate(batches(~held_out, _OVERTIME * updates, rng), 1):
            with blamed("objective", settings.objective_name):
                optimiser.minimise(torch.stack(list(model(batch).values())).sum())
            _follow(average, model, 1 / min(update, _MEMORY))
            if update % min(_TEST_EVERY, updates) == 0:
                losses.append((now := _judged(average, tests)).loss)
                if now.loss <= min(losses) + _SLACK:
                    kept = now
                gain = min(losses[:-_PATIENCE]) - min(losses[-_PATIENCE:])
                if gain < (-_SLACK if update < updates else _SLACK):
                    break
    return kept


def _follow(average: nn.Module, model: nn.Module, rate: float) -> None:
    """Move the weights of ``average`` towards those of ``model``, and copy its buffers."""
    with torch.no_grad():
        for mean, weight in zip(average.parameters(), model.parameters(), strict=True):
            mean.lerp_(weight, rate)
        for own, buffer in zip(average.buffers(), model.buffers(), strict=True):
            own.copy_(buffer)


def encode_all(context: Context, frozen: FrozenEncoder, kept: np.ndarray) -> np.ndarray:
    """The codes of many observations, on the fit's device."""
    with tensors.session(context):
        module = copy.deepcopy(frozen).module.to(context.device)
        return encode(module, frozen.name, frozen.inputs, kept, frozen.width, context.device)
