"""How a network's validation error and loss fall as it trains."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gfd_torch.reporting.description import Description
from gfd_torch.reporting.lines import Style, line_styles
from gfd_torch.reporting.panels import columns
from gfd_torch.reporting.style import drawing

_NETWORK = "Network in training"
# Values that change by this factor get a log axis, on which the last epochs' gains still show.
_LOG_RATIO = 5


def learning_curve(points: Sequence[Mapping[str, float]], reference: Mapping[str, float]) -> Figure:
    """The validation error against the epoch, with the validation loss beside it.

    Args:
        points: One for each validation, with "epoch", "minutes" since the start, "loss", and
            "error", the error probability at the best threshold.
        reference: Other detectors' error probabilities by their labels, drawn as level lines.

    Examples:
        >>> point = {"epoch": 1, "minutes": 0.5, "loss": 0.1, "error": 0.02}
        >>> len(learning_curve([point], {"Joint MAP": 0.01}).axes)
        2
    """
    epochs, minutes, losses, errors = columns(points, "epoch", "minutes", "loss", "error")
    descriptions = {_NETWORK: Description(_NETWORK)}
    descriptions |= {label: Description.of_title(label) for label in reference}
    styles = line_styles(descriptions, dict.fromkeys(descriptions, 1))
    curve: Style = dict(styles[_NETWORK], linestyle="-", marker="o", markersize=3, zorder=3)
    with drawing(2, height=3) as figure:
        error_axes, loss_axes = figure.axes
        error_axes.plot(epochs, errors, **curve)
        for label, error in reference.items():
            level: Style = styles[label] | {"marker": None}
            error_axes.axhline(error, **level)
        loss_axes.plot(epochs, losses, **curve)
        _set_y(error_axes, "Validation error probability", np.r_[errors, [*reference.values()]])
        _set_y(loss_axes, "Validation loss", losses)
        for axes in figure.axes:
            axes.set_xlabel("Epoch" + (f" ({_duration(minutes[-1])} in all)" if points else ""))
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return figure


def _duration(minutes: float) -> str:
    return f"{60 * minutes:.0f} seconds" if minutes < 2 else f"{minutes:.0f} minutes"


def _set_y(axes: Axes, title: str, values: np.ndarray) -> None:
    axes.set_ylabel(title)
    positive = values[np.isfinite(values) & (values > 0)]
    if not len(positive) or positive.max() < _LOG_RATIO * positive.min() or (values < 0).any():
        return
    if (values == 0).any():  # linear as far as the first decade, so that zero has a place
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.5)
        axes.set_ylim(-0.05 * positive.min(), 1.5 * positive.max())
    else:
        axes.set_yscale("log")
