"""Metrics against direct counting, and intervals against their promised coverage."""

import numpy as np
import pytest
import torch
from scipy import stats
from torchmetrics import MetricCollection

from gfd_torch.evaluation import metrics, statistics
from gfd_torch.evaluation.curve import Curve

GENERATOR = torch.Generator().manual_seed(0)
ACTIVE = torch.rand(30, 50, generator=GENERATOR) < 0.2
# Some scores lie outside [0, 1], and many exactly on a threshold.
SCORES = (0.6 * ACTIVE + 0.3 * torch.randn(30, 50, generator=GENERATOR)).round(decimals=2)


def test_error_probability_is_the_least_over_the_grid():
    metric, errors = (
        metrics.ErrorProbability(),
        [((k / 100 <= SCORES) != ACTIVE).double().mean() for k in range(1, 101)],
    )
    for rows in (slice(7), slice(7, 29), 29):
        metric.update(SCORES[rows], ACTIVE[rows])
    value, low, high, threshold = metric.compute()
    assert value == pytest.approx(min(errors)) and low < value < high
    assert threshold == (np.argmin(errors) + 1) / 100


def test_rates_and_roc():
    miss, false_alarm = (
        (SCORES[ACTIVE] < 0.3).double().mean(),
        (SCORES[~ACTIVE] >= 0.3).double().mean(),
    )
    assert metrics.MissRate(0.3)(SCORES, ACTIVE) == pytest.approx(miss)
    assert metrics.FalseAlarmRate(0.3)(SCORES, ACTIVE.float()) == pytest.approx(false_alarm)
    false_alarms, misses, thresholds = metrics.ROC()(SCORES, ACTIVE)
    assert (false_alarms[thresholds == 0.3], misses[thresholds == 0.3]) == (false_alarm, miss)
    read = np.interp(0.15, false_alarms.flip(0), misses.flip(0))
    assert Curve(SCORES.numpy(), ACTIVE.numpy()).miss_rate(0.15) == pytest.approx(read)


@pytest.mark.parametrize(
    "rescale",
    [
        lambda s: 100 * s + 5,
        lambda s: 1e-12 * s.exp(),
        lambda s: (40 * s - 300).numpy(),
        lambda s: s.clamp(min=0).log(),
        lambda s: (100 * s).round().long(),
    ],
)
def test_the_scale_of_the_scores_changes_nothing(rescale):
    plain, scaled = (
        metrics.ErrorProbability()(s, ACTIVE.numpy()) for s in (SCORES, rescale(SCORES))
    )
    assert scaled[:3] == plain[:3]
    decided = torch.as_tensor(rescale(SCORES)) >= scaled.threshold.item()
    assert (decided != ACTIVE).double().mean() == plain.value
    assert metrics.MissRate(scaled.threshold)(rescale(SCORES), ACTIVE) == metrics.MissRate(
        plain.threshold
    )(SCORES, ACTIVE)
    alarms, misses, _ = metrics.ROC()(rescale(SCORES), ACTIVE)
    assert (misses * ACTIVE.sum() + alarms * (~ACTIVE).sum()).min() == pytest.approx(
        1500 * plain[0]
    )


def test_separable_powers_have_no_error():
    powers = 1e-12 * (ACTIVE + 0.1 * torch.rand(ACTIVE.shape, generator=GENERATOR))
    assert metrics.ErrorProbability()(powers, ACTIVE).value == 0


@pytest.mark.parametrize("build", [metrics.MissRate, metrics.FalseAlarmRate, metrics.ROC])
def test_a_batch_with_nothing_to_count_or_a_fault_keeps_the_totals(build):
    called, updated = build(), build()
    for labels in (ACTIVE, torch.zeros_like(ACTIVE), torch.ones_like(ACTIVE), ~ACTIVE):
        value = called(SCORES, labels)
        assert all(part.isfinite().all() for part in (value if build is metrics.ROC else [value]))
        updated.update(SCORES, labels)
        with pytest.raises(ValueError, match="NaN"):
            called(SCORES / 0, labels)
    torch.testing.assert_close(called.compute(), updated.compute())


def test_a_collection_keeps_metrics_with_other_thresholds_apart():
    collection = MetricCollection({"low": metrics.MissRate(0.2), "high": metrics.MissRate(0.7)})
    collection.update(ACTIVE.float(), ACTIVE)  # on which the two count alike
    collection.update(SCORES, ACTIVE)
    for name, threshold in (("low", 0.2), ("high", 0.7)):
        expected = (SCORES[ACTIVE] < threshold).double().mean() / 2
        assert collection.compute()[name] == pytest.approx(expected)


def test_undefined_rates_and_bad_scores_are_errors():
    metric = metrics.MissRate()
    with pytest.warns(UserWarning, match="No active device"):
        metric(SCORES, torch.zeros_like(ACTIVE))
    with pytest.raises(ValueError, match="No active device"):
        metric.compute()
    with pytest.raises(ValueError, match="to be real"):
        metrics.ROC()(SCORES + 1j, ACTIVE)
    with pytest.raises(ValueError, match="NaN"):
        metrics.ROC()(SCORES / 0, ACTIVE)
    with pytest.raises(ValueError, match="scores come first"):
        metrics.ROC()(ACTIVE, SCORES)


def test_intervals_cover_when_errors_cluster():
    rng = np.random.default_rng(0)
    trials = 10 * rng.binomial(50, 0.004, (400, 200))
    covered = [
        low <= 0.004 <= high
        for _, low, high in (statistics.rate_over_blocks(t, 500) for t in trials)
    ]
    assert 0.93 < np.mean(covered) < 0.99
    assert statistics.rate_over_blocks(np.zeros(200), 500) == pytest.approx(
        (0, 0, 1 - 0.025 ** (1 / 1e5))
    )


def test_paired_intervals():
    rng = np.random.default_rng(1)
    shared = rng.poisson(5, (400, 300))
    a, b = shared + rng.poisson(1, shared.shape), shared + rng.poisson(3, shared.shape)
    expected = stats.ttest_rel(a[0], b[0]).confidence_interval()
    assert statistics.mean_over_blocks(a[0] - b[0])[1:] == pytest.approx(expected)
    ratios = [statistics.ratio_over_blocks(x, y) for x, y in zip(a, b, strict=True)]
    assert 0.92 < np.mean([low < 0.75 < high for _, low, high in ratios]) < 0.98


def test_nmse_weighs_each_active_device_alike():
    channels = torch.tensor([[1e5j, 0], [1, 1], [0, 0]])
    estimate = torch.tensor([[0.9e5j, 0], [0, 0], [5, 5]])
    assert metrics.NMSE()(estimate, channels) == pytest.approx((0.01 + 1) / 2)
