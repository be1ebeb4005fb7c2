"""Each part of a scenario against what it claims, in closed form or from the literature."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import small
from scipy import stats

import gfd_torch as gfd


def snr_db(scenario, blocks):
    batch = scenario.sample(blocks)
    return 10 * np.log10(batch.gains.numpy() / batch.noise_power), batch


def test_the_disc_follows_its_link_budget():
    snr, batch = snr_db(gfd.Scenario.preset("disc", pilot_length=1, num_antennas=1), 10)
    shares = np.array([0.01, 0.25, 0.5, 0.75, 0.99])
    km = np.sqrt(1 - shares * (1 - 0.05**2))
    np.testing.assert_allclose(
        np.quantile(snr, shares), 13 + 99 - 128.1 - 37.6 * np.log10(km), atol=0.5
    )
    assert batch.noise_power == pytest.approx(10**-12.9) and (batch.activity.sum(1) == 100).all()


@pytest.mark.parametrize(("side", "target"), [(2000, 6), (1000, 17.2), (500, 28)])
def test_cell_free_reaches_the_published_targets_in_95_percent(side, target):
    preset = gfd.Scenario.preset(
        "cell_free", pilot_length=1, num_devices=100, layout=gfd.CellFree(20, side)
    )
    full_power = replace(preset, link_budget=replace(preset.link_budget, target_snr_db=None))
    assert np.quantile(snr_db(full_power, 600)[0].max(1), 0.05) == pytest.approx(target, abs=0.5)


def test_power_control_only_turns_down_and_silences_the_rest():
    snr, batch = snr_db(gfd.Scenario.preset("cell_free"), 20)
    reached = np.isclose(snr.max(1), 6)
    assert 0.9 < reached.mean() < 0.98 and snr.max() < 6 + 1e-9
    assert batch.y.shape == (20, 20, 40, 2) and not batch.activity[~reached].any()


def test_wrap_around_and_own_positions():
    ends = np.array([1 + 1j]), np.array([99 + 4j])
    assert gfd.CellFree(1, 100).distances(*ends) == pytest.approx(13**0.5)
    assert gfd.CellFree(1, 100, wrap_around=False).distances(*ends) == pytest.approx(
        np.hypot(98, 3)
    )
    layout = gfd.Positions([[3, 0], [0, 12], [6, 8]], [[0, 0, 4], [0, 7, 0]])
    batch = gfd.Scenario(layout=layout, num_devices=3, path_loss_exponent=2).sample(1)
    np.testing.assert_allclose(1 / batch.gains[0], [[25, 160, 116], [58, 25, 37]])


@pytest.mark.parametrize("layout", [None, gfd.Disc(300), gfd.CellFree(3)])
def test_one_snr(layout):
    snr, _ = snr_db(gfd.Scenario(layout=layout, snr_db=-7, shadowing_db=5, num_devices=30), 2)
    np.testing.assert_allclose(snr.reshape(2, -1, 30).max(1), -7)


def test_a_link_budget_in_hexagons_is_a_change_of_units():
    budget = gfd.LinkBudget(0, 30, 30, 200, noise_dbm=-40)  # 1 µW at the edge, 10 dB over the noise
    ours, plain = (gfd.Scenario(num_devices=9, link_budget=given) for given in (budget, None))
    torch.testing.assert_close(ours.sample(2).y, plain.sample(2).y * (1e-6 * 200**3) ** 0.5)
    assert ours.interference_prior().mean == pytest.approx(8 * plain.interference_prior().mean)


def test_exactly_k_in_each_cell():
    seven = small(cooperative=True, neighbour_devices=None, activity=gfd.FixedCountPrior(3))
    activity = seven.sample(60).activity
    assert (activity.view(60, 7, 20).sum(-1) == 3).all() and activity.any(0).double().mean() > 0.99
    assert seven.activity_prior().marginals(140) == pytest.approx(torch.full((140,), 0.15))


def test_named_pilots():
    def drawn(name, **changes):
        return small(pilots=name, pilot_length=11, num_devices=110, **changes).sample(1).pilots[0]

    assert drawn("gaussian").equal(drawn(None))
    np.testing.assert_allclose(drawn(None, normalise_pilots=True).norm(dim=0), 11**0.5)
    assert set((drawn("qpsk") * 2**0.5).numpy().round(9).ravel()) == {
        1 + 1j,
        1 - 1j,
        -1 + 1j,
        -1 - 1j,
    }
    phases = drawn("random_phase")
    assert (
        stats.kstest(phases.angle().flatten(), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.01
    )
    chu = drawn("zadoff_chu")
    same_root = np.kron(np.eye(10), np.ones((11, 11)))
    np.testing.assert_allclose(
        (chu.mH @ chu).abs(), 11 * np.eye(110) + 11**0.5 * (1 - same_root), atol=1e-9
    )
    np.testing.assert_allclose([phases.abs(), chu.abs()], 1)
    spaced = (
        small(pilots="zadoff_chu", pilot_length=11, signal=gfd.Multipath([1, 1, 1]))
        .sample(1)
        .pilots[0]
    )
    assert all((spaced.mH @ spaced.roll(t, 0)).abs().max() < 4 for t in (1, 2))


def channels(**changes):
    scenario = small(
        snr_db=0, noise_power=1, num_antennas=4, activity=gfd.IndependentPrior(0.9), **changes
    )
    batch, truth = scenario.sample_with_truth(500, channels=True)
    return truth.channels[batch.activity], batch


def test_correlated_own_and_rician_fading():
    rows, _ = channels(fading=gfd.CorrelatedFading(0.7, same_direction=True))
    apart = np.abs(np.arange(4) - np.arange(4)[:, None])
    np.testing.assert_allclose(rows.mH @ rows / len(rows), 0.7**apart, atol=0.04)
    rows, batch = channels(fading=gfd.CorrelatedFading(0.7), signal=gfd.Rician(1e-12))
    np.testing.assert_allclose(rows.mH @ rows / len(rows), np.eye(4), atol=0.04)
    rows = rows / batch.line_of_sight[batch.activity]  # each link seen from its own direction
    np.testing.assert_allclose(rows.mH @ rows / len(rows), 0.7**apart, atol=0.04)
    rows, _ = channels(
        fading=lambda rng, count, antennas: 1j * rng.choice([-1, 1], (count, antennas))
    )
    np.testing.assert_allclose(rows.imag.abs(), 1)
    for phase, mean in (("known", 0.75**0.5), ("unknown", 0)):
        rows, batch = channels(signal=gfd.Rician(3, phase))
        aligned = rows / batch.line_of_sight[batch.activity]
        assert aligned.mean() == pytest.approx(mean, abs=0.03)
        assert (aligned[:, 0] * aligned[:, 1].conj()).mean() == pytest.approx(0.75, abs=0.03)
        assert aligned.abs().square().mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    "signal",
    [
        [gfd.Asynchronous(3, 1.0), gfd.PilotChoice(2)],
        [gfd.Multipath([0.5, 0.2]), gfd.Asynchronous(0, 0.4)],
    ],
)
def test_the_covariance_is_that_of_what_was_sent(signal):
    batch = small(
        signal=signal, interferer_density=0, snr_db=0, noise_power=1, num_antennas=40000
    ).sample(1, 1)
    rows, expected = batch.y.shape[1], np.eye(batch.y.shape[1]) + 0j
    for n in np.flatnonzero(batch.activity[0]):
        delay = 0 if batch.delay is None else int(batch.delay[0, n])
        pilot = batch.pilots[
            0, :, n if batch.choice is None else 2 * n + batch.choice[0, n]
        ].numpy()
        for tap, power in enumerate(getattr(signal[0], "tap_powers", [1])):
            column = np.pad(np.roll(pilot, tap), (delay, rows - 9 - delay))
            column = column * np.exp(1j * batch.offset[0, n].item() * np.arange(rows))
            expected += power * np.outer(column, column.conj())
    assert batch.activity.any()
    np.testing.assert_allclose(batch.y[0] @ batch.y[0].mH / 40000, expected, atol=0.15)


@pytest.mark.parametrize(("bits", "distortion"), [(1, 0.3634), (2, 0.1188), (3, 0.03744)])
def test_an_adc_adds_maxs_distortion_as_noise(bits, distortion):
    ideal = gfd.Scenario.preset("crowded", num_devices=400)
    y, coarse = ideal.sample(3).y, replace(ideal, adc_bits=bits).sample(3)
    error, power = coarse.y - y, y.abs().square().mean((1, 2))
    assert (
        len(coarse.y[0].real.unique()) == 2**bits
        and abs((error * y.conj()).mean()) < 0.01 * power[0]
    )
    torch.testing.assert_close(
        coarse.noise_power - 1, power * distortion / (1 - distortion), rtol=1e-3, atol=0
    )
    torch.testing.assert_close(
        error.abs().square().mean((1, 2)), coarse.noise_power - 1, rtol=0.05, atol=0
    )


def test_rough_gains_leave_the_signal_alone():
    exact, rough = small().sample(100), small(gain_error_db=3).sample(100)
    assert rough.y.equal(exact.y)
    assert (10 * (rough.gains / exact.gains).log10()).std() == pytest.approx(3, abs=0.15)


EVERYTHING = gfd.Scenario.preset(
    "cell_free",
    num_devices=12,
    pilots="qpsk",
    activity=gfd.FixedCountPrior(2),
    fading=gfd.CorrelatedFading(0.3),
    signal=[gfd.Rician(2, "unknown"), gfd.Asynchronous(1, 0.1), gfd.PilotChoice(2)],
    adc_bits=4,
    gain_error_db=1,
)


@pytest.mark.parametrize("deployment_seed", [None, 3])
def test_records_numbering_and_fixed_deployments(deployment_seed):
    scenario = replace(EVERYTHING, deployment_seed=deployment_seed)
    again = gfd.Scenario.from_record(json.loads(json.dumps(scenario.to_record())))
    three, last = scenario.sample(3), again.sample(1, start=2)
    assert again == scenario and len(three) == 5
    for name, value in (three._asdict() | vars(three)).items():
        assert value[2:].equal(getattr(last, name))
        fixed = deployment_seed is not None and name in ("pilots", "gains", "line_of_sight")
        assert value[0].equal(value[1]) == fixed


@pytest.mark.parametrize(
    "scenario",
    [
        EVERYTHING,
        small(cooperative=True),
        gfd.Scenario.preset("disc", num_devices=200),
        gfd.Scenario(layout=gfd.Positions([[1, 2], [3, 4]], [0, 0]), num_devices=2),
    ],
)
def test_the_plot_shows_the_first_block(scenario):
    devices, active, aps = gfd.plot_deployment(scenario, seed=1).axes[0].collections
    batch = scenario.sample(1, seed=1)
    assert len(aps.get_offsets()) == scenario.num_aps
    assert (active.get_offsets() == devices.get_offsets()[batch.activity[0]]).all()
    if scenario.num_aps == 1:
        distances = np.hypot(*devices.get_offsets().T)
        assert (distances.argsort() == (-batch.gains[0]).argsort().numpy()).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"layout": gfd.Disc(9), "interferer_density": 1e-4}, "Disc and `interferer_density`"),
        ({"layout": gfd.Disc(9), "cooperative": True}, "Disc and `cooperative`"),
        ({"layout": gfd.Disc(9), "cell_radius": 9}, "Disc and `cell_radius`"),
        ({"layout": gfd.Positions([[1, 1]], [[0, 0]])}, "1 devices.*`num_devices` is 500"),
        ({"layout": "disc"}, r"Disc\(1000\)"),
        ({"link_budget": gfd.LinkBudget(), "noise_power": 1}, "`link_budget` and `noise_power`"),
        ({"link_budget": gfd.LinkBudget(target_snr_db=3)}, "`target_snr_db` and the hexagonal"),
        ({"snr_db": 3, "power_control": 0.5}, "`snr_db` and `power_control`"),
        ({"activity": gfd.FixedCountPrior(500)}, "`count` of 500.*`num_devices`"),
        ({"pilots": "zadoff_chu", "pilot_length": 7}, "`pilot_length` of 7.*`num_devices`"),
        ({"pilots": "hadamard"}, "'qpsk'"),
        ({"pilots": np.ones((40, 500)), "signal": gfd.PilotChoice(2)}, r"\[40, 1000\]"),
        ({"signal": gfd.Multipath([1] * 41)}, "41 taps.*length of 40"),
        ({"signal": gfd.PilotChoice(10**6)}, "One block would hold"),
        ({"fading": lambda *_: np.ones(3)}, "rows and antennas"),
    ],
)
def test_what_cannot_go_together_is_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gfd.Scenario(**settings).sample(1)


def test_too_long_a_least_distance_is_told_its_limit():
    with pytest.raises(ValueError, match="half of `side`"):
        gfd.CellFree(side=100, min_distance=60)
