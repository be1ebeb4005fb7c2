"""Rounding a figure and its interval, in one notation, so that no small rate reads as zero."""

import math

# A figure below this takes a power of ten.
_SMALL = 1e-3


def rounded(value: float, *interval: float) -> tuple[list[str], int]:
    """The digits of a value and of its interval's ends, and the power of ten that they share.

    There are more than three significant ones where the interval is narrower than that, or
    where a share just short of 1 would read as 1.
    """
    numbers = (value, *interval)
    if all(isinstance(number, int) for number in numbers):
        return [str(number) for number in numbers], 0
    sizes = [abs(number) for number in (value, *interval[::-1]) if 0 < abs(number) < math.inf]
    size = sizes[0] if sizes else 0
    power = _magnitude(size) if 0 < size < _SMALL else 0
    decimals = 2 - (_magnitude(size) - power)
    for gap in (1 - value, max(numbers) - min(numbers)):
        if 1e-7 * size < gap < size:
            decimals = max(decimals, power - math.floor(math.log10(gap)))
    decimals = max(decimals, 0)
    return [f"{number / 10**power:.{decimals}f}" if number else "0" for number in numbers], power


def as_text(value: float, *interval: float) -> str:
    """Such as 0.0123 or 2.0e-06. With an interval, that alone, in the value's notation."""
    if 0 < abs(value or max(interval, default=0)) < _SMALL:
        texts = [f"{number:.1e}" if number else "0" for number in (value, *interval)]
    else:
        texts, _ = rounded(value, *interval)
    return " to ".join(texts[1:]) or texts[0]


def _magnitude(size: float) -> int:
    """The power of ten, after rounding."""
    return int(f"{size:.2e}".partition("e")[2])
