"""What a study returns."""

import html
import importlib.util
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gfd_torch import catalogue
from gfd_torch._checks import DataWarning
from gfd_torch._storage import atomic
from gfd_torch.evaluation.columns import Column
from gfd_torch.io.writers import check_output
from gfd_torch.reporting.description import Description as Description
from gfd_torch.reporting.latex import latex_table
from gfd_torch.reporting.tables import (
    COLUMNS,
    Row,
    Tables,
    at_value,
    measure,
    measures,
    read_table,
    text_table,
    write_table,
)
from gfd_torch.runs import LOST_IMAGINARY_PART, read_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gfd_torch.simulation import Batch

FIGURE_FORMATS = (".pdf", ".png", ".svg")
# Below this share of blocks that converged, a table says so in words.
_ENOUGH_CONVERGED = 0.9


class Results:
    """What `compare` returns: a study's tables, and the figures and LaTeX made from them.

    Each table is a list of dicts, which `pandas.DataFrame` takes as it is. Printing a `Results`
    shows the main columns. Get one from `compare` or `load_results`, rather than building it.

    Args:
        tables: The rows of "results", "differences", "curves" and "roc".
        descriptions: Each detector's title and kind, by its label.
        folder: Where the study is saved.
        notes: Sentences to print under the table.
        keys: The swept keys, in groups that move together. The first is a plot's usual axis.
        columns: How to show the user's own measures.
        worst: What `worst_blocks` calls.

    Attributes:
        rows: One for each detector and point, with the columns of results.csv.
        differences: Each pair of detectors, compared block by block.
        curves: Misses, false alarms and the error's interval, by threshold.
        roc: Miss and false-alarm rates with their intervals, evenly spaced on log axes.
        folder: Where the study is saved, or None.
        saved_plots: The PNG files that the study saved, or that `write_plots` last wrote.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario(num_devices=20, pilot_length=4, num_antennas=4)
        >>> results = gfd.compare(["joint_ml"], scenario, realizations=8, progress=False)
        >>> [row["detector"] for row in results.rows]
        ['joint_ml', 'genie']
    """

    def __init__(
        self,
        tables: Tables,
        descriptions: Mapping[str, Description],
        folder: Path | None = None,
        notes: Sequence[str] = (),
        *,
        keys: Sequence[Sequence[str]] = (),
        columns: Sequence[Column] = (),
        worst: "Callable[..., Batch] | None" = None,
    ) -> None:
        if not keys and (field := next((row["field"] for row in tables["results"]), None)):
            keys = [[field]]  # earlier releases swept one key, and gave it no column of its own
            tables = {k: [row | {field: row["value"]} for row in tables[k]] for k in COLUMNS}
        self._keys, self._worst = keys, worst
        self._measures = measures(tables["results"], columns)
        self.saved_plots: list[Path] = []
        self.rows, self.differences, self.curves, self.roc = (tables[name] for name in COLUMNS)
        self.folder, self._notes = folder, notes
        self._plots: list[Path] = []  # those that the study saved
        self._descriptions = {row["detector"]: descriptions[row["detector"]] for row in self.rows}

    def plot(
        self,
        kind: str | None = None,
        *,
        metric: str = "error_probability",
        detectors: Sequence[str] | None = None,
        value: float | None = None,
        size: str | None = None,
        forecast: bool = True,
        output: str | os.PathLike[str] | None = None,
    ) -> "Figure":
        """Draws the study. Bars and bands are 95% intervals.

        A detector looks the same in every figure of a study. With six lines or more, each number
        of access points gets a panel of its own.

        Args:
            kind: "sweep" is `metric` against the swept field. "roc" is the miss rate against the
                false-alarm rate. "threshold" is the error against the threshold. "time" is
                `metric` against the time for one block. "reliability" is the share of devices that
                were active against the probability that a detector gave them. None means "sweep"
                for a sweep, and otherwise "roc", or "time" if you choose a `metric`.
            metric: The column of results.csv that "sweep" and "time" show. These have intervals:
                "error_probability", "held_out_error", "error_at_half", "equal_error_rate",
                "miss_at_target", "k_largest_miss_rate" and "forecast". These have none:
                "miss_rate" (or "miss"), "false_alarm_rate" (or "false_alarm"),
                "miss_at_1pct_false_alarms", "nmse", "ms_per_block" (or "time") and "converged".
            detectors: The labels to show, as in the column `detector`, in the legend's order. The
                first is drawn on top, and the bound is "genie". None shows the bound and up to six
                curves a panel: all of your own, then joint MAP, Gibbs, EP and the universal
                detector, then the others. A footnote names those left out; with a `size`, a
                warning does. "time" has points and no curves, so it shows all.
            value: The point of a sweep to show, for any kind but "sweep".
            size: "column" is 3.5 inches wide and "page" 7.16, both with 8 pt text, for an IEEE
                paper. None suits a screen.
            forecast: Whether to draw the least possible error beside a detector that forecasts it.
            output: A .pdf, .png or .svg file to write.

        Returns:
            A matplotlib figure, which you can change and then write with `savefig`. A PDF embeds
            TrueType fonts.

        Examples:
            >>> import gfd_torch as gfd
            >>> scenario = gfd.Scenario(num_devices=20, pilot_length=4, num_antennas=4)
            >>> results = gfd.compare(["joint_ml"], scenario, realizations=8, progress=False)
            >>> figure = results.plot("roc", detectors=["joint_ml"], size="column")
            >>> float(figure.get_figwidth())
            3.5
        """
        return plot_studies(
            [self],
            kind,
            metric=metric,
            detectors=detectors,
            value=value,
            size=size,
            forecast=forecast,
            output=output,
        )

    def to_latex(
        self,
        metrics: str | Sequence[str] = "error_probability",
        *,
        detectors: Sequence[str] | None = None,
        intervals: bool = True,
        value: float | None = None,
        output: str | os.PathLike[str] | None = None,
    ) -> str:
        r"""A LaTeX `tabular` that needs no package, with a row for each detector.

        Args:
            metrics: The table's columns, each a `metric` of `plot`. In a sweep, each has a column
                for every point.
            detectors: The labels of the rows, in order. None means all.
            intervals: Whether 95% intervals follow the figures that have one.
            value: The one point of a sweep to show. None means all.
            output: A .tex file to write.

        Returns:
            The table's source.

        Examples:
            >>> import gfd_torch as gfd
            >>> scenario = gfd.Scenario(num_devices=20, pilot_length=4, num_antennas=4)
            >>> results = gfd.compare(["joint_ml"], scenario, realizations=8, progress=False)
            >>> print(results.to_latex(["miss", "false_alarm"]).splitlines()[2])
            Detector & Miss rate & False-alarm rate \\
        """
        columns = [
            measure(m, self._measures) for m in ([metrics] if isinstance(metrics, str) else metrics)
        ]
        labels = self._labels(detectors) or list(self._descriptions)
        tables = self._tables() if value is None else at_value(self._tables(), value)
        rows = [row for row in tables["results"] if row["detector"] in labels]
        if not rows:
            raise ValueError(f"None of {labels} was run at {value}.")
        aps = {row["detector"]: row["aps"] for row in self.rows if row["detector"] in labels}
        several = len(set(aps.values())) > 1
        titles = {
            k: self._descriptions[k].title + f", {aps[k]} APs" * (several and aps[k] > 1)
            for k in labels
        }
        table = latex_table(rows, titles, columns, intervals)
        if output is not None:
            check_output(Path(output), (".tex",))
            with atomic(output) as scratch:
                scratch.write_text(table + "\n", encoding="utf-8")
        return table

    def worst_blocks(
        self,
        detector: str,
        count: int = 10,
        *,
        output: str | os.PathLike[str] | None = None,
        **point: Any,
    ) -> "Batch":
        """The blocks on which a detector erred most, the worst first.

        Args:
            detector: Its label, as in the column `detector`.
            count: How many blocks.
            output: A file to write them to, as `gfd simulate` would.
            **point: The point of a sweep, by its keys, such as `num_antennas=8`. `value=` stands
                for the first key.

        Returns:
            The blocks, with their true activity.
        """
        if self._worst is None:
            raise ValueError(
                "A study's tables hold no blocks. Run the same `compare` call again, which resumes "
                "at once, and ask its results."
            )
        return self._worst(detector, count, output=output, **point)

    def write_tables(self, folder: str | os.PathLike[str]) -> None:
        """Writes results.csv, differences.csv, curves.csv and roc.csv.

        Args:
            folder: Where to write them. It is made if need be.

        Examples:
            >>> import os, tempfile
            >>> import gfd_torch as gfd
            >>> scenario = gfd.Scenario(num_devices=20, pilot_length=4, num_antennas=4)
            >>> results = gfd.compare(["joint_ml"], scenario, realizations=8, progress=False)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     results.write_tables(folder)
            ...     sorted(os.listdir(folder))
            ['curves.csv', 'differences.csv', 'results.csv', 'roc.csv']
        """
        for name, rows in self._tables().items():
            write_table(Path(folder), name, rows, [key for group in self._keys for key in group])

    def write_plots(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Writes the figures that a study saves, each as PNG and PDF.

        A sweep has `error`. A single point has `threshold`, `roc`, `time` and, if a detector
        returns probabilities, `reliability`.

        Args:
            folder: Where to write them. It is made if need be.

        Returns:
            The PNG files' paths. Without matplotlib, nothing is written.

        Examples:
            >>> import tempfile
            >>> import gfd_torch as gfd
            >>> scenario = gfd.Scenario(num_devices=20, pilot_length=4)
            >>> sweep = {"num_antennas": [2, 4]}
            >>> results = gfd.compare(
            ...     ["joint_ml"], scenario, realizations=8, sweep=sweep, progress=False
            ... )
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     [path.name for path in results.write_plots(folder)]
            ['error.png']
        """
        if not (self.rows and importlib.util.find_spec("matplotlib")):
            return []
        from gfd_torch.reporting import plots, style

        kinds = plots.usual_figures(plots.Study(self._tables(), self._descriptions, self._measures))
        figures = ((name, self.plot(kind)) for name, kind in kinds.items())
        self.saved_plots = style.save(figures, Path(folder))
        return self.saved_plots

    def _tables(self) -> Tables:
        return dict(zip(COLUMNS, (self.rows, self.differences, self.curves, self.roc), strict=True))

    def _labels(self, detectors: Sequence[str] | None) -> list[str]:
        """The study's labels for the chosen detectors. A legend's title serves too."""
        if not self.rows:
            raise ValueError("No detector has finished, so there is nothing to show.")
        names = [detectors] if isinstance(detectors, str) else detectors or ()
        titled = {about.title: label for label, about in reversed(self._descriptions.items())}
        labels = [
            k if k in self._descriptions else titled.get(k) or catalogue.canonical(str(k))
            for k in names
        ]
        for label in labels:
            if label not in self._descriptions:
                raise ValueError(
                    f"There is no {label!r} here. Choose from {list(self._descriptions)}."
                )
        return list(dict.fromkeys(labels))

    def __repr__(self) -> str:
        least: dict[str, float] = {}
        for row in self.rows:
            if row["converged"] is not None:
                least[row["detector"]] = min(row["converged"], least.get(row["detector"], 1))
        notes = [
            f"{label} converged in only {share:.0%} of the blocks, and stopped at its iteration "
            "limit in the rest."
            for label, share in least.items()
            if share < _ENOUGH_CONVERGED
        ]
        return "\n".join([text_table(self.rows, self._measures), *notes, *self._notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Reopens a finished study, from its tables alone. No detector is run or imported.

    Args:
        folder: The `output_dir` of `compare` or of `gfd evaluate`.

    Returns:
        The study's results, ready for `plot` and `to_latex`.

    Examples:
        >>> import tempfile
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario(num_devices=20, pilot_length=4)
        >>> settings = {"realizations": 8, "sweep": {"num_antennas": [4]}, "progress": False}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = gfd.compare(["joint_ml"], scenario, output_dir=folder, **settings)
        ...     gfd.load_results(folder).rows[0]["blocks"]
        8
    """
    path = Path(folder)
    run = read_run(path)
    if measure_of(run) != "errors" or not (path / "results.csv").exists():
        raise ValueError(
            f"{path} holds no finished comparison of detectors. If its study was interrupted, run "
            "it again to finish it."
        )
    if run["format_version"] == 1 and any(
        p["scenario"]["pilots"] for p in run["identity"]["points"]
    ):
        warnings.warn(f"{path} {LOST_IMAGINARY_PART}.", DataWarning, stacklevel=2)
    tables: Tables = {}
    for name, columns in COLUMNS.items():
        stored = read_table(path / f"{name}.csv") if (path / f"{name}.csv").exists() else []
        tables[name] = [dict.fromkeys(columns) | row for row in stored]
    tables["roc"] = tables["roc"] or [
        _rates(row) for row in tables["curves"] if row["active"] and row["idle"]
    ]
    stored_descriptions = run.get("detectors", {})
    descriptions = {
        label: Description(**stored_descriptions[label])
        if label in stored_descriptions
        else Description.of_label(label)
        for label in dict.fromkeys(row["detector"] for row in tables["results"])
    }
    own = [_column(stored) for stored in run.get("columns", ())]
    notes, keys = run.get("notes", ()), run.get("keys", ())
    return Results(tables, descriptions, path, notes, keys=keys, columns=own)


def _column(stored: Mapping[str, Any]) -> Column:
    known = {field.name: stored[field.name] for field in fields(Column) if field.name in stored}
    known["bounds"] = tuple(stored.get("bounds") or ()) or None
    return Column(**known)


def measure_of(run: Mapping[str, Any]) -> str | None:
    return run.get("measure") or run.get("config", {}).get("measure")


def _rates(counts: Row) -> Row:
    """Version 1 has no roc.csv, but its counts give the rates."""
    return (
        dict.fromkeys(COLUMNS["roc"])
        | {key: counts[key] for key in ("detector", "value", "threshold")}
        | {"miss_rate": counts["misses"] / counts["active"]}
        | {"false_alarm_rate": counts["false_alarms"] / counts["idle"]}
    )


def plot_studies(
    studies: Sequence[Results],
    kind: str | None = None,
    *,
    detectors: Sequence[str] | None = None,
    output: str | os.PathLike[str] | None = None,
    **options: Any,
) -> "Figure":
    """As `Results.plot`, with several sweeps of the same detectors side by side."""
    if not importlib.util.find_spec("matplotlib"):
        raise ImportError("Plots need matplotlib: install the extra gfd-torch[evaluate].")
    labels = [label for results in studies for label in results._labels(detectors)]
    if output is not None:
        check_output(Path(output), FIGURE_FORMATS)
    from gfd_torch.reporting import plots, style

    drawn = [plots.Study(one._tables(), one._descriptions, one._measures) for one in studies]
    figure = plots.draw(drawn, kind, detectors=list(dict.fromkeys(labels)), **options)
    if output is not None:
        style.write(figure, Path(output))
    return figure


def write_panels(studies: Sequence[Results], folder: Path) -> list[Path]:
    from gfd_torch.reporting import style

    return style.save([("error", plot_studies(studies))], folder)
