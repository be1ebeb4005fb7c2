"""The simulator against the lemmas, and its promises about seeds."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ROOT, small
from scipy import integrate, stats

import gfd_torch as gfd
from gfd_torch.simulation import geometry


@pytest.mark.parametrize(
    ("alpha", "means", "variances"),
    [
        (3, [69.28203, 26.45999, 45.04625], [23.46236, 0.5224948, 11.86129]),
        (4, [38.26446, 5.623110, 20.95561], [19.30402, 0.06720546, 9.666403]),
    ],
)
def test_lemmas_match_direct_integration_over_the_hexagons(alpha, means, variances):
    one, seven = (
        gfd.Scenario(path_loss_exponent=alpha, cooperative=c).interference_prior()
        for c in (False, True)
    )
    assert [one.mean, *seven.mean[:2]] == pytest.approx(
        np.array(means) * 200.0**-alpha, rel=1e-6, abs=0
    )
    assert [one.variance, *seven.variance[:2]] == pytest.approx(
        np.array(variances) * 200.0 ** (-2 * alpha), rel=1e-6, abs=0
    )


def test_the_disk_closed_form():
    prior = gfd.InterferencePrior.disk(2, 0.3, 3.5)
    for moment, power in ((prior.mean, 3.5), (prior.variance, 7)):
        expected = integrate.quad(lambda r, k=power: 0.3 * 2 * np.pi * r ** (1 - k), 2, np.inf)[0]
        assert moment.item() == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cooperative": True},
        {"path_loss_exponent": 2.3},
        {"power_control": 0.7, "shadowing_db": 3},
    ],
    ids=str,
)
def test_simulated_interference_has_the_lemmas_moments(options):
    scenario = small(
        interferer_density=10, pilot_length=2, num_antennas=1, num_devices=1, **options
    )
    _, truth = scenario.sample_with_truth(2000, seed=5)
    prior = scenario.interference_prior()
    mean, variance = prior.mean.numpy(), prior.variance.numpy()
    total, entry = truth.shot_noise.numpy(), truth.interference[..., 0, 1].abs().numpy()
    diagonal = truth.interference[..., 0, 0].real.numpy()
    for samples, expected in (
        (total, mean),
        (diagonal, mean),
        ((total - mean) ** 2, variance),
        (entry**2, variance),
    ):
        assert (abs(samples.mean(0) - expected) < 4 * stats.sem(samples)).all()


def test_the_signal_has_the_model_covariance():
    batch, truth = small(num_antennas=20000, power_control=0.5).sample_with_truth(1, channels=True)
    y, pilots, power = batch.y[0], batch.pilots[0], batch.gains[0] * batch.activity[0]
    disturbance = truth.interference[0] + batch.noise_power * torch.eye(9)
    for signal, expected in (
        (y, (pilots * power) @ pilots.mH + disturbance),
        (y - pilots @ truth.channels[0], disturbance),
    ):
        white = torch.linalg.solve(torch.linalg.cholesky(expected), signal)
        assert (white @ white.mH / 20000 - torch.eye(9)).abs().max() < 0.03


def test_pilots_are_standard_complex_gaussian():
    pilots = gfd.Scenario().sample(2).pilots
    assert stats.kstest(torch.view_as_real(pilots).ravel() * 2**0.5, "norm").pvalue > 0.01
    assert pilots.square().mean().abs() < 0.02


def test_devices_fill_the_hexagon_evenly():
    points = geometry.points_in_cell(np.random.default_rng(0).random((3, 50000)))
    reach = (points[:, None] * np.exp(1j * np.pi / 3 * np.arange(6))).real.max(1) / (3**0.5 / 2)
    assert reach.max() <= 1 and stats.kstest(reach**2, "uniform").pvalue > 0.01
    assert abs(points.mean()) < 0.01


def test_a_block_depends_on_its_seed_split_and_index_alone(device):
    def y(*arguments, **options):
        return small().sample(*arguments, device=device, **options).y

    assert torch.equal(y(6, 1)[4:], y(2, 1, start=4)) and y(1).device.type == device.type
    others = [
        y(1, 0),
        y(1, 1),
        y(1, 2**32),
        y(1, 0, start=1),
        y(1, 0, split="train"),
        y(1, 0, split="tune"),
    ]
    assert len({block.flatten()[0].item() for block in others}) == 6


def test_no_tensor_is_drawn_on_the_wrong_device():
    for scenario in (small(cooperative=True), small(deployment_seed=0, interferer_density=0)):
        batch = scenario.sample(2, device="meta")
        assert all(part.is_meta for part in (*batch[:3], batch.activity))


def test_seven_cells():
    scenario = gfd.Scenario(cooperative=True)
    batch = scenario.sample(1)
    assert batch.y.shape == (1, 7, 40, 60) and batch.gains.shape == (1, 7, 3620)
    assert batch.gains[0].argmax(0).tolist() == [0] * 500 + np.repeat(range(1, 7), 520).tolist()
    assert replace(scenario, activity=gfd.PairPrior(0.05, 0.5)).total_devices == 3500
    assert batch.noise_power == pytest.approx(200.0**-3 / 10, abs=0)


def test_options():
    fresh, fixed = small().sample(2), small(deployment_seed=0).sample(2, seed=9)
    assert not torch.equal(*fresh.pilots) and not torch.equal(*fresh.gains)
    assert torch.equal(*fixed.pilots) and not torch.equal(*fixed.y)
    assert torch.equal(fixed.gains, small(deployment_seed=0).sample(2, seed=1).gains)
    assert (small(pilots=np.ones((9, 20))).sample(2).pilots == 1).all()
    np.testing.assert_allclose(small(power_control=1, shadowing_db=8).sample(2).gains, 1)
    assert not small(interferer_density=0).sample_with_truth(2)[1].interference.any()
    plain, shadowed = (small(num_devices=5000, shadowing_db=db).sample(1).gains for db in (0, 6))
    assert (10 * (shadowed / plain).log10()).std() == pytest.approx(6, rel=0.05)


def test_scenarios_are_frozen_values():
    scenario = small(pilots=torch.ones(9, 20), activity=gfd.GroupPrior(0.1, 4))
    assert gfd.Scenario.from_record(scenario.to_record()) == scenario != small()
    assert len({gfd.Scenario(), gfd.Scenario()}) == 1
    with pytest.raises(AttributeError):
        scenario.num_antennas = 2


def test_sizes_may_be_the_narrow_integers_of_a_matlab_file():
    narrow = small(num_devices=np.uint8(20), pilot_length=np.uint8(9), num_antennas=np.uint8(24))
    assert narrow.sample(20).y.equal(small().sample(20).y)


def test_a_scenario_that_an_earlier_release_sampled_and_pickled_gives_its_blocks():
    old = pickle.loads((ROOT / "tests/data/sampled_scenario.pkl").read_bytes())
    new = gfd.Scenario(num_devices=9, pilot_length=4, num_antennas=2, deployment_seed=1)
    assert old == new and old.sample(2).y.equal(new.sample(2).y)
