"""A user's network and generator, as they were when the folders beside this file were made."""

import torch

import gfd_torch as gfd

POWER, TURN = 1.0, 0.0


class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.estimate, self.layer = gfd.CovarianceML(backend="torch"), torch.nn.Linear(1, 1)

    def forward(self, y, pilots, gains, noise_power):
        found = self.estimate(y, pilots, gains, noise_power).activity
        return self.layer(found[..., None] ** POWER)[..., 0].sigmoid()


def generate(n, seed):
    sizes = {"num_devices": 8, "pilot_length": 4, "num_antennas": 8, "interferer_density": 0}
    batch = gfd.Scenario(activity=gfd.IndependentPrior(0.25), **sizes).sample(n, seed)
    return batch._replace(y=batch.y * torch.exp(1j * TURN * torch.arange(4))[:, None])
