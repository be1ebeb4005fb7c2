"""`fit` with the user's loss and optimiser, against the same training written by hand."""

import copy
import math
import random
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import small
from lightning import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.distributed.utils import _to_kwargs
from torch.optim import SGD, AdamW
from torch.optim import lr_scheduler as schedulers
from torch.utils.data import DataLoader

import gfd_torch as gfd
from gfd_torch.training import BlockStream, DetectorTask

pytestmark = pytest.mark.usefixtures("empty_folder", "no_plots")

SCENARIO = small(cell_radius=300, interferer_density=0, num_devices=8, num_antennas=6)


class Joint(nn.Module):
    """Scores the devices, and shrinks the matched filter's output to estimate their channels."""

    def __init__(self, wrap=dict):
        super().__init__()
        self.wrap, self.layer = wrap, nn.Linear(1, 1)
        self.shrink = nn.Parameter(torch.tensor(0.5 + 0.2j))

    def forward(self, y, pilots, gains, noise_power):
        matched = pilots.mH @ y / y.shape[1]
        scores = self.layer((matched.abs().square().mean(-1) / gains).log()[..., None]).sigmoid()
        return self.wrap(activity=scores[..., 0], channels=self.shrink * scores * matched)


def both(true_channels, scores, gains, channels, activity):
    errors = (channels - true_channels).abs().square().mean(-1) / gains
    return (errors + (scores - activity.float()).square()).mean(-1)


def fit(network=Joint, source=SCENARIO, **settings):
    quick = {"max_epochs": 1, "steps_per_epoch": 3, "validation_blocks": 4, "batch_size": 4}
    return gfd.fit(network, source, progress=False, logger=False, **quick | settings)


def stepped(parameters):
    optimizer = SGD(parameters, 0.01, momentum=0.9)
    return optimizer, schedulers.StepLR(optimizer, 1, 0.5)


@pytest.mark.parametrize("wrap", [dict, SimpleNamespace])
def test_fit_is_the_plain_loop_on_the_dataset(wrap):
    by_hand = copy.deepcopy(network := Joint(wrap))
    detector = fit(network, loss=both, optimizer=stepped, gradient_clip_val=None)
    optimizer, scheduler = stepped(by_hand.parameters())
    by_hand.wrap = SimpleNamespace
    for batch in DataLoader(gfd.dataset(SCENARIO, 4, steps_per_epoch=3, channels=True), None):
        found = by_hand(*batch[:4])
        optimizer.zero_grad()
        loss = both(
            batch.true_channels, found.activity, batch.gains, found.channels, batch.activity
        )
        loss.mean().backward()
        optimizer.step()
        scheduler.step()
    torch.testing.assert_close(network.state_dict(), by_hand.state_dict())
    assert network.shrink != 0.5 + 0.2j
    y, pilots, gains, noise, _ = SCENARIO.sample(1, dtype=torch.complex64)
    expected = by_hand(y, pilots, gains, noise).channels[0]
    found = detector(y[0], pilots[0], gains[0], noise).channels
    torch.testing.assert_close(found, expected, atol=0, rtol=1e-4)


def test_a_loss_on_channels_trains_a_model_that_gives_only_scores():
    def nmse(channels, true_channels, gains):
        parts = (channels - true_channels, true_channels)
        return tuple(part.abs().square().sum(-1) / gains for part in parts)

    losses = []
    note = LambdaCallback(
        on_validation_end=lambda t, _: losses.append(t.callback_metrics["val/loss"])
    )
    scenario = small(cooperative=True, num_devices=6)
    detector = fit("unrolled_cd", scenario, loss=nmse, callbacks=note)
    batch, truth = scenario.sample_with_truth(4, split="validation", channels=True)
    found = detector(*batch[:4])
    estimate = gfd.estimate_channels(*batch[:4], *found[:2], cooperative=True)
    error, power = nmse(estimate, truth.channels, batch.gains)
    assert losses[0].item() == pytest.approx((error.sum() / power.sum()).item(), rel=1e-3)
    assert detector.tuning.any()


