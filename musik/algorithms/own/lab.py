"""The Lab as a user's algorithm sees it. ``musik.Lab`` is a public promise."""

import contextlib
import copy
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn, TypeVar

import gymnasium
import numpy as np

from musik import imports, seeding
from musik.algorithms import interface, sb3
from musik.algorithms.own.policy import Act, Arrays, Weights, policy_of, reference_of, shaped
from musik.arrays import as_array
from musik.errors import MusikError
from musik.learning.batch import Batch, Context
from musik.learning.policies import Cover

T = TypeVar("T")

_FIELDS = ("episode", "layer", "obs", "reward", "next_obs", "next_ended", "terminated")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class StepRows(NamedTuple):
    """A row for each step. After ``ended``, the episode has no more rows and earns nothing.

    ``terminated`` says that it ended of itself, and was not cut off by the horizon or a limit.
    """

    episode: np.ndarray
    layer: np.ndarray
    observation: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_observation: np.ndarray
    ended: np.ndarray
    terminated: np.ndarray


def _rows(context: Context, batch: Batch) -> Arrays:
    last = batch.reward, batch.next_obs, batch.next_ended, batch.terminated
    return Arrays(StepRows(batch.episode, batch.layer, batch.obs, batch.action, *last)._asdict())


def _run(context: Context, function: str, copied: tuple[bool, ...], *args: Any) -> Any:
    """The global generators are seeded by position too, since torch's layers draw from them."""
    given = [copy.deepcopy(arg) if own else arg for arg, own in zip(args, copied, strict=True)]
    with seeding.seeded(int(context.rng.spawn(1)[0].integers(2**62))):
        return imports.resolve(function)(context.rng, context.device, *given)


def _call(context: Context, function: str, *args: Any) -> Arrays:
    return Arrays.of(_run(context, function, *args), f"what {function} returns")


def _job(function: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, ...]:
    copied = tuple(not isinstance(arg, interface.Resident) for arg in args)
    return reference_of(function), copied, *args


def _number(name: object, value: object) -> float:
    with contextlib.suppress(ValueError):
        if isinstance(name, str) and (array := as_array(value)).dtype.kind in "biuf":
            return float(array.item())
    raise MusikError(f"lab.log takes a number for each name, not {name!r:.80}: {value!r:.80}")


