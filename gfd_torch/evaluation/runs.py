"""What `fit` and `evaluate` share: a scenario from a config, and a folder that holds one run."""

import hashlib
import json
import platform
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

import gfd_torch
from gfd_torch._checks import require_choice, require_type
from gfd_torch._storage import atomic, require_version
from gfd_torch.simulation import Scenario

FORMAT_VERSION = 1
_PRECISIONS = {"single": torch.complex64, "double": torch.complex128}
_KIND_BY_KEY = {
    "correlation": "pairs",
    "group_size": "groups",
    "groups": "groups",
    "coefficients": "mvb",
}


def scenario_from_config(config: Mapping[str, Any]) -> Scenario:
    """The activity keys that are set decide the kind of prior. `pilots` may name a file."""
    require_type("scenario", config, Mapping, "{pilot_length: 30}")
    require_type("scenario.activity", config["activity"], Mapping, "scenario.activity.p=0.05")
    activity = {key: value for key, value in config["activity"].items() if value is not None}
    kinds = [kind for key, kind in _KIND_BY_KEY.items() if key in activity] or ["independent"]
    if kinds == ["mvb"]:
        activity.pop("p", None)
    record = {**config, "activity": {"kind": kinds[0], **activity}}
    if isinstance(record.get("pilots"), str):
        from gfd_torch.io.workspace import read_pilots

        record["pilots"] = read_pilots(record["pilots"])
    return Scenario.from_record(record)


def complex_dtype(precision: str) -> torch.dtype:
    require_choice("precision", precision, _PRECISIONS)
    return _PRECISIONS[precision]


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


def scenario_identity(scenario: Scenario) -> dict[str, Any]:
    record = scenario.to_record()
    record.pop("normalise_pilots", None)  # the pilots themselves show it
    return record | {"pilots": record["pilots"] and fingerprint(record["pilots"])}


def open_run(config: Mapping[str, Any], identity: dict[str, Any], write: bool) -> Path:
    """The run's folder. `identity` is all that decides the results: a folder made with another
    is refused, and without `output_dir` each identity gets a folder of its own."""
    folder = Path(str(config["output_dir"] or f"outputs/{config['name']}-{fingerprint(identity)}"))
    if (folder / "run.json").exists():
        changes = list(_differences(read_run(folder)["identity"], json.loads(json.dumps(identity))))
        if changes:
            raise ValueError(
                f"{folder} holds a run with another config ({'; '.join(changes[:3])}). "
                "Choose another output_dir, or restore the config to resume."
            )
    elif (folder / "results.csv").exists():
        raise ValueError(f"{folder} has a results.csv from elsewhere. Choose another output_dir.")
    if write:
        record = {
            "format_version": FORMAT_VERSION,
            "identity": identity,
            "config": config,
            "versions": _versions(),
        }
        with atomic(folder / "run.json") as scratch:
            scratch.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
    return folder


def read_run(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        version, _, _ = record["format_version"], record["identity"], record["config"]
    except (ValueError, KeyError, TypeError, FileNotFoundError):
        raise ValueError(
            f"{path} is missing or damaged. Pass a folder that `gfd evaluate` wrote."
        ) from None
    require_version(path, version, FORMAT_VERSION)
    return record


def _differences(old: Any, new: Any, key: str = "") -> Iterator[str]:
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        for name in {**old, **new}:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        yield f"{key} was {old!r:.40} and is now {new!r:.40}"


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "gfd_torch": gfd_torch.__version__}
    for package in ("torch", "numpy", "scipy", "numba", "lightning"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return versions
