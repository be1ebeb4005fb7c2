"""Setting up Lightning's Trainer, and running it."""

import atexit
import difflib
import logging
import math
import os
import random
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback, ProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from gfd_torch._checks import as_device
from gfd_torch._naming import parameters
from gfd_torch._progress import is_watched
from gfd_torch._random import seeded
from gfd_torch.runs import Terminated
from gfd_torch.training import cluster
from gfd_torch.training.checkpoints import AtomicIO, KeepBest, last_checkpoint
from gfd_torch.training.data import BlockStream
from gfd_torch.training.module import DetectorTask
from gfd_torch.training.progress import LearningCurve
from gfd_torch.training.replay import FIRST_WEIGHTS, OPTIMISER, REPLAY, Replay, agree
from gfd_torch.training.stopping import StayStopped, with_patience

_NOT_FOR_OUR_USERS = (
    ".*(many workers|LeafSpec|Be aware that when using|`srun` command is available)"
)
_OF_FIT = ("learning_rate", "batch_size", "output_dir", "loss", "optimizer", "patience")
_USUAL_SPELLINGS = {"epochs": "max_epochs", "lr": "learning_rate", "scheduler": "optimizer"}


class Training:
    def __init__(
        self,
        task: DetectorTask,
        data: BlockStream,
        folder: Path | None,
        ckpt_path: str | os.PathLike[str] | None,
        patience: int | None,
        settings: Mapping[str, Any],
        replay: Replay | None,
    ) -> None:
        self.task, self.data, self.folder, self.replay = task, data, folder, replay
        self.keeper = KeepBest(folder and folder / "checkpoints")
        self.last = folder and last_checkpoint(folder)
        self.ckpt_path, settings = Path(ckpt_path) if ckpt_path else None, dict(settings)
        given = with_patience(settings.pop("callbacks"), patience)
        self.stopping = StayStopped(given, settings.get("max_time"), goes_on=bool(ckpt_path))
        progress = settings["enable_progress_bar"]
        has_bar = is_watched(sys.stdout) or any(isinstance(one, ProgressBar) for one in given)
        in_lines = progress and not has_bar
        settings["enable_progress_bar"] = progress and not in_lines
        curve = LearningCurve(folder, data, prints=in_lines)
        ours = [_Housekeeping(data.seed), curve, replay, self.stopping]
        callbacks = [*filter(None, ours), *given, self.keeper]
        with _quietly():
            self.trainer = self._trainer(callbacks, settings)
        self.is_leader = self.trainer.is_global_zero
        self.talks = self.is_leader and (progress or folder is not None)
        self.forks = getattr(self.trainer.strategy, "_start_method", "popen") != "popen"
        if self.forks and not folder:
            raise ValueError("Forked processes hand back their weights in files: pass output_dir.")

    def run(self) -> dict[str, Any]:
        """Leaves the best weights in the task, and returns plain facts about their training."""
        task, trainer = self.task, self.trainer
        resume = self.ckpt_path or (self.last if self.last and self.last.exists() else None)
        start = self._read(resume) if resume else None
        if resume or self.folder:
            self._say(f"Resuming from {resume}" if resume else f"Training into {self.folder}")
        if start:
            self._take_over(start)
        with _quietly(), _plain_endings(), seeded(self.data.seed), torch.enable_grad():
            trainer.fit(task, datamodule=self.data, ckpt_path=resume, weights_only=True)
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            atexit.register(_leave_group)
        steps, seconds = trainer.global_step, task.elapsed()
        if self.forks and self.last and self.last.exists():
            ended = self._read(self.last)
            steps, seconds = ended["global_step"], ended["gfd_torch"]["seconds"]
        reason = self.stopping.reason
        if start and steps == start["global_step"]:
            seconds = start["gfd_torch"]["seconds"]
            cure = "Raise max_epochs"
            if reason:
                cure = f"It stopped early, as {reason}. Raise the patience, or pass ckpt_path,"
            self._say(f"It had finished, so no step was trained. {cure} to go on.")
        elif reason:
            self._say(f"Stopped early, after {steps} steps, as {reason}.")
        best: dict[str, Any] = self.keeper.best
        if "weights" in best:
            task.load_state_dict(best["weights"])
        return {
            "steps": best.get("step", steps),
            "batch_size": self.data.batch_size * trainer.world_size,
            "seconds": round(seconds, 1),
            "threads": torch.get_num_threads(),
        } | ({"stopped_early": reason} if reason else {})

    def _read(self, path: Path) -> dict[str, Any]:
        checkpoint = self.keeper.resume_from(path, self.task)
        self.stopping.read(checkpoint)
        return checkpoint

    def _take_over(self, start: dict[str, Any]) -> None:
        """A folder's own checkpoint has been checked, but `ckpt_path` may be of any other run."""
        assert self.replay is not None
        if REPLAY in start and not agree(start[REPLAY]["first_weights"], self.replay.first_weights):
            self._say("The checkpoint's weights replace those that the network has now.")
        if not self.ckpt_path:
            return
        changes = [change for change in self.replay.changes(start) if change != FIRST_WEIGHTS]
        self.replay.outdated, notes = changes, ["Training goes on from its weights."]
        if OPTIMISER in changes:
            notes.append("The optimiser starts afresh.")
        if set(changes) - {OPTIMISER}:
            notes.append("The best epoch is chosen among the new ones.")
            self.keeper.best = {"loss": math.inf}
        if changes and self.is_leader:
            since = f"Since {self.ckpt_path} was saved, this has changed: {'; '.join(changes)}."
            warnings.warn(" ".join([since, *notes]), stacklevel=4)

    def _say(self, line: str) -> None:
        if self.talks:
            print(line, flush=True)

    def _trainer(self, callbacks: list[Callback], settings: dict[str, Any]) -> Trainer:
        if settings.get("accelerator") in ("cuda", "gpu") and not torch.cuda.is_available():
            as_device("cuda")  # which gives torch's reason
        environment = cluster.cluster_for(settings.get("num_nodes", 1))
        folder = self.folder
        # Each start logs to a version of its own, so a resume overwrites nothing.
        loggers = folder and [CSVLogger(folder, "csv"), TensorBoardLogger(folder, "tensorboard")]
        usual: dict[str, Any] = {
            "accelerator": "cpu",
            "devices": 1,
            "gradient_clip_val": 0.5,
            "default_root_dir": folder,
            "logger": loggers or False,
            "log_every_n_steps": min(10, self.data.steps_per_epoch),
            "num_sanity_val_steps": 0,
            "enable_model_summary": False,
            "plugins": environment,
        }
        for key in settings.keys() - (known := parameters(Trainer).keys()):
            near = difflib.get_close_matches(key, [*known, *_OF_FIT, *_USUAL_SPELLINGS], 1)
            close = "".join(f" Did you mean `{_USUAL_SPELLINGS.get(name, name)}`?" for name in near)
            raise ValueError(f"Neither `fit` nor its `trainer` settings have `{key}`.{close}")
        with _plain_endings(TypeError):
            trainer = Trainer(
                callbacks=callbacks, use_distributed_sampler=False, **usual | settings
            )
        if environment:
            environment.validate_settings(trainer.num_devices, trainer.num_nodes)
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            trainer.strategy.checkpoint_io = AtomicIO()
        return trainer


