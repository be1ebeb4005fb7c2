"""Plots of a comparison, drawn from its tables alone."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gfd_torch._checks import require_choice
from gfd_torch.evaluation.statistics import GRID, ON_PAPER_GRID
from gfd_torch.reporting.style import AXIS_LABELS, SETTINGS, canvas, looks, new_figure, with_legend
from gfd_torch.reporting.style import save as save
from gfd_torch.reporting.tables import METRICS, Row, Tables, metric_title

_KINDS = ("sweep", "roc", "threshold", "time", "reliability")


def draw(
    tables: Tables, descriptions: Mapping[str, Any], kind: str | None, metric: str, value: Any
) -> Figure:
    rows = tables["results"]
    field, values = rows[0]["field"], list(dict.fromkeys(row["value"] for row in rows))
    kind = kind or ("sweep" if field and value is None else "roc")
    require_choice("kind", kind, _KINDS if field else _KINDS[1:])
    if field and kind != "sweep":
        require_choice("value", value, values)
        tables = {name: [r for r in table if r["value"] == value] for name, table in tables.items()}
    with matplotlib.rc_context(SETTINGS):
        return with_legend(getattr(_Plots(tables, descriptions, metric), kind)())


def usual(tables: Tables, descriptions: Mapping[str, Any]) -> Iterator[tuple[str, Figure]]:
    if tables["results"][0]["field"]:
        names = {"error": "sweep"}
    else:
        calibrated = any(about.probabilities for about in descriptions.values())
        names = {kind: kind for kind in ("threshold", "roc", "time", *["reliability"] * calibrated)}
    for name, kind in names.items():
        yield name, draw(tables, descriptions, kind, "error_probability", None)


def panels(studies: Sequence[tuple[Tables, Mapping[str, Any]]]) -> Figure:
    """Several sweeps of the same detectors, side by side."""
    rows = -(-len(studies) // 2)
    figure = new_figure(7.6, 0.3 + 2.4 * rows)
    for k, (tables, descriptions) in enumerate(studies):
        plots, first = (
            _Plots(tables, descriptions, "error_probability"),
            next(iter(figure.axes), None),
        )
        axes = figure.add_subplot(rows, 2, k + 1, yscale="log", sharey=first)
        axes.set_ylabel("" if k % 2 else plots.title)
        axes.grid(which="both", linewidth=0.4, alpha=0.4)
        plots.sweep_on(axes)
    lines = {
        line.get_label(): line
        for axes in figure.axes
        for line in axes.get_legend_handles_labels()[0]
    }
    figure.legend(handles=list(lines.values()), loc="outside right upper", frameon=False)
    return figure


def columns(rows: list[Row], *names: str) -> list[np.ndarray]:
    """An empty cell is NaN, which matplotlib leaves out."""
    return [np.array([row[name] for row in rows], float) for name in names]


def grouped(rows: list[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


class _Plots:
    def __init__(self, tables: Tables, descriptions: Mapping[str, Any], metric: str) -> None:
        self.title, self.about = metric_title(metric, tables["results"]), descriptions
        self.metric = metric, METRICS[metric].low, METRICS[metric].high
        if all(row[metric] is None for row in tables["results"]):
            cure = (
                "A false-alarm rate needs five idle devices above the threshold, so a low one "
                "takes more blocks."
            )
            cure = "Add the detector gibbs, which makes it." if metric == "forecast" else cure
            raise ValueError(f"This study has no `{metric}`. {cure}")
        self.results, self.curves, self.rates = (
            grouped(tables[name], "detector") for name in ("results", "curves", "roc")
        )
        self.styles = looks(descriptions, {k: rows[0]["aps"] for k, rows in self.results.items()})

    def sweep(self) -> Figure:
        figure, axes = canvas("", self.title)
        self.sweep_on(axes)
        return figure

    def sweep_on(self, axes: Axes) -> None:
        everyone = [row for rows in self.results.values() for row in rows]
        field, x = everyone[0]["field"], np.unique(columns(everyone, "value"))
        axes.set_xlabel(AXIS_LABELS.get(field) or field)
        for label, rows in self.results.items():
            # A point that was not measured breaks the line.
            by_value = {row["value"]: row for row in rows}
            filled = [by_value.get(value, dict.fromkeys(self.metric)) for value in x]
            self._error_bars(axes, x, filled, self.styles[label])
        for rows, style in self._forecasts():
            by_value = {row["value"]: row["forecast"] for row in rows}
            axes.plot(x, np.array([by_value.get(value) or None for value in x], float), **style)
        if x[0] > 0 and x[-1] >= 50 * x[0]:
            axes.set_xscale("log")
        else:
            axes.ticklabel_format(axis="x", scilimits=(-3, 5), useMathText=True)

    def time(self) -> Figure:
        figure, axes = canvas("Milliseconds a block", self.title, "log")
        times = [
            rows[0]["ms_per_block"] for k, rows in self.results.items() if not self.about[k].bound
        ]
        times = [time for time in times if time] or [1]
        axes.set_xlim(min(times) / 1.5, max(times) * 1.5)
        for label, rows in self.results.items():
            if self.about[label].bound or rows[0]["ms_per_block"] is None:
                self._level(axes, label)
            else:
                style = self.styles[label] | {"linestyle": "none"}
                self._error_bars(axes, columns(rows, "ms_per_block")[0], rows, style)
        for rows, style in self._forecasts():
            axes.axhline(rows[0]["forecast"], **style)
        return figure

    def threshold(self) -> Figure:
        """Of the detectors whose scores lie in [0, 1]. The others show as their best error."""
        figure, axes = canvas(r"Threshold $\theta$", METRICS["error_probability"].title)
        for label, style in self.styles.items():
            if self.about[label].bound or not self._on_grid(label):
                self._level(axes, label)
                continue
            names = ("threshold", "misses", "false_alarms", "active", "idle", "ci_low", "ci_high")
            x, misses, alarms, active, idle, low, high = (
                column[ON_PAPER_GRID] for column in columns(self.curves[label], *names)
            )
            error = (misses + alarms) / (active + idle)
            axes.plot(x, np.where(error > 0, error, np.nan), markevery=(4, 10), **style)
            _band(axes, x, np.where(low > 0, low, high / 2), high, style)
        return figure

    def roc(self) -> Figure:
        figure, axes = canvas("False-alarm rate", "Miss rate", "log")
        for label, rows in self.rates.items():
            seen = [row for row in rows if row["miss_rate"] and row["false_alarm_rate"]]
            alarms, misses, low, high = columns(
                seen, "false_alarm_rate", "miss_rate", "miss_rate_low", "miss_rate_high"
            )
            style: Any = self.styles[label] | {"markevery": 1 + len(seen) // 7}
            if not seen:  # at every threshold, one kind of error is absent
                style["label"] += " (off the axes)"
            axes.plot(alarms, misses, **style)
            _band(axes, alarms, low, high, style)
        rates = [row for rows in self.rates.values() for row in rows]
        least = [
            min([r[k] for r in rates if r[k]], default=1) for k in ("false_alarm_rate", "miss_rate")
        ]
        axes.set(xlim=(min(least[0] / 1.5, 0.1), 1), ylim=(min(least[1] / 1.5, 0.1), 1))
        return figure

    def reliability(self) -> Figure:
        figure, axes = canvas("Predicted probability", "Share that were active", y_scale="linear")
        axes.plot([0, 1], [0, 1], color="black", linewidth=0.8, label="Calibrated")
        centres = (np.r_[0, GRID] + np.r_[GRID, 1]) / 2
        decile = np.minimum((centres * 10).astype(int), 9)
        for label, style in self.styles.items():
            if not (self.about[label].probabilities and self._on_grid(label)):
                continue
            misses, alarms, active, idle = columns(
                self.curves[label], "misses", "false_alarms", "active", "idle"
            )
            on = np.diff(np.r_[0, misses, active[0]])
            everyone = on - np.diff(np.r_[idle[0], alarms, 0])
            count, hits, predicted = (
                np.bincount(decile, w) for w in (everyone, on, everyone * centres)
            )
            count, hits, predicted = count[count > 0], hits[count > 0], predicted[count > 0]
            share = hits / count
            axes.errorbar(
                predicted / count, share, 1.96 * np.sqrt(share * (1 - share) / count), **style
            )
        return figure

    def _forecasts(self) -> Iterator[tuple[list[Row], dict[str, Any]]]:
        """For each number of APs, the rows of the first detector that makes one."""
        made = [rows for rows in self.results.values() if any(row["forecast"] for row in rows)]
        shown = self.metric[0] in ("error_probability", "held_out_error", "error_at_half")
        for aps, rows in {rows[0]["aps"]: rows for rows in made[::-1] if shown}.items():
            label = "Least possible, forecast" + f", {aps} APs" * (aps > 1)
            yield rows, {"label": label, "color": "0.4", "linestyle": ":" if aps == 1 else "-."}

    def _on_grid(self, label: str) -> bool:
        (thresholds,) = columns(self.curves.get(label, []), "threshold")
        return len(thresholds) == len(GRID) and np.allclose(thresholds, GRID, atol=0)

    def _error_bars(
        self, axes: Axes, x: np.ndarray, rows: list[Row], style: dict[str, Any]
    ) -> None:
        """A point with no errors is an arrow down from its upper bound."""
        value, low, high = columns(rows, *self.metric)
        shown, margins = np.where(value > 0, value, np.nan), np.abs([value - low, high - value])
        axes.plot(x, shown, **style)
        axes.errorbar(x, shown, margins, fmt="none", color=style["color"], capsize=2, linewidth=0.8)
        if (none := value == 0).any():
            bound: dict[str, Any] = style | {"label": None, "linestyle": "none"}
            axes.errorbar(x[none], high[none], 0.4 * high[none], uplims=True, **bound)

    def _level(self, axes: Axes, label: str) -> None:
        (value,), (low,), (high,) = columns(self.results[label], *self.metric)
        style: dict[str, Any] = self.styles[label] | {"marker": None}
        if value > 0:
            axes.axhspan(low, high, color=style["color"], alpha=0.08, linewidth=0)
        style["label"] += "" if value else " (below)"
        axes.axhline(value or high, **style)


def _band(axes: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, style: Any) -> None:
    axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
