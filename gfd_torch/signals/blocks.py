"""Checked blocks, which a signal model may recast and a detector solves."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from gfd_torch._records import WithExtras


class _BlocksFields(NamedTuple):
    covariance: Tensor
    pilots: Tensor
    gains: Tensor
    noise_power: Tensor
    num_antennas: int
    known_gains: bool
    dtype: torch.dtype
    signal: Tensor | None = None
    line_of_sight: Tensor | None = None


class Blocks(WithExtras, _BlocksFields):
    """What `Detector.solve` is given: a flat batch of B checked blocks, in double precision.

    There is always an axis of J access points (APs), even if J is 1, and each AP's powers are in
    units of its noise. L is the pilot length, M the number of antennas and N that of devices.
    Any other input of the signal model is an attribute too, with axes B and J in front.

    Attributes:
        covariance: The sample covariance Y Yᴴ / M, `[B, J, L, L]`.
        pilots: `[B, L, N]`.
        gains: `[B, J, N]`; ones if they are unknown.
        noise_power: `[B, J]`, in the caller's units. In `covariance`, `gains` and `y` it is 1.
        num_antennas: M.
        known_gains: False if the caller passed `gains=None`.
        dtype: The caller's complex type.
        signal: Y in the caller's units, or None if the caller gave a covariance. See `y`.
        line_of_sight: The steering rows under Rician fading, `[B, J, N, M]`, or else None.
        wants_channels: Whether `channels=True` was passed to a detector that `estimates_channels`.
        groups: How many of the J stand for each of the caller's APs. See `with_y`.
        whole: The blocks before they were split, if the parts of an AP hear the same interference.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> class Inspect(gfd.Detector):
        ...     def solve(self, blocks: gfd.Blocks):
        ...         print(list(blocks.covariance.shape), list(blocks.gains.shape))
        ...         return blocks.gains[:, 0]
        >>> found = Inspect()(batch.y, batch.pilots, batch.gains, batch.noise_power)
        [2, 1, 8, 8] [2, 1, 20]
    """

    groups: int = 1
    whole: "Blocks | None" = None
    wants_channels: bool = False

    @property
    def y(self) -> Tensor:
        """Y in units of the noise's amplitude, `[B, J, L, M]`."""
        if self.signal is None:
            raise ValueError("This detector needs `y` itself. A covariance is not enough for it.")
        return self.signal * self.noise_power.rsqrt()[..., None, None]

    def with_y(self, y: Tensor, gains: Tensor | None = None) -> Self:
        """The same blocks with another `y`, and the covariance that goes with it.

        Args:
            y: In units of the noise's amplitude. It may split each AP into G consecutive ones, and
                is then `[B, J · G, L, any M]`.
            gains: In units of the noise, for the APs of `y`. None keeps each AP's own.
        """
        groups, antennas = y.shape[1] // self.gains.shape[1], y.shape[-1]
        noise = self.noise_power.repeat_interleave(groups, 1)
        return self._replace(
            covariance=y @ (y.conj() * (1 / antennas)).mT,
            gains=self.gains.repeat_interleave(groups, 1) if gains is None else gains,
            noise_power=noise,
            num_antennas=antennas,
            groups=self.groups * groups,
            whole=None,
            signal=y * noise.sqrt()[..., None, None],
        )
