"""Trained detectors as files: a NumPy archive of plain arrays, with a JSON header."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

import gfd_torch
from gfd_torch._checks import require_finite, require_number, require_type
from gfd_torch._storage import atomic, read_arrays, require_version
from gfd_torch.learned.amp import LearnedAMP
from gfd_torch.learned.base import LearnedDetector
from gfd_torch.learned.mlp import CovarianceMLP
from gfd_torch.learned.transformer import ActivityTransformer
from gfd_torch.learned.unrolled import UnrolledCD
from gfd_torch.priors.base import Prior
from gfd_torch.priors.records import prior_from_record, prior_to_record
from gfd_torch.simulation import Scenario

FORMAT_VERSION = 1
MODELS: dict[str, type[LearnedDetector]] = {
    "unrolled_cd": UnrolledCD,
    "learned_amp": LearnedAMP,
    "covariance_mlp": CovarianceMLP,
    "transformer": ActivityTransformer,
}
SHIPPED = {path.stem: path for path in sorted((Path(__file__).parent / "weights").glob("*.npz"))}


def save_detector(detector: LearnedDetector, path: str | os.PathLike[str]) -> None:
    """Writes a learned detector, with its scenario and threshold, for `load_detector`."""
    require_type("detector", detector, LearnedDetector, "UnrolledCD(...)")
    names = [name for name, model in MODELS.items() if type(detector) is model]
    if not names:
        raise ValueError(
            f"{type(detector).__name__} cannot be stored: add it to learned.export.MODELS."
        )
    header = {
        "format_version": FORMAT_VERSION,
        "library_version": gfd_torch.__version__,
        "model": names[0],
        "arguments": {
            key: prior_to_record(value) if isinstance(value, Prior) else value
            for key, value in detector.arguments().items()
        },
        "scenario": detector.scenario and detector.scenario.to_record(),
        "threshold": detector.threshold,
        "training": detector.training_record,
    }
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for key, value in detector.state_dict().items():
        if key == "_extra_state":  # the threshold, which the header holds
            continue
        require_finite(key, value)
        arrays[f"state/{key}"] = (value if value.itemsize > 2 else value.float()).numpy(force=True)
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)


def load_detector(name_or_path: str | os.PathLike[str]) -> LearnedDetector:
    """A shipped detector ("unrolled_cd" or "short_pilots") or an exported file, ready to call.

    Its parameters are frozen, so results carry no graph. To fine-tune, call `requires_grad_()`.
    """
    shipped = isinstance(name_or_path, str) and SHIPPED.get(name_or_path.replace("-", "_"))
    path = shipped or Path(name_or_path)
    if not path.is_file():
        raise FileNotFoundError(
            f"{str(name_or_path)!r} is neither a file nor a shipped detector "
            f"({', '.join(SHIPPED)})."
        )
    try:
        arrays = read_arrays(path)
        header = json.loads(arrays.pop("header").tobytes())
        require_version(path, header["format_version"], FORMAT_VERSION)
        return _build(header, arrays)
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"{path} is not a detector that this version can open ({error!s:.200}). Pass the "
            "detector.npz that `gfd fit` or save_detector wrote, not a checkpoint."
        ) from None


def _build(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> LearnedDetector:
    arguments = {
        key: prior_from_record(value) if isinstance(value, dict) else value
        for key, value in header["arguments"].items()
    }
    with torch.random.fork_rng([]):  # loading should not use up the caller's random numbers
        detector = MODELS[header["model"]](**arguments)
    state = {key.removeprefix("state/"): torch.tensor(value) for key, value in arrays.items()}
    for key, value in state.items():
        require_finite(key, value)
    detector.load_state_dict(state, assign=True)
    detector.scenario = header["scenario"] and Scenario.from_record(header["scenario"])
    detector.threshold = require_number("threshold", header["threshold"], -math.inf)
    detector.training_record = header["training"]
    return detector.requires_grad_(False).eval()
