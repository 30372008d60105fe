"""MusIK.comp under the ``tuned`` preset.

It keeps the published steps (roll in, act uniformly, fit inverse kinematics, choose a prefix for
each abstract state) and changes how each is carried out.
"""

from dataclasses import replace

import numpy as np

from musik.algorithms.composition import (
    FIELDS,
    ComposableSettings,
    compose,
    layer_position,
    roll_in_shares,
)
from musik.algorithms.interface import Data, Lab, Outcome, Position, Rollout
from musik.algorithms.planning import balanced
from musik.learning.objectives.kinematics import Abstraction, fit_kinematics
from musik.learning.policies import Balanced, Cover

_FIRST_ROUND = 0.8  # Of a layer's even share of what is left. The rest waits for hard layers.
_MOST = 3.0  # A layer never gets more than this many even shares,
_LEAST = 0.7  # nor so much that later layers fall below this part of the original share.
_MAX_ROUNDS = 6
_WORTH_TRYING = 0.1  # States that no member visits this often do not hold a layer back.


def _round_down(episodes: float) -> int:
    """To three significant bits: an outside environment is built anew for each batch size."""
    shift = max(int(episodes).bit_length() - 3, 0)
    return int(episodes) >> shift << shift


def _explore(
    lab: Lab,
    learned: Outcome,
    position: Position,
    previous: Abstraction | None,
    first: int,
    most: int,
    settings: ComposableSettings,
) -> tuple[Abstraction, Data]:
    """Collect and fit at the newest cover's layer, in rounds, until the fit is convincing."""
    cover = learned.covers[-1]
    warm = [previous.next_decoder, previous.decoder] if previous else []
    explore = balanced(settings, previous.next_decoder if previous else None)
    data, episodes = Data(), first
    for attempt in range(_MAX_ROUNDS):
        rollout = Rollout(cover, FIELDS, balanced=explore)
        data += lab.collect((*position, attempt), rollout, episodes)
        args = data, settings, cover.size, warm, warm
        fit = lab.fit((*position, attempt), fit_kinematics, *args, heavy=settings.trains_modules())

        tried, reach = fit.counts.sum(axis=2), fit.occupancy.max(axis=0)
        untried = (tried == 0).sum(axis=1) * (reach >= _WORTH_TRYING)
        wanted = (
            1.25 * (untried / reach.clip(_WORTH_TRYING)).sum() + 3 if untried.any() else first / 2
        )
        episodes = _round_down(min(wanted, most - data.episodes))
        if (fit.convincing and not untried.any()) or episodes < 1:
            break
        if settings.balanced:
            explore = Balanced(fit.decoder, tried)
        if settings.reweight:
            need = untried if untried.any() else np.ones(len(untried))
            cover = replace(cover, shares=roll_in_shares(fit.occupancy, need))
    return fit, data


def tuned(lab: Lab, settings: ComposableSettings) -> Outcome:
    """The covers, from count tables and a budget that follows the difficulty of each layer."""
    learned, fit = Outcome(covers=[Cover()]), None
    layers = lab.horizon if settings.explores_last_layer() else lab.horizon - 1
    original_share = lab.exploration_left / max(layers, 1)
    for t in range(layers):
        share, later = lab.exploration_left / (layers - t), layers - t - 1
        first = most = int(share)
        if settings.adaptive:
            first = max(_round_down(_FIRST_ROUND * share), 1)
            most = int(min(_MOST * share, lab.exploration_left - _LEAST * original_share * later))
        fit, data = _explore(
            lab, learned, layer_position(lab, t), fit, first, max(first, most), settings
        )
        compose(lab, learned, fit, data, settings)
    return learned
