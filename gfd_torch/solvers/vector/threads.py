"""Sharing blocks among torch's number of threads."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch


def share(blocks: np.ndarray, run: Callable[[Iterator[np.ndarray]], None]) -> None:
    """Calls `run` once on each thread, with pieces of `blocks` to take until none is left."""
    threads = min(torch.get_num_threads(), len(blocks))
    if threads == 1:
        run(iter([blocks]))
    elif threads:
        # The pieces are small, as blocks differ in cost. A pool of our own, made for each call,
        # leaves torch's thread count alone and survives a fork.
        pieces = iter(np.array_split(blocks, min(len(blocks), 16 * threads)))
        with ThreadPoolExecutor(threads - 1) as pool:
            helpers = [pool.submit(run, pieces) for _ in range(threads - 1)]
            run(pieces)
            for helper in helpers:
                helper.result()
