"""Axes' labels, scales and ticks."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

_AXIS_LABELS = {
    "pilot_length": "Pilot length $L$",
    "num_antennas": "Antennas $M$",
    "num_devices": "Devices $N_0$",
    "interferer_density": r"Density of active interferers $\lambda$",
    "activity.p": "Activity probability $p_a$",
    "activity.correlation": r"Pair correlation $\eta$",
    "activity.group_size": "Group size",
    "activity.count": "Active devices $K$",
    "snr_db": "SNR (dB)",
    "adc_bits": "ADC bits",
    "gain_error_db": "Error in the gains (dB)",
    "fading.correlation": "Antenna correlation",
    "signal.max_delay": "Longest delay (symbols)",
    "signal.rician_factor": r"Rician factor $\kappa$",
    "link_budget.transmit_dbm": "Transmit power (dBm)",
}
# Values whose largest is this many times their smallest get a log axis.
_WIDE_RATIO = 30


def spans_decades(values: np.ndarray) -> bool:
    positive = values[values > 0]
    return len(positive) > 1 and positive.max() >= _WIDE_RATIO * positive.min()


def set_swept_axis(axes: Axes, field: str, values: np.ndarray) -> None:
    """Labels and scales the x axis for a sweep's sorted values."""
    axes.set_xlabel(_AXIS_LABELS.get(field, field))
    if values[0] > 0 and spans_decades(values):
        axes.set_xscale("log")
    elif values[0] == 0 and spans_decades(values) and len(values) < values[-1] / values[1] / 2:
        # Zero has no logarithm, so the axis is linear as far as the first decade.
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(values[1])), linscale=0.6)
    else:
        axes.ticklabel_format(axis="x", scilimits=(-3, 5), useMathText=True)
        if (np.diff(values) > np.ptp(values) / 10).all():
            axes.set_xticks(values)
        elif (values == values.round()).all():
            axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))


def set_log_ticks(axis: Axis) -> None:
    """Once its limits are final: a short log axis needs numbers between the powers of ten."""
    if axis.get_scale() != "log":
        return
    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    axis.set_minor_formatter(ticker.NullFormatter())
    if decades >= 2:
        axis.set_major_locator(ticker.LogLocator(numticks=9))
        return
    if decades > 0.8:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5), numticks=9))
    else:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: _number(value, low < 5e-5)))


def _number(value: float, scientific: bool) -> str:
    if not scientific:
        return f"{value:g}"
    mantissa, exponent = f"{value:e}".split("e")
    return rf"${float(mantissa):g}\times10^{{{int(exponent)}}}$"
