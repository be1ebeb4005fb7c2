"""The paper's detectors: thin layers on one coordinate-descent engine."""

from typing import Any

import torch

from gfd_torch._checks import require_choice, require_integer, require_number
from gfd_torch.detectors.backends import TwoBackends
from gfd_torch.detectors.base import (
    own_activity_prior,
    own_interference_prior,
    require_room,
)
from gfd_torch.detectors.inputs import Blocks, Inputs
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.priors.polynomial import LogPrior
from gfd_torch.signals import Asynchronous, Multipath, PilotChoice, Rician, SignalModel
from gfd_torch.solvers.descent import candidates, cyclic, parallel
from gfd_torch.solvers.descent.criteria import Likelihood
from gfd_torch.solvers.descent.model import Model
from gfd_torch.solvers.descent.problem import Arrivals, Problem
from gfd_torch.solvers.problem import Solution

_MAX_SWEEPS, _TOL = 100, 1e-2


def ml_problem(blocks: Blocks, joint: bool) -> Problem:
    zero = torch.zeros_like(blocks.noise_power)
    flat = LogPrior.from_linear(zero.new_zeros(blocks.gains.shape[-1]))
    return Problem(
        blocks.covariance, blocks.pilots, blocks.gains, zero, zero, flat, joint, blocks.known_gains
    )


def map_problem(
    blocks: Blocks, activity: ActivityPrior | None, interference: InterferencePrior
) -> Problem:
    mean, variance = interference.relative_to(blocks.noise_power)
    # No variance means a known power: a spring too stiff to stretch measurably.
    stiffness = 1 / (blocks.num_antennas * variance.maximum((1e-6 * (1 + mean)).square()))
    problem = ml_problem(blocks, joint=True)._replace(mean=mean, stiffness=stiffness)
    if activity is None:
        return problem
    log_prior = activity.log_prior(blocks.gains.shape[-1]).to(mean.device)
    return problem._replace(log_prior=log_prior.scaled(1 / blocks.num_antennas))


def _under(model: SignalModel, problem: Problem, blocks: Blocks) -> Problem:
    signal = means = None
    if blocks.line_of_sight is not None:
        scale = blocks.num_antennas**-0.5
        signal, means = scale * blocks.y, scale * model.rician_factor**0.5 * blocks.line_of_sight
    scattered = problem.gains / (1 + model.rician_factor)
    return problem._replace(gains=scattered, arrivals=Arrivals(model, signal, means))


def descend(
    problem: Problem,
    blocks: Blocks,
    signal: SignalModel,
    in_kernel: bool,
    fast: bool,
    max_sweeps: int,
    tol: float,
) -> Solution:
    if not signal.is_plain:
        problem = _under(signal, problem, blocks)
    if in_kernel:
        from gfd_torch.solvers.descent.kernel import launch

        return launch.solve(problem, fast, max_sweeps, tol)
    if problem.arrivals is not None:
        return candidates.solve(problem, fast, max_sweeps, tol)
    if not fast:
        return cyclic.solve(problem, max_sweeps, tol)
    model = Model.of(problem)
    return parallel.solve(Likelihood(), model, parallel.first_guess(model), max_sweeps, tol)


class _CoordinateDescent(TwoBackends):
    signal_models = (Asynchronous, PilotChoice, Multipath, Rician)

    def __init__(
        self,
        cooperative: bool = False,
        *,
        signal: Any = None,
        schedule: str = "fast",
        backend: str = "auto",
        max_sweeps: int = _MAX_SWEEPS,
        tol: float = _TOL,
    ) -> None:
        """
        Args:
            cooperative: Whether the inputs have an AP axis.
            signal: A signal model, or a list of them. None is synchronous Rayleigh fading.
            schedule: "cyclic" is Algorithms 1 and 2 to the letter. "fast" descends the same
                objective to a stationary point, from its own start and in its own order.
            backend: "torch" runs on any device and is differentiable. "numba" is the compiled
                CPU kernel. "auto" takes the kernel where it is installed and can serve.
            max_sweeps: The most sweeps over all devices.
            tol: A block stops once a sweep moves no activity by this much; 0 runs every sweep.
                An unknown gain moves relative to 1 / pᴴΣ⁻¹p, the power seen along its pilot.
                The fast schedule also waits for the interference powers to settle, likewise.
        """
        super().__init__(cooperative, signal, backend)
        require_choice("schedule", schedule, ("fast", "cyclic"))
        self.schedule = schedule
        self.max_sweeps = require_integer("max_sweeps", max_sweeps)
        self.tol = require_number("tol", tol, 0)

    def extra_repr(self) -> str:
        names = (
            "cooperative",
            "schedule",
            "backend",
            "max_sweeps",
            "tol",
            *["signal"] * bool(self.signal),
        )
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def _problem(self, blocks: Blocks) -> Problem:
        return ml_problem(blocks, self.estimates_interference)

    def solve(self, blocks: Blocks) -> Solution:
        how = self._uses_kernel(blocks), self.schedule == "fast", self.max_sweeps, self.tol
        return descend(self._problem(blocks), blocks, self.signal_model, *how)

    def _block_bytes(self, inputs: Inputs) -> int:
        kernel, model = self._uses_kernel(inputs), self.signal_model
        if not model.is_plain:
            links, offsets = inputs.aps * inputs.devices, model.num_offsets(inputs.length)
            columns = model.shifts * model.taps
            values = links * (columns * inputs.length + inputs.signal.shape[-1])
            values += inputs.length * offsets
            if not kernel:
                values = 4 * values + 8 * links * columns * model.taps * offsets
            require_room(model, inputs, values)
            return 16 * values + 192 * inputs.aps * inputs.length**2
        if not kernel and self.schedule == "fast":
            return super()._block_bytes(inputs)
        return self._kernel_bytes(inputs, copies_pilots=not kernel)


class CovarianceML(_CoordinateDescent):
    """ML with no interference term: minimises Σ_j log|Σ_j| + tr(Σ_j⁻¹ Y_j Y_jᴴ / M) over a in
    [0, 1], with Σ_j = P diag(gains_j a) Pᴴ + noise_power · I."""

    name, label = "covariance_ml", "Covariance ML"
    needs_gains = False


class JointML(_CoordinateDescent):
    """Problems 1 and 3: as `CovarianceML`, with unknown interference powers diag(x_j) in Σ_j."""

    name, label = "joint_ml", "Joint ML"
    needs_gains = False
    estimates_interference = True


class JointMAP(_CoordinateDescent):
    """Problems 2 and 4: as `JointML`, less (log p(a) + log p(x)) / M.

    It takes the keywords of `JointML`, and needs known gains.
    """

    name, label = "joint_map", "Joint MAP"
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
        tol: float = _TOL,
    ) -> None:
        super().__init__(
            cooperative,
            signal=signal,
            schedule=schedule,
            backend=backend,
            max_sweeps=max_sweeps,
            tol=tol,
        )
        self.activity_prior = own_activity_prior(activity_prior)
        self.interference_prior = own_interference_prior(interference_prior)

    def _problem(self, blocks: Blocks) -> Problem:
        return map_problem(blocks, self.activity_prior, self.interference_prior)
