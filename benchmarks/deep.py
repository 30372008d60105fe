"""The speed of musik-deep: its update, where a trial's time goes, and its rollouts on more actors.

The first two are CPU seconds on one thread. Name `one-core` or `actors` to run only that part.
"""

import contextlib
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import gymnasium
import torch
from measure import command
from stable_baselines3 import DQN
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

import musik
from musik.algorithms.baselines.bootdqn import EnsemblePolicy
from musik.algorithms.deep import memory
from musik.algorithms.deep.learner import DeepLearner
from musik.algorithms.deep.novelty import BonusCodes
from musik.algorithms.deep.settings import DeepSettings
from musik.algorithms.deep.values import ValueHead
from musik.envs import public
from musik.envs.signpost import Signpost
from musik.envs.simulator import Simulator
from musik.learning.representation import encoders

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "tests"))
import inprocess  # noqa: E402

MOST_RATIO, MOST_SHARE = 1.2, 0.1
DEFAULTS = DeepSettings()
DOOR_KEY = "MiniGrid-DoorKey-8x8-v0"
PROBLEMS = [("CartPole-v1", {}, 500, 20_000), (DOOR_KEY, {"view": "agent"}, 640, 20_000)]
UPDATES = 1000
WAIT, ACTORS = 0.02, (1, 2, 4)


class SameNetwork(BaseFeaturesExtractor):
    """Our encoder and head for Stable-Baselines3's DQN, which has no memory to give them."""

    def __init__(self, space: gymnasium.Space, actions: int) -> None:
        super().__init__(space, actions)
        self.encoder = encoders.mlp(space.shape, DEFAULTS.width)
        self.head = ValueHead(DEFAULTS.width, DEFAULTS.hidden, actions)
        blank = memory.nothing(DEFAULTS.batch_size, DEFAULTS.width, actions)
        self.recalled = [torch.from_numpy(each) for each in blank]

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return self.head(self.encoder(observations), *self.recalled)[:, 0]


class Slow(Signpost):
    """It waits at each step, as for a simulator in another process."""

    def step(self, action):
        time.sleep(WAIT)
        return super().step(action)


def their_update(name: str, args: dict[str, str]) -> float:
    env = public.minigrid(name, 1, **args) if args else gymnasium.make(name)
    network = {"actions": int(env.action_space.n)}
    policy = {"features_extractor_class": SameNetwork, "features_extractor_kwargs": network}
    flat = gymnasium.wrappers.FlattenObservation(env)
    model = DQN(EnsemblePolicy, flat, buffer_size=2000, learning_starts=2000, policy_kwargs=policy)
    model.set_logger(Logger(None, []))
    model.learn(1000)
    began = time.process_time()
    model.train(UPDATES, DEFAULTS.batch_size)
    return (time.process_time() - began) / UPDATES


@contextlib.contextmanager
def timed(spent: Counter, owner: type, method: str) -> Iterator[None]:
    original = getattr(owner, method)

    def call(*args):
        began = time.process_time()
        result = original(*args)
        spent[owner] += time.process_time() - began
        return result

    with mock.patch.object(owner, method, call):
        yield


def our_trial(name: str, args: dict[str, str], horizon: int, steps: int) -> tuple[float, ...]:
    """Its seconds in all, in the simulator, in the trainer, and of those in the objective."""
    spent, began = Counter(), time.process_time()
    with (
        mock.patch("musik.sweep.driver.local_backend", inprocess.backend),
        timed(spent, Simulator, "reset"),
        timed(spent, Simulator, "step"),
        timed(spent, DeepLearner, "learn"),
        timed(spent, BonusCodes, "train"),
    ):
        musik.run_trial(horizon, steps=steps, algorithm="musik-deep", env=name, env_args=args)
    return time.process_time() - began, spent[Simulator], spent[DeepLearner], spent[BonusCodes]


def one_core() -> bool:
    """Our update has its part of the targets, bonuses and replay, but not of the objective."""
    torch.set_num_threads(1)
    print("| Problem | Our update | Theirs | Ratio | Trial | Updates | Simulator | The rest |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    too_slow = False
    for name, args, horizon, steps in PROBLEMS:
        our_trial(name, args, 10, 20)  # For the imports.
        before = their_update(name, args)
        total, simulator, trainer, objective = our_trial(name, args, horizon, steps)
        theirs = (before + their_update(name, args)) / 2
        ours = (trainer - objective) / (steps * DEFAULTS.updates_per_step)
        rest = total - simulator - trainer
        shares = " | ".join(f"{each / total:.1%}" for each in (trainer, simulator, rest))
        times = f"{1e3 * ours:.2f} ms | {1e3 * theirs:.2f} ms | {ours / theirs:.2f}"
        print(f"| {name} | {times} | {total:.0f} s | {shares} |", flush=True)
        too_slow |= ours > MOST_RATIO * theirs or rest > MOST_SHARE * total
    return too_slow


def actors() -> bool:
    """The simulator only waits, so this needs no more cores than one."""
    run = "sweep --algorithms musik-deep --env deep:Slow --horizons 8 --seeds 1 --episodes 256"
    seconds = []
    for count in ACTORS:
        with tempfile.TemporaryDirectory() as folder:
            flags = f"--max-copies 1 --cpus {count} --out"
            seconds.append(command(f"{run} {flags}", folder, PYTHONPATH=str(HERE)).seconds)
        print(f"{count} actors: {seconds[-1]:.0f} s, {seconds[0] / seconds[-1]:.1f} times as fast")
    return seconds[-1] > seconds[0] / 2


if __name__ == "__main__":
    parts = {"one-core": one_core, "actors": actors}
    sys.exit(max(parts[name]() for name in sys.argv[1:] or parts))
