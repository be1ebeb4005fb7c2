"""Sparse Bayesian learning for multiple measurement vectors (M-SBL).

It works in a basis that whitens S + I. There the model Σ nears the identity as it nears the sample
covariance S, so single precision can usually hold the pilots, however far apart the gains are.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch._checks import has_values
from gfd_torch.solvers.hermitian import gram
from gfd_torch.solvers.iteration import iterate
from gfd_torch.solvers.linalg import add_diagonal, column_energies, diagonal, inverse_root
from gfd_torch.solvers.recovery.powers import TINY

# Both updates multiply a power, so one that reached zero could never return.
_LEAST_POWER = 1e-12
# Single precision serves while the mean eigenvalues of Σ and Σ⁻¹ have a product below this.
_SINGLE_CONDITION = 50


class Settings(NamedTuple):
    by_em: bool
    max_iterations: int
    tol: float
    dtype: torch.dtype  # of the pilots; the L × L matrices are always double


class _Data(NamedTuple):
    columns: Tensor  # the pilots, [B, L, N]
    conjugates: Tensor  # of those
    covariance: Tensor  # S, [B, L, L]
    noise: Tensor  # the noise's covariance, [B, L, L]


class _State(NamedTuple):
    powers: Tensor  # [B, N]; NaN once single precision has failed


def solve(atoms: Tensor, covariance: Tensor, settings: Settings) -> tuple[Tensor, ...]:
    """The powers of the unit pilots `atoms`, the iteration counts and the convergence flags."""
    basis = inverse_root(add_diagonal(covariance, 1.0))
    whitened = basis @ atoms.mT
    columns = whitened.to(settings.dtype)
    data = _Data(columns, columns.conj_physical(), basis @ covariance @ basis.mH, basis @ basis.mH)
    # It starts from Capon's estimates, shared out so that together they explain the signal.
    (_, devices, length), s = atoms.shape, column_energies(whitened)
    start = _State(min(length / devices, 1) / s.masked_fill(s == 0, 1.0))
    step = partial(_step, by_em=settings.by_em)
    found = iterate(step, data, start, settings.max_iterations, settings.tol)
    if settings.dtype == torch.cdouble or not has_values(atoms):
        return found
    failed = found[0].isnan().any(-1).nonzero()[:, 0]
    if not len(failed):
        return found
    again = solve(atoms[failed], covariance[failed], settings._replace(dtype=torch.cdouble))
    return tuple(old.index_copy(0, failed, new) for old, new in zip(found, again, strict=True))


def _step(data: _Data, state: _State, by_em: bool) -> tuple[_State, Tensor]:
    powers = state.powers
    sigma = data.noise + gram(data.columns, powers)
    root = inverse_root(sigma)
    inverse = root.mH @ root
    # s = pᴴΣ⁻¹p and q = pᴴΣ⁻¹SΣ⁻¹p are real, so one product gives s + iq.
    matrix = inverse.baddbmm(inverse @ data.covariance, inverse, alpha=1j).to(data.columns)
    both = ((matrix @ data.columns) * data.conjugates).sum(1).to(torch.cdouble)
    if data.columns.dtype == torch.cfloat:
        condition = diagonal(sigma).mean(-1) * diagonal(inverse).mean(-1)
        both = both.where(condition[:, None] < _SINGLE_CONDITION, torch.nan)
    s, q = both.real.clamp(min=TINY), both.imag
    new = powers + powers.square() * (q - s) if by_em else powers * q / s
    # EM's steps are tiny long before the minimum, so both stop on the slope in log γ.
    slope = powers * (s - q)
    return _State(new.clamp(min=_LEAST_POWER)), slope.abs().amax(-1).nan_to_num(0)
