"""`gfd fit`: train, export the best checkpoint, and compare it with the paper's detectors."""

import logging
import pickle
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from gfd_torch._checks import require_choice, require_integer
from gfd_torch.evaluation.runs import (
    complex_dtype,
    open_run,
    scenario_from_config,
    scenario_identity,
)
from gfd_torch.learned.base import LearnedDetector
from gfd_torch.learned.export import MODELS, save_detector
from gfd_torch.simulation import Scenario
from gfd_torch.training.data import BlockStream
from gfd_torch.training.module import DetectorTask


def fit(config: dict[str, Any]) -> Path | None:
    """Returns the exported detector's path, on the first rank. The same config resumes."""
    scenario = scenario_from_config(config["scenario"])
    dtype = complex_dtype(config["precision"])
    data = BlockStream(scenario, seed=config["seed"], dtype=dtype, **config["data"])
    torch.manual_seed(data.seed)
    detector = _untrained(config["model"], scenario)
    task = DetectorTask(detector, scored_devices=scenario.num_devices, **config["optimiser"])
    identity = {key: config[key] for key in ("model", "optimiser", "seed", "precision")}
    identity |= {
        "scenario": scenario_identity(scenario),
        "data": config["data"] | {"workers": None},
    }
    folder = open_run(config, identity, write=False)

    best = ModelCheckpoint(
        folder / "checkpoints",
        "best",
        "val/loss",
        save_on_train_epoch_end=True,
        enable_version_counter=False,
    )
    trainer = _trainer(config, folder, best)
    resume = Path(config["ckpt_path"] or folder / "checkpoints" / "last.ckpt")
    resuming = bool(config["ckpt_path"]) or resume.exists()
    if resuming:
        task.load_state_dict(_read_checkpoint(resume, task)["state_dict"])
    if trainer.is_global_zero:
        open_run(config, identity, write=True)
        print(f"Resuming from {resume}" if resuming else f"Training into {folder}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(many workers|exists and is not empty|LeafSpec).*")
        trainer.fit(
            task, datamodule=data, ckpt_path=resume if resuming else None, weights_only=True
        )
    if torch.distributed.is_initialized():
        trainer.strategy.barrier()
        torch.distributed.destroy_process_group()
    if not trainer.is_global_zero:
        return None

    chosen = _read_checkpoint(Path(best.best_model_path or resume), task)
    last = folder / "checkpoints" / "last.ckpt"
    seconds = _read_checkpoint(last if last.exists() else resume, task)["gfd_torch"]["seconds"]
    task.load_state_dict(chosen["state_dict"])
    detector.threshold = chosen["gfd_torch"]["threshold"]
    detector.training_record = {
        "steps": chosen["global_step"],
        "batch_size": data.batch_size * trainer.world_size,
        "seconds": round(seconds, 1),
        "threads": torch.get_num_threads(),
        "seed": data.seed,
    }
    save_detector(detector, folder / "detector.npz")
    return folder / "detector.npz"


def _untrained(model: dict[str, Any], scenario: Scenario) -> LearnedDetector:
    options = dict(model)
    name = options.pop("name")
    require_choice("model.name", name, MODELS)
    try:
        return MODELS[name].for_scenario(scenario, **options)
    except TypeError as error:
        raise ValueError(f"The `model` keys do not fit {name}: {error}.") from None


def _trainer(config: dict[str, Any], folder: Path, best: ModelCheckpoint) -> Trainer:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    last = ModelCheckpoint(
        best.dirpath, "last", save_on_train_epoch_end=True, enable_version_counter=False
    )
    callbacks: list[Callback] = [best, last]
    if config["patience"] is not None:
        callbacks.append(
            EarlyStopping("val/loss", patience=require_integer("patience", config["patience"]))
        )
    require_integer("trainer.max_epochs", config["trainer"]["max_epochs"])
    try:
        return Trainer(
            default_root_dir=folder,
            callbacks=callbacks,
            # Each start logs to a version of its own, so a resume overwrites nothing.
            logger=[CSVLogger(folder, "csv"), TensorBoardLogger(folder, "tensorboard")],
            log_every_n_steps=min(10, config["data"]["steps_per_epoch"]),
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            enable_model_summary=False,
            **config["trainer"],
        )
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"The `trainer` settings cannot be used here: {error}") from None


def _read_checkpoint(path: Path, task: DetectorTask) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, "cpu", weights_only=True)
        shapes = {key: value.shape for key, value in checkpoint["state_dict"].items()}
        shapes.setdefault("detector._extra_state", ())
        fits = "gfd_torch" in checkpoint and shapes == {
            k: v.shape for k, v in task.state_dict().items()
        }
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, TypeError, OSError):
        fits = False
    if not fits:
        raise ValueError(
            f"{path} is missing, damaged, or not a checkpoint of this model. Pass another as "
            "ckpt_path, or start afresh in another output_dir."
        )
    return checkpoint
