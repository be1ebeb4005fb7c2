"""Opening a file as its user describes it, and checking its numbers against that."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from gfd_torch.detectors import plausibility
from gfd_torch.detectors.padding import Padding
from gfd_torch.io.axes import LEGEND, as_order
from gfd_torch.io.blocks import BLOCKS_FIRST_KEY, BlockFile, Reading
from gfd_torch.io.variables import FileProblem
from gfd_torch.io.workspace import Workspace
from gfd_torch.sources.data import Data

_FIRST = slice(plausibility.CHECKED_BLOCKS)


def open_blocks(workspace: Workspace, data: Data, signal: Mapping[str, Any]) -> BlockFile:
    """`signal` has the keys of the signal model that win over the file's."""
    ours = BLOCKS_FIRST_KEY in workspace.held and "y" in workspace.held
    numbers = {role: getattr(data, role) for role in ("gains", "noise_power", "num_antennas")}
    given = {role: value for role, value in numbers.items() if value is not None}
    unread = {
        "gains": data.unknown_gains or "gains" in given,
        "noise_power": "noise_power" in given,
    }
    reading = Reading(
        {role: str(name) for role, name in data.variables.items()},
        {role: str(order).upper() for role, order in data.axes.items()},
        data.cooperative or (ours and len(workspace.held["y"].shape) == 4),
        data._decibels(),
        tuple(role for role in unread if unread[role]),
        data.labels_from,
        {key: value for key, value in signal.items() if value is not None},
        given,
    )
    return BlockFile(workspace, reading)


def inspect_file(file: BlockFile, check: bool) -> tuple[Padding, list[str]]:
    """The padding to remove from each chunk, and the warnings that were given about the rest."""
    _refuse_unlikely_order(file)
    padding = Padding.of(file.read(_FIRST), file.chunks(), file.model)
    if not check:
        return padding, []
    sample = _sample(file, padding.remove(file.read(_FIRST)))
    return padding, plausibility.check_sample(sample, file.model, file.reading.decibels, True)


def _sample(file: BlockFile, chunk: Mapping[str, Tensor]) -> plausibility.Sample:
    arrays = chunk[file.signal], chunk["pilots"], chunk.get("gains"), chunk["noise_power"]
    return plausibility.sample_of(*arrays, file.reading.cooperative, file.num_antennas, file.model)


def _refuse_unlikely_order(file: BlockFile) -> None:
    def structure(reading: BlockFile) -> float:
        return plausibility.pilot_structure(_sample(reading, reading.read(_FIRST)))

    if file.signal == "y" and file.model.is_plain and file.layout.rivals:
        rivals = {order: structure(file.with_order(order)) for order in file.layout.rivals}
        least = max(structure(file), 0) + 0.15
        if orders := sorted((o for o in rivals if rivals[o] > least), key=lambda o: -rivals[o]):
            usual = as_order(file.axes["y"], file.layout.labels["y"])
            raise FileProblem(
                f"The axes of `y` are ambiguous: {file.variables['y']} has two of the pilots' "
                f"length. The usual order is --axes y={usual}, but the pilots fit far better with "
                f"{' or '.join(f'--axes y={order}' for order in orders)}. Pass the right one "
                f"({LEGEND})."
            )
