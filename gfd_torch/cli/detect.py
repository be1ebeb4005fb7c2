"""`gfd detect`: a detector on the user's own file."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch import catalogue
from gfd_torch._checks import DataWarning, as_device, as_power, as_real, require_number
from gfd_torch.cli import findings
from gfd_torch.cli.objects import detector_from
from gfd_torch.detectors import Detection, Detector, JointML
from gfd_torch.io.blocks import BlockFile, Reading
from gfd_torch.io.workspace import Workspace
from gfd_torch.io.writers import ARRAY_FORMATS, check_output
from gfd_torch.learned.base import LearnedDetector
from gfd_torch.methods.calling import Caller
from gfd_torch.methods.method import build, on_device
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.priors.base import Prior
from gfd_torch.priors.records import prior_from_record
from gfd_torch.signals import SignalModel
from gfd_torch.sources import Data
from gfd_torch.sources.base import Drawing
from gfd_torch.sources.inspection import inspect_file
from gfd_torch.sources.own import as_arrays, as_batch


def detect(arguments: Namespace) -> None:
    is_default, arguments.detector = arguments.detector is None, arguments.detector or "joint-ml"
    if arguments.output:
        check_output(
            arguments.output, (*ARRAY_FORMATS, ".csv"), [arguments.file, Path(arguments.detector)]
        )
    if arguments.threshold is not None:
        bounded = catalogue.is_known(arguments.detector)
        high = 1 if bounded and not arguments.unknown_gains else np.inf
        require_number("--threshold", arguments.threshold, 0 if bounded else -np.inf, high)
    with Workspace(arguments.file) as workspace:
        job = _Job(arguments, BlockFile(workspace, _reading(arguments)))
        arrays, labels = job.run()
        scored = job.file.scored_devices() if labels else None
    right = None
    if "choice" in arrays:
        right = arrays["choice"] == labels["choice"] if "choice" in labels else None
        arrays["choice"] = arrays["choice"] + arguments.count_from
    if arguments.output:
        findings.save(arguments.output, arrays, arguments.count_from)
    print(job.file.describe(), *job.told, sep="\n")
    findings.report(arguments, arrays)
    if labels and "active" in arrays:
        # An active device with the wrong pilot counts as missed.
        active = (
            arrays["active"]
            if right is None
            else arrays["active"] & (right | (labels["activity"] == 0))
        )
        print(findings.score(active[:, :scored], labels["activity"][:, :scored]))
    if is_default and not (arguments.unknown_gains or job.file.model.rician_factor):
        print("For fewer errors, add --detector gibbs. It needs no priors or tuned threshold.")
    if arguments.output:
        print(f"Wrote {arguments.output}")


def _reading(arguments: Namespace) -> Reading:
    return Reading.of(
        dict(arguments.var),
        dict(arguments.axes),
        cooperative=arguments.cooperative,
        decibels={"gains": arguments.gains_db, "noise_power": arguments.noise_db},
        ignored={
            "gains": arguments.unknown_gains,
            "noise_power": arguments.noise_power is not None,
        },
        labels_from=arguments.labels_from,
        signal={item.name: getattr(arguments, item.name) for item in fields(SignalModel)},
    )


class _Job:
    def __init__(self, arguments: Namespace, file: BlockFile) -> None:
        self.arguments, self.file, self.device = arguments, file, as_device(arguments.device)
        self.told: list[str] = []  # the priors that the file or the detector supplied
        built_in = catalogue.CLASSICAL.get(catalogue.canonical(arguments.detector))
        self.infers_priors = built_in is not None and built_in.infers_priors
        self.noise_power = arguments.noise_power
        if self.noise_power is not None and arguments.noise_db:
            self.noise_power = 10 ** (
                require_number("--noise-power", self.noise_power, -3000, 3000) / 10
            )
        elif self.noise_power is not None and self.noise_power < 0:
            raise ValueError("`noise_power` has negative values. If it is in dB, pass --noise-db.")
        self.num_antennas = None
        if file.signal == "covariance":
            self.num_antennas = arguments.num_antennas or file.number("num_antennas")
            if self.num_antennas is None:
                raise ValueError("A covariance needs the number of antennas: pass --num-antennas.")

    def run(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The output's arrays, each with a block axis, and the labels if there are any."""
        arguments = self.arguments
        if inspect_file(self.file, self.noise_power, self.num_antennas):
            warnings.simplefilter("ignore", DataWarning)  # the detector would say it again
        network = {"network": arguments.network} if arguments.network else {}
        name, method = detector_from({"name": arguments.detector} | network)
        offered = {
            "cooperative": lambda: arguments.cooperative,
            "signal": lambda: self.file.model.parts() or None,
            "activity_prior": self._activity_prior,
            "interference_prior": self._interference_prior,
        }
        detector = on_device(build(method, offered, None).call, self.device)
        is_layer = isinstance(detector, Detector)
        if is_layer and detector.cooperative != arguments.cooperative:
            served = "several APs: pass" if detector.cooperative else "one AP: leave out"
            raise ValueError(f"{name} serves {served} --cooperative.")
        if is_layer and detector.signal_model.is_plain and not self.file.model.is_plain:
            raise ValueError(f"{name} does not support {self.file.model.parts()[0]}. Use joint-ml.")
        call = (
            partial(self._call, detector.eval())
            if is_layer
            else self._own(Caller(detector, name, method))
        )
        if isinstance(detector, LearnedDetector) and not detector.serves_any_priors:
            self.told += [f"{name} has its own {prior}." for prior in _own_priors(detector)]
        found: list[dict[str, Any]] = []
        truths: list[dict[str, Any]] = []
        for chunk in self.file.chunks():
            found.append((one := call(chunk))._asdict() | vars(one))
            truths.append({key: chunk[key] for key in ("activity", "choice") if key in chunk})
        arrays: dict[str, Any]
        arrays, labels = (
            {
                key: torch.cat([part[key] for part in parts]).numpy(force=True)
                for key, value in parts[0].items()
                if value is not None
            }
            for parts in (found, truths)
        )
        # A power has no natural threshold, and nor have scores on the user's own scale.
        default = None if arguments.unknown_gains or not is_layer else detector.threshold
        threshold = default if arguments.threshold is None else arguments.threshold
        if threshold is not None:
            arrays |= {"active": arrays["activity"] >= threshold, "threshold": threshold}
        return arrays, labels

    def _call(self, detector: Detector, chunk: Mapping[str, Tensor]) -> Detection:
        given = {role: tensor.to(self.device) for role, tensor in chunk.items()}
        rest = (given["pilots"], given.get("gains"), given.get("noise_power", self.noise_power))
        if self.num_antennas is None:
            steering = [given["line_of_sight"]] if "line_of_sight" in given else []
            return detector(given["y"], *rest, *steering)
        return detector.from_covariance(given["covariance"], self.num_antennas, *rest)

    def _own(self, caller: Caller) -> Callable[[Mapping[str, Tensor]], Detection]:
        """The user's function, called as a study would call it."""
        if self.num_antennas is not None:
            raise ValueError(f"{caller.label} is called with `y`, and the file has a covariance.")
        how, done = Drawing(0, self.device, torch.complex128), 0

        def call(chunk: Mapping[str, Tensor]) -> Detection:
            nonlocal done
            unlabelled = torch.zeros(len(chunk["y"]), self.file.sizes["N"])
            given = {"noise_power": self.noise_power, **chunk, "activity": unlabelled}
            batch = as_batch(
                as_arrays(given, Data(None, signal=self.file.model.parts())),
                how,
                self.file.shares_noise,
            )
            if caller.form is None:
                caller.prepare(batch)
            scores, converged, _, choice = caller(batch, done, (0, 0))
            done += len(scores)
            return Detection(
                scores, None, torch.ones_like(converged).long(), converged, choice=choice
            )

        return call

    def _setting(self, role: str) -> Any:
        """From its flag, or else from the file."""
        value = getattr(self.arguments, role)
        if value is None and (variable := self.file.find(role)):
            value = as_real(role, variable.read())
            self.told.append(f"From the file, {role} is {_numbers(value)}.")
        return None if value is None else np.squeeze(value).tolist()

    def _activity_prior(self) -> ActivityPrior | None:
        p, size, eta = (
            self._setting("activity_probability"),
            self.arguments.group_size,
            self.arguments.correlation,
        )
        kind = "groups" if size is not None else "independent" if eta is None else "pairs"
        if p is None and kind == "independent" and self.infers_priors:
            self.told.append("Devices are taken to wake independently, at a rate that is inferred.")
            return None
        if p is None:
            _assume("--activity-probability 0.05")
        if kind == "independent":
            self.told.append("Devices are taken to wake independently.")
        return prior_from_record(
            {"kind": kind, "p": 0.05 if p is None else p, "group_size": size, "correlation": eta}
        )

    def _interference_prior(self) -> InterferencePrior | None:
        mean, variance = self._setting("interference_mean"), self._setting("interference_variance")
        if mean is None and variance is None and self.infers_priors:
            self.told.append("The interference, if there is any, is inferred.")
            return None
        if mean is None:
            mean = self._estimated_interference()
            _assume(f"--interference-mean {_numbers(mean)}, estimated by joint ML")
        if variance is None:
            variance = (as_power("interference_mean", mean) / 10) ** 2
            _assume(f"--interference-variance {_numbers(variance)}, which is (mean / 10)²")
        return InterferencePrior(mean, variance)

    def _estimated_interference(self) -> list[float]:
        chunk = self.file.read(slice(min(32, self.file.chunk_size)))
        if "gains" not in chunk:
            raise ValueError(
                f"{self.arguments.detector} needs gains. With --unknown-gains, use joint-ml."
            )
        model = self.file.model
        estimator = JointML(self.arguments.cooperative, signal=model.parts() or None)
        activity, powers, *_ = self._call(estimator, chunk)
        assert powers is not None
        # ML lets idle devices soak up part of the interference, so give that part back.
        entries = (
            chunk["pilots"].abs().square().mean(-2).unflatten(-1, (-1, model.choices)).mean(-1)
        )
        soaked = (activity * (activity < 0.5)).cpu() * entries * sum(model.tap_powers)
        gains = chunk["gains"].reshape(len(chunk["gains"]), -1, soaked.shape[-1])
        level = (gains * soaked[:, None]).sum(-1) + powers.mean(-1).view(len(soaked), -1).cpu()
        return level.mean(0).tolist()


def _assume(what: str) -> None:
    print(f"Assuming {what}.", file=sys.stderr)


def _numbers(values: Any) -> str:
    flat = np.ravel(values)
    if len(flat) > 8:
        return f"{flat.min():.3g} to {flat.max():.3g}"
    return " ".join(f"{value:.3g}" for value in flat)


def _own_priors(detector: Detector) -> list[torch.nn.Module]:
    return [part for part in detector.children() if isinstance(part, Prior)]
