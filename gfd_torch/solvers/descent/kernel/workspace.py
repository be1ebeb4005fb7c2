"""The arrays that the kernel reads and writes. It allocates none itself.

There are J APs of M antennas and N devices. Each device has a column for each of its T taps, at the
one of its Q candidates that it has now; F counts the offsets. Rows of L entries are padded to R.
"""

from typing import Any, NamedTuple

import numpy as np

from gfd_torch.signals import PLAIN, Structure
from gfd_torch.solvers.descent.problem import Arrivals
from gfd_torch.solvers.vector.memory import ROW_MULTIPLE, allocate, as_array, padded, zeros
from gfd_torch.solvers.vector.prior import Terms

STRIP, PANEL = 64, 32


class Settings(NamedTuple):
    criterion: int
    fast: bool
    joint: bool
    has_start: bool  # whether the activities arrive with values to start from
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


class Signal(NamedTuple):
    """What a device may send, and what it is now taken to have sent."""

    choices: int
    delays: int
    taps: int
    tap_powers: np.ndarray  # [T]
    phase_ramps: np.ndarray  # [L, F]: exp(iωl) for each offset, always in double precision
    chosen: np.ndarray = zeros("N", np.int64)  # each device's candidate


class Pilots(NamedTuple):
    columns: np.ndarray = zeros("R, padded_pilots", "complex")  # at unit norm
    energy: np.ndarray = zeros("pilot_count")
    scale: np.ndarray = zeros("pilot_count")  # one over the norm


class Basis(NamedTuple):
    """For each AP, a W with W S Wᴴ = diag(spectrum).

    Then q = Σ_l spectrum_l |u_l|² for u = Σ⁻¹p, which saves a matrix product at every step. And as
    the model nears S, W Σ Wᴴ nears the identity, however far apart the gains are, so single
    precision can hold it.
    """

    whitener: np.ndarray = zeros("J, L, R", "complex")  # W
    transposed: np.ndarray = zeros("J, L, R", "complex")
    exact: np.ndarray = zeros("J, L, R", np.complex128)  # transposed too
    spectrum: np.ndarray = zeros("J, R", "complex")
    level: np.ndarray = zeros("J")  # the power in a typical direction of S


class Atoms(NamedTuple):
    """W c for the devices' N T columns at unit norm, and then for the L unit vectors. A device's
    are made when they are first needed."""

    rows: np.ndarray = zeros("atom_count, J, R", "complex")
    gains: np.ndarray = zeros("atom_count, J")  # times the squared norm of the column
    is_made: np.ndarray = zeros("N, J", np.bool_)
    wanted: np.ndarray = zeros("N", np.bool_)  # whose to make


class Model(NamedTuple):
    """The covariance Σ that the present estimates give."""

    inverse: np.ndarray = zeros("J, L, R", "complex")  # (W Σ Wᴴ)⁻ᵀ; for least squares, Σ - S
    solved: np.ndarray = zeros("J, 2, R", "complex")  # u and the one before it, in alternate rows
    latest_row: np.ndarray = zeros("J", np.int64)  # which of the two is the later
    pending: np.ndarray = zeros("J")  # the multiple of u uᴴ that the inverse has yet to gain
    drift: np.ndarray = zeros("J")  # how far updates may have grown its rounding errors


class Links(NamedTuple):
    """A weak link is left out of a device's steps. It contributes only its slope at the last
    screening, and its AP's covariance is brought up to date at the next."""

    gains: np.ndarray = zeros("J, N")  # as given
    is_weak: np.ndarray = zeros("J, N", np.bool_)
    aps: np.ndarray = zeros("owners, J", np.int64)  # of each device's others; then each AP alone
    counts: np.ndarray = zeros("owners", np.int64)
    weak_slope: np.ndarray = zeros("N")
    screened: np.ndarray = zeros("N")  # the activities that weak links have


class Screen(NamedTuple):
    form: np.ndarray = zeros("form_rows, R", "complex")
    values: np.ndarray = zeros("padded_pilots", "complex")  # of the form, at each pilot
    slopes: np.ndarray = zeros("Q, N")
    slope_variance: np.ndarray = zeros("N")  # the square of a typical slope
    in_working_set: np.ndarray = zeros("N", np.bool_)  # between its bounds, or may leave one


class Scratch(NamedTuple):
    order: np.ndarray = zeros("coordinates", np.int64)  # of a pass
    diagonal: np.ndarray = zeros("L")
    panels: np.ndarray = zeros("2, panel_rows, R", "complex")
    square: np.ndarray = zeros("L, R", np.complex128)
    rows: np.ndarray = zeros("3, R", np.complex128)


