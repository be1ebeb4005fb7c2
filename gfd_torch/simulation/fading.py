"""Small-scale fading other than independent Rayleigh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import as_tensor, require_finite, require_flag, require_number
from gfd_torch.simulation.tiles import product

# (rng, count, antennas) to that many channel rows, of mean power 1 an entry.
OwnFading = Callable[[np.random.Generator, int, int], Any]


@dataclass(frozen=True)
class CorrelatedFading:
    """Rayleigh fading that is correlated across the antennas, by the exponential model.

    On a link whose direction gives the phase step θ, antennas k apart have the correlation

        (correlation · exp(iθ))^k.

    Pass it to a `Scenario` as `fading`. Interferers keep independent fading. The detectors assume
    uncorrelated antennas, so this tests them under a wrong model.

    Args:
        correlation: The magnitude of the correlation between neighbouring antennas, from 0 to 1.
        same_direction: By default each link has a random θ, as devices lie in different directions.
            True makes every θ zero, which is far harder, since the devices' channels then align.

    Examples:
        >>> import gfd_torch as gfd
        >>> fading = gfd.CorrelatedFading(0.8, same_direction=True)
        >>> scenario = gfd.Scenario.preset("short_pilots", fading=fading)
        >>> _, truth = scenario.sample_with_truth(8, seed=0, channels=True)
        >>> h = truth.channels
        >>> neighbours = (h[..., 1:] * h[..., :-1].conj()).mean().real
        >>> round((neighbours / h.abs().square().mean()).item(), 1)
        0.8
    """

    correlation: float
    same_direction: bool = False

    def __post_init__(self) -> None:
        require_number("correlation", self.correlation, 0, 1)
        require_flag("same_direction", self.same_direction)

    def colour(self, white: Tensor, directions: Tensor) -> Tensor:
        """Gives independent fading this correlation. The simulator calls it.

        Args:
            white: Independent CN(0, 1) rows, `[tiles, ..., M]`.
            directions: exp(iθk) for each link and antenna k, which broadcasts with `white`.

        Returns:
            Correlated rows, of the same shape.
        """
        mixing = _mixing(float(self.correlation), white.shape[-1]).to(white)
        # One tall product would round a row differently in a batch of another size.
        coloured = product(white.flatten(1, -2), mixing.expand(len(white), -1, -1)).view_as(white)
        return coloured * directions if self.correlation and not self.same_direction else coloured


@lru_cache(maxsize=8)
def _mixing(correlation: float, antennas: int) -> Tensor:
    """Each antenna is its neighbour times the correlation, plus something new."""
    apart = np.arange(antennas) - np.arange(antennas)[:, None]
    mixing = np.triu(correlation ** np.abs(apart))
    mixing[1:] *= np.sqrt(1 - correlation**2)
    return torch.from_numpy(mixing)


def own_rows(fading: OwnFading, rng: np.random.Generator, count: int, antennas: int) -> np.ndarray:
    if not count:
        return np.zeros((0, antennas), complex)
    rows = as_tensor("fading", fading(rng, count, antennas)).detach()
    if rows.shape != (count, antennas):
        raise ValueError(
            f"Expected fading(rng, {count}, {antennas}) to return that many rows and antennas, but "
            f"got shape {list(rows.shape)}."
        )
    require_finite("fading", rows)
    # A copy, as the function may fill the same array again for the next block.
    return rows.to(torch.complex128).numpy(force=True).copy()
