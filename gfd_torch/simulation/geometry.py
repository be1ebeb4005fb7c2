"""The hexagonal grid. Points are complex numbers, in units of the cell radius."""

from functools import cache

import numpy as np

CELL_AREA = 1.5 * np.sqrt(3)

# Alternate corners of the cell. Each two of them span one of the three rhombi that tile it.
_SPOKES = np.exp(1j * np.pi * (1 / 6 + 2 / 3 * np.arange(4)))


@cache
def cell_centres() -> np.ndarray:
    """The APs within 30 cell radii, nearest first and then anticlockwise."""
    u, v = np.mgrid[-21:22, -21:22].reshape(2, -1)
    centres = np.sqrt(3) * (u + v * np.exp(1j * np.pi / 3))
    order = np.lexsort((np.angle(centres).round(9) % (2 * np.pi), u * u + u * v + v * v))
    return centres[order][np.abs(centres[order]) < 30]


def points_in_cell(uniforms: np.ndarray) -> np.ndarray:
    """Evenly spread points [N], from numbers [3, N] that are uniform between 0 and 1."""
    along, across, which = uniforms
    rhombus = (3 * which).astype(int)
    return along * _SPOKES.take(rhombus) + across * _SPOKES.take(rhombus + 1)


def cell_quadrature(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights for integrals over the cell at the origin."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    nodes = (nodes + 1) / 2
    points = _SPOKES[:3, None, None] * nodes[:, None] + _SPOKES[1:, None, None] * nodes
    return points.ravel(), np.tile(np.outer(weights, weights).ravel(), 3) * CELL_AREA / 12
