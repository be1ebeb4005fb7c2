"""Correlated antennas, seen as beams in which each device has its own power."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import as_tensor, has_values, require_finite, require_integer
from gfd_torch.signals.base import FirstGuess, Key, Run, SignalModel
from gfd_torch.signals.blocks import Blocks

_MOST_ARRAY_AXES = 3


class _BasisKey(Key):
    """In a file, an array's shape or a matrix's real and imaginary parts, in one row."""

    def to_numbers(self, value: Any) -> Any:
        return np.ravel(value)

    def from_numbers(self, numbers: list[float]) -> Any:
        if len(numbers) <= _MOST_ARRAY_AXES:
            return numbers
        return np.reshape(numbers, (-1, math.isqrt(len(numbers) // 2), 2)).tolist()


@dataclass(frozen=True, eq=False, repr=False)
class Beams(SignalModel):
    """Correlated antennas: each device's power falls into a few beams, which the receiver knows.

    The beams are `torch.fft.fft(y, norm="ortho")`, or `y @ basis`. A detector takes them to fade
    independently, and each group of `width` beams acts as an access point (AP) with its own gains.

    `CovarianceML`, `JointML`, `JointMAP`, `EP` and `Gibbs` support it. They need `y`, the gains,
    and `beam_powers`: each device's mean power in each beam, with a mean of 1 over the beams, as
    `[..., N, M]`, or `[..., J, N, M]` for J cooperating APs. `gfd.beam_powers` learns them from
    earlier channels. In a `Scenario` it changes no block, and adds the powers that the scenario's
    `fading` has, as `batch.beam_powers`.

    Args:
        width: How many consecutive beams share their mean power. It must divide M. Wider groups
            are faster, and 4 loses little.
        basis: None for a uniform linear array. For a planar array whose antennas are numbered row
            by row, its shape `(rows, columns)`, which stands for the two-dimensional FFT. Or any
            unitary matrix `[M, M]`.

    Examples:
        >>> import gfd_torch as gfd
        >>> signal, fading = gfd.Beams(width=4), gfd.LocalScattering(spread_deg=10)
        >>> scenario = gfd.Scenario.preset("short_pilots", fading=fading, signal=signal)
        >>> batch = scenario.sample(2)
        >>> detector = gfd.CovarianceML(signal=signal)
        >>> arguments = batch.y, batch.pilots, batch.gains, batch.noise_power
        >>> found = detector(*arguments, beam_powers=batch.beam_powers)
        >>> found.activity.shape, batch.beam_powers.shape
        (torch.Size([2, 100]), torch.Size([2, 100, 64]))
    """

    width: int = 1
    basis: Any = None

    keys = (Key("beam_width", None), _BasisKey("beam_basis", None))
    inputs = MappingProxyType({"beam_powers": ("NM", float)})
    has_genie = needs_y = needs_gains = keeps_channels = True

    def __post_init__(self) -> None:
        width = 1 if self.width is None else require_integer("width", self.width)
        object.__setattr__(self, "width", width)
        object.__setattr__(self, "basis", _checked_basis(self.basis))

    def __repr__(self) -> str:
        basis = f"<{len(self.basis)}×{len(self.basis)}>" if self._has_matrix else self.basis
        return f"Beams(width={self.width}, basis={basis})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Beams) or repr(self) != repr(other):
            return False
        return not self._has_matrix or self.basis.equal(other.basis)

    def __hash__(self) -> int:
        return hash(repr(self))

    def check_company(self, others: Collection[SignalModel]) -> None:
        if any("line_of_sight" in model.inputs for model in others):
            raise ValueError(
                "Beams and Rician cannot go together. Keep Rician if the direct path is known, "
                "and otherwise Beams, with that path's power in `beam_powers`."
            )

    def check_inputs(self, inputs: Mapping[str, Tensor]) -> None:
        powers = inputs["beam_powers"].detach()
        self._require_fit(powers.shape[-1])
        if not has_values(powers) or not powers.numel():
            return
        if (least := powers.min().item()) < -1e-6:  # beyond what rounding leaves of a zero
            raise ValueError(
                f"`beam_powers` holds negative values, down to {least:.3g}. They are linear "
                "powers: if yours are in dB, pass 10 ** (value / 10)."
            )
        low, high = (end.item() for end in powers.mean(-1).aminmax())
        if low < 0.9 or high > 1.1:
            raise ValueError(
                "Expected each device's `beam_powers` to have a mean of 1 over the beams, which "
                f"are the last axis, but the means run from {low:.3g} to {high:.3g}. Divide by "
                "them: a device's whole power is in `gains`."
            )

    def draw(self, run: Run) -> dict[str, np.ndarray]:
        self._require_fit(antennas := run.sizes["M"])
        identity = torch.eye(antennas, dtype=torch.complex128, device="cpu")
        return {"beam_powers": run.beam_powers(self._to_beams(identity).numpy())}

    def recast(self, blocks: Blocks, solve: FirstGuess) -> Blocks:
        if self.width == blocks.num_antennas or _is_even(vars(blocks)["beam_powers"]):
            return blocks  # the same model, in which all beams also share their interference
        gains = self.split_gains(blocks.gains, vars(blocks))
        return blocks.with_y(self.split(blocks.y), gains)._replace(whole=blocks)

    def split(self, y: Tensor) -> Tensor:
        return self._to_beams(y).unflatten(-1, (-1, self.width)).movedim(-2, -3).flatten(-4, -3)

    def split_gains(self, gains: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
        shares = inputs["beam_powers"].unflatten(-1, (-1, self.width)).mean(-1).clamp(min=0)
        return (gains[..., None] * shares).mT.flatten(-3, -2)

    def join(self, channels: Tensor, aps: int) -> Tensor:
        beams = channels.unflatten(-3, (aps, -1)).movedim(-3, -2).flatten(-2)
        return self._to_beams(beams, inverse=True)

    def groups(self, antennas: int) -> int:
        self._require_fit(antennas)
        return antennas // self.width

    @property
    def _has_matrix(self) -> bool:
        return isinstance(self.basis, Tensor)

    def _to_beams(self, rows: Tensor, inverse: bool = False) -> Tensor:
        if self._has_matrix:
            return rows @ (self.basis.mH if inverse else self.basis).to(rows)
        if not rows.numel():  # which the FFT refuses
            return rows
        shape, transform = self.basis or (-1,), torch.fft.ifftn if inverse else torch.fft.fftn
        beams = transform(rows.unflatten(-1, shape), dim=[*range(-len(shape), 0)], norm="ortho")
        return beams.flatten(-len(shape))

    def _require_fit(self, antennas: int) -> None:
        if self.basis is not None:
            size = len(self.basis) if self._has_matrix else math.prod(self.basis)
            if size != antennas:
                raise ValueError(
                    f"The `basis` of {self} is for {size} antennas, but there are M = {antennas}. "
                    "Give an M × M matrix, or rows and columns whose product is M."
                )
        if antennas % self.width:
            divisors = [str(k) for k in range(1, antennas + 1) if not antennas % k]
            raise ValueError(
                f"The `width` of {self} must divide the M = {antennas} antennas. Choose from "
                f"{', '.join(divisors)}."
            )


def beam_powers(channels: Any, basis: Any = None) -> Tensor:
    """Each device's mean power in each beam, for `Beams`, from channels that it had before.

    Args:
        channels: `[draws, N, M]`, or `[draws, J, N, M]` for J access points, measured or simulated,
            in any unit. A device's row may be zero in the draws in which it was idle.
        basis: As for the `Beams` that will be given the powers.

    Returns:
        `[N, M]` or `[J, N, M]`, with a mean of 1 over the M beams. A device that is zero in every
            draw gets ones, which say nothing of its direction.

    Examples:
        >>> import gfd_torch as gfd
        >>> fading = gfd.LocalScattering(spread_deg=5)
        >>> scenario = gfd.Scenario.preset("fixed_cell", num_antennas=16, fading=fading)
        >>> _, truth = scenario.sample_with_truth(100, split="train", channels=True)
        >>> gfd.beam_powers(truth.channels).shape
        torch.Size([60, 16])
    """
    channels, beams = as_tensor("channels", channels), Beams(basis=basis)
    if channels.dim() < 3 or not channels.numel() or not channels.is_complex():
        raise ValueError(
            "Expected `channels` to be complex, of shape [draws, N, M] or [draws, J, N, M], but "
            f"got {channels.dtype} {[*channels.shape]}. Stack the draws along a first axis."
        )
    require_finite("channels", channels)
    beams.groups(channels.shape[-1])  # which checks the basis's size
    total = torch.zeros_like(channels[0], dtype=torch.float64)
    for part in channels.split(max(2**20 // channels[0].numel(), 1)):
        total = total + beams._to_beams(part.to(torch.complex128)).abs().square().sum(0)
    mean = total.mean(-1, keepdim=True)
    powers = (total / mean.masked_fill(mean == 0, 1)).masked_fill(mean == 0, 1)
    return powers.to(channels.dtype.to_real())


def _is_even(powers: Tensor) -> bool:
    if not has_values(powers) or powers.requires_grad:
        return False
    return bool((powers[0, 0, 0] == 1).all() and (powers == 1).all())  # the first row is quick


def _checked_basis(given: Any) -> Tensor | tuple[int, ...] | None:
    if given is None:
        return None
    basis = as_tensor("basis", given).detach()
    if basis.dim() == 1 and 0 < len(basis) <= _MOST_ARRAY_AXES and not basis.is_complex():
        sizes = (int(size) if float(size).is_integer() else size for size in basis.tolist())
        return tuple(require_integer("basis", size) for size in sizes)
    if basis.shape[2:] == (2,) and not basis.is_complex():  # as a record holds it
        basis = torch.complex(*basis.double().unbind(-1))
    if basis.dim() != 2 or basis.shape[0] != basis.shape[1] or not len(basis):
        raise ValueError(
            "Expected `basis` to be a unitary matrix [M, M], or a planar array's (rows, columns), "
            f"but got one of shape {[*basis.shape]}. Give one beam for each antenna."
        )
    require_finite("basis", basis)
    basis = basis.to("cpu", torch.complex128, copy=True).resolve_conj()
    gram = basis.mH @ basis
    identity, scale = torch.eye(len(basis), device="cpu"), gram.diagonal().real.mean().item()
    if (error := (gram - identity).abs().max().item()) > 1e-3:
        is_scaled = scale > 0 and (gram / scale - identity).abs().max() < 1e-3
        cure = "Make its columns orthonormal, as torch.linalg.qr does."
        raise ValueError(
            f"`basis` is not unitary: basisᴴ · basis is up to {error:.3g} from the identity, so "
            "the beams' noise would not be white. "
            + (f"Divide it by {scale**0.5:.6g}." if is_scaled else cure)
        )
    return basis
