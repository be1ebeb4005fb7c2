from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.linalg import dft

import gfd_torch as gfd

PRIOR, QUIET = gfd.IndependentPrior(0.15), gfd.InterferencePrior(0, 0)
BUILDERS = {
    "ml": gfd.CovarianceML,
    "map": lambda *a, **k: gfd.JointMAP(PRIOR, QUIET, *a, **k),
    "ep": lambda *a, **k: gfd.EP(PRIOR, QUIET, *a, aps_per_device=None, **k),
    "gibbs": lambda *a, **k: gfd.Gibbs(PRIOR, QUIET, *a, **k),
}
UNITARY = torch.linalg.qr(
    torch.randn(12, 12, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
).Q
MATRICES = {
    "linear": (None, torch.from_numpy(dft(12, "sqrtn"))),
    "planar": ((3, 4), torch.from_numpy(np.kron(dft(3, "sqrtn"), dft(4, "sqrtn")))),
    "any": (UNITARY, UNITARY),
}


def cell(**changes):
    settings = {
        "interferer_density": 0,
        "snr_db": -3,
        "activity": PRIOR,
        "num_devices": 40,
        "pilot_length": 7,
        "num_antennas": 12,
        "fading": gfd.LocalScattering(8),
        "signal": gfd.Beams(3),
    }
    return gfd.Scenario(**settings | changes)


def as_aps(batch, matrix, width):
    y, powers = batch.y @ matrix, batch.beam_powers * batch.gains[..., None]
    if y.dim() == 3:
        y, powers = y[:, None], powers[:, None]
    parts = [(j, slice(m, m + width)) for j in range(y.shape[1]) for m in range(0, 12, width)]
    return (
        torch.stack([y[:, j, :, beams] for j, beams in parts], 1),
        batch.pilots,
        torch.stack([powers[:, j, :, beams].mean(-1) for j, beams in parts], 1),
        batch.noise_power,
    )


@pytest.mark.parametrize(("name", "array"), [*zip(BUILDERS, [*MATRICES, "linear"], strict=True)])
@pytest.mark.parametrize("aps", [1, 2])
def test_each_group_of_beams_is_an_ap(name, array, aps):
    basis, matrix = MATRICES[array]
    signal = gfd.Beams(3, basis)
    batch = cell(signal=signal, layout=gfd.CellFree(aps, 100) if aps > 1 else None).sample(3)
    found = BUILDERS[name](aps > 1, signal=signal)(*batch[:4], beam_powers=batch.beam_powers)
    expected = BUILDERS[name](True)(*as_aps(batch, matrix, 3))
    gaps = (found.activity - expected.activity).abs()
    assert gaps.mean() < 0.02 if name == "gibbs" else gaps.max() < 0.02


def test_knowing_the_beams_halves_the_errors():
    detectors = {"aware": "ep", "unaware": gfd.EP(PRIOR)}
    aware, unaware = gfd.compare(
        detectors, cell(num_antennas=24), realizations=60, progress=False
    ).rows
    assert aware["held_out_error"] < unaware["held_out_error"] / 2


def test_gibbs_leaves_its_start_where_only_the_beams_tell_devices_apart():
    prior, signal = gfd.IndependentPrior(0.3), gfd.Beams(4)
    crowd = {"activity": prior, "num_devices": 100, "num_antennas": 48, "pilot_length": 6}
    batch = cell(**crowd, snr_db=0, fading=gfd.LocalScattering(3)).sample(12)

    def errors(detector, **further):
        return ((detector(*batch[:4], **further).activity > 0.5) != batch.activity).sum()

    gibbs, ep = (
        errors(build(prior, QUIET, signal=signal), beam_powers=batch.beam_powers)
        for build in (gfd.Gibbs, gfd.EP)
    )
    assert gibbs < 1.2 * ep < errors(gfd.JointMAP(prior, QUIET)) / 3


def test_even_powers_change_nothing():
    batch = cell(fading=None, interferer_density=1e-4).sample(3)
    assert (batch.beam_powers == 1).all()
    found = gfd.JointML(signal=gfd.Beams())(*batch[:4], beam_powers=batch.beam_powers)
    assert found.activity.equal(gfd.JointML()(*batch[:4]).activity)


def test_ep_counts_the_groups_of_an_ap_as_one():
    batch = cell(snr_db=-16).sample(2)
    found = [
        gfd.EP(PRIOR, aps_per_device=aps, signal=gfd.Beams())(
            *batch[:4], beam_powers=batch.beam_powers
        ).activity
        for aps in ("auto", None)
    ]
    torch.testing.assert_close(*found)


@pytest.mark.parametrize(
    ("fading", "array"),
    [
        (gfd.CorrelatedFading(0.8), "linear"),
        (gfd.CorrelatedFading(0.8, same_direction=True), "any"),
        (gfd.LocalScattering(15), "linear"),
        (gfd.LocalScattering(6, rows=3), "planar"),
        (gfd.LocalScattering(0, rows=2), "any"),
    ],
)
def test_a_scenario_states_the_powers_that_its_channels_have(fading, array):
    basis, matrix = MATRICES[array]
    scenario = cell(
        fading=fading,
        signal=gfd.Beams(1, basis),
        num_devices=12,
        pilot_length=2,
        activity=gfd.IndependentPrior(0.9),
        deployment_seed=1,
    )
    batch, truth = scenario.sample_with_truth(500, channels=True)
    measured = (truth.channels @ matrix).abs().square().sum(0)
    measured /= (batch.activity * batch.gains).sum(0)[:, None]
    torch.testing.assert_close(measured, batch.beam_powers[0], rtol=0.2, atol=1e-6)
    learned = gfd.beam_powers(truth.channels, basis)
    torch.testing.assert_close(learned, measured / measured.mean(-1, keepdim=True))
    assert replace(scenario, signal=None).sample(2, start=3).y.equal(batch.y[3:5])


@pytest.mark.parametrize("spread", [1.0, 25.0])
def test_local_scattering_follows_its_integral_around_the_line_of_sight(spread):
    scenario = cell(fading=gfd.LocalScattering(spread), num_devices=2)
    steering = replace(scenario, signal=gfd.Rician(1)).sample(1).line_of_sight[0, 0]
    direction, width = np.arcsin(steering[1].angle().item() / np.pi), np.radians(spread)

    def correlation(k):
        def path(x):
            return np.exp(1j * np.pi * k * np.sin(direction + width * x) - x**2 / 2)

        return quad(path, -8, 8, complex_func=True, limit=200)[0] / np.sqrt(2 * np.pi)

    lags = {k: correlation(k) for k in range(-11, 12)}
    covariance = torch.from_numpy(np.array([[lags[m - n] for n in range(12)] for m in range(12)]))
    matrix = MATRICES["linear"][1]
    expected = (matrix.mT @ covariance @ matrix.conj()).diagonal().real
    torch.testing.assert_close(scenario.sample(1).beam_powers[0, 0], expected, atol=1e-6, rtol=0)


def test_a_device_that_was_never_heard_gets_even_powers():
    channels = torch.ones(5, 2, 3, 4, dtype=torch.complex64) * 1e-25
    channels[:, 1, 2] = 0
    powers = gfd.beam_powers(channels)
    assert powers[1, 2].tolist() == [1] * 4
    assert powers[0, 0].tolist() == [4, 0, 0, 0]


@pytest.mark.parametrize("array", MATRICES)
def test_channel_estimates_are_the_posterior_mean_beam_by_beam(array):
    basis, matrix = MATRICES[array]
    signal = gfd.Beams(1, basis)
    batch = cell(signal=signal, layout=gfd.CellFree(2, 100)).sample(2)
    level = batch.noise_power * torch.rand(2, 2, 7, generator=torch.Generator().manual_seed(1))
    found = gfd.estimate_channels(
        *batch, level, cooperative=True, signal=signal, beam_powers=batch.beam_powers
    )
    pilots, beams = batch.pilots[1], []
    for y, shares in zip((batch.y[1, 1] @ matrix).T, batch.beam_powers[1, 1].T, strict=True):
        weighted = pilots * (shares * batch.gains[1, 1] * batch.activity[1])
        covariance = weighted @ pilots.mH + (level[1, 1] + batch.noise_power).diag()
        beams.append(weighted.mH @ torch.linalg.solve(covariance, y))
    expected = torch.stack(beams, 1) @ matrix.mH
    assert (found[1, 1] - expected).norm() < 1e-6 * expected.norm()


def test_ep_gives_its_channels_at_the_antennas():
    batch, truth = cell(snr_db=10).sample_with_truth(6, channels=True)
    aware = gfd.EP(PRIOR, signal=gfd.Beams(3))
    errors = [
        (found.channels - truth.channels).norm()
        for found in (
            aware(*batch[:4], beam_powers=batch.beam_powers, channels=True),
            gfd.EP(PRIOR)(*batch[:4], channels=True),
        )
    ]
    assert errors[0] < 0.7 * errors[1]


def test_gradients_reach_the_powers():
    batch = cell(num_devices=6, activity=gfd.IndependentPrior(0.5)).sample(1)
    detector = gfd.EP(PRIOR, signal=gfd.Beams(3), tol=0, max_iterations=3)

    def scores(share):
        return detector(*batch[:4], beam_powers=share * batch.beam_powers + 1 - share).activity

    assert torch.autograd.gradcheck(scores, torch.tensor(0.5, dtype=torch.float64).requires_grad_())


def test_a_chunk_holds_fewer_blocks_when_they_are_split():
    class Counting(gfd.CovarianceML):
        def solve(self, blocks):
            sizes.append(blocks.covariance.nbytes)
            return blocks.gains[:, 0]

    batch, sizes = cell().sample(40), []
    detector = Counting(signal=gfd.Beams())
    detector.memory_budget = 2**17
    detector(*batch[:4], beam_powers=batch.beam_powers)
    assert max(sizes) < detector.memory_budget / 4


@pytest.mark.parametrize("array", MATRICES)
def test_a_record_holds_the_basis_and_the_fading(array):
    scenario = cell(signal=gfd.Beams(2, MATRICES[array][0]), fading=gfd.LocalScattering(5, 3))
    again = gfd.Scenario.from_record(scenario.to_record())
    assert again.signal == (scenario.signal,)
    assert again.sample(1).beam_powers.equal(scenario.sample(1).beam_powers)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: None, r"Beams needs `beam_powers`, of shape \[..., N, M\]"),
        (lambda p: p.mT, r"`beam_powers` of shape \[..., N, M\] with N = 40, M = 12"),
        (lambda p: p[..., :4], "`beam_powers` of shape"),
        (lambda p: 10 * p.log10(), "negative values.* in dB"),
        (lambda p: p / 12, "mean of 1 .* 0.0833"),
        (lambda p: p * torch.nan, "beam_powers"),
    ],
)
def test_wrong_powers_are_refused(change, message):
    batch = cell().sample(1)
    with pytest.raises(ValueError, match=message):
        gfd.JointML(signal=gfd.Beams())(*batch[:4], beam_powers=change(batch.beam_powers))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gfd.Beams(basis=dft(9)), "not unitary.* Divide it by 3"),
        (lambda: gfd.Beams(basis=torch.ones(4, 4)), "not unitary.* orthonormal"),
        (lambda: gfd.Beams(basis=UNITARY[:, :6]), "unitary matrix"),
        (lambda: gfd.Beams(basis=(2.5, 4)), "basis"),
        (lambda: gfd.Beams(0), "width"),
        (lambda: cell(signal=gfd.Beams(5)).sample(1), "Choose from 1, 2, 3, 4, 6, 12"),
        (lambda: cell(signal=gfd.Beams(1, (2, 4))).sample(1), "for 8 antennas"),
        (lambda: cell(signal=[gfd.Beams(), gfd.Rician(1)]), "Beams and Rician"),
        (lambda: cell(fading=lambda rng, n, m: np.ones((n, m))).sample(1), "own `fading`"),
        (lambda: cell(fading=gfd.LocalScattering(5, rows=5)), "5 equal `rows`"),
        (lambda: gfd.AMP(PRIOR, signal=gfd.Beams()), "does not support Beams"),
        (lambda: gfd.beam_powers(torch.ones(4, 4) * 1j), r"\[draws, N, M\]"),
        (lambda: gfd.estimate_channels(*cell().sample(1), beam_powers=1), "would be ignored"),
    ],
)
def test_what_cannot_be_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_joint_ml_judges_the_interference_from_the_whole_ap():
    batch = cell(pilot_length=16, num_antennas=24, snr_db=-7).sample(30)
    found = gfd.JointML(signal=gfd.Beams())(*batch[:4], beam_powers=batch.beam_powers).activity
    beams = torch.fft.fft(batch.y, norm="ortho").mT[..., None]
    gains = batch.beam_powers.mT * batch.gains[:, None]
    alone = gfd.JointML(True)(beams, batch.pilots, gains, batch.noise_power).activity
    errors = [(scores - batch.activity.double()).square().sum() for scores in (found, alone)]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("aps", [1, 2])
