"""The fast schedule of the torch backend: every coordinate moves at once.

Coordinate steps taken together overshoot, because every pilot overlaps every other by about
1 / L. In the Fisher information that overlap is nearly a rank-one term for each AP: the total
power. Each sweep minimises the quadratic model "diagonal plus those terms" over the box, adds
momentum, and keeps the result only if the objective did not rise.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gfd_torch.solvers.descent.criteria import Fit, Likelihood, Totals
from gfd_torch.solvers.descent.model import Model, amplitude, relative_move
from gfd_torch.solvers.descent.problem import START_MARGIN, START_SHARE
from gfd_torch.solvers.iteration import iterate, where_blocks
from gfd_torch.solvers.linalg import diagonal, energy, real_dot, typical_level
from gfd_torch.solvers.problem import Solution

STEP = 0.8
MOMENTUM = 0.3
# Full momentum makes an easy block oscillate, and speeds a hard one. So it starts at half, for
# about as many sweeps as an easy block takes.
WARM_UP = 6

_NEWTON_ROUNDS = 2
_TINY = 1e-60


class State(NamedTuple):
    z: Tensor  # [B, C]
    velocity: Tensor  # [B, C]
    trust: Tensor  # [B, 1], a factor on the step, which is 1 until a step is refused
    cost: Tensor
    rounding: Tensor
    root: Tensor
    core: Tensor
    totals: Totals | None = None
    warm_up: int = 0  # the sweeps left at half momentum

    @property
    def fit(self) -> Fit:
        return Fit(self.cost, self.rounding, self.root, self.core, self.totals)


class Survey(NamedTuple):
    """The objective's slope and curvature along every coordinate."""

    slope: Tensor  # [B, C]
    curvature: Tensor  # [B, C]
    size: Tensor  # [B, J, C]; s, for the likelihood
    misfit: Tensor  # [B, J, C], each AP's part of the slope; s - q, for the likelihood


def first_guess(model: Model, margin: Tensor | float = START_MARGIN) -> Tensor:
    """Capon's estimate of each device's power, 1 / pᴴS⁻¹p, less what an idle pilot would show."""
    level, root = capon_basis(model)
    return capon_guess(model, level, energy(model.atoms @ root.mT), energy(model.atoms), margin)


def capon_basis(model: Model) -> tuple[Tensor, Tensor]:
    """The typical power in S, [B, J, 1], and a matrix that whitens S, [B, J, L, L]."""
    # With few antennas S has false nulls. Its own typical level fills them, or else the prior's.
    expected = (model.gains * model.mean[:, None]).amax(-1, keepdim=True)
    floor = typical_level(model.covariance)[0].maximum(expected / 2)
    return typical_level(model.covariance, floor)


def capon_guess(
    model: Model, level: Tensor, s: Tensor, norms: Tensor, margin: Tensor | float = START_MARGIN
) -> Tensor:
    """`first_guess`, from each atom's energy after and before whitening, [B, J or 1, C]."""
    share = model.gains * s
    excess = 1 - margin * level * s / norms.clamp(min=_TINY)
    devices = (share * excess).sum(1) / (share.square().sum(1) + _TINY)
    powers = torch.where(
        model.stiffness > 0, model.mean, (model.gains * (START_SHARE * level - 1)).sum(1)
    )
    z = torch.cat([devices[:, : model.devices], powers[:, model.devices :]], 1)
    return z.clamp(min=0).minimum(model.upper)


def begin(criterion: Likelihood, model: Model, z: Tensor, warm_up: int = 0) -> State:
    fit = criterion.fit(model, z)
    return State(
        z, torch.zeros_like(z), torch.ones_like(z[:, :1]), warm_up=warm_up, **fit._asdict()
    )


def survey(criterion: Likelihood, model: Model, state: State) -> Survey:
    misfit, size = (part * model.gains for part in criterion.derivatives(model, state.fit))
    information = size.square()
    if model.later_taps is not None or model.means is not None:
        more = _beyond_one_column(model, state)
        misfit, size, information = (
            part + pad(extra, (0, part.shape[-1] - model.devices))
            for part, extra in zip((misfit, size, information), more, strict=True)
        )
    slope = misfit.sum(1) + model.penalty_slope(state.z)
    return Survey(slope, information.sum(1) + model.stiffness + _TINY, size, misfit)


def residual(model: Model, state: State) -> Tensor:
    """The signal less the devices' means, in the atoms' precision."""
    kept = None if state.totals is None else state.totals.residual
    return model.residual(state.z) if kept is None else kept.to(model.atoms.dtype)


