"""One column of the results against another, joined along a swept key."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from gfd_torch.evaluation.columns import Column
from gfd_torch.reporting.lines import GREY, Style
from gfd_torch.reporting.panels import Lines, Plot, Trace, columns
from gfd_torch.reporting.scales import axis_label, drawn, is_logarithmic, set_key_axis
from gfd_torch.reporting.study import ANY, TIME, Study
from gfd_torch.reporting.tables import Row

_FORECAST = "forecast"
# The metrics that the forecast is an estimate of.
_FORECAST_METRICS = ("error_probability", "held_out_error", "error_at_half")


class Curves(Plot):
    """`x` is a swept key or a measured column. None means the first key that varies."""

    def __init__(self, study: Study, metric: Column, x: str | None, forecast: bool) -> None:
        self.along = study.group_of(x)
        super().__init__(study, metric, self.along)
        self.key = x or self.along[0]
        self.x: Column | None = None
        if self.key not in study.keys:  # with no time at all, every detector is a level line
            self.x = study.measures[TIME] if x == TIME else study.measured(self.key, argument="x")
        self.has_curves = self.x is None or len(study.values.get(self.along, ())) > 1
        self.with_forecast = forecast and metric.name in _FORECAST_METRICS

    def can_show(self, trace: Trace) -> bool:
        values = {row.get(self.metric.name) for row in trace.rows}
        return super().can_show(trace) and (len(values) == 1 or not self._is_level(trace))

    def room(self, labels: Sequence[str]) -> int:
        networks = {trace.rows[0]["aps"] for trace, _ in self._forecasts(self.traces_of(labels))}
        return max(super().room(labels) - len(networks), 2)

    def draw(self, axes: Axes, lines: Lines, everyone: Sequence[Trace]) -> None:
        # The limits come first: on log axes, matplotlib cannot fit them to a single point.
        places = self._set_x_axis(axes, everyone)
        forecasts = [row[_FORECAST] for one, _ in self._forecasts(everyone) for row in one.rows]
        floor = self.set_metric_axis(axes, everyone, forecasts)
        for trace, style in lines:
            if self._is_level(trace):
                self.level(axes, trace, style, floor)
                continue
            if not self.has_curves:
                style = style | {"linestyle": "none", "markersize": 1.2 * style["markersize"]}
            rows = self.study.along(self.along, trace.rows)  # an empty one breaks the line
            x = drawn(self.x, *columns(rows, self.x.name)) if self.x else places
            self._points(axes, x, rows, style, floor)
        for trace, style in self._forecasts([trace for trace, _ in lines]):
            if self._is_level(trace) or (self.x and len(trace.rows) == 1):
                axes.axhline(trace.rows[0][_FORECAST] or np.nan, **style)
            elif self.x is None:
                (forecast,) = columns(self.study.along(self.along, trace.rows), _FORECAST)
                axes.plot(places, np.where(forecast > 0, forecast, np.nan), marker="_", **style)

    def _is_level(self, trace: Trace) -> bool:
        """Whether it has no place on the x axis, as the genie has no time and no iterations."""
        if self.x is None:
            return trace.rows[0][self.key] is ANY
        if self.x.name == TIME:
            is_timed = any(row[TIME] for row in trace.rows)
            return self.study.descriptions[trace.label].bound or not is_timed
        return all(row.get(self.x.name) is None for row in trace.rows)

    def _set_x_axis(self, axes: Axes, everyone: Sequence[Trace]) -> np.ndarray:
        """Returns where its values stand, if it is a swept key."""
        if self.x is None:
            return set_key_axis(axes, self.study, self.key)
        rows = [row for trace in everyone if not self._is_level(trace) for row in trace.rows]
        (x,) = columns(rows, self.x.name)
        axes.set_xlabel(axis_label(self.x))
        if is_logarithmic(self.x, x) and not (x == 0).any():  # a zero would vanish
            x = x[x > 0] if (x > 0).any() else np.ones(1)
            axes.set(xscale="log", xlim=(x.min() / 1.5, x.max() * 1.5))
        return np.empty(0)

    def _forecasts(self, traces: Sequence[Trace]) -> Iterator[tuple[Trace, Style]]:
        """For each number of APs, the traces of the first of these detectors that makes one."""
        several = len({trace.rows[0]["aps"] for trace in traces}) > 1
        first: dict[int, str] = {}
        for trace in traces if self.with_forecast else ():
            aps = trace.rows[0]["aps"]
            if not any(row.get(_FORECAST) for row in trace.rows):
                continue
            if first.setdefault(aps, trace.label) == trace.label:
                style = {"label": "Posterior's forecast", "linestyle": ":"}
                if several and aps > 1:
                    style = {"label": f"{style['label']}, {aps} access points", "linestyle": "-."}
                yield trace, {"color": GREY, "linewidth": 0.9, **style}

    def _points(
        self, axes: Axes, x: np.ndarray, rows: Sequence[Row], style: Style, floor: float
    ) -> None:
        """With error bars. On a log axis, a zero is an arrow down from its upper bound."""
        value, low, high = self.values(rows)
        zero = (value == 0) & (floor > 0)
        shown = np.where(zero, np.nan, value)
        axes.plot(x, shown, **style)
        bars = {"color": style["color"], "zorder": style["zorder"] - 0.001, "elinewidth": 0.6}
        if np.isfinite(high).any():
            margins = np.nan_to_num(np.abs([value - low, high - value]))
            axes.errorbar(x, shown, margins, fmt="none", capsize=1.5, capthick=0.6, **bars)
        if zero.any():
            bound = np.fmax(high[zero], floor)
            marked: Style = style | bars | {"label": None, "linestyle": "none"}
            # A grey arrow is longer, so that it shows from under a detector's.
            length = (0.5 if style["color"] == GREY else 0.3) * bound
            axes.errorbar(x[zero], bound, length, uplims=True, capsize=1.8, **marked)
            meaning = "Zero" if self.metric in self.study.own else "No errors seen"
            # A legend lists error bars after every line, so this entry comes last.
            axes.errorbar([], [], c=GREY, ls="none", marker=r"$\downarrow$", mew=0.2, label=meaning)
