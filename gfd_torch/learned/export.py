"""Trained detectors as files: a NumPy archive of plain arrays, with a JSON header."""

import copy
import inspect
import json
import math
import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel

from gfd_torch._checks import DataWarning, require_finite, require_number, require_type
from gfd_torch._storage import atomic, read_arrays, require_version
from gfd_torch._version import __version__
from gfd_torch.detectors import Detector
from gfd_torch.learned.base import LearnedDetector
from gfd_torch.learned.network import OwnNetwork, constructor_arguments, rebuild
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.priors.base import Prior
from gfd_torch.priors.records import prior_from_record, prior_to_record
from gfd_torch.simulation import Batch, Scenario
from gfd_torch.simulation.scenario import OPTIONAL_KEYS

# Version 2 adds users' own networks and scenarios made of parts, version 3 `Universal` and the
# transformer's `coherence`, and version 4 `Universal`'s `max_loop_gain`. A file has the earliest
# version that can hold it.
FORMAT_VERSION = 4
# Importing a model in this package's __init__ adds it here.
MODELS: dict[str, type[LearnedDetector]] = {}
_OWN, _RECORD = "own", "_gfd_training_record"
SHIPPED = {path.stem: path for path in sorted((Path(__file__).parent / "weights").glob("*.npz"))}
ALIASES = {"short_pilots": "corrected_cd"}
SHIPPED |= {alias: SHIPPED[name] for alias, name in ALIASES.items()}


def training_record(module: nn.Module) -> dict[str, Any]:
    """What `fit` noted on a detector, or on a user's module that it trained. It may be empty."""
    own = module.training_record if isinstance(module, LearnedDetector) else {}
    return vars(module).get(_RECORD, own)


def keep_training_record(detector: LearnedDetector, record: dict[str, Any]) -> None:
    detector.training_record = record
    if isinstance(detector, OwnNetwork):  # the user may go on to compare the bare module
        vars(detector.network)[_RECORD] = record | {"threshold": detector.threshold}


def keep_example(detector: LearnedDetector, batch: Batch) -> None:
    """One block, whose scores in an export show whether a user's class is rebuilt as it was."""
    # Turned and scaled a little, so that a loaded network never meets a validation block itself.
    first = batch._replace(y=(0.6 + 0.9j) * batch.y)[:4]
    detector._example = {
        name: part[:1].cpu().clone()
        if torch.is_tensor(part)
        else torch.tensor(part, dtype=torch.float64)
        for name, part in zip(batch._fields, first, strict=False)
        if part is not None and not detector.lacks_priors()
    }


