"""Sharing blocks among torch's number of threads."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from gfd_torch.solvers.vector.compiler import Kernel

# Python sees Ctrl-C only between calls of a kernel, so each should take about this long.
_SECONDS_PER_PIECE = 0.1
_MOST_GROWTH = 32
# Blocks differ in cost, so with several threads each takes at least this many pieces.
_PIECES_PER_THREAD = 16


class Pieces:
    """The blocks that no thread has taken yet. Each thread sizes its pieces by its own pace."""

    def __init__(self, blocks: np.ndarray, least: int, most: int) -> None:
        self._left, self._least, self._most, self._lock = blocks, least, most, threading.Lock()
        self.is_stopped = False

    def __iter__(self) -> Iterator[np.ndarray]:
        size = self._least
        while True:
            with self._lock:
                piece, self._left = self._left[:size], self._left[size:]
            began = time.perf_counter()
            yield piece  # an empty one still compiles the kernel
            if self.is_stopped or not len(self._left):
                return
            growth = _SECONDS_PER_PIECE / max(time.perf_counter() - began, 1e-6)
            size = min(max(int(size * min(growth, _MOST_GROWTH)), self._least), self._most)


def share(
    kernel: Kernel, blocks: np.ndarray, run: Callable[[Pieces], None], size: int | None = None
) -> None:
    """Calls `run` once on each thread, with pieces of `blocks` to give the kernel until none is
    left. `size` fixes the pieces' size, unless that would leave the threads too few."""
    if not kernel.is_ready:  # Ctrl-C could not stop another thread that was compiling
        run(Pieces(blocks[:0], 1, 1))
    threads = min(torch.get_num_threads(), len(blocks))
    most = -(-len(blocks) // (_PIECES_PER_THREAD * threads)) if threads > 1 else len(blocks)
    most = min(most, size or most)
    pieces = Pieces(blocks, most if size else 1, most)
    if threads == 1:
        run(pieces)
    elif threads:
        # Our own pool, made for each call, leaves torch's thread count alone and survives a fork.
        with ThreadPoolExecutor(threads - 1) as pool:
            try:
                helpers = [pool.submit(run, pieces) for _ in range(threads - 1)]
                run(pieces)
                for helper in helpers:
                    helper.result()
            finally:
                pieces.is_stopped = True
