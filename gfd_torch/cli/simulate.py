"""`gfd simulate`: labelled blocks, in a form that `gfd detect` reads."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gfd_torch._checks import require_integer
from gfd_torch.cli.objects import scenario_from
from gfd_torch.io.blocks import BLOCKS_FIRST_KEY, FORMAT_VERSION, VERSION_KEY
from gfd_torch.io.workspace import split_reference
from gfd_torch.io.writers import ARRAY_FORMATS, check_output, write_arrays

# MATLAB's v7 format holds no variable larger than this.
_MAX_BYTES = 2**31


def simulate(output: Path, blocks: int, seed: int, settings: Sequence[str]) -> None:
    config = _parse(settings)
    check_output(output, ARRAY_FORMATS, [split_reference(str(config.get("pilots", "")))[0]])
    scenario = scenario_from(config)
    per_block = (
        16
        * scenario.pilot_length
        * (scenario.total_devices + scenario.num_aps * scenario.num_antennas)
    )
    require_integer("--blocks", blocks, 1, _MAX_BYTES // per_block)
    batch, moments = scenario.sample(blocks, seed), scenario.interference_prior()
    arrays: dict[str, Any] = {
        name: getattr(batch, name).numpy() for name in ("y", "pilots", "gains", "activity")
    }
    blocks_first = output.suffix.lower() != ".mat"
    if not blocks_first:  # as MATLAB users index them: y(:, :, ap, block)
        for name, array in arrays.items():
            outer = array.ndim - (2 if name in ("y", "pilots") else 1)
            arrays[name] = array.transpose(*range(outer, array.ndim), *range(outer)[::-1])
    described = {
        "noise_power": batch.noise_power,
        "scored_devices": scenario.num_devices,
        "activity_probability": scenario.activity.marginals(scenario.num_devices).mean().item(),
        "interference_mean": moments.mean.numpy(),
        "interference_variance": moments.variance.numpy(),
        VERSION_KEY: FORMAT_VERSION,
        BLOCKS_FIRST_KEY: int(blocks_first),
    }
    write_arrays(output, arrays | described)
    print(f"Wrote {blocks} block(s) to {output}")


def _parse(settings: Sequence[str]) -> dict[str, Any]:
    config: dict[str, Any] = {"activity": {"p": 0.05}}
    for setting in settings:
        key, equals, text = setting.removeprefix("scenario.").partition("=")
        if not equals:
            raise ValueError(f"Expected KEY=VALUE, such as pilot_length=30, but got {setting!r}.")
        try:
            value = json.loads(text.lower().replace("none", "null"))
        except ValueError:
            try:
                value = float(text)
            except ValueError:
                value = text
        value = int(value) if isinstance(value, float) and value.is_integer() else value
        nested = key.startswith("activity.")
        (config["activity"] if nested else config)[key.removeprefix("activity.")] = value
    return config
