"""The user's own detector, network and data, from the shell."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import helpers
import numpy as np
import pytest
import torch
from helpers import gaussian, read_rows
from savers import WRITERS

import gfd_torch

pytestmark = pytest.mark.usefixtures("no_plots")

MINE = """
import torch
import gfd_torch as gfd

def rescaled(y, pilots, gains, noise_power, slope=300):
    return slope * gfd.CovarianceML()(y, pilots, gains, noise_power).activity - 70

def generate(n, seed, antennas=16):
    sizes = {"num_devices": 20, "pilot_length": 8, "num_antennas": antennas}
    return gfd.Scenario(interferer_density=2e-5, **sizes).sample(n, seed)

class Net(torch.nn.Module):
    def __init__(self, hidden=2):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(1, hidden), torch.nn.Linear(hidden, 1))

    def forward(self, y, pilots, gains, noise_power):
        seen = (pilots.mH @ y).abs().square().mean(-1) / gains
        return self.layers(seen.log()[..., None])[..., 0].sigmoid()
"""
TINY = [*helpers.TINY, "scenario.interferer_density=2e-5"]
STEPS = ["data.batch_size=4", "data.steps_per_epoch=2", "data.validation_blocks=4"]
QUICK = [*STEPS, "trainer.max_epochs=1", "trainer.enable_progress_bar=false"]


@pytest.fixture
def run(gfd):
    Path("mine.py").write_text(MINE)

    def succeed(*words):
        status, output, errors = gfd(*words)
        assert status == 0, errors
        return output

    succeed("simulate", "blocks.mat", "--blocks", 40, *TINY, "activity.p=0.2")
    return succeed


def table(output):
    return {row["detector"]: row for row in read_rows(output.split("Tables: ")[1].splitlines()[0])}


@pytest.mark.parametrize("source", [TINY, ["data=blocks.mat"], ["data=mine.py:generate"]])
def test_own_detector_is_rerun_when_edited_and_alone_when_added(run, source):
    words = ["evaluate", *source, "realizations=32"]
    first = table(run(*words, "detectors=[covariance_ml]"))["covariance_ml"]
    words.append("detectors=[covariance_ml,mine.py:rescaled]")
    rows = table(output := run(*words))
    assert rows["covariance_ml"] == first and "come from" in output  # even its time
    assert all(rows["rescaled"][key] == first[key] for key in ("errors", "held_out_error"))
    Path("mine.py").write_text(MINE.replace("slope=300", "slope=0.0"))
    edited = table(run(*words))
    assert int(edited["rescaled"]["errors"]) > int(first["errors"])
    assert table(output)["rescaled"] == edited["rescaled"] and edited["covariance_ml"] == first


def test_every_way_to_name_a_detector(run):
    run("detect", "blocks.mat", "--detector", "mine.py:rescaled", "-o", "theirs.mat")
    shutil.copy("mine.py", "my_package.py")
    entries = [
        "covariance_ml",
        "{name:my_package:rescaled,label:a,slope:2,batched:false}",
        "{_target_:my_package.rescaled,label:b}",
        "{_target_:gfd_torch.CovarianceML,label:c}",
        "theirs.mat",
        "{scores:theirs.mat:activity,label:d}",
    ]
    rows = table(run("evaluate", "data=blocks.mat", f"detectors=[{','.join(entries)}]"))
    assert list(rows) == ["covariance_ml", "a", "b", "c", "theirs", "d"]
    assert len({(row["errors"], row["held_out_error"]) for row in rows.values()}) == 1


def test_data_keys_and_their_messages(run, gfd):
    Path("study.yaml").write_text(
        "data:\n  source: mine.py:generate\n  activity_probability: 0.05\n"
        "sweep: {field: antennas, values: [8, 64]}\ndetectors: [amp]\nrealizations: 9\n"
    )
    assert "amp" in table(run("evaluate", "--config", "study.yaml"))
    assert list(table(run("evaluate", "data=blocks.mat"))) == ["covariance_ml", "joint_ml"]
    for words, message in (
        (["data=mine.py:generate", "detectors=[ep]"], "data.activity_probability=0.05"),
        (["data=blocks.mat", "data.variables.y=Y"], "has no `Y`"),
        (["data=blocks.mat", "data.axes.y=LX"], "data.axes.y=LX should order"),
        (["data=blocks.mat", "scenario.pilot_length=3"], "no effect"),
        (["detectors=[mine.py]"], "mine.py:name"),
    ):
        status, _, errors = gfd("evaluate", *words)
        assert status == 2 and message in errors and errors.count("\n") == 1


@pytest.mark.parametrize(
    "words",
    [
        ["model=mine.py:Net", "model.hidden=5", "data=blocks.mat"],
        ["model._target_=mine.Net", "+model.hidden=5", *TINY],
    ],
)
def test_own_network_trains_exports_and_compares(run, gfd, words):
    rows = table(run("fit", *words, *QUICK, "test_blocks=16", "output_dir=out"))
    on_file = "data=blocks.mat" in words
    assert {"network", "joint_ml", "joint_map"} <= rows.keys()
    assert rows["network"]["blocks"] == ("8" if on_file else "16")
    assert "mine" not in json.loads(np.load("out/detector.npz")["header"].tobytes()).values()
    assert "network=Net" in gfd("detect", "blocks.mat", "--detector", "out/detector.npz")[2]
    run("detect", "blocks.mat", "--detector", "out/detector.npz", "--network", "mine.py:Net")
    entry = "detectors=[{name:out/detector.npz,network:mine.py:Net,label:a}]"
    assert table(run("evaluate", "data=blocks.mat", entry))["a"]["blocks"] == (
        "8" if on_file else "32"
    )


def test_a_built_in_model_trains_on_a_file(run):
    run("fit", "data=blocks.mat", *QUICK, "test_blocks=0", "output_dir=out")
    assert gfd_torch.load_detector("out/detector.npz").activity_prior.p == pytest.approx(0.2)


@pytest.mark.parametrize("seed", range(len(WRITERS)))
def test_every_format_and_layout_gives_each_command_the_same_answer(run, seed):
    """Complex blocks and pilots in physical units, with sizes and a unit that the seed picks."""
    rng, save = np.random.default_rng(seed), WRITERS[seed]
    length, antennas, devices = (int(size) for size in rng.integers([5, 13, 21], [9, 20, 30]))
    sizes = {"pilot_length": length, "num_antennas": antennas, "num_devices": devices}
    sizes |= {"cell_radius": int(10 ** rng.uniform(2, 4)), "interferer_density": 0}
    pilots, words = gaussian(rng, length, devices), [f"scenario.{k}={v}" for k, v in sizes.items()]
    scenario = gfd_torch.Scenario(**sizes, pilots=pilots)
    batch = scenario.sample(12)
    first = {name: np.asarray(value) * 1.0 for name, value in batch._asdict().items()}
    last = {
        name: np.moveaxis(array, 0, -1) if np.ndim(array) else array
        for name, array in first.items()
    }
    apart = {k: v for k, v in last.items() if k != "y"} | {
        "y_re": last["y"].real,
        "y_im": last["y"].imag,
    }
    shared = first | {"pilots": pilots, "y": np.stack([first["y"].real, first["y"].imag], -1)}

    def study(*source):
        row = table(run("evaluate", *source, "detectors=[joint_ml]", "realizations=9"))["joint_ml"]
        return row["errors"], row["threshold"]

    def weights(*source):
        run("fit", "model=mine.py:Net", *source, *QUICK, "test_blocks=0", "output_dir=out")
        state = torch.load("out/checkpoints/last.ckpt", weights_only=True)["state_dict"]
        shutil.rmtree("out")
        return state["detector.network.layers.0.weight"].tolist()

    def directly(source):
        net = __import__("mine").Net
        settings = {"batch_size": 4, "steps_per_epoch": 2, "validation_blocks": 4, "max_epochs": 1}
        return (
            gfd_torch.fit(net, source, progress=False, **settings).network.layers[0].weight.tolist()
        )

    (row, _) = gfd_torch.compare(["joint_ml"], scenario, realizations=9).rows
    expected = str(row["errors"]), f"{row['threshold']:.8g}"
    for arrays in (first, last, apart, shared):
        save(Path("b"), arrays)
        run("detect", "b", "-o", "f.npz")
        scores = gfd_torch.JointML()(*batch[:4]).activity
        np.testing.assert_allclose(np.load("f.npz")["activity"], scores, atol=1e-6)
        assert study("data=b") == expected
    assert weights("data=b") == directly(batch)
    run("simulate", "again.npz", "--blocks", 12, "pilots=b", *words)
    np.testing.assert_array_equal(np.load("again.npz")["y"], batch.y)
    assert study("scenario.pilots=b", *words) == expected
    assert weights("scenario.pilots=b", *words) == directly(scenario)


def test_a_new_built_in_detector_needs_one_class_and_one_line(gfd):
    shutil.copytree(
        helpers.ROOT / "gfd_torch", "gfd_torch", ignore=shutil.ignore_patterns("__pycache__")
    )
    Path("gfd_torch/detectors/new.py").write_text(
        "from gfd_torch.detectors.base import Detector\n"
        "class New(Detector):\n"
        "    name, label = 'brand_new', 'Brand new'\n"
        "    def solve(self, blocks):\n"
        "        return (blocks.pilots.mH @ blocks.y[:, 0]).abs().mean(-1)\n"
    )
    with open("gfd_torch/detectors/__init__.py", "r+") as file:
        first, line, rest = file.read().partition("from gfd_torch.detectors.base")
        file.seek(0)
        file.write(f"{first}from gfd_torch.detectors.new import New as New\n{line}{rest}")
    code = """
import gfd_torch as gfd
from gfd_torch.cli.main import main
assert "New" in gfd.__all__ and main(["detectors"]) == 0
print(gfd.compare(["brand-new"], gfd.Scenario(num_devices=9), realizations=2).to_latex())
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "brand_new" in done.stdout and "Brand new & " in done.stdout, done.stderr


def test_square_scores_need_their_axis_and_the_message_shows_how(gfd, no_plots):
    gfd("simulate", "b.npz", "--blocks", 10, "num_devices=10", "pilot_length=6")
    np.save("s.npy", np.load("b.npz")["activity"].astype(float))
    assert (
        "{scores:FILE,blocks_first:true}" in gfd("evaluate", "data=b.npz", "detectors=[s.npy]")[2]
    )
    for key in ("scores", "name"):
        entry = f"detectors=[{{{key}:s.npy,blocks_first:true}}]"
        assert gfd("evaluate", "data=b.npz", entry, f"output_dir={key}")[0] == 0
        assert read_rows(f"{key}/results.csv")[0]["errors"] == "0"
