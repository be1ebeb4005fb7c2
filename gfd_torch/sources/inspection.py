"""Checking the numbers in a file against the way it was read."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from gfd_torch.detectors import plausibility
from gfd_torch.io.axes import LEGEND, as_order
from gfd_torch.io.blocks import BlockFile
from gfd_torch.io.variables import FileProblem


def inspect_file(file: BlockFile, noise_power: float | None, num_antennas: int | None) -> list[str]:
    """Refuses an order of axes that the numbers speak against, and then runs `check_data`.

    `noise_power` stands in for the file's, and `num_antennas` goes with a covariance.
    """
    cooperative, first = file.reading.cooperative, slice(plausibility.CHECKED_BLOCKS)

    def arguments(chunk: Mapping[str, Tensor]) -> tuple[Any, Any, Any, Any]:
        noise = chunk.get("noise_power", noise_power)
        return chunk[file.signal], chunk["pilots"], chunk.get("gains"), noise

    def structure(reading: BlockFile) -> float:
        return plausibility.pilot_structure(
            plausibility.sample_of(*arguments(reading.read(first)), cooperative, None)
        )

    if file.signal == "y" and file.model.is_plain and file.layout.rivals:
        rivals = {order: structure(file.with_order(order)) for order in file.layout.rivals}
        least = max(structure(file), 0) + 0.15
        if orders := sorted((o for o in rivals if rivals[o] > least), key=lambda o: -rivals[o]):
            usual = as_order("y", file.layout.labels["y"])
            raise FileProblem(
                f"The axes of `y` are ambiguous: {file.variables['y']} has two of the pilots' "
                f"length. The usual order is --axes y={usual}, but the pilots fit far better with "
                f"{' or '.join(f'--axes y={order}' for order in orders)}. Pass the right one "
                f"({LEGEND})."
            )
    return plausibility.check_data(
        *arguments(file.read(first)),
        cooperative=cooperative,
        num_antennas=num_antennas,
        signal=file.model.parts(),
    )
