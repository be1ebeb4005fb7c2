"""Trainable detectors. They need only torch; training them is `gfd_torch.training`'s job."""

from gfd_torch.learned.amp import LearnedAMP
from gfd_torch.learned.export import load_detector, save_detector
from gfd_torch.learned.mlp import CovarianceMLP
from gfd_torch.learned.transformer import ActivityTransformer
from gfd_torch.learned.unrolled import UnrolledCD

__all__ = [
    "ActivityTransformer",
    "CovarianceMLP",
    "LearnedAMP",
    "UnrolledCD",
    "load_detector",
    "save_detector",
]
