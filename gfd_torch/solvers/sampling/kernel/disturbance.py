"""Drawing X, given the activities: first the disturbance Z itself, then X's level and spread with
X integrated out, and then X."""

import math
from typing import NamedTuple

import numpy as np

from gfd_torch.solvers.sampling.kernel import columns
from gfd_torch.solvers.sampling.kernel.randomness import gamma, gaussian, normal, pick, uniform
from gfd_torch.solvers.sampling.kernel.workspace import Draw, Model, Random
from gfd_torch.solvers.sampling.problem import LOG_LEVEL_RANGE
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.hermitian import (
    cholesky,
    gram,
    mirror,
    scale_row,
    solve_adjoint,
    tridiagonalise,
)
from gfd_torch.solvers.vector.simd import multiply


class Law(NamedTuple):
    """The prior of one AP's X. A negative variance says that nothing is known of the level."""

    mean: float
    variance: float
    spares: np.ndarray
    normalisers: np.ndarray
    antennas: int


@compiled
def make_white(model: Model, draw: Draw, j: int) -> None:
    for k in range(model.disturbance.shape[1]):
        for m in range(model.disturbance.shape[2]):
            model.disturbance[j, k, m] = draw.level[j] if k == m else 0
    model.is_stale[j] = True


@compiled
def _draw_scatter(
    model: Model, draw: Draw, random: Random, j: int, rank: int, antennas: int
) -> bool:
    """Puts the upper half of Z Zᴴ in the first square. Z has the mean X Σ⁻¹Y, and the
    covariance X - X Σ⁻¹X."""
    x, length = model.disturbance[j], model.disturbance.shape[1]
    spread, whitened, noise, rows = draw.squares[0], draw.squares[1], draw.rows[0], draw.rows[1]
    columns.whiten(whitened[:, :length], model.whitener[j], x)
    for k in range(length):
        for m in range(length):
            spread[k, m] = x[k, m]
        spread[k, k] *= 1 + 1e-4  # it is singular wherever no device could have made the signal
    gram(spread, -1.0, whitened, whitened, True)
    if not cholesky(spread):
        return False
    # The antennas beyond the rank of Y have no mean, and enter by Bartlett's triangle.
    full = min(length, antennas)
    count = min(full + length, antennas)
    for k in range(len(noise)):
        first = 0 if k < full else k - full + 1 if k < count else length
        for m in range(first):
            noise[k, m] = 0
        for m in range(first, length):
            noise[k, m] = gaussian(random)
        if full <= k < count:
            noise[k, k - full] = math.sqrt(gamma(random, antennas - k))
    for first in range(0, length, 16):
        last = min(first + 16, length)
        multiply(rows[:, first:last], 1.0, noise, False, spread[:last, first:], False)
    multiply(rows[:rank, :length], math.sqrt(antennas), model.whitened[j].T, True, whitened, True)
    gram(spread, 1.0, rows, rows, False)
    return True


@inlined
def _log_prior(law: Law, log_level: float) -> float:
    if law.variance < 0:
        return -math.log(LOG_LEVEL_RANGE) if 0 <= log_level <= LOG_LEVEL_RANGE else -math.inf
    gap = math.exp(log_level) - 1 - law.mean
    return log_level - gap * gap / (2 * law.variance) if log_level >= 0 else -math.inf


@compiled
def _log_density(tridiagonal: np.ndarray, law: Law, log_level: float, spare: int) -> float:
    """log p(Z, log level | spare), up to a constant."""
    level, length = math.exp(log_level), tridiagonal.shape[1]
    scale = 1 / (level * law.spares[spare])
    pivot, product, total = 1.0, 1.0, 0.0
    for k in range(length):
        pivot = max(1 + scale * (tridiagonal[0, k] - scale * tridiagonal[1, k] / pivot), 1e-3)
        product *= pivot
        if product > 1e200:
            product, total = 1.0, total + math.log(product)
    total = (total + math.log(product)) * (law.spares[spare] + length + law.antennas)
    total = law.normalisers[spare] + law.antennas * length * math.log(scale) - total
    return total + _log_prior(law, log_level)


@inlined
def _width(draw: Draw, law: Law, spare: int) -> float:
    """About the deviation of the level's logarithm, given Z."""
    return math.sqrt((1 / law.antennas + 1 / law.spares[spare]) / draw.tridiagonal.shape[1])