class Workspace(NamedTuple):
    """One block's state. "complex" and "real" stand for the working precision."""

    settings: Settings
    prior: Terms
    aps: int
    length: int
    devices: int
    signal: Signal
    pilots: Pilots
    basis: Basis
    atoms: Atoms
    model: Model
    links: Links
    screen: Screen
    scratch: Scratch
    s: np.ndarray = zeros("terms")  # of the coordinate in hand, for each AP and tap; see `steps`
    q: np.ndarray = zeros("terms")

    @classmethod
    def of(
        cls, aps: int, length: int, devices: int, dtype: Any, model: Structure = PLAIN
    ) -> "Workspace":
        pilots = devices * model.choices
        work = allocate(
            cls,
            **{"J": aps, "L": length, "R": padded(length), "N": devices, "complex": dtype},
            Q=model.num_candidates(length),
            settings=None,  # each call brings these two
            prior=None,
            aps=aps,
            length=length,
            devices=devices,
            choices=model.choices,
            delays=model.max_delay + 1,
            taps=model.taps,
            tap_powers=np.array(model.tap_powers),
            phase_ramps=model.phase_ramps(length).numpy(),
            pilot_count=pilots,
            # An odd number of cache lines keeps the rows from competing for the same few.
            padded_pilots=padded(pilots) | ROW_MULTIPLE,
            atom_count=devices * model.taps + length,
            owners=devices + aps,
            coordinates=devices + aps * length,
            terms=aps * model.taps,
            form_rows=length + ROW_MULTIPLE,
            panel_rows=max(length, PANEL),
        )
        work.atoms.gains[:] = work.links.counts[:] = 1
        work.links.aps[devices:, 0] = np.arange(aps)
        return work


class Taps(NamedTuple):
    """For making one device's taps orthogonal."""

    filters: np.ndarray = zeros("T, R", "complex")  # as they were before
    gram: np.ndarray = zeros("T, T", np.complex128)  # CᴴΣ⁻¹C
    eigenvectors: np.ndarray = zeros("T, T", np.complex128)
    weights: np.ndarray = zeros("T", "complex")


class Rician(NamedTuple):
    """What the kernel itself writes here is conjugated, but for `filtered`."""

    y: np.ndarray  # [B, J, L, M]: Y / √M
    means: np.ndarray  # [B, J, N, M]
    free_phase: bool
    residual: np.ndarray = zeros("J, L, M", "complex")  # W (Y - the active devices' means) / √M
    mean: np.ndarray = zeros("J, M", "complex")  # that of the device in hand, at its phase
    filter_output: np.ndarray = zeros("J, M", "complex")  # uᴴR + m
    filtered: np.ndarray = zeros("M, R", "complex")  # RᴴΣ⁻¹W
    phases: np.ndarray = zeros("N, J", np.complex128)


class Grid(NamedTuple):
    """For screening offsets and taps, on a strip of pilots with their two parts apart."""

    tap_powers: np.ndarray  # [T], in the working precision
    ramps: np.ndarray = zeros("L, F", "complex")  # `Signal.phase_ramps`, for vector products
    values: np.ndarray = zeros("F", "complex")
    strip: np.ndarray = zeros(f"L, 2, {STRIP}", "real")
    lags: np.ndarray = zeros(f"L, 2, {STRIP}", "real")
    totals: np.ndarray = zeros(f"{STRIP}", "real")


class SignalSpace(NamedTuple):
    """What the signal models need beside a Workspace."""

    offsets: int
    factor: float  # κ
    candidates: np.ndarray  # [B, N]: the answer
    taps: Taps
    rician: Rician
    grid: Grid
    block: np.ndarray = zeros("1", np.int64)  # the one being solved
    filters: np.ndarray = zeros("terms, R", "complex")  # Σ⁻¹c for the device in hand, with its gain
    alternatives: np.ndarray = zeros("N, 4", np.int64)  # the candidates that are worth a try
    alternative_counts: np.ndarray = zeros("N", np.int64)

    @classmethod
    def of(cls, work: Workspace, arrivals: Arrivals, candidates: np.ndarray) -> "SignalSpace":
        y, means = (
            np.zeros((1, 1, 1, 1), complex) if part is None else as_array(part)
            for part in (arrivals.signal, arrivals.means)
        )
        signal, example = work.signal, work.model.inverse
        offsets = signal.phase_ramps.shape[1]
        space = allocate(
            cls,
            **{"J": work.aps, "L": work.length, "R": padded(work.length), "N": work.devices},
            **{"M": padded(y.shape[-1]), "F": padded(offsets), "T": signal.taps},
            complex=example.dtype,
            real=example.real.dtype,
            terms=len(work.s),
            offsets=offsets,
            factor=float(arrivals.factor),
            free_phase=arrivals.free_phase,
            y=y,
            means=means,
            candidates=candidates,
            tap_powers=signal.tap_powers.astype(example.real.dtype),
        )
        space.grid.ramps[:, :offsets] = signal.phase_ramps
        return space
