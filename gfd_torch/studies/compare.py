"""A study from start to finish."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

from gfd_torch._checks import as_device, complex_dtype, require_flag, require_integer
from gfd_torch.methods import DetectorError
from gfd_torch.reporting.results import Results
from gfd_torch.reporting.tables import COLUMNS, Tables
from gfd_torch.runs import RunFolder
from gfd_torch.sources.base import Drawing
from gfd_torch.studies.monte_carlo import PointRun
from gfd_torch.studies.plan import Plan, Settings
from gfd_torch.studies.processes import ProcessGroup, launched_group
from gfd_torch.studies.storage import SPLITS, StudyFolder
from gfd_torch.studies.summary import summarise
from gfd_torch.studies.tally import Tallies, Tally

__all__ = ["compare"]


def compare(
    detectors: Mapping[str, Any] | Sequence[Any],
    source: Any,
    *,
    realizations: int | None = None,
    seed: int = 0,
    sweep: Mapping[str, Sequence[float]] | None = None,
    only: Mapping[str, Sequence[float]] | None = None,
    output_dir: str | os.PathLike[str] | RunFolder | None = None,
    target_errors: int | None = None,
    tuning_share: float = 0.25,
    false_alarm_rate: float = 1e-3,
    cooperative_realizations: int | None = None,
    channels: bool = False,
    genie: bool = True,
    batch_size: int = 64,
    device: str | torch.device = "cpu",
    precision: str = "double",
    progress: bool = True,
    distributed: bool = True,
) -> Results:
    """Runs a Monte Carlo study: every detector on the same blocks, with 95% intervals.

    Each detector's threshold is tuned over all possible values, so only the order of its scores
    counts. Each is also scored at a held-out threshold, which is chosen on separate blocks.

    Args:
        detectors: A dict from labels to detectors, or a list. Each is a built-in name; a function
            or module that maps `(y, pilots, gains, noise_power)` to scores `[..., N]` on any scale;
            a function that builds one from each point's scenario; an exported file; `Scores`; or a
            `Method`. A name that ends in `_coop` uses seven cooperating access points (APs).
        source: A `Scenario`, a `Batch`, the path of a labelled file, a generator, or `Data`.
        realizations: The blocks to score at each point. None means 2,000, or all stored blocks
            but the last 20%, on which the held-out thresholds are chosen.
        seed: Chooses the blocks of a scenario or a generator.
        sweep: One field and its values, such as `{"activity.p": [0.02, 0.05]}`. Each value is a
            *point* of the study. None runs a single point.
        only: Limits slow detectors to some values of the sweep, by label, such as `{"ep": [0.05]}`.
        output_dir: Where to save tables, plots and progress. The same call then resumes, and runs
            only detectors that are new or have changed. None writes nothing.
        target_errors: Stops a point early, after 20 blocks or more, once every detector has made
            this many errors.
        tuning_share: The number of further blocks on which the held-out thresholds are chosen, as a
            share of those that are scored.
        false_alarm_rate: The rate at which the column `miss_at_target` is measured.
        cooperative_realizations: The most blocks for a seven-AP detector in a one-AP scenario,
            since those are far slower. None sets no such limit.
        channels: Whether to estimate channels from each detector's decisions too, and report their
            normalised mean squared error as `nmse`.
        genie: Whether to add the bound of `genie_posterior`, if the source is a scenario for which
            it holds.
        batch_size: The most blocks in one call of a detector. No count depends on it.
        device: Where to compute: "cpu", or a GPU such as "cuda".
        precision: "double" or "single", for the blocks.
        progress: Whether to show a progress bar.
        distributed: Under torchrun, every process must make this call, and they share the blocks.
            False runs the whole study in this process.

    Returns:
        `Results`, with a row for each detector at each point.

    Raises:
        DetectorError: If a detector fails. The others finish first, and its `results` has them.

    Examples:
        >>> import gfd_torch as gfd
        >>> def matched_filter(y, pilots, gains, noise_power):
        ...     return (pilots.mH @ y).abs().square().mean(-1)
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> detectors = {"mine": matched_filter, "MAP": "joint_map"}
        >>> results = gfd.compare(detectors, scenario, realizations=8, genie=False, progress=False)
        >>> errors = {row["detector"]: row["error_probability"] for row in results.rows}
        >>> errors["MAP"] < errors["mine"]
        True
    """
    group = launched_group() if distributed else ProcessGroup()
    how = Drawing(
        require_integer("seed", seed, 0),
        as_device(device, group.local_rank),
        complex_dtype(precision),
        require_flag("channels", channels),
    )
    settings = Settings(
        realizations,
        cooperative_realizations,
        target_errors,
        tuning_share,
        false_alarm_rate,
        batch_size,
    )
    with ExitStack() as resources:
        if how.device.type == "cuda":
            resources.enter_context(torch.cuda.device(how.device))
        genie = require_flag("genie", genie)
        plan = Plan(detectors, source, sweep, only, genie, how, settings, resources)
        return _Study(plan, RunFolder.of(output_dir), group).run(progress and group.rank == 0)


class _Study:
    """Only the first rank touches the folder."""

    def __init__(self, plan: Plan, runs: RunFolder | None, group: ProcessGroup) -> None:
        self.plan, self.folder = plan, None
        self.descriptions = {e.label: e.description for p in plan.points for e in p.entries}
        self.tables: Tables = {name: [] for name in COLUMNS}

        def resume() -> tuple[Any, list[Tallies], list[str]]:
            if runs is None:
                return None, [_fresh(point.entries) for point in plan.points], []
            self.folder = folder = StudyFolder(runs, plan)
            described = {label: about._asdict() for label, about in self.descriptions.items()}
            return folder.path, folder.open(detectors=described), folder.notes

        self.path, tallies, notes = group.from_leader(resume)
        self.notes = list(dict.fromkeys([*plan.notes, *notes]))
        self.runs = [
            PointRun(plan, *pair, group) for pair in zip(plan.points, tallies, strict=True)
        ]

    def run(self, progress: bool) -> Results:
        try:
            with _progress_bar(self.runs, progress) as advance:
                for k, run in enumerate(self.runs):
                    save = partial(self.folder.save, k, run.tallies) if self.folder else _nothing
                    run.run(save, partial(advance, k))
                    run.point.source.close()
                    for name, rows in summarise(run).items():
                        self.tables[name] += rows
                    if self.folder:  # a point that has not finished has no rows
                        self._results().write_tables(self.folder.path)
        finally:
            if self.folder:
                self.folder.note_own_changes([run.tallies for run in self.runs])
        results = self._results()
        if self.folder:
            results._plots = results.write_plots(self.folder.path)
        if failures := [(run, error) for run in self.runs for error in run.failures.values()]:
            raise self._failure(failures, results) from failures[0][1].__cause__
        return results

    def _results(self) -> Results:
        notes = [*self.notes, *(note for run in self.runs for note in run.notes)]
        return Results(self.tables, self.descriptions, self.path, list(dict.fromkeys(notes)))

    def _failure(
        self, failures: list[tuple[PointRun, DetectorError]], results: Results
    ) -> Exception:
        field = self.plan.field
        lines = [
            f"{f'At {field}={run.point.value}: ' * bool(field)}{error}" for run, error in failures
        ]
        kept = f"are kept in {self.path}" if self.path else "are this error's `results`"
        others = f" The others' counts {kept}." if results.rows else ""
        error = DetectorError(" ".join(lines[:3]) + others)
        error.results = results
        return error


def _fresh(entries: list[Any]) -> Tallies:
    return {(split, entry.label): Tally([]) for split in SPLITS for entry in entries}


def _nothing(**_: Any) -> None:
    pass


@contextmanager
def _progress_bar(runs: list[PointRun], shown: bool) -> Iterator[Any]:
    """Yields a function to call with a point's number whenever it has moved on."""
    try:
        from tqdm import tqdm
    except ImportError:
        shown = False
    if not shown:
        yield lambda _: None
        return
    work = [run.work() for run in runs]
    reported: set[str] = set()
    done, total = map(sum, zip(*work, strict=True))
    style = "{desc}{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
    with tqdm(total=total, initial=done, bar_format=style, smoothing=0, mininterval=1) as bar:

        def advance(k: int) -> None:
            run, work[k] = runs[k], runs[k].work()
            if run.plan.field:
                bar.set_description(f"{run.plan.field}={run.point.value}", refresh=False)
            for label in run.failures.keys() - reported:
                reported.add(label)
                bar.write(f"{run.failures[label]} The others go on.", sys.stderr)
            done, bar.total = map(sum, zip(*work, strict=True))
            bar.update(done - bar.n)

        yield advance
