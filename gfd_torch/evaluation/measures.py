"""The built-in measures. Each is one object, from which its columns, figures and LaTeX follow."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from gfd_torch.evaluation import statistics
from gfd_torch.evaluation.channels import channel_errors
from gfd_torch.evaluation.columns import Column, bounds_of
from gfd_torch.evaluation.curve import ErrorCurve
from gfd_torch.evaluation.score_log import PerBlock
from gfd_torch.evaluation.statistics import Estimate
from gfd_torch.evaluation.sums import Summed


class Evidence:
    """What a study has of one detector at one point.

    Attributes:
        per_block: Gives each block's "seconds", "converged" or "iterations", which are NaN if
            unknown, or the `per_block` values of a measure, by its name. Of weighted blocks, it
            gives only the plain ones.
        best: The threshold with the fewest errors on these blocks.
        held_out: That from the tuning blocks, if there were any.
        deciding: The one at which decisions are made for the other measures.
        has_threshold: Whether the detector has one of its own, and so scores on a known scale.
        coarse: Whether the scores are known only as far as a fixed grid of thresholds tells.
    """

    curve: ErrorCurve
    per_block: Callable[[str], np.ndarray]
    best: float
    held_out: float | None
    deciding: float
    false_alarm_rate: float
    forecasts: bool
    has_threshold: bool
    coarse: bool

    @cached_property
    def on_unit_scale(self) -> bool:
        least, most = self.curve.extremes()
        return 0 <= least <= most <= 1 and (most >= 0.5 or self.has_threshold)

    @property
    def has_both_kinds(self) -> bool:
        return bool(self.curve.on.total and self.curve.off.total)


@dataclass(frozen=True, kw_only=True)
class Scored(Column):
    """A column that follows from the scores and labels, at whatever threshold.

    Attributes:
        estimate: Gives its value, with its interval if it has `bounds`, or None.
        per_block: Gives what it needs from each block, since a long study drops most scores.
    """

    estimate: Callable[[Evidence], Any] = field(repr=False)
    per_block: PerBlock | None = None


def _bounded(name: str, label: str, heading: str | None, scale: str = "log", **more: Any) -> Any:
    kind = Summed if "function" in more else Scored
    return kind(name, label, scale, bounds_of(name), heading, **more)


def _share(seen: Evidence, kind: int) -> float | None:
    total = (seen.curve.on, seen.curve.off)[kind].total
    return next(seen.curve.counts_by_block([seen.best]))[kind].sum() / total if total else None


def _known(name: str, summary: Callable[[np.ndarray], Any]) -> Callable[[Evidence], Any]:
    def estimate(seen: Evidence) -> float | None:
        values = seen.per_block(name).astype(float)
        return None if np.isnan(values).any() else float(summary(values))

    return estimate


def _doubt(scores: np.ndarray, active: np.ndarray) -> np.ndarray:
    bounded = scores.clip(0, 1)
    return np.minimum(bounded, 1 - bounded).mean(1, dtype=float)


def _forecast(seen: Evidence) -> Estimate | None:
    if not seen.forecasts:
        return None
    doubt = seen.per_block("forecast")
    mean, low, high = statistics.mean_over_blocks(doubt) if len(doubt) > 1 else (doubt[0], 0, 0.5)
    return Estimate(mean, max(low, 0.0), high)


def _safe_range(scores: np.ndarray, active: np.ndarray) -> np.ndarray:
    """A block has no error at thresholds above the first value, up to and including the second."""
    highest_idle = scores.max(1, where=~active, initial=-np.inf)
    return np.stack([highest_idle, scores.min(1, where=active, initial=np.inf)], 1)


def _exact_recovery(seen: Evidence) -> Estimate | None:
    above, up_to = seen.per_block("exact_recovery").T
    threshold = above.dtype.type(seen.deciding)
    return statistics.rate_over_blocks((above < threshold) & (threshold <= up_to), 1)


def k_largest_misses(scores: np.ndarray, active: np.ndarray) -> np.ndarray:
    """When each block's K highest scores are declared active, K being its true number."""
    counts, ordered = active.sum(1), np.sort(scores, 1)
    cut = ordered[np.arange(len(counts)), scores.shape[1] - np.maximum(counts, 1), None]
    above, tied = scores > cut, scores == cut
    share = (counts - above.sum(1)) / tied.sum(1)  # of the ties are found, as if by lot
    return counts - (above & active).sum(1) - share * (tied & active).sum(1)


def _k_largest(seen: Evidence) -> Estimate | None:
    if seen.coarse or not seen.has_both_kinds or not (active := seen.per_block("active")).any():
        return None
    return statistics.share_of(seen.per_block("k_largest_miss_rate"), active)


def _miss_at_target(seen: Evidence) -> Estimate | None:
    rate = seen.false_alarm_rate
    return seen.curve.miss_rate_interval(rate) if seen.curve.resolves(rate) else None


def _relative_errors(linear_channels: Tensor, true_channels: Tensor, activity: Tensor) -> Any:
    if true_channels.dim() == 4:  # only the first AP's channels count
        linear_channels, true_channels = linear_channels[:, 0], true_channels[:, 0]
    return channel_errors(linear_channels, true_channels), activity.sum(-1)


