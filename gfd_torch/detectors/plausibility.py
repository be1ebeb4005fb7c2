"""Whether blocks agree with their own description, judged by fitting a few of them.

The limits below lie beyond what right data gave, on scenarios with light and heavy interference,
silent blocks, and from 1 to 200 antennas. Where the data cannot tell, nothing is said.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gfd_torch._checks import DataWarning, require_integer
from gfd_torch.detectors.descent import JointML
from gfd_torch.detectors.inputs import Inputs
from gfd_torch.signals import PLAIN, SignalModel
from gfd_torch.solvers.linalg import diagonal, energy, inverse_root, weighted_gram

CHECKED_BLOCKS = 5
# The most values of the pilots that are fitted, so that large networks check fewer blocks.
_CHECKED_VALUES = 2**19

_UNITS = (
    "{} is likely an amplitude, such as a standard deviation, or in mW or dBm. Pass a linear power "
    "in the unit of |y|²."
)
# Mistakes that turn the right gain into the stated one, each with its inverse.
_UNIT_MISTAKES: dict[str, Callable[[Tensor], Tensor]] = {
    "an amplitude: square it": lambda stated: stated**2,
    "in mW or from dBm, with `y` in √W: subtract 30 dB": lambda stated: stated / 1e3,
    "in W, with `y` in √mW: add 30 dB": lambda stated: stated * 1e3,
    "a path loss: pass its reciprocal": lambda stated: 1 / stated,
    "a positive path loss in dB: pass 10 ** (-value / 10)": lambda stated: 10 ** (-stated / 10),
    "in dB: pass 10 ** (value / 10)": lambda stated: 10 ** (stated / 10),
}


class Sample(NamedTuple):
    """A few blocks, each at one AP, in the caller's units."""

    covariance: Tensor  # [B, L, L]
    pilots: Tensor  # [B, L, N]
    gains: Tensor | None  # [B, N]
    noise_power: Tensor  # [B]
    num_antennas: int
    y: Tensor | None  # [B, L, M]


class Fit(NamedTuple):
    power: Tensor  # [B, N], each device's estimated gain
    share: Tensor  # [B, N], its share of all the power that is received on its pilot
    cost: Tensor  # [B], the negative log-likelihood for each entry of y
    misfit: Tensor  # [B], how far the whitened covariance is from I, beyond sampling error


def check_data(
    y: Any,
    pilots: Any,
    gains: Any,
    noise_power: Any,
    *,
    cooperative: bool = False,
    num_antennas: int | None = None,
    signal: Any = None,
) -> list[str]:
    """Warns if the first few blocks contradict their description, and names the likely cause.

    It finds noise or gains in the wrong unit, a conjugated or transposed signal, and a signal
    that the pilots do not explain. The commands, `compare` and `fit` run it on your data.

    Args:
        y: The received signal, `[..., L, M]` or `[..., J, L, M]`. With `num_antennas`, the sample
            covariance Y Yᴴ / M in its place.
        pilots: `[..., L, N]`.
        gains: Linear powers, `[..., N]` or `[..., J, N]`. None if they are unknown.
        noise_power: A linear power: a float, `[...]` or `[..., J]`.
        cooperative: Whether the inputs have an axis of J access points.
        num_antennas: M, to be given only if `y` is a covariance.
        signal: The blocks' signal model. With one, only the noise power is checked.

    Returns:
        The text of each `DataWarning` that it gave. It is empty if nothing was found.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> gfd.check_data(batch.y, batch.pilots, batch.gains, batch.noise_power)
        []
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"):
        ...     findings = gfd.check_data(batch.y.conj(), batch.pilots, None, batch.noise_power)
        >>> "conjugated" in findings[0]
        True
    """
    model = SignalModel.of(signal)
    sample = sample_of(y, pilots, gains, noise_power, cooperative, num_antennas, model)
    findings = list(_findings(sample, model.is_plain)) if len(sample.covariance) else []
    for finding in findings:
        warnings.warn(finding, DataWarning, stacklevel=2)
    return findings


