"""The classical detectors: modules that check, normalise and solve.

A line here is all that it takes to export a detector, and to offer it by name everywhere.
"""

from typing import TYPE_CHECKING

from gfd_torch._checks import DataWarning as DataWarning
from gfd_torch._exports import exported_names
from gfd_torch.detectors.base import Detection as Detection
from gfd_torch.detectors.base import Detector as Detector
from gfd_torch.detectors.convex import NNLS as NNLS
from gfd_torch.detectors.convex import GroupLasso as GroupLasso
from gfd_torch.detectors.descent import CovarianceML as CovarianceML
from gfd_torch.detectors.descent import JointMAP as JointMAP
from gfd_torch.detectors.descent import JointML as JointML
from gfd_torch.detectors.empirical_bayes import SBL as SBL
from gfd_torch.detectors.empirical_bayes import VAMP as VAMP
from gfd_torch.detectors.given_activity import estimate_channels as estimate_channels
from gfd_torch.detectors.given_activity import genie_posterior as genie_posterior
from gfd_torch.detectors.message_passing import AMP as AMP
from gfd_torch.detectors.message_passing import EP as EP
from gfd_torch.detectors.plausibility import check_data as check_data
from gfd_torch.detectors.pursuit import CLMP as CLMP
from gfd_torch.detectors.pursuit import SOMP as SOMP
from gfd_torch.detectors.sampling import Gibbs as Gibbs
from gfd_torch.signals import Blocks as Blocks
from gfd_torch.solvers.problem import Solution as Solution

if not TYPE_CHECKING:
    __all__ = exported_names(globals())
