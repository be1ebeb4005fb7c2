"""A figure's size, fonts and legend, and writing it to a file."""

import io
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.textpath import text_to_path

from gfd_torch._checks import require_choice
from gfd_torch._storage import atomic
from gfd_torch.io.writers import check_output
from gfd_torch.reporting.scales import set_log_ticks


class Size(NamedTuple):
    width: float  # in inches, as is the height
    panel_height: float
    panels_across: int
    font_points: float
    dpi: int


# The named ones are a column and the whole text width of an IEEE journal.
SIZES = {
    None: Size(7.16, 3.4, 2, 10, 160),
    "column": Size(3.5, 2.2, 1, 8, 300),
    "page": Size(7.16, 2.6, 2, 8, 300),
}
_FONTS = ["STIXGeneral", "DejaVu Sans"]
_LONE_PANEL_WIDTH = 5.6
# A legend's line, the gap after it and the gap between columns, in font sizes.
_HANDLE, _HANDLE_GAP, _COLUMN_GAP = 3.0, 0.5, 1.2


def _settings(font_points: float) -> Any:
    """STIX comes with matplotlib, and matches the Times of a journal."""
    sized = ("font.size", "legend.fontsize", "axes.titlesize", "axes.labelsize")
    return dict.fromkeys((*sized, "xtick.labelsize", "ytick.labelsize"), font_points) | {
        "font.family": _FONTS,
        "mathtext.fontset": "stix",
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.linewidth": 0.6,
        "axes.titlepad": 4,
        "grid.color": "#DDDDDD",
        "grid.linewidth": 0.4,
        "pdf.fonttype": 42,  # TrueType: publishers refuse the default, Type 3
        "ps.fonttype": 42,
        "savefig.bbox": "standard",  # cropping would change the width
    }


class _Figure(Figure):
    """It shows in a notebook without pyplot, and embeds its fonts as publishers ask."""

    size = SIZES[None]

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with matplotlib.rc_context(_settings(self.size.font_points)):
            keywords.setdefault("dpi", self.size.dpi)
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=110)
        return picture.getvalue()


class _LayoutOnce(ConstrainedLayoutEngine):
    """Matplotlib would lay a figure out twice for each file, which takes longer than drawing it."""

    def execute(self, fig: Figure) -> None:
        super().execute(fig)
        with matplotlib.rc_context(
            {"figure.autolayout": False, "figure.constrained_layout.use": False}
        ):
            fig.set_layout_engine(None)


@contextmanager
def drawing(
    panels: int = 1,
    size: str | None = None,
    *,
    share_y: bool = False,
    height: float | None = None,
    across: int | None = None,
    leading: tuple[str, ...] = (),
) -> Iterator[Figure]:
    """Yields a figure with that many axes, and afterwards gives it its log ticks and its legend.

    What is drawn within the block takes its fonts. `share_y` gives panels one y axis if they stand
    side by side, where the eye can compare them.
    """
    require_choice("size", size, SIZES)
    chosen = SIZES[size]
    most = 3 if panels == 3 and chosen.panels_across > 1 else chosen.panels_across
    across = across or min(panels, most)
    down = -(-panels // across)
    width = _LONE_PANEL_WIDTH if size is None and panels == 1 else chosen.width
    height = height or chosen.panel_height * down * (0.85 if min(down, across) > 1 else 1)
    with matplotlib.rc_context(_settings(chosen.font_points)):
        figure = _Figure(figsize=(width, height), layout="constrained")
        figure.size = chosen
        for k in range(panels):
            first = figure.axes[0] if k and share_y and across > 1 else None
            figure.add_subplot(down, across, k + 1, sharey=first)
        beside = [axes for k, axes in enumerate(figure.axes) if share_y and k % across]
        yield figure
        for axes in beside:
            axes.set_ylabel("")
            axes.tick_params(labelleft=False)
        _add_legend(figure, finish(figure.axes, leading))


def finish(panels: Iterable[Axes], leading: tuple[str, ...]) -> dict[str, Artist]:
    """Sets the log ticks, and returns a legend's entries, from those that start as `leading` do."""
    entries: dict[str, Artist] = {}
    for axes in panels:
        set_log_ticks(axes.xaxis)
        set_log_ticks(axes.yaxis)
        for artist, name in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(name, artist)
    return {k: entries[k] for k in sorted(entries, key=lambda k: not k.startswith(leading))}


def _add_legend(figure: Figure, entries: Mapping[str, Artist]) -> None:
    """Above the axes, where it hides no data, in the fewest rows that fit the figure's width."""
    if not entries:
        return
    font = FontProperties()
    em, room = font.get_size_in_points(), 72 * figure.get_figwidth() - 8
    names = [name if "$" in name else textwrap.fill(name, int(1.6 * room / em)) for name in entries]
    widths = [
        (_HANDLE + _HANDLE_GAP + _COLUMN_GAP) * em
        + max(
            text_to_path.get_text_width_height_descent(line, font, is_math_text(line))[0]
            for line in name.split("\n")
        )
        for name in names
    ]

    def fits(columns: int) -> bool:
        parts = np.array_split(widths, columns)  # as matplotlib fills them
        return 1.02 * sum(part.max() for part in parts) - _COLUMN_GAP * em <= room

    options = [columns for columns in range(1, len(names) + 1) if fits(columns)] or [1]
    columns = min(options, key=lambda columns: -(-len(names) // columns))
    figure.legend(
        list(entries.values()),
        names,
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        handlelength=_HANDLE,
        handletextpad=_HANDLE_GAP,
        columnspacing=_COLUMN_GAP,
        labelspacing=0.25,
        borderpad=0,
        borderaxespad=0.4,
    )
    _grow(figure, 1.25 * em * -(-len(names) // columns))


def add_footnote(figure: Figure, sentences: Iterable[str]) -> None:
    letters = int(18 * figure.get_figwidth())
    lines = [line for sentence in sentences for line in textwrap.wrap(sentence, letters)]
    figure.supxlabel("\n".join(lines), size=8, family=_FONTS, color="#555555", parse_math=False)
    _grow(figure, 10 * len(lines))


def _grow(figure: Figure, points: float) -> None:
    figure.set_figheight(figure.get_figheight() + points / 72)


def write(figure: Figure, path: Path) -> None:
    check_output(path, (".pdf", ".png", ".svg"))
    with atomic(path) as scratch:
        figure.savefig(scratch)


def save(figures: Iterable[tuple[str, Figure]], folder: Path) -> list[Path]:
    """Writes each as PNG and PDF, and returns the PNG paths."""
    paths = []
    for name, figure in figures:
        figure.set_layout_engine(_LayoutOnce())
        for suffix in (".pdf", ".png"):
            write(figure, folder / (name + suffix))
        paths.append(folder / f"{name}.png")
    return paths
