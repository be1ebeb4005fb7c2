"""Checking a detector's arguments, and bringing them to one shape and one unit."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import DataWarning, as_power, as_tensor, has_values, require_finite
from gfd_torch.signals import PLAIN, SignalModel
from gfd_torch.solvers.linalg import add_diagonal, diagonal, typical_level

# Double precision cannot hold a covariance whose noise is further than this below its peak.
_DYNAMIC_RANGE = 1e13


class Blocks(NamedTuple):
    """What `Detector.solve` is given: a flat batch of B checked blocks, in double precision.

    There is always an axis of J access points (APs), even if J is 1, and each AP's powers are in
    units of its noise. L is the pilot length, M the number of antennas and N that of devices.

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

    covariance: Tensor
    pilots: Tensor
    gains: Tensor
    noise_power: Tensor
    num_antennas: int
    known_gains: bool
    dtype: torch.dtype
    signal: Tensor | None = None
    line_of_sight: Tensor | None = None

    @property
    def y(self) -> Tensor:
        """Y in units of the noise's amplitude, `[B, J, L, M]`."""
        if self.signal is None:
            raise ValueError("This detector needs `y` itself. A covariance is not enough for it.")
        return self.signal * self.noise_power.rsqrt()[..., None, None]


class Inputs:
    """Checked arguments. Each has its leading axes, and then a J axis if it varies by AP."""

    def __init__(
        self,
        signal: Any,
        pilots: Any,
        gains: Any,
        noise_power: Any,
        cooperative: bool,
        name: str = "y",
        model: SignalModel = PLAIN,
        line_of_sight: Any = None,
    ) -> None:
        signal, pilots = as_tensor(name, signal), as_tensor("pilots", pilots)
        if not signal.is_complex():
            raise ValueError(
                f"Expected `{name}` to be complex, but got {signal.dtype}. If its imaginary part "
                "really is zero, pass it with .to(torch.complex128)."
            )
        if torch.jit.is_tracing():  # a trace keeps its example's sizes, so it must fail on others
            signal = signal.reshape([int(size) for size in signal.shape])
        self.known_gains = gains is not None
        gains = as_power("gains", gains) if self.known_gains else None
        noise = as_power("noise_power", noise_power, allow_zero=False)
        ap = "J, " if cooperative else ""
        _require_shape(name, signal, f"{ap}L, {'M' if name == 'y' else 'L'}", {})
        sizes = {"L": signal.shape[-2], "J": signal.shape[-3] if cooperative else 1}
        if model.max_delay or model.choices > 1:
            sizes["N"] = _devices_under(model, name, sizes["L"], pilots)
        else:
            _refuse_blocks_last(name, signal, pilots, cooperative)
            _require_shape("pilots", pilots, "L, N", sizes)
        model.require_length(pilots.shape[-2])
        steering = _steering(model, line_of_sight, name, signal, ap, sizes)
        if gains is None:
            gains = signal.new_ones(sizes["N"], dtype=torch.float64)
        else:
            _require_shape("gains", gains, f"{ap}N", sizes)
        if cooperative and noise.dim() and noise.shape[-1] != 1:
            _require_shape("noise_power", noise, "J", sizes)
        for label, tensor in (("pilots", pilots), ("gains", gains), ("line_of_sight", steering)):
            if tensor is not None and tensor.device != signal.device:
                raise ValueError(
                    f"`{name}` is on {signal.device}, but `{label}` is on {tensor.device}. "
                    "Move them to one device: the CPU, or the same GPU."
                )
        require_finite(name, signal)
        require_finite("pilots", pilots)
        if not cooperative:
            signal, gains, noise = signal.unsqueeze(-3), gains.unsqueeze(-2), noise.unsqueeze(-1)
            steering = None if steering is None else steering.unsqueeze(-3)
        self.line_of_sight = steering
        self.name, self.signal, self.pilots, self.gains = name, signal, pilots, gains
        self.noise_power = torch.atleast_1d(noise.to(signal.device, torch.float64))
        self.aps, self.length, self.devices = sizes["J"], sizes["L"], sizes["N"]
        leading = (
            signal.shape[:-3],
            pilots.shape[:-2],
            gains.shape[:-2],
            self.noise_power.shape[:-1],
            *([] if steering is None else [steering.shape[:-3]]),
        )
        try:
            self.leading = np.broadcast_shapes(*leading)
        except ValueError:
            hint = "" if cooperative else " If one of them is an AP axis, pass cooperative=True."
            raise ValueError(
                f"The leading axes of `{name}`, `pilots`, `gains` and `noise_power` are "
                f"{', '.join(str(list(shape)) for shape in leading)}, which do not broadcast. "
                f"Give each the same batch axes, or none.{hint}"
            ) from None
        self.count = math.prod(self.leading)

    def chunks(self, size: int, num_antennas: int) -> Iterator[Blocks]:
        for start in range(0, self.count, size):
            rows = slice(start, min(start + size, self.count))
            signal, pilots, gains, noise = self.raw(rows)
            if self.name == "y":
                covariance, divisor = signal @ signal.mH, num_antennas
            else:
                covariance, divisor = _checked_covariance(signal, noise, self.signal.dtype), 1
            noise = _resolvable(noise, diagonal(covariance).amax(-1) / divisor)
            blocks = Blocks(
                covariance * (noise * divisor).reciprocal()[..., None, None],
                pilots,
                gains / noise[..., None] if self.known_gains else gains,
                noise,
                num_antennas,
                self.known_gains,
                self.signal.dtype,
                signal if self.name == "y" else None,
                self.steering(rows),
            )
            if not start:
                _check_powers(blocks)
            yield blocks

    def raw(self, rows: slice) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Some blocks' signal, pilots, gains and noise power, in the caller's units."""
        return (
            self._take(self.signal, 3, rows, torch.complex128),
            self._take(self.pilots, 2, rows, torch.complex128),
            self._take(self.gains, 2, rows, torch.float64),
            self._take(self.noise_power, 1, rows, torch.float64).expand(-1, self.aps),
        )

    def steering(self, rows: slice) -> Tensor | None:
        if self.line_of_sight is None:
            return None
        return self._take(self.line_of_sight, 3, rows, torch.complex128)

    def _take(self, tensor: Tensor, rank: int, rows: slice, dtype: torch.dtype) -> Tensor:
        """Some blocks of a broadcast argument, without copying the others."""
        core = tensor.shape[-rank:]
        if tensor.numel() == core.numel():
            shared = tensor if tensor.dim() <= rank + 1 else tensor.reshape(core)
            return shared.to(dtype).expand(rows.stop - rows.start, *core)
        if len(self.leading) == 1:
            return tensor[rows].to(dtype)
        index = np.unravel_index(np.arange(rows.start, rows.stop), self.leading)
        return tensor.expand(*self.leading, *core)[tuple(map(torch.from_numpy, index))].to(dtype)


def _require_shape(name: str, tensor: Tensor, axes: str, sizes: dict[str, int]) -> None:
    """Checks the trailing axes against `sizes`, and records those that it does not have yet."""
    labels = axes.split(", ")
    known = ", ".join(f"{label} = {sizes[label]}" for label in labels if label in sizes)
    trailing = tensor.shape[-len(labels) :]
    if len(trailing) < len(labels) or any(
        size == 0 or sizes.setdefault(label, size) != size
        for label, size in zip(labels, trailing, strict=True)
    ):
        raise ValueError(
            f"Expected `{name}` of shape [..., {axes}]{f' with {known}' if known else ''}, but got "
            f"{list(tensor.shape)}. L is the pilot length, M the antennas, N the devices and J the "
            "APs (an axis only with cooperative=True). Transpose or reshape it to match."
        )


def _devices_under(model: SignalModel, name: str, rows: int, pilots: Tensor) -> int:
    if pilots.dim() < 2 or not pilots.shape[-2] or pilots.shape[-2] + model.max_delay != rows:
        raise ValueError(
            f"With a `max_delay` of {model.max_delay}, `{name}` must have that many more rows than "
            f"`pilots`, but it has {rows} and `pilots` is {list(pilots.shape)}."
        )
    if not pilots.shape[-1] or pilots.shape[-1] % model.choices:
        raise ValueError(
            f"With {model.choices} `choices`, `pilots` must have that many columns for each "
            f"device, but it has {pilots.shape[-1]}."
        )
    return pilots.shape[-1] // model.choices


def _steering(
    model: SignalModel, given: Any, name: str, signal: Tensor, ap: str, sizes: dict[str, int]
) -> Tensor | None:
    if not model.rician_factor:
        return None
    if name != "y":
        raise ValueError("Rician fading and a covariance cannot go together: the means need `y`.")
    if given is None:
        raise ValueError(
            f"Rician fading needs `line_of_sight`, the steering rows [..., {ap}N, M]. A simulated "
            "batch has them as batch.line_of_sight."
        )
    steering = as_tensor("line_of_sight", given)
    _require_shape("line_of_sight", steering, f"{ap}N, M", sizes | {"M": signal.shape[-1]})
    if has_values(steering) and not ((steering.detach().abs() - 1).abs() < 1e-3).all():
        raise ValueError(
            "Expected every entry of `line_of_sight` to have modulus 1. Divide by the modulus: the "
            "power is in `gains` and the Rician factor."
        )
    return steering


def _refuse_blocks_last(name: str, signal: Tensor, pilots: Tensor, cooperative: bool) -> None:
    """As MATLAB has them."""
    if signal.dim() == 3 + cooperative and pilots.dim() == 2:
        length = len(pilots)
        if signal.shape[0] == length and signal.shape[-2] not in pilots.shape:
            raise ValueError(
                f"`{name}` is {list(signal.shape)}, and `pilots` have L = {length}. Its blocks "
                f"must come first: move that axis with {name}.movedim(-1, 0)."
            )


def _resolvable(noise: Tensor, peak: Tensor) -> Tensor:
    floor = peak.detach() / _DYNAMIC_RANGE
    if has_values(floor) and (floor > noise).any():
        warnings.warn(
            f"The signal is over {_DYNAMIC_RANGE:.0e} times `noise_power`, more than double "
            "precision resolves, so the noise was raised to that level. Check that `y`, `gains` "
            "and `noise_power` are in the same units.",
            DataWarning,
            stacklevel=2,
        )
    return noise.maximum(floor)


def _check_powers(blocks: Blocks) -> None:
    """Warns of gross mistakes in units. `check_data` finds finer ones, at the cost of a fit."""
    length = blocks.covariance.shape[-1]
    if not has_values(blocks.covariance) or length * blocks.num_antennas < 16:
        return
    received = diagonal(blocks.covariance).detach().mean(-1).max().item()
    if 0 < received < 0.05:
        problem = (
            f"The whole signal has {received:.2g} times the power of its noise alone, so "
            "`noise_power` is too large"
        )
    elif blocks.known_gains and received > 4:
        entry = blocks.pilots[0, 0].detach().abs().square().mean()
        weakest = (blocks.gains.detach().amin() * entry).item()
        if received > 1e-3 * weakest:
            return
        problem = (
            f"The signal is above its noise, but has {received / weakest:.2g} times the power of "
            "the weakest device alone, so `gains` are too large"
        )
    else:
        return
    warnings.warn(
        f"{problem}. Pass linear powers in the unit of |y|², not amplitudes, dBm or path losses.",
        DataWarning,
        stacklevel=2,
    )


def _checked_covariance(covariance: Tensor, noise: Tensor, dtype: torch.dtype) -> Tensor:
    """The covariance, made Hermitian, with diagonal loading if rounding has made it singular."""
    hermitian = (covariance + covariance.mH) / 2
    peak = diagonal(hermitian).detach().abs().amax(-1, keepdim=True)
    rounding = torch.finfo(dtype).eps * math.sqrt(covariance.shape[-1]) * peak
    if not has_values(covariance):
        return hermitian
    # Files and other programs round to single precision, whatever type the values now have.
    is_asymmetric = (covariance - hermitian).abs().amax((-2, -1)) > 1e-4 * peak[..., 0]
    level = typical_level(hermitian.detach(), 4 * rounding + noise[..., None] / 2)[0]
    if is_asymmetric.any() or level.isnan().any():
        raise ValueError(
            "Expected `covariance` to be Hermitian and positive semidefinite. Compute it as "
            "y @ y.mH / M, with the conjugate transpose and in double precision."
        )
    if dtype == torch.complex128:
        return hermitian
    if (16 * rounding > level).any():
        raise ValueError(
            f"`covariance` spans more than {dtype} can hold: rounding of its strongest device "
            "buries the weak ones. Pass `y` itself, or compute the covariance in complex128."
        )
    singular = torch.linalg.cholesky_ex(hermitian.detach()).info[..., None] > 0
    return add_diagonal(hermitian, rounding * singular)
