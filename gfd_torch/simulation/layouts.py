"""Where the devices and the APs stand. Points are complex numbers, in metres."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gfd_torch._checks import as_real, require_finite, require_flag, require_integer, require_number


@dataclass(frozen=True)
class Hexagons:
    """Jiang and Cui's layout, and the default: hexagonal cells, each with a central access point.

    Devices are uniform in their cell. The rest of the plane holds Poisson interferers, which no
    other layout has. It takes no arguments, since the scenario's `cell_radius`,
    `interferer_density` and `cooperative` describe it.

    Examples:
        >>> import gfd_torch as gfd
        >>> gfd.Scenario(layout=gfd.Hexagons(), cooperative=True).num_aps
        7
    """


class Planar:
    """A layout with all of its devices listed, and no interferers.

    Without a link budget, the default noise is 10 dB below the gain at the distance `reach`, and
    power control aims at that gain.
    """

    num_aps: int = 1

    @property
    def reach(self) -> float:
        """A typical longest link, which stands in for the cell radius."""
        raise NotImplementedError

    def place(self, rng: np.random.Generator, devices: int) -> tuple[np.ndarray, np.ndarray]:
        """The positions of one block's devices, `[N]`, and access points, `[J]`, as x + iy."""
        raise NotImplementedError

    def distances(self, devices: np.ndarray, aps: np.ndarray) -> np.ndarray:
        """The length of each link, `[J, N]`, for the positions that `place` gave."""
        return np.abs(devices - aps[:, None])


@dataclass(frozen=True)
class Disc(Planar):
    """A layout with one access point, and devices spread uniformly over a ring around it.

    There are no interferers. With a `LinkBudget`, distances are in metres.

    Args:
        radius: The greatest distance from a device to the access point.
        inner_radius: The least such distance.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario(layout=gfd.Disc(1000, inner_radius=50), num_devices=20)
        >>> gains = scenario.sample(1, seed=0).gains
        >>> bool(1000**-3 <= gains.min() <= gains.max() <= 50**-3)
        True
    """

    radius: float
    inner_radius: float = 0.0

    def __post_init__(self) -> None:
        require_number("radius", self.radius, 1e-6, 1e9)
        why = "It cannot exceed `radius`."
        require_number("inner_radius", self.inner_radius, 0, self.radius, why=why)

    @property
    def reach(self) -> float:
        return self.radius

    def place(self, rng: np.random.Generator, devices: int) -> tuple[np.ndarray, np.ndarray]:
        radii = np.sqrt(rng.uniform(self.inner_radius**2, self.radius**2, devices))
        return radii * np.exp(2j * np.pi * rng.random(devices)), np.zeros(1, complex)


@dataclass(frozen=True)
class CellFree(Planar):
    """A cell-free layout: access points (APs) and devices spread uniformly over a square.

    All devices are scored, and there are no interferers. The defaults follow Ganesan et al. With a
    `LinkBudget`, distances are in metres.

    Args:
        num_aps: J. Detectors get all of them, so with several they must be `cooperative`.
        side: The length of the square's side.
        wrap_around: Whether to join opposite edges, so that no device is at a border.
        min_distance: A shorter link counts as this long, which bounds the gains.

    Examples:
        >>> import gfd_torch as gfd
        >>> layout = gfd.CellFree(num_aps=4, side=500)
        >>> scenario = gfd.Scenario(layout=layout, num_devices=20, pilot_length=8, num_antennas=2)
        >>> scenario.cooperative, scenario.sample(1, seed=0).y.shape
        (True, torch.Size([1, 4, 8, 2]))
    """

    num_aps: int = 20
    side: float = 2000.0
    wrap_around: bool = True
    min_distance: float = 1.0

    def __post_init__(self) -> None:
        require_integer("num_aps", self.num_aps, 1, 1024)
        require_number("side", self.side, 1e-6, 1e9)
        require_flag("wrap_around", self.wrap_around)
        why = "It cannot exceed half of `side`."
        require_number("min_distance", self.min_distance, 0, self.side / 2, why=why)

    @property
    def reach(self) -> float:
        return self.side / self.num_aps**0.5

    def place(self, rng: np.random.Generator, devices: int) -> tuple[np.ndarray, np.ndarray]:
        points = rng.uniform(0, self.side, (devices + self.num_aps, 2)) @ np.array([1, 1j])
        return points[:devices], points[devices:]

    def distances(self, devices: np.ndarray, aps: np.ndarray) -> np.ndarray:
        gaps = np.abs((devices - aps[:, None])[..., None].view(float))
        if self.wrap_around:
            gaps = np.minimum(gaps, self.side - gaps)
        return np.maximum(np.hypot(gaps[..., 0], gaps[..., 1]), self.min_distance)


@dataclass(frozen=True)
class Positions(Planar):
    """A layout with your own fixed positions for the devices and the access points (APs).

    All devices are scored, and there are no interferers. With a `LinkBudget`, distances are in
    metres.

    Args:
        devices: Rows of (x, y), `[N, 2]`, or of (x, y, height), `[N, 3]`. N must equal the
            scenario's `num_devices`.
        aps: Likewise, `[J, 2]` or `[J, 3]`. Detectors get all of them, so with several they must be
            `cooperative`.

    Examples:
        >>> import gfd_torch as gfd
        >>> layout = gfd.Positions(devices=[[1, 0], [0, 2]], aps=[[0, 0]])
        >>> gains = gfd.Scenario(layout=layout, num_devices=2).sample(1).gains
        >>> gains.round(decimals=3).tolist()  # distance ** -3
        [[1.0, 0.125]]
    """

    devices: Any
    aps: Any

    def __post_init__(self) -> None:
        for name in ("devices", "aps"):
            points = as_real(name, getattr(self, name)).double()
            require_finite(name, points)
            points = points[None] if points.dim() == 1 else points
            if points.dim() != 2 or points.shape[1] not in (2, 3) or not len(points):
                raise ValueError(
                    f"Expected `{name}` to have a row of (x, y) or (x, y, height) for each, but "
                    f"got shape {list(points.shape)}."
                )
            object.__setattr__(self, name, tuple(map(tuple, points.tolist())))
        object.__setattr__(self, "num_aps", len(self.aps))
        if not self._lengths().all():
            raise ValueError(
                "One of `devices` stands exactly on one of `aps`. Move it, or raise the AP."
            )

    @property
    def reach(self) -> float:
        return float(self._lengths().min(0).max())

    def place(self, rng: np.random.Generator, devices: int) -> tuple[np.ndarray, np.ndarray]:
        own, aps = (
            np.array(points)[:, :2] @ np.array([1, 1j]) for points in (self.devices, self.aps)
        )
        return own, aps

    def distances(self, devices: np.ndarray, aps: np.ndarray) -> np.ndarray:
        return self._lengths()

    def _lengths(self) -> np.ndarray:
        devices, aps = (np.pad(p, ((0, 0), (0, 3 - len(p[0])))) for p in (self.devices, self.aps))
        return np.linalg.norm(devices - aps[:, None], axis=-1)
