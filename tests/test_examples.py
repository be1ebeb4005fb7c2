"""Each example, at a small size, ends in its figure."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from scipy.io import savemat

import gfd_torch as gfd


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("own_detector", {"blocks": 8}),
        ("own_network", {"steps": 15, "blocks": 16}),
        ("own_receiver", {"blocks": 8, "lengths": (14, 22)}),
        ("own_data", {"blocks": 10}),
        ("paper_figure", {"blocks": 8, "antennas": [8], "lengths": [10, 12]}),
    ],
)
def test_example(name, sizes, empty_folder, no_plots):
    results = example(name)["main"](**sizes)
    assert all(row["equal_error_rate"] < 0.3 for row in results.rows)
    assert Path(f"{name}.png").stat().st_size > 1e4


def test_a_model_of_ones_own_helps_the_detectors_that_know_it(empty_folder, no_plots):
    *_, ml, ep, unaware_ml, unaware_ep = example("own_signal_model")["main"](blocks=4).rows
    assert 3 * max(ml["errors"], ep["errors"]) < min(unaware_ml["errors"], unaware_ep["errors"])
    assert Path("own_signal_model.png").stat().st_size > 1e4


def test_sionnas_channels(empty_folder):
    pytest.importorskip("sionna")
    rayleigh, urban = example("sionna_channels")["main"](blocks=12, pool_size=32)
    assert urban.rows[0]["equal_error_rate"] < 0.2 and urban.roc != rayleigh.roc
    assert Path("sionna_channels.png").exists()


def test_the_matlab_round_trip(empty_folder):
    """Without MATLAB or Octave, the same detector in NumPy stands in for the script."""
    capon, batch = example("own_detector")["capon"], gfd.Scenario(num_devices=200).sample(10)
    blocks = zip(*(part.numpy() for part in batch[:3]), strict=True)
    scores = np.array([capon(*block, batch.noise_power) for block in blocks])
    if not (shutil.which("matlab") or shutil.which("octave")):
        savemat("scores.mat", {"scores": scores})
    theirs = example("matlab_round_trip")["main"](blocks=10).rows[0]
    ours = gfd.compare({"capon": capon}, "blocks.mat").rows[0]
    assert theirs["errors"] == ours["errors"] and theirs["held_out_error"] == ours["held_out_error"]
    assert Path("matlab_round_trip.png").exists()
