"""The posterior itself, by sampling."""

from typing import Any

from torch import Tensor

from gfd_torch._checks import require_integer, require_number
from gfd_torch.detectors.backends import TwoBackends
from gfd_torch.detectors.base import own_activity_prior, own_interference_prior
from gfd_torch.detectors.descent import Descent, map_problem, ml_problem
from gfd_torch.detectors.inputs import Blocks, Inputs
from gfd_torch.detectors.interference import mean_interference, prior_moments
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.signals import Rician, SignalModel, Structure
from gfd_torch.solvers.linalg import narrow_root
from gfd_torch.solvers.problem import Solution
from gfd_torch.solvers.sampling.problem import ROUNDS, Problem, Schedule, moves_for

_START_SWEEPS, _START_TOL = 10, 0.05


class Gibbs(TwoBackends):
    """The posterior probability that each device is active, by Gibbs sampling. Decide at 0.5.

    Where its model holds it is close to the best possible, with no priors and no tuning. The
    channels are integrated out, so at each access point (AP) the columns of Y are

        CN(0, P diag(a γ) Pᴴ + X),

    for pilots P, binary activities a and gains γ. X, the covariance of the noise and interference,
    is a full inverse-Wishart matrix that is sampled along with a. It refuses to give a gradient;
    for one, use expectation propagation, `EP`.

    `Detector.forward` explains the call, for L pilot symbols, M antennas and N devices.
    It needs the gains. `interference` in the result is the posterior mean.

    Args:
        activity_prior: The prior of all N devices. None takes them to wake independently, at a
            rate that it infers from each block.
        interference_prior: None infers the interference from each block, and whether there is any.
            `InterferencePrior(0, 0)` says that there is none.
        cooperative: Whether J APs detect jointly. The inputs then have an axis of APs.
        effort: Trades time for accuracy. At 1 it stops once sampling adds 1 to 2% to the errors,
            and at 4 a quarter of that, in about four times as long. `converged` says whether a
            block got there, and `iterations` counts epochs, each of nine draws of X.
        max_iterations: The most epochs that a block may take, after the rounds that forget its
            start. None means four times the least that `effort` asks for.
        seed: Seeds the sampler. A block's answer depends only on the block, this and the backend.
        signal: Any `SignalModel` but `Rician`, or a list of them. None means synchronous devices
            in flat fading.
        backend: "numba" is the compiled CPU kernel, and "torch" runs on a CPU or a GPU. "auto"
            takes the kernel for CPU tensors, unless numba is missing.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> detector = gfd.Gibbs()
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    name, label, rank = "gibbs", "Gibbs", 2
    revision = 2
    returns_probabilities = estimates_interference = forecasts = infers_priors = True
    signal_models, refused_signal_models = (SignalModel,), (Rician,)

    def __init__(
        self,
        activity_prior: ActivityPrior | None = None,
        interference_prior: InterferencePrior | None = None,
        cooperative: bool = False,
        *,
        effort: float = 1.0,
        max_iterations: int | None = None,
        seed: int = 0,
        signal: Any = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(cooperative, signal, backend)
        self.activity_prior = None if activity_prior is None else own_activity_prior(activity_prior)
        self.interference_prior = (
            None if interference_prior is None else own_interference_prior(interference_prior)
        )
        self.effort = require_number("effort", effort, 0, 1e4, above=True)
        if max_iterations is not None:
            require_integer("max_iterations", max_iterations)
        self.max_iterations = max_iterations
        self.seed = require_integer("seed", seed, 0)

    def _detect(self, inputs: Inputs) -> Any:
        if self._is_watched(inputs):
            raise ValueError(
                "Gibbs samples, so it has no gradient and cannot be traced. Use EP, which is the "
                "differentiable posterior, or detach the inputs, or call it under torch.no_grad()."
            )
        return super()._detect(inputs)

    def _usual_budget(self, inputs: Inputs) -> int:
        # On torch a chunk costs many small operations, however few blocks it has.
        is_torch_on_cpu = inputs.signal.is_cpu and not self._uses_kernel(inputs)
        return super()._usual_budget(inputs) * (12 if is_torch_on_cpu else 1)

    def _kernels(self) -> list[str]:
        return [*super()._kernels(), "sampling"]

    def _block_bytes(self, inputs: Inputs) -> int:
        model, kernel = inputs.structure, self._uses_kernel(inputs)
        each = model.num_candidates(inputs.length) * model.taps
        values = each * inputs.length * inputs.devices * (3 if kernel else 12)
        if each > 1:
            inputs.require_room(values)
        if kernel:
            return self._kernel_bytes(inputs) + (16 * values if each > 1 else 0)
        # Each chain has a chunk of columns and a few matrices, with their temporaries.
        chunk = min(each * inputs.devices, max(512, 8 * inputs.length, each))
        per_chain = inputs.aps * inputs.length * (6 * chunk + 16 * inputs.length + 800) + 2**15
        return self._kernel_bytes(inputs) + 16 * (values + ROUNDS * per_chain)

    def solve(self, blocks: Blocks) -> Solution:
        problem = self._problem(blocks)
        schedule = Schedule.of(problem, self.effort)
        if self.max_iterations is not None:
            schedule = schedule._replace(most_epochs=self.max_iterations)
        if self._uses_kernel(blocks):
            from gfd_torch.solvers.sampling.kernel import launch

            return launch.sample(problem, schedule, self.seed)
        from gfd_torch.solvers.sampling import chain

        return chain.sample(problem, schedule, self.seed)

    def _problem(self, blocks: Blocks) -> Problem:
        model, blocks = self.signal_model.expand_blocks(blocks)
        prior, devices = self.activity_prior, blocks.gains.shape[-1]
        candidates = model.num_candidates(blocks.covariance.shape[-1])
        log_prior, moves = moves_for(prior, devices, candidates, blocks.gains.device)
        mean = variance = None
        if self.interference_prior is not None:
            mean, variance = prior_moments(self.interference_prior, blocks)
            variance = variance.where(variance > (1e-5 * (1 + mean)).square(), 0.0)
        start, level = self._start(model, blocks, mean)
        return Problem(
            root=narrow_root(blocks.covariance, blocks.num_antennas),
            antennas=blocks.num_antennas,
            columns=model.matrix(blocks.pilots),
            gains=blocks.gains,
            candidates=candidates,
            taps=model.taps,
            log_prior=log_prior,
            moves=moves,
            mean=mean,
            variance=variance,
            start=start,
            level=level,
        )

    def _start(
        self, model: Structure, blocks: Blocks, mean: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """A rough descent, rounded, and the level of the disturbance."""
        if blocks.whole is not None:  # the chain soon mends what ignoring the beams gets wrong
            parts = blocks.groups // blocks.whole.groups
            whole = blocks.whole._replace(pilots=blocks.pilots)
            start, level = self._start(model, whole, None if mean is None else mean[:, ::parts])
            return start, level.repeat_interleave(parts, 1)
        prior, interference = self.activity_prior, self.interference_prior
        problem = ml_problem(blocks, joint=True)
        if interference is not None:
            problem = map_problem(blocks, prior, interference)
        descent = Descent(self._uses_kernel(blocks), True, _START_SWEEPS, _START_TOL)
        found = descent.solve(problem, blocks, model)
        shrunk = prior is not None and interference is not None
        llr = 100 * (found.activity - (0.3 if shrunk else 0.5))
        active = llr > 0 if prior is None else prior.posterior(llr) > 0.5
        candidate = active.long() * 0 if found.candidate is None else found.candidate
        if mean is None:
            assert found.interference is not None
            idle = found.activity * ~active
            mean = mean_interference(found.interference, idle, blocks.pilots, blocks.gains, model)
        return candidate.where(active, -1), 1 + mean
