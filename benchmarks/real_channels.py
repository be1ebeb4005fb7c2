"""Detectors under correlated antennas and impulsive noise, told of them or not.

Usage: python benchmarks/real_channels.py [wrong | told | needless | alarms | time]
"""

import sys
import time as clock
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any

import torch
from signals import CELL, shown

import gfd_torch as gfd
from gfd_torch import catalogue
from gfd_torch.reporting.tables import aligned
from gfd_torch.simulation.presets import presets

SPIKES = gfd.ImpulsiveNoise(0.02, 144)
CORRELATED = replace(CELL, fading=gfd.CorrelatedFading(0.9), signal=gfd.Beams())
WRONG: dict[str, dict[str, Any]] = {
    "The right model": {},
    "Correlation 0.9": {"fading": gfd.CorrelatedFading(0.9)},
    "Spread of 10°": {"fading": gfd.LocalScattering(10)},
    "Spikes": {"signal": SPIKES},
    "Gains 3 dB off": {"gain_error_db": 3},
    "2-bit ADC": {"adc_bits": 2},
}
Table = list[dict[str, str]]


def errors(detectors: dict[str, Any], source: Any, **options: Any) -> dict[str, dict[str, Any]]:
    rows = gfd.compare(detectors, source, genie=False, progress=False, **options).rows
    return {row["detector"]: row for row in rows}


def under(name: str, signal: Any) -> gfd.Method:
    return gfd.Method(name, options={"signal": signal})


def scattered_cell(n: int, seed: int) -> dict[str, Any]:
    """`CORRELATED` with directions that are uniform in angle, not in its sine. That is harder, as
    the devices near the array's ends crowd into the same beams."""
    generator = torch.Generator().manual_seed(seed)
    normal = partial(torch.randn, generator=generator, dtype=torch.complex128)
    uniform = partial(torch.rand, generator=generator, dtype=torch.float64)
    places = torch.arange(32, dtype=torch.float64)
    correlation = (0.9 ** (places[:, None] - places).abs()).to(torch.complex128)
    steering = torch.exp(1j * torch.pi * torch.sin(torch.pi * (uniform(n, 200, 1) - 0.5)) * places)
    root = torch.linalg.cholesky(correlation).mT
    # Each row of the root adds its own power to each beam.
    powers = sum(torch.fft.fft(row * steering, norm="ortho").abs().square() for row in root)
    pilots, activity, gains = normal(n, 30, 200), uniform(n, 200) < 0.1, torch.full((n, 200), 0.1)
    channels = (gains * activity).sqrt()[..., None] * (normal(n, 200, 32) @ root) * steering
    y = pilots @ channels + normal(n, 30, 32)
    blocks = {"y": y, "pilots": pilots, "gains": gains, "noise_power": 1.0, "activity": activity}
    return blocks | {"beam_powers": powers}


def sparse_network(n: int, seed: int, signal: Any = SPIKES) -> dict[str, Any]:
    """800 devices, of which 1% are active, with gains uniform on -14 to 0 dB."""
    generator = torch.Generator().manual_seed(seed)
    normal = partial(torch.randn, generator=generator, dtype=torch.complex128)
    uniform = partial(torch.rand, generator=generator, dtype=torch.float64)
    pilots, gains = normal(n, 30, 800), 10 ** (-1.4 * uniform(n, 800))
    activity = uniform(n, 800) < 0.01
    noise = (
        normal(n, 30, 30) * (uniform(n, 30, 30) < signal.share).mul(signal.power - 1).add(1) ** 0.5
    )
    y = (pilots * (gains * activity).sqrt()[:, None]) @ normal(n, 800, 30) + noise
    return {"y": y, "pilots": pilots, "gains": gains, "noise_power": 1.0, "activity": activity}


def wrong(blocks: int = 200) -> Table:
    """Every detector under each wrong model, of which none is told. Errors are per thousand."""
    detectors = {name: under(name, None) for name in (*catalogue.CLASSICAL, "universal")}
    table = {name: {"Detector": f"`{name}`"} for name in detectors}
    for case, changes in WRONG.items():
        for name, row in errors(detectors, replace(CELL, **changes), realizations=blocks).items():
            error, low, high = (1e3 * row[f"held_out_{k}"] for k in ("error", "ci_low", "ci_high"))
            digits = int(error < 20)
            table[name][case] = f"{error:.{digits}f} [{low:.{digits}f}, {high:.{digits}f}]"
    return list(table.values())


def told(blocks: int = 800) -> Table:
    """What each model wins back."""
    correlated = gfd.Data(scattered_cell, signal=gfd.Beams(), check=False)
    spiky = gfd.Data(sparse_network, check=False)
    # With no prior on the interference, EP and Gibbs let it take up some of the spikes.
    both, activity = (CELL.activity, CELL.interference_prior()), (gfd.IndependentPrior(0.01),)
    cases: dict[str, tuple[Any, Any, tuple[Any, ...]]] = {
        "Correlated, unaware": (correlated, None, both),
        "`Beams(4)`": (correlated, gfd.Beams(4), both),
        "`Beams(1)`": (correlated, gfd.Beams(1), both),
        "Spikes, unaware": (spiky, None, activity),
        "`ImpulsiveNoise()`": (spiky, gfd.ImpulsiveNoise(), activity),
    }
    table = []
    for case, (source, signal, priors) in cases.items():
        detectors = {
            "ML": gfd.CovarianceML(signal=signal),
            "Joint ML": gfd.JointML(signal=signal),
            "EP": gfd.EP(*priors, signal=signal),
            "Gibbs": gfd.Gibbs(*priors, signal=signal),
        }
        rows = errors(detectors, source, realizations=blocks)
        table.append({"Blocks and model": case} | {k: shown(row) for k, row in rows.items()})
    return table


