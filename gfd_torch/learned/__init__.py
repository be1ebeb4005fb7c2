"""Trainable detectors. They need only torch; training them is `gfd_torch.training`'s job.

A line here is all that it takes to export a model, and to offer it by name everywhere.
"""

from typing import TYPE_CHECKING

from gfd_torch._exports import by_name, exported_names
from gfd_torch.learned import export
from gfd_torch.learned.amp import LearnedAMP as LearnedAMP
from gfd_torch.learned.export import load_detector as load_detector
from gfd_torch.learned.export import save_detector as save_detector
from gfd_torch.learned.mlp import CovarianceMLP as CovarianceMLP
from gfd_torch.learned.transformer import ActivityTransformer as ActivityTransformer
from gfd_torch.learned.unrolled import UnrolledCD as UnrolledCD

# isort: split
# The order chooses the plots' colours, so newer models come last.
from gfd_torch.learned.universal import Universal as Universal

export.MODELS.update(by_name(globals()))

if not TYPE_CHECKING:
    __all__ = exported_names(globals())
