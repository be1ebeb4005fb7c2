"""`gfd simulate`: labelled blocks, in a form that `gfd detect` reads."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from gfd_torch._checks import require_integer
from gfd_torch.cli.objects import scenario_from
from gfd_torch.cli.settings import value_of
from gfd_torch.io.blocks import BLOCKS_FIRST_KEY, FORMAT_VERSION, VERSION_KEY
from gfd_torch.io.workspace import split_reference
from gfd_torch.io.writers import ARRAY_FORMATS, check_output, write_arrays
from gfd_torch.reporting import plot_deployment
from gfd_torch.signals.combined import built_in_keys
from gfd_torch.simulation import Scenario

# MATLAB's v7 format holds no variable larger than this.
_MAX_BYTES = 2**31


def simulate(
    output: Path, blocks: int, seed: int, settings: Sequence[str], plot: Path | None
) -> None:
    config = _parse(settings)
    layout = config["layout"] if isinstance(config.get("layout"), dict) else {}
    inputs = config.get("pilots"), layout.get("devices"), layout.get("aps")
    check_output(
        output,
        ARRAY_FORMATS,
        [split_reference(name)[0] for name in inputs if isinstance(name, str)],
    )
    scenario = scenario_from(config)
    model = scenario.signal_model
    if model.own:
        raise ValueError(
            f"A file cannot hold the code of {model.own[0]}, so it would be read as having no such "
            "model. Save scenario.sample(n).as_dict() from Python, and pass the model when reading."
        )
    per_block = 16 * max(
        math.prod(shape) for shape, _ in scenario.network.shapes(torch.complex128).values()
    )
    require_integer("--blocks", blocks, 1, _MAX_BYTES // per_block)
    if plot:
        check_output(plot, (".png", ".pdf", ".svg"))
        plot_deployment(scenario, seed).savefig(plot)
    batch, moments = scenario.sample(blocks, seed), scenario.interference_prior()
    parts = batch.as_dict()
    arrays: dict[str, Any] = {k: v.numpy() for k, v in parts.items() if isinstance(v, torch.Tensor)}
    blocks_first = output.suffix.lower() != ".mat"
    if not blocks_first:  # as MATLAB users index them: y(:, :, ap, block)
        for name, array in arrays.items():
            outer = array.ndim - len(scenario.network.fields()[name][0].strip("J"))
            arrays[name] = array.transpose(*range(outer, array.ndim), *range(outer)[::-1])
        arrays["active"] = batch.activity.numpy()  # a row for each block, as `gfd detect` writes it
    version = 1 if model.is_plain and not scenario.adc_bits else 2
    described = {
        "scored_devices": scenario.num_devices,
        "activity_probability": scenario.activity.marginals(scenario.num_devices).mean().item(),
        "interference_mean": moments.mean.numpy(),
        "interference_variance": moments.variance.numpy(),
        VERSION_KEY: version if blocks_first else FORMAT_VERSION,
        BLOCKS_FIRST_KEY: int(blocks_first),
    }
    keys = {key: built_in_keys()[key].to_numbers(value) for key, value in model.keys().items()}
    write_arrays(output, {"noise_power": batch.noise_power} | arrays | described | keys)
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
