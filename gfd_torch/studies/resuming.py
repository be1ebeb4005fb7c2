"""Deciding which stored results still hold."""

import re
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

from gfd_torch.studies import replay
from gfd_torch.studies.entries import Drawn, Entry
from gfd_torch.studies.monte_carlo import TrialRun
from gfd_torch.studies.storage import StudyFolder
from gfd_torch.studies.tally import SPLITS, Tallies, Tally

# How many of the hardest blocks to run again, when nothing else can vouch for a detector.
_HARDEST_WITHOUT_DIGEST = 30


def fresh(entry: Entry, identity: Any = None) -> Tallies:
    identities = [_revised(identity, entry.revision)]
    source = entry.source
    return {
        (split, entry.key): Tally(identities, source.origin(split), page=source.weighted_page)
        for split in SPLITS
    }


class Resuming:
    """
    Args:
        note: Takes a sentence, and the label that takes the place of its {}.
    """

    def __init__(
        self, run: TrialRun, folder: StudyFolder, note: Callable[[str, str], None]
    ) -> None:
        self.run, self.folder, self.note = run, folder, note
        self._draw = lru_cache(maxsize=8)(partial(Drawn.of, how=run.plan.how))

    def tallies(self) -> Tallies:
        """The folder's. Those that no longer hold come from a sibling run, or start afresh."""
        self.run.tallies = tallies = self.folder.load(self.run.trial)
        for entry in self.run.entries:
            own = _own(entry, tallies)
            if own and (change := self._change(entry, own)):
                self.note(f"{{}} {change}, so it was run again.", entry.label)
                self.folder.forget_tables()
                own = {}
            tallies |= self._fresh(entry) | (own or self._from_sibling(entry))
        for entry in self.run.entries:
            self._review_outdated(entry)
        return tallies

    def _fresh(self, entry: Entry) -> Tallies:
        return fresh(entry, self.folder.identities[entry])

    @cached_property
    def _siblings(self) -> list[tuple[Path, Tallies]]:
        return list(self.folder.siblings(self.run.trial))

    def _from_sibling(self, entry: Entry) -> Tallies:
        for path, tallies in self._siblings:
            own = _own(entry, tallies)
            holds = own and not self._change(entry, own)
            if holds and not any(tally.coarse or tally.is_outdated for tally in own.values()):
                self.note(f"The counts of {{}} come from {path}.", entry.label)
                for tally in own.values():
                    tally.is_saved = False
                return own
        return {}

    def _change(self, entry: Entry, own: Tallies) -> str | None:
        """Why an entry's stored tallies do not hold, in words that follow its name."""
        revisions = range(1, entry.revision + 1)
        *earlier, identity = (_revised(self.folder.identities[entry], k) for k in revisions)
        unknown = [tally for tally in own.values() if identity not in tally.identities]
        for tally in unknown:
            tally.is_outdated = any(old in tally.identities for old in earlier)
        unknown = [tally for tally in unknown if not tally.is_outdated]
        can_replay = entry.known_as == "own" and not entry.pinned
        if unknown and not (can_replay and _has_retired_digest(unknown[0])):
            return "has changed"
        hardest = _HARDEST_WITHOUT_DIGEST if unknown else replay.HARDEST
        for (split, _), tally in own.items():
            blocks = replay.witnesses(tally, hardest if split == "test" else 0)
            for block in [block for block in blocks if block < entry.available(split)]:
                drawn = self._draw(entry.source, split, range(block, block + 1))
                if change := replay.change_in(entry, tally, drawn):
                    return change
        for tally in unknown:
            tally.identities, tally.is_saved = [identity], False
            self.note(
                "An earlier release stored the scores of {}, and knew its code in another way. It "
                "gave the same scores on its hardest blocks, so they are kept.",
                entry.label,
            )
        return None

    def _review_outdated(self, entry: Entry) -> None:
        """An earlier revision's figures stand while they are whole, and are never added to."""
        run = self.run
        scored, tuning = (run.tallies[split, entry.key] for split in SPLITS)
        if not (scored.is_outdated or tuning.is_outdated):
            return
        is_whole = scored.blocks >= run.stops()[entry.key].blocks["test"]
        if scored.is_outdated and is_whole and not run.plan.measures:
            self.note(
                "The figures of {} are those of an earlier release, and it has improved since. For "
                "today's, give the study a new `output_dir`.",
                entry.label,
            )
        else:
            self.note("{} has improved since it last ran, so it was run again.", entry.label)
            run.tallies |= self._fresh(entry)


def _revised(identity: Any, revision: int) -> Any:
    return identity if revision == 1 else [identity, revision]


def _own(entry: Entry, tallies: Tallies) -> Tallies:
    """Stored blocks that are divided in another way than before have another origin."""
    found = {split: tallies.get((split, entry.key)) for split in SPLITS}
    return {
        (split, entry.key): tally
        for split, tally in found.items()
        if tally and tally.blocks and tally.origin == entry.source.origin(split)
    }


def _has_retired_digest(tally: Tally) -> bool:
    """Format version 2 knew the user's detector by 16 digits, and three of its settings."""
    first = tally.identities[0]
    return (
        isinstance(first, list) and len(first) == 4 and bool(re.fullmatch("[0-9a-f]{16}", first[0]))
    )
