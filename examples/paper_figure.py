"""A typical paper's four figures, each a column-wide PDF, and a LaTeX table."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

import gfd_torch as gfd


def ours(
    y: Tensor, pilots: Tensor, gains: Tensor, noise_power: float, iterations: int = 30
) -> Tensor:
    """Fits each device's power to the received covariance, by multiplicative steps."""
    powers, noise = gains, noise_power * torch.eye(y.shape[-2])
    for _ in range(iterations):
        covariance = (pilots * powers[..., None, :]) @ pilots.mH + noise
        filters = torch.linalg.solve(covariance, pilots)
        seen = (filters.mH @ y).abs().square().mean(-1)
        powers = powers * seen / (pilots.conj() * filters).sum(-2).real
    return powers / gains


def main(
    blocks: int = 200, antennas: tuple = (4, 8, 12, 16, 20), lengths: tuple = (6, 8, 10, 12, 14)
) -> gfd.Results:
    scenario = gfd.Scenario.preset("short_pilots", pilot_length=12, num_antennas=16)
    detectors = {"Ours": ours, "EP": "ep", "AMP": "amp"}

    # With an output_dir, a second run only redraws.
    sizes = {"num_antennas": antennas, "pilot_length": lengths}
    grid = gfd.compare(detectors, scenario, sweep=sizes, realizations=blocks, output_dir="grid")
    limits = {"iterations": [1, 2, 4, 8, 16, 32]}
    steps = gfd.compare(detectors, scenario, sweep=limits, realizations=blocks, output_dir="steps")
    print(steps)

    figures: dict[str, tuple] = {
        "antennas": (grid, {"pilot_length": [10, 12], "detectors": ["Ours", "EP"]}),
        "roc": (grid, {"kind": "roc", "num_antennas": 8, "pilot_length": 12}),
        "convergence": (steps, {"x": "iterations"}),
        "transition": (grid, {"y": "pilot_length", "detectors": ["Ours"]}),
    }
    page = Figure(figsize=(10, 7), layout="constrained")
    for ax, (name, (results, options)) in zip(
        page.subplots(2, 2).flat, figures.items(), strict=True
    ):
        results.plot(**options, size="column", output=f"{name}.pdf")
        results.plot(**options, ax=ax)  # the same, as a panel of a figure of your own
    page.savefig("paper_figure.png")
    grid.to_latex(pilot_length=12, intervals=False, output="paper_table.tex")
    return grid


if __name__ == "__main__":
    main()
