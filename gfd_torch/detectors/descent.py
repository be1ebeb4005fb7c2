"""The paper's detectors: thin layers on one coordinate-descent engine."""

from typing import Any, NamedTuple

import torch

from gfd_torch._checks import require_choice, require_integer, require_number
from gfd_torch.detectors import transforms
from gfd_torch.detectors.backends import TwoBackends
from gfd_torch.detectors.base import own_activity_prior, own_interference_prior
from gfd_torch.detectors.inputs import Blocks, Inputs
from gfd_torch.detectors.interference import prior_moments
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.priors.polynomial import LogPrior
from gfd_torch.signals import SignalModel, Structure
from gfd_torch.solvers.descent import candidates, cyclic, implicit, precision
from gfd_torch.solvers.descent.problem import Arrivals, Problem
from gfd_torch.solvers.iteration import SINGLE_PRECISION_TOL
from gfd_torch.solvers.problem import Solution

_MAX_SWEEPS = 100
# By `gradient`. An implicit one is that of the exact minimum, so the answer must be nearer to it:
# as near as single precision, which takes half the time, can bring it.
_TOL = {"unrolled": 1e-2, "implicit": SINGLE_PRECISION_TOL}


def ml_problem(blocks: Blocks, joint: bool) -> Problem:
    zero = torch.zeros_like(blocks.noise_power)
    flat = LogPrior.from_linear(zero.new_zeros(blocks.gains.shape[-1]))
    return Problem(
        blocks.covariance, blocks.pilots, blocks.gains, zero, zero, flat, joint, blocks.known_gains
    )


def map_problem(
    blocks: Blocks, activity: ActivityPrior | None, interference: InterferencePrior
) -> Problem:
    mean, variance = prior_moments(interference, blocks)
    stiffness = _stiffness(blocks, mean, variance)
    problem = ml_problem(blocks, joint=True)._replace(mean=mean, stiffness=stiffness)
    if activity is None:
        return problem
    log_prior = activity.log_prior(blocks.gains.shape[-1]).to(mean.device)
    return problem._replace(log_prior=log_prior.scaled(1 / blocks.num_antennas))


def _stiffness(blocks: Blocks, mean: torch.Tensor, variance: torch.Tensor) -> torch.Tensor:
    """No variance means a known power: the prior is made too narrow for it to move measurably."""
    return 1 / (blocks.num_antennas * variance.maximum((1e-6 * (1 + mean)).square()))


def _with_signal_model(model: Structure, problem: Problem, blocks: Blocks) -> Problem:
    signal = means = None
    if model.rician_factor and blocks.line_of_sight is not None:
        scale = blocks.num_antennas**-0.5
        signal, means = scale * blocks.y, scale * model.rician_factor**0.5 * blocks.line_of_sight
    scattered = problem.gains / (1 + model.rician_factor)
    return problem._replace(gains=scattered, arrivals=Arrivals(model, signal, means))


class Descent(NamedTuple):
    """How a problem is to be solved."""

    in_kernel: bool
    fast: bool
    max_sweeps: int
    tol: float
    tries_single: bool = False  # on torch
    adds_derivative: bool = False  # the implicit one

    def solve(self, problem: Problem, blocks: Blocks, signal: Structure) -> Solution:
        if not signal.is_plain:
            problem = _with_signal_model(signal, problem, blocks)
        if self.adds_derivative:
            return implicit.solve(self._descend, problem)
        if blocks.whole is not None and self.in_kernel and self.fast and signal.is_plain:
            # A few beams give a poor start. One sweep on the whole AP costs less than it saves.
            rough = self._replace(max_sweeps=1)._descend(ml_problem(blocks.whole, problem.joint))
            problem = problem._replace(start=rough.activity.nan_to_num())
        return self._descend(problem)

    def _descend(self, problem: Problem) -> Solution:
        has_own_taps = problem.arrivals is not None and problem.arrivals.model.own_taps
        if self.in_kernel and not has_own_taps:  # its taps are shifts of one pilot
            from gfd_torch.solvers.descent.kernel import launch

            return launch.solve(problem, self.fast, self.max_sweeps, self.tol)
        if self.fast:
            return precision.solve(problem, self.max_sweeps, self.tol, self.tries_single)
        if problem.arrivals is not None:
            return candidates.solve(problem, False, self.max_sweeps, self.tol)
        return cyclic.solve(problem, self.max_sweeps, self.tol)


