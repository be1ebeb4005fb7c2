"""A run's progress: the learning curve in its folder, and a line for each epoch in a log."""

import importlib.util
import time
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback

from gfd_torch import catalogue
from gfd_torch.detectors import JointMAP, JointML
from gfd_torch.detectors.base import input_names
from gfd_torch.evaluation.curve import Curve
from gfd_torch.io.writers import write_csv
from gfd_torch.training.data import BlockStream, bare

_COLUMNS = ["epoch", "minutes", "loss", "error", "reference", "reference_error"]
# Drawing takes about a second, so short epochs do not each get a figure.
_SECONDS_BETWEEN_FIGURES = 15


class LearningCurve(Callback):
    """Its points travel in the checkpoints, so a resumed run draws one whole curve."""

    def __init__(self, folder: Path | None, data: BlockStream, prints: bool) -> None:
        self.folder, self.data, self.prints = folder, data, prints
        self.points: list[dict[str, float]] = []
        self.reference: dict[str, float] = {}
        self._drawn_at, self._drawn_points = time.monotonic(), 0

    def state_dict(self) -> dict[str, Any]:
        return {"points": self.points, "reference": self.reference}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.points, self.reference = state_dict["points"], state_dict["reference"]

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        if trainer.sanity_checking:
            return
        measured = {key: trainer.callback_metrics[f"val/{key}"].item() for key in ("loss", "error")}
        point = {"epoch": trainer.current_epoch + 1, "minutes": task.elapsed() / 60} | measured
        self.points.append(point)
        if self.prints and trainer.is_global_zero:
            line = "Epoch {epoch}: val/loss {loss:.4g}, val/error {error:.3g}, {minutes:.1f} min"
            print(line.format(**point), flush=True)
        if time.monotonic() - self._drawn_at > _SECONDS_BETWEEN_FIGURES:
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        if self.folder and trainer.is_global_zero and len(self.points) > self._drawn_points:
            self.write(self.folder)
            self._drawn_at, self._drawn_points = time.monotonic(), len(self.points)

    def write(self, folder: Path) -> None:
        self.reference = self.reference or _reference(self.data)
        ((label, error),) = self.reference.items()
        rows = [point | {"reference": label, "reference_error": error} for point in self.points]
        write_csv(folder / "learning_curve.csv", _COLUMNS, rows)
        if importlib.util.find_spec("matplotlib"):
            from gfd_torch.reporting import style
            from gfd_torch.reporting.learning_curve import learning_curve

            style.write(learning_curve(self.points, self.reference), folder / "learning_curve.png")


@torch.no_grad()
def _reference(data: BlockStream) -> dict[str, float]:
    """Joint MAP's error on the validation blocks, or joint ML's where they lack priors or gains."""
    scores, labels = [], []
    for source, given in data.validation_batches():
        batch = bare(given)
        try:
            detector = catalogue.build(
                JointMAP if source.known_gains else JointML, source.offers(), {}
            )
        except catalogue.MissingPrior:
            detector = catalogue.build(JointML, source.offers(), {})
        further = {name: getattr(batch, name, None) for name in input_names(detector)}
        found = detector(*batch[:4], **further)
        scores.append(found.activity[:, : source.scored_devices].flatten())
        labels.append(batch.activity[:, : source.scored_devices].flatten())
    curve = Curve(torch.cat(scores).numpy(), torch.cat(labels).numpy())
    return {detector.label: float(curve.wrong(curve.best().middle()).mean())}
