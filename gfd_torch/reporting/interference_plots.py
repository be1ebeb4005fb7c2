"""Plots of the simulated interference, drawn from its saved tables alone."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from gfd_torch.reporting.plots import columns, grouped
from gfd_torch.reporting.style import AXIS_LABELS, canvas, new_figure, save, with_legend
from gfd_torch.reporting.tables import read_table


def write_interference_plots(folder: Path) -> list[Path]:
    return save(_interference(folder), folder)


def _interference(folder: Path) -> Iterator[tuple[str, Figure]]:
    results, bins = read_table(folder / "results.csv"), read_table(folder / "histograms.csv")
    field = results[0]["field"]
    if field and field != "cooperative":
        figure, axes = canvas(
            AXIS_LABELS.get(field) or field, r"Mean of $|X_{ij}| / X_{ii}$", "log"
        )
        for receiver, rows in grouped(results, "receiver").items():
            x, mid, low, high = columns(
                rows, "value", *(f"off_diagonal_ratio{end}" for end in ("", "_low", "_high"))
            )
            axes.errorbar(
                x, mid, [mid - low, high - mid], marker="o", markersize=4, capsize=2, label=receiver
            )
        yield "dominance", with_legend(figure)
        return
    figure = new_figure(3 * len(results) + 0.6, 3.2)
    for axes, row in zip(figure.subplots(1, len(results), squeeze=False)[0], results, strict=True):
        left, right, total, entry = columns(
            grouped(bins, "receiver")[row["receiver"]], "left", "right", "shot_noise", "diagonal"
        )
        edges, x = np.r_[left, right[-1]], np.linspace(left[0], right[-1], 200)
        axes.stairs(total, edges, fill=True, color="#56B4E9", label="Sum of interferers' gains")
        axes.stairs(entry, edges, color="#D55E00", label=r"A diagonal entry $x_\ell$")
        gaussian = stats.norm.pdf(x, row["lemma_mean"], row["lemma_variance"] ** 0.5)
        axes.plot(x, gaussian, color="black", linewidth=1.2, label="The lemma's Gaussian")
        axes.set(title=row["receiver"], xlabel=r"Power / $R^{-\alpha}$", ylabel="Density")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    yield "histograms", figure
