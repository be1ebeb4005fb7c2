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
from gfd_torch.solvers.linalg import column_energies, unit_rows
from gfd_torch.solvers.problem import Solution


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
    """Minimises ‖Y Yᴴ / M - P diag(gains · a) Pᴴ - noise_power · I‖² over a ≥ 0."""

    name, label = "nnls", "NNLS"

    def solve(self, blocks: Blocks) -> Solution:
        if self._uses_kernel(blocks):
            return self._clipped(blocks, self._in_kernel(ml_problem(blocks, False), LEAST_SQUARES))
        model = self._model(blocks)
        start = parallel.first_guess(model)
        found = parallel.solve(LeastSquares(), model, start, self.max_sweeps, self.tol)
        return self._clipped(blocks, found)


class GroupLasso(_Convex):
    """Minimises ½‖Y - P X‖² + ρ √M Σ_n ‖X_n‖, with the pilots scaled to unit norm.

    A device's score is the amplitude of its row, ‖X_n‖ / √M, over √(gain · ‖pilot‖²). With
    `gains=None` it is the squared amplitude, over ‖pilot‖².

    Args:
        regularisation: ρ, in units of the block's typical amplitude: the median
            singular value of Y over √max(L, M), or the noise's amplitude if that is more. So it
            has no physical unit, and follows the interference. The default is tuned on the
            paper's scenarios.
    """

    name, label = "group_lasso", "Group-Lasso"
    threshold = 0.2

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
        score = found.activity if blocks.known_gains else found.activity.square()
        return self._clipped(blocks, found._replace(activity=score))
