"""How many blocks each detector's figures rest on, and why no more."""

import math
from typing import NamedTuple

from gfd_torch.studies.budget import Settings
from gfd_torch.studies.entries import Entry, Genie
from gfd_torch.studies.plan import Trial
from gfd_torch.studies.tally import Tallies, Tally


class Stop(NamedTuple):
    blocks: int
    reason: str  # "blocks", "data", "time" or "errors", as in the column `stopped`


def stops(
    trial: Trial, entries: list[Entry], tallies: Tallies, settings: Settings
) -> dict[str, Stop]:
    """Each entry's, as far as its tally shows yet. A tally may hold more blocks."""
    found = {e.key: _limit(trial, e, tallies["test", e.key], settings) for e in entries}
    if settings.target_errors:
        own = {}
        for entry in entries:
            if not isinstance(entry, Genie):
                reached = tallies["test", entry.key].blocks_to_reach(settings.target_errors)
                own[entry.key] = min(reached or math.inf, found[entry.key].blocks)
        last = max(own.values(), default=math.inf)
        for key, limit in found.items():
            if (enough := own.get(key, last) if settings.budget.each else last) < limit.blocks:
                found[key] = Stop(int(enough), "errors")
    return {
        key: stop._replace(blocks=tallies["test", key].scores.usable(stop.blocks))
        for key, stop in found.items()
    }


def _limit(trial: Trial, entry: Entry, tally: Tally, settings: Settings) -> Stop:
    limit, seconds = trial.limits[entry.key], settings.budget.seconds
    if (
        seconds
        and 2 <= tally.blocks < limit
        and tally.spent * (1 + settings.tuning_share) >= seconds
    ):
        return Stop(tally.blocks, "time")
    has_run_out = limit >= entry.available("test") and limit < (settings.realizations or 0)
    return Stop(limit, "data" if has_run_out else "blocks")


def tuning_blocks(entry: Entry, scored: int, tallies: Tallies, share: float) -> int:
    """Today's detector cannot tune a threshold for an earlier revision's scores."""
    tuning, available = tallies["tune", entry.key], entry.available("tune")
    if tallies["test", entry.key].is_outdated:
        available = tuning.blocks if tuning.is_outdated else 0
    return tuning.scores.usable(int(min(math.ceil(share * scored), available)))
