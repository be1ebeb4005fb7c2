"""A checked config: the points of a study, and what to run at each."""

import copy
from dataclasses import dataclass
from typing import Any

import torch

from gfd_torch._checks import (
    require_choice,
    require_flag,
    require_integer,
    require_number,
    require_type,
)
from gfd_torch.evaluation.contenders import Contender, line_up
from gfd_torch.evaluation.runs import complex_dtype, scenario_from_config, scenario_identity
from gfd_torch.simulation import Scenario

MAX_BLOCKS = 10**7


@dataclass(frozen=True)
class Point:
    value: Any  # of the swept field, or None
    contenders: list[Contender]
    limits: dict[str, int]  # the most blocks for each label


def swept_scenarios(config: dict[str, Any]) -> list[tuple[Any, Scenario]]:
    field, values = config["sweep"]["field"], config["sweep"]["values"]
    if field is None and not values:
        return [(None, scenario_from_config(config["scenario"]))]
    scenario_from_config(config["scenario"])
    nested = [f"activity.{key}" for key in config["scenario"]["activity"]]
    require_choice(
        "sweep.field", field, [*(key for key in config["scenario"] if key != "activity"), *nested]
    )
    if (
        not isinstance(values, list)
        or not values
        or not all(isinstance(v, int | float) for v in values)
    ):
        raise ValueError(
            f"Expected `sweep.values` to be a list of numbers, such as [20,40], but got {values!r}."
        )
    scenarios = []
    for value in values:
        settings = copy.deepcopy(config["scenario"])
        section, _, key = field.rpartition(".")
        (settings[section] if section else settings)[key] = value
        scenarios.append(
            (int(value) if isinstance(value, bool) else value, scenario_from_config(settings))
        )
    return scenarios


class Plan:
    def __init__(self, config: dict[str, Any], device: torch.device) -> None:
        self.device, self.dtype = device, complex_dtype(config["precision"])
        self.seed = require_integer("seed", config["seed"], 0)
        self.batch_size = require_integer("batch_size", config["batch_size"])
        self.tuning_share = require_number("tuning_share", config["tuning_share"], 0, 10)
        self.channels = require_flag("channels", config["channels"])
        self.target = config["target_errors"]
        if self.target is not None:
            require_integer("target_errors", self.target)
        blocks = require_integer("realizations", config["realizations"], 1, MAX_BLOCKS)
        fewer = min(
            blocks, require_integer("cooperative_realizations", config["cooperative_realizations"])
        )
        only = config["sweep"]["only"]
        require_type("sweep.only", only, dict, "{ep_coop: [40]}")
        for values in only.values():
            require_type("sweep.only", values, list, "{ep_coop: [40]}")

        listed = config["detectors"], config["extra_detectors"]
        entries = [e for part in listed for e in (part if isinstance(part, list) else [part])]
        self.field, self.points, described = config["sweep"]["field"], [], []
        for value, scenario in swept_scenarios(config):
            everyone = line_up(entries, scenario, device)
            contenders = [c for c in everyone if c.label not in only or value in only[c.label]]
            limits = {
                c.label: fewer if c.scenario.num_aps > scenario.num_aps else blocks
                for c in contenders
            }
            self.points.append(Point(value, contenders, limits))
            detectors = {c.label: c.identity for c in contenders}
            described.append(
                {"scenario": scenario_identity(scenario), "detectors": detectors, "blocks": limits}
            )
        keys = ("seed", "precision", "tuning_share", "target_errors", "channels")
        self.identity = {key: config[key] for key in keys} | {
            "device": device.type,
            "points": described,
        }
