"""The manual's tables of errors, from the studies that results.py has run."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from pages import ROOT, Table

import gfd_torch as gfd
from gfd_torch.evaluation.statistics import ratio_over_blocks
from gfd_torch.reporting.tables import read_table
from gfd_torch.studies.storage import load_tallies

WORK = ROOT / "outputs" / "results"
# With fewer errors than this, the counts say more than a ratio and its interval.
_FEWEST_ERRORS = 10
SWEEPS = {
    "pilot_length": "L",
    "antennas": "M",
    "density": "λ",
    "correlation": "η",
    "group_size": "Group size",
}
TITLES = {
    "covariance_ml": "Covariance ML",
    "joint_ml": "Joint ML",
    "joint_map": "Joint MAP",
    "group_lasso": "Group-Lasso",
    "nnls": "NNLS",
    "amp": "AMP",
    "ep": "EP",
    "universal": "Universal",
    "gibbs": "Gibbs",
    "genie": "Genie",
}
# Each set-up's study, the ending of its detectors' names, and its point if the study is a sweep.
SETUPS: dict[str, tuple[str, str, int | None]] = {
    "The paper, one AP": ("baselines", "", None),
    "The paper, seven APs": ("baselines", "_coop", None),
    "`short_pilots`": ("short_pilot_baselines", "", None),
    "`disc`": ("disc", "", None),
    "`crowded`": ("crowded", "", 100),
    "`cell_free`": ("cell_free", "", None),
}


@cache
def study(name: str) -> gfd.Results:
    return gfd.load_results(WORK / name)


def row(name: str, label: str, value: float | None = None) -> dict[str, Any]:
    """Empty if the study has no such detector."""
    rows = study(name).rows
    return next((one for one in rows if (one["detector"], one["value"]) == (label, value)), {})


def values(name: str) -> list[Any]:
    return list(dict.fromkeys(one["value"] for one in study(name).rows))


def errors(
    name: str, label: str, value: float | None = None, threshold: float | None = None
) -> np.ndarray:
    """Each block's errors at that threshold, or else at the best one."""
    tally = _tallies(name, values(name).index(value))["test", label]
    curve = tally.curve(row(name, label, value)["blocks"])
    return curve.errors(curve.best().middle() if threshold is None else threshold)


@cache
def _tallies(name: str, point: int) -> Any:
    return load_tallies(WORK / name, point)


def with_interval(estimate: Any, digits: int) -> str:
    return "{:.{d}f} [{:.{d}f}, {:.{d}f}]".format(*estimate, d=digits) if estimate else ""


def shown(one: dict[str, Any], digits: int = 4) -> str:
    columns = "error_probability", "ci_low", "ci_high"
    return with_interval([one[key] for key in columns], digits) if one else ""


def over_map(name: str, label: str, ending: str, value: float | None) -> str:
    """A detector's errors at 0.5 over joint MAP's at its best threshold, on the same blocks."""
    ours = errors(name, label + ending, value, 0.5)
    theirs = errors(name, "joint_map" + ending, value)
    if min(ours.sum(), theirs.sum()) < _FEWEST_ERRORS:
        return f"{ours.sum()} errors against {theirs.sum()}"
    return with_interval(ratio_over_blocks(ours, theirs), 2)


def default_setting() -> Iterator[dict[str, str]]:
    for ending, aps in (("", "1"), ("_coop", "7")):
        for label, title in TITLES.items():
            if one := row("baselines", label + ending):
                yield {
                    "Detector": title,
                    "APs": aps,
                    "Error probability": shown(one, digits=5),
                    "Best threshold": f"{one['threshold']:.2f}",
                    "Error at a held-out threshold": f"{one['held_out_error']:.5f}",
                    "Error at 0.5": f"{one['error_at_half']:.5f}",
                    "Converged": f"{one['converged']:.0%}",
                    "Channel NMSE": f"{one['nmse']:.3f}",
                }


def other_networks() -> Iterator[dict[str, str]]:
    others = {title: where for title, where in SETUPS.items() if where[0] != "baselines"}
    for label, title in TITLES.items():
        cells = {
            key: shown(row(name, label, at), digits=5) for key, (name, _, at) in others.items()
        }
        yield {"Detector": title} | cells


def at_one_half() -> Iterator[dict[str, str]]:
    rivals = {"ep": "EP", "universal": "Universal", "gibbs": "Gibbs"}
    rivals["gibbs_untold"] = "Gibbs, told no priors"
    for title, (name, ending, value) in SETUPS.items():
        gibbs, joint_map = (row(name, label + ending, value) for label in ("gibbs", "joint_map"))
        yield (
            {"Set-up": title, "Blocks": f"{gibbs['blocks']:,}"}
            | {rival: over_map(name, label, ending, value) for label, rival in rivals.items()}
            | {"Forecast": f"{gibbs['forecast'] / joint_map['error_probability']:.2f}"}
        )


def along_the_sweeps() -> Iterator[dict[str, str]]:
    for sweep, field in SWEEPS.items():
        for value in values(sweep):
            cells = {"Point": f"{field} = {value:g}"}
            for ending, aps in (("", "one AP"), ("_coop", "seven APs")):
                learned = f"universal/{sweep}{ending}"
                cells[f"EP, {aps}"] = over_map(sweep, "ep", ending, value)
                cells[f"Universal, {aps}"] = over_map(learned, "universal", ending, value)
            yield cells


def interference() -> Iterator[dict[str, str]]:
    for one in read_table(WORK / "interference_histograms" / "results.csv"):
        measured = {
            key: "{:.4g} [{:.4g}, {:.4g}]".format(
                *(one[key + end] for end in ("", "_low", "_high"))
            )
            for key in ("mean", "variance", "diagonal_variance")
        }
        yield {
            "Receiver": one["receiver"].capitalize().replace(" ap", " AP"),
            "Lemma's mean": f"{one['lemma_mean']:.4g}",
            "Measured mean": measured["mean"],
            "Lemma's variance": f"{one['lemma_variance']:.4g}",
            "Measured variance": measured["variance"],
            "Variance of a diagonal entry": measured["diagonal_variance"],
        }


def headline(times: Table) -> Iterator[dict[str, str]]:
    for label in ("covariance_ml", "amp", "joint_ml", "joint_map", "ep", "universal", "gibbs"):
        (took,) = (one for one in times if one["ms per block"] == TITLES[label])
        one, seven = row("baselines", label), row("baselines", f"{label}_coop")
        yield {
            "Detector": TITLES[label],
            "Error, one AP": f"{one['error_probability']:.4f}",
            "ms per block, one AP": took["`paper`"],
            "Error, seven APs": f"{seven['error_probability']:.4f}" if seven else "",
            "ms per block, seven APs": took["`seven_aps`"] if seven else "",
        }
