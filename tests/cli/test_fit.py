"""`gfd fit`, end to end at a tiny size."""

import runpy
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from helpers import ROOT, TINY, experiments, read_rows

from gfd_torch import fit, load_detector
from gfd_torch.training import DetectorTask

QUICK = [
    *TINY,
    "scenario.activity.p=0.2",
    "data.batch_size=4",
    "data.steps_per_epoch=3",
    "data.validation_blocks=8",
    "trainer.enable_progress_bar=false",
]


def test_fit_learns_logs_exports_and_compares(gfd, tmp_path):
    status, output, _ = gfd(
        "fit",
        *QUICK,
        "data.steps_per_epoch=15",
        "trainer.max_epochs=3",
        "test_blocks=8",
        "output_dir=out",
    )
    assert status == 0 and "joint_ml" in output and "joint_map" in output
    assert output.splitlines()[-1] == "Exported detector: out/detector.npz"
    logged = [row for row in read_rows("out/csv/version_0/metrics.csv") if row["val/loss"]]
    best = min(logged, key=lambda row: float(row["val/loss"]))
    detector = load_detector("out/detector.npz")
    assert best is not logged[0] and detector.threshold == pytest.approx(
        float(best["val/threshold"])
    )
    assert detector.scenario.num_devices == 20 and list(tmp_path.glob("out/tensorboard/*/events*"))
    curve = read_rows("out/learning_curve.csv")
    assert [float(row["loss"]) for row in curve] == pytest.approx(
        [float(row["val/loss"]) for row in logged]
    )
    assert curve[0]["reference"] == "Joint MAP" and Path("out/learning_curve.png").exists()
    assert gfd("evaluate", *TINY, "detectors=[out/detector.npz]", "realizations=2")[0] == 0


@pytest.mark.parametrize("experiment", experiments("fit"))
def test_every_experiment_runs(gfd, experiment, no_plots):
    words = [
        f"experiment={experiment}",
        *QUICK,
        "scenario.neighbour_devices=2",
        "trainer=cpu",
        "data.workers=0",
    ]
    status, _, errors = gfd(
        "fit", *words, "trainer.max_epochs=1", "test_blocks=0", "output_dir=out"
    )
    assert status == 0, errors
    assert load_detector("out/detector.npz").training_record["steps"] == 3


def test_an_interrupted_fit_resumes_to_the_same_weights(gfd, monkeypatch, no_plots):
    words, step = (
        ["fit", *QUICK, "trainer.max_epochs=3", "test_blocks=0"],
        DetectorTask.training_step,
    )

    def failing(self, *arguments):
        if self.global_step == 4:
            raise OSError("the power went")
        return step(self, *arguments)

    gfd(*words, "output_dir=straight")
    with monkeypatch.context() as patch:
        patch.setattr(DetectorTask, "training_step", failing)
        assert gfd(*words, "output_dir=broken")[0] == 2
    assert "another config" in gfd(*words, "output_dir=broken", "model.layers=3")[2]
    assert "Resuming" in gfd(*words, "output_dir=broken")[1]
    assert gfd(*words, "output_dir=broken")[0] == 0
    straight, resumed = (
        torch.load(f"{name}/checkpoints/last.ckpt", weights_only=True)
        for name in ("straight", "broken")
    )
    assert resumed["global_step"] == 9
    torch.testing.assert_close(resumed["state_dict"], straight["state_dict"], atol=0, rtol=0)


def test_early_stopping(gfd, no_plots):
    gfd(
        "fit",
        *QUICK,
        "optimiser.learning_rate=1e-30",
        "patience=2",
        "test_blocks=0",
        "output_dir=out",
    )
    assert torch.load("out/checkpoints/last.ckpt", weights_only=True)["global_step"] == 9


SPY = """
import sys
from gfd_torch.cli.main import main
from gfd_torch.training import DetectorTask

def note(self, batch, _):
    with open(f"seen{self.global_rank}", "a") as file:
        print(*batch.y[:, 0, 0].tolist(), file=file)

DetectorTask.on_train_batch_start = note
sys.exit(main())
"""


