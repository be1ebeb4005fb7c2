"""The arrays that the kernel reads and writes. It allocates none itself."""

from typing import Any, NamedTuple

import numpy as np

from gfd_torch.signals import PLAIN, SignalModel
from gfd_torch.solvers.descent.problem import Arrivals
from gfd_torch.solvers.vector.memory import ROW_MULTIPLE, aligned, padded

STRIP, PANEL = 64, 32


class Settings(NamedTuple):
    criterion: int
    fast: bool
    joint: bool
    upper: float
    known_gains: bool
    max_sweeps: int
    tol: float
    drift_limit: float  # rebuild an inverse once updates may have grown its error this much
    condition_limit: float  # give up on a block whose conditioning is worse than this
    weak_share: float  # a link is weak below this share of the best link's Fisher information


class Block(NamedTuple):
    """One block's part of the problem, and of the answer."""

    covariance: np.ndarray  # [J, L, L]
    pilots: np.ndarray  # [L - D, N · choices]
    mean: np.ndarray  # [J]
    stiffness: np.ndarray  # [J]
    activity: np.ndarray  # [N]
    powers: np.ndarray  # [J, L]


class Workspace(NamedTuple):
    """One block's state, in a basis where each AP's sample covariance is diagonal.

    With W S Wᴴ = diag(spectrum), q = Σ_l spectrum_l |u_l|² for u = Σ⁻¹p, which saves a matrix
    product at every step. And as the model nears S, W Σ Wᴴ nears the identity, however far apart
    the gains are, so single precision can hold it. Rows have R ≥ L entries. Each device has a
    column for each of its T taps, at the one of its Q candidates that it has now.
    """

    atoms: np.ndarray  # [N T + L, J, R]: W c for unit-norm columns, then for the unit vectors
    gains: np.ndarray  # [N T + L, J]: times the squared norm of the column
    is_whitened: np.ndarray  # [N, J]: a device's atoms are made when they are first needed
    wanted: np.ndarray  # [N]: whose to make
    chosen: np.ndarray  # [N]: its candidate
    choices: int
    delays: int
    taps: int
    tap_powers: np.ndarray  # [T]
    phase_ramps: np.ndarray  # [L, F]: exp(iωl) for each of F offsets, always in double precision
    inverse: np.ndarray  # [J, L, R]: (W Σ Wᴴ)⁻¹, transposed; for least squares, Σ - S
    spectrum: np.ndarray  # [J, R]
    solved: np.ndarray  # [J, 2, R]: u and the one before it, in alternate rows
    latest_row: np.ndarray  # [J]: which of the two is the later
    pending: np.ndarray  # [J]: the multiple of u uᴴ that the inverse has yet to gain
    s: np.ndarray  # [J T]
    q: np.ndarray  # [J T]
    drift: np.ndarray  # [J]
    level: np.ndarray  # [J]: the power in a typical direction of S
    order: np.ndarray  # [N + J L]: the coordinates of a pass
    in_working_set: np.ndarray  # [N]: whether a device is between its bounds, or may leave one
    diagonal: np.ndarray  # [L]
    basis: np.ndarray  # [J, L, R]: W, transposed
    whitener: np.ndarray  # [J, L, R]: W
    panels: np.ndarray  # [2, at least L, R]
    # A weak link is left out of a device's steps. It contributes only its slope at the last
    # screening, and its AP's covariance is brought up to date at the next.
    link_gains: np.ndarray  # [J, N], as given
    is_weak: np.ndarray  # [J, N]
    links: np.ndarray  # [N + J, J]: the APs of each device's other links, and then each AP alone
    link_counts: np.ndarray  # [N + J]
    weak_slope: np.ndarray  # [N]
    screened: np.ndarray  # [N]: the activities that weak links have
    # For screening:
    columns: np.ndarray  # [R, pilots]: the pilots at unit norm
    form: np.ndarray  # [L + 8, R]
    forms: np.ndarray  # [pilots]
    slopes: np.ndarray  # [Q, N]
    slope_variance: np.ndarray  # [N]: the square of a typical slope
    # In double precision whatever the rest is:
    exact_basis: np.ndarray  # [J, L, R]
    residual: np.ndarray  # [L, R]
    rows: np.ndarray  # [3, R]
    per_pilot: np.ndarray  # [2, pilots]: the squared norm, and one over the norm

    @classmethod
    def allocate(
        cls, aps: int, length: int, devices: int, dtype: Any, signal: SignalModel = PLAIN
    ) -> "Workspace":
        row, taps, pilots = padded(length), signal.taps, devices * signal.choices
        phase_ramps = signal.phase_ramps(length).numpy()
        links = np.zeros((devices + aps, aps), np.int64)
        links[devices:, 0] = np.arange(aps)
        return cls(
            atoms=aligned(dtype, devices * taps + length, aps, row),
            gains=np.ones((devices * taps + length, aps)),
            is_whitened=np.zeros((devices, aps), np.bool_),
            wanted=np.zeros(devices, np.bool_),
            chosen=np.zeros(devices, np.int64),
            choices=signal.choices,
            delays=signal.max_delay + 1,
            taps=taps,
            tap_powers=np.array(signal.tap_powers),
            phase_ramps=phase_ramps,
            inverse=aligned(dtype, aps, length, row),
            spectrum=aligned(dtype, aps, row),
            solved=aligned(dtype, aps, 2, row),
            latest_row=np.zeros(aps, np.int64),
            pending=np.zeros(aps),
            s=np.zeros(aps * taps),
            q=np.zeros(aps * taps),
            drift=np.zeros(aps),
            level=np.zeros(aps),
            order=np.zeros(devices + aps * length, np.int64),
            in_working_set=np.zeros(devices, np.bool_),
            diagonal=np.zeros(length),
            basis=aligned(dtype, aps, length, row),
            whitener=aligned(dtype, aps, length, row),
            panels=aligned(dtype, 2, max(length, PANEL), row),
            link_gains=np.zeros((aps, devices)),
            is_weak=np.zeros((aps, devices), np.bool_),
            links=links,
            link_counts=np.ones(devices + aps, np.int64),
            weak_slope=np.zeros(devices),
            screened=np.zeros(devices),
            # An odd number of cache lines keeps the rows from competing for the same few.
            columns=aligned(dtype, row, padded(pilots) | ROW_MULTIPLE),
            form=aligned(dtype, length + ROW_MULTIPLE, row),
            forms=aligned(dtype, padded(pilots) | ROW_MULTIPLE),
            slopes=np.zeros((signal.num_candidates(length), devices)),
            slope_variance=np.zeros(devices),
            exact_basis=aligned(np.complex128, aps, length, row),
            residual=aligned(np.complex128, length, row),
            rows=aligned(np.complex128, 3, row),
            per_pilot=np.zeros((2, pilots)),
        )


