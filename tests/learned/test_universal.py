"""The one trained detector for any size and number of APs."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import DATA, by_label, small
from torch.utils._python_dispatch import TorchDispatchMode

import gfd_torch as gfd
from gfd_torch.training.module import activity_loss

OVERLOADED = gfd.Scenario.preset(
    "crowded", num_devices=600, pilot_length=36, num_antennas=100, activity=gfd.FixedCountPrior(100)
)


def universal(scenario):
    return gfd.load_detector(
        "universal",
        activity_prior=scenario.activity_prior(),
        interference_prior=scenario.interference_prior(),
        cooperative=scenario.cooperative,
    )


@pytest.mark.parametrize(
    ("scenario", "blocks", "most"),
    [
        (gfd.Scenario(), 40, 0.98),
        (gfd.Scenario.preset("short_pilots"), 500, 0.65),
        (gfd.Scenario.preset("disc"), 4, 0.9),
        (gfd.Scenario.preset("crowded"), 4, 1),
    ],
    ids=["paper", "short_pilots", "disc", "crowded"],
)
def test_at_one_half_it_beats_tuned_joint_map(scenario, blocks, most):
    settings = {"realizations": blocks, "seed": 31, "tuning_share": 0, "genie": False}
    rows = by_label(gfd.compare(["universal", "joint_map"], scenario, **settings))
    assert rows["universal"]["error_at_half"] < most * rows["joint_map"]["error_probability"]


def test_its_probabilities_are_calibrated():
    scenario = gfd.Scenario(num_devices=100, pilot_length=10, interferer_density=6e-5)
    y, pilots, gains, noise, active = scenario.sample(500, seed=32)
    found = universal(scenario)(y, pilots, gains, noise).activity
    for low, high in ((0.02, 0.1), (0.1, 0.4), (0.4, 0.8), (0.8, 0.98)):
        p, happened = (part[(found >= low) & (found < high)].double() for part in (found, active))
        assert len(p) > 100 and (happened - p).sum().abs() < 4 * (p * (1 - p)).sum().sqrt()


@pytest.mark.parametrize(
    "changes",
    [{}, {"activity": gfd.GroupPrior(0.2, 2), "num_antennas": 60}],
    ids=["alone", "pairs"],
)
def test_in_an_overloaded_cell_it_keeps_up_with_converged_ep(changes):
    scenario = replace(OVERLOADED, **changes)
    *blocks, active = scenario.sample(12, seed=33)
    ours, converged = (
        detector(*blocks).activity
        for detector in (universal(scenario), gfd.EP(scenario.activity_prior()))
    )
    assert ((ours >= 0.5) != active).sum() < 1.15 * ((converged >= 0.5) != active).sum()
    torch.testing.assert_close(ours.sum(-1), converged.sum(-1), rtol=0.08, atol=0)


def test_a_file_keeps_its_limit_on_the_loop_gain_or_its_lack_of_one(tmp_path):
    detector = gfd.load_detector(DATA / "detector_v4_universal.npz")
    detector = detector.with_priors(OVERLOADED.activity_prior())
    blocks, stored = OVERLOADED.sample(1, seed=34)[:4], np.load(DATA / "detector_v4_scores.npz")
    np.testing.assert_allclose(detector(*blocks).activity, stored["limited"], atol=1e-3)
    detector.max_loop_gain = None
    gfd.save_detector(detector, tmp_path / "free.npz")
    assert b'"format_version": 3' in np.load(tmp_path / "free.npz")["header"].tobytes()
    found = gfd.load_detector(tmp_path / "free.npz")(*blocks).activity
    np.testing.assert_allclose(found, stored["version_3"], atol=1e-3)
    with pytest.raises(ValueError, match="`max_loop_gain`"):
        gfd.Universal(max_loop_gain=0)


def test_a_run_from_before_that_limit_trains_on(tmp_path, no_plots):
    run = shutil.copytree(DATA / "universal_run_v2", tmp_path / "run")
    scenario = gfd.Scenario(num_devices=8, pilot_length=4, num_antennas=8)
    sizes = {"max_epochs": 2, "steps_per_epoch": 2, "validation_blocks": 8}
    trained = gfd.fit(gfd.Universal(layers=2, width=2), scenario, output_dir=run, **sizes)
    assert trained.max_loop_gain is None and trained.training_record["steps"] == 4


def test_devices_and_aps_that_tell_nothing_change_nothing():
    scenario = small(activity=gfd.IndependentPrior(0.15), interferer_density=0)
    y, pilots, gains, noise, _ = scenario.sample(3)
    alone = universal(scenario)(y, pilots, gains, noise).activity
    deaf = torch.randn_like(y) * noise**0.5
    both = universal(scenario).with_priors(cooperative=True)(
        torch.stack([y, deaf], 1),
        torch.cat([pilots, pilots], -1),
        torch.nn.functional.pad(gains[:, None], (0, 20, 0, 1)),
        noise,
    )
    torch.testing.assert_close(both.activity[:, :20], alone, atol=1e-4, rtol=0)
    torch.testing.assert_close(both.activity[:, 20:], torch.full_like(alone, 0.15))


@pytest.mark.parametrize("cooperative", [False, True])
def test_gradcheck(cooperative):
    sizes = {"num_devices": 5, "pilot_length": 4, "num_antennas": 8, "neighbour_devices": 0}
    scenario = small(**sizes, power_control=0.5, cooperative=cooperative)
    detector, (y, pilots, gains, noise, _) = universal(scenario).double(), scenario.sample(1)
    inputs = [part.requires_grad_() for part in (y, pilots, gains)]
    assert torch.autograd.gradcheck(lambda *x: detector(*x, noise).activity, inputs, fast_mode=True)


def test_gradcheck_where_the_steps_are_shortened():
    detector, (y, *others, _) = universal(OVERLOADED).double(), OVERLOADED.sample(1, seed=34)
    assert torch.autograd.gradcheck(
        lambda scale: detector(scale * y, *others).activity.sum(),
        torch.ones((), dtype=torch.float64, requires_grad=True),
    )


def test_gradients_are_finite_for_silence_and_extreme_gains():
    y, pilots, gains, noise, active = small().sample(3)
    y[0], y[1], gains[:, 0], gains[:, 1], pilots[..., 2] = 0, 30 * y[1], 0, 1e10, 0
    detector = universal(small()).requires_grad_()
    inputs = [part.requires_grad_() for part in (y, pilots, gains)]
    activity_loss(detector(*inputs, noise).activity, active, 1.0).backward()
    grads = [part.grad for part in [*inputs, *detector.parameters()] if part.grad is not None]
    assert len(grads) > 10 and all(grad.isfinite().all() for grad in grads)


class HostReads(TorchDispatchMode):
    """Counts the operations at which a GPU would make the host wait."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        waits = ("_local_scalar_dense", "nonzero", "masked_select", "_linalg_check_errors", "equal")
        self.count += function.overloadpacket.__name__ in waits
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("activity", [gfd.IndependentPrior(0.1), gfd.GroupPrior(0.1, 2)], ids=str)
def test_more_layers_add_no_wait_for_the_host(activity):
    scenario, counts = small(cooperative=True, activity=activity), []
    y, pilots, gains, noise, _ = scenario.sample(2)
    for layers in (2, 6):
        detector = gfd.Universal.for_scenario(scenario, layers=layers, max_loop_gain=1.6)
        with HostReads() as reads:
            detector(y, pilots, gains, noise)
        counts.append(reads.count)
    assert counts[0] == counts[1] > 0


