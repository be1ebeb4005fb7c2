"""Checking a receiver's arguments, and flattening their blocks."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import as_real, as_tensor, require_finite
from gfd_torch.detectors.inputs import Inputs
from gfd_torch.priors import InterferencePrior
from gfd_torch.receiver.estimation import Heard
from gfd_torch.signals import PLAIN, Combined
from gfd_torch.signals.base import overrides


class Arguments:
    """
    Args:
        blocks: A detector's four arguments.
        y_data: None if only the channels are wanted.
        choice: Which of its pilots each device sent, if it has several.
        signal: A model that splits each AP, as `Beams` does, makes J count the parts.
        further: Its inputs, among any others.

    Attributes:
        heard: In the caller's units and precision. Unknown gains are ones.
        noise: Its power, [B, J].
        level: The power of the noise and the mean interference, [B, J]. None if it is unknown.
    """

    def __init__(
        self,
        blocks: Sequence[Any],
        y_data: Any,
        cooperative: bool,
        interference: InterferencePrior | None,
        choice: Any = None,
        signal: Combined = PLAIN,
        further: Mapping[str, Any] | None = None,
    ) -> None:
        y, pilots, gains, noise = blocks
        if choice is not None:
            pilots = _chosen(as_tensor("pilots", pilots), as_tensor("choice", choice))
        model = self._model = Combined.of([m for m in signal.parts() if overrides(m, "split")])
        if gains is None and not model.is_plain:
            raise ValueError(f"{model.parts()[0]} needs `gains`. Pass them.")
        inputs = Inputs(y, pilots, gains, noise, cooperative, model=model, further=further or {})
        self._aps = inputs.aps
        self.leading, self._count = tuple(inputs.leading), inputs.count
        self.cooperative, self.known_gains = cooperative, inputs.known_gains
        y = self._flat(inputs.signal, 3)
        data = y[:, :, :0] if y_data is None else self._data(as_tensor("y_data", y_data), y)
        gains = inputs.gains if inputs.known_gains else inputs.gains.expand(inputs.aps, -1)
        for part in model.parts():
            y, data = part.split(y), part.split(data)
            gains = part.split_gains(gains, inputs.further)
        self.heard = Heard(y, data, self._flat(inputs.pilots, 2)[:, None], self._flat(gains, 2))
        noise = self._flat(inputs.noise_power, 1).expand(-1, inputs.aps)
        groups = y.shape[1] // inputs.aps
        self.noise, self.level = noise.repeat_interleave(groups, 1), None
        if interference is not None:
            if interference.mean.numel() not in (1, inputs.aps):
                raise ValueError(
                    f"The `interference_prior` is for {interference.mean.numel()} APs, and the "
                    f"blocks have {inputs.aps}. Pass the one of their scenario."
                )
            self.level = (noise + interference.mean.to(noise)).repeat_interleave(groups, 1)

    def for_caller(self, channels: Tensor) -> Tensor:
        """Those of `heard`, [B, J, N, M], at the caller's APs and antennas."""
        channels = self._model.join(channels, self._aps)
        return channels if self.cooperative else channels[:, 0]

    def by_device(self, name: str, values: Any) -> Tensor:
        """What the detector returned, [B, N]."""
        values, shape = as_real(name, values), [*self.leading, self.heard.gains.shape[-1]]
        if [*values.shape] != shape or values.isnan().any():
            raise ValueError(
                f"The detector must return `{name}` of shape {shape}, with no NaN: a score for "
                f"each device of each block. It returned {[*values.shape]}."
            )
        return self._flat(values.to(self.noise.device), 1)

    def _flat(self, values: Tensor, rank: int) -> Tensor:
        core = values.shape[-rank:]
        return values.expand(*self.leading, *core).reshape(self._count, *core)

    def _data(self, given: Tensor, y: Tensor) -> Tensor:
        _, aps, _, antennas = y.shape
        outer = [*self.leading, *[aps] * self.cooperative]
        if given.dim() < 2 or [*given.shape[:-2], given.shape[-1]] != [*outer, antennas]:
            raise ValueError(
                f"Expected `y_data` of shape [{', '.join(map(str, [*outer, 'T', antennas]))}], "
                f"like `y` with a row for each of T data symbols, but got {[*given.shape]}."
            )
        require_finite("y_data", given)
        return given.to(y).reshape(self._count, aps, *given.shape[-2:])


def _chosen(pilots: Tensor, choice: Tensor) -> Tensor:
    devices, choice = choice.shape[-1], choice.to(pilots.device)
    columns = choice + pilots.shape[-1] // devices * torch.arange(devices, device=pilots.device)
    pilots = pilots.expand(*choice.shape[:-1], *pilots.shape[-2:])
    return pilots.take_along_dim(columns[..., None, :], -1)
