"""A checked study: its points, and what to run at each."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from gfd_torch._checks import require_integer, require_number, require_type
from gfd_torch.sources.base import Drawing, Source
from gfd_torch.sources.opening import open_source, swept
from gfd_torch.studies.entries import Entry, StoredScores, labelled, line_up

MAX_BLOCKS, USUAL_BLOCKS = 10**7, 2000


@dataclass(frozen=True)
class Settings:
    """The arguments of `compare` that say how much to run."""

    realizations: int | None
    cooperative_realizations: int | None
    target_errors: int | None
    tuning_share: float
    false_alarm_rate: float
    batch_size: int

    def __post_init__(self) -> None:
        for name in ("realizations", "cooperative_realizations", "target_errors"):
            if getattr(self, name) is not None:
                most = MAX_BLOCKS if name == "realizations" else math.inf
                require_integer(name, getattr(self, name), 1, most)
        require_integer("batch_size", self.batch_size)
        require_number("tuning_share", self.tuning_share, 0, 10)
        require_number("false_alarm_rate", self.false_alarm_rate, 0, 0.5, above=True)


@dataclass(frozen=True)
class Point:
    value: Any  # of the swept field, or None
    source: Source
    entries: list[Entry]
    limits: dict[str, int]  # the most blocks to score, for each label


def sweep_points(source: Any, sweep: Mapping[str, Any] | None) -> tuple[str | None, list[Any]]:
    """The swept field, and each of its values with the source there."""
    if not sweep:
        return None, [(None, source)]
    require_type("sweep", sweep, Mapping, "{'num_antennas': [16, 32]}")
    if len(sweep) > 1:
        raise ValueError(
            f"A sweep varies one field, but got {', '.join(sweep)}. Run a study for each value of "
            "the others."
        )
    ((field, given),) = sweep.items()
    values = given.tolist() if hasattr(given, "tolist") else given
    values = list(values) if isinstance(values, Sequence) and not isinstance(values, str) else []
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not values:
        swept(source, field, 1)  # a wrong field is the first thing to mend
    if not values or not all(isinstance(v, Real) for v in values) or len(set(values)) < len(values):
        raise ValueError(
            f"Expected `sweep.values` to be a list of different numbers, such as [20,40], but got "
            f"{given!r}."
        )
    return field, [(int(v) if isinstance(v, bool) else v, swept(source, field, v)) for v in values]


class Plan:
    def __init__(
        self,
        detectors: Any,
        source: Any,
        sweep: Mapping[str, Any] | None,
        only: Mapping[str, Sequence[Any]] | None,
        genie: bool,
        how: Drawing,
        settings: Settings,
        resources: ExitStack,
    ) -> None:
        self.how, self.settings = how, settings
        self.notes: list[str] = []
        pairs, only = labelled(detectors), only or {}
        require_type("sweep.only", only, Mapping, "{ep_coop: [40]}")
        for values in only.values():
            if not isinstance(values, list | tuple):
                require_type("sweep.only", values, list, "{ep_coop: [40]}")
        self.field, sources = sweep_points(source, sweep)
        wanted = settings.realizations or USUAL_BLOCKS
        self.points = []
        for value, given in sources:
            opened = open_source(given, how.seed, math.ceil(wanted * (1 + settings.tuning_share)))
            resources.callback(opened.close)
            everyone = line_up(pairs, opened, how.device, genie, (self.field, value))
            entries = [e for e in everyone if e.label not in only or value in only[e.label]]
            self.points.append(self._point(value, opened, entries))
            if len(sources) > 1:  # one file at a time
                opened.close()
        stored = [
            (e.label, e.identity())
            for p in self.points
            for e in p.entries
            if isinstance(e, StoredScores)
        ]
        for label, _ in {pair for pair in stored if stored.count(pair) > 1}:
            raise ValueError(
                f"The scores {label!r} are the same at several points of the sweep, whose blocks "
                f"differ. Give a file for each, as in scores_{{{self.field}}}.mat, or keep them to "
                "one point with `only`."
            )
        if how.channels and self.points[0].source.scenario is None:
            warnings.warn(
                "Only a Scenario knows the true channels, so there is no NMSE.", stacklevel=3
            )

    def _point(self, value: Any, source: Source, entries: list[Entry]) -> Point:
        unseen = self._unseen(source, entries)
        divided = source.for_study(self.settings.tuning_share, unseen)
        for entry in entries:
            entry.source = divided if entry.source is source else entry.source
        self.notes += [*source.notes(), *(note for entry in entries for note in entry.notes)]
        if self.how.channels and (source.signal.has_candidates or source.signal.taps > 1):
            raise ValueError(
                "`channels` and this `signal` cannot go together: the channel estimator takes each "
                "device to arrive on its one pilot. Leave `channels` out."
            )
        blocks: float | None = self.settings.realizations
        if blocks is None:
            given = [e.available("test") for e in entries if isinstance(e, StoredScores)]
            blocks = min([divided.available("test"), *given])
            blocks = USUAL_BLOCKS if blocks == math.inf else blocks
        fewer = self.settings.cooperative_realizations or blocks
        limits = {
            entry.label: int(
                min(
                    blocks,
                    unseen,
                    entry.available("test"),
                    fewer if entry.source.num_aps > source.num_aps else blocks,
                )
            )
            for entry in entries
        }
        return Point(value, divided, entries, limits)

    def _unseen(self, source: Source, entries: list[Entry]) -> float:
        """How many of the first blocks no detector here was trained on."""
        trained = [entry for entry in entries if entry.trained_on]
        mark = source.mark(self.how.seed) if trained else ""
        counts = {e.label: e.trained_on[mark] for e in trained if mark in e.trained_on}
        if not counts:
            return math.inf
        label = min(counts, key=counts.__getitem__)
        if not counts[label]:
            raise ValueError(
                f"The detector {label!r} was trained on all of these blocks. Compare it on others, "
                "or train it again with some held out."
            )
        self.notes.append(
            f"Only the first {counts[label]} blocks are used, as {label!r} was trained on the rest."
        )
        return counts[label]

    def identity(self) -> dict[str, Any]:
        """All that decides the results, except the code of the user's own detectors. Folders are
        named after it, so it keeps this exact form."""
        settings, how = self.settings, self.how
        return {
            "seed": how.seed,
            "precision": "single" if how.dtype.itemsize == 8 else "double",
            "tuning_share": settings.tuning_share,
            "target_errors": settings.target_errors,
            "channels": how.channels,
            "device": how.device.type,
            "points": [
                point.source.identity()
                | {
                    "detectors": {e.label: e.known_as for e in point.entries},
                    "blocks": point.limits,
                }
                for point in self.points
            ],
        }


def blocks_identity(identity: dict[str, Any]) -> dict[str, Any]:
    """The part that a folder's study must keep. Detectors may join, and blocks may be added."""
    points = [
        {key: value for key, value in point.items() if key not in ("detectors", "blocks")}
        for point in identity.get("points", [])
    ]
    return identity | {"points": points}
