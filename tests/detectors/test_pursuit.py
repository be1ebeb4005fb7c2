"""SOMP and CL-MP, against searches that try every device at every step."""

import numpy as np
import pytest
import torch
from helpers import gaussian, likelihood_cost, random_block
from scipy.optimize import minimize_scalar

import gfd_torch as gfd

UNIT = 1e-13
BOTH = pytest.mark.parametrize("cls", [gfd.SOMP, gfd.CLMP])


def somp_order(y, pilots, count):
    order, residual = [], y
    for _ in range(count):
        match = [np.linalg.norm(p.conj() @ residual) / np.linalg.norm(p) for p in pilots.T]
        order.append(int(np.argmax(match)))
        residual = y - pilots[:, order] @ np.linalg.pinv(pilots[:, order]) @ y
    return order


def cl_mp_order(y, pilots, count):
    order, powers, ones = [], np.zeros(pilots.shape[1]), np.ones((1, pilots.shape[1]))

    def cost(log_power, n):
        trial = powers + np.exp(log_power) * (np.arange(len(powers)) == n)
        return likelihood_cost(y[None], pilots, ones, trial, np.zeros((1, len(y))))

    for _ in range(count):
        free = [n for n in range(len(powers)) if n not in order]
        fits = {n: minimize_scalar(cost, bounds=(-12, 25), args=(n,)) for n in free}
        order.append(best := min(fits, key=lambda n: fits[n].fun))
        powers[best] = np.exp(fits[best].x)
    return order


def blocks(count, devices=100, active=6, length=24, antennas=32, interference=0.0):
    """Gains from 0 to 10 dB over the noise, which is `UNIT`."""
    rng = np.random.default_rng(0)
    pilots, gains = gaussian(rng, count, length, devices), 10 ** rng.random((count, devices))
    truth = rng.permuted(np.tile(np.arange(devices) < active, (count, 1)), axis=1)
    y = pilots @ (np.sqrt(gains * truth)[..., None] * gaussian(rng, count, devices, antennas))
    y += np.sqrt(1 + interference) * gaussian(rng, count, length, antennas)
    return (y * UNIT**0.5, pilots, gains * UNIT, UNIT), torch.from_numpy(truth)


@pytest.mark.parametrize(("cls", "search"), [(gfd.SOMP, somp_order), (gfd.CLMP, cl_mp_order)])
@pytest.mark.parametrize(("antennas", "decades"), [(1, 3), (16, 3), (5, 10)])
def test_every_pick_is_the_best_of_all(cls, search, antennas, decades):
    (y,), pilots, (gains,) = random_block(antennas, 1, 8, 15, antennas, decades)
    order = search(y, pilots, 5)
    for count in range(6):
        told = cls(count)(y * UNIT**0.5, pilots, gains * UNIT, UNIT)
        blind = cls(count)(y * UNIT**0.5, pilots, None, UNIT).activity
        assert (told.activity >= 0.5).nonzero()[:, 0].tolist() == sorted(order[:count])
        assert sorted(blind.topk(count).indices.tolist()) == sorted(order[:count])
        assert told.iterations == count and told.converged


@BOTH
@pytest.mark.parametrize("interference", [0, 5])
def test_its_own_rule_stops_near_the_true_count(cls, interference):
    inputs, truth = blocks(40, interference=interference)
    found = cls()(*inputs)
    assert found.converged.all() and found.iterations.equal((found.activity >= 0.5).sum(-1))
    assert (found.activity[truth] >= 0.5).all()
    assert found.iterations.double().mean() < (7.5 if interference else 6.25)


@BOTH
@pytest.mark.parametrize("antennas", [1, 32])
def test_noise_alone_seldom_gives_a_pick(cls, antennas):
    inputs, _ = blocks(100, active=0, antennas=antennas)
    assert cls(contrast=0)(*inputs).iterations.sum() < 20


@BOTH
def test_without_contrast_it_fills_every_dimension(cls):
    rng, pilots = np.random.default_rng(0), np.fft.fft(np.eye(8))
    y = pilots @ gaussian(rng, 8, 200) + gaussian(rng, 8, 200)
    assert cls()(y, pilots, None, 1.0).iterations == 0  # it looks like white interference
    found = cls(contrast=0)(y, pilots, None, 1.0)
    assert found.iterations == 8 and found.converged


@BOTH
def test_the_scores_rank_the_devices_on_both_sides_of_the_stop(cls):
    (y, pilots, gains, noise), truth = blocks(20)
    for given in (gains, None):
        for count in (4, 9):
            scores = cls(count)(y, pilots, given, noise).activity
            assert truth.gather(1, scores.topk(6).indices).double().mean() > 0.95


@BOTH
def test_without_gains_a_pick_scores_its_gain(cls):
    (y, pilots, gains, noise), truth = blocks(4, antennas=2000)
    scores = cls(6)(y, pilots, None, noise).activity
    np.testing.assert_allclose(scores[truth], gains[truth], rtol=0.15)
    assert scores[~truth].min() >= 0 and scores[~truth].max() < 1e-6 * noise


@BOTH
@pytest.mark.parametrize("count", [None, 6])
def test_a_block_that_the_limit_stops_has_not_converged(cls, count):
    found = cls(count, max_iterations=3)(*blocks(2)[0])
    assert found.iterations.tolist() == [3, 3] and not found.converged.any()


def test_only_cl_mp_picks_more_devices_than_symbols():
    inputs, _ = blocks(1, active=10, length=8)
    short, full = gfd.SOMP(10)(*inputs), gfd.CLMP(10)(*inputs)
    assert (short.iterations, short.converged) == (8, False)
    assert (full.iterations, full.converged) == (10, True)


@BOTH
def test_a_strong_device_s_twin_is_not_picked(cls):
    rng = np.random.default_rng(0)
    pilots = gaussian(rng, 20, 12, 30)
    pilots[..., 1] = pilots[..., 0]
    channels = np.array([[3e5], [0], [2], [2]]) * gaussian(rng, 20, 4, 64)
    y = pilots[..., :4] @ channels + gaussian(rng, 20, 12, 64)
    picked = cls(3)(y, pilots, np.ones(30), 1.0).activity >= 0.5
    assert picked[:, 2:4].all() and (picked[:, :2].sum(-1) == 1).all()


def test_cl_mp_has_its_published_error():
    rng = np.random.default_rng(1)
    pilots, gains = 1j ** rng.integers(4, size=(64, 1000)), 10 ** rng.uniform(-1.5, 0, (40, 50, 1))
    active = np.array([rng.choice(1000, 50, replace=False) for _ in gains])
    y = pilots[:, active].swapaxes(0, 1) @ (np.sqrt(gains) * gaussian(rng, 40, 50, 40))
    scores = gfd.CLMP(50)(y + gaussian(rng, 40, 64, 40), pilots, np.ones(1000), 1.0).activity
    missed = np.take_along_axis(scores.numpy(), active, 1) < 0.5
    assert missed.mean() == pytest.approx(0.017, abs=0.008)


@BOTH
def test_bad_counts_are_refused(cls):
    with pytest.raises(ValueError, match="only 100 devices"):
        cls(101)(*blocks(1)[0])
    with pytest.raises(ValueError, match="whole number"):
        cls(2.5)
