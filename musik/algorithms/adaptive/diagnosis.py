"""Why a run may have failed, from nothing but what the learner saw."""

from collections.abc import Sequence
from typing import NamedTuple

from musik.algorithms.adaptive.budget import Lack
from musik.algorithms.adaptive.states import LayerModel

_LOST = 0.25  # Of the most by which a cover was ever broader than a single policy's.
_BROAD = 1.25  # A cover that was never broader than this is judged by how many episodes go on.
_BLURRED = 0.02  # Of the steps. The paper's rule lets about as many episodes go wrong.
_ONLINE = "if the problem is the same at every step, try --algorithm musik-online"


class Finding(NamedTuple):
    """How the exploration of one layer ended.

    Attributes:
        starved: The budget ended it, where more episodes might have made up the ``lack``.
        breadth: Of the next cover: each state's best chance, summed.
    """

    lack: Lack | None
    starved: bool
    episodes: int
    breadth: float
    model: LayerModel


def _too_few_states(findings: Sequence[Finding], states: int) -> str | None:
    overfull = [t for t, finding in enumerate(findings) if finding.model.overfull]
    if not overfull:
        return None
    seen = f"Too few states: the step to layer {overfull[0] + 1} shows more than {states}"
    if any(findings[t].model.recurring for t in overfull):
        return f"{seen}, and observations recur exactly. Raise --states or, {_ONLINE}"
    return f"{seen}. Raise --states, which is only an upper bound"


def _lost_cover(findings: Sequence[Finding]) -> str | None:
    """A cover is lost when, for good, its members all end up alike or their episodes end."""
    breadths = [finding.breadth for finding in findings]
    peak = max(breadths, default=1.0)
    least = 1 + _LOST * (peak - 1) if peak > _BROAD else _LOST
    last = max((t for t, breadth in enumerate(breadths) if breadth >= least), default=-1)
    if last + 1 == len(breadths):
        return None
    return f"The cover was lost at layer {last + 2}: from there on its policies all fare alike"


def _open_lack(findings: Sequence[Finding], horizon: int) -> str | None:
    for t, finding in enumerate(findings):
        layer = min(t + 1, horizon - 1)  # As in `layers`: the one that the step covers.
        where = f"at layer {layer}, after {finding.episodes:,} episodes there"
        if finding.lack == Lack.TRIES:
            advice = f", or, {_ONLINE}" if finding.model.recurring else ""
            return f"The budget ran out {where}, with actions untried. Raise --episodes{advice}"
        if finding.lack and finding.starved:
            return f"The budget ran out {where}, while the fit was unconvincing. Raise --episodes"
        if finding.lack == Lack.EVIDENCE:
            return (
                f"No clear states that actions move were found {where}. If no linear function "
                "of an observation tells them apart, try --set decoder=mlp or decoder=cnn"
            )
    return None


def _no_reward(findings: Sequence[Finding]) -> str | None:
    if any(finding.model.rewarded for finding in findings):
        return None
    advice = f", or, {_ONLINE}" if any(finding.model.recurring for finding in findings) else ""
    return f"No reward was ever seen. Check that --horizon is long enough to earn one{advice}"


def _overlap(findings: Sequence[Finding]) -> str | None:
    share = sum(finding.model.blurred for finding in findings) / max(len(findings), 1)
    if share < _BLURRED:
        return None
    return (
        f"States overlap: {share:.0%} of steps began or ended near a boundary between two, so "
        "some are misread. If that is the environment's noise, lower --target-return"
    )


def diagnose(findings: Sequence[Finding], horizon: int, states: int, planned: bool) -> str | None:
    """What went wrong, its likeliest cause, and what to try next.

    ``findings`` are by layer. If the policy was ``planned`` on their episodes, rewards count too.
    """
    covering = findings[: horizon - 1]  # What follows the last action needs no cover.
    last = [finding for finding in findings[horizon - 1 :] if finding.lack == Lack.TRIES]
    overfull, lost = _too_few_states(covering, states), _lost_cover(covering)
    cause = overfull or _open_lack([*covering, *last], horizon) or _overlap(findings)
    if lost and not cause:
        cause = (
            "Raise --episodes, or try --algorithm musik if the best way to a state need not pass "
            "through the best way to an earlier one"
        )
    found = lost, cause, _no_reward(findings) if planned else None
    return " ".join(f"{sentence}." for sentence in found if sentence) or None
