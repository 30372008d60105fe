"""The Lab as a user's algorithm sees it. ``musik.Lab`` is a public promise."""

import contextlib
import copy
import itertools
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import gymnasium
import numpy as np

from musik import imports, seeding
from musik.algorithms import interface
from musik.algorithms.own.policy import Act, Arrays, Weights, policy_of, reference_of, shaped
from musik.errors import MusikError
from musik.learning.batch import Batch, Context
from musik.learning.policies import Cover

_FIELDS = ("episode", "layer", "obs", "reward", "next_obs", "next_ended")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class StepRows(NamedTuple):
    """A row for each step. After ``ended``, the episode has no more rows and earns nothing."""

    episode: np.ndarray
    layer: np.ndarray
    observation: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_observation: np.ndarray
    ended: np.ndarray


def _rows(context: Context, batch: Batch) -> Arrays:
    last = batch.reward, batch.next_obs, batch.next_ended
    return Arrays(StepRows(batch.episode, batch.layer, batch.obs, batch.action, *last)._asdict())


def _call(context: Context, function: str, args: tuple[Any, ...]) -> Arrays:
    result = imports.resolve(function)(context.rng, context.device, *copy.deepcopy(args))
    return Arrays.of(result, f"what {function} returns")


class PluginLab:
    """What an algorithm of your own is given. See docs/own-algorithm.md.

    Attributes:
        horizon, actions: Layers and actions count from 0.
        symbols: Observations are integers below this; or, if it is 0, float32 rows of ``width``.
        seed: For a library that wants one. It differs from one seed of a sweep to the next.
    """

    def __init__(self, lab: interface.Lab) -> None:
        self._lab, self._calls = lab, itertools.count()
        self.horizon, self.actions = lab.horizon, lab.spaces.actions
        self.symbols, self.width = lab.spaces.symbols, lab.spaces.width
        self.seed = lab.seed
        self._shape: tuple[int, ...] = ()

    def __reduce__(self) -> NoReturn:
        raise MusikError(
            "the lab cannot be copied or sent to another process, where its episodes would not be "
            "counted; for several environments, use DummyVecEnv or SyncVectorEnv"
        )

    @property
    def remaining(self) -> int:
        """Episodes left in the budget."""
        return self._lab.remaining

    @property
    def device(self) -> str:
        """Where a loop over :meth:`make_env` should compute: ``cuda`` only with a GPU share."""
        return self._lab.device

    def make_env(self) -> gymnasium.Env:
        """A Gymnasium environment, cut off at the horizon. From now on images keep their shape.

        An episode is charged at its first step, which raises ``BudgetSpent`` if none is left.
        """
        self._shape = self._lab.spaces.shape
        return self._lab.make_env()

    def _policy(self, act: Act, weights: Weights) -> Cover:
        return policy_of(act, weights, self.horizon, self.actions, self._shape)

    def collect(self, act: Act, weights: Weights, episodes: int) -> StepRows:
        """Spend ``episodes`` on the policy ``act(weights, observations, layer, rng)``."""
        rollout = interface.Rollout(self._policy(act, weights), _FIELDS, steps=0, keep_from=0)
        data = self._lab.collect(position := ("collect", 0, next(self._calls)), rollout, episodes)
        rows = StepRows(**copy.deepcopy(self._lab.fit(position, _rows, data).arrays))
        return rows._replace(
            observation=shaped(rows.observation, self._shape),
            next_observation=shaped(rows.next_observation, self._shape),
            ended=rows.ended | (rows.layer == self.horizon - 1),
        )

    def fit(self, function: Callable[..., Weights], *args: Any) -> Weights:
        """``function(rng, device, *args)``, run by a trainer and kept in checkpoints."""
        position = "fit", 0, next(self._calls)
        fitted = self._lab.fit(position, _call, reference_of(function), args, heavy=True)
        return copy.deepcopy(fitted.arrays)

    def note(self, act: Act, weights: Weights) -> None:
        """Offer the best policy so far for the learning curve."""
        if self._lab.note_due:
            self._lab.note(self._policy(act, weights))


Lab = PluginLab  # Its public name.


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """For torch, and for any library that is first loaded in the block."""
    with contextlib.ExitStack() as stack:
        for name in _THREAD_VARIABLES:
            if name in os.environ:
                stack.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                stack.callback(os.environ.pop, name, None)
            os.environ[name] = "1"
        if "torch" in sys.modules:
            from musik.learning.kernels.tensors import one_thread

            stack.enter_context(one_thread())
        yield


def learn_with(
    reference: str, keys: tuple[str, ...], inner: interface.Lab, chosen: Any
) -> interface.Outcome:
    lab, learn = PluginLab(inner), imports.resolve(reference)
    with seeding.seeded(inner.seed), _one_thread():
        policy = learn(lab, **{key: getattr(chosen, key) for key in keys})
    if not (isinstance(policy, tuple) and len(policy) == 2):
        raise MusikError(f"{reference} must return its final policy, as (act, weights)")
    return interface.Outcome(policy=lab._policy(*policy))
