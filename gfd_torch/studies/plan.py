"""A checked study: its sources of blocks, and what to run on each."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

from gfd_torch._checks import require_type
from gfd_torch.catalogue import GENIE, TRUE_ACTIVITY
from gfd_torch.evaluation.measures import BIT_ERROR_RATE, CHANNEL_MEASURES, MEASURES
from gfd_torch.evaluation.sums import Summed
from gfd_torch.sources.base import Drawing, Source
from gfd_torch.sources.opening import open_source
from gfd_torch.sources.rare import Rare
from gfd_torch.sources.sweeping import swept
from gfd_torch.studies import grid
from gfd_torch.studies.budget import USUAL_BLOCKS, Budget, Settings
from gfd_torch.studies.entries import Entry, StoredScores
from gfd_torch.studies.lineup import Trial, labelled
from gfd_torch.studies.notes import Notes
from gfd_torch.studies.observed import chosen_measures, require_free_names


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
        detectors = labelled(detectors)
        self.grid = grid.Grid(sweep, list(detectors))
        self.notes = Notes(self.grid.points)  # on the figures, which are stored with them
        self.measures: list[Summed] = chosen_measures(measures, how.channels)
        require_free_names(self.grid.keys, self.measures)
        require_type("sweep.only", only := only or {}, Mapping, "{ep_coop: [40]}")
        for label, values in only.items():
            if not isinstance(values, list | tuple):
                require_type("sweep.only", values, list, "{ep_coop: [40]}")
            if label not in detectors and not label.startswith((GENIE, TRUE_ACTIVITY)):
                warnings.warn(
                    f"`only` names {label!r}, which limits nothing: the detectors are "
                    f"{', '.join(detectors)}.",
                    stacklevel=4,
                )
        sharing: dict[Any, list[int]] = {}  # the numbers of the points that have the same blocks
        for number, point in enumerate(self.grid.points):
            changes = grid.shown(self.grid.of_source(point))
            sharing.setdefault(tuple(changes.values()), []).append(number)
        needed = math.ceil((settings.realizations or USUAL_BLOCKS) * (1 + settings.tuning_share))
        self.trials = []
        for numbers in sharing.values():
            own = self.grid.of_source(self.grid.points[numbers[0]])
            opened = open_source(swept(source, grid.values(own), list(detectors)), how.seed, needed)
            resources.callback(opened.close)
            opened = Rare(opened) if settings.rare else opened
            self.trials.append(trial := Trial(own, opened, how, genie))
            trial.line_up(numbers, self.grid, detectors, only)
            self._allot_blocks(trial)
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
        self.entries = [entry for trial in self.trials for entry in trial.entries]
        self.descriptions = {entry.label: entry.description for entry in self.entries}
        self.own_columns = [measure for measure in self.measures if measure not in MEASURES]
        self._require_sense(self.entries)

    def _require_sense(self, entries: list[Entry]) -> None:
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

    def _allot_blocks(self, trial: Trial) -> None:
        """Divides stored blocks for testing and tuning, and gives each entry its `limit`."""
        source, entries = trial.source, trial.entries
        unseen = self._unseen(source, entries)
        trial.source = source.for_study(self.settings.tuning_share, unseen)
        for entry in entries:
            entry.source = trial.source if entry.source is source else entry.source
        for note in (*source.notes(), *(note for entry in entries for note in entry.notes)):
            self.notes.add(note)
        blocks: float | None = self.settings.realizations
        if blocks is None:
            given = [e.available("test") for e in entries if isinstance(e, StoredScores)]
            blocks = min([trial.source.available("test"), *given])
            blocks = USUAL_BLOCKS if blocks == math.inf else blocks
        fewer = self.settings.cooperative_realizations or blocks
        for entry in entries:
            most = fewer if entry.source.num_aps > source.num_aps else blocks
            entry.limit = int(min(blocks, most, unseen, entry.available("test")))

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
        self.notes.add(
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
                | {"detectors": {e.key: e.known_as for e in trial.entries}}
                | {"blocks": {e.key: e.limit for e in trial.entries}}
                for trial in self.trials
            ],
        } | ({} if settings.budget == Budget() else {"budget": asdict(settings.budget)})
