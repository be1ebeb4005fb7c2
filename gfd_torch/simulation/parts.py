"""A scenario's parts as plain data, for configs and stored files."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

from gfd_torch._checks import require_choice, require_type
from gfd_torch.signals import Combined
from gfd_torch.simulation.fading import CorrelatedFading, LocalScattering
from gfd_torch.simulation.layouts import CellFree, Disc, Hexagons, Positions
from gfd_torch.simulation.link_budget import LinkBudget
from gfd_torch.simulation.payload import Payload

PARTS = ("layout", "link_budget", "fading", "signal", "payload")
_CLASSES = {"link_budget": LinkBudget, "fading": CorrelatedFading, "payload": Payload}
_LAYOUTS = {"hexagons": Hexagons, "disc": Disc, "cell_free": CellFree, "positions": Positions}
_EXPONENTIAL_KEYS = tuple(item.name for item in fields(CorrelatedFading))
_SCATTERING_KEYS = tuple(item.name for item in fields(LocalScattering))
FADING_KEYS = _EXPONENTIAL_KEYS + _SCATTERING_KEYS
OWN_FADING = {"own": True}


def part_to_record(name: str, part: Any) -> dict[str, Any] | None:
    if part is None or isinstance(part, Hexagons):
        return None
    if name == "signal":
        return Combined.of(part).keys() or None
    if callable(part):
        return OWN_FADING
    record = {key: _plain(value) for key, value in asdict(part).items()}
    kinds = [kind for kind, cls in _LAYOUTS.items() if type(part) is cls]
    return {"kind": kinds[0]} | record if kinds else record


def part_from_record(name: str, record: Any) -> Any:
    """Keys that are None keep their defaults, and a part with no other key is left out."""
    if record is None or (name == "fading" and callable(record)):
        return record
    require_type(f"scenario.{name}", record, Mapping, "{key: value}")
    keys = {key: value for key, value in record.items() if value is not None}
    if not keys:
        return None
    if name == "signal":
        return tuple(Combined.of(keys).parts()) or None
    if keys == OWN_FADING:
        raise ValueError("This scenario had a fading function, which a record cannot hold.")
    cls: Any = _CLASSES.get(name)
    if name == "fading" and keys.keys() & _SCATTERING_KEYS:
        for key in keys.keys() & _EXPONENTIAL_KEYS:
            raise ValueError(
                f"`fading.{key}` is for the exponential model, and `spread_deg` and `rows` are "
                "for local scattering. Set the keys of one of them."
            )
        cls = LocalScattering
    if cls is None:
        require_choice("layout.kind", kind := keys.pop("kind", None), _LAYOUTS)
        cls = _LAYOUTS[kind]
    for key in keys:
        require_choice(f"{name} key", key, [item.name for item in fields(cls)])
    try:
        return cls(**keys)
    except TypeError as error:
        raise ValueError(f"The keys of `{name}` do not fit: {error}.") from None


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return value.item() if hasattr(value, "item") else value