class _CoordinateDescent(TwoBackends):
    signal_models = (SignalModel,)
    gradient = "unrolled"

    def __init__(
        self,
        cooperative: bool = False,
        *,
        signal: Any = None,
        schedule: str = "fast",
        backend: str = "auto",
        max_sweeps: int = _MAX_SWEEPS,
        tol: float | None = None,
        gradient: str = "unrolled",
    ) -> None:
        require_choice("gradient", gradient, _TOL)
        self.gradient = gradient  # first, since it limits the signal model
        super().__init__(cooperative, signal, backend)
        require_choice("schedule", schedule, ("fast", "cyclic"))
        self.schedule = schedule
        self.max_sweeps = require_integer("max_sweeps", max_sweeps)
        self.tol = _TOL[gradient] if tol is None else require_number("tol", tol, 0)

    def _take_signal(self, signal: Any) -> None:
        super()._take_signal(signal)
        model = self.signal_model
        if self.gradient == "implicit" and model.rician_factor and model.rician_phase == "unknown":
            raise ValueError(
                'gradient="implicit" does not serve Rician fading with an unknown phase. Use '
                'gradient="unrolled".'
            )

    def _problem(self, blocks: Blocks) -> Problem:
        return ml_problem(blocks, self.estimates_interference)

    def solve(self, blocks: Blocks) -> Solution:
        structure, blocks = self.signal_model.expand_blocks(blocks)
        kernel, single = self._uses_kernel(blocks), self._tries_single(blocks)
        if structure.own_taps and self.backend == "numba":
            raise ValueError(
                'backend="numba" does not serve a signal model with taps of its own. Use '
                'backend="auto" or "torch".'
            )
        adds_derivative = self.gradient == "implicit" and (
            transforms.is_under_torch_func()
            or any(map(transforms.wants_derivative, self._tensors(blocks)))
        )
        fast = self.schedule == "fast"
        descent = Descent(kernel, fast, self.max_sweeps, self.tol, single, adds_derivative)
        return descent.solve(self._problem(blocks), blocks, structure)

    def _is_watched(self, given: Inputs | Blocks) -> bool:
        """No derivative looks at the sweeps of an implicit one."""
        return torch.jit.is_tracing() if self.gradient == "implicit" else super()._is_watched(given)

    def _tries_single(self, given: Inputs | Blocks) -> bool:
        """On torch. The bound on rounding covers the answer, and not its derivatives."""
        signal = given.signal if isinstance(given, Inputs) else given.covariance
        return (
            self.schedule == "fast"
            and precision.tries_single(self.signal_model, signal, self.tol)
            and not self._is_watched(given)
        )

    def _usual_budget(self, inputs: Inputs) -> int:
        # Choosing candidates on torch is many small operations, which a large chunk shares.
        chooses = self.signal_model.has_candidates and self._tries_single(inputs)
        larger = chooses and inputs.signal.is_cpu and not self._uses_kernel(inputs)
        return super()._usual_budget(inputs) * (6 if larger else 1)

    def _block_bytes(self, inputs: Inputs) -> int:
        model = inputs.structure
        kernel = self._uses_kernel(inputs) and not model.own_taps
        if not model.is_plain:
            links, offsets = inputs.aps * inputs.devices, model.num_offsets(inputs.length)
            columns = model.shifts * model.taps
            values = links * (columns * inputs.length + inputs.signal.shape[-1])
            values += inputs.length * offsets
            if not kernel:
                values = 4 * values + 8 * links * columns * model.taps * offsets
            inputs.require_room(values)
            if not kernel and self._tries_single(inputs):
                values = links * (3 * columns * offsets + 2 * model.taps) * inputs.length
                values += 2 * links * inputs.signal.shape[-1] * bool(model.rician_factor)
            return 16 * values + 192 * inputs.aps * inputs.length**2
        if not kernel and self.schedule == "fast":
            return super()._block_bytes(inputs) // (2 if self._tries_single(inputs) else 1)
        return self._kernel_bytes(inputs, copies_pilots=not kernel)


