"""Checking stored results by making a few of them again.

No digest of code sees everything that can change a score. So before a study reuses a detector's
results, it draws a few of their blocks again and runs the detector on them: the first, the last,
the two with most errors, and the one that took most iterations.
"""

import numpy as np

from gfd_torch.methods import DetectorError
from gfd_torch.sources.base import CHECKSUM_TOLERANCE
from gfd_torch.studies.entries import Drawn, Entry
from gfd_torch.studies.tally import Tally

HARDEST = 2
# How far scores may move, as a share of their size or spread. The user's may differ by rounding,
# and a built-in detector's by its tolerance, as it does between its two backends.
_ROUNDING, _TOLERANCE = {4: 1e-3, 8: 1e-6}, 0.02


def witnesses(tally: Tally, hardest: int = HARDEST) -> list[int]:
    """The blocks to make again."""
    chosen = {0, tally.blocks - 1}
    if hardest:
        curve = tally.curve()
        chosen |= {*np.argsort(-curve.errors(curve.best().middle()), kind="stable")[:hardest]}
        chosen.add(np.nan_to_num(tally.per_block(tally.blocks, "iterations")).argmax())
    return sorted(map(int, chosen))


def change_in(entry: Entry, tally: Tally, drawn: Drawn) -> str | None:
    """What is not as it was for one stored block, in words that follow the entry's name."""
    block, scored = drawn.blocks.start, entry.source.scored_devices
    active = drawn.batch.activity[:, :scored].numpy(force=True)
    stored = tally.scores.whole(drawn.blocks)
    # Format version 2 has no checksums, and version 1 only counted the active devices.
    checksum = tally.per_block(block + 1, "checksum")[-1]
    known = np.sort if tally.coarse else np.asarray
    has_other_labels = stored and not np.array_equal(known(active), known(stored[1]))
    if has_other_labels or abs(checksum - drawn.checksums[0]) > CHECKSUM_TOLERANCE:
        return "was scored on other blocks"
    if entry.pinned or tally.coarse or tally.is_outdated:
        return None
    try:
        scores = entry.score(drawn).scores[0, :scored].numpy()
    except DetectorError:
        return "fails on a block that it had scored"
    return None if _agree(entry, scores, tally, block) else "no longer gives its stored scores"


def _agree(entry: Entry, scores: np.ndarray, tally: Tally, block: int) -> bool:
    finite = scores[np.isfinite(scores)]
    spread = np.ptp(finite) if len(finite) else 0.0
    if entry.known_as == "own":
        relative = _ROUNDING[scores.itemsize]
        absolute = relative * min(spread, np.median(abs(finite)) + 1e-3 * spread) if spread else 0.0
    else:
        relative, absolute = 0.0, _TOLERANCE * max(spread, entry.has_threshold)
    if stored := tally.scores.whole(range(block, block + 1)):
        return bool(np.isclose(scores, stored[0][0], relative, absolute).all())
    kept = tally.scores.kept(block)[:, None]
    return bool(np.isclose(scores, kept, relative, absolute).any(1).all())
