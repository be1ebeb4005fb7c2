"""Data that contradict their description get a warning with the cause, and right data none."""

from dataclasses import replace

import pytest
import torch
from helpers import shipped_scenarios, small

import gfd_torch as gfd

pytestmark = pytest.mark.filterwarnings("error::gfd_torch.DataWarning")

CELL = small(cell_radius=1e4, interferer_density=0, power_control=0.9, num_devices=40)
Y, PILOTS, GAINS, NOISE, _ = CELL.sample(5, seed=1)
RIGHT = {"y": Y, "pilots": PILOTS, "gains": GAINS, "noise_power": NOISE}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"noise_power": NOISE**0.5}, "`noise_power`.*amplitude"),
        ({"noise_power": NOISE * 1e3}, "`noise_power`.*dBm"),
        ({"gains": GAINS.sqrt()}, "an amplitude: square it"),
        ({"gains": GAINS * 1e3}, "subtract 30 dB"),
        ({"gains": GAINS / 1e3}, "add 30 dB"),
        ({"gains": 1 / GAINS}, "its reciprocal"),
        ({"gains": -10 * GAINS.log10()}, "positive path loss in dB"),
        ({"pilots": PILOTS / 3}, "another norm"),
        ({"y": Y.conj()}, "conjugated"),
        ({"y": Y.conj(), "gains": None}, "conjugated"),
        ({"y": Y[..., :9].mT}, "`y` is transposed\\."),
        ({"y": Y[..., :9].mH}, "`y` is transposed and conjugated"),
        ({"y": Y.real + 0j}, "imaginary part"),
        ({"y": Y + 1e-4 * Y[:, :, :1] / Y.abs().mean()}, "No set of active devices fits"),
    ],
)
def test_a_slip_is_named(change, cause):
    with pytest.warns(gfd.DataWarning, match=cause):
        assert gfd.check_data(**RIGHT | change)


@pytest.mark.parametrize("change", [{"noise_power": NOISE**0.5}, {"gains": GAINS.sqrt()}])
def test_a_detector_warns_of_gross_slips_itself(change):
    with pytest.warns(gfd.DataWarning, match=f"`{next(iter(change))}` (is|are) too large"):
        gfd.JointML()(**RIGHT | change)


@pytest.mark.parametrize("name", shipped_scenarios())
def test_right_blocks_pass_one_by_one_and_silent_ones_too(name):
    scenario = shipped_scenarios()[name]
    silent = replace(scenario, activity=gfd.IndependentPrior(1e-9))
    many, several = scenario.total_devices < 1000 and not scenario.cooperative, scenario.cooperative
    for source, count in ((scenario, 150 if many else 5), (silent, 50 if many else 3)):
        y, pilots, gains, noise, _ = source.sample(count, seed=4)
        for block in zip(y, pilots, gains, strict=True):
            assert not gfd.check_data(*block, noise, cooperative=several)
            gfd.CovarianceML(several)(*block, noise)
    assert not gfd.check_data(torch.zeros_like(y), pilots, gains, noise, cooperative=several)


def test_covariances_and_several_aps():
    y, pilots, gains, noise, _ = replace(CELL, cooperative=True).sample(3)
    covariance, options = y @ y.mH / 24, {"cooperative": True, "num_antennas": 24}
    assert not gfd.check_data(covariance, pilots, gains, noise, **options)
    with pytest.warns(gfd.DataWarning, match="square it"):
        gfd.check_data(covariance, pilots, gains.sqrt(), noise, **options)
