"""Trains a network of your own, exports it, and compares it as the antennas vary.

From the shell, `gfd fit model=own_network.py:Refiner scenario=short_pilots` trains it too.
"""

import torch
from torch import Tensor, nn

import gfd_torch as gfd


class Refiner(nn.Module):
    """Reads each device's covariance ML estimate, and how well its pilot fits what is left."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.width = width  # kept under its own name, so that loading can rebuild the network
        self.estimate = gfd.CovarianceML()
        self.head = nn.Sequential(nn.Linear(3, width), nn.SiLU(), nn.Linear(width, 1))

    def forward(self, y: Tensor, pilots: Tensor, gains: Tensor, noise_power: float) -> Tensor:
        """Takes a batch, and returns probabilities [B, N]."""
        activity = self.estimate(y, pilots, gains, noise_power).activity
        noise = noise_power * torch.eye(y.shape[1], device=y.device)
        model = (pilots * (activity * gains)[:, None]) @ pilots.mH + noise
        filters = torch.linalg.solve(model, pilots)
        expected = (pilots.conj() * filters).sum(1).real
        seen = (filters.mH @ y).abs().square().mean(-1)
        features = [4 * activity - 2, (gains * expected).log(), (seen / expected).log()]
        return self.head(torch.stack(features, -1))[..., 0].sigmoid()


def main(steps: int = 100, blocks: int = 1000) -> gfd.Results:
    scenario = gfd.Scenario(
        cell_radius=1,
        interferer_density=0,
        activity=gfd.IndependentPrior(0.1),
        num_devices=100,
        pilot_length=8,
        num_antennas=32,
        power_control=1,
    )
    gfd.fit(
        Refiner, scenario, max_epochs=3, steps_per_epoch=steps, learning_rate=0.02, output_dir="run"
    )
    detector = gfd.load_detector("run/detector.npz", network=Refiner)
    results = gfd.compare(
        {"Refiner (mine)": detector, "Covariance ML": "covariance_ml", "EP": "ep"},
        scenario,
        realizations=blocks,
        sweep={"num_antennas": [16, 32, 64]},
        genie=False,
    )
    print(results)
    results.plot(metric="held_out_error").savefig("own_network.png")
    return results


if __name__ == "__main__":
    main()
