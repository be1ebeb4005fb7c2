"""`gfd detectors`: what each built-in detector declares about itself."""

import inspect
from argparse import Namespace
from typing import Any

from gfd_torch import catalogue
from gfd_torch.learned.export import ALIASES, SHIPPED, load_detector
from gfd_torch.reporting.tables import aligned
from gfd_torch.signals import BUILT_IN


def list_detectors(_: Namespace) -> None:
    trained = {name: load_detector(name) for name in SHIPPED if name not in ALIASES}
    print(aligned([_row(name, made) for name, made in (catalogue.CLASSICAL | trained).items()]))


def _row(name: str, made: Any) -> dict[str, str]:
    """Of a classical detector's class, or of a trained detector."""
    kind = made if isinstance(made, type) else type(made)
    is_told = made is kind or made.serves_any_priors  # the others keep their own priors
    takes = inspect.signature(kind).parameters if is_told else ()
    priors = [key + " (optional)" * made.infers_priors for key in takes if key.endswith("_prior")]
    return {
        "name": name,
        "detector": made.label,
        "returns": "probabilities" if made.returns_probabilities else "scores",
        "threshold": f"{made.threshold:g}",
        "APs": "one or many" if "cooperative" in takes else "one",
        "takes": ", ".join(["gains"] * made.needs_gains + priors),
        "signal models": ", ".join(model.__name__ for model in BUILT_IN if made.supports(model)),
    }
