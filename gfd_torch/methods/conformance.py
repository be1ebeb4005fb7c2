"""The checks that a fair comparison needs of any detector."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import DataWarning
from gfd_torch._fingerprint import CodeDigest
from gfd_torch.detectors import Detector
from gfd_torch.evaluation.curve import Curve
from gfd_torch.methods.calling import Caller, DetectorError
from gfd_torch.methods.method import Method, build, default_label
from gfd_torch.priors import IndependentPrior, InterferencePrior
from gfd_torch.simulation import Batch, Scenario
from gfd_torch.sources.simulated import Simulated

_BLOCKS = 12
_OTHER_UNIT = 2.0**-40  # a power of two, which changes no digit


def check_detector(
    detector: Any, scenario: Scenario | None = None, *, skip: tuple[str, ...] = ()
) -> list[str]:
    """Tests a detector for faults that would make a comparison wrong, on a few blocks.

    | Check | It passes if |
    |---|---|
    | `finds_devices` | Active devices score higher than idle ones |
    | `conjugate` | It does no better when `y` is conjugated, as it would with Pᵀ for Pᴴ |
    | `repeats` | The same call gives the same scores |
    | `batches` | A block's scores do not depend on the others in its batch |
    | `keeps_inputs` | Its arguments are unchanged afterwards |
    | `phase` | A common phase on `y` changes nothing, as it would if an imaginary part were lost |
    | `units` | Other units of power leave the devices in the same order |
    | `device_order` | Reordering the devices reorders their scores |
    | `precision` | Single precision leaves them in nearly the same order |
    | `awkward_blocks` | A silent block, a zero gain or a huge one gives no NaN |
    | `covariance` | For a `Detector`, `from_covariance` gives the same scores |

    Args:
        detector: Anything that `compare` takes as one, except stored scores.
        scenario: Where the blocks come from. None is the detector's own, or a small cell.
        skip: The names of checks that do not apply, such as `device_order` for a neural network
            that was trained on one deployment.

    Returns:
        The names of the checks that it passed.

    Raises:
        DetectorError: With a line for each check that it failed.

    Examples:
        >>> import gfd_torch as gfd
        >>> def matched_filter(y, pilots, gains, noise_power):
        ...     return (pilots.mH @ y).abs().square().mean(-1)
        >>> passed = gfd.check_detector(matched_filter)
        >>> "conjugate" in passed
        True
    """
    method = Method.of(detector)
    scenario = scenario or getattr(method.detector, "scenario", None) or _small_cell(method)
    checks = _Checks(method, scenario)
    named = {name: check for name, check in vars(_Checks).items() if not name.startswith("_")}
    for name in set(skip) - named.keys():
        raise ValueError(f"There is no check {name!r} to skip. They are {', '.join(named)}.")
    names, failures = [name for name in named if name not in skip], {}
    for name in names:
        try:
            named[name](checks)
        except DetectorError as failure:
            failures[name] = failure
    if failures:
        lines = "".join(f"\n- {name}: {failure}" for name, failure in failures.items())
        raise DetectorError(f"The detector {checks.caller.label!r} failed these checks:{lines}")
    return names


def _small_cell(method: Method) -> Scenario:
    return Scenario(
        cell_radius=1,
        interferer_density=0,
        activity=IndependentPrior(0.1),
        num_devices=30,
        pilot_length=14,
        num_antennas=24,
        power_control=0.9,
        neighbour_devices=2,
        # A model with a switch may lack the settings to be simulated, and serves plain blocks.
        signal=[part for part in method.detector.signal_model.parts() if not part.switch]
        if isinstance(method.detector, Detector)
        else None,
        cooperative=bool(method.cooperative or getattr(method.detector, "cooperative", False)),
    )


class _Checks:
    def __init__(self, method: Method, scenario: Scenario) -> None:
        call = build(method, Simulated(scenario).offers(), scenario).call
        self.batch = scenario.sample(_BLOCKS, split="validation")
        self.inputs, self.labels = scenario.signal_model.inputs, scenario.signal_model.labels
        self.call, self.caller = call, Caller(call, default_label(method), method)
        self.caller.prepare(self.batch, self.labels)
        self.expected = self._scores(self.batch)

    def _scores(self, batch: Batch) -> Tensor:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return self.caller(batch, 0).scores

    def _require_same_order(self, scores: Tensor, when: str, allowed: float = 0.1) -> None:
        """Compares the devices that each would declare active, told how many there are."""
        count = max(int(self.batch.activity.sum()), 1)
        before, after = (s >= s.flatten().topk(count).values[-1] for s in (self.expected, scores))
        if (changed := int((before != after).sum())) > 2 * allowed * count:
            raise DetectorError(
                f"{when}, {changed} decisions about {count} active devices changed."
            )

    def _require_close(self, scores: Tensor, when: str) -> None:
        typical = self.expected.nan_to_num(0, 0, 0).abs().mean().item()
        if not torch.allclose(scores.to(self.expected), self.expected, 1e-3, 1e-3 * typical):
            raise DetectorError(f"{when}, the scores changed.")

    def _equal_error_rate(self, scores: Tensor) -> float:
        return Curve(scores.numpy(), self.batch.activity.numpy()).equal_error_rate().value

    def finds_devices(self) -> None:
        if (rate := self._equal_error_rate(self.expected)) > 0.4:
            cause = "Larger must mean more likely active." if rate > 0.6 else "That is chance."
            raise DetectorError(f"Its equal-error rate is {rate:.2f}. {cause}")

    def conjugate(self) -> None:
        scores = self._scores(self.batch._replace(y=self.batch.y.conj_physical()))
        if self._equal_error_rate(scores) < self._equal_error_rate(self.expected) - 0.1:
            raise DetectorError(
                "It does far better if `y` is conjugated. Look for a .T that should be .conj().T."
            )

    def repeats(self) -> None:
        self._require_close(self._scores(self.batch), "On a second call")

    def batches(self) -> None:
        if self.caller.batches_differ:
            raise DetectorError(
                "It takes a batch, but then gives a block other scores than it does alone. If it "
                "is meant for one block, say so with Method(detector, batched=False)."
            )
        singles = [self.caller(self.batch.take(slice(k, k + 1)), k) for k in range(_BLOCKS)]
        self._require_close(torch.cat([found.scores for found in singles]), "One block at a time")

    def keeps_inputs(self) -> None:
        if self.caller.changes_inputs(self.batch):
            raise DetectorError("It wrote over one of its arguments. Work on a copy.")

    def phase(self) -> None:
        names = ["y", *(name for name, (_, kind) in self.inputs.items() if kind is complex)]
        rotated = self.batch._replace(**{name: 1j * getattr(self.batch, name) for name in names})
        self._require_same_order(self._scores(rotated), "With `y` times i")

    def units(self) -> None:
        y, gains, noise = self.batch.y, self.batch.gains, self.batch.noise_power
        scaled = self.batch._replace(
            y=y * _OTHER_UNIT**0.5, gains=gains * _OTHER_UNIT, noise_power=noise * _OTHER_UNIT
        )
        with _priors_in_unit(self.caller.call, _OTHER_UNIT):
            scores = self._scores(scaled)
        self._require_same_order(scores, f"With every power times {_OTHER_UNIT:.0e}")

    def device_order(self) -> None:
        pilots, gains, activity = self.batch.pilots, self.batch.gains, self.batch.activity
        further = {
            name: getattr(self.batch, name).flip(axes.index("N") - len(axes))
            for name, (axes, _) in self.inputs.items()
            if "N" in axes
        }
        batch = self.batch._replace(
            pilots=pilots.unflatten(-1, (activity.shape[-1], -1)).flip(-2).flatten(-2),
            gains=gains.flip(-1),
            **further,
        )
        self._require_same_order(self._scores(batch).flip(-1), "With the devices reversed")

    def precision(self) -> None:
        y, pilots, gains = self.batch.y, self.batch.pilots, self.batch.gains
        caller = Caller(self.call, self.caller.label, self.caller.method)
        single = self.batch._replace(
            y=y.to(torch.complex64), pilots=pilots.to(torch.complex64), gains=gains.float()
        )
        caller.prepare(single, self.labels)
        self._require_same_order(caller(single, 0).scores, "In single precision")

    def awkward_blocks(self) -> None:
        batch = copy.deepcopy(self.batch.take(slice(3)))
        batch.y[0], batch.gains[1, ..., 0] = 0, 0
        batch.gains[2, ..., 0] *= 1e8
        try:
            self._scores(batch)
        except DetectorError as error:
            legend = "Block 0 is silent, block 1 has a zero gain, and block 2 a huge one."
            raise DetectorError(f"{error} {legend}") from error

    def covariance(self) -> None:
        detector, batch = self.caller.call, self.batch
        if isinstance(detector, Detector) and type(detector).forward is Detector.forward:
            antennas = batch.y.shape[-1]
            covariance = batch.y @ batch.y.mH / antennas
            try:
                found = detector.from_covariance(
                    covariance, antennas, batch.pilots, batch.gains, batch.noise_power
                )
            except ValueError:  # a plain refusal is no fault
                return
            self._require_same_order(found.activity.detach(), "From the covariance")


@contextmanager
def _priors_in_unit(call: Any, unit: float) -> Iterator[None]:
    """An interference prior is a power too, unless it is kept relative to the noise."""
    priors = [
        prior
        for owner in CodeDigest(call).modules
        for prior in owner.children()
        if isinstance(prior, InterferencePrior) and getattr(owner, "reference_noise", None) is None
    ]
    kept = [(prior, prior.mean, prior.variance) for prior in priors]
    for prior, mean, variance in kept:
        prior.mean, prior.variance = mean * unit, variance * unit**2
    try:
        yield
    finally:
        for prior, mean, variance in kept:
            prior.mean, prior.variance = mean, variance
