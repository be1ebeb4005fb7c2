"""torchmetrics metrics on raw scores, on any scale. Tensors and NumPy arrays both work."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from gfd_torch._checks import as_real, as_tensor, require_finite, require_number
from gfd_torch.evaluation.channels import channel_errors
from gfd_torch.evaluation.curve import Curve
from gfd_torch.evaluation.statistics import GRID, block_errors, error_rate, labelled_scores

__all__ = ["NMSE", "ROC", "ErrorProbability", "ErrorSummary", "FalseAlarmRate", "MissRate"]


class ErrorSummary(NamedTuple):
    value: Tensor
    low: Tensor  # the 95% interval, over blocks
    high: Tensor
    threshold: Tensor


class _Undefined(ValueError):
    """A rate with nothing to divide by."""


class _Metric(Metric):
    is_differentiable = False
    higher_is_better: bool | None = False
    full_state_update = False
    _allows_undefined = False

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        """Adds a batch to the totals, and returns the batch's own value.

        A batch on which that is undefined, such as a miss rate with no active device, gets the
        value of all batches so far. Whatever goes wrong, the totals are kept.
        """
        # Resetting a metric empties its lists in place.
        before: Any = {k: list(v) if isinstance(v, list) else v for k, v in vars(self).items()}
        try:
            return super().forward(*arguments, **keywords)
        except Exception as error:
            vars(self).update(before)
            if not isinstance(error, _Undefined):
                raise
        self.update(*arguments, **keywords)
        self._to_sync, self._allows_undefined = False, True  # the other ranks are not here
        try:
            self._forward_cache = self.compute()
        finally:
            self._to_sync, self._allows_undefined, self._computed = before["_to_sync"], False, None
        return self._forward_cache

    def _ratio(self, total: Tensor, count: Any, of: str) -> Tensor:
        if not count:
            message = f"No {of} device has been seen, so {type(self).__name__} is undefined."
            if not self._allows_undefined:
                raise _Undefined(f"{message} Update with more blocks.")
            warnings.warn(f"{message} This batch is given 0.", stacklevel=2)
        return total.double() / max(int(count), 1)


class _Counts(_Metric):
    """Call `update(scores, activity)`, both [..., N]. A device is found if score >= threshold.

    With `thresholds`, only counts are kept. Without, every score is, so that any can be tried.
    """

    errors: Tensor
    squares: Tensor
    totals: Tensor
    scores: list[Tensor]
    labels: list[Tensor]
    sizes: list[Tensor]

    def __init__(self, thresholds: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.thresholds = None
        self.add_state("totals", torch.zeros(3, dtype=torch.long), dist_reduce_fx="sum")
        if thresholds is None:
            for name in ("scores", "labels", "sizes"):
                self.add_state(name, [], dist_reduce_fx="cat")
            return
        # Not a buffer, which a model's .half() would round.
        self.thresholds = as_real("thresholds", thresholds).double().flatten().unique()
        require_finite("thresholds", self.thresholds)
        size = len(self.thresholds)
        for name, shape in (("errors", (2, size)), ("squares", (size,))):
            self.add_state(name, torch.zeros(shape, dtype=torch.long), dist_reduce_fx="sum")
        # A MetricCollection merges metrics whose states are equal, so these must be a state.
        self.add_state("threshold_bits", self.thresholds.view(torch.long), dist_reduce_fx="max")

    def update(self, scores: Any, activity: Any) -> None:
        scores, active = (part.to(self.device) for part in labelled_scores(scores, activity))
        if self.thresholds is None:
            self.scores.append(scores.flatten().clone())
            self.labels.append(active.flatten().byte())
            self.sizes.append(self.totals.new_full((len(scores),), scores.shape[1]))
        else:
            errors = block_errors(scores, active, self.thresholds)
            self.errors = self.errors + errors.sum(0)
            self.squares = self.squares + errors.sum(1).square().sum(0)
        count = int(active.count_nonzero())
        seen = self.totals.new_tensor([count, active.numel() - count, len(active)])
        self.totals = self.totals + seen

    def _curve(self) -> Curve:
        self._require_blocks()
        scores, labels = (dim_zero_cat(part).cpu().numpy() for part in (self.scores, self.labels))
        return Curve(scores, labels.astype(bool))

    def _require_blocks(self) -> None:
        _, _, blocks = self.totals
        if not blocks:
            raise ValueError("No block has been seen. Call update(scores, activity) first.")

    def _rate(self, errors: Tensor, kind: int) -> Tensor:
        return self._ratio(errors[kind], self.totals[kind], ("active", "idle")[kind])


class ErrorProbability(_Counts):
    """Wrong decisions over all decisions, at the best threshold, with a 95% interval.

    Args:
        thresholds: Those to choose from; one scores a fixed rule. None tries every threshold.
    """

    def __init__(self, thresholds: float | Sequence[float] | None = None, **kwargs: Any) -> None:
        super().__init__(thresholds, **kwargs)

    def compute(self) -> ErrorSummary:
        self._require_blocks()
        active, idle, blocks = self.totals.tolist()
        if self.thresholds is None:
            curve, sizes = self._curve(), dim_zero_cat(self.sizes).cpu().numpy()
            threshold = curve.best().rounded()
            wrong = np.add.reduceat(curve.wrong(threshold), sizes.cumsum() - sizes, dtype=float)
            errors, squares = float(wrong.sum()), float(wrong @ wrong)
        else:
            best = int(self.errors.sum(0).argmin())
            threshold = self.thresholds[best].item()
            errors, squares = self.errors[:, best].sum().item(), self.squares[best].item()
        values = [*error_rate(errors, squares, blocks, active + idle), threshold]
        return ErrorSummary(*torch.tensor(values, dtype=torch.float64, device=self.device))


class MissRate(_Counts):
    """The share of active devices that score below `threshold`."""

    _kind = 0

    def __init__(self, threshold: float = 0.5, **kwargs: Any) -> None:
        if isinstance(threshold, Tensor) and threshold.numel() == 1:
            threshold = threshold.item()
        super().__init__(require_number("threshold", threshold, -math.inf), **kwargs)

    def compute(self) -> Tensor:
        return self._rate(self.errors, self._kind)[0]


class FalseAlarmRate(MissRate):
    """The share of idle devices that score `threshold` or more."""

    _kind = 1


class ROC(_Counts):
    """False-alarm rates, miss rates and thresholds, each by rising threshold.

    Args:
        thresholds: None takes every score that was seen, and a grid on [0, 1] as well.
    """

    higher_is_better = None

    def __init__(self, thresholds: Sequence[float] | None = None, **kwargs: Any) -> None:
        super().__init__(thresholds, **kwargs)

    def compute(self) -> tuple[Tensor, Tensor, Tensor]:
        if self.thresholds is None:
            curve = self._curve()
            thresholds = np.union1d(GRID, np.append(curve.scores, curve.best().middle()))
            errors = torch.from_numpy(np.stack(curve.counts(thresholds))).to(self.device)
        else:
            thresholds, errors = self.thresholds.numpy(force=True), self.errors
        rates = self._rate(errors, 1), self._rate(errors, 0)
        return *rates, torch.tensor(thresholds, device=self.device)


class NMSE(_Metric):
    """The mean of ‖x̂ - x‖² / ‖x‖² over active devices. A missed device counts as 1.

    Each device is normalised alone; a pooled ratio would show only the strongest one. Call
    `update(estimate, channels)`, both [..., N, M], where silent devices have zero channels.
    """

    total: Tensor
    count: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros((), dtype=torch.long), dist_reduce_fx="sum")

    def update(self, estimate: Any, channels: Any) -> None:
        self.total = self.total + channel_errors(estimate, channels).sum()
        self.count = self.count + (as_tensor("channels", channels) != 0).any(-1).sum()

    def compute(self) -> Tensor:
        return self._ratio(self.total, self.count, "active")
