"""The paper's hexagonal network, simulated block by block."""

from gfd_torch.simulation.sampling import Batch, Truth
from gfd_torch.simulation.scenario import Scenario

__all__ = ["Batch", "Scenario", "Truth"]
