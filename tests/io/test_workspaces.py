"""What people really save: odd types beside the blocks, and the blocks in odd forms."""

import argparse
import collections
import datetime
import pathlib
import struct
import zlib

import h5py
import numpy as np
import pytest
import torch
from helpers import gaussian
from savers import WRITERS, save_hdf5, save_npz, save_v4, save_v5, save_v7, save_v73
from scipy import sparse
from scipy.io import loadmat

from gfd_torch import JointML
from gfd_torch.io.workspace import read_matrix

RNG = np.random.default_rng(0)
L, M, N, B = 10, 24, 30, 3
PILOTS, GAINS, NOISE = gaussian(RNG, L, N), RNG.uniform(1e-12, 2e-12, N), 1e-13
SUPPORTS = [[1, 12, 29], [0, 7], [4]]
ACTIVE = np.array([np.isin(np.arange(N), support) for support in SUPPORTS])
Y = PILOTS @ (np.sqrt(GAINS * ACTIVE)[..., None] * gaussian(RNG, B, N, M))
Y += np.sqrt(NOISE) * gaussian(RNG, B, L, M)
MANY = {"y": Y, "pilots": PILOTS, "gains": GAINS, "noise_power": NOISE}
ONE = MANY | {"y": Y[0]}
SCORES = JointML()(*MANY.values()).activity.numpy()


def cell(*entries):
    made = np.empty(len(entries), object)
    for k, entry in enumerate(entries):
        made[k] = entry
    return made


def save_torch(path, content):
    torch.save(content, path)


def parts(array, axis=-1):
    return np.stack([array.real, array.imag], axis)


def without(arrays, name):
    return {key: value for key, value in arrays.items() if key != name}


def tensors(arrays):
    return {name: torch.tensor(np.array(array)) for name, array in arrays.items()}


def save_v73_with_cell_and_sparse(path, arrays):
    def compound(array):
        return np.rec.fromarrays([array.real, array.imag], names="real,imag")

    save_v73(path, without(without(arrays, "y"), "pilots"))
    with h5py.File(path, "r+") as file:
        for b, block in enumerate(arrays["y"]):
            file[f"#refs#/{b}"] = compound(block.T)
        references = [[file[f"#refs#/{b}"].ref] for b in range(len(arrays["y"]))]
        file.create_dataset("y", data=references, dtype=h5py.ref_dtype)
        matrix, group = sparse.csc_array(arrays["pilots"]), file.create_group("pilots")
        group.attrs["MATLAB_sparse"] = L
        group.update({"data": compound(matrix.data), "ir": matrix.indices, "jc": matrix.indptr})


