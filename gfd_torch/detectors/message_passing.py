"""Detectors that return posterior probabilities."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import require_integer, require_number
from gfd_torch.detectors.base import (
    Detector,
    own_activity_prior,
    own_interference_prior,
    require_room,
)
from gfd_torch.detectors.inputs import Blocks, Inputs
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.signals import Asynchronous, Multipath, PilotChoice
from gfd_torch.solvers.iteration import iterate
from gfd_torch.solvers.message_passing import amp, ep
from gfd_torch.solvers.message_passing.links import Links
from gfd_torch.solvers.problem import Solution

AMP_DAMPING, AMP_APS_PER_DEVICE = 0.5, 2


def links_of(blocks: Blocks, aps_per_device: int | None) -> Links:
    return Links.of(
        blocks.covariance,
        blocks.pilots,
        blocks.gains,
        blocks.num_antennas,
        aps_per_device,
        blocks.dtype,
    )


class _MessagePassing(Detector):
    returns_probabilities = True

    def __init__(
        self,
        activity_prior: ActivityPrior,
        cooperative: bool,
        damping: float,
        max_iterations: int,
        tol: float,
        aps_per_device: int | None,
        signal: Any,
    ) -> None:
        super().__init__(cooperative, signal=signal)
        self.activity_prior = own_activity_prior(activity_prior)
        self.damping = require_number("damping", damping, 0, 1, above=True)
        self.max_iterations = require_integer("max_iterations", max_iterations)
        self.tol = require_number("tol", tol, 0)
        self.aps_per_device = aps_per_device
        if aps_per_device is not None:
            require_integer("aps_per_device", aps_per_device)

    def _block_bytes(self, inputs: Inputs) -> int:
        model = self.signal_model
        columns = model.shifts * model.num_offsets(inputs.length) * model.taps
        if columns > 1:
            require_room(model, inputs, 8 * inputs.aps * inputs.length * inputs.devices * columns)
        return 2 * columns * super()._block_bytes(inputs)


class AMP(_MessagePassing):
    """MMV-AMP with the MMSE denoiser. It measures the interference as part of its own noise τ².

    With cooperation, each AP recovers only the devices that it hears best, and the APs sum
    their log-likelihood ratios in every iteration.

    Args:
        damping: The share of each update that is taken. Undamped AMP diverges at short pilots.
        max_iterations, tol: A block stops once no probability, nor log τ², moves by `tol`.
        aps_per_device: How many APs recover a device, on average. None means all.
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
    ) -> None:
        super().__init__(
            activity_prior, cooperative, damping, max_iterations, tol, aps_per_device, signal
        )

    def solve(self, blocks: Blocks) -> Solution:
        links = links_of(blocks, self.aps_per_device)
        step = partial(amp.step, posterior=self.activity_prior.posterior, damping=self.damping)
        belief, *progress = iterate(step, links, amp.begin(links), self.max_iterations, self.tol)
        return Solution(belief, None, *progress)


class EP(_MessagePassing):
    """Expectation propagation: calibrated probabilities, so that 0.5 is the right threshold.

    Independent, pair and group priors enter exactly, as do an `MVBPrior`'s clusters of up to 12
    devices. Larger clusters are approximated by mean field.

    Args:
        interference_prior: Its mean joins the noise, and its variance tempers the evidence.
            None means that there is no interference.
        damping: The share of each update that is taken. A block that oscillates lowers its own.
        max_iterations, tol: A block stops once no probability moves by `tol`, nor any site's
            variance by that share.
        aps_per_device: How many APs model a device, on average. Each takes its strongest
            links, and counts the rest as interference. None means all.
        signal: `Asynchronous`, `PilotChoice` or `Multipath`, or a list of them.
    """

    name, label = "ep", "EP"
    signal_models = (Asynchronous, PilotChoice, Multipath)

    def __init__(
        self,
        activity_prior: ActivityPrior,
        interference_prior: InterferencePrior | None = None,
        cooperative: bool = False,
        *,
        damping: float = 0.7,
        max_iterations: int = 40,
        tol: float = 2e-2,
        aps_per_device: int | None = 4,
        signal: Any = None,
    ) -> None:
        super().__init__(
            activity_prior, cooperative, damping, max_iterations, tol, aps_per_device, signal
        )
        self.interference_prior = own_interference_prior(
            InterferencePrior(0.0, 0.0) if interference_prior is None else interference_prior
        )

    def solve(self, blocks: Blocks) -> Solution:
        prior, model = self.activity_prior, self.signal_model
        marginals = prior.marginals(blocks.gains.shape[-1], blocks.gains.device)
        posterior: Callable[[Tensor], Tensor] = prior.posterior
        if not model.is_plain:  # each tap of each candidate gets a site of its own
            columns = model.columns(blocks.pilots, with_offsets=True)
            shape, each = columns.shape[1:4], columns.shape[2] * columns.shape[3]
            blocks = blocks._replace(
                pilots=columns.flatten(1, 3).mT, gains=blocks.gains.repeat_interleave(each, -1)
            )
            marginals = marginals.repeat_interleave(each) / shape[1]
            posterior = partial(_one_candidate, prior, shape)
        links = links_of(blocks, self.aps_per_device)
        mean, variance = self.interference_prior.relative_to(blocks.noise_power)
        start = ep.begin(links, marginals, mean[..., None], variance[..., None], self.damping)
        if model.taps > 1:
            start = start._replace(steadying=torch.ones_like(start.damping))
        step = partial(ep.step, posterior=posterior)
        belief, iterations, converged = iterate(step, links, start, self.max_iterations, self.tol)
        if model.is_plain:
            return Solution(belief, None, iterations, converged)
        belief = belief.unflatten(1, shape)[..., 0]
        return Solution(belief.sum(-1).clamp(max=1), None, iterations, converged, belief.argmax(-1))


def _one_candidate(prior: ActivityPrior, shape: torch.Size, llr: Tensor) -> Tensor:
    """Each column's probability, when an active device sends all the taps of one candidate."""
    evidence = llr.unflatten(1, shape).sum(-1)
    active = prior.posterior(evidence.logsumexp(-1) - math.log(shape[1]))
    return (active[..., None] * evidence.softmax(-1)).flatten(1).repeat_interleave(shape[2], -1)
