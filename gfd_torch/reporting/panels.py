"""What every kind of plot shares, and the kinds that show one point of a study."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from gfd_torch.evaluation.columns import Column
from gfd_torch.evaluation.statistics import GRID, ON_PAPER_GRID
from gfd_torch.reporting.lines import GREY, Style
from gfd_torch.reporting.scales import axis_label, drawn, is_logarithmic
from gfd_torch.reporting.selection import MOST_CURVES
from gfd_torch.reporting.study import Group, Setting, Study
from gfd_torch.reporting.tables import Row

_MARKERS_ON_A_CURVE = 6


def columns(rows: Sequence[Mapping[str, Any]], *names: str | None) -> list[np.ndarray]:
    """An empty cell is NaN, which matplotlib leaves out."""
    return [np.array([row.get(name or "") for row in rows], float) for name in names]


class Trace(NamedTuple):
    """The data of one line: a detector's, at one setting of the keys that are on no axis."""

    label: str
    setting: Setting
    rows: list[Row]  # of results
    detail: list[Row]  # of the table that its kind of plot draws

    @property
    def is_on_grid(self) -> bool:
        """Whether its scores lie in [0, 1], so that its errors were counted at set thresholds."""
        (thresholds,) = columns(self.detail, "threshold")
        return len(thresholds) == len(GRID) and np.allclose(thresholds, GRID, atol=0)


Lines = Sequence[tuple[Trace, Style]]


