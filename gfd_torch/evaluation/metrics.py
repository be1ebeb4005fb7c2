"""torchmetrics metrics on raw scores, on any scale. Tensors and NumPy arrays both work.

Call a metric on a batch for that batch's value, or `update` it with several and then `compute`. A
call on a batch with nothing to count, such as no active device, returns the value so far.
"""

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
    """What `ErrorProbability` returns. Each attribute is a scalar tensor.

    Attributes:
        value: The error probability.
        low: The lower end of its 95% interval.
        high: The upper end of that interval.
        threshold: The threshold at which it was measured.

    Examples:
        >>> from gfd_torch.evaluation.metrics import ErrorProbability
        >>> scores = [[0.9, 0.2, 0.6, 0.1], [0.4, 0.0, 0.8, 0.3]]
        >>> activity = [[1, 0, 0, 0], [1, 0, 1, 0]]
        >>> summary = ErrorProbability(0.5)(scores, activity)
        >>> summary.value.item(), summary.threshold.item()
        (0.25, 0.5)
    """

    value: Tensor
    low: Tensor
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

    def __init__(self, thresholds: float | Sequence[float] | None = None, **kwargs: Any) -> None:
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
        """Adds a batch to the totals.

        Args:
            scores: `[..., N]`, on any scale. Larger means more likely active.
            activity: The truth, `[..., N]`, as booleans or as 0 and 1.
        """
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
    """The probability of a wrong decision, at the best threshold, with a 95% interval.

    A device is declared active if its score is at least the threshold, and

        error probability = (misses + false alarms) / (blocks · N).

    Errors cluster within a block, so the interval is Korn and Graubard's, over blocks.

    Call it, or `update` it, with `scores` on any scale and the true `activity`, both `[..., N]`.
    It returns an `ErrorSummary`.

    Args:
        thresholds: Those to choose from; a single one scores a fixed rule. Only counts are then
            kept. None tries every threshold, and so keeps every score in memory.
        **kwargs: Passed to `torchmetrics.Metric`.

    Examples:
        >>> from gfd_torch.evaluation.metrics import ErrorProbability
        >>> scores = [[0.9, 0.2, 0.6, 0.1], [0.4, 0.0, 0.8, 0.3]]
        >>> activity = [[1, 0, 0, 0], [1, 0, 1, 0]]
        >>> value, low, high, threshold = ErrorProbability()(scores, activity)
        >>> value.item(), threshold.item()
        (0.125, 0.35)
    """

    def compute(self) -> ErrorSummary:
        """The error probability of all batches so far, with its interval and threshold."""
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
    """The share of active devices that are missed, because they score below a threshold.

    Call it, or `update` it, with `scores` on any scale and the true `activity`, both `[..., N]`.
    It returns a scalar tensor. A call on a batch with no active device returns the rate so far.

    Args:
        threshold: A device is declared active if its score is at least this.
        **kwargs: Passed to `torchmetrics.Metric`.

    Examples:
        >>> from gfd_torch.evaluation.metrics import MissRate
        >>> scores = [[0.9, 0.2, 0.6, 0.1], [0.4, 0.0, 0.8, 0.3]]
        >>> activity = [[1, 0, 0, 0], [1, 0, 1, 0]]
        >>> round(MissRate(0.5)(scores, activity).item(), 2)
        0.33
    """

    _kind = 0

    def __init__(self, threshold: float = 0.5, **kwargs: Any) -> None:
        if isinstance(threshold, Tensor) and threshold.numel() == 1:
            threshold = threshold.item()
        super().__init__(require_number("threshold", threshold, -math.inf), **kwargs)

    def compute(self) -> Tensor:
        """The rate over all batches so far."""
        return self._rate(self.errors, self._kind)[0]