def test_a_loss_gets_decisions_and_any_field_of_the_users_blocks():
    def generate(n, seed):
        batch = SCENARIO.sample(n, seed)
        return batch._asdict() | {"previous": ~batch.activity}

    def loss(scores, previous, activity, decisions, weight=2):
        assert torch.equal(previous, ~activity) and torch.equal(decisions, scores >= 0.5)
        return weight * scores

    before = copy.deepcopy(network := Joint())
    fit(network, generate, loss=loss, optimizer=SGD, learning_rate=0.1)
    assert network.layer.bias < before.layer.bias - 0.01


def noisy(scores, activity):
    weight = 1 + np.random.rand() + random.random() + torch.rand(())
    return weight * (scores - activity.float()).square()


def scheduled(make):
    def optimizer(parameters, learning_rate, total_steps):
        made = AdamW(parameters, learning_rate)
        return made, make(made, total_steps)

    return optimizer


SCHEDULES = {
    "one cycle": lambda made, total: schedulers.OneCycleLR(made, 0.1, total),
    "numpy": lambda made, total: schedulers.LambdaLR(made, lambda k: np.cos(k / total)),
    "plateau": lambda made, _: schedulers.ReduceLROnPlateau(made, patience=0, threshold=0.9),
    "epochs": lambda made, _: {
        "scheduler": schedulers.MultiStepLR(made, [1, 3]),
        "interval": "epoch",
    },
}


@pytest.mark.parametrize(
    ("name", "rate"),
    [("one cycle", None), ("numpy", 2e-3 * math.cos(1)), ("plateau", 2e-6), ("epochs", 2e-5)],
)
def test_an_interrupted_run_resumes_exactly(name, rate):
    def interrupt(trainer, *_):
        if trainer.global_step == 7:
            raise KeyboardInterrupt

    run = partial(fit, loss=noisy, optimizer=scheduled(SCHEDULES[name]), max_epochs=4)
    with pytest.raises(KeyboardInterrupt):
        run(output_dir="broken", callbacks=[LambdaCallback(on_train_batch_start=interrupt)])
    for folder in ("broken", "straight"):
        run(output_dir=folder)
    resumed, straight = (
        torch.load(f"{folder}/checkpoints/last.ckpt", weights_only=True)
        for folder in ("broken", "straight")
    )
    torch.testing.assert_close(resumed["state_dict"], straight["state_dict"], atol=0, rtol=0)
    if rate:
        assert resumed["optimizer_states"][0]["param_groups"][0]["lr"] == pytest.approx(rate)


