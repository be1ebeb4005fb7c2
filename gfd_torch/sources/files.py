"""A labelled file as a source, read a chunk at a time."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import require_integer
from gfd_torch._fingerprint import file_digest
from gfd_torch.detectors.plausibility import check_interference
from gfd_torch.io.blocks import BlockFile
from gfd_torch.io.variables import FileProblem
from gfd_torch.io.workspace import Workspace, split_reference
from gfd_torch.priors import ActivityPrior, IndependentPrior, InterferencePrior
from gfd_torch.signals import Combined
from gfd_torch.signals.combined import built_in_keys
from gfd_torch.sources.data import Data
from gfd_torch.sources.inspection import inspect_file, open_blocks
from gfd_torch.sources.own import Arrays, as_arrays
from gfd_torch.sources.stored import Stored

_FLAG = re.compile(r"--([a-z-]+)(?: (\w+)=(\w+(?:\.\w+)*)| ([01])\b)?")


class LabelledFile(Stored):
    def __init__(self, data: Data) -> None:
        self.data, self.path = data, Path(data.blocks)
        # What the file holds, shared by the copies that dividing makes.
        self._open: dict[str, Any] = {}
        self._taken: list[str] = []
        with self._in_own_words(), ExitStack() as on_failure:
            on_failure.callback(self.close)
            file = self._file()
            if "activity" not in file.variables:
                raise FileProblem(
                    f"{self.path} has no labels, and comparing or training needs them. "
                    f"{file.workspace.contents()} Name them with --var activity=NAME."
                )
            self._padding, _ = inspect_file(file, data.check)
            scored = data.scored_devices or file.scored_devices()
            data = replace(data, scored_devices=scored, signal=file.model.parts())
            self._description, self._read_as = file.describe(), file.reading
            self.num_antennas = file.num_antennas
            super().__init__(data, file.sizes["B"], file.chunk_size, file.shares_noise)
            on_failure.pop_all()

    def close(self) -> None:
        if self._open.pop("process", None) == os.getpid():
            self._open["workspace"].close()
        self._open.update(file=None, workspace=None, arrays=None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_open": {"file": None}}

    def notes(self) -> list[str]:
        return [self._description, *self._padding.notes(), *self._taken]

    def activity_prior(self) -> ActivityPrior:
        p = self.data.activity_prior is None and self._setting("activity_probability")
        return IndependentPrior(p) if isinstance(p, Tensor) else super().activity_prior()

    def interference_prior(self) -> InterferencePrior:
        if self.data.interference_prior is None:
            mean, variance = map(self._setting, ("interference_mean", "interference_variance"))
            if mean is not None and variance is not None:
                prior = InterferencePrior(mean, variance)
                check_interference(prior, self._chunk(0)["y"])
                return prior
        return super().interference_prior()

    def _setting(self, role: str) -> Tensor | None:
        with self._in_own_words():
            if (value := self._file().setting(role)) is not None:
                self._taken.append(f"The prior's {role} comes from the file.")
            return value

    def _file(self) -> BlockFile:
        """Each process opens its own, as forked workers would otherwise share one position."""
        if self._open.get("process") != os.getpid():
            again, workspace = bool(self._open), Workspace(self.path)
            self._open.update(process=os.getpid(), workspace=workspace, index=None)
            signal = {} if self.data.signal is None else Combined.of(self.data.signal).settings()
            with warnings.catch_warnings(action="ignore" if again else None):
                self._open["file"] = open_blocks(workspace, self.data, signal)
        return self._open["file"]

    def _chunk(self, index: int) -> Arrays:
        file = self._file()
        if self._open["index"] != index:
            with self._in_own_words():
                read = file.read(slice(index * self.chunk_size, (index + 1) * self.chunk_size))
            read = self._padding.remove(read)
            if self.num_antennas:
                read["y"] = _signal_with(read.pop("covariance"), self.num_antennas)
            arrays = as_arrays(read, Data(None, signal=file.model.parts()))
            self._open.update(index=index, arrays=arrays)
        return self._open["arrays"]

    def _digest(self) -> Any:
        named = (split_reference(name)[0] for name in self.data.variables.values())
        files = [file_digest(path) for path in (self.path, *named) if path.is_file()]
        # The user's own model is code. `identity` names it, and gives its keys.
        signal = {key: v for key, v in self._read_as.signal.items() if key in built_in_keys()}
        as_read = asdict(replace(self._read_as, signal=signal))
        reading = {key: value for key, value in as_read.items() if value}
        given, noise = reading.pop("given", {}), self.data.noise_power
        if noise is not None and self.data.noise_db:
            noise = 10 ** (noise / 10)
        changes = {"gains": given.get("gains"), "padding": self._padding.removed() or None}
        reading |= {key: value for key, value in changes.items() if value is not None}
        return {"files": files, "noise_power": noise, "M": self.num_antennas} | reading

    @contextmanager
    def _in_own_words(self) -> Iterator[None]:
        """The readers' messages name the flags of `gfd detect`. Here those are options of
        `Data`."""

        def spell(flag: re.Match[str]) -> str:
            option = "variables" if flag[1] == "var" else flag[1].replace("-", "_")
            if not hasattr(self.data, option):  # a flag of the signal model
                return self.data._spell("signal", option, "...")
            switch = isinstance(getattr(self.data, option, None), bool)
            return self.data._spell(
                option, flag[2], flag[3] or flag[4] or ("True" if switch else "...")
            )

        try:
            yield
        except FileProblem as problem:
            words = str(problem).split(str(self.path))
            raise FileProblem(str(self.path).join(_FLAG.sub(spell, w) for w in words)) from None


def _signal_with(covariance: Tensor, antennas: int) -> Tensor:
    """A Y whose Y Yᴴ / M is the given covariance. Nothing else about it is real."""
    require_integer("num_antennas", antennas)
    covariance = covariance.to(torch.complex128)
    powers, directions = torch.linalg.eigh(covariance)
    rank, rounding = min(antennas, powers.shape[-1]), 1e-4 * powers[..., -1:]
    lopsided = (covariance - covariance.mH).abs().amax(-1) > rounding
    if lopsided.any() or (powers < -rounding).any() or (powers[..., :-rank] > rounding).any():
        raise ValueError(
            f"Expected `covariance` to be Y Yᴴ / M for M = {antennas}: Hermitian, positive "
            "semidefinite and of rank at most M."
        )
    turns = torch.outer(*(torch.arange(n, dtype=torch.float64) for n in (rank, antennas)))
    root = directions[..., -rank:] * powers[..., None, -rank:].clamp(min=0).sqrt()
    return root @ torch.exp(2j * torch.pi * turns / antennas)
