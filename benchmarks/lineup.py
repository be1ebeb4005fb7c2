"""Every detector on every preset: a table to send us, above all from a GPU.

Usage: python benchmarks/lineup.py [--device cuda] [--threads 1] [--blocks 1] [PRESET ...]
"""

import argparse
import platform
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from measure import seconds

import gfd_torch as gfd
from gfd_torch import catalogue
from gfd_torch._checks import as_device
from gfd_torch.evaluation.curve import Curve
from gfd_torch.learned.export import ALIASES, SHIPPED
from gfd_torch.reporting.tables import aligned
from gfd_torch.simulation.presets import presets
from gfd_torch.sources.simulated import Simulated

SETUPS = {name: gfd.Scenario.preset(name) for name in presets()}
SETUPS["seven_aps"] = replace(SETUPS["paper"], cooperative=True)
# Pilot entries over all APs and blocks, which sets how many blocks a set-up gets.
_VALUES = {"cpu": 4e6, "cuda": 6e7}


def detectors(name: str, device: torch.device) -> Iterator[tuple[str, gfd.Detector]]:
    scenario = SETUPS[name]
    offered = (source := Simulated(scenario)).offers()
    for cls in catalogue.CLASSICAL.values():
        if (detector := catalogue.build(cls, offered, {})).cooperative == scenario.cooperative:
            yield cls.label, detector
    if device.type == "cpu":
        yield "Joint MAP, torch", catalogue.build(gfd.JointMAP, offered, {"backend": "torch"})
    for shipped in sorted(SHIPPED.keys() - ALIASES.keys()):
        if (trained := gfd.load_detector(shipped)).serves_any_priors:
            yield trained.label, trained.with_priors(**source.priors())
        elif trained.scenario == scenario:
            yield trained.label, trained


def milliseconds(call: Any, device: torch.device, blocks: int) -> str:
    def waited() -> None:
        call()
        if device.type == "cuda":
            torch.cuda.synchronize(device)

    return f"{1e3 * seconds(waited, 2) / blocks:.3g}"


@torch.no_grad()
def rows(name: str, device: torch.device, factor: float) -> Iterator[dict[str, str]]:
    scenario, scored = SETUPS[name], SETUPS[name].num_devices
    size = scenario.num_aps * scenario.pilot_length * scenario.total_devices
    blocks = max(round(factor * min(_VALUES.get(device.type, 6e7) / size, 1000)), 2)
    draw = partial(scenario.sample, blocks, device=device, dtype=torch.complex64)
    y, pilots, gains, noise, active = draw()
    place = {"Set-up": name, "Blocks": str(blocks)}
    yield place | {
        "Detector": "(simulating)",
        "ms per block": milliseconds(draw, device, blocks),
        "Error": "",
    }
    for label, detector in detectors(name, device):
        call = partial(detector.to(device), y, pilots, gains, noise)
        curve = Curve(*(part[:, :scored].numpy(force=True) for part in (call().activity, active)))
        error = f"{curve.wrong(curve.best().middle()).mean():.5f}"
        yield place | {
            "Detector": label,
            "ms per block": milliseconds(call, device, blocks),
            "Error": error,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="*", metavar="PRESET", help=", ".join(SETUPS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--blocks", type=float, default=1.0, help="a factor on their number")
    arguments = parser.parse_args()
    for name in set(arguments.presets) - SETUPS.keys():
        parser.error(f"there is no preset {name!r}. Choose from {', '.join(SETUPS)}")
    try:
        device = as_device(arguments.device)
    except ValueError as error:
        parser.error(str(error))
    torch.set_num_threads(arguments.threads)
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(f"{hardware}, {arguments.threads} thread(s), torch {torch.__version__}")
    for name in arguments.presets or SETUPS:
        print("\n" + aligned(list(rows(name, device, arguments.blocks))), flush=True)


if __name__ == "__main__":
    main()
