"""The arrays that the compiled AMP and EP read and write. They allocate none themselves."""

from typing import NamedTuple

import numpy as np

from gfd_torch.solvers.vector.memory import aligned, padded

PANEL = 32
# A block's stage: iterating, checking every link before it stops, and the two ways to have stopped.
ITERATING, CHECKING, CONVERGED, EXHAUSTED = range(4)


class Settings(NamedTuple):
    is_ep: bool
    antennas: int
    damping: float
    max_iterations: int
    tol: float
    corrects_level: bool  # whether EP corrects the overall level at the start, as taps need


class Inputs(NamedTuple):
    """For all B blocks."""

    root: np.ndarray  # F, [B, J, L, r]
    pilots: np.ndarray  # [B or 1, L, N]
    power: np.ndarray  # [B, J, N]; zero for a link that is not modelled
    marginals: np.ndarray  # [N]
    floor: np.ndarray  # [B, J], its prior mean
    floor_variance: np.ndarray  # [B, J]


class State(NamedTuple):
    """For the few blocks that iterate together. A link whose estimate is negligible is no longer
    tracked: its estimate is zero, and it keeps its evidence until it is checked again."""

    block: np.ndarray  # [b]: its number among the inputs
    stage: np.ndarray  # [b]
    iterations: np.ndarray  # [b]
    llr: np.ndarray  # [b, N]
    belief: np.ndarray  # [b, N]: the last that the sites were updated with
    pilots: np.ndarray  # [b, N, R]: unit rows
    scales: np.ndarray  # [b, N]: one over their norms
    is_tracked: np.ndarray  # [b, J, N]
    is_observed: np.ndarray  # [b, J, N]: whether this iteration has observed it
    evidence: np.ndarray  # [b, J, N]
    observed: np.ndarray  # [b, J, N]: ‖rows‖²
    tau: np.ndarray  # [b, J, N]
    rows: np.ndarray  # [b, J, N, r]
    mean: np.ndarray  # [b, J, N, r]: EP's site means, or AMP's estimates
    variance: np.ndarray  # [b, J, N]: EP's site variances, or the estimates' powers
    variance_step: np.ndarray  # [b, J, N]
    residual: np.ndarray  # [b, J, L, r]
    damping: np.ndarray  # [b]
    floor: np.ndarray  # [b, J, 2]: EP's floor and its next value, or AMP's τ²
    received: np.ndarray  # [b, J]
    level_error: np.ndarray  # [b, J]

    @classmethod
    def allocate(cls, inputs: Inputs, count: int) -> "State":
        (_, aps, length, rank), devices = inputs.root.shape, inputs.power.shape[-1]
        links, single = (count, aps, devices), np.complex64
        return cls(
            block=np.zeros(count, np.int64),
            stage=np.zeros(count, np.int64),
            iterations=np.zeros(count, np.int64),
            llr=np.zeros((count, devices)),
            belief=np.zeros((count, devices)),
            pilots=aligned(single, count, devices, padded(length)),
            scales=np.zeros((count, devices)),
            is_tracked=np.zeros(links, np.bool_),
            is_observed=np.zeros(links, np.bool_),
            evidence=np.zeros(links),
            observed=np.zeros(links),
            tau=np.zeros(links),
            rows=aligned(single, *links, padded(rank)),
            mean=aligned(single, *links, padded(rank)),
            variance=np.zeros(links),
            variance_step=np.zeros(links),
            residual=aligned(single, count, aps, length, padded(rank)),
            damping=np.zeros(count),
            floor=np.zeros((count, aps, 2)),
            received=np.zeros((count, aps)),
            level_error=np.zeros((count, aps)),
        )


class Scratch(NamedTuple):
    listed: np.ndarray  # [N]: the links in hand
    pilots: np.ndarray  # [2, PANEL, R]
    rows: np.ndarray  # [PANEL, r]
    gram: np.ndarray  # [L, R]
    whitener: np.ndarray  # [L, R]: C⁻¹, transposed
    residual: np.ndarray  # [L, r]
    targets: np.ndarray  # [2, J, N]: each site's new variance, and the factor of its new mean
    # In double precision:
    squares: np.ndarray  # [6, L, R]
    vectors: np.ndarray  # [2, R]

    @classmethod
    def allocate(cls, inputs: Inputs) -> "Scratch":
        (_, aps, length, rank), devices = inputs.root.shape, inputs.power.shape[-1]
        row, single = padded(length), np.complex64
        return cls(
            listed=np.zeros(devices, np.int64),
            pilots=aligned(single, 2, PANEL, row),
            rows=aligned(single, PANEL, padded(rank)),
            gram=aligned(single, length, row),
            whitener=aligned(single, length, row),
            residual=aligned(single, length, padded(rank)),
            targets=np.zeros((2, aps, devices)),
            squares=aligned(np.complex128, 6, length, row),
            vectors=aligned(np.complex128, 2, row),
        )


class Workspace(NamedTuple):
    settings: Settings
    inputs: Inputs
    state: State
    scratch: Scratch
