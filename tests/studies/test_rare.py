"""Importance sampling against closed forms, plain counting, and detectors that could fool it."""

import numpy as np
import pytest
import torch
from helpers import figures, small
from scipy import special

import gfd_torch as gfd

pytestmark = [
    pytest.mark.usefixtures("empty_folder", "no_plots"),
    pytest.mark.filterwarnings("ignore:A few weights"),
]

# A fixed network, in physical units, with unequal gains and no interferers.
CELL = {"num_devices": 12, "pilot_length": 6, "num_antennas": 150, "interferer_density": 0}
SCENARIO = gfd.Scenario(**CELL, activity=gfd.IndependentPrior(0.15), deployment_seed=3)


def compare(detectors, source=SCENARIO, **settings):
    return gfd.compare(detectors, source, **{"rare": True, "progress": False} | settings)


def genie_error(scenario):
    """Over every pattern of activity, with the chance of an error from the gamma distribution."""
    _, pilots, gains, noise, _ = scenario.sample(1)
    columns, antennas = (pilots[0] * (gains[0] / noise).sqrt()).numpy(), scenario.num_antennas
    active = np.arange(4096)[:, None] >> np.arange(12) & 1
    covariance = (columns * active[:, None]) @ columns.conj().T + np.eye(6)
    s = (columns.conj() * np.linalg.solve(covariance, columns[None])).sum(1).real
    sinr = s / (1 - active * s)
    level = (antennas * np.log1p(sinr) + np.log(0.85 / 0.15)) / sinr
    wrong = np.where(
        active, special.gammainc(antennas, level), special.gammaincc(antennas, level * (1 + sinr))
    )
    return np.where(active, 0.15, 0.85).prod(1) @ wrong.mean(1)


def test_the_genies_closed_form_is_found_where_counting_sees_nothing():
    truth, (row,) = genie_error(SCENARIO), compare(["genie"], realizations=2560).rows
    assert truth * 2560 * 12 < 0.5 and row["ci_low"] < truth < row["ci_high"] < 2 * row["ci_low"]
    assert row["effective_errors"] > 40 and row["miss_rate"] * 0.15 + row[
        "false_alarm_rate"
    ] * 0.85 == pytest.approx(row["error_probability"], 0.15)


@pytest.mark.parametrize("cooperative", [False, True])
def test_the_weights_give_back_any_mean_under_interference(cooperative):
    """A poor detector's errors are common, so that plain counting knows their rate."""

    def matched(y, pilots, gains):
        y, gains = (y[:, 0], gains[:, 0]) if cooperative else (y, gains)
        return (pilots.mH @ y).abs().square().mean(-1) / gains / 81 / 2

    scenario = small(num_devices=6, neighbour_devices=1, num_antennas=120, cooperative=cooperative)
    detector = gfd.Method(
        lambda y, pilots, gains: matched(y, pilots, gains).clamp(max=1), batched=True
    )
    weighted, counted = (
        compare(
            [detector], scenario, rare=rare, realizations=768, tuning_share=0, genie=False
        ).rows[0]
        for rare in (True, False)
    )
    assert weighted["effective_errors"] and counted["effective_errors"] is None
    for name in ("error_at_half", "equal_error_rate", "exact_recovery", "k_largest_miss_rate"):
        assert (
            weighted[f"{name}_low"] < counted[f"{name}_high"]
            and counted[f"{name}_low"] < weighted[f"{name}_high"]
        )


@pytest.mark.parametrize("seed", range(3))
def test_a_detector_that_fails_now_and_then_is_never_good_in_silence(seed):
    def planted(y, activity):
        is_lost = y[..., :1, 0].angle().abs() < torch.pi / 300
        return activity.double().where(~is_lost, y[..., 1, :12].angle() / (2 * torch.pi) + 0.5)

    results = compare([planted], realizations=1280, seed=seed, genie=False, tuning_share=0)
    row, notes = results.rows[0], " ".join(results.notes)
    is_right = row["error_at_half_low"] < 0.5 / 300 < row["error_at_half_high"]
    assert "under 9.4e-03 of all blocks" in notes
    assert is_right or "A few weights" in notes or "Do not quote" in notes


def test_failures_in_hard_blocks_alone_contradict_the_estimate():
    calls = iter(range(10**6))

    def lost_in_hard_blocks(y, activity):
        return ~activity if next(calls) % 8 == 2 else activity

    detector = gfd.Method(
        lambda y, activity: torch.stack([lost_in_hard_blocks(y, a) for a in activity]).double(),
        batched=True,
    )
    with pytest.warns(gfd.DataWarning, match="Do not quote"):
        compare([detector], realizations=256, genie=False)


def test_it_stops_on_effective_errors_whatever_the_batch_and_resumes():
    settings = {"target_errors": 8, "realizations": 4000, "genie": False, "tuning_share": 0.1}
    whole = compare(["joint_ml"], **settings)
    compare(["joint_ml"], output_dir="out", **settings | {"realizations": 300})
    resumed = compare(["joint_ml"], output_dir="out", batch_size=50, **settings)
    assert figures(resumed)["joint_ml", None] == pytest.approx(figures(whole)["joint_ml", None])
    assert whole.rows[0]["stopped"] == "errors" and whole.rows[0]["effective_errors"] >= 8
    assert not any("run again" in note for note in resumed.notes)
    assert min(row["false_alarm_rate"] for row in whole.roc) < 1 / whole.rows[0]["blocks"] / 12


def test_a_weighted_study_opens_again_and_draws_every_figure():
    results = compare(["ep"], realizations=128, output_dir="out")
    stored = gfd.load_results("out")
    assert stored.curves[60] == pytest.approx(results.curves[60])
    assert stored.rows[0] == pytest.approx(results.rows[0])
    assert all(stored.plot(kind).axes for kind in ("roc", "threshold", "time", "reliability"))


def test_the_worst_blocks_count_their_errors_and_do_not_weigh_them():
    results = compare(["joint_ml"], realizations=128, genie=False)
    errors = results.worst_blocks("joint_ml", 128).errors
    assert errors.min() >= 1 and errors.sum() == results.rows[0]["errors"]


def test_common_errors_are_counted_plainly():
    sweep = {"num_antennas": [1, 150]}
    results = compare(["ep"], sweep=sweep, realizations=64, genie=False)
    (plain, _) = compare(["ep"], sweep=sweep, realizations=64, genie=False, rare=False).rows
    assert (
        figures(results.rows[:1]) == figures([plain])
        and results.rows[1]["effective_errors"] is not None
    )
    assert any(note.startswith("At num_antennas=1: Errors are common") for note in results.notes)


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        (SCENARIO.sample(4), {}, "needs a Scenario"),
        (small(adc_bits=3), {}, "no ADC"),
        (small(signal=gfd.Asynchronous(1)), {}, "synchronous"),
        (small(activity=gfd.GroupPrior(0.1, 2)), {}, "wake together"),
        (SCENARIO, {"channels": True}, "`channels`"),
    ],
)
def test_it_refuses_what_it_has_no_density_for(source, settings, message):
    with pytest.raises(ValueError, match=message):
        compare(["joint_ml"], source, **settings)


def test_it_refuses_powers_beyond_single_precision():
    faint = gfd.Scenario(**CELL, cell_radius=1e9, path_loss_exponent=6)
    with pytest.raises(ValueError, match="beyond single precision"):
        compare(["joint_ml"], faint, precision="single")
