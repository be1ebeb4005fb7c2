"""Where the devices and the APs stand. Points are complex numbers, in metres."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gfd_torch._checks import as_real, require_finite, require_flag, require_integer, require_number


@dataclass(frozen=True)
class Hexagons:
    """The paper's cells, which `cell_radius`, `interferer_density` and `cooperative` describe."""


class Planar:
    """A layout with all of its devices listed, and no interferers.

    Attributes:
        reach: A typical longest link. Without a link budget, the default noise is 10 dB below
            the gain at this distance, and power control aims at that gain.
    """

    num_aps: int = 1

    @property
    def reach(self) -> float:
        raise NotImplementedError

    def place(self, rng: np.random.Generator, devices: int) -> tuple[np.ndarray, np.ndarray]:
        """The devices [N] and the APs [J]."""
        raise NotImplementedError

    def distances(self, devices: np.ndarray, aps: np.ndarray) -> np.ndarray:
        """[J, N]."""
        return np.abs(devices - aps[:, None])


@dataclass(frozen=True)
class Disc(Planar):
    """Devices spread evenly over a ring, from `inner_radius` to `radius`, around one AP."""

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
    """APs and devices spread evenly over a square.

    Args:
        num_aps: J. Detectors get all of them, so they cooperate if there are several.
        side: The square's.
        wrap_around: Joins opposite edges, so that no device is at a border.
        min_distance: A shorter link counts as this long.
    """

    num_aps: int = 20
    side: float = 2000.0
    wrap_around: bool = True
    min_distance: float = 1.0

    def __post_init__(self) -> None:
        require_integer("num_aps", self.num_aps, 1, 1024)
        require_number("side", self.side, 1e-6, 1e9)
        require_flag("wrap_around", self.wrap_around)
        why = "It must be below `side`."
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
    """Your own `devices` [N, 2] and `aps` [J, 2]. A third column is the height."""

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
