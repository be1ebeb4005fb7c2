"""A line of sight."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from torch import Tensor

from gfd_torch._checks import has_values, require_choice, require_number
from gfd_torch.signals.base import Key, Run, SignalModel

_PHASES = ("known", "unknown")


@dataclass(frozen=True)
class Rician(SignalModel):
    """Rician fading: each channel has a line of sight, whose direction the receiver knows.

    A device's channel across the M antennas is

        √gain · (√κ · steering + CN(0, I)) / √(1 + κ).

    `CovarianceML`, `JointML` and `JointMAP` support it. They take the steering rows, whose entries
    have modulus 1, as `line_of_sight`: `[..., N, M]`, or `[..., J, N, M]` for J cooperating access
    points. A simulated batch has them as `batch.line_of_sight`. They also need `y` and the gains.

    Args:
        factor: κ, the linear ratio of the direct power to the scattered.
        phase: "known" takes the steering rows as they are. "unknown" multiplies each by a random
            phase, which detectors estimate.

    Examples:
        >>> import gfd_torch as gfd
        >>> signal = gfd.Rician(factor=2.0)
        >>> batch = gfd.Scenario.preset("short_pilots", num_devices=20, signal=signal).sample(2)
        >>> detector = gfd.JointML(signal=signal)
        >>> arguments = batch.y, batch.pilots, batch.gains, batch.noise_power
        >>> found = detector(*arguments, line_of_sight=batch.line_of_sight)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    factor: float
    phase: str = "known"

    title = "Rician fading"
    keys = (Key("rician_factor", 0.0), Key("rician_phase", "known", _PHASES))
    inputs = MappingProxyType({"line_of_sight": ("NM", complex)})
    has_fast_path = needs_y = needs_gains = True

    def __post_init__(self) -> None:
        why = "It is linear: if yours is in dB, pass 10 ** (value / 10)."
        require_number("factor", self.factor, 0, 1e6, why=why)
        require_choice("phase", self.phase, _PHASES)

    def is_idle(self) -> bool:
        return not self.factor

    def check_inputs(self, inputs: Mapping[str, Tensor]) -> None:
        steering = inputs["line_of_sight"].detach()
        if has_values(steering) and not ((steering.abs() - 1).abs() < 1e-3).all():
            raise ValueError(
                "Expected every entry of `line_of_sight` to have modulus 1. Divide by the modulus: "
                "the power is in `gains` and the Rician factor."
            )

    def draw(self, run: Run) -> dict[str, np.ndarray]:
        """A uniform linear array: the phase moves by a random step from one antenna to the next."""
        links = run.sizes["J"], run.sizes["N"], 1
        steps = run.uniform("directions", links, of_deployment=True)
        steering = 2j * np.pi * steps * np.arange(run.sizes["M"])
        np.exp(steering, out=steering)
        direct = run.of_active(steering)
        if self.phase == "unknown":
            direct = direct * np.exp(2j * np.pi * run.of_active(run.uniform("phases", links)))
        return {"line_of_sight": steering, "direct": self.factor**0.5 * direct}

    def fade(self, fading: Tensor, drawn: Mapping[str, Tensor]) -> Tensor:
        return (fading + drawn["direct"].unsqueeze(-3)) / math.sqrt(1 + self.factor)
