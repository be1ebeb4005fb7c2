"""Drawing X, given the activities: first the disturbance Z itself, then X's level and spread with
X integrated out, and then X."""

import math
from typing import NamedTuple

import numpy as np

from gfd_torch.solvers.sampling.kernel import columns
from gfd_torch.solvers.sampling.kernel.randomness import gamma, gaussian, normal, pick, uniform
from gfd_torch.solvers.sampling.kernel.workspace import Draw, Model, Random, Workspace
from gfd_torch.solvers.sampling.problem import LOG_LEVEL_RANGE
from gfd_torch.solvers.vector import hermitian
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.simd import multiply


class DisturbancePrior(NamedTuple):
    """The prior of one AP's X. A negative variance says that nothing is known of the level."""

    mean: float
    variance: float
    excess_dofs: np.ndarray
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
    hermitian.gram(spread, -1.0, whitened, whitened, True)
    if not hermitian.cholesky(spread):
        return False
    # The antennas beyond the rank of Y have no mean, and enter by Bartlett's triangle.
    full = min(length, antennas)
    count = min(full + length, antennas)
    for k in range(len(noise)):
        first = max(k - full + 1, 0) if k < count else length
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
    hermitian.gram(spread, 1.0, rows, rows, False)
    return True


@inlined
def _log_prior(x_prior: DisturbancePrior, log_level: float) -> float:
    if x_prior.variance < 0:
        return -math.log(LOG_LEVEL_RANGE) if 0 <= log_level <= LOG_LEVEL_RANGE else -math.inf
    gap = math.exp(log_level) - 1 - x_prior.mean
    return log_level - gap * gap / (2 * x_prior.variance) if log_level >= 0 else -math.inf


@compiled
def _log_density(
    tridiagonal: np.ndarray, x_prior: DisturbancePrior, log_level: float, dof_index: int
) -> float:
    """log p(Z, log level | excess_dof), up to a constant."""
    level, length = math.exp(log_level), tridiagonal.shape[1]
    scale = 1 / (level * x_prior.excess_dofs[dof_index])
    pivot, product, total = 1.0, 1.0, 0.0
    for k in range(length):
        pivot = max(1 + scale * (tridiagonal[0, k] - scale * tridiagonal[1, k] / pivot), 1e-3)
        product *= pivot
        if product > 1e200:
            product, total = 1.0, total + math.log(product)
    total = (total + math.log(product)) * (
        x_prior.excess_dofs[dof_index] + length + x_prior.antennas
    )
    total = x_prior.normalisers[dof_index] + x_prior.antennas * length * math.log(scale) - total
    return total + _log_prior(x_prior, log_level)


@inlined
def _width(draw: Draw, x_prior: DisturbancePrior, dof_index: int) -> float:
    """About the deviation of the level's logarithm, given Z."""
    return math.sqrt(
        (1 / x_prior.antennas + 1 / x_prior.excess_dofs[dof_index]) / draw.tridiagonal.shape[1]
    )


@compiled
def _slice(draw: Draw, x_prior: DisturbancePrior, random: Random, j: int) -> None:
    """Neal's slice sampling, with stepping out."""
    start, dof_index = math.log(draw.level[j]), draw.dof_index[j]
    height = _log_density(draw.tridiagonal, x_prior, start, dof_index) + math.log(uniform(random))
    width = 4 * _width(draw, x_prior, dof_index)
    low = start - width * uniform(random)
    high = low + width
    while _log_density(draw.tridiagonal, x_prior, low, dof_index) > height:
        low -= width
    while _log_density(draw.tridiagonal, x_prior, high, dof_index) > height:
        high += width
    for _ in range(100):
        point = low + (high - low) * uniform(random)
        if _log_density(draw.tridiagonal, x_prior, point, dof_index) > height:
            draw.level[j] = math.exp(point)
            break
        low, high = (point, high) if point < start else (low, point)


