"""A scenario as a source of blocks."""

from dataclasses import fields, replace
from typing import Any

from torch import Tensor

from gfd_torch._checks import require_choice
from gfd_torch._fingerprint import fingerprint
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.priors.records import ACTIVITY_KEYS, activity_from_keys
from gfd_torch.simulation import Batch, Hexagons, LinkBudget, Scenario, Truth
from gfd_torch.simulation.layouts import Planar
from gfd_torch.simulation.parts import part_from_record, part_to_record
from gfd_torch.sources.base import Drawing, Source


class Simulated(Source):
    scenario: Scenario

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.cooperative = scenario, scenario.cooperative
        self.signal = scenario.signal_model
        self.num_aps, self.pilot_length = scenario.num_aps, scenario.pilot_length
        self.total_devices, self.scored_devices = scenario.total_devices, scenario.num_devices

    def draw(self, split: str, blocks: range, how: Drawing) -> tuple[Batch, Truth]:
        return self.scenario.sample_with_truth(
            len(blocks),
            how.seed,
            start=blocks.start,
            split=split,
            device=how.device,
            dtype=how.dtype,
            channels=how.channels,
        )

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

    def has_genie(self) -> bool:
        scenario = self.scenario
        return self.signal.has_genie and not (
            scenario.fading or scenario.adc_bits or scenario.gain_error_db
        )

    def activity_prior(self) -> ActivityPrior:
        return self.scenario.activity_prior()

    def interference_prior(self) -> InterferencePrior:
        return self.scenario.interference_prior()

    def with_cooperation(self, cooperative: bool) -> Source:
        if cooperative == self.cooperative or isinstance(self.scenario.layout, Planar):
            return super().with_cooperation(cooperative)
        pilots = self.scenario.pilots
        if isinstance(pilots, Tensor):
            pilots = pilots[:, : self.scored_devices * self.signal.choices]
        return Simulated(replace(self.scenario, cooperative=cooperative, pilots=pilots))


def scenario_with(scenario: Scenario, field: str, value: Any) -> Scenario:
    """With one field changed, or one key of a part, as in "activity.p" or "layout.radius"."""
    keys: dict[str, Any] = {
        "activity": ACTIVITY_KEYS,
        "signal": [key for key in scenario.signal_model.settings() if key != "model"],
        "fading": ["correlation"],
        "layout": [item.name for item in fields(scenario.layout or Hexagons)],  # type: ignore[arg-type]
        "link_budget": [item.name for item in fields(LinkBudget) if scenario.link_budget],
    }
    own = [item.name for item in fields(scenario) if item.name not in keys]
    nested = [f"{part}.{key}" for part, names in keys.items() for key in names]
    require_choice("sweep.field", field, [*own, *nested])
    part, _, key = field.partition(".")
    if part == "activity":
        value = activity_from_keys(scenario.activity.arguments() | {key: value})
    elif part == "signal":
        value = part_from_record(part, scenario.signal_model.settings() | {key: value})
    elif key:
        record = part_to_record(part, getattr(scenario, part)) or {}
        value = part_from_record(part, record | {key: value})
    # A layout with several APs set `cooperative` itself, and will again if it still has them.
    derived: Any = {"cooperative": False} if part == "layout" else {}
    return replace(scenario, **{part: value}, **derived)
