"""Intervals against a known truth, from three errors up, alone or in clusters."""

import numpy as np
import pytest
from scipy import stats

from gfd_torch.evaluation import statistics
from gfd_torch.evaluation.sums import Measure, Summed

STUDIES = 200


def errors(rng, blocks, mean, clustered):
    """Each block's. Where they cluster, most lie in bad blocks of 30."""
    if not clustered:
        return rng.poisson(mean / blocks, blocks)
    return rng.poisson(0.3 * mean / blocks, blocks) + 30 * rng.poisson(
        0.7 * mean / 30 / blocks, blocks
    )


def is_noted(*counts):
    return min(map(statistics.effective_blocks, counts)) < statistics.ENOUGH_BLOCKS


@pytest.mark.parametrize("mean", [3, 12, 100])
def test_equal_detectors_rarely_have_a_winner(mean):
    rng = np.random.default_rng(mean)
    found = [
        statistics.ratio_over_blocks(*(errors(rng, 300, mean, False) for _ in "ab"))
        for _ in range(STUDIES)
    ]
    assert np.mean([ratio.high < 1 for ratio in found if ratio]) <= 0.035
    assert np.mean([ratio.low <= 1 <= ratio.high for ratio in found if ratio]) >= 0.93


def test_single_errors_give_clopper_and_pearsons_interval():
    top, bottom = np.zeros((2, 100_000), int)
    top[:3], bottom[3:10] = 1, 1
    share = np.array(stats.binomtest(3, 10).proportion_ci())
    assert statistics.ratio_over_blocks(top, bottom)[1:] == pytest.approx(share / (1 - share), 1e-3)
    assert statistics.ratio_over_blocks(
        0 * top, bottom * (np.arange(100_000) == 3)
    ) == pytest.approx((0, 0, 39), 1e-3)


@pytest.mark.parametrize(
    ("blocks", "mean", "clustered"),
    [
        (20, 3, False),
        (300, 12, False),
        (300, 60, False),
        (20, 40, True),
        (300, 100, True),
        (300, 1500, True),
    ],
)
def test_each_interval_covers_or_carries_a_note(blocks, mean, clustered):
    rng, sound = np.random.default_rng([blocks, mean]), []
    for _ in range(STUDIES):
        better = errors(rng, blocks, mean, clustered)
        worse = better + errors(rng, blocks, mean, clustered)
        found = {
            mean / blocks / 500: statistics.rate_over_blocks(better, 500),
            -mean / blocks: statistics.difference_over_blocks(better, worse),
            0.5: statistics.ratio_over_blocks(better, worse) or (0, 0, np.inf),
        }
        covered = np.array([low <= truth <= high for truth, (_, low, high) in found.items()])
        sound.append(covered | (clustered and is_noted(better, worse)))
    assert (np.mean(sound, 0) >= 0.93).all(), np.mean(sound, 0)


@pytest.mark.parametrize(
    ("scale", "truth", "gap"), [("linear", 0.5, -0.5), ("db", -3.0103, -3.0103)]
)
def test_a_ratio_of_sums_is_covered_and_so_is_its_paired_difference(scale, truth, gap):
    rng, measure, covered = np.random.default_rng(0), Summed.of("m", Measure(abs, scale=scale)), []
    for _ in range(2 * STUDIES):
        power = rng.gamma(3, size=200)
        error = power * rng.exponential(0.5, 200)
        first, second = np.c_[error, power], np.c_[error + power * rng.random(200), power]
        found = measure.estimate(first), measure.difference(first, second)
        covered.append(
            [e.low <= value <= e.high for e, value in zip(found, (truth, gap), strict=True)]
        )
    assert (abs(np.mean(covered, 0) - 0.955) <= 0.025).all(), np.mean(covered, 0)
