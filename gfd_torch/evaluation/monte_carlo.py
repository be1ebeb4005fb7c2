"""Running one point of a study to its end, from wherever it stood."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch

from gfd_torch.evaluation.contenders import Contender
from gfd_torch.evaluation.peers import Peers
from gfd_torch.evaluation.plan import Plan, Point
from gfd_torch.evaluation.tally import Tallies, Tally

# Fewer blocks than this say little about the variance between them.
_LEAST_BLOCKS = 20
_SAVE_SECONDS = 2.0
# A cap on B·J·L·N, which keeps memory flat whatever `batch_size` is.
_VALUES_PER_THREAD, _ACCELERATOR_VALUES = 2**22, 2**27


class PointRun:
    """Scoring blocks come first; then the separate blocks on which thresholds are chosen."""

    def __init__(self, plan: Plan, point: Point, tallies: Tallies, peers: Peers) -> None:
        self.plan, self.point, self.tallies, self.peers = plan, point, tallies, peers
        self.warm: set[str] = set()
        threads = min(peers.gather(torch.get_num_threads()))  # ranks must agree on the batch size
        self.room = (
            threads * _VALUES_PER_THREAD if plan.device.type == "cpu" else _ACCELERATOR_VALUES
        )
        for split in ("test", "tune"):
            for contender in point.contenders:
                tallies.setdefault((split, contender.label), Tally())

    def wanted(self, split: str) -> dict[str, int]:
        """How many blocks each detector should end with."""
        stop = self._stopping_point()
        blocks = {label: min(limit, stop or limit) for label, limit in self.point.limits.items()}
        if split == "test":
            return blocks
        return {
            c.label: 0 if c.is_posterior else math.ceil(self.plan.tuning_share * blocks[c.label])
            for c in self.point.contenders
        }

    def work(self) -> tuple[int, int]:
        """Detections done and wanted. One with seven APs counts as 49, nearly its cost."""
        done = total = 0
        for split in ("test", "tune"):
            wanted = self.wanted(split)
            for c in self.point.contenders:
                done += (
                    min(self.tallies[split, c.label].blocks, wanted[c.label])
                    * c.scenario.num_aps**2
                )
                total += wanted[c.label] * c.scenario.num_aps**2
        return done, total

    def run(self, save: Callable[[], None], progress: Callable[[], None]) -> None:
        next_save = 0.0
        for split in ("test", "tune"):
            while self._round(split):
                progress()
                if (start := time.monotonic()) >= next_save:
                    save()
                    next_save = start + max(_SAVE_SECONDS, 20 * (time.monotonic() - start))
        save()

    def _round(self, split: str) -> bool:
        """Gives each rank one batch. Returns False if there was nothing left to do."""
        wanted = self.wanted(split)
        for label, blocks in wanted.items():
            if self.tallies[split, label].blocks > blocks:  # a batch overshot the target
                self.tallies[split, label] = self.tallies[split, label].first(blocks)
        waiting = [
            c
            for c in self.point.contenders
            if self.tallies[split, c.label].blocks < wanted[c.label]
        ]
        if not waiting:
            return False
        position = min(self.tallies[split, c.label].blocks for c in waiting)
        waiting = [c for c in waiting if self.tallies[split, c.label].blocks == position]
        scenario = waiting[0].scenario
        group = [c for c in waiting if c.scenario.cooperative == scenario.cooperative]
        values = scenario.total_devices * scenario.pilot_length * scenario.num_aps
        size = min(self.plan.batch_size, max(1, self.room // values))
        end = min(wanted[c.label] for c in group)
        first = position + self.peers.rank * size
        for pieces in self.peers.gather(
            self._score(group, split, range(first, min(first + size, end)))
        ):
            for label, piece in pieces.items():
                self.tallies[split, label].add(piece)
        return True

    def _score(self, group: list[Contender], split: str, blocks: range) -> dict[str, Any]:
        if not blocks:
            return {}
        plan = self.plan
        drawn = group[0].scenario.sample_with_truth(
            len(blocks),
            plan.seed,
            start=blocks.start,
            split=split,
            device=plan.device,
            dtype=plan.dtype,
            channels=plan.channels,
        )
        for contender in group:
            if contender.label not in self.warm:
                contender.warm_up(drawn[0])
                self.warm.add(contender.label)
        return {contender.label: contender.score(*drawn) for contender in group}

    def _stopping_point(self) -> int | None:
        """The first block count at which every detector has met the target or its own limit."""
        if self.plan.target is None:
            return None
        counts = [_LEAST_BLOCKS]
        for contender in self.point.contenders:
            if contender.detector is not None:
                tally, limit = (
                    self.tallies["test", contender.label],
                    self.point.limits[contender.label],
                )
                reached = tally.blocks_to_reach(self.plan.target, contender.is_posterior)
                if reached is None and tally.blocks < limit:
                    return None
                counts.append(reached or limit)
        return max(counts)