def test_the_receiver_estimates_beam_by_beam(aps):
    signal, payload = gfd.Beams(3, UNITARY), gfd.Payload(6)
    layout = gfd.CellFree(aps, 100) if aps > 1 else None
    batch = cell(signal=signal, payload=payload, layout=layout).sample(3)
    further = {"beam_powers": batch.beam_powers}
    receiver = gfd.Receiver(
        lambda y, pilots, gains, noise_power: batch.activity.double(),
        payload,
        interference_prior=QUIET,
        cooperative=aps > 1,
        signal=signal,
    )
    found = receiver(*batch[:4], y_data=batch.y_data, **further).channels
    expected = gfd.estimate_channels(*batch, cooperative=aps > 1, signal=signal, **further)
    assert (found - expected).norm() < 1e-6 * expected.norm()


def test_a_study_receives_better_with_the_beams():
    scenario, options = cell(payload=gfd.Payload(10), snr_db=0), {"realizations": 10}
    detectors = {"plain": "covariance_ml", "aided": gfd.Receiver("covariance_ml", None, rounds=3)}
    aware, unaware = (
        gfd.compare(detectors, source, channels=True, progress=False, **options).rows[:2]
        for source in (scenario, replace(scenario, signal=None))
    )
    for told, untold in zip(aware, unaware, strict=True):
        assert told["ber"] < untold["ber"]
        assert told["nmse_db"] < untold["nmse_db"] - 1.5
