"""Running a planned study, one source of blocks after another."""

import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from gfd_torch.methods import DetectorError
from gfd_torch.reporting.results import Results
from gfd_torch.reporting.tables import COLUMNS, Tables
from gfd_torch.runs import RunFolder
from gfd_torch.studies import grid, resuming
from gfd_torch.studies.caveats import caveats, warn_of_chance
from gfd_torch.studies.entries import Entry
from gfd_torch.studies.lineup import Trial
from gfd_torch.studies.monte_carlo import TrialRun
from gfd_torch.studies.notes import Notes
from gfd_torch.studies.plan import Plan
from gfd_torch.studies.processes import ProcessGroup
from gfd_torch.studies.progress import Progress
from gfd_torch.studies.storage import StudyFolder
from gfd_torch.studies.summary import Measured, tables_by_point
from gfd_torch.studies.tally import Tallies
from gfd_torch.studies.worst import WorstBlocks


class Study:
    """Only the first rank touches the folder. Only one trial's scores are in memory at a time."""

    def __init__(
        self, plan: Plan, runs: RunFolder | None, group: ProcessGroup, resources: ExitStack
    ) -> None:
        self.plan, self.group, self.folder = plan, group, None
        self.tables: dict[int, Tables] = {}  # by the point's number
        self.worst, self.failures = WorstBlocks(plan.how), list[tuple[str, DetectorError]]()
        self.news = Notes(trial.settings for trial in plan.trials)  # on what this run did
        self._below_floor: set[Any] = set()

        def open_folder() -> Path | None:
            if runs is None:
                return None
            self.folder = StudyFolder(runs, plan, resources)
            return self.folder.path

        self.path = group.from_leader(open_folder)

    def run(self, progress: Progress) -> Results:
        folder, next_writing, unwritten = self.folder, 0.0, False
        try:
            for number, trial in enumerate(self.plan.trials):
                self._run_trial(trial, progress, number)
                unwritten = True
                if folder and (start := time.monotonic()) >= next_writing:
                    self._results().write_tables(folder.path)  # of the points that finished
                    next_writing, unwritten = start + 20 * (time.monotonic() - start), False
        finally:
            if folder:
                folder.note_end()
            if folder and unwritten:
                self._results().write_tables(folder.path)
        results = self._results()
        if folder:
            folder.draw(results)
        if self.failures:
            raise self._failure(results) from self.failures[0][1].__cause__
        return results

    def _run_trial(self, trial: Trial, progress: Progress, number: int) -> None:
        run = TrialRun(self.plan, trial, self.group, self._skipped(trial))
        where = grid.in_words(trial.settings)
        for label, account in run.prepare().items():
            if account:
                self.news.add(f"{{}} {account}", label)
        run.tallies = self.group.from_leader(partial(self._tallies, run, where))
        reported: set[str] = set()

        def advance() -> None:
            for key in run.failures.keys() - reported:
                reported.add(key)
                progress.say(f"{run.failures[key]} The others go on.")
            progress.update((number + run.share_done()) / len(self.plan.trials), where)

        def save(final: bool = False) -> None:
            if self.folder:
                self.folder.save(trial, run.tallies, final=final)

        try:
            run.run(save, advance)
        finally:
            save(final=True)
        advance()
        for entry in trial.entries:
            entry.source.close()
        self.failures += [(where, error) for error in run.failures.values()]
        self._summarise(run)

    def _tallies(self, run: TrialRun, where: str) -> Tallies:
        if self.folder:
            note = partial(self.news.add, where=where)
            return resuming.Resuming(run, self.folder, note).tallies()
        return {place: tally for e in run.entries for place, tally in resuming.fresh(e).items()}

    def _summarise(self, run: TrialRun) -> None:
        stops, floor = run.stops(), self.plan.settings.budget.floor
        measured = {entry: Measured(run, entry, stops[entry.key]) for entry in run.entries}
        for entry, one in measured.items():
            warn_of_chance(one)
            if floor and one.result["error_probability"] < floor and not entry.description.bound:
                self._reach_floor(run.trial, entry, one.result)
        self.tables |= tables_by_point(run, measured)
        sentences = {entry: list(caveats(one)) for entry, one in measured.items()}
        for number, entries in run.trial.points.items():
            point = self.plan.grid.points[number]
            for entry in filter(measured.__contains__, entries):
                self.worst.add(grid.shown(point), measured[entry])
                for sentence in sentences[entry]:
                    self.plan.notes.add(sentence, entry.label, grid.in_words(point))

    def _line(self, trial: Trial, entry: Entry) -> Any:
        """The same for an entry at every value of the first key that changes the blocks."""
        return entry.key, *list(grid.shown(trial.settings).values())[1:]

    def _reach_floor(self, trial: Trial, entry: Entry, row: dict[str, Any]) -> None:
        self._below_floor.add(line := self._line(trial, entry))
        later = self.plan.trials[self.plan.trials.index(trial) + 1 :]
        if any(self._line(other, entry) == line for other in later):
            row["stopped"] = "floor"
            sentence = "{} fell below `budget.floor`, so the later points were skipped."
            self.plan.notes.add(sentence, entry.label, grid.in_words(trial.settings))

    def _skipped(self, trial: Trial) -> set[str]:
        """The genie goes on as long as any detector does."""
        rivals = [entry for entry in trial.entries if not entry.description.bound]
        skipped = {entry.key for entry in rivals if self._line(trial, entry) in self._below_floor}
        is_over = 0 < len(skipped) == len(rivals)
        return {entry.key for entry in trial.entries} if is_over else skipped

    def _results(self) -> Results:
        in_order = [self.tables[number] for number in sorted(self.tables)]
        return Results(
            {name: [row for tables in in_order for row in tables[name]] for name in COLUMNS},
            self.plan.descriptions,
            self.path,
            [*self.plan.notes.sentences(), *self.news.sentences()],
            keys=self.plan.grid.groups,
            columns=self.plan.own_columns,
            worst=self.worst,
        )

    def _failure(self, results: Results) -> Exception:
        lines = [f"{f'At {where}: ' * bool(where)}{error}" for where, error in self.failures]
        kept = f"are kept in {self.path}" if self.path else "are this error's `results`"
        others = f" The others' counts {kept}." if results.rows else ""
        error = DetectorError(" ".join(lines[:3]) + others)
        error.results = results
        return error
