"""Small-scale fading other than independent Rayleigh."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import (
    as_tensor,
    require_finite,
    require_flag,
    require_integer,
    require_number,
)
from gfd_torch.signals.base import Run
from gfd_torch.simulation.tiles import product

# (rng, count, antennas) to that many channel rows, of mean power 1 an entry.
OwnFading = Callable[[np.random.Generator, int, int], Any]
# The most entries of links' covariances that are factored at once.
_FACTORED_VALUES = 2**20


class ArrayFading:
    """Rayleigh fading in which two antennas' correlation depends only on how far apart they are."""

    def of_links(self, run: Run) -> np.ndarray:
        """The `directions` that `colour` takes, for the active devices: `[tiles, size, J, any]`."""
        raise NotImplementedError

    def colour(self, white: Tensor, directions: Tensor) -> Tensor:
        """Gives this correlation to independent CN(0, 1) rows, `white` `[tiles, ..., M]`. The
        `directions` are what `of_links` gave, with axes that broadcast with those."""
        raise NotImplementedError

    def correlations(self, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """E[h(m + k) h(m)*] on every link, for k from 0: down a column of the array,
        `[B, J, N, rows]`, and along a row, `[B, J, N, columns]`."""
        raise NotImplementedError

    def beam_powers(self, run: Run, basis: np.ndarray) -> np.ndarray:
        down, along = self.correlations(run)
        rows, columns = down.shape[-1], along.shape[-1]
        padded = 2 * rows - 1, 2 * columns
        # A beam's power is the sum, over the antennas' distances, of the fading's correlation times
        # the beam's own. Opposite distances give conjugates, so half of them are enough.
        spectra = np.fft.fft2(basis.reshape(rows, columns, -1), padded, (0, 1))
        own = np.fft.ifft2(np.abs(spectra) ** 2, axes=(0, 1))[:, :columns]
        own[:, 1:] *= 2
        down = np.concatenate([down, down[..., :0:-1].conj()], -1)
        lags = (down[..., None] * along[..., None, :]).reshape(*along.shape[:-1], -1)
        return np.maximum((lags @ own.reshape(-1, len(basis))).real, 0)


@dataclass(frozen=True)
class CorrelatedFading(ArrayFading):
    """Rayleigh fading that is correlated across the antennas, by the exponential model.

    On a link whose direction gives the phase step θ, antennas k apart have the correlation

        (correlation · exp(iθ))^k.

    Pass it to a `Scenario` as `fading`. Interferers keep independent fading. Detectors take the
    antennas to be uncorrelated, unless their `signal` is `Beams`.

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

    def of_links(self, run: Run) -> np.ndarray:
        """exp(iθk) for each active link and antenna k."""
        return np.exp(2j * np.pi * run.of_active(_turns(run)) * np.arange(run.sizes["M"]))

    def correlations(self, run: Run) -> tuple[np.ndarray, np.ndarray]:
        turns = np.zeros_like(_turns(run)) if self.same_direction else _turns(run)
        neighbours = self.correlation * np.exp(2j * np.pi * turns)
        along = np.ones((*turns.shape[:-1], run.sizes["M"]), complex)
        along[..., 1:] = neighbours
        return np.ones_like(neighbours), along.cumprod(-1)

    def colour(self, white: Tensor, directions: Tensor) -> Tensor:
        mixing = _mixing(float(self.correlation), white.shape[-1]).to(white)
        # One tall product would round a row differently in a batch of another size.
        coloured = product(white.flatten(1, -2), mixing.expand(len(white), -1, -1)).view_as(white)
        return coloured * directions if self.correlation and not self.same_direction else coloured


@dataclass(frozen=True)
class LocalScattering(ArrayFading):
    """Rayleigh fading from paths that arrive around each device's direction.

    Antennas are half a wavelength apart. On a link whose direction is φ, those k apart have the
    correlation

        E[exp(iπk sin(φ + δ))],   with δ Gaussian,

    which is computed exactly. Each link has a random φ, with sin φ uniform on -1 to 1. Under
    `Rician` it is the direction of the line of sight.

    Pass it to a `Scenario` as `fading`. Interferers keep independent fading. Detectors take the
    antennas to be uncorrelated, unless their `signal` is `Beams`.

    Args:
        spread_deg: The standard deviation of δ, in degrees.
        rows: Above 1, the array is planar, and its antennas are numbered row by row. The
            correlation is then the product of that along a row and that down a column, which has
            the same spread around an elevation within ±30°.

    Examples:
        >>> import gfd_torch as gfd
        >>> fading = gfd.LocalScattering(spread_deg=10, rows=4)
        >>> signal = gfd.Beams(basis=(4, 16))
        >>> scenario = gfd.Scenario.preset("short_pilots", fading=fading, signal=signal)
        >>> scenario.sample(2).beam_powers.shape
        torch.Size([2, 100, 64])
    """

    spread_deg: float = 10.0
    rows: int = 1

    def __post_init__(self) -> None:
        require_number("spread_deg", self.spread_deg, 0, 180)
        object.__setattr__(self, "rows", require_integer("rows", self.rows))

    def of_links(self, run: Run) -> np.ndarray:
        """Each active link's correlations down a column, and then those along a row."""
        sines = run.of_active(self._sines(run))
        return np.concatenate(self._correlations(sines, run.sizes["M"]), -1)

    def correlations(self, run: Run) -> tuple[np.ndarray, np.ndarray]:
        return self._correlations(self._sines(run), run.sizes["M"])

    def colour(self, white: Tensor, directions: Tensor) -> Tensor:
        step, coloured = max(_FACTORED_VALUES // (white[0].numel() * white.shape[-1]), 1), []
        for rows, lags in zip(white.split(step), directions.split(step), strict=True):
            grid = rows.unflatten(-1, (self.rows, -1)) @ _toeplitz_root(lags[..., self.rows :]).mT
            if self.rows > 1:
                grid = _toeplitz_root(lags[..., : self.rows]) @ grid
            coloured.append(grid.flatten(-2))
        return torch.cat(coloured)

    def _sines(self, run: Run) -> np.ndarray:
        """Of each link's elevation and azimuth, [B, J, N, 2]."""
        turns = _turns(run)
        elevation = run.uniform("elevations", turns.shape[1:], of_deployment=True) - 0.5
        return np.concatenate([elevation, 2 * (turns - turns.round())], -1)

    def _correlations(self, sines: np.ndarray, antennas: int) -> tuple[np.ndarray, np.ndarray]:
        def along(axis: int, count: int) -> np.ndarray:
            even, odd = _bessel_series(math.radians(self.spread_deg), count)
            angles = np.arcsin(sines[..., axis, None]) * (2 * np.arange(len(even)))
            turned = angles + np.arcsin(sines[..., axis, None])
            return np.cos(angles) @ even + 1j * (np.sin(turned) @ odd)

        return along(0, self.rows), along(1, antennas // self.rows)


def _turns(run: Run) -> np.ndarray:
    """Each link's phase step from one antenna to the next, in turns, [B, J, N, 1]."""
    return run.uniform("directions", (run.sizes["J"], run.sizes["N"], 1), of_deployment=True)


@lru_cache(maxsize=8)
def _bessel_series(spread: float, antennas: int) -> tuple[np.ndarray, np.ndarray]:
    """By the Jacobi-Anger expansion, the correlation of antennas k apart is the sum over n of
    Jₙ(πk) exp(inφ - n² spread² / 2). These are the weights of cos 2nφ and i sin (2n + 1)φ."""
    from scipy.special import jv

    reach = math.pi * (antennas - 1)
    terms = min(reach + 12 * reach ** (1 / 3), 9 / spread if spread else math.inf)
    orders = np.arange(2 * (int(terms) // 2 + 1))[:, None]
    weights = 2 * jv(orders, np.pi * np.arange(antennas)) * np.exp(-((orders * spread) ** 2) / 2)
    weights[0] /= 2
    return weights[::2].copy(), weights[1::2].copy()


def _toeplitz_root(lags: Tensor) -> Tensor:
    """The Cholesky factor of the covariance with these correlations, which is nearly singular."""
    places = torch.arange(lags.shape[-1], device=lags.device)
    lower = lags[..., (places[:, None] - places).clamp(min=0)]  # only that triangle is read
    lower.diagonal(0, -2, -1).fill_(1 + 1e-9)
    return torch.linalg.cholesky_ex(lower).L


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