def _squared_errors(channels: Tensor, true_channels: Tensor) -> Any:
    parts = channels - true_channels, true_channels
    return tuple(part.flatten(1).abs().double().square().sum(1) for part in parts)


def _bit_errors(
    received: Tensor, activity: Tensor, bits: Any = None, found_bits: Any = None
) -> Any:
    """All of a missed device's bits are wrong, and a false alarm's count for nothing."""
    if bits is None:  # at a point of a sweep that has no payload
        return (activity.sum(-1) * 0,) * 2
    wrong = (found_bits != bits).sum(-1).where(received, bits.shape[-1])
    return (wrong * activity).sum(-1), bits.shape[-1] * activity.sum(-1)


# What a payload adds.
BIT_ERROR_RATE: Summed = _bounded(
    "ber", "Bit error rate", "BER", function=_bit_errors, cure="Give the scenario a payload."
)
_NO_CHANNELS = "Run it with channels=true."
# What `channels=True` adds.
CHANNEL_MEASURES: tuple[Summed, ...] = (
    _bounded(
        "nmse_db", "Channel NMSE (dB)", "NMSE dB", "db", function=_squared_errors, cure=_NO_CHANNELS
    ),
    _bounded(
        "nmse",
        "NMSE of an active device's channel",
        "NMSE",
        "power",
        function=_relative_errors,
        cure=_NO_CHANNELS,
    ),
)
# In the order of their claim to a place in the printed table.
MEASURES: tuple[Column, ...] = (
    Scored(
        "error_probability",
        "Error probability",
        bounds=("ci_low", "ci_high"),
        heading="error",
        estimate=lambda seen: seen.curve.error_rate(seen.best),
    ),
    Scored(
        "held_out_error",
        "Held-out error probability",
        bounds=("held_out_ci_low", "held_out_ci_high"),
        heading="held out",
        cure="It needs a `tuning_share` above 0.",
        estimate=lambda seen: (
            None if seen.held_out is None else seen.curve.error_rate(seen.held_out)
        ),
    ),
    Scored(
        "effective_errors",
        "Effective errors",
        heading="effective",
        cure="Run it with rare=true.",
        estimate=lambda seen: seen.curve.effective_errors(seen.best),
    ),
    BIT_ERROR_RATE,
    *CHANNEL_MEASURES,
    _bounded(
        "forecast",
        "Error that the posterior forecasts",
        "forecast",
        cure="Add the detector gibbs, which makes it.",
        estimate=_forecast,
        per_block=_doubt,
    ),
    Scored("miss_rate", "Miss rate", heading="miss", estimate=lambda seen: _share(seen, 0)),
    Scored(
        "false_alarm_rate",
        "False-alarm rate",
        heading="false alarm",
        estimate=lambda seen: _share(seen, 1),
    ),
    _bounded(
        "error_at_half",
        "Error probability at 0.5",
        "at 0.5",
        cure="It needs scores between 0 and 1.",
        estimate=lambda seen: seen.curve.error_rate(0.5) if seen.on_unit_scale else None,
    ),
    _bounded(
        "equal_error_rate",
        "Equal-error rate",
        "EER",
        estimate=lambda seen: seen.curve.equal_error_rate() if seen.has_both_kinds else None,
    ),
    _bounded(
        "miss_at_target",
        "Miss rate at a false-alarm rate of {target_false_alarm_rate:g}",
        "miss at {target_false_alarm_rate:g}",
        cure="A false-alarm rate needs five idle devices above the threshold, so a low one takes "
        "more blocks.",
        estimate=_miss_at_target,
    ),
    _bounded(
        "exact_recovery",
        "Share of blocks with no error",
        None,
        "linear",
        estimate=_exact_recovery,
        per_block=_safe_range,
    ),
    Scored(
        "miss_at_1pct_false_alarms",
        "Miss rate at 1% false alarms",
        estimate=lambda seen: seen.curve.miss_rate(0.01) if seen.has_both_kinds else None,
    ),
    _bounded(
        "k_largest_miss_rate",
        "Miss rate of the K largest",
        None,
        estimate=_k_largest,
        per_block=k_largest_misses,
    ),
    Scored(
        "iterations_taken",
        "Mean iterations taken",
        "linear",
        cure='A function of your own must return {"activity": scores, "iterations": counts}.',
        estimate=_known("iterations", np.mean),
    ),
    Scored(
        "converged",
        "Share of blocks that converged",
        "linear",
        estimate=_known("converged", np.mean),
    ),
    Scored(
        "ms_per_block",
        "Time per block (ms)",
        heading="ms/block",
        cure="Scores from a file have no time.",
        # The median leaves out a late compile, and a busy spell on the machine.
        estimate=_known(
            "seconds", lambda seconds: np.median(seconds.astype(np.float32)).item() * 1e3
        ),
    ),
)
PER_BLOCK = {m.name: m.per_block for m in MEASURES if isinstance(m, Scored) and m.per_block}
