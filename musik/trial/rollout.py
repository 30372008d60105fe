"""Running one shard of a collect's episodes."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from musik import imports, seeding
from musik.algorithms.interface import Position, Rollout
from musik.arrays import as_array
from musik.envs.simulator import Simulator, Step, shard_sizes
from musik.envs.source import Form
from musik.errors import MusikError
from musik.learning.batch import Batch, packed
from musik.learning.policies import WHOLE, Cover, Share, Situation
from musik.trial.instance import Instance
from musik.trial.naming import UNNAMED, named_states, never_named

_SELF_BALANCING = 128  # A shard of this many episodes has room for its own order of turns.


def finite(array: np.ndarray) -> np.ndarray:
    """``array``, unless the environment gave a value that no learner can use."""
    if not np.isfinite(array).all():
        raise MusikError("the environment returned an observation that is NaN or infinite")
    return array


def step_with_reward(
    instance: Instance,
    simulator: Simulator,
    observations: np.ndarray,
    actions: np.ndarray,
    layer: int,
) -> Step:
    """Step from ``observations``, under the trial's own reward function if it has one."""
    if not instance.reward:
        return simulator.step(actions)
    spaces, reward = instance.spaces, imports.resolve(instance.reward)
    own = reward(spaces.decode(observations), spaces.listed.batch(simulator.taken(actions)), layer)
    own = np.where(simulator.running, as_array(own).astype(np.float64), 0.0)
    if own.shape != actions.shape or not np.isfinite(own).all():
        raise MusikError("the reward function must return one finite number per observation")
    return simulator.step(actions)._replace(rewards=own)


