"""Algorithms 1 and 2 for joint MAP as a researcher would first write them: a NumPy loop."""

from itertools import product

import numpy as np

_GRID = np.r_[0, np.logspace(-10, -1, 37), np.linspace(0.12, 1, 45)]


def _cost(d: np.ndarray, s: np.ndarray, q: np.ndarray) -> np.ndarray:
    t = np.maximum(1 + np.outer(d, s), 1e-13)
    return (np.log(t) - np.outer(d, q) / t).sum(1)


def _activity_step(s: np.ndarray, q: np.ndarray, c: float, a: float) -> float:
    if len(s) == 1:
        root = 2 * q[0] / s[0] / (1 + np.sqrt(1 - 4 * c * q[0] / s[0] ** 2))
        return min(max((root - 1) / s[0], -a), 1 - a)
    if a == 0 and (q <= s).all():
        return 0.0
    # A grid, refined once: quicker than the roots of the paper's degree-14 polynomial.
    k = np.argmin(_cost(_GRID - a, s, q) - c * _GRID)
    fine = np.linspace(_GRID[max(k - 1, 0)], _GRID[min(k + 1, len(_GRID) - 1)], 41)
    return fine[np.argmin(_cost(fine - a, s, q) - c * fine)] - a


def _power_step(s: float, q: float, x: float, mean: float, weight: float) -> float:
    k = weight / s**2
    roots = np.roots([k, k * (s * (x - mean) - 1), 1, -q / s])
    d = np.maximum(np.r_[(roots.real[roots.real > 0] - 1) / s, -x], -x)
    return d[np.argmin(_cost(d, np.array([s]), np.array([q])) + weight * (x + d - mean) ** 2 / 2)]


def joint_map(
    y: np.ndarray,
    pilots: np.ndarray,
    gains: np.ndarray,
    p: float,
    mean: np.ndarray,
    variance: np.ndarray,
) -> np.ndarray:
    """One block, y [J, L, M], in units of the noise. Returns the activities."""
    aps, length, antennas = y.shape
    covariance, c = y @ y.conj().swapaxes(1, 2) / antennas, np.log(p / (1 - p)) / antennas
    a, x = np.zeros(gains.shape[1]), np.zeros((aps, length))
    for _ in range(100):
        sigma = (pilots * (a * gains)[:, None]) @ pilots.conj().T + (x + 1)[:, None] * np.eye(
            length
        )
        inverse, before = np.linalg.inv(sigma), a.copy()
        for i, (pilot, gain) in enumerate(zip(pilots.T, gains.T, strict=True)):
            u = inverse @ pilot
            s = gain * (u @ pilot.conj()).real
            q = gain * (u.conj()[:, None] @ covariance @ u[..., None]).real.ravel()
            if d := _activity_step(s, q, c, a[i]):
                a[i] += d
                inverse -= (
                    (d * gain / (1 + d * s))[:, None, None] * u[..., None] * u.conj()[:, None]
                )
        for j, slot in product(range(aps), range(length)):
            u = inverse[j, :, slot].copy()
            size, seen = float(u[slot].real), np.vdot(u, covariance[j] @ u).real
            d = _power_step(size, seen, float(x[j, slot]), mean[j], 1 / (antennas * variance[j]))
            x[j, slot] += d
            inverse[j] -= d / (1 + d * size) * np.outer(u, u.conj())
        if np.abs(a - before).max() < 1e-2:
            break
    return a
