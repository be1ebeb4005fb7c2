"""Scenarios by name, as keywords."""

from typing import Any

from gfd_torch.priors import FixedCountPrior, IndependentPrior
from gfd_torch.simulation.layouts import CellFree, Disc
from gfd_torch.simulation.link_budget import LinkBudget


def presets() -> dict[str, dict[str, Any]]:
    """configs/scenario has the same, for the commands."""
    return {
        "paper": {},
        "short_pilots": {
            "cell_radius": 1,
            "interferer_density": 0,
            "activity": IndependentPrior(0.1),
            "num_devices": 100,
            "pilot_length": 8,
            "num_antennas": 64,
            "noise_power": 1 / 45,
            "power_control": 1,
        },
        "fixed_cell": {
            "interferer_density": 2.5e-5,
            "activity": IndependentPrior(0.1),
            "num_devices": 60,
            "pilot_length": 12,
            "deployment_seed": 0,
        },
        "disc": {
            "layout": Disc(1000, 50),
            "link_budget": LinkBudget(transmit_dbm=13),
            "activity": FixedCountPrior(100),
            "num_devices": 2000,
            "pilot_length": 100,
            "num_antennas": 32,
        },
        "crowded": {
            "interferer_density": 0,
            "noise_power": 1,
            "snr_db": 0,
            "pilots": "random_phase",
            "activity": FixedCountPrior(300),
            "num_devices": 2000,
            "pilot_length": 100,
            "num_antennas": 100,
        },
        "cell_free": {
            "layout": CellFree(20, 2000),
            "link_budget": LinkBudget(
                path_loss_db=30.5,
                slope_db=36.7,
                reference_distance=1,
                noise_dbm=-109,
                target_snr_db=6,
            ),
            "shadowing_db": 4,
            "activity": IndependentPrior(0.1),
            "num_devices": 400,
            "pilot_length": 40,
            "num_antennas": 2,
        },
    }
