"""Detectors that learn the prior of the channels from each block."""

from typing import Any

import torch

from gfd_torch._checks import require_choice, require_integer, require_number
from gfd_torch.detectors import transforms
from gfd_torch.detectors.base import Detector
from gfd_torch.detectors.inputs import Blocks
from gfd_torch.solvers.linalg import for_pilots, square_root, unit_rows
from gfd_torch.solvers.problem import Solution
from gfd_torch.solvers.recovery import sbl, vamp
from gfd_torch.solvers.recovery.powers import posterior_mean

# Below this tolerance, single precision's rounding is too near it.
_SINGLE_PRECISION_TOL = 2e-4


def _working_type(blocks: Blocks, tol: float) -> torch.dtype:
    """Single precision nearly halves the time, but would spoil a gradient."""
    is_watched = transforms.is_watched([blocks.covariance, blocks.pilots, blocks.gains])
    return torch.cdouble if is_watched or tol < _SINGLE_PRECISION_TOL else torch.cfloat


class SBL(Detector):
    """Sparse Bayesian learning for multiple measurement vectors (M-SBL), at one access point.

    It gives each device's channel a variance γ, and fits all of them at once to the objective of
    `CovarianceML` with no gains. With Σ = P diag(γ) Pᴴ + δ² I, s = pᴴΣ⁻¹p and q = ‖pᴴΣ⁻¹Y‖² / M,
    an iteration is

        γ ← γ q / s   (the fixed-point update),   or   γ ← γ + γ² (q - s)   (EM).

    A device's score is γ over its gain, clipped to 1. Its channel estimate is the posterior mean.

    `Detector.forward` explains the call, for L pilot symbols, M antennas and N devices.
    With `gains=None`, the score is γ, unclipped.

    Args:
        update: "fixed_point" or "em". They have the same fixed points. EM never raises the
            objective, but needs many times as many iterations.
        max_iterations: The most iterations for a block.
        tol: A block stops once the objective's slope in every log γ is below this; 0 runs every
            iteration.
        signal: None, or a signal model that suits any detector.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> detector = gfd.SBL()
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    name, label = "sbl", "M-SBL"
    needs_gains = False
    estimates_channels = True

    def __init__(
        self,
        *,
        update: str = "fixed_point",
        max_iterations: int = 1000,
        tol: float = 3e-4,
        signal: Any = None,
    ) -> None:
        super().__init__(signal=signal)
        require_choice("update", update, ("fixed_point", "em"))
        self.update = update
        self.max_iterations = require_integer("max_iterations", max_iterations)
        self.tol = require_number("tol", tol, 0)

    def solve(self, blocks: Blocks) -> Solution:
        atoms, norms = (part[:, 0] for part in unit_rows(blocks.pilots))
        dtype = _working_type(blocks, self.tol)
        settings = sbl.Settings(self.update == "em", self.max_iterations, self.tol, dtype)
        powers, iterations, converged = sbl.solve(atoms, blocks.covariance[:, 0], settings)
        expected = blocks.gains[:, 0] * norms
        scores = powers / expected.masked_fill(expected == 0, torch.inf)
        scores = scores.clamp(max=1) if blocks.known_gains else scores
        found = Solution(scores, None, iterations, converged)
        if not blocks.wants_channels:
            return found
        rows = posterior_mean(atoms, powers, blocks.y[:, 0])
        return found._replace(channels=for_pilots(rows, norms))


class VAMP(Detector):
    """Vector approximate message passing (VAMP, or OAMP) with EM, at one access point.

    It estimates the rows of X in Y = P X + noise, where an idle device's row is zero. A linear MMSE
    step and a row-by-row denoiser take turns, and pass each other an estimate with one variance.
    Expectation maximisation (EM) learns the share of active devices, and the power of the noise and
    interference, from each block. So it takes no prior. Without gains it learns those too, as a
    mixture of a few levels. Its channel estimate is the denoiser's.

    Two safeguards keep it stable at practical sizes, and vanish in a large system. The denoiser's
    variance follows the residual's power. And where a few devices dominate the residual, a row
    counts as fewer than M samples.

    `Detector.forward` explains the call, for L pilot symbols, M antennas and N devices.
    `activity` holds posterior probabilities, or with `gains=None` the posterior mean of each
    device's received power.

    Args:
        gain_levels: With `gains=None`, how many levels of gain it learns. 1 is the Bernoulli-
            Gaussian prior, which misses weak devices when gains are far apart.
        damping: The share of each update that is taken, above 0 and up to 1.
        max_iterations: The most iterations for a block.
        tol: A block stops once no probability, nor the logarithm of the denoiser's variance,
            changes by this much; 0 runs every iteration.
        signal: None, or a signal model that suits any detector.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> detector = gfd.VAMP()
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    name, label = "vamp", "VAMP"
    needs_gains = False
    returns_probabilities = estimates_channels = True

    def __init__(
        self,
        *,
        gain_levels: int = 4,
        damping: float = 0.7,
        max_iterations: int = 100,
        tol: float = 1e-2,
        signal: Any = None,
    ) -> None:
        super().__init__(signal=signal)
        self.gain_levels = require_integer("gain_levels", gain_levels, most=16)
        self.damping = require_number("damping", damping, 0, 1, above=True)
        self.max_iterations = require_integer("max_iterations", max_iterations)
        self.tol = require_number("tol", tol, 0)

    def solve(self, blocks: Blocks) -> Solution:
        atoms, norms = (part[:, 0] for part in unit_rows(blocks.pilots))
        antennas = blocks.num_antennas
        if blocks.wants_channels or (blocks.signal is not None and antennas <= atoms.shape[-1]):
            signal = blocks.y[:, 0] / antennas**0.5
        else:
            signal = square_root(blocks.covariance[:, 0])
        gains = blocks.gains[:, 0] * norms if blocks.known_gains else None
        dtype = _working_type(blocks, self.tol)
        settings = vamp.Settings(
            antennas, self.gain_levels, self.damping, self.max_iterations, self.tol, dtype
        )
        (belief, power, *rows), iterations, converged = vamp.solve(
            atoms, signal, gains, settings, blocks.wants_channels
        )
        scores = belief if blocks.known_gains else power / norms.masked_fill(norms == 0, torch.inf)
        channels = for_pilots(rows[0], norms / antennas) if rows else None
        return Solution(scores, None, iterations, converged, channels=channels)
