"""What `sweep` asks for: every combination of its keys' values."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gfd_torch._checks import require_type
from gfd_torch.sources.simulated import SCENARIO_PARTS

MAX_POINTS, ITERATIONS = 10_000, "iterations"
_LONGEST_NAME = 40


class Setting(NamedTuple):
    """One value of one key."""

    value: Any
    shown: Any  # a number, a flag, None or a name, for the tables


# The value of every key at one point of a study, in the order of the keys.
Point = dict[str, Setting]


class Grid:
    """
    Args:
        sweep: As `compare` takes it.
        labels: Those of the detectors, whose options may be among the keys.

    Attributes:
        groups: The keys. Those of one group move together.
        points: With the last group changing fastest. Without a sweep there is one, with no keys.
    """

    def __init__(self, sweep: Mapping[Any, Any] | None, labels: Collection[str] = ()) -> None:
        require_type("sweep", sweep := sweep or {}, Mapping, "{'num_antennas': [16, 32]}")
        self.groups = [list(keys) if isinstance(keys, tuple) else [keys] for keys in sweep]
        self.keys, self._labels = [key for group in self.groups for key in group], labels
        for key in self.keys:
            require_type("sweep.field", key, str, "pilot_length")
            if self.keys.count(key) > 1:
                raise ValueError(f"The sweep has the key `{key}` twice. Give it once.")
        lists = [_listed(keys, values) for keys, values in sweep.items()]
        if (size := math.prod(map(len, lists))) > MAX_POINTS:
            raise ValueError(
                f"The sweep has {' × '.join(f'{len(one):,}' for one in lists)} = {size:,} points, "
                f"and a study takes {MAX_POINTS:,}. Use fewer values, or let keys move together."
            )
        axes = [_axis(*pair) for pair in zip(self.groups, lists, strict=True)]
        self.points: list[Point] = [
            {key: setting for step in steps for key, setting in step.items()}
            for steps in itertools.product(*axes)
        ]

    @property
    def field(self) -> str | None:
        return self.keys[0] if self.keys else None

    def of_source(self, point: Point) -> Point:
        """The settings that change the blocks."""
        return {k: v for k, v in point.items() if k != ITERATIONS and self._owner(k) is None}

    def options(self, point: Point, label: str) -> Point:
        """The settings of one detector, by its own names for them."""
        shared = {key: setting for key, setting in point.items() if key == ITERATIONS}
        return shared | {
            k.rpartition(".")[2]: v for k, v in point.items() if self._owner(k) == label
        }

    def columns(self, point: Point) -> dict[str, Any]:
        """What says, in a row of any table, which point it is for."""
        first = point[self.field].shown if self.field else None
        value = int(first) if isinstance(first, bool) else first
        return {"value": value} | shown(point)

    def _owner(self, key: str) -> str | None:
        label = key.rpartition(".")[0]
        return label if label in self._labels and label not in SCENARIO_PARTS else None


def shown(point: Point) -> dict[str, Any]:
    return {key: setting.shown for key, setting in point.items()}


def values(point: Point) -> dict[str, Any]:
    return {key: setting.value for key, setting in point.items()}


def in_words(point: Point) -> str:
    return ", ".join(f"{key}={value}" for key, value in shown(point).items())


def _listed(keys: Any, given: Any) -> list[list[Setting]]:
    """For each step, the setting of each key. A dict gives the values of one key their names."""
    if isinstance(given, Mapping) and given and not isinstance(keys, tuple):
        return [[Setting(value, str(name))] for name, value in given.items()]
    steps = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(steps, Sequence) or isinstance(steps, str) or not steps:
        raise ValueError(
            f"Expected the `sweep.values` of the `sweep.field` {keys!r} to be a list of different "
            f"numbers or other values, such as [20,40], but got {given!r:.60}."
        )
    if not isinstance(keys, tuple):
        return [[_setting(value)] for value in steps]
    for step in steps:
        if not isinstance(step, tuple | list) or len(step) != len(keys):
            raise ValueError(
                f"The keys {', '.join(keys)} move together, so each of their values is a tuple of "
                f"{len(keys)}, but one is {step!r:.60}."
            )
    return [list(map(_setting, step)) for step in steps]


def _setting(value: Any) -> Setting:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool | int | float | str | None):
        return Setting(value, value)
    if isinstance(value, Mapping):
        return Setting(value, ", ".join(f"{key}={item}" for key, item in value.items()) or "none")
    name = getattr(value, "__name__", None) or " ".join(repr(value).split())
    return Setting(value, name if len(name) <= _LONGEST_NAME and " at 0x" not in name else ...)


def _axis(keys: list[str], steps: list[list[Setting]]) -> list[Point]:
    """An object with no short name, or with that of another, is numbered."""
    axis: list[Point] = [{} for _ in steps]
    for key, settings in zip(keys, zip(*steps, strict=True), strict=True):
        objects = {id(s.value): s for s in settings if s.shown is not s.value}
        names = [setting.shown for setting in objects.values()]
        for step, (value, name) in zip(axis, settings, strict=True):
            if name is ... or (callable(value) and names.count(name) > 1):
                name = f"{type(value).__name__} {[*objects].index(id(value)) + 1}"
            step[key] = Setting(value, name)
    if len({tuple(shown(step).values()) for step in axis}) < len(axis):
        raise ValueError(
            f"Expected the values of `{', '.join(keys)}` (`sweep.values`) to be a list of "
            "different numbers or other values, but one of them is there twice."
        )
    return axis
