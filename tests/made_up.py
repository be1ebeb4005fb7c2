"""Studies with made-up figures, so that nothing is run."""

from itertools import product

import gfd_torch as gfd
from gfd_torch.evaluation.statistics import GRID
from gfd_torch.reporting.description import Description
from gfd_torch.reporting.tables import COLUMNS


def study(labels, sweep=None, error=lambda label, point: 0.01, more=None, **options):
    """`error` is None at a point that was skipped, and `more` gives further columns."""
    sweep = sweep or {}
    keys = [list(group) if isinstance(group, tuple) else [group] for group in sweep]
    tables = {name: [] for name in COLUMNS}
    for values in product(*sweep.values()):
        point = {}
        for group, value in zip(keys, values, strict=True):
            point |= zip(group, value if len(group) > 1 else [value], strict=True)
        field = next(iter(point), None)
        for label in labels:
            if (found := error(label, point)) is not None:
                place = {"detector": label, "value": point.get(field)} | point
                row = dict.fromkeys(COLUMNS["results"]) | place | _figures(label, found)
                tables["results"].append(
                    row | {"field": field} | (more(label, point) if more else {})
                )
                tables["roc"] += [place | _rates(found, k) for k in (1, 2, 4)]
                tables["curves"] += [place | _counts(found, threshold) for threshold in GRID]
    descriptions = {label: Description.of_label(label) for label in labels}
    return gfd.Results(tables, descriptions, keys=keys, **options)


def _figures(label, error):
    return dict.fromkeys(["error_probability", "miss_rate", "nmse"], error) | {
        "aps": 7 if "coop" in label else 1,
        "ci_low": error / 2,
        "ci_high": 2 * error or 1e-7,
        "errors": round(error * 1e6),
        "threshold": 0.5,
        "blocks": 10000,
        "ms_per_block": 0.25 * len(label),
    }


def _rates(error, k):
    rates = {
        "miss_rate": error * k,
        "miss_rate_low": error * k / 2,
        "miss_rate_high": error * k * 2,
    }
    return dict.fromkeys(COLUMNS["roc"][2:]) | rates | {"false_alarm_rate": error / k}


def _counts(error, threshold):
    wrong = {
        "misses": int(1e5 * error * threshold),
        "false_alarms": int(1e5 * error * (1 - threshold)),
    }
    sizes = {"active": 10**4, "idle": 9 * 10**4, "ci_low": error / 2, "ci_high": 2 * error}
    return {"threshold": float(threshold)} | wrong | sizes


def curves(axes):
    """Its lines by their names, whether or not the legend lists them."""
    named = [line for line in axes.lines if len(line.get_xdata())]
    return {
        line.get_label().removeprefix("_"): line
        for line in named
        if not line.get_label().startswith(("_child", "_nolegend"))
    }


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]
