"""The field's figures against brute force and closed forms, and their intervals' coverage."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

from gfd_torch.evaluation.curve import Curve
from gfd_torch.evaluation.measures import k_largest_misses
from gfd_torch.evaluation.statistics import share_of

SPREADS = np.array([0.7, 1.0, 1.6])


def k_largest(scores, active):
    return share_of(k_largest_misses(scores, active), active.sum(1))


def draw(rng, blocks=150, devices=100):
    """Blocks differ in noise, so misses and false alarms cluster together."""
    active = rng.random((blocks, devices)) < 0.1
    return 3 * active + rng.choice(SPREADS, (blocks, 1)) * rng.normal(size=active.shape), active


@pytest.mark.parametrize("seed", range(20))
def test_the_best_threshold_is_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    scores = rng.integers(0, 6, (2, 5)).astype(rng.choice(["f4", "f8"])) * 10.0 ** (seed - 14)
    active = rng.random((2, 5)) < rng.random()
    least = min(((scores >= t) != active).sum() for t in [*scores.ravel(), np.inf])
    curve = Curve(scores, active)
    for threshold in (curve.best().middle(), curve.best().rounded()):
        assert np.isfinite(threshold) and curve.wrong(threshold).sum() == least


def test_ties_are_broken_by_lot():
    scores, active = np.array([[2.0, 1, 1, 1, 0]]), np.array([[0, 1, 1, 0, 1]], bool)
    orders = [np.lexsort((lot, -scores[0]))[:3] for lot in itertools.permutations(range(5))]
    expected = np.mean([1 - active[0, order].mean() for order in orders])
    assert k_largest(scores, active).value == pytest.approx(expected)
    blind = Curve(np.zeros((4, 50)), np.arange(200).reshape(4, 50) % 5 == 0)
    assert blind.miss_rate(0.1) == pytest.approx(0.9)
    assert blind.equal_error_rate().value == pytest.approx(0.5)


def test_intervals_cover_the_true_figures():
    def miss(threshold):
        return stats.norm.cdf((threshold - 3) / SPREADS).mean()

    def alarm(threshold):
        return stats.norm.sf(threshold / SPREADS).mean()

    rng = np.random.default_rng(0)
    truths = (
        miss(optimize.brentq(lambda t: alarm(t) - 0.01, -9, 9)),
        miss(1.5),
        k_largest(*draw(rng, 20000)).value,
    )
    covered = []
    for _ in range(300):
        curve = Curve(*draw(rng))
        found = (
            curve.miss_rate_interval(0.01),
            curve.equal_error_rate(),
            k_largest(curve.scores, curve.active),
        )
        covered.append([e.low < truth < e.high for e, truth in zip(found, truths, strict=True)])
    assert ((np.mean(covered, 0) > 0.92) & (np.mean(covered, 0) < 0.99)).all(), np.mean(covered, 0)


def test_a_false_alarm_rate_of_one_in_a_hundred_thousand_is_resolved():
    rng = np.random.default_rng(1)
    active = rng.random((4000, 500)) < 0.05
    curve = Curve(1e-12 * np.exp(5 * active + rng.normal(size=active.shape)), active)
    _, low, high = curve.miss_rate_interval(1e-5)
    assert curve.resolves(1e-5) and not curve.resolves(1e-6)
    assert low < stats.norm.cdf(stats.norm.isf(1e-5) - 5) < high < 2 * low
    misses, alarms = curve.counts(curve.landmarks())
    assert 1 in alarms and 1 in misses and len(alarms) < 120
