"""The random generators of many blocks at once.

NumPy's `SeedSequence` takes as long to seed a small block as the block takes to draw. So its hash,
which NumPy promises to keep, is worked out here for a whole run of blocks.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence
from numpy.random.bit_generator import ISpawnableSeedSequence

from gfd_torch.simulation.randomness import generator

# The first value and the multiplier of the hash, as it takes in words and as it gives them out.
_TAKING, _GIVING = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)
_MIX_LEFT, _MIX_RIGHT = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)
_POOL_WORDS, _STATE_WORDS, _WORD = 4, 6, 2**32
_LEAST_BLOCKS = 4  # for fewer, NumPy's own way is the quicker


def generators(seed: int, stream: int, blocks: range, *more: int) -> list[Generator]:
    """The same as `generator(seed, stream, block, *more)` for each of the `blocks`."""
    if len(blocks) < _LEAST_BLOCKS or max(stream, blocks[-1], *more) >= _WORD:
        return [generator(seed, stream, block, *more) for block in blocks]
    pool = SeedSequence(seed, spawn_key=(stream,)).pool
    taken = max(-(-int(seed).bit_length() // 32), _POOL_WORDS) + 1
    for position, word in enumerate((blocks, *([word] for word in more)), taken):
        words = np.array(word, np.uint32)[:, None]
        hashed = _hash(words, _TAKING, _POOL_WORDS * position, _POOL_WORDS)
        pool = _fold(_MIX_LEFT * pool - _MIX_RIGHT * hashed)
    words = _hash(pool[:, np.arange(_STATE_WORDS) % _POOL_WORDS], _GIVING, 0, _STATE_WORDS)
    states = np.ascontiguousarray(words, "<u4").view("<u8").astype(np.uint64)
    seeds: Any = (
        _Hashed(state, seed, (stream, block, *more))
        for state, block in zip(states, blocks, strict=True)
    )
    return [Generator(SFC64(hashed)) for hashed in seeds]


def _hash(words: np.ndarray, constants: tuple[int, int], done: int, count: int) -> np.ndarray:
    """The next `count` steps along the last axis, after `done` earlier ones."""
    first, multiplier = constants
    steps = range(done, done + count + 1)
    factors = np.array([first * pow(multiplier, k, _WORD) % _WORD for k in steps], np.uint32)
    return _fold((words ^ factors[:-1]) * factors[1:])


def _fold(words: np.ndarray) -> np.ndarray:
    return words ^ (words >> np.uint32(16))


class _Hashed(ISpawnableSeedSequence):
    """A `SeedSequence` whose state for SFC64 is known. Anything else is left to the real one."""

    def __init__(self, state: np.ndarray, seed: int, key: tuple[int, ...]) -> None:
        self._state, self.entropy, self.spawn_key = state, seed, key

    @cached_property
    def _real(self) -> SeedSequence:
        return SeedSequence(self.entropy, spawn_key=self.spawn_key)

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        if n_words == len(self._state) and dtype is np.uint64:
            return self._state
        return self._real.generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        return self._real.spawn(n_children)
