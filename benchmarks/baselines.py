"""SOMP, CL-MP, M-SBL and VAMP on one thread, against plain NumPy versions.

Usage: python benchmarks/baselines.py [speed] [errors] [large]

speed:  With default settings. NumPy does as many iterations on each block as the detector did.
errors: Marata, Ollila and Alves's set-up, where the 50 highest scores are declared active.
large:  VAMP and AMP with 20,000 devices.
"""

import os
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads

import numpy as np
import numpy_baselines
import torch
from measure import seconds

import gfd_torch as gfd
from gfd_torch.reporting.tables import aligned

# Devices, active devices, pilot symbols, antennas, and the blocks to time.
SIZES = ((200, 12, 24, 64, 32), (1000, 50, 64, 40, 12))


def draw(devices: int, active: int, length: int, antennas: int, blocks: int, seed: int = 0) -> Any:
    """y, QPSK pilots, gains uniform on -15 to 0 dB, and the activity. The noise power is 1."""
    rng = np.random.default_rng(seed)

    def gaussian(*shape: int) -> np.ndarray:
        return rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]

    pilots = np.exp(0.5j * np.pi * (rng.integers(4, size=(blocks, length, devices)) + 0.5))
    gains = 10 ** rng.uniform(-1.5, 0, (blocks, devices))
    truth = rng.random((blocks, devices)).argsort() < active
    channels = np.sqrt(gains * truth)[..., None] * gaussian(blocks, devices, antennas)
    return pilots @ channels + gaussian(blocks, length, antennas), pilots, gains, truth


def found_among_highest(scores: Any, truth: np.ndarray) -> np.ndarray:
    highest = np.argsort(-np.asarray(scores, float))[:, : truth[0].sum()]
    return np.take_along_axis(truth, highest, 1)


def looped(name: str, iterations: list[int], y: Any, pilots: Any, gains: Any) -> list[np.ndarray]:
    plain = getattr(numpy_baselines, name)
    return [
        plain(y[b], pilots[b], iterations[b], *([gains[b]] if name == "vamp" else []))
        for b in range(len(y))
    ]


def speed() -> Iterator[dict[str, str]]:
    for devices, active, length, antennas, blocks in SIZES:
        y, pilots, gains, truth = draw(devices, active, length, antennas, blocks)
        for detector in (gfd.SOMP(active), gfd.CLMP(active), gfd.SBL(), gfd.VAMP()):
            given = torch.from_numpy(gains) if detector.name == "vamp" else None
            ours = partial(detector, torch.from_numpy(y), torch.from_numpy(pilots), given, 1.0)
            found = ours()
            plain = partial(looped, detector.name, found.iterations.tolist(), y, pilots, gains)
            misses = (1 - found_among_highest(s, truth).mean() for s in (found.activity, plain()))
            our_time, plain_time = seconds(ours), seconds(plain)
            yield {
                "N, L, M": f"{devices}, {length}, {antennas}",
                "Detector": detector.label,
                "ms per block": f"{1e3 * our_time / blocks:.3g}",
                "Times as fast as NumPy": f"{plain_time / our_time:.1f}",
                "Misses, ours and NumPy's": ", ".join(f"{rate:.3f}" for rate in misses),
            }


def errors() -> Iterator[dict[str, str]]:
    hits: dict[Any, list[Any]] = {d: [] for d in (gfd.SOMP(50), gfd.CLMP(50), gfd.CovarianceML())}
    for seed in range(20):
        y, pilots, _, truth = draw(1000, 50, 64, 40, 50, seed)
        for detector, parts in hits.items():
            parts.append(found_among_highest(detector(y, pilots, None, 1.0).activity, truth))
    for detector, parts in hits.items():
        found = np.concatenate(parts)
        margin = 1.96 * found.mean(1).std() / len(found) ** 0.5
        yield {
            "Detector, without gains": detector.label,
            "Miss rate": f"{1 - found.mean():.4f} ± {margin:.4f}",
            "Blocks with no error": f"{found.all(1).mean():.0%}",
        }


def large() -> Iterator[dict[str, str]]:
    prior = gfd.IndependentPrior(100 / 20_000)
    scenario = gfd.Scenario(num_devices=20_000, activity=prior, pilot_length=256, num_antennas=128)
    y, pilots, gains, noise, truth = scenario.sample(2)
    for detector in (gfd.AMP(prior), gfd.VAMP()):
        found = detector(y, pilots, gains, noise)
        decisions = found.activity >= 0.5
        yield {
            "Detector": detector.label,
            "Iterations": str(found.iterations.tolist()),
            "Converged": str(found.converged.tolist()),
            "Misses": f"{(truth & ~decisions).sum()} of {truth.sum()}",
            "False alarms": f"{(decisions & ~truth).sum()}",
        }


if __name__ == "__main__":
    tables = {"speed": speed, "errors": errors, "large": large}
    if not set(sys.argv[1:]) <= tables.keys():
        sys.exit(__doc__)
    torch.set_num_threads(1)
    for name in sys.argv[1:] or ["speed"]:
        print(aligned(list(tables[name]())), flush=True)
