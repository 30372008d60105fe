"""Training a model until the budget is spent, with its curve, its losses and its snapshots."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.logger import Logger
from torch.distributions import Distribution

from musik.algorithms.interface import Lab
from musik.algorithms.sb3.models import policy_of
from musik.errors import BudgetSpent

_LOGS = 200  # A trial logs its losses at most about this often.
# What PPO and DQN change in themselves as they learn, beside their networks and their buffers.
_PROGRESS = (
    *("num_timesteps", "_n_updates", "_n_calls", "_episode_num", "_current_progress_remaining"),
    *("_last_obs", "_last_original_obs", "_last_episode_starts", "exploration_rate"),
)


def _losses(recorded: Mapping[str, Any]) -> dict[str, float]:
    """``train/loss`` is our ``loss/step``, and ``train/value_loss`` our ``loss/step/value``."""
    names = {key: key.removeprefix("train/").split("_") for key in recorded}
    return {
        "/".join(["loss/step", *words[:-1][:1]]): float(recorded[key])
        for key, words in names.items()
        if key.startswith("train/") and words[-1] in ("loss", "objective")
    }


class _Bookkeeper(BaseCallback):
    """After each update, offers the policy for the curve, logs the losses and offers a snapshot."""

    def __init__(self, lab: Lab, deterministic: bool, kept: Sequence[Any] | None) -> None:
        super().__init__()
        self._lab, self._deterministic, self._kept, self._logged = lab, deterministic, kept, 0.0

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        lab = self._lab
        if lab.note_due:
            lab.note(policy_of(self.model, lab.spaces, self._deterministic).cover(lab.horizon))
        if lab.spent - self._logged >= 1 / _LOGS:
            self._logged = lab.spent
            lab.log(_losses(self.logger.name_to_value))
        if self._kept is not None and lab.snapshot_due:
            lab.snapshot(self._state(self.model))

    def _state(self, model: Any) -> dict[str, Any]:
        replay = vars(model.replay_buffer) if hasattr(model, "replay_buffer") else {}
        return {
            "filled": [model.policy, model.policy.optimizer, self._kept],
            "progress": {key: getattr(model, key) for key in _PROGRESS if hasattr(model, key)},
            "replay": {key: x for key, x in replay.items() if isinstance(x, np.ndarray | int)},
            "losses": dict(model.logger.name_to_value),
            "logged": self._logged,
        }

    def resume(self, model: Any) -> None:
        """Bring a new ``model`` to the latest snapshot, if there is one."""
        state = self._lab.resume(self._state(model))
        vars(model).update(state["progress"])
        for key, value in state["replay"].items():
            setattr(model.replay_buffer, key, value)
        model.logger.name_to_value.update(state["losses"])
        self._logged = state["logged"]


@contextlib.contextmanager
def _on_budget(lab: Lab, model: Any) -> Iterator[None]:
    """The library's schedules follow a number of steps, which may not be known. Ours is a share."""

    def update(*_: int) -> None:
        model._current_progress_remaining = 1 - lab.spent

    model._update_current_progress_remaining = update
    try:
        with contextlib.suppress(BudgetSpent):
            yield
    finally:
        del model._update_current_progress_remaining


@contextlib.contextmanager
def _unvalidated() -> Iterator[None]:
    """Torch's checks of each distribution that PPO builds change no number, and take long."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def train(
    lab: Lab,
    model: Any,
    callback: Any = None,
    *,
    deterministic: bool = True,
    kept: Sequence[Any] | None = None,
) -> None:
    """Spend the rest of the budget on ``model``. ``callback`` is as its ``learn`` takes it.

    With ``kept``, a stopped trial resumes. It must then hold whatever else changes in training,
    such as the state of a wrapper or of a callback.
    """
    policy_of(model, lab.spaces)  # What would be refused at the end is refused now.
    options: dict[str, Any] = {"reset_num_timesteps": False}
    if not (model.verbose or model.tensorboard_log or model._custom_logger):
        model.set_logger(Logger(None, []))  # Its own would make a folder.
        options["log_interval"] = None
    callbacks = callback if isinstance(callback, list) else [callback] * (callback is not None)
    callbacks = [x if isinstance(x, BaseCallback) else ConvertCallback(x) for x in callbacks]
    bookkeeper = _Bookkeeper(lab, deterministic, kept)
    if kept is not None:
        bookkeeper.resume(model)
    with _on_budget(lab, model), _unvalidated():
        model.learn(2**62, [*callbacks, bookkeeper], **options)
