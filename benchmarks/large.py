"""Each detector at L = 256 and M = 128: its peak memory with 20,000 devices, and its time over that
with 2,000. As many are active in both.

Usage: python benchmarks/large.py
"""

import multiprocessing
from functools import partial

import torch
from measure import peak_megabytes, seconds

import gfd_torch as gfd
from gfd_torch import catalogue
from gfd_torch.methods.method import build
from gfd_torch.reporting.tables import aligned
from gfd_torch.sources.simulated import Simulated


def timed(name: str, devices: int) -> float:
    scenario = gfd.Scenario(
        num_devices=devices,
        activity=gfd.IndependentPrior(100 / devices),
        pilot_length=256,
        num_antennas=128,
    )
    y, pilots, gains, noise, _ = scenario.sample(2)
    detector = build(gfd.Method(name), Simulated(scenario).offers(), scenario).call
    return seconds(partial(detector, y, pilots, gains, noise), 2) / 2


def measure(name: str) -> dict[str, str]:
    """It has a process to itself."""
    torch.set_num_threads(1)
    few, many = timed(name, 2_000), timed(name, 20_000)
    return {
        "Detector": (catalogue.CLASSICAL.get(name) or gfd.Universal).label,
        "Seconds per block": f"{many:.2f}",
        "Over 2,000 devices": f"{many / few:.1f}",
        "Peak of the process, MB": f"{peak_megabytes():.0f}",
    }


def table() -> list[dict[str, str]]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return [pool.apply(measure, (name,)) for name in [*catalogue.CLASSICAL, "universal"]]


if __name__ == "__main__":
    print(aligned(table()))