def save_detector(
    detector: nn.Module,
    path: str | os.PathLike[str],
    *,
    threshold: float | None = None,
    example: Batch | None = None,
) -> None:
    """Writes a trained detector, with its scenario and threshold, for `load_detector`.

    The file is a NumPy archive of numbers, with no pickled code. For your own network, loading it
    takes your class again.

    Args:
        detector: A built-in model, what `fit` returns, or a module that you trained yourself, which
            maps `(y, pilots, gains, noise_power)` to probabilities. It may be compiled or parallel.
        path: The file to write, by custom ending in .npz.
        threshold: The one to decide at. None keeps a detector's own, or the one that `fit` found,
            and is otherwise 0.5.
        example: A `Batch` like those that your module was trained on. Its shapes say whether there
            are several APs or a signal model, and loading checks the module's scores on it.

    Examples:
        >>> import tempfile, gfd_torch as gfd
        >>> detector = gfd.LearnedAMP(gfd.IndependentPrior(0.05), layers=4)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gfd.save_detector(detector, f"{folder}/detector.npz", threshold=0.4)
        ...     loaded = gfd.load_detector(f"{folder}/detector.npz")
        >>> loaded.layers, loaded.threshold
        (4, 0.4)
    """
    if example is not None:
        require_type("example", example, Batch, "scenario.sample(1)")
    detector = _for_export(detector, example)
    if threshold is not None:
        detector.threshold = require_number("threshold", threshold, -math.inf)
    if example is not None:
        keep_example(detector, example)
    names = [name for name, model in MODELS.items() if type(detector) is model]
    module = detector.network if isinstance(detector, OwnNetwork) else detector
    # Code cannot be stored, so a scenario with the user's own fading or signal model is left out.
    scenario = None if detector.scenario and detector.scenario.has_own_code else detector.scenario
    arguments = (
        detector.without_implied(detector.arguments()) if names else constructor_arguments(module)
    )
    version = 1 if names and _fits_version_1(scenario) else 2
    if detector.serves_any_priors or arguments.keys() & detector.added_options.keys():
        version = 3 if arguments.get("max_loop_gain") is None else 4
    header = {
        "format_version": version,
        "library_version": __version__,
        "model": names[0] if names else _OWN,
        "class": type(module).__name__,  # for messages alone
        "arguments": {
            key: prior_to_record(value) if isinstance(value, Prior) else value
            for key, value in arguments.items()
        },
        "scenario": scenario and scenario.to_record(),
        "threshold": detector.threshold,
        "training": detector.training_record,
    }
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    arrays |= {f"state/{key}": value for key, value in stored_state(module).items()}
    if not names and detector._example:
        block = {**detector._example, "scores": _example_scores(detector)}
        if _agree(block["scores"], _example_scores(detector)):  # unless it draws random numbers
            arrays |= {f"example/{key}": value.numpy(force=True) for key, value in block.items()}
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _for_export(module: Any, example: Batch | None) -> LearnedDetector:
    """A detector that shares the module's weights, and whose other attributes may be changed."""
    require_type("detector", module, nn.Module, "UnrolledCD(...), or a module that you trained")
    if isinstance(module, nn.DataParallel | DistributedDataParallel | AveragedModel):
        return _for_export(module.module, example)
    if hasattr(module, "_orig_mod"):  # as torch.compile wraps it
        return _for_export(module._orig_mod, example)
    if isinstance(module, LearnedDetector):
        return copy.copy(module)
    label, record = type(module).__name__, dict(training_record(module))
    if not list(module.parameters()):
        raise TypeError(f"{label} has no parameters to save. Build it again where it is needed.")
    try:
        inspect.signature(module.forward).bind(*range(4))
    except TypeError:
        raise TypeError(
            f"{label} cannot be called as (y, pilots, gains, noise_power). Save the part of it "
            "that can."
        ) from None
    if isinstance(module, Detector):
        record |= {"cooperative": module.cooperative, "threshold": module.threshold}
    if example is not None:
        y, (length, columns) = example.y, example.pilots.shape[-2:]
        choices = columns // example.activity.shape[-1]
        shapes = {"max_delay": y.shape[-2] - length, "choices": choices}
        record |= {"cooperative": y.dim() == 4, "signal": shapes}
    detector = OwnNetwork(module, record.get("cooperative", False), record.get("signal"))
    detector.training_record, detector.threshold = record, record.pop("threshold", 0.5)
    return detector


def _fits_version_1(scenario: Scenario | None) -> bool:
    record = scenario.to_record() if scenario else {"pilots": None, "activity": {}}
    newer = isinstance(record["pilots"], str) or "count" in record["activity"]
    return not (newer or record.keys() & set(OPTIONAL_KEYS))


def _example_scores(detector: LearnedDetector) -> torch.Tensor:
    example, copied = detector._example, copy.deepcopy(detector).cpu().eval()
    noise = example["noise_power"]
    with torch.no_grad(), torch.random.fork_rng([]):
        torch.default_generator.seed()
        found = copied(
            example["y"],
            example["pilots"],
            example.get("gains"),
            noise if noise.dim() else noise.item(),
        )
    return found.activity


def _agree(stored: torch.Tensor, fresh: torch.Tensor) -> bool:
    """To within what another machine's rounding could do."""
    return bool(((stored - fresh).abs() < 1e-3 * stored + 1e-5).double().mean() > 0.7)


def stored_state(module: nn.Module) -> dict[str, np.ndarray]:
    """A module's state as plain arrays, or an error if it has no such form."""
    arrays = {}
    for key, value in module.state_dict().items():
        if key == "_extra_state" and isinstance(module, Detector):  # the header has the threshold
            continue
        if not isinstance(value, torch.Tensor) or value.is_sparse:
            raise ValueError(
                f"The state `{key}` of {type(module).__name__} is not a dense tensor, so it cannot "
                "be exported. Keep it in a parameter or a buffer."
            )
        if value.isnan().any():
            raise ValueError(f"`{key}` holds NaN. Train again with a lower learning rate.")
        narrow = value.is_floating_point() and value.itemsize <= 2
        arrays[key] = (value.float() if narrow else value).numpy(force=True)
    return arrays


def is_export(path: Path) -> bool:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "header.npy" in archive.namelist()
    return False