class PluginLab:
    """What an algorithm of your own is given. See docs/own-algorithm.md.

    Attributes:
        horizon: The number of layers, which count from 0.
        actions: The number of actions, which count from 0.
        width: The length of an observation that is not a symbol.
        symbols: Observations are integers below this; or, if it is 0, float32 rows of ``width``.
        seed: For a library that wants one. It differs from one seed of a sweep to the next.
    """

    def __init__(self, lab: interface.Lab) -> None:
        self._lab, self._calls = lab, 0
        self.horizon, self.actions = lab.horizon, lab.spaces.actions
        self.symbols, self.width = lab.spaces.symbols, lab.spaces.width
        self.seed = lab.seed
        self._shape: tuple[int, ...] = ()
        self._has_resident = False

    def __reduce__(self) -> NoReturn:
        raise MusikError(
            "the lab cannot be copied or sent to another process, where its episodes would not be "
            "counted; for several environments, use DummyVecEnv or SyncVectorEnv"
        )

    @property
    def remaining(self) -> int:
        """Episodes left in the budget. Under ``--steps``, it counts episodes of full length."""
        return self._lab.remaining

    @property
    def steps_left(self) -> int | None:
        """The steps that are left of ``--steps``, or None without that budget."""
        return self._lab.steps_left

    @property
    def spent(self) -> float:
        """The share of the budget that is gone, from 0 to 1, for a schedule."""
        return self._lab.spent

    @property
    def device(self) -> str:
        """``cpu`` or ``cuda``, whichever a loop over :meth:`make_env` should compute on."""
        return self._lab.device

    def make_env(self, raw: bool = False) -> gymnasium.Env:
        """A Gymnasium environment, cut off at the horizon. From now on images keep their shape.

        An episode is charged at its first step, which raises ``BudgetSpent`` if none is left.
        With ``raw``, observations and their space are the environment's own.
        """
        self._shape = self._lab.spaces.shape
        return self._lab.make_env(raw)

    def train(self, model: T, callback: Any = None) -> T:
        """Spend the rest of the budget on a model of Stable-Baselines3, and return that model.

        It notes the curve and logs the losses, and the model's schedules follow the budget.
        ``callback`` is as ``model.learn`` takes it.
        """
        if not sb3.is_model(model):
            raise MusikError(f"lab.train takes a model of Stable-Baselines3, not {model!r:.80}")
        from musik.algorithms.sb3.training import train

        train(self._lab, model, callback)
        return model

    def _policy(self, act: Any, weights: Any = None) -> Cover:
        if sb3.is_model(act):
            from musik.algorithms.sb3 import models

            return models.policy_of(act, self._lab.spaces).cover(self.horizon)
        return policy_of(act, weights, self.horizon, self.actions, self._shape)

    def _position(self, phase: str) -> interface.Position:
        self._calls += 1
        return phase, 0, self._calls - 1

    def collect(
        self, act: Act, weights: Weights, episodes: int, *, as_bytes: bool = False
    ) -> StepRows:
        """Spend ``episodes`` on the policy ``act(weights, observations, layer, rng)``.

        With ``as_bytes``, observations that were bytes come as bytes, and not divided by 255.
        """
        policy = self._policy(act, weights)
        rollout = interface.Rollout(policy, _FIELDS, steps=0, keep_from=0, packed=as_bytes)
        data = self._lab.collect(position := self._position("collect"), rollout, episodes)
        arrays = copy.deepcopy(self._lab.fit(position, _rows, data).arrays)
        arrays.setdefault("terminated", arrays["ended"])  # Checkpoints of format 3 lack it.
        rows = StepRows(**arrays)
        return rows._replace(
            observation=shaped(rows.observation, self._shape),
            next_observation=shaped(rows.next_observation, self._shape),
            ended=rows.ended | (rows.layer == self.horizon - 1),
        )

    def fit(self, function: Callable[..., Weights], *args: Any) -> Weights:
        """Have a trainer run ``function(rng, device, *args)``, and return its dict of arrays."""
        job = _job(function, args)
        if self._has_resident:  # A trainer that is lost is given its latest fits again.
            job = tuple(x if isinstance(x, interface.Resident) else copy.deepcopy(x) for x in job)
        return copy.deepcopy(self._lab.fit(self._position("fit"), _call, *job, heavy=True).arrays)

    def resident(self, build: Callable[..., Any], *args: Any) -> interface.Resident:
        """A handle to ``build(rng, device, *args)``, which is made by the trainer and stays there.

        A fit that is given the handle gets the object itself, and may change it.
        """
        self._has_resident = True
        return self._lab.resident(_run, *_job(build, copy.deepcopy(args)))

    def resume(self, state: T) -> T:
        """The ``state`` of the latest :meth:`snapshot`, or this one if the trial is new."""
        self._calls, state = self._lab.resume((self._calls, state))
        return state

    def snapshot(self, state: Any) -> None:
        """Offer a checkpoint: the loop could go on from ``state`` and the resident alone."""
        self._lab.snapshot((self._calls, state))

    def log(self, values: Mapping[str, float]) -> None:
        """Record named numbers against the episodes and steps so far, for ``load_metrics``."""
        if not isinstance(values, Mapping):
            raise MusikError(f'lab.log takes a dict such as {{"loss": 0.5}}, not {values!r:.80}')
        self._lab.log({name: _number(name, value) for name, value in values.items()})

    def note(self, act: Any, weights: Weights | None = None) -> None:
        """Offer the best policy so far, or a model of Stable-Baselines3, for the learning curve."""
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
        if sb3.is_model(policy):
            return interface.Outcome(policy=lab._policy(policy))
    if not (isinstance(policy, tuple) and len(policy) == 2):
        raise MusikError(
            f"{reference} must return its final policy, as (act, weights) or as a model of "
            "Stable-Baselines3"
        )
    return interface.Outcome(policy=lab._policy(*policy))
