"""A study's tables as a grid: its keys and measures, and the slices that a report shows."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from typing import Any

from gfd_torch import catalogue
from gfd_torch._checks import require_choice
from gfd_torch.evaluation.columns import Column, bounds_of
from gfd_torch.evaluation.measures import MEASURES
from gfd_torch.reporting.description import Description
from gfd_torch.reporting.names import key_label, value_text
from gfd_torch.reporting.tables import Row, Tables, grouped

Group = tuple[str, ...]  # swept keys that move together
Setting = tuple[tuple[str, Any], ...]  # keys, each with its value

ERROR, TIME = "error_probability", "ms_per_block"
_SHORT_NAMES = {"miss": "miss_rate", "false_alarm": "false_alarm_rate", "time": TIME}
_SHORT_NAMES |= {"error": ERROR, "EER": "equal_error_rate"}


class _Any(Enum):
    ANY = "any"

    def __str__(self) -> str:
        return self.value


ANY = _Any.ANY  # the value of a key that does not bear on a detector


def values_of(row: Row, keys: Sequence[str]) -> tuple[Any, ...]:
    return tuple(row[key] for key in keys)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


class Study:
    """
    Attributes:
        values: What each group of keys takes, in the order of an axis.
        measures: The built-in measures and then the user's own, by name.
        aps: Each detector's number of APs.
        is_slice: Whether the user chose some of the points.
    """

    def __init__(
        self,
        tables: Tables,
        descriptions: Mapping[str, Description],
        keys: Sequence[Sequence[str]],
        own: Sequence[Column],
    ) -> None:
        self.tables, self.descriptions, self.own, self.is_slice = tables, descriptions, own, False
        self.keys = [key for group in keys for key in group]
        self.values = {tuple(group): _in_order(self.rows, group) for group in keys}
        self.aps = {row["detector"]: row["aps"] for row in self.rows}
        self.measures = {one.name: one for one in (*_built_in(self.rows), *own)}
        self._ignored = {
            label: [key for group in self.values if self._ignores(rows, group) for key in group]
            for label, rows in grouped(self.rows, "detector").items()
        }

    @property
    def rows(self) -> list[Row]:
        return self.tables["results"]

    @property
    def varying(self) -> list[Group]:
        return [group for group, values in self.values.items() if len(values) > 1]

    def group_of(self, key: str | None) -> Group:
        """The group of a swept key, or else the one that a curve runs along. () with no sweep."""
        holding = [group for group in self.values if key in group]
        return next(iter([*holding, *self.varying, *self.values]), ())

    def at(self, value: Any, point: Mapping[str, Any]) -> "Study":
        """Where each key has the given value, or one of a list. `value` is the first key's."""
        if isinstance(value, Mapping):
            value, point = None, {**value, **point}
        if value is not None:
            point = {"value": value, **point}
        if not point:
            return self
        part = copy.copy(self)
        part.values, part.is_slice = dict(self.values), True
        for name, wanted in point.items():
            key = self.keys[0] if name == "value" and self.keys else name
            if key not in self.keys:
                swept = f"Its keys are {', '.join(self.keys)}" if self.keys else "It has one point"
                raise ValueError(f"`{name}` is no option, and no key of this study. {swept}.")
            group = self.group_of(key)
            place = group.index(key)
            kept = _matching(name, wanted, [one[place] for one in part.values[group]])
            part.values[group] = [one for one in part.values[group] if one[place] in kept]
            part.tables = {
                table: [row for row in rows if row[key] in kept]
                for table, rows in part.tables.items()
            }
        if not part.rows:
            raise ValueError(f"No detector was run at {dict(point)}.")
        part.aps = self.aps | {row["detector"]: row["aps"] for row in part.rows}
        return part

    def require_one_point(self, groups: Iterable[Group]) -> None:
        for group in groups:
            name = "value" if group[0] == self.keys[0] else group[0]
            listed = ", ".join(dict.fromkeys(repr(one[0]) for one in self.values[group]))
            raise ValueError(
                f"This needs one value of {' and '.join(group)}. Expected `{name}` to be one of "
                f"{listed}. In a command, write --at {group[0]}=..."
            )

    def distinct(self, table: str) -> list[Row]:
        """Without the rows that repeat because only another detector's option changed."""
        first: dict[tuple[Any, ...], tuple[Any, ...]] = {}
        kept = []
        for row in self.tables[table]:
            merged = row | dict.fromkeys(self._ignored[row["detector"]], ANY)
            point = values_of(row, self.keys)
            if first.setdefault(values_of(merged, ["detector", *self.keys]), point) == point:
                kept.append(merged)
        return kept

    def split(self, table: str, besides: Group) -> dict[str, dict[Setting, list[Row]]]:
        """Each detector's rows, by the values of the keys that vary besides these."""
        keys = [key for group in self.varying if group != besides for key in group]
        parts: dict[str, dict[Setting, list[Row]]] = {}
        for row in self.distinct(table):
            setting = tuple((key, row[key]) for key in keys if row[key] is not ANY)
            parts.setdefault(row["detector"], {}).setdefault(setting, []).append(row)
        return {k: {s: rows[s] for s in sorted(rows, key=self.place)} for k, rows in parts.items()}

    def along(self, group: Group, rows: Sequence[Row]) -> list[Row]:
        """A row for each value of the group. One that was not measured is empty."""
        by_point = {values_of(row, group): row for row in rows}
        everywhere = by_point.get((ANY,) * len(group), {})
        return [by_point.get(point, everywhere) for point in self.values.get(group, [()])]

    def place(self, setting: Setting) -> list[int]:
        """For sorting settings as their values stand on an axis."""
        given = dict(setting)
        groups = [group for group in self.values if group[0] in given]
        return [self.values[group].index(values_of(given, group)) for group in groups]

    def column(self, name: str, argument: str = "metric") -> Column:
        """A measure, or any other column that holds numbers."""
        numeric = [key for row in self.rows for key, value in row.items() if is_number(value)]
        known = list(dict.fromkeys([*self.measures, *numeric]))
        if name not in known and (name := _SHORT_NAMES.get(name, name)) not in known:
            raise ValueError(
                f"Expected `{argument}` to be one of {', '.join(known)}, but got {name!r}."
            )
        if any(isinstance(row.get(name), str) for row in self.rows):
            raise ValueError(f"Expected `{argument}` to hold numbers, but `{name}` holds text.")
        ends = bounds_of(name)
        plain = Column(name, self.label(name), "linear", ends if ends[0] in known else None)
        return self.measures.get(name, plain)

    def measured(self, name: str, labels: Sequence[str] = (), argument: str = "metric") -> Column:
        """A column that has a value for some of these detectors, or for any."""
        column = self.column(name, argument)
        rows = [row for row in self.rows if not labels or row["detector"] in labels]
        if all(row.get(column.name) is None for row in rows):
            lack = f"This study has no `{column.name}` for these detectors."
            raise ValueError(f"{lack} {column.cure}".strip())
        return column

    def label(self, key: str) -> str:
        """For an axis or a header."""
        if owner := self._owner(key):
            return f"{key.removeprefix(f'{owner}.')} of {self.descriptions[owner].title}"
        return key_label(key)

    def labels(self, detectors: Sequence[str] | None) -> list[str]:
        """The study's labels for the chosen detectors. A legend's title serves too."""
        if not self.rows:
            raise ValueError("No detector has finished, so there is nothing to show.")
        names = [detectors] if isinstance(detectors, str) else detectors or ()
        titled = {about.title: label for label, about in reversed(list(self.descriptions.items()))}
        labels = [
            k if k in self.descriptions else titled.get(k) or catalogue.canonical(str(k))
            for k in names
        ]
        for label in labels:
            if label not in self.descriptions:
                raise ValueError(
                    f"There is no {label!r} here. Choose from {list(self.descriptions)}."
                )
        return list(dict.fromkeys(labels))

    def aps_text(self, label: str, among: Iterable[str]) -> str:
        """What follows a cooperative detector's title, if the others have another number of APs."""
        differ = len({self.aps[other] for other in among}) > 1
        return f", {self.aps[label]} APs" if differ and self.aps[label] > 1 else ""

    def tuned(self) -> set[str | None]:
        """The detectors that have an option swept."""
        return {self._owner(key) for key in self.keys}

    def _owner(self, key: str) -> str | None:
        """The detector whose option this key is."""
        owners = [label for label in self.descriptions if key.startswith(f"{label}.")]
        return max(owners, key=len, default=None)

    def _ignores(self, rows: Sequence[Row], group: Group) -> bool:
        """Whether these keys are other detectors' options, along which its figures only repeat."""
        label = rows[0]["detector"]
        if not all(key == "iterations" or self._owner(key) not in (None, label) for key in group):
            return False
        others = [key for key in self.keys if key not in group]
        first: dict[tuple[Any, ...], Row] = {}
        for row in rows:
            figures = row | dict.fromkeys(("value", *group))
            if first.setdefault(values_of(row, others), figures) != figures:
                return False
        return len(first) < len(rows)


def _in_order(rows: Sequence[Row], group: Sequence[str]) -> list[tuple[Any, ...]]:
    """Numbers rise, and anything else keeps the order in which it was run."""
    values = list(dict.fromkeys(values_of(row, group) for row in rows))
    if all(is_number(one[0]) for one in values):
        values.sort(key=lambda one: one[0])
    return values


def _built_in(rows: Sequence[Row]) -> Iterable[Column]:
    """With the rows' values in their labels, where those have braces."""
    facts = {key: value for row in rows for key, value in row.items() if value is not None}
    for one in MEASURES:
        label, heading = one.label, one.heading
        with suppress(KeyError):  # it was not measured
            label, heading = label.format_map(facts), heading and heading.format_map(facts)
        yield Column(one.name, label, one.scale, one.bounds, heading, one.cure)


def _matching(name: str, wanted: Any, values: Sequence[Any]) -> set[Any]:
    """A value may be given as a table prints it, so that 0.3 finds 0.1 + 0.2."""
    is_list = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    printed = {value_text(value): value for value in values}
    kept = set()
    for one in wanted if is_list else [wanted]:
        one = one if one in values else printed.get(value_text(one), one)
        require_choice(name, one, dict.fromkeys(values))
        kept.add(one)
    return kept
