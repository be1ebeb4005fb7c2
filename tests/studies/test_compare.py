"""`compare`: its figures, resuming, failures and sharing, with the user's own detectors."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import by_label, figures, small, torchrun
from scipy.io import savemat

import gfd_torch as gfd
from gfd_torch.evaluation.metrics import ErrorProbability

pytestmark = pytest.mark.usefixtures("empty_folder", "no_plots")

SCENARIO = small(cell_radius=300, interferer_density=1e-5, pilot_length=7, num_antennas=10)
SCALE_FREE = ["errors", "held_out_error", "ci_high", "equal_error_rate_high", "k_largest_miss_rate"]


def matched(y, pilots, gains, noise_power):
    return (pilots.mH @ y).abs().square().mean(-1)


def rescaled(y, pilots, gains, noise_power):
    return 300 * gfd.CovarianceML()(y, pilots, gains, noise_power).activity - 70


def compare(detectors, source=SCENARIO, **settings):
    return gfd.compare(detectors, source, **{"realizations": 40, "progress": False} | settings)


def test_it_writes_nothing_unless_given_a_folder(empty_folder):
    results = compare(
        {"mine": matched, "MAP": "joint_map", "EP": gfd.EP(gfd.IndependentPrior(0.05))},
        sweep={"num_antennas": np.array([8, 32])},
    )
    assert [row["detector"] for row in results.rows] == ["mine", "MAP", "EP", "genie"] * 2
    assert len(results.differences) == 12 and json.dumps(results.rows)
    assert not list(empty_folder.iterdir())


@pytest.mark.parametrize("kind", ["scenario", "batch", "file"])
def test_rescaled_scores_get_the_same_figures(kind):
    batch = SCENARIO.sample(50)
    np.savez("b.npz", **batch._asdict())
    source = {"scenario": SCENARIO, "batch": batch, "file": "b.npz"}[kind]
    rows = by_label(compare({"mine": rescaled, "ML": "covariance_ml"}, source))
    assert [rows["mine"][key] for key in SCALE_FREE] == [rows["ML"][key] for key in SCALE_FREE]
    scores = gfd.CovarianceML()(*batch[:4]).activity[:40]
    assert (
        rows["mine"]["error_probability"] == ErrorProbability()(scores, batch.activity[:40]).value
    )
    assert rows["mine"]["error_at_half"] is None and ("genie" in rows) == (kind == "scenario")


def test_amp_is_tuned_like_its_rivals_and_slow_convergence_is_shown():
    amp, batch = gfd.AMP(SCENARIO.activity, max_iterations=6), SCENARIO.sample(40)
    results, scores = compare([amp]), amp(*batch[:4]).activity
    row = results.rows[0]
    assert row["error_at_half"] == ErrorProbability(0.5)(scores, batch.activity).value
    assert row["error_at_half"] > row["error_probability"]
    assert row["error_probability"] == ErrorProbability()(scores, batch.activity).value
    assert row["tuning_blocks"] == 10 and row["held_out_threshold"] != 0.5
    assert f"amp converged in only {row['converged']:.0%}" in str(results)


def test_a_detector_may_be_built_for_each_point():
    sweep = {"activity.p": [0.05, 0.3]}
    own = compare({"a": lambda s: gfd.JointMAP(s.activity, s.interference_prior())}, sweep=sweep)
    assert figures(own) == figures(compare({"a": "joint_map"}, sweep=sweep))
    assert figures(own) == figures(compare({"a": gfd.JointMAP}, sweep=sweep))


def test_adding_runs_only_the_new_and_editing_forgets_the_old():
    calls, settings = [], {"power": 2}

    def mine(y, pilots, gains, noise_power):
        calls.append(y.shape[:-2].numel())
        return (pilots.mH @ y).abs().pow(settings["power"]).mean(-1)

    label = "runs\\a/b.npz"
    first = compare({label: mine, "ML": "joint_ml"}, output_dir="out")
    done = len(calls)
    second = compare({"EP": "ep", label: mine}, output_dir="out")
    third = compare({label: mine, "ML": "joint_ml"}, output_dir="out")
    assert max(calls[done:]) < 10 and third.rows == first.rows  # even the times
    assert figures(second) == figures(compare({"EP": "ep", label: mine}))
    settings["power"] = -1
    with pytest.warns(gfd.DataWarning, match="worse than chance"):
        edited = compare({label: mine, "ML": "joint_ml"}, output_dir="out")
    assert edited.rows[0]["errors"] > first.rows[0]["errors"] and edited.rows[1] == first.rows[1]
    assert gfd.load_results("out").rows[0]["errors"] == edited.rows[0]["errors"]


def test_more_blocks_extend_a_study_and_another_scenario_is_refused():
    compare([matched], realizations=10, output_dir="out")
    for blocks in (40, 20):
        resumed = compare([matched], realizations=blocks, output_dir="out")
        assert figures(resumed) == figures(compare([matched], realizations=blocks))
    with pytest.raises(ValueError, match="num_antennas was 10 and is now 24"):
        compare(
            [matched],
            small(cell_radius=300, interferer_density=1e-5, pilot_length=7),
            output_dir="out",
        )


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (
            lambda scores, hit: 1 / int(not hit.any()) * scores,
            "raised ZeroDivisionError on block 23",
        ),
        (lambda scores, hit: scores.where(~hit[..., None], torch.nan), "returned NaN on block 23"),
        (
            lambda scores, hit: scores[..., : 5 if hit.any() else None],
            "on block 23, returned shape",
        ),
        (lambda scores, hit: scores + 1j, "on block 0, .*real"),
    ],
)
def test_a_failure_names_the_detector_and_the_block_and_the_others_finish(fault, message):
    spoilt = SCENARIO.sample(1, start=23).y[0, 0, 0]

    def faulty(y, pilots, gains, noise_power):
        return fault(matched(y, pilots, gains, noise_power), y[..., 0, 0] == spoilt)

    with pytest.raises(gfd.DetectorError, match=f"'faulty',? {message}") as caught:
        compare([faulty, "joint_ml"], batch_size=16, output_dir="out")
    assert figures(caught.value.results) == figures(compare(["joint_ml"]))
    mended = compare({"faulty": matched, "joint_ml": "joint_ml"}, output_dir="out")
    assert mended.rows[1] == caught.value.results.rows[0]


def test_early_stopping_is_at_the_first_block_that_reaches_the_target():
    rows = [
        compare([matched], realizations=400, target_errors=150, batch_size=size).rows[0]
        for size in (7, 64)
    ]
    assert figures(rows[:1]) == figures(rows[1:]) and rows[0]["errors"] >= 150
    assert compare([matched], realizations=rows[0]["blocks"] - 1).rows[0]["errors"] < 150


def test_scores_from_elsewhere_join_the_paired_table():
    batch = SCENARIO.sample(50)
    scores = rescaled(*batch[:4]).numpy()
    savemat("theirs.mat", {"theirs": scores.T, "seconds": 3})
    np.savetxt("theirs.csv", scores, delimiter=",")
    for source, blocks in ((batch, 40), (SCENARIO, 50)):
        detectors = {"ML": "covariance_ml", "a": scores, "b": "theirs.mat", "c": "theirs.csv"}
        results = compare(detectors, source, realizations=None, genie=False)
        assert {(r["errors"], r["blocks"]) for r in results.rows} == {
            (results.rows[0]["errors"], blocks)
        }
        assert [pair["difference"] for pair in results.differences] == [0] * 6
        # Equal errors in a few blocks do not show that two detectors never differ.
        assert all(0 < pair["difference_high"] < 0.005 for pair in results.differences)
    with pytest.warns(gfd.DataWarning, match="for other blocks"):
        compare({"a": scores}, seed=1)
    with pytest.raises(ValueError, match="a file for each"):
        compare({"a": scores}, sweep={"num_antennas": [4, 10]})
    with pytest.raises(ValueError, match="all 50 block"):
        compare({"a": scores[:45]}, batch)


STUDY = """
import os, signal, sys
import numpy as np
import gfd_torch as gfd

