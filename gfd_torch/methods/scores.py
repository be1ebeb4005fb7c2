"""Scores that were computed elsewhere."""

import hashlib
import os
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import as_real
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
            is_scores = (
                path.is_file() and not is_export(path) and path.suffix not in (".ckpt", ".py")
            )
            return cls(given) if is_scores else None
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


def with_wrong_pilots_missed(
    scores: Tensor, choice: Tensor, sent: Tensor, active: Tensor
) -> Tensor:
    """An active device that is found with another pilot than it sent is missed at any threshold."""
    return scores.masked_fill((choice != sent) & active, -torch.inf)


def digest(matrix: np.ndarray) -> str:
    return hashlib.sha256(matrix.data).hexdigest()[:16]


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
