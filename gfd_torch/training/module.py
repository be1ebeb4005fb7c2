"""The Lightning module that trains any detector."""

import math
import time
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from gfd_torch._checks import require_integer, require_number
from gfd_torch._storage import require_version
from gfd_torch.detectors import Detector
from gfd_torch.evaluation.metrics import ErrorProbability
from gfd_torch.learned.base import LearnedDetector
from gfd_torch.simulation import Batch
from gfd_torch.training.data import AnnotatedBatch, BlockStream

CHECKPOINT_VERSION = 2
_WARM_UP = 0.03


def activity_loss(scores: Tensor, activity: Tensor, miss_weight: float) -> Tensor:
    """Cross-entropy, with active devices weighted up so that they are not drowned by idle ones.
    The labels are booleans or probabilities."""
    belief = scores.double() * (1 - 2e-6) + 1e-6  # a score may be exactly 0 or 1
    labels = activity.double()
    return -(labels * miss_weight * belief.log() + (1 - labels) * (-belief).log1p()).mean()


class DetectorTask(LightningModule):
    """The Lightning module behind `fit`, for use with your own `Trainer`.

    It minimises the cross-entropy by Adam, with a warm-up and a cosine decay. It logs val/loss,
    val/error and val/threshold.

    Args:
        detector: What to train: a built-in model, or any `Detector` with parameters.
        scored_devices: Validation scores only the first this many devices: the typical cell.
        learning_rate: Adam's peak rate.
        miss_weight: The weight of an active device in the loss, against 1 for an idle one.

    Examples:
        >>> import gfd_torch as gfd
        >>> from gfd_torch.training import DetectorTask
        >>> task = DetectorTask(gfd.UnrolledCD.for_scenario(gfd.Scenario()), learning_rate=0.02)
        >>> task.detector.training
        True

        Train it with `Trainer(use_distributed_sampler=False).fit(task, datamodule=stream)`, where
        `stream` is a `BlockStream`.
    """

    def __init__(
        self,
        detector: Detector,
        *,
        scored_devices: int | None = None,
        learning_rate: float = 1e-2,
        miss_weight: float = 2.0,
    ) -> None:
        super().__init__()
        # A loaded detector is frozen whole. Layers that the user froze among others stay so.
        if not any(parameter.requires_grad for parameter in detector.parameters()):
            detector.requires_grad_()
        self.detector = detector.train()
        if scored_devices is not None:
            require_integer("scored_devices", scored_devices)
        self.scored = slice(scored_devices)
        self.learning_rate = require_number("learning_rate", learning_rate, 0, above=True)
        self.miss_weight = require_number("miss_weight", miss_weight, 0, above=True)
        self.error = ErrorProbability()
        self.seconds, self._clock = 0.0, time.perf_counter()

    def training_step(self, batch: Batch | AnnotatedBatch, _: int) -> Tensor:
        scores, labels = self._scores(batch)
        if isinstance(batch, AnnotatedBatch) and batch.soft_labels is not None:
            labels = batch.soft_labels
        loss = activity_loss(scores, labels, self.miss_weight)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch | AnnotatedBatch, _: int) -> None:
        scored = slice(batch.scored_devices) if isinstance(batch, AnnotatedBatch) else self.scored
        scores, activity = (part[:, scored] for part in self._scores(batch))
        self.error.update(scores, activity)
        loss = activity_loss(scores, activity, self.miss_weight)
        self.log("val/loss", loss, batch_size=len(scores), sync_dist=True)

    def _scores(self, given: Batch | AnnotatedBatch) -> tuple[Tensor, Tensor]:
        """And the true labels."""
        detector, batch = self.detector, given.batch if isinstance(given, AnnotatedBatch) else given
        if isinstance(given, AnnotatedBatch) and isinstance(detector, LearnedDetector):
            detector = detector.adapted(given.priors)
        found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        return found.activity, batch.activity

    def elapsed(self) -> float:
        """Seconds of training, over every start."""
        return self.seconds + time.perf_counter() - self._clock

    def on_validation_epoch_end(self) -> None:
        summary = self.error.compute()
        self.error.reset()
        if not getattr(self.detector, "calibrated", False):
            self.detector.threshold = summary.threshold.item()
        # The metric is already summed over ranks, so averaging its copies changes nothing.
        self.log("val/error", summary.value, prog_bar=True, sync_dist=True)
        self.log("val/threshold", summary.threshold, sync_dist=True)

    def on_train_start(self) -> None:
        self._clock = time.perf_counter()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Plain types only, so that the checkpoint opens with weights_only=True.
        checkpoint["gfd_torch"] = {
            "format_version": CHECKPOINT_VERSION,
            "threshold": self.detector.threshold,
            "seconds": self.elapsed(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = checkpoint["gfd_torch"]
        require_version("The checkpoint", own["format_version"], CHECKPOINT_VERSION)
        self.detector.threshold, self.seconds = own["threshold"], own["seconds"]
        data = self._trainer and getattr(self._trainer, "datamodule", None)
        if isinstance(data, BlockStream):  # version 1 did not store where its stream stood
            data.resume_at(checkpoint["global_step"])

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.9, 0.99))
        total = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            if not 0 < total < math.inf:
                return 1.0
            warm = min(1.0, (step + 1) / (_WARM_UP * total))
            return warm * (0.51 + 0.49 * math.cos(math.pi * min(step / total, 1.0)))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