class CovarianceML(_CoordinateDescent):
    """Maximum-likelihood (ML) detection from the sample covariance, with no interference term.

    It minimises the negative log-likelihood over activities 0 ≤ a ≤ 1, by coordinate descent:

        Σ_j [log|Σ_j| + tr(Σ_j⁻¹ Y_j Y_jᴴ / M)],   Σ_j = P diag(a γ_j) Pᴴ + δ² I.

    Here j counts the access points (APs), P holds the pilots, γ the gains, and δ² is the noise
    power. It needs no prior, and is the baseline that `JointML` extends. It comes from
    Haghighatshoar, Jung and Caire, "Improved scaling law for activity detection in massive MIMO
    systems".

    `Detector.forward` explains the call, for L pilot symbols, M antennas and N devices.
    At one AP, `gains` may be None. `activity` is then each device's estimated gain times its
    activity, with no upper bound.

    Args:
        cooperative: Whether J APs detect jointly. The inputs then have an axis of APs.
        signal: A `SignalModel` or a list of them. None means synchronous devices in flat fading.
        schedule: "fast", or the paper's "cyclic". `JointML` says more of this and of those below.
        backend: "numba" is the compiled CPU kernel, "torch" runs anywhere, and "auto" chooses.
        max_sweeps: The most sweeps over all devices.
        tol: A block stops once a sweep changes no activity by this much; 0 runs every sweep.
        gradient: "unrolled" differentiates every sweep, and "implicit" the minimum alone.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> detector = gfd.CovarianceML()
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    name, label = "covariance_ml", "Covariance ML"
    needs_gains = False


class JointML(_CoordinateDescent):
    """Joint maximum-likelihood (ML) estimation of device activities and interference powers.

    It minimises the negative log-likelihood over activities 0 ≤ a ≤ 1 and interference powers
    x ≥ 0, one for each pilot symbol at each access point (AP) j, by coordinate descent:

        Σ_j [log|Σ_j| + tr(Σ_j⁻¹ Y_j Y_jᴴ / M)],   Σ_j = P diag(a γ_j) Pᴴ + diag(x_j) + δ² I.

    P holds the pilots, γ the gains, and δ² is the noise power. It needs no prior. Its activities
    are estimates and not probabilities, so tune the threshold. This is Problem 1 (one AP) and
    Problem 3 (cooperating APs) of
    Jiang and Cui, "ML and MAP Device Activity Detections for Grant-Free Massive Access in
    Multi-Cell Networks".

    `Detector.forward` explains the call, for L pilot symbols, M antennas and N devices.
    At one AP, `gains` may be None. `activity` is then each device's estimated gain times its
    activity, with no upper bound.

    Args:
        cooperative: Whether J APs detect jointly. The inputs then have an axis of APs.
        signal: A `SignalModel` or a list of them. None means synchronous devices in flat fading.
        schedule: "cyclic" is the paper's Algorithms 1 and 2 to the letter. "fast" descends the same
            objective far sooner, from its own start and in its own order. The objective is not
            convex, so the two can end at different stationary points.
        backend: "numba" is the compiled CPU kernel. "torch" runs on a CPU or a GPU, and is
            differentiable. "auto" takes the kernel for CPU tensors, unless numba is missing or an
            unrolled gradient is wanted.
        max_sweeps: The most sweeps over all devices.
        tol: A block stops once a sweep changes no activity by this much; 0 runs every sweep.
            The fast schedule also waits for the interference. Such powers and unknown gains have
            no upper bound, so a change in one is compared with the total power received on its
            pilot, 1 / pᴴΣ⁻¹p. None means 0.01, or 0.0005 with an implicit gradient.
        gradient: "unrolled" differentiates every sweep, on torch. "implicit" solves on the fastest
            backend and differentiates the conditions of the minimum, which takes far less time
            and memory. It gives first derivatives only, and holds each device's candidate fixed.
            Where the minimum is not strict, it warns and leaves out the flat directions.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> detector = gfd.JointML()
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
        >>> found.activity.shape, found.interference.shape
        (torch.Size([2, 20]), torch.Size([2, 8]))
    """

    name, label = "joint_ml", "Joint ML"
    needs_gains = False
    estimates_interference = True

    def solve(self, blocks: Blocks) -> Solution:
        if blocks.whole is None:
            return super().solve(blocks)
        # A few beams cannot tell a free power on each symbol from devices. The whole AP can.
        powers = super().solve(blocks.whole).interference
        return super().solve(blocks._replace(whole_interference=powers))

    def _problem(self, blocks: Blocks) -> Problem:
        problem = ml_problem(blocks, joint=True)
        if (powers := vars(blocks).get("whole_interference")) is None:
            return problem
        powers = powers.to(problem.mean).repeat_interleave(blocks.groups, 1)
        variance, mean = torch.var_mean(powers, -1, correction=0)
        return problem._replace(mean=mean, stiffness=_stiffness(blocks, mean, variance))


class JointMAP(_CoordinateDescent):
    """Joint maximum a posteriori (MAP) estimation of device activities and interference powers.

    It adds priors to the likelihood of `JointML`. Over activities 0 ≤ a ≤ 1 and interference powers
    x ≥ 0, one for each pilot symbol at each access point (AP) j, coordinate descent minimises

        Σ_j [log|Σ_j| + tr(Σ_j⁻¹ Y_j Y_jᴴ / M)] - (log p(a) + log p(x)) / M,
        Σ_j = P diag(a γ_j) Pᴴ + diag(x_j) + δ² I.

    P holds the pilots, γ the gains, and δ² is the noise power. The priors matter most with few
    antennas. The prior shrinks activities towards zero, so the default `threshold` is 0.3. This is
    Problem 2 (one AP) and Problem 4 (cooperating APs) of
    Jiang and Cui, "ML and MAP Device Activity Detections for Grant-Free Massive Access in
    Multi-Cell Networks".

    `Detector.forward` explains the call, for L pilot symbols, M antennas and N devices.
    It needs the gains, since its prior is on activities.

    Args:
        activity_prior: p(a), over all N devices, such as `IndependentPrior(0.05)`.
        interference_prior: p(x), in the units of `noise_power`, such as
            `scenario.interference_prior()`.
        cooperative: Whether J APs detect jointly. The inputs then have an axis of APs.
        signal: A `SignalModel` or a list of them. None means synchronous devices in flat fading.
        schedule: "fast", or the paper's "cyclic". `JointML` says more of this and of those below.
        backend: "numba" is the compiled CPU kernel, "torch" runs anywhere, and "auto" chooses.
        max_sweeps: The most sweeps over all devices.
        tol: A block stops once a sweep changes no activity by this much; 0 runs every sweep.
        gradient: "unrolled" differentiates every sweep, and "implicit" the minimum alone.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> detector = gfd.JointMAP(scenario.activity_prior(), scenario.interference_prior())
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    name, label, rank = "joint_map", "Joint MAP", 1
    estimates_interference = True
    threshold = 0.3

    def __init__(
        self,
        activity_prior: ActivityPrior,
        interference_prior: InterferencePrior,
        cooperative: bool = False,
        *,
        signal: Any = None,
        schedule: str = "fast",
        backend: str = "auto",
        max_sweeps: int = _MAX_SWEEPS,
        tol: float | None = None,
        gradient: str = "unrolled",
    ) -> None:
        super().__init__(
            cooperative,
            signal=signal,
            schedule=schedule,
            backend=backend,
            max_sweeps=max_sweeps,
            tol=tol,
            gradient=gradient,
        )
        self.activity_prior = own_activity_prior(activity_prior)
        self.interference_prior = own_interference_prior(interference_prior)

    def _problem(self, blocks: Blocks) -> Problem:
        return map_problem(blocks, self.activity_prior, self.interference_prior)
