"""AMP, unrolled."""

import torch
from torch import Tensor, nn

from gfd_torch._checks import require_integer
from gfd_torch.detectors.base import own_activity_prior
from gfd_torch.detectors.inputs import Blocks
from gfd_torch.detectors.message_passing import AMP_APS_PER_DEVICE, AMP_DAMPING, links_of
from gfd_torch.learned.base import MAX_LAYERS, LearnedDetector, fixed_depth
from gfd_torch.priors import ActivityPrior
from gfd_torch.solvers.message_passing import amp
from gfd_torch.solvers.problem import Solution


class LearnedAMP(LearnedDetector):
    """Approximate message passing (`AMP`), unrolled to a fixed depth, with its constants learned.

    Each layer learns its damping, the weight of its Onsager term, a factor on the effective noise
    τ², and a slope and an offset for its log-likelihood ratios. Untrained, it equals
    `AMP(..., max_iterations=layers, tol=0)`. No parameter depends on the pilots or on any size.

    `load_detector("learned_amp")` has weights for the paper's setting.

    Args:
        activity_prior: The devices' prior.
        cooperative: Whether the inputs have an axis of access points.
        layers: The number of iterations.

    Examples:
        >>> import gfd_torch as gfd
        >>> detector = gfd.load_detector("learned_amp")
        >>> y, pilots, gains, noise_power, _ = detector.scenario.sample(2)
        >>> detector(y, pilots, gains, noise_power).activity.shape
        torch.Size([2, 500])
    """

    name, label = "learned_amp", "Learned AMP"
    learning_rate = 0.02

    def __init__(
        self, activity_prior: ActivityPrior, cooperative: bool = False, *, layers: int = 12
    ) -> None:
        super().__init__(cooperative)
        self.activity_prior = own_activity_prior(activity_prior)
        self.layers = require_integer("layers", layers, 1, MAX_LAYERS)
        self.tuning = nn.Parameter(torch.zeros(layers, 5))

    def solve(self, blocks: Blocks) -> Solution:
        links = links_of(blocks, AMP_APS_PER_DEVICE)
        state = amp.begin(links)
        for damping, onsager, noise, slope, odds in self.tuning.double().exp():

            def posterior(llr: Tensor, slope: Tensor = slope, odds: Tensor = odds) -> Tensor:
                return self.activity_prior.posterior(slope * llr + 4 * odds.log())

            share = (AMP_DAMPING * damping).clamp(max=1)
            state, _ = amp.step(links, state, posterior, share, onsager, noise)
        return fixed_depth(state.belief, None, self.layers)