class _Episodes:
    """A shard in progress: where each episode is now, and the rows that were kept."""

    def __init__(self, simulator: Simulator, shard: "Shard", rng: np.random.Generator) -> None:
        instance, size = shard.instance, shard.size
        self._simulator, self._instance, self._shard = simulator, instance, shard
        self.observations = simulator.reset(size, instance.spaces, int(rng.integers(2**31 - size)))
        self.running, self.ended, self.layer = np.ones(size, bool), np.zeros(size, bool), 0
        self.cut = False
        self.members = _members(shard.rollout.roll_in, size, rng)
        self.kept: list[dict[str, np.ndarray]] = []
        self.glimpses: list[np.ndarray] = []
        self.visited: set[int] = set()
        self.row_states: list[np.ndarray] = []
        self._name_states()
        self._policy_rng = instance.rng("act", (*shard.position, shard.number))

    def _name_states(self) -> None:
        if key := self._shard.state_key:
            self._states = named_states(self._simulator, key)
            self.visited.update(self._states.tolist())

    def _step(self, actions: np.ndarray) -> np.ndarray:
        self.observations, rewards, self.running = step_with_reward(
            self._instance, self._simulator, self.observations, actions, self.layer
        )
        self.layer += 1
        self._name_states()
        if self.layer == self._shard.limit and self.running.any():
            self.running, self.cut = np.zeros_like(self.running), True
        if self.layer < self._instance.horizon:  # Ending at the horizon is no event: all do.
            self.ended = ~self.running
        return rewards

    def _allowed(self) -> np.ndarray:
        """The masks. An episode that has ended, or that has none, allows everything."""
        if self._instance.spaces.mask:
            return self._simulator.allowed | ~self._simulator.running[:, None]
        return np.ones((len(self.running), self._instance.spaces.actions), bool)

    def _seen(self, live: np.ndarray) -> np.ndarray:
        seen = self.observations[live]  # Indexing copies, as environments reuse buffers.
        if decoders := self._shard.rollout.decoders:
            known = self.layer in decoders and len(seen)
            return decoders[self.layer](seen) if known else np.full(len(seen), -1)
        return packed(seen, self._instance.spaces) if self._shard.rollout.packed else seen

    def keep_step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Act, and keep a row for each running episode. Returns those episodes, and all rewards."""
        live, wanted = np.flatnonzero(self.running), self._shard.rollout.fields
        row = {"action": actions[live], "member": self.members[live]}
        row |= {"layer": np.full(len(live), self.layer), "episode": self._shard.first + live}
        if "obs" in wanted:
            row["obs"] = self._seen(live)
            if view := self._shard.rollout.view:
                self.glimpses.append(row["obs"][row["episode"] < self._shard.glimpsed])
                row["obs"] = view(finite(row["obs"]))
        if self._shard.state_key:
            self.row_states.append(self._states[live])
        if "allowed" in wanted:
            row["allowed"] = self._allowed()[live]
        rewards = self._step(actions) if len(live) else np.zeros(len(actions))
        row |= {"reward": rewards[live], "next_ended": self.ended[live]}
        if "next_obs" in wanted:
            row["next_obs"] = self._seen(live)
        if "final_obs" in wanted:
            over = ~self.running[live] | (self.layer == self._instance.horizon)
            row["final_obs"] = packed(self.observations[live[over]], self._instance.spaces)
        if "next_allowed" in wanted:
            row["next_allowed"] = self._allowed()[live]
        if "terminated" in wanted:
            row["terminated"] = self._simulator.terminated.copy() if len(live) else live > 0
        self.kept.append(row)
        return live, rewards

    def follow(self, cover: Cover, members: np.ndarray, keep_from: int | None = None) -> np.ndarray:
        """Act by ``cover`` until its rules or the episodes run out, and sum the rewards."""
        index, returns, situation = members, np.zeros(len(members)), Situation(self._policy_rng)
        for step in range(len(cover.rules)):
            if not self.running.any():
                break
            if self._instance.spaces.mask:
                situation.allowed = self._allowed()
            actions, index = cover.act(step, self.observations, members, index, situation)
            kept = keep_from is not None and step >= keep_from
            returns += self.keep_step(actions)[1] if kept else self._step(actions)
        return returns


def _members(cover: Cover, size: int, rng: np.random.Generator) -> np.ndarray:
    if cover.shares is None:
        return rng.integers(cover.size, size=size)
    points = (np.arange(size) + rng.random()) / size  # Systematic: counts are right to within one.
    return rng.permutation(cover.shares.cumsum()[:-1].searchsorted(points, side="right"))


class Collected(NamedTuple):
    """A shard's rows, the steps that it took, and anything that the user should be told.

    The rest is for judging, and never reaches a learner.

    Attributes:
        glimpses: Some of the whole observations, where the rows keep only a view of them.
        successes: The ``is_success`` of each episode whose last ``info`` has one.
        visited, states: Digests of the true states: all that were met, and that of each row.
    """

    batch: Batch
    steps: int
    notes: frozenset[str]
    glimpses: list[np.ndarray]
    successes: list[bool]
    visited: set[int]
    states: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Shard:
    """Episodes ``first`` to ``first + size`` of a collect: number ``number`` of its ``count``.

    The collect's first ``glimpsed`` episodes give their observations whole, beside any view.
    Episodes are cut off after ``limit`` steps, if that is all that the budget has left. Those that
    are ``judged`` say whether they succeeded.
    """

    instance: Instance
    position: Position
    rollout: Rollout
    number: int
    count: int
    first: int
    size: int
    glimpsed: int = 0
    limit: int | None = None
    state_key: str | None = None
    judged: bool = False

    def run(self, simulator: Simulator) -> Collected:
        """Run the episodes, and keep the fields that the rollout asks for."""
        instance, position, before = self.instance, (*self.position, self.number), simulator.steps
        with contextlib.ExitStack() as stack:
            users = instance.source.form is not Form.TABLES or instance.reward
            if users or self.rollout.roll_in.draws:  # Their code may use the global generators.
                seed = int(instance.rng("globals", position).integers(2**62))
                stack.enter_context(seeding.seeded(seed))
            batch, episodes = self._collect(simulator, instance.rng("collect", position))
        steps, visited = simulator.steps - before, episodes.visited - {UNNAMED}
        if self.state_key and steps and not visited:
            raise never_named(self.state_key)
        endings = simulator.info("is_success") if self.judged else ()
        return Collected(
            batch,
            steps,
            frozenset(simulator.notes),
            [seen for seen in episodes.glimpses if len(seen)],
            [bool(as_array(each).all()) for each in endings if each is not None],
            visited,
            episodes.row_states,
        )

    def _share(self) -> Share:
        if self.count == 1 or max(self.size, self.first // max(self.number, 1)) >= _SELF_BALANCING:
            return WHOLE
        seed = int(self.instance.rng("turns", self.position).integers(2**62))
        return Share(self.number, self.count, seed)

    def _collect(self, simulator: Simulator, rng: np.random.Generator) -> tuple[Batch, _Episodes]:
        rollout, size, actions = self.rollout, self.size, self.instance.spaces.actions
        episodes = _Episodes(simulator, self, rng)
        episodes.follow(rollout.roll_in, episodes.members, rollout.keep_from)

        for step in range(rollout.steps):
            chosen, running = rng.integers(actions, size=size), episodes.running
            if rollout.balanced and not step and running.any():
                seen = episodes.observations[running]
                chosen[running] = rollout.balanced.act(seen, actions, rng, self._share())
            live, rewards = episodes.keep_step(chosen)
            if rollout.roll_out and step == rollout.steps - 1:
                index, row = _members(rollout.roll_out, size, rng), episodes.kept[-1]
                row["returns"] = (rewards + episodes.follow(rollout.roll_out, index))[live]
                row |= {"index": index[live], "last_obs": episodes.observations[live]}
                row["last_ended"] = episodes.ended[live]
        if not episodes.kept:  # Every episode ended first. A step of none gives empty fields.
            episodes.running = np.zeros(size, bool)
            episodes.keep_step(np.zeros(size, np.int64))

        names = {"action", *rollout.fields} - {"launched"}
        fields = {n: finite(np.concatenate([row[n] for row in episodes.kept])) for n in names}
        if episodes.cut and rollout.whole:
            fields = {name: values[:0] for name, values in fields.items()}
        launched = episodes.members[: size * ("launched" in rollout.fields)]
        return Batch(**fields, launched=launched), episodes


def shards(
    instance: Instance,
    position: Position,
    rollout: Rollout,
    episodes: int,
    first: int = 0,
    **options: Any,
) -> Iterator[Shard]:
    """A collect's shards. They do not depend on the number of workers, so neither do results."""
    sizes = shard_sizes(instance.source, episodes)
    for number, size in enumerate(sizes):
        yield Shard(instance, position, rollout, number, len(sizes), first, size, **options)
        first += size