FORMS = {
    "sparse": (MANY | {"pilots": sparse.csc_array(PILOTS)}, save_v7),
    "sparse diagonal": (MANY | {"gains": sparse.diags_array(GAINS).tocsc()}, save_v5),
    "diagonal": (MANY | {"gains": np.diag(GAINS)}, save_npz),
    "a diagonal for each block": (MANY | {"gains": np.stack([np.diag(GAINS)] * B, -1)}, save_v7),
    "cell": (MANY | {"y": cell(*Y), "gains": cell(*[GAINS] * B)}, save_v7),
    "struct array": (
        without(MANY, "y") | {"run": np.array([(y,) for y in Y], [("y", "O")])},
        save_v7,
    ),
    "v7.3 cell and sparse": (MANY, save_v73_with_cell_and_sparse),
    "object array": (MANY | {"y": cell(*Y)}, save_npz),
    "parts by name": (without(MANY, "y") | {"y_re": Y.real, "y_im": Y.imag}, save_npz),
    "parts beside": (MANY | {"y": Y.real, "y_imag": Y.imag}, save_hdf5),
    "parts in a struct": (MANY | {"y": {"real": Y.real, "imag": Y.imag}}, save_v7),
    "parts last": (MANY | {"y": parts(Y), "pilots": parts(PILOTS)}, save_npz),
    "parts as channels": (MANY | {"y": parts(Y, 1), "pilots": parts(PILOTS, 0)}, save_npz),
    "list of tensors": (tensors(MANY) | {"y": list(torch.tensor(Y))}, save_torch),
    "tensor views": (
        MANY
        | {"y": torch.tensor(Y.conj().T.copy()).permute(2, 1, 0).conj()}
        | {"pilots": torch.tensor(PILOTS).to_sparse()}
        | {"gains": torch.nn.Parameter(torch.tensor(GAINS))},
        save_torch,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_plain_answer(detect, form):
    arrays, save = FORMS[form]
    np.testing.assert_allclose(detect(arrays, save=save), SCORES, atol=1e-6)


def test_version_4_and_variables_from_other_files(detect):
    found = detect(ONE | {"note": "text", "pilots": sparse.csc_array(PILOTS)}, save=save_v4)
    np.testing.assert_allclose(found, SCORES[0], atol=1e-6)
    np.save("codebook.npy", PILOTS)
    arrays = without(without(MANY, "y"), "pilots") | {"I": Y.real, "Q": Y.imag}
    found = detect(arrays, "--var", "y=I,Q", "--var", "pilots=codebook.npy")
    np.testing.assert_allclose(found, SCORES, atol=1e-6)


@pytest.mark.parametrize(
    "kind",
    [
        "bool",
        "uint8",
        "int8",
        "int16",
        "int32",
        "int64",
        "bfloat16",
        "half",
        "float",
        "double",
        "cfloat",
        "cdouble",
    ],
)
def test_a_tensor_of_any_usual_type_is_read(empty_folder, kind):
    tensor = torch.arange(6).view(2, 3).to(getattr(torch, kind)).T
    torch.save(tensor, "p.pt")
    assert read_matrix("pilots", "p.pt").tolist() == tensor.tolist()


def test_one_gain_serves_every_device(detect):
    expected = JointML()(Y, PILOTS, np.full(N, 10**-11.8), NOISE).activity
    found = detect(MANY | {"gains": -118}, "--gains-db", save=save_v7)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_cell_of_aps(detect):
    y, gains = np.stack([Y[0], 2 * Y[0]]), np.stack([GAINS, 4 * GAINS])
    found = detect(ONE | {"y": cell(*y), "gains": gains}, "--cooperative", save=save_v7)
    np.testing.assert_allclose(found, JointML(True)(y, PILOTS, gains, NOISE).activity, atol=1e-6)


def with_octave_characters(compressed):
    """Octave states a 2×2 character matrix as four bytes longer than it is."""
    body = struct.pack("<8I", 6, 8, 4, 1, 5, 8, 2, 2) + struct.pack("<II8s", 1, 5, b"names")
    element = struct.pack("<II", 14, len(body) + 12) + body + b"\x10\0\4\0acbd"
    if compressed:
        element = struct.pack("<II", 15, len(packed := zlib.compress(element))) + packed

    def save(path, arrays):
        save_v5(path, arrays)
        path.write_bytes(path.read_bytes()[:128] + element + path.read_bytes()[128:])

    return save


def save_odd_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
        file.update({"note": "text", "nothing": h5py.Empty("f"), "type": np.dtype("f4")})
        file.update({"gone": h5py.SoftLink("/absent"), "loop/again": file})
        file.create_dataset("unset", (2,), h5py.ref_dtype)


UNUSED = {
    "arguments": argparse.Namespace(rate=0.1),
    "log": collections.defaultdict(list, loss=[1.0]),
    "queue": collections.deque([1, 2]),
    "when": datetime.date(2020, 1, 1),
    "where": pathlib.PurePosixPath("a"),
    "model": torch.nn.Linear(2, 2),
    "half": torch.ones(2, dtype=torch.float8_e5m2),
    "scored_devices": "all",
    "set": {1, 2},
}


@pytest.mark.parametrize(
    ("extra", "save"),
    [
        ({}, with_octave_characters(compressed=True)),
        ({}, with_octave_characters(compressed=False)),
        ({}, save_odd_hdf5),
        (UNUSED, save_torch),
        ({"dates": np.zeros(2, "M8[s]"), "table": np.zeros(2, [("é€", "f4")])}, save_npz),
        ({"a": {"activity": 1}, "b": {"activity": 2}, "c": cell("a", cell(1, []))}, save_v7),
    ],
)
def test_an_unused_variable_is_no_obstacle(detect, extra, save):
    np.testing.assert_allclose(detect(MANY | extra, save=save), SCORES, atol=1e-6)


def test_a_message_says_what_is_wrong_with_a_variable(detect):
    assert "`y` in" in (message := detect(MANY | {"y": "text"}, save=save_v7)) and "text" in message
    assert "differ in size" in detect(MANY | {"y": cell(Y[0], Y[1, :4])}, save=save_v7)
    assert "argparse.Namespace" in detect(MANY | {"y": UNUSED["arguments"]}, save=save_torch)
    assert "--axes y=BLMC" in detect(MANY | {"y": parts(Y[:2])})
    found = detect(MANY | {"y": parts(Y[:2])}, "--axes", "y=BLMC")
    np.testing.assert_allclose(found, SCORES[:2], atol=1e-6)
    crowded = {f"a{k}": k for k in range(40)} | {"rx": Y[0]}
    assert "rx [10, 24]" in detect(crowded, save=save_v7)
    complex_prior = MANY | {"activity_probability": 0.1j}
    assert "to be real" in detect(complex_prior, "--detector", "ep")


PADDED = np.array([[1, 12, 29], [0, 7, -1], [4, -1, -1]])


@pytest.mark.parametrize(
    ("arrays", "save", "flags"),
    [
        (ONE | {"activity": np.add(SUPPORTS[0], 1)}, save_v7, []),
        (ONE | {"activity": SUPPORTS[0]}, save_npz, []),
        (ONE | {"activity": np.add(SUPPORTS[0], 1)}, save_npz, ["--labels-from", 1]),
        (MANY | {"activity": cell(*(np.add(s, 1) for s in SUPPORTS))}, save_v7, []),
        (MANY | {"activity": SUPPORTS}, save_torch, []),
        (MANY | {"activity": np.c_[PADDED, [-1] * 3].T + 1}, save_v7, ["--labels-from", 1]),
    ],
)
def test_index_lists_are_labels(gfd, tmp_path, arrays, save, flags):
    save(tmp_path / "b", arrays)
    _, output, errors = gfd("detect", "b", *flags)
    assert "error probability 0.00000" in output and "counted from" in output and not errors


def test_index_lists_that_could_mean_two_things_are_not_guessed(detect):
    named = "--var", "activity=support"
    assert "--labels-from" in detect(ONE | {"support": [0, 7]}, *named, save=save_v7)
    assert "--labels-from" in detect(ONE | {"support": [2, 30]}, *named)
    assert "exactly one axis" in detect(MANY | {"support": PADDED}, *named)


def test_sizes_and_priors_are_shown(gfd):
    save_npz("b.npz", MANY | {"activity_probability": 0.1})
    _, output, errors = gfd("detect", "b.npz", "--detector", "joint-map")
    assert "y [3, 10, 24] as B×L×M" in output and "N = 30" in output
    assert "activity_probability is 0.1" in output and "independently" in output
    assert "--interference-mean" in errors and "--interference-variance" in errors


def test_as_many_blocks_as_pilot_symbols(detect):
    y, expected = np.resize(Y, (L, L, M)), np.resize(SCORES, (L, N))
    message = detect(MANY | {"y": y.swapaxes(1, 2)})
    assert "--axes y=LMB" in message and "--axes y=BML" in message
    np.testing.assert_allclose(detect(MANY | {"y": np.moveaxis(y, 0, -1)}), expected, atol=1e-6)


def test_the_manuals_matlab_lines_serve_one_block(gfd):
    save_npz("b.npz", ONE | {"noise_power": 5})
    assert gfd("detect", "b.npz", "--noise-db", "--noise-power", "-1.3e2", "-o", "f.mat")[0] == 0
    assert np.flatnonzero(loadmat("f.mat")["active"][0, :]).tolist() == SUPPORTS[0]


SIZES = [f"pilot_length={L}", f"num_devices={N}"]


@pytest.mark.parametrize("save", [*WRITERS, save_v4])
def test_complex_pilots_reach_the_simulator_whole(gfd, tmp_path, save):
    for name, arrays in (
        ("p", {"pilots": PILOTS, "other": np.eye(3)}),
        ("p", {"codebook": PILOTS, "coherence": 0.5}),
        ("p:b", {"a": np.eye(3), "b": PILOTS}),
    ):
        if "endian" not in save.__name__ or "pilots" in arrays:
            save(tmp_path / "p", arrays)
            assert gfd("simulate", "b.npz", f"pilots={name}", *SIZES)[::2] == (0, "")
            np.testing.assert_array_equal(np.load("b.npz")["pilots"][0], PILOTS)


def test_pilots_of_unit_norm_are_pointed_out_and_can_be_normalised(gfd):
    unit = PILOTS / np.linalg.norm(PILOTS, axis=0)
    np.save("p.npy", unit)
    assert "normalise_pilots" in gfd("simulate", "b.npz", "pilots=p.npy", *SIZES)[2]
    for choice, factor in (("false", 1), ("true", L**0.5)):
        assert not gfd("simulate", "b.npz", "pilots=p.npy", f"normalise_pilots={choice}", *SIZES)[2]
        np.testing.assert_allclose(np.load("b.npz")["pilots"][0], factor * unit)


def test_the_command_warns_once_of_a_wrong_unit(gfd):
    save_npz("b.npz", MANY | {"gains": GAINS**0.5})
    status, _, errors = gfd("detect", "b.npz")
    assert status == 0 and "square it" in errors and errors.count("\n") == 1


@pytest.mark.parametrize("role", ["bits", "y_data", "true_channels"])
def test_an_optional_name_in_two_structs_stops_only_those_who_ask_for_it(detect, role):
    saved = MANY | {"sent": {role: np.ones(3)}, "heard": {role: np.ones(3)}}
    np.testing.assert_allclose(detect(saved, save=save_v7), SCORES, atol=1e-6)
    assert f"--var {role}=sent.{role}" in detect(saved, "--var", f"{role}={role}", save=save_v7)


def test_a_choice_that_does_not_fit_is_named_and_the_activity_is_scored(gfd):
    pilots = np.stack([PILOTS, PILOTS.conj()], -1).reshape(L, 2 * N)
    save_npz("b.npz", MANY | {"pilots": pilots, "activity": ACTIVE, "choice": np.zeros(7)})
    words = "detect", "b.npz", "--choices", 2
    status, output, errors = gfd(*words)
    assert status == 0 and "error probability" in output
    assert "`choice` is not used" in output + errors and "Nothing is scored" not in output + errors
    status, _, errors = gfd(*words, "--var", "choice=choice")
    assert status == 2 and "do not fit" in errors
