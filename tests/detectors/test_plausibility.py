"""Data that contradict their description get a warning with the cause, and right data none."""

import re
from dataclasses import replace

import pytest
import torch
from helpers import shipped_scenarios, small

import gfd_torch as gfd
from gfd_torch.detectors import plausibility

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


def findings(blocks):
    with pytest.warns(gfd.DataWarning):
        return " ".join(gfd.check_data(**blocks))


def scaled(name, sign=1):
    return lambda blocks, number: {name: blocks[name] * float(number) ** sign}


def changed(name, cure):
    return lambda blocks, *numbers: {name: cure(blocks[name], *map(float, numbers))}


COVARIANCE = {"y": Y @ Y.mH / 24, "num_antennas": 24}
NUMBER = r"(-?\d+(?:\.\d+)?(?:e[+-]\d+)?)"
UNEQUAL = small(cell_radius=1e4, interferer_density=0, num_devices=40).sample(5, seed=1)
SPREAD = dict(zip(RIGHT, UNEQUAL, strict=False))
LOSS_DB = -10 * UNEQUAL.gains.log10()


@pytest.mark.parametrize(
    ("slip", "advice", "cure"),
    [
        ({"gains": GAINS.sqrt()}, "square it", changed("gains", torch.square)),
        ({"gains": GAINS**2}, "its square root", changed("gains", torch.sqrt)),
        ({"gains": GAINS * 1e3}, "mW.*divide it by #", scaled("gains", -1)),
        ({"gains": GAINS / 200}, "transmit power.*multiply it by #", scaled("gains")),
        ({"y": Y * 2**15}, "ADC's counts.*divide `y` by #", scaled("y", -1)),
        ({"y": Y / 300}, "scaled.*divide `y` by #", scaled("y", -1)),
        ({"pilots": PILOTS / 3}, "multiply `pilots` by √L", changed("pilots", lambda p: 3 * p)),
        ({"pilots": PILOTS * 3}, "divide `pilots` by √L", changed("pilots", lambda p: p / 3)),
        (COVARIANCE | {"y": Y @ Y.mH}, "not divided by M: divide it by #", scaled("y", -1)),
        (COVARIANCE | {"y": Y @ Y.mH / 24**2}, "twice: multiply it by #", scaled("y")),
        ({"noise_power": NOISE**0.5}, r"\(square it", changed("noise_power", lambda n: n**2)),
        ({"noise_power": NOISE * 1e3}, r"dBm \(divide it by #", scaled("noise_power", -1)),
        (
            {"noise_power": 1 / NOISE},
            "ratio .pass its rec",
            changed("noise_power", lambda n: 1 / n),
        ),
        (
            SPREAD | {"gains": 0.02 / UNEQUAL.gains},
            "without the transmit power: pass # / value",
            changed("gains", lambda loss, power: power / loss),
        ),
        (
            SPREAD | {"gains": LOSS_DB + 23},
            r"pass 10 \*\* \(\(# - value",
            changed("gains", lambda loss, power: 10 ** ((power - loss) / 10)),
        ),
        (
            {"y": Y * (torch.arange(24) < 20)},
            "antennas 20 to 23",
            changed("y", lambda y: y[..., :20]),
        ),
        (
            {"y": Y * (torch.arange(24) < torch.tensor([6, 24, 6, 6, 24])[:, None, None])},
            "in some blocks.*√.M / its antennas in use",
            changed("y", lambda y: y * (24 / (y[:, :1] != 0).sum(-1, keepdim=True)).sqrt()),
        ),
        (
            {"y": Y * (torch.arange(9) < 8)[:, None]},
            "rows 8 .*Delete those rows",
            lambda blocks: {name: blocks[name][:, :8] for name in ("y", "pilots")},
        ),
    ],
)
def test_the_cure_that_is_named_works(slip, advice, cure):
    blocks = RIGHT | slip
    found = re.search(advice.replace("#", NUMBER), findings(blocks))
    assert found, findings(blocks)
    blocks |= cure(blocks, *found.groups())
    truth = (UNEQUAL if blocks["pilots"] is UNEQUAL.pilots else CELL.sample(5, seed=1)).activity
    antennas = blocks.pop("num_antennas", blocks["y"].shape[-1])
    y, *rest = blocks.values()
    covariance = y if "num_antennas" in slip else y @ y.mH / antennas
    assert not gfd.check_data(covariance, *rest, num_antennas=antennas)
    decided = gfd.JointML().from_covariance(covariance, antennas, *rest).activity >= 0.5
    assert (decided != truth).sum() <= truth.sum() // 5


def test_no_cause_is_named_that_the_numbers_rule_out():
    assert "gain is likely" not in findings(RIGHT | COVARIANCE | {"y": Y @ Y.mH})
    assert "amplitude" not in findings(RIGHT | {"noise_power": NOISE * 1e3})
    assert "noise_power" not in findings(RIGHT | {"y": Y / 300})
    silent = replace(CELL, activity=gfd.IndependentPrior(1e-9)).sample(5).y
    total = RIGHT | {"y": silent, "noise_power": NOISE * 9 * 24}
    assert "antennas and symbols (divide it by 216)" in findings(total)
    assert "another order" in findings(SPREAD | {"gains": UNEQUAL.gains.roll(1, -1)})
    assert "columns 38 to 39" in findings(RIGHT | {"pilots": PILOTS * (torch.arange(40) < 38)})


def test_a_large_network_is_fitted_only_when_matched_filters_raise_doubt(monkeypatch):
    monkeypatch.setattr(plausibility, "_CHEAP_SWEEP", 0)
    large = replace(CELL, pilot_length=64, num_antennas=16, num_devices=200)
    large = replace(large, activity=gfd.IndependentPrior(0.04))
    right = dict(zip(RIGHT, large.sample(2, seed=0), strict=False))
    assert "conjugated" in findings(right | {"y": right["y"].conj()})
    assert "subtract 30 dB" in findings(right | {"gains": right["gains"] * 1e3})
    assert "another norm" in findings(right | {"pilots": right["pilots"] / 8})
    monkeypatch.setattr(plausibility, "fit_sample", lambda _: pytest.fail("it made a fit"))
    assert not gfd.check_data(**right)


def test_zeros_that_a_receiver_can_give_are_not_padding():
    step = 3 * Y.abs().median()
    coarse = torch.view_as_complex((torch.view_as_real(Y[..., :2]) / step).round()) * step
    assert (coarse == 0).all(-1).any()
    assert not gfd.check_data(**RIGHT | {"y": coarse, "gains": None})
    noiseless = torch.eye(9)[:, :3].cdouble() @ Y[0, :3]
    found = plausibility.sample_of(noiseless, torch.eye(9), None, NOISE, False, None)
    assert not plausibility.padding.blank_rows(found.y, found.pilots).any()
