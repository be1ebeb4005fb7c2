"""Minimisation along one coordinate (Theorems 1 to 4).

Moving a coordinate by d in [low, high] changes the objective by

    f(d) = Σ_j [log t_j - d q_j / t_j] + linear_term · d + stiffness · d² / 2,   t_j = 1 + d s_j,

where s_j = γ pᴴΣ_j⁻¹p and q_j = γ pᴴΣ_j⁻¹S_jΣ_j⁻¹p. `linear_term` is minus the paper's C_i for
an activity, and the Gaussian prior's slope for an interference power. `stiffness` is that prior's
precision over M.
"""

import math

import numpy as np

from gfd_torch.solvers.descent.steps import SMALLEST_T
from gfd_torch.solvers.vector.compiler import compiled, inlined

# A device at a bound stays in the working set while its slope, over its s, is below this.
WORKING_SET_MARGIN = 0.1
# What a step returns in place of a distance when precision has run out.
FAILED = -1.0
_GRID_RATIO = 1.4


@compiled
def line_cost(
    d: float, s: np.ndarray, q: np.ndarray, linear_term: float, stiffness: float
) -> float:
    total = d * (linear_term + stiffness * d / 2)
    for j in range(len(s)):
        total += math.log1p(d * s[j]) - d * q[j] / (1 + d * s[j])
    return total


@compiled
def _slope(
    d: float, s: np.ndarray, q: np.ndarray, linear_term: float, stiffness: float
) -> tuple[float, float]:
    """f'(d), and the Fisher information, which is f''(d) where the model fits."""
    slope, information = linear_term + stiffness * d, stiffness
    for j in range(len(s)):
        inverse = 1 / (1 + d * s[j])
        slope += inverse * (s[j] - q[j] * inverse)
        information += (s[j] * inverse) ** 2
    return slope, information


@compiled
def _search(
    s: np.ndarray,
    q: np.ndarray,
    linear_term: float,
    stiffness: float,
    low: float,
    high: float,
    pole: float,
) -> float:
    """The global minimiser. Each term of f varies on the scale of its distance from its pole,
    so a grid that is geometric about the nearest pole, -`pole`, brackets the minima."""
    best, least = low, line_cost(low, s, q, linear_term, stiffness)
    if line_cost(high, s, q, linear_term, stiffness) < least:
        best, least = high, line_cost(high, s, q, linear_term, stiffness)
    left, falling = low, _slope(low, s, q, linear_term, stiffness)[0] < 0
    while left < high:
        right = min(left + min((left + pole) * (_GRID_RATIO - 1), (high - low) / 4), high)
        right = right if right > left else high
        rising = _slope(right, s, q, linear_term, stiffness)[0] >= 0
        if falling and rising:
            below, above = left, right
            for _ in range(48):
                middle = (below + above) / 2
                if _slope(middle, s, q, linear_term, stiffness)[0] < 0:
                    below = middle
                else:
                    above = middle
            if line_cost(below, s, q, linear_term, stiffness) < least:
                best, least = below, line_cost(below, s, q, linear_term, stiffness)
        left, falling = right, not rising
    return best


@inlined
def one_term_step(s: float, q: float, linear_term: float) -> float:
    """The local minimum for one AP and no stiffness (Theorem 2), or infinity if f only falls."""
    inverse = 1 / s
    t = q * inverse
    if linear_term != 0:
        discriminant = 1 + 4 * linear_term * t * inverse
        t = 2 * t / (1 + math.sqrt(discriminant)) if discriminant > 0 else math.inf
    return (max(t, SMALLEST_T) - 1) * inverse


@compiled
def best_step(
    s: np.ndarray,
    q: np.ndarray,
    linear_term: float,
    stiffness: float,
    low: float,
    high: float,
    exact: bool,
) -> float:
    """The minimiser of f. Unless `exact`, a cheaper step that lowers f will do."""
    largest = 0.0
    for j in range(len(s)):
        largest = max(largest, s[j])
    if largest < 1e-100:  # no AP hears this device, so the prior decides
        return high if linear_term < 0 else low if linear_term > 0 else 0.0
    low = max(low, (SMALLEST_T - 1) / largest)

    if len(s) == 1 and stiffness == 0:
        d = min(max(one_term_step(s[0], q[0], linear_term), low), high)
        if linear_term < 0 and line_cost(high, s, q, linear_term, stiffness) < line_cost(
            d, s, q, linear_term, stiffness
        ):
            return high
        return d

    if not exact:
        # Fisher scoring. Its first step is exact for one AP and no prior, however long it is.
        d = 0.0
        for _ in range(2):
            slope, information = _slope(d, s, q, linear_term, stiffness)
            d = min(max(d - slope / information, low), high)
        change = line_cost(d, s, q, linear_term, stiffness)
        # A prior that favours activity can put a second minimum at the top.
        if (
            linear_term < 0
            and stiffness == 0
            and line_cost(high, s, q, linear_term, stiffness) < min(change, 0.0)
        ):
            return high
        if change <= 0:
            return d

    if stiffness > 0:  # past both the likelihood's minimum and the prior's, f only rises
        high = max((q[0] / s[0] - 1) / s[0], -linear_term / stiffness, low)
    return _search(s, q, linear_term, stiffness, low, high, 1 / largest)


@inlined
def relative_move(d: float, s: float) -> float:
    """A step, against the power that the model has along its column."""
    return abs(d) * s / (1 + max(d, 0.0) * s)
