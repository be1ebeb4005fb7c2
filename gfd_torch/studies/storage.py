"""The files of a study's folder."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, fields
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from gfd_torch._fingerprint import file_digest, fingerprint
from gfd_torch._storage import atomic, read_arrays, require_version
from gfd_torch._version import __version__
from gfd_torch.evaluation.columns import Column
from gfd_torch.reporting.results import Results
from gfd_torch.reporting.tables import COLUMNS
from gfd_torch.runs import Identity, RunFolder, differences, locked, read_run
from gfd_torch.studies.lineup import Trial
from gfd_torch.studies.plan import Plan
from gfd_torch.studies.tally import SPLITS, Tallies, Tally

FORMAT_VERSION = 3
# The parts of a study's identity that may change between two runs in one folder.
_FREE = ("points", "target_errors", "channels", "budget")
_MOST_SIBLINGS = 4


class StudyFolder:
    """Holds every source and detector that was ever run in it, so leaving one out loses nothing.

    blocks/point{k}.npz has the tallies of the k-th of the "sources" in run.json.

    Attributes:
        identities: What each entry is known by, from before it ran.
    """

    def __init__(self, runs: RunFolder, plan: Plan, resources: ExitStack) -> None:
        self.runs, self.plan = runs, plan
        self.identity = json.loads(json.dumps(plan.identity(), default=np.generic.item))
        wanted = _sources({"identity": self.identity})
        resources.enter_context(locked(runs.locate(self.identity, _settings)))
        self.path = runs.locate(self.identity, _settings)  # again, now that no one can change it
        self.stored = read_run(self.path) if (self.path / "run.json").exists() else {}
        self._sources = _sources(self.stored) if self.stored else []
        numbers = _numbers(wanted, self._sources)
        if self.stored and all(number is None for number in numbers):
            # A sweep may gain and lose values. With none of its sources left, it is another study.
            runs.locate(self.identity, lambda identity: _sources({"identity": identity})[:1])
        self._numbers: dict[Trial, int] = {}
        for trial, source, number in zip(plan.trials, wanted, numbers, strict=True):
            self._numbers[trial] = place = len(self._sources) if number is None else number
            self._sources[place : place + 1] = [source]
        self._plots = [self.path / Path(name).name for name in self.stored.get("plots", ())]
        self._columns = [
            {item.name: getattr(one, item.name) for item in fields(Column)}
            for one in plan.own_columns
        ]
        self._unchanged: dict[str, Any] = self.stored.get("unchanged", {})
        found = {entry: entry.identity() for entry in plan.entries}
        self.identities = {
            entry: self._unchanged.get(fingerprint(identity), json.loads(json.dumps(identity)))
            for entry, identity in found.items()
        }
        if self.stored.get("format_version") == 1:  # it needs the old run.json
            for number in range(len(self.stored["identity"]["points"])):
                _write(self.path, number, load_tallies(self.path, number), final=True)
        self._write_run()

    def note_end(self) -> None:
        """Stores the notes, and what each detector changed in itself by running, such as a cache,
        which is not an edit."""
        now = {fingerprint(entry.identity()): before for entry, before in self.identities.items()}
        self._unchanged |= {key: old for key, old in now.items() if key != fingerprint(old)}
        self._write_run()

    def draw(self, results: Results) -> None:
        """Drawing can take longer than all the rest of resuming, so it is not done twice."""
        tables = [file_digest(self.path / f"{name}.csv") for name in COLUMNS]
        drawn_from = fingerprint(
            [__version__, *tables, repr(self.plan.descriptions), self._columns]
        )
        files = [plot.with_suffix(suffix) for plot in self._plots for suffix in (".png", ".pdf")]
        is_there = files and all(map(Path.exists, files))
        if not (is_there and self.stored.get("drawn_from") == drawn_from):
            self._plots = results.write_plots(self.path)
        results.saved_plots = self._plots
        self._write_run(drawn_from=drawn_from)

    def load(self, trial: Trial) -> Tallies:
        return load_tallies(self.path, self._numbers[trial])

    def save(self, trial: Trial, tallies: Tallies, *, final: bool = False) -> None:
        """Ctrl-C may come while a tally is half added to. The last saved state then stands."""
        is_whole = all(len(tally.scores) == tally.blocks for tally in tallies.values())
        if is_whole and any(tally.blocks and not tally.is_saved for tally in tallies.values()):
            _write(self.path, self._numbers[trial], tallies, final)

    def siblings(self, trial: Trial) -> Iterator[tuple[Path, Tallies]]:
        """A folder is named after its detectors and its sweep too, so one beside it may have run
        some of them on the same blocks."""
        found, source = 0, self._sources[self._numbers[trial]]
        for folder in self.runs.sibling_runs(self.path):
            with suppress(ValueError, KeyError):
                run = read_run(folder)
                if differences(run["identity"], self.identity, _settings):
                    continue
                (number,) = _numbers([source], _sources(run))
                if number is not None:
                    found += 1
                    yield folder, load_tallies(folder, number)
            if found == _MOST_SIBLINGS:
                break

    def forget_tables(self) -> None:
        """They hold a changed detector's old figures, which must go even if this run fails."""
        for name in COLUMNS:
            (self.path / f"{name}.csv").unlink(missing_ok=True)
        usual = "error", "threshold", "roc", "time", "reliability"
        for plot in {*(self.path / name for name in usual), *self._plots}:
            for suffix in (".png", ".pdf"):
                plot.with_suffix(suffix).unlink(missing_ok=True)

    def _write_run(self, **facts: Any) -> None:
        self.runs.write(
            self.path,
            self.identity,
            format_version=FORMAT_VERSION,
            measure="errors",
            sources=self._sources,
            unchanged=self._unchanged,
            detectors={label: about._asdict() for label, about in self.plan.descriptions.items()},
            keys=self.plan.grid.groups,
            columns=self._columns,
            notes=self.plan.notes.sentences(),
            plots=[plot.name for plot in self._plots],
            **facts,
        )


