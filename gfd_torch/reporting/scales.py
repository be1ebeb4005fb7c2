"""Axes' labels, scales and ticks."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from gfd_torch.evaluation.columns import Column
from gfd_torch.reporting.lines import as_typed
from gfd_torch.reporting.names import value_text
from gfd_torch.reporting.study import Study, is_number

_MOST_NAMED_TICKS = 8
# Values whose largest is this many times their smallest get a log axis.
_WIDE_RATIO = 30


def drawn(column: Column, values: np.ndarray) -> np.ndarray:
    """Where a column's values stand on an axis. One that has no place there is NaN."""
    if column.scale == "power":
        values = 10 * np.log10(np.where(values > 0, values, np.nan))
    return np.where(np.isfinite(values), values, np.nan)


def is_logarithmic(column: Column, values: np.ndarray) -> bool:
    return column.scale == "log" and not (values < 0).any()


def axis_label(column: Column) -> str:
    return as_typed(column.label) + (" (dB)" if column.scale == "power" else "")


def set_key_axis(axes: Axes, study: Study, key: str) -> np.ndarray:
    """Makes a swept key the x axis, and returns where each point of its group stands."""
    values = _values_of(study, key)
    if not all(is_number(value) and np.isfinite(value) for value in values) or _repeats(values):
        set_named_ticks(axes.xaxis, study, key)
        axes.set_xlim(-0.4, len(values) - 0.6)
        return np.arange(len(values), dtype=float)
    set_swept_axis(axes, as_typed(study.label(key)), np.sort(values))
    axes.update_datalim([(value, 1) for value in values], updatey=False)  # for level lines alone
    axes.autoscale(axis="x")
    return np.array(values, float)


def set_named_ticks(axis: Axis, study: Study, key: str) -> None:
    """Each point stands at its number. It takes its whole group's values if its own recur."""
    group, values = study.group_of(key), _values_of(study, key)
    keys, points = (group, study.values[group]) if _repeats(values) else ([key], list(zip(values)))
    names = [as_typed(", ".join(map(value_text, point))) for point in points]
    step = -(-len(names) // _MOST_NAMED_TICKS) if all(map(is_number, values)) else 1
    axis.set_ticks(range(0, len(names), step), names[::step])
    axis.set_label_text(as_typed(", ".join(map(study.label, keys))))
    width = axis.axes.bbox.width * 72 / axis.axes.figure.dpi
    font_size = axis.get_ticklabels()[0].get_fontproperties().get_size()
    needed = 0.55 * font_size * (max(map(len, names)) + 1)
    if axis is axis.axes.xaxis and needed * len(names[::step]) > width:
        for text in axis.get_ticklabels():
            text.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")


def _values_of(study: Study, key: str) -> list[Any]:
    group = study.group_of(key)
    return [point[group.index(key)] for point in study.values[group]]


def _repeats(values: list[Any]) -> bool:
    return len(set(values)) < len(values)


def set_swept_axis(axes: Axes, label: str, values: np.ndarray) -> None:
    """Labels and scales the x axis for a sweep's sorted values."""
    axes.set_xlabel(label)
    positive = values[values > 0]
    is_wide = len(positive) > 1 and positive[-1] >= _WIDE_RATIO * positive[0]
    if values[0] > 0 and len(values) > 4 and (values[1:] == 2 * values[:-1]).all():
        axes.set_xscale("log")
        ticks = values[:: -(-len(values) // _MOST_NAMED_TICKS)]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xticks([], minor=True)
    elif values[0] > 0 and is_wide:
        axes.set_xscale("log")
    elif values[0] == 0 and is_wide and len(values) < values[-1] / values[1] / 2:
        # Zero has no logarithm, so the axis is linear as far as the first decade.
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(values[1])), linscale=0.6)
    else:
        axes.ticklabel_format(axis="x", scilimits=(-3, 5), useMathText=True)
        if (np.diff(values) > np.ptp(values) / 10).all():
            axes.set_xticks(values)
        elif (values == values.round()).all():
            axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))


def set_log_ticks(axis: Axis) -> None:
    """Once its limits are final: a short log axis needs numbers between the powers of ten."""
    if axis.get_scale() != "log" or isinstance(axis.get_major_locator(), ticker.FixedLocator):
        return
    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    axis.set_minor_formatter(ticker.NullFormatter())
    if decades >= 2:
        axis.set_major_locator(ticker.LogLocator(numticks=9))
        return
    if decades > 0.8:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5), numticks=9))
    else:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(ticker.NullLocator())
    powers = ticker.LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf))
    axis.set_major_formatter(powers if low < 5e-5 else "{x:g}")
