"""Thinned scores against all of them."""

import numpy as np
import pytest

from gfd_torch.evaluation import score_log
from gfd_torch.evaluation.curve import Curve
from gfd_torch.evaluation.score_log import ScoreLog


@pytest.fixture(autouse=True)
def small_pages(monkeypatch):
    monkeypatch.setattr(score_log, "WHOLE", 2**17)
    monkeypatch.setattr(score_log, "PAGE", 2**15)


def logged(separation, batch=500, dtype=float):
    rng = np.random.default_rng(0)
    active = rng.random((8000, 50)) < 0.2
    scores = (separation * active + rng.normal(size=active.shape)).astype(dtype)
    log = ScoreLog({})
    for start in range(0, len(scores), batch):
        log.add(scores[start : start + batch], active[start : start + batch])
    return log, Curve(scores, active)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_counts_are_exact_where_errors_are_rare(dtype):
    log, whole = logged(5, dtype=dtype)
    curve, threshold = log.curve(8000), whole.best().middle()
    assert len(curve.off.scores) < len(whole.off.scores) / 5
    assert curve.best() == whole.best() and curve.is_exact(threshold)
    np.testing.assert_array_equal(curve.errors(threshold), whole.errors(threshold))
    assert curve.equal_error_rate() == pytest.approx(whole.equal_error_rate())
    assert curve.extremes() == whole.extremes()


def test_other_counts_are_within_the_stated_error_whatever_the_batch():
    (log, whole), (other, _) = logged(1), logged(1, batch=77)
    curve, thresholds = log.curve(8000), np.linspace(-5, 6, 400)
    np.testing.assert_allclose(curve.counts(thresholds), whole.counts(thresholds), rtol=0.002)
    np.testing.assert_array_equal(curve.counts(thresholds), other.curve(8000).counts(thresholds))
    for threshold in thresholds[::20]:
        assert (
            not curve.is_exact(threshold)
            or (curve.errors(threshold) == whole.errors(threshold)).all()
        )
    rough, exact = (one.error_rate(1.5) for one in (curve, whole))
    assert (
        not curve.is_exact(1.5) and 0.6 < (rough.high - rough.low) / (exact.high - exact.low) < 1.6
    )
