"""Policies and covers. All of them run on the paper's index-passing executor (alg:gen)."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from musik.learning.batch import vectors
from musik.learning.decoders.forms import Decoder
from musik.records import record


@dataclass
class Situation:
    """What a policy has beside its observations. One lasts through a batch of episodes.

    Attributes:
        rng: The only source of randomness that a policy may use.
        allowed: ``[episode, action]``, as the masks are now. It is None where there is no mask.
        memory: The policy's own, and empty at first. An episode keeps its row at every layer,
            even after it has ended.
    """

    rng: np.random.Generator
    allowed: np.ndarray | None = None
    memory: dict[str, Any] = field(default_factory=dict)


class Rule:
    """What a family of policies does at one layer. An index says which of the family is acting.

    A rule that is a function of the observation defines :meth:`act`. One that draws at random,
    remembers or reads the mask defines :meth:`act_in`, which is what every executor calls.
    """

    @property
    def draws(self) -> bool:
        """Whether it may draw at random."""
        return False

    @property
    def remembers(self) -> bool:
        """Whether its action may depend on earlier layers, through the situation's memory."""
        return False

    def act(self, observations: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The actions, and the index to act under at the next layer."""
        raise NotImplementedError

    def act_in(
        self, situation: Situation, observations: np.ndarray, index: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As :meth:`act`, with a generator, the mask and a memory."""
        return self.act(observations, index)


@record("table-rule")
@dataclass(frozen=True, eq=False)
class TableRule(Rule):
    """Looks up ``[index, decoded state]`` in ``actions`` and, if there is one, ``next_index``."""

    decoder: Decoder
    actions: np.ndarray
    next_index: np.ndarray | None = None

    def act(self, observations: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell = index, self.decoder(observations)
        return self.actions[cell], index if self.next_index is None else self.next_index[cell]


@record("network-rule")
@dataclass(frozen=True, eq=False)
class NetworkRule(Rule):
    """The greedy action of one two-layer tanh network per index; arrays are stacked by index."""

    hidden_weights: np.ndarray
    hidden_bias: np.ndarray
    output_weights: np.ndarray
    output_bias: np.ndarray

    def _greedy(self, rows: np.ndarray, head: int) -> np.ndarray:
        hidden = rows @ self.hidden_weights[head]
        hidden += self.hidden_bias[head]
        np.tanh(hidden, out=hidden)
        return (hidden @ self.output_weights[head] + self.output_bias[head]).argmax(axis=1)

    def act(self, observations: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = vectors(observations, self.hidden_weights.shape[1])
        actions = np.empty(len(rows), np.int64)
        for head in np.flatnonzero(np.bincount(index)).tolist():
            chosen = index == head
            actions[chosen] = self._greedy(rows if chosen.all() else rows[chosen], head)
        return actions, index


@record("cover")
@dataclass(frozen=True, eq=False)
class Cover:
    """``size`` partial policies (the paper's Ψ) that share one rule per layer.

    Member i starts under index i and each rule passes an index to the next, unless there are
    ``routes``: then it acts under ``routes[step, i]``. A single Markov policy is a cover of size 1.

    Attributes:
        shares: How often each member should roll in. Without it they are drawn uniformly.
    """

    rules: tuple[Rule, ...] = ()
    size: int = 1
    routes: np.ndarray | None = None
    shares: np.ndarray | None = None

    def act(
        self,
        step: int,
        observations: np.ndarray,
        members: np.ndarray,
        index: np.ndarray,
        situation: Situation,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Apply rule ``step``. ``index`` is the last call's, or ``members`` at first."""
        index = index if self.routes is None else self.routes[step].take(members)
        return self.rules[step].act_in(situation, observations, index)

    @property
    def draws(self) -> bool:
        """Whether any of its rules may draw at random."""
        return any(rule.draws for rule in self.rules)

    @property
    def remembers(self) -> bool:
        """Whether any of its rules keeps a memory."""
        return any(rule.remembers for rule in self.rules)

    def then(self, rule: Rule, prefixes: np.ndarray, shares: np.ndarray | None = None) -> "Cover":
        """Member j of the result follows our ``prefixes[j]``, then ``rule`` under index j."""
        own = np.arange(len(prefixes), dtype=np.int32)[None]
        routes = own if self.routes is None else np.vstack([self.routes[:, prefixes], own])
        return Cover((*self.rules, rule), len(prefixes), routes, shares)

    def after(self, rule: Rule, size: int = 1) -> "Cover":
        """The ``size`` policies that act by ``rule`` and then hand over to our members."""
        return Cover((rule, *self.rules), size)


class Share(NamedTuple):
    """Shard ``number`` of ``of``. Small shards deal out one order of turns, drawn from ``seed``."""

    number: int
    of: int
    seed: int


WHOLE = Share(0, 1, 0)


@dataclass(frozen=True, eq=False)
class Balanced:
    """Uniform exploration without the luck: each decoded state takes its actions in turn.

    ``tried[state, action]`` counts earlier tries, and the least tried actions go first.
    """

    decoder: Decoder
    tried: np.ndarray | None = None

    def act(
        self, observations: np.ndarray, actions: int, rng: np.random.Generator, share: Share = WHOLE
    ) -> np.ndarray:
        """An action for each observation, in the shard ``share`` of a collect."""
        states = self.decoder(observations)
        chosen = np.empty(len(states), np.int64)
        for state in np.unique(states):
            rows = np.flatnonzero(states == state)
            ties = rng if share.of == 1 else np.random.default_rng([share.seed, state])
            tried = ties.random(actions) + (0 if self.tried is None else self.tried[state])
            turns = (np.arange(len(rows) * share.of)[:, None] + tried).ravel()
            if share.of == 1:
                own = turns.argpartition(len(rows) - 1)[: len(rows)]
            else:
                own = turns.argsort()[share.number :: share.of][: len(rows)]
            chosen[rng.permutation(rows)] = own % actions
        return chosen
