"""`gfd simulate`: labelled blocks, in a form that `gfd detect` reads."""

import math
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import torch

from gfd_torch._checks import require_integer
from gfd_torch.cli.objects import scenario_from
from gfd_torch.cli.settings import files_in, value_of
from gfd_torch.io.writers import ARRAY_FORMATS, check_output
from gfd_torch.reporting import plot_deployment
from gfd_torch.simulation import Scenario
from gfd_torch.sources.saving import require_storable, write_blocks
from gfd_torch.sources.simulated import Simulated

# MATLAB's v7 format holds no variable larger than this.
_MAX_BYTES = 2**31


def simulate(arguments: Namespace) -> None:
    output, blocks, seed = arguments.output, arguments.blocks, arguments.seed
    inputs = files_in(word.partition("=")[2] for word in arguments.settings)
    check_output(output, ARRAY_FORMATS, inputs)
    scenario = scenario_from(_parse(arguments.settings))
    require_storable(scenario.signal_model)
    shapes = scenario.network.shapes(torch.complex128, arguments.channels)
    per_block = 16 * max(math.prod(shape) for shape, _ in shapes.values())
    require_integer("--blocks", blocks, 1, _MAX_BYTES // per_block)
    if arguments.plot:
        from gfd_torch.reporting import style

        style.write(plot_deployment(scenario, seed), arguments.plot)
    batch, truth = scenario.sample_with_truth(blocks, seed, channels=arguments.channels)
    further: Any = {"true_channels": truth.channels}
    write_blocks(output, batch._replace(**further), Simulated(scenario))
    print(f"Wrote {blocks} block(s) to {output}")


def _parse(settings: Sequence[str]) -> dict[str, Any]:
    names = [word.removeprefix("scenario=") for word in settings if word.startswith("scenario=")]
    config = Scenario.preset(names[-1] if names else "paper").to_record()
    del config["activity"]["kind"]
    if not names:
        config["interferer_density"] = None  # which follows the layout
    for setting in [word for word in settings if not word.startswith("scenario=")]:
        key, equals, text = setting.removeprefix("scenario.").partition("=")
        if not equals:
            raise ValueError(f"Expected KEY=VALUE, such as pilot_length=30, but got {setting!r}.")
        value = value_of(text)
        part, nested, own = key.partition(".")
        if not nested:
            config[key] = value
        elif isinstance(config.setdefault(part, {}), dict):
            config[part][own] = value
        else:
            raise ValueError(f"`{part}` has no keys of its own, so {setting} means nothing.")
    return config