def sample_of(
    y: Any,
    pilots: Any,
    gains: Any,
    noise: Any,
    cooperative: bool,
    num_antennas: int | None,
    model: SignalModel = PLAIN,
) -> Sample:
    """The first blocks with a power that can be fitted, each at the AP that receives most."""
    name = "y" if num_antennas is None else "covariance"
    inputs = Inputs(y, pilots, gains, noise, cooperative, name, replace(model, rician_factor=0))
    count = max(1, _CHECKED_VALUES // (inputs.length * inputs.devices))
    rows = slice(0, min(inputs.count, CHECKED_BLOCKS, count))
    signal, pilots, gains, noise = (part.detach().cpu() for part in inputs.raw(rows))
    antennas = require_integer("num_antennas", num_antennas or signal.shape[-1])
    power, ap = energy(signal).sum(-1).max(1)
    kept = ((power > 1e-100) & (power < 1e100)).nonzero()[:, 0]
    signal, gains, noise = (part[kept, ap[kept]] for part in (signal, gains, noise))
    return Sample(
        signal @ signal.mH / antennas if name == "y" else signal,
        pilots[kept],
        gains if inputs.known_gains else None,
        noise,
        antennas,
        signal if name == "y" else None,
    )


def fit_sample(sample: Sample) -> Fit:
    """Joint ML. Without `gains`, every device's power is free."""
    covariance, pilots, gains = sample.covariance, sample.pilots, sample.gains
    noise, antennas = sample.noise_power, sample.num_antennas
    length = covariance.shape[-1]
    # A noise power that is far off would otherwise hide everything else.
    peak = diagonal(covariance).amax(-1)
    noise = noise.minimum(_weak_level(sample)).maximum(1e-10 * peak)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        found = JointML().from_covariance(covariance, antennas, pilots, gains, noise)
    assert found.interference is not None
    power = found.activity if gains is None else found.activity * gains
    disturbance = torch.diag_embed(found.interference + noise[:, None])
    root = inverse_root(weighted_gram(pilots.mT.contiguous(), power) + disturbance)
    whitened = root @ covariance @ root.mH
    return Fit(
        power,
        power * energy(pilots.mT @ root.mT),
        (diagonal(whitened) - 2 * diagonal(root).log()).mean(-1),
        energy(whitened - torch.eye(length)).mean(-1) - length / antennas,
    )


def pilot_structure(sample: Sample) -> float:
    """How much likelier the pilots make each entry of y, in nats, beyond what chance gives."""
    if not len(sample.covariance):
        return 0.0
    length, powers = sample.covariance.shape[-1], diagonal(sample.covariance)
    white = 1 + powers.maximum(1e-10 * powers.amax(-1, keepdim=True)).log().mean(-1)
    chance = min(length, sample.pilots.shape[-1] / length) / sample.num_antennas / 2
    return (white - fit_sample(sample._replace(gains=None)).cost).median().item() - chance


def _fits_far_better(other: Fit, own: Fit, antennas: int) -> bool:
    """For two descriptions of the same numbers."""
    gain = own.cost - other.cost - 1 / antennas
    return _majority((gain > 0.3) | ((gain > 0.1) & (other.misfit < 0) & (own.misfit > 0.15)))


def _majority(votes: Tensor) -> bool:
    return 2 * int(votes.sum()) > len(votes)


def _weak_level(sample: Sample) -> Tensor:
    """The power in the weaker half of the dimensions. On average, noise alone gives at least
    half its own power there, and signals only add to it."""
    length = sample.covariance.shape[-1]
    rank = min(length, sample.num_antennas)
    median = torch.linalg.eigvalsh(sample.covariance)[:, -1 - (rank - 1) // 2]
    return median * rank / length


def _findings(sample: Sample, can_fit: bool) -> Iterator[str]:
    length, antennas = sample.covariance.shape[-1], sample.num_antennas
    if length * antennas < 32:  # too few numbers to rule anything out
        return
    level = _weak_level(sample)
    if _majority(level < sample.noise_power / (4 if min(length, antennas) >= 12 else 12)):
        yield (
            f"`noise_power` is {sample.noise_power[0]:.3g}, but the weaker part of the signal has "
            f"power {level[0]:.3g}, noise included. {_UNITS.format('It')}"
        )
    if not sample.covariance.imag.any() and sample.pilots.imag.any():
        yield "The pilots are complex, but the signal is real. Its imaginary part was likely lost."
        return
    if not can_fit:
        return
    unknown = sample._replace(gains=None)
    free_fit = fit_sample(unknown)
    if _majority(free_fit.misfit > 0.1) or antennas < length:
        for mistake, other in _other_orientations(unknown):
            if _fits_far_better(fit_sample(other), free_fit, antennas):
                yield (
                    f"The pilots explain the signal far better if {mistake}. The model is Y = P X."
                )
                return
    if _majority(free_fit.misfit > 1.5 + length / antennas / 2):
        yield (
            "No set of active devices fits the signal well, so the result may be wrong. The "
            "pilots may not be the ones that were sent, the devices may not be synchronous, a "
            "strong transmitter may be missing from `pilots`, or the antennas may be correlated."
        )
    elif sample.gains is not None:
        yield from _gain_findings(sample, sample.gains, free_fit)


def _other_orientations(sample: Sample) -> Iterator[tuple[str, Sample]]:
    conjugate = "it is conjugated (MATLAB's ' conjugates, and .' does not)"
    yield conjugate, sample._replace(covariance=sample.covariance.conj_physical())
    squares = {"y": sample.y, "pilots": sample.pilots}
    for name, matrix in squares.items():
        if matrix is not None and matrix.shape[-1] == matrix.shape[-2]:
            for how, transposed in (("", matrix.mT), (" and conjugated", matrix.mH.resolve_conj())):
                change: Any = {"covariance": transposed @ transposed.mH / sample.num_antennas}
                yield (
                    f"`{name}` is transposed{how}",
                    sample._replace(**change if name == "y" else {"pilots": transposed}),
                )


def _gain_findings(sample: Sample, gains: Tensor, free_fit: Fit) -> Iterator[str]:
    """Compares the stated gains with the power of the devices that were clearly active."""
    length, antennas = sample.covariance.shape[-1], sample.num_antennas
    # Few antennas or unlisted interferers let idle devices stand out by chance.
    odds = max(1, length / antennas) ** 2 * torch.where(free_fit.misfit < -0.02, 3, 20)[:, None]
    clearly_active = free_fit.share > odds / (1 + odds)
    ratio = (free_fit.power / gains).where(clearly_active, torch.nan).nanmedian(1).values
    informative = clearly_active.sum(1) >= 2
    too_high = antennas >= 8 and _majority(ratio[informative] < 1 / 7)
    if not (too_high or _majority(fit_sample(sample).cost - free_fit.cost > 0.08 + 2 / antennas)):
        return
    strongest = (
        clearly_active
        if informative.any()
        else free_fit.share == free_fit.share.amax(1, keepdim=True)
    )
    stated, estimated = gains[strongest], free_fit.power[strongest]
    factor, cause = float((estimated / stated).median()), _likely_mistake(stated, estimated)
    if 0.5 < max(factor, 1 / max(factor, 1e-300)) / length < 2:
        cause = (
            "That is near the pilot length or its reciprocal, so the pilots likely have another "
            "norm than those sent. A gain is the power for a pilot entry of magnitude 1."
        )
    yield (
        f"The active devices arrive with {factor:.3g} times the power that "
        f"`gains` gives them. {cause}"
    )


def _likely_mistake(stated: Tensor, estimated: Tensor) -> str:
    """The mistake whose inverse comes closest to the estimated gains, if within 4 dB."""
    gaps = {
        mistake: float((undo(stated) / estimated).log10().abs().nan_to_num(torch.inf).median())
        for mistake, undo in _UNIT_MISTAKES.items()
    }
    best = min(gaps, key=gaps.__getitem__)
    return f"Each gain is likely {best}." if gaps[best] < 0.4 else _UNITS.format("Each gain")
