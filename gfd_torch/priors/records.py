"""Priors as plain data, for configs and stored files."""

from collections.abc import Mapping
from typing import Any

from gfd_torch._checks import require_choice
from gfd_torch.priors.base import Prior
from gfd_torch.priors.fixed_count import FixedCountPrior
from gfd_torch.priors.groups import GroupPrior, PairPrior
from gfd_torch.priors.independent import IndependentPrior
from gfd_torch.priors.interference import InterferencePrior
from gfd_torch.priors.mvb import MVBPrior

KINDS: dict[str, type[Prior]] = {
    "independent": IndependentPrior,
    "pairs": PairPrior,
    "groups": GroupPrior,
    "count": FixedCountPrior,
    "mvb": MVBPrior,
    "interference": InterferencePrior,
}
_KIND_BY_KEY = {
    "correlation": "pairs",
    "group_size": "groups",
    "groups": "groups",
    "coefficients": "mvb",
    "count": "count",
}
ACTIVITY_KEYS = ("p", *_KIND_BY_KEY, "epsilon")


def prior_to_record(prior: Prior) -> dict[str, Any]:
    for kind, cls in KINDS.items():
        if type(prior) is cls:
            return {"kind": kind, **prior.arguments()}
    raise ValueError(f"{type(prior).__name__} cannot be stored: add it to priors.records.KINDS.")


def prior_from_record(record: Mapping[str, Any]) -> Any:
    """The inverse of `prior_to_record`. Keys set to None are left at their defaults."""
    arguments = {key: value for key, value in record.items() if value is not None}
    kind = arguments.pop("kind", None)
    require_choice("activity.kind", kind, KINDS)
    try:
        return KINDS[kind](**arguments)
    except TypeError as error:
        raise ValueError(f"The keys do not fit a prior of kind {kind!r}: {error}.") from None


def activity_from_keys(keys: Mapping[str, Any]) -> Any:
    """The keys that are set decide the kind of prior: `correlation` makes pairs, and so on."""
    given = {key: value for key, value in keys.items() if value is not None}
    kinds = [kind for key, kind in _KIND_BY_KEY.items() if key in given] or ["independent"]
    if kinds in (["mvb"], ["count"]):
        given.pop("p", None)
    return prior_from_record({"kind": kinds[0], **given})
