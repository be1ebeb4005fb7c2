"""Scores that were computed elsewhere."""

import os
from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import as_real, as_tensor, require_finite
from gfd_torch.io.formats import is_from_matlab
from gfd_torch.io.tables import without_row_numbers
from gfd_torch.io.workspace import Workspace, split_reference
from gfd_torch.learned.export import is_export


@dataclass(frozen=True, eq=False)
class Scores:
    """Scores from another program, to be listed in `compare` beside the detectors that it runs.

    They must be for the study's own blocks, in order: all those of its file, or the first ones of
    its scenario and seed, as `gfd simulate` writes them. Larger means more likely active.

    Args:
        values: A matrix of B blocks by N devices, or its transpose, as an array or a file. A file
            is `FILE:NAME`, or one that holds `scores` or a single matrix. A .csv or .txt file holds
            the matrix, with or without a header.
        blocks_first: Whether each row is a block. None works it out from the sizes.
        channels: Its channel estimates, for `nmse_db`: B×N×M, or N×M×B as MATLAB users have them,
            with an axis of APs beside B if there are several. An array or `FILE:NAME`. None takes
            the variable `channels` of the scores' file, unless that file holds the blocks too.
        bits: Its decoded bits likewise, for `ber`: a row for each device.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(4, seed=0)
        >>> scores = gfd.Scores(batch.activity.double().numpy())  # a perfect detector's
        >>> results = gfd.compare({"elsewhere": scores}, scenario, seed=0, progress=False)
        >>> results.rows[0]["blocks"], results.rows[0]["error_probability"]
        (4, 0.0)
    """

    values: Any = field(repr=False)
    _: KW_ONLY
    blocks_first: bool | None = None
    channels: Any = field(default=None, repr=False)
    bits: Any = field(default=None, repr=False)

    @property
    def label(self) -> str:
        """Its default name in a study: that of the variable or the file, or else "scores"."""
        if not isinstance(self.values, str | os.PathLike):
            return "scores"
        path, name = split_reference(os.fspath(self.values))
        return name or path.stem

    @classmethod
    def recognise(cls, given: Any) -> "Scores | None":
        """Tells stored scores from other kinds of detector.

        Args:
            given: An entry of the `detectors` of `compare`.

        Returns:
            `Scores` for an array, or for a file that is not an exported detector. Otherwise None.
        """
        if isinstance(given, str | os.PathLike):
            path = split_reference(os.fspath(given))[0]
            is_file = path.is_file() and path.suffix not in (".ckpt", ".py")
            return cls(given) if is_file and not is_export(path) else None
        if isinstance(given, np.ndarray | torch.Tensor):
            return cls(given)
        return given if isinstance(given, Scores) else None

    def matrix(self, devices: set[int], blocks: int | None) -> np.ndarray:
        """Reads the scores, and checks their shape.

        Args:
            devices: The numbers of devices N that would fit the study.
            blocks: The number of blocks B that there must be, or None for any.

        Returns:
            The scores, `[B, N]`.
        """
        from_file = isinstance(self.values, str | os.PathLike)
        tensor = as_real("scores", _read(os.fspath(self.values)) if from_file else self.values)
        array = (tensor if tensor.dtype == torch.float32 else tensor.double()).numpy(force=True)
        array = np.atleast_2d(array.squeeze())
        readings = [
            matrix
            for first, matrix in ((True, array), (False, array.T))
            if array.ndim == 2
            and self.blocks_first in (None, first)
            and matrix.shape[1] in devices
            and blocks in (None, len(matrix))
        ]
        if not readings:
            raise ValueError(
                f"Expected scores for {'each' if blocks is None else f'all {blocks}'} block(s) and "
                f"{' or '.join(map(str, sorted(devices)))} devices, but got {list(array.shape)}."
            )
        if len(readings) > 1 and from_file:
            raise ValueError(
                f"The scores are {list(array.shape)}, so either axis may be the blocks. If each "
                "row is a block, pass Scores(file, blocks_first=True), or in a command "
                "{scores:FILE,blocks_first:true}."
            )
        if (has_nan := np.isnan(readings[0]).any(1)).any():
            raise ValueError(f"The scores hold NaN for block {has_nan.argmax()}. Compute it again.")
        return np.ascontiguousarray(readings[0])


