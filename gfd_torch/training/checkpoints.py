"""Keeping the best weights, and the checkpoints that let a run resume wherever it is moved."""

import copy
import io
import math
import pickle
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning_utilities.core.apply_func import apply_to_collection

from gfd_torch._storage import atomic, require_version
from gfd_torch.training.module import CHECKPOINT_VERSION, DetectorTask

_UNREADABLE = (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, TypeError, OSError)


class AtomicIO(TorchCheckpointIO):
    """Lightning writes in the temporary folder and then moves the file. Across file systems that is
    a copy, which destroys the earlier checkpoint if it fails."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        if "://" in str(path):  # a user's own callback may save to remote storage
            return super().save_checkpoint(checkpoint, path, storage_options)
        # A schedule that is written with NumPy leaves its scalars here, which cannot be read back.
        states = {key: value for key, value in checkpoint.items() if key != "state_dict"}
        plain, content = apply_to_collection(states, np.generic, lambda x: x.item()), io.BytesIO()
        torch.save(checkpoint | plain, content)
        with atomic(path) as scratch:
            scratch.write_bytes(content.getbuffer())
        if objects := torch.serialization.get_unsafe_globals_in_checkpoint(path):
            warnings.warn(
                f"This run cannot be resumed, as its checkpoints hold a {objects[0]}. Keep only "
                "tensors and plain values in the `state_dict` of a callback or a scheduler.",
                stacklevel=2,
            )


class KeepBest(Checkpoint):
    """Every checkpoint holds the best epoch so far, and no path, so it needs nothing beside it."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.best: dict[str, Any] = {"loss": math.inf}
        self._improved = False

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict

    def on_validation_end(self, trainer: Trainer, task: LightningModule) -> None:
        loss = trainer.callback_metrics["val/loss"].item()
        if not trainer.sanity_checking and loss < self.best["loss"]:
            self._improved = True
            self.best = {"loss": loss, "step": trainer.global_step, "weights": weights_of(task)}

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        if self.folder and self._improved:
            trainer.save_checkpoint(self.folder / "best.ckpt", weights_only=False)
        if self.folder:
            trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)
        self._improved = False

    def resume_from(self, path: Path, task: DetectorTask) -> dict[str, Any]:
        checkpoint = read_checkpoint(path, task)
        if self.state_key in checkpoint.get("callbacks", {}):
            self.best = checkpoint["callbacks"][self.state_key]
            return checkpoint
        # Version 1 kept the best weights in a file of their own, and their loss with its path.
        beside = path.with_name("best.ckpt")
        best = read_checkpoint(beside, task) if beside.exists() else checkpoint
        best = best if best["global_step"] <= checkpoint["global_step"] else checkpoint
        scores = [state.get("best_model_score") for state in best.get("callbacks", {}).values()]
        losses = [float(score) for score in scores if score is not None and beside.exists()]
        threshold = torch.tensor(best["gfd_torch"]["threshold"], dtype=torch.float64)
        self.best = {
            "loss": min(losses, default=math.inf),
            "step": best["global_step"],
            "weights": best["state_dict"] | {"detector._extra_state": threshold},
        }
        return checkpoint


def last_checkpoint(folder: Path) -> Path:
    return folder / "checkpoints" / "last.ckpt"


def weights_of(task: LightningModule) -> dict[str, Any]:
    return {
        key: value.detach().to("cpu", copy=True) if torch.is_tensor(value) else copy.deepcopy(value)
        for key, value in task.state_dict().items()
    }


def stored_keys(path: Path | None) -> list[str]:
    """Those of a checkpoint's state, or none. `read_checkpoint` says what is wrong with one."""
    try:
        return list(torch.load(path, "cpu", weights_only=True)["state_dict"]) if path else []
    except _UNREADABLE:
        return []


def read_checkpoint(path: Path, task: DetectorTask) -> dict[str, Any]:
    def shapes(state: dict[str, Any]) -> dict[str, Any]:
        return {k: v.shape for k, v in state.items() if not k.endswith("_extra_state")}

    try:
        checkpoint = torch.load(path, "cpu", weights_only=True)
        version = checkpoint["gfd_torch"]["format_version"]
        fits = shapes(checkpoint["state_dict"]) == shapes(task.state_dict())
    except _UNREADABLE:
        fits = False
    if not fits:
        raise ValueError(
            f"{path} is missing, damaged, or not a checkpoint of this model. Pass another as "
            "ckpt_path, or start afresh in another output_dir."
        )
    require_version(path, version, CHECKPOINT_VERSION)
    return checkpoint
