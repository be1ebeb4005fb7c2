"""A measure over a grid of two keys, as colours, with a panel for each detector."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from gfd_torch._checks import require_choice
from gfd_torch.reporting import selection
from gfd_torch.reporting.lines import detector_name
from gfd_torch.reporting.panels import columns
from gfd_torch.reporting.scales import (
    axis_label,
    drawn,
    is_logarithmic,
    set_log_ticks,
    set_named_ticks,
)
from gfd_torch.reporting.study import Study, values_of
from gfd_torch.reporting.style import SIZES, drawing

_MOST_PANELS = 4
_COLOURS = colormaps["viridis_r"].with_extremes(under="white", bad="#BBBBBB")


class HeatMap:
    """Cells are all one size. A grey one was not measured, and on a log scale a white one is 0."""

    def __init__(self, study: Study, request: selection.Request) -> None:
        x, y, self.chosen = request.x, request.y, request.detectors
        if len(study.values) < 2:
            raise ValueError("A heat map needs a grid: sweep two keys that do not move together.")
        for name, key in (("x", x), ("y", y)):
            require_choice(name, key or study.keys[0], study.keys)
        given = [study.group_of(key) for key in (x, y) if key]
        if len(set(given)) < len(given):
            raise ValueError(f"{x} and {y} move together, so they cannot be a heat map's two axes.")
        free = iter(dict.fromkeys(g for g in (*study.varying, *study.values) if g not in given))
        self.x, self.y = x or next(free)[0], y or next(free)[0]
        self.groups = study.group_of(self.x), study.group_of(self.y)
        study.require_one_point(group for group in study.varying if group not in self.groups)
        self.study, self.metric = study, study.measured(request.metric, self.chosen)
        self.notes: list[str] = []

    def draw(self, size: str | None, ax: Axes | None) -> Figure:
        cells = {label: self._cells(label) for label in self._labels(ax is not None)}
        if ax is not None:
            self._fill(ax.figure.figure, [ax], cells)
            return ax.figure.figure
        require_choice("size", size, SIZES)
        across = len(cells) if size == "page" and len(cells) <= _MOST_PANELS else min(len(cells), 2)
        row_height = SIZES[size].width / max(across, 1 if size == "column" else 2) * 0.7 + 0.15
        height = row_height * -(-len(cells) // across) + 0.3
        with drawing(len(cells), size, share_y=True, across=across, height=height) as figure:
            panels = list(figure.axes)
            self._fill(figure, panels, cells)
            for axes in panels[:-across]:  # those with another below them
                axes.set_xlabel("")
                axes.tick_params(labelbottom=False)
        return figure

    def _labels(self, only_one: bool) -> list[str]:
        about = self.study.descriptions
        measured = {r["detector"] for r in self.study.rows if r.get(self.metric.name) is not None}
        ranked = selection.by_prominence(about, self.study.tuned())
        labels = rivals = [label for label in self.chosen or ranked if label in measured]
        if not self.chosen:
            rivals = [label for label in labels if not about[label].bound] or labels
            labels = selection.leading(rivals, about, _MOST_PANELS)
        no_data = [label for label in self.chosen if label not in measured]
        self.notes = selection.omissions(no_data, [k for k in rivals if k not in labels])
        if only_one and len(labels) > 1:
            raise ValueError(f"One `ax` holds one heat map. Give `detectors` one of {labels}.")
        return labels

    def _cells(self, label: str) -> np.ndarray:
        """[values of y, values of x]"""
        across, up = self.groups
        rows = {values_of(r, across + up): r for r in self.study.rows if r["detector"] == label}
        xs, ys = self.study.values[across], self.study.values[up]
        (values,) = columns([rows.get(x + y, {}) for y in ys for x in xs], self.metric.name)
        return drawn(self.metric, values).reshape(len(ys), len(xs))

    def _fill(self, figure: Figure, panels: Sequence[Axes], cells: dict[str, np.ndarray]) -> None:
        values = np.stack(list(cells.values()))
        known = values[np.isfinite(values)]
        is_log = is_logarithmic(self.metric, known) and (known > 0).any()
        if is_log:
            norm: Normalize = LogNorm(known[known > 0].min() / 1.01, known.max() * 1.01)
        else:
            norm = Normalize(known.min(), known.max()) if known.size else Normalize(0, 1)
        has_zero = is_log and (known == 0).any()
        for axes, (label, grid) in zip(panels, cells.items(), strict=True):
            shown = np.where(grid == 0, known[known > 0].min() / 10, grid) if has_zero else grid
            edges = [np.arange(length + 1) - 0.5 for length in reversed(grid.shape)]
            axes.grid(False)
            axes.pcolormesh(*edges, shown, cmap=_COLOURS, norm=norm)
            title = detector_name(label, self.study.descriptions[label].title)
            axes.set_title(title + self.study.aps_text(label, cells))
            set_named_ticks(axes.xaxis, self.study, self.x)
            set_named_ticks(axes.yaxis, self.study, self.y)
        legend = ["white: 0"] if has_zero else []
        if known.size < values.size:
            legend.append("grey: not measured")
        name = axis_label(self.metric) + (f"\n({', '.join(legend)})" if legend else "")
        extend = "min" if has_zero else "neither"
        bar = figure.colorbar(ScalarMappable(norm, _COLOURS), ax=panels, label=name, extend=extend)
        set_log_ticks(bar.ax.yaxis)
