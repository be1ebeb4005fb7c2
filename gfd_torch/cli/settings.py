"""Reading KEY=VALUE settings, and the user's own signal model among them."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from gfd_torch.cli import imports
from gfd_torch.io.workspace import read_matrix, split_reference
from gfd_torch.signals.combined import OWN, built_in_keys


def value_of(text: str) -> Any:
    """A number, list, truth value or None if the text reads as one, and otherwise the text."""
    try:
        value = json.loads(text.lower().replace("none", "null"))
    except ValueError:
        try:
            value = float(text)
        except ValueError:
            value = text
    return int(value) if isinstance(value, float) and value.is_integer() else value


def files_in(values: Iterable[Any]) -> list[Path]:
    """The files that these values may name, as FILE, FILE:NAME, or two of those with a comma."""
    texts = [part for text in values if isinstance(text, str) for part in (text, *text.split(","))]
    return [split_reference(text.strip())[0] for text in texts]


def with_own_model(signal: Any) -> Any:
    """A signal model's keys. A class that `model` names is built from those not built in, and a
    `beam_basis` that is text names a matrix's file."""
    if isinstance(signal, Mapping) and isinstance(basis := signal.get("beam_basis"), str):
        signal = {**signal, "beam_basis": read_matrix("basis", basis)}
    if not isinstance(signal, Mapping) or not isinstance(signal.get(OWN), str):
        return signal
    keys = {key: value for key, value in signal.items() if key in built_in_keys()}
    options = {key: value for key, value in signal.items() if key not in (*keys, OWN)}
    found = imports.load(signal[OWN])
    if not isinstance(found, type):
        return keys | options | {OWN: found}
    try:
        return keys | {OWN: found(**options)}
    except TypeError as error:
        raise ValueError(f"The keys of `signal` do not fit {signal[OWN]}: {error}.") from None
