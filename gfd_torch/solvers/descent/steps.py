"""Exact minimisation along one coordinate (Theorems 1 to 4), on batches of tensors.

Moving a coordinate by d in [low, high] changes the objective by

    f(d) = Σ_j [log t_j - d q_j / t_j] + linear_term · d + stiffness · d² / 2,   t_j = 1 + d s_j,

where s_j = γ pᴴΣ_j⁻¹p and q_j = γ pᴴΣ_j⁻¹S_jΣ_j⁻¹p. `linear_term` is minus the paper's C_i for
an activity, and the Gaussian prior's slope for an interference power. `stiffness` is that prior's
precision over M.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch.solvers.linalg import diagonal

# t is positive in exact arithmetic. Removing a very strong device can round it through zero.
SMALLEST_T = 1e-13

_UNHEARD = 1e-30
_GRID, _BRACKETS, _ZOOMS = 64, 3, 3


class Line(NamedTuple):
    """f for B blocks. s and q are [B, J], and the rest [B, 1]."""

    s: Tensor
    q: Tensor
    linear_term: Tensor
    stiffness: Tensor
    low: Tensor
    high: Tensor

    def cost(self, d: Tensor) -> Tensor:
        """f at d [B, K]."""
        moved = d[..., None] * self.s[:, None]
        fit = (moved.log1p() - d[..., None] * self.q[:, None] / (1 + moved)).sum(-1)
        return fit + d * (self.linear_term + self.stiffness * d / 2)

    def derivatives(self, d: Tensor) -> tuple[Tensor, Tensor]:
        """f' and f'' at d [B, K]."""
        t = 1 + d[..., None] * self.s[:, None]
        s, q = self.s[:, None] / t, self.q[:, None] / t**2
        slope = (s - q).sum(-1) + self.linear_term + self.stiffness * d
        return slope, (s * (2 * q - s)).sum(-1) + self.stiffness


def best_step(line: Line, closed_form: bool) -> Tensor:
    """The minimiser, [B, 1]. `closed_form` is for J = 1 with no stiffness."""
    largest = line.s.amax(-1, keepdim=True)
    unheard = largest < _UNHEARD
    by_prior = torch.where(
        line.linear_term < 0, line.high, torch.where(line.linear_term > 0, line.low, 0.0)
    )
    pole = 1 / largest.masked_fill(unheard, 1.0)
    line = line._replace(
        s=line.s.masked_fill(unheard, 1.0), low=torch.maximum(line.low, (SMALLEST_T - 1) * pole)
    )
    return torch.where(unheard, by_prior, _root(line) if closed_form else _search(line, pole))


def _root(line: Line) -> Tensor:
    """Theorem 2 in a form that holds at C = 0, where it is Theorem 1."""
    ratio = line.q / line.s
    discriminant = 1 + 4 * line.linear_term * ratio / line.s
    d = (2 * ratio / (1 + discriminant.clamp(min=1e-30).sqrt()) - 1) / line.s
    d = d.clamp(line.low, line.high)
    top_wins = (discriminant <= 0) | (line.cost(line.high) < line.cost(d))
    return torch.where((line.linear_term < 0) & top_wins, line.high, d)


def _search(line: Line, pole: Tensor) -> Tensor:
    """Each term of f varies on the scale of its distance from its pole, so a grid that is
    geometric about the nearest pole, -`pole`, brackets the minima."""
    with torch.no_grad():
        # Past both the likelihood's minimum and the prior's, f only rises.
        beyond = torch.maximum(
            (line.q[:, :1] * pole - 1) * pole, -line.linear_term / line.stiffness
        )
        high = torch.where(line.stiffness > 0, torch.maximum(beyond, line.low) + pole, line.high)
        fractions = torch.linspace(0, 1, _GRID, dtype=pole.dtype, device=pole.device)
        span = ((high - line.low) / (line.low + pole)).log1p()
        grid = line.low + (line.low + pole) * (fractions * span).expm1()
        falling = line.derivatives(grid)[0] < 0
        brackets = falling[:, :-1] & ~falling[:, 1:]
        chosen = (
            line.cost(grid[:, 1:]).masked_fill(~brackets, torch.inf).topk(_BRACKETS, largest=False)
        )
        left, width = grid.gather(1, chosen.indices), grid.diff().gather(1, chosen.indices)
        for _ in range(_ZOOMS):
            fine = left[..., None] + width[..., None] * fractions[1:-1]
            width = width / (_GRID - 1)
            left = left + width * (line.derivatives(fine.flatten(1))[0] < 0).view_as(fine).sum(-1)
        candidates = torch.cat([line.low, high, left], 1)
        costs = line.cost(candidates)
        costs[:, 2:].masked_fill_(chosen.values.isinf(), torch.inf)
        winner = costs.argmin(1, keepdim=True)
        d = candidates.gather(1, winner)
    # A Newton step polishes the root, and carries its derivative by the implicit function theorem.
    slope, curvature = line.derivatives(d)
    d = (d - slope / curvature.masked_fill(curvature <= 0, torch.inf)).clamp(line.low, line.high)
    top = torch.where(line.stiffness > 0, high, line.high)
    return torch.where(winner == 0, line.low, torch.where(winner == 1, top, d))


def best_activity(
    gram: Tensor, power: Tensor, linear_term: Tensor, upper: Tensor
) -> tuple[Tensor, ...]:
    """For a device that is out of the model, with G = CᴴΣ⁻¹C and H = CᴴΣ⁻¹SΣ⁻¹C, [B, J, T, T]:
    its best activity, the change in the objective, and its largest s. Each is [B, 1]."""
    if gram.shape[-1] == 1:
        s, q = gram[..., 0, 0].real, power[..., 0, 0].real
    else:  # eigenvectors have no derivative where eigenvalues meet, so the gradient comes below
        s, vectors = torch.linalg.eigh(gram.detach())
        s, q = s.flatten(1).clamp(min=0), diagonal(vectors.mH @ power.detach() @ vectors).flatten(1)
    zero = torch.zeros_like(linear_term)
    # Past every term's own minimum the likelihood only rises, so a power needs no infinite bound.
    beyond = ((q - s) / s.square().clamp(min=1e-200)).amax(-1, keepdim=True).clamp(min=0).detach()
    line = Line(s, q, linear_term, zero, zero, upper.where(upper.isfinite(), 2 * beyond))
    value = best_step(line, closed_form=s.shape[1] == 1)
    cost = line.cost(value)
    if gram.shape[-1] > 1:
        value, identity = value.detach(), torch.eye(gram.shape[-1], device=gram.device)
        damped = torch.linalg.inv_ex(identity + value[..., None, None] * gram).inverse
        slope = diagonal(damped @ (gram - power @ damped)).sum((1, 2))[:, None] + linear_term
        curvature = line.derivatives(value)[1].detach()
        inside = (value > 0) & (value < line.high) & (curvature > 0)
        value = value - (slope - slope.detach()) / curvature.where(inside, torch.inf)
    return value, cost, s.amax(-1, keepdim=True)
