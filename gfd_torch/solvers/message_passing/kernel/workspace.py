"""The arrays that the compiled AMP and EP read and write. They allocate none themselves.

b blocks iterate together. Rows of L entries are padded to R, and those of the root's rank to r.
"""

from typing import NamedTuple

import numpy as np

from gfd_torch.solvers.vector.memory import zeros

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

    block: np.ndarray = zeros("b", np.int64)  # its number among the inputs
    stage: np.ndarray = zeros("b", np.int64)
    iterations: np.ndarray = zeros("b", np.int64)
    damping: np.ndarray = zeros("b")
    # For each device:
    llr: np.ndarray = zeros("b, N")
    belief: np.ndarray = zeros("b, N")  # the last that the sites were updated with
    pilots: np.ndarray = zeros("b, N, R", np.complex64)  # unit rows
    scales: np.ndarray = zeros("b, N")  # one over their norms
    # For each AP:
    residual: np.ndarray = zeros("b, J, L, r", np.complex64)
    floor: np.ndarray = zeros("b, J")  # EP's floor, or AMP's τ²
    next_floor: np.ndarray = zeros("b, J")
    received: np.ndarray = zeros("b, J")
    level_error: np.ndarray = zeros("b, J")
    # For each link:
    is_tracked: np.ndarray = zeros("b, J, N", np.bool_)
    is_observed: np.ndarray = zeros("b, J, N", np.bool_)  # in this iteration
    evidence: np.ndarray = zeros("b, J, N")
    observed: np.ndarray = zeros("b, J, N")  # ‖rows‖²
    tau: np.ndarray = zeros("b, J, N")
    rows: np.ndarray = zeros("b, J, N, r", np.complex64)
    mean: np.ndarray = zeros("b, J, N, r", np.complex64)  # EP's site means, or AMP's estimates
    variance: np.ndarray = zeros("b, J, N")  # EP's site variances, or the estimates' powers
    variance_step: np.ndarray = zeros("b, J, N")


class Scratch(NamedTuple):
    listed: np.ndarray = zeros("N", np.int64)  # the links in hand
    pilots: np.ndarray = zeros(f"2, {PANEL}, R", np.complex64)
    rows: np.ndarray = zeros(f"{PANEL}, r", np.complex64)
    gram: np.ndarray = zeros("L, R", np.complex64)
    whitener: np.ndarray = zeros("L, R", np.complex64)  # C⁻¹, transposed
    residual: np.ndarray = zeros("L, r", np.complex64)
    new_variance: np.ndarray = zeros("J, N")  # of each site
    mean_factor: np.ndarray = zeros("J, N")  # a site's new mean is this times its row


class Exact(NamedTuple):
    """EP's model of one AP, Σ = C Cᴴ, in double precision."""

    sigma: np.ndarray = zeros("L, R", np.complex128)
    factor: np.ndarray = zeros("L, R", np.complex128)  # Cᴴ
    root: np.ndarray = zeros("L, R", np.complex128)  # C⁻¹
    inverse: np.ndarray = zeros("L, R", np.complex128)  # Σ⁻¹
    residual: np.ndarray = zeros("L, R", np.complex128)  # C⁻¹ times the state's
    filtered: np.ndarray = zeros("L, R", np.complex128)  # Σ⁻¹ times the state's
    pilot: np.ndarray = zeros("R", np.complex128)  # conjugated


class Workspace(NamedTuple):
    settings: Settings
    inputs: Inputs
    state: State
    scratch: Scratch
    exact: Exact
