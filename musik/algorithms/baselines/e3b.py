"""E3B (Henaff et al., 2022): a bonus for what is new within the episode.

For reaching an observation whose code is z, the bonus is zᵀC⁻¹z. C is λI plus the sum of zzᵀ over
the episode so far, so with one-hot codes this is about one over the number of visits. The encoder
is trained to tell which action led from one observation to the next, and so leaves out what the
agent cannot move.
"""

import numpy as np
import torch

from musik.algorithms.baselines.inputs import Inputs
from musik.algorithms.baselines.settings import E3bSettings
from musik.envs.spaces import Spaces
from musik.learning.representation.parts import Representation, encode
from musik.learning.representation.runs import Transitions
from musik.learning.representation.settings import PartSettings


class Ellipses:
    """C⁻¹ for each of several episodes in progress, kept by Sherman and Morrison's formula."""

    def __init__(self, copies: int, width: int, ridge: float) -> None:
        self._fresh = np.eye(width) / ridge
        self._inverses = np.tile(self._fresh, (copies, 1, 1))

    def restart(self, which: np.ndarray) -> None:
        """Forget all that these episodes have seen."""
        self._inverses[which] = self._fresh

    def visit(self, codes: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The bonus of a code for each of these episodes. They have then seen it."""
        leverage = (self._inverses[which] @ codes[..., None])[..., 0]
        bonus = (leverage * codes).sum(axis=1)
        self._inverses[which] -= leverage[:, :, None] * (leverage / (1 + bonus[:, None]))[:, None]
        return bonus


class EpisodicNovelty:
    """The encoder, its inverse model, and the ellipse of each environment's episode."""

    def __init__(
        self, inputs: Inputs, settings: E3bSettings, copies: int, seed: int, device: str
    ) -> None:
        spaces, self._columns = inputs.spaces, inputs.width - inputs.layers
        if len(inputs.pieces) > 1 or inputs.pieces[0].rows_axis is None:  # It is no lone picture.
            spaces = Spaces(spaces.actions, shape=(self._columns,))
        parts = PartSettings(objective="inverse", width=settings.e3b_features, run_length=1)
        self._model, self._device = Representation(parts, spaces, seed).to(device), device
        self._optimiser = torch.optim.Adam(
            self._model.trainable(), settings.e3b_learning_rate, fused=True
        )
        self._ellipses = Ellipses(copies, settings.e3b_features, settings.e3b_ridge)
        self._batch, self._calibrated = settings.batch_size, False

    def _kept(self, rows: np.ndarray) -> np.ndarray:
        rows = rows.reshape(-1, rows.shape[-1])[:, : self._columns]
        return rows if self._model.inputs.spaces.scale != 1 else rows.astype(np.float32)

    def _codes(self, kept: np.ndarray) -> np.ndarray:
        model = self._model.eval()
        codes = encode(
            model.encoder, model.name, model.inputs, kept, model.settings.width, self._device
        )
        return codes / np.sqrt(model.settings.width)  # Of length 1, as they are layer-normalised.

    def _train(self, left: np.ndarray, actions: np.ndarray, reached: np.ndarray) -> float:
        model, count, losses = self._model.train(), len(actions), []
        onward = count + np.arange(count)
        steps = Transitions(
            np.vstack([left, reached]), actions, np.zeros(count), onward < 0, onward
        )
        for starts in torch.randperm(count).split(self._batch):
            batch = steps.runs(starts.numpy(), 1, model.inputs, self._device)
            loss = torch.stack(list(model.objective(model.encoder, batch).values())).sum()
            self._optimiser.zero_grad()
            loss.backward()
            self._optimiser.step()
            losses.append(loss.item())
        return float(np.mean(losses))

    def __call__(
        self, left: np.ndarray, actions: np.ndarray, reached: np.ndarray, starts: np.ndarray
    ) -> tuple[np.ndarray, dict[str, float]]:
        left, reached = self._kept(left), self._kept(reached)
        if not self._calibrated:
            self._calibrated, some = True, self._model.inputs.arranged(reached)
            self._model.calibrate(torch.as_tensor(some, device=self._device))
        codes = self._codes(reached).reshape(*actions.shape, -1)
        firsts = iter(self._codes(left[starts.ravel()]))
        bonus = np.empty(actions.shape)
        for step, begun in enumerate(starts):
            if len(begun := np.flatnonzero(begun)):
                self._ellipses.restart(begun)
                self._ellipses.visit(np.array([next(firsts) for _ in begun]), begun)
            bonus[step] = self._ellipses.visit(codes[step])
        return bonus, {"inverse": self._train(left, actions.ravel(), reached)}
