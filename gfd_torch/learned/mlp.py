"""A multilayer perceptron on the sample covariance."""

from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import has_values, require_integer, require_number
from gfd_torch.detectors import transforms
from gfd_torch.detectors.inputs import Blocks, Inputs
from gfd_torch.learned import base
from gfd_torch.simulation import Scenario
from gfd_torch.solvers.linalg import (
    add_diagonal,
    inverse_root,
    typical_level,
    unit_rows,
    weighted_gram,
)
from gfd_torch.solvers.problem import Solution


class CovarianceMLP(base.LearnedDetector):
    """A multilayer perceptron from the sample covariance at one access point to the activities.

    Its weights stand for one deployment's pilots and gains, so it stores those and refuses others.
    The units may differ, as long as each device's signal-to-noise ratio is the same.

    `load_detector("covariance_mlp")` has weights for the preset "fixed_cell".

    Args:
        pilots: The deployment's pilots, `[L, N]`.
        gains: Its devices' linear gains, `[N]`.
        noise_power: Its noise power, in the units of `gains`.
        width: The size of each hidden layer.
        layers: The number of hidden layers.

    Examples:
        >>> import gfd_torch as gfd
        >>> detector = gfd.load_detector("covariance_mlp")
        >>> y, pilots, gains, noise_power, _ = detector.scenario.sample(2)
        >>> detector(y, pilots, gains, noise_power).activity.shape
        torch.Size([2, 60])
    """

    name, label = "covariance_mlp", "Covariance MLP"
    unit_pilots: Tensor
    log_snr: Tensor

    def __init__(
        self,
        pilots: Tensor,
        gains: Tensor,
        noise_power: float,
        *,
        width: int = 256,
        layers: int = 2,
    ) -> None:
        super().__init__()
        self.width = require_integer("width", width, 1, base.MAX_WIDTH)
        self.layers = require_integer("layers", layers, 1, base.MAX_LAYERS)
        require_number("noise_power", noise_power, 0, above=True)
        given = Inputs(
            torch.zeros(len(pilots), 1, dtype=torch.complex128), pilots, gains, noise_power, False
        )
        if given.leading or not given.known_gains:
            raise ValueError("Expected one deployment: `pilots` [L, N] and `gains` [N].")
        rows, log_snr = _deployment(next(given.chunks(1)))
        # Real pairs, because .double() skips complex buffers and .to(float64) halves them.
        self.register_buffer("unit_pilots", torch.view_as_real(rows[0]).detach().clone())
        self.register_buffer("log_snr", log_snr[0].detach())
        self.network = base.perceptron(2 * given.length**2 + 1, *[width] * layers, given.devices)

    @classmethod
    def _scenario_arguments(cls, scenario: Scenario) -> dict[str, Any]:
        base.require_one_ap(cls.__name__, scenario)
        if scenario.deployment_seed is None:
            raise ValueError(
                "CovarianceMLP needs a fixed deployment: set scenario.deployment_seed."
            )
        block = scenario.sample(1)
        return {
            "pilots": block.pilots[0],
            "gains": block.gains[0],
            "noise_power": block.noise_power,
        }

    def arguments(self) -> dict[str, Any]:
        # Only the shape matters here: the deployment itself travels in the state dict.
        devices, length, _ = self.unit_pilots.shape
        return {
            "pilots": [[1] * devices] * length,
            "gains": [1] * devices,
            "noise_power": 1.0,
            "width": self.width,
            "layers": self.layers,
        }

    def solve(self, blocks: Blocks) -> Solution:
        stored = torch.view_as_complex(self.unit_pilots.double())
        self._require_own_deployment(blocks, stored)
        # Whiten by what a fifth of the devices would give, so each has a like effect on the input.
        expected = weighted_gram(stored, 0.2 * self.log_snr.double().expm1())
        root = inverse_root(add_diagonal(expected, 1.0))
        whitened = root @ add_diagonal(blocks.covariance[:, 0], 1.0) @ root.mH
        level, inverse = typical_level(whitened, 1e-3)
        features = [
            base.hermitian_features(whitened),
            base.hermitian_features(level[..., None] * inverse.mH @ inverse),
            level.log(),
        ]
        logits = base.apply_network(self.network, torch.cat(features, -1))
        return base.fixed_depth(logits.sigmoid(), None, 1)

    def _require_own_deployment(self, blocks: Blocks, stored: Tensor) -> None:
        rows, log_snr = _deployment(blocks)
        message = (
            f"This CovarianceMLP serves one deployment of {len(stored)} devices, and `pilots`, or "
            "`gains` over `noise_power`, differ from it. Train one for yours, or use a detector "
            "that takes any pilots, such as UnrolledCD."
        )
        if rows.shape[1:] != stored.shape:
            raise ValueError(message)
        is_own = ((rows - stored).abs().max() <= 1e-2) & (
            (log_snr - self.log_snr).abs().max() <= 5e-2
        )
        if transforms.is_traced(is_own):
            transforms.require_later(is_own, message)
        elif has_values(is_own) and not is_own:
            raise ValueError(message)


def _deployment(blocks: Blocks) -> tuple[Tensor, Tensor]:
    rows, norms = unit_rows(blocks.pilots)
    return rows[:, 0], (blocks.gains * norms).log1p()[:, 0]