class _Housekeeping(Callback):
    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_start(self, trainer: Trainer, task: LightningModule) -> None:
        """Lightning answers SIGTERM by exiting as if all were well, or by waiting on other
        ranks."""
        own = os.getpid()

        def stop(*_: Any) -> None:
            if os.getpid() != own:  # a forked worker
                os._exit(0)
            if trainer.strategy.launcher is not None and trainer.is_global_zero:
                trainer.strategy.launcher.kill(signal.SIGTERM)
            raise Terminated

        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, stop)  # Lightning puts the earlier handler back

    def on_train_batch_start(self, trainer: Trainer, task: Any, batch: Any, index: int) -> None:
        """So that dropout draws the same after a resume, and differently on each rank."""
        key = np.random.SeedSequence([self.seed, trainer.global_step, index, trainer.global_rank])
        for seed in (torch.manual_seed, np.random.seed, random.seed):
            seed(int(key.generate_state(1)[0]))


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(), ExitStack() as afterwards:
        warnings.filterwarnings("ignore", _NOT_FOR_OUR_USERS)
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            afterwards.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        yield


@contextmanager
def _plain_endings(*wrong_settings: type[Exception]) -> Iterator[None]:
    """Lightning's complaints become ours, and its exit on Ctrl-C, which would end a notebook's
    kernel, a KeyboardInterrupt."""
    wrong_settings += (MisconfigurationException,)
    try:
        yield
    except wrong_settings as error:
        raise ValueError(f"The `trainer` settings cannot be used here: {error}") from None
    except SystemExit as ending:
        if isinstance(ending.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, signal.default_int_handler)
            raise KeyboardInterrupt from None
        if ending.code is None:
            raise Terminated from None
        raise


def _leave_group() -> None:
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
