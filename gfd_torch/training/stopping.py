"""Stopping early, and staying stopped when the same call is made again."""

from collections.abc import Sequence
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback, EarlyStopping

from gfd_torch._checks import require_choice, require_integer, require_type
from gfd_torch._fingerprint import fingerprint
from gfd_torch._naming import parameters

_LOGGED = ("val/loss", "val/error", "val/threshold", "train/loss")


def with_patience(given: Any, patience: int | None) -> list[Callback]:
    """The user's callbacks, and an EarlyStopping on the validation loss unless they have one."""
    callbacks = list(filter(None, given if isinstance(given, list | tuple) else [given]))
    for one in callbacks:
        require_type("callbacks", one, Callback, "[lightning.pytorch.callbacks.Timer(...)]")
    watched = [one.monitor for one in callbacks if isinstance(one, EarlyStopping)]
    if all(type(one).__module__.startswith("lightning.") for one in callbacks):
        for monitor in watched:  # with no callback of the user's to log another
            require_choice("EarlyStopping's monitor", monitor, _LOGGED)
    if patience is None or "val/loss" in watched:
        return callbacks
    patience = require_integer("patience", patience)
    # An epoch that max_steps cuts short has no validation loss.
    return [*callbacks, EarlyStopping("val/loss", patience=patience, strict=False)]


class StayStopped(Callback):
    """Lightning's checkpoints forget that a run was stopped. With this, it goes on only if what
    could stop it has changed, or if `goes_on` is set.

    Attributes:
        reason: Why the run has stopped before its last epoch. It is empty if it has not.
    """

    def __init__(self, callbacks: Sequence[Callback], max_time: Any, goes_on: bool) -> None:
        self.early = [one for one in callbacks if isinstance(one, EarlyStopping)]
        self.rules = fingerprint([*map(_settings, callbacks), str(max_time)])
        self.goes_on, self.reason = goes_on, ""

    def on_save_checkpoint(
        self, trainer: Trainer, task: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.should_stop:
            checkpoint["gfd_torch_stopped_under"] = self.rules

    def on_load_checkpoint(
        self, trainer: Trainer, task: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        for early in self.early:  # Lightning would put the stored patience back
            checkpoint["callbacks"].get(early.state_key, {})["patience"] = early.patience

    def read(self, checkpoint: dict[str, Any]) -> None:
        states = [checkpoint.get("callbacks", {}).get(one.state_key, {}) for one in self.early]
        stopped = checkpoint.get("gfd_torch_stopped_under") == self.rules
        self.reason = self._why([state.get("wait_count", 0) for state in states], stopped)

    def on_train_start(self, trainer: Trainer, task: LightningModule) -> None:
        if self.reason and not self.goes_on:
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, task: LightningModule) -> None:
        waits = [one.wait_count for one in self.early]
        self.reason = self._why(waits, True) if trainer.should_stop else ""

    def _why(self, waits: list[int], stopped: bool) -> str:
        for early, waited in zip(self.early, waits, strict=True):
            if waited >= max(early.patience, 1):
                return f"{early.monitor} had not improved for {waited} epoch(s)"
        return "a callback or max_time ended it" if stopped else ""


def _settings(callback: Callback) -> list[Any]:
    """Its class, and the plain attributes that are named like its constructor's arguments."""
    names = {*parameters(type(callback)), "_duration"}  # the last is a Timer's
    return [type(callback).__name__] + [
        value
        for name, value in vars(callback).items()
        if name in names and isinstance(value, int | float | str)
    ]
