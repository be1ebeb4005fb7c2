"""A scenario as a source of blocks."""

from dataclasses import fields, replace
from typing import Any

from gfd_torch._checks import require_choice
from gfd_torch._fingerprint import fingerprint
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.priors.records import ACTIVITY_KEYS, activity_from_keys
from gfd_torch.simulation import Batch, Scenario, Truth
from gfd_torch.sources.base import Drawing, Source


class Simulated(Source):
    scenario: Scenario

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.cooperative = scenario, scenario.cooperative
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
        record.pop("normalise_pilots", None)  # the pilots themselves show it
        pilots = record["pilots"] and fingerprint(record["pilots"])
        return {"scenario": record | {"pilots": pilots}}

    def activity_prior(self) -> ActivityPrior:
        return self.scenario.activity_prior()

    def interference_prior(self) -> InterferencePrior:
        return self.scenario.interference_prior()

    def with_cooperation(self, cooperative: bool) -> Source:
        if cooperative == self.cooperative:
            return self
        pilots = self.scenario.pilots
        own = None if pilots is None else pilots[:, : self.scored_devices]
        return Simulated(replace(self.scenario, cooperative=cooperative, pilots=own))


def scenario_with(scenario: Scenario, field: str, value: Any) -> Scenario:
    """With one field changed, or one argument of its prior, as in "activity.p"."""
    own = [item.name for item in fields(scenario) if item.name != "activity"]
    require_choice("sweep.field", field, [*own, *(f"activity.{key}" for key in ACTIVITY_KEYS)])
    if field in own:
        return replace(scenario, **{field: value})
    keys = scenario.activity.arguments() | {field.removeprefix("activity."): value}
    return replace(scenario, activity=activity_from_keys(keys))
