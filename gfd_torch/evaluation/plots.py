"""Plots, drawn from a study's saved tables alone."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from gfd_torch._storage import atomic
from gfd_torch.evaluation.runs import read_run
from gfd_torch.evaluation.statistics import GRID, ON_PAPER_GRID
from gfd_torch.evaluation.style import AXIS_LABELS, look

Table = list[dict[str, str]]

_SETTINGS: Any = {"font.size": 9, "legend.fontsize": 8, "pdf.fonttype": 42, "savefig.dpi": 160}
_ERROR = "Error probability"


def draw_plots(folder: Path) -> list[Path]:
    """Writes each plot as PNG and PDF, and returns the PNG paths."""
    measure, paths = read_run(folder)["config"]["measure"], []
    with matplotlib.rc_context(_SETTINGS):
        for name, figure in (_comparison if measure == "errors" else _interference)(folder):
            for suffix in (".pdf", ".png"):
                with atomic(folder / (name + suffix)) as scratch:
                    figure.savefig(scratch)
            paths.append(folder / f"{name}.png")
    return paths


def _read(path: Path) -> Table:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _columns(rows: Table, *names: str) -> list[np.ndarray]:
    return [np.array([float(row[name]) for row in rows]) for name in names]


def _by(rows: Table, key: str) -> dict[str, Table]:
    return {
        name: [r for r in rows if r[key] == name] for name in dict.fromkeys(r[key] for r in rows)
    }


def _canvas(x: str, y: str, x_scale: str = "linear", y_scale: str = "log") -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.6, 3.7), layout="constrained")
    axes = figure.add_subplot(xlabel=x, ylabel=y, xscale=x_scale, yscale=y_scale)
    axes.grid(which="both", linewidth=0.4, alpha=0.4)
    return figure, axes


def _with_legend(figure: Figure) -> Figure:
    if figure.axes[0].get_legend_handles_labels()[0]:
        figure.legend(loc="outside right upper", frameon=False, handlelength=3)
    return figure


def _look(rows: Table) -> dict[str, Any]:
    return look(rows[0]["detector"], int(rows[0]["aps"]))


def _error_bars(axes: Axes, x: np.ndarray, rows: Table, style: dict[str, Any]) -> None:
    """A point with no errors is an arrow down from its upper bound."""
    value, low, high = _columns(rows, "error_probability", "ci_low", "ci_high")
    shown = np.where(value > 0, value, np.nan)
    axes.plot(x, shown, **style)
    axes.errorbar(
        x,
        shown,
        [value - low, high - value],
        fmt="none",
        color=style["color"],
        capsize=2,
        linewidth=0.8,
    )
    if (none := value == 0).any():
        bound: dict[str, Any] = style | {"label": None, "linestyle": "none"}
        axes.errorbar(x[none], high[none], 0.4 * high[none], uplims=True, **bound)


def _comparison(folder: Path) -> Iterator[tuple[str, Figure]]:
    results = _by(_read(folder / "results.csv"), "detector")
    field = next(iter(results.values()))[0]["field"]
    if field:
        yield "error", _against_field(results, field)
        return
    curves = _by(_read(folder / "curves.csv"), "detector")
    yield "threshold", _against_threshold(results, curves)
    yield "roc", _roc(results, curves)
    yield "time", _against_time(results)
    if posteriors := {
        name: rows for name, rows in results.items() if name.split("_")[0] in ("ep", "amp")
    }:
        yield "reliability", _reliability(posteriors, curves)


def _against_field(results: dict[str, Table], field: str) -> Figure:
    figure, axes = _canvas(AXIS_LABELS.get(field, field), _ERROR)
    for rows in results.values():
        rows = sorted(rows, key=lambda row: float(row["value"]))
        _error_bars(axes, _columns(rows, "value")[0], rows, _look(rows))
    axes.ticklabel_format(axis="x", scilimits=(-3, 5), useMathText=True)
    return _with_legend(figure)


def _against_time(results: dict[str, Table]) -> Figure:
    figure, axes = _canvas("Milliseconds a block", _ERROR, "log")
    for name, rows in results.items():
        if name.startswith("genie"):
            _bound(axes, rows)
        else:
            _error_bars(
                axes, _columns(rows, "ms_per_block")[0], rows, _look(rows) | {"linestyle": "none"}
            )
    return _with_legend(figure)


def _bound(axes: Axes, rows: Table) -> None:
    (value,), (low,), (high,) = _columns(rows, "error_probability", "ci_low", "ci_high")
    style: dict[str, Any] = _look(rows) | {"marker": None}
    if value:
        axes.axhspan(low, high, color=style["color"], alpha=0.08, linewidth=0)
    style["label"] += "" if value else " (below)"
    axes.axhline(value or high, **style)


def _against_threshold(results: dict[str, Table], curves: dict[str, Table]) -> Figure:
    figure, axes = _canvas(r"Threshold $\theta$", _ERROR)
    for name, rows in results.items():
        if name.startswith("genie"):
            _bound(axes, rows)
            continue
        names = ("misses", "false_alarms", "active", "idle", "ci_low", "ci_high")
        misses, alarms, active, idle, low, high = (
            c[ON_PAPER_GRID] for c in _columns(curves[name], *names)
        )
        error, style = (misses + alarms) / (active + idle), _look(rows)
        axes.plot(
            GRID[ON_PAPER_GRID], np.where(error > 0, error, np.nan), markevery=(4, 10), **style
        )
        axes.fill_between(
            GRID[ON_PAPER_GRID],
            np.where(low > 0, low, high / 2),
            high,
            color=style["color"],
            alpha=0.15,
            linewidth=0,
        )
    return _with_legend(figure)


def _roc(results: dict[str, Table], curves: dict[str, Table]) -> Figure:
    figure, axes = _canvas("False-alarm rate", "Miss rate", "log")
    axes.set(xlim=(1e-5, 1), ylim=(1e-4, 1))
    for name, rows in results.items():
        misses, alarms, active, idle = _columns(
            curves[name], "misses", "false_alarms", "active", "idle"
        )
        seen = (misses > 0) & (alarms > 0)
        if seen.any():
            axes.plot(
                alarms[seen] / idle[seen],
                misses[seen] / active[seen],
                markevery=0.15,
                **_look(rows),
            )
    return _with_legend(figure)


def _reliability(results: dict[str, Table], curves: dict[str, Table]) -> Figure:
    figure, axes = _canvas("Predicted probability", "Share that were active", y_scale="linear")
    axes.plot([0, 1], [0, 1], color="black", linewidth=0.8, label="Calibrated")
    centres = (np.r_[0, GRID] + np.r_[GRID, 1]) / 2
    decile = np.minimum((centres * 10).astype(int), 9)
    for name, rows in results.items():
        misses, alarms, active, idle = _columns(
            curves[name], "misses", "false_alarms", "active", "idle"
        )
        on = np.diff(np.r_[0, misses, active[0]])
        everyone = on - np.diff(np.r_[idle[0], alarms, 0])
        count, hits, predicted = (
            np.bincount(decile, w) for w in (everyone, on, everyone * centres)
        )
        count, hits, predicted = count[count > 0], hits[count > 0], predicted[count > 0]
        share = hits / count
        axes.errorbar(
            predicted / count, share, 1.96 * np.sqrt(share * (1 - share) / count), **_look(rows)
        )
    return _with_legend(figure)


def _interference(folder: Path) -> Iterator[tuple[str, Figure]]:
    results, bins = _read(folder / "results.csv"), _read(folder / "histograms.csv")
    field = results[0]["field"]
    if field and field != "cooperative":
        figure, axes = _canvas(AXIS_LABELS.get(field, field), r"Mean of $|X_{ij}| / X_{ii}$", "log")
        for receiver, rows in _by(results, "receiver").items():
            x, mid, low, high = _columns(
                rows, "value", *(f"off_diagonal_ratio{end}" for end in ("", "_low", "_high"))
            )
            axes.errorbar(
                x, mid, [mid - low, high - mid], marker="o", markersize=4, capsize=2, label=receiver
            )
        yield "dominance", _with_legend(figure)
        return
    figure = Figure(figsize=(3 * len(results) + 0.6, 3.2), layout="constrained")
    for axes, row in zip(figure.subplots(1, len(results), squeeze=False)[0], results, strict=True):
        left, right, total, entry = _columns(
            _by(bins, "receiver")[row["receiver"]], "left", "right", "shot_noise", "diagonal"
        )
        edges, x = np.r_[left, right[-1]], np.linspace(left[0], right[-1], 200)
        axes.stairs(total, edges, fill=True, color="#56B4E9", label="Sum of interferers' gains")
        axes.stairs(entry, edges, color="#D55E00", label=r"A diagonal entry $x_\ell$")
        gaussian = stats.norm.pdf(x, float(row["lemma_mean"]), float(row["lemma_variance"]) ** 0.5)
        axes.plot(x, gaussian, color="black", linewidth=1.2, label="The lemma's Gaussian")
        axes.set(title=row["receiver"], xlabel=r"Power / $R^{-\alpha}$", ylabel="Density")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    yield "histograms", figure
