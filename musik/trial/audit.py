"""Audits against known latent dynamics. They run after learning and never feed back into it.

Occupancies and values come from dynamic programming over (index, latent state). What a rule does
in a state is tallied from that state's emissions: exact for symbols, sampled for rich observations.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from musik.algorithms.online.covers import HomingRule
from musik.envs.block_mdp import BlockMDP
from musik.envs.emissions import Symbols
from musik.envs.spaces import Spaces
from musik.learning.batch import tally
from musik.learning.decoders.forms import Decoder, Identity
from musik.learning.policies import Cover, Rule, Situation, TableRule

SAMPLES = 256
_SAMPLED_ENTRIES = 2**24  # In one layer. Many states of wide observations get fewer samples each.


@dataclass(frozen=True)
class Audit:
    """Lists are by layer.

    Attributes:
        occupancy: ``[member, state]`` of each cover.
        alpha: The largest α for which each cover is an (α, ε)-cover, as in Definition 2.1.
        agreement: How often a state's observations decode to an abstract state that mostly stands
            for that state, averaged over the ε-reachable states.
        policy_value: The final policy's expected return.
    """

    occupancy: list[np.ndarray]
    alpha: list[float]
    agreement: dict[int, float]
    policy_value: float | None


def _is_stationary(env: BlockMDP) -> bool:
    """Whether states look the same at every layer, so one sample of twice the size serves all."""
    return getattr(env.emission, "stationary", False)


class _Layer:
    """Sampled observations of every state of one layer, and what rules do with them."""

    def __init__(self, env: BlockMDP, spaces: Spaces, layer: int, rng: np.random.Generator) -> None:
        states = len(env.dynamics.start)
        affordable = _SAMPLED_ENTRIES * (1 + _is_stationary(env)) // (states * spaces.width)
        self._samples = 1 if isinstance(env.emission, Symbols) else min(max(affordable, 8), SAMPLES)
        self.states = np.arange(states).repeat(self._samples)
        self.observations = spaces.encode(env.emission.emit(layer, self.states, rng, None)[0])
        self._rng = rng
        self._decoded: dict[int, np.ndarray] = {}
        self._choices: dict[tuple[int, int], np.ndarray] = {}
        self.stand_for(env, layer)

    def stand_for(self, env: BlockMDP, layer: int, again: Rule | None = None) -> None:
        """Let the samples be those of ``layer``. The rule ``again`` keeps its choices on them."""
        self._transitions = env.dynamics.transitions[layer]
        self._choices = {key: x for key, x in self._choices.items() if key[0] == id(again)}
        self._moves: dict[tuple[int, int], np.ndarray] = {}

    def decoded(self, decoder: Decoder) -> np.ndarray:
        """The abstract state of each sample."""
        if id(decoder) not in self._decoded:
            self._decoded[id(decoder)] = decoder(self.observations)
        return self._decoded[id(decoder)]

    def _act(self, rule: Rule, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(rule, HomingRule):  # Thousands of them share one decoder.
            return rule.look_up(self.decoded(rule.decoder), index)
        if isinstance(rule, TableRule):
            states = Identity(rule.decoder.size)
            return replace(rule, decoder=states).act(self.decoded(rule.decoder), index)
        return rule.act_in(Situation(self._rng), self.observations, index)

    def choices(self, rule: Rule, index: int) -> np.ndarray:
        """``[next index, state, action]``, the chances of what ``rule`` does under ``index``."""
        if (id(rule), index) not in self._choices:
            actions, onward = self._act(rule, np.full(len(self.states), index))
            shape = int(onward.max()) + 1, *self._transitions.shape[:2]
            self._choices[id(rule), index] = (
                tally(shape, onward, self.states, actions) / self._samples
            )
        return self._choices[id(rule), index]

    def move(self, rule: Rule, index: int, occupancy: np.ndarray) -> np.ndarray:
        """``[next index, next state]`` after one step from ``occupancy`` over states."""
        if (id(rule), index) not in self._moves:
            choices = self.choices(rule, index)
            self._moves[id(rule), index] = np.einsum("isa,sat->ist", choices, self._transitions)
        return occupancy @ self._moves[id(rule), index]


def _advance(
    layer: _Layer, cover: Cover, step: int, member: int, held: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """One member's occupancy by index, a layer further on."""
    rule = cover.rules[step]
    if cover.routes is not None:
        return {0: layer.move(rule, int(cover.routes[step, member]), *held.values()).sum(axis=0)}
    after: dict[int, np.ndarray] = {}
    for index, occupancy in held.items():
        for onward, arrived in enumerate(layer.move(rule, index, occupancy)):
            if arrived.any():
                after[onward] = after.get(onward, 0.0) + arrived
    return after


def audit(
    env: BlockMDP,
    spaces: Spaces,
    covers: Sequence[Cover],
    decoders: Mapping[int, Decoder],
    policy: Cover | None,
    epsilon: float,
    rng: np.random.Generator,
) -> Audit:
    """Compare what was learned with the best that is possible."""
    dynamics, best = env.dynamics, env.dynamics.best_occupancy()
    reachable = (best >= epsilon) & (best > 0)
    held = [[{member: dynamics.start} for member in range(cover.size)] for cover in covers]
    own, value, agreement = dynamics.start, 0.0, {}
    layer = _Layer(env, spaces, 0, rng)
    for step in range(env.horizon):
        if _is_stationary(env):
            layer.stand_for(env, step, policy.rules[step] if policy else None)
        elif step:
            layer = _Layer(env, spaces, step, rng)
        if step in decoders and reachable[step].any():
            decoded = layer.decoded(decoders[step])
            confusion = tally((len(own), decoders[step].size), layer.states, decoded)
            confusion = confusion[reachable[step]]
            agreement[step] = float(confusion.max(axis=0).sum() / confusion.sum())
        if policy is not None:
            taken = layer.choices(policy.rules[step], 0)[0]
            value += float(own @ (taken * dynamics.mean_rewards[step]).sum(axis=1))
            own = layer.move(policy.rules[step], 0, own)[0]
        shared: dict[tuple[int, int], dict[int, np.ndarray]] = {}
        for cover, members in zip(covers[step + 1 :], held[step + 1 :], strict=True):
            for member, before in enumerate(members):
                if cover.routes is None:
                    members[member] = _advance(layer, cover, step, member, before)
                    continue
                # Composed covers share their prefixes, so each prefix is advanced only once.
                key = id(cover.rules[step]), int(cover.routes[step, member])
                if key not in shared:
                    shared[key] = _advance(layer, cover, step, member, before)
                members[member] = shared[key]

    occupancy = [
        np.array([np.sum(list(by_index.values()), axis=0) for by_index in m]) for m in held
    ]
    alpha = [
        float((reached.max(axis=0)[counted] / most[counted]).min(initial=1.0))
        for reached, most, counted in zip(occupancy, best, reachable, strict=False)
    ]
    return Audit(occupancy, alpha, agreement, None if policy is None else value)
