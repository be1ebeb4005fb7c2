"""The slips that would explain a wrong power, each with its cure in the user's own unit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# What the stated power is likely to be, and the function that turns it into the right one. Each
# table has the slips of a user who states linear powers, and of one who states them in dB.
Slips = dict[str, dict[str, Callable[[Tensor], Tensor]]]

_GAIN_SLIPS: Slips = {
    "linear": {
        "an amplitude: square it": torch.square,
        "a power that was squared: take its square root": torch.sqrt,
        "in mW or from dBm, with `y` in √W: divide it by 1000, to subtract 30 dB": lambda power: (
            power / 1e3
        ),
        "in W, with `y` in √mW: multiply it by 1000, to add 30 dB": lambda power: power * 1e3,
        "a path loss: pass its reciprocal": torch.reciprocal,
        "a positive path loss in dB: pass 10 ** (-value / 10)": lambda db: 10 ** (-db / 10),
        "in dB: pass 10 ** (value / 10)": lambda db: 10 ** (db / 10),
    },
    "dB": {
        "10 log₁₀ of an amplitude: double them": torch.square,
        "20 log₁₀ of a power: halve them": torch.sqrt,
        "in dBm, with `y` in √W: subtract 30 dB": lambda power: power / 1e3,
        "in dBW, with `y` in √mW: add 30 dB": lambda power: power * 1e3,
        "path losses in dB. Negate them": torch.reciprocal,
        "linear already: leave out the option that says dB": lambda power: 10 * power.log10(),
    },
}
# Path losses from which the transmit power is missing too. These are undone but for a factor.
_LOSS_SLIPS: Slips = {
    "linear": {
        "path losses, without the transmit power: pass {factor:.3g} / value": torch.reciprocal,
        "path losses in dB, without the transmit power: "
        "pass 10 ** (({decibels:.1f} - value) / 10)": lambda db: 10 ** (-db / 10),
    },
    "dB": {
        "path losses in dB, without the transmit power. "
        "Negate them, and add {decibels:.1f} dB": torch.reciprocal,
    },
}
_NOISE_SLIPS: Slips = {
    "linear": {
        "an amplitude, such as a standard deviation (square it)": torch.square,
        "in mW or from dBm (divide it by 1000)": lambda power: power / 1e3,
        "a signal-to-noise ratio (pass its reciprocal)": torch.reciprocal,
        "a signal-to-noise ratio in dB (pass 10 ** (-value / 10))": lambda db: 10 ** (-db / 10),
    },
    "dB": {
        "10 log₁₀ of a standard deviation (double it)": torch.square,
        "in dBm (subtract 30)": lambda power: power / 1e3,
        "a signal-to-noise ratio (negate it)": torch.reciprocal,
        "linear already (leave out the option that says dB)": lambda power: 10 * power.log10(),
    },
}


class Sizes(NamedTuple):
    length: int
    antennas: int
    is_covariance: bool


def noise_causes(stated: float, level: float, sizes: Sizes, unit: str) -> str:
    """Why a noise power may be above the `level` of the signal. Interference may be in that
    level, so any slip that brings the noise down to it, or not far below, remains possible."""
    power = torch.tensor(stated, dtype=torch.float64)
    slips = _NOISE_SLIPS[unit].items()
    causes = [words for words, undo in slips if level / 1e5 < undo(power) < 4 * level]
    totals = {"antennas": sizes.antennas, "symbols": sizes.length}
    totals["antennas and symbols"] = sizes.antennas * sizes.length
    causes += [
        f"a total over the {name} ({_scaling(1 / count, unit)})"
        for name, count in totals.items()
        if level / 4 < stated / count < 4 * level
    ]
    named = f"It is likely {', or '.join(causes)}. Otherwise the" if causes else "The"
    return f"{named} signal may have been scaled down. Give the power in the unit of |y|²."


def gain_causes(
    stated: Tensor, estimated: Tensor, sizes: Sizes, unit: str, noise_excess: float
) -> tuple[str, bool]:
    """Why active devices of the `stated` gains may arrive with the `estimated` ones, and whether
    that accounts for a noise power that is `noise_excess` times the signal's weaker part too."""
    factor, spread = _factor_and_spread(stated, estimated)
    # One factor leaves the fading alone, whose spread in decades is about 0.3 / √M.
    one_factor = spread < 0.15 + 0.5 / sizes.antennas**0.5
    subject = "The gains are" if unit == "dB" else "Each gain is"
    gaps = {
        words: float((undo(stated) / estimated).log10().abs().nan_to_num(torch.inf).median())
        for words, undo in _GAIN_SLIPS[unit].items()
    }
    nearest = [words for words in gaps if gaps[words] < min(0.4, min(gaps.values()) + 0.1)]
    causes = [f"{subject} likely {words}." for words in sorted(nearest, key=gaps.__getitem__)]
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
    for words, undo in () if causes else _LOSS_SLIPS[unit].items():
        missing, left = _factor_and_spread(undo(stated), estimated)
        if left < spread / 2 and 1e-6 < missing < 1e6:
            filled = words.format(factor=missing, decibels=10 * math.log10(missing))
            causes.append(f"The gains are likely {filled}.")
    if causes:
        return " Or: ".join(causes), False
    if one_factor and 0 < factor < math.inf:
        return (
            "Each gain may lack a factor, such as the transmit power or an antenna's gain: "
            f"{_scaling(factor, unit)}. Or: {_scaled_signal(factor, sizes)}"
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


def _scaling(factor: float, unit: str) -> str:
    if unit == "dB":
        return f"{'add' if factor > 1 else 'subtract'} {abs(10 * math.log10(factor)):.1f} dB"
    return f"multiply it by {factor:.3g}" if factor > 1 else f"divide it by {1 / factor:.3g}"
