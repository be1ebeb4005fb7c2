"""Beams and impulsive noise in files and commands."""

from pathlib import Path

import numpy as np
import pytest
from helpers import read_rows
from scipy.io import savemat
from scipy.linalg import dft

import gfd_torch

pytestmark = pytest.mark.usefixtures("no_plots")

CELL = ["num_devices=30", "pilot_length=9", "num_antennas=16", "snr_db=0", "interferer_density=0"]
SPIKES = ["signal.impulse_share=0.03", "signal.impulse_power=500"]


@pytest.mark.parametrize(
    ("suffix", "words"),
    [
        ("npz", ["fading.spread_deg=5", "fading.rows=2", "signal.beam_basis=[2,8]"]),
        ("mat", ["fading.correlation=0.9", "signal.beam_width=4", "signal.beam_basis=basis.npy"]),
        ("mat", SPIKES),
    ],
)
def test_a_simulated_file_brings_its_model(gfd, suffix, words):
    np.save("basis.npy", dft(16, "sqrtn")[:, np.roll(range(16), 3)])
    file = f"b.{suffix}"
    assert gfd("simulate", file, "--blocks", 5, *CELL, *words)[0] == 0
    status, output, errors = gfd("detect", file, "--detector", "covariance-ml")
    assert status == 0 and "Signal model" in output and "warning" not in errors, errors
    rows = []
    for source in ([f"data={file}"], [f"scenario.{word}" for word in (*CELL, *words)]):
        folder = f"output_dir=out{len(rows)}"
        status, _, errors = gfd("evaluate", *source, "detectors=[ep]", "realizations=4", folder)
        assert status == 0, errors
        (row,) = read_rows(f"out{len(rows)}/results.csv")
        rows.append((float(row["errors"]), float(row["threshold"])))
    assert rows[0] == pytest.approx(rows[1], rel=1e-3)


def test_flags_and_keys_give_a_users_file_both_models(gfd):
    signal = [gfd_torch.Beams(2, (2, 8)), gfd_torch.ImpulsiveNoise(0.03, 500)]
    fading = gfd_torch.LocalScattering(5, rows=2)
    scenario = gfd_torch.Scenario.preset(
        "fixed_cell", num_antennas=16, fading=fading, signal=signal
    )
    batch = scenario.sample(4)
    arrays = {name: np.asarray(value) for name, value in batch.as_dict().items()}
    savemat("b.mat", arrays | {"beam_powers": arrays["beam_powers"][0]})
    flags = "--beam-width", 2, "--beam-basis", "2x8", "--impulsive-noise"
    status, _, errors = gfd("detect", "b.mat", *flags, "-o", "found.npz")
    assert status == 0, errors
    expected = gfd_torch.JointML(signal=signal)(*batch[:4], beam_powers=batch.beam_powers)
    np.testing.assert_allclose(np.load("found.npz")["activity"], expected.activity, atol=0.02)
    words = "data=b.mat", "data.signal.impulsive_noise=true", "detectors=[joint_ml]"
    assert "ImpulsiveNoise" in gfd("evaluate", *words)[1]
    assert "ImpulsiveNoise" in str(
        gfd_torch.compare(["joint_ml"], gfd_torch.Data("b.mat", signal=gfd_torch.ImpulsiveNoise()))
    )


def test_detect_names_the_flag_that_helps_in_place_of_gibbs(gfd):
    assert gfd("simulate", "b.npz", "--blocks", 5, *CELL, *SPIKES)[0] == 0
    arrays = np.load("b.npz")
    np.savez("own.npz", **{k: arrays[k] for k in ("y", "pilots", "gains", "noise_power")})
    _, output, errors = gfd("detect", "own.npz")
    assert "--impulsive-noise" in errors and "gibbs" not in output
    _, output, errors = gfd("detect", "own.npz", "--impulsive-noise")
    assert "warning" not in errors and "gibbs" in output


def test_detect_receives_the_data_under_beams(gfd):
    words = "fading.spread_deg=5", "signal.beam_width=2", "payload.symbols=4"
    assert gfd("simulate", "b.mat", "--blocks", 3, *CELL, *words)[0] == 0
    status, _, errors = gfd("detect", "b.mat", "-o", "found.npz")
    assert status == 0, errors
    assert np.load("found.npz")["channels"].shape == (3, 30, 16)


@pytest.mark.parametrize(
    "words",
    [
        "detect b.npz -o kept.npz --var pilots=kept.npz:pilots",
        "detect b.npz -o kept.npz --var pilots=kept.npz:real,kept.npz:imag",
        "detect b.npz -o kept.npz --beam-basis kept.npz",
        "detect b.npz -o kept.npz --signal beam_basis=kept.npz",
        "simulate kept.npz signal.beam_basis=kept.npz",
        "simulate kept.npz scenario.pilots=kept.npz:pilots",
        "simulate kept.npz layout.aps=kept.npz",
    ],
)
def test_an_output_never_replaces_a_file_that_an_option_names(gfd, words):
    Path("kept.npz").write_bytes(b"measured")
    status, _, errors = gfd(*words.split())
    assert status == 2 and "would replace an input" in errors
    assert Path("kept.npz").read_bytes() == b"measured"
