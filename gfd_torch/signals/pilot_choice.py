"""Data carried by the choice of a pilot."""

from dataclasses import dataclass

import numpy as np

from gfd_torch._checks import require_integer
from gfd_torch.signals.base import Key, Run, SignalModel


@dataclass(frozen=True)
class PilotChoice(SignalModel):
    """An active device sends one of its Q pilots, and so carries log₂ Q bits of data.

    `pilots` has N · Q columns, with device n's at n Q to n Q + Q - 1. `activity` still has one
    entry for each device, and a `Detection` says which pilot was sent as `choice`. In a study, an
    active device with the wrong pilot counts as missed.

    Args:
        choices: Q, the number of pilots that each device has. All are equally likely.

    Examples:
        >>> import gfd_torch as gfd
        >>> signal = gfd.PilotChoice(2)
        >>> batch = gfd.Scenario.preset("short_pilots", num_devices=20, signal=signal).sample(2)
        >>> batch.pilots.shape
        torch.Size([2, 8, 40])
        >>> detector = gfd.JointML(signal=signal)
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> found.choice[batch.activity].equal(batch.choice[batch.activity])
        True
    """

    choices: int

    keys = (Key("choices", 1),)
    has_fast_path = True

    def __post_init__(self) -> None:
        require_integer("choices", self.choices)

    def is_idle(self) -> bool:
        return self.choices == 1

    def labels(self) -> dict[str, type]:
        return {"choice": int}

    def draw(self, run: Run) -> dict[str, np.ndarray]:
        pilot = run.uniform("candidates", (3, run.sizes["N"]))[:, 0]
        return {"choice": (pilot * self.choices).astype(np.int64)}
