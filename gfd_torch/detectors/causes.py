"""The slips that would explain a wrong power, each with its cure in the user's own unit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Slip(NamedTuple):
    """`undo` turns the stated linear power into the right one. A slip that cannot be made in a
    unit has no words for it."""

    undo: Callable[[Tensor], Tensor]
    linear: str | None = None
    decibels: str | None = None

    def words(self, in_decibels: bool) -> str | None:
        return self.decibels if in_decibels else self.linear


_GAIN_SLIPS = (
    Slip(
        lambda stated: stated**2,
        "Each gain is likely an amplitude: square it.",
        "The gains are likely 10 log₁₀ of an amplitude: double them.",
    ),
    Slip(
        lambda stated: stated**0.5,
        "Each gain is likely a power that was squared: take its square root.",
        "The gains are likely 20 log₁₀ of a power: halve them.",
    ),
    Slip(
        lambda stated: stated / 1e3,
        "Each gain is likely in mW or from dBm, with `y` in √W: divide it by 1000, to subtract "
        "30 dB.",
        "The gains are likely in dBm, with `y` in √W: subtract 30 dB.",
    ),
    Slip(
        lambda stated: stated * 1e3,
        "Each gain is likely in W, with `y` in √mW: multiply it by 1000, to add 30 dB.",
        "The gains are likely in dBW, with `y` in √mW: add 30 dB.",
    ),
    Slip(
        lambda stated: 1 / stated,
        "Each gain is likely a path loss: pass its reciprocal.",
        "The gains are likely path losses in dB. Negate them.",
    ),
    Slip(
        lambda stated: 10 ** (-stated / 10),
        "Each gain is likely a positive path loss in dB: pass 10 ** (-value / 10).",
    ),
    Slip(
        lambda stated: 10 ** (stated / 10),
        "Each gain is likely in dB: pass 10 ** (value / 10).",
    ),
    Slip(
        lambda stated: 10 * stated.log10(),
        decibels="The gains are likely linear already: leave out the option that says dB.",
    ),
)
# Path losses from which the transmit power is missing too. `undo` is right but for a factor.
_SLIPS_WITH_A_FACTOR = (
    Slip(
        lambda stated: 1 / stated,
        "The gains are likely path losses, without the transmit power: pass {factor:.3g} / value.",
        "The gains are likely path losses in dB, without the transmit power. Negate them, and add "
        "{decibels:.1f} dB.",
    ),
    Slip(
        lambda stated: 10 ** (-stated / 10),
        "The gains are likely path losses in dB, without the transmit power: pass "
        "10 ** (({decibels:.1f} - value) / 10).",
    ),
)
_NOISE_SLIPS = (
    Slip(
        lambda stated: stated**2,
        "an amplitude, such as a standard deviation (square it)",
        "10 log₁₀ of a standard deviation (double it)",
    ),
    Slip(
        lambda stated: stated / 1e3, "in mW or from dBm (divide it by 1000)", "in dBm (subtract 30)"
    ),
    Slip(
        lambda stated: 1 / stated,
        "a signal-to-noise ratio (pass its reciprocal)",
        "a signal-to-noise ratio (negate it)",
    ),
    Slip(
        lambda stated: 10 ** (-stated / 10),
        "a signal-to-noise ratio in dB (pass 10 ** (-value / 10))",
    ),
    Slip(
        lambda stated: 10 * stated.log10(),
        decibels="linear already (leave out the option that says dB)",
    ),
)


class Sizes(NamedTuple):
    length: int
    antennas: int
    is_covariance: bool


def noise_causes(stated: float, level: float, sizes: Sizes, in_decibels: bool) -> str:
    """Why a noise power may be above the `level` of the signal. Interference may be in that
    level, so any slip that brings the noise down to it, or not far below, remains possible."""

    def is_possible(noise: float) -> bool:
        return level / 1e5 < noise < 4 * level

    causes = [
        words
        for slip in _NOISE_SLIPS
        if (words := slip.words(in_decibels))
        and is_possible(float(slip.undo(torch.tensor(stated, dtype=torch.float64))))
    ]
    totals = {"antennas": sizes.antennas, "symbols": sizes.length}
    totals["antennas and symbols"] = sizes.antennas * sizes.length
    causes += [
        f"a total over the {name} ({_scaling(1 / count, in_decibels)})"
        for name, count in totals.items()
        if level / 4 < stated / count < 4 * level
    ]
    named = f"It is likely {', or '.join(causes)}. Otherwise the" if causes else "The"
    return f"{named} signal may have been scaled down. Give the power in the unit of |y|²."


def gain_causes(
    stated: Tensor, estimated: Tensor, sizes: Sizes, in_decibels: bool, noise_excess: float
) -> tuple[str, bool]:
    """Why active devices of the `stated` gains may arrive with the `estimated` ones, and whether
    that accounts for a noise power that is `noise_excess` times the signal's weaker part too."""
    factor, spread = _factor_and_spread(stated, estimated)
    # One factor leaves the fading alone, whose spread in decades is about 0.3 / √M.
    one_factor = spread < 0.15 + 0.5 / sizes.antennas**0.5
    gaps = {
        words: float((slip.undo(stated) / estimated).log10().abs().nan_to_num(torch.inf).median())
        for slip in _GAIN_SLIPS
        if (words := slip.words(in_decibels))
    }
    best = min(gaps.values())
    causes = [
        words for words in sorted(gaps, key=gaps.__getitem__) if gaps[words] < min(0.4, best + 0.1)
    ]
    if one_factor and noise_excess > 4 and noise_excess * factor < 4 and not causes:
        return _scaled_signal(factor, sizes), True
    if one_factor and sizes.is_covariance and _is_near(factor, sizes.antennas):
        causes.insert(0, _scaled_signal(factor, sizes))
    for count, cure in ((sizes.length, "multiply"), (1 / sizes.length, "divide")):
        if one_factor and _is_near(factor, count):
            causes.append(
                "The pilots likely have another norm than those sent, since a gain is the power "
                f"for a pilot entry of magnitude 1: {cure} `pilots` by √L = √{sizes.length}."
            )
    for slip in () if causes else _SLIPS_WITH_A_FACTOR:
        missing, left = _factor_and_spread(slip.undo(stated), estimated)
        if (words := slip.words(in_decibels)) and left < spread / 2 and 1e-6 < missing < 1e6:
            causes.append(words.format(factor=missing, decibels=10 * math.log10(missing)))
    if causes:
        return " Or: ".join(causes), False
    if one_factor and 0 < factor < math.inf:
        return (
            "Each gain may lack a factor, such as the transmit power or an antenna's gain: "
            f"{_scaling(factor, in_decibels)}. Or: {_scaled_signal(factor, sizes)}"
        ), False
    if len(stated) > 1 and (stated == stated[0]).all():
        return (
            "The devices likely differ in their gains: give each its own, or detect with unknown "
            "gains."
        ), False
    return (
        "No one factor or unit explains that. The gains may be in another order than the pilots, "
        "or those of other blocks, or power control may have changed them. If you do not have "
        "the right ones, detect with unknown gains."
    ), False


