"""A user's generator as a source."""

import tempfile
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch

from gfd_torch import _naming
from gfd_torch._random import seeded
from gfd_torch.simulation import Batch
from gfd_torch.simulation.sampling import SPLITS
from gfd_torch.sources.base import Drawing
from gfd_torch.sources.data import Data
from gfd_torch.sources.own import Arrays, OwnSource, as_arrays, as_batch, join, take

# A generator is always asked for this many blocks, so that none depends on the batch size.
PAGE = 32
_RANDOMNESS = ("seed", "rng", "generator")
_COUNTS = ("n", "count", "size", "blocks", "num_blocks", "n_blocks", "batch_size", "realizations")
_LARGEST_SPOOL = 2**33


def takes_seed(function: Callable[..., Any]) -> bool:
    return any(name in _RANDOMNESS for name in _naming.parameters(function))


def call_generator(function: Callable[..., Any], offered: dict[str, Any], count: int) -> Any:
    """Passes what the function names, and `count` as its first other argument."""
    parameters = _naming.parameters(function)
    given = {name: value for name, value in offered.items() if name in parameters}
    needed = _naming.required(function)
    wanted = [name for name in parameters if name in (*needed, *_COUNTS) and name not in given]
    if len(wanted) > 1 and wanted[1] in needed:
        raise ValueError(
            f"A generator is called as generate(n, seed), but this one also needs `{wanted[1]}`. "
            "Give that a default, or bind it with functools.partial."
        )
    return function(**given, **dict.fromkeys(wanted[:1], count))


class Generated(OwnSource):
    """Calls a function for each page of blocks, with a seed that no other page or split has."""

    def __init__(self, data: Data, seed: int) -> None:
        self.data, self.page_size = data, PAGE
        self._last: tuple[Any, Arrays] | None = None
        self._seed = seed
        self.first = self._generate(seed, "test", 0)
        self.page_size = len(self.first["y"])
        super().__init__(data, self.first)
        self._noise = self.first["noise_power"].flatten()[0]
        self._repeats = torch.equal(self.first["y"], self._generate(seed, "test", 0)["y"])
        if torch.equal(self.first["y"], self._generate(seed, "tune", 0)["y"]):
            raise ValueError(
                "The generator returns the same blocks whatever its seed, so thresholds would be "
                "tuned on the blocks that are scored. Write it as generate(n, seed), and draw "
                "from that seed."
            )
        if not self._repeats:
            warnings.warn(
                "The generator gives other blocks each time, so this run cannot be repeated or "
                "resumed. Write it as generate(n, seed), and draw from that seed.",
                stacklevel=2,
            )

    def identity(self) -> dict[str, Any]:
        """Its first blocks, and not its code: an edit counts only if it changes the blocks."""
        # Few digits, so that another machine's rounding does not count.
        sums = [
            f"{np.abs(_widest(*item)).sum():.6g}" for item in self.identifying(self.first).items()
        ]
        return {
            "generator": self.checksum(self._seed) if self._repeats else uuid.uuid4().hex,
            "first_blocks": sums,
            "scored_devices": self.scored_devices,
        } | self.signal.keys()

    def draw(self, split: str, blocks: range, how: Drawing) -> tuple[Batch, None]:
        parts = []
        for page in range(blocks.start // self.page_size, (blocks.stop - 1) // self.page_size + 1):
            if self._last is None or self._last[0] != (how.seed, split, page):
                self._last = (how.seed, split, page), self._generate(how.seed, split, page)
            start, arrays = page * self.page_size, self._last[1]
            if len(arrays["y"]) != self.page_size:
                raise ValueError(
                    f"The generator gave {self.page_size} blocks at first and {len(arrays['y'])} "
                    "later. It must give the same number each time."
                )
            parts.append(take(arrays, slice(max(blocks.start - start, 0), blocks.stop - start)))
        arrays = join([take(self.first, slice(0)), *parts])
        return as_batch(arrays, how, bool((arrays["noise_power"] == self._noise).all())), None

    def _generate(self, seed: int, split: str, page: int) -> Arrays:
        function, stream = self.data.blocks, SPLITS.index(split)
        # The last two bits tell the splits apart, so they share no seed however long the run is.
        own = (int(np.random.SeedSequence(seed).generate_state(1)[0]) + page) % 2**29 * 4 + stream
        numbered = {"start", "split"} <= _naming.parameters(function).keys()
        offered = {
            "seed": seed if numbered else own,
            "rng": np.random.default_rng(own),
            "generator": torch.Generator().manual_seed(own),
            "split": split,
            "start": page * self.page_size,
        }
        with seeded(own):
            made = call_generator(function, offered, self.page_size)
            if not isinstance(made, Iterator):
                return {name: array.cpu() for name, array in as_arrays(made, self.data).items()}
            return join(list(_first(made, self.data, self.page_size)))


def _first(stream: Iterable[Any], data: Data, count: float) -> Iterator[Arrays]:
    seen = 0
    for item in stream:
        arrays = as_arrays(item, data)
        arrays = take(arrays, slice(int(min(len(arrays["y"]), count - seen))))
        yield {name: array.cpu() for name, array in arrays.items()}
        if (seen := seen + len(arrays["y"])) >= count:
            return
    if not seen:
        raise ValueError("The generator gave no blocks. If it was used before, make a new one.")


def spool(stream: Iterable[Any], data: Data, count: float) -> Arrays:
    """The first `count` blocks of a stream that can be read only once, kept in temporary files."""
    with ExitStack() as resources:
        files: dict[str, Any] = {}
        size = 0
        for arrays in _first(stream, data, count):
            if not files:
                empty = take(arrays, slice(0))
                files = {name: resources.enter_context(tempfile.TemporaryFile()) for name in empty}
            empty = join([empty, take(arrays, slice(0))])  # checks the sizes
            for name in empty:
                size += files[name].write(_widest(name, arrays[name]).tobytes())
            if size > _LARGEST_SPOOL:
                warnings.warn(
                    f"Only the first {_LARGEST_SPOOL >> 30} GiB of the stream are used. A function "
                    "generate(n, seed) has no such limit.",
                    stacklevel=2,
                )
                break
        spooled = {}
        for name in empty:
            files[name].flush()
            mapped = np.memmap(files[name], _widest(name, empty[name]).dtype, "c")
            spooled[name] = torch.from_numpy(mapped).view(-1, *empty[name].shape[1:])
        return spooled


def _widest(name: str, array: torch.Tensor) -> np.ndarray:
    """Items may differ in type, and a file has one."""
    kind = torch.bool if array.dtype == torch.bool or name == "activity" else torch.long
    if array.is_complex() or name in ("y", "pilots", "line_of_sight"):
        kind = torch.complex128
    elif name != "activity" and (array.is_floating_point() or name in ("gains", "noise_power")):
        kind = torch.float64
    return array.to(kind).numpy(force=True)
