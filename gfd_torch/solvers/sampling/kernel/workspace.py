"""The arrays that the compiled sampler reads and writes. It allocates none itself.

There are U moves of up to G devices, and W columns in a chunk. Rows of L entries are padded to R.
"""

from typing import Any, NamedTuple

import numpy as np

from gfd_torch.solvers.sampling.problem import Problem, Schedule, chunk_width
from gfd_torch.solvers.vector.memory import aligned, allocate, padded, zeros
from gfd_torch.solvers.vector.prior import Terms


class Model(NamedTuple):
    """One block's covariances. Σ = C Cᴴ is factored in double precision, as it spans the whole
    range of gains. What comes of it spans only the square root, and is kept in single."""

    is_triangular: bool  # whether F is
    signal: np.ndarray = zeros("J, L, R", np.complex128)  # the active devices' part of Σ
    disturbance: np.ndarray = zeros("J, L, R", np.complex64)  # X
    whitener: np.ndarray = zeros("J, L, R", np.complex64)  # C⁻¹
    whitened: np.ndarray = zeros("J, L, R", np.complex64)  # C⁻¹F
    precision: np.ndarray = zeros("J")  # the mean of Σ⁻¹'s diagonal
    cost: np.ndarray = zeros("J")  # log|Σ| + tr(Σ⁻¹S)
    is_stale: np.ndarray = zeros("J", np.bool_)  # whether Σ has changed since it was factored
    scales: np.ndarray = zeros("columns")  # one over each column's norm
    exact: np.ndarray = zeros("2, L, R", np.complex128)
    column: np.ndarray = zeros("R", np.complex128)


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

    members: np.ndarray  # [U, G]
    kind: np.ndarray  # [U]
    sizes: np.ndarray  # [U]
    candidates: int
    taps: int
    antennas: int
    candidate: np.ndarray = zeros("N", np.int64)  # or -1
    activity: np.ndarray = zeros("N")  # 0 or 1
    log_odds: np.ndarray = zeros("1")  # added to the prior's
    staged: np.ndarray = zeros("L, W", np.complex64)  # the chunk's columns at unit norm
    drift: np.ndarray = zeros("J")  # how far switches may have grown the chunk's rounding errors
    weights: np.ndarray = zeros("W")
    drawn: np.ndarray = zeros("2, G", np.int64)  # a move's old candidates, and its new ones
    epoch: np.ndarray = zeros("N")  # this epoch's mean of each device's conditional probability
    sums: np.ndarray = zeros("2, N")  # of the epochs' means, and of their squares
    choices: np.ndarray = zeros("N, Q")
    change_rate: np.ndarray = zeros("U")  # summed over epochs, the chance that it changes the state
    order: np.ndarray = zeros("U", np.int64)  # the frequent moves, and then the others


class Draw(NamedTuple):
    """For drawing X."""

    level: np.ndarray = zeros("J")
    dof_index: np.ndarray = zeros("J", np.int64)  # in `Problem.excess_dofs`; -1 for no interference
    squares: np.ndarray = zeros("2, L, R", np.complex64)
    rows: np.ndarray = zeros("2, scatter_rows, R", np.complex64)
    tridiagonal: np.ndarray = zeros("2, L")  # the diagonal, and the squares of the one beside it
    weights: np.ndarray = zeros("dof_count")


class Random(NamedTuple):
    quantiles: np.ndarray  # of N(0, 1/2)
    state: np.ndarray = zeros("1", np.uint64)


class Workspace(NamedTuple):
    schedule: Schedule
    prior: Terms
    random: Random
    model: Model
    chain: Chain
    chunk: Columns
    trial: Columns  # one move's columns
    tap_trial: Columns  # one candidate's
    draw: Draw

    @classmethod
    def of(cls, problem: Problem, **given: Any) -> "Workspace":
        (_, aps, length, rank), devices = problem.root.shape, problem.gains.shape[-1]
        members, each = problem.moves.members.numpy(), problem.candidates * problem.taps
        chunk = Columns.allocate(aps, length, rank, chunk_width(problem))
        return allocate(
            cls,
            **{"J": aps, "L": length, "R": padded(length), "N": devices, "Q": problem.candidates},
            **{"U": len(members), "G": members.shape[1], "W": len(chunk.overlaps)},
            **given,
            columns=devices * each,
            scatter_rows=max(rank, min(2 * length, problem.antennas), 2),
            dof_count=problem.excess_dofs().shape[-1],
            is_triangular=problem.antennas >= length,
            members=np.ascontiguousarray(members),
            kind=problem.moves.kind.numpy(),
            sizes=(members >= 0).sum(1),
            candidates=problem.candidates,
            taps=problem.taps,
            antennas=problem.antennas,
            chunk=chunk,
            trial=Columns.allocate(aps, length, rank, members.shape[1] * each),
            tap_trial=Columns.allocate(aps, length, rank, problem.taps),
        )


class Block(NamedTuple):
    root: np.ndarray  # [J, L, r]
    columns: np.ndarray  # [L, N Q T]
    gains: np.ndarray  # [J, N]
