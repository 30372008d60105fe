"""Audits against known latent dynamics. They run after learning and never feed back into it.

Occupancies and values come from dynamic programming over (index, latent state). What a rule does
in a state is tallied from that state's emissions. That is exact for symbols, unless the rule draws
at random. A policy that remembers has no such tally, and so no audited value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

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
# A sampled value is taken again up to this many times, while a layer's samples stay within four
# times the entries above. That cuts its error to a quarter.
_MOST_REPEATS = 16
_CLEAR = 3.3  # Standard errors, which chance passes once in 1,000 times.


@dataclass(frozen=True)
class Audit:
    """Lists are by layer.

    Attributes:
        occupancy: ``[member, state]`` of each cover.
        alpha: The largest α for which each cover is an (α, ε)-cover, as in Definition 2.1.
        agreement: How often a state's observations decode to an abstract state that mostly stands
            for that state, averaged over the ε-reachable states.
        policy_value: The final policy's expected return.
        value_error: Its standard error, which is 0 where every sample of a state got one action.
    """

    occupancy: list[np.ndarray]
    alpha: list[float]
    agreement: dict[int, float]
    policy_value: float | None
    value_error: float = 0.0


def _is_stationary(env: BlockMDP) -> bool:
    """Whether states look the same at every layer, so one sample of twice the size serves all."""
    return getattr(env.emission, "stationary", False)


def _samples(env: BlockMDP, spaces: Spaces, draws: bool) -> int:
    """For each state of a layer."""
    if isinstance(env.emission, Symbols) and not draws:
        return 1
    entries = len(env.dynamics.start) * (1 if spaces.symbols else spaces.width)
    return min(max(_SAMPLED_ENTRIES * (1 + _is_stationary(env)) // entries, 8), SAMPLES)


class _Layer:
    """Sampled observations of every state of one layer, and what rules do with them.

    ``drift`` is the emission's own, from the layer before.
    """

    def __init__(
        self,
        env: BlockMDP,
        spaces: Spaces,
        layer: int,
        samples: int,
        rng: np.random.Generator,
        drift: Any = None,
    ) -> None:
        self._samples, self.states = samples, np.arange(len(env.dynamics.start)).repeat(samples)
        emitted, self.drift = env.emission.emit(layer, self.states, rng, drift)
        self.observations = spaces.encode(emitted)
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


def _value(env: BlockMDP, taken: list[np.ndarray], samples: int) -> tuple[float, float]:
    """The value of acting with the chances ``taken[layer][state, action]``, and its error."""
    dynamics, layers = env.dynamics, range(env.horizon)
    occupancy = [dynamics.start]
    for h in layers[:-1]:
        occupancy.append(np.tensordot(occupancy[h][:, None] * taken[h], dynamics.transitions[h]))
    value, errors = np.zeros(len(dynamics.start)), []
    for h in reversed(layers):
        q = dynamics.mean_rewards[h] + dynamics.transitions[h] @ value
        value = (taken[h] * q).sum(axis=1)
        variance = (taken[h] * (q - value[:, None]) ** 2).sum(axis=1) / samples
        errors.append(np.sqrt(occupancy[h] ** 2 @ variance))
    error = sum(errors) if _is_stationary(env) else np.linalg.norm(errors)  # One sample, or many.
    return float(dynamics.start @ value), float(error)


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
    policy = None if policy is None or policy.remembers else policy
    samples = _samples(env, spaces, bool(policy and policy.draws))
    layer, taken, agreement = _Layer(env, spaces, 0, samples, rng), [], {}
    for step in range(env.horizon):
        if _is_stationary(env):
            layer.stand_for(env, step, policy.rules[step] if policy else None)
        elif step:
            layer = _Layer(env, spaces, step, samples, rng, layer.drift)
        if step in decoders and reachable[step].any():
            decoded = layer.decoded(decoders[step])
            confusion = tally((len(dynamics.start), decoders[step].size), layer.states, decoded)
            confusion = confusion[reachable[step]]
            agreement[step] = float(confusion.max(axis=0).sum() / confusion.sum())
        if policy is not None:
            taken.append(layer.choices(policy.rules[step], 0)[0])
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
    return Audit(occupancy, alpha, agreement, *_value(env, taken, samples) if policy else (None,))


def sharpened(
    first: Audit,
    env: BlockMDP,
    spaces: Spaces,
    policy: Cover,
    goal: float | None,
    rng: np.random.Generator,
) -> Audit:
    """``first``, with more samples behind its value while that may lie either side of ``goal``.

    A policy that draws among symbols gets them all, as they cost little.
    """
    if first.policy_value is None or not first.value_error:
        return first
    entries = _samples(env, spaces, policy.draws) * len(env.dynamics.start) * spaces.width
    most = _MOST_REPEATS if spaces.symbols else min(_MOST_REPEATS, 4 * _SAMPLED_ENTRIES // entries)
    values, error = [first.policy_value], first.value_error
    while len(values) < most and (
        spaces.symbols or (goal is not None and abs(np.mean(values) - goal) < _CLEAR * error)
    ):
        values.append(audit(env, spaces, (), {}, policy, 1.0, rng).policy_value or 0.0)
        error = first.value_error / len(values) ** 0.5
    return replace(first, policy_value=float(np.mean(values)), value_error=error)
