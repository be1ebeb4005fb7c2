"""Writing labelled blocks, in a form that `gfd detect` and studies read."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import Tensor

from gfd_torch.catalogue import MissingPrior
from gfd_torch.io.axes import axes_of
from gfd_torch.io.blocks import BLOCKS_FIRST_KEY, FORMAT_VERSION, FURTHER, VERSION_KEY
from gfd_torch.io.writers import ARRAY_FORMATS, check_output, write_arrays
from gfd_torch.signals import Combined
from gfd_torch.signals.combined import built_in_keys
from gfd_torch.simulation import Batch
from gfd_torch.sources.base import Source


def require_storable(signal: Combined) -> None:
    if signal.own:
        raise ValueError(
            f"A file cannot hold the code of {signal.own[0]}, so it would be read as having no "
            "such model. Save the batch's as_dict() from Python, and pass the model to read it."
        )


def write_blocks(path: Path, batch: Batch, source: Source) -> None:
    """Every field of the batch, with the source's signal model and such priors as it has."""
    check_output(path, ARRAY_FORMATS)
    require_storable(signal := source.signal)
    fields = batch.as_dict().items()
    arrays: dict[str, Any] = {k: v.numpy(force=True) for k, v in fields if isinstance(v, Tensor)}
    version = 1 if signal.is_plain and "noise_power" not in arrays else 2
    if arrays.keys() & FURTHER:
        version = FORMAT_VERSION
    blocks_first = path.suffix.lower() != ".mat"
    if not blocks_first:  # as MATLAB users index them: y(:, :, ap, block)
        axes = axes_of(signal)
        for name, array in arrays.items():
            outer = 1 + (source.cooperative and "J" in axes.get(name, ""))
            arrays[name] = array.transpose(*range(outer, array.ndim), *range(outer)[::-1])
        arrays["active"] = batch.activity.numpy(force=True)  # by rows, as `gfd detect` writes it
    described = _priors(source) | {
        "scored_devices": source.scored_devices,
        VERSION_KEY: version if blocks_first else FORMAT_VERSION,
        BLOCKS_FIRST_KEY: int(blocks_first),
    }
    keys = {key: built_in_keys()[key].to_numbers(value) for key, value in signal.keys().items()}
    write_arrays(path, {"noise_power": batch.noise_power} | arrays | described | keys)


def _priors(source: Source) -> dict[str, Any]:
    priors: dict[str, Any] = {}
    with suppress(MissingPrior, NotImplementedError):  # some priors are only for simulating
        marginals = source.activity_prior().marginals(source.total_devices)
        priors["activity_probability"] = marginals[: source.scored_devices].mean().item()
    with suppress(MissingPrior):
        moments = source.interference_prior()
        priors["interference_mean"] = moments.mean.numpy(force=True)
        priors["interference_variance"] = moments.variance.numpy(force=True)
    return priors