def test_it_asks_for_its_priors_and_a_study_gives_them():
    scenario, untold = small(), gfd.load_detector("universal")
    with pytest.raises(ValueError, match="activity_prior="):
        untold(*scenario.sample(1)[:4])
    seven = replace(scenario, cooperative=True)
    detectors = {"name": "universal", "bare": untold, "told": universal(scenario)}
    detectors |= {"coop": "universal_coop", "coop told": universal(seven)}
    rows = by_label(gfd.compare(detectors, scenario, realizations=6, tuning_share=0))
    measured = {label: (row["aps"], row["threshold"]) for label, row in rows.items()}
    assert measured["name"] == measured["bare"] == measured["told"]
    assert measured["coop"] == measured["coop told"] and measured["coop"][0] == 7


def test_the_detect_command_gives_it_the_files_priors(gfd):
    gfd("simulate", "b.npz", "--blocks", 2, "num_devices=20", "pilot_length=6")
    assert gfd("detect", "b.npz", "--detector", "universal", "-o", "found.npz")[0] == 0
    from gfd_torch import Scenario

    scenario, found = Scenario(num_devices=20, pilot_length=6), np.load("found.npz")
    expected = universal(scenario)(*scenario.sample(2)[:4]).activity
    np.testing.assert_allclose(found["activity"], expected, atol=1e-3)
    assert found["threshold"] == 0.5


def test_leaving_out_the_interference_prior_gets_a_warning():
    with pytest.warns(UserWarning, match=r"InterferencePrior\(0, 0\)"):
        gfd.load_detector("universal", activity_prior=gfd.IndependentPrior(0.1))
