"""The signal models of a scenario, a file or a detector, taken together.

The rest of the library asks this, and so knows no model by name.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import as_tensor, require_choice, require_finite, require_flag
from gfd_torch.signals.base import OWN as OWN
from gfd_torch.signals.base import Key, SignalModel, fields_by_key, overrides, settings_of
from gfd_torch.signals.blocks import Blocks
from gfd_torch.signals.structure import Structure

BUILT_IN: list[type[SignalModel]] = []  # filled by the package's imports
CANDIDATE_LABELS = ("choice", "delay", "offset", "candidate")  # what a solver can find
_EFFECTS = ("candidates", "draw", "fade", "impair", "recast")


def built_in_keys() -> dict[str, Key]:
    keys = {key.name: key for kind in BUILT_IN for key in kind.keys}
    return keys | {kind.switch: Key(kind.switch, None) for kind in BUILT_IN if kind.switch}


@dataclass(frozen=True)
class Combined(Structure):
    """As a `Structure` it holds only the fast paths. `expand` adds a model's own candidates."""

    models: tuple[SignalModel, ...] = ()  # the idle ones too

    @staticmethod
    def of(signal: Any) -> "Combined":
        """From None, one model, a list of them, or a mapping such as `settings` returns."""
        given = _from_keys(signal) if isinstance(signal, Mapping) else _listed(signal)
        if len(set(map(type, given))) < len(given):
            raise ValueError(f"`signal` has two models of one kind: {given}. Keep one of them.")
        models = [model for kind in BUILT_IN for model in given if type(model) is kind]
        models += [model for model in given if type(model) not in BUILT_IN]
        if len(senders := [model for model in models if overrides(model, "candidates")]) > 1:
            raise ValueError(
                f"`signal` has two models with their own candidates: {senders}. Write one whose "
                "`candidates` does the work of both."
            )
        names = [key for model in models for key in fields_by_key(model)]
        for key in {key for key in names if names.count(key) > 1}:
            raise ValueError(f"Two models of `signal` have the key `{key}`. Rename your field.")
        for model in (busy := [model for model in models if not model.is_idle()]):
            model.check_company([other for other in busy if other is not model])
        fast = [model for model in models if model.has_fast_path]
        keys = {key: value for model in fast for key, value in settings_of(model).items()}
        return Combined(**keys, models=tuple(models))

    def parts(self) -> list[SignalModel]:
        """The models that differ from synchronous devices in flat Rayleigh fading."""
        return [model for model in self.models if not model.is_idle()]

    @property
    def own(self) -> tuple[SignalModel, ...]:
        """The user's own models. They are code, which no file can hold."""
        return tuple(model for model in self.models if type(model) not in BUILT_IN)

    def settings(self) -> dict[str, Any]:
        """Every key that can be set, with its value."""
        settings = {name: key.default for name, key in built_in_keys().items()}
        for model in self.models:
            settings |= settings_of(model)
        return settings | {OWN: self.own or None}

    def keys(self) -> dict[str, Any]:
        """Those that differ from their defaults, as plain data. An own model is only named."""
        usual = PLAIN.settings()
        named = self.settings() | {OWN: " ".join(type(m).__name__ for m in self.own) or None}
        return {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in named.items()
            if _is_plain_data(value) and value != usual.get(key)
        }

    @property
    def is_plain(self) -> bool:
        return not self.parts()

    @property
    def has_candidates(self) -> bool:
        return self._sender is not None or super().has_candidates

    @property
    def has_genie(self) -> bool:
        return all(model.has_genie for model in self.parts())

    @property
    def keeps_channels(self) -> bool:
        """Whether the channels that a detector estimates can be given back to its caller."""
        return all(m.keeps_channels or not overrides(m, "recast") for m in self.parts())

    def groups(self, antennas: int) -> int:
        """As a `SignalModel`'s, and so is `join`."""
        return math.prod(model.groups(antennas) for model in self.parts())

    def join(self, channels: Tensor, aps: int) -> Tensor:
        for model in reversed(self.parts()):
            channels = model.join(channels, aps)
        return channels

    @cached_property
    def inputs(self) -> dict[str, tuple[str, type]]:
        return {name: kind for model in self.parts() for name, kind in model.inputs.items()}

    @cached_property
    def labels(self) -> dict[str, type]:
        labels = {name: kind for model in self.parts() for name, kind in model.labels().items()}
        return labels | ({} if self._sender is None else {"candidate": int})

    def rows(self, length: int, columns: int) -> int:
        """Of `y`, for pilots of that shape."""
        return self._own_shape(length, columns)[0] + self.max_delay

    def shapes(self, length: int, devices: int) -> dict[str, int]:
        """The keys of built-in models whose `y` and `pilots` have the same shapes as under this."""
        extra_rows = self.rows(length, devices * self.choices) - length
        if extra_rows < 0:
            raise ValueError(
                f"Under {self._sender}, `y` has fewer rows than the pilots, which a network cannot "
                "be trained on. Let `candidates` return zeros for the rows that are lost."
            )
        return {"max_delay": extra_rows, "choices": self.choices}

    def structure(self, length: int, columns: int) -> Structure:
        """What `expand` returns for pilots of that shape."""
        if self._sender is None:
            return self._fast_paths
        _, _, count, taps = self._own_shape(length, columns)
        if taps == 1:
            return replace(self._fast_paths, choices=self.choices * count)
        if self.tap_powers != (1.0,) or self.rician_factor:
            raise ValueError(
                f"{type(self._sender).__name__} has taps of its own, so it cannot go with "
                "Multipath or Rician. Leave one of them out."
            )
        own: Any = {"choices": self.choices * count, "tap_powers": (1.0,) * taps}
        return replace(self._fast_paths, **own, own_taps=True)

    def expand(self, pilots: Tensor) -> tuple[Structure, Tensor]:
        """What the solvers take in place of `pilots` [B, L, columns]. To them, a model's own
        candidates are further pilots to choose from."""
        structure = self.structure(*pilots.shape[1:])
        if self._sender is None:
            return structure, pilots
        distinct = pilots[:1] if pilots.stride(0) == 0 else pilots
        columns, name = self._own_columns(distinct), f"{type(self._sender).__name__}.candidates"
        if columns.shape[1:] != (expected := self._own_shape(*pilots.shape[1:])):
            raise ValueError(
                f"{name} returned [rows, N, Q, T] = {[*expected]} at first, and "
                f"{[*columns.shape[1:]]} later. Its shape must depend only on that of the pilots."
            )
        require_finite(name, columns)
        return structure, columns.flatten(2).expand(len(pilots), -1, -1)

    def expand_blocks(self, blocks: Blocks) -> tuple[Structure, Blocks]:
        structure, pilots = self.expand(blocks.pilots)
        return structure, blocks if pilots is blocks.pilots else blocks._replace(pilots=pilots)

    def decode(self, structure: Structure, chosen: Tensor, rows: int) -> dict[str, Tensor]:
        """The labels that the numbers of a solver's candidates stand for."""
        pilot, delay, offset = structure.split(chosen, rows)
        count = structure.choices // self.choices
        sent = {"choice": pilot // count, "candidate": pilot % count}
        sent |= {"delay": delay, "offset": offset}
        return {name: sent[name] for name in self.labels if name in sent}

    @cached_property
    def _fast_paths(self) -> Structure:
        return Structure(**{item.name: getattr(self, item.name) for item in fields(Structure)})

    @cached_property
    def _sender(self) -> SignalModel | None:
        """The model that has its own candidates, if one has."""
        return next((model for model in self.parts() if overrides(model, "candidates")), None)

    @cached_property
    def _own_shapes(self) -> dict[tuple[int, int], tuple[int, ...]]:
        return {}

    def _own_shape(self, length: int, columns: int) -> tuple[int, ...]:
        """[rows, N, Q, T] of one block's own candidates, found by trying random pilots once."""
        if self._sender is None:
            return length, columns, 1, 1
        if (shape := (int(length), int(columns))) not in self._own_shapes:
            generator = torch.Generator().manual_seed(0)
            trial = torch.randn(
                1, *shape, generator=generator, dtype=torch.complex128, device="cpu"
            )
            self._own_shapes[shape] = tuple(map(int, self._own_columns(trial).shape[1:]))
        return self._own_shapes[shape]

    def _own_columns(self, pilots: Tensor) -> Tensor:
        """[B, rows, N, Q, T]."""
        assert self._sender is not None
        name, (blocks, _, devices) = f"{type(self._sender).__name__}.candidates", pilots.shape
        # A copy, as the model may change its argument.
        columns = as_tensor(name, self._sender.candidates(pilots.to(torch.complex128, copy=True)))
        shape = [*columns.shape]
        if len(shape) not in (4, 5) or (shape[0], shape[2]) != (blocks, devices) or 0 in shape:
            raise ValueError(
                f"{name} must return [..., rows, N, Q], or [..., rows, N, Q, T] with taps. For "
                f"pilots of shape {[*pilots.shape]}, that is [{blocks}, rows, {devices}, Q], but "
                f"it returned {shape}. Put the Q candidates last, as torch.stack(columns, -1) does."
            )
        columns = columns.to(pilots.device, torch.complex128).resolve_conj()
        return columns if len(shape) == 5 else columns[..., None]


def _listed(signal: Any) -> list[SignalModel]:
    models = [] if signal is None else signal if isinstance(signal, list | tuple) else [signal]
    for model in models:
        if isinstance(model, type) and issubclass(model, SignalModel):
            raise TypeError(f"`signal` got the class {model.__name__}. Pass {model.__name__}(...).")
        if not isinstance(model, SignalModel):
            raise TypeError(
                f"Expected `signal` to be {', '.join(kind.__name__ for kind in BUILT_IN)} or your "
                f"own SignalModel, or a list of them, but got {signal!r:.60}."
            )
        if type(model) not in BUILT_IN:
            _check_own(model)
    return list(models)


def _check_own(model: SignalModel) -> None:
    title = type(model).__name__
    if model.has_fast_path:
        if overrides(model, "candidates"):
            raise TypeError(
                f"{title} replaces the candidates of a built-in model. Subclass SignalModel "
                "instead, and pass a list of the two as `signal`."
            )
    elif not any(overrides(model, method) for method in _EFFECTS):
        raise TypeError(
            f"{title} would change nothing. Give it the method candidates(self, pilots), or one "
            f"of {', '.join(_EFFECTS[1:])}."
        )
    elif taken := {*model.labels(), *model.inputs} & {*CANDIDATE_LABELS}:
        raise ValueError(f"{title} declares `{taken.pop()}`, which is taken. Use another name.")


def _from_keys(keys: Mapping[str, Any]) -> list[SignalModel]:
    if isinstance(keys.get(OWN), str):
        raise ValueError(
            f"The signal model {keys[OWN]} is your own code, which a record or a file cannot "
            "hold. Build the scenario in Python, with an instance of it as `signal`."
        )
    models: list[Any] = _listed(keys.get(OWN))
    known = [*built_in_keys(), OWN, *(key for model in models for key in settings_of(model))]
    for key in keys:
        require_choice("signal key", key, known)
    # In a config, a built-in key that is None is not set.
    left = {key: v for key, v in keys.items() if v is not None or key not in built_in_keys()}
    for k, model in enumerate(models):
        names = fields_by_key(model).items()
        if changes := {name: left.pop(key) for key, name in names if key in left}:
            models[k] = replace(model, **changes)
    for kind in BUILT_IN:
        is_set = any(key.name in left for key in kind.keys)
        if require_flag(kind.switch, left.get(kind.switch, is_set)):
            models.append(kind(*(left.get(key.name, key.default) for key in kind.keys)))
    return models


def _is_plain_data(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain_data, value))
    return isinstance(value, int | float | str | None)


PLAIN = Combined()
