"""Turning a config's sections into the objects that `compare` and `fit` take."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from gfd_torch._checks import require_choice, require_type
from gfd_torch.cli import imports
from gfd_torch.cli.settings import with_own_model
from gfd_torch.io.workspace import read_matrix, split_reference
from gfd_torch.methods import Method, Scores
from gfd_torch.priors import IndependentPrior, InterferencePrior
from gfd_torch.priors.records import activity_from_keys, prior_to_record
from gfd_torch.receiver import Receiver
from gfd_torch.runs import Identity, RunFolder
from gfd_torch.simulation import Scenario
from gfd_torch.simulation.pilots import PILOT_NAMES
from gfd_torch.sources import Data, Mixture
from gfd_torch.studies.lineup import label_of, require_distinct

_METHOD_KEYS = ("network", "batched", "numpy", "probabilities", "version")


class CommandFolder(RunFolder):
    """It also records the config that the run came from."""

    def __init__(self, config: Mapping[str, Any], path: Any = None) -> None:
        path = path or config["output_dir"]
        super().__init__(None if path is None else str(path), str(config["name"]))
        self.config = config

    def write(self, folder: Path, identity: Identity, **facts: Any) -> None:
        super().write(folder, identity, config=self.config, **facts)


class _CommandData(Data):
    def _spell(self, option: str, key: str | None, value: str) -> str:
        return f"data.{option}={value.lower()}" if key is None else f"data.{option}.{key}={value}"

    def _example(self, prior: str) -> str:
        if prior == "activity_prior":
            return "data.activity_probability=0.05, or your own value"
        return "data.interference_mean=0 data.interference_variance=0"


def scenario_from(section: Mapping[str, Any]) -> Scenario:
    """`pilots` and a layout's positions may name files, and `fading.function` code."""
    require_type("scenario", section, Mapping, "{pilot_length: 30}")
    require_type("scenario.activity", section["activity"], Mapping, "scenario.activity.p=0.05")
    record = {**section, "activity": prior_to_record(activity_from_keys(section["activity"]))}
    record["pilots"] = _pilots(record.get("pilots"))
    if isinstance(layout := record.get("layout"), Mapping):
        named = [key for key in ("devices", "aps") if isinstance(layout.get(key), str)]
        record["layout"] = {**layout, **{key: read_matrix(key, layout[key]) for key in named}}
    if isinstance(fading := record.get("fading"), Mapping) and fading.get("function"):
        for key in (key for key, v in fading.items() if v is not None and key != "function"):
            raise ValueError(f"`fading.function` and `fading.{key}` cannot go together.")
        record["fading"] = imports.load(str(fading["function"]))
    return Scenario.from_record(record | {"signal": with_own_model(record.get("signal"))})


def _pilots(given: Any) -> Any:
    if not isinstance(given, str) or given in PILOT_NAMES:
        return given
    if not split_reference(given)[0].is_file():
        raise ValueError(
            f"There is no file {given}. `pilots` is a file, or one of {', '.join(PILOT_NAMES)}."
        )
    return read_matrix("pilots", given)


def sweep_from(section: Mapping[str, Any]) -> dict[Any, Any]:
    """Any key but the four of the section's own is swept, after the one that `field` names."""
    given = dict(section)
    field, values, together, _ = (given.pop(key) for key in ("field", "values", "together", "only"))
    sweep = dict(_dotted(({field: values} if field or values else {}) | given))
    require_type("sweep.together", together, list, "[num_devices,activity.count]")
    for group in together if all(isinstance(one, list) for one in together) else [together]:
        for key in group:
            require_choice("sweep.together", key, sweep)
            require_type(f"sweep.{key}", sweep[key], list, "[20,40]")
        if len(lengths := {len(sweep[key]) for key in group}) > 1:
            raise ValueError(
                f"The keys {', '.join(group)} move together, so they need equally many values, "
                f"but they have {' and '.join(map(str, sorted(lengths)))}."
            )
        steps = list(zip(*(sweep[key] for key in group), strict=True))
        sweep = dict((tuple(group), steps) if k in group else (k, v) for k, v in sweep.items())
    if isinstance(sweep.get("pilots"), list) and any(p not in PILOT_NAMES for p in sweep["pilots"]):
        sweep["pilots"] = {name: _pilots(name) for name in sweep["pilots"]}
    return sweep


def _dotted(section: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[Any, Any]]:
    for key, value in section.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield key and f"{prefix}{key}".removeprefix("scenario."), _nested(value)


def measures_from(given: Any) -> dict[str, Any]:
    """References to code, in a list or by name."""
    if not isinstance(given := given or {}, Mapping):
        listed = _entries(given)
        given = {str(reference).rpartition(":")[2]: reference for reference in listed}
        if len(given) < len(listed):
            raise ValueError("Two measures have one name. Write measures.NAME=mine.py:function.")
    for reference in given.values():
        if not imports.is_reference(reference):
            raise ValueError(f"Expected a measure such as mine.py:function, but got {reference!r}.")
    return {name: imports.load(reference) for name, reference in given.items()}


def mixture_from(entries: Any, usual: Mapping[str, Any]) -> Mixture:
    """An entry's `scenario` has the keys in which it differs from the config's own."""
    example = "[{weight: 2, scenario: {num_devices: 100}, vary: {pilot_length: [8, 12]}}]"
    require_type("mixture", entries, list, example)
    parts = []
    for entry in entries:
        require_type("mixture", entry, Mapping, example)
        for key in entry:
            require_choice("mixture key", key, ("weight", "scenario", "vary"))
        require_type("mixture.scenario", changes := entry.get("scenario", {}), Mapping, example)
        parts.append(Mixture([scenario_from({**usual, **changes})], vary=entry.get("vary", {})))
    return Mixture(parts, weights=[entry.get("weight", 1) for entry in entries])