def needless(blocks: int = 500) -> Table:
    """Each model's errors over the plain detector's, where the plain model is right.

    Learned powers come from 100 draws of each device's channel.
    """
    batch, table = CELL.sample(blocks), []
    generator = torch.Generator().manual_seed(0)
    earlier = torch.randn(100, 200, 32, generator=generator, dtype=torch.complex128)
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "ImpulsiveNoise()": (gfd.ImpulsiveNoise(), {}),
        "Beams(1), true powers": (gfd.Beams(), {"beam_powers": torch.ones(200, 32)}),
        "Beams(4), learned powers": (gfd.Beams(4), {"beam_powers": gfd.beam_powers(earlier)}),
    }
    priors = CELL.activity, CELL.interference_prior()
    builders: dict[str, Callable[..., gfd.Detector]] = {
        "ML": gfd.CovarianceML,
        "Joint ML": gfd.JointML,
        "Joint MAP": partial(gfd.JointMAP, *priors),
        "EP": partial(gfd.EP, *priors),
        "Gibbs": partial(gfd.Gibbs, *priors),
    }

    def fewest(detector: gfd.Detector, **further: Any) -> int:
        scores = detector(*batch[:4], **further).activity
        return min(int(((scores > t / 50) != batch.activity).sum()) for t in range(50))

    plain = {label: fewest(build()) for label, build in builders.items()}
    for case, (signal, further) in cases.items():
        counts = {
            label: fewest(build(signal=signal), **further) for label, build in builders.items()
        }
        table.append({"Model": case} | {k: f"{n} / {plain[k]}" for k, n in counts.items()})
    return table


def alarms(blocks: int = 1000) -> Table:
    """How often `check_data` denies the model of right blocks, given them five at a time."""
    table = []
    for name in presets():
        scenario, count = gfd.Scenario.preset(name), 0
        step = 2 if scenario.num_devices > 1000 else 5  # all that it reads of a large network
        for start in range(0, blocks, step):
            y, pilots, gains, noise, _ = scenario.sample(step, start=start)
            with warnings.catch_warnings(action="ignore"):
                found = gfd.check_data(y, pilots, gains, noise, cooperative=scenario.cooperative)
            count += sum("signal model" in finding for finding in found)
        table.append({"Preset": name, "Blocks": str(blocks), "Warnings": str(count)})
    return table


def time() -> Table:
    """Ratios of processor time, on one thread and on the same blocks."""
    torch.set_num_threads(1)

    def cost(call: Callable[[], Any]) -> float:
        start = clock.process_time()
        call()
        return clock.process_time() - start

    beams, impulsive = gfd.Beams(4), gfd.ImpulsiveNoise()
    y, pilots, gains, noise, _ = batch = CORRELATED.sample(60)
    powers: dict[str, Any] = {"beam_powers": batch.beam_powers}
    shares = beams.split_gains(gains[:, None], {k: v[:, None] for k, v in powers.items()})
    parts = beams.split(y[:, None]), pilots, shares, noise
    eight = replace(CELL, layout=gfd.CellFree(8, 200)).sample(60)[:4]
    spiky, gaussian = replace(CELL, signal=SPIKES).sample(60)[:4], CELL.sample(60)[:4]
    priors = CELL.activity, CELL.interference_prior()
    builders: dict[str, Callable[..., gfd.Detector]] = {
        "ML": gfd.CovarianceML,
        "Joint MAP": partial(gfd.JointMAP, *priors),
        "EP": partial(gfd.EP, *priors, aps_per_device=None),
        "Gibbs": partial(gfd.Gibbs, *priors),
    }
    table = []
    for label, build in builders.items():
        split = partial(build(signal=beams), *batch[:4], **powers)
        robust, plain = build(signal=impulsive), build()
        pairs = {
            "Beams(4) / plain": (split, partial(plain, *batch[:4])),
            "/ its groups as 8 APs": (split, partial(build(True), *parts)),
            "/ 8 APs of 32 antennas": (split, partial(build(True), *eight)),
            "ImpulsiveNoise / plain": (partial(robust, *spiky), partial(plain, *spiky)),
            "with no spikes": (partial(robust, *gaussian), partial(plain, *gaussian)),
        }
        # The two take turns, so that a change in the machine's speed reaches both.
        ratios = {k: median(cost(a) / cost(b) for _ in range(7)) for k, (a, b) in pairs.items()}
        table.append({"Detector": label} | {k: f"{ratio:.2f}" for k, ratio in ratios.items()})
    return table


if __name__ == "__main__":
    every = {part.__name__: part for part in (wrong, told, needless, alarms, time)}
    for chosen in sys.argv[1:] or every:
        print(aligned(every[chosen]()), end="\n\n")
