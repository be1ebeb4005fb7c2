"""Each kind of plot, drawn on one pair of axes from a study's tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gfd_torch.evaluation.columns import Column
from gfd_torch.evaluation.measures import MEASURES
from gfd_torch.evaluation.statistics import GRID, ON_PAPER_GRID
from gfd_torch.reporting.description import Description
from gfd_torch.reporting.lines import GREY, Style
from gfd_torch.reporting.scales import set_swept_axis
from gfd_torch.reporting.tables import Row, Tables

# The metrics that the forecast is a lower limit for.
_FORECAST_METRICS = ("error_probability", "held_out_error", "error_at_half")
_MARKERS_ON_A_CURVE = 6


def columns(rows: Sequence[Mapping[str, Any]], *names: str | None) -> list[np.ndarray]:
    """An empty cell is NaN, which matplotlib leaves out."""
    return [np.array([row.get(name or "") for row in rows], float) for name in names]


def grouped(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


class Plot:
    """A kind of plot of one study. Its tables hold every detector, shown or not."""

    has_curves = True
    shows_metric = False

    def __init__(
        self,
        tables: Tables,
        descriptions: Mapping[str, Description],
        metric: Column,
        forecast: bool,
    ) -> None:
        self.rows, self.descriptions = tables["results"], descriptions
        self.column = metric if self.shows_metric else MEASURES[0]
        self.metric = self.column.name
        self.with_forecast = forecast and self.shows_metric and metric.name in _FORECAST_METRICS
        self.has_arrows = False
        self.results, self.counts, self.rates = (
            grouped(tables[name], "detector") for name in ("results", "curves", "roc")
        )

    def can_show(self, label: str) -> bool:
        return any(row.get(self.metric) is not None for row in self.results.get(label, ()))

    def draw(self, axes: Axes, styles: Mapping[str, Style], everyone: Sequence[str]) -> None:
        """Draws the detectors in `styles`, with limits that suit `everyone` in the figure."""
        raise NotImplementedError

    def forecasts(self, labels: Sequence[str]) -> Iterator[tuple[list[Row], Style]]:
        """For each number of APs, the rows of the first of these detectors that makes one."""
        by_aps: dict[int, list[Row]] = {}
        for rows in (self.results[label] for label in labels if self.with_forecast):
            if any(row["forecast"] for row in rows):
                by_aps.setdefault(rows[0]["aps"], rows)
        several = len({self.results[label][0]["aps"] for label in labels}) > 1
        for aps, rows in by_aps.items():
            cooperating = several and aps > 1
            label = "Least possible, forecast" + f", {aps} access points" * cooperating
            dashes = "-." if cooperating else ":"
            yield rows, {"label": label, "color": GREY, "linestyle": dashes, "linewidth": 0.9}

    def _values(self, rows: Sequence[Row]) -> list[np.ndarray]:
        """The metric, and the ends of its interval."""
        return columns(rows, self.metric, *(self.column.bounds or (None, None)))

    def _set_metric_axis(self, axes: Axes, labels: Sequence[str]) -> float:
        """Fits the y axis to what was measured, and returns the lowest height for an upper bound.

        Where the genie made no errors, its upper bound can lie decades below every detector. That
        bound still holds when raised, so it does not stretch the axis.
        """
        rows = [row for label in labels for row in self.results[label]]
        value, low, high = self._values(rows)
        axes.set_ylabel(self.column.label)
        measured, top = value > 0, np.nan_to_num(np.fmax(value, high)).max(initial=0)
        if self.column.scale != "log" or not top > 0:
            return 0
        lowest = np.fmax(np.fmin(low, value), value / 3)[measured] if measured.any() else high
        forecasts = [row["forecast"] for made, _ in self.forecasts(labels) for row in made]
        is_rival = np.array([not self.descriptions[row["detector"]].bound for row in rows])
        upper_bounds = high[is_rival & (value == 0) & (high > 0)]
        floor = min([np.nanmin(lowest), *upper_bounds, *filter(None, forecasts)])
        bottom = floor / 2.2 if (value == 0).any() else floor
        margin = max(top / bottom, 1.5) ** 0.05
        axes.set(yscale="log", ylim=(bottom / margin, top * margin))
        return floor

    def _points(
        self, axes: Axes, x: np.ndarray, rows: Sequence[Row], style: Style, floor: float
    ) -> None:
        """With error bars. On a log axis, a zero is an arrow down from its upper bound."""
        value, low, high = self._values(rows)
        zero = (value == 0) & (floor > 0)
        shown = np.where(zero, np.nan, value)
        axes.plot(x, shown, **style)
        bars = {"color": style["color"], "zorder": style["zorder"] - 0.001, "elinewidth": 0.6}
        if np.isfinite(high).any():
            margins = np.abs([value - low, high - value])
            axes.errorbar(x, shown, margins, fmt="none", capsize=1.5, capthick=0.6, **bars)
        if zero.any():
            self.has_arrows, bound = True, np.fmax(high[zero], floor)
            marked: Style = style | bars | {"label": None, "linestyle": "none"}
            # A grey arrow is longer, so that it shows from under a detector's.
            length = (0.5 if style["color"] == GREY else 0.3) * bound
            axes.errorbar(x[zero], bound, length, uplims=True, capsize=1.8, **marked)

    def _level(self, axes: Axes, label: str, style: Style, floor: float = 0) -> None:
        (value,), (low,), (high,) = self._values(self.results[label])
        if value > 0 and np.isfinite(high):
            axes.axhspan(low, high, color=style["color"], alpha=0.1, linewidth=0)
        name = style["label"] + ("" if value else " (below)")
        line: Style = style | {"marker": None, "label": name}
        axes.axhline(value or np.fmax(high, floor), **line)

    def _on_grid(self, label: str) -> bool:
        """Whether its scores lie in [0, 1], so that its errors were counted at set thresholds."""
        (thresholds,) = columns(self.counts.get(label, []), "threshold")
        return len(thresholds) == len(GRID) and np.allclose(thresholds, GRID, atol=0)


class Sweep(Plot):
    shows_metric = True

    def draw(self, axes: Axes, styles: Mapping[str, Style], everyone: Sequence[str]) -> None:
        swept = np.unique(columns(self.rows, "value"))
        floor = self._set_metric_axis(axes, everyone)

        def at_every_point(rows: list[Row]) -> list[Row]:
            """A point that was not measured is empty, which breaks the line."""
            by_value = {row["value"]: row for row in rows}
            return [by_value.get(value, {}) for value in swept]

        for label, style in styles.items():
            self._points(axes, swept, at_every_point(self.results[label]), style, floor)
        for rows, style in self.forecasts(list(styles)):
            (forecast,) = columns(at_every_point(rows), "forecast")
            axes.plot(swept, np.where(forecast > 0, forecast, np.nan), marker="_", **style)
        set_swept_axis(axes, self.rows[0]["field"], swept)


class Time(Plot):
    has_curves = False
    shows_metric = True

    def draw(self, axes: Axes, styles: Mapping[str, Style], everyone: Sequence[str]) -> None:
        axes.set(xlabel="Time for one block (ms)", xscale="log")
        floor, times = self._set_metric_axis(axes, everyone), []
        for label, style in styles.items():
            rows = self.results[label]
            if self.descriptions[label].bound or not rows[0]["ms_per_block"]:
                self._level(axes, label, style, floor)
                continue
            times.append(rows[0]["ms_per_block"])
            point = style | {"linestyle": "none", "markersize": 1.2 * style["markersize"]}
            self._points(axes, np.array([times[-1]]), rows, point, floor)
        axes.set_xlim(min(times, default=1) / 1.5, max(times, default=1) * 1.5)
        for rows, style in self.forecasts(list(styles)):
            axes.axhline(rows[0]["forecast"], **style)


class Threshold(Plot):
    """Of the detectors whose scores lie in [0, 1]. The others show as their best error."""

    def draw(self, axes: Axes, styles: Mapping[str, Style], everyone: Sequence[str]) -> None:
        axes.set(xlabel=r"Threshold $\theta$", xlim=(0, 1))
        floor = self._set_metric_axis(axes, everyone)
        names = ("threshold", "misses", "false_alarms", "active", "idle", "ci_low", "ci_high")
        for k, (label, style) in enumerate(styles.items()):
            if self.descriptions[label].bound or not self._on_grid(label):
                best = "" if self.descriptions[label].bound else ", at its best threshold"
                self._level(axes, label, style | {"label": style["label"] + best}, floor)
                continue
            x, misses, alarms, active, idle, low, high = (
                column[ON_PAPER_GRID] for column in columns(self.counts[label], *names)
            )
            error = (misses + alarms) / (active + idle)
            marked = _staggered(len(x), k, len(styles))
            axes.plot(x, np.where(error > 0, error, np.nan), markevery=marked, **style)
            _band(axes, x, np.where(low > 0, low, high / 2), high, style)
        bottom, top = axes.get_ylim()
        axes.set_ylim(bottom, max(top, 1.1 * axes.dataLim.y1))


class Roc(Plot):
    def can_show(self, label: str) -> bool:
        return label in self.rates

    def draw(self, axes: Axes, styles: Mapping[str, Style], everyone: Sequence[str]) -> None:
        axes.set(xlabel="False-alarm rate", ylabel="Miss rate", xscale="log", yscale="log")
        for k, (label, style) in enumerate(styles.items()):
            seen = self._with_both_errors(label)
            alarms, misses, low, high = columns(
                seen, "false_alarm_rate", "miss_rate", "miss_rate_low", "miss_rate_high"
            )
            name = style["label"] + ("" if seen else " (off the axes)")
            marked = _staggered(len(seen), k, len(styles))
            line: Style = style | {"label": name, "markevery": marked}
            axes.plot(alarms, misses, **line)
            _band(axes, alarms, low, high, style)
        points = [row for label in everyone for row in self._with_both_errors(label)]
        for key, set_limits in (("false_alarm_rate", axes.set_xlim), ("miss_rate", axes.set_ylim)):
            rates = [row[key] for row in points] or [0.01, 1]
            set_limits(min(rates) / 1.3, min(1.3 * max(rates), 1))

    def _with_both_errors(self, label: str) -> list[Row]:
        """A rate of zero has no place on log axes."""
        return [row for row in self.rates[label] if row["miss_rate"] and row["false_alarm_rate"]]


class Reliability(Plot):
    def can_show(self, label: str) -> bool:
        return self.descriptions[label].probabilities and self._on_grid(label)

    def draw(self, axes: Axes, styles: Mapping[str, Style], everyone: Sequence[str]) -> None:
        axes.set(xlabel="Predicted probability", ylabel="Share that were active")
        axes.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
        centres = (np.r_[0, GRID] + np.r_[GRID, 1]) / 2
        decile = np.minimum((centres * 10).astype(int), 9)
        for label, style in styles.items():
            misses, alarms, active, idle = columns(
                self.counts[label], "misses", "false_alarms", "active", "idle"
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
            margin = 1.96 * np.sqrt(share * (1 - share) / count)
            axes.errorbar(predicted, share, margin, fmt="none", color=style["color"], linewidth=0.6)
        axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.7, zorder=1, label="Calibrated")


KINDS = {
    "sweep": Sweep,
    "roc": Roc,
    "threshold": Threshold,
    "time": Time,
    "reliability": Reliability,
}


def _staggered(points: int, curve: int, curves: int) -> tuple[int, int]:
    """A `markevery` with which curves that coincide do not hide each other's markers."""
    step = 1 + points // _MARKERS_ON_A_CURVE
    return step * curve // curves, step


def _band(axes: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, style: Style) -> None:
    axes.fill_between(x, low, high, color=style["color"], alpha=0.1, linewidth=0)
