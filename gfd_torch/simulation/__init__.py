"""Networks made of parts, simulated block by block."""

from gfd_torch.simulation.fading import CorrelatedFading, LocalScattering
from gfd_torch.simulation.layouts import CellFree, Disc, Hexagons, Positions
from gfd_torch.simulation.link_budget import LinkBudget
from gfd_torch.simulation.payload import Payload
from gfd_torch.simulation.sampling import Batch, Truth
from gfd_torch.simulation.scenario import Scenario

__all__ = [
    "Batch",
    "CellFree",
    "CorrelatedFading",
    "Disc",
    "Hexagons",
    "LinkBudget",
    "LocalScattering",
    "Payload",
    "Positions",
    "Scenario",
    "Truth",
]
