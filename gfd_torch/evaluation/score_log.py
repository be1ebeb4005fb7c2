"""Keeping a detector's scores for any number of blocks, in little memory."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from gfd_torch.evaluation.curve import Curve, ErrorCurve, Ranked

Arrays = dict[str, np.ndarray]
# From scores and labels, both [B, N], to a value or a row for each block.
PerBlock = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Every score is kept until there are more than WHOLE. From then on they are thinned, PAGE at a
# time. A page keeps the EXACT lowest scores of active devices and highest of idle ones. Further
# on, the r-th stands for r / FINENESS others, so a count is off by at most 1 / (2 FINENESS).
WHOLE, PAGE, EXACT, FINENESS = 6 * 2**20, 2**20, 1024, 256


class Rows:
    """Named arrays of one length, which grow at the end without being copied each time."""

    def __init__(self, arrays: Mapping[str, np.ndarray] | None = None) -> None:
        self._buffers = dict(arrays or {})
        self._length = min(map(len, self._buffers.values()), default=0)

    def __len__(self) -> int:
        return self._length

    def add(self, piece: Mapping[str, np.ndarray]) -> None:
        start, stop = self._length, self._length + min(map(len, piece.values()))
        for name, values in piece.items():
            old = self._buffers.get(name, values[:0])
            if stop > len(old) or not np.can_cast(values.dtype, old.dtype):
                grown = np.empty((stop + stop // 4, *values.shape[1:]), np.result_type(old, values))
                grown[:start] = old[:start]
                self._buffers[name] = grown
            self._buffers[name][start:stop] = values
        self._length = stop

    def drop(self, count: int) -> None:
        """Forgets the first rows. A buffer that is not far too large is kept for the next ones."""
        for name, rest in self.arrays(slice(count, None)).items():
            if len(self._buffers[name]) > 3 * len(rest):
                self._buffers[name] = rest.copy()
            else:
                self._buffers[name][: len(rest)] = rest
        self._length -= count

    def arrays(self, rows: slice = slice(None)) -> Arrays:
        return {name: buffer[: self._length][rows] for name, buffer in self._buffers.items()}


class ScoreLog:
    """Scores and labels, block by block. What it keeps depends on their number alone, and not on
    how they were batched.

    Args:
        per_block: What must be worked out from a block's scores before they are thinned.
        stored: The `parts` of an earlier log.

    Attributes:
        parts: "whole" has the last blocks as they came. For the blocks before them, "on" and
            "off" have the scores that were kept, and "thinned" has the `per_block` values.
    """

    def __init__(
        self, per_block: Mapping[str, PerBlock], stored: Mapping[str, Arrays] | None = None
    ) -> None:
        self._per_block = {"active": _count_active, **per_block}
        names = "whole", "thinned", "on", "off"
        self.parts = {name: Rows((stored or {}).get(name)) for name in names}

    def __len__(self) -> int:
        return self.thinned + len(self.parts["whole"])

    @property
    def thinned(self) -> int:
        return len(self.parts["thinned"])

    @property
    def _devices(self) -> int:
        return self.parts["whole"].arrays()["scores"].shape[1]

    @property
    def _page(self) -> int:
        return max(PAGE // self._devices, 1)

    def add(
        self, scores: np.ndarray, active: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        """Weighted scores are few, and are never thinned."""
        if weights is not None:
            return self.parts["whole"].add({"scores": scores, "active": active, "weights": weights})
        self.parts["whole"].add({"scores": scores, "active": active})
        # The last page stays whole, since a study may stop anywhere in it.
        pages = len(self.parts["whole"]) // self._page - 1
        if len(self) * self._devices > WHOLE and pages > 0:
            whole, page = self.parts["whole"], self._page
            for start in range(0, pages * page, page):
                arrays = whole.arrays(slice(start, start + page))
                scores, active = arrays["scores"], arrays["active"]
                for name, points in _thinned(scores, active, self.thinned).items():
                    self.parts[name].add(points)
                values = {name: of(scores, active) for name, of in self._per_block.items()}
                self.parts["thinned"].add(values)
            whole.drop(pages * page)

    def usable(self, blocks: int) -> int:
        """The least number from `blocks` up that does not divide a thinned page."""
        return blocks if blocks >= self.thinned else -(-blocks // self._page) * self._page

    def whole(self, blocks: range) -> tuple[np.ndarray, np.ndarray] | None:
        """The scores and labels of some blocks, if all of them are still there."""
        if blocks.start < self.thinned or blocks.stop > len(self):
            return None
        rows = slice(blocks.start - self.thinned, blocks.stop - self.thinned)
        arrays = self.parts["whole"].arrays(rows)
        return arrays["scores"], arrays["active"]

    def kept(self, block: int) -> np.ndarray:
        """The scores that are left of a thinned block, in no order."""
        parts = self.parts["on"].arrays(), self.parts["off"].arrays()
        return np.concatenate([part["scores"][part["blocks"] == block] for part in parts if part])

    def per_block(self, name: str, blocks: int) -> np.ndarray:
        values = self._per_block[name](*self._whole_before(blocks))
        if not self.thinned:
            return values
        return np.concatenate([self.parts["thinned"].arrays(slice(blocks))[name], values])

    def curve(self, blocks: int) -> ErrorCurve:
        """That of the first `blocks`."""
        scores, active = self._whole_before(blocks)
        if not self.thinned:
            return Curve(scores, active)
        # The last pages are thinned for it too, so that it is the same if the log is longer.
        pages = [{name: self.parts[name].arrays() for name in ("on", "off")}]
        for start in range(0, len(scores), self._page):
            rows = slice(start, start + self._page)
            pages.append(_thinned(scores[rows], active[rows], self.thinned + start))

        def ranked(name: str) -> Ranked:
            points = {key: np.concatenate([p[name][key] for p in pages]) for key in pages[0][name]}
            is_wanted = points["blocks"] < blocks
            return Ranked(**{key: values[is_wanted] for key, values in points.items()})

        counts = self.per_block("active", blocks)
        return ErrorCurve(ranked("on"), ranked("off"), counts, self._devices, self._page)

    def _whole_before(self, blocks: int) -> tuple[np.ndarray, np.ndarray]:
        arrays = self.parts["whole"].arrays(slice(max(blocks - self.thinned, 0)))
        return arrays["scores"], arrays["active"]


def _thinned(scores: np.ndarray, active: np.ndarray, first: int) -> dict[str, Arrays]:
    """What is kept of one page, whose first block has the number `first`."""
    points = {}
    for name, kind, direction in (("on", active, 1), ("off", ~active, -1)):
        places = np.flatnonzero(kind)
        ranks, weights = _kept_ranks(len(places))
        kept = places[scores.ravel()[places].argsort()[::direction][ranks]]
        blocks = (first + kept // scores.shape[1]).astype(np.int32)
        points[name] = {"scores": scores.ravel()[kept], "blocks": blocks, "weights": weights}
    return points


def _count_active(scores: np.ndarray, active: np.ndarray) -> np.ndarray:
    return active.sum(1, np.int32)


def _kept_ranks(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of `count` scores to keep, counted from the likeliest error on, and their weights."""
    starts = _group_starts()
    edges = np.unique(np.r_[starts[starts < count], max(count - 1, 0), count])  # the last is alone
    weights = np.diff(edges).astype(np.int32)
    # The first group is kept by its first score, so that no error before that goes uncounted.
    return edges[:-1] + np.where(edges[:-1] == EXACT, 0, weights // 2), weights


@cache
def _group_starts() -> np.ndarray:
    starts = list(range(EXACT + 1))
    while starts[-1] < 2**31:
        starts.append(starts[-1] + max(starts[-1] // FINENESS, 2))
    return np.array(starts)
