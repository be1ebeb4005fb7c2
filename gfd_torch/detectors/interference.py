"""The level of the interference, from its prior or from a joint ML estimate."""

from torch import Tensor

from gfd_torch.priors import InterferencePrior
from gfd_torch.signals import Blocks, Structure
from gfd_torch.solvers.linalg import column_energies


def prior_moments(prior: InterferencePrior, blocks: Blocks) -> tuple[Tensor, Tensor]:
    """Its mean and variance in units of the noise, `[B, J]`. The parts of an AP share them."""
    if blocks.groups == 1:
        return prior.relative_to(blocks.noise_power)
    mean, variance = prior.relative_to(blocks.noise_power[:, :: blocks.groups])
    return mean.repeat_interleave(blocks.groups, 1), variance.repeat_interleave(blocks.groups, 1)


def mean_interference(
    powers: Tensor, idle: Tensor, pilots: Tensor, gains: Tensor, model: Structure
) -> Tensor:
    """Its mean power at each AP, `[B, J]`, from the estimated `powers`, `[B, J, L]`.

    ML lets idle devices soak up part of the interference, so that part is given back. `idle` holds
    the estimated activities of the devices that are taken for idle, and 0 for the others.
    """
    norms = column_energies(pilots).unflatten(1, (idle.shape[1], -1)).mean(-1)
    absorbed = idle * norms * sum(model.tap_powers)
    return (gains * absorbed[:, None]).sum(-1) / powers.shape[-1] + powers.mean(-1)
