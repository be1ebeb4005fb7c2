"""Fitting pairwise coefficients to a history of activity."""

import numpy as np
from scipy import optimize, sparse, special, stats


def dependent_pairs(history: np.ndarray, significance: float) -> np.ndarray:
    """Pairs [E, 2] that fail Fisher's exact test of independence, Bonferroni-corrected."""
    blocks, devices = history.shape
    first, second = np.triu_indices(devices, 1)
    counts = history.sum(0)
    together = (history.T @ history)[first, second]
    # The exact test is slow, and a pair within two deviations of independence cannot fail it.
    rate = counts / blocks
    spread = np.sqrt(blocks * (rate * (1 - rate))[first] * (rate * (1 - rate))[second])
    unusual = np.abs(together - blocks * rate[first] * rate[second]) > 2 * spread
    level = significance / (2 * max(len(first), 1))
    first, second, together = first[unusual], second[unusual], together[unusual]
    null = stats.hypergeom(blocks, counts[first], counts[second])
    keep = np.minimum(null.cdf(together), null.sf(together - 1)) < level
    return np.stack([first[keep], second[keep]], -1)


def fit_ising(
    history: np.ndarray, pairs: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fields [N] and couplings [E] that maximise the penalised pseudo-likelihood."""
    blocks, devices = history.shape
    first, second = pairs.T
    active = sparse.csr_array(history)
    # Smoothing keeps the field of a device that never woke finite.
    centre = special.logit((history.sum(0) + 0.5) / (blocks + 1))

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        coupling = sparse.csr_array((theta[devices:], (first, second)), (devices, devices))
        logits = centre + theta[:devices] + (active @ (coupling + coupling.T)).toarray()
        residual = special.expit(logits) - history
        cross = active.T @ residual
        gradient = np.r_[residual.sum(0), cross[first, second] + cross[second, first]]
        value = (np.logaddexp(0, logits) - history * logits).sum() + ridge * theta @ theta / 2
        return value, gradient + ridge * theta

    theta = optimize.minimize(loss, np.zeros(devices + len(pairs)), jac=True, method="L-BFGS-B").x
    return centre + theta[:devices], theta[devices:]
