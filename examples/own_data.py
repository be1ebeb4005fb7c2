"""Compares detectors on blocks of your own: first from a generator, then from a file."""

from typing import Any

import numpy as np

import gfd_torch as gfd

DEVICES, LENGTH, ANTENNAS, ACTIVITY = 200, 20, 32, 0.08
GAIN, NOISE_POWER = 1e-13, 5e-13  # in watts


def generate(n: int, seed: int, correlation: float = 0.5) -> dict[str, Any]:
    """`n` blocks whose fading is correlated across antennas, which no detector here assumes."""
    rng = np.random.default_rng(seed)

    def gaussian(*shape: int) -> np.ndarray:
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)

    apart = np.abs(np.arange(ANTENNAS)[:, None] - np.arange(ANTENNAS))
    fading = gaussian(n, DEVICES, ANTENNAS) @ np.linalg.cholesky(correlation**apart).T
    pilots, activity = gaussian(n, LENGTH, DEVICES), rng.random((n, DEVICES)) < ACTIVITY
    y = pilots @ (np.sqrt(GAIN) * activity[..., None] * fading)
    return {
        "y": y + np.sqrt(NOISE_POWER) * gaussian(n, LENGTH, ANTENNAS),
        "pilots": pilots,
        "gains": np.full(DEVICES, GAIN),
        "noise_power": NOISE_POWER,
        "activity": activity,
    }


def main(blocks: int = 400) -> gfd.Results:
    priors: dict[str, Any] = {
        "activity_prior": gfd.IndependentPrior(ACTIVITY),
        "interference_prior": gfd.InterferencePrior(0, 0),
    }
    detectors = ["covariance_ml", "joint_map", "ep"]

    np.savez("blocks.npz", **generate(blocks, seed=1))
    print(gfd.compare(detectors, gfd.Data("blocks.npz", **priors)))

    results = gfd.compare(
        detectors,
        gfd.Data(generate, **priors),
        realizations=blocks,
        sweep={"correlation": [0, 0.5, 0.7, 0.9]},  # any argument of the generator
    )
    print(results)
    results.plot(metric="equal_error_rate").savefig("own_data.png")
    return results


if __name__ == "__main__":
    main()
