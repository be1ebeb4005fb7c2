"""Training learned detectors with Lightning."""

from gfd_torch.training.data import BlockStream
from gfd_torch.training.module import DetectorTask

__all__ = ["BlockStream", "DetectorTask"]
