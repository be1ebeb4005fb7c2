"""A picture of where a scenario's devices and APs stand."""

from typing import TYPE_CHECKING

import numpy as np

from gfd_torch.simulation import CellFree, Disc, Positions, Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_deployment(scenario: Scenario, seed: int = 0) -> "Figure":
    """Draws where one block's devices and access points stand.

    Devices are coloured by their SNR at their best access point, and the active ones are ringed.
    Interferers are not shown.

    Args:
        scenario: The network to draw.
        seed: The block is the first of `scenario.sample(n, seed)`.

    Returns:
        A matplotlib figure, which `savefig` writes.

    Examples:
        >>> import gfd_torch as gfd
        >>> figure = gfd.plot_deployment(gfd.Scenario(num_devices=20))
        >>> figure.axes[0].get_xlabel()
        'x (m)'
    """
    from gfd_torch.reporting.style import drawing

    network, layout = scenario.network, scenario.layout
    active = scenario.sample(1, seed).activity[0].numpy()
    gains, devices, aps, _ = network.placement(seed, 0)
    if isinstance(layout, Disc):
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        outlines = [radius * circle for radius in (layout.inner_radius, layout.radius)]
    elif isinstance(layout, CellFree):
        outlines = [layout.side * np.array([0, 1, 1 + 1j, 1j, 0])]
    else:
        corners = scenario.cell_radius * np.exp(1j * np.pi * (1 / 6 + np.arange(7) / 3))
        outlines = [] if isinstance(layout, Positions) else [ap + corners for ap in aps]
    snr = (10 * np.log10(gains.max(0) / network.noise_power)).round(6)
    with drawing(height=4.2) as figure:
        (axes,) = figure.axes
        axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
        axes.grid(False)
        for outline in outlines:
            axes.plot(outline.real, outline.imag, color="#999999", linewidth=0.8)
        dots = axes.scatter(devices.real, devices.imag, 9, snr, cmap="viridis", linewidths=0)
        x, y = devices[active].real, devices[active].imag
        axes.scatter(x, y, 36, "none", edgecolors="#D55E00", label="Active device")
        x, y = aps.real, aps.imag
        axes.scatter(x, y, 60, "black", marker="^", edgecolors="white", label="Access point")
        figure.colorbar(dots, label="SNR per symbol at the best access point (dB)", shrink=0.8)
    return figure
