"""Testing each device's activity again, once the data have sharpened the others' channels."""

from torch import Tensor

from gfd_torch.receiver.estimation import Estimate, Heard
from gfd_torch.solvers.linalg import add_diagonal, diagonal, energy

_TINY = 1e-300


def log_ratios(heard: Heard, few: Heard, found: Estimate, devices: Tensor) -> Tensor:
    """The log-likelihood ratio of each device's pilot, given all else that was detected, [B, N].

    With C the covariance of a column of pilots and data, and s a pilot followed by zeros, it needs
    the strength sᴴC⁻¹s and the matched filter sᴴC⁻¹Y.

    Args:
        heard: With all N devices.
        few: With the `devices` [B, K] alone.
        found: The channels of those.
        devices: Their numbers.
    """
    antennas, pilots = heard.y.shape[-1], heard.pilots
    residual = heard.y - few.pilots @ found.channels  # the pilots' rows of C⁻¹Y
    inverse = add_diagonal(-few.pilots @ found.covariance @ few.pilots.mH, 1.0)  # and of C⁻¹
    strength = (pilots.conj() * (inverse @ pilots)).real.sum(-2)
    matched = (pilots.conj() * (residual @ residual.mH @ pilots)).real.sum(-2)

    places = devices[:, None].expand(few.gains.shape)
    own = _without_own_pilot(few, found, strength.gather(-1, places), few.pilots.mH @ residual)
    strength = strength.scatter(-1, places, own[0]).clamp(min=0)
    matched = matched.scatter(-1, places, energy(own[1]))

    # A missed device would raise every idle one's ratio, so those face the residual's own level.
    level = energy(residual).sum(-1) / antennas / diagonal(inverse).sum(-1).clamp(min=_TINY)
    level = level.clamp(min=1)[..., None].expand_as(strength)
    level = level.scatter(-1, places, level.gather(-1, places).where(few.gains == 0, 1))
    snr = heard.gains / level * strength
    return (heard.gains / level.square() * matched / (1 + snr) - antennas * snr.log1p()).sum(1)


def _without_own_pilot(
    few: Heard, found: Estimate, strength: Tensor, matched: Tensor
) -> tuple[Tensor, Tensor]:
    """Those two for each detected device, if its data had come from some other source.

    The data must not vouch for the device, since noise can always be read as some data. Nor may
    they be dropped, or they would disturb the others' channels.
    """
    channels, covariance = found
    precision = diagonal(covariance).where(few.gains > 0, 1).clamp(min=_TINY).reciprocal()
    shared = (few.pilots.conj() * (few.pilots @ covariance)).sum(-2)
    # Take the device's whole column out of C, and then put its data back.
    with_column = shared * precision
    strength = strength + (with_column * shared.conj()).real
    matched = matched + with_column[..., None] * channels
    with_data = (with_column - strength) * (few.gains > 0)
    step = with_data / (precision - 2 * with_column.real + strength).clamp(min=_TINY)
    of_data = precision[..., None] * channels - matched
    return strength - (step * with_data.conj()).real, matched - step[..., None] * of_data
