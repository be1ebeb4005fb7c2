"""A checked study: its sources of blocks, and what to run on each."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from typing import Any

from gfd_torch._checks import require_type
from gfd_torch.evaluation.measures import BIT_ERROR_RATE, CHANNEL_MEASURES
from gfd_torch.evaluation.sums import Summed
from gfd_torch.sources.base import Drawing, Source
from gfd_torch.sources.opening import open_source
from gfd_torch.sources.rare import Rare
from gfd_torch.sources.sweeping import swept
from gfd_torch.studies import grid
from gfd_torch.studies.budget import USUAL_BLOCKS, Budget, Settings
from gfd_torch.studies.entries import Entry, StoredScores
from gfd_torch.studies.lineup import Lineup, labelled
from gfd_torch.studies.observed import chosen_measures, require_free_names


@dataclass(frozen=True, eq=False)
class Trial:
    """One source of blocks. Points that differ only in a detector's options share it.

    Attributes:
        settings: Those of the swept keys that change the blocks.
        points: The entries of each point that it serves, by the point's number in the grid.
        limits: The most blocks to score for each entry, by its key.
    """

    settings: grid.Point
    source: Source
    points: dict[int, list[Entry]]
    entries: list[Entry]
    limits: dict[str, int]


class Plan:
    def __init__(
        self,
        detectors: Any,
        source: Any,
        sweep: Mapping[Any, Any] | None,
        only: Mapping[str, Sequence[Any]] | None,
        measures: Any,
        genie: bool,
        how: Drawing,
        settings: Settings,
        resources: ExitStack,
    ) -> None:
        self.how, self.settings = how, settings
        self.notes: list[str] = []
        pairs = labelled(detectors)
        self.grid = grid.Grid(sweep, [label for label, _ in pairs])
        self.measures: list[Summed] = chosen_measures(measures, how.channels)
        require_free_names(self.grid.keys, self.measures)
        require_type("sweep.only", only := only or {}, Mapping, "{ep_coop: [40]}")
        for values in only.values():
            if not isinstance(values, list | tuple):
                require_type("sweep.only", values, list, "{ep_coop: [40]}")
        sharing: dict[Any, dict[int, grid.Point]] = {}
        for number, point in enumerate(self.grid.points):
            changes = grid.shown(self.grid.of_source(point))
            sharing.setdefault(tuple(changes.values()), {})[number] = point
        needed = math.ceil((settings.realizations or USUAL_BLOCKS) * (1 + settings.tuning_share))
        self.trials = []
        for points in sharing.values():
            own = self.grid.of_source(next(iter(points.values())))
            changed = swept(source, grid.values(own), list(dict(pairs)))
            opened = open_source(changed, how.seed, needed)
            resources.callback(opened.close)
            opened = Rare(opened) if settings.rare else opened
            lineup = Lineup(pairs, opened, how, genie, grid.shown(own))
            entries = {k: lineup.at(self.grid, point, only) for k, point in points.items()}
            self.trials.append(self._trial(own, opened, entries))
            if len(sharing) > 1:  # one file at a time
                opened.close()
        if how.channels and not all(trial.source.has_channels for trial in self.trials):
            self.measures = [one for one in self.measures if one not in CHANNEL_MEASURES]
            warnings.warn(
                "These blocks do not hold the true channels, so there is no NMSE. Give them a "
                "field `true_channels`, as `gfd simulate --channels` does.",
                stacklevel=3,
            )
        if any(trial.source.payload for trial in self.trials):
            self.measures.insert(0, BIT_ERROR_RATE)
        self._require_sense()

    def _require_sense(self) -> None:
        entries = [entry for trial in self.trials for entry in trial.entries]
        stored = Counter((e.key, str(e.identity())) for e in entries if isinstance(e, StoredScores))
        if self.settings.rare and (self.how.channels or stored):
            raise ValueError(
                "rare=True draws blocks of its own, and no channels. So it cannot go with "
                "`channels`, or with scores from a file. Compare those in a plain study."
            )
        for label, _ in [pair for pair, count in stored.items() if count > 1]:
            raise ValueError(
                f"The scores {label!r} are the same at several points of the sweep, whose blocks "
                f"differ. Give a file for each, as in scores_{{{self.grid.field}}}.mat, or keep "
                "them to one point with `only`."
            )
        has_limit = any(grid.ITERATIONS in entry.options for entry in entries)
        if grid.ITERATIONS in self.grid.keys and not has_limit:
            raise ValueError(
                "None of these detectors has an iteration limit to sweep. A function of your own "
                "needs an argument called `iterations`."
            )
        if self.settings.budget.floor and not self.trials[0].settings:
            raise ValueError(
                "`budget.floor` skips the rest of a sweep, so it needs one that changes the blocks."
            )

    def _trial(self, own: grid.Point, source: Source, points: dict[int, list[Entry]]) -> Trial:
        entries = list(dict.fromkeys(entry for entries in points.values() for entry in entries))
        unseen = self._unseen(source, entries)
        divided = source.for_study(self.settings.tuning_share, unseen)
        for entry in entries:
            entry.source = divided if entry.source is source else entry.source
        self.notes += [*source.notes(), *(note for entry in entries for note in entry.notes)]
        blocks: float | None = self.settings.realizations
        if blocks is None:
            given = [e.available("test") for e in entries if isinstance(e, StoredScores)]
            blocks = min([divided.available("test"), *given])
            blocks = USUAL_BLOCKS if blocks == math.inf else blocks
        fewer = self.settings.cooperative_realizations or blocks
        limits = {}
        for entry in entries:
            most = fewer if entry.source.num_aps > source.num_aps else blocks
            limits[entry.key] = int(min(blocks, most, unseen, entry.available("test")))
        return Trial(own, divided, points, entries, limits)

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
                trial.source.identity()
                | {"detectors": {e.key: e.known_as for e in trial.entries}, "blocks": trial.limits}
                for trial in self.trials
            ],
        } | ({} if settings.budget == Budget() else {"budget": asdict(settings.budget)})
