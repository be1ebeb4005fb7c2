"""Each detector's colour, marker and dashes, and its name in a legend."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.mathtext import MathTextParser

from gfd_torch.reporting.description import Description
from gfd_torch.reporting.selection import by_prominence
from gfd_torch.reporting.study import Setting

Style = dict[str, Any]


class Pen(NamedTuple):
    colour: str
    marker: str
    dashes: tuple[float, ...] = ()  # lengths on and off, in line widths

    def style(self, hollow: bool = False) -> Style:
        return {
            "color": self.colour,
            "marker": self.marker,
            "markersize": 6 if self.marker == "*" else 4.2,
            "markeredgewidth": 0.8,
            "markerfacecolor": "white" if hollow else self.colour,
            "linewidth": 1.1,
            "linestyle": (0, self.dashes) if self.dashes else "-",
        }


# Colours from Okabe and Ito's and Tol's palettes, which colour-blind readers can tell apart. The
# markers and dashes do the same in greyscale. A built-in class takes the pen at its `family`,
# but the last pen is no class's, so that it is free for the user's own detector.
PENS = (
    Pen("#999933", "X", (1, 1, 1, 3)),
    Pen("#56B4E9", "P", (3, 1, 1, 1, 1, 1)),
    Pen("#E69F00", "v", (1, 1.2)),
    Pen("#D55E00", "o"),
    Pen("#0072B2", "s", (2.5, 2.5)),
    Pen("#CC79A7", "^", (4, 1.2, 1, 1.2)),
    Pen("#009E73", "D", (4, 1.5)),
    Pen("#332288", ">", (8, 1.5)),
    Pen("#44AA99", "<", (2, 1)),
    Pen("#117733", "p", (6, 1, 2, 1)),
    Pen("#AA4499", "d", (1, 2.5)),
    Pen("#882255", "h", (6, 3)),
    Pen("#663300", "H", (8, 1, 1, 1)),
    Pen("#000000", "*", (7, 1, 1, 1, 1, 1)),
)
# The order in which other detectors take the pens that are left, the most distinct first.
_SPARE = (13, 4, 5, 1, 2, 11, 6, 7, 0, 12, 10, 8, 9, 3)
GREY = "#666666"
_BOUND = Pen(GREY, "o")
_SETTING_DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (9, 2), (3, 1, 1, 1, 1, 1))
_MOST_SETTING_PENS = 10


def line_styles(
    descriptions: Mapping[str, Description], aps: Mapping[str, int]
) -> dict[str, Style]:
    """Keywords for the line of each of a study's detectors, whichever of them a figure shows.

    A built-in class with a pen keeps it in every study. Where the study has several numbers of APs,
    all but the fewest have hollow markers.
    """
    ranked = [descriptions[label] for label in by_prominence(descriptions)]
    places: dict[str, int] = {}
    for about in ranked:
        free = about.family not in places.values() and not about.users_own
        if about.family is not None and about.family < _SPARE[0] and free:
            places.setdefault(about.title, about.family)
    spare = itertools.cycle([place for place in _SPARE if place not in places.values()] or _SPARE)
    for about in ranked:
        if not about.bound and about.title not in places:
            places[about.title] = next(spare)
    styles = {}
    for label, about in descriptions.items():
        pen = _BOUND if about.bound else PENS[places[about.title]]
        styles[label] = pen.style(hollow=aps[label] > min(aps.values()))
        styles[label]["label"] = detector_name(label, about.title)
        if about.bound:
            styles[label] |= {"linewidth": 0.7, "markersize": 2.5}
    return styles


def setting_styles(
    settings: Sequence[Setting], others: Sequence[Style] | None
) -> dict[Setting, Style]:
    """What tells apart the lines of a family. Settings beyond those that can be are left out.

    Each setting has its own dashes. If only one detector has a family, each has a whole pen, of
    those that the `others` in the figure do not use.
    """
    if others is None:
        looks = [{"linestyle": (0, dashes) if dashes else "-"} for dashes in _SETTING_DASHES]
    else:
        taken = {style["color"] for style in others}
        pens = [PENS[k] for k in _SPARE if PENS[k].colour not in taken] or list(PENS)
        looks = [pen.style() for pen in pens[:_MOST_SETTING_PENS]]
    # Detectors that have options of their own are split by other keys than the rest.
    by_keys: dict[tuple[str, ...], list[Setting]] = {}
    for setting in settings:
        by_keys.setdefault(tuple(key for key, _ in setting), []).append(setting)
    kept: list[Setting] = []
    for k, alike in enumerate(sorted(by_keys.values(), key=len)):
        count = min(len(alike), max((len(looks) - len(kept)) // (len(by_keys) - k), 1))
        kept += [alike[round(n * (len(alike) - 1) / max(count - 1, 1))] for n in range(count)]
    return dict(zip(kept, looks, strict=False))


def detector_name(label: str, title: str) -> str:
    if ".npz" in label:  # an export is known by its folder
        title = title.removesuffix("/detector.npz").rpartition("/")[2]
    return as_typed(title)


def as_typed(text: str) -> str:
    """For matplotlib. Mathematics between dollar signs is kept, if it can set it."""
    if "$" in text:
        mathematics = re.sub(r"\$[^$]+\$", lambda m: re.sub(r"(?<!\\)[%#]", r"\\\g<0>", m[0]), text)
        try:
            MathTextParser("path").parse(mathematics)
            text = mathematics
        except ValueError:
            text = text.replace("$", r"\$")
    return re.sub("^_", r"$\\_$", text)  # a legend would hide it
