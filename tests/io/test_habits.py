"""Files as radios, other simulators and spreadsheets save them."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, gaussian
from savers import save_npz, save_v7
from scipy.io import loadmat

from gfd_torch import Data, DataWarning, JointML, Scores, check_data, compare
from gfd_torch.detectors import plausibility
from gfd_torch.io import blocks
from gfd_torch.io.workspace import read_matrix

RNG = np.random.default_rng(0)
B, L, M, N = 5, 12, 32, 30
PILOTS, GAINS = gaussian(RNG, L, N), 10 ** RNG.uniform(-11, -10, N)
ACTIVE = RNG.permuted(np.tile(np.arange(N) < 3, (B, 1)), axis=1)
Y = PILOTS @ (np.sqrt(GAINS * ACTIVE)[..., None] * gaussian(RNG, B, N, M))
Y += 1e-6 * gaussian(RNG, B, L, M)
CLEAN = {"y": Y, "pilots": PILOTS, "gains": GAINS, "noise_power": 1e-12, "activity": ACTIVE}
DECIBELS = 10 * np.log10(GAINS)


def scores(y=Y, pilots=PILOTS, gains=GAINS):
    return JointML()(y, pilots, gains, 1e-12).activity.numpy()


def seen_by_a_study(source):
    """The arguments that a detector is given, and the study's notes."""
    seen = []

    def spy(y, pilots, gains, noise_power):
        seen.append((y, pilots, gains))
        return JointML()(y, pilots, gains, noise_power).activity

    results = compare({"spy": spy}, source, progress=False)
    return seen[-1], results


@pytest.mark.parametrize("pilots_too", [False, True])
def test_padding_is_left_out(gfd, monkeypatch, no_plots, pilots_too):
    monkeypatch.setattr(blocks, "_CHUNK_BYTES", 1)
    rows, antennas = np.isin(np.arange(L), [4, 9, 10, 11], invert=True), np.arange(M) < 20
    padded = CLEAN | {"y": Y * rows[:, None] * antennas}
    padded["pilots"] = PILOTS * rows[:, None] if pilots_too else PILOTS
    short = Y[:, rows, :20]
    save_npz("b.npz", padded)
    _, output, errors = gfd("detect", "b.npz", "-o", "f.npz")
    assert "rows 4, 9 to 11" in output and "antennas 20 to 31" in output and not errors
    np.testing.assert_allclose(np.load("f.npz")["activity"], scores(short, PILOTS[rows]), atol=1e-6)
    for source in ("b.npz", padded):
        (y, pilots, _), results = seen_by_a_study(source)
        assert (y.shape[-2:], pilots.shape[-2:]) == ((8, 20), (8, N))
        assert results.rows[0]["errors"] == 0 and "rows 4, 9 to 11" in str(results)
    covariance = padded.pop("y")[..., :20]
    save_npz("c.npz", padded | {"covariance": covariance @ covariance.conj().swapaxes(1, 2) / 20})
    gfd("detect", "c.npz", "--num-antennas", 20, "-o", "f.npz")
    np.testing.assert_allclose(np.load("f.npz")["activity"], scores(short, PILOTS[rows]), atol=1e-6)


@pytest.mark.parametrize("detector", ["joint-ml", "gibbs", "ep"])
def test_each_block_may_have_its_own_pilot_length(gfd, monkeypatch, detector):
    monkeypatch.setattr(blocks, "_CHUNK_BYTES", 1)
    lengths = np.array([8, 8, 12, 10, 8])
    save_npz("b.npz", CLEAN | {"y": Y * (np.arange(L) < lengths[:, None])[..., None]})
    _, output, errors = gfd("detect", "b.npz", "--detector", detector)
    assert "missed 0 of 15 active, false alarms 0" in output and "every block" not in output
    assert errors.count("warning") == 1 and "shorter pilots" in errors


def test_one_pilot_length_at_a_time_serves_amp(detect):
    short = CLEAN | {"y": Y[:, :8], "pilots": PILOTS[:8]}
    padded = CLEAN | {"y": Y * (np.arange(L) < 8)[:, None]}
    np.testing.assert_allclose(*(detect(b, "--detector", "amp") for b in (short, padded)))