def _beyond_one_column(model: Model, state: State) -> tuple[Tensor, Tensor, Tensor]:
    """What later taps or a mean add to each device's slope, size and Fisher information."""
    gains, first = model.gains[..., : model.devices], model.atoms[:, :, : model.devices]
    if model.means is not None:
        left, right = state.fit.inner_product_factors(first)
        filter_output = left.conj() @ (state.root @ residual(model, state))
        information = 2 * gains * real_dot(left, right) * energy(model.means)
        return (
            -2 * amplitude(gains) * real_dot(filter_output, model.means),
            torch.zeros_like(gains),
            information,
        )
    assert model.later_taps is not None
    taps = torch.cat([first[:, :, :, None], model.later_taps], 3)
    left, right = state.fit.inner_product_factors(taps.flatten(2, 3))
    q = real_dot(left, left @ state.core.mT).unflatten(2, taps.shape[2:4])[..., 1:].sum(-1)
    left, right = (side.unflatten(2, taps.shape[2:4]) for side in (left, right))
    gram = (left.conj() @ right.mT).to(torch.complex128)
    s = diagonal(gram)
    information = gains.square() * (energy(gram).sum(-1) - s[..., 0].square())
    return gains * (s[..., 1:].sum(-1) - q), gains * s[..., 1:].sum(-1), information


def propose(
    model: Model,
    state: State,
    shape: Survey,
    step: Tensor | float = STEP,
    momentum: Tensor | float = MOMENTUM,
) -> tuple[Tensor, Tensor]:
    """The next point, and the step that each coordinate would take alone."""
    z, upper, curvature = state.z[:, None], model.upper[:, None], shape.curvature[:, None]
    zero, length, size = torch.zeros_like(z), model.atoms.shape[-1], shape.size.mT
    target = z.addcdiv(shape.slope[:, None], curvature, value=-1)
    alone = point = target.clamp(zero, upper)
    # Semismooth Newton on the model's dual: one Lagrange multiplier for each AP's total power.
    response, multiplier = shape.size / curvature, torch.zeros_like(size[:, :1])
    identity = torch.eye(size.shape[-1], dtype=z.dtype, device=z.device)
    for _ in range(_NEWTON_ROUNDS):
        system = identity.baddbmm(response * (point == target), size, beta=length)
        excess = multiplier.baddbmm(point - z, size, beta=-length)
        change = torch.linalg.solve_ex(system, excess, left=False).result
        multiplier, target = multiplier + change, target.baddbmm(change, response, alpha=-1)
        point = target.clamp(zero, upper)
    # After two refusals, fall back on the plain steps: a short enough one always descends.
    trust = state.trust[:, None]
    d = torch.where(trust > 0.1, point, alone) - z
    # Damping would approach a bound for ever, so a coordinate that is close goes all the way.
    damped = step * d
    bounded = torch.where(d.square() * curvature < 0.01, d, damped)
    move = torch.where(point == target, damped + momentum * state.velocity[:, None], bounded)
    return z.addcmul(trust, move).clamp(zero, upper)[:, 0], (alone - z)[:, 0]


def advance(criterion: Likelihood, model: Model, state: State, z: Tensor) -> State:
    """Moves each block to z, unless that would raise its objective."""
    fit = criterion.refit(model, state.fit, state.z, z)
    accepted = descends(model, state, z, fit)
    row = accepted[:, None]
    z = z.where(row, state.z)
    trust = (2 * state.trust).clamp(max=1).where(row, state.trust / 4)
    kept = where_blocks(accepted, fit, state.fit)._asdict()
    return State(z, z - state.z, trust, warm_up=max(state.warm_up - 1, 0), **kept)


def descends(model: Model, state: State, z: Tensor, fit: Fit) -> Tensor:
    """Whether the objective at z, whose fit is given, is no higher than the state's, [B]."""
    before, after = model.penalty(torch.stack([state.z, z]))
    return fit.cost + after <= state.cost + before + state.rounding


def sweep(criterion: Likelihood, model: Model, state: State) -> tuple[State, Tensor]:
    """One step of every coordinate, and each block's largest move."""
    shape = survey(criterion, model, state)
    z, alone = propose(model, state, shape, STEP, MOMENTUM / 2 if state.warm_up else MOMENTUM)
    moved = relative_move(alone, shape.size.amax(1))
    if model.known_gains:
        # A strong idle device can hold real power at a tiny activity, so both tests apply.
        devices = slice(model.devices)
        moved = torch.cat([moved, alone[:, devices], (z - state.z)[:, devices]], 1)
    return advance(criterion, model, state, z), torch.linalg.vector_norm(moved, torch.inf, 1)


def abandon_imprecise(model: Model, state: State, moved: Tensor) -> tuple[State, Tensor]:
    """Stops the blocks that single precision cannot hold, with NaN for an answer."""
    if model.whitening is None or state.totals is None:
        return state, moved
    is_precise = (state.totals.condition < model.whitening.condition_limit) & moved.isfinite()
    z = state.z.where(is_precise[:, None], torch.nan)
    return state._replace(z=z), moved.where(is_precise, 0.0)


def solve(
    criterion: Likelihood,
    model: Model,
    start: Tensor,
    max_sweeps: int,
    tol: float,
    warm_up: int = 0,
) -> Solution:
    def step(model: Model, state: State) -> tuple[State, Tensor]:
        return abandon_imprecise(model, *sweep(criterion, model, state))

    state = begin(criterion, model, start, warm_up)
    z, sweeps, converged = iterate(step, model, state, max_sweeps, tol)
    return Solution(*model.split(z), sweeps, converged)
