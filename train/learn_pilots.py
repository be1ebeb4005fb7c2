"""Learns pilots end to end through a detector, and compares them with Gaussian ones."""

from dataclasses import replace

import torch
from torch import Tensor

from gfd_torch import IndependentPrior, JointMAP, Scenario, dataset

SCENARIO = Scenario(
    cell_radius=1,
    interferer_density=0,
    activity=IndependentPrior(0.15),
    num_devices=32,
    pilot_length=5,
    num_antennas=32,
    noise_power=0.3,
    power_control=1,
)


def with_unit_power(pilots: Tensor) -> Tensor:
    return pilots / pilots.abs().square().mean(0).sqrt()


def learn(steps: int, batch_size: int = 32) -> Tensor:
    torch.manual_seed(0)
    # Real pairs, as a complex parameter would not survive a model's .double() or .to().
    parts = torch.randn(SCENARIO.pilot_length, SCENARIO.num_devices, 2, requires_grad=True)
    detector = JointMAP(SCENARIO.activity, SCENARIO.interference_prior(), gradient="implicit")
    optimiser = torch.optim.Adam([parts], lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for batch in dataset(SCENARIO, batch_size, steps_per_epoch=steps, channels=True):
        pilots = with_unit_power(torch.view_as_complex(parts))
        sent = batch.as_dict()["true_channels"]
        y = batch.y + (pilots - batch.pilots) @ sent  # the same block, on our pilots
        scores = detector(y, pilots, batch.gains, batch.noise_power).activity
        optimiser.zero_grad()
        (scores - batch.activity.float()).square().mean().backward()
        optimiser.step()
        schedule.step()
    return with_unit_power(torch.view_as_complex(parts.detach()))


def error_probability(pilots: Tensor, blocks: int = 2000) -> float:
    """Of plain joint MAP, at its best threshold, on blocks that training never saw."""
    batch = replace(SCENARIO, pilots=pilots).sample(blocks)
    detector = JointMAP(SCENARIO.activity, SCENARIO.interference_prior())
    scores = detector(batch.y, batch.pilots, batch.gains, batch.noise_power).activity
    return min(
        ((scores >= k / 100) != batch.activity).double().mean().item() for k in range(1, 101)
    )


def compare(steps: int = 300) -> tuple[float, list[float]]:
    """The error with learned pilots, and with each of five Gaussian sets of the same power."""
    gaussian = [
        error_probability(with_unit_power(p)) for p in SCENARIO.sample(5, split="tune").pilots
    ]
    return error_probability(learn(steps)), gaussian


if __name__ == "__main__":
    learned, gaussian = compare()
    print(f"Learned pilots:  {learned:.4f}")
    print(f"Gaussian pilots: {min(gaussian):.4f} to {max(gaussian):.4f}")
