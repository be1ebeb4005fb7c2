"""Detectors as users bring them: names, modules, functions, builders and stored scores."""

from gfd_torch.methods.calling import DetectorError
from gfd_torch.methods.conformance import check_detector
from gfd_torch.methods.method import Method
from gfd_torch.methods.scores import Scores

__all__ = ["DetectorError", "Method", "Scores", "check_detector"]
