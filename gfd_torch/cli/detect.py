"""`gfd detect`: a detector on the user's own file."""

import sys
from argparse import Namespace
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import as_device, require_number
from gfd_torch.catalogue import canonical, make_detector
from gfd_torch.detectors import Detection, Detector, JointML
from gfd_torch.io.blocks import BlockFile, Reading
from gfd_torch.io.readers import open_variables
from gfd_torch.io.writers import ARRAY_FORMATS, check_output, write_arrays, write_csv
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.priors.records import prior_from_record

FORMAT_VERSION = 1
_LISTED_BLOCKS, _LISTED_POWERS = 10, 10


def detect(arguments: Namespace) -> None:
    if arguments.output:
        check_output(
            arguments.output, (*ARRAY_FORMATS, ".csv"), [arguments.file, Path(arguments.detector)]
        )
    if arguments.threshold is not None:
        require_number(
            "--threshold", arguments.threshold, 0, np.inf if arguments.unknown_gains else 1
        )
    with open_variables(arguments.file) as held:
        job = _Job(arguments, BlockFile(arguments.file, held, _reading(arguments)))
        arrays, labels = job.run()
        scored = job.file.number("scored_devices")
    if arguments.output:
        _save(arguments.output, arrays, arguments.count_from)
    _report(arguments, arrays)
    if labels is not None and "active" in arrays:
        print(_score(arrays["active"][:, :scored], labels[:, :scored]))
    if arguments.output:
        print(f"Wrote {arguments.output}")


def _reading(arguments: Namespace) -> Reading:
    decibels = {"gains": arguments.gains_db, "noise_power": arguments.noise_db}
    ignored = {"gains": arguments.unknown_gains, "noise_power": arguments.noise_power is not None}
    return Reading(
        dict(arguments.var),
        {role: order.upper() for role, order in arguments.axes},
        arguments.cooperative,
        tuple(role for role, chosen in decibels.items() if chosen),
        tuple(role for role, chosen in ignored.items() if chosen),
    )


