"""The next candidate, by Optuna's tree-structured Parzen estimator (Bergstra et al., 2011).

Each answer depends on its arguments alone. A study is made anew for it, since one that is told
results as they arrive would not repeat.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import optuna
from optuna import distributions
from optuna.trial import TrialState, create_trial

from musik.settings import Dimension, Range
from musik.sweep.tuning.space import Values, is_whole

_DIGITS = 4  # Of a drawn number, within its range. More would only be harder to read and to copy.


def _distribution(each: Dimension) -> distributions.BaseDistribution:
    """Optuna's choices must be plain, and ours may be lists, so it chooses among their numbers."""
    if isinstance(each, list):
        return distributions.CategoricalDistribution(range(len(each)))
    if is_whole(each):
        return distributions.IntDistribution(int(each.low), int(each.high), each.log)
    return distributions.FloatDistribution(*each)


def _value(each: Dimension, drawn: Any) -> Any:
    if isinstance(each, list):
        return each[drawn]
    if is_whole(each):
        return int(drawn)
    narrowness = max(abs(each.low), abs(each.high)) / (each.high - each.low)
    rounded = float(f"{drawn:.{_DIGITS + max(int(math.log10(narrowness)), 0)}g}")
    return float(min(max(rounded, each.low), each.high))


def proposals(
    dimensions: Mapping[str, Dimension],
    ranked: Sequence[tuple[Values, int]],
    running: Sequence[Values],
    seed: Sequence[int],
) -> Iterator[Values]:
    """The most promising values, and then random ones without end, in case those will not do.

    Args:
        ranked: Finished candidates, each with its rank, 0 for the best. Where they all have one
            rank, nothing is known of where to look, and the first is random too.
        running: Candidates without a result, which it keeps away from.
    """
    spans = {key: _distribution(each) for key, each in dimensions.items()}
    number = int(np.random.SeedSequence(seed).generate_state(1)[0])
    sampler = optuna.samplers.TPESampler(n_startup_trials=0, seed=number)
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        study = optuna.create_study(sampler=sampler)
    finally:
        optuna.logging.set_verbosity(verbosity)

    def add(values: Values, state: TrialState, rank: int | None = None) -> None:
        params = {
            key: value if isinstance(each := dimensions[key], Range) else each.index(value)
            for key, value in values.items()
        }
        own = {key: spans[key] for key in params}
        study.add_trial(create_trial(state=state, value=rank, params=params, distributions=own))

    if any(rank for _, rank in ranked):
        for values, rank in ranked:
            add(values, TrialState.COMPLETE, rank)
        for values in running:
            add(values, TrialState.RUNNING)
        yield {key: _value(dimensions[key], x) for key, x in study.ask(spans).params.items()}
    study.sampler = optuna.samplers.RandomSampler(number)
    while True:
        yield {key: _value(dimensions[key], x) for key, x in study.ask(spans).params.items()}