def test_two_ranks_draw_different_blocks(tmp_path):
    (tmp_path / "spy.py").write_text(SPY)
    words = [
        "fit",
        *QUICK,
        "trainer=ddp_cpu",
        "trainer.max_epochs=2",
        "test_blocks=2",
        "output_dir=out",
    ]
    subprocess.run([sys.executable, "spy.py", *words], cwd=tmp_path, check=True, timeout=200)
    seen = [block for rank in (0, 1) for block in (tmp_path / f"seen{rank}").read_text().split()]
    assert len(set(seen)) == len(seen) == 2 * 2 * 3 * 4
    assert load_detector(tmp_path / "out/detector.npz").training_record["batch_size"] == 8


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--multirun", "trainer=ddp_cpu", "seed=0,1"], "would hang"),
        (["ckpt_path=absent.ckpt"], "not a checkpoint"),
        (["model=activity_transformer", "scenario.cooperative=true"], "one AP"),
        (["+model.depth=3"], "`model` keys"),
        (["mixture=[{vary:{antennas:[4]}}]"], "num_antennas"),
        (["mixture=[{share:2}]"], "mixture key"),
        (["model=transformer", "mixture=[{vary:{pilot_length:[4,5]}}]"], "pilots of length 4"),
        (["optimizer={_target_:torch.optim.SGD,momentun:1}"], "momentun"),
        (["loss={_target_:torch.nn.functional.relu,inplase:1}"], "inplase"),
        (["optimizer=AdamW"], "cannot be imported"),
        (["callbacks=[lightning.pytorch.callbacks.EarlyStopping]"], "do not fit EarlyStopping"),
        (["+trainer.epochs=3"], "`trainer` settings"),
    ],
)
def test_a_mistake_gets_one_line(gfd, words, message):
    status, _, errors = gfd("fit", *words)
    assert status == 2 and message in errors and errors.count("\n") == 1


def test_a_cooperative_detector_trains_and_is_compared_with_seven_aps(gfd, no_plots):
    words = ["scenario.cooperative=true", "scenario.neighbour_devices=2", "trainer.max_epochs=1"]
    assert gfd("fit", *QUICK, *words, "test_blocks=2", "output_dir=out")[0] == 0
    assert load_detector("out/detector.npz").cooperative
    assert {row["aps"] for row in read_rows(next(Path("out").glob("test-*/results.csv")))} == {"7"}


def test_learned_pilots_beat_gaussian_ones():
    learned, gaussian = runpy.run_path(str(ROOT / "train/learn_pilots.py"))["compare"](steps=100)
    assert learned < 0.8 * min(gaussian)


MINE = """
import torch
from lightning.pytorch.callbacks import Callback

def loss(scores, activity, channels, true_channels, gains, share=1.0):
    errors = (channels - true_channels).abs().square().mean(-1) / gains
    return (scores - activity.float()).square() + share * errors

def make(parameters, learning_rate, total_steps):
    optimizer = torch.optim.SGD(parameters, learning_rate, momentum=0.9)
    return optimizer, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, total_steps)

class Rates(Callback):
    def on_train_end(self, trainer, task):
        group = trainer.optimizers[0].param_groups[0]
        print("ends with", type(trainer.optimizers[0]).__name__, group["lr"], group["weight_decay"])
"""


def test_the_command_takes_a_loss_an_optimiser_and_callbacks(gfd, no_plots):
    Path("own_parts.py").write_text(MINE)
    words = "fit", *QUICK, "trainer.max_epochs=1", "test_blocks=0", "callbacks=[own_parts.py:Rates]"
    own = "optimizer=own_parts.py:make", "output_dir=out"
    status, output, errors = gfd(*words, *own, "loss={_target_:own_parts.py:loss,share:0.5}")
    assert (status, errors) == (0, "") and "ends with SGD 0.0 0" in output
    mine, scenario = sys.modules["own_parts"], load_detector("out").scenario
    sizes = {"batch_size": 4, "steps_per_epoch": 3, "validation_blocks": 8, "max_epochs": 1}
    loss = partial(mine.loss, share=0.5)
    direct = fit("unrolled_cd", scenario, loss=loss, optimizer=mine.make, **sizes)
    assert torch.equal(direct.tuning, load_detector("out").tuning)
    assert "the validation loss" in gfd(*words, *own, "loss=own_parts.py:loss")[2]
    Path("c.yaml").write_text("optimizer:\n  _target_: torch.optim.AdamW\n  weight_decay: 0.3\n")
    assert "ends with AdamW 0.02 0.3" in gfd(*words, "--config", "c.yaml")[1]