def test_axes_of_length_one_and_resource_grids(detect):
    sionna = Y.swapaxes(1, 2)[:, None, :, None]
    grid = {"y": sionna.reshape(B, 1, M, 3, 4), "pilots": PILOTS.T.reshape(N, 1, 3, 4)}
    for found in (
        detect(CLEAN | {"y": sionna}),
        detect(CLEAN | {"y": sionna}, "--axes", "y=BML"),
        detect(CLEAN | {"y": sionna}, "--axes", "y=B1M1L"),
        detect(CLEAN | {"y": np.stack([sionna.real, sionna.imag], -1)}, "--axes", "y=BMLC"),
        detect(CLEAN | {"y": Y[:, None], "gains": np.tile(GAINS, (B, 1, 1))}),
        detect(CLEAN | grid, "--axes", "y=BMLL", "--axes", "pilots=NLL"),
        detect(CLEAN | {"y": grid["y"]}, "--axes", "y=BMLL"),
        detect(
            CLEAN | {"y": Y.transpose(1, 2, 0).reshape(3, 4, M, B, order="F")},
            *("--axes", "y=LLMB"),
            save=save_v7,
        ),
    ):
        np.testing.assert_allclose(found, scores(), atol=1e-6)
    one = CLEAN | {"y": sionna[:1], "activity": ACTIVE[:1]}
    np.testing.assert_allclose(detect(one, "--axes", "y=BML"), scores()[0], atol=1e-6)
    del one["activity"]
    for order in re.findall(r"--axes (y=\w+)", detect(one)):  # each that is offered is taken
        assert not isinstance(detect(one, "--axes", order), str)


@pytest.mark.parametrize(
    ("stored", "advice", "cure"),
    [
        (-DECIBELS, "Negate them\\.", lambda values: -values),
        (23 - DECIBELS, "Negate them, and add ([\\d.]+) dB", lambda values, by: float(by) - values),
        (DECIBELS / 2, "double them", lambda values: 2 * values),
        (DECIBELS * 2, "halve them", lambda values: values / 2),
        (DECIBELS + 30, "subtract (30) dB", lambda values, by: values - float(by)),
        (DECIBELS - 20, "add ([\\d.]+) dB", lambda values, by: values + float(by)),
        (GAINS, "linear already", lambda values: 10 * np.log10(values)),
    ],
)
def test_a_cure_for_decibels_is_in_decibels(gfd, stored, advice, cure):
    save_npz("b.npz", CLEAN | {"gains": stored})
    errors = gfd("detect", "b.npz", "--gains-db")[2]
    found = re.search(advice, errors)
    assert found and "reciprocal" not in errors, errors
    with warnings.catch_warnings(action="error"), pytest.raises(DataWarning, match=advice):
        compare(["joint_ml"], Data(CLEAN | {"gains": stored}, gains_db=True))
    save_npz("b.npz", CLEAN | {"gains": cure(stored, *found.groups())})
    _, output, errors = gfd("detect", "b.npz", "--gains-db")
    assert "missed 0 of 15 active, false alarms 0" in output and not errors


@pytest.mark.filterwarnings("ignore:.*likely differ in their gains")
def test_one_gain_for_all(gfd, detect, no_plots):
    bare, common = {k: v for k, v in CLEAN.items() if k != "gains"}, np.full(N, 1e-11)
    assert "--gains 1" in detect(bare)
    for flags in (("--gains", 1e-11), ("--gains", -110, "--gains-db")):
        np.testing.assert_allclose(detect(bare, *flags), scores(gains=common), atol=1e-6)
    assert "pass --gains-db" in detect(bare, "--gains", -110)
    assert "both" in detect(bare, "--gains", 1, "--unknown-gains")
    save_npz("b.npz", bare)
    for source in (Data("b.npz", gains=1e-11), Data(bare, gains=1e-11), bare | {"gains": 1e-11}):
        np.testing.assert_allclose(seen_by_a_study(source)[0][2].flatten()[:N], common, rtol=1e-6)
    words = "evaluate", "data=b.npz", "detectors=[joint_ml]", "output_dir=out"
    assert "data.gains=" in gfd(*words)[2]
    assert gfd(*words, "data.gains=1e-11")[0] == 0


