"""M-SBL against the likelihood that it minimises, and VAMP against its state evolution."""

import numpy as np
import pytest
import torch
from helpers import gaussian, likelihood_cost, random_block

import gfd_torch as gfd

UNIT = 1e-13


def objective(detector, y, pilots):
    found = detector(y[0] * UNIT**0.5, pilots, None, UNIT)
    powers = found.activity.numpy() / UNIT
    return likelihood_cost(y, pilots, [powers], 1, np.zeros((1, len(pilots)))), found


@pytest.mark.parametrize(("antennas", "decades"), [(40, 2), (7, 2), (40, 9)])
def test_sbl_reaches_the_objective_of_ml(antennas, decades):
    y, pilots, _ = random_block(1, length=10, devices=24, antennas=antennas, decades=decades)
    least, _ = objective(gfd.CovarianceML(tol=1e-8, max_sweeps=2000), y, pilots)
    reached, found = objective(gfd.SBL(), y, pilots)
    assert found.converged and reached == pytest.approx(least, abs=2e-3)


def test_sbl_takes_double_precision_for_the_blocks_that_need_it():
    rng = np.random.default_rng(0)
    pilots, amplitudes = gaussian(rng, 12, 20), np.array([1, 1e5, 1, 1e4])[:, None, None]
    y = pilots[:, :5] @ (amplitudes * gaussian(rng, 4, 5, 2)) + gaussian(rng, 4, 12, 2)
    found = gfd.SBL()(y, pilots, None, 1.0)
    exact = gfd.SBL()(torch.tensor(y, requires_grad=True), pilots, None, 1.0)
    assert found.converged.all()
    torch.testing.assert_close(found.activity, exact.activity, rtol=1e-3, atol=1e-3)


def test_em_never_raises_the_objective_and_nears_the_same_minimum():
    y, pilots, _ = random_block(2, length=10, devices=24, antennas=40, decades=2)
    least, _ = objective(gfd.SBL(tol=1e-6), y, pilots)
    limits = [*range(1, 10), 100, 1500]
    runs = [objective(gfd.SBL(update="em", max_iterations=k, tol=0), y, pilots) for k in limits]
    assert [found.iterations for _, found in runs] == limits
    assert (np.diff([cost for cost, _ in runs]) < 0).all() and runs[-1][0] < least + 0.02


def test_an_em_step_gives_each_row_its_posterior_power():
    (y,), pilots, _ = random_block(3, decades=2)
    before, after = (
        gfd.SBL(update="em", max_iterations=k, tol=0)(y, pilots, None, 1.0) for k in (2, 3)
    )
    spread = np.linalg.inv(pilots.conj().T @ pilots + np.diag(1 / before.activity.numpy()))
    power = (abs(spread @ pilots.conj().T @ y) ** 2).mean(1) + spread.diagonal().real
    np.testing.assert_allclose(after.activity, power, rtol=1e-9)
    assert not after.converged


def test_vamp_s_error_follows_its_state_evolution():
    rng, devices, share, gain, antennas = np.random.default_rng(0), 1000, 0.1, 300.0, 4

    def channels(*shape):
        is_active = np.arange(shape[-1]) < share * shape[-1]
        return np.sqrt(gain * is_active)[:, None] * gaussian(rng, *shape, antennas)

    pilots = gaussian(rng, 250, devices) * np.geomspace(1, 0.2, 250)[:, None]  # ill-conditioned
    pilots /= np.linalg.norm(pilots, axis=0)
    spectrum, x = np.linalg.svd(pilots, compute_uv=False) ** 2, channels(6, devices)
    inputs = pilots @ x + gaussian(rng, 6, 250, antennas), pilots, np.full(devices, gain), 1.0

    rows, noise, variance = channels(50_000), gaussian(rng, 50_000, antennas), share * gain
    predicted = []
    for _ in range(12):
        tau = devices / (spectrum / (variance * spectrum + 1)).sum() - variance
        seen, wiener = rows + np.sqrt(tau) * noise, gain / (gain + tau)
        llr = (abs(seen) ** 2).sum(1) * wiener / tau - antennas * np.log1p(gain / tau)
        belief = 1 / (1 + (1 / share - 1) * np.exp(-llr))
        predicted.append((abs(belief[:, None] * wiener * seen - rows) ** 2).mean())
        variance = 1 / (1 / predicted[-1] - 1 / tau)

    undamped = {k: gfd.VAMP(damping=1, max_iterations=k) for k in (1, 2, 4)}
    for k, detector in (undamped | {12: gfd.VAMP()}).items():
        error = (abs(detector(*inputs, channels=True).channels.numpy() - x) ** 2).mean()
        assert abs(10 * np.log10(error / predicted[k - 1])) < 0.4


def test_vamp_converges_where_amp_does_not():
    prior = gfd.IndependentPrior(0.005)
    scenario = gfd.Scenario(num_devices=4000, activity=prior, pilot_length=52, num_antennas=48)
    *inputs, truth = scenario.sample(3, seed=1)
    found = gfd.VAMP()(*inputs)
    assert found.converged.all() and not gfd.AMP(prior)(*inputs).converged.all()
    assert ((found.activity >= 0.5) != truth).sum() < 0.2 * truth.sum()


def test_vamp_learns_gains_that_are_far_apart():
    rng = np.random.default_rng(0)
    pilots, gains = gaussian(rng, 40, 120), np.r_[np.logspace(0, 3, 12), np.zeros(108)]
    y = pilots @ (np.sqrt(gains)[:, None] * gaussian(rng, 120, 200))
    y += 2 * gaussian(rng, 40, 200)  # four times the noise that it is told of
    found = gfd.VAMP()(y * UNIT**0.5, pilots, None, UNIT)
    assert found.converged
    np.testing.assert_allclose(found.activity / UNIT, gains, rtol=0.3, atol=0.05)


@pytest.mark.parametrize(
    "detector",
    [gfd.SBL(max_iterations=4, tol=0), gfd.VAMP(max_iterations=3, tol=0), gfd.SOMP(2), gfd.CLMP(2)],
    ids=lambda detector: detector.name,
)
@pytest.mark.parametrize("orthogonal_rows", [False, True])
def test_gradients_match_finite_differences(detector, orthogonal_rows):
    rng = np.random.default_rng(4)
    pilots = np.fft.fft(np.eye(7))[:4] if orthogonal_rows else gaussian(rng, 4, 7)
    y = pilots[:, :2] @ gaussian(rng, 2, 3) + gaussian(rng, 4, 3)
    inputs = [torch.tensor(part, requires_grad=True) for part in (y, pilots, 0.5 + rng.random(7))]
    assert torch.autograd.gradcheck(
        lambda *given: detector(*given, 0.7).activity, inputs, atol=1e-4, fast_mode=True
    )
