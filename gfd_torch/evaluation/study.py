"""`gfd evaluate`: a config in, a folder of tables and plots out."""

from functools import partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from gfd_torch._checks import as_device, require_choice
from gfd_torch.evaluation import report
from gfd_torch.evaluation.interference import measure_interference
from gfd_torch.evaluation.monte_carlo import PointRun
from gfd_torch.evaluation.peers import Peers
from gfd_torch.evaluation.plan import Plan
from gfd_torch.evaluation.plots import draw_plots
from gfd_torch.evaluation.runs import open_run
from gfd_torch.evaluation.tally import load_tallies, save_tallies
from gfd_torch.io.writers import write_csv


def evaluate(config: dict[str, Any], peers: Peers | None = None) -> Path:
    """Runs what the folder still lacks, prints the table, and returns the folder."""
    peers = peers or Peers()
    require_choice("measure", config["measure"], ("errors", "interference"))
    if config["measure"] == "interference":
        if peers.size > 1:
            raise ValueError("measure=interference runs in one process. Start it without torchrun.")
        folder, table = measure_interference(config)
    else:
        folder, table = _compare(config, peers)
    if peers.rank == 0:
        plots = draw_plots(folder)
        print(f"{table}\n\nTables: {folder / 'results.csv'}\nPlots:  {', '.join(map(str, plots))}")
    return folder


def _compare(config: dict[str, Any], peers: Peers) -> tuple[Path, str]:
    device = as_device(config["device"])
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", peers.local_rank)
    plan, leader = Plan(config, device), peers.rank == 0
    folder = open_run(config, plan.identity, write=leader)
    paths = [folder / "blocks" / f"point{k}.npz" for k in range(len(plan.points))]
    runs = [
        PointRun(plan, point, peers.gather(load_tallies(path) if leader else None)[0], peers)
        for point, path in zip(plan.points, paths, strict=True)
    ]
    work = [run.work() for run in runs]
    done, total = map(sum, zip(*work, strict=True))
    style = "{desc}{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
    tables: dict[str, list[report.Row]] = {"results": [], "differences": [], "curves": []}
    with tqdm(
        total=total, initial=done, bar_format=style, smoothing=0, mininterval=1, disable=not leader
    ) as bar:

        def advance(k: int) -> None:
            work[k] = runs[k].work()
            done, bar.total = map(sum, zip(*work, strict=True))
            bar.update(done - bar.n)

        for k, run in enumerate(runs):
            if plan.field:
                bar.set_description(f"{plan.field}={run.point.value}", refresh=False)
            save = partial(save_tallies, paths[k], run.tallies) if leader else lambda: None
            run.run(save, partial(advance, k))
            if leader:
                _write_tables(folder, tables, run)
    return folder, report.results_table(tables["results"]) if leader else ""


def _write_tables(folder: Path, tables: dict[str, list[report.Row]], run: PointRun) -> None:
    """Adds a finished point. One that has not finished has no rows."""
    for name, columns, rows in (
        ("results", report.RESULT_COLUMNS, report.result_rows),
        ("differences", report.DIFFERENCE_COLUMNS, report.difference_rows),
        ("curves", report.CURVE_COLUMNS, report.curve_rows),
    ):
        tables[name] += [row | {"field": run.plan.field} for row in rows(run.point, run.tallies)]
        write_csv(folder / f"{name}.csv", columns, tables[name])
