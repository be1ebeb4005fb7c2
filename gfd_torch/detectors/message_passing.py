"""Detectors that return posterior probabilities."""

from functools import partial

from gfd_torch._checks import require_integer, require_number
from gfd_torch.detectors.base import Detector, own_activity_prior, own_interference_prior
from gfd_torch.detectors.inputs import Blocks, Inputs
from gfd_torch.priors import ActivityPrior, InterferencePrior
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
    ) -> None:
        super().__init__(cooperative)
        self.activity_prior = own_activity_prior(activity_prior)
        self.damping = require_number("damping", damping, 0, 1, above=True)
        self.max_iterations = require_integer("max_iterations", max_iterations)
        self.tol = require_number("tol", tol, 0)
        self.aps_per_device = aps_per_device
        if aps_per_device is not None:
            require_integer("aps_per_device", aps_per_device)

    def _block_bytes(self, inputs: Inputs) -> int:
        return 2 * super()._block_bytes(inputs)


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
    ) -> None:
        super().__init__(activity_prior, cooperative, damping, max_iterations, tol, aps_per_device)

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
    """

    name, label = "ep", "EP"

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
    ) -> None:
        super().__init__(activity_prior, cooperative, damping, max_iterations, tol, aps_per_device)
        self.interference_prior = own_interference_prior(
            InterferencePrior(0.0, 0.0) if interference_prior is None else interference_prior
        )

    def solve(self, blocks: Blocks) -> Solution:
        links = links_of(blocks, self.aps_per_device)
        marginals = self.activity_prior.marginals(blocks.gains.shape[-1], blocks.gains.device)
        mean, variance = self.interference_prior.relative_to(blocks.noise_power)
        step = partial(ep.step, posterior=self.activity_prior.posterior)
        start = ep.begin(links, marginals, mean[..., None], variance[..., None], self.damping)
        belief, *progress = iterate(step, links, start, self.max_iterations, self.tol)
        return Solution(belief, None, *progress)
