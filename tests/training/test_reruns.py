"""Running `fit` again in the same folder: after a stop, a failure or an edit."""

import errno
import os
import shutil
import sys
from pathlib import Path

import pytest
import torch
from helpers import small
from lightning.pytorch.callbacks import Callback, EarlyStopping, TQDMProgressBar
from torch import nn

import gfd_torch as gfd

pytestmark = pytest.mark.usefixtures("empty_folder", "no_plots")

SCENARIO = small(interferer_density=0, num_devices=8, pilot_length=5, num_antennas=6)
STILL = {"learning_rate": 1e-30, "max_epochs": 9}  # so the validation loss never improves


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, 3), nn.Dropout(0.1), nn.Linear(3, 1))

    def forward(self, y, pilots, gains, noise_power):
        seen = (pilots.mH @ y).abs().square().mean(-1) / gains
        return self.layers(seen[..., None].log())[..., 0].sigmoid()


def fit(network=Net, source=SCENARIO, **settings):
    quick = {"max_epochs": 1, "steps_per_epoch": 2, "validation_blocks": 4, "batch_size": 4}
    usual = {"output_dir": "run", "progress": False, "logger": False}
    return gfd.fit(network, source, **quick | usual | settings)


def epochs(folder="run"):
    return torch.load(f"{folder}/checkpoints/last.ckpt", weights_only=True)["global_step"] // 2


def test_a_run_that_stopped_early_goes_on_only_with_more_patience(capsys):
    record = fit(patience=1, **STILL).training_record
    assert "Stopped early, after 4 steps, as val/loss had not" in capsys.readouterr().out
    assert fit(patience=1, **STILL).training_record["stopped_early"] == record["stopped_early"]
    assert epochs() == 2 and "no step was trained. It stopped early" in capsys.readouterr().out
    fit(patience=3, **STILL)
    assert epochs() == 4
    assert "stopped_early" not in fit(patience=None, **STILL | {"max_epochs": 5}).training_record
    assert epochs() == 5


class StopAfter(Callback):
    def __init__(self, epoch):
        self.epoch = epoch

    def on_train_epoch_end(self, trainer, task):
        trainer.should_stop = trainer.current_epoch + 1 >= self.epoch


@pytest.mark.parametrize(
    ("stopper", "expected"),
    [
        (lambda more: EarlyStopping("val/loss", patience=2 + more), 3),
        (lambda more: [EarlyStopping("val/loss", stopping_threshold=99 - 99 * more)], 1),
        (lambda more: [StopAfter(1 + more)], 1),
    ],
)
def test_a_users_callback_stops_a_run_until_it_is_changed(stopper, expected):
    for _ in range(2):
        fit(callbacks=stopper(0), patience=1, **STILL)
        assert epochs() == expected
    fit(callbacks=stopper(1), patience=1, **STILL)
    assert epochs() > expected


def test_a_callback_that_could_not_work_is_refused_at_once():
    with pytest.raises(ValueError, match=r"monitor.*val/loss"):
        fit(callbacks=[EarlyStopping("val_loss")])
    with pytest.raises(TypeError, match="callbacks"):
        fit(callbacks=[EarlyStopping])
    assert not Path("run").exists()


def test_a_failing_save_keeps_the_last_checkpoint(monkeypatch):
    def across_file_systems(*_):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    def half_written(path):
        Path(path).write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    fit(**STILL | {"max_epochs": 1})
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "rename", across_file_systems)
        patch.setattr(shutil, "copyfile", lambda _, path, **__: half_written(path))
        patch.setattr(Path, "write_bytes", lambda path, _: half_written(path))
        fit(**STILL)
    assert epochs() == 1 and sorted(os.listdir("run/checkpoints")) == ["best.ckpt", "last.ckpt"]


def test_state_that_could_not_be_read_again_is_reported():
    class Odd(Callback):
        def state_dict(self):
            return {"where": Path("here")}

    with pytest.warns(UserWarning, match="cannot be resumed.*Path"):
        fit(callbacks=Odd())


def test_a_log_gets_a_line_for_each_epoch_and_a_terminal_a_bar(capsys, monkeypatch):
    class Spy(Callback):
        def on_train_start(self, trainer, task):
            bars.append(trainer.progress_bar_callback is not None)

    bars, settings = [], {"output_dir": None, "progress": True, "max_epochs": 2}
    fit(callbacks=Spy(), **settings)
    output, errors = capsys.readouterr()
    assert [line[:17] for line in output.splitlines()] == ["Epoch 1: val/loss", "Epoch 2: val/loss"]
    fit(callbacks=[Spy(), TQDMProgressBar()], **settings)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    fit(callbacks=Spy(), **settings)
    assert bars == [False, True, True] and not errors