def stored_estimates(
    given: Scores, blocks: int, shapes: Mapping[str, Collection[tuple[int, ...]]]
) -> tuple[dict[str, Tensor], float | None]:
    """Those of "channels" and "bits" that it has, each with one of its `shapes` for a block, and
    the threshold at which `gfd detect` decided, if that wrote them."""
    stored: dict[str, Any] = {}
    threshold = None
    if shapes and isinstance(given.values, str | os.PathLike):
        with Workspace(path := split_reference(os.fspath(given.values))[0]) as workspace:
            if not workspace.held.keys() & {"y", "Y", "pilots"}:  # beside those, they are the truth
                stored = {name: f"{path}:{name}" for name in shapes if name in workspace.held}
            if {"gfd_detection_version", "threshold"} <= workspace.held.keys():
                threshold = workspace.held["threshold"].read().item()
    stored |= {name: getattr(given, name) for name in shapes if getattr(given, name) is not None}
    estimates = {
        name: _estimate(name, stored[name], blocks, shapes[name], given.blocks_first)
        for name in shapes
        if name in stored
    }
    return estimates, threshold if estimates else None


def _estimate(
    name: str, given: Any, blocks: int, shapes: Collection[tuple[int, ...]], first: bool | None
) -> Tensor:
    if isinstance(given, str | os.PathLike):
        path, variable = split_reference(os.fspath(given))
        with Workspace(path) as workspace:
            if not (found := workspace.find(name, variable)):
                raise ValueError(f"{path} has no `{name}`. {workspace.contents()}")
            given = found.require_numbers().read()
            if first is None:
                first = "gfd_detection_version" in workspace.held or not is_from_matlab(path)
    values = _blocks_first(name, as_tensor(name, given), blocks, shapes, first is not False)
    require_finite(name, values)
    if name == "bits" and not ((values == 0) | (values == 1)).all():
        raise ValueError("Expected `bits` to hold only 0 and 1.")
    return values != 0 if name == "bits" else values


def _blocks_first(
    name: str, values: Tensor, blocks: int, shapes: Collection[tuple[int, ...]], first: bool
) -> Tensor:
    """`first` says which order to take if both fit. MATLAB drops axes of length one."""
    for has_blocks_first, shape in product((first, not first), shapes):
        outer, core = (blocks, *shape[:-2]), shape[-2:]
        stored = (*outer, *core) if has_blocks_first else (*core, *outer[::-1])
        if [size for size in stored if size != 1] == [size for size in values.shape if size != 1]:
            order = [*range(len(stored) - 1, 1, -1), 0, 1]
            values = values.reshape(stored)
            return values if has_blocks_first else values.permute(order)
    wanted = " or ".join(str([blocks, *shape]) for shape in shapes)
    raise ValueError(
        f"Expected `{name}` of shape {wanted}, or with the blocks last, but got {[*values.shape]}."
    )


def with_wrong_pilots_missed(
    scores: Tensor, choice: Tensor, sent: Tensor, active: Tensor
) -> Tensor:
    """An active device that is found with another pilot than it sent is missed at any threshold."""
    return scores.masked_fill((choice != sent) & active, -torch.inf)


def _read(reference: str) -> np.ndarray:
    path, name = split_reference(reference)
    with Workspace(path) as workspace:
        detected = "gfd_detection_version" in workspace.held and name is None
        if name is None and not detected and {"y", "activity"} <= workspace.held.keys():
            name = "scores"  # a file of blocks, whose only other matrix is the answer
        variable = workspace.matrix("activity" if detected else "scores", name)
        if variable.columns[:3] == ("block", "device", "activity"):  # as `gfd detect` writes it
            return _from_rows(path, variable.read())
        return without_row_numbers(variable).read()


def _from_rows(path: Path, table: np.ndarray) -> np.ndarray:
    """From a row for each block and device, in any order."""
    blocks, devices = (np.unique(table[:, k], return_inverse=True)[1] for k in (0, 1))
    matrix = np.full((blocks.max() + 1, devices.max() + 1), np.nan)
    if len(table) != matrix.size:
        raise ValueError(f"Expected {path} to have one row for each block and device.")
    matrix[blocks, devices] = table[:, 2]
    return matrix