def random_order(y, pilots, gains, noise_power):
    rows = np.random.permutation(len(y))[:5]
    return np.sum(np.abs(pilots[rows].conj().T @ y[rows]) ** 2, axis=1)

def batched(y, pilots, gains, noise_power):
    return 300 * gfd.CovarianceML()(y, pilots, gains, noise_power).activity - 70

def generate(n, seed, num_antennas=8):
    return gfd.Scenario(num_devices=20, pilot_length=8, num_antennas=num_antennas).sample(n, seed)

def study(folder):
    gfd.Results.write_plots = lambda *_: []
    for name, source in (("a", gfd.Scenario(num_devices=20, pilot_length=8)), ("b", generate)):
        gfd.compare([random_order, batched], source, realizations=45, batch_size=4, progress=False,
                    sweep={"num_antennas": [8, 16]}, output_dir=f"{folder}/{name}")

if __name__ == "__main__":
    if sys.argv[1:] == ["killed", "now"]:
        draw = gfd.Scenario.sample_with_truth
        def dying(self, n, seed, start=0, **keywords):
            if start > 20:
                os.kill(os.getpid(), signal.SIGKILL)
            return draw(self, n, seed, start=start, **keywords)
        gfd.Scenario.sample_with_truth = dying
    study(sys.argv[1])
