"""How many blocks each detector's figures rest on, and why no more."""

import math
from typing import NamedTuple

from gfd_torch.studies.budget import Settings
from gfd_torch.studies.entries import Entry
from gfd_torch.studies.tally import Tallies, Tally


class Stop(NamedTuple):
    blocks: dict[str, int]  # by split
    reason: str  # "blocks", "data", "time" or "errors", as in the column `stopped`


def stops(entries: list[Entry], tallies: Tallies, settings: Settings) -> dict[str, Stop]:
    """Each entry's, as far as its tally shows yet. A tally may hold more blocks."""
    limits = {e: _limit(e, tallies["test", e.key], settings) for e in entries}
    reached = {
        entry: min(tallies["test", entry.key].blocks_to_reach(target) or blocks, blocks)
        for entry, (blocks, _) in limits.items()
        if (target := settings.target_errors) and not entry.description.bound
    }
    last, found = max(reached.values(), default=math.inf), {}
    for entry, (blocks, reason) in limits.items():
        if (enough := reached.get(entry, last) if settings.budget.each else last) < blocks:
            blocks, reason = int(enough), "errors"
        scored = tallies["test", entry.key].scores.usable(blocks)
        tuning = _tuning_blocks(entry, scored, tallies, settings.tuning_share)
        found[entry.key] = Stop({"test": scored, "tune": tuning}, reason)
    return found


def _limit(entry: Entry, tally: Tally, settings: Settings) -> tuple[int, str]:
    limit, seconds = entry.limit, settings.budget.seconds
    is_late = seconds and tally.spent * (1 + settings.tuning_share) >= seconds
    if is_late and 2 <= tally.blocks < limit:
        return tally.blocks, "time"
    has_run_out = limit >= entry.available("test") and limit < (settings.realizations or 0)
    return limit, "data" if has_run_out else "blocks"


def _tuning_blocks(entry: Entry, scored: int, tallies: Tallies, share: float) -> int:
    """Today's detector cannot tune a threshold for an earlier revision's scores."""
    tuning, available = tallies["tune", entry.key], entry.available("tune")
    if tallies["test", entry.key].is_outdated:
        available = tuning.blocks if tuning.is_outdated else 0
    return tuning.scores.usable(int(min(math.ceil(share * scored), available)))
