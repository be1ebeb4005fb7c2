"""A study's figures: panels of chosen detectors, under one legend."""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gfd_torch._checks import require_choice
from gfd_torch.reporting import selection
from gfd_torch.reporting.curves import Curves
from gfd_torch.reporting.description import TRUE_ACTIVITY
from gfd_torch.reporting.heat_map import HeatMap
from gfd_torch.reporting.lines import GREY, Style, as_typed, line_styles, setting_styles
from gfd_torch.reporting.names import symbol, value_text
from gfd_torch.reporting.panels import Plot, Reliability, Roc, Threshold, Trace
from gfd_torch.reporting.selection import Request
from gfd_torch.reporting.study import ERROR, TIME, Setting, Study
from gfd_torch.reporting.style import add_footnote, drawing, finish

_POINT_KINDS = {"roc": Roc, "threshold": Threshold, "reliability": Reliability}
_AFTER_DETECTION = ("nmse_db", "nmse", "ber")
# A grid with at least this many values of each of two keys is saved as a heat map too.
_HEAT_MAP_SIDE = 3


class _Panel(NamedTuple):
    plot: Plot
    lines: list[tuple[Trace, Style]]
    key: list[Style]  # legend entries that stand for several lines
    title: str


def _usual_kind(study: Study, request: Request) -> str:
    if request.y in study.keys and (request.x is None or request.x in study.keys):
        return "heatmap"
    if request.x or study.varying or (study.keys and not study.is_slice):
        return "sweep"
    return "roc" if (request.y or request.metric) in (ERROR, "error") else "time"


def usual_figures(study: Study) -> dict[str, tuple[str, str]]:
    """The kinds that a study saves and their metrics, by the name of their file."""
    if study.keys:
        sides = [len(study.values[group]) for group in study.varying]
        is_map = len(sides) == 2 and min(sides) >= _HEAT_MAP_SIDE
        figures = {"error": ("sweep", ERROR)} | ({"heatmap": ("heatmap", ERROR)} if is_map else {})
        measured = {name for row in study.rows for name in row if row[name] is not None}
        return figures | {name: ("sweep", name) for name in ("nmse_db", "ber") if name in measured}
    kinds = ["threshold", "roc", "time"]
    if any(about.probabilities for about in study.descriptions.values()):
        kinds.append("reliability")
    return {kind: (kind, ERROR) for kind in kinds}


def draw(studies: Sequence[Study], request: Request) -> Figure:
    """One study, or several sweeps side by side. A new figure is labelled with its kind."""
    size, ax = request.size, request.ax
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"Expected `ax` to be one matplotlib Axes, but got {type(ax).__name__}.")
    if ax is not None and size is not None:
        raise ValueError("With `ax`, your own figure has its size already, so leave `size` out.")
    kind = request.kind or _usual_kind(studies[0], request)
    if kind == "heatmap":
        if len(studies) > 1:
            raise ValueError("A heat map needs one study that sweeps two keys.")
        heat_map = HeatMap(studies[0], request)
        figure, notes = heat_map.draw(size, ax), heat_map.notes
    else:
        panels, notes = [], []
        for study in studies:
            plot = _plot_of(study, kind, request)
            shown = _panels_of(plot, request.detectors, may_split=ax is None)
            panels += shown
            notes += _omissions(plot, shown, request.detectors)
        figure = _new_figure(panels, size) if ax is None else _onto(ax, panels[0])
    if ax is None:
        figure.set_label(kind)
    if notes := list(dict.fromkeys(notes)):
        if size is None and ax is None:
            add_footnote(figure, notes)
        else:  # a figure for a paper carries no advice to its author
            warnings.warn(" ".join(notes), stacklevel=4)
    return figure


def _plot_of(study: Study, kind: str, request: Request) -> Plot:
    sweeps = ["sweep"] if study.keys or request.x else []
    require_choice("kind", kind, [*sweeps, *_POINT_KINDS, "time", "heatmap"])
    if request.y and request.metric not in (ERROR, request.y):
        raise ValueError("Except in a heat map, `y` and `metric` mean the same. Give one of them.")
    if (request.x and kind != "sweep") or (request.y and kind in _POINT_KINDS):
        raise ValueError(f"A {kind} plot has its own axes. To choose them, leave `kind` out.")
    metric = study.measured(request.y or request.metric, request.detectors)
    if kind not in _POINT_KINDS:
        return Curves(study, metric, TIME if kind == "time" else request.x, request.forecast)
    if not study.is_slice:
        study.require_one_point(study.varying)
    return _POINT_KINDS[kind](study, study.measures[ERROR])


