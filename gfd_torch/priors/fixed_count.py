"""Exactly K active devices."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import require_integer
from gfd_torch.priors.base import ActivityPrior
from gfd_torch.priors.polynomial import LogPrior


class FixedCountPrior(ActivityPrior):
    """Exactly K of a cell's N devices are active, chosen uniformly at random.

    Only the simulator uses the exact count. Detectors and the genie take each device as active
    independently with probability K / N. So the genie is no bound: a detector that declares
    exactly K devices can beat it.

    Args:
        count: K, which must be below N.
        cells: The number of equal cells that the devices are divided into, in order. Each has K
            active devices.

    Examples:
        >>> import gfd_torch as gfd
        >>> gfd.FixedCountPrior(25).sample(3, 100, seed=0).sum(-1).tolist()
        [25, 25, 25]
    """

    is_exact = False

    def __init__(self, count: int, cells: int = 1) -> None:
        super().__init__()
        self.count, self.cells = require_integer("count", count), require_integer("cells", cells)

    def arguments(self) -> dict[str, Any]:
        return {"count": self.count} | ({"cells": self.cells} if self.cells > 1 else {})

    def log_prior(self, num_devices: int, *, exact: bool = False) -> LogPrior:
        log_odds = self._log_odds(num_devices)
        return LogPrior.from_linear(torch.full((num_devices,), log_odds, dtype=torch.float64))

    def posterior(self, llr: Tensor) -> Tensor:
        return (llr + self._log_odds(llr.shape[-1])).sigmoid()

    def draw(self, num_devices: int, rng: np.random.Generator) -> np.ndarray:
        size = num_devices // self.cells
        return np.concatenate([rng.permutation(size) < self.count for _ in range(self.cells)])

    def repeat(self, num_devices: int, cells: int) -> ActivityPrior:
        return FixedCountPrior(self.count, self.cells * cells)

    def _log_odds(self, num_devices: int) -> float:
        size = num_devices / self.cells
        if self.count >= size or not size.is_integer():
            raise ValueError(
                f"A `count` of {self.count} active devices does not fit {num_devices} devices "
                f"(`num_devices`) in {self.cells} cell(s). It must be below each cell's size."
            )
        return float(np.log(self.count / (size - self.count)))
