"""The sentences under a study's table."""

from collections.abc import Iterable

from gfd_torch.studies import grid

_NAMED_POINTS = 3


class Notes:
    """Says a thing once, for all the detectors and points of which it is true."""

    def __init__(self, points: Iterable[grid.Point]) -> None:
        self._everywhere = set(map(grid.in_words, points))
        self._places: dict[str, dict[str, dict[str, None]]] = {}

    def add(self, sentence: str, who: str = "", where: str = "") -> None:
        """`who` takes the place of {} in the sentence, and `where` names the point."""
        self._places.setdefault(sentence, {}).setdefault(who, {})[where] = None

    def sentences(self) -> list[str]:
        said = []
        for sentence, places in self._places.items():
            groups: dict[tuple[str, ...], list[str]] = {}
            for who, points in places.items():
                where = () if self._everywhere <= {*points} else tuple(points)
                groups.setdefault(where, []).append(who)
            for where, names in groups.items():
                listed = (f'"{name}"' if "," in name and names[1:] else name for name in names)
                text = sentence.replace("{}", ", ".join(listed)) if any(names) else sentence
                more = len(where) - _NAMED_POINTS
                points_named = "; ".join(where[:_NAMED_POINTS]) + f" and {more} more" * (more > 0)
                said.append(f"At {points_named}: {text}" if any(where) else text)
        return said
