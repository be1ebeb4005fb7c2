"""Compares a joint detection and estimation method of your own with whole receivers."""

from typing import Any

import matplotlib.pyplot as plt
import torch

import gfd_torch as gfd


def reweighted(y: Any, pilots: Any, gains: Any, noise_power: Any, iterations: int = 30) -> Any:
    """Linear MMSE estimates of all the channels, with each device's power refitted in turn."""
    powers, eye = 0.1 * gains, torch.eye(pilots.shape[-2], dtype=y.dtype)
    for _ in range(iterations):
        covariance = (pilots * powers[..., None, :]) @ pilots.mH + noise_power * eye
        whitened = torch.linalg.solve(covariance, pilots)
        matched = whitened.mH @ y
        channels = powers[..., None] * matched
        expected = (pilots.conj() * whitened).sum(-2).real
        powers = (powers * matched.abs().square().mean(-1) / expected).minimum(gains)
    return {"activity": powers / gains, "channels": channels}


def main(blocks: int = 200, lengths: tuple[int, ...] = (10, 14, 18, 22)) -> gfd.Results:
    payload = gfd.Payload(symbols=50, modulation="qpsk")
    scenario = gfd.Scenario.preset("short_pilots", snr_db=0, num_antennas=16, payload=payload)
    detectors = {
        "Mine": reweighted,
        "Mine, data-aided": gfd.Receiver(reweighted, payload, rounds=12),
        "vamp": "vamp",
    }
    sweep = {"pilot_length": lengths}
    results = gfd.compare(detectors, scenario, realizations=blocks, sweep=sweep, channels=True)
    print(results)
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for metric, ax in zip(("held_out_error", "nmse_db", "ber"), axes, strict=True):
        results.plot(metric=metric, ax=ax)
    figure.savefig("own_receiver.png")
    return results


if __name__ == "__main__":
    main()
