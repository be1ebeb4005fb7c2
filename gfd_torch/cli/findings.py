"""What `gfd detect` writes and prints."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gfd_torch.evaluation.measures import BIT_ERROR_RATE
from gfd_torch.io.writers import write_arrays, write_csv
from gfd_torch.methods.scores import with_wrong_pilots_missed
from gfd_torch.signals.combined import CANDIDATE_LABELS

# Version 3 adds a receiver's `channels`, `bits` and `llr`, and in MATLAB's files it adds `detected`
# and stores counts as doubles.
FORMAT_VERSION = 3
_LISTED_BLOCKS, _LISTED_POWERS = 10, 10


def save(path: Path, arrays: Mapping[str, Any], first: int) -> None:
    if path.suffix.lower() == ".csv":
        decided, sent = arrays.get("active"), [key for key in CANDIDATE_LABELS if key in arrays]
        rows = (
            {
                "block": b + first,
                "device": n + first,
                "activity": float(score),
                "active": None if decided is None else int(decided[b, n]),
            }
            | {key: arrays[key][b, n].item() for key in sent}
            for (b, n), score in np.ndenumerate(arrays["activity"])
        )
        write_csv(path, ("block", "device", "activity", "active", *sent), rows)
        return
    # MATLAB has no 1-D arrays, and its users take block b as row b however many there are.
    matlab = path.suffix.lower() == ".mat"
    single = len(arrays["activity"]) == 1 and not matlab
    shaped = {
        key: value[0] if single and np.ndim(value) else value for key, value in arrays.items()
    }
    if matlab and "active" in arrays:
        shaped["detected"] = arrays["active"].T  # to go with labels that have their blocks last
    version = FORMAT_VERSION if matlab or "bits" in arrays else 2
    write_arrays(path, shaped | {"gfd_detection_version": version})


def report(arguments: Namespace, arrays: Mapping[str, Any]) -> None:
    scores, first = arrays["activity"], arguments.count_from
    rule = f"threshold {arrays['threshold']:g}" if "active" in arrays else "no --threshold given"
    print(
        f"{arguments.detector}: {len(scores)} block(s) of {scores.shape[1]} devices, counted "
        f"from {first}; {rule}"
    )
    for block, row in enumerate(scores[:_LISTED_BLOCKS]):
        if "active" in arrays:
            devices = np.flatnonzero(arrays["active"][block]) + first
            print(f"Block {block + first}: {len(devices)} active devices:", *devices)
            for key in [key for key in CANDIDATE_LABELS if key in arrays and len(devices)]:
                sent = arrays[key][block][devices - first]
                print(f"  {key}:", *(f"{value:.3g}" for value in sent))
        else:
            strongest = [f"{n + first} ({row[n]:.3g})" for n in np.argsort(-row)[:_LISTED_POWERS]]
            print(f"Block {block + first}: strongest devices:", *strongest)
    if len(scores) > _LISTED_BLOCKS:
        print(f"... and {len(scores) - _LISTED_BLOCKS} more blocks, which --output keeps.")
    if unsettled := int((~arrays["converged"]).sum()):
        print(f"{unsettled} block(s) reached the iteration limit before the tolerance.")


def verdict(
    arrays: Mapping[str, Any], labels: Mapping[str, np.ndarray], scored: int | None
) -> list[str]:
    """How the decisions on the first `scored` devices fare, as a study would score them."""
    if "activity" not in labels or "active" not in arrays:
        return []
    active = arrays["active"]
    if "choice" in arrays and "choice" in labels:
        parts = arrays["activity"], arrays["choice"], labels["choice"], labels["activity"] != 0
        scores = with_wrong_pilots_missed(*map(torch.from_numpy, parts)).numpy()
        active = scores >= arrays["threshold"]
    truth = {name: values[:, :scored] for name, values in labels.items()}
    lines = [score(active[:, :scored], truth["activity"])]
    if "bits" in arrays and "bits" in truth:
        lines.append(_bit_errors(arrays["bits"][:, :scored], active[:, :scored], truth))
    return lines


def score(active: np.ndarray, labels: np.ndarray) -> str:
    if not np.isin(labels, (0, 1)).all():
        return "The file's `activity` is not all 0 and 1, so it was not used as labels."
    truth = labels != 0
    misses, alarms = (truth & ~active).sum(), (active & ~truth).sum()
    rate = (misses + alarms) / truth.size
    shown = f"{rate:.1e}" if 0 < rate < 1e-4 else f"{rate:.5f}"
    return (
        f"Against the labels: error probability {shown}; missed "
        f"{misses} of {truth.sum()} active, false alarms {alarms} of {(~truth).sum()} idle"
    )


def _bit_errors(found: np.ndarray, received: np.ndarray, labels: Mapping[str, np.ndarray]) -> str:
    parts = received, labels["activity"] != 0, labels["bits"] != 0, found
    counts = BIT_ERROR_RATE.function(*map(torch.from_numpy, parts))
    wrong, total = (int(count.sum()) for count in counts)
    return (
        f"Bit error rate {wrong / max(total, 1):.3g}: {wrong} wrong of {total} sent, with all of a "
        "missed device's counted as wrong"
    )
