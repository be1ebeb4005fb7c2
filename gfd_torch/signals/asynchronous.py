"""Unknown delays and frequency offsets."""

from dataclasses import dataclass

import numpy as np

from gfd_torch._checks import require_integer, require_number
from gfd_torch.signals.base import Key, Run, SignalModel


@dataclass(frozen=True)
class Asynchronous(SignalModel):
    """Each device has an unknown delay and frequency offset, uniform over their ranges.

    With a delay d and an offset ω, row l of `y` receives the pilot p as

        p[l - d] · exp(iωl).

    So `y` has L + `max_delay` rows, while `pilots` has L. A device has the same delay and offset at
    all access points, and a `Detection` estimates them as `delay` and `offset`.

    Args:
        max_delay: The longest delay, in whole symbols.
        max_offset: The largest offset of either sign, in radians a symbol, up to π. That is 2π
            times the offset in Hz, over the symbol rate.
        offset_points: How many offsets a detector tries. None means four for every 2π / L, which is
            a pilot's resolution; a strong device needs more. Simulated offsets are continuous.

    Examples:
        >>> import gfd_torch as gfd
        >>> signal = gfd.Asynchronous(max_delay=2)
        >>> batch = gfd.Scenario.preset("short_pilots", num_devices=20, signal=signal).sample(2)
        >>> batch.y.shape, batch.pilots.shape
        (torch.Size([2, 10, 64]), torch.Size([2, 8, 20]))
        >>> detector = gfd.JointML(signal=signal)
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> found.delay[batch.activity].equal(batch.delay[batch.activity])
        True
    """

    max_delay: int = 0
    max_offset: float = 0.0
    offset_points: int | None = None

    keys = (Key("max_delay", 0), Key("max_offset", 0.0), Key("offset_points", None))
    has_fast_path = True

    def __post_init__(self) -> None:
        require_integer("max_delay", self.max_delay, 0, 4096)
        why = "It is in radians a symbol: 2π × the offset in Hz / the symbol rate."
        require_number("max_offset", self.max_offset, 0, 3.1416, why=why)
        if self.offset_points is not None:
            require_integer("offset_points", self.offset_points)

    def is_idle(self) -> bool:
        return not (self.max_delay or self.max_offset)

    def labels(self) -> dict[str, type]:
        delay = {"delay": int} if self.max_delay else {}
        return delay | ({"offset": float} if self.max_offset else {})

    def draw(self, run: Run) -> dict[str, np.ndarray]:
        _, delay, offset = run.uniform("candidates", (3, run.sizes["N"])).swapaxes(0, 1)
        return {
            "delay": (delay * (self.max_delay + 1)).astype(np.int64),
            "offset": (2 * offset - 1) * self.max_offset,
        }
