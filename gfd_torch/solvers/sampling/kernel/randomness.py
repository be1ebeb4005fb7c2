"""Random numbers that depend on nothing but a seed: SplitMix64, and what is drawn from it."""

import math

import numpy as np

from gfd_torch.solvers.sampling.kernel.workspace import Random
from gfd_torch.solvers.vector.compiler import compiled, inlined

QUANTILES = 4096


@inlined
def _bits(random: Random) -> np.uint64:
    random.state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = random.state[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(random: Random) -> float:
    """Strictly inside (0, 1)."""
    return (np.int64(_bits(random) >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def normal(random: Random) -> float:
    return math.sqrt(-2 * math.log(uniform(random))) * math.cos(2 * math.pi * uniform(random))


@inlined
def gaussian(random: Random) -> np.complex64:
    """CN(0, 1) from a table of quantiles. Only long sums of these matter, so tails do not."""
    bits, mask = _bits(random), np.uint64(QUANTILES - 1)
    real, imaginary = (
        random.quantiles[bits & mask],
        random.quantiles[(bits >> np.uint64(32)) & mask],
    )
    return np.complex64(complex(real, imaginary))


@compiled
def gamma(random: Random, shape: float) -> float:
    """Marsaglia and Tsang's method, for a shape of at least 1."""
    d = shape - 1 / 3
    while True:
        x = math.sqrt(2) * gaussian(random).real
        v, u = (1 + x / math.sqrt(9 * d)) ** 3, uniform(random)
        if v > 0 and (u < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + d * (1 - v + math.log(v))):
            return d * v


@compiled
def pick(random: Random, weights: np.ndarray) -> tuple[int, float]:
    """A draw from log-weights, and the log of their sum. It turns them into probabilities."""
    top, total = -math.inf, 0.0
    for weight in weights:
        top = max(top, weight)
    for k in range(len(weights)):
        weights[k] = math.exp(weights[k] - top) if weights[k] > top - 30 else 0.0
        total += weights[k]
    left, chosen = uniform(random), 0
    for k in range(len(weights)):
        weights[k] /= total
        if left > 0 and weights[k] > 0:
            chosen = k
        left -= weights[k]
    return chosen, top + math.log(total)
