"""Plots of the simulated interference, drawn from its saved tables alone."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from gfd_torch.reporting.lines import PENS
from gfd_torch.reporting.names import key_label
from gfd_torch.reporting.panels import columns
from gfd_torch.reporting.scales import set_swept_axis
from gfd_torch.reporting.style import drawing, save
from gfd_torch.reporting.tables import Row, grouped, read_table


def write_interference_plots(folder: Path) -> list[Path]:
    results = read_table(folder / "results.csv")
    if results[0]["field"] not in (None, "cooperative"):
        return save([("dominance", _dominance(results))], folder)
    bins = grouped(read_table(folder / "histograms.csv"), "receiver")
    return save([("histograms", _histograms(results, bins))], folder)


def _dominance(results: list[Row]) -> Figure:
    names = [f"off_diagonal_ratio{end}" for end in ("", "_low", "_high")]
    with drawing() as figure:
        (axes,) = figure.axes
        for k, (receiver, rows) in enumerate(grouped(results, "receiver").items()):
            x, ratio, low, high = columns(rows, "value", *names)
            style = PENS[(3 + k) % len(PENS)].style()
            axes.errorbar(x, ratio, [ratio - low, high - ratio], capsize=2, label=receiver, **style)
        axes.set_ylabel(r"Mean of $|X_{ij}| / X_{ii}$")
        set_swept_axis(axes, key_label(results[0]["field"]), np.unique(columns(results, "value")))
    return figure


def _histograms(results: list[Row], bins: dict[str, list[Row]]) -> Figure:
    with drawing(len(results)) as figure:
        for axes, row in zip(figure.axes, results, strict=True):
            left, right, total, entry = columns(
                bins[row["receiver"]], "left", "right", "shot_noise", "diagonal"
            )
            edges, x = np.r_[left, right[-1]], np.linspace(left[0], right[-1], 200)
            axes.stairs(total, edges, fill=True, color="#56B4E9", label="Sum of interferers' gains")
            axes.stairs(entry, edges, color="#D55E00", label=r"A diagonal entry $x_\ell$")
            gaussian = stats.norm.pdf(x, row["lemma_mean"], row["lemma_variance"] ** 0.5)
            axes.plot(x, gaussian, color="black", linewidth=1.2, label="The lemma's Gaussian")
            axes.set(title=row["receiver"], xlabel=r"Power / $R^{-\alpha}$", ylabel="Density")
    return figure
