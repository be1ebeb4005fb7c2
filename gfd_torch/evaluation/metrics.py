"""torchmetrics metrics on raw scores. Nothing is squashed or guessed from the values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from gfd_torch._checks import as_tensor, require_finite, require_number
from gfd_torch.evaluation.statistics import GRID, PAPER_GRID, block_errors, error_rate

__all__ = ["NMSE", "ROC", "ErrorProbability", "ErrorSummary", "FalseAlarmRate", "MissRate"]


class ErrorSummary(NamedTuple):
    value: Tensor
    low: Tensor  # the 95% interval, over blocks
    high: Tensor
    threshold: Tensor


class _Counts(Metric):
    """Call `update(scores, activity)`, both [..., N]. A device is found if score >= threshold."""

    is_differentiable = False
    higher_is_better: bool | None = False
    full_state_update = False
    errors: Tensor
    squares: Tensor
    totals: Tensor

    def __init__(self, thresholds: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # Not a buffer, which a model's .half() would round.
        self.thresholds = as_tensor("thresholds", thresholds).double().flatten().unique()
        require_finite("thresholds", self.thresholds)
        size = len(self.thresholds)
        for name, shape in (("errors", (2, size)), ("squares", (size,)), ("totals", (3,))):
            self.add_state(name, torch.zeros(shape, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, scores: Tensor, activity: Tensor) -> None:
        errors, active = (
            block_errors(scores, activity, self.thresholds),
            int(activity.count_nonzero()),
        )
        self.errors += errors.sum(0)
        self.squares += errors.sum(1).square().sum(0)
        self.totals += self.totals.new_tensor([active, activity.numel() - active, len(errors)])

    def _rate(self, kind: int) -> Tensor:
        if not self.totals[kind]:
            raise ValueError(
                f"No {('active', 'idle')[kind]} device has been seen, so the rate is undefined. "
                "Update with more blocks."
            )
        return self.errors[kind].double() / self.totals[kind]


class ErrorProbability(_Counts):
    """Wrong decisions over all decisions, at the best of `thresholds` (0.01 to 1 by default).

    Pass one threshold to score a fixed rule.
    """

    def __init__(self, thresholds: float | Sequence[float] | None = None, **kwargs: Any) -> None:
        super().__init__(PAPER_GRID if thresholds is None else thresholds, **kwargs)

    def compute(self) -> ErrorSummary:
        active, idle, blocks = self.totals.tolist()
        if not blocks:
            raise ValueError("No block has been seen. Call update(scores, activity) first.")
        errors = self.errors.sum(0)
        best = int(errors.argmin())
        estimate = error_rate(errors[best].item(), self.squares[best].item(), blocks, active + idle)
        values = [*estimate, self.thresholds[best].item()]
        return ErrorSummary(*torch.tensor(values, dtype=torch.float64, device=self.device))


class MissRate(_Counts):
    """The share of active devices that score below `threshold`."""

    _kind = 0

    def __init__(self, threshold: float = 0.5, **kwargs: Any) -> None:
        super().__init__(require_number("threshold", threshold, 0), **kwargs)

    def compute(self) -> Tensor:
        return self._rate(self._kind)[0]


class FalseAlarmRate(MissRate):
    """The share of idle devices that score `threshold` or more."""

    _kind = 1


class ROC(_Counts):
    """False-alarm rates, miss rates and thresholds, each by rising threshold."""

    higher_is_better = None

    def __init__(self, thresholds: Sequence[float] | None = None, **kwargs: Any) -> None:
        super().__init__(GRID if thresholds is None else thresholds, **kwargs)

    def compute(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._rate(1), self._rate(0), self.thresholds.to(self.device)


def channel_errors(estimate: Tensor, channels: Tensor) -> Tensor:
    """‖x̂ - x‖² / ‖x‖² summed over each block's active devices: [..., N, M] to [...]."""
    if estimate.shape != channels.shape or estimate.dim() < 2:
        raise ValueError(
            f"Expected estimated and true channels of one shape [..., N, M], but got "
            f"{list(estimate.shape)} and {list(channels.shape)}."
        )
    require_finite("estimate", estimate)
    error, power = (
        x.detach().abs().double().square().sum(-1) for x in (estimate - channels, channels)
    )
    return torch.where(power > 0, error / power, 0.0).sum(-1)


class NMSE(Metric):
    """The mean of ‖x̂ - x‖² / ‖x‖² over active devices. A missed device counts as 1.

    Each device is normalised alone; a pooled ratio would show only the strongest one. Call
    `update(estimate, channels)`, both [..., N, M], where silent devices have zero channels.
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros((), dtype=torch.long), dist_reduce_fx="sum")

    def update(self, estimate: Tensor, channels: Tensor) -> None:
        self.total += channel_errors(estimate, channels).sum()
        self.count += (channels != 0).any(-1).sum()

    def compute(self) -> Tensor:
        if not self.count:
            raise ValueError("No active device has been seen, so the NMSE is undefined.")
        return self.total / self.count
