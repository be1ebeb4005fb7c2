"""The fast schedule of the torch backend: every coordinate moves at once.

Coordinate steps taken together overshoot, because every pilot overlaps every other by about
1 / L. In the Fisher information that overlap is nearly a rank-one term for each AP: the total
power. Each sweep minimises the quadratic model "diagonal plus those terms" over the box, adds
momentum, and keeps the result only if the objective did not rise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch.solvers.criteria import Fit, Likelihood
from gfd_torch.solvers.iteration import iterate
from gfd_torch.solvers.linalg import energy, typical_level
from gfd_torch.solvers.model import Model, relative_move
from gfd_torch.solvers.problem import START_MARGIN, START_SHARE, Solution

STEP = 0.8
MOMENTUM = 0.3

_BALANCING_ROUNDS = 2
_FLAT = 1e-60


class State(NamedTuple):
    z: Tensor  # [B, C]
    velocity: Tensor  # [B, C]
    trust: Tensor  # [B, 1], 1 until a step is refused
    cost: Tensor
    rounding: Tensor
    root: Tensor
    core: Tensor

    @property
    def fit(self) -> Fit:
        return Fit(*self[3:])


class Survey(NamedTuple):
    """The objective's shape along every coordinate."""

    slope: Tensor  # [B, C]
    curvature: Tensor  # [B, C]
    size: Tensor  # [B, J, C]; s, for the likelihood
    misfit: Tensor  # [B, J, C], each AP's part of the slope; s - q, for the likelihood


def first_guess(model: Model, margin: Tensor | float = START_MARGIN) -> Tensor:
    """Capon's estimate of each device's power, 1 / pᴴS⁻¹p, less what an idle pilot would show."""
    level, root = typical_level(model.covariance, typical_level(model.covariance)[0])
    s = energy(model.atoms @ root.mT)
    share = model.gains * s
    excess = 1 - margin * level * s / energy(model.atoms).clamp(min=_FLAT)
    devices = (share * excess).sum(1) / (share.square().sum(1) + _FLAT)
    powers = torch.where(
        model.stiffness > 0, model.mean, (model.gains * (START_SHARE * level - 1)).sum(1)
    )
    z = torch.cat([devices[:, : model.devices], powers[:, model.devices :]], 1)
    return z.clamp(min=0).minimum(model.upper)


def begin(criterion: Likelihood, model: Model, z: Tensor) -> State:
    return State(z, torch.zeros_like(z), torch.ones_like(z[:, :1]), *criterion.fit(model, z))


def survey(criterion: Likelihood, model: Model, state: State) -> Survey:
    misfit, size = (part * model.gains for part in criterion.probe(model, state.fit))
    slope = misfit.sum(1) + model.penalty_slope(state.z)
    return Survey(slope, size.square().sum(1) + model.stiffness + _FLAT, size, misfit)


def propose(
    model: Model,
    state: State,
    shape: Survey,
    step: Tensor | float = STEP,
    momentum: Tensor | float = MOMENTUM,
) -> tuple[Tensor, Tensor]:
    """The next point, and the step that each coordinate would take alone."""
    z, size, length = state.z, shape.size, model.atoms.shape[-1]
    low, high = -z, model.upper - z
    free_step = -shape.slope / shape.curvature
    response = size / shape.curvature[:, None]
    alone = d = free_step.clamp(low, high)
    # Semismooth Newton on the model's dual: one price for each AP's total power.
    price = torch.zeros_like(size[..., :1])
    anchor = length * torch.eye(size.shape[1], dtype=z.dtype, device=z.device)
    for _ in range(_BALANCING_ROUNDS):
        inside = (d > low) & (d < high)
        system = (response * inside[:, None]) @ size.mT + anchor
        price = price + torch.linalg.solve_ex(system, size @ d[..., None] - length * price).result
        d = (free_step - (price * response).sum(1)).clamp(low, high)
    # After two refusals, fall back on the plain steps: a short enough one always descends.
    d = torch.where(state.trust > 0.1, d, alone)
    # Damping would approach a bound for ever, so a coordinate that is close goes all the way.
    bound = (d <= low) | (d >= high)
    close = bound & (d.square() * shape.curvature < 0.01)
    move = torch.where(close, d, step * d + momentum * state.velocity * ~bound)
    return (z + state.trust * move).clamp(min=0).minimum(model.upper), alone


def advance(criterion: Likelihood, model: Model, state: State, z: Tensor) -> State:
    """Moves each block to z, unless that would raise its objective."""
    fit = criterion.fit(model, z)
    rise = fit.cost + model.penalty(z) - state.cost - model.penalty(state.z)
    accepted = rise <= state.rounding
    taken = State(z, z - state.z, (2 * state.trust).clamp(max=1), *fit)
    refused = state._replace(velocity=torch.zeros_like(z), trust=state.trust / 4)
    return State(
        *(
            torch.where(accepted.view(-1, *[1] * (new.dim() - 1)), new, old)
            for new, old in zip(taken, refused, strict=True)
        )
    )


def solve(
    criterion: Likelihood, model: Model, start: Tensor, max_sweeps: int, tol: float
) -> Solution:
    def sweep(model: Model, state: State) -> tuple[State, Tensor]:
        shape = survey(criterion, model, state)
        z, alone = propose(model, state, shape)
        moved = relative_move(alone, shape.size.amax(1))
        if model.known_gains:
            # A strong idle device can hold real power at a tiny activity, so both tests apply.
            activities = alone.abs().maximum((z - state.z).abs())[:, : model.devices]
            moved = torch.cat([moved, activities], 1)
        return advance(criterion, model, state, z), moved.amax(1)

    z, sweeps, converged = iterate(sweep, model, begin(criterion, model, start), max_sweeps, tol)
    return Solution(*model.split(z), sweeps, converged)