def _settings(identity: Identity) -> Identity:
    return {key: value for key, value in identity.items() if key not in _FREE}


def _sources(run: Mapping[str, Any]) -> list[Identity]:
    """Before version 3, a folder had those of its last run alone."""
    return list(run.get("sources", ())) or [
        {key: value for key, value in point.items() if key not in ("detectors", "blocks")}
        for point in run["identity"].get("points", [])
    ]


def _numbers(wanted: list[Identity], stored: list[Identity]) -> list[int | None]:
    """Where each wanted source is among the stored ones. No two get the same place."""
    places: dict[str, list[int]] = {}
    for number, source in enumerate(stored):
        places.setdefault(fingerprint(source), []).append(number)
    numbers: list[int | None] = []
    for source in wanted:
        # An earlier release wrote the same source in other words.
        alike = (
            k for free in places.values() for k in free if not differences(stored[k], source, dict)
        )
        numbers.append(found := next(chain(places.get(fingerprint(source), []), alike), None))
        if found is not None:
            places[fingerprint(stored[found])].remove(found)
    return numbers


def _file(folder: Path, number: int) -> Path:
    return folder / "blocks" / f"point{number}.npz"


def _write(folder: Path, number: int, tallies: Tallies, final: bool) -> None:
    kept = {place: tally for place, tally in tallies.items() if tally.blocks}
    # Labels go in the header, since an archive rewrites backslashes in its members' names.
    header = [
        {"split": split, "label": key} | asdict(tally) for (split, key), tally in kept.items()
    ]
    arrays: dict[str, Any] = {
        f"{k}/{part}/{name}": array
        for k, tally in enumerate(kept.values())
        for part, named in tally.parts().items()
        for name, array in named.items()
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    save = np.savez_compressed if final else np.savez
    with atomic(_file(folder, number)) as scratch:
        save(scratch, format_version=FORMAT_VERSION, **arrays)
    for tally in kept.values():
        tally.is_saved = final


def load_tallies(folder: Path, number: int) -> Tallies:
    if not (path := _file(folder, number)).exists():
        return {}
    arrays = read_arrays(path)
    require_version(path, version := arrays.pop("format_version", None), FORMAT_VERSION)
    if version == 1:
        if (run := read_run(folder))["format_version"] != 1:
            return {}  # nothing says whose counts these are
        return _from_version_1(arrays, run["identity"]["points"][number])
    header = json.loads(arrays.pop("header").tobytes())
    parts: list[dict[str, Any]] = [{} for _ in header]
    for name, array in arrays.items():
        k, *part, own = name.split("/")
        parts[int(k)].setdefault("".join(part), {})[own] = array
    tallies = {}
    for about, own_parts in zip(header, parts, strict=True):
        place = about.pop("split"), about.pop("label")
        tallies[place] = tally = Tally(**about, stored=own_parts)
        if version == 2:  # it kept every score, and no checksum
            tally.add(own_parts[""])
        tally.is_saved = True
    return tallies


def _from_version_1(arrays: dict[str, np.ndarray], point: Mapping[str, Any]) -> Tallies:
    """It kept each block's counts on a grid of thresholds. Scores on that grid give the same."""
    levels = np.r_[0, arrays.pop("thresholds")]
    devices, tallies = point["scenario"]["num_devices"], {}
    for label, identity in point["detectors"].items():
        for split in SPLITS:
            piece = {
                key: array
                for name, array in arrays.items()
                for own_split, key, own_label in [name.split("/", 2)]
                if (own_split, own_label.replace("\\", "/")) == (split, label.replace("\\", "/"))
            }
            tallies[split, label] = Tally([identity], coarse=True)
            if piece:
                misses, alarms = piece.pop("errors").swapaxes(0, 1)
                active = piece["active"][:, None]
                below = np.c_[misses, active, devices - alarms, np.full_like(active, devices)]
                repeats = np.diff(below, prepend=0).ravel()
                scores = np.tile(levels, 2 * len(active)).repeat(repeats)
                piece["scores"] = scores.reshape(-1, devices)
                piece["active"] = np.arange(devices) < active
                tallies[split, label].add(piece)
    return tallies
