"""One table for trained detectors: each on its own scenario, and then away from it.

Usage: python benchmarks/learned.py [--blocks 2000] unrolled_cd corrected_cd outputs/*/detector.npz
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import measure
import torch

from gfd_torch import (
    Batch,
    CovarianceML,
    Detector,
    IndependentPrior,
    JointMAP,
    Scenario,
    UnrolledCD,
    load_detector,
)
from gfd_torch.evaluation.curve import Curve
from gfd_torch.evaluation.metrics import ErrorProbability
from gfd_torch.reporting.tables import aligned

SEED = 2026  # of the test split, which no training sees


def shifts(scenario: Scenario) -> dict[str, Scenario]:
    p = scenario.activity.marginals(scenario.num_devices).mean().item()
    # Where training had no interference, bring in one active interferer for every four R².
    density = 2 * scenario.interferer_density or 0.25 / scenario.cell_radius**2
    return {
        "M / 2": replace(scenario, num_antennas=scenario.num_antennas // 2),
        "M × 2": replace(scenario, num_antennas=scenario.num_antennas * 2),
        "p × 1.5": replace(scenario, activity=IndependentPrior(1.5 * p)),
        "λ up": replace(scenario, interferer_density=density),
    }


def rivals(trained: Detector, scenario: Scenario) -> dict[str, Detector]:
    priors = scenario.activity_prior(), scenario.interference_prior()
    found: dict[str, Detector] = {
        "joint MAP, torch": JointMAP(*priors, scenario.cooperative, backend="torch"),
        "covariance ML, numba": CovarianceML(scenario.cooperative),
    }
    if isinstance(trained, UnrolledCD):
        untrained = UnrolledCD.for_scenario(scenario, layers=trained.layers)
        found[f"untrained, {trained.layers} sweeps"] = untrained.requires_grad_(False)
    return found


def scored(detector: Detector, batch: Batch, devices: int) -> tuple[torch.Tensor, torch.Tensor]:
    found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
    return found.activity[:, :devices], batch.activity[:, :devices]


def rows(name: str, blocks: int, seen: set[tuple[Scenario, str]]) -> Iterator[dict[str, str]]:
    """Every detector keeps the priors and the threshold of the training scenario when it shifts."""
    trained = load_detector(name)
    scenario = trained.scenario
    if scenario is None:
        raise SystemExit(f"{name} was not trained on one scenario. Use `gfd evaluate` for it.")
    devices, batch = scenario.num_devices, scenario.sample(blocks, SEED)
    few, tuning = scenario.sample(100, SEED), scenario.sample(blocks // 4, SEED, split="tune")
    shifted = {label: other.sample(blocks // 4, SEED) for label, other in shifts(scenario).items()}
    for label, detector in ({trained.label: trained} | rivals(trained, scenario)).items():
        learned = detector is trained
        if not learned:
            if (scenario, label) in seen:
                continue
            seen.add((scenario, label))
            detector.threshold = ErrorProbability()(
                *scored(detector, tuning, devices)
            ).threshold.item()
        metric, results = ErrorProbability(detector.threshold), scored(detector, batch, devices)
        error, curve = metric(*results), Curve(*(part.numpy(force=True) for part in results))
        yield {
            "detector": label,
            "N, L": f"{devices}, {scenario.pilot_length}",
            "error": f"{error.value:.5f} ± {(error.high - error.low) / 2:.5f}",
            "miss at 1%": f"{curve.miss_rate(0.01):.4f}",
            "parameters": f"{sum(p.numel() for p in trained.parameters()):,}" if learned else "",
            "training min": f"{trained.training_record['seconds'] / 60:.1f}" if learned else "",
            "ms/block": f"{measure.seconds(partial(scored, detector, few, devices)) * 10:.2f}",
        } | {
            key: f"{metric(*scored(detector, b, devices)).value:.4f}" for key, b in shifted.items()
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("detectors", nargs="+")
    parser.add_argument("--blocks", type=int, default=2000)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    seen: set[tuple[Scenario, str]] = set()
    print(
        aligned([row for name in arguments.detectors for row in rows(name, arguments.blocks, seen)])
    )


if __name__ == "__main__":
    main()
