"""Sparse Bayesian learning for multiple measurement vectors (M-SBL)."""

from functools import partial
from typing import NamedTuple

from torch import Tensor

from gfd_torch.solvers.iteration import iterate
from gfd_torch.solvers.linalg import diagonal
from gfd_torch.solvers.recovery.powers import forms

# Both updates multiply a power, so one that reached zero could never return.
_LEAST_POWER = 1e-12


class _Data(NamedTuple):
    atoms: Tensor  # [B, N, L], unit pilots
    covariance: Tensor  # [B, L, L]


class _State(NamedTuple):
    powers: Tensor  # [B, N]


def solve(
    atoms: Tensor, covariance: Tensor, by_em: bool, max_iterations: int, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The powers, the iteration counts and the convergence flags."""
    received = diagonal(covariance).sum(-1, keepdim=True) + 1
    start = _State((received / atoms.shape[1]).expand(-1, atoms.shape[1]))
    step = partial(_step, by_em=by_em)
    return iterate(step, _Data(atoms, covariance), start, max_iterations, tol)


def _step(data: _Data, state: _State, by_em: bool) -> tuple[_State, Tensor]:
    powers = state.powers
    s, q = forms(data.atoms, powers, data.covariance)
    new = powers + powers.square() * (q - s) if by_em else powers * q / s
    # EM's steps are tiny long before the minimum, so both stop on the slope in log γ.
    slope = powers * (s - q)
    return _State(new.clamp(min=_LEAST_POWER)), slope.abs().amax(-1)
