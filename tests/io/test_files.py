"""`gfd detect` on files as people save them, and as they get damaged."""

import struct
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import torch
from helpers import read_rows, small
from savers import WRITERS, save_hdf5, save_npz, save_v5, save_v7, save_v73
from scipy.io import loadmat

from gfd_torch import JointML
from gfd_torch.io import blocks
from gfd_torch.io.writers import write_csv

BATCH = small().sample(3, seed=1)
CLEAN = {name: np.asarray(getattr(BATCH, name)) for name in ("y", "pilots", "gains", "noise_power")}
LAST = {name: np.moveaxis(array, 0, -1) if array.ndim else array for name, array in CLEAN.items()}
ONE = {name: array[0] if array.ndim else array for name, array in CLEAN.items()}


def expected(arrays):
    return JointML()(*(arrays[name] for name in CLEAN)).activity.numpy()


@pytest.mark.parametrize("save", WRITERS)
@pytest.mark.parametrize("chunk_bytes", [1, 2**26])
def test_every_format_and_layout(detect, save, chunk_bytes, monkeypatch):
    monkeypatch.setattr(blocks, "_CHUNK_BYTES", chunk_bytes)
    shared = CLEAN | {
        "pilots": ONE["pilots"],
        "gains": ONE["gains"],
        "noise_power": np.array([0.1, 0.2, 0.3]),
    }
    one_antenna = CLEAN | {"y": CLEAN["y"][..., :1]}
    square, real = ONE | {"y": ONE["y"][:, :9]}, ONE | {"pilots": ONE["pilots"].real}
    for saved, meant in (
        (CLEAN, CLEAN),
        (LAST, CLEAN),
        ({name: np.array(array, order="F") for name, array in LAST.items()}, CLEAN),
        (ONE | {"gains": ONE["gains"][None]}, ONE),
        (ONE | {"gains": ONE["gains"][:, None]}, ONE),
        (ONE | {"y": ONE["y"][None]}, ONE),
        (ONE | {"pilots": ONE["pilots"].T}, ONE),
        (ONE | {"y": ONE["y"][:, 0]}, ONE | {"y": ONE["y"][:, :1]}),
        (LAST | {"y": LAST["y"][:, :1]}, one_antenna),
        *((same, same) for same in (shared, one_antenna, square, real)),
    ):
        np.testing.assert_allclose(detect(saved, save=save), expected(meant), atol=1e-6)


def test_precision_byte_order_units_and_names(detect):
    single = {name: a.astype("c8" if np.iscomplexobj(a) else "f4") for name, a in CLEAN.items()}
    decibels = CLEAN | {"gains": 10 * np.log10(CLEAN["gains"]), "noise_power": -10}
    covariance = {"covariance": CLEAN["y"] @ CLEAN["y"].conj().swapaxes(1, 2) / 24}
    rest = {name: CLEAN[name] for name in ("pilots", "gains", "noise_power")}
    for found in (
        detect(single, save=save_v7),
        detect({name: a.astype(a.dtype.newbyteorder()) for name, a in CLEAN.items()}),
        detect(decibels, "--gains-db", "--noise-db"),
        detect(CLEAN | {"noise_power": 7}, "--noise-power=-10", "--noise-db"),
        detect(rest | covariance, "--num-antennas", 24),
        detect(rest | covariance | {"num_antennas": 24}, save=save_v73),
        detect(rest | {"Y": LAST["y"]}, "--var", "y=Y", "--axes", "y=LMB"),
        detect(
            {"run": {"data": LAST}, "note": "text", "cells": np.array([1, "a"], object)},
            save=save_v7,
        ),
        detect({f"run/{name}": array for name, array in LAST.items()}, save=save_v73),
        detect(CLEAN | {"notes": np.array([print], object)}),
    ):
        np.testing.assert_allclose(found, expected(CLEAN), atol=1e-3)
    assert "--gains-db" in detect(decibels | {"gains": -CLEAN["gains"]})


def test_doubt_is_an_error_that_names_the_flag(detect):
    cube = ONE | {"y": np.stack([ONE["y"]] * 9)}
    message = detect(cube)
    assert "y [9, 9, 24]" in message and "--axes y=BLM or --axes y=LMB" in message
    assert detect(cube, "--axes", "y=BLM").shape == (9, 20)
    assert "--var y=a.y or --var y=b.y" in detect({"a": CLEAN, "b": CLEAN}, save=save_v7)
    message = detect({"Y": ONE["y"], "P": ONE["pilots"]})
    assert "Y [9, 24], P [9, 20]" in message and "--var y=NAME" in message
    assert "--axes y=BLM or --axes y=ML" in detect(ONE | {"y": ONE["y"].T})
    assert "do not fit" in detect(ONE | {"gains": np.ones(7)})
    assert "letters" in detect(ONE, "--axes", "y=LX")


class Trap:
    def __reduce__(self):
        return open, ("sprung", "w")


def test_nothing_is_unpickled(detect, tmp_path):
    assert "Python objects" in detect(ONE | {"noise_power": np.array(Trap(), object)})
    assert "Python objects" in detect(
        {"y": Trap()}, save=lambda path, content: torch.save(content, path)
    )
    assert not (tmp_path / "sprung").exists()


def test_octave_text_gets_the_cure(detect):
    assert "-v7" in detect(
        "# Created by Octave 7.3.0\n# name: y\n", save=lambda path, text: path.write_text(text)
    )


