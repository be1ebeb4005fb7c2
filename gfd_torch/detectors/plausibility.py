"""Whether blocks agree with their own description, judged by fitting a few of them.

The limits below lie beyond what right data gave, on scenarios with light and heavy interference,
silent blocks, and from 1 to 200 antennas. Where the data cannot tell, nothing is said.
"""

import math
import warnings
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gfd_torch._checks import DataWarning, require_integer
from gfd_torch.detectors import causes, padding, wrong_model
from gfd_torch.detectors.descent import JointML
from gfd_torch.detectors.inputs import Inputs
from gfd_torch.priors import InterferencePrior
from gfd_torch.signals import PLAIN, Beams, Combined, ImpulsiveNoise
from gfd_torch.solvers.linalg import column_energies, diagonal, energy, inverse_root, weighted_gram

CHECKED_BLOCKS = 5
# The most values of the pilots that are fitted, so that large networks check fewer blocks.
_CHECKED_VALUES = 2**19
# A sweep over one block takes L²(N + L) products. Beyond this many, a fit takes seconds, so it is
# made only if matched filters give cause for doubt.
_CHEAP_SWEEP = 2**25
_NO_FIT = "No set of active devices fits the signal well, so the result may be wrong."
_OTHER_CAUSES = (
    "The pilots may not be the ones that were sent, the devices may not be synchronous, or a "
    "strong transmitter may be missing from `pilots`"
)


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
    precision: Tensor  # [B, L, L], the inverse of the fitted covariance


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

    It finds noise or gains in the wrong unit, a scaled, conjugated or transposed signal, padding
    with zeros, and a signal that the pilots do not explain. In `y` it also finds correlated
    antennas and spikes in the noise, and names the signal model for each. The commands, `compare`
    and `fit` run it on your data.

    Args:
        y: The received signal, `[..., L, M]` or `[..., J, L, M]`. With `num_antennas`, the sample
            covariance Y Yᴴ / M in its place.
        pilots: `[..., L, N]`.
        gains: Linear powers, `[..., N]` or `[..., J, N]`. None if they are unknown.
        noise_power: A linear power: a float, `[...]` or `[..., J]`.
        cooperative: Whether the inputs have an axis of J access points.
        num_antennas: M, to be given only if `y` is a covariance.
        signal: The blocks' signal model. Under any but `Beams` and `ImpulsiveNoise`, only the noise
            power is checked.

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
    model = Combined.of(signal)
    sample = sample_of(y, pilots, gains, noise_power, cooperative, num_antennas, model)
    return check_sample(sample, model)


def check_sample(
    sample: Sample, model: Combined, decibels: Collection[str] = (), unpadded: bool = False
) -> list[str]:
    """As `check_data`. The user stated the powers in `decibels` in dB, and cures are worded so.
    `unpadded` says that the blocks have been through `Padding.remove`."""
    findings: list[str] = []
    if len(sample.covariance):
        findings += _padding_findings(sample, rows_are_handled=unpadded and model.is_plain)
        if not findings:
            findings += _findings(_without_blank_rows(sample), model, decibels)
        findings += _pilot_findings(sample)
    for finding in findings:
        warnings.warn(finding, DataWarning, stacklevel=3)
    return findings


def check_interference(
    prior: InterferencePrior, signal: Tensor, is_covariance: bool = False
) -> None:
    """Warns of a mean that is far above all that is received. Blocks come first in `signal`."""
    first = signal[:CHECKED_BLOCKS]
    received = (diagonal(first) if is_covariance else first.abs().double().square()).mean().item()
    if 0 < 10 * received < (mean := prior.mean.mean().item()):
        warnings.warn(
            f"The interference's mean is given as {mean:.3g}, but the whole signal has a power of "
            f"only {received:.3g}. Give it in the unit of |y|², such as watts, and not as a "
            "multiple of the noise.",
            DataWarning,
            stacklevel=2,
        )