@compiled
def _slice(draw: Draw, law: Law, random: Random, j: int) -> None:
    """Neal's slice sampling, with stepping out."""
    start, spare = math.log(draw.level[j]), draw.spare[j]
    height = _log_density(draw.tridiagonal, law, start, spare) + math.log(uniform(random))
    width = 4 * _width(draw, law, spare)
    low = start - width * uniform(random)
    high = low + width
    while _log_density(draw.tridiagonal, law, low, spare) > height:
        low -= width
    while _log_density(draw.tridiagonal, law, high, spare) > height:
        high += width
    for _ in range(100):
        point = low + (high - low) * uniform(random)
        if _log_density(draw.tridiagonal, law, point, spare) > height:
            draw.level[j] = math.exp(point)
            break
        low, high = (point, high) if point < start else (low, point)


@compiled
def _jump(draw: Draw, law: Law, random: Random, j: int) -> None:
    """A Metropolis step between no interference and some, whose level is proposed near Z's."""
    trace, is_none = 0.0, draw.spare[j] < 0
    for value in draw.tridiagonal[0]:
        trace += value
    centre = math.log(max(trace / (law.antennas * draw.tridiagonal.shape[1]), 1.0))
    spare = int(uniform(random) * len(law.spares)) if is_none else draw.spare[j]
    width = 1.5 * _width(draw, law, spare)
    point = abs(centre + width * normal(random)) if is_none else math.log(draw.level[j])
    proposal = -(((point - centre) / width) ** 2) / 2 - math.log(width * math.sqrt(2 * math.pi))
    proposal += math.log1p(math.exp(-2 * point * centre / width**2))
    for_some = _log_density(draw.tridiagonal, law, point, spare) - proposal + trace
    if math.log(uniform(random)) < (for_some if is_none else -for_some):
        draw.level[j], draw.spare[j] = (math.exp(point), spare) if is_none else (1.0, -1)


@compiled
def redraw(
    model: Model, draw: Draw, law: Law, random: Random, root: np.ndarray, j: int, whole: bool
) -> None:
    """X is Uᴴ (BᴴB)⁻¹ U, where UᴴU is the posterior's scale and B is Bartlett's lower triangle. Its
    level and spread are kept unless `whole`. If rounding defeats a factor, X stays as it is."""
    if draw.spare[j] < 0 and not whole:
        return
    if model.is_stale[j]:
        columns.factor(model, root, j)
    if not _draw_scatter(model, draw, random, j, root.shape[1], law.antennas):
        return
    length, scatter, bartlett = len(root), draw.squares[0], draw.squares[1]
    if whole:
        mirror(scatter)
        tridiagonalise(scatter, draw.squares[1], draw.rows[0], draw.tridiagonal)
        if law.variance < 0:
            _jump(draw, law, random, j)
        if draw.spare[j] < 0:
            make_white(model, draw, j)
            return
        _slice(draw, law, random, j)
        for k in range(len(law.spares)):
            draw.weights[k] = _log_density(draw.tridiagonal, law, math.log(draw.level[j]), k)
        draw.spare[j] = pick(random, draw.weights)[0]
    spare = law.spares[draw.spare[j]]
    for k in range(length):
        scatter[k, k] += draw.level[j] * spare
    if not cholesky(scatter):
        return
    for k in range(length):
        for m in range(k):
            bartlett[k, m] = gaussian(random)
        bartlett[k, k] = math.sqrt(gamma(random, spare + law.antennas + k + 1))
    solve_adjoint(bartlett[::-1, length - 1 :: -1], scatter[::-1, :length], False)
    for top in range(0, length, 8):  # as `gram`, but the factor is upper triangular
        band, upper = model.disturbance[j, top : top + 8, top:length], scatter[: top + 8]
        multiply(band, 1.0, upper.T[top:], True, upper[:, top:], False)
    mirror(model.disturbance[j])
    model.is_stale[j] = True


@inlined
def _scale(model: Model, draw: Draw, j: int, log_ratio: float) -> None:
    for k in range(model.disturbance.shape[1]):
        scale_row(model.disturbance[j, k], math.exp(log_ratio))
    draw.level[j], model.is_stale[j] = max(draw.level[j] * math.exp(log_ratio), 1.0), True


@compiled
def rescale(
    model: Model, draw: Draw, law: Law, random: Random, root: np.ndarray, j: int, tries: int
) -> None:
    """Metropolis steps that scale X and its level together, with Z integrated out. Where devices
    fill every dimension, Z only echoes the level that it was drawn at, and `redraw` crawls."""
    best = 0.0
    for attempt in range(tries + 1 if tries and draw.spare[j] >= 0 else 0):
        step = normal(random) * 10 ** -uniform(random) if attempt else 0.0
        prior = _log_prior(law, math.log(draw.level[j]) + step)
        if prior > -math.inf:
            _scale(model, draw, j, step)
            columns.factor(model, root, j)
            value = prior - law.antennas * model.cost[j]
            if not attempt or math.log(uniform(random)) < value - best:
                best = value
            else:
                _scale(model, draw, j, -step)
