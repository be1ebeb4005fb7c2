"""Device activity detection for grant-free massive access.

Names load on first use, so that the command line can answer without importing torch.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from gfd_torch._version import __version__ as __version__

if TYPE_CHECKING:
    from gfd_torch.detectors import *  # noqa: F403
    from gfd_torch.learned import *  # noqa: F403
    from gfd_torch.methods import *  # noqa: F403
    from gfd_torch.priors import *  # noqa: F403
    from gfd_torch.receiver import *  # noqa: F403
    from gfd_torch.reporting import *  # noqa: F403
    from gfd_torch.signals import *  # noqa: F403
    from gfd_torch.simulation import *  # noqa: F403
    from gfd_torch.sources import *  # noqa: F403
    from gfd_torch.studies.compare import *  # noqa: F403
    from gfd_torch.training.fit import fit as fit
else:
    # The public names are those that these export. The lightest come first.
    _HOMES = (
        "priors",
        "signals",
        "simulation",
        "detectors",
        "learned",
        "receiver",
        "sources",
        "methods",
        "reporting",
        "studies.compare",
        "training.fit",
    )

    def __getattr__(name: str) -> Any:
        homes = (import_module(f"{__name__}.{home}") for home in _HOMES)
        if name == "__all__":
            return sorted(public for home in homes for public in home.__all__)
        # `from gfd_torch import cli` asks here first, and must not load everything.
        if not name.startswith("_") and not find_spec(f"{__name__}.{name}"):
            for home in homes:
                if name in home.__all__:
                    return globals().setdefault(name, getattr(home, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
