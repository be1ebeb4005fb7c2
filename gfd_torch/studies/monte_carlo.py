"""Running one point of a study to its end, from wherever it stood."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch

from gfd_torch.methods import DetectorError
from gfd_torch.studies.entries import Entry
from gfd_torch.studies.plan import Plan, Point
from gfd_torch.studies.processes import ProcessGroup
from gfd_torch.studies.storage import SPLITS, as_stored
from gfd_torch.studies.tally import Tallies, Tally

# Fewer blocks than this say little about the variance between them.
_LEAST_BLOCKS = 20
_SAVE_SECONDS = 2.0
# A cap on B·J·L·N, which keeps memory flat whatever `batch_size` is.
_VALUES_PER_THREAD, _ACCELERATOR_VALUES = 2**22, 2**27


class PointRun:
    """Scoring blocks come first; then the separate blocks on which thresholds are chosen.

    A detector that fails leaves the point, and the others go on.
    """

    def __init__(self, plan: Plan, point: Point, tallies: Tallies, group: ProcessGroup) -> None:
        self.plan, self.point, self.tallies, self.group = plan, point, tallies, group
        self.failures: dict[str, DetectorError] = {}
        self.notes: list[str] = []
        threads = min(group.gather(torch.get_num_threads()))  # ranks must agree on the batch size
        on_cpu = plan.how.device.type == "cpu"
        self.most_values = threads * _VALUES_PER_THREAD if on_cpu else _ACCELERATOR_VALUES

    @property
    def entries(self) -> list[Entry]:
        return [entry for entry in self.point.entries if entry.label not in self.failures]

    def wanted(self, split: str) -> dict[str, int]:
        """How many blocks each detector's figures rest on. A tally may hold more."""
        stop = self._stopping_point()
        share = 1 if split == "test" else self.plan.settings.tuning_share
        return {
            entry.label: int(
                min(
                    math.ceil(share * min(self.point.limits[entry.label], stop)),
                    self._available(entry, split),
                )
            )
            for entry in self.entries
        }

    def _available(self, entry: Entry, split: str) -> float:
        """Today's detector cannot tune a threshold for an earlier revision's scores."""
        if split == "tune" and self.tallies["test", entry.label].is_outdated:
            tuning = self.tallies[split, entry.label]
            return tuning.blocks * tuning.is_outdated
        return entry.available(split)

    def work(self) -> tuple[int, int]:
        """Detections done and wanted. One with seven APs counts as 49, nearly its cost."""
        done = total = 0
        for split in SPLITS:
            wanted = self.wanted(split)
            for entry in self.entries:
                weight, blocks = entry.source.num_aps**2, wanted[entry.label]
                done += weight * min(self.tallies[split, entry.label].blocks, blocks)
                total += weight * blocks
        return done, total

    def run(self, save: Callable[..., None], progress: Callable[[], None]) -> None:
        next_save, changed = 0.0, False
        self._review_outdated()
        try:
            # A failure while tuning can lower the stopping point, but never raise it.
            for split in SPLITS:
                while self._round(split):
                    changed = True
                    progress()
                    if (start := time.monotonic()) >= next_save:
                        save()
                        next_save = start + max(_SAVE_SECONDS, 20 * (time.monotonic() - start))
        except BaseException:
            if changed:
                save()
            raise
        save(final=True)

    def _review_outdated(self) -> None:
        """An earlier revision's figures stand while they are whole, and are never added to."""
        for entry in self.entries:
            own = {split: self.tallies[split, entry.label] for split in SPLITS}
            if not any(tally.is_outdated for tally in own.values()):
                continue
            if own["test"].is_outdated and own["test"].blocks >= self.wanted("test")[entry.label]:
                self.notes.append(
                    f"The figures of {entry.label} are those of an earlier release, and it has "
                    "improved since. For today's, give the study a new `output_dir`."
                )
                continue
            self.notes.append(f"{entry.label} has improved since it last ran, so it was run again.")
            for split, tally in own.items():
                self.tallies[split, entry.label] = Tally([as_stored(entry.revised())], tally.origin)

    def _round(self, split: str) -> bool:
        """Gives each rank one batch. Returns False if there was nothing left to do."""
        wanted = self.wanted(split)
        done = {entry.label: self.tallies[split, entry.label].blocks for entry in self.entries}
        waiting = [entry for entry in self.entries if done[entry.label] < wanted[entry.label]]
        if not waiting:
            return False
        leader = min(waiting, key=lambda entry: done[entry.label])
        position, source = done[leader.label], leader.source
        alike = [entry for entry in waiting if entry.source.cooperative == source.cooperative]
        together = [entry for entry in alike if done[entry.label] == position]
        values = source.total_devices * source.pilot_length * source.num_aps
        size = min(self.plan.settings.batch_size, max(1, self.most_values // values))
        # Stopping where another detector waits lets the two share their blocks from there on.
        end = min(wanted[e.label] if e in together else done[e.label] for e in alike)
        first = position + self.group.rank * size
        own = self._score(together, split, range(first, min(first + size, end)))
        for rank, pieces in enumerate(self.group.gather(own)):
            for label, piece in (own if rank == self.group.rank else pieces).items():
                if isinstance(piece, DetectorError):
                    self.failures.setdefault(label, piece)
                elif label not in self.failures:
                    self.tallies[split, label].add(piece)
        return True

    def _score(self, entries: list[Entry], split: str, blocks: range) -> dict[str, Any]:
        if not blocks:
            return {}
        batch, truth = entries[0].source.draw(split, blocks, self.plan.how)
        pieces: dict[str, Any] = {}
        for entry in entries:
            try:
                pieces[entry.label] = entry.record(split, blocks.start, batch, truth, self.plan.how)
            except DetectorError as error:
                pieces[entry.label] = error
        return pieces

    def _stopping_point(self) -> float:
        """The first block count at which every detector has met the target or its own limit."""
        target, counts = self.plan.settings.target_errors, [_LEAST_BLOCKS]
        if target is None:
            return math.inf
        for entry in self.entries:
            if not entry.description.bound:
                tally, limit = self.tallies["test", entry.label], self.point.limits[entry.label]
                reached = tally.blocks_to_reach(target)
                if reached is None and tally.blocks < limit:
                    return math.inf
                counts.append(min(reached or limit, limit))
        return max(counts)