def test_a_setting_that_would_do_nothing_or_harm_is_reported():
    with pytest.warns(UserWarning) as caught:
        own = {"loss": noisy, "optimizer": stepped}
        fit(**own, miss_weight=5, learning_rate=0.3, steps_per_epoch=15, max_epochs=2, max_steps=1)
    told = " ".join(str(one.message) for one in caught)
    for words in ("`miss_weight` has no", "`learning_rate` has no", '"interval": "epoch"'):
        assert words in told


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": lambda score, activity: 0}, "Did you mean `scores`"),
        ({"loss": nn.MSELoss()}, "`input`.*It may name scores, decisions"),
        ({"loss": nn.MSELoss}, "already built"),
        ({"loss": lambda scores: scores.mean().item()}, "real tensor.*float"),
        ({"loss": lambda channels: channels}, "real tensor.*complex64"),
        ({"loss": lambda decisions: decisions}, "no gradient"),
        ({"loss": lambda scores: scores / 0}, "The loss is inf"),
        ({"loss": both, "source": SCENARIO.sample(40)}, "do not hold the true channels"),
        ({"network": Joint(lambda **x: x | {"channels": x["activity"]})}, r"shape \[2, 8, 6\]"),
        ({"optimizer": SGD(Joint().parameters())}, "a function of the parameters"),
        ({"optimizer": lambda parameters: None}, "must return an optimiser"),
        ({"optimizer": lambda _: SGD(Joint().parameters())}, "none of the network's"),
        ({"optimizer": lambda parameters, steps: None}, "`steps`.*total_steps"),
    ],
)
def test_mistakes_are_found_before_anything_is_written(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(output_dir="run", **settings)
    assert not Path("run").exists()


@pytest.mark.parametrize("workers", [0, 1])
def test_the_true_channels_outlast_whatever_rebuilds_a_batch(workers):
    fit("learned_amp", loss=both, precision="double", trainer_precision="64-true", workers=workers)
    (batch,) = BlockStream(
        SCENARIO, batch_size=2, steps_per_epoch=1, channels=True, workers=workers
    ).train_dataloader()
    # On GPUs, Lightning moves the batch, and then DistributedDataParallel does this.
    moved = batch.to("meta")
    ((scattered,),), _ = _to_kwargs((moved,), {}, torch.device("meta"), False)
    assert scattered is not moved and scattered.true_channels is moved.true_channels


def test_the_task_trains_a_module_that_returns_a_tensor_in_the_users_trainer():
    network = Joint(lambda activity, channels: activity)
    network.threshold, before = nn.Parameter(torch.ones(())), network.layer.bias.item()
    task, stream = DetectorTask(network), BlockStream(SCENARIO, batch_size=2, steps_per_epoch=2)
    stream.validation_blocks, seen = 4, []
    note = LambdaCallback(on_train_batch_start=lambda *a: seen.extend(a[2].y[:, 0, 0].tolist()))
    trainer = Trainer(accelerator="cpu", max_epochs=2, logger=False, callbacks=[note])
    trainer.fit(task, datamodule=stream)
    assert network.layer.bias != before and network.threshold == 1
    assert task.threshold == pytest.approx(trainer.callback_metrics["val/threshold"].item())
    for _ in range(2):  # a plain loop goes on from where the Trainer stopped
        seen += [mark for batch in stream.train_dataloader() for mark in batch.y[:, 0, 0].tolist()]
    assert len(set(seen)) == len(seen) == 16


class Scaled(nn.Module):
    def __init__(self, scale=1.0):
        super().__init__()
        self.factor, self.layer = scale, nn.Linear(1, 1)

    def forward(self, y, pilots, gains, noise_power):
        heard = self.factor * y[..., : pilots.shape[1], :].reshape(len(y), -1, pilots.shape[1], 6)
        power = (pilots.mH @ heard[:, 0]).abs().square().mean(-1) / gains.flatten(1).mean(1, True)
        return self.layer(power[..., None].log() / 4)[..., 0].sigmoid()


@pytest.mark.parametrize(
    ("wrap", "changes"),
    [
        (nn.DataParallel, {"cooperative": True}),
        (partial(torch.compile, backend="eager"), {"signal": gfd.Asynchronous(2)}),
    ],
)
def test_a_module_from_the_users_own_loop_is_saved_with_its_threshold(wrap, changes):
    network, batch = Scaled(9.0), small(num_antennas=6, **changes).sample(3, dtype=torch.complex64)
    gfd.save_detector(wrap(network), "own.npz", threshold=0.3, example=batch)
    loaded = gfd.load_detector("own.npz", Scaled(9.0))
    torch.testing.assert_close(loaded(*batch[:4]).activity, network(*batch[:4]))
    assert loaded.threshold == 0.3 and loaded.cooperative == ("cooperative" in changes)
    assert network.training and network.layer.weight.requires_grad
    with pytest.raises(ValueError, match="other scores"):
        gfd.load_detector("own.npz", Scaled)


def test_a_bare_module_is_saved_with_what_fit_found_or_with_nothing():
    gfd.save_detector(network := Scaled(), "bare.npz")
    assert gfd.load_detector("bare.npz", Scaled).threshold == 0.5
    trained = fit(network, SCENARIO.sample(40))
    gfd.save_detector(network, "bare.npz")
    loaded = gfd.load_detector("bare.npz", Scaled)
    assert loaded.threshold == trained.threshold != 0.5
    assert loaded.training_record == trained.training_record and loaded.training_record["held_out"]
    for wrong, message in ((gfd.JointML(), "no parameters"), (nn.Linear(1, 1), "cannot be called")):
        with pytest.raises(TypeError, match=message):
            gfd.save_detector(wrong, "wrong.npz")
