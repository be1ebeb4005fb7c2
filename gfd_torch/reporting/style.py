"""How figures, detectors and axes look, the same in every plot."""

import io
import itertools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from gfd_torch._storage import atomic

SETTINGS: Any = {"font.size": 9, "legend.fontsize": 8}
# From Okabe and Ito's and Tol's palettes, which colour-blind readers can tell apart.
_COLOURS = (
    *("#999933", "#56B4E9", "#E69F00", "#D55E00", "#0072B2", "#CC79A7", "#009E73"),
    *("#AA4499", "#44AA99", "#117733", "#332288", "#882255", "#666666", "#CC6677"),
)
_MARKERS = "XPvos^D><p*hdH"
# The order in which a user's own detectors take them, the most distinct first.
_SPARE = (10, 11, 6, 4, 2, 5, 1, 0, 12, 8, 9, 13, 7, 3)

AXIS_LABELS = {
    "pilot_length": "Pilot length $L$",
    "num_antennas": "Antennas $M$",
    "num_devices": "Devices $N_0$",
    "interferer_density": r"Density of active interferers $\lambda$",
    "activity.p": "Activity probability $p_a$",
    "activity.correlation": r"Pair correlation $\eta$",
    "activity.group_size": "Group size",
    "activity.count": "Active devices $K$",
    "snr_db": "SNR (dB)",
    "adc_bits": "ADC bits",
    "gain_error_db": "Error in the gains (dB)",
    "fading.correlation": "Antenna correlation",
    "signal.max_delay": "Longest delay (symbols)",
    "signal.rician_factor": r"Rician factor $\kappa$",
    "link_budget.transmit_dbm": "Transmit power (dBm)",
}


class _Figure(Figure):
    """It shows in a notebook without pyplot, and embeds its fonts as publishers ask."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, **SETTINGS}):
            keywords.setdefault("dpi", 160)
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=110)
        return picture.getvalue()


def new_figure(width: float = 6.6, height: float = 3.7) -> Figure:
    return _Figure(figsize=(width, height), layout="constrained")


def canvas(x: str, y: str, x_scale: str = "linear", y_scale: str = "log") -> tuple[Figure, Axes]:
    figure = new_figure()
    axes = figure.add_subplot(xlabel=x, ylabel=y, xscale=x_scale, yscale=y_scale)
    axes.grid(which="both", linewidth=0.4, alpha=0.4)
    return figure, axes


def with_legend(figure: Figure) -> Figure:
    if figure.axes[0].get_legend_handles_labels()[0]:
        figure.legend(loc="outside right upper", frameon=False, handlelength=3)
    return figure


def save(figures: Iterable[tuple[str, Figure]], folder: Path) -> list[Path]:
    """Writes each as PNG and PDF, and returns the PNG paths."""
    paths = []
    with matplotlib.rc_context(SETTINGS):
        for name, figure in figures:
            for suffix in (".pdf", ".png"):
                with atomic(folder / (name + suffix)) as scratch:
                    figure.savefig(scratch)
            paths.append(folder / f"{name}.png")
    return paths


def looks(descriptions: Mapping[str, Any], aps: Mapping[str, int]) -> dict[str, dict[str, Any]]:
    """Keywords for each detector's line. A built-in class has the same colour in every study, and
    several APs are dashed, with hollow markers."""
    places: dict[str, int] = {}
    for about in descriptions.values():
        if about.family is not None and about.family not in places.values():
            places.setdefault(about.title, about.family)
    spare = itertools.cycle([place for place in _SPARE if place not in places.values()] or _SPARE)
    styles = {}
    for label, count in aps.items():
        about = descriptions[label]
        if not about.bound and about.title not in places:
            places[about.title] = next(spare)
        place = places.get(about.title, 0) % len(_COLOURS)
        colour, marker = ("#000000", ".") if about.bound else (_COLOURS[place], _MARKERS[place])
        # An export is known by its folder. Matplotlib hides a label that starts with "_".
        title = (
            about.title.removesuffix("/detector.npz").rpartition("/")[2]
            if ".npz" in label
            else about.title
        )
        title = _drawable(title.lstrip("_") or label)
        styles[label] = {
            "label": title if count == 1 else f"{title}, {count} APs",
            "color": colour,
            "marker": marker,
            "markersize": 5,
            "linewidth": 1.2,
            "linestyle": "-" if count == 1 else "--",
            "markerfacecolor": colour if count == 1 else "white",
        }
    return styles


def _drawable(text: str) -> str:
    """Mathematics between dollar signs is kept, if matplotlib can set it."""
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return text.replace("$", r"\$")
    return text
