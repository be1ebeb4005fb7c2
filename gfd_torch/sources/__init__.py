"""Where a study or a training run gets its blocks: a scenario, a file, a batch or a generator."""

from gfd_torch.sources.data import Data
from gfd_torch.sources.epochs import dataset
from gfd_torch.sources.mixture import Mixture

__all__ = ["Data", "Mixture", "dataset"]
