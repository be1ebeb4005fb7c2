"""Algorithms 1 and 2 to the letter, on batches of tensors."""

from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch._checks import has_values
from gfd_torch.solvers.descent.model import Model, relative_move
from gfd_torch.solvers.descent.problem import Problem
from gfd_torch.solvers.descent.steps import Line, best_step
from gfd_torch.solvers.iteration import iterate
from gfd_torch.solvers.linalg import inverse_root, real_dot
from gfd_torch.solvers.problem import Solution


class _State(NamedTuple):
    z: Tensor


def solve(problem: Problem, max_sweeps: int, tol: float) -> Solution:
    model = Model.of(problem)
    gaussian_prior = has_gaussian_prior(problem)

    def step(model: Model, state: _State) -> tuple[_State, Tensor]:
        z, moved = sweep(model, state.z, gaussian_prior)
        return _State(z), moved

    z, sweeps, converged = iterate(
        step, model, _State(torch.zeros_like(model.mean)), max_sweeps, tol
    )
    return Solution(*model.split(z), sweeps, converged)


def has_gaussian_prior(problem: Problem) -> bool:
    return not has_values(problem.stiffness) or bool(problem.stiffness.any())


def sweep(model: Model, z: Tensor, gaussian_prior: bool, first: int = 0) -> tuple[Tensor, Tensor]:
    """Steps along each coordinate from the `first` on."""
    root = inverse_root(model.sigma(z))  # afresh, as rank-one updates drift
    inverse = root.mH @ root
    moved = torch.zeros_like(z[:, 0])
    for k in range(first, z.shape[1]):
        here, is_device = slice(k, k + 1), k < model.devices
        atom, gains, value = model.atoms[:, :, k], model.gains[:, :, k], z[:, here]
        u = inverse @ atom[..., None]
        s = gains * real_dot(atom, u[..., 0])
        q = gains * real_dot(u[..., 0], (model.covariance @ u)[..., 0])
        terms = (s, q) if is_device else (s.sum(1, keepdim=True), q.sum(1, keepdim=True))
        linear_term, upper = model.penalty_slope(z)[:, here], model.upper[:, here]
        line = Line(*terms, linear_term, model.stiffness[:, here], -value, upper - value)
        d = best_step(line, closed_form=s.shape[1] == 1 if is_device else not gaussian_prior)
        z = z.slice_scatter((value + d).clamp(min=0).minimum(upper), 1, k, k + 1)
        inverse = inverse - (d * gains / (1 + d * s))[..., None, None] * u @ u.mH
        if is_device:
            moved = moved.maximum((d if model.known_gains else relative_move(d, s))[:, 0].abs())
    return z, moved
