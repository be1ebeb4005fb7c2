"""Hermitian forms and sums of outer products, at half the cost of a complex matrix product.

A Hermitian matrix has a symmetric real part and an antisymmetric imaginary part, so their sum, one
real matrix, holds both. For a column c let X = [Re c, Im c], and let Y be the same for (1 + i) c:

    cᴴ A c = tr(Yᵀ (Re A - Im A) X),   Re(c cᴴ) + Im(c cᴴ) = X Yᵀ.

What is given a `Scratch` works in place, so it is not differentiable.
"""

import torch
from torch import Tensor


class Scratch:
    """Memory that the large temporaries share. A CPU's allocator returns large arrays to the
    system, and faulting their pages in again can take as long as the product that fills them."""

    def __init__(self) -> None:
        self._memory: Tensor | None = None

    def like(self, example: Tensor) -> Tensor:
        """An array that lasts until the next is asked for."""
        size = example.numel() * example.element_size()
        if self._memory is None or len(self._memory) < size:
            self._memory = example.new_empty(size, dtype=torch.uint8)
        return self._memory[:size].view(example.dtype).view(example.shape)


def forms(columns: Tensor, matrix: Tensor, scratch: Scratch) -> Tensor:
    """cᴴ A c for each column of [..., L, C] and a Hermitian A, [..., L, L], as [..., C]."""
    parts, products = _parts(columns), scratch.like(columns)
    product_parts = torch.matmul(matrix.real - matrix.imag, parts, out=_parts(products))
    products.mul_(1 - 1j)
    return _column_sums(product_parts.mul_(parts))


def gram(columns: Tensor, weights: Tensor, scratch: Scratch | None = None) -> Tensor:
    """Σ_c weights_c c cᴴ for columns [..., L, C] and real weights [..., C], as [..., L, L]."""
    factors = weights.to(columns.dtype).mul(0.5 + 0.5j)[..., None, :]
    weighted = torch.mul(columns, factors, out=scratch.like(columns) if scratch else None)
    folded = _parts(columns) @ _parts(weighted).mT
    return torch.complex(folded + folded.mT, folded - folded.mT)


def column_energies(values: Tensor) -> Tensor:
    """[..., L, C] to [..., C]."""
    return _column_sums(_parts(values).square())


def _parts(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()).flatten(-2)


def _column_sums(parts: Tensor) -> Tensor:
    sums = parts.sum(-2)
    return sums[..., ::2] + sums[..., 1::2]
