"""Powers as papers state them: in dB, dBm and Hz."""

import math
from dataclasses import dataclass, fields

from gfd_torch._checks import require_number


@dataclass(frozen=True)
class LinkBudget:
    """Transmit power, path loss and noise, in dB, dBm and Hz as papers state them.

    A link of d metres has a loss in dB of

        path_loss_db + slope_db · log₁₀(d / reference_distance).

    The scenario's gains are then received powers in watts, and its noise power is in watts too. The
    defaults are 3GPP's urban macro cell.

    Args:
        transmit_dbm: Each device's power. With `target_snr_db`, its greatest power.
        path_loss_db: The loss at `reference_distance`.
        slope_db: The further loss for each tenfold distance: ten times the path-loss exponent.
        reference_distance: The distance at which the loss is `path_loss_db`, in metres.
        noise_dbm_per_hz: The noise's power spectral density, noise figure included.
        bandwidth_hz: The bandwidth over which that noise is received.
        noise_dbm: The noise power itself, in place of those two.
        target_snr_db: Each device lowers its power to reach its best access point at this SNR. One
            that cannot reach it at full power stays silent. It cannot go with hexagons.

    Examples:
        >>> import gfd_torch as gfd
        >>> budget = gfd.LinkBudget(transmit_dbm=13)
        >>> round(budget.received(500) / budget.noise_power, 2)  # the SNR at 500 m
        0.33
        >>> scenario = gfd.Scenario(layout=gfd.Disc(1000, 50), link_budget=budget)
    """

    transmit_dbm: float = 23.0
    path_loss_db: float = 128.1
    slope_db: float = 37.6
    reference_distance: float = 1000.0
    noise_dbm_per_hz: float = -169.0
    bandwidth_hz: float = 1e7
    noise_dbm: float | None = None
    target_snr_db: float | None = None

    def __post_init__(self) -> None:
        for name in ("transmit_dbm", "noise_dbm_per_hz", "noise_dbm", "target_snr_db"):
            if getattr(self, name) is not None or name in ("transmit_dbm", "noise_dbm_per_hz"):
                require_number(name, getattr(self, name), -300, 100)
        why = "A loss is positive."
        require_number("path_loss_db", self.path_loss_db, 0, 300, why=why)
        why = "It is ten times the path-loss exponent."
        require_number("slope_db", self.slope_db, 10, 100, why=why)
        require_number("reference_distance", self.reference_distance, 1e-6, 1e9)
        require_number("bandwidth_hz", self.bandwidth_hz, 0, 1e12, above=True)
        changed = [item.name for item in fields(self) if getattr(self, item.name) != item.default]
        for name in {"noise_dbm_per_hz", "bandwidth_hz"} & set(changed):
            if self.noise_dbm is not None:
                raise ValueError(f"`noise_dbm` and `{name}` both set the noise. Leave one out.")

    @property
    def noise_power(self) -> float:
        """The noise power, in watts."""
        in_band = self.noise_dbm_per_hz + 10 * math.log10(self.bandwidth_hz)
        return _watts(in_band if self.noise_dbm is None else self.noise_dbm)

    def received(self, distance: float) -> float:
        """The watts that arrive over `distance` metres, at full power and with no shadowing."""
        loss = self.path_loss_db + self.slope_db * math.log10(distance / self.reference_distance)
        return _watts(self.transmit_dbm - loss)


def _watts(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)
