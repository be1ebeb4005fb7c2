"""A study's figures: panels of chosen detectors, under one legend."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gfd_torch._checks import require_choice
from gfd_torch.evaluation.columns import Column
from gfd_torch.reporting import selection
from gfd_torch.reporting.description import Description
from gfd_torch.reporting.lines import GREY, Style, line_styles, spelt_out
from gfd_torch.reporting.panels import KINDS, Plot
from gfd_torch.reporting.scales import set_log_ticks
from gfd_torch.reporting.style import add_footnote, add_legend, drawing, labelled_artists
from gfd_torch.reporting.tables import Row, Tables, at_value, measure, require_measured


class Study(NamedTuple):
    tables: Tables
    descriptions: Mapping[str, Description]
    measures: Mapping[str, Column]


class _Panel(NamedTuple):
    plot: Plot
    styles: dict[str, Style]  # of the detectors that it shows
    title: str


def usual_kind(rows: Sequence[Row], metric: str, value: Any) -> str:
    if rows and rows[0]["field"] and value is None:
        return "sweep"
    return "roc" if metric == "error_probability" else "time"


def usual_figures(study: Study) -> dict[str, str]:
    """The kinds that a study saves, by the name of their file."""
    if study.tables["results"][0]["field"]:
        return {"error": "sweep"}
    calibrated = any(about.probabilities for about in study.descriptions.values())
    return {kind: kind for kind in ("threshold", "roc", "time", *["reliability"] * calibrated)}


def draw(
    studies: Sequence[Study],
    kind: str | None = None,
    *,
    metric: str = "error_probability",
    detectors: Sequence[str] | None = None,
    value: Any = None,
    size: str | None = None,
    forecast: bool = True,
) -> Figure:
    """One study, or several sweeps side by side. The arguments are those of `Results.plot`."""
    column, panels, notes = measure(metric, studies[0].measures), [], []
    kind = kind or usual_kind(studies[0].tables["results"], column.name, value)
    for study in studies:
        plot = _plot_of(study, kind, column, detectors, value, forecast)
        shown = _panels_of(plot, detectors)
        panels += shown
        notes += _omissions(plot, shown, detectors)
    with drawing(len(panels), size, share_y=True) as figure:
        _draw_panels(figure, panels)
        _add_legend(figure, panels)
        if notes := list(dict.fromkeys(notes)):
            if size is None:
                add_footnote(figure, notes)
            else:  # a figure for a paper carries no advice to its author
                warnings.warn(" ".join(notes), stacklevel=4)
    return figure


def _plot_of(
    study: Study,
    kind: str,
    metric: Column,
    detectors: Sequence[str] | None,
    value: Any,
    forecast: bool,
) -> Plot:
    tables, is_sweep = study.tables, bool(study.tables["results"][0]["field"])
    require_choice("kind", kind, [name for name in KINDS if is_sweep or name != "sweep"])
    if is_sweep and kind != "sweep":
        tables = at_value(tables, value)
    require_measured(
        metric, [row for row in tables["results"] if not detectors or row["detector"] in detectors]
    )
    return KINDS[kind](tables, study.descriptions, metric, forecast)


def _panels_of(plot: Plot, detectors: Sequence[str] | None) -> list[_Panel]:
    descriptions = plot.descriptions
    aps = dict.fromkeys(descriptions, 1) | {k: rows[0]["aps"] for k, rows in plot.results.items()}
    styles = line_styles(descriptions, aps)
    labels = [k for k in detectors or selection.by_prominence(descriptions) if plot.can_show(k)]
    if not detectors and plot.metric == "ms_per_block":  # a bound is no detector to be timed
        labels = [label for label in labels if not descriptions[label].bound]
    groups, panels = selection.into_panels(labels, aps), []
    for group in groups:
        if plot.has_curves and not detectors:
            room = selection.MOST_CURVES - len(list(plot.forecasts(group)))
            group = selection.leading(group, descriptions, room)
        counts = {aps[label] for label in group}
        shown: dict[str, Style] = {
            k: styles[k] | {"zorder": 3 - place / 100} for place, k in enumerate(group)
        }
        for label, style in shown.items():
            if len(counts) == 1:
                style["markerfacecolor"] = style["color"]
            elif aps[label] > 1:
                style["label"] += f", {aps[label]} access points"
        panels.append(_Panel(plot, shown, _network(*counts) if len(groups) > 1 else ""))
    return panels


def _network(aps: int) -> str:
    return "One access point" if aps == 1 else f"{aps} cooperating access points"


def _omissions(plot: Plot, panels: Sequence[_Panel], detectors: Sequence[str] | None) -> list[str]:
    """Sentences on what the reader might expect in the figure, and will not find."""
    about = plot.descriptions
    absent = [k for k in detectors or about if not any(k in panel.styles for panel in panels)]
    crowded_out = [k for k in absent if plot.can_show(k) and not about[k].bound]
    no_data = [k for k in absent if not plot.can_show(k) and (detectors or about[k].users_own)]
    notes = [f"This plot has no data for: {'; '.join(no_data)}."] if no_data else []
    if crowded_out:
        notes.append(f"Left out for clarity: {'; '.join(crowded_out)}.")
        notes.append("To choose, use plot(detectors=[...]) or gfd plot --detectors.")
    return notes


def _draw_panels(figure: Figure, panels: Sequence[_Panel]) -> None:
    first = figure.axes[0]
    side_by_side = len(first.get_shared_y_axes().get_siblings(first)) > 1
    y_limits: list[float] = []
    for axes, panel in zip(figure.axes, panels, strict=True):
        alike = [other for other in panels if other.plot is panel.plot] if side_by_side else [panel]
        panel.plot.draw(axes, panel.styles, [label for other in alike for label in other.styles])
        axes.set_title(panel.title)
        y_limits += axes.get_ylim()
    if side_by_side:
        first.set_ylim(min(y_limits), max(y_limits))
    for axes in figure.axes:
        set_log_ticks(axes.xaxis)
        set_log_ticks(axes.yaxis)
        if (place := axes.get_subplotspec()) and not place.is_first_col():
            axes.set_ylabel("")
            axes.tick_params(labelleft=False)


def _add_legend(figure: Figure, panels: Sequence[_Panel]) -> None:
    """The detectors in their order, and then the grey lines that they are measured against."""
    artists = labelled_artists(figure)
    rivals = {
        style["label"]
        for panel in panels
        for label, style in panel.styles.items()
        if not panel.plot.descriptions[label].bound
    }
    names = sorted(artists, key=lambda name: not name.startswith(tuple(rivals)))
    entries = {spelt_out(name): artists[name] for name in names}
    if any(panel.plot.has_arrows for panel in panels):
        arrow = Line2D([], [], color=GREY, marker=r"$\downarrow$", linestyle="none", mew=0.2)
        entries["No errors seen"] = arrow
    add_legend(figure, entries)
