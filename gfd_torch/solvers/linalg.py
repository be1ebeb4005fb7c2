"""Batched linear algebra. Vectors are the rows of [..., count, L] tensors."""

import torch
from torch import Tensor

from gfd_torch._checks import has_values


def real_dot(a: Tensor, b: Tensor) -> Tensor:
    """Re(aᴴb) along the last axis, without complex temporaries."""
    return (_parts(a) * _parts(b)).sum(-1)


def energy(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(_parts(a), dim=-1).square()


def column_energies(matrix: Tensor) -> Tensor:
    """[..., L, N] to [..., N], without a transposed copy."""
    parts = _parts(matrix)
    if not parts.is_cpu:
        return parts.square().sum(-2).unflatten(-1, (-1, 2)).sum(-1)
    total = torch.zeros_like(parts[..., 0, :])
    for row in parts.unbind(-2):  # which spares a temporary as large as the matrix
        total.addcmul_(row, row)
    return total[..., ::2] + total[..., 1::2]


def _parts(rows: Tensor) -> Tensor:
    """Real and imaginary parts, interleaved. Real kernels are the faster ones."""
    return torch.view_as_real(rows.resolve_conj()).flatten(-2)


def _complex(parts: Tensor) -> Tensor:
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


def scale_rows(rows: Tensor, factors: Tensor, plus: Tensor | None = None) -> Tensor:
    """rows · factors + plus, for real factors, in the rows' precision."""
    parts = _parts(rows)
    factors = factors[..., None].to(parts)
    return _complex(parts * factors if plus is None else _parts(plus).addcmul(parts, factors))


def for_pilots(rows: Tensor, norms: Tensor) -> Tensor:
    """Channels [..., N, M] of unit pilots, as those of pilots with these squared norms."""
    return scale_rows(rows, norms.masked_fill(norms == 0, torch.inf).rsqrt())


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real


def add_diagonal(matrix: Tensor, values: Tensor | float) -> Tensor:
    """Adds `values`, a float or [..., 1], to the diagonal."""
    return matrix + torch.diag_embed(torch.zeros_like(diagonal(matrix)) + values)


def gram(matrix: Tensor) -> Tensor:
    """A Aᴴ. The product would take longer to conjugate a transposed view."""
    return matrix @ matrix.conj().resolve_conj().mT


def weighted_gram(rows: Tensor, weights: Tensor) -> Tensor:
    """Σ_i weights_i p_i p_iᴴ."""
    parts = _parts(rows)
    products = _complex(parts.mT @ (parts * weights[..., None]))
    return products[..., ::2, :].add(products[..., 1::2, :], alpha=-1j).mT


def inverse_root(matrix: Tensor) -> Tensor:
    """C⁻¹ for the Cholesky factor C of a definite matrix; NaN where rounding broke the factor."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return root.masked_fill(failed[..., None, None] > 0, torch.nan)


def inverse_and_log_determinant(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of a definite matrix; NaN where rounding broke its Cholesky factor. Not differentiable."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    factor.diagonal(0, -2, -1).masked_fill_(failed[..., None] > 0, torch.nan)
    log_determinant = 2 * diagonal(factor).log().sum(-1)
    if matrix.is_cpu:  # the faster way, but on a GPU its check for errors would synchronise
        return torch.cholesky_inverse(factor), log_determinant
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return root.mH @ root, log_determinant


def square_root(covariance: Tensor) -> Tensor:
    """F with F Fᴴ = S to within rounding, for a possibly singular S in units of the noise."""
    jitter = 1e-12 + 1e-14 * diagonal(covariance).amax(-1, keepdim=True)
    return torch.linalg.cholesky_ex(add_diagonal(covariance, jitter)).L


def typical_level(covariance: Tensor, floor: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """The harmonic mean [..., 1] of the eigenvalues of S + floor · I, which strong devices
    hardly move, and that matrix's inverse root."""
    root = inverse_root(add_diagonal(covariance, floor))
    return 1 / energy(root).mean(-1, keepdim=True), root


def unit_rows(pilots: Tensor) -> tuple[Tensor, Tensor]:
    """Pilots [B, L, N] as unit rows [B, 1, N, L], and their squared norms [B, 1, N]."""
    rows = pilots.mT[:, None].contiguous()
    norms = energy(rows)
    return scale_rows(rows, norms.masked_fill(norms == 0, 1.0).rsqrt()), norms


def narrow_root(covariance: Tensor, rank: int) -> Tensor:
    """As `square_root`, with only `rank` columns if that is less than L and leaves nothing out."""
    length = covariance.shape[-1]
    if rank >= length or not has_values(covariance):
        return square_root(covariance)
    left = diagonal(covariance)
    negligible = 1e-12 + 1e-13 * left.amax(-1, keepdim=True)
    root = torch.zeros_like(covariance)
    for k in range(length):  # Cholesky's method, with the largest pivot first
        pivot, index = left.max(-1, keepdim=True)
        if k >= rank and (pivot <= negligible).all():
            return root[..., :k]
        row = root[..., :k].take_along_dim(index[..., None], -2)
        column = covariance.take_along_dim(index[..., None], -1) - root[..., :k] @ row.mH
        root[..., k] = column[..., 0] * pivot.rsqrt().where(pivot > negligible, 0.0)
        left = left - root[..., k].abs().square()
    return root
