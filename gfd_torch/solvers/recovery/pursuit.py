"""Greedy pursuit, as one engine for SOMP and CL-MP.

Each step picks a device, and adds it to the model Σ with some power γ. CL-MP gives it the power
that the likelihood prefers. SOMP gives it an infinite one, which makes Σ⁻¹ the projection away from
the pilots picked, and q = pᴴΣ⁻¹SΣ⁻¹p the power of a pilot's correlation with the residual. Either
way Σ⁻¹ changes by rank one, so a step updates every s = pᴴΣ⁻¹p and q in time proportional to N L.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch.solvers.iteration import iterate
from gfd_torch.solvers.linalg import diagonal, energy, real_dot
from gfd_torch.solvers.recovery.powers import TINY, forms

# SOMP passes over a pilot with less than this share of its energy outside the span of those picked.
_DEPENDENT = 1e-10
# The share of its first value by which rounding may have raised a q.
_ROUNDING = 2e-15


class Rule(NamedTuple):
    """How to pick, and when to stop."""

    orthogonal: bool  # SOMP if true, and otherwise CL-MP
    picks: int | None  # None stops once a pick would not be significant
    contrast: float
    num_antennas: int


class _Data(NamedTuple):
    atoms: Tensor  # [B, N, L], unit pilots
    covariance: Tensor  # [B, L, L]


class _State(NamedTuple):
    powers: Tensor  # [B, N]: the likeliest when it was picked, and zero only if it was not
    inverse: Tensor  # Σ⁻¹, [B, L, L]
    s: Tensor  # [B, N]. These three only choose, so they carry no gradient.
    q: Tensor  # [B, N]
    total: Tensor  # [B, 1], tr(Σ⁻¹SΣ⁻¹): the sum of q over a basis


def solve(
    atoms: Tensor, covariance: Tensor, rule: Rule, max_iterations: int | None
) -> tuple[Tensor, Tensor]:
    """The powers, which are positive for the devices picked, and whether the rule stopped it."""
    blocks, devices, length = atoms.shape
    most = min(devices, length) if rule.orthogonal else devices
    limit = min(bound for bound in (most, rule.picks, max_iterations) if bound is not None)
    rows, sample = atoms.detach(), covariance.detach()
    q = real_dot(rows, rows @ sample.mT) * (1 - _ROUNDING)
    identity = torch.eye(length, dtype=atoms.dtype, device=atoms.device).repeat(blocks, 1, 1)
    total = diagonal(sample).sum(-1, keepdim=True)
    start = _State(torch.zeros_like(q), identity, energy(rows), q, total)
    tol = 0.5 if rule.picks is None else 0
    step = partial(_step, rule=rule)
    powers, _, stopped = iterate(step, _Data(atoms, covariance), start, limit, tol)
    made = (powers > 0).sum(-1)
    return powers, stopped | (made == (most if rule.picks is None else rule.picks))


def _step(data: _Data, state: _State, rule: Rule) -> tuple[_State, Tensor]:
    """One pick, unless the rule refuses it. The second value is 0 where it did."""
    is_free = (state.powers == 0) & (state.s > _DEPENDENT if rule.orthogonal else True)
    merit = state.q if rule.orthogonal else state.q / state.s.clamp(min=TINY)
    best = merit.masked_fill(~is_free, -torch.inf).argmax(-1, keepdim=True)
    atom = data.atoms.take_along_dim(best[..., None], 1)
    u = atom @ state.inverse.mT
    heard = u @ data.covariance.mT
    s, q = real_dot(atom, u).clamp(min=TINY), real_dot(u, heard)
    is_taken = is_free.gather(1, best)
    if rule.picks is None:
        is_taken = is_taken & _is_significant(state, s.detach(), q.detach(), rule)
    power = ((q / s - 1) / s).clamp(min=TINY)
    weight = (1 / s if rule.orthogonal else power / (1 + power * s)).where(is_taken, 0.0)

    # Σ⁻¹ falls by weight · u uᴴ, and so each q by Re(conj(pᴴu) · pᴴw).
    scaled = weight[..., None] * u
    w = 2 * weight[..., None] * (heard @ state.inverse.mT) - (weight * q)[..., None] * scaled
    along_u, along_w = (torch.cat([u, w], 1).detach().conj() @ data.atoms.detach().mT).unbind(1)
    new = _State(
        state.powers.scatter_add(1, best, power.where(is_taken, 0.0)),
        state.inverse.baddbmm(scaled.mT, u.conj(), alpha=-1),
        state.s - weight.detach() * (along_u.conj() * along_u).real,
        state.q - (along_u.conj() * along_w).real,
        state.total - real_dot(u, w).detach(),
    )
    return new, is_taken[:, 0].double()


def _is_significant(state: _State, s: Tensor, q: Tensor, rule: Rule) -> Tensor:
    """Whether the power along the best pilot stands out from the noise, and from all that is left.

    Under noise alone q / s is the mean of M exponentials. By Chernoff's bound, fewer than one of N
    idle devices then gains log N in log-likelihood.
    """
    ratio = (q / s).clamp(min=1)
    gain = rule.num_antennas * (ratio - 1 - ratio.log())
    elsewhere = diagonal(state.inverse.detach()).sum(-1, keepdim=True) - s
    level = ((state.total - q) / elsewhere).where(elsewhere > _DEPENDENT, 0.0)
    return (gain > math.log(max(state.s.shape[1], 20))) & (ratio > rule.contrast * level)


def refitted(atoms: Tensor, powers: Tensor, covariance: Tensor) -> Tensor:
    """Each device's likeliest power, given all the others'. A power found at an early pick is too
    high, as it includes the devices that were still to come."""
    s, q = forms(atoms, powers, covariance)
    return (powers + (q / s - 1).where(s > TINY, 0.0) / s).clamp(min=0)


def least_squares(atoms: Tensor, is_picked: Tensor, y: Tensor) -> Tensor:
    """The channels [B, N, M] that fit Y best, with at most L devices picked."""
    kept, index = is_picked.double().topk(min(atoms.shape[1:]))
    columns = (atoms.take_along_dim(index[..., None], 1) * kept[..., None]).mT
    rows = (torch.linalg.pinv(columns) @ y) * kept[..., None]
    channels = y.new_zeros(*is_picked.shape, y.shape[-1])
    return channels.scatter(1, index[..., None].expand_as(rows), rows)
