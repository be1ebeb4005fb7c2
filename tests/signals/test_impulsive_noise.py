from dataclasses import replace

import pytest
import torch

import gfd_torch as gfd
from gfd_torch import catalogue

PRIOR, SPIKES = gfd.IndependentPrior(0.05), gfd.ImpulsiveNoise(0.04, 1000)
CELL = gfd.Scenario(
    interferer_density=0,
    snr_db=-3,
    activity=PRIOR,
    num_devices=60,
    pilot_length=14,
    num_antennas=20,
    signal=SPIKES,
)


def test_a_share_of_the_samples_have_that_much_more_power():
    silent = replace(CELL, snr_db=-100, signal=gfd.ImpulsiveNoise(0.1, 5))
    spiky, plain = silent.sample(100), replace(silent, signal=None).sample(100)
    struck = spiky.y != plain.y
    assert struck.double().mean() == pytest.approx(0.1, rel=0.06)
    powers = spiky.y[struck].abs().square() / spiky.noise_power
    assert (powers.mean(), powers.std()) == pytest.approx((5, 5), rel=0.08)
    assert spiky.y[struck].square().mean().abs() < 0.4 * spiky.noise_power


def test_every_detector_is_told_and_makes_far_fewer_errors():
    names = [*catalogue.CLASSICAL, "universal"]
    detectors = {name: name for name in names}
    detectors |= {f"{name} unaware": gfd.Method(name, options={"signal": None}) for name in names}
    rows = gfd.compare(detectors, CELL, realizations=12, progress=False).rows
    errors = {row["detector"]: row["held_out_error"] for row in rows}
    assert [name for name in names if errors[name] > errors[f"{name} unaware"] / 2] == []


def test_a_spike_becomes_what_the_rest_of_its_column_predicts():
    """Here spikes are weaker than the signal, so that no limiter could find them."""
    seen = []

    class Told(gfd.Detector):
        def solve(self, blocks):
            seen.append(blocks.signal)
            return batch.activity.double()

    batch = replace(CELL, snr_db=45, signal=None, activity=gfd.FixedCountPrior(4)).sample(1)
    y, rows = batch.y.clone(), [2, 5, 11]
    y[0, rows, 7] += batch.noise_power**0.5 * torch.tensor([60, 30j, -20])
    Told(signal=gfd.ImpulsiveNoise())(y, *batch[1:4])
    pilots, rest = batch.pilots[0], [row for row in range(14) if row not in rows]
    covariance = (pilots * batch.gains * batch.activity) @ pilots.mH
    covariance += batch.noise_power * torch.eye(14, dtype=torch.float64)
    weights = torch.linalg.solve(covariance[rest][:, rest], y[0, rest, 7])
    expected = covariance[rows][:, rest] @ weights
    torch.testing.assert_close(seen[-1][0, 0, rows, 7], expected, atol=0, rtol=1e-6)


def test_gaussian_blocks_are_left_alone_whatever_shares_their_batch():
    plain, spiky = replace(CELL, signal=None).sample(30), CELL.sample(30)
    y = torch.cat([spiky.y[:1], plain.y[1:]])
    found = gfd.JointML(signal=gfd.ImpulsiveNoise())(y, *plain[1:4]).activity
    same = (found == gfd.JointML()(y, *plain[1:4]).activity).all(-1)
    assert not same[0]
    assert same.sum() >= 27


@pytest.mark.parametrize(
    "changes",
    [
        {"signal": [gfd.Asynchronous(2), gfd.PilotChoice(2)]},
        {"signal": [gfd.Multipath([0.6, 0.4])]},
        {"signal": [gfd.Rician(2)]},
        {"signal": [gfd.Beams(4)], "fading": gfd.LocalScattering()},
        {"signal": [], "layout": gfd.CellFree(3, 100), "num_antennas": 4},
    ],
)
def test_it_goes_with_other_models_and_several_aps(changes):
    others = changes["signal"]
    scenario = replace(CELL, **changes | {"signal": [SPIKES, *others], "snr_db": 3})
    batch = scenario.sample(12)
    further = {name: getattr(batch, name) for name in scenario.signal_model.inputs}

    def errors(signal):
        found = gfd.CovarianceML(scenario.cooperative, signal=signal)(*batch[:4], **further)
        return ((found.activity > 0.4) != batch.activity).sum()

    assert errors(scenario.signal) < errors(others) / 4


def test_gains_may_be_unknown_and_channels_are_estimated_without_the_spikes():
    batch, truth = replace(CELL, snr_db=10).sample_with_truth(6, channels=True)
    powers = gfd.JointML(signal=SPIKES)(batch.y, batch.pilots, None, batch.noise_power).activity
    assert (powers > 0.3 * batch.gains).equal(batch.activity)
    unaware = (gfd.estimate_channels(*batch) - truth.channels).norm()
    own = gfd.EP(PRIOR, signal=SPIKES)(*batch[:4], channels=True).channels
    for aware in own, gfd.estimate_channels(*batch, signal=SPIKES):
        assert (aware - truth.channels).norm() < unaware / 3


def test_a_removed_spike_has_no_gradient():
    batch, plain = CELL.sample(2), replace(CELL, signal=None).sample(2)
    y = batch.y.clone().requires_grad_()
    gfd.CovarianceML(signal=SPIKES)(y, *batch[1:4]).activity.sum().backward()
    large = (batch.y - plain.y).abs().square() > 100 * batch.noise_power
    assert y.grad[large].abs().max() < 1e-9 * y.grad.abs().max()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gfd.ImpulsiveNoise(2, 100), "For 2%, pass 0.02"),
        (lambda: gfd.ImpulsiveNoise(0.02, -3), "in dB"),
        (lambda: replace(CELL, signal=gfd.ImpulsiveNoise(0.02)).sample(1), "needs both"),
        (
            lambda: gfd.JointML(signal=SPIKES).from_covariance(
                torch.eye(2) + 0j, 4, torch.eye(2), None, 1.0
            ),
            "needs `y` itself",
        ),
    ],
)
def test_what_cannot_be_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_study_estimates_channels_without_the_spikes():
    options = {"realizations": 6, "channels": True, "progress": False}
    for row in gfd.compare(["joint_ml"], replace(CELL, snr_db=10), **options).rows:
        assert row["nmse_db"] < -17


def test_a_detector_that_was_given_no_numbers_passes_the_public_checks():
    assert "batches" in gfd.check_detector(gfd.CovarianceML(signal=gfd.ImpulsiveNoise()))
