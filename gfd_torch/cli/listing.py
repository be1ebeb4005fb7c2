"""`gfd detectors`: what each built-in detector declares about itself."""

import inspect
from argparse import Namespace

from gfd_torch import catalogue
from gfd_torch.learned.export import ALIASES, SHIPPED, load_detector
from gfd_torch.reporting.tables import aligned
from gfd_torch.signals import BUILT_IN


def list_detectors(_: Namespace) -> None:
    rows = []
    for name, made in (
        catalogue.CLASSICAL | {name: load_detector(name) for name in SHIPPED if name not in ALIASES}
    ).items():
        is_told = isinstance(made, type) or made.serves_any_priors  # the others keep their own
        takes = (
            inspect.signature(made if isinstance(made, type) else type(made)).parameters
            if is_told
            else ()
        )
        priors = [
            key + " (optional)" * made.infers_priors for key in takes if key.endswith("_prior")
        ]
        needs = ["gains"] * made.needs_gains + priors
        rows.append(
            {
                "name": name,
                "detector": made.label,
                "returns": "probabilities" if made.returns_probabilities else "scores",
                "threshold": f"{made.threshold:g}",
                "APs": "one or many" if "cooperative" in takes else "one",
                "takes": ", ".join(needs),
                "signal models": ", ".join(
                    kind.__name__ for kind in BUILT_IN if made.supports(kind)
                ),
            }
        )
    print(aligned(rows))
