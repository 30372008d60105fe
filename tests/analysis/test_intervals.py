"""Each interval over seeds holds the true value as often as it says, in simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from musik.analysis import aggregates, intervals
from musik.analysis.slopes import fit_slope

KINDS = {
    "normal": stats.norm(),
    "exponential": stats.expon(),
    "log-normal": stats.lognorm(0.5),
    "mostly solved": stats.bernoulli(0.8),
    "half solved": stats.bernoulli(0.5),
    "seldom solved": stats.bernoulli(0.05),
}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def assert_covers(low, high, truth):
    """Of those that are drawn, no fewer than chance allows at 95%."""
    low, high = np.asarray(low), np.asarray(high)
    drawn, held = np.isfinite(low).sum(), ((low <= truth) & (truth <= high)).sum()
    assert drawn > len(low) / 10 and held >= stats.binom.ppf(0.01, drawn, 0.95)


@each_kind
@pytest.mark.parametrize("seeds", [5, 7, 10, 30, 100])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_mean(kind, seeds, sign):
    values = sign * kind.rvs((seeds, 4000), random_state=seeds)
    assert_covers(*intervals.mean_interval(values), sign * kind.mean())


def test_a_means_interval_nears_students_and_needs_seeds_that_differ():
    values = np.random.default_rng(0).normal(size=400)
    student = stats.ttest_1samp(values, 0).confidence_interval()
    assert 1 < np.ptp(intervals.mean_interval(values)) / np.ptp(student) < 1.15
    assert np.isnan(intervals.mean_interval(values[:4])).all()
    assert np.isnan(intervals.mean_interval(np.full(20, 0.1))).all()


@each_kind
@pytest.mark.parametrize("seeds", [6, 9, 40])
def test_a_median(kind, seeds):
    values = kind.rvs((seeds, 4000), random_state=seeds)
    assert_covers(*intervals.median_interval(values), kind.median())


def test_a_medians_interval_is_the_sign_tests():
    values = np.random.default_rng(0).normal(size=41)
    assert (
        tuple(intervals.median_interval(values))
        == stats.quantile_test(values).confidence_interval()
    )
    assert np.isnan(intervals.median_interval(values[:5])).all()


@pytest.mark.parametrize("seeds", [2, 5, 30])
def test_a_rate(seeds):
    solved, chances = np.arange(seeds + 1), np.linspace(0, 1, 201)[:, None]
    low, high = intervals.rate_interval(solved / seeds, seeds)
    held = (low <= chances) & (chances <= high)
    assert (stats.binom.pmf(solved, seeds, chances) * held).sum(axis=1).min() >= 0.95
    assert (low[1], high[1]) == pytest.approx(stats.binomtest(1, seeds).proportion_ci())


@each_kind
def test_the_chance_of_beating_another_series(kind):
    ours, theirs = (kind.rvs((n, 4000), random_state=n) for n in (5, 8))
    wins = (1 + np.sign(theirs - ours[:, None] + 0.5 * (kind.std() > 0.9))) / 2
    assert_covers(*intervals.rate_interval(wins.mean(axis=(0, 1)), 5), wins.mean())


@each_kind
def test_a_slope(kind):
    rng, horizons = np.random.default_rng(0), np.repeat([5, 10, 25], 9)
    rows = pd.DataFrame({"horizon": horizons, "largest_tried": 1e9, "is_upper_bound": False})
    draws = kind.rvs((60, len(rows)), random_state=rng)
    fits = [fit_slope(rows.assign(episodes=horizons**2 * np.exp(own / 4))) for own in draws]
    _, low, high = np.transpose(fits)
    assert_covers(low - 1e-9, high + 1e-9, 2)


@each_kind
@pytest.mark.parametrize(("seeds", "shared_luck"), [(5, False), (5, True), (20, False)])
def test_an_aggregate(kind, seeds, shared_luck):
    rng, offsets = np.random.default_rng(0), np.array([[0], [0.1], [0.3]])
    runs = pd.DataFrame({"problem": np.repeat(range(3), seeds), "seed": [*range(seeds)] * 3})
    every = (kind.rvs((3, 100_000), random_state=rng) + offsets).ravel()
    draws = kind.rvs((150, 1 if shared_luck else 3, seeds), random_state=rng) + offsets
    tables = [runs.assign(score=own.ravel()) for own in draws]
    _, low, high = np.transpose([aggregates.interquartile_mean(table) for table in tables])
    assert_covers(low, high, stats.trim_mean(every, 0.25))
    _, low, high = np.transpose([aggregates.performance_profile(table)[:, 50] for table in tables])
    assert_covers(low, high, (every > 0.5).mean())


def runs_with(seeds):
    """So many for each problem."""
    pairs = [(problem, seed) for problem, count in enumerate(seeds) for seed in range(count)]
    return pd.DataFrame(pairs, columns=["problem", "seed"])


def test_each_problem_weighs_the_same_whatever_its_number_of_seeds():
    runs = runs_with([2, 18]).eval("score = problem")
    assert aggregates.interquartile_mean(runs)[0] == pytest.approx(0.5)
    assert aggregates.performance_profile(runs)[0, 50] == pytest.approx(0.5)


@pytest.mark.parametrize("seeds", [[10, 10, 10, 10], [5, 8, 12, 15]])
def test_an_aggregates_interval_shows_the_seeds_luck_and_not_how_problems_differ(seeds):
    runs, luck = runs_with(seeds), np.random.default_rng(0).normal(0, 0.01, 40)
    alike, apart = (
        np.ptp(aggregates.interquartile_mean(runs.assign(score=luck + gap * runs["problem"]))[1:])
        for gap in (0, 0.3)
    )
    assert 0 < apart == pytest.approx(alike)
