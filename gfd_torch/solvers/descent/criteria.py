"""Ways to measure how well a model covariance Σ fits the sample covariance S."""

from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch.solvers.descent.model import Model
from gfd_torch.solvers.hermitian import forms
from gfd_torch.solvers.linalg import (
    diagonal,
    energy,
    inverse_and_log_determinant,
    inverse_root,
    real_dot,
)

_EPSILON = torch.finfo(torch.float64).eps


class Totals(NamedTuple):
    """The sums over devices of a model in single precision, held in double.

    A step adds its own change to them. So the rounding of earlier steps is the same in the costs
    before and after it, and their difference is accurate however short the step is.
    """

    sigma: Tensor  # [B, J, L, L]
    residual: Tensor | None  # [B, J, L, M], where devices have means
    peak: Tensor  # [B, J, L], the largest that Σ_ll has been, which sets the rounding in Σ
    condition: Tensor  # [B], the largest that peak_l (Σ⁻¹)_ll has been: how that rounding grows

    def plus(self, model: Model, step: Tensor) -> "Totals":
        residual = None if self.residual is None else self.residual - model.received_mean(step)
        return self._replace(sigma=self.sigma + model.received_covariance(step), residual=residual)

    def fit(self, model: Model) -> "Fit":
        inverse, log_determinant = inverse_and_log_determinant(self.sigma)
        sample = model.covariance if self.residual is None else self.residual @ self.residual.mH
        inverse = inverse.contiguous()
        cost = (log_determinant + real_dot(inverse.flatten(2), sample.flatten(2))).sum(1)
        variances, precisions = diagonal(self.sigma), diagonal(inverse)
        rounding = _EPSILON * (variances.sum(-1) * precisions.sum(-1)).sum(1)
        peak = variances.maximum(self.peak)
        condition = (peak * precisions).amax((1, 2)).maximum(self.condition)
        inverse, sample = inverse.to(model.atoms.dtype), sample.to(model.atoms.dtype)
        totals = self._replace(peak=peak, condition=condition)
        return Fit(cost, rounding, inverse, inverse @ sample @ inverse, totals)


class Fit(NamedTuple):
    """With `totals`, Σ is well conditioned and is not kept in factors: `root` is Σ⁻¹ and `core` is
    Σ⁻¹SΣ⁻¹, in single precision."""

    cost: Tensor  # [B]
    rounding: Tensor  # [B], the cost's own uncertainty
    root: Tensor  # [B, J, L, L], C⁻¹ for Σ = C Cᴴ
    core: Tensor  # [B, J, L, L], C⁻¹ S C⁻ᴴ
    totals: Totals | None = None

    def filters(self) -> tuple[Tensor, Tensor]:
        """Σ⁻¹ and Σ⁻¹SΣ⁻¹, whose forms are s and q."""
        if self.totals is not None:
            return self.root, self.core
        return self.root.mH @ self.root, self.root.mH @ self.core @ self.root

    def inner_product_factors(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Rows u and v for each row p, such that pᴴΣ⁻¹p' = uᴴv', and q = uᴴ `core` u."""
        right = rows @ self.root.mT
        return right if self.totals is None else rows, right


class Likelihood:
    """log|Σ| + tr(Σ⁻¹S): ML and MAP."""

    def fit(self, model: Model, z: Tensor) -> Fit:
        sigma = model.sigma(z)
        if model.whitening is not None:
            residual = None if model.means is None else model.residual(z)
            totals = Totals(sigma, residual, diagonal(sigma), torch.zeros_like(z[:, 0]))
            return totals.fit(model)
        root = inverse_root(sigma)
        core = root @ model.sample_covariance(z) @ root.mH
        variances = diagonal(sigma)
        cost = self._cost(diagonal(core), variances, root).sum((1, 2))
        with torch.no_grad():
            rounding = _EPSILON * (variances.sum(-1) * energy(root.mT.flatten(-2))).sum(1)
        return Fit(cost, rounding, root, core)

    def refit(self, model: Model, before: Fit, old: Tensor, z: Tensor) -> Fit:
        """The fit at z, given the same model's fit at `old`."""
        if before.totals is None:
            return self.fit(model, z)
        return before.totals.plus(model, z - old).fit(model)

    def derivatives(self, model: Model, fit: Fit) -> tuple[Tensor, Tensor]:
        """For each AP and atom, [B, J, C]: the slope per unit of power, and the square root of
        the curvature with which one Newton step along that atom alone is exact."""
        if model.whitening is not None:
            s, q = (forms(model.atoms.mT, A, model.whitening.scratch) for A in fit.filters())
            return model.by_coordinate(s - q), model.by_coordinate(s)
        whitened = model.atoms @ fit.root.mT
        return self._slope_and_scale(model, whitened, whitened @ fit.core.mT, fit)

    def _cost(self, misfits: Tensor, variances: Tensor, root: Tensor) -> Tensor:
        return misfits.add(diagonal(root).log(), alpha=-2)

    def _slope_and_scale(
        self, model: Model, whitened: Tensor, weighted: Tensor, fit: Fit
    ) -> tuple[Tensor, Tensor]:
        s = energy(whitened)
        return s - real_dot(whitened, weighted), s


class GroupSparsity(Likelihood):
    """tr(Σ) + tr(Σ⁻¹S), for unit pilots: Group-Lasso, with the channels minimised out."""

    def _cost(self, misfits: Tensor, variances: Tensor, root: Tensor) -> Tensor:
        return misfits + variances

    def _slope_and_scale(
        self, model: Model, whitened: Tensor, weighted: Tensor, fit: Fit
    ) -> tuple[Tensor, Tensor]:
        s, q = energy(whitened), real_dot(whitened, weighted).clamp(min=1e-30)
        return 1 - q, (s * (1 + q.sqrt())).sqrt()


class LeastSquares(Likelihood):
    """‖Σ - S‖² / 2: NNLS. The fit's `core` is Σ - S, and its `root` is unused."""

    def fit(self, model: Model, z: Tensor) -> Fit:
        residual = model.sigma(z) - model.covariance
        cost = energy(residual).sum((1, 2)) / 2
        scale = energy(model.covariance).sum((1, 2)) + cost
        return Fit(cost, (8 * _EPSILON * (scale * cost).sqrt()).detach(), residual, residual)

    def derivatives(self, model: Model, fit: Fit) -> tuple[Tensor, Tensor]:
        return real_dot(model.atoms, model.atoms @ fit.core.mT), energy(model.atoms)
