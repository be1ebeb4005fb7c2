"""Detectors that return posterior probabilities."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import require_integer, require_number
from gfd_torch.detectors.backends import TwoBackends
from gfd_torch.detectors.base import own_activity_prior, own_interference_prior
from gfd_torch.detectors.inputs import Blocks, Inputs
from gfd_torch.detectors.interference import prior_moments
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.signals import Rician, SignalModel
from gfd_torch.solvers.iteration import SINGLE_PRECISION_TOL, iterate
from gfd_torch.solvers.linalg import column_energies, for_pilots, narrow_root
from gfd_torch.solvers.message_passing import amp, ep
from gfd_torch.solvers.message_passing.links import Links, modelled_links
from gfd_torch.solvers.problem import Solution

AMP_DAMPING, AMP_APS_PER_DEVICE = 0.5, 2


# EP's default: that many APs for each device on average, and any other link whose power along its
# pilot is above this share of the disturbance.
_EP_APS_PER_DEVICE, _AUDIBLE = 4, 0.3


def links_of(blocks: Blocks, aps_per_device: int | None, audible: Tensor | None = None) -> Links:
    """On a root of the covariance, or on Y itself if its channels are wanted."""
    given = blocks.covariance, blocks.pilots, blocks.gains, blocks.num_antennas
    links = Links.of(*given, aps_per_device, blocks.dtype, audible)
    if not blocks.wants_channels:
        return links
    return links._replace(signal=(blocks.y / blocks.num_antennas**0.5).to(blocks.dtype))


class _MessagePassing(TwoBackends):
    returns_probabilities = estimates_channels = True

    def __init__(
        self,
        activity_prior: ActivityPrior,
        cooperative: bool,
        damping: float,
        max_iterations: int,
        tol: float,
        signal: Any,
        backend: str,
    ) -> None:
        super().__init__(cooperative, signal, backend)
        self.activity_prior = own_activity_prior(activity_prior)
        self.damping = require_number("damping", damping, 0, 1, above=True)
        self.max_iterations = require_integer("max_iterations", max_iterations)
        self.tol = require_number("tol", tol, 0)

    def _kernels(self) -> list[str]:
        return ["AMP and EP"]

    def _uses_kernel(self, given: Inputs | Blocks) -> bool:
        is_loose = self.tol >= SINGLE_PRECISION_TOL or self.backend == "numba"
        return super()._uses_kernel(given) and is_loose

    def _block_bytes(self, inputs: Inputs) -> int:
        model = inputs.structure
        columns = model.num_candidates(inputs.length) * model.taps
        if columns > 1:
            inputs.require_room(8 * inputs.aps * inputs.length * inputs.devices * columns)
        if self._uses_kernel(inputs):
            return columns * self._kernel_bytes(inputs, copies_pilots=True)
        return 2 * columns * super()._block_bytes(inputs)

    def _in_kernel(self, blocks: Blocks, power: Tensor, posterior: Any, **for_ep: Any) -> Solution:
        from gfd_torch.solvers.message_passing.kernel import launch

        root = narrow_root(blocks.covariance, blocks.num_antennas)
        found = launch.solve(
            root,
            blocks.pilots,
            power,
            posterior,
            antennas=blocks.num_antennas,
            damping=self.damping,
            max_iterations=self.max_iterations,
            tol=self.tol,
            estimates=blocks.wants_channels,
            **for_ep,
        )
        if found.channels is None:
            return found
        # Both algorithms are linear in the root between their decisions, and Y = root · root⁺Y.
        rows = found.channels.to(root) @ (torch.linalg.pinv(root) @ blocks.y)
        return found._replace(channels=for_pilots(rows, column_energies(blocks.pilots)[:, None]))

    def _on_torch(
        self, blocks: Blocks, step: Any, links: Links, start: Any, finish: Any
    ) -> Solution:
        answer, *counts = iterate(step, links, start, self.max_iterations, self.tol, finish)
        if not blocks.wants_channels:
            return Solution(answer, None, *counts)
        norms = column_energies(blocks.pilots)[:, None] / blocks.num_antennas
        return Solution(answer[0], None, *counts, channels=for_pilots(answer[1], norms))


class AMP(_MessagePassing):
    """Approximate message passing (AMP) for multiple measurement vectors.

    It estimates the rows of X in Y = P X + noise, where an idle device's row is zero. With
    unit-norm pilots P, each iteration denoises every row with its posterior mean η:

        X ← η(X + Pᴴ Z; τ²),   Z ← Y - P X + (N / L) · mean(η') · Z.

    τ² is the power of the residual Z, so it includes any interference. `activity` holds posterior
    probabilities, but they are overconfident at practical sizes, so tune the threshold. It follows
    Liu and Yu, "Massive connectivity with massive MIMO, Part I", with damping added.

    With cooperation, each access point (AP) recovers only its strongest devices, and the APs sum
    their log-likelihood ratios in every iteration.

    `Detector.forward` explains the call, for L pilot symbols, M antennas and N devices.
    It needs the gains.

    Args:
        activity_prior: The prior of all N devices, such as `IndependentPrior(0.05)`.
        cooperative: Whether J APs detect jointly. The inputs then have an axis of APs.
        damping: The share of each update that is taken, above 0 and up to 1. Undamped AMP diverges
            with short pilots.
        max_iterations: The most iterations for a block.
        tol: A block stops once no probability, nor log τ², changes by this much; 0 runs every
            iteration.
        aps_per_device: How many APs recover a device, on average. None means all, which costs more
            time for no gain in hexagonal cells.
        signal: None, or a signal model that suits any detector, such as `ImpulsiveNoise`.
        backend: "numba" is the compiled CPU kernel. "torch" and "auto" are as for `JointML`, but
            "auto" takes torch if `tol` is below 5e-4, since the kernel works in single precision.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> detector = gfd.AMP(scenario.activity_prior())
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    name, label = "amp", "AMP"

    def __init__(
        self,
        activity_prior: ActivityPrior,
        cooperative: bool = False,
        *,
        damping: float = AMP_DAMPING,
        max_iterations: int = 40,
        tol: float = 1e-2,
        aps_per_device: int | None = AMP_APS_PER_DEVICE,
        signal: Any = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(activity_prior, cooperative, damping, max_iterations, tol, signal, backend)
        if aps_per_device is not None:
            require_integer("aps_per_device", aps_per_device)
        self.aps_per_device = aps_per_device

    def solve(self, blocks: Blocks) -> Solution:
        if self._uses_kernel(blocks):
            power = blocks.gains * column_energies(blocks.pilots)[:, None]
            power = power * modelled_links(power, self.aps_per_device, None)
            return self._in_kernel(blocks, power, self.activity_prior.posterior)
        links = links_of(blocks, self.aps_per_device)
        step = partial(amp.step, posterior=self.activity_prior.posterior, damping=self.damping)
        finish = amp.finish_with_channels if blocks.wants_channels else None
        return self._on_torch(blocks, step, links, amp.begin(links), finish)


class EP(_MessagePassing):
    """Expectation propagation (EP): approximate posterior probabilities, with a gradient.

    The model is Y = P X + interference + noise, where device n's row at each access point (AP) is

        X_n = 0 if it is idle,   X_n ~ CN(0, γ_n I) if it is active.

    EP replaces that prior with a Gaussian factor, a *site*, for each row, and refines the sites by
    matching moments. Unlike `AMP`, it inverts the L × L covariance in every iteration, so it does
    not rely on long pilots. Its probabilities are calibrated, except with very short pilots, so
    decide at 0.5.

    Independent, pair and group priors enter exactly, as do an `MVBPrior`'s clusters of up to 12
    devices. Larger clusters are approximated by mean field.

    `Detector.forward` explains the call, for L pilot symbols, M antennas and N devices.
    It needs the gains.

    Args:
        activity_prior: The prior of all N devices, such as `IndependentPrior(0.05)`.
        interference_prior: The prior from which it estimates each block's interference: its level
            as it iterates, and its covariance at the end. None means that there is none.
        cooperative: Whether J APs detect jointly. The inputs then have an axis of APs.
        damping: The share of each update that is taken, above 0 and up to 1. A block that
            oscillates lowers its own.
        max_iterations: The most iterations for a block.
        tol: A block stops once no probability changes by this much, nor any site's variance by
            this share; 0 runs every iteration.
        aps_per_device: How many APs model a device, on average. Each takes its strongest links,
            and counts the rest as interference. None means all. "auto" means four, plus any link
            whose power is above 0.3 of the noise and interference, as cell-free networks need.
        signal: Any `SignalModel` but `Rician`, or a list of them. None means synchronous devices
            in flat fading.
        backend: "numba" is the compiled CPU kernel. "torch" and "auto" are as for `JointML`, but
            "auto" takes torch if `tol` is below 5e-4, since the kernel works in single precision.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> detector = gfd.EP(scenario.activity_prior(), scenario.interference_prior())
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    name, label, rank = "ep", "EP", 3
    revision = 2
    signal_models, refused_signal_models = (SignalModel,), (Rician,)

    def __init__(
        self,
        activity_prior: ActivityPrior,
        interference_prior: InterferencePrior | None = None,
        cooperative: bool = False,
        *,
        damping: float = 0.7,
        max_iterations: int = 40,
        tol: float = 2e-2,
        aps_per_device: int | str | None = "auto",
        signal: Any = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(activity_prior, cooperative, damping, max_iterations, tol, signal, backend)
        if aps_per_device not in (None, "auto"):
            require_integer("aps_per_device", aps_per_device)
        self.aps_per_device: Any = aps_per_device
        self.interference_prior = own_interference_prior(
            InterferencePrior(0.0, 0.0) if interference_prior is None else interference_prior
        )

    def solve(self, blocks: Blocks) -> Solution:
        prior, (model, blocks) = self.activity_prior, self.signal_model.expand_blocks(blocks)
        marginals = prior.marginals(blocks.gains.shape[-1], blocks.gains.device)
        posterior: Callable[[Tensor], Tensor] = prior.posterior
        if not model.is_plain:  # each tap of each candidate gets a site of its own
            candidates = model.num_candidates(blocks.covariance.shape[-1])
            shape = torch.Size([len(marginals), candidates, model.taps])
            each = candidates * model.taps
            blocks = blocks._replace(
                pilots=model.matrix(blocks.pilots),
                gains=blocks.gains.repeat_interleave(each, -1),
                wants_channels=blocks.wants_channels and model.taps == 1,
            )
            marginals = marginals.repeat_interleave(each) / shape[1]
            posterior = partial(_one_candidate, prior, shape)
        found = self._iterate(blocks, marginals, posterior, corrects_level=model.taps > 1)
        if model.is_plain:
            return found
        if found.channels is not None:
            found = found._replace(channels=found.channels.unflatten(2, shape[:2]).sum(3))
        belief = found.activity.unflatten(1, shape)[..., 0]
        return found._replace(activity=belief.sum(-1).clamp(max=1), candidate=belief.argmax(-1))

    def _iterate(
        self, blocks: Blocks, marginals: Tensor, posterior: ep.Posterior, corrects_level: bool
    ) -> Solution:
        moments = prior_moments(self.interference_prior, blocks)
        mean, variance = (moment[..., None] for moment in moments)
        aps, audible = self.aps_per_device, None
        if aps == "auto":
            aps, audible = _EP_APS_PER_DEVICE, _AUDIBLE * (1 + mean)
        if aps is not None:
            aps *= blocks.groups  # the parts of an AP count as one
        if self._uses_kernel(blocks):
            power = blocks.gains * column_energies(blocks.pilots)[:, None]
            kept, length = modelled_links(power, aps, audible), blocks.pilots.shape[1]
            floor = ep.prior_floor(power * ~kept / length, marginals, mean, variance)
            for_ep = {"marginals": marginals, "floor": floor, "corrects_level": corrects_level}
            return self._in_kernel(blocks, power * kept, posterior, **for_ep)
        links = links_of(blocks, aps, audible)
        start = ep.begin(links, marginals, mean, variance, self.damping)
        if corrects_level:
            start = start._replace(level_correction=torch.ones_like(start.damping))
        step = partial(ep.step, posterior=posterior)
        finish = ep.finish_with_channels if blocks.wants_channels else ep.finish
        return self._on_torch(blocks, step, links, start, partial(finish, posterior=posterior))


def _one_candidate(prior: ActivityPrior, shape: torch.Size, llr: Tensor) -> Tensor:
    """Each column's probability, when an active device sends all the taps of one candidate."""
    _, candidates, taps = shape
    evidence = llr.unflatten(1, shape).sum(-1) if taps > 1 else llr.unflatten(1, shape[:2])
    best = evidence.detach().amax(-1, keepdim=True)
    weights = (evidence - best).clamp(min=-200).exp()  # underflow is very slow on a CPU
    total = weights.sum(-1, keepdim=True)
    active = prior.posterior(((total / candidates).log() + best)[..., 0])
    each = (weights * (active[..., None] / total)).flatten(1)
    return each.repeat_interleave(taps, -1) if taps > 1 else each
