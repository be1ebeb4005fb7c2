"""Importance sampling against plain counting, and against the genie's closed form.

Usage: python benchmarks/rare.py [agreement] [coverage] [speed] [presets]

`speed` counts with the checkout in the environment variable BASELINE, or else with this one.
"""

import os
import subprocess
import sys
import time
import warnings
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

import gfd_torch as gfd

DEVICES, ACTIVE, LENGTH, GAIN = 100, 10, 16, 0.2
# The paper's scenario, and then each preset, where errors are rare.
QUIET_PAPER: dict[str, Any] = {"num_antennas": 55, "interferer_density": 2e-5}
PRESETS: dict[str, dict[str, Any]] = {
    "paper": QUIET_PAPER,
    "short_pilots": {"pilot_length": 14},
    "fixed_cell": {"num_antennas": 300},
    "disc": {"num_antennas": 400},
    "crowded": {"num_antennas": 600},
    "cell_free": {"num_antennas": 4},
}


def cell(antennas: int) -> gfd.Scenario:
    sizes: dict[str, Any] = {
        "num_devices": DEVICES,
        "pilot_length": LENGTH,
        "num_antennas": antennas,
    }
    prior, snr_db = gfd.FixedCountPrior(ACTIVE), float(10 * np.log10(GAIN))
    return gfd.Scenario(activity=prior, interferer_density=0, snr_db=snr_db, **sizes)


def shifted_ml(y: Tensor, pilots: Tensor, gains: Tensor, noise_power: float) -> Tensor:
    """A user's function: covariance ML, for deciding at 0.45."""
    return (gfd.CovarianceML()(y, pilots, gains, noise_power).activity + 0.05).clamp(max=1)


def _rows(*arguments: Any, **settings: Any) -> tuple[list[dict[str, Any]], float]:
    start = time.process_time()
    results = gfd.compare(*arguments, progress=False, genie=False, **settings)
    return results.rows, time.process_time() - start


def agreement() -> None:
    """Every detector decides at 0.5, so that no tuning comes between the two estimates."""
    detectors = ["covariance_ml", "ep", "amp", shifted_ml]
    cases = [(f"M = {m}", cell(m), n) for m, n in ((96, 15_000), (160, 60_000), (256, 30_000))]
    for name, scenario, blocks in [*cases, ("The paper", gfd.Scenario(**QUIET_PAPER), 8000)]:
        weighted, _ = _rows(
            detectors, scenario, rare=True, realizations=min(blocks // 3, 6400), tuning_share=0
        )
        counted, _ = _rows(detectors, scenario, realizations=blocks, tuning_share=0)
        for pair in zip(weighted, counted, strict=True):
            ends = [[row[f"error_at_half{end}"] for end in ("", "_low", "_high")] for row in pair]
            shown = ["{:.2e} [{:.2e}, {:.2e}]".format(*one) for one in ends]
            overlap = ends[0][1] <= ends[1][2] and ends[1][1] <= ends[0][2]
            print(
                f"{name}, {pair[0]['detector']}: {shown[0]} weighted, {shown[1]} counted"
                + ": APART" * (not overlap),
                flush=True,
            )


def genie_error(antennas: int, networks: int = 20_000) -> float:
    """Its closed form, averaged over pilots. Those of the device itself are drawn weaker, and
    weighted, since weak ones hold the errors."""
    rng, total, shrink = np.random.default_rng(0), 0.0, 0.55
    for active, share in ((1, ACTIVE / DEVICES), (0, 1 - ACTIVE / DEVICES)):
        others = rng.normal(size=(networks, LENGTH, ACTIVE - active, 2)).view(complex)[..., 0]
        levels = 1 + GAIN / 2 * np.linalg.eigvalsh(others @ others.conj().swapaxes(1, 2))
        own = rng.exponential(shrink, (30, networks, LENGTH))
        weights = (shrink * np.exp(own * (1 / shrink - 1))).prod(-1)
        sinr = GAIN * (own / levels).sum(-1)
        level = (antennas * np.log1p(sinr) + np.log(DEVICES / ACTIVE - 1)) / sinr
        wrong = (
            special.gammainc(antennas, level)
            if active
            else special.gammaincc(antennas, level * (1 + sinr))
        )
        total += share * (weights * wrong).mean()
    return total


def coverage() -> None:
    truth, scenario = genie_error(256), cell(256)
    rows = [
        _rows(["genie"], scenario, rare=True, realizations=1280, seed=k)[0][0] for k in range(100)
    ]
    covered = sum(row["ci_low"] <= truth <= row["ci_high"] for row in rows)
    mean = np.mean([row["error_probability"] for row in rows])
    print(
        f"The genie errs {truth:.3g}. {covered} of 100 seeds cover that. Their mean is {mean:.3g}."
    )


def _count() -> None:
    _rows(["covariance_ml"], cell(256), realizations=64)
    print(_rows(["covariance_ml"], cell(256), realizations=8000)[1] / 8000)


def speed() -> None:
    """Counting is timed on 8,000 blocks, and scaled to the 96 errors that give ±20%."""
    command = [sys.executable, __file__, "_count"]
    baseline = os.environ | {
        "PYTHONPATH": os.environ.get("BASELINE", os.environ.get("PYTHONPATH", ""))
    }
    per_block = float(subprocess.run(command, env=baseline, capture_output=True, check=True).stdout)
    _rows(["covariance_ml"], cell(256), rare=True, realizations=64)
    for seed in range(3):
        settings = {"rare": True, "realizations": 10**5, "target_errors": 100, "seed": seed}
        (row,), seconds = _rows(["covariance_ml"], cell(256), **settings)
        counting = 96 / (row["error_probability"] * DEVICES) * per_block
        print(
            f"{row['error_probability']:.2g} in {seconds:.1f} s, a gain of {counting / seconds:.0f}"
        )


def presets() -> None:
    """The gain is in effective errors per second, for EP."""
    for name, changes in PRESETS.items():
        scenario, limits = (
            gfd.Scenario.preset(name, **changes),
            {"tuning_share": 0, "realizations": 10**5},
        )
        _rows(["ep"], scenario, realizations=2)
        (plain,), counting = _rows(["ep"], scenario, budget={"seconds": 1.5}, **limits)
        (row,), seconds = _rows(["ep"], scenario, rare=True, budget={"seconds": 10}, **limits)
        expected = row["error_probability"] * scenario.num_devices * plain["blocks"]
        effective = row["effective_errors"]
        gain = (
            "counted plainly"
            if effective is None
            else f"gain {effective * counting / seconds / expected:.2g}, {effective:.0f} effective"
        )
        print(f"{name} with {changes}: {row['error_probability']:.1e}, {gain}", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["agreement", "coverage", "speed", "presets"]:
        globals()[part]()
