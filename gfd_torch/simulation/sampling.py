"""What sampling returns, and the streams that it draws from."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from gfd_torch._records import WithExtras

# Streams that share no block, whatever their seeds. Stored results depend on this order.
SPLITS = ("test", "tune", "train", "validation")


class _BatchFields(NamedTuple):
    y: Tensor
    pilots: Tensor
    gains: Tensor
    noise_power: float
    activity: Tensor


class Batch(WithExtras, _BatchFields):
    """B labelled blocks, each with L pilot symbols, M antennas and N devices.

    It is a named tuple that unpacks to its first five attributes, and the first four are a
    detector's arguments. The others are keywords, and are None unless the scenario has them.
    Any further keyword is a field too, with a first axis of blocks. `as_dict()` gives them all.
    The axis of J access points is there only with cooperation.

    Attributes:
        y: The received signal, `[B, L, M]` or `[B, J, L, M]`.
        pilots: `[B, L, N]`.
        gains: Linear large-scale gains, `[B, N]` or `[B, J, N]`.
        noise_power: A linear power, as a float. With `adc_bits` it includes the quantiser's
            distortion, and is `[B]` or `[B, J]`.
        activity: Which devices transmitted, `[B, N]`, boolean.
        line_of_sight: Under `Rician`, the steering rows, `[B, N, M]` or `[B, J, N, M]`.
        beam_powers: Under `Beams`, each device's mean power in each beam, of that shape too.
        choice: Which of its pilots each device sent, or would have, `[B, N]`.
        delay: Each device's delay in symbols, `[B, N]`.
        offset: Each device's frequency offset in radians a symbol, `[B, N]`.
        candidate: Which candidate of your own `SignalModel` each device sent, `[B, N]`.
        y_data: With a `Payload`, the T received data symbols, `[B, T, M]` or `[B, J, T, M]`.
        bits: The bits that they carry, `[B, N, T · bits_per_symbol]`; False for an idle device.

    Examples:
        >>> import gfd_torch as gfd
        >>> batch = gfd.Scenario.preset("short_pilots").sample(4, seed=0)
        >>> y, pilots, gains, noise_power, activity = batch
        >>> y.shape, pilots.shape, batch.delay
        (torch.Size([4, 8, 64]), torch.Size([4, 8, 100]), None)
    """

    line_of_sight: Tensor | None = None
    beam_powers: Tensor | None = None
    choice: Tensor | None = None
    delay: Tensor | None = None
    offset: Tensor | None = None
    candidate: Tensor | None = None
    y_data: Tensor | None = None
    bits: Tensor | None = None

    def take(self, rows: Any) -> Self:
        """Some of the blocks, chosen by a slice, a mask or a tensor of their numbers."""
        return self._mapped(lambda part: part[rows] if part.dim() else part)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        """The same blocks, with every field on that CPU or GPU."""
        return self._mapped(lambda part: part.to(device=device, non_blocking=non_blocking))

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        parts = self.as_dict().items()
        return self._replace(**{name: change(v) for name, v in parts if isinstance(v, Tensor)})


class Truth(NamedTuple):
    """What the simulator knows of B blocks and a receiver does not, from `sample_with_truth`.

    With cooperation, each attribute has an axis of J access points after B.

    Attributes:
        interference: The covariance of the interference, without the noise, `[B, L, L]`.
        shot_noise: The sum of the interferers' gains, `[B]`. Jiang and Cui's Lemmas 1 and 2 give
            its mean and variance.
        channels: √gain · fading, `[B, N, M]`, with zeros for an idle device. None unless it was
            asked for.

    Examples:
        >>> import gfd_torch as gfd
        >>> batch, truth = gfd.Scenario.preset("fixed_cell").sample_with_truth(2, channels=True)
        >>> truth.interference.shape, truth.channels.shape
        (torch.Size([2, 12, 12]), torch.Size([2, 60, 60]))
    """

    interference: Tensor
    shot_noise: Tensor
    channels: Tensor | None