class _Job:
    def __init__(self, arguments: Namespace, file: BlockFile) -> None:
        self.arguments, self.file, self.device = arguments, file, as_device(arguments.device)
        self.chunks = file.chunks()
        self.first = next(self.chunks)

    def run(self) -> tuple[dict[str, Any], np.ndarray | None]:
        """The output's arrays, each with a block axis, and the labels if there are any."""
        arguments = self.arguments
        name = canonical(arguments.detector)
        detector = make_detector(
            name, arguments.cooperative, self._activity_prior, self._interference_prior
        )
        if detector.cooperative != arguments.cooperative:
            served = "several APs: pass" if detector.cooperative else "one AP: leave out"
            raise ValueError(f"{name} serves {served} --cooperative.")
        found, labels = [], []
        for chunk in chain([self.first], self.chunks):
            found.append(self._call(detector.to(self.device), chunk))
            labels += [chunk["activity"].numpy()] if "activity" in chunk else []
        arrays: dict[str, Any] = {
            key: torch.cat(parts).numpy(force=True)
            for key, parts in zip(Detection._fields, zip(*found, strict=True), strict=True)
            if parts[0] is not None
        }
        # A power has no natural threshold.
        default = None if arguments.unknown_gains else detector.threshold
        threshold = default if arguments.threshold is None else arguments.threshold
        if threshold is not None:
            arrays |= {"active": arrays["activity"] >= threshold, "threshold": threshold}
        return arrays, np.concatenate(labels) if labels else None

    def _call(self, detector: Detector, chunk: Mapping[str, Tensor]) -> Detection:
        given = {role: tensor.to(self.device) for role, tensor in chunk.items()}
        noise = given.get("noise_power", self.arguments.noise_power)
        if "noise_power" not in given and self.arguments.noise_db:
            noise = 10 ** (require_number("--noise-power", noise, -3000, 3000) / 10)
        for role, flag in (("gains", "--gains-db"), ("noise_power", "--noise-db")):
            value = torch.as_tensor(noise if role == "noise_power" else given.get(role, 0.0))
            if (value.real < 0).any():
                raise ValueError(f"`{role}` has negative values. If it is in dB, pass {flag}.")
        rest = (given["pilots"], given.get("gains"), noise)
        if "y" in given:
            return detector(given["y"], *rest)
        antennas = self.arguments.num_antennas or self.file.number("num_antennas")
        if antennas is None:
            raise ValueError("A covariance needs the number of antennas: pass --num-antennas.")
        return detector.from_covariance(given["covariance"], antennas, *rest)

    def _setting(self, role: str) -> Any:
        """From its flag, or else from the file."""
        value = getattr(self.arguments, role)
        if value is None and (variable := self.file.find(role)):
            value = variable.read()
        return None if value is None else np.squeeze(value).tolist()

    def _activity_prior(self) -> ActivityPrior:
        p, size, eta = (
            self._setting("activity_probability"),
            self.arguments.group_size,
            self.arguments.correlation,
        )
        kind = "groups" if size is not None else "independent" if eta is None else "pairs"
        if p is None:
            print("Assuming --activity-probability 0.05.", file=sys.stderr)
        return prior_from_record(
            {"kind": kind, "p": 0.05 if p is None else p, "group_size": size, "correlation": eta}
        )

    def _interference_prior(self) -> InterferencePrior:
        mean, variance = self._setting("interference_mean"), self._setting("interference_variance")
        if mean is None:
            mean = self._estimated_interference()
            print(
                f"Assuming --interference-mean {' '.join(f'{x:.3g}' for x in mean)}, "
                "estimated by joint ML.",
                file=sys.stderr,
            )
        return InterferencePrior(
            mean, (np.asarray(mean) / 10) ** 2 if variance is None else variance
        )

    def _estimated_interference(self) -> list[float]:
        chunk = {role: tensor[:32] for role, tensor in self.first.items()}
        if "gains" not in chunk:
            raise ValueError(
                f"{self.arguments.detector} needs gains. With --unknown-gains, use joint-ml."
            )
        activity, powers, *_ = self._call(JointML(self.arguments.cooperative), chunk)
        assert powers is not None
        # ML lets idle devices soak up part of the interference, so give that part back.
        soaked = (activity * (activity < 0.5)).cpu() * chunk["pilots"].abs().square().mean(-2)
        gains = chunk["gains"].view(len(chunk["gains"]), -1, soaked.shape[-1])
        level = (gains * soaked[:, None]).sum(-1) + powers.mean(-1).view(len(soaked), -1).cpu()
        return level.mean(0).tolist()


def _save(path: Path, arrays: Mapping[str, Any], first: int) -> None:
    if path.suffix.lower() == ".csv":
        decided = arrays.get("active")
        rows = (
            {
                "block": b + first,
                "device": n + first,
                "activity": float(score),
                "active": None if decided is None else int(decided[b, n]),
            }
            for (b, n), score in np.ndenumerate(arrays["activity"])
        )
        write_csv(path, ("block", "device", "activity", "active"), rows)
        return
    single = len(arrays["activity"]) == 1
    shaped = {
        key: value[0] if single and np.ndim(value) else value for key, value in arrays.items()
    }
    write_arrays(path, shaped | {"gfd_detection_version": FORMAT_VERSION})


def _report(arguments: Namespace, arrays: Mapping[str, Any]) -> None:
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
        else:
            strongest = [f"{n + first} ({row[n]:.3g})" for n in np.argsort(-row)[:_LISTED_POWERS]]
            print(f"Block {block + first}: strongest devices:", *strongest)
    if len(scores) > _LISTED_BLOCKS:
        print(f"... and {len(scores) - _LISTED_BLOCKS} more blocks, which --output keeps.")
    if unsettled := int((~arrays["converged"]).sum()):
        print(f"{unsettled} block(s) reached the iteration limit before the tolerance.")


def _score(active: np.ndarray, labels: np.ndarray) -> str:
    if not np.isin(labels, (0, 1)).all():
        return "The file's `activity` is not all 0 and 1, so it was not used as labels."
    truth = labels != 0
    misses, alarms = (truth & ~active).sum(), (active & ~truth).sum()
    return (
        f"Against the labels: error probability {(misses + alarms) / truth.size:.5f}; missed "
        f"{misses} of {truth.sum()} active, false alarms {alarms} of {(~truth).sum()} idle"
    )
