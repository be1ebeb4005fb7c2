"""From the detectors that the user lists to the entries of a study."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from gfd_torch import catalogue
from gfd_torch.methods import Method, Scores
from gfd_torch.methods.method import NoIterationLimit, default_label
from gfd_torch.sources.base import Drawing, Source
from gfd_torch.sources.sweeping import filled
from gfd_torch.studies import grid
from gfd_torch.studies.entries import Called, Entry, Genie, StoredScores


def labelled(detectors: Any) -> list[tuple[str, Any]]:
    """From a mapping, a list or one detector."""
    if isinstance(detectors, Mapping):
        pairs = [(str(label), given) for label, given in detectors.items()]
    else:
        listed = detectors if isinstance(detectors, list | tuple) else [detectors]
        pairs = [(label_of(given), given) for given in listed]
    if not pairs:
        raise ValueError("`detectors` is empty. Give a list, as in detectors=[joint_ml,joint_map].")
    require_distinct([label for label, _ in pairs])
    return pairs


def label_of(given: Any) -> str:
    detector = Method.of(given).detector
    known = isinstance(detector, str) and catalogue.is_known(detector)
    return default_label(given if known else Scores.recognise(detector) or given)


def require_distinct(labels: list[str]) -> None:
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"`detectors` repeats a name: {labels}. Tell them apart with the keys of a dict, or in "
            "a command with {name: ..., label: ...}."
        )


class Lineup:
    """The entries for one source. A detector has one for each set of its swept options.

    Args:
        place: The swept values that made the source, which the names of files may hold.
    """

    def __init__(
        self,
        detectors: list[tuple[str, Any]],
        source: Source,
        how: Drawing,
        genie: bool,
        place: Mapping[str, Any],
    ) -> None:
        self._detectors, self._source, self._how = detectors, source, how
        self._genie, self._place = genie and source.has_genie(), place
        self._made: dict[tuple[str, str], Entry] = {}

    def at(
        self, sweep: grid.Grid, point: grid.Point, only: Mapping[str, Sequence[Any]]
    ) -> list[Entry]:
        """The genie joins for each number of APs in use, if the source knows the truth."""
        entries, source = [], self._source
        for label, given in self._detectors:
            try:
                entries.append(self._shared(label, Method.of(given), sweep.options(point, label)))
            except Exception as error:
                detail = error if isinstance(error, ValueError | OSError) else repr(error)
                raise ValueError(f"The detector {label!r} cannot be used: {detail}") from error
        for cooperative in sorted({entry.source.cooperative for entry in entries}):
            label = catalogue.GENIE + catalogue.COOPERATIVE * (
                cooperative and not source.cooperative
            )
            label += "_one_ap" * (source.cooperative and not cooperative)
            if self._genie and all(entry.label != label for entry in entries):
                entries.append(
                    self._shared(label, Method(catalogue.GENIE, cooperative=cooperative), {})
                )
        value = sweep.columns(point)["value"]
        return [entry for entry in entries if value in only.get(entry.label, [value])]

    def _shared(self, label: str, method: Method, options: grid.Point) -> Entry:
        if (key := (label, grid.in_words(options))) not in self._made:
            try:
                entry = self._entry(label, method, grid.values(options))
                entry.options = options
            except NoIterationLimit:
                if grid.ITERATIONS not in options:
                    raise
                others = {name: one for name, one in options.items() if name != grid.ITERATIONS}
                entry = self._shared(label, method, others)
                if not isinstance(entry, Genie):
                    entry.notes = [*entry.notes, f"{label} has no iteration limit, so it ran once."]
            self._made[key] = entry
        return self._made[key]

    def _entry(self, label: str, method: Method, options: Mapping[str, Any]) -> Entry:
        method, source = replace(method, options={**method.options, **options}), self._source
        given = method.detector
        known = isinstance(given, str) and catalogue.is_known(given)
        name = catalogue.canonical(given) if known else ""
        # This comes first, because the priors of several APs are not those of one.
        cooperative = method.options.get("cooperative", method.cooperative)
        if name.endswith(catalogue.COOPERATIVE) or cooperative is not None:
            source = source.with_cooperation(cooperative is None or bool(cooperative))
        if isinstance(given, str | os.PathLike) and not known:
            method = replace(method, detector=filled(os.fspath(given), self._place))
        is_genie = name.removesuffix(catalogue.COOPERATIVE) == catalogue.GENIE
        stored = None if known else Scores.recognise(method.detector)
        if not (is_genie or stored):
            return Called(label, source, method, self._how)
        for option in options:
            kind = NoIterationLimit if option == grid.ITERATIONS else ValueError
            raise kind(f"it has no option `{option}`.")
        if not stored:
            return Genie(label, source)
        if isinstance(stored.values, str | os.PathLike):
            stored = replace(stored, values=filled(os.fspath(stored.values), self._place))
        return StoredScores(label, source, stored, method.threshold)
