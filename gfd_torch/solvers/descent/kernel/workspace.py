"""The arrays that the kernel reads and writes. It allocates none itself."""

import math
from typing import Any, NamedTuple

import numpy as np

from gfd_torch.solvers.vector.simd import ROW_MULTIPLE

_CACHE_LINE = 64


class Terms(NamedTuple):
    """A LogPrior, with the terms that hold device i at `of_device[first[i] : first[i + 1]]`."""

    linear: np.ndarray
    members: np.ndarray
    coefficient: np.ndarray
    flipped: np.ndarray
    first: np.ndarray
    of_device: np.ndarray


class Settings(NamedTuple):
    fast: bool
    joint: bool
    upper: float
    max_sweeps: int
    tol: float
    drift_limit: float  # rebuild an inverse once updates may have grown its error this much
    condition_limit: float  # give up on a block whose conditioning is worse than this


class Workspace(NamedTuple):
    """One block's state, in a basis where each AP's sample covariance is diagonal.

    With W S Wᴴ = diag(spectrum), q = Σ_l spectrum_l |u_l|² for u = Σ⁻¹p, which saves a matrix
    product at every step. And as the model nears S, W Σ Wᴴ nears the identity, however far apart
    the gains are, so single precision can hold it. Rows have R ≥ L entries.
    """

    atoms: np.ndarray  # [N + L, J, R]: W p for unit-norm pilots, then for the unit vectors
    gains: np.ndarray  # [N + L, J]: times the squared norm of the pilot
    inverse: np.ndarray  # [J, L, R]: (W Σ Wᴴ)⁻¹, transposed
    spectrum: np.ndarray  # [J, R]
    ones: np.ndarray  # [R]
    solved: np.ndarray  # [J, R]: u
    s: np.ndarray  # [J]
    q: np.ndarray  # [J]
    drift: np.ndarray  # [J]
    level: np.ndarray  # [J]: the power in a typical direction of S
    order: np.ndarray  # [N + J L]: the coordinates of a pass
    near: np.ndarray  # [N]: whether a device is above zero or close to rising
    products: np.ndarray  # [1]: matrix-vector and outer products so far, which benchmarks read
    diagonal: np.ndarray  # [L]
    basis: np.ndarray  # [J, L, R]: W, transposed
    staged: np.ndarray  # [16, R]: pilots on their way to being whitened
    # In double precision whatever the rest is:
    exact_basis: np.ndarray  # [J, L, R]
    residual: np.ndarray  # [L, R]
    rows: np.ndarray  # [3, R]
    per_device: np.ndarray  # [2, N]

    @classmethod
    def allocate(cls, aps: int, length: int, devices: int, dtype: Any) -> "Workspace":
        row = -(-length // ROW_MULTIPLE) * ROW_MULTIPLE
        ones = _aligned(dtype, row)
        ones[:] = 1 + 1j
        return cls(
            atoms=_aligned(dtype, devices + length, aps, row),
            gains=np.ones((devices + length, aps)),
            inverse=_aligned(dtype, aps, length, row),
            spectrum=_aligned(dtype, aps, row),
            ones=ones,
            solved=_aligned(dtype, aps, row),
            s=np.zeros(aps),
            q=np.zeros(aps),
            drift=np.zeros(aps),
            level=np.zeros(aps),
            order=np.zeros(devices + aps * length, np.int64),
            near=np.zeros(devices, np.bool_),
            products=np.zeros(1, np.int64),
            diagonal=np.zeros(length),
            basis=_aligned(dtype, aps, length, row),
            staged=_aligned(dtype, 16, row),
            exact_basis=_aligned(np.complex128, aps, length, row),
            residual=_aligned(np.complex128, length, row),
            rows=_aligned(np.complex128, 3, row),
            per_device=np.zeros((2, devices)),
        )


def _aligned(dtype: Any, *shape: int) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)
