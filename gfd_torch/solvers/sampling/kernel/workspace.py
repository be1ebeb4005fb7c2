"""The arrays that the compiled sampler reads and writes. It allocates none itself."""

from typing import NamedTuple

import numpy as np

from gfd_torch.solvers.sampling.problem import Problem, chunk_width
from gfd_torch.solvers.vector.memory import aligned, padded


class Model(NamedTuple):
    """One block's covariances. Σ = C Cᴴ is factored in double precision, as it spans the whole
    range of gains. What comes of it spans only the square root, and is kept in single."""

    signal: np.ndarray  # [J, L, R]: the active devices' part of Σ
    disturbance: np.ndarray  # [J, L, R]: X
    whitener: np.ndarray  # [J, L, R]: C⁻¹
    whitened: np.ndarray  # [J, L, ·]: C⁻¹F
    precision: np.ndarray  # [J]: the mean of Σ⁻¹'s diagonal
    cost: np.ndarray  # [J]: log|Σ| + tr(Σ⁻¹S)
    is_stale: np.ndarray  # [J]: whether Σ has changed since it was factored
    is_triangular: bool  # whether F is
    scales: np.ndarray  # [N Q T]: one over each column's norm
    exact: np.ndarray  # [2, L, R]
    column: np.ndarray  # [R]


class Columns(NamedTuple):
    """What the likelihood needs of some columns c: s = ‖C⁻¹c‖² and q = ‖FᴴΣ⁻¹c‖². They lie side by
    side, so that every loop runs along them."""

    values: np.ndarray  # [J, L + r, W]: C⁻¹c above FᴴΣ⁻¹c
    parts: np.ndarray  # the same, as real numbers
    gains: np.ndarray  # [J, W], for unit-norm columns
    sums: np.ndarray  # [J, 2, 2 W]: s and q, each in two halves
    overlaps: np.ndarray  # [W]
    update: np.ndarray  # [L + r]
    length: int

    @classmethod
    def allocate(cls, aps: int, length: int, rank: int, width: int) -> "Columns":
        width = padded(width) | 8  # an odd number of cache lines spreads the rows over the cache
        values = aligned(np.complex64, aps, length + rank, width)
        return cls(
            values=values,
            parts=values.view(np.float32),
            gains=np.zeros((aps, width)),
            sums=aligned(np.float32, aps, 2, 2 * width),
            overlaps=aligned(np.complex64, width),
            update=aligned(np.complex64, length + rank),
            length=length,
        )


class Chain(NamedTuple):
    """The state, and the chunk of moves in hand."""

    candidate: np.ndarray  # [N], or -1
    activity: np.ndarray  # [N], 0 or 1
    log_odds: np.ndarray  # [1], added to the prior's
    members: np.ndarray  # [U, G]
    kind: np.ndarray  # [U]
    sizes: np.ndarray  # [U]
    candidates: int
    taps: int
    antennas: int
    staged: np.ndarray  # [L, W]: the chunk's columns at unit norm
    drift: np.ndarray  # [J]: how far switches may have grown the chunk's rounding errors
    weights: np.ndarray  # [W]
    drawn: np.ndarray  # [2, G]: a move's old candidates, and its new ones
    epoch: np.ndarray  # [N]: this epoch's mean of each device's conditional probability
    sums: np.ndarray  # [2, N]: of the epochs' means, and of their squares
    choices: np.ndarray  # [N, Q]
    change_rate: np.ndarray  # [U]: summed over epochs, the chance that a move changes the state
    order: np.ndarray  # [U]: the frequent moves, and then the others


class Draw(NamedTuple):
    """For drawing X."""

    level: np.ndarray  # [J]
    dof_index: np.ndarray  # [J]: which of `Problem.excess_dofs`, or -1 for no interference
    squares: np.ndarray  # [2, L, R]
    rows: np.ndarray  # [2, up to 2 L, R]
    tridiagonal: np.ndarray  # [2, L]: the diagonal, and the squares of the one beside it
    weights: np.ndarray  # [V]


class Random(NamedTuple):
    state: np.ndarray  # [1]
    quantiles: np.ndarray  # of N(0, 1/2)


class Workspace(NamedTuple):
    model: Model
    chain: Chain
    chunk: Columns
    trial: Columns  # one move's columns
    tap_trial: Columns  # one candidate's
    draw: Draw

    @classmethod
    def allocate(cls, problem: Problem) -> "Workspace":
        (_, aps, length, rank), devices = problem.root.shape, problem.gains.shape[-1]
        members, row = problem.moves.members.numpy(), padded(length)
        each, (moves, group) = problem.candidates * problem.taps, members.shape
        chunk = Columns.allocate(aps, length, rank, chunk_width(problem))
        model = Model(
            signal=aligned(np.complex128, aps, length, row),
            disturbance=aligned(np.complex64, aps, length, row),
            whitener=aligned(np.complex64, aps, length, row),
            whitened=aligned(np.complex64, aps, length, row),
            precision=np.zeros(aps),
            cost=np.zeros(aps),
            is_stale=np.ones(aps, np.bool_),
            is_triangular=problem.antennas >= length,
            scales=np.zeros(devices * each),
            exact=aligned(np.complex128, 2, length, row),
            column=aligned(np.complex128, row),
        )
        chain = Chain(
            candidate=np.zeros(devices, np.int64),
            activity=np.zeros(devices),
            log_odds=np.zeros(1),
            members=np.ascontiguousarray(members),
            kind=problem.moves.kind.numpy(),
            sizes=(members >= 0).sum(1),
            candidates=problem.candidates,
            taps=problem.taps,
            antennas=problem.antennas,
            staged=aligned(np.complex64, length, len(chunk.overlaps)),
            drift=np.zeros(aps),
            weights=np.zeros(len(chunk.overlaps)),
            drawn=np.zeros((2, group), np.int64),
            epoch=np.zeros(devices),
            sums=np.zeros((2, devices)),
            choices=np.zeros((devices, problem.candidates)),
            change_rate=np.zeros(moves),
            order=np.zeros(moves, np.int64),
        )
        draw = Draw(
            level=np.zeros(aps),
            dof_index=np.zeros(aps, np.int64),
            squares=aligned(np.complex64, 2, length, row),
            rows=aligned(np.complex64, 2, max(rank, min(2 * length, problem.antennas), 2), row),
            tridiagonal=np.zeros((2, length)),
            weights=np.zeros(problem.excess_dofs().shape[-1]),
        )
        trial = Columns.allocate(aps, length, rank, group * each)
        return cls(
            model, chain, chunk, trial, Columns.allocate(aps, length, rank, problem.taps), draw
        )


class Block(NamedTuple):
    root: np.ndarray  # [J, L, r]
    columns: np.ndarray  # [L, N Q T]
    gains: np.ndarray  # [J, N]
