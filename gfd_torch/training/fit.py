"""Training a network on a source of blocks, from start to export."""

import copy
import importlib.util
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import torch

from gfd_torch._checks import complex_dtype, require_integer
from gfd_torch._fingerprint import fingerprint
from gfd_torch._naming import parameters
from gfd_torch.learned.base import LearnedDetector
from gfd_torch.learned.export import keep_training_record, save_detector, training_record
from gfd_torch.learned.network import OwnNetwork
from gfd_torch.runs import LOST_IMAGINARY_PART, RunFolder, read_run
from gfd_torch.sources.base import Source
from gfd_torch.sources.epochs import open_for_training
from gfd_torch.training.networks import untrained
from gfd_torch.training.optimisers import arguments_for

__all__ = ["fit"]


def fit(
    network: Any,
    source: Any,
    *,
    max_epochs: int = 10,
    steps_per_epoch: int = 80,
    batch_size: int = 16,
    validation_blocks: int = 512,
    loss: Callable[..., Any] | None = None,
    optimizer: Callable[..., Any] | None = None,
    callbacks: Any = None,
    learning_rate: float | None = None,
    miss_weight: float | None = None,
    soft_labels: float = 0.0,
    patience: int | None = 5,
    seed: int = 0,
    precision: str = "single",
    workers: int = 0,
    options: Mapping[str, Any] | None = None,
    output_dir: str | os.PathLike[str] | RunFolder | None = None,
    ckpt_path: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **trainer: Any,
) -> LearnedDetector:
    """Trains a network, and returns it as a detector with a validated threshold.

    The result is a frozen copy from the epoch with the lowest validation loss. A module that you
    pass is left with those weights too.

    Args:
        network: An `nn.Module` that maps `(y, pilots, gains, noise_power)` to probabilities
            `[B, N]` or to `{"activity": probabilities, "channels": x}`, or its class, or a built-in
            model: "universal", "unrolled_cd", "corrected_cd", "learned_amp", "transformer" or
            "covariance_mlp".
        source: A `Scenario`, a `Mixture` of them, or your own blocks as for `compare`. Of stored
            blocks, the first quarter is left for `compare`.
        max_epochs: The most epochs to train for. The learning rate decays over all of them.
        steps_per_epoch: The steps between two validations.
        batch_size: The blocks of one step, in each process.
        validation_blocks: The most on which the loss and the threshold are validated.
        loss: A function that is given what its arguments name, of `scores`, `decisions`,
            `channels`, `true_channels` and the batch's fields, such as `activity`. The mean of its
            result is minimised. None is the cross-entropy. For a network that returns no
            `channels`, they are the linear MMSE estimate from its scores.
        optimizer: A class such as `torch.optim.AdamW`, or a function of the parameters that returns
            an optimiser, or one and a scheduler to be stepped with it. The function may also name
            `learning_rate` and `total_steps`. None is Adam, with a warm-up and a cosine decay.
        callbacks: A Lightning callback, or a list. An `EarlyStopping` on "val/loss" takes the place
            of `patience`.
        learning_rate: The peak rate. None is a built-in model's own, or else 0.002.
        miss_weight: An active device's weight in the cross-entropy, against 1 for an idle one.
            None is 2, or 1 for "universal". Only 1 gives calibrated probabilities.
        soft_labels: Above 0, it trains on the posterior probabilities of `Gibbs` with this
            `effort`, which are less noisy than the true labels but take time to find.
        patience: Epochs without a better validation loss before it stops. None never does.
        seed: Chooses the blocks, and the first weights of a name or a class.
        precision: "single" or "double", for the blocks.
        workers: Processes that draw blocks in the background.
        options: Keywords for the constructor of a name or a class.
        output_dir: Where to write checkpoints, logs, the learning curve and detector.npz. The same
            call then resumes from the last finished epoch. One whose network, blocks, loss or
            optimiser have changed is refused. None writes nothing.
        ckpt_path: A checkpoint to go on from, in place of the folder's last.
        progress: Whether to show a progress bar. A redirected output gets a line for each epoch.
        **trainer: Arguments of `lightning.Trainer`, such as `accelerator="cuda", devices=2`. Its
            own `precision` is `trainer_precision` here.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots")
        >>> sizes = {"max_epochs": 1, "steps_per_epoch": 2, "validation_blocks": 16}
        >>> detector = gfd.fit("unrolled_cd", scenario, progress=False, **sizes)
        >>> detector.training_record["steps"]
        2
    """
    if not importlib.util.find_spec("lightning"):
        raise ImportError("Training needs lightning: install the extra gfd-torch[train].")
    from gfd_torch.training import BlockStream, DetectorTask, checkpoints, loop
    from gfd_torch.training.folders import TrainingFolder
    from gfd_torch.training.replay import Replay

    sizes: dict[str, Any] = {
        "batch_size": require_integer("batch_size", batch_size),
        "steps_per_epoch": require_integer("steps_per_epoch", steps_per_epoch),
        "validation_blocks": require_integer("validation_blocks", validation_blocks, 2),
    }
    needed = require_integer("max_epochs", max_epochs) * steps_per_epoch * batch_size
    opened = open_for_training(source, require_integer("seed", seed, 0), needed)
    with closing(opened), ExitStack() as held:
        dtype, runs, folder = complex_dtype(precision), RunFolder.of(output_dir), None
        labels: dict[str, Any] = {"channels": "true_channels" in parameters(loss)}
        labels["soft_labels"] = soft_labels
        data = BlockStream(opened, seed=seed, workers=workers, dtype=dtype, **labels, **sizes)
        last = checkpoints.last_checkpoint(runs.given) if runs and runs.given else None
        stored = checkpoints.stored_keys(Path(ckpt_path) if ckpt_path else last)
        build = partial(untrained, network, options or {}, data, stored)
        detector, model = build()
        own: dict[str, Any] = {"loss": loss, "optimizer": optimizer}
        optimiser = _rates(detector, learning_rate, miss_weight, **own)
        task = DetectorTask(detector, scored_devices=opened.scored_devices, **optimiser, **own)
        task.try_once(data, max_epochs)
        replay = Replay(task, data) if runs or ckpt_path else None

        if runs and replay:
            # Folders are named after the identity, so it keeps this exact form.
            identity = {"model": model, "optimiser": optimiser, "seed": seed}
            identity |= {"precision": precision, "data": sizes | {"workers": None}}
            identity |= {f"own_{name}": True for name, given in own.items() if given is not None}
            if soft_labels:
                identity["soft_labels"] = soft_labels
            if opened.held_out() is not None:
                identity["held_out"] = opened.held_out()
            seeded_start = isinstance(network, str) or (
                not isinstance(network, torch.nn.Module) and replay.starts_as(build)
            )
            folder = TrainingFolder(runs, identity | opened.identity(), replay, seeded_start)
        if ckpt_path:
            _refuse_lost_imaginary_part(Path(ckpt_path), opened)
        if "trainer_precision" in trainer:
            trainer["precision"] = trainer.pop("trainer_precision")
        settings = {"max_epochs": max_epochs, "enable_progress_bar": progress} | trainer
        settings["callbacks"] = callbacks
        path = folder.path if folder else None
        training = loop.Training(task, data, path, ckpt_path, patience, settings, replay)
        if folder:
            held.enter_context(folder.held(training.is_leader))
        record = training.run() | {"seed": seed, "cooperative": detector.cooperative}
        if signal := detector.signal_model.keys():
            record["signal"] = signal
        _keep_record(detector, record, opened, seed)
        if path and training.is_leader:
            save_detector(detector, path / "detector.npz")
    return copy.deepcopy(detector).requires_grad_(False).eval()