class SignalSpace(NamedTuple):
    """What the signal models need beside a Workspace. F counts the offsets, and M the antennas."""

    offsets: int
    factor: float  # κ
    free_phase: bool
    signal: np.ndarray  # [B, J, L, M]: Y / √M, under Rician fading
    means: np.ndarray  # [B, J, N, M]
    candidates: np.ndarray  # [B, N]: the answer
    block: np.ndarray  # [1]: the one being solved
    filters: np.ndarray  # [J T, R]: Σ⁻¹c for each term of the device in hand, its gain included
    tap_filters: np.ndarray  # [T, R]: the same for its taps, before they are made orthogonal
    alternatives: np.ndarray  # [N, 4]: the candidates that screening found worth a try
    alternative_counts: np.ndarray  # [N]
    small: np.ndarray  # [2, T, T]: CᴴΣ⁻¹C and its eigenvectors
    weights: np.ndarray  # [T]
    # Under Rician fading, all conjugated and padded:
    residual: np.ndarray  # [J, L, M]: W (Y - the active devices' means) / √M
    mean: np.ndarray  # [J, M]: that of the device in hand, at its phase
    filter_output: np.ndarray  # [J, M]: uᴴR + m
    filtered: np.ndarray  # [M, R]: RᴴΣ⁻¹W, not conjugated
    phases: np.ndarray  # [N, J]
    # For screening offsets and taps, on a strip of pilots with their two parts apart:
    # [L, F]: `Workspace.phase_ramps`, padded and in the working precision, as vector products need
    screening_ramps: np.ndarray
    tap_factors: np.ndarray  # [T]
    strip: np.ndarray  # [L, 2, STRIP]
    lags: np.ndarray  # [L, 2, STRIP]
    totals: np.ndarray  # [STRIP]
    grid: np.ndarray  # [F]

    @classmethod
    def allocate(cls, work: Workspace, arrivals: Arrivals, candidates: np.ndarray) -> "SignalSpace":
        signal, means = (
            np.zeros((1, 1, 1, 1), complex)
            if part is None
            else np.ascontiguousarray(part.numpy(force=True))
            for part in (arrivals.signal, arrivals.means)
        )
        (aps, length, row), dtype, taps = work.inverse.shape, work.inverse.dtype, work.taps
        antennas, offsets, real = (
            padded(signal.shape[-1]),
            work.phase_ramps.shape[1],
            work.form.real.dtype,
        )
        phase_ramps = aligned(dtype, length, padded(offsets))
        phase_ramps[:, :offsets] = work.phase_ramps
        return cls(
            offsets=offsets,
            factor=float(arrivals.factor),
            free_phase=arrivals.free_phase,
            signal=signal,
            means=means,
            candidates=candidates,
            block=np.zeros(1, np.int64),
            filters=aligned(dtype, aps * taps, row),
            tap_filters=aligned(dtype, taps, row),
            alternatives=np.zeros((len(work.in_working_set), 4), np.int64),
            alternative_counts=np.zeros(len(work.in_working_set), np.int64),
            small=aligned(np.complex128, 2, taps, taps),
            weights=aligned(dtype, taps),
            residual=aligned(dtype, aps, length, antennas),
            mean=aligned(dtype, aps, antennas),
            filter_output=aligned(dtype, aps, antennas),
            filtered=aligned(dtype, antennas, row),
            phases=np.ones((len(work.in_working_set), aps), np.complex128),
            screening_ramps=phase_ramps,
            tap_factors=work.tap_powers.astype(real),
            strip=aligned(real, length, 2, STRIP),
            lags=aligned(real, length, 2, STRIP),
            totals=aligned(real, STRIP),
            grid=aligned(dtype, padded(offsets)),
        )
