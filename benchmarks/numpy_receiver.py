"""A data-aided QPSK receiver as one would first write it, with two inverses for every symbol."""

import numpy as np


def aided(
    y: np.ndarray, y_data: np.ndarray, pilots: np.ndarray, gain: float, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """The channels [K, M] and soft symbols [T, K] of the K devices of one block. The noise is 1.

    Each symbol is detected by soft interference cancellation, with the channels of the others.
    """
    eye = np.eye(pilots.shape[1])
    soft = np.zeros((len(y_data), len(eye)), complex)
    for _ in range(rounds):
        variance = (1 - abs(soft) ** 2).clip(1e-6)
        weight = 1 / (1 + gain * variance.sum(1))
        columns = (soft.conj() * weight[:, None])[:, :, None]
        grams, matches = columns * soft[:, None], columns * y_data[:, None]
        gram = eye / gain + pilots.conj().T @ pilots + grams.sum(0)
        match = pilots.conj().T @ y + matches.sum(0)
        errors = np.linalg.inv(gram - grams)
        channels = errors @ (match - matches)
        filters = channels.conj().swapaxes(1, 2)
        filters /= 1 + errors.trace(axis1=1, axis2=2).real[:, None, None]
        coupling = channels @ filters
        mixing = np.linalg.inv(eye + variance[:, :, None] * coupling)
        cancelled = (y_data[:, None] - soft[:, None] @ channels) @ filters @ mixing
        own = (coupling * mixing.swapaxes(1, 2)).sum(2).real
        scaled = 2**0.5 * (cancelled[:, 0] + own * soft) / (1 - variance * own)
        soft += 0.7 * ((np.tanh(scaled.real) + 1j * np.tanh(scaled.imag)) / 2**0.5 - soft)
    return np.linalg.solve(gram, match), scaled
