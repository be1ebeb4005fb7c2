"""Ways to measure how well a model covariance Σ fits the sample covariance S."""

from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch.solvers.descent.model import Model
from gfd_torch.solvers.linalg import diagonal, energy, inverse_root, real_dot

_EPSILON = torch.finfo(torch.float64).eps


class Fit(NamedTuple):
    cost: Tensor  # [B]
    rounding: Tensor  # [B], the cost's own uncertainty
    root: Tensor  # [B, J, L, L], C⁻¹ for Σ = C Cᴴ
    core: Tensor  # [B, J, L, L], C⁻¹ S C⁻ᴴ


class Likelihood:
    """log|Σ| + tr(Σ⁻¹S): ML and MAP."""

    def fit(self, model: Model, z: Tensor) -> Fit:
        sigma = model.sigma(z)
        root = inverse_root(sigma)
        core = root @ model.sample_covariance(z) @ root.mH
        variances = diagonal(sigma)
        cost = self._cost(diagonal(core), variances, root).sum((1, 2))
        with torch.no_grad():
            rounding = _EPSILON * (variances.sum(-1) * energy(root.mT.flatten(-2))).sum(1)
        return Fit(cost, rounding, root, core)

    def probe(self, model: Model, fit: Fit) -> tuple[Tensor, Tensor]:
        """For each AP and atom, [B, J, C]: the slope per unit of power, and the square root of
        the curvature with which one Newton step along that atom alone is exact."""
        whitened = model.atoms @ fit.root.mT
        return self._shape(model, whitened, whitened @ fit.core.mT, fit)

    def _cost(self, misfits: Tensor, variances: Tensor, root: Tensor) -> Tensor:
        return misfits.add(diagonal(root).log(), alpha=-2)

    def _shape(
        self, model: Model, whitened: Tensor, weighted: Tensor, fit: Fit
    ) -> tuple[Tensor, Tensor]:
        s = energy(whitened)
        return s - real_dot(whitened, weighted), s


class GroupSparsity(Likelihood):
    """tr(Σ) + tr(Σ⁻¹S), for unit pilots: Group-Lasso, with the channels minimised out."""

    def _cost(self, misfits: Tensor, variances: Tensor, root: Tensor) -> Tensor:
        return misfits + variances

    def _shape(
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

    def probe(self, model: Model, fit: Fit) -> tuple[Tensor, Tensor]:
        return real_dot(model.atoms, model.atoms @ fit.core.mT), energy(model.atoms)
