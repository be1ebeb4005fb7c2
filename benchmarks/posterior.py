"""Gibbs and EP at a threshold of 0.5, over joint MAP at its best threshold, on the same blocks.

Usage: python benchmarks/posterior.py [SET-UP ...]
"""

import sys
from dataclasses import replace

import numpy as np
import torch

import gfd_torch as gfd
from gfd_torch.evaluation.curve import Curve
from gfd_torch.evaluation.statistics import ratio_over_blocks
from gfd_torch.reporting.tables import aligned

PAPER = gfd.Scenario()
SETUPS = {
    "paper": (PAPER, 4000),
    "light_interference": (replace(PAPER, interferer_density=1e-4), 5000),
    "groups_of_four": (replace(PAPER, activity=gfd.GroupPrior(0.05, 4), pilot_length=30), 2000),
    "short_pilots": (gfd.Scenario.preset("short_pilots"), 8000),
    "disc": (gfd.Scenario.preset("disc"), 100),
    "crowded": (gfd.Scenario.preset("crowded"), 40),
    "cell_free": (gfd.Scenario.preset("cell_free"), 400),
    "seven_aps": (replace(PAPER, cooperative=True), 600),
}
_SEED, _BLOCKS_AT_ONCE = 2025, 20


def measure(name: str) -> dict[str, str]:
    scenario, blocks = SETUPS[name]
    priors = scenario.activity_prior(), scenario.interference_prior(), scenario.cooperative
    detectors = {
        "Joint MAP": gfd.JointMAP(*priors),
        "Gibbs": gfd.Gibbs(*priors),
        "Gibbs, told nothing": gfd.Gibbs(cooperative=scenario.cooperative),
        "EP": gfd.EP(*priors),
    }
    scores: dict[str, list[torch.Tensor]] = {label: [] for label in [*detectors, "truth"]}
    for part in range(blocks // _BLOCKS_AT_ONCE):
        y, pilots, gains, noise, active = scenario.sample(_BLOCKS_AT_ONCE, seed=_SEED + part)
        scores["truth"].append(active)
        for label, detector in detectors.items():
            scores[label].append(detector(y, pilots, gains, noise).activity)
    found = {
        key: torch.cat(parts)[:, : scenario.num_devices].numpy() for key, parts in scores.items()
    }
    truth, curve = found["truth"], Curve(found["Joint MAP"], found["truth"])
    theirs = curve.wrong(curve.best().middle()).sum(1)
    row = {"Set-up": name, "Blocks": str(blocks), "Joint MAP": f"{theirs.sum() / truth.size:.5f}"}
    for label in list(detectors)[1:]:
        ratio = ratio_over_blocks(((found[label] >= 0.5) != truth).sum(1), theirs)
        row[label] = "{:.3f} [{:.3f}, {:.3f}]".format(*ratio) if ratio else ""
    forecast = np.minimum(found["Gibbs"], 1 - found["Gibbs"]).sum() / max(theirs.sum(), 1)
    return row | {"Forecast": f"{forecast:.3f}"}


if __name__ == "__main__":
    print(aligned([measure(name) for name in sys.argv[1:] or SETUPS]))
