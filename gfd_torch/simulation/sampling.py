"""What sampling returns, and the streams that it draws from."""

from typing import NamedTuple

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
    """Labelled blocks. It unpacks to five fields, and the first four are a detector's arguments.

    Attributes:
        y: [B, L, M] or [B, J, L, M].
        pilots: [B, L, N].
        gains: [B, N] or [B, J, N].
        noise_power: A float. Behind an ADC it includes the distortion, and is [B] or [B, J].
        activity: [B, N], boolean.
        line_of_sight: Under `Rician`, the steering rows that detectors take. Otherwise None.
        choice, delay, offset: What each device sent, or would have, [B, N]. None where the signal
            model has no such thing.
    """

    _extras = ("line_of_sight", "choice", "delay", "offset")
    line_of_sight: Tensor | None = None
    choice: Tensor | None = None
    delay: Tensor | None = None
    offset: Tensor | None = None


class Truth(NamedTuple):
    """What the receiver does not know. There is a J axis after B with cooperation."""

    interference: Tensor  # [B, L, L], the covariance, without the noise
    shot_noise: Tensor  # [B], the sum of the interferers' gains, which Lemmas 1 and 2 describe
    channels: Tensor | None  # [B, N, M], √gain · fading, and zero for a silent device
