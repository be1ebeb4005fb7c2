"""The classical detectors: modules that check, normalise and solve."""

from gfd_torch._checks import DataWarning
from gfd_torch.detectors.base import Detection, Detector
from gfd_torch.detectors.convex import NNLS, GroupLasso
from gfd_torch.detectors.descent import CovarianceML, JointMAP, JointML
from gfd_torch.detectors.given_activity import estimate_channels, genie_posterior
from gfd_torch.detectors.message_passing import AMP, EP
from gfd_torch.detectors.plausibility import check_data

__all__ = [
    "AMP",
    "EP",
    "NNLS",
    "CovarianceML",
    "DataWarning",
    "Detection",
    "Detector",
    "GroupLasso",
    "JointMAP",
    "JointML",
    "check_data",
    "estimate_channels",
    "genie_posterior",
]
