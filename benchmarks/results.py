"""Remakes every table and figure of the manual. It takes about two hours on one core.

Usage: python benchmarks/results.py [STEP ...]

Work is kept in outputs/results, and a second run goes on from there. Delete that folder after a
change to the code. Steps that begin with "time_" need an otherwise idle machine.
"""

import argparse
import contextlib
import json
import runpy
import shutil
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import speed  # before NumPy loads, since it limits NumPy's threads

# isort: split
import claims
import large
import learned
import lineup
import pages
import real_channels
import signals
import study_tables
import torch
from pages import ROOT
from study_tables import SWEEPS, WORK, study

from gfd_torch._storage import atomic
from gfd_torch.cli.main import main as gfd

FIGURES, TABLES = ROOT / "docs" / "figures", ROOT / "docs" / "results"
_UNTOLD = "{{name:gibbs{0},label:gibbs_untold{0},activity_prior:null,interference_prior:null}}"
_PRESETS = ("short_pilot_baselines", "disc", "crowded", "cell_free")
_TUTORIALS = ("own_detector", "own_network", "own_data", "paper_figure")
_TRAINED = ("unrolled_cd", "learned_amp", "corrected_cd", "transformer", "covariance_mlp")


def evaluate(experiment: str, *keys: str, folder: str = "") -> None:
    output = f"output_dir='{WORK / (folder or experiment)}'"
    if status := gfd(["evaluate", f"experiment={experiment}", output, *keys]):
        raise SystemExit(status)


def with_untold_gibbs(experiment: str, *endings: str) -> None:
    evaluate(experiment, f"extra_detectors=[{','.join(map(_UNTOLD.format, endings))}]")


def universal_along(sweep: str, ending: str) -> None:
    """It is slower than the sweep's own detectors, so a point stops once it has enough errors."""
    blocks, errors = (150, 150) if ending else (1000, 500)
    evaluate(
        sweep,
        f"detectors=[joint_map{ending},universal{ending}]",
        *(f"realizations={blocks}", f"target_errors={errors}", "tuning_share=0"),
        folder=f"universal/{sweep}{ending}",
    )


def measure(name: str, rows: Callable[[], Iterable[dict[str, str]]]) -> None:
    if not (path := WORK / f"{name}.json").exists():
        text = json.dumps(list(rows()))
        with atomic(path) as scratch:
            scratch.write_text(text, encoding="utf-8")


def tutorial(name: str) -> None:
    if not (WORK / name / f"{name}.png").exists():
        (WORK / name).mkdir(exist_ok=True)
        with contextlib.chdir(WORK / name):
            runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def trained_detectors() -> Iterable[dict[str, str]]:
    seen: set[Any] = set()
    titles = {"detector": "Detector", "error": "Error", "parameters": "Parameters"}
    titles |= {"miss at 1%": "Misses at 1% false alarms", "training min": "Minutes of training"}
    for name in _TRAINED:
        for row in learned.rows(name, 2000, seen):
            yield {titles.get(key, key): cell for key, cell in row.items() if key != "ms/block"}


def learned_pilots() -> Iterable[dict[str, str]]:
    error, others = runpy.run_path(str(ROOT / "train" / "learn_pilots.py"))["compare"]()
    yield {"Pilots": "Learned", "Joint MAP's error": f"{error:.4f}"}
    yield {
        "Pilots": "Five Gaussian sets",
        "Joint MAP's error": f"{min(others):.4f} to {max(others):.4f}",
    }


def every_time() -> Iterable[dict[str, str]]:
    table: dict[str, dict[str, str]] = {}
    for name in lineup.SETUPS:
        for row in lineup.rows(name, torch.device("cpu"), 1.0):
            cells = table.setdefault(row["Detector"], {"ms per block": row["Detector"]})
            cells[f"`{name}`"] = row["ms per block"]
    return table.values()


MEASUREMENTS: dict[str, Callable[[], Iterable[dict[str, str]]]] = {
    "trained_detectors": trained_detectors,
    "learned_pilots": learned_pilots,
    "signal_errors": signals.errors,
    "wrong_models": real_channels.wrong,
    "told_models": real_channels.told,
    "other_papers": signals.published,
    "operations": speed.operations,
    "time_signals": signals.time,
    "time_lineup": every_time,
    "time_large": large.table,
    "time_one_ap": partial(speed.side_by_side, False, 100),
    "time_seven_aps": partial(speed.side_by_side, True, 6),
    "time_scaling": speed.scaling_table,
}


