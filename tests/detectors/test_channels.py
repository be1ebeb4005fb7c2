"""The channel estimates that a detector's own algorithm makes."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import gaussian, small

import gfd_torch as gfd
from gfd_torch import catalogue

CELL = small(cell_radius=200, interferer_density=0, pilot_length=16, power_control=0.8)
PRIOR = CELL.activity
DETECTORS = {
    "amp": lambda: gfd.AMP(PRIOR),
    "amp_torch": lambda: gfd.AMP(PRIOR, backend="torch"),
    "ep": lambda: gfd.EP(PRIOR),
    "ep_torch": lambda: gfd.EP(PRIOR, backend="torch"),
    "group_lasso": gfd.GroupLasso,
    "group_lasso_torch": lambda: gfd.GroupLasso(backend="torch"),
    "somp": gfd.SOMP,
    "cl_mp": gfd.CLMP,
    "sbl": gfd.SBL,
    "vamp": gfd.VAMP,
}
EACH = pytest.mark.parametrize("name", DETECTORS)


def error(estimate, truth):
    return ((estimate - truth).norm() / truth.norm()).item() ** 2


@EACH
@pytest.mark.parametrize(("antennas", "dtype"), [(7, torch.complex128), (24, torch.complex64)])
def test_estimates_near_the_oracle_s_and_the_same_scores(name, antennas, dtype):
    scenario = replace(CELL, num_antennas=antennas)
    batch, truth = scenario.sample_with_truth(6, seed=0, channels=True, dtype=dtype)
    detector = DETECTORS[name]()
    plain, found = detector(*batch[:4]), detector(*batch[:4], channels=True)
    assert detector.estimates_channels and plain.channels is None and len(found) == 4
    assert found.channels.shape == truth.channels.shape and found.channels.dtype == dtype
    torch.testing.assert_close(found.activity, plain.activity, atol=1e-3, rtol=0)
    oracle = error(gfd.estimate_channels(*batch), truth.channels)
    allowed = {"group_lasso": 6, "sbl": 1.5}.get(detector.name, 1.3)
    assert error(found.channels, truth.channels) < allowed * oracle
    detector.memory_budget = 1
    y = batch.y.unflatten(0, (2, 3))
    rest = batch.pilots.unflatten(0, (2, 3)), batch.gains.unflatten(0, (2, 3)), batch.noise_power
    assert error(detector(y, *rest, channels=True).channels.flatten(0, 1), found.channels) < 1e-8


@EACH
def test_awkward_blocks(name):
    y, pilots, gains, noise, _ = CELL.sample(2, seed=1)
    y[0], pilots[:, :, 0], gains[:, 1] = 0, 0, 0
    detector = DETECTORS[name]()
    found = detector(y, pilots, gains, noise, channels=True).channels
    assert not found[0].any() and not found[:, 0].any() and found[1].any()
    assert detector(y[:0], pilots[0], gains[0], noise, channels=True).channels.shape == (0, 20, 24)


@pytest.mark.parametrize("name", ["group_lasso", "somp", "cl_mp", "sbl", "vamp"])
def test_without_gains(name):
    y, pilots, gains, noise, _ = CELL.sample(3, seed=2)
    told, blind = (DETECTORS[name]()(y, pilots, g, noise, channels=True) for g in (gains, None))
    assert error(blind.channels, told.channels) < 1e-3


@pytest.mark.parametrize("cls", [gfd.AMP, gfd.EP])
def test_the_backends_agree_at_several_aps(cls):
    scenario = small(cooperative=True, pilot_length=16, power_control=0.8)
    batch, truth = scenario.sample_with_truth(3, seed=0, channels=True)
    priors = [scenario.activity_prior()] + [scenario.interference_prior()] * (cls is gfd.EP)
    noise = batch.noise_power * torch.linspace(0.7, 1.3, 7, dtype=torch.float64)
    kernel, plain = (
        cls(*priors, True, backend=backend)(*batch[:3], noise, channels=True).channels
        for backend in ("numba", "torch")
    )
    assert kernel.shape == truth.channels.shape
    assert error(kernel, plain) < 0.01 and error(kernel, truth.channels) < 0.3


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_ep_estimates_the_channel_of_whichever_candidate_was_sent(backend):
    signal = [gfd.PilotChoice(2), gfd.Asynchronous(max_delay=1)]
    batch, truth = replace(CELL, signal=signal).sample_with_truth(3, seed=0, channels=True)
    found = gfd.EP(PRIOR, signal=signal, backend=backend)(*batch[:4], channels=True)
    assert error(found.channels, truth.channels) < 0.02


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_group_lasso_s_estimate_meets_its_optimality_conditions(backend):
    y, pilots, gains, noise, _ = CELL.sample(1, seed=3)
    detector = gfd.GroupLasso(0.6, tol=1e-7, max_sweeps=2000, backend=backend)
    (x,) = detector(y, pilots, gains, noise, channels=True).channels
    pull = (pilots[0] / pilots[0].norm(dim=0)).mH @ (y[0] - pilots[0] @ x)
    used, penalty = x.norm(dim=1) > 0, pull.norm(dim=1).max()
    assert 0 < used.sum() < 20
    assert error(pull[used], penalty * x[used] / x[used].norm(dim=1, keepdim=True)) < 1e-8


def test_somp_s_estimate_is_the_least_squares_fit():
    rng = np.random.default_rng(0)
    y, pilots = gaussian(rng, 6, 3), gaussian(rng, 6, 9)
    found = gfd.SOMP(4)(y, pilots, np.ones(9), 0.3, channels=True)
    picked, expected = (found.activity >= 0.5).numpy(), np.zeros((9, 3), complex)
    expected[picked] = np.linalg.lstsq(pilots[:, picked], y, rcond=None)[0]
    np.testing.assert_allclose(found.channels, expected, atol=1e-12)


@pytest.mark.parametrize("name", ["amp", "ep", "group_lasso", "somp", "cl_mp", "sbl", "vamp"])
def test_the_estimate_has_the_gradient_of_its_finite_difference(name):
    y, pilots, gains, noise, _ = replace(CELL, num_antennas=5).sample(1, seed=4)
    detector = DETECTORS[name]()
    detector.tol, detector.max_iterations, detector.max_sweeps = 0, 4, 30
    detector.backend, direction = "torch", pilots.roll(1, -1)

    def power(t):
        found = detector(y, pilots + t * direction, gains, noise, channels=True)
        return torch.view_as_real(found.channels).square().sum() / noise

    (slope,) = torch.autograd.grad(power(t := torch.zeros(()).double().requires_grad_()), t)
    assert slope.item() == pytest.approx((power(1e-6) - power(-1e-6)).item() / 2e-6, rel=1e-3)


def test_a_detector_with_no_estimate_of_its_own_says_so():
    class Halved(gfd.SignalModel):
        suits_any_detector = True

        def recast(self, blocks, solve):
            return blocks.with_y(blocks.y[..., ::2])

    makers = {name for name, cls in catalogue.CLASSICAL.items() if cls.estimates_channels}
    assert makers == {name.removesuffix("_torch") for name in DETECTORS}
    for detector in (
        gfd.JointML(),
        gfd.load_detector(
            "universal", activity_prior=PRIOR, interference_prior=CELL.interference_prior()
        ),
        gfd.EP(PRIOR, signal=gfd.Multipath([0.6, 0.4])),
        gfd.VAMP(signal=Halved()),
    ):
        assert not detector.estimates_channels
        assert detector(*CELL.sample(1)[:4], channels=True).channels is None


class LeastNorm(gfd.Detector):
    estimates_channels = True
    rows = slice(None)

    def solve(self, blocks):
        x = torch.linalg.pinv(blocks.pilots) @ blocks.y[:, 0]
        once = torch.ones(len(x), dtype=torch.long)
        estimate = x[:, self.rows] if blocks.wants_channels else None
        return gfd.Solution(x.norm(dim=-1), None, once, once.bool(), channels=estimate)


def test_a_user_s_solution_carries_channels_in_units_of_the_noise():
    y, pilots, gains, noise, _ = CELL.sample(2)
    detector = LeastNorm()
    assert error(pilots @ detector(y, pilots, gains, noise, channels=True).channels, y) < 1e-20
    assert detector(y, pilots, gains, noise).channels is None
    detector.rows = slice(3)
    with pytest.raises(ValueError, match=r"shape \[2, 1, 20, 24\]"):
        detector(y, pilots, gains, noise, channels=True)
