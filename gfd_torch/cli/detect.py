"""`gfd detect`: a detector on the user's own file."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch import catalogue
from gfd_torch._checks import DataWarning, as_device, as_power, require_number
from gfd_torch.cli import findings
from gfd_torch.cli.objects import detector_from
from gfd_torch.cli.settings import files_in, value_of, with_own_model
from gfd_torch.detectors import Detection, Detector, Gibbs, JointML
from gfd_torch.detectors.interference import mean_interference
from gfd_torch.detectors.plausibility import check_interference
from gfd_torch.io.blocks import BlockFile
from gfd_torch.io.workspace import Workspace
from gfd_torch.io.writers import ARRAY_FORMATS, check_output
from gfd_torch.learned.base import LearnedDetector
from gfd_torch.methods.calling import Caller
from gfd_torch.methods.method import build, on_device
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.priors.base import Prior
from gfd_torch.priors.records import activity_from_keys
from gfd_torch.receiver import Receiver
from gfd_torch.signals.combined import built_in_keys
from gfd_torch.simulation.payload import Payload, carrying, require_carrier
from gfd_torch.sources import Data
from gfd_torch.sources.base import Drawing
from gfd_torch.sources.inspection import inspect_file, open_blocks
from gfd_torch.sources.own import as_arrays, as_batch

_LABELS = {"activity", "choice", "bits"}
_USUAL_ROUNDS = 12


def detect(arguments: Namespace) -> None:
    is_default, arguments.detector = arguments.detector is None, arguments.detector or "joint-ml"
    if arguments.output:
        named = [text for _, text in arguments.var + arguments.signal]
        inputs = arguments.file, *files_in([arguments.detector, arguments.beam_basis, *named])
        check_output(arguments.output, (*ARRAY_FORMATS, ".csv"), inputs)
    if arguments.threshold is not None:
        bounded = catalogue.is_known(arguments.detector)
        high = 1 if bounded and not arguments.unknown_gains else np.inf
        require_number("--threshold", arguments.threshold, 0 if bounded else -np.inf, high)
    arguments.variables, arguments.axes = dict(arguments.var), dict(arguments.axes)
    options = {item.name for item in fields(Data)} & vars(arguments).keys() - {"signal"}
    data = _FlagData(arguments.file, **{name: getattr(arguments, name) for name in options})
    signal = {key: getattr(arguments, key, None) for key in built_in_keys()}
    signal = with_own_model(signal | {key: value_of(text) for key, text in arguments.signal})
    with Workspace(arguments.file) as workspace:
        job = _Job(arguments, open_blocks(workspace, data, signal))
        arrays, labels = job.run()
        verdict = findings.verdict(arrays, labels, job.file.scored_devices()) if labels else []
    if "choice" in arrays:
        arrays["choice"] = arrays["choice"] + arguments.count_from
    if arguments.output:
        findings.save(arguments.output, arrays, arguments.count_from)
    print(job.file.describe(), *job.padding.notes(), *job.told, sep="\n")
    findings.report(arguments, arrays)
    for line in verdict:
        print(line)
    suits_gibbs = all(Gibbs.supports(type(part)) for part in job.file.model.parts())
    # Where the blocks deny its model, Gibbs may do no better, and the warning has the better cure.
    if is_default and suits_gibbs and not (arguments.unknown_gains or job.has_warned):
        print("--detector gibbs usually errs less, and needs no priors or tuned threshold.")
    if arguments.output:
        print(f"Wrote {arguments.output}")


class _FlagData(Data):
    def _spell(self, option: str, key: str | None, value: str) -> str:
        return f"--{option.replace('_', '-')}"


class _Job:
    def __init__(self, arguments: Namespace, file: BlockFile) -> None:
        self.arguments, self.file, self.device = arguments, file, as_device(arguments.device)
        self.told: list[str] = []  # the priors that the file or the detector supplied
        built_in = catalogue.CLASSICAL.get(catalogue.canonical(arguments.detector))
        self.infers_priors = built_in is not None and built_in.infers_priors
        self.cooperative = file.reading.cooperative
        self.padding, warned = inspect_file(file, arguments.check)
        self.has_warned = bool(warned)
        if warned:  # the detector would say it again
            warnings.filterwarnings("ignore", "The (whole )?signal ", DataWarning)

    def run(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The output's arrays, each with a block axis, and the labels if there are any."""
        arguments = self.arguments
        network = {"network": arguments.network} if arguments.network else {}
        name, method = detector_from({"name": arguments.detector} | network)
        is_named_so = catalogue.is_known(name) and name.endswith(catalogue.COOPERATIVE)
        offered = {
            "cooperative": lambda: self.cooperative or is_named_so,
            "signal": lambda: self.file.model.parts() or None,
            "activity_prior": self._activity_prior,
            "interference_prior": self._interference_prior,
        }
        detector = on_device(build(method, offered, None).call, self.device)
        threshold = arguments.threshold  # scores on the user's own scale have no natural one
        if isinstance(detector, Detector):
            if detector.cooperative != self.cooperative:
                served = "several APs: pass" if detector.cooperative else "one AP: leave out"
                raise ValueError(f"{name} serves {served} --cooperative.")
            if detector.signal_model.is_plain and (parts := self.file.model.parts()):
                raise ValueError(f"{name} does not support {parts[0]}. Use joint-ml.")
            if threshold is None and not arguments.unknown_gains:  # nor has a power
                threshold = detector.threshold
            call: Callable[..., Detection] = partial(self._call, detector.eval())
        else:
            call = self._own(Caller(detector, name, method))
        if isinstance(detector, LearnedDetector) and not detector.serves_any_priors:
            priors = [part for part in detector.children() if isinstance(part, Prior)]
            self.told += [f"{name} has its own {prior}." for prior in priors]
        receive = self._receiver(detector, threshold)
        found, truths = [], []
        for chunk in map(self.padding.remove, self.file.chunks()):
            found.append(receive(call(chunk), chunk).as_dict())
            truths.append({key: chunk[key] for key in chunk.keys() & _LABELS})
        arrays = _joined(found)
        if threshold is not None:
            arrays |= {"active": arrays["activity"] >= threshold, "threshold": threshold}
        return arrays, _joined(truths)

    def _receiver(self, detector: Any, threshold: float | None) -> Callable[..., Detection]:
        """What follows the detector: a `Receiver`, if the file has data that one can take."""
        arguments, sizes = self.arguments, self.file.sizes
        try:
            if "T" not in sizes:
                raise ValueError("The file has no `y_data`. Name it with --var y_data=NAME.")
            if threshold is None:
                raise ValueError("The receiver must know who is active, so it needs --threshold.")
            require_carrier(self.file.model)
        except ValueError as error:
            if arguments.rounds is not None or arguments.modulation:
                raise
            self.told += [f"`y_data` is not used. {error}"] * ("T" in sizes)
            return lambda found, chunk: found
        if arguments.output and arguments.output.suffix.lower() == ".csv":
            self.told.append("A .csv holds no channels or bits. For those, write .mat or .npz.")
        mean = arguments.interference_mean or self.file.setting("interference_mean")
        receiver = Receiver(
            detector,
            self._payload(),
            _USUAL_ROUNDS if arguments.rounds is None else arguments.rounds,
            threshold=threshold,
            interference_prior=None if mean is None else InterferencePrior(mean, 0),
            cooperative=self.cooperative,
            signal=self.file.model.parts() or None,
        )
        place = len(self.told)
        corrects = receiver.corrects(not arguments.unknown_gains)
        may_correct = ", which may add and drop devices" if corrects else ""
        self.told.append(
            f"The data are read as {receiver.payload}, in {receiver.rounds} rounds{may_correct}."
        )

        def receive(found: Detection, chunk: Mapping[str, Tensor]) -> Detection:
            if "bits" in vars(found):
                self.told[place] = "The detector returns its own bits, so no receiver follows it."
                return found
            return self._call(partial(receiver.receive, found), chunk, "y_data")

        return receive

    def _payload(self) -> Payload:
        sizes, stated = self.file.sizes, self.arguments.modulation
        if "K" not in sizes:
            if stated is None:
                _assume("--modulation qpsk")
            return Payload(sizes["T"], stated or "qpsk")
        payload = carrying(sizes["T"], sizes["K"])
        if stated not in (None, payload.modulation):
            raise ValueError(
                f"The file's `bits` are those of {payload.modulation}. Leave --modulation out."
            )
        return payload

    def _call(self, detector: Any, chunk: Mapping[str, Tensor], *more: str) -> Detection:
        """With the signal model's inputs, and any `more` of the chunk, as keywords."""
        given = {role: tensor.to(self.device) for role, tensor in chunk.items()}
        rest = (given["pilots"], given.get("gains"), given["noise_power"])
        if self.file.num_antennas is not None:
            return detector.from_covariance(given["covariance"], self.file.num_antennas, *rest)
        further = {name: given[name] for name in (*self.file.model.inputs, *more)}
        return detector(given["y"], *rest, **further)

    def _own(self, caller: Caller) -> Callable[[Mapping[str, Tensor]], Detection]:
        """The user's function, called as a study would call it."""
        if self.file.num_antennas is not None:
            raise ValueError(f"{caller.label} is called with `y`, and the file has a covariance.")
        how, done = Drawing(0, self.device, torch.complex128), 0
        described = Data(None, signal=self.file.model.parts())

        def call(chunk: Mapping[str, Tensor]) -> Detection:
            nonlocal done
            unlabelled = torch.zeros(len(chunk["y"]), self.file.sizes["N"])
            arrays = as_arrays({**chunk, "activity": unlabelled}, described)
            batch = as_batch(arrays, how, self.file.shares_noise)
            if caller.form is None:
                caller.prepare(batch)
            scores, _, more = caller(batch, done, (0, 0))
            done += len(scores)
            once = torch.ones(len(scores), dtype=torch.long)
            converged = more.get("converged", once).bool()
            own: Any = {name: more.get(name) for name in ("choice", "channels", "bits", "llr")}
            return Detection(scores, None, more.get("iterations", once), converged, **own)

        return call

    def _setting(self, role: str) -> Any:
        """From its flag, or else from the file."""
        value = getattr(self.arguments, role)
        if value is None and (stored := self.file.setting(role)) is not None:
            value = stored.numpy()
            self.told.append(f"From the file, {role} is {_numbers(value)}.")
        return None if value is None else np.squeeze(value).tolist()

    def _activity_prior(self) -> ActivityPrior | None:
        p = self._setting("activity_probability")
        size, eta = self.arguments.group_size, self.arguments.correlation
        if size is not None and eta is not None:
            raise ValueError("--group-size and --correlation are two priors. Leave one out.")
        if size is None and eta is None:
            inferred = ", at a rate that is inferred" if p is None and self.infers_priors else ""
            self.told.append(f"Devices are taken to wake independently{inferred}.")
            if inferred:
                return None
        if p is None:
            p = 0.05
            _assume(f"--activity-probability {p}")
        return activity_from_keys({"p": p, "group_size": size, "correlation": eta})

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
        prior, first = InterferencePrior(mean, variance), self._first_blocks()
        check_interference(prior, first[self.file.signal], self.file.signal == "covariance")
        return prior

    def _first_blocks(self) -> dict[str, Tensor]:
        return self.padding.remove(self.file.read(slice(min(32, self.file.chunk_size))))

    def _estimated_interference(self) -> list[float]:
        chunk, model = self._first_blocks(), self.file.model
        if "gains" not in chunk:
            raise ValueError(
                f"{self.arguments.detector} needs gains. With --unknown-gains, use joint-ml."
            )
        found = self._call(JointML(self.cooperative, signal=model.parts() or None), chunk)
        assert found.interference is not None
        idle = found.activity.where(found.activity < 0.5, 0).cpu()
        powers = found.interference.view(len(idle), -1, found.interference.shape[-1]).cpu()
        gains = chunk["gains"].reshape(len(chunk["gains"]), -1, idle.shape[-1])
        structure, pilots = model.expand(chunk["pilots"])
        return mean_interference(powers, idle, pilots, gains, structure).mean(0).tolist()


def _assume(what: str) -> None:
    print(f"Assuming {what}.", file=sys.stderr)


def _numbers(values: Any) -> str:
    flat = np.ravel(values)
    if len(flat) > 8:
        return f"{flat.min():.3g} to {flat.max():.3g}"
    return " ".join(f"{value:.3g}" for value in flat)


def _joined(chunks: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    keys = [key for key, value in chunks[0].items() if value is not None]
    return {key: torch.cat([chunk[key] for chunk in chunks]).numpy(force=True) for key in keys}
