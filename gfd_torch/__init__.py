"""Device activity detection for grant-free massive access.

Names load on first use, so that the command line can answer without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from gfd_torch.detectors import *  # noqa: F403
    from gfd_torch.learned import *  # noqa: F403
    from gfd_torch.priors import *  # noqa: F403
    from gfd_torch.simulation import *  # noqa: F403
else:
    _HOMES = {
        name: package
        for package, names in {
            "priors": "ActivityPrior GroupPrior IndependentPrior InterferencePrior MVBPrior "
            "PairPrior",
            "simulation": "Batch Scenario Truth",
            "detectors": "AMP EP NNLS CovarianceML Detection Detector GroupLasso JointMAP JointML "
            "DataWarning check_data estimate_channels genie_posterior",
            "learned": "ActivityTransformer CovarianceMLP LearnedAMP UnrolledCD load_detector "
            "save_detector",
        }.items()
        for name in names.split()
    }
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
