"""The Lightning module that trains any detector."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from gfd_torch._checks import require_choice, require_integer, require_number
from gfd_torch._random import seeded
from gfd_torch._storage import require_version
from gfd_torch.detectors import Detection, Detector
from gfd_torch.evaluation.metrics import ErrorProbability
from gfd_torch.learned.base import LearnedDetector
from gfd_torch.learned.network import as_detection, in_usual_order
from gfd_torch.methods.calling import evaluating
from gfd_torch.simulation import Batch
from gfd_torch.training import optimisers
from gfd_torch.training.data import AnnotatedBatch, BlockStream, bare
from gfd_torch.training.losses import Loss, activity_loss, own_loss
from gfd_torch.training.networks import unless_on_a_gpu

# Version 2 adds the best weights and the stream's place, and version 3 what `replay` compares.
CHECKPOINT_VERSION = 3


class DetectorTask(LightningModule):
    """The Lightning module behind `fit`, for use with your own `Trainer`.

    It logs train/loss, val/loss, val/error and val/threshold.

    Args:
        detector: What to train: a built-in model, or any module that `fit` takes.
        scored_devices: Validation scores only the first this many devices: the typical cell.
        learning_rate: The optimiser's peak rate.
        miss_weight: An active device's weight in the cross-entropy, against 1 for an idle one.
        loss: Your own, as for `fit`. None is the cross-entropy.
        optimizer: Your own, as for `fit`. None is Adam, with a warm-up and a cosine decay.

    Attributes:
        threshold: The best at the last validation. A `Detector` is given it too.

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
        detector: nn.Module,
        *,
        scored_devices: int | None = None,
        learning_rate: float = 1e-2,
        miss_weight: float = 2.0,
        loss: Loss | None = None,
        optimizer: Callable[..., Any] | None = None,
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
        if loss is not None and (not callable(loss) or isinstance(loss, type)):
            raise TypeError(
                "Expected `loss` to be a function such as loss(scores, activity), or a module that "
                f"is already built, but got {loss!r:.60}."
            )
        self.own_loss, self.make_optimizer = loss, optimizer or optimisers.adam
        self.error = ErrorProbability()
        self.seconds, self._clock = 0.0, time.perf_counter()
        # Another module's own `threshold` may mean something else, and is left alone.
        shares = isinstance(detector, Detector) or not hasattr(detector, "threshold")
        self._shares_threshold, self._threshold = shares, 0.5

    @property
    def threshold(self) -> float:
        return self.detector.threshold if isinstance(self.detector, Detector) else self._threshold

    @threshold.setter
    def threshold(self, value: float) -> None:
        self._threshold = value
        if self._shares_threshold:
            vars(self.detector)["threshold"] = value

    def training_step(self, batch: Batch | AnnotatedBatch, _: int) -> Tensor:
        loss = self.assess(batch, validating=False)[0]
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch | AnnotatedBatch, _: int) -> None:
        loss, scores, activity = self.assess(batch, validating=True)
        self.error.update(scores, activity)
        self.log("val/loss", loss, batch_size=len(scores), sync_dist=True)

    def assess(
        self, given: Batch | AnnotatedBatch, validating: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A batch's loss, and the scores and labels of the devices that count."""
        batch, scored, priors = bare(given), self.scored, None
        if isinstance(given, AnnotatedBatch):
            scored, priors = slice(given.scored_devices), given.priors
            if given.soft_labels is not None:
                batch = batch._replace(activity=given.soft_labels)
        found, scored = self._detect(batch, priors), scored if validating else slice(None)
        scores, labels = found.activity[:, scored], batch.activity[:, scored]
        if self.own_loss is None:
            return activity_loss(scores, labels, self.miss_weight), scores, labels
        loss = own_loss(self.own_loss, found, batch, self.threshold)
        if not validating and not loss.requires_grad:
            raise ValueError(
                "The loss has no gradient. Compute it in torch from `scores` or `channels`: "
                "`decisions` have none."
            )
        return loss, scores, labels

    def _detect(self, batch: Batch, priors: dict[str, Any] | None) -> Detection:
        detector = self.detector
        if priors and isinstance(detector, LearnedDetector):
            detector = detector.adapted(priors)
        found = in_usual_order(detector)(*batch[:4])
        if isinstance(found, Detection):
            return found
        return as_detection(type(detector).__name__, found, batch.y, batch.activity.shape[1])

    def try_once(self, data: BlockStream, epochs: int) -> None:
        """Shows a fault in the user's loss or optimiser before anything is written."""
        if self.own_loss is not None:
            with evaluating(self), seeded(0), torch.enable_grad(), unless_on_a_gpu():
                self.assess(data.opening_batch("train"), validating=False)
        steps = data.steps_per_epoch
        if not self.has_usual_optimiser():
            rates = self.optimisation(epochs * steps).advance(min(epochs, 2) * steps, steps)
            if epochs > 1 and max(rates[steps:]) < 1e-4 * max(rates):
                warnings.warn(
                    "The learning rate falls to almost nothing in the first epoch, as the "
                    "scheduler steps with the optimiser. To step it once an epoch, return "
                    'optimizer, {"scheduler": scheduler, "interval": "epoch"}.',
                    stacklevel=3,
                )

    def elapsed(self) -> float:
        """Seconds of training, over every start."""
        return self.seconds + time.perf_counter() - self._clock

    def on_validation_epoch_end(self) -> None:
        summary = self.error.compute()
        self.error.reset()
        if not getattr(self.detector, "calibrated", False):
            self.threshold = summary.threshold.item()
        # The metric is already summed over ranks, so averaging its copies changes nothing.
        self.log("val/error", summary.value, prog_bar=True, sync_dist=True)
        self.log("val/threshold", summary.threshold, sync_dist=True)

    def on_validation_end(self) -> None:
        trainer, metrics = self.trainer, self.trainer.callback_metrics
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return
        for config in trainer.lr_scheduler_configs:
            if config.reduce_on_plateau:
                require_choice("The scheduler's monitor", config.monitor, metrics)
                self.lr_scheduler_step(config.scheduler, metrics[config.monitor or ""])

    def on_train_start(self) -> None:
        self._clock = time.perf_counter()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Plain types only, so that the checkpoint opens with weights_only=True.
        checkpoint["gfd_torch"] = {
            "format_version": CHECKPOINT_VERSION,
            "threshold": self.threshold,
            "seconds": self.elapsed(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = checkpoint["gfd_torch"]
        require_version("The checkpoint", own["format_version"], CHECKPOINT_VERSION)
        self.threshold, self.seconds = own["threshold"], own["seconds"]
        data = self._trainer and getattr(self._trainer, "datamodule", None)
        if isinstance(data, BlockStream):  # version 1 did not store where its stream stood
            data.resume_at(checkpoint["global_step"])

    def has_usual_optimiser(self) -> bool:
        return self.make_optimizer is optimisers.adam

    def optimisation(self, total_steps: float) -> optimisers.Optimisation:
        """A new optimiser and its schedule, for a run of that many steps."""
        offered = {"learning_rate": self.learning_rate, "total_steps": total_steps}
        return optimisers.optimisation(self.make_optimizer, list(self.parameters()), **offered)

    def configure_optimizers(self) -> Any:
        optimizer, schedule = self.optimisation(self.trainer.estimated_stepping_batches)
        return {"optimizer": optimizer, "lr_scheduler": schedule} if schedule else optimizer
