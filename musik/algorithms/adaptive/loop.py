"""The loop of tuned ``musik-comp`` and ``homer``. docs/comp.md gives it step by step.

It keeps the published steps: roll in, try each action, find the states, and extend the cover by a
step towards each. Finding states is costly once and cheap afterwards, because layers share a
projection. So the first layers get many episodes, and a later one about one for each action.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from musik.algorithms.adaptive.budget import Budget, Lack, needs
from musik.algorithms.adaptive.diagnosis import Finding, diagnose
from musik.algorithms.adaptive.projection import Projection, fit_projection, fit_reread
from musik.algorithms.adaptive.states import LayerModel, MakeObjective, Prior, fit_layer
from musik.algorithms.interface import Data, Lab, Outcome, Rollout
from musik.algorithms.planning import TRANSITION, layer_position, plan
from musik.algorithms.settings import CompositionSettings, composed_layers
from musik.learning.decoders.forms import Constant, Decoder, Identity
from musik.learning.decoders.ridge import MOST_ROWS
from musik.learning.homing import Extension, extend, reach, roll_in_shares
from musik.learning.objectives.kinematics import forward
from musik.learning.policies import Balanced, Cover, TableRule

_FIELDS = ("layer", "member", *TRANSITION)
_SAME_BREADTH = 0.05  # Estimates of a cover's breadth are this noisy.
_CERTAIN = 0.9  # If an action's likeliest outcome is rarer, two states may have been taken for one.
_CONFIRMATION = 3  # Stop looking for a state at this many times the episodes that found the last.


class _Way(NamedTuple):
    """The way into a layer: a ``step`` from the previous cover, whose ``occupancy`` is known.

    ``decoder`` and ``tries[state, action]`` are the best so far for the layer itself.
    """

    occupancy: np.ndarray
    step: Extension
    decoder: Decoder
    tries: np.ndarray


def _may_be_lumped(moves: np.ndarray) -> bool:
    """Whether an outcome is left to chance, as it is from two states that are taken for one; or
    several actions share an outcome, besides a state's usual one, as if they led to two."""
    certain = forward(moves) >= _CERTAIN
    chancy = (moves.any(axis=2) & ~certain.any(axis=2)).any()
    return bool(chancy or ((certain.sum(axis=1) > 1).sum(axis=1) > 1).any())