class FalseAlarmRate(MissRate):
    """The share of idle devices that are declared active, because they reach a threshold.

    Call it, or `update` it, with `scores` on any scale and the true `activity`, both `[..., N]`.
    It returns a scalar tensor. A call on a batch with no idle device returns the rate so far.

    Args:
        threshold: A device is declared active if its score is at least this.
        **kwargs: Passed to `torchmetrics.Metric`.

    Examples:
        >>> from gfd_torch.evaluation.metrics import FalseAlarmRate
        >>> scores = [[0.9, 0.2, 0.6, 0.1], [0.4, 0.0, 0.8, 0.3]]
        >>> activity = [[1, 0, 0, 0], [1, 0, 1, 0]]
        >>> round(FalseAlarmRate(0.5)(scores, activity).item(), 2)
        0.2
    """

    _kind = 1


class ROC(_Counts):
    """The receiver operating characteristic (ROC): miss rate against false-alarm rate.

    Call it, or `update` it, with `scores` on any scale and the true `activity`, both `[..., N]`.
    It returns the false-alarm rates, the miss rates and the thresholds, each `[T]` and in order of
    rising threshold. A device is declared active if its score is at least the threshold.

    Args:
        thresholds: Those at which to count; only the counts are then kept. None keeps every score
            in memory, and uses each as a threshold, along with a grid from 0 to 1.
        **kwargs: Passed to `torchmetrics.Metric`.

    Examples:
        >>> from gfd_torch.evaluation.metrics import ROC
        >>> scores = [[0.9, 0.2, 0.6, 0.1], [0.4, 0.0, 0.8, 0.3]]
        >>> activity = [[1, 0, 0, 0], [1, 0, 1, 0]]
        >>> false_alarm_rates, miss_rates, thresholds = ROC([0.25, 0.7])(scores, activity)
        >>> false_alarm_rates.tolist(), miss_rates.round(decimals=2).tolist()
        ([0.4, 0.0], [0.0, 0.33])
    """

    higher_is_better = None

    def compute(self) -> tuple[Tensor, Tensor, Tensor]:
        """The false-alarm rates, miss rates and thresholds of all batches so far."""
        if self.thresholds is None:
            curve = self._curve()
            thresholds = np.union1d(GRID, np.append(curve.scores, curve.best().middle()))
            errors = torch.from_numpy(np.stack(curve.counts(thresholds))).to(self.device)
        else:
            thresholds, errors = self.thresholds.numpy(force=True), self.errors
        rates = self._rate(errors, 1), self._rate(errors, 0)
        return *rates, torch.tensor(thresholds, device=self.device)


class NMSE(_Metric):
    """The normalised mean squared error (NMSE) of channel estimates, as a linear ratio.

    For each active device's channel x and its estimate x̂, it averages

        ‖x̂ - x‖² / ‖x‖².

    A missed device counts as 1. Each device is normalised alone, since a pooled ratio would show
    only the strongest. Call it, or `update` it, with the `estimate` and the true `channels`, both
    `[..., N, M]`. It returns a scalar tensor.

    Args:
        **kwargs: Passed to `torchmetrics.Metric`.

    Examples:
        >>> from gfd_torch.evaluation.metrics import NMSE
        >>> channels = [[1.0, 1.0], [0.0, 0.0], [10.0, 0.0]]  # the second device is idle
        >>> estimate = [[0.0, 0.0], [0.0, 0.0], [10.0, 0.0]]  # the first is missed
        >>> NMSE()(estimate, channels).item()
        0.5
    """

    total: Tensor
    count: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros((), dtype=torch.long), dist_reduce_fx="sum")

    def update(self, estimate: Any, channels: Any) -> None:
        """Adds a batch to the totals.

        Args:
            estimate: The estimated channels, `[..., N, M]`, as from `estimate_channels`.
            channels: The true ones, with zeros for an idle device, as in `Truth.channels`.
        """
        self.total = self.total + channel_errors(estimate, channels).sum()
        self.count = self.count + (as_tensor("channels", channels) != 0).any(-1).sum()

    def compute(self) -> Tensor:
        """The NMSE over all batches so far."""
        return self._ratio(self.total, self.count, "active")
