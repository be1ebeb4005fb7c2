"""From the detectors that the user lists to the entries of a study."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gfd_torch import catalogue
from gfd_torch.methods import Method, Scores
from gfd_torch.methods.method import NoIterationLimit, default_label
from gfd_torch.receiver import Receiver
from gfd_torch.sources.base import Drawing, Source
from gfd_torch.sources.sweeping import filled
from gfd_torch.studies import grid
from gfd_torch.studies.entries import Called, Entry, Genie, StoredScores, TrueActivity
from gfd_torch.studies.receiving import RECEIVER_OPTIONS, add_receiver

_TOLD = {catalogue.GENIE: Genie, catalogue.TRUE_ACTIVITY: TrueActivity}


def labelled(detectors: Any) -> dict[str, Any]:
    """From a mapping, a list or one detector."""
    if isinstance(detectors, Mapping):
        pairs = [(str(label), given) for label, given in detectors.items()]
    else:
        listed = detectors if isinstance(detectors, list | tuple) else [detectors]
        pairs = [(label_of(given), given) for given in listed]
    if not pairs:
        raise ValueError("`detectors` is empty. Give a list, as in detectors=[joint_ml,joint_map].")
    require_distinct([label for label, _ in pairs])
    return dict(pairs)


def label_of(given: Any) -> str:
    detector = Method.of(given).detector
    if isinstance(detector, Receiver):
        return label_of(detector.detector) + ("_aided" if detector.rounds else "_plain")
    known = isinstance(detector, str) and catalogue.is_known(detector)
    return default_label(given if known else Scores.recognise(detector) or given)


def require_distinct(labels: list[str]) -> None:
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"`detectors` repeats a name: {labels}. Tell them apart with the keys of a dict, or in "
            "a command with {name: ..., label: ...}."
        )


class Trial:
    """One source of blocks, and its entries: one for each detector and set of its swept options.
    Points that differ only in those options share a trial.

    Attributes:
        settings: Those of the swept keys that change the blocks. The names of files may hold them.
        points: The entries of each point that it serves, by the point's number in the grid.
    """

    def __init__(self, settings: grid.Point, source: Source, how: Drawing, genie: bool) -> None:
        self.settings, self.source, self._how = settings, source, how
        self._bound = catalogue.GENIE if genie and source.has_genie() else None
        if genie and not self._bound and ((how.channels and source.has_channels) or source.payload):
            self._bound = catalogue.TRUE_ACTIVITY
        self._made: dict[tuple[str, str], Entry] = {}

    def line_up(
        self, numbers: list[int], sweep: grid.Grid, detectors: dict, only: Mapping[str, Any]
    ) -> None:
        self.points: dict[int, list[Entry]] = {}
        for number in numbers:
            value = sweep.columns(point := sweep.points[number])["value"]
            entries = self._at(point, sweep, detectors)
            self.points[number] = [e for e in entries if value in only.get(e.label, [value])]
        self.entries = list(dict.fromkeys(e for entries in self.points.values() for e in entries))
        self._made.clear()  # frees those that `only` left out

    def _at(self, point: grid.Point, sweep: grid.Grid, detectors: Mapping[str, Any]) -> list[Entry]:
        """The genie joins for each number of APs in use, if the source knows the truth. Failing
        that, the true activity does, if channels or bits are scored."""
        entries, source = [], self.source
        for label, given in detectors.items():
            try:
                entries.append(self._shared(label, Method.of(given), sweep.options(point, label)))
            except Exception as error:
                detail = error if isinstance(error, ValueError | OSError) else repr(error)
                raise ValueError(f"The detector {label!r} cannot be used: {detail}") from error
        for cooperative in sorted({entry.source.cooperative for entry in entries}):
            label = f"{self._bound}" + catalogue.COOPERATIVE * (cooperative > source.cooperative)
            label += "_one_ap" * (source.cooperative and not cooperative)
            if self._bound and all(entry.label != label for entry in entries):
                bound = Method(self._bound, cooperative=cooperative)
                entries.append(self._shared(label, bound, {}))
        return entries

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
                if not entry.description.bound:
                    entry.notes = [*entry.notes, f"{label} has no iteration limit, so it ran once."]
            self._made[key] = entry
        return self._made[key]

    def _entry(self, label: str, method: Method, swept: Mapping[str, Any]) -> Entry:
        method, source = replace(method, options={**method.options, **swept}), self.source
        if isinstance(given := method.detector, Receiver):
            return self._receiving(label, method, given, swept)
        known = isinstance(given, str) and catalogue.is_known(given)
        name = catalogue.canonical(given) if known else ""
        if name.endswith(catalogue.COOPERATIVE) or method.cooperative is not None:
            source = source.with_cooperation(method.cooperative is not False)
        told = _TOLD.get(name.removesuffix(catalogue.COOPERATIVE))
        method = replace(method, detector=self._filled(given))
        stored = None if known else Scores.recognise(method.detector)
        if not (told or stored):
            return Called(label, source, method, self._how)
        for option in swept:
            kind = NoIterationLimit if option == grid.ITERATIONS else ValueError
            raise kind(f"it has no option `{option}`.")
        if told:
            return told(label, source)
        assert stored is not None
        stored = replace(
            stored, **{key: self._filled(value) for key, value in vars(stored).items()}
        )
        return StoredScores(label, source, stored, method.threshold, self._how.channels)

    def _filled(self, given: Any) -> Any:
        is_path = isinstance(given, str | os.PathLike)
        return filled(os.fspath(given), grid.shown(self.settings)) if is_path else given

    def _receiving(
        self, label: str, method: Method, given: Receiver, swept: Mapping[str, Any]
    ) -> Entry:
        inner, options = Method.of(given.detector), dict(method.options)
        own = {name: options.pop(name) for name in RECEIVER_OPTIONS if name in options}
        stated = {k: v for k, v in vars(method).items() if v is not None and k != "detector"}
        if given.cooperative is not None:
            stated.setdefault("cooperative", given.cooperative)
        stated["options"] = {**inner.options, **options}
        inner = replace(inner, **stated)
        is_usual = label == label_of(given)
        swept = {name: value for name, value in swept.items() if name not in own}
        entry = self._entry(label_of(inner) if is_usual else label, inner, swept)
        entry.label = label
        add_receiver(entry, given, own, is_usual)
        return entry