def test_the_check_can_be_skipped(gfd, monkeypatch, no_plots):
    monkeypatch.setattr(plausibility, "fit_sample", lambda _: pytest.fail("it made a fit"))
    save_npz("b.npz", CLEAN)
    assert gfd("detect", "b.npz", "--no-check")[0] == 0
    assert gfd("evaluate", "data=b.npz", "data.check=false", "detectors=[joint_ml]")[0] == 0
    assert compare(["joint_ml"], Data(CLEAN, check=False), progress=False).rows[0]["errors"] == 0


def test_interference_in_another_unit_is_noticed(gfd):
    prior = {"interference_mean": 2, "interference_variance": 0, "activity_probability": 0.1}
    save_npz("b.npz", CLEAN)
    save_npz("own.npz", CLEAN | prior)
    detect = "detect", "--detector", "joint-map"
    assert "multiple of the noise" in gfd(*detect, "b.npz", "--interference-mean", 2)[2]
    assert "multiple of the noise" in gfd(*detect, "own.npz")[2]
    assert "warning" not in gfd(*detect, "b.npz", "--interference-mean", 2e-12)[2]
    with pytest.warns(DataWarning) as caught:
        compare(["joint_map"], "own.npz", progress=False)
    assert any("multiple of the noise" in str(warning.message) for warning in caught)


def test_a_wrong_keyword_gets_the_nearest_right_one():
    for wrong, right in (
        ("gain_db", "gains_db"),
        ("var", "variables"),
        ("activity_probability", "activity_prior"),
    ):
        with pytest.raises(TypeError, match=f"no argument `{wrong}`. Did you mean `{right}`"):
            Data("b.npz", **{wrong: 1})


def test_an_imaginary_part_of_rounding_size_is_dropped(detect):
    noisy = 1 + 1e-15j
    save_v7("s.mat", {"scores": scores() * noisy})
    assert np.array_equal(Scores("s.mat").matrix({N}, B), scores())
    with pytest.raises(ValueError, match="real part or its magnitude"):
        Scores(scores() * (1 + 0.01j)).matrix({N}, B)
    rounded = CLEAN | {"gains": GAINS * noisy, "noise_power": 1e-12 * noisy}
    np.testing.assert_allclose(detect(rounded), scores(), atol=1e-6)
    np.testing.assert_allclose(
        detect(rounded | {"gains": DECIBELS * noisy}, "--gains-db"), scores(), atol=1e-6
    )
    assert not check_data(*list(rounded.values())[:4])
    assert "complex" in detect(CLEAN | {"gains": GAINS * 1j})


@pytest.mark.parametrize("count", [1, 3])
def test_matlab_files_compare_directly_and_count_in_doubles(gfd, count):
    gfd("simulate", "b.mat", "--blocks", count, "num_devices=20", "signal.max_delay=1")
    gfd("detect", "b.mat", "-o", "f.mat")
    data, found = loadmat("b.mat"), loadmat("f.mat")
    assert data["activity"].shape == (20, count) and found["active"].shape == (count, 20)
    assert np.array_equal(data["active"], data["activity"].T)
    assert np.array_equal(found["detected"], found["active"].T)
    for file, names in ((data, "scored_devices max_delay delay"), (found, "iterations delay")):
        assert all(file[name].dtype == float for name in names.split())


def test_version_3_files_open(gfd):
    assert "Against the labels" in gfd("detect", DATA / "blocks_v3.mat")[1]
    gfd("detect", DATA / "blocks_v3.mat", "-o", "f.npz")
    stored = Scores(DATA / "detection_v3.mat").matrix({8}, 3)
    np.testing.assert_allclose(np.load("f.npz")["activity"], stored, atol=0.03)


