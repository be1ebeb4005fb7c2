"""Argument checks whose messages name the argument and the cure."""

import cmath
import difflib
import functools
import inspect
import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

DECIBEL_HINT = "It is a linear power: if yours is in dB, pass 10 ** (value / 10)."
# An imaginary part below this share of the largest value is rounding, in single precision too.
_ROUNDING = 1e-5

_Callable = TypeVar("_Callable", bound=Callable[..., Any])


class DataWarning(UserWarning):
    """Blocks contradict their own description, so a result from them is probably wrong.

    The usual cause is a power in dB or in the wrong unit. Detectors warn of gross mistakes, and
    `check_data` finds finer ones.

    Examples:
        To stop at such a mistake, make the warning an error:

        >>> import warnings
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> with warnings.catch_warnings(action="error", category=gfd.DataWarning):
        ...     gfd.JointML()(batch.y, batch.pilots, batch.gains, noise_power=1000.0)
        Traceback (most recent call last):
        gfd_torch._checks.DataWarning: ... `noise_power` is too large...
    """


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which carry a shape and nothing to check."""
    return not tensor.is_meta and (type(tensor) is Tensor or not is_fake(tensor))


def as_tensor(name: str, value: Any) -> Tensor:
    """Tensors pass through; Python numbers keep their double precision."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
        return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError):
        raise ValueError(
            f"Expected `{name}` to be a tensor or an array of numbers, but got {value!r:.60}."
        ) from None


def without_rounding(tensor: Tensor) -> Tensor:
    """Its real part, if the rest is only what complex arithmetic leaves behind, as in pᴴ Σ⁻¹ p."""
    if not (tensor.is_complex() and has_values(tensor) and tensor.numel()):
        return tensor
    largest = tensor.real.abs().nan_to_num(0, 0).max()
    lost = tensor.imag.abs().where(tensor.real.isfinite(), 0).max()
    return tensor.real if lost <= _ROUNDING * largest else tensor


def as_real(name: str, value: Any) -> Tensor:
    """As `as_tensor`, but refuses what a cast to a real type would lose part of."""
    tensor = without_rounding(as_tensor(name, value))
    if tensor.is_complex():
        raise ValueError(
            f"Expected `{name}` to be real, but it is complex. Pass its real part or its "
            "magnitude, whichever you mean."
        )
    return tensor


def is_finite(tensor: Tensor) -> bool:
    # A sum is many times cheaper than isfinite, and is finite unless it merely overflowed.
    return (
        not has_values(tensor)
        or cmath.isfinite(tensor.sum().item())
        or bool(tensor.isfinite().all())
    )


def require_finite(name: str, tensor: Tensor) -> None:
    if not is_finite(tensor):
        raise ValueError(
            f"`{name}` holds NaN or infinite values. Remove or repair the entries that have them."
        )


def as_power(name: str, value: Any, *, allow_zero: bool = True) -> Tensor:
    """A real, finite, non-negative tensor."""
    tensor = without_rounding(as_tensor(name, value))
    if tensor.is_complex():
        raise ValueError(f"Expected `{name}` to be real, but it is complex. Pass abs(value) ** 2.")
    require_finite(name, tensor)
    if has_values(tensor) and tensor.numel():
        least = tensor.min().item()
        if least < 0 or (least == 0 and not allow_zero):
            wanted = "non-negative" if allow_zero else "positive"
            raise ValueError(f"Expected `{name}` to be {wanted}, but got {least:g}. {DECIBEL_HINT}")
    return tensor


def require_integer(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"Expected `{name}` to be a whole number {span}, but got {value!r}.")
    return int(value)


def require_number(
    name: str, value: Any, low: float, high: float = math.inf, *, above: bool = False, why: str = ""
) -> float:
    """A finite number in [low, high], or in (low, high] with `above`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and low <= number <= high) or (above and number == low):
        span = f"{'above' if above else 'of at least'} {low:g}"
        span += f" and at most {high:g}" if high < math.inf else ""
        message = f"Expected `{name}` to be a finite number {span}, but got {value!r}. {why}"
        raise ValueError(message.strip())
    return number


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in list(choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"Expected `{name}` to be one of {listed}, but got {value!r}.")


def require_flag(name: str, value: Any) -> bool:
    require_choice(name, value, (True, False))
    return bool(value)


def as_device(name: Any, local_rank: int | None = None) -> torch.device:
    """A CPU or GPU that this machine has, and that can compute in double precision.

    A bare "cuda" means GPU number `local_rank`, if that is given, and no other is opened.
    """
    try:
        device = torch.device(str(name))
        if device.type == "cuda" and device.index is None and local_rank is not None:
            device = torch.device("cuda", local_rank)
        torch.ones(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            "Expected `device` to be cpu, or a CUDA GPU that this machine has, but got "
            f"{name!r}. Torch {torch.__version__} says: {' '.join(str(error).split())[:400]}"
        ) from None
    return device


def complex_dtype(precision: str) -> torch.dtype:
    require_choice("precision", precision, ("single", "double"))
    return torch.complex64 if precision == "single" else torch.complex128


def require_type(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"Expected `{name}` to be of type {kind.__name__}, such as {example}, "
            f"but got {value!r:.60}."
        )


def names_wrong_keywords(**meant: str) -> Callable[[_Callable], _Callable]:
    """Makes a function or a class answer a wrong keyword with the nearest right one.

    `meant` maps keywords that people are likely to try to those that serve the purpose.
    """

    def decorate(target: Any) -> Any:
        is_class = isinstance(target, type)
        function = target.__init__ if is_class else target
        known = list(inspect.signature(target).parameters)

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for wrong in [keyword for keyword in keywords if keyword not in known]:
                near = difflib.get_close_matches(wrong.lower(), [*known, *meant], 1)
                hint = f" Did you mean `{meant.get(near[0], near[0])}`?" if near else ""
                raise TypeError(
                    f"{target.__name__} has no argument `{wrong}`.{hint} It takes "
                    f"{', '.join(known)}."
                )
            return function(*arguments, **keywords)

        if not is_class:
            return checked
        target.__init__ = checked
        return target

    return decorate


def require_scores(who: str, scores: Any, shape: tuple[int, ...], meaning: str) -> None:
    if not isinstance(scores, Tensor) or scores.shape != shape or scores.is_complex():
        got = f"{scores.dtype} {[*scores.shape]}" if isinstance(scores, Tensor) else type(scores)
        raise ValueError(
            f"{who} must return a real tensor of shape {[*shape]}, a {meaning} for each block and "
            f"device, but it returned {got}."
        )