def source_from(config: Mapping[str, Any]) -> Scenario | Mixture | Data:
    data = config["data"]
    if config.get("mixture"):
        if data["source"] is not None:
            raise ValueError("`data` and `mixture` are both sources of blocks. Leave one out.")
        return mixture_from(config["mixture"], config["scenario"])
    if data["source"] is None:
        return scenario_from(config["scenario"])
    blocks = _resolved(data["source"])
    require_type("data", data["options"], Mapping, "+data.options.snr_db=10")
    if data["options"] and not callable(blocks):
        raise ValueError("`data.options` are keywords for a generator, and `data` is not one.")
    if isinstance(blocks, Scenario | Mixture):
        return blocks
    p = data["activity_probability"]
    mean, variance = data["interference_mean"], data["interference_variance"]
    if (mean is None) != (variance is None):
        raise ValueError("Set both data.interference_mean and data.interference_variance.")
    options = {item.name: data[item.name] for item in fields(Data) if item.name in data}
    options["signal"] = with_own_model(data["signal"])
    if all(value is None for value in data["signal"].values()):
        options["signal"] = None  # a simulated file has its own
    return _CommandData(
        partial(blocks, **data["options"]) if data["options"] else blocks,
        activity_prior=None if p is None else IndependentPrior(p),
        interference_prior=None if mean is None else InterferencePrior(mean, variance),
        **options,
    )


def detectors_from(*lists: Any) -> dict[str, Method]:
    """Each entry is a name, a path, a reference to code, or a mapping with one as its `name`."""
    pairs = [detector_from(entry) for entry in _entries(*lists)]
    require_distinct([label for label, _ in pairs])
    return dict(pairs)


def detector_from(entry: Any) -> tuple[str, Method]:
    options = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
    label = options.pop("label", None)
    settings = {key: options.pop(key) for key in _METHOD_KEYS if key in options}
    if "network" in settings:
        settings["network"] = imports.load(str(settings["network"]))
    detector: Any
    if "blocks_first" in options and "name" in options and "scores" not in options:
        options["scores"] = options.pop("name")
    if "scores" in options:
        stated = {key: options.pop(key, None) for key in ("blocks_first", "channels", "bits")}
        detector = Scores(str(options.pop("scores")), **stated)
    elif "_target_" in options:
        options.pop("_partial_", None)  # a function is always given its keywords at each call
        detector = imports.load(str(options.pop("_target_")))
    else:
        require_type("detectors", options.get("name"), str, "[joint_ml,joint_map]")
        detector = _resolved(options.pop("name"))
    if (receiver := options.pop("receiver", None)) is not None:
        require_type("receiver", receiver, Mapping, "{name:gibbs,receiver:{rounds:12}}")
        for key in receiver:
            require_choice("receiver key", key, ("rounds", "threshold", "correct"))
        detector = Receiver(detector, None, **receiver)
    method = Method(detector, options={k: _nested(v) for k, v in options.items()}, **settings)
    return str(label_of(method) if label is None else label), method


def network_from(section: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A built-in name or the user's class, and the keywords for it."""
    options = {key: _nested(value) for key, value in section.items()}
    name, target = options.pop("name"), options.pop("_target_", None)
    return _resolved(name) if target is None else imports.load(str(target)), options


def training_from(config: Mapping[str, Any]) -> dict[str, Any]:
    """The user's loss, optimiser and callbacks, and the Trainer's arguments, for `fit`."""
    trainer = dict(config["trainer"])
    if "precision" in trainer:  # Lightning's own, which is not that of the blocks
        trainer["trainer_precision"] = trainer.pop("precision")
    entries = _entries(config["callbacks"], trainer.pop("callbacks", None))
    return _nested(trainer) | {
        "loss": _named_code("loss", config["loss"]),
        "optimizer": _named_code("optimizer", config["optimizer"], builds=False),
        "callbacks": [_named_code("callbacks", entry) for entry in entries if entry],
    }


def _named_code(key: str, entry: Any, builds: bool = True) -> Any:
    """A function with its keywords bound, or an instance of a class."""
    if entry is None:
        return None
    options = dict(entry) if isinstance(entry, Mapping) else {"_target_": entry}
    require_type(key, options.get("_target_"), str, "mine.py:name or {_target_:mine.py:name,a:1}")
    options.pop("_partial_", None)
    target = imports.load(options.pop("_target_"))
    if not (builds and isinstance(target, type)):
        return partial(target, **_nested(options)) if options else target
    try:
        return target(**_nested(options))
    except TypeError as error:
        raise ValueError(f"The keys of `{key}` do not fit {target.__name__}: {error}.") from None


def _entries(*lists: Any) -> list[Any]:
    """A lone entry may stand in place of a list."""
    return [entry for part in lists for entry in (part if isinstance(part, list) else [part])]


def _resolved(value: Any) -> Any:
    return imports.load(value) if imports.is_reference(value) else _nested(value)


def _nested(value: Any) -> Any:
    """An argument may be an object too, as Hydra writes one."""
    if isinstance(value, list):
        return list(map(_nested, value))
    if not isinstance(value, Mapping):
        return value
    arguments = {key: _nested(item) for key, item in value.items()}
    if "_target_" not in arguments:
        return arguments
    target = imports.load(str(arguments.pop("_target_")))
    is_partial = arguments.pop("_partial_", False)
    return partial(target, **arguments) if is_partial else target(**arguments)
