"""Drawing X on batches of tensors, given the activities: first the disturbance Z itself, then X's
level and spread with X integrated out, and then X."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch.solvers.iteration import where_blocks
from gfd_torch.solvers.linalg import add_diagonal, diagonal, energy, inverse_root
from gfd_torch.solvers.sampling.problem import LOG_LEVEL_RANGE, Problem
from gfd_torch.solvers.sampling.randomness import Random

_POINTS, _ZOOMS = 33, 2


class Disturbance(NamedTuple):
    covariance: Tensor  # X, [B, J, L, L]
    level: Tensor  # [B, J]
    is_random: Tensor  # [B, J]; False where there is no interference, or its level is exact

    @classmethod
    def white(cls, level: Tensor, length: int) -> "Disturbance":
        eye = torch.eye(length, dtype=torch.complex128, device=level.device)
        return cls(level[..., None, None] * eye, level, torch.zeros_like(level, dtype=torch.bool))


def _bartlett(random: Random, dof: Tensor, aps: int, length: int) -> Tensor:
    """A lower triangle, whose diagonal squares are Gamma(`dof`) [..., L]."""
    roots = random.gamma(dof.clamp(min=1), aps, length).sqrt()
    return random.gaussian(aps, length, length).tril(-1) + torch.diag_embed(roots)


def _scatter(problem: Problem, signal: Tensor, x: Tensor, random: Random) -> Tensor:
    """Z Zᴴ, where Z has the mean X Σ⁻¹Y and the covariance X - X Σ⁻¹X."""
    (_, aps, length, rank), antennas = problem.root.shape, problem.antennas
    whitener = inverse_root(signal + x)
    whitened, full = whitener @ x, min(length, antennas)
    spread = add_diagonal(x - whitened.mH @ whitened, 1e-8 * diagonal(x))
    spread = torch.linalg.cholesky_ex(spread).L
    z = math.sqrt(antennas) * whitened.mH @ (whitener @ problem.root)
    z = z + torch.nn.functional.pad(spread @ random.gaussian(aps, length, full), (0, rank - full))
    # The antennas beyond the rank of Y have no mean, and enter by Bartlett's triangle.
    dof = antennas - full - torch.arange(length, dtype=torch.float64, device=x.device)
    rest = spread @ _bartlett(random, dof, aps, length)[..., : antennas - full]
    return z @ z.mH + rest @ rest.mH


def log_prior(problem: Problem, log_level: Tensor) -> Tensor:
    """Of the level's logarithm, [B, J, ...]."""
    if problem.mean is None or problem.variance is None:
        inside = (log_level >= 0) & (log_level <= LOG_LEVEL_RANGE)
        return torch.full_like(log_level, -math.log(LOG_LEVEL_RANGE)).where(inside, -math.inf)
    shape = (*problem.mean.shape, *[1] * (log_level.dim() - 2))
    mean, variance = problem.mean.reshape(shape), problem.variance.reshape(shape).clamp(min=1e-12)
    density = log_level - (log_level.expm1() - mean).square() / (2 * variance)
    return density.where(log_level >= 0, -math.inf)


def _draw_level(problem: Problem, powers: Tensor, random: Random) -> tuple[Tensor, Tensor, Tensor]:
    """The level, `excess_dof`, and whether there is interference, given Z Zᴴ's eigenvalues.
    For each value of `excess_dof`, a grid closes in on the levels that have any weight."""
    (_, aps, length), antennas = powers.shape, problem.antennas
    excess_dofs = problem.excess_dofs()[..., None]
    steps = (torch.arange(_POINTS, dtype=powers.dtype, device=powers.device) + 0.5) / _POINTS
    low, span = torch.zeros_like(excess_dofs), torch.full_like(excess_dofs, LOG_LEVEL_RANGE)
    for _ in range(_ZOOMS + 1):
        points, cell = low + span * steps, span / _POINTS
        scale = excess_dofs * points.exp()
        misfit = (powers[:, :, None, None] / scale[..., None]).log1p().sum(-1)
        weights = -antennas * length * scale.log() - (excess_dofs + length + antennas) * misfit
        weights = weights + log_prior(problem, points)
        matters = weights >= weights.amax(-1, keepdim=True) - 12
        low = (points.where(matters, math.inf).amin(-1, keepdim=True) - cell).clamp(min=0)
        span = points.where(matters, 0.0).amax(-1, keepdim=True) + cell - low
    weights = (
        weights + problem.normalisers()[..., None] + (cell / excess_dofs.shape[2]).log()
    ).flatten(2)
    best, place = (weights + random.gumbel(aps, weights.shape[-1])).max(-1, keepdim=True)
    level = points.flatten(2).gather(-1, place)[..., 0].exp()
    excess_dof = excess_dofs[..., 0].gather(-1, place // _POINTS)[..., 0]
    if problem.variance is not None:
        return level, excess_dof, problem.variance > 0
    return level, excess_dof, best[..., 0] > random.gumbel(aps) - powers.sum(-1)


def redraw(problem: Problem, signal: Tensor, old: Disturbance, random: Random) -> Disturbance:
    """X is C (BᴴB)⁻¹ Cᴴ, where C Cᴴ is the posterior's scale and B is Bartlett's triangle."""
    _, aps, length, _ = problem.root.shape
    scatter = _scatter(problem, signal, old.covariance, random)
    powers = torch.linalg.eigvalsh(scatter.nan_to_num()).clamp(min=0)
    level, excess_dof, is_random = _draw_level(problem, powers, random)
    scale = torch.linalg.cholesky_ex(add_diagonal(scatter, (level * excess_dof)[..., None])).L
    dof = excess_dof[..., None] + problem.antennas + level.new_ones(length).cumsum(0)
    triangle = _bartlett(random, dof, aps, length)
    root = torch.linalg.solve_triangular(triangle, scale, upper=False, left=False)
    exact = torch.ones_like(level) if problem.mean is None else 1 + problem.mean
    drawn = Disturbance(root @ root.mH, level, is_random)
    return where_blocks(is_random, drawn, Disturbance.white(exact, length))


def rescale(
    problem: Problem, signal: Tensor, old: Disturbance, random: Random, tries: int
) -> Disturbance:
    """Metropolis steps that scale X and its level together, with Z integrated out. Where devices
    fill every dimension, Z mostly repeats the level it was drawn at, so `redraw` mixes slowly."""

    def log_density(state: Disturbance) -> Tensor:
        whitener = inverse_root(signal + state.covariance)
        cost = (energy(whitener @ problem.root) - 2 * diagonal(whitener).log()).sum(-1)
        return log_prior(problem, state.level.log()) - problem.antennas * cost

    value, aps = log_density(old), signal.shape[1]
    for _ in range(tries):
        ratio = (random.normal(aps) * 10 ** -random.uniform(aps)).exp()
        new = old._replace(
            covariance=old.covariance * ratio[..., None, None], level=old.level * ratio
        )
        its_value = log_density(new)
        accepted = old.is_random & (random.uniform(aps).log() < its_value - value)
        old, value = where_blocks(accepted, new, old), its_value.where(accepted, value)
    return old