def test_octave_s_cure_names_the_file_at_fault(empty_folder):
    Path("Ann's scores.mat").write_text("# Created by Octave 10.3.0\n# name: scores\n")
    with pytest.raises(ValueError, match=r"save\('-v7', 'Ann''s scores.mat', '-struct', 's'\)"):
        Scores("Ann's scores.mat").matrix({N}, None)


POINTS = [[90.5, -165.25], [1500.0, 45.0], [-3.5, 0.125]]


@pytest.mark.parametrize(
    "text",
    [
        "90.5,-165.25\n1500,45\n-3.5,0.125\n",
        "\ufeffDevices, floor 2\r\n\r\nX (m);Y (m)\r\n"
        "90,5;−165,25\r\n1500;45\r\n-3,5;0,125\r\n;\r\n",
        "id,y,x\n1,-165.25,90.5\n2,45,1500\n3,0.125,-3.5\n",
        ",0,1\n0,90.5,-165.25\n1,1500.0,45.0\n2,-3.5,0.125\n",
        ',x,y\n0,"90,5","-165,25"\n1,1500,45\n2,"-3,5","0,125"\n',
        "name\tx_km\ty_km\ndoor\t0.0905\t-0.16525\nroof\t1.5\t0.045\nlift\t-0.0035\t0.000125\n",
        "# x y\n9.05e+01   -165.25\n# moved in May\n1500 45\n-3.5 0.125\n",
        "id,x,y,note,z\n-,km,m,-,m\n1,0.0905,-165.25,new,\n2,1.5,45,,\n3,-0.0035,0.125,old,\n",
        "90.5-165.25i\n1500+45i\n-3.5+0.125i\n",
    ],
)
def test_positions_from_text(empty_folder, text):
    for encoding in ("utf-8", "utf-16"):
        Path("devices.csv").write_bytes(text.encode(encoding))
        np.testing.assert_allclose(read_matrix("devices", "devices.csv"), POINTS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lat,lon\n52.1,4.3\n", "not degrees"),
        ("1,2\n3,n/a\n", "Line 2 .* 'n/a'"),
        ("x,y\n1,2\n3\n", "Line 3 .* 1 number"),
        ("0,1\n5.5,2.5\n", "may be data or the columns' numbers"),
        ("1,500\t45\n", "thousands separator"),
        ("1,90.5,3\n2,5,4\n3,7,8\n", "the first counts the rows"),
        ("(12.5),3\n4,5\n", "Line 1 .*12.5"),
        ("n/a,n/a\n4,5\n", "Line 1 .* 'n/a'"),
        ("x,y\n", "no row of numbers"),
    ],
)
def test_doubtful_text_is_not_guessed_at(empty_folder, text, cause):
    Path("devices.csv").write_text(text)
    with warnings.catch_warnings(action="error"), pytest.raises(Exception, match=cause):
        read_matrix("devices", "devices.csv")


def test_text_serves_wherever_a_matrix_does(gfd, detect):
    np.savetxt("devices.csv", POINTS, delimiter=",")
    np.savetxt("aps.txt", [[0, 0]])
    layout = "layout.kind=positions", "layout.devices=devices.csv", "layout.aps=aps.txt"
    assert gfd("simulate", "o.npz", "num_devices=3", *layout)[0] == 0
    gains = np.load("o.npz")["gains"][0]
    np.testing.assert_allclose(gains, np.hypot(*np.transpose(POINTS)) ** -3, rtol=1e-5)
    np.savetxt("pilots.csv", PILOTS, delimiter=",")
    np.savetxt("gains.csv", np.c_[np.arange(N), GAINS], delimiter=",", header="device,gain")
    files = "--var", "pilots=pilots.csv", "--var", "gains=gains.csv"
    np.testing.assert_allclose(detect({"y": Y, "noise_power": 1e-12}, *files), scores(), atol=1e-6)
    save_npz("b.npz", CLEAN)
    gfd("detect", "b.npz", "-o", "f.csv", "--count-from", 1)
    np.savetxt("s.csv", scores(), delimiter=",", header=",".join(map(str, range(N))), comments="")
    for name in ("f.csv", "s.csv"):
        np.testing.assert_allclose(Scores(name).matrix({N}, None), scores(), atol=1e-6)