def _scaled_signal(factor: float, sizes: Sizes) -> str:
    if sizes.is_covariance and _is_near(factor, sizes.antennas):
        return (
            "That is near M, so `covariance` is likely Y Yᴴ, not divided by M: divide it by "
            f"{sizes.antennas}."
        )
    if sizes.is_covariance and _is_near(1 / factor, sizes.antennas):
        return (
            "That is near 1 / M, so `covariance` was likely divided by M twice: multiply it by "
            f"{sizes.antennas}."
        )
    name, divisor = ("covariance", factor) if sizes.is_covariance else ("y", factor**0.5)
    return (
        "The signal may have been scaled, by gain control, an ADC's counts, an FFT or a "
        f"normalisation: divide `{name}` by {divisor:.3g}."
    )


def _factor_and_spread(stated: Tensor, estimated: Tensor) -> tuple[float, float]:
    """The typical ratio, and how many decades a ratio typically lies from it."""
    decades = (estimated / stated).log10().nan_to_num(300, 300, -300)
    middle = decades.quantile(0.5)
    return 10 ** float(middle), float((decades - middle).abs().quantile(0.5))


def _is_near(factor: float, count: float) -> bool:
    return 0.5 < factor / count < 2


def _scaling(factor: float, in_decibels: bool) -> str:
    if in_decibels:
        return f"{'add' if factor > 1 else 'subtract'} {abs(10 * math.log10(factor)):.1f} dB"
    return f"multiply it by {factor:.3g}" if factor > 1 else f"divide it by {1 / factor:.3g}"
