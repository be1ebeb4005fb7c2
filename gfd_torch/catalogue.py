"""Detectors by name, as the commands offer them."""

import inspect
import os
from collections.abc import Callable
from typing import Any

from gfd_torch import detectors
from gfd_torch.learned.export import SHIPPED, load_detector
from gfd_torch.priors import ActivityPrior, InterferencePrior

CLASSICAL: dict[str, type[detectors.Detector]] = {
    "covariance_ml": detectors.CovarianceML,
    "joint_ml": detectors.JointML,
    "joint_map": detectors.JointMAP,
    "group_lasso": detectors.GroupLasso,
    "nnls": detectors.NNLS,
    "amp": detectors.AMP,
    "ep": detectors.EP,
}


def canonical(name: str) -> str:
    """A known name in either spelling, or else the text as it is: a path."""
    plain = name.strip().lower().replace("-", "_")
    return plain if plain.removesuffix("_coop") in {*CLASSICAL, *SHIPPED, "genie"} else name


def takes(name: str, argument: str) -> bool:
    return name in CLASSICAL and argument in inspect.signature(CLASSICAL[name]).parameters


def make_detector(
    name: str,
    cooperative: bool,
    activity_prior: Callable[[], ActivityPrior],
    interference_prior: Callable[[], InterferencePrior],
    **options: Any,
) -> detectors.Detector:
    """Builds a classical detector, asking only for the priors it takes, or loads a trained one.

    One that cannot cooperate comes back with `cooperative=False`.
    """
    if name not in CLASSICAL and name not in SHIPPED and not os.path.exists(name):
        raise ValueError(
            f"There is no detector {name!r}. Choose from {', '.join([*CLASSICAL, *SHIPPED])}, or "
            "give the path of a trained one."
        )
    for option in options:
        if not takes(name, option):
            raise ValueError(f"The detector {name} has no option `{option}`. See docs/api.md.")
    if name not in CLASSICAL:
        return load_detector(name)
    offered: dict[str, Callable[[], Any]] = {
        "cooperative": lambda: cooperative,
        "activity_prior": activity_prior,
        "interference_prior": interference_prior,
    }
    return CLASSICAL[name](
        **{key: get() for key, get in offered.items() if takes(name, key)} | options
    )
