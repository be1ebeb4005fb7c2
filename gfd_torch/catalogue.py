"""Detectors by name, and building one with the priors that it asks for."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from gfd_torch import detectors
from gfd_torch._exports import by_name
from gfd_torch.learned.export import ALIASES, SHIPPED

CLASSICAL: dict[str, type[detectors.Detector]] = by_name(vars(detectors))
GENIE, TRUE_ACTIVITY, COOPERATIVE = "genie", "true_activity", "_coop"
_NAMES = {*CLASSICAL, *SHIPPED, GENIE, TRUE_ACTIVITY}


class MissingPrior(ValueError):
    """The blocks come with no prior of the kind that a detector asked for."""


def canonical(name: str) -> str:
    """A known name in either spelling, or else the text as it is: a path."""
    plain = name.strip().lower().replace("-", "_")
    return plain if plain.removesuffix(COOPERATIVE) in _NAMES else name


def is_known(name: str) -> bool:
    return canonical(name).removesuffix(COOPERATIVE) in _NAMES


def unknown(name: str) -> ValueError:
    names = [known for known in (*CLASSICAL, *SHIPPED) if known not in ALIASES]
    return ValueError(
        f"There is no detector {name!r}. Choose from {', '.join(names)}, or give "
        "the path of a trained one or of scores. A command also takes mine.py:function."
    )


def build(
    builder: Callable[..., Any],
    offered: Mapping[str, Callable[[], Any]],
    options: Mapping[str, Any],
) -> Any:
    """Calls a class with `options`, and with whichever of the `offered` arguments it takes.

    Those are functions, so that a prior which nobody takes is never asked for. A class that
    `infers_priors` goes without one that is missing.
    """
    parameters = inspect.signature(builder).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for option in options.keys() - parameters.keys():
            raise ValueError(
                f"The detector {builder.__name__} has no option `{option}`. It takes "
                f"{', '.join(parameters) or 'none'}."
            )
    given = {}
    for key in [key for key in offered if key in parameters and key not in options]:
        try:
            given[key] = offered[key]()
        except MissingPrior:
            if not getattr(builder, "infers_priors", False):
                raise
    return builder(**given, **options)
