"""A scenario as a source of blocks."""

import difflib
from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from typing import Any

from torch import Tensor

from gfd_torch._fingerprint import fingerprint
from gfd_torch.detectors.plausibility import CHECKED_BLOCKS, denials, sample_of
from gfd_torch.priors.records import ACTIVITY_KEYS, activity_from_keys
from gfd_torch.signals import Combined
from gfd_torch.simulation import Batch, Hexagons, LinkBudget, Payload, Scenario, Truth
from gfd_torch.simulation.layouts import Planar
from gfd_torch.simulation.parts import FADING_KEYS, PARTS, part_from_record, part_to_record
from gfd_torch.sources.base import Drawing, Source

SCENARIO_PARTS = ("activity", *PARTS)


class Simulated(Source):
    scenario: Scenario

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.cooperative = scenario, scenario.cooperative
        self.signal = scenario.signal_model
        self.payload, self.has_data = scenario.payload, scenario.payload is not None
        self.num_aps, self.pilot_length = scenario.num_aps, scenario.pilot_length
        self.total_devices, self.scored_devices = scenario.total_devices, scenario.num_devices
        self.activity_prior = scenario.activity_prior
        self.interference_prior = scenario.interference_prior

    def draw(self, split: str, blocks: range, how: Drawing) -> tuple[Batch, Truth]:
        sample = self.scenario.sample_with_truth
        return sample(len(blocks), start=blocks.start, split=split, **vars(how))

    def identity(self) -> dict[str, Any]:
        record = self.scenario.to_record()
        if isinstance(record["pilots"], list):
            record.pop("normalise_pilots", None)  # the pilots themselves show it
            record["pilots"] = fingerprint(record["pilots"])
        if callable(self.scenario.fading):
            record["fading"] = self.checksum()
        if self.signal.own:
            record["signal"]["blocks"] = self.checksum()
        if "devices" in record.get("layout", {}):
            record["layout"] = fingerprint(record["layout"])
        return {"scenario": record}

    def notes(self) -> list[str]:
        """What `check_data` would say of its fading, without the figures, which vary in a sweep."""
        if self.scenario.fading is None:
            return []
        batch = self.scenario.sample(CHECKED_BLOCKS, split="tune")
        sample = sample_of(*batch[:4], self.cooperative, None, self.signal)
        return [f"{denial.fact}. {denial.cure}" for denial in denials(sample, self.signal)]

    def has_genie(self) -> bool:
        scenario = self.scenario
        return self.signal.has_genie and not (
            scenario.fading or scenario.adc_bits or scenario.gain_error_db
        )

    def with_cooperation(self, cooperative: bool) -> Source:
        if cooperative == self.cooperative or isinstance(self.scenario.layout, Planar):
            return super().with_cooperation(cooperative)
        pilots = self.scenario.pilots
        if isinstance(pilots, Tensor):
            pilots = pilots[:, : self.scored_devices * self.signal.choices]
        return Simulated(replace(self.scenario, cooperative=cooperative, pilots=pilots))


def changed_scenario(
    scenario: Scenario, values: Mapping[str, Any], labels: Collection[str] = ()
) -> Scenario:
    """With some fields changed at once, or keys of its parts, as in "activity.p".

    A whole part is given as its object, or as a dict of its keys. The `labels` of a study's
    detectors serve the message for an unknown key.
    """
    keys: dict[str, Any] = {
        "activity": ACTIVITY_KEYS,
        "signal": [key for key in scenario.signal_model.settings() if key != "model"],
        "fading": FADING_KEYS,
        "layout": [item.name for item in fields(scenario.layout or Hexagons)],  # type: ignore[arg-type]
        "link_budget": [item.name for item in fields(LinkBudget) if scenario.link_budget],
        "payload": [item.name for item in fields(Payload)],
    }
    known = [item.name for item in fields(scenario)]
    known += [f"{part}.{key}" for part, names in keys.items() for key in names]
    for field in values.keys() - known:
        options = [f"{label}.{field.rpartition('.')[2]}" for label in labels if "." in field]
        close = difflib.get_close_matches(
            field, [*known, *options, *["iterations"] * bool(labels)], 1
        )
        raise ValueError(
            f"A scenario has no key `{field}` (`sweep.field`). "
            + (f"Did you mean `{close[0]}`? " if close else "")
            + f"It has {', '.join(known)}."
            + " A detector's option is written label.option." * bool(labels)
        )
    changes = {field: value for field, value in values.items() if "." not in field}
    for part in keys:
        own = {k.partition(".")[2]: v for k, v in values.items() if k.startswith(f"{part}.")}
        whole = changes.get(part, getattr(scenario, part))
        if own or isinstance(whole, Mapping):
            changes[part] = _changed_part(part, whole, own)
    # Only in hexagons is `cooperative` the user's choice. Any other layout sets it.
    layouts = (scenario.layout, changes["layout"]) if "layout" in changes else ()
    derived: Any = {"cooperative": False} if any(isinstance(one, Planar) for one in layouts) else {}
    return replace(scenario, **derived | changes)


def _changed_part(part: str, whole: Any, changes: Mapping[str, Any]) -> Any:
    """`whole` is the part's object, or a dict of its keys."""
    is_keys = isinstance(whole, Mapping)
    if part == "activity":
        prior = activity_from_keys({**(whole if is_keys else whole.arguments()), **changes})
        if changes.get("p") is not None and "p" not in prior.arguments():
            raise ValueError(
                f"A {type(prior).__name__} has no `p`, so `activity.p` would change nothing. Vary "
                f"`activity.{next(iter(prior.arguments()))}`, or use an IndependentPrior."
            )
        return prior
    if not is_keys:
        whole = Combined.of(whole).settings() if part == "signal" else part_to_record(part, whole)
    return part_from_record(part, {**(whole or {}), **changes})
