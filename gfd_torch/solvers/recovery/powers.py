"""What follows once each device has a power γ: the model is then Σ = Σ_n γ_n p_n p_nᴴ + I.

Pilots are the rows of `atoms`, [B, N, L], and powers are [B, N], in units of the noise.
"""

from torch import Tensor

from gfd_torch.solvers.linalg import (
    add_diagonal,
    energy,
    inverse_root,
    real_dot,
    scale_rows,
    weighted_gram,
)

# Stands for zero under a division, as for a pilot that is all zeros.
TINY = 1e-30


def _whitened(atoms: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
    """C⁻¹p for each pilot, and C⁻¹, where Σ = C Cᴴ."""
    root = inverse_root(add_diagonal(weighted_gram(atoms, powers), 1.0))
    return atoms @ root.mT, root


def forms(atoms: Tensor, powers: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """s = pᴴΣ⁻¹p and q = pᴴΣ⁻¹SΣ⁻¹p. The slope of log|Σ| + tr(Σ⁻¹S) in a power is s - q."""
    whitened, root = _whitened(atoms, powers)
    core = root @ covariance @ root.mH
    return energy(whitened).clamp(min=TINY), real_dot(whitened, whitened @ core.mT)


def posterior_mean(atoms: Tensor, powers: Tensor, y: Tensor) -> Tensor:
    """The channels diag(γ) Pᴴ Σ⁻¹ Y, [B, N, M]."""
    whitened, root = _whitened(atoms, powers)
    return scale_rows(whitened.conj() @ (root @ y), powers)
