"""Comparing detectors on the same blocks."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

import torch

from gfd_torch._checks import (
    as_device,
    complex_dtype,
    names_wrong_keywords,
    require_flag,
    require_integer,
)
from gfd_torch.evaluation.sums import Measure
from gfd_torch.reporting.results import Results
from gfd_torch.runs import RunFolder
from gfd_torch.sources.base import Drawing
from gfd_torch.studies.budget import Budget, Settings
from gfd_torch.studies.plan import Plan
from gfd_torch.studies.processes import ProcessGroup, launched_group
from gfd_torch.studies.progress import Progress
from gfd_torch.studies.study import Study

__all__ = ["Budget", "Measure", "compare"]


@names_wrong_keywords(
    blocks="realizations",
    trials="realizations",
    scenario="source",
    data="source",
    metrics="measures",
    folder="output_dir",
    sweeps="sweep",
    extra_detectors="detectors",
)
def compare(
    detectors: Mapping[str, Any] | Sequence[Any],
    source: Any,
    *,
    realizations: int | None = None,
    seed: int = 0,
    sweep: Mapping[Any, Any] | None = None,
    only: Mapping[str, Sequence[Any]] | None = None,
    measures: Mapping[str, Any] | Sequence[Any] | None = None,
    output_dir: str | os.PathLike[str] | RunFolder | None = None,
    target_errors: int | None = None,
    budget: Budget | Mapping[str, Any] | None = None,
    rare: bool = False,
    tuning_share: float = 0.25,
    false_alarm_rate: float = 1e-3,
    cooperative_realizations: int | None = None,
    channels: bool = False,
    genie: bool = True,
    batch_size: int | None = None,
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
        source: A `Scenario`, a `Batch`, the path of a labelled file, a generator, or `Data`. In a
            sweep, a function of the swept keys may build the scenario.
        realizations: The blocks to score at each point. None means 2,000, or all stored blocks
            but the last 20%, on which the held-out thresholds are chosen.
        seed: Chooses the blocks of a scenario or a generator.
        sweep: Keys and their values, such as `{"activity.p": [0.02, 0.05]}`. Each combination is
            a *point* of the study. A key is one of the source's, a detector's label and option
            such as "mine.damping", "iterations", or a tuple of keys that move together.
        only: Limits slow detectors to some values of the first key, such as `{"ep": [0.05]}`.
        measures: Your own, by the names of their columns. Each is a `Measure`, or its function.
        output_dir: Where to save tables, plots and progress. The same call then resumes, and runs
            only detectors that are new or have changed. None writes nothing.
        target_errors: Stops a point early, after 20 blocks or more, once every detector has made
            this many errors, and they do not all lie in a few blocks.
        budget: Further ways to stop early: a `Budget`, or a dict of its arguments.
        rare: Whether to draw hard blocks more often and weight them, which measures an error far
            below one in the decisions made. `target_errors` then counts `effective_errors`.
        tuning_share: The number of further blocks on which the held-out thresholds are chosen, as a
            share of those that are scored.
        false_alarm_rate: The rate at which the column `miss_at_target` is measured.
        cooperative_realizations: The most blocks for a seven-AP detector in a one-AP scenario,
            since those are far slower. None sets no such limit.
        channels: Whether to score channel estimates too, in the columns `nmse_db` and `nmse`.
        genie: Whether to add `genie_posterior`, if the source is a scenario that follows its model.
        batch_size: The most blocks in one call of a detector. No count depends on it. None means
            64, or 128 if blocks are small.
        device: Where to compute: "cpu", or a GPU such as "cuda".
        precision: "double" or "single", for the blocks.
        progress: Whether to show a progress bar, or in a log, a line a minute.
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
        Budget.of(budget),
        tuning_share,
        false_alarm_rate,
        batch_size,
        rare,
    )
    with ExitStack() as resources:
        if how.device.type == "cuda":
            resources.enter_context(torch.cuda.device(how.device))
        genie = require_flag("genie", genie)
        plan = Plan(detectors, source, sweep, only, measures, genie, how, settings, resources)
        study = Study(plan, RunFolder.of(output_dir), group, resources)
        return study.run(resources.enter_context(closing(Progress(progress and group.rank == 0))))
