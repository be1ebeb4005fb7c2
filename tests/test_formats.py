"""Files as each format version wrote them. These fixtures never change; a new version adds its
own."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DATA, read_rows
from scipy.io import loadmat

from gfd_torch import load_detector

SCENARIO = [
    f"scenario.{setting}"
    for setting in (
        "num_devices=8",
        "pilot_length=4",
        "num_antennas=8",
        "deployment_seed=0",
        "activity.p=0.25",
    )
]
TRAINING = [
    "data.steps_per_epoch=3",
    "data.validation_blocks=8",
    "trainer.max_epochs=2",
    "test_blocks=0",
]


@pytest.mark.parametrize("suffix", ["mat", "npz", "pt", "h5"])
def test_blocks_and_detections(gfd, suffix):
    _, output, _ = gfd("detect", DATA / f"blocks_v1.{suffix}", "-o", "found.npz")
    found, stored = np.load("found.npz"), np.load(DATA / "detection_v1.npz")
    assert "Against the labels" in output and set(stored) <= set(found)
    np.testing.assert_allclose(found["activity"], stored["activity"], atol=0.03)


@pytest.mark.parametrize(
    "name", ["unrolled_cd", "corrected_cd", "learned_amp", "covariance_mlp", "transformer"]
)
def test_detectors_give_the_scores_they_gave(name):
    blocks, detector = (
        np.load(DATA / "blocks_v1.npz"),
        load_detector(DATA / f"detector_v1_{name}.npz"),
    )
    found = detector(*(blocks[key] for key in ("y", "pilots", "gains", "noise_power")))
    np.testing.assert_allclose(
        found.activity, np.load(DATA / "detector_v1_scores.npz")[name], atol=1e-5
    )
    assert detector.scenario.num_devices == 8 and detector.training_record["steps"] == 3


@pytest.mark.filterwarnings("error:Since .* was saved")
@pytest.mark.parametrize("version", [1, 3])
def test_a_checkpoint_trains_on(gfd, version, no_plots):
    path = DATA / f"checkpoint_v{version}.ckpt"
    status, _, errors = gfd("fit", *SCENARIO, *TRAINING, f"ckpt_path={path}", "output_dir=out")
    assert status == 0, errors
    assert load_detector("out/detector.npz").training_record["steps"] == 6


def test_a_study_is_redrawn_and_resumed(gfd):
    shutil.copytree(DATA / "study_v1", "study")
    assert gfd("plot", "study")[0] == 0
    assert (
        gfd(
            "evaluate", *SCENARIO, "detectors=[joint_map,ep]", "realizations=8", "output_dir=study"
        )[0]
        == 0
    )
    # Even the times are the stored ones, so nothing was run again.
    for old, new in zip(
        read_rows(DATA / "study_v1/results.csv"), read_rows("study/results.csv"), strict=True
    ):
        assert all(new[key] == old[key] for key in ("detector", "blocks", "ms_per_block"))
        # EP was reported at 0.5, and that figure now stands beside its best.
        same = "error_at_half" if old["detector"] == "ep" else "error_probability"
        assert new[same] == old["error_probability"]


def test_an_earlier_revision_s_counts_are_kept_but_never_added_to(gfd, no_plots):
    shutil.copytree(DATA / "study_v2", "study")
    words = "evaluate", *SCENARIO, "detectors=[joint_map,ep]"
    for _ in range(2):
        assert "ep are those of an earlier" in gfd(*words, "realizations=8", "output_dir=study")[1]
    assert "ep has improved" in gfd(*words, "realizations=12", "output_dir=study")[1]
    assert "improved" not in gfd(*words, "realizations=12", "output_dir=study")[1]
    gfd(*words, "realizations=12", "output_dir=fresh")
    resumed, fresh = (read_rows(f"{name}/roc.csv") for name in ("study", "fresh"))
    assert [r for r in resumed if r["detector"] == "ep"] == [
        r for r in fresh if r["detector"] == "ep"
    ]


def test_the_simulator_still_draws_the_stored_blocks(gfd):
    gfd("simulate", "again.npz", "--blocks", 3, *SCENARIO)
    np.testing.assert_allclose(
        np.load("again.npz")["y"], np.load(DATA / "blocks_v1.npz")["y"], rtol=1e-3
    )


def test_version_2_files_open(gfd):
    shutil.copytree(DATA / "study_v2", "study")
    words = "detectors=[joint_map,ep]", "realizations=8", "output_dir=study"
    assert gfd("plot", "study")[0] == gfd("evaluate", *SCENARIO, *words)[0] == 0
    stored = read_rows(DATA / "study_v2/results.csv")
    for old, new in zip(stored, read_rows("study/results.csv"), strict=True):
        assert list(new.items())[: len(old)] == list(old.items())
    assert (
        gfd(
            "fit",
            *SCENARIO,
            *TRAINING,
            f"ckpt_path={DATA / 'checkpoint_v2.ckpt'}",
            "output_dir=out",
        )[0]
        == 0
    )
    assert load_detector("out/detector.npz").training_record["steps"] == 6
    own = load_detector(DATA / "detector_v2_own.npz", network=Bias)
    assert (own.network.bias.tolist(), own.threshold) == ([0.25] * 8, 0.375)
    gfd("detect", DATA / "blocks_v1.npz", "-o", "found.mat")
    found, stored = loadmat("found.mat"), loadmat(DATA / "detection_v2.mat")
    np.testing.assert_allclose(found["activity"], stored["activity"], atol=0.03)


class Bias(torch.nn.Module):
    def __init__(self, devices):
        super().__init__()
        self.devices, self.bias = devices, torch.nn.Parameter(torch.zeros(devices))


def test_unfinished_and_unnamed_version_1_runs_resume(gfd, no_plots):
    """Their folders are found by the hashes that version 1 gave them."""
    shutil.copytree(DATA / "unfinished_v1", "outputs")
    (study,), (training,) = Path("outputs").glob("comparison-*"), Path("outputs").glob("unrolled*")
    words = *SCENARIO, "detectors=[joint_map,amp]", "realizations=12"
    assert str(study) in gfd("evaluate", *words)[1]
    stored = read_rows(DATA / "unfinished_v1_finished.csv")
    for old, new in zip(stored, read_rows(study / "results.csv"), strict=True):
        assert (
            old["error_probability"]
            == new["error_at_half" if old["detector"] == "amp" else "error_probability"]
        )
    assert f"Resuming from {training}" in gfd("fit", *SCENARIO, *TRAINING)[1]
    assert load_detector(training / "detector.npz").training_record["steps"] == 6


def test_a_run_that_lost_its_pilots_imaginary_part_is_not_resumed(gfd):
    shutil.copytree(DATA / "lossy_v1", "lossy")
    words = *SCENARIO, "scenario.pilots=lossy/pilots.npz"
    for command in (
        ("evaluate", *words, "detectors=[joint_ml]", "realizations=2", "output_dir=lossy/study"),
        ("fit", *words, *TRAINING, "output_dir=lossy/run"),
        ("fit", *words, *TRAINING, "ckpt_path=lossy/run/checkpoints/last.ckpt"),
    ):
        status, _, errors = gfd(*command)
        assert status == 2 and "dropped the imaginary part" in errors


def test_version_2_blocks_keep_their_signal_model_and_their_seed(gfd):
    words = "signal.max_delay=1", "signal.choices=2", "signal.rician_factor=1", "adc_bits=5"
    cell = "scenario=cell_free", "layout.num_aps=2", "layout.side=300", "pilots=qpsk"
    gfd("simulate", "again.npz", "--blocks", 2, *cell, *SCENARIO, *words)
    again, stored = np.load("again.npz"), np.load(DATA / "blocks_v2.npz")
    for name in stored:
        np.testing.assert_allclose(again[name], stored[name], rtol=1e-3)
    assert "PilotChoice(choices=2)" in gfd("detect", DATA / "blocks_v2.npz", "--cooperative")[1]


@pytest.mark.parametrize("name", ["universal", "transformer"])
def test_version_3_detectors_give_the_scores_they_gave(name):
    blocks, detector = (
        np.load(DATA / "blocks_v1.npz"),
        load_detector(DATA / f"detector_v3_{name}.npz"),
    )
    found = detector(*(blocks[key] for key in ("y", "pilots", "gains", "noise_power")))
    stored = np.load(DATA / "detector_v3_scores.npz")[name]
    np.testing.assert_allclose(found.activity, stored, atol=1e-5)


def test_a_transformer_run_from_before_coherence_trains_on_in_its_own_design(gfd, no_plots):
    shutil.copytree(DATA / "transformer_run_v1", "run")
    model = "model=activity_transformer", "model.width=4", "model.layers=1"
    status, output, errors = gfd("fit", *model, *SCENARIO, *TRAINING, "output_dir=run")
    assert status == 0 and "Resuming" in output, errors
    detector = load_detector("run/detector.npz")
    assert not detector.coherence and detector.training_record["steps"] == 6


def test_version_2_runs_of_a_users_code_resume_unless_it_behaves_differently(gfd, no_plots):
    shutil.copytree(DATA / "own_runs_v2", "outputs")
    source, found = Path("outputs/mine.py").read_text(), "outputs/network-d671d4a2"
    words = "fit", "model=mine.py:Net", "data=mine.py:generate", "data.batch_size=4", *TRAINING
    words += ("data.steps_per_epoch=2",)
    for edited in ("2.0, 0.0", "1.0, 0.3"):
        Path("mine.py").write_text(source.replace("1.0, 0.0", edited))
        assert "validation loss of the stored weights" in gfd(*words, f"output_dir={found}")[2]
    Path("mine.py").write_text(source.replace("A user's", "My"))
    assert f"Resuming from {found}" in gfd(*words)[1]
    assert torch.load(f"{found}/checkpoints/last.ckpt", weights_only=True)["global_step"] == 4
    stopped = "optimiser.learning_rate=1e-30", "patience=1", "output_dir=outputs/stopped"
    assert (
        "no step was trained. It stopped early" in gfd(*words, *stopped, "trainer.max_epochs=9")[1]
    )