class Plot:
    """A kind of plot of one study, whose lines run `along` a group of keys."""

    table = "results"
    has_curves = True

    def __init__(self, study: Study, metric: Column, along: Group = ()) -> None:
        self.study, self.metric = study, metric
        detail = study.split(self.table, along)
        self._traces = {
            label: [
                Trace(label, setting, rows, detail.get(label, {}).get(setting, []))
                for setting, rows in parts.items()
            ]
            for label, parts in study.split("results", along).items()
        }

    def draw(self, axes: Axes, lines: Lines, everyone: Sequence[Trace]) -> None:
        """Draws the lines, with limits that suit `everyone` in the figure."""
        raise NotImplementedError

    def can_show(self, trace: Trace) -> bool:
        return any(row.get(self.metric.name) is not None for row in trace.rows)

    def traces_of(self, labels: Sequence[str]) -> list[Trace]:
        return [one for k in labels for one in self._traces.get(k, ()) if self.can_show(one)]

    def room(self, labels: Sequence[str]) -> int:
        """How many of these detectors a panel shows, unless the user chooses."""
        families = [size for label in labels if (size := len(self.traces_of([label]))) > 1]
        if len(families) < 2:
            return max(MOST_CURVES + 1 - sum(families), 3) if families else MOST_CURVES
        return max(MOST_CURVES // min(families), 2)

    def values(self, rows: Sequence[Row]) -> list[np.ndarray]:
        """The metric and the ends of its interval, as they are drawn."""
        names = (self.metric.name, *(self.metric.bounds or (None, None)))
        return [drawn(self.metric, column) for column in columns(rows, *names)]

    def set_metric_axis(
        self, axes: Axes, traces: Sequence[Trace], also: Sequence[float | None] = ()
    ) -> float:
        """Fits a log y axis to what was measured, and returns the lowest height for an upper bound.

        Where the genie made no errors, its upper bound can lie decades below every detector. That
        bound still holds when raised, so it does not stretch the axis.
        """
        rows = [row for trace in traces for row in trace.rows]
        value, low, high = self.values(rows)
        axes.set_ylabel(axis_label(self.metric), wrap="$" not in self.metric.label)
        measured, top = value > 0, np.nan_to_num(np.fmax(value, high)).max(initial=0)
        if not (is_logarithmic(self.metric, value) and top > 0):
            return 0
        lowest = np.fmax(np.fmin(low, value), value / 3)[measured] if measured.any() else high
        is_rival = np.array([not self.study.descriptions[row["detector"]].bound for row in rows])
        upper_bounds = high[is_rival & (value == 0) & (high > 0)]
        floor = min([np.nanmin(lowest), *upper_bounds, *filter(None, also)])
        bottom = floor / 2.2 if (value == 0).any() else floor
        margin = max(top / bottom, 1.5) ** 0.05
        axes.set(yscale="log", ylim=(bottom / margin, top * margin))
        return floor

    def level(self, axes: Axes, trace: Trace, style: Style, floor: float) -> None:
        (value,), (low,), (high,) = self.values(trace.rows[:1])
        line: Style = style | {"marker": None}
        if floor and not value:
            value, line["label"] = np.fmax(high, floor), f"{style['label']} (below)"
        elif np.isfinite(high - low):
            axes.axhspan(low, high, color=style["color"], alpha=0.1, linewidth=0)
        axes.axhline(value, **line)


class Threshold(Plot):
    """Of the detectors whose scores lie in [0, 1]. The others show as their best error."""

    table = "curves"

    def draw(self, axes: Axes, lines: Lines, everyone: Sequence[Trace]) -> None:
        axes.set(xlabel=r"Threshold $\theta$", xlim=(0, 1))
        floor = self.set_metric_axis(axes, everyone)
        names = ("threshold", "misses", "false_alarms", "active", "idle", "ci_low", "ci_high")
        for k, (trace, style) in enumerate(lines):
            is_genie = self.study.descriptions[trace.label].bound
            if is_genie or not trace.is_on_grid:
                best = "" if is_genie else ", at its best threshold"
                self.level(axes, trace, style | {"label": style["label"] + best}, floor)
                continue
            x, misses, alarms, active, idle, low, high = (
                column[ON_PAPER_GRID] for column in columns(trace.detail, *names)
            )
            error = (misses + alarms) / (active + idle)
            marked = _staggered(len(x), k, len(lines))
            axes.plot(x, np.where(error > 0, error, np.nan), markevery=marked, **style)
            _band(axes, x, np.where(low > 0, low, high / 2), high, style)
        bottom, top = axes.get_ylim()
        axes.set_ylim(bottom, max(top, 1.1 * axes.dataLim.y1))


class Roc(Plot):
    table = "roc"

    def can_show(self, trace: Trace) -> bool:
        return bool(trace.detail)

    def draw(self, axes: Axes, lines: Lines, everyone: Sequence[Trace]) -> None:
        axes.set(xlabel="False-alarm rate", ylabel="Miss rate", xscale="log", yscale="log")
        points = [row for trace in everyone for row in self._with_both_errors(trace)]
        for key, set_limits in (("false_alarm_rate", axes.set_xlim), ("miss_rate", axes.set_ylim)):
            rates = [row[key] for row in points] or [0.01, 1]
            set_limits(min(rates) / 1.3, min(1.3 * max(rates), 1))
        for k, (trace, style) in enumerate(lines):
            seen = self._with_both_errors(trace)
            alarms, misses, low, high = columns(
                seen, "false_alarm_rate", "miss_rate", "miss_rate_low", "miss_rate_high"
            )
            name = style["label"] + ("" if seen else " (off the axes)")
            marked = _staggered(len(seen), k, len(lines))
            line: Style = style | {"label": name, "markevery": marked}
            axes.plot(alarms, misses, **line)
            _band(axes, alarms, low, high, style)

    @staticmethod
    def _with_both_errors(trace: Trace) -> list[Row]:
        """A rate of zero has no place on log axes."""
        return [row for row in trace.detail if row["miss_rate"] and row["false_alarm_rate"]]


class Reliability(Plot):
    table = "curves"

    def can_show(self, trace: Trace) -> bool:
        return self.study.descriptions[trace.label].probabilities and trace.is_on_grid

    def draw(self, axes: Axes, lines: Lines, everyone: Sequence[Trace]) -> None:
        axes.set(xlabel="Predicted probability", ylabel="Share that were active")
        axes.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
        centres = (np.r_[0, GRID] + np.r_[GRID, 1]) / 2
        decile = np.minimum((centres * 10).astype(int), 9)
        for trace, style in lines:
            misses, alarms, active, idle = columns(
                trace.detail, "misses", "false_alarms", "active", "idle"
            )
            active_in_bin = np.diff(np.r_[0, misses, active[0]])
            all_in_bin = active_in_bin - np.diff(np.r_[idle[0], alarms, 0])
            count, hits, score_sum = (
                np.bincount(decile, weights)
                for weights in (all_in_bin, active_in_bin, all_in_bin * centres)
            )
            count[count == 0] = np.nan  # an empty decile breaks the line
            predicted, share = score_sum / count, hits / count
            axes.plot(predicted, share, **style)
            # Wilson's interval, which keeps a width where none or all were active.
            centre = (hits + 1.92) / (count + 3.84)
            half = 1.96 * np.sqrt(hits * (1 - share) + 0.96) / (count + 3.84)
            axes.errorbar(predicted, centre, half, fmt="none", color=style["color"], linewidth=0.6)
        axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.7, zorder=1, label="Calibrated")


def _staggered(points: int, curve: int, curves: int) -> tuple[int, int]:
    """A `markevery` with which curves that coincide do not hide each other's markers."""
    step = 1 + points // _MARKERS_ON_A_CURVE
    return step * curve // curves, step


def _band(axes: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, style: Style) -> None:
    axes.fill_between(x, low, high, color=style["color"], alpha=0.1, linewidth=0)
