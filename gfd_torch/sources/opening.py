"""Turning whatever the user passed into a source."""

import inspect
import os
from collections.abc import Iterable, Mapping
from typing import Any

from gfd_torch._random import seeded
from gfd_torch.detectors.plausibility import CHECKED_BLOCKS, check_sample, sample_of
from gfd_torch.simulation import Scenario
from gfd_torch.sources import generated
from gfd_torch.sources.base import Drawing, Source
from gfd_torch.sources.data import Data
from gfd_torch.sources.files import LabelledFile
from gfd_torch.sources.mixture import Mixed, Mixture
from gfd_torch.sources.own import as_arrays
from gfd_torch.sources.simulated import Simulated
from gfd_torch.sources.stored import InMemory


def open_source(given: Any, seed: int, needed: float) -> Source:
    """`needed` is how many blocks to take from a stream that can be read only once."""
    if isinstance(given, Source):
        return given
    if isinstance(given, Scenario):
        return Simulated(given)
    if isinstance(given, Mixture):
        return Mixed(given)
    data = given if isinstance(given, Data) else Data(given)
    blocks = data.blocks
    if isinstance(blocks, str | os.PathLike):
        return LabelledFile(data)
    source: Source
    if callable(blocks) and (
        generated.takes_seed(blocks) or not inspect.isgeneratorfunction(blocks)
    ):
        source = generated.Generated(data, seed)
    elif _is_one_batch(blocks):
        source = InMemory(data, as_arrays(blocks, data))
    elif callable(blocks) or isinstance(blocks, Iterable) or hasattr(blocks, "__getitem__"):
        with seeded(seed):
            stream = (
                generated.call_generator(blocks, {}, int(needed)) if callable(blocks) else blocks
            )
            count = float("inf") if hasattr(stream, "__len__") else needed
            source = InMemory(data, generated.spool(stream, data, count))
    else:
        raise TypeError(
            "Expected the source to be a Scenario, a Batch, the path of a labelled file, or a "
            f"function generate(n, seed), but got {blocks!r:.60}."
        )
    if data.check:
        y, pilots, gains, noise, _ = source.first_blocks(CHECKED_BLOCKS, Drawing(seed))[0]
        sample = sample_of(y, pilots, gains, noise, source.cooperative, None, source.signal)
        check_sample(sample, source.signal, data._decibels(), isinstance(source, InMemory))
    return source


def _is_one_batch(blocks: Any) -> bool:
    if isinstance(blocks, tuple | list) and blocks:
        return hasattr(blocks[0], "shape")
    return isinstance(blocks, Mapping)
