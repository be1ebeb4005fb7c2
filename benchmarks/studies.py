"""What a study costs beside its detectors: memory, resuming, and a sweep of one option.

Usage: python benchmarks/studies.py [memory] [resume] [options]
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import gfd_torch as gfd

CELL: dict[str, Any] = {"num_devices": 100, "interferer_density": 0, "snr_db": 0}


def _timed(*arguments: Any, **settings: Any) -> float:
    start = time.process_time()
    gfd.compare(*arguments, progress=False, **settings)
    return time.process_time() - start


def _cheap_blocks(n: int, generator: torch.Generator) -> dict[str, Any]:
    """Memory depends on the number of scores alone, so the blocks carry little but them."""
    active = torch.rand(1024, 100, generator=generator) < 0.1
    evidence = 4 * active + torch.randn(2, 1024, 100, generator=generator, dtype=torch.float64)
    y = torch.randn(1024, 1, 1, generator=generator, dtype=torch.complex128)
    fields = {"y": y, "pilots": torch.ones(1, 100), "gains": torch.ones(100), "noise_power": 1.0}
    return fields | {"activity": active, "first": evidence[0], "second": evidence[1]}


def _peak_and_disk(blocks: int) -> tuple[float, float]:
    detectors = {"a": lambda y, first: first, "b": lambda y, second: second}
    source = gfd.Data(_cheap_blocks, check=False)
    with tempfile.TemporaryDirectory() as folder:
        _timed(detectors, source, realizations=blocks, batch_size=256, output_dir=folder)
        disk = sum(path.stat().st_size for path in Path(folder).rglob("*"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, disk / 1e6


def memory() -> None:
    for blocks in (10_000, 1_000_000):
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            peak, disk = fresh.apply(_peak_and_disk, (blocks,))
        print(f"{blocks:,} blocks, two detectors: {peak:.0f} MB at most, {disk:.0f} MB of disk")


def resume() -> None:
    small = gfd.Scenario(pilot_length=16, num_antennas=8, **CELL)
    for name, scenario in {"100 devices": small, "The paper": gfd.Scenario()}.items():
        detectors = ["covariance_ml", "joint_map"]
        with tempfile.TemporaryDirectory() as warm, tempfile.TemporaryDirectory() as folder:
            _timed(detectors, scenario, realizations=4, output_dir=warm)
            first, *later = (_timed(detectors, scenario, output_dir=folder) for _ in range(4))
        again = sorted(later)[1]  # the median
        print(f"{name}: resuming 2,000 blocks takes {again / first:.3f} of their {first:.1f} s")


def options() -> None:
    scenario, spent = gfd.Scenario(pilot_length=16, num_antennas=32, **CELL), [0.0]

    def mine(y: Tensor, pilots: Tensor, gains: Tensor, noise_power: float, scale: int = 1) -> Any:
        start = time.process_time()
        scores = scale * gfd.CovarianceML()(y, pilots, gains, noise_power).activity
        spent[0] += time.process_time() - start
        return scores

    _timed([mine, "ep"], scenario, realizations=4)
    for values in ([1], [1, 2, 3, 4, 5]):
        spent[0] = 0.0
        total = _timed([mine, "ep"], scenario, sweep={"mine.scale": values})
        print(
            f"{len(values)} value(s): {spent[0]:.2f} s in it, {total - spent[0]:.2f} s in the rest"
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    for part in (memory, resume, options):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