def draw_figures() -> None:
    FIGURES.mkdir(exist_ok=True)
    one_ap = ["joint_map", "gibbs", "joint_ml", "covariance_ml", "amp"]
    chosen: dict[str, tuple[str, str | None, list[str] | None]] = {
        "headline": ("baselines", "roc", one_ap),
        "threshold": ("baselines", "threshold", [*one_ap, "ep"]),
        "reliability": ("baselines", "reliability", ["universal", "gibbs", "ep", "amp"]),
        "short_pilots": (
            "short_pilot_baselines",
            "roc",
            ["gibbs", "universal", "transformer", "ep", "joint_map", "covariance_ml"],
        ),
        "crowded": (
            "crowded",
            None,
            ["gibbs", "universal", "ep", "joint_map", "covariance_ml", "genie"],
        ),
    } | {sweep: (sweep, None, None) for sweep in SWEEPS}
    for figure, (name, kind, detectors) in chosen.items():
        study(name).plot(kind, detectors=detectors, output=FIGURES / f"{figure}.png")
    drawn = {
        "wrong_model": "wrong_model/error",
        "dominance": "diagonal_dominance/dominance",
        "histograms": "interference_histograms/histograms",
        "learning_curve": "own_network/run/learning_curve",
    } | {name: f"{name}/{name}" for name in _TUTORIALS}
    for figure, source in drawn.items():
        shutil.copyfile(WORK / f"{source}.png", FIGURES / f"{figure}.png")


def write_pages() -> None:
    tables = {
        name: json.loads((WORK / f"{name}.json").read_text(encoding="utf-8"))
        for name in MEASUREMENTS
    }
    for row in (*tables["time_one_ap"], *tables["time_seven_aps"]):
        del row["peak MB"]  # it reads 0 at these sizes
    for make in (
        study_tables.default_setting,
        study_tables.other_networks,
        study_tables.at_one_half,
        study_tables.along_the_sweeps,
        study_tables.interference,
        claims.claims,
    ):
        tables[make.__name__] = list(make())
    tables["headline"] = list(study_tables.headline(tables["time_lineup"]))
    pages.fill({name: pages.markdown(table) for name, table in tables.items()})
    TABLES.mkdir(exist_ok=True)
    for name in ("baselines", *SWEEPS, *_PRESETS):
        shutil.copyfile(WORK / name / "results.csv", TABLES / f"{name}.csv")


STEPS: dict[str, Callable[[], None]] = {
    "baselines": partial(with_untold_gibbs, "baselines", "", "_coop"),
    **{name: partial(with_untold_gibbs, name, "") for name in _PRESETS},
    **{sweep: partial(evaluate, sweep, "tuning_share=0") for sweep in SWEEPS},
    **{
        f"universal_{sweep}{ending}": partial(universal_along, sweep, ending)
        for ending in ("", "_coop")
        for sweep in SWEEPS
    },
    **{
        name: partial(evaluate, name)
        for name in ("wrong_model", "diagonal_dominance", "interference_histograms")
    },
    **{name: partial(tutorial, name) for name in _TUTORIALS},
    **{name: partial(measure, name, rows) for name, rows in MEASUREMENTS.items()},
    "listings": lambda: pages.fill(pages.listings()),
    "figures": draw_figures,
    "pages": write_pages,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("steps", nargs="*", metavar="STEP", help=", ".join(STEPS))
    steps = parser.parse_args().steps or list(STEPS)
    for step in set(steps) - STEPS.keys():
        parser.error(f"there is no step {step!r}. Choose from {', '.join(STEPS)}")
    WORK.mkdir(parents=True, exist_ok=True)
    threads = torch.get_num_threads()
    for step in steps:
        print(f"\n{step}", flush=True)
        torch.set_num_threads(1 if step in MEASUREMENTS else threads)
        STEPS[step]()


if __name__ == "__main__":
    main()
