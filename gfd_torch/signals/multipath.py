"""Several taps behind a cyclic prefix."""

from collections.abc import Sequence
from dataclasses import dataclass

from gfd_torch._checks import as_power
from gfd_torch.signals.base import Key, SignalModel


@dataclass(frozen=True)
class Multipath(SignalModel):
    """Frequency-selective fading: several taps, behind a cyclic prefix.

    Tap t carries the pilot p shifted cyclically by t symbols, and has its own CN(0, 1) fading row
    h_t. So an active device with gain γ adds to row l of `y`

        Σ_t √(γ · tap_powers[t]) · p[(l - t) mod L] · h_t.

    No shape changes. It cannot be combined with `Rician`, or with a delay, which behind a cyclic
    prefix is only a later tap.

    Args:
        tap_powers: The power delay profile: each tap's linear factor on the device's gain. They
            usually sum to 1. There may be at most L.

    Examples:
        >>> import gfd_torch as gfd
        >>> signal = gfd.Multipath([0.6, 0.4])
        >>> batch = gfd.Scenario.preset("short_pilots", num_devices=20, signal=signal).sample(2)
        >>> detector = gfd.JointML(signal=signal)
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    tap_powers: Sequence[float]

    keys = (Key("tap_powers", (1.0,)),)
    has_fast_path = True

    def __post_init__(self) -> None:
        powers = as_power("tap_powers", self.tap_powers)
        if powers.dim() != 1 or not powers.any():
            raise ValueError(
                "Expected `tap_powers` to be a list with some power in it, such as [0.6, 0.4], but "
                f"got {self.tap_powers!r:.60}."
            )
        object.__setattr__(self, "tap_powers", tuple(powers.double().tolist()))

    def is_idle(self) -> bool:
        return self.tap_powers == (1.0,)
