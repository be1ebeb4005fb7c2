"""Models of device activity and of interference power."""

from gfd_torch.priors.base import ActivityPrior
from gfd_torch.priors.fixed_count import FixedCountPrior
from gfd_torch.priors.groups import GroupPrior, PairPrior
from gfd_torch.priors.independent import IndependentPrior
from gfd_torch.priors.interference import InterferencePrior
from gfd_torch.priors.mvb import MVBPrior

__all__ = [
    "ActivityPrior",
    "FixedCountPrior",
    "GroupPrior",
    "IndependentPrior",
    "InterferencePrior",
    "MVBPrior",
    "PairPrior",
]