def _panels_of(plot: Plot, chosen: Sequence[str], may_split: bool) -> list[_Panel]:
    about, aps = plot.study.descriptions, plot.study.aps
    styles = line_styles(about, aps)
    ranked = chosen or selection.by_prominence(about, plot.study.tuned())
    labels = [label for label in ranked if plot.traces_of([label])]
    if plot.metric.name in _AFTER_DETECTION:  # where a receiver can beat one that is told the truth
        styles |= {k: styles[k] | {"label": TRUE_ACTIVITY.title} for k in about if about[k].bound}
    elif not chosen:
        labels = [label for label in labels if about[label] != TRUE_ACTIVITY]
    if not chosen and plot.metric.name == TIME:  # the genie is no detector to be timed
        labels = [label for label in labels if not about[label].bound]
    groups = selection.into_panels(labels, aps) if may_split else [labels]
    if plot.has_curves and not chosen:
        groups = [selection.leading(group, about, plot.room(group)) for group in groups]
    traces = plot.traces_of([label for group in groups for label in group])
    family = [trace for trace in traces if trace.setting]
    is_lone = len({trace.label for trace in family}) == 1
    others = [styles[trace.label] for trace in traces if not trace.setting]
    settings = sorted(dict.fromkeys(trace.setting for trace in family), key=plot.study.place)
    looks = setting_styles(settings, others if is_lone else None)
    panels = []
    for group in groups:
        counts = {aps[label] for label in group}
        lines, key = [], []
        for place, label in enumerate(group):
            style: Style = styles[label] | {"zorder": 3 - place / 100}
            if len(counts) == 1:
                style["markerfacecolor"] = style["color"]
            elif aps[label] > 1:
                style["label"] += f", {aps[label]} access points"
            if family and not is_lone:  # dashes then tell the settings apart
                style["linestyle"] = "-"
                key.append(style)
            for trace in plot.traces_of([label]):
                if trace.setting in looks or not trace.setting:
                    line = style | looks.get(trace.setting, {})
                    if trace.setting:
                        line["label"] += f", {_setting_name(plot.study, trace.setting, label)}"
                    lines.append((trace, line))
        if key:
            for setting, look in looks.items():
                name = _setting_name(plot.study, setting)
                key.append(look | {"color": "black", "linewidth": 0.9, "label": name})
        panels.append(_Panel(plot, lines, key, _network(*counts) if len(groups) > 1 else ""))
    return panels


def _setting_name(study: Study, setting: Setting, label: str | None = None) -> str:
    """Beside a detector's name, its own option need not say whose it is."""

    def name(key: str) -> str:
        short = key.removeprefix(f"{label}.")
        return as_typed(short if short != key else symbol(study.label(key)))

    return ", ".join(f"{name(key)} = {as_typed(value_text(value))}" for key, value in setting)


def _network(aps: int) -> str:
    return "One access point" if aps == 1 else f"{aps} cooperating access points"


def _omissions(plot: Plot, panels: Sequence[_Panel], chosen: Sequence[str]) -> list[str]:
    """Sentences on what the reader might expect in the figure, and will not find."""
    about = plot.study.descriptions
    drawn = {(trace.label, trace.setting) for panel in panels for trace, _ in panel.lines}
    shown = {label for label, _ in drawn}
    absent = [label for label in chosen or about if label not in shown]
    no_data = [k for k in absent if not plot.traces_of([k]) and (chosen or about[k].users_own)]
    no_room = [k for k in absent if plot.traces_of([k]) and not about[k].bound]
    notes = selection.omissions(no_data, no_room)
    thinned = [t.setting for t in plot.traces_of(list(shown)) if (t.label, t.setting) not in drawn]
    if thinned:
        keys = " and ".join(dict.fromkeys(key for setting in thinned for key, _ in setting))
        notes.append(
            f"{len(set(thinned))} settings of {keys} have no line, for clarity. To choose, use "
            "plot(KEY=[...]) or gfd plot --at, or draw a heat map."
        )
    return notes


def _new_figure(panels: Sequence[_Panel], size: str | None) -> Figure:
    with drawing(len(panels), size, share_y=True, leading=_rivals(panels)) as figure:
        first = figure.axes[0]
        side_by_side = len(first.get_shared_y_axes().get_siblings(first)) > 1
        y_limits: list[float] = []
        for axes, panel in zip(figure.axes, panels, strict=True):
            alike = [one for one in panels if one.plot is panel.plot] if side_by_side else [panel]
            _draw_panel(axes, panel, [trace for one in alike for trace, _ in one.lines])
            axes.set_title(panel.title)
            y_limits += axes.get_ylim()
        if side_by_side:
            first.set_ylim(min(y_limits), max(y_limits))
    return figure


def _onto(axes: Axes, panel: _Panel) -> Figure:
    """On the user's axes, in their fonts, beside whatever they have drawn there."""
    held = axes.dataLim.frozen() if axes.has_data() else None
    _draw_panel(axes, panel, [trace for trace, _ in panel.lines])
    if held is not None:
        axes.set_xlim(_limits_with(axes.xaxis, held.intervalx))
        axes.set_ylim(_limits_with(axes.yaxis, held.intervaly))
    if entries := finish([axes], _rivals([panel])):
        axes.legend(entries.values(), entries.keys(), handlelength=3)
    return axes.figure.figure


def _limits_with(axis: Axis, values: Iterable[float]) -> tuple[float, float]:
    """Its limits, widened to keep these values in view."""
    lowest = 0 if axis.get_scale() == "log" else -math.inf
    ends = [*axis.get_view_interval(), *(x for x in values if lowest < x < math.inf)]
    return min(ends), max(ends)


def _draw_panel(axes: Axes, panel: _Panel, everyone: Sequence[Trace]) -> None:
    for style in panel.key:
        axes.add_line(Line2D([], [], **style))
    # A label that starts with "_" stays out of the legend, where the key stands for it.
    hidden = "_" if panel.key else ""
    lines = [(trace, style | {"label": hidden + style["label"]}) for trace, style in panel.lines]
    panel.plot.draw(axes, lines, everyone)


def _rivals(panels: Sequence[_Panel]) -> tuple[str, ...]:
    """The detectors' names, which a legend lists before the grey lines that measure them."""
    styles = [style for one in panels for style in one.key or [style for _, style in one.lines]]
    return tuple(one["label"] for one in styles if one["color"] != GREY and "marker" in one)
