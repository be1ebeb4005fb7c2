"""The detectors of a study, bound to one scenario."""

import hashlib
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gfd_torch._checks import require_type
from gfd_torch.catalogue import CLASSICAL, canonical, make_detector
from gfd_torch.detectors import AMP, EP, Detector, estimate_channels, genie_posterior
from gfd_torch.evaluation.channels import channel_errors
from gfd_torch.evaluation.statistics import GRID, block_errors
from gfd_torch.learned.export import SHIPPED
from gfd_torch.simulation import Batch, Scenario, Truth

COOPERATIVE = "_coop"


@dataclass(frozen=True)
class Contender:
    label: str
    scenario: Scenario  # the network that its blocks come from: one AP or seven
    detector: Detector | None  # None is the genie
    identity: Any  # plain data that changes if the detector does

    @property
    def is_posterior(self) -> bool:
        """Whether it is scored at 0.5, with no threshold to tune."""
        return self.detector is None or isinstance(self.detector, AMP | EP)

    def warm_up(self, batch: Batch) -> None:
        """One untimed block, so that compiling and other first-call costs stay out of the times."""
        if self.detector is not None:
            self.detector(batch.y[0], batch.pilots[0], batch.gains[0], batch.noise_power)

    def score(self, batch: Batch, truth: Truth) -> dict[str, np.ndarray]:
        """What each block adds to the tally, on the typical cell."""
        scored, cooperative = slice(self.scenario.num_devices), self.scenario.cooperative
        start = time.perf_counter()
        with torch.no_grad():
            if self.detector is None:
                prior = self.scenario.activity_prior()
                scores = genie_posterior(
                    *batch,
                    truth.interference,
                    prior,
                    cooperative=cooperative,
                    scored_devices=scored.stop,
                )
                converged, threshold = torch.ones(len(scores)), 0.5
            else:
                scores, _, _, converged = self.detector(*batch[:4])
                threshold = self.detector.threshold
        converged = converged.bool().cpu()  # also waits for an accelerator to finish
        seconds = (time.perf_counter() - start) / len(scores)
        active = batch.activity[:, scored]
        record = {
            "errors": block_errors(scores[:, scored], active, torch.from_numpy(GRID)).int(),
            "active": active.sum(1),
            "converged": converged,
            "seconds": torch.full((len(scores),), seconds),
        }
        if truth.channels is not None:
            # Every detector's decisions get the same receiver, told the interference's mean.
            # The genie's has the true activity.
            level = self.scenario.interference_prior().mean[..., None].expand(batch.y.shape[1:-1])
            decided = batch.activity if self.detector is None else scores >= threshold
            estimate = estimate_channels(*batch[:4], decided, level, cooperative=cooperative)
            pair = [part[:, 0] if cooperative else part for part in (estimate, truth.channels)]
            record["channel_error"] = channel_errors(*(part[:, scored] for part in pair))
        return {key: value.numpy(force=True) for key, value in record.items()}


def line_up(entries: list[Any], scenario: Scenario, device: torch.device) -> list[Contender]:
    """Each entry is a name, a path, or a mapping with `name`, an optional `label`, and options.
    The genie joins for each number of APs in use."""
    if not entries:
        raise ValueError("`detectors` is empty. Give a list, as in detectors=[joint_ml,joint_map].")
    contenders = [_contender(entry, scenario, device) for entry in entries]
    for cooperative in sorted({contender.scenario.cooperative for contender in contenders}):
        label = "genie" + COOPERATIVE * (cooperative and not scenario.cooperative)
        label += "_one_ap" * (scenario.cooperative and not cooperative)
        if all(contender.label != label for contender in contenders):
            contenders.append(Contender(label, _network(scenario, cooperative), None, "genie"))
    labels = [contender.label for contender in contenders]
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"`detectors` repeats a name: {labels}. Tell them apart with {{name: ..., label: ...}}."
        )
    return contenders


def _contender(entry: Any, scenario: Scenario, device: torch.device) -> Contender:
    options = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
    require_type("detectors", options.get("name"), str, "[joint_ml,joint_map]")
    full_name = canonical(options.pop("name"))
    label = str(options.pop("label", full_name))
    forced = full_name.removesuffix(COOPERATIVE) in {*CLASSICAL, "genie"} and full_name.endswith(
        COOPERATIVE
    )
    name = full_name.removesuffix(COOPERATIVE) if forced else full_name
    network = _network(scenario, forced or scenario.cooperative)
    if name == "genie":
        return Contender(label, network, None, name)
    detector = make_detector(
        name, network.cooperative, network.activity_prior, network.interference_prior, **options
    )
    if forced and not detector.cooperative:
        raise ValueError(f"{name} has no cooperative form. Use it without {COOPERATIVE}.")
    weights = None if name in CLASSICAL else SHIPPED.get(name, Path(name)).read_bytes()
    identity = hashlib.sha256(weights).hexdigest()[:16] if weights else [full_name, options]
    return Contender(label, _network(scenario, detector.cooperative), detector.to(device), identity)


def _network(scenario: Scenario, cooperative: bool) -> Scenario:
    if cooperative == scenario.cooperative:
        return scenario
    pilots = None if scenario.pilots is None else scenario.pilots[:, : scenario.num_devices]
    return replace(scenario, cooperative=cooperative, pilots=pilots)