@compiled
def _toggle_interference(draw: Draw, x_prior: DisturbancePrior, random: Random, j: int) -> None:
    """A Metropolis step between no interference and some, whose level is proposed near Z's."""
    trace, is_none = 0.0, draw.dof_index[j] < 0
    for value in draw.tridiagonal[0]:
        trace += value
    centre = math.log(max(trace / (x_prior.antennas * draw.tridiagonal.shape[1]), 1.0))
    dof_index = int(uniform(random) * len(x_prior.excess_dofs)) if is_none else draw.dof_index[j]
    width = 1.5 * _width(draw, x_prior, dof_index)
    point = abs(centre + width * normal(random)) if is_none else math.log(draw.level[j])
    proposal = -(((point - centre) / width) ** 2) / 2 - math.log(width * math.sqrt(2 * math.pi))
    proposal += math.log1p(math.exp(-2 * point * centre / width**2))
    log_odds = _log_density(draw.tridiagonal, x_prior, point, dof_index) - proposal + trace
    if math.log(uniform(random)) < (log_odds if is_none else -log_odds):
        draw.level[j], draw.dof_index[j] = (math.exp(point), dof_index) if is_none else (1.0, -1)


@compiled
def redraw(
    work: Workspace, x_prior: DisturbancePrior, root: np.ndarray, j: int, draws_level: bool
) -> None:
    """X is Uᴴ (BᴴB)⁻¹ U, where UᴴU is the posterior's scale and B is Bartlett's lower triangle. Its
    level and spread are kept unless `draws_level`. If a Cholesky factor fails, X is unchanged."""
    model, draw, random = work.model, work.draw, work.random
    if draw.dof_index[j] < 0 and not draws_level:
        return
    if model.is_stale[j]:
        columns.factor(model, root, j)
    if not _draw_scatter(model, draw, random, j, root.shape[1], x_prior.antennas):
        return
    length, scatter, bartlett = len(root), draw.squares[0], draw.squares[1]
    if draws_level:
        hermitian.mirror(scatter)
        hermitian.tridiagonalise(scatter, draw.squares[1], draw.rows[0], draw.tridiagonal)
        if x_prior.variance < 0:
            _toggle_interference(draw, x_prior, random, j)
        if draw.dof_index[j] < 0:
            make_white(model, draw, j)
            return
        _slice(draw, x_prior, random, j)
        for k in range(len(x_prior.excess_dofs)):
            draw.weights[k] = _log_density(draw.tridiagonal, x_prior, math.log(draw.level[j]), k)
        draw.dof_index[j] = pick(random, draw.weights)[0]
    excess_dof = x_prior.excess_dofs[draw.dof_index[j]]
    for k in range(length):
        scatter[k, k] += draw.level[j] * excess_dof
    if not hermitian.cholesky(scatter):
        return
    for k in range(length):
        for m in range(k):
            bartlett[k, m] = gaussian(random)
        bartlett[k, k] = math.sqrt(gamma(random, excess_dof + x_prior.antennas + k + 1))
    hermitian.solve_adjoint(bartlett[::-1, length - 1 :: -1], scatter[::-1, :length], False)
    for top in range(0, length, 8):  # as `gram`, but the factor is upper triangular
        band, upper = model.disturbance[j, top : top + 8, top:length], scatter[: top + 8]
        multiply(band, 1.0, upper.T[top:], True, upper[:, top:], False)
    hermitian.mirror(model.disturbance[j])
    model.is_stale[j] = True


@inlined
def _scale(model: Model, draw: Draw, j: int, log_ratio: float) -> None:
    for k in range(model.disturbance.shape[1]):
        hermitian.scale_row(model.disturbance[j, k], math.exp(log_ratio))
    draw.level[j], model.is_stale[j] = max(draw.level[j] * math.exp(log_ratio), 1.0), True


@compiled
def rescale(
    work: Workspace, x_prior: DisturbancePrior, root: np.ndarray, j: int, tries: int
) -> None:
    """Metropolis steps that scale X and its level together, with Z integrated out. Where devices
    fill every dimension, Z mostly repeats the level it was drawn at, so `redraw` mixes slowly."""
    model, draw, random, best = work.model, work.draw, work.random, 0.0
    for attempt in range(tries + 1):
        step = normal(random) * 10 ** -uniform(random) if attempt else 0.0
        prior = _log_prior(x_prior, math.log(draw.level[j]) + step)
        if prior > -math.inf:
            _scale(model, draw, j, step)
            columns.factor(model, root, j)
            value = prior - x_prior.antennas * model.cost[j]
            if not attempt or math.log(uniform(random)) < value - best:
                best = value
            else:
                _scale(model, draw, j, -step)
