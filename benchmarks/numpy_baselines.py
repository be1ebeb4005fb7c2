"""The four baselines as a researcher would first write them, for one block in units of the noise.

Each takes `y` [L, M], `pilots` [L, N] and a number of iterations, and returns a score a device.
"""

import numpy as np


def _powers(rows: np.ndarray) -> np.ndarray:
    return (rows.real**2 + rows.imag**2).mean(1)


def somp(y: np.ndarray, pilots: np.ndarray, iterations: int) -> np.ndarray:
    adjoint = (pilots / np.linalg.norm(pilots, axis=0)).conj().T
    picked, residual = np.zeros(len(adjoint), bool), y
    for _ in range(iterations):
        picked[np.where(picked, -1, _powers(adjoint @ residual)).argmax()] = True
        basis = np.linalg.qr(pilots[:, picked])[0]
        residual = y - basis @ (basis.conj().T @ y)
    return picked


def cl_mp(y: np.ndarray, pilots: np.ndarray, iterations: int) -> np.ndarray:
    adjoint, inverse = pilots.conj().T, np.eye(len(y), dtype=complex)
    picked = np.zeros(len(adjoint), bool)
    for _ in range(iterations):
        filters = adjoint @ inverse
        s, q = np.einsum("nl,ln->n", filters, pilots).real, _powers(filters @ y)
        n = np.where(picked, -1, q / s).argmax()
        picked[n] = True
        inverse -= np.outer(filters[n].conj(), filters[n]) * max(1 / s[n] - 1 / q[n], 0)
    return picked


def sbl(y: np.ndarray, pilots: np.ndarray, iterations: int) -> np.ndarray:
    adjoint = pilots.conj().T
    powers = (_powers(y).sum() + 1) / len(adjoint) / np.linalg.norm(pilots, axis=0) ** 2
    for _ in range(iterations):
        filters = adjoint @ np.linalg.inv((pilots * powers) @ adjoint + np.eye(len(y)))
        powers = powers * _powers(filters @ y) / np.einsum("nl,ln->n", filters, pilots).real
    return powers


def vamp(y: np.ndarray, pilots: np.ndarray, iterations: int, gains: np.ndarray) -> np.ndarray:
    """With damping, and EM for the activity and the noise. It has none of `VAMP`'s safeguards."""
    (length, devices), antennas = pilots.shape, y.shape[1]
    norms = np.linalg.norm(pilots, axis=0)
    left, values, right = np.linalg.svd(pilots / norms, full_matrices=False)
    y, matrix, gains, spectrum = (
        left.conj().T @ y,
        values[:, None] * right,
        gains * norms**2,
        values**2,
    )
    adjoint, message = matrix.conj().T, np.zeros((devices, antennas), complex)
    variance, share, noise = _powers(y).sum() / devices, length / devices / 2, 1.0
    for _ in range(iterations):
        residual, weights = y - matrix @ message, 1 / (variance * spectrum + noise)
        precision = spectrum @ weights / devices
        rows = message + adjoint @ (residual * (weights / precision)[:, None])
        tau, observed = 1 / precision - variance, _powers(rows)
        noise = max(noise * weights**2 @ _powers(residual) / weights.sum(), 1)
        wiener = gains / (gains + tau)
        llr = antennas * (observed / tau * wiener - np.log1p(gains / tau))
        belief = (1 + np.tanh((llr + np.log(share / (1 - share))) / 2)) / 2
        shrink, share = belief * wiener, np.clip(belief.mean(), 1e-6, 0.99)
        slope = min((shrink * (1 + (1 - belief) * wiener * observed / tau)).mean(), 0.99)
        message = 0.3 * message + rows * (0.7 * (shrink - slope) / (1 - slope))[:, None]
        variance = 0.3 * variance + 0.7 * tau * slope / (1 - slope)
    return belief
