"""Running `fit` again in the same folder: after a stop, a failure or an edit."""

import errno
import os
import platform
import runpy
import shutil
import sys
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from helpers import small
from lightning.pytorch.callbacks import Callback, EarlyStopping, LambdaCallback, TQDMProgressBar
from torch import nn

import gfd_torch as gfd
from gfd_torch.runs import RunFolder

pytestmark = pytest.mark.usefixtures("empty_folder", "no_plots")

SCENARIO = small(interferer_density=0, num_devices=8, pilot_length=5, num_antennas=6)
STILL = {"learning_rate": 1e-30, "max_epochs": 9}  # so the validation loss never improves


GLOBALS = {"power": 2, "dropout": 0.1, "start": 1, "frozen": False, "weight": 1, "decay": 0.9}
GLOBALS |= {"momentum": 0.5, "turn": 0}


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(1, 3), nn.Linear(3, 1)
        self.last.weight.data *= GLOBALS["start"]

    def forward(self, y, pilots, gains, noise_power):
        seen = (pilots.mH @ y).abs().pow(GLOBALS["power"]).mean(-1) / gains
        hidden = self.first(seen[..., None].log())
        hidden = hidden.detach() if GLOBALS["frozen"] else hidden
        hidden = nn.functional.dropout(hidden, GLOBALS["dropout"], self.training)
        return self.last(hidden)[..., 0].sigmoid()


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


def loss(scores, activity):
    return (scores - activity.float()).square() * (1 + GLOBALS["weight"] * activity)


def optimizer(parameters):
    made = torch.optim.SGD(parameters, 0.1, GLOBALS["momentum"])
    return made, torch.optim.lr_scheduler.LambdaLR(made, lambda step: GLOBALS["decay"] ** step)


def generate(n, seed, start, split):
    batch = SCENARIO.sample(n, seed, start=start, split=split)
    turn = GLOBALS["turn"] * (split == "train")  # of the phases alone, and not in the first blocks
    return batch._replace(y=batch.y * np.exp(1j * turn))


def test_any_changed_global_is_refused_and_named(monkeypatch):
    run = partial(fit, source=generate, loss=loss, optimizer=optimizer)
    before = run().state_dict()
    for name, value, words in [
        ("power", 2.002, "the network's scores"),
        ("dropout", 0.2, ": the training loss"),
        ("start", 0.5, ": the first weights[.]"),
        ("frozen", True, ": the gradient[.]"),
        ("weight", 2, "the validation loss"),
        ("decay", 0.8, ": the optimiser or its schedule[.]"),
        ("momentum", 0.9, ": the optimiser or its schedule[.]"),
        ("turn", 0.01, ": the blocks[.]"),
    ]:
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=words):
            patch.setitem(GLOBALS, name, value)
            run()
    torch.testing.assert_close(run().state_dict(), before, atol=0, rtol=0)


SOURCE = """
class Edited(Net):
    def forward(self, y, *rest):
        {docstring}
        return super().forward(y.clamp(max={limit}) if y.numel() > 10**6 else y, *rest)
"""


def test_an_edit_of_code_is_refused_but_not_a_docstring_or_another_python(monkeypatch):
    def edited(docstring='"Old."', limit=1):
        Path(name := f"net{len(os.listdir())}.py").write_text(SOURCE.format(**locals()))
        return runpy.run_path(name, {"Net": Net}, "__main__")["Edited"]

    fit(edited())
    fit(edited('"New."'), max_epochs=2)
    with pytest.raises(ValueError, match="the network's code"):
        fit(edited(limit=2), max_epochs=2)
    monkeypatch.setattr(platform, "python_version", lambda: "3.99.0")
    monkeypatch.setattr("gfd_torch.training.replay.CodeDigest", lambda *_, **__: Mock(value="new"))
    fit(edited(), max_epochs=3)
    monkeypatch.setitem(GLOBALS, "power", 1)
    with pytest.raises(ValueError, match="the network's scores"):
        fit(edited(), max_epochs=3)
    assert epochs() == 3


def test_a_default_folder_is_found_again_for_each_version_of_the_code(monkeypatch):
    folders = []
    for power in (2, 1, 2, 1):
        monkeypatch.setitem(GLOBALS, "power", power)
        fit(output_dir=(runs := RunFolder(None, "net")))
        folders.append(runs.path)
    assert folders[:2] == folders[2:] and len(set(folders)) == len(os.listdir("outputs")) == 2


def test_first_weights_that_no_seed_chose_do_not_count(capsys):
    class Unseeded(Net):
        def __init__(self):
            super().__init__()
            self.last.bias.data += np.random.default_rng().normal()

    for folder, make in (("class", lambda: Unseeded), ("instance", Net)):
        fit(make(), output_dir=folder)
        fit(make(), output_dir=folder, max_epochs=2)
        assert epochs(folder) == 2 and "checkpoint's weights replace" in capsys.readouterr().out


def test_a_built_in_model_resumes_from_the_same_instance_but_not_with_other_priors():
    detector = gfd.LearnedAMP(gfd.IndependentPrior(0.1), layers=2)
    for most in (1, 2):
        fit(detector, max_epochs=most)
    with pytest.raises(ValueError, match="another config"):
        for p in (0.1, 0.3):
            blocks = gfd.Data(
                SCENARIO.sample(40),
                activity_prior=gfd.IndependentPrior(p),
                interference_prior=gfd.InterferencePrior(0, 0),
            )
            fit("learned_amp", blocks, output_dir="priors")
    assert epochs() == 2 and p == 0.3


def test_a_checkpoint_of_another_run_gives_its_weights_but_not_its_best_epoch(monkeypatch):
    old = fit(loss=loss).network.last.bias
    monkeypatch.setitem(GLOBALS, "weight", 1000)  # every later loss is above the stored best
    with pytest.warns(UserWarning, match="optimiser starts afresh. The best epoch is chosen"):
        own = {"loss": loss, "optimizer": optimizer, "ckpt_path": "run/checkpoints/last.ckpt"}
        new = fit(output_dir="next", max_epochs=2, **own)
    assert new.training_record["steps"] == 4 and new.network.last.bias != old
    (state,) = torch.load("next/checkpoints/last.ckpt", weights_only=True)["optimizer_states"]
    assert state["param_groups"][0]["lr"] == pytest.approx(0.1 * 0.9**4)


def test_more_epochs_stretch_a_schedule_that_was_given_their_number():
    def linear(parameters, total_steps):
        made = torch.optim.Adam(parameters, 0.1)
        return made, torch.optim.lr_scheduler.PolynomialLR(made, total_steps)

    rates = []
    note = LambdaCallback(
        on_train_batch_start=lambda t, *_: rates.append(t.optimizers[0].param_groups[0]["lr"])
    )
    for most in (1, 2):
        fit(optimizer=linear, max_epochs=most, callbacks=note)
    assert rates == pytest.approx([0.1, 0.05, 0.05, 0.025])
    (state,) = torch.load("run/checkpoints/last.ckpt", weights_only=True)["optimizer_states"]
    assert state["state"][0]["step"] == 4


def test_a_second_run_is_kept_out_of_a_folder_that_is_in_use():
    def intrude(*_):
        with pytest.raises(ValueError, match="Another run is using run"):
            fit()
        refused.append(True)

    refused = []
    fit(callbacks=LambdaCallback(on_train_start=intrude))
    assert refused and fit(max_epochs=2) and epochs() == 2