@pytest.mark.parametrize("save", WRITERS)
def test_damaged_files_get_one_line(detect, save, tmp_path):
    save(tmp_path / "whole", ONE)
    whole, rng = (tmp_path / "whole").read_bytes(), np.random.default_rng(0)

    def outcome(data):
        return detect(data, save=lambda path, data: path.write_bytes(data))

    for length in (0, 3, 100, 140, len(whole) // 2, len(whole) - 9):
        assert outcome(whole[:length]).count("\n") == 1
    for position in [*rng.integers(0, 400, 15), *rng.integers(0, len(whole), 15)]:
        found = outcome(whole[:position] + rng.bytes(4) + whole[position + 4 :])
        # Formats without checksums cannot notice damage to the numbers themselves.
        assert (
            found.splitlines()[-1].startswith("gfd: ")
            if isinstance(found, str)
            else np.isfinite(found).all()
        )


def test_a_damaged_hdf5_number_type_is_not_read(detect, tmp_path):
    save_hdf5(tmp_path / "whole", ONE)
    # The exponent bias of the first float64, which makes h5py widen it over its neighbour.
    damaged = (tmp_path / "whole").read_bytes().replace(b"\x34\xff\x03\0\0", b"\x34\xff\x7f\0\0", 1)
    assert "damaged" in detect(damaged, save=lambda path, data: path.write_bytes(data))


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and an address-space limit")
def test_a_damaged_matlab_size_is_refused_under_a_memory_cap(tmp_path):
    save_v5(tmp_path / "b.mat", ONE)
    whole = (tmp_path / "b.mat").read_bytes()
    (tmp_path / "b.mat").write_bytes(
        whole.replace(struct.pack("<ii", 9, 24), struct.pack("<ii", 9 << 14, 24 << 14))
    )
    code = """
import resource, sys
import gfd_torch.cli.detect
from gfd_torch.cli.main import main
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 2**28
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
sys.exit(main(["detect", "b.mat"]))
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 2 and "size that its header gives" in done.stderr


def test_huge_claims_are_refused_before_memory_is_taken(detect):
    def hollow_hdf5(path, _):
        with h5py.File(path, "w") as file:
            for name, shape in (
                ("y", (4000, 10**6)),
                ("pilots", (4000, 50)),
                ("gains", (50,)),
                ("noise_power", ()),
            ):
                file.create_dataset(name, shape, "c16")

    def lying_npz(path, _):
        with zipfile.ZipFile(path, "w") as archive, archive.open("y.npy", "w") as member:
            np.lib.format.write_array_header_1_0(
                member, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
            )

    assert "limit" in detect(None, save=hollow_hdf5)
    assert "damaged" in detect(None, save=lying_npz)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".pt", ".h5"])
@pytest.mark.parametrize("count", [1, 7])
@pytest.mark.parametrize("cooperative", [False, True])
def test_simulate_then_detect_scores_itself(gfd, suffix, count, cooperative):
    # Sizes that coincide, which only the file's own description can settle.
    settings = [
        "num_devices=7",
        "pilot_length=7",
        "num_antennas=7",
        "neighbour_devices=1",
        "interferer_density=1e-6",
    ]
    assert (
        gfd("simulate", f"b{suffix}", "--blocks", count, *settings, f"cooperative={cooperative}")[0]
        == 0
    )
    status, output, _ = gfd(
        "detect", f"b{suffix}", "--detector", "joint_map", *["--cooperative"] * cooperative
    )
    assert status == 0 and float(output.split("error probability ")[1].split(";")[0]) < 0.05


@pytest.mark.parametrize(
    "name", ["covariance-ml", "joint_map", "ep", "AMP", "group-lasso", "nnls", "short-pilots"]
)
def test_every_detector_finds_clear_devices(gfd, name):
    batch = small(pilot_length=16, num_antennas=128, power_control=1, interferer_density=0).sample(
        1, seed=1
    )
    save_npz("b.npz", batch._asdict())
    status, output, _ = gfd("detect", "b.npz", "--detector", name, "--count-from", 1)
    listed = " ".join(str(n + 1) for n in np.flatnonzero(batch.activity))
    assert status == 0 and listed and f"active devices: {listed}\n" in output


def test_outputs(gfd, tmp_path):
    save_npz("b.npz", CLEAN)
    assert (
        gfd("detect", "b.npz", "-o", "new/f.mat")[0]
        == gfd("detect", "b.npz", "-o", "f.csv")[0]
        == 0
    )
    np.testing.assert_allclose(loadmat("new/f.mat")["activity"], expected(CLEAN))
    np.testing.assert_allclose(
        [float(r["activity"]) for r in read_rows("f.csv")], expected(CLEAN).ravel(), atol=1e-7
    )
    _, output, errors = gfd("detect", "b.npz", "--unknown-gains")
    assert "strongest devices" in output, errors
    before = (tmp_path / "b.npz").read_bytes()
    (tmp_path / "link.npz").symlink_to("b.npz")
    assert "replace an input" in gfd("detect", "b.npz", "-o", "link.npz")[2]
    assert "ending in" in gfd("detect", "b.npz", "-o", "f.xlsx")[2]
    assert (tmp_path / "b.npz").read_bytes() == before


def test_csv_keeps_names_as_text_and_survives_a_failed_write(tmp_path):
    path = tmp_path / "t.csv"
    write_csv(path, ["name", "x"], [{"name": "=1+1", "x": -2.5}])
    with pytest.raises(AttributeError):
        write_csv(path, ["name"], [None])
    assert (
        read_rows(path) == [{"name": "'=1+1", "x": "-2.5"}] and len(list(tmp_path.iterdir())) == 1
    )
