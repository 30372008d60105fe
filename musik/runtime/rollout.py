"""Running one shard of episodes."""

import numpy as np

from musik import imports
from musik.algorithms.seam import Rollout
from musik.envs.adapter import Simulator
from musik.errors import MusikError
from musik.learning.batch import Batch
from musik.learning.policies import Cover
from musik.runtime.instance import Instance


class _Episodes:
    """A shard in progress: where each episode is now."""

    def __init__(
        self, simulator: Simulator, instance: Instance, size: int, rng: np.random.Generator
    ) -> None:
        self._simulator, self._instance = simulator, instance
        self._reward = imports.resolve(instance.reward) if instance.reward else None
        self.observations = simulator.reset(size, instance.spaces, int(rng.integers(2**31 - size)))
        self.running, self.ended, self.layer = np.ones(size, bool), np.zeros(size, bool), 0

    def step(self, actions: np.ndarray) -> np.ndarray:
        """Act, and return the rewards."""
        own = None
        if self._reward:
            spaces = self._instance.spaces
            own = self._reward(
                spaces.decode(self.observations), actions + spaces.first_action, self.layer
            )
            own = np.where(self.running, np.asarray(own, np.float64), 0.0)
            if own.shape != actions.shape or not np.isfinite(own).all():
                raise MusikError(
                    "the reward function must return one finite number per observation"
                )
        self.observations, rewards, self.running = self._simulator.step(actions)
        self.layer += 1
        if self.layer < self._instance.horizon:  # Ending at the horizon is no event: all do.
            self.ended = ~self.running
        return rewards if own is None else own

    def follow(self, cover: Cover, members: np.ndarray) -> np.ndarray:
        """Act by ``cover`` until its rules or the episodes run out, and sum the rewards."""
        index, returns = members, np.zeros(len(members))
        for step in range(len(cover.rules)):
            if not self.running.any():
                break
            actions, index = cover.act(step, self.observations, members, index)
            returns += self.step(actions)
        return returns


def _members(cover: Cover, size: int, rng: np.random.Generator) -> np.ndarray:
    if cover.shares is None:
        return rng.integers(cover.size, size=size)
    points = (np.arange(size) + rng.random()) / size  # Systematic: counts are right to within one.
    return rng.permutation(cover.shares.cumsum()[:-1].searchsorted(points, side="right"))


def collect(
    simulator: Simulator, instance: Instance, rollout: Rollout, size: int, rng: np.random.Generator
) -> Batch:
    """Run ``size`` episodes of ``rollout`` and keep the fields that it asks for."""
    episodes, actions = _Episodes(simulator, instance, size, rng), instance.spaces.actions
    members = _members(rollout.roll_in, size, rng)
    episodes.follow(rollout.roll_in, members)

    batches = []
    for step in range(rollout.steps):
        live = np.flatnonzero(episodes.running)  # Indexing copies, as environments reuse buffers.
        kept = {"obs": episodes.observations[live], "member": members[live]}
        kept |= {
            "layer": np.full(len(live), episodes.layer),
            "launched": members[: 0 if step else size],
        }
        chosen, rewards = rng.integers(actions, size=size), np.zeros(size)
        if len(live):
            if rollout.balanced and not step:
                chosen[live] = rollout.balanced.act(kept["obs"], actions, rng)
            rewards = episodes.step(chosen)
        kept |= {"reward": rewards[live], "next_ended": episodes.ended[live]}
        kept["next_obs"] = episodes.observations[live]
        if rollout.roll_out and step == rollout.steps - 1:
            index = _members(rollout.roll_out, size, rng)
            kept["returns"] = (rewards + episodes.follow(rollout.roll_out, index))[live]
            kept |= {"index": index[live], "last_obs": episodes.observations[live]}
            kept["last_ended"] = episodes.ended[live]
        fields = {name: kept[name] for name in rollout.fields}
        if not all(np.isfinite(array).all() for array in fields.values()):
            raise MusikError("the environment returned an observation that is NaN or infinite")
        batches.append(Batch(chosen[live], **fields))
    return Batch.join(batches)


def evaluate(
    simulator: Simulator, instance: Instance, policy: Cover, size: int, rng: np.random.Generator
) -> float:
    """The mean return of ``policy`` over ``size`` episodes."""
    episodes = _Episodes(simulator, instance, size, rng)
    return float(episodes.follow(policy, np.zeros(size, np.int64)).mean())
