"""Each signal model's error, told of it or not, and its time as a multiple of the plain detector's.

Usage: python benchmarks/signals.py [errors | published | time]
"""

import math
import sys
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from measure import seconds

import gfd_torch as gfd
from gfd_torch.reporting.tables import aligned

CELL = gfd.Scenario(
    interferer_density=0,
    snr_db=-10,
    activity=gfd.IndependentPrior(0.1),
    num_devices=200,
    pilot_length=30,
    num_antennas=32,
)
CASES = {
    "None": CELL,
    "Delays of 0 to 3": replace(CELL, signal=gfd.Asynchronous(3)),
    "Offsets within ±2π/L, 9 points": replace(
        CELL, signal=gfd.Asynchronous(0, 2 * math.pi / 30, 9)
    ),
    "Any offset, 128 points": replace(CELL, signal=gfd.Asynchronous(0, math.pi, 128)),
    "One of 4 pilots": replace(CELL, signal=gfd.PilotChoice(4)),
    "Rician, κ = 1, L = 20": replace(CELL, signal=gfd.Rician(1), pilot_length=20),
    "The same, phase unknown": replace(CELL, signal=gfd.Rician(1, "unknown"), pilot_length=20),
    "4 equal taps, M = 128": replace(CELL, signal=gfd.Multipath([0.25] * 4), num_antennas=128),
}


def shown(row: dict[str, Any], column: str = "held_out_error") -> str:
    ends = "held_out_ci" if column == "held_out_error" else column
    return f"{row[column]:.4f} [{row[f'{ends}_low']:.4f}, {row[f'{ends}_high']:.4f}]"


def errors() -> list[dict[str, str]]:
    table = []
    for name, scenario in CASES.items():
        detectors: dict[str, Any] = {
            "ML, unaware": gfd.CovarianceML(),
            "ML": "covariance_ml",
            "EP": "ep",
            "Gibbs": "gibbs",
        }
        if isinstance(scenario.signal, gfd.PilotChoice):
            del detectors["ML, unaware"]
        if isinstance(scenario.signal, gfd.Rician) or "128 points" in name:
            del detectors["EP"], detectors["Gibbs"]
        if "unknown" in name:
            detectors["ML, trusting the phase"] = gfd.CovarianceML(signal=gfd.Rician(1))
        results = gfd.compare(detectors, scenario, realizations=300, genie=False, progress=False)
        cells = dict.fromkeys(["ML, unaware", "ML", "EP", "Gibbs", "ML, trusting the phase"], "")
        table.append({"Model": name} | cells | {r["detector"]: shown(r) for r in results.rows})
    return table


def published() -> list[dict[str, str]]:
    """The set-ups of three other papers."""
    rician = replace(
        CELL,
        snr_db=10,
        num_devices=100,
        pilot_length=8,
        normalise_pilots=True,
        signal=[gfd.Rician(0.1), gfd.Asynchronous(2, math.pi, 128)],
    )
    (first,) = gfd.compare(["covariance_ml"], rician, realizations=300, progress=False).rows
    crowded = gfd.Scenario.preset("crowded")
    third, _ = gfd.compare(["covariance_ml"], crowded, realizations=40, progress=False).rows

    delayed = replace(
        CELL,
        snr_db=-6,
        activity=gfd.FixedCountPrior(120),
        pilot_length=104,
        num_antennas=20,
        signal=gfd.Asynchronous(3),
    )
    y, pilots, gains, noise, active = batch = delayed.sample(300)
    table = [{"Set-up": "Liu and Cui", "Figure": f"Error {shown(first)}"}]
    priors = delayed.activity, delayed.interference_prior()
    for name, detector, threshold in (
        ("ML", gfd.CovarianceML(signal=delayed.signal), 0.15),
        ("ML", gfd.CovarianceML(signal=delayed.signal), 0.17),
        ("EP", gfd.EP(*priors, signal=delayed.signal), 0.15),
        ("Gibbs", gfd.Gibbs(*priors, signal=delayed.signal), 0.15),
    ):
        found = detector(y, pilots, gains, noise)
        declared, right = found.activity >= threshold, active & (found.delay == batch.delay)
        false_pairs = (declared & ~right).sum() / (4 * active.numel() - active.sum())
        missed = 1 - (declared & right).sum() / active.sum()
        figure = f"False pairs {false_pairs:.4f}, missed {missed:.4f}"
        table.append({"Set-up": f"Wang, Liu and Liu: {name} at {threshold}", "Figure": figure})
    figure = f"Misses {shown(third, 'k_largest_miss_rate')}"
    return [*table, {"Set-up": "Fengler et al.", "Figure": figure}]


def time() -> list[dict[str, str]]:
    """Against the plain detector at the same sizes, in the same run."""
    torch.set_num_threads(1)

    def cost(build: Any, scenario: gfd.Scenario, blocks: int) -> float:
        y, pilots, gains, noise, _ = batch = scenario.sample(blocks)
        call = partial(build(signal=scenario.signal), y, pilots, gains, noise, batch.line_of_sight)
        call()
        return seconds(call, 5 if blocks > 50 else 2)

    builders = {
        "ML, compiled": (gfd.CovarianceML, 200),
        "ML, torch": (partial(gfd.CovarianceML, backend="torch"), 30),
        "EP": (partial(gfd.EP, CELL.activity), 100),
    }
    table = []
    for name, scenario in list(CASES.items())[1:]:
        row = {"Model": name} | dict.fromkeys(builders, "")
        for label, (build, blocks) in builders.items():
            if label != "EP" or not (
                isinstance(scenario.signal, gfd.Rician) or "128 points" in name
            ):
                ratio = cost(build, scenario, blocks) / cost(
                    build, replace(scenario, signal=None), blocks
                )
                row[label] = f"{ratio:.1f}"
        table.append(row)
    return table


if __name__ == "__main__":
    for part in sys.argv[1:] or ["errors", "published", "time"]:
        print(aligned({"errors": errors, "published": published, "time": time}[part]()), end="\n\n")
