"""Running the detectors on one source of blocks to the end, from wherever they stood."""

import time
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
import torch

from gfd_torch._fingerprint import CodeDigest
from gfd_torch.detectors.backends import compiling_side_by_side, kernels_of
from gfd_torch.evaluation.score_log import WHOLE, Arrays, Rows
from gfd_torch.evaluation.sums import Summed
from gfd_torch.methods import DetectorError
from gfd_torch.methods.calling import PROBED_BLOCKS
from gfd_torch.methods.returned import Found
from gfd_torch.sources.rare import Weighted
from gfd_torch.studies import observed, stopping
from gfd_torch.studies.entries import Called, Drawn, Entry
from gfd_torch.studies.lineup import Trial
from gfd_torch.studies.plan import Plan
from gfd_torch.studies.processes import ProcessGroup, caught
from gfd_torch.studies.tally import Tallies

_SAVE_SECONDS = 2.0
# A cap on B·J·L·N, which keeps memory flat whatever `batch_size` is.
_VALUES_PER_THREAD, _ACCELERATOR_VALUES = 2**22, 2**27
# Up to this J·L·N, much of the time for 64 blocks would go into starting each operation.
_SMALL_BLOCK = 2**12


class TrialRun:
    """A detector that fails leaves the trial, and the others go on.

    Measures that are sums over blocks need each detector's held-out threshold. So the tuning
    blocks come first, if their number is known. If it is not, because the study may stop early,
    the sums are taken in a further pass over the scored blocks.

    Attributes:
        tallies: Those of every entry, which are set before it runs.
    """

    def __init__(
        self, plan: Plan, trial: Trial, group: ProcessGroup, skipped: Collection[str]
    ) -> None:
        self.plan, self.trial, self.group, self._skipped = plan, trial, group, skipped
        self.tallies: Tallies = {}
        self.failures: dict[str, DetectorError] = {}
        threads = min(group.gather(torch.get_num_threads()))  # ranks must agree on the batch size
        on_cpu = plan.how.device.type == "cpu"
        self._most_values = threads * _VALUES_PER_THREAD if on_cpu else _ACCELERATOR_VALUES

    @property
    def entries(self) -> list[Entry]:
        left_out = {*self.failures, *self._skipped}
        return [entry for entry in self.trial.entries if entry.key not in left_out]

    def prepare(self) -> dict[str, str | None]:
        """Tries each detector and measure on a few blocks. Returns how each detector is called."""
        calls = (entry.caller.call for entry in self.entries if isinstance(entry, Called))
        with compiling_side_by_side(kernels_of(calls)):
            accounts = {e.key: caught(e.prepare, DetectorError) for e in self.entries}
        for gathered in self.group.gather(accounts):
            for key, account in gathered.items():
                if isinstance(account, DetectorError):
                    self.failures.setdefault(key, account)
        for entry in self.entries[:1] if self.plan.measures else ():
            first = range(min(PROBED_BLOCKS, entry.limit))
            drawn = Drawn.of(entry.source, "test", first, self.plan.how)
            perfect = Found(drawn.batch.activity.double().cpu(), 0.0, {})
            observed.sums(entry, drawn, perfect, self.plan.measures, 0.5)
        return {entry.label: accounts[entry.key] for entry in self.entries}

    def stops(self) -> dict[str, stopping.Stop]:
        return stopping.stops(self.entries, self.tallies, self.plan.settings)

    def held_out(self, entry: Entry, stop: stopping.Stop) -> float | None:
        """The threshold that the tuning blocks choose, if there are any."""
        if not stop.blocks["tune"]:
            return None
        curve = self.tallies["tune", entry.key].curve(stop.blocks["tune"])
        return self.tallies["test", entry.key].best_threshold(curve, to_carry=True)

    def share_done(self) -> float:
        """A detection with seven APs counts as 49, nearly its cost."""
        done, total, stops = 0, 0, self.stops()
        for entry in self.entries:
            for split, blocks in stops[entry.key].blocks.items():
                done += entry.source.num_aps**2 * min(self.tallies[split, entry.key].blocks, blocks)
                total += entry.source.num_aps**2 * blocks
        return done / total if total else 1.0

    def run(self, save: Callable[[], None], progress: Callable[[], None]) -> None:
        next_save = 0.0

        def finish(split: str) -> None:
            nonlocal next_save
            while self._round(split):
                progress()
                if (start := time.monotonic()) >= next_save:
                    save()
                    next_save = start + max(_SAVE_SECONDS, 20 * (time.monotonic() - start))

        has_sums = bool(self.plan.measures)
        # In a long study, the tuning scores are thinned before the others take up memory.
        most_blocks = max((entry.limit for entry in self.trial.entries), default=0)
        is_long = most_blocks * self.trial.source.scored_devices > WHOLE
        if self.plan.settings.stops_early or not (has_sums or is_long):
            finish("test")
        finish("tune")  # a failure here can lower the stopping point, but never raise it
        if has_sums:
            self._fix_thresholds()
        finish("test")
        if has_sums:
            self._fix_thresholds()  # those that only the scored blocks could choose
            finish("test")

    def _fix_thresholds(self) -> None:
        stops = self.stops()
        for entry in [entry for entry in self.entries if entry.decides_at is None]:
            tally, stop = self.tallies["test", entry.key], stops[entry.key]
            threshold = self.held_out(entry, stop) if entry.threshold is None else entry.threshold
            if threshold is None and tally.blocks >= stop.blocks["test"]:
                threshold = tally.best_threshold(tally.curve(stop.blocks["test"]))
            if threshold is not None:
                entry.decides_at = threshold
                self._review_sums(entry, threshold)

    def _review_sums(self, entry: Entry, threshold: float) -> None:
        """Stored sums stand if their measure's code and threshold do, and it gives them again."""
        tally = self.tallies["test", entry.key]
        for measure in self.plan.measures:
            at = threshold if observed.depends_on_threshold(measure) else None
            stamp = [CodeDigest(measure.function).value, at]
            check = partial(self._gives_stored_sums, entry, measure, threshold)
            holds = tally.stamps.get(measure.name) == stamp and caught(check, DetectorError) is True
            if not all(self.group.gather(holds)):
                tally.stamps[measure.name], tally.sums[measure.name] = stamp, Rows()

    def _gives_stored_sums(self, entry: Entry, measure: Summed, threshold: float) -> bool:
        """On the first block, and on those where they are most extreme."""
        tally = self.tallies["test", entry.key]
        if not (count := len(tally.sums[measure.name])):
            return True
        stored = tally.per_block(count, measure.name)
        for block in {0, int(stored[:, 0].argmin()), int(stored[:, 0].argmax())}:
            drawn = Drawn.of(entry.source, "test", range(block, block + 1), self.plan.how)
            again = observed.sums(entry, drawn, self._found(entry, drawn), [measure], threshold)
            if not np.allclose(again[measure.name], stored[block], 1e-3, 1e-6 * abs(stored).mean()):
                return False
        return True

    def _lengths(self, entry: Entry, split: str) -> dict[str, int]:
        """The blocks that its tally has, under "", and those of each measure that is due."""
        tally = self.tallies[split, entry.key]
        due = self.plan.measures if split == "test" and entry.decides_at is not None else []
        return {"": tally.blocks} | {m.name: len(tally.sums[m.name]) for m in due}

    def _round(self, split: str) -> bool:
        """Gives each rank one batch. Returns False if there was nothing left to do."""
        start = time.monotonic()
        wanted = {key: stop.blocks[split] for key, stop in self.stops().items()}
        lengths = {entry.key: self._lengths(entry, split) for entry in self.entries}
        done = {key: min(own.values()) for key, own in lengths.items()}
        waiting = [entry for entry in self.entries if done[entry.key] < wanted[entry.key]]
        if not waiting:
            return False
        leader = min(waiting, key=lambda entry: done[entry.key])
        position, source = done[leader.key], leader.source
        alike = [entry for entry in waiting if entry.source.cooperative == source.cooperative]
        together = [entry for entry in alike if done[entry.key] == position]
        values = source.total_devices * source.pilot_length * source.num_aps
        size = self.plan.settings.batch_size or (128 if values <= _SMALL_BLOCK else 64)
        size = min(size, max(1, self._most_values // values))
        if self.plan.settings.budget.seconds:  # a slow detector must not overrun by a whole batch
            size = min(size, max(2, position // (4 * self.group.size)))
        # Stopping where something else waits lets the two share their blocks from there on.
        ends = [n for e in alike for n in (wanted[e.key], *lengths[e.key].values()) if n > position]
        first = position + self.group.rank * size
        due = {e: [k for k, n in lengths[e.key].items() if n == position] for e in together}
        own = self._work(due, split, range(first, min(first + size, *ends)))
        gathered = self.group.gather((own, time.monotonic() - start))
        for entry in waiting:
            if lengths[entry.key][""] < wanted[entry.key]:
                self.tallies[split, entry.key].spent += max(seconds for _, seconds in gathered)
        for results, _ in gathered:
            for key, result in results.items():
                self._take(split, key, result)
        return True

    def _take(self, split: str, key: str, result: Any) -> None:
        if isinstance(result, DetectorError):
            self.failures.setdefault(key, result)
        elif isinstance(result, Exception):  # a measure's, which every rank must raise
            raise result
        elif key not in self.failures:
            tally, (piece, sums) = self.tallies[split, key], result
            if piece:
                tally.add(piece)
            for name, values in sums.items():
                tally.add_sums(name, values)

    def _work(self, due: dict[Entry, list[str]], split: str, blocks: range) -> dict[str, Any]:
        if not blocks:
            return {}
        drawn = Drawn.of(next(iter(due)).source, split, blocks, self.plan.how)

        def record(entry: Entry) -> tuple[Arrays, Arrays]:
            found = self._found(entry, drawn)
            measures = [measure for measure in self.plan.measures if measure.name in due[entry]]
            sums = observed.sums(entry, drawn, found, measures, entry.decides_at or 0)
            return _piece(entry, drawn, found) if "" in due[entry] else {}, sums

        return {entry.key: caught(partial(record, entry), ValueError) for entry in due}

    def _found(self, entry: Entry, drawn: Drawn) -> Found:
        """From the tally, if that has all that the measures ask for."""
        source, asked = entry.source, observed.names(self.plan.measures)
        stored = self.tallies[drawn.split, entry.key].scores.whole(drawn.blocks)
        has_unscored = source.scored_devices < source.total_devices
        lacks_devices = has_unscored and entry.told(drawn.batch) is None
        if not stored or asked & {*entry.outputs} or (lacks_devices and asked & observed.ESTIMATED):
            return entry.score(drawn)
        return Found(torch.tensor(stored[0]), 0.0, {})


def _piece(entry: Entry, drawn: Drawn, found: Found) -> Arrays:
    """For `Tally.add`, on the devices that are scored."""
    scored, count = slice(entry.source.scored_devices), len(drawn.blocks)
    tensors = {name: found.more[name] for name in found.more.keys() & {"iterations", "converged"}}
    tensors |= {"scores": found.scores[:, scored], "active": drawn.batch.activity[:, scored]}
    if isinstance(drawn.truth, Weighted):
        tensors["weights"] = drawn.truth.weights
    arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
    return arrays | {"checksum": drawn.checksums, "seconds": np.full(count, found.seconds / count)}