def _rates(
    detector: LearnedDetector, rate: float | None, weight: float | None, loss: Any, optimizer: Any
) -> dict[str, Any]:
    """The learning rate and the weight of a miss, with a warning for one that would do nothing."""
    usual_rate, usual_weight = detector.learning_rate, 1.0 if detector.calibrated else 2.0
    rate, weight = usual_rate if rate is None else rate, usual_weight if weight is None else weight
    sets_rate = optimizer is not None and "learning_rate" not in arguments_for(optimizer).values()
    unused = "`{}` has no effect, as your `{}` does not take it."
    if sets_rate and rate != usual_rate:
        warnings.warn(unused.format("learning_rate", "optimizer"), stacklevel=3)
    if loss is not None and weight != usual_weight:
        warnings.warn(unused.format("miss_weight", "loss"), stacklevel=3)
    return {"learning_rate": rate, "miss_weight": weight}


def _keep_record(
    detector: LearnedDetector, record: dict[str, Any], source: Source, seed: int
) -> None:
    """With the stored blocks that it has ever been trained on, which `compare` must avoid."""
    trained = detector.network if isinstance(detector, OwnNetwork) else detector
    before = training_record(trained) or detector.training_record
    held_out = dict(before.get("held_out", {}))
    if (count := source.held_out()) is not None:
        mark = source.mark(seed)
        held_out[mark] = min(count, held_out.get(mark, count))
    marks = sorted({*before.get("trained_blocks", "").split(), *source.training_marks()})
    seen = {"held_out": held_out, "trained_blocks": " ".join(marks)}
    keep_training_record(detector, record | (seen if held_out else {}))
    detector.scenario = source.scenario or detector.scenario


def _refuse_lost_imaginary_part(checkpoint: Path, source: Source) -> None:
    folder = checkpoint.absolute().parent.parent
    pilots = source.scenario.pilots if source.scenario else None
    if (
        not isinstance(pilots, torch.Tensor)
        or not pilots.imag.any()
        or not (folder / "run.json").exists()
    ):
        return
    run, real_part = read_run(folder), torch.view_as_real(pilots.real.to(pilots.dtype))
    stored = run["identity"].get("scenario", {}).get("pilots")
    if run["format_version"] == 1 and stored == fingerprint(real_part.tolist()):
        raise ValueError(f"{folder} {LOST_IMAGINARY_PART}. Train afresh, without ckpt_path.")
