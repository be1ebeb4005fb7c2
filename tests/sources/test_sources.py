"""The user's own blocks: the same in every form, divided with no leak, and streamed."""

import itertools

import numpy as np
import pytest
import torch
from helpers import figures, small
from savers import save_hdf5

import gfd_torch as gfd
from gfd_torch.io import blocks
from gfd_torch.sources.base import Drawing
from gfd_torch.sources.opening import open_source
from gfd_torch.sources.sweeping import swept

pytestmark = pytest.mark.usefixtures("empty_folder", "no_plots")

SCENARIO = small(cell_radius=2000, interferer_density=1e-7, pilot_length=7, deployment_seed=1)
BATCH = SCENARIO.sample(40)
ARRAYS = {name: np.asarray(value) for name, value in BATCH._asdict().items()}
PRIORS = {"activity_prior": SCENARIO.activity, "interference_prior": SCENARIO.interference_prior()}
HOW = Drawing(0, torch.device("cpu"), torch.complex128)


def study(source, **settings):
    data = source if isinstance(source, gfd.Data) else gfd.Data(source, **PRIORS)
    return figures(gfd.compare(["joint_ml", "joint_map"], data, progress=False, **settings))


def one_by_one():
    for k in range(40):
        yield {name: array[k] if array.ndim else array for name, array in ARRAYS.items()}


def test_every_form_of_the_same_blocks_gives_the_same_study():
    expected = study(BATCH)
    assert [row["blocks"] + row["tuning_blocks"] for row in expected.values()] == [40, 40]
    shared = ARRAYS | {"pilots": ARRAYS["pilots"][0], "gains": ARRAYS["gains"][0]}
    halves = [SCENARIO.sample(20), SCENARIO.sample(20, start=20)]
    for source in (shared, tuple(BATCH), halves, one_by_one, one_by_one()):
        assert study(source) == expected
    np.savez("b.npz", Y=ARRAYS["y"].T, loss=10 * np.log10(shared["gains"]), **shared | {"y": 0})
    options = {"variables": {"y": "Y", "gains": "loss"}, "axes": {"y": "MLB"}, "gains_db": True}
    covariance = {"covariance": ARRAYS["y"] @ ARRAYS["y"].conj().swapaxes(1, 2) / 24}
    np.savez("c.npz", **{k: v for k, v in ARRAYS.items() if k != "y"}, **covariance)
    for data in (
        gfd.Data("b.npz", **options, **PRIORS),
        gfd.Data("c.npz", num_antennas=24, **PRIORS),
    ):
        assert [row["errors"] for row in study(data).values()] == [
            r["errors"] for r in expected.values()
        ]


def test_a_long_file_is_read_in_pieces(monkeypatch):
    expected, sizes, read = study(BATCH), [], blocks.BlockFile.read

    def spy(self, rows):
        sizes.append(len((chunk := read(self, rows))["y"]))
        return chunk

    monkeypatch.setattr(blocks, "_CHUNK_BYTES", 2**15)
    monkeypatch.setattr(blocks.BlockFile, "read", spy)
    save_hdf5("b.h5", ARRAYS)
    assert study("b.h5", batch_size=7) == expected and max(sizes) <= 6


def seen(source, split, count):
    return source.draw(split, range(count), HOW)[0].y[:, 0, 0].tolist()


@pytest.mark.parametrize("chunk_bytes", [2**15, 2**26])
def test_stored_splits_share_no_block_and_training_takes_each_once_a_pass(monkeypatch, chunk_bytes):
    monkeypatch.setattr(blocks, "_CHUNK_BYTES", chunk_bytes)
    save_hdf5("b.h5", ARRAYS)
    source = open_source("b.h5", 0, 0)
    training, testing = source.for_training(512), source.for_study(0.25, source.held_out())
    first, second = np.reshape(seen(training, "train", 52), (2, 26)).tolist()
    others = seen(training, "validation", 4) + seen(testing, "test", 8) + seen(testing, "tune", 2)
    assert set(first) == set(second) and first != second
    assert set(first + others) == set(ARRAYS["y"][:, 0, 0]) and len(first + others) == 40


def by_global_generator(n):
    return SCENARIO.sample(n, np.random.randint(10**9))


def by_rng(rng):
    return SCENARIO.sample(3, int(rng.integers(10**9)))


def endless(seed):
    return (SCENARIO.sample(5, seed, start=5 * k) for k in itertools.count())


