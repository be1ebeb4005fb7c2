"""The arrays that the kernel reads and writes. It allocates none itself."""

from typing import Any, NamedTuple

import numpy as np

from gfd_torch.signals import PLAIN, SignalModel
from gfd_torch.solvers.descent.problem import Arrivals
from gfd_torch.solvers.vector.memory import aligned, padded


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
    the gains are, so single precision can hold it. Rows have R ≥ L entries. There are C = N
    columns, or under a signal model one for each tap of each shift of each device.
    """

    atoms: np.ndarray  # [C + L, J, R]: W p for unit-norm columns, then for the unit vectors
    gains: np.ndarray  # [C + L, J]: times the squared norm of the column
    first_atom: np.ndarray  # [N]: where each device's present columns begin
    taps: int  # how many it has
    delays: int  # a pilot's columns run through its delays, and through the taps at each
    tap_powers: np.ndarray  # [T]
    inverse: np.ndarray  # [J, L, R]: (W Σ Wᴴ)⁻¹, transposed
    spectrum: np.ndarray  # [J, R]
    ones: np.ndarray  # [R]
    solved: np.ndarray  # [J, R]: u
    s: np.ndarray  # [J T]
    q: np.ndarray  # [J T]
    drift: np.ndarray  # [J]
    level: np.ndarray  # [J]: the power in a typical direction of S
    order: np.ndarray  # [N + J L]: the coordinates of a pass
    near: np.ndarray  # [N]: whether a device is above zero or close to rising
    products: np.ndarray  # [1]: matrix-vector and outer products so far, which benchmarks read
    diagonal: np.ndarray  # [L]
    basis: np.ndarray  # [J, L, R]: W, transposed
    staged: np.ndarray  # [17, R]: pilots on their way to being whitened, and one shifted
    # In double precision whatever the rest is:
    exact_basis: np.ndarray  # [J, L, R]
    residual: np.ndarray  # [L, R]
    rows: np.ndarray  # [3, R]
    per_pilot: np.ndarray  # [2, pilots]

    @classmethod
    def allocate(
        cls, aps: int, length: int, devices: int, dtype: Any, signal: SignalModel = PLAIN
    ) -> "Workspace":
        shifts, taps = signal.shifts, signal.taps
        row, columns = padded(length), devices * shifts * taps
        ones = aligned(dtype, row)
        ones[:] = 1 + 1j
        return cls(
            atoms=aligned(dtype, columns + length, aps, row),
            gains=np.ones((columns + length, aps)),
            first_atom=np.arange(devices) * shifts * taps,
            taps=taps,
            delays=signal.max_delay + 1,
            tap_powers=np.array(signal.tap_powers),
            inverse=aligned(dtype, aps, length, row),
            spectrum=aligned(dtype, aps, row),
            ones=ones,
            solved=aligned(dtype, aps, row),
            s=np.zeros(aps * taps),
            q=np.zeros(aps * taps),
            drift=np.zeros(aps),
            level=np.zeros(aps),
            order=np.zeros(devices + aps * length, np.int64),
            near=np.zeros(devices, np.bool_),
            products=np.zeros(1, np.int64),
            diagonal=np.zeros(length),
            basis=aligned(dtype, aps, length, row),
            staged=aligned(dtype, 17, row),
            exact_basis=aligned(np.complex128, aps, length, row),
            residual=aligned(np.complex128, length, row),
            rows=aligned(np.complex128, 3, row),
            per_pilot=np.zeros((2, devices * signal.choices)),
        )


class SignalSpace(NamedTuple):
    """What the signal models need beside a Workspace. F counts the offsets, and M the antennas."""

    shifts: int
    offsets: int
    factor: float  # κ
    free_phase: bool
    signal: np.ndarray  # [B, J, L, M]: Y / √M, under Rician fading
    means: np.ndarray  # [B, J, N, M]
    candidates: np.ndarray  # [B, N]: the answer
    pilots: np.ndarray  # [B or 1, L - D, N · choices]
    block: np.ndarray  # [1]: the one being solved
    filters: np.ndarray  # [J T, R]: Σ⁻¹c for each term of the device in hand, its gain included
    unturned: np.ndarray  # [T, R]: the same for its taps, before they are made orthogonal
    spare: np.ndarray  # [2, R]
    small: np.ndarray  # [2, T, T]: CᴴΣ⁻¹C and its eigenvectors
    weights: np.ndarray  # [T]
    # Under Rician fading, all conjugated and padded:
    residual: np.ndarray  # [J, L, M]: W (Y - the active devices' means) / √M
    mean: np.ndarray  # [J, M]: that of the device in hand, at its phase
    seen: np.ndarray  # [J, M]: uᴴR + m
    flat: np.ndarray  # [M]: ones
    phases: np.ndarray  # [N, J]
    # For a grid of offsets, in double precision and in the original basis:
    turns: np.ndarray  # [L, F]: exp(iωl)
    adjoint: np.ndarray  # [J, L, R]: Wᴴ, transposed
    forms: np.ndarray  # [2, J, L, R]: Σ⁻¹ and Σ⁻¹SΣ⁻¹, transposed
    lifted: np.ndarray  # [3, R]
    grid: np.ndarray  # [F]
    terms: np.ndarray  # [2, F, J T]: s and q at each offset

    @classmethod
    def allocate(
        cls, work: Workspace, arrivals: Arrivals, pilots: np.ndarray, candidates: np.ndarray
    ) -> "SignalSpace":
        signal, means = (
            np.zeros((1, 1, 1, 1), complex)
            if part is None
            else np.ascontiguousarray(part.numpy(force=True))
            for part in (arrivals.signal, arrivals.means)
        )
        turns = arrivals.model.turns(work.inverse.shape[1]).numpy()
        (aps, length, row), dtype, taps = work.inverse.shape, work.inverse.dtype, work.taps
        antennas, offsets = padded(signal.shape[-1]), turns.shape[1]
        flat, table = aligned(dtype, antennas), aligned(np.complex128, length, padded(offsets))
        flat[:], table[:, :offsets] = 1 + 1j, turns
        return cls(
            shifts=arrivals.model.shifts,
            offsets=offsets,
            factor=float(arrivals.factor),
            free_phase=arrivals.free_phase,
            signal=signal,
            means=means,
            candidates=candidates,
            pilots=pilots,
            block=np.zeros(1, np.int64),
            filters=aligned(dtype, aps * taps, row),
            unturned=aligned(dtype, taps, row),
            spare=aligned(dtype, 2, row),
            small=aligned(np.complex128, 2, taps, taps),
            weights=aligned(dtype, taps),
            residual=aligned(dtype, aps, length, antennas),
            mean=aligned(dtype, aps, antennas),
            seen=aligned(dtype, aps, antennas),
            flat=flat,
            phases=np.ones((len(work.near), aps), np.complex128),
            turns=table,
            adjoint=aligned(np.complex128, aps, length, row),
            forms=aligned(np.complex128, 2, aps, length, row),
            lifted=aligned(np.complex128, 3, row),
            grid=aligned(np.complex128, padded(offsets)),
            terms=np.zeros((2, offsets, aps * taps)),
        )
