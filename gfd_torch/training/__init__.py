"""Training learned detectors with Lightning, which is imported only once it is needed."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gfd_torch.training.data import BlockStream
    from gfd_torch.training.module import DetectorTask
else:
    _MODULES = {"BlockStream": "data", "DetectorTask": "module"}

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


__all__ = ["BlockStream", "DetectorTask"]