class Explorer:
    """One run.

    Attributes:
        episodes: By layer t, those that rolled in to t. They have rows for layers t−1, t and t+1.
        proof: The evidence so far that actions move the states that are found, in nats.
    """

    def __init__(
        self, lab: Lab, settings: CompositionSettings, objective: MakeObjective | None
    ) -> None:
        self.lab, self.settings, self.objective = lab, settings, objective
        layers = composed_layers(settings, lab.horizon, lab.spaces)
        self.budget = Budget(lab, layers, settings.adaptive)
        self.learned, self.projection, self.proof = Outcome(), Projection(np.zeros((0, 0))), 0.0
        self.episodes: dict[int, Data] = {}
        self.findings: list[Finding] = []

    def run(self) -> Outcome:
        """Build a cover for each layer from the one before, then plan."""
        lab, settings, learned, layers = self.lab, self.settings, self.learned, self.budget.layers
        # Layer 0 is entered as if by a single action, from a single state before it.
        start = Extension(np.zeros((1, 1), int), np.zeros(1, int), np.ones((1, 1)))
        way, first = _Way(start.occupancy, start, Constant(), np.zeros((1, lab.spaces.actions))), 0
        for t in range(layers):
            model, way = self.explore(t, way)
            learned.decoders |= {t: model.decoder, t + 1: model.next_decoder}
            self.proof += max(model.support, 0)

            # Refit the projection to the latest layers that it suits: as their number doubles,
            # whenever it has missed a state, and at the end.
            first = first if model.projected else t
            due = model.split or (t - first + 1).bit_count() == 1 or t + 1 == layers
            useful = self.proof > settings.margin and not isinstance(model.decoder, Identity)
            self.share(first, t, refit=settings.shared and due and useful)

        if layers < lab.horizon:
            learned.covers.append(self.cover(layers, way.step, need=1))
        learned.decoders.pop(lab.horizon, None)
        planned = settings.planner == "dp"
        learned.diagnosis = diagnose(self.findings, lab.horizon, lab.states, planned)
        return self.plan() if planned else plan(lab, learned, settings)

    def explore(self, t: int, way: _Way) -> tuple[LayerModel, _Way]:
        """Rounds at layer t, until nothing is lacking or no more episodes can be spared."""
        lab, settings, budget = self.lab, self.settings, self.budget
        before, step, decoder, tries = way
        position, episodes, lack = layer_position(lab, t), budget.first_round(t), None
        attempt = most_states = found_at = 0
        while True:
            # Roll in towards the states that lack tries, and take their least tried actions.
            rollout = Rollout(
                self.cover(t, step, needs(tries, step.reached, episodes)),
                _FIELDS,
                balanced=Balanced(decoder, tries) if settings.balanced else None,
                steps=min(1 + settings.second_step, lab.horizon - t),
                keep_from=max(t - 1, 0),
            )
            new = lab.collect((*position, attempt), rollout, episodes)
            self.episodes[t] = own = self.between(t, t) + new

            # Find the states on both sides of the step, and count the moves between them.
            trusted = self.proof > settings.margin and lack not in (Lack.EVIDENCE, Lack.BREADTH)
            prior = Prior(t, self.learned.decoders.get(t - 1), decoder, self.projection, trusted)
            args = self.between(t - 2, t - 1), own, prior, self.objective, settings
            model = lab.fit((*position, attempt), fit_layer, *args, heavy=settings.trains_modules())
            decoder, tries = model.decoder, model.moves.sum(axis=2)
            budget.searching |= model.split
            if (states := decoder.size + model.next_decoder.size) > most_states:
                # A lucky early find says little of the rest, which need a row for each dimension.
                most_states, found_at = states, max(own.episodes, lab.spaces.width)

            # Aim a policy at each next state. The best way in may no longer be the one just taken.
            taken = step._replace(occupancy=reach(before, step, model.entries))
            onward, step = extend(taken.occupancy, model.moves), extend(before, model.entries)

            # Stay if something is lacking, and later layers can spare the episodes.
            lack = self.lack(t, model, step, onward, own.episodes < _CONFIRMATION * found_at)
            pairs, attempt = tries[tries.any(axis=1)].size, attempt + 1
            if not (episodes := budget.next_round(t, own.episodes, lack, pairs)):
                break

        starved = lack is not None and own.episodes < budget.enough(lack, pairs)
        self.findings.append(Finding(lack, starved, own.episodes, onward.breadth, model))
        self.learned.covers.append(self.cover(t, taken, need=1))
        return model, _Way(taken.occupancy, onward, model.next_decoder, model.next_tries)

    def lack(
        self, t: int, model: LayerModel, step: Extension, onward: Extension, recent: bool
    ) -> Lack | None:
        """What keeps a layer from being done, if anything. A state may be a ``recent`` find.

        One try of each action proves nothing. So once the evidence has borne out some layer's
        states, those of later layers are accepted for as long as the cover keeps its breadth.
        """
        tried = model.moves.sum(axis=2) > 0
        lumpy = _may_be_lumped(model.moves)
        luck = tried.shape[1] / (1 - _CERTAIN)  # Among fewer tries, luck can pass for certainty.
        finding = model.split and not model.projected and (lumpy or model.moves.sum() < luck)
        fewer = t > 0 and model.decoder.size < self.learned.decoders[t - 1].size
        losing = self.budget.searching and fewer and self.episodes[t].episodes < luck
        unproven = self.proof + max(model.support, 0) <= self.settings.margin
        if unproven or (finding and recent) or losing:
            return Lack.EVIDENCE
        gain, noise = onward.breadth - step.breadth, _SAME_BREADTH * min(step.breadth, 1)
        # Untried actions may stay so if the cover is as broad as ever, and broader than one policy.
        steady = abs(gain) <= noise < step.breadth - 1 and t + 1 < self.budget.layers
        if not (steady or tried[step.reached].all()):
            return Lack.TRIES
        return Lack.BREADTH if gain < -noise else None

    def cover(self, t: int, step: Extension, need: np.ndarray | int) -> Cover:
        """The cover of layer t that ends with ``step``, weighted by what each state ``need``s."""
        if not t:
            return Cover()
        shares = roll_in_shares(step.occupancy, need) if self.settings.reweight else None
        rule = TableRule(self.learned.decoders[t - 1], step.actions)
        return self.learned.covers[t - 1].then(rule, step.prefixes, shares)

    def share(self, first: int, t: int, refit: bool) -> None:
        """Perhaps ``refit`` the projection, to as many of layers ``first`` to t+1 as it can use."""
        oldest, held = t, self.episodes[t].episodes
        while oldest > first and 2 * held < MOST_ROWS:  # An episode shows two layers or more.
            oldest, held = oldest - 1, held + self.episodes[oldest - 1].episodes
        if refit:
            decoders = {layer: self.learned.decoders[layer] for layer in range(oldest, t + 2)}
            position, data = layer_position(self.lab, t), self.between(oldest - 1, t)
            self.projection = self.lab.fit(position, fit_projection, data, decoders)
        if self.settings.planner != "dp":  # Nothing will need the earlier episodes again.
            self.episodes = {h: data for h, data in self.episodes.items() if h >= oldest - 1}

    def plan(self) -> Outcome:
        """Read each layer again by the last projection, and plan on the episodes at hand."""
        lab, learned = self.lab, self.learned
        for h in range(lab.horizon):
            learned.transitions[h] = data = self.between(h - 1, h + 1)
            if self.projection.weights.size:
                args = data, h, learned.decoders[h], self.projection
                learned.decoders[h] = lab.fit(("plan", h, 1), fit_reread, *args).decoder
        return plan(lab, learned, replace(self.settings, clustering=False, gradient="never"))

    def between(self, first: int, last: int) -> Data:
        """The episodes that rolled in to these layers."""
        return Data.total(self.episodes.get(t, Data()) for t in range(first, last + 1))
