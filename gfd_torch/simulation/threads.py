"""Sharing blocks among threads, with the same digits for any number of them."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def map_in_threads(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """A thread for each item, in which torch keeps to that one thread.

    Otherwise BLAS and LAPACK would split a matrix among threads, which changes its rounding.
    """
    threads, inference = torch.get_num_threads(), torch.is_inference_mode_enabled()

    def run(item: _Item) -> _Result:
        if torch.get_num_threads() > 1:
            torch.set_num_threads(1)
        with torch.inference_mode(inference):  # a new thread does not inherit it
            return function(item)

    try:
        if len(items) == 1:
            return [run(items[0])]
        # A pool made for each call survives a fork.
        with ThreadPoolExecutor(len(items) - 1) as pool:
            others = [pool.submit(run, item) for item in items[1:]]
            return [run(items[0]), *(other.result() for other in others)]
    finally:
        if threads > 1:
            torch.set_num_threads(threads)