"""


@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
def test_counts_are_the_same_in_one_process_in_two_and_after_a_kill():
    Path("study.py").write_text(STUDY)
    torchrun("study.py", "two")
    assert subprocess.run([sys.executable, "study.py", "killed", "now"]).returncode < 0
    assert Path("killed/a/blocks/point0.npz").exists() and not Path("killed/a/results.csv").exists()
    names = {"__name__": "study"}
    exec(STUDY, names)
    for folder in ("one", "killed"):
        names["study"](folder)
    for name in "ab":
        one, two, killed = (gfd.load_results(f"{f}/{name}") for f in ("one", "two", "killed"))
        assert figures(one) == figures(two) == figures(killed) and one.roc == two.roc == killed.roc


@pytest.mark.parametrize(
    ("detectors", "settings", "message"),
    [
        ([], {}, "empty"),
        ([3], {}, "Expected a detector"),
        ([matched, matched], {}, "repeats a name"),
        ([matched], {"blocks": 4}, "no argument `blocks`. Did you mean `realizations`"),
        ([matched], {"sweep": {"snr": [1]}}, "sweep.field"),
        ([matched], {"sweep": {"pilot_length": 4}}, "list of different numbers"),
        ([matched], {"source": 3}, "Expected the source"),
        (["ep"], {"source": SCENARIO.sample(9)}, "'ep'.*activity_prior=IndependentPrior"),
        (["genie"], {"source": SCENARIO.sample(9)}, "only a Scenario"),
        (["joint_ml_coop"], {"source": SCENARIO.sample(9)}, "several APs"),
        ([lambda scenario: matched], {"source": SCENARIO.sample(9)}, "have none"),
    ],
)
def test_mistakes(detectors, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(detectors, **settings)


def test_scores_as_spreadsheets_save_them():
    def read(text):
        Path("scores.csv").write_text(text, encoding="utf-8-sig")
        return gfd.Scores("scores.csv").matrix({3}, None).tolist()

    assert read("0,5;1;2e-3\r\n4;5;6,25\r\n") == [[0.5, 1, 0.002], [4, 5, 6.25]]
    with pytest.raises(ValueError, match="#DIV/0!"):
        read("1,2,3\n#DIV/0!,5,6\n")
    with pytest.raises(ValueError, match="thousands separator"):
        read("1,200\t0.5\t3\n")
