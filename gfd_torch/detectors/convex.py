"""Haghighatshoar, Jung and Caire's two convex estimators, on the descent engine."""

from typing import Any

import torch

from gfd_torch._checks import require_integer, require_number
from gfd_torch.detectors.backends import TwoBackends
from gfd_torch.detectors.descent import ml_problem
from gfd_torch.detectors.inputs import Blocks, Inputs
from gfd_torch.solvers.descent import parallel
from gfd_torch.solvers.descent.criteria import GroupSparsity, LeastSquares
from gfd_torch.solvers.descent.model import Model, amplitude
from gfd_torch.solvers.descent.problem import GROUP_SPARSITY, LEAST_SQUARES, Problem
from gfd_torch.solvers.linalg import column_energies, for_pilots, unit_rows
from gfd_torch.solvers.problem import Solution
from gfd_torch.solvers.recovery.powers import posterior_mean


class _Convex(TwoBackends):
    """The unknowns are non-negative and unbounded; the score is clipped to 1 afterwards."""

    needs_gains = False

    def __init__(
        self, *, max_sweeps: int = 200, tol: float = 3e-3, signal: Any = None, backend: str = "auto"
    ) -> None:
        super().__init__(False, signal, backend)
        self.max_sweeps = require_integer("max_sweeps", max_sweeps)
        self.tol = require_number("tol", tol, 0)

    def _block_bytes(self, inputs: Inputs) -> int:
        kernel = self._uses_kernel(inputs)
        return self._kernel_bytes(inputs) if kernel else super()._block_bytes(inputs)

    def _in_kernel(self, problem: Problem, criterion: int) -> Solution:
        from gfd_torch.solvers.descent.kernel import launch

        return launch.solve(problem, True, self.max_sweeps, self.tol, criterion)

    def _model(self, blocks: Blocks) -> Model:
        model = Model.of(ml_problem(blocks, joint=False)._replace(known_gains=False))
        return model._replace(known_gains=blocks.known_gains)

    def _clipped(self, blocks: Blocks, found: Solution) -> Solution:
        return found._replace(activity=found.activity.clamp(max=1)) if blocks.known_gains else found


class NNLS(_Convex):
    """Non-negative least squares (NNLS): a convex fit to the sample covariance at one access point.

    With pilots P, gains γ and noise power δ², it minimises over a ≥ 0

        ‖Y Yᴴ / M - P diag(a γ) Pᴴ - δ² I‖²,

    and clips a to 1. It has nothing to tune, but does badly when gains are far apart, since a
    strong device's sampling noise swamps the weak ones. It comes from
    Haghighatshoar, Jung and Caire, "Improved scaling law for activity detection in massive MIMO
    systems".

    `Detector.forward` explains the call, for L pilot symbols, M antennas and N devices.
    With `gains=None`, `activity` is each device's estimated gain times its activity, unclipped.

    Args:
        max_sweeps: The most sweeps of coordinate descent over all devices.
        tol: A block stops once a sweep changes no device's estimate by this much; 0 runs every
            sweep.
        signal: None, or a signal model that suits any detector, such as `ImpulsiveNoise`.
        backend: "numba" is the compiled CPU kernel. "torch" and "auto" are as for `JointML`.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> detector = gfd.NNLS()
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    name, label = "nnls", "NNLS"

    def solve(self, blocks: Blocks) -> Solution:
        if self._uses_kernel(blocks):
            return self._clipped(blocks, self._in_kernel(ml_problem(blocks, False), LEAST_SQUARES))
        model = self._model(blocks)
        start = parallel.first_guess(model)
        found = parallel.solve(LeastSquares(), model, start, self.max_sweeps, self.tol)
        return self._clipped(blocks, found)


class GroupLasso(_Convex):
    """Group-Lasso: a convex, row-sparse estimate of the channels at one access point.

    With the pilots P scaled to unit norm, and a row X_n for each device, it minimises

        ½ ‖Y - P X‖² + ρ √M Σ_n ‖X_n‖.

    A device's score is the amplitude of its row, ‖X_n‖ / √M, over √(gain · ‖pilot‖²), clipped to 1.
    The penalty shrinks it, so the default `threshold` is 0.2. It is solved in the covariance form
    of
    Haghighatshoar, Jung and Caire, "Improved scaling law for activity detection in massive MIMO
    systems".

    `Detector.forward` explains the call, for L pilot symbols, M antennas and N devices.
    With `gains=None`, the score is the squared amplitude over ‖pilot‖², unclipped.

    Args:
        regularisation: ρ, in units of the block's typical amplitude: the median singular value of
            Y over √max(L, M), or the noise's amplitude if that is more. So it has no physical
            unit, and follows the interference. The default suits `Scenario()`; very short pilots
            prefer about 0.4.
        max_sweeps: The most sweeps of coordinate descent over all devices.
        tol: A block stops once a sweep changes no device's estimate by this much; 0 runs every
            sweep.
        signal: None, or a signal model that suits any detector, such as `ImpulsiveNoise`.
        backend: "numba" is the compiled CPU kernel. "torch" and "auto" are as for `JointML`.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> detector = gfd.GroupLasso(regularisation=0.4)
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    name, label = "group_lasso", "Group-Lasso"
    threshold = 0.2
    estimates_channels = True

    def __init__(
        self,
        regularisation: float = 0.9,
        *,
        max_sweeps: int = 200,
        tol: float = 3e-3,
        signal: Any = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(max_sweeps=max_sweeps, tol=tol, signal=signal, backend=backend)
        self.regularisation = require_number("regularisation", regularisation, 0, above=True)

    def solve(self, blocks: Blocks) -> Solution:
        length = blocks.covariance.shape[-1]
        rank = min(length, blocks.num_antennas)
        median = torch.linalg.eigvalsh(blocks.covariance)[..., -1 - rank // 2, None]
        rho = self.regularisation * (median * rank / length).clamp(min=1).sqrt()
        covariance = blocks.covariance / rho[..., None] ** 2
        if self._uses_kernel(blocks):
            norms = column_energies(blocks.pilots)[:, None]
            gains = (blocks.gains / norms.masked_fill(norms == 0, 1.0)).sqrt() / rho
            problem = ml_problem(blocks._replace(covariance=covariance, gains=gains), joint=False)
            found = self._in_kernel(problem, GROUP_SPARSITY)
        else:
            model, (atoms, norms) = self._model(blocks), unit_rows(blocks.pilots)
            start = parallel.first_guess(model).detach().sqrt()
            gains = amplitude(blocks.gains * norms) / rho
            model = model._replace(covariance=covariance, atoms=atoms, gains=gains)
            found = parallel.solve(GroupSparsity(), model, start, self.max_sweeps, self.tol)
        if blocks.wants_channels:
            # At the minimum X = D Pᴴ (P D Pᴴ + I)⁻¹ Y, where D has each row's amplitude over ρ.
            atoms, norms = unit_rows(blocks.pilots)
            weights = found.activity[:, None] * amplitude(blocks.gains * norms) / rho
            rows = posterior_mean(atoms, weights, blocks.y)
            found = found._replace(channels=for_pilots(rows, norms))
        score = found.activity if blocks.known_gains else found.activity.square()
        return self._clipped(blocks, found._replace(activity=score))