def load_detector(
    name_or_path: str | os.PathLike[str],
    network: Any = None,
    *,
    activity_prior: ActivityPrior | None = None,
    interference_prior: InterferencePrior | None = None,
    cooperative: bool | None = None,
) -> LearnedDetector:
    """A trained detector, shipped with the library or exported by `fit`, ready to call.

    Its parameters are frozen, so results carry no graph. To fine-tune it, pass it to `fit`.

    Args:
        name_or_path: "universal", which serves any size and number of APs and must be told its
            priors; one of "unrolled_cd", "corrected_cd" (also called "short_pilots"),
            "learned_amp", "transformer" and "covariance_mlp", each trained for its own `scenario`;
            or an exported file, or the `output_dir` that holds one.
        network: For a file of your own network, its class, or an instance to copy and fill. A
            class is given the plain arguments that it kept as attributes of the same names.
        activity_prior: The devices' prior, in place of the one that it was trained with.
        interference_prior: The prior of the interference power, in the units of your inputs.
            `InterferencePrior(0, 0)` says that there is none. "universal" assumes that, with a
            warning, if it is left out.
        cooperative: Whether your inputs have an axis of access points. None keeps it as trained,
            which for the shipped ones is False.

    Examples:
        `Universal` has an example with priors.

        >>> import gfd_torch as gfd
        >>> detector = gfd.load_detector("corrected_cd")
        >>> y, pilots, gains, noise_power, _ = detector.scenario.sample(2)
        >>> (detector(y, pilots, gains, noise_power).activity >= detector.threshold).shape
        torch.Size([2, 100])
    """
    shipped = isinstance(name_or_path, str) and SHIPPED.get(name_or_path.replace("-", "_"))
    path = shipped or Path(name_or_path)
    if not shipped and (path / "detector.npz").is_file():  # the folder of a training run
        path /= "detector.npz"
    if not path.is_file():
        raise FileNotFoundError(
            f"{str(name_or_path)!r} is neither a file nor a shipped detector "
            f"({', '.join(SHIPPED)})."
        )
    with _reading(path):
        arrays = read_arrays(path)
        header = json.loads(arrays.pop("header").tobytes())
        require_version(path, header["format_version"], FORMAT_VERSION)
        arguments = {
            key: prior_from_record(value) if isinstance(value, dict) else value
            for key, value in header["arguments"].items()
        }
        state, example = (
            {k.removeprefix(part): torch.tensor(v) for k, v in arrays.items() if k.startswith(part)}
            for part in ("state/", "example/")
        )
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            scenario = header["scenario"] and Scenario.from_record(header["scenario"])
        threshold = require_number("threshold", header["threshold"], -math.inf)
        model, record = header["model"], dict(header["training"])
        for key, value in state.items():
            if model != _OWN or value.isnan().any():  # a user's mask may hold infinities
                require_finite(key, value)
    with torch.random.fork_rng([]):  # loading should not use up the caller's random numbers
        if model != _OWN:
            with _reading(path):
                detector = MODELS[model](**arguments)
                detector.load_state_dict(state, assign=True)
        elif network is None:
            raise ValueError(
                f"{path} holds the weights of your own {header.get('class')!s:.60}, and a file "
                "never names code to import. Pass the class: load_detector(path, network=Net), "
                "or {name:FILE,network:mine.py:Net} among a study's detectors, or --network "
                "mine.py:Net for `gfd detect`."
            )
        else:
            detector = rebuild(network, arguments, state, scenario, record)
    if example:
        expected, detector._example = example.pop("scores"), example
        if not _agree(expected, _example_scores(detector)):
            raise ValueError(
                f"`network` takes the weights in {path}, but gives other scores than it did when "
                "it was saved. Pass an instance with the arguments that were trained, such as "
                "network=Net(scale=2), and undo any later edit of its code."
            )
    detector.scenario, detector.threshold, detector.training_record = scenario, threshold, record
    detector = detector.with_priors(activity_prior, interference_prior, cooperative)
    if activity_prior is not None and getattr(detector, "interference_prior", True) is None:
        warnings.warn(
            f"{detector.label} has no `interference_prior`, so it will take any interference for "
            "active devices. If there is none, pass interference_prior=InterferencePrior(0, 0).",
            stacklevel=2,
        )
    return detector.requires_grad_(False).eval()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"{path} is not a detector that this version can open ({error!s:.200}). Pass the "
            "detector.npz that `gfd fit` or save_detector wrote, not a checkpoint."
        ) from None
