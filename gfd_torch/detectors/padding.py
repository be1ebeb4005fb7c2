"""Rows and antennas of a signal that are exactly zero.

A receiver's noise is never zero, so these are padding, null subcarriers or unused ports. Taken as
measurements, they say that nobody sent anything.
"""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain, groupby
from typing import Self

import torch
from torch import Tensor

from gfd_torch.signals import Combined

Chunk = Mapping[str, Tensor]  # `y` or `covariance`, and `pilots`, each with its blocks first


def blank_rows(signal: Tensor, pilots: Tensor) -> Tensor:
    """`[B, L]`, for a signal or a covariance of shape `[B, (J,) L, ·]`."""
    rows = _blank(signal.movedim(-2, 1))
    if rows.any() and pilots.shape[-2] == rows.shape[-1]:
        # With no noise, a pilot that has rows to itself leaves them zero when it is not sent.
        sent = pilots != 0
        erased = sent.any(-2) & ~(sent & ~rows[..., None]).any(-2)
        rows = rows & ~erased.any(-1, keepdim=True)
    return rows


def blank_antennas(y: Tensor) -> Tensor:
    """`[B, M]`, for a signal of shape `[B, (J,) L, M]`."""
    return _blank(y.movedim(-1, 1))


def _blank(signal: Tensor) -> Tensor:
    """Which slices along the second axis are zero, in blocks where not all are."""
    zero = (signal == 0).flatten(2)
    blank = zero.all(-1) & ~zero.flatten(1).all(-1, keepdim=True)
    if blank.any():
        # A coarse ADC rounds weak samples to zero, and a short slice may be all such by chance.
        chance = (signal.real[signal != 0] == 0).double().mean() ** (2 * zero.shape[-1])
        return blank & (chance < 1e-9)
    return blank


def listed(flags: Tensor) -> str:
    """Their places, as in "0, 8 to 11"."""
    places = enumerate(flags.nonzero()[:, 0].tolist())
    runs = [[k for _, k in run] for _, run in groupby(places, lambda pair: pair[1] - pair[0])]
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(words[:8]) + ", …" * (len(words) > 8)


@dataclass
class Padding:
    """The rows and the antennas that are zero in every block.

    Under a signal model a row's place has a meaning, so `rows` is None and nothing is removed.
    """

    rows: Tensor | None = None
    antennas: Tensor | None = None
    _has_warned: bool = False

    @classmethod
    def of(cls, first: Chunk, chunks: Iterable[Chunk], model: Combined) -> Self:
        """All the `chunks` are read only if the `first` blocks have some padding in common."""
        if not model.is_plain:
            return cls()
        rows = antennas = torch.tensor(True)
        for chunk in chain([first], chunks):
            signal = chunk["y" if "y" in chunk else "covariance"]
            heard = signal.flatten(1).any(1)
            rows = rows & blank_rows(signal, chunk["pilots"])[heard].all(0)
            antennas = antennas & blank_antennas(signal)[heard].all(0) & ("y" in chunk)
            if not (rows.any() or antennas.any()):
                break
        return cls(rows & ~rows.all(), antennas & ~antennas.all())

    def removed(self) -> dict[str, list[int]]:
        parts = {"rows": self.rows, "antennas": self.antennas}
        return {
            name: flags.nonzero()[:, 0].tolist()
            for name, flags in parts.items()
            if flags is not None and flags.any()
        }

    def notes(self) -> list[str]:
        return [
            f"The signal's {name} {listed(flags)} (counted from 0) are exactly zero in every "
            f"block, so they are left out as padding. That leaves {axis} = {int((~flags).sum())}."
            for name, axis, flags in (("rows", "L", self.rows), ("antennas", "M", self.antennas))
            if flags is not None and flags.any()
        ]

    def remove(self, chunk: Chunk) -> dict[str, Tensor]:
        """A row that is padding in only some blocks stays, and has no pilots in those."""
        if self.rows is None or self.antennas is None:
            return dict(chunk)
        name = "y" if "y" in chunk else "covariance"
        signal, pilots = chunk[name], chunk["pilots"]
        if self.rows.any():
            signal, pilots = signal[..., ~self.rows, :], _kept_rows(pilots, ~self.rows)
        columns = self.antennas if name == "y" else self.rows
        if columns.any():
            signal = signal[..., ~columns]
            by_antenna = chunk.keys() & {"y_data", "true_channels"}
            chunk = {**chunk, **{key: chunk[key][..., ~columns] for key in by_antenna}}
        if (blank := blank_rows(signal, pilots)).any():
            pilots = pilots * ~blank[..., None]
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(
                    "Some blocks have rows of zeros where others have a signal. They are taken as "
                    "shorter pilots with padding, so the pilots are set to zero in those rows. "
                    "That serves ML, MAP and EP, but AMP fails on such blocks and others may lose "
                    "a little. For those, keep each pilot length in a set of blocks of its own.",
                    stacklevel=2,
                )
        return {**chunk, name: signal, "pilots": pilots}


def _kept_rows(pilots: Tensor, kept: Tensor) -> Tensor:
    """Pilots that all blocks share are not copied for each."""
    shared = pilots[:1] if pilots.stride(0) == 0 else pilots
    return shared[:, kept].expand(len(pilots), -1, -1)
