"""A run's folder is locked, and a generator is known by its blocks."""

import pytest
import torch
from helpers import small

from gfd_torch.runs import locked
from gfd_torch.sources.base import CHECKSUM_TOLERANCE, block_checksums
from gfd_torch.sources.opening import open_source


def test_a_folder_has_one_run_at_a_time(tmp_path):
    with locked(tmp_path / "a"), locked(tmp_path / "b"):
        second = locked(tmp_path / "a")
        with pytest.raises(ValueError, match="Another run is using"):
            second.__enter__()
    with locked(tmp_path / "a"):
        pass


def test_checksums_see_any_change_but_rounding():
    batch = small(cooperative=True).sample(6)
    plain = block_checksums(batch)

    def moved(**changes):
        return abs(block_checksums(batch._replace(**changes)) - plain).max() > CHECKSUM_TOLERANCE

    assert not moved(y=batch.y.to(torch.complex64), gains=batch.gains.float())
    assert moved(y=batch.y * (0.01j + 1) / abs(0.01j + 1)) and moved(y=batch.y * 1.01)
    assert moved(y=batch.y[:, 0]) and moved(pilots=batch.pilots.conj())
    assert moved(noise_power=batch.noise_power * 1.01) and moved(activity=batch.activity.flip(1))
    assert block_checksums(batch.take(slice(2, 3))) == pytest.approx(plain[2])


def test_a_generator_is_known_by_its_blocks_and_not_by_its_code():
    def generate(n, seed):
        return small().sample(n, seed)

    def rewritten(n, seed):
        """The same blocks."""
        return tuple(small().sample(n, seed=seed))

    def turned(n, seed):
        return (batch := generate(n, seed))._replace(y=batch.y * 1j)

    first, same, other = (open_source(f, 0, 1).identity() for f in (generate, rewritten, turned))
    assert first == same != other