def sample_of(
    y: Any,
    pilots: Any,
    gains: Any,
    noise: Any,
    cooperative: bool,
    num_antennas: int | None,
    model: Combined = PLAIN,
) -> Sample:
    """The first blocks with a power that can be fitted, each at the AP that receives most."""
    inputs = Inputs(y, pilots, gains, noise, cooperative, model, antennas=num_antennas)
    count = max(1, _CHECKED_VALUES // (inputs.length * inputs.devices))
    rows = slice(0, min(inputs.count, CHECKED_BLOCKS, count))
    signal, pilots, gains, noise = (part.detach().cpu() for part in inputs.raw(rows))
    antennas = require_integer("num_antennas", num_antennas or signal.shape[-1])
    power, ap = energy(signal).sum(-1).max(1)
    kept = ((power > 1e-100) & (power < 1e100)).nonzero()[:, 0]
    signal, gains, noise = (part[kept, ap[kept]] for part in (signal, gains, noise))
    return Sample(
        signal @ signal.mH / antennas if num_antennas is None else signal,
        pilots[kept],
        gains if inputs.known_gains else None,
        noise,
        antennas,
        signal if num_antennas is None else None,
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
        root.mH @ root,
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


def _padding_findings(sample: Sample, rows_are_handled: bool) -> Iterator[str]:
    rows = padding.blank_rows(sample.covariance if sample.y is None else sample.y, sample.pilots)
    if rows.any() and not rows_are_handled:
        yield (
            f"The signal's rows {padding.listed(rows.any(0))} (counted from 0) are exactly zero"
            f"{'' if (rows == rows[0]).all() else ' in some blocks'}, with no noise, so they are "
            "likely padding or null subcarriers. Devices will be missed. Delete those rows from "
            "both the signal and `pilots`."
        )
    if sample.y is not None and (antennas := padding.blank_antennas(sample.y)).any():
        yield (
            f"The antennas {padding.listed(antennas.any(0))} (counted from 0) are exactly zero"
            f"{'' if (antennas == antennas[0]).all() else ' in some blocks'}, so they are likely "
            "padding or unused, and every device seems weaker than it is. Delete those columns of "
            "`y`. If blocks or APs differ in them, multiply each one's `y` by √(M / its antennas "
            "in use)."
        )


def _pilot_findings(sample: Sample) -> Iterator[str]:
    if (empty := (sample.pilots == 0).all(-2).all(0)).any():
        yield (
            f"The columns {padding.listed(empty)} of `pilots` (counted from 0) are zero, so they "
            "are likely padding. Their devices cannot be found, and would count in an error rate. "
            "Delete them from `pilots`, `gains` and the labels."
        )


def _without_blank_rows(sample: Sample) -> Sample:
    """The blocks that have the same padding as the first, without it."""
    blank = padding.blank_rows(sample.covariance if sample.y is None else sample.y, sample.pilots)
    if not blank.any() or sample.pilots.shape[-2] != blank.shape[-1]:
        return sample
    alike, kept = (blank == blank[0]).all(1), ~blank[0]
    return Sample(
        sample.covariance[alike][:, kept][:, :, kept],
        sample.pilots[alike][:, kept],
        None if sample.gains is None else sample.gains[alike],
        sample.noise_power[alike],
        sample.num_antennas,
        None if sample.y is None else sample.y[alike][:, kept],
    )


def _findings(sample: Sample, model: Combined, decibels: Collection[str]) -> list[str]:
    length, antennas = sample.covariance.shape[-1], sample.num_antennas
    if length * antennas < 32:  # too few numbers to rule anything out
        return []
    level, noise = _weak_level(sample), sample.noise_power
    units = {name: "dB" if name in decibels else "linear" for name in ("gains", "noise_power")}
    sizes, about_noise, excess = causes.Sizes(length, antennas, sample.y is None), [], 0.0
    if _majority(level < noise / (4 if min(length, antennas) >= 12 else 12)):
        typical = (level / noise).median(0).indices
        stated, weak = noise[typical].item(), level[typical].item()
        excess = stated / max(weak, 1e-300)
        about_noise = [
            f"`noise_power` is {stated:.3g}, but the weaker part of the signal has power "
            f"{weak:.3g}, noise included. "
            + causes.noise_causes(stated, weak, sizes, units["noise_power"])
        ]
    if not sample.covariance.imag.any() and sample.pilots.imag.any():
        lost = "The pilots are complex, but the signal is real. Its imaginary part was likely lost."
        return [*about_noise, lost]
    if not _can_fit(model) or not (_is_cheap(sample) or about_noise or _gives_doubt(sample)):
        return [*about_noise, *map(str, denials(sample, model))]
    free_fit = fit_sample(sample._replace(gains=None))
    if turned := _wrong_orientation(sample._replace(gains=None), free_fit):
        return [*about_noise, turned]
    denied = [*map(str, denials(sample, model, free_fit))]
    if _majority(free_fit.misfit > _most_misfit(sample)):
        if not denied and not model.is_plain:  # what the model stands for spoils the plain fit
            return about_noise
        if not denied:
            return [*about_noise, f"{_NO_FIT} {_OTHER_CAUSES}. Or the antennas may be correlated."]
        return [*about_noise, *denied[:-1], f"{denied[-1]} {_NO_FIT} {_OTHER_CAUSES}."]
    if not (powers := _contradicted_gains(sample, free_fit)):
        return [*about_noise, *denied]
    if (denied or not model.is_plain) and 1 / 5 < (powers[1] / powers[0]).median() < 5:
        return [*about_noise, *denied]  # correlated fading and spikes scatter the estimates so far
    cause, explains_noise = causes.gain_causes(*powers, sizes, units["gains"], excess)
    about_gains = (
        f"The active devices arrive with {(powers[1] / powers[0]).median():.3g} times the power "
        f"that `gains` gives them. {cause}"
    )
    return [*([] if explains_noise else about_noise), about_gains, *denied]


def denials(sample: Sample, model: Combined, fit: Fit | None = None) -> list[wrong_model.Denial]:
    """Of independent antennas and of Gaussian noise, unless the signal model gives them up."""
    kinds = {type(part) for part in model.parts()}
    if sample.y is None or not len(sample.y) or not _can_fit(model):
        return []
    if fit is None and _is_cheap(sample):
        fit = fit_sample(sample._replace(gains=None))
    if fit is None:
        whitened, strength = sample.y, _matched_filters(sample)
    else:
        whitened, strength = fit.precision @ sample.y, fit.share * (fit.share > 0.4)
    found = (
        None if Beams in kinds else wrong_model.correlation(whitened, sample.pilots, strength),
        None if ImpulsiveNoise in kinds else wrong_model.spikes(whitened),
    )
    return [denial for denial in found if denial]


def _can_fit(model: Combined) -> bool:
    """Whether each device's pilot arrives unchanged, as the fit takes it to."""
    return all(type(part) in (Beams, ImpulsiveNoise) for part in model.parts())


def _is_cheap(sample: Sample) -> bool:
    length, devices = sample.pilots.shape[-2:]
    return length**2 * (length + devices) <= _CHEAP_SWEEP


def _matched_filters(sample: Sample) -> Tensor:
    """The power along each pilot, over that in an average direction, `[B, N]`."""
    pilots, covariance = sample.pilots, sample.covariance
    if sample.y is not None and sample.num_antennas < covariance.shape[-1]:
        heard = column_energies(sample.y.mH @ pilots) / sample.num_antennas
    else:
        heard = (pilots.conj() * (covariance @ pilots)).real.sum(-2)
    mean = diagonal(covariance).mean(-1, keepdim=True)
    return (heard / column_energies(pilots) / mean).nan_to_num(1)


def _gives_doubt(sample: Sample) -> bool:
    """Whether matched filters, which cost far less than a fit, hint at any of its findings."""
    (length, devices), antennas = sample.pilots.shape[-2:], sample.num_antennas
    heard = _matched_filters(sample)
    # Active devices spread the outputs, but only in the right orientation.
    chance = 1 + 3 * math.sqrt((4 + 12 / antennas) / heard.numel())
    for _, other in _other_orientations(sample):
        if _matched_filters(other).var() > chance * heard.var():
            return True
    received = diagonal(sample.covariance).mean(-1)
    peakiness = energy(sample.covariance).mean(-1) / received**2
    # An idle pilot hears a weighted sum of exponential terms, with this standard deviation.
    width, rarity = (peakiness / length).sqrt()[:, None], math.log(devices) + 3
    stands_out = heard > 1 + width * (math.sqrt(2 * rarity) + rarity / 2)
    if not stands_out.any() and _majority(peakiness - 1 - length / antennas > _most_misfit(sample)):
        return True
    if sample.gains is None:
        return False
    each = sample.gains * column_energies(sample.pilots) / length
    if stands_out.any():
        ratios = (heard - 1) * received[:, None] / length / each
        return not 1 / 3 < ratios[stands_out].median() < 3 + 8 / antennas
    beyond = (received < each.amin(-1)) | (received > each.sum(-1))
    return _majority(beyond & (received > 2 * sample.noise_power))


def _most_misfit(sample: Sample) -> float:
    return 1.5 + sample.covariance.shape[-1] / sample.num_antennas / 2


def _wrong_orientation(sample: Sample, free_fit: Fit) -> str | None:
    """Whether another orientation fits far better, with every device's power left free."""
    length, antennas = sample.covariance.shape[-1], sample.num_antennas
    if _majority(free_fit.misfit > 0.1) or antennas < length:
        for mistake, other in _other_orientations(sample):
            if _fits_far_better(fit_sample(other), free_fit, antennas):
                return (
                    f"The pilots explain the signal far better if {mistake}. The model is Y = P X."
                )
    return None


def _other_orientations(sample: Sample) -> Iterator[tuple[str, Sample]]:
    y = None if sample.y is None else sample.y.conj_physical()
    conjugate = "it is conjugated (MATLAB's ' conjugates, and .' does not)"
    yield conjugate, sample._replace(covariance=sample.covariance.conj_physical(), y=y)
    squares = {"y": sample.y, "pilots": sample.pilots}
    for name, matrix in squares.items():
        if matrix is not None and matrix.shape[-1] == matrix.shape[-2]:
            for how, transposed in (("", matrix.mT), (" and conjugated", matrix.mH.resolve_conj())):
                change: Any = {"covariance": transposed @ transposed.mH / sample.num_antennas}
                change["y"] = transposed
                yield (
                    f"`{name}` is transposed{how}",
                    sample._replace(**change if name == "y" else {"pilots": transposed}),
                )


def _contradicted_gains(sample: Sample, free_fit: Fit) -> tuple[Tensor, Tensor] | None:
    """The stated and the estimated gains of the clearly active devices, if they disagree."""
    if (gains := sample.gains) is None:
        return None
    length, antennas = sample.covariance.shape[-1], sample.num_antennas
    # Few antennas or unlisted interferers let idle devices stand out by chance.
    odds = max(1, length / antennas) ** 2 * torch.where(free_fit.misfit < -0.02, 3, 20)[:, None]
    clearly_active = free_fit.share > odds / (1 + odds)
    ratio = (free_fit.power / gains).where(clearly_active, torch.nan).nanmedian(1).values
    informative = clearly_active.sum(1) >= 2
    too_high = antennas >= 8 and _majority(ratio[informative] < 1 / 7)
    if not (too_high or _majority(fit_sample(sample).cost - free_fit.cost > 0.08 + 2 / antennas)):
        return None
    strongest = (
        clearly_active
        if informative.any()
        else free_fit.share == free_fit.share.amax(1, keepdim=True)
    )
    return gains[strongest], free_fit.power[strongest]
