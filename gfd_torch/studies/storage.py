"""The files that let a study resume, and deciding which of their results still hold."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gfd_torch._storage import atomic, read_arrays, require_version
from gfd_torch.runs import RunFolder, differences, read_run
from gfd_torch.studies.plan import Plan, blocks_identity
from gfd_torch.studies.tally import Tallies, Tally

FORMAT_VERSION = 2
SPLITS = ("test", "tune")
_KEPT_IDENTITIES = 8


class StudyFolder:
    """Holds every detector that was ever run in it, so leaving one out of a run loses nothing."""

    def __init__(self, runs: RunFolder, plan: Plan) -> None:
        self.runs, self.plan, self.identity = runs, plan, plan.identity()
        self.path = runs.locate(self.identity, blocks_identity)
        self.notes: list[str] = []

    def open(self, **facts: Any) -> list[Tallies]:
        """Each point's tallies, without those of a detector that has changed since."""
        points = [load_tallies(self.path, k) for k in range(len(self.plan.points))]
        for k, tallies in enumerate(points):
            if any(tally.coarse for tally in tallies.values()):
                self.save(k, tallies)  # version 1 kept its detectors' identities in run.json
            self._keep_valid_tallies(k, tallies)
        self.runs.write(self.path, self.identity, measure="errors", **facts)
        return points

    def save(self, point: int, tallies: Tallies, *, final: bool = False) -> None:
        kept = {place: tally for place, tally in tallies.items() if tally.blocks}
        # Labels go in the header, since an archive rewrites backslashes in its members' names.
        header = [
            {"split": split, "label": label}
            | {name: getattr(tally, name) for name in ("identities", "origin", "coarse")}
            for (split, label), tally in kept.items()
        ]
        arrays: dict[str, Any] = {
            f"{k}/{key}": value
            for k, tally in enumerate(kept.values())
            for key, value in tally.arrays().items()
        }
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        with atomic(_file(self.path, point)) as scratch:
            write = np.savez_compressed if final else np.savez
            write(scratch, format_version=FORMAT_VERSION, **arrays)

    def note_own_changes(self, points: list[Tallies]) -> None:
        """What a detector changes in itself by running, such as a cache, is not an edit."""
        for k, (point, tallies) in enumerate(zip(self.plan.points, points, strict=True)):
            changed = False
            for entry in point.entries:
                identity = as_stored(entry.revised())
                for tally in (tallies[split, entry.label] for split in SPLITS):
                    if identity not in tally.identities and not tally.is_outdated:
                        first, *later = tally.identities
                        tally.identities = [first, *later[2 - _KEPT_IDENTITIES :], identity]
                        changed = True
            if changed:
                self.save(k, tallies, final=True)

    def _keep_valid_tallies(self, point: int, tallies: Tallies) -> None:
        elsewhere: list[tuple[Path, Tallies]] = []
        sibling_runs = self._same_blocks(point)
        for entry in self.plan.points[point].entries:
            identity = as_stored(entry.revised())
            earlier = [as_stored(entry.revised(k)) for k in range(1, entry.revision)]
            for split in SPLITS:
                place, origin = (split, entry.label), entry.source.origin(split)

                def is_valid(tally: Tally | None, wanted: Any = (identity, origin)) -> bool:
                    return bool(
                        tally and wanted[0] in tally.identities and wanted[1] == tally.origin
                    )

                if is_valid(tallies.get(place)):
                    continue
                if any(is_valid(tallies.get(place), (old, origin)) for old in earlier):
                    tallies[place].is_outdated = True
                    continue
                if place in tallies and split == "test":
                    self.notes.append(f"{entry.label} has changed, so it was run again.")
                    self._forget_tables()
                elsewhere = elsewhere or list(sibling_runs)
                reusable = [
                    (f, t[place])
                    for f, t in elsewhere
                    if is_valid(t.get(place)) and not t[place].coarse
                ]
                folder, tallies[place] = (
                    reusable[0] if reusable else (None, Tally([identity], origin))
                )
                if folder and split == "test":
                    self.notes.append(f"The counts of {entry.label} come from {folder}.")

    def _same_blocks(self, point: int) -> Iterator[tuple[Path, Tallies]]:
        """A folder is named after its detectors too, so one that lacks some may be beside it."""
        found = 0
        for folder in self.runs.sibling_runs(self.path):
            with suppress(ValueError):
                stored = read_run(folder)["identity"]
                if found < 4 and not differences(stored, self.identity, blocks_identity):
                    found += 1
                    yield folder, load_tallies(folder, point)

    def _forget_tables(self) -> None:
        """They hold a changed detector's old figures, which must go even if this run fails."""
        for name in ("results", "differences", "curves", "roc"):
            (self.path / f"{name}.csv").unlink(missing_ok=True)
        for name in ("error", "threshold", "roc", "time", "reliability"):
            for suffix in (".png", ".pdf"):
                (self.path / f"{name}{suffix}").unlink(missing_ok=True)


def as_stored(identity: Any) -> Any:
    return json.loads(json.dumps(identity))


def _file(folder: Path, point: int) -> Path:
    return folder / "blocks" / f"point{point}.npz"


def load_tallies(folder: Path, point: int) -> Tallies:
    if not (path := _file(folder, point)).exists():
        return {}
    arrays = read_arrays(path)
    require_version(path, version := arrays.pop("format_version", None), FORMAT_VERSION)
    if version == 1:
        return _from_version_1(arrays, read_run(folder)["identity"]["points"][point])
    tallies = {}
    for k, about in enumerate(json.loads(arrays.pop("header").tobytes())):
        tally = Tally(about["identities"], about["origin"], about["coarse"])
        tally.add(
            {name.partition("/")[2]: a for name, a in arrays.items() if name.startswith(f"{k}/")}
        )
        tallies[about["split"], about["label"]] = tally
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
                (misses, alarms), active = (
                    piece.pop("errors").swapaxes(0, 1),
                    piece["active"][:, None],
                )
                below = np.c_[misses, active, devices - alarms, np.full_like(active, devices)]
                repeats = np.diff(below, prepend=0).ravel()
                piece["scores"] = (
                    np.tile(levels, 2 * len(active)).repeat(repeats).reshape(-1, devices)
                )
                piece["active"] = np.arange(devices) < active
                tallies[split, label].add(piece)
    return tallies
