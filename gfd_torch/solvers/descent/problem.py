"""What a coordinate-descent backend is given."""

from typing import NamedTuple

from torch import Tensor

from gfd_torch.priors.polynomial import LogPrior
from gfd_torch.signals import Structure

# The fast schedule starts a device above zero if its pilot shows this many times the power of an
# idle one, and starts ML's interference at this share of the typical received level.
START_MARGIN, START_SHARE = 1.1, 0.3
# The classes of `criteria`, as compiled code knows them.
LIKELIHOOD, GROUP_SPARSITY, LEAST_SQUARES = range(3)


class Arrivals(NamedTuple):
    """How devices arrive under a signal model. With delays, Y has more rows than the pilots."""

    model: Structure
    signal: Tensor | None  # Y / √M, [B, J, L, M], under Rician fading
    means: Tensor | None  # √κ · steering / √M, [B, J, N, M]

    @property
    def factor(self) -> float:
        return self.model.rician_factor

    @property
    def free_phase(self) -> bool:
        return self.means is not None and self.model.rician_phase == "unknown"


class Problem(NamedTuple):
    """Minimise, for each of B blocks, over 0 ≤ a ≤ 1 and x ≥ 0:

        Σ_j [log|Σ_j| + tr(Σ_j⁻¹ S_j) + stiffness_j ‖x_j - mean_j‖² / 2] - log_prior(a),
        Σ_j = P diag(gains_j a) Pᴴ + diag(x_j) + I.

    This covers all four designs of the paper: no cooperation is J = 1, and ML has zero
    stiffness and a zero `log_prior`. The prior terms already hold the factor 1 / M.

    With `arrivals`, a device's column is the candidate that it is given, it has one for each tap,
    and S is that of Y less the active devices' means. `gains` are then of the scattered part.
    """

    covariance: Tensor  # S, [B, J, L, L], complex128
    pilots: Tensor  # P, [B, L, N], complex128
    gains: Tensor  # [B, J, N]
    mean: Tensor  # [B, J]
    stiffness: Tensor  # [B, J], the precision of the Gaussian prior on x, over M
    log_prior: LogPrior
    joint: bool  # False holds x at zero
    known_gains: bool  # False makes a a power, with no upper bound
    arrivals: Arrivals | None = None
    start: Tensor | None = None  # [B, N], for the kernel's fast schedule without `arrivals`
