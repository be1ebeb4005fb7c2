"""Measures that are sums over blocks, as the user's own are."""

from collections.abc import Callable, Collection
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch

from gfd_torch import _naming
from gfd_torch._checks import as_real, require_choice
from gfd_torch.evaluation import statistics
from gfd_torch.evaluation.columns import Column, bounds_of
from gfd_torch.evaluation.statistics import Estimate

__all__ = ["Measure"]


@dataclass(frozen=True)
class Measure:
    """A measure of your own for `compare`, with a label and a scale for its figures.

    The function is given what its arguments name: `scores`, `decisions`, the estimated `channels`,
    `true_channels`, or any field of the batch, such as `activity` or `gains`. Each is a tensor of
    B blocks, cut to the devices that are scored. Decisions are made at the detector's held-out
    threshold, unless its `Method` fixes one.

    Args:
        function: Returns a value for each block, `[B]`, and the measure is their mean. Or it
            returns two, and the measure is the sum of the first over the sum of the second.
        label: For an axis or a LaTeX header. None takes the measure's name.
        scale: "linear", "log" for a rate that may be small, or "db" to report 10 log₁₀ of it.

    Examples:
        >>> import gfd_torch as gfd
        >>> def precision(decisions, activity):
        ...     return (decisions & activity).sum(-1), decisions.sum(-1)
        >>> measures = {"precision": gfd.Measure(precision, label="Precision")}
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> results = gfd.compare(["ep"], scenario, realizations=8, measures=measures)
        >>> results.rows[0]["precision"]
        1.0
    """

    function: Callable[..., Any]
    _: KW_ONLY
    label: str | None = None
    scale: str = "linear"

    def __post_init__(self) -> None:
        require_choice("scale", self.scale, ("linear", "log", "db"))
        if not callable(self.function):
            raise TypeError(
                "Expected a measure to be a function, such as lambda decisions, activity: "
                f"(decisions == activity).all(-1), but got {self.function!r:.60}."
            )


@dataclass(frozen=True, kw_only=True)
class Summed(Column):
    """A column whose `function` is as that of a `Measure`."""

    function: Callable[..., Any]

    @classmethod
    def of(cls, name: str, given: Any) -> "Summed":
        own = given if isinstance(given, Measure) else Measure(given)
        return cls(name, own.label or name, own.scale, bounds_of(name), name, function=own.function)

    def sums(self, offered: Collection[str], get: Callable[[str], Any], blocks: int) -> np.ndarray:
        """What each block adds to the numerator and the denominator, [B, 2].

        `get` gives the input of an `offered` name."""
        who = f"The measure {self.name!r}"
        given = {name: get(name) for name in _naming.named(self.function, offered, who)}
        copies = {k: v.clone() if isinstance(v, torch.Tensor) else v for k, v in given.items()}
        try:
            returned = self.function(**copies)
            pair = returned if isinstance(returned, tuple) else (returned, torch.ones(blocks))
            parts = [as_real("its value", part).double().numpy(force=True) for part in pair]
        except Exception as error:
            raise ValueError(f"{who} raised {type(error).__name__}: {error}") from error
        if [part.shape for part in parts] != [(blocks,)] * 2:
            shapes = [list(part.shape) for part in parts[: len(parts) if pair is returned else 1]]
            raise ValueError(
                f"{who} returned shape {' and '.join(map(str, shapes))} for {blocks} blocks. "
                f"Return a value for each block, [{blocks}], or a numerator and a denominator."
            )
        if not np.isfinite(parts).all():
            raise ValueError(
                f"{who} returned NaN or infinity. For a ratio, return its numerator and its "
                "denominator, which are summed over blocks before they are divided."
            )
        return np.stack(parts, 1)

    def estimate(self, sums: np.ndarray) -> Estimate | None:
        top, bottom = sums.T
        if not bottom.sum():
            return None
        value, deviations = top.sum() / bottom.sum(), statistics.residuals(top, bottom)
        if (sums == sums.round()).all() and (top >= 0).all() and (top <= bottom).all():
            found = statistics.share_of(top, bottom)
        elif value > 0 and (sums >= 0).all():  # such sums are skewed, and less so in logarithms
            found = Estimate(value, *(value * np.exp(statistics.margins(deviations / value))))
        else:
            found = Estimate(value, *(value + statistics.margins(deviations)))
        if self.scale != "db":
            return found
        with np.errstate(divide="ignore"):
            return Estimate(*10 * np.log10(found)) if found.low >= 0 else None

    def difference(self, first: np.ndarray, second: np.ndarray) -> Estimate | None:
        """Between two detectors on the same blocks, in the measure's own unit."""
        one, other = self.estimate(first), self.estimate(second)
        if one is None or other is None or not np.isfinite(gap := one.value - other.value):
            return None
        deviations = [statistics.residuals(*sums.T) for sums in (first, second)]
        if self.scale == "db":
            values = [10 ** (found.value / 10) for found in (one, other)]
            deviations = [10 / np.log(10) * d / v for d, v in zip(deviations, values, strict=True)]
        elif (first == first.round()).all() and np.array_equal(first[:, 1], second[:, 1]):
            counted = statistics.difference_over_blocks(first[:, 0], second[:, 0])
            return Estimate(*np.divide(counted, first[:, 1].mean()))
        return Estimate(gap, *(gap + statistics.margins(deviations[0] - deviations[1])))
