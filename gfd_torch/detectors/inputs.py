"""Checking a detector's arguments, and bringing them to one shape and one unit."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import DataWarning, as_power, as_real, as_tensor, has_values, require_finite
from gfd_torch.detectors import transforms
from gfd_torch.signals import BUILT_IN, PLAIN, Combined
from gfd_torch.signals import Blocks as Blocks
from gfd_torch.solvers.linalg import add_diagonal, diagonal, gram, typical_level

# Double precision cannot hold a covariance whose noise is further than this below its peak.
_DYNAMIC_RANGE = 1e13
_MAX_CANDIDATE_VALUES = 2**28


class Inputs:
    """Checked arguments. Each has its leading axes, and then a J axis if it varies by AP.

    `further` has the signal model's own inputs. With None, they are not asked for. `antennas` is
    given only if `signal` is a covariance.
    """

    wants_channels = False

    def __init__(
        self,
        signal: Any,
        pilots: Any,
        gains: Any,
        noise_power: Any,
        cooperative: bool,
        model: Combined = PLAIN,
        further: Mapping[str, Any] | None = None,
        antennas: int | None = None,
    ) -> None:
        name = "y" if antennas is None else "covariance"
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
        if model.shifts > 1 or model.own:
            sizes["N"] = _devices_under(model, name, sizes["L"], pilots)
        else:
            _refuse_blocks_last(name, signal, pilots, cooperative)
            _require_shape("pilots", pilots, "L, N", sizes)
        self.structure = model.structure(*pilots.shape[-2:])
        self.structure.require_length(sizes["L"] - model.max_delay)
        self._kinds = {} if further is None else model.inputs
        own = {} if further is None else _own_inputs(model, further, name, signal, ap, sizes)
        if gains is None:
            gains = signal.new_ones(sizes["N"], dtype=torch.float64)
        else:
            _require_shape("gains", gains, f"{ap}N", sizes)
        if cooperative and noise.dim() and noise.shape[-1] != 1:
            _require_shape("noise_power", noise, "J", sizes)
        for label, tensor in (("pilots", pilots), ("gains", gains), *own.items()):
            if tensor.device != signal.device:
                raise ValueError(
                    f"`{name}` is on {signal.device}, but `{label}` is on {tensor.device}. "
                    "Move them to one device: the CPU, or the same GPU."
                )
        require_finite(name, signal)
        require_finite("pilots", pilots)
        self.is_traced = transforms.is_traced(signal)
        if self.is_traced:
            _check_later({name: signal, "pilots": pilots, **own}, gains, noise)
        if not cooperative:
            signal, gains, noise = signal.unsqueeze(-3), gains.unsqueeze(-2), noise.unsqueeze(-1)
            own = {key: part.unsqueeze(-1 - len(self._kinds[key][0])) for key, part in own.items()}
        self.further = own
        self.name, self.signal, self.pilots, self.gains = name, signal, pilots, gains
        self.noise_power = torch.atleast_1d(noise.to(signal.device, torch.float64))
        self.aps, self.length, self.devices = sizes["J"], sizes["L"], sizes["N"]
        self.antennas = signal.shape[-1] if antennas is None else antennas
        leading = (
            signal.shape[:-3],
            pilots.shape[:-2],
            gains.shape[:-2],
            self.noise_power.shape[:-1],
            *(part.shape[: -1 - len(self._kinds[key][0])] for key, part in own.items()),
        )
        try:
            # NumPy's is the faster, but would fix the sizes of a traced program.
            broadcast: Any = torch.broadcast_shapes if self.is_traced else np.broadcast_shapes
            self.leading = tuple(broadcast(*leading))
        except (ValueError, RuntimeError):
            hint = "" if cooperative else " If one of them is an AP axis, pass cooperative=True."
            raise ValueError(
                f"The leading axes of `{name}`, `pilots`, `gains` and `noise_power` are "
                f"{', '.join(str(list(shape)) for shape in leading)}, which do not broadcast. "
                f"Give each the same batch axes, or none.{hint}"
            ) from None
        self.count = math.prod(self.leading)

    def chunks(self, size: int | None) -> Iterator[Blocks]:
        """Of that many blocks each. None gives all in one."""
        for start in [0] if size is None else range(0, self.count, size):
            rows = slice(start, self.count if size is None else min(start + size, self.count))
            signal, pilots, gains, noise = self.raw(rows)
            if self.name == "y":
                covariance, divisor = gram(signal), self.antennas
            else:
                covariance, divisor = _checked_covariance(signal, noise, self.signal.dtype), 1
            noise = _resolvable(noise, diagonal(covariance).amax(-1) / divisor)
            blocks = Blocks(
                covariance * (noise * divisor).reciprocal()[..., None, None],
                pilots,
                gains / noise[..., None] if self.known_gains else gains,
                noise,
                self.antennas,
                self.known_gains,
                self.signal.dtype,
                signal if self.name == "y" else None,
                wants_channels=self.wants_channels,
                **self._take_further(rows),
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

    def require_room(self, values: int) -> None:
        """Refuses a grid of candidates that would take `values` complex numbers for one block."""
        if values > _MAX_CANDIDATE_VALUES:
            raise ValueError(
                f"{self.devices:,} devices with {self.structure.num_candidates(self.length):,} "
                f"candidates each would take {16 * values / 2**30:,.0f} GiB for one block. Lower "
                "`offset_points`, `max_delay` or `choices`."
            )

    def _take_further(self, rows: slice) -> dict[str, Tensor]:
        types = {complex: torch.complex128, float: torch.float64}
        return {
            name: self._take(self.further[name], 1 + len(axes), rows, types[kind])
            for name, (axes, kind) in self._kinds.items()
        }

    def _take(self, tensor: Tensor, rank: int, rows: slice, dtype: torch.dtype) -> Tensor:
        """Some blocks of a broadcast argument, without copying the others."""
        core = tensor.shape[-rank:]
        if all(size == 1 for size in tensor.shape[:-rank]):
            shared = tensor if tensor.dim() <= rank + 1 else tensor.reshape(core)
            return shared.to(dtype).expand(rows.stop - rows.start, *core)
        if self.is_traced:
            return tensor.expand(*self.leading, *core).reshape(self.count, *core).to(dtype)
        if len(self.leading) == 1:
            return tensor[rows].to(dtype)
        index = np.unravel_index(np.arange(rows.start, rows.stop), self.leading)
        return tensor.expand(*self.leading, *core)[tuple(map(torch.from_numpy, index))].to(dtype)


def refuse_unused(model: Combined, further: Mapping[str, Any]) -> None:
    for name, value in further.items():
        if value is not None and not any(name in part.inputs for part in model.models):
            takers = [kind.__name__ for kind in BUILT_IN if name in kind.inputs]
            raise ValueError(
                f"`{name}` would be ignored, as `signal` does not take it. Use "
                f"signal={takers[0] if takers else 'YourModel'}(...), or leave the argument out."
            )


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


def _devices_under(model: Combined, name: str, rows: int, pilots: Tensor) -> int:
    _require_shape("pilots", pilots, "L, N", {})
    if (expected := model.rows(*pilots.shape[-2:])) != rows:
        own = f"Under {', '.join(map(str, model.parts()))}"
        raise ValueError(
            f"{own if model.own else f'With a `max_delay` of {model.max_delay}'}, `{name}` must "
            f"have {expected} rows for `pilots` of shape {list(pilots.shape)}, but it has {rows}."
        )
    if pilots.shape[-1] % model.choices:
        raise ValueError(
            f"With {model.choices} `choices`, `pilots` must have that many columns for each "
            f"device, but it has {pilots.shape[-1]}."
        )
    return pilots.shape[-1] // model.choices


def _own_inputs(
    model: Combined,
    given: Mapping[str, Any],
    name: str,
    signal: Tensor,
    ap: str,
    sizes: dict[str, int],
) -> dict[str, Tensor]:
    checked = {}
    for part in model.parts():
        title = part.title or type(part).__name__
        if part.needs_y and name != "y":
            raise ValueError(f"{title} and a covariance cannot go together: it needs `y` itself.")
        for key, (letters, kind) in part.inputs.items():
            axes = ap + ", ".join(letters)
            if given.get(key) is None:
                raise ValueError(
                    f"{title} needs `{key}`, of shape [..., {axes}]. A simulated batch has it as "
                    f"batch.{key}."
                )
            checked[key] = (as_tensor if kind is complex else as_real)(key, given[key])
            _require_shape(key, checked[key], axes, sizes | {"M": signal.shape[-1]})
            require_finite(key, checked[key])
        part.check_inputs(checked)
    return checked


def _refuse_blocks_last(name: str, signal: Tensor, pilots: Tensor, cooperative: bool) -> None:
    """As MATLAB has them."""
    if signal.dim() == 3 + cooperative and pilots.dim() == 2:
        length = pilots.shape[0]
        if signal.shape[-2] not in pilots.shape and signal.shape[0] == length:
            raise ValueError(
                f"`{name}` is {list(signal.shape)}, and `pilots` have L = {length}. Its blocks "
                f"must come first: move that axis with {name}.movedim(-1, 0)."
            )


def _check_later(finite: Mapping[str, Tensor], gains: Tensor, noise: Tensor) -> None:
    for name, tensor in finite.items():
        transforms.require_later(tensor.isfinite(), f"`{name}` holds NaN or infinite values.")
    for name, valid in (("gains", gains >= 0), ("noise_power", noise > 0)):
        transforms.require_later(valid, f"Expected `{name}` to be a linear power, not one in dB.")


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
