"""What a figure is asked to show, and so which detectors, in which order and in which panels."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from gfd_torch.reporting.description import Description
from gfd_torch.reporting.study import ERROR

MOST_CURVES = 6


class Request(NamedTuple):
    """What to draw, as `Results.plot` takes it."""

    kind: str | None = None
    metric: str = ERROR
    detectors: Sequence[str] = ()
    x: str | None = None
    y: str | None = None
    value: Any = None
    size: str | None = None
    ax: Any = None
    forecast: bool = True
    point: Mapping[str, Any] = {}


def by_prominence(
    descriptions: Mapping[str, Description], first: Collection[str | None] = ()
) -> list[str]:
    """From the label to draw on top to the genie: the user's own and `first`, then by rank."""
    networks = Counter(about.title for about in descriptions.values())
    usual_titles: dict[int | None, str] = {}
    for about in descriptions.values():
        if about.built_in and not about.users_own:
            plain = about.built_in.label
            usual_titles.setdefault(about.family, plain if plain in networks else about.title)

    def rank(label: str) -> tuple[int, int]:
        about = descriptions[label]
        if about.users_own or about.bound or label in first:
            return (4 if about.bound else 0), 0
        if not about.built_in or about.title != usual_titles[about.family]:
            return 3, 0  # the same class with other settings
        if about.built_in.rank is not None:
            return 1, about.built_in.rank
        return 2, -networks[about.title]  # so that the panels show the same detectors

    return sorted(descriptions, key=rank)


def into_panels(labels: Sequence[str], aps: Mapping[str, int]) -> list[list[str]]:
    """One panel, or one for each number of APs if that would be crowded."""
    if len(labels) < MOST_CURVES:
        return [list(labels)]
    counts = sorted({aps[label] for label in labels})
    return [[label for label in labels if aps[label] == count] for count in counts]


def omissions(no_data: Sequence[str], no_room: Sequence[str]) -> list[str]:
    """What to tell the reader about detectors that a figure lacks, for either reason."""
    notes = [f"This plot has no data for: {'; '.join(no_data)}."] if no_data else []
    if no_room:
        notes.append(f"Left out for clarity: {'; '.join(no_room)}.")
        notes.append("To choose, use plot(detectors=[...]) or gfd plot --detectors.")
    return notes


def leading(labels: Sequence[str], descriptions: Mapping[str, Description], room: int) -> list[str]:
    """The first `room` detectors. Bounds, and all of the user's own, always stay."""
    rivals = [label for label in labels if not descriptions[label].bound]
    dropped = {label for label in rivals[room:] if not descriptions[label].users_own}
    return [label for label in labels if label not in dropped]
