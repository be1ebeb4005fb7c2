"""The greedy detectors, which pick one device at a time."""

from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import require_integer, require_number
from gfd_torch.detectors.base import Detector
from gfd_torch.detectors.inputs import Blocks
from gfd_torch.solvers.linalg import for_pilots, unit_rows
from gfd_torch.solvers.problem import Solution
from gfd_torch.solvers.recovery import pursuit
from gfd_torch.solvers.recovery.powers import posterior_mean

# Without gains, devices that are not picked are ranked below this share of the noise's power.
_FAINT = 1e-6


class _Pursuit(Detector):
    needs_gains = False
    estimates_channels = True
    _orthogonal: bool

    def __init__(
        self,
        count: int | None = None,
        *,
        contrast: float = 1.5,
        max_iterations: int | None = None,
        signal: Any = None,
    ) -> None:
        super().__init__(signal=signal)
        self.count = None if count is None else require_integer("count", count, 0)
        self.contrast = require_number("contrast", contrast, 0)
        self.max_iterations = (
            None if max_iterations is None else require_integer("max_iterations", max_iterations)
        )

    def solve(self, blocks: Blocks) -> Solution:
        atoms, norms = (part[:, 0] for part in unit_rows(blocks.pilots))
        if self.count is not None and self.count > atoms.shape[1]:
            raise ValueError(
                f"`count` is {self.count}, but there are only {atoms.shape[1]} devices. Pass the "
                "number that are active, or None to let it stop by its own rule."
            )
        covariance = blocks.covariance[:, 0]
        rule = pursuit.Rule(self._orthogonal, self.count, self.contrast, blocks.num_antennas)
        powers, converged = pursuit.solve(atoms, covariance, rule, self.max_iterations)
        is_picked, refitted = powers > 0, pursuit.refitted(atoms, powers, covariance)
        scores = _scores(blocks, is_picked, refitted, norms.masked_fill(norms == 0, 1.0))
        found = Solution(scores, None, is_picked.sum(-1), converged)
        if not blocks.wants_channels:
            return found
        if self._orthogonal:
            rows = pursuit.least_squares(atoms, is_picked, blocks.y[:, 0])
        else:
            rows = posterior_mean(atoms, refitted * is_picked, blocks.y[:, 0])
        return found._replace(channels=for_pilots(rows, norms))


def _scores(blocks: Blocks, is_picked: Tensor, powers: Tensor, norms: Tensor) -> Tensor:
    """One threshold separates the picks from the rest in every block, and the others trade misses
    for false alarms on either side of that point. `powers` are for unit pilots."""
    if blocks.known_gains:
        expected = blocks.gains[:, 0] * norms
        ratio = powers / (powers + expected.masked_fill(expected == 0, torch.inf))
        return torch.where(is_picked, 0.55 + 0.45 * ratio, 0.45 * ratio)
    faint = _FAINT / norms.mean(-1, keepdim=True)
    return torch.where(
        is_picked, (powers / norms).maximum(faint), faint * powers / (powers + 1) / 2
    )


class SOMP(_Pursuit):
    """Simultaneous orthogonal matching pursuit (SOMP), at one access point.

    Each iteration picks the device whose unit-norm pilot p has the largest ‖pᴴR‖, where R is what a
    least-squares fit of the devices picked so far leaves of Y. It can pick no more devices than
    there are pilot symbols. Its channel estimate is that fit.

    The gains play no part in the picking. Devices that were picked score above 0.5 and the others
    below, so the default `threshold` gives its own decisions. Within each group, the score rises
    with a device's estimated power over its gain, so other thresholds trace a whole ROC.

    `Detector.forward` explains the call, for L pilot symbols, M antennas and N devices.
    `iterations` counts the picks. With `gains=None`, a pick's score is its estimated gain. The
    others then score less than any pick, and under a millionth of the noise.

    Args:
        count: How many devices to pick. A block in which it cannot pick so many has not
            `converged`. None stops at the first device that would gain less than log N in
            log-likelihood, as noise alone can, or that lacks `contrast`.
        contrast: With `count=None`, the power along a pick's pilot must be this many times the mean
            of what is left in other directions. That keeps it from picking devices to explain
            interference. Pass 0 if there is none, and most of the L dimensions are in use.
        max_iterations: The most picks for a block. None sets no limit of its own.
        signal: None, or a signal model that suits any detector.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> detector = gfd.SOMP()
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    name, label = "somp", "SOMP"
    _orthogonal = True


class CLMP(_Pursuit):
    """Covariance-learning matching pursuit (CL-MP), at one access point.

    Each iteration picks the device that lowers covariance ML's objective most,

        log|Σ| + tr(Σ⁻¹ Y Yᴴ / M),   Σ = P diag(γ) Pᴴ + δ² I,

    and fixes its power γ at the best value. Unlike `SOMP`, it can pick more devices than there are
    pilot symbols. Its channel estimate is the posterior mean under the picks' powers. It comes from
    Marata, Ollila and Alves, "Activity detection for massive random access using covariance-based
    matching pursuit".

    `Detector.forward` explains the call, for L pilot symbols, M antennas and N devices.
    `iterations` counts the picks. Its scores are as `SOMP`'s: above 0.5 for a pick, or with
    `gains=None` a pick's estimated gain.

    Args:
        count: How many devices to pick. None stops by `SOMP`'s rule.
        contrast: As for `SOMP`. Pass 0 if there is no interference, and L or more are active.
        max_iterations: The most picks for a block. None sets no limit of its own.
        signal: None, or a signal model that suits any detector.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", activity=gfd.FixedCountPrior(3))
        >>> batch = scenario.sample(2, seed=0)
        >>> found = gfd.CLMP(count=3)(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= 0.5).equal(batch.activity)
        True
    """

    name, label = "cl_mp", "CL-MP"
    _orthogonal = False
