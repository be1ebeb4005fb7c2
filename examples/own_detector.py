"""Compares a detector of your own with the paper's, and draws misses against false alarms.

Run it as `python own_detector.py`. From the shell, the same detector joins a study with
`gfd evaluate 'detectors=[joint_map,own_detector.py:capon]'`.
"""

import numpy as np

import gfd_torch as gfd


def capon(y: np.ndarray, pilots: np.ndarray, gains: np.ndarray, noise_power: float) -> np.ndarray:
    """One block in NumPy, as a MATLAB script would have it. Scores may be on any scale."""
    length, antennas = y.shape
    inverse = np.linalg.inv(y @ y.conj().T / antennas + noise_power * np.eye(length))
    power = 1 / np.sum(pilots.conj() * (inverse @ pilots), axis=0).real
    idle = 1 / (np.trace(inverse).real * np.mean(np.abs(pilots) ** 2, axis=0))
    return (power - idle) / gains


def main(blocks: int = 500) -> gfd.Results:
    results = gfd.compare(
        {"Capon (mine)": capon, "Covariance ML": "covariance_ml", "Joint MAP": "joint_map"},
        gfd.Scenario(),
        realizations=blocks,
    )
    print(results)
    results.plot("roc").savefig("own_detector.png")
    return results


if __name__ == "__main__":
    main()
