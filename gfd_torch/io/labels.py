"""Labels that list the active devices, in place of a 0 or 1 for each."""

import math

import numpy as np

from gfd_torch.io.formats import is_from_matlab
from gfd_torch.io.variables import FileProblem, Variable


def from_index_lists(
    variable: Variable, blocks: int, devices: int, first: int | None
) -> tuple[Variable, int]:
    """The labels [B, N], and the number that the first device was taken to have.

    That is `first`, or else 1 in MATLAB's files and 0 in others. NaN and numbers below the first
    pad a list that is shorter than the others.
    """
    lists = _lists(variable, blocks)
    listed = np.concatenate(lists)
    listed = listed[~np.isnan(listed)]
    if np.iscomplexobj(listed) or (listed != listed.round()).any():
        raise FileProblem(
            f"{variable} in {variable.path} is neither {devices} labels for each of {blocks} "
            "block(s) nor a list of device indices."
        )
    assumed = int(is_from_matlab(variable.path)) if first is None else first
    if (listed >= devices + assumed).any() or (first is None and assumed and (listed == 0).any()):
        raise FileProblem(
            f"{variable} in {variable.path} lists devices {listed.min():g} to {listed.max():g}, "
            f"but {devices} devices counted from {assumed} end at {devices + assumed - 1}. Say "
            "where the index list starts, with --labels-from 0 or --labels-from 1."
        )
    labels = np.zeros((blocks, devices), bool)
    for row, indices in zip(labels, lists, strict=True):
        chosen = indices[indices >= assumed].astype(int) - assumed
        row[chosen] = True
        if row.sum() < len(chosen):
            raise FileProblem(
                f"{variable} in {variable.path} is not {devices} labels for each of {blocks} "
                "block(s), and as an index list it repeats a device. Pad short lists with -1."
            )
    return Variable.of(variable.path, variable.name, labels), assumed


def _lists(variable: Variable, blocks: int) -> list[np.ndarray]:
    if len(variable.entries) == blocks > 1:
        return [
            entry.read().ravel() if math.prod(entry.shape) else np.zeros(0)
            for entry in variable.entries
        ]
    shape = variable.require_numbers().shape
    if 0 in shape:
        return [np.zeros(0)] * blocks
    long = [size for size in shape if size != 1]
    if (len(long) <= 1 and blocks == 1) or long == [blocks]:
        return list(variable.read().reshape(blocks, -1))
    if len(long) == 2 and long.count(blocks) == 1:
        return list(np.moveaxis(variable.read().reshape(long), long.index(blocks), 0))
    raise FileProblem(
        f"{variable} in {variable.path} does not have exactly one axis of the {blocks} block(s), "
        "as labels or index lists must. Save a 0 or 1 for each block and device."
    )