@pytest.mark.parametrize(
    "generate", [lambda n, seed: SCENARIO.sample(n, seed), by_global_generator, by_rng, endless]
)
def test_a_generators_blocks_depend_on_their_number_and_split_alone(generate):
    source = open_source(generate, 0, 0)
    drawn = {split: seen(source, split, 70) for split in ("test", "tune", "train", "validation")}
    assert len({value for values in drawn.values() for value in values}) == 280
    again = open_source(generate, 0, 0).draw("train", range(31, 66), HOW)[0]
    assert again.y[:, 0, 0].tolist() == drawn["train"][31:66]


def test_changed_blocks_are_never_resumed():
    settings = {"offset": 0}

    def generate(n, seed):
        return SCENARIO.sample(n, seed + settings["offset"])

    np.savez("b.npz", **ARRAYS)
    for k, source in enumerate((generate, "b.npz")):
        assert study(source, realizations=8, output_dir=str(k)) == study(
            source, realizations=8, output_dir=str(k)
        )
        settings["offset"] += 1
        np.savez("b.npz", **ARRAYS | {"y": ARRAYS["y"] * (1 + k)})
        with pytest.raises(ValueError, match="another config"):
            study(source, realizations=8, output_dir=str(k))


def test_files_can_be_swept():
    for antennas in (6, 24):
        np.savez(f"m{antennas}.npz", **ARRAYS | {"y": ARRAYS["y"][..., :antennas]})
    rows = study("m{M}.npz", sweep={"M": [6, 24]})
    assert rows["joint_ml", 6]["errors"] > rows["joint_ml", 24]["errors"]
    assert rows["joint_ml", 24]["errors"] == study(BATCH)["joint_ml", None]["errors"]


def test_what_blocks_lack_is_asked_for_in_the_callers_words():
    np.savez("b.npz", **ARRAYS | {"gains": -ARRAYS["gains"]})
    np.savez(
        "c.npz", **{k: v for k, v in ARRAYS.items() if k != "activity"}, truth=ARRAYS["activity"]
    )
    for source, message in (
        ("b.npz", r"Data\(..., gains_db=True\)"),
        ("c.npz", r"no labels.*truth \[40, 20\].*variables=\{'activity': 'NAME'\}"),
        (BATCH._replace(gains=None), "'joint_map'.*needs gains"),
        (BATCH._replace(activity=BATCH.gains), "a 0 or 1"),
        (lambda n, seed: BATCH, "whatever its seed"),
    ):
        with pytest.raises(ValueError, match=message):
            study(source)
    with pytest.warns(gfd.DataWarning, match="conjugated"):
        study(BATCH._replace(y=BATCH.y.conj()))


def test_other_priors_rerun_only_the_detectors_that_take_them():
    def rows(p):
        data = gfd.Data(BATCH, **PRIORS | {"activity_prior": gfd.IndependentPrior(p)})
        return gfd.compare(["joint_ml", "ep"], data, output_dir="out").rows

    before, after = rows(0.15), rows(1e-6)
    assert before[0] == after[0] and before[1]["error_at_half"] < after[1]["error_at_half"]


def test_an_interference_prior_in_multiples_of_the_noise_gets_a_warning():
    scenario = gfd.Scenario(num_devices=20, pilot_length=8)
    batch, right = scenario.sample(5), scenario.interference_prior()
    wrong = gfd.InterferencePrior(right.mean / batch.noise_power, 0)
    with pytest.warns(gfd.DataWarning, match="not as a multiple of the noise"):
        gfd.compare(["joint_ml"], gfd.Data(batch, interference_prior=wrong))


def test_a_sweep_can_set_whether_links_share_their_direction():
    scenario = swept(small(fading=gfd.CorrelatedFading(0.7)), {"fading.same_direction": True})
    assert scenario.fading == gfd.CorrelatedFading(0.7, same_direction=True)


def test_a_sweep_over_layouts_keeps_the_cooperation_of_hexagons():
    seven = small(cell_radius=200, interferer_density=0, neighbour_devices=None, cooperative=True)
    layouts = [gfd.Hexagons(), gfd.Disc(100), gfd.CellFree(3)]
    points = [swept(seven, {"layout": layout}) for layout in layouts]
    assert [point.num_aps for point in points] == [7, 1, 3]
    assert swept(points[2], {"layout": gfd.Hexagons()}).num_aps == 1


def test_choices_of_another_shape_than_the_labels_are_refused():
    signal = gfd.PilotChoice(2)
    batch = small(signal=signal).sample(6)
    for choice in (batch.choice.T, batch.choice[:, :5]):
        with pytest.raises(ValueError, match=r"`choice` to be \[6, 20\]"):
            open_source(gfd.Data(batch._replace(choice=choice), signal=signal), 0, 6)
