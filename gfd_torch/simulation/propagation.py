"""The moments of the interferers' summed gains (Lemmas 1 and 2), in units of R^-α."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gfd_torch.simulation.geometry import CELL_AREA, cell_centres, cell_quadrature


class Propagation(NamedTuple):
    exponent: float
    power_control: float  # a device raises its power by this times its path loss in dB
    shadowing: float  # the standard deviation of the natural log of a link's gain


@lru_cache(maxsize=64)
def shot_noise(propagation: Propagation, num_aps: int, skipped: int, moment: int) -> np.ndarray:
    """∫ E[gain^moment] at each AP, over all but the first `skipped` cells.

    By Campbell's theorem, λR² times this is the interference's mean (moment 1) or variance (2).
    """
    from scipy import special  # too slow to import for those who never simulate

    power = moment * propagation.exponent
    points, weights = cell_quadrature(24)
    transmit = np.abs(points) ** (power * propagation.power_control)
    average = transmit @ weights / CELL_AREA
    # Outside one hexagon the integral is 12 ∫ (√3 / (2 cos t))^(2-power) dt / (power-2) to π/6.
    wedge = special.hyp2f1(0.5, (3 - power) / 2, 1.5, 0.25) / 2
    outside = 12 * wedge * 0.75 ** (1 - power / 2) / (power - 2)
    centres, totals = cell_centres(), []
    for ap in range(min(num_aps, 2)):  # the six neighbours are alike
        near = np.delete(centres[:skipped], ap)[:, None] - centres[ap]
        total = average * (outside - (np.abs(near + points) ** -power @ weights).sum())
        if propagation.power_control:
            # Power varies across a cell. That matters nearby, and averages out far away.
            far = centres[skipped:, None] - centres[ap]
            total += (np.abs(far + points) ** -power @ (weights * (transmit - average))).sum()
        totals.append(max(total, 0.0))
    shadow = (moment * propagation.shadowing) ** 2 * (1 + propagation.power_control**2) / 2
    return np.exp(shadow) * np.array(totals)[np.minimum(np.arange(num_aps), 1)]
