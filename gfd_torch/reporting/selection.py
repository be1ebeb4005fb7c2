"""Which detectors a figure shows, in which order and in which panels."""

from collections import Counter
from collections.abc import Mapping, Sequence

from gfd_torch.reporting.description import Description

MOST_CURVES = 6
# The labels that lead a figure, after the user's own detectors. The rest keep the study's order.
_HEADLINES = ("Joint MAP", "Gibbs", "EP", "Universal")


def by_prominence(descriptions: Mapping[str, Description]) -> list[str]:
    """The labels, from the one to draw on top to the bounds."""
    networks = Counter(about.title for about in descriptions.values())
    first_titles: dict[int | None, str] = {}
    for about in descriptions.values():
        if not about.users_own:
            first_titles.setdefault(about.family, about.title)

    def rank(label: str) -> tuple[int, int]:
        about = descriptions[label]
        if about.users_own or about.bound:
            return (4 if about.bound else 0), 0
        if about.title in _HEADLINES:
            return 1, _HEADLINES.index(about.title)
        if about.title != first_titles[about.family]:  # the same class with other settings
            return 3, 0
        if about.class_label in _HEADLINES and about.class_label not in networks:
            return 1, _HEADLINES.index(about.class_label)
        return 2, -networks[about.title]  # so that the panels show the same detectors

    return sorted(descriptions, key=rank)


def into_panels(labels: Sequence[str], aps: Mapping[str, int]) -> list[list[str]]:
    """One panel, or one for each number of APs if that would be crowded."""
    if len(labels) < MOST_CURVES:
        return [list(labels)]
    counts = sorted({aps[label] for label in labels})
    return [[label for label in labels if aps[label] == count] for count in counts]


def leading(labels: Sequence[str], descriptions: Mapping[str, Description], room: int) -> list[str]:
    """The first `room` detectors. Bounds, and all of the user's own, always stay."""
    rivals = [label for label in labels if not descriptions[label].bound]
    dropped = {label for label in rivals[room:] if not descriptions[label].users_own}
    return [label for label in labels if label not in dropped]
