"""What a study returns."""

import html
import importlib.util
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gfd_torch._checks import DataWarning, require_choice
from gfd_torch._storage import atomic
from gfd_torch.evaluation.columns import Column
from gfd_torch.io.writers import check_output
from gfd_torch.reporting.description import Description
from gfd_torch.reporting.latex import latex_table
from gfd_torch.reporting.selection import Request
from gfd_torch.reporting.study import Study, values_of
from gfd_torch.reporting.tables import COLUMNS, Row, Tables, all_columns, read_table, write_table
from gfd_torch.reporting.text import text_table
from gfd_torch.runs import LOST_IMAGINARY_PART, read_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gfd_torch.simulation import Batch


class Results:
    r"""What `compare` returns: a study's tables, and the figures and LaTeX made from them.

    Each table is a list of dicts. Printing a `Results` shows the main columns, within a width of
    100. Get one from `compare` or `load_results`, rather than building it.

    Args:
        tables: The rows of "results", "differences", "curves" and "roc".
        descriptions: Each detector's title and kind, by its label.
        folder: Where the study is saved.
        notes: Sentences to print under the table.
        keys: The swept keys, in groups that move together. The first is a plot's usual axis.
        columns: How to show the user's own measures.
        worst: What `worst_blocks` calls, with the detector's label and the value of every key.

    Attributes:
        rows: One for each detector and point, with the columns of results.csv.
        differences: Each pair of detectors, compared block by block.
        curves: Misses, false alarms and the error's interval, by threshold.
        roc: Miss and false-alarm rates with their intervals, evenly spaced on log axes.
        folder: Where the study is saved, or None.
        notes: The sentences under the printed table on what the study decided or noticed.
        saved_plots: The PNG files that the study saved, or that `write_plots` last wrote.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario(num_devices=20, pilot_length=4, num_antennas=4)
        >>> results = gfd.compare(["joint_ml"], scenario, realizations=8, progress=False)
        >>> [row["detector"] for row in results.rows]
        ['joint_ml', 'genie']
        >>> figure = results.plot("roc", detectors=["joint_ml"], size="column")
        >>> float(figure.get_figwidth())
        3.5
        >>> print(results.to_latex(["miss", "false_alarm"]).splitlines()[2])
        Detector & Miss rate & False-alarm rate \\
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
        self._keys, self._columns, self._worst = keys, columns, worst
        self.saved_plots: list[Path] = []
        self.rows, self.differences, self.curves, self.roc = (tables[name] for name in COLUMNS)
        self.folder, self.notes = folder, list(notes)
        self._descriptions = {row["detector"]: descriptions[row["detector"]] for row in self.rows}

    def plot(
        self,
        kind: str | None = None,
        *,
        metric: str = "error_probability",
        detectors: Sequence[str] | None = None,
        x: str | None = None,
        y: str | None = None,
        value: Any = None,
        size: str | None = None,
        ax: "Axes | None" = None,
        forecast: bool = True,
        output: str | os.PathLike[str] | None = None,
        **point: Any,
    ) -> "Figure":
        """Draws the study. Bars and bands are 95% intervals.

        A detector looks the same in every figure of a study. In a grid, it has a line for each
        value of the keys that are on no axis. With six detectors or more, each number of access
        points gets a panel of its own.

        Args:
            kind: "sweep" is `metric` against `x`. "time" is `metric` against the time per block.
                "heatmap" is `metric` over two keys. "roc" is the miss rate against the false-alarm
                rate. "threshold" is the error against the threshold. "reliability" is the share of
                devices that were active against the probability that a detector gave them. None
                means "heatmap" if `y` is a swept key, "sweep" for several points or an `x`, and
                otherwise "roc", or "time" if you choose a `metric`.
            metric: Any column of results.csv that holds numbers, such as "equal_error_rate",
                "nmse" or a measure of your own. "miss", "false_alarm" and "time" are short for
                "miss_rate", "false_alarm_rate" and "ms_per_block".
            detectors: The labels to show, as in the column `detector`, in the legend's order. The
                first is drawn on top. None shows the genie and about six curves a panel: all of
                your own, then the built-in ones by their `rank`. A footnote names those left out;
                with a `size` or an `ax`, a warning does.
            x: A swept key, or a measured column such as "ms_per_block", whose points are then
                joined along the first key that varies. None means that key.
            y: Another name for `metric`, or the second key of a heat map.
            value: The value of the first key to show, or a list of them. A dict gives several keys,
                such as `{"activity.p": 0.05}`.
            size: "column" is 3.5 inches wide and "page" 7.16, both with 8 pt text, for an IEEE
                paper. None suits a screen.
            ax: Your own matplotlib axes to draw on, in place of a new figure.
            forecast: Whether to draw the error that Gibbs's posterior forecasts.
            output: A .pdf, .png or .svg file to write.
            **point: A value or a list of values of any swept key, such as `num_antennas=8`.

        Returns:
            A matplotlib figure, which you can change and then write with `savefig`. A PDF embeds
            TrueType fonts.
        """
        request = Request(kind, metric, detectors or (), x, y, value, size, ax, forecast, point)
        return plot_studies([self], request, output)

    def to_latex(
        self,
        metrics: str | Sequence[str] = "error_probability",
        *,
        detectors: Sequence[str] | None = None,
        intervals: bool = True,
        x: str | None = None,
        value: Any = None,
        output: str | os.PathLike[str] | None = None,
        **point: Any,
    ) -> str:
        r"""A LaTeX `tabular` that needs no package, with a row for each detector.

        In a grid, a detector has a row for each value of the keys other than `x`.

        Args:
            metrics: The table's columns, each a `metric` of `plot`. In a sweep, each has a column
                for every value of `x`.
            detectors: The labels of the rows, in order. None means all.
            intervals: Whether 95% intervals follow the figures that have one.
            x: The swept key that runs across the table. None means the first that varies.
            value: As in `plot`.
            output: A .tex file to write.
            **point: As in `plot`.

        Returns:
            The table's source.
        """
        study = self._study().at(value, point)
        labels = study.labels(detectors) or list(study.descriptions)
        if not any(row["detector"] in labels for row in study.rows):
            raise ValueError(f"None of {labels} was run at that point.")
        if x is not None and x not in study.keys:
            raise ValueError(f"Expected `x` to be a swept key, of {study.keys}, but got {x!r}.")
        names = [metrics] if isinstance(metrics, str) else metrics
        columns = [study.column(name) for name in names]
        table = latex_table(study, labels, columns, study.group_of(x), intervals)
        if output is not None:
            check_output(Path(output), (".tex",))
            with atomic(output) as scratch:
                scratch.write_text(table + "\n", encoding="utf-8")
        return table

    def to_pandas(self, table: str = "results") -> Any:
        """A table as a `pandas.DataFrame`, with the columns of its CSV file. It needs pandas.

        Args:
            table: "results", "differences", "curves" or "roc".
        """
        require_choice("table", table, COLUMNS)
        if not importlib.util.find_spec("pandas"):
            raise ImportError("`to_pandas` needs pandas: pip install pandas.")
        rows = self._tables()[table]
        return importlib.import_module("pandas").DataFrame(rows, columns=all_columns(table, rows))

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
            **point: The point of a sweep, by its keys or by `value`, as in `plot`.

        Returns:
            The blocks, with their true activity.
        """
        if self._worst is None:
            raise ValueError(
                "A study's tables hold no blocks. Run the same `compare` call again, which resumes "
                "at once, and ask its results."
            )
        study = self._study().at(point.pop("value", None), point)
        (label,) = study.labels([detector])
        if not (rows := [row for row in study.distinct("results") if row["detector"] == label]):
            raise ValueError(f"{label} was not run at that point.")
        open_groups = [g for g in study.varying if len({values_of(row, g) for row in rows}) > 1]
        study.require_one_point(open_groups)
        row = next(row for row in study.rows if row["detector"] == label)
        return self._worst(label, count, output=output, **{key: row[key] for key in study.keys})

    def write_tables(self, folder: str | os.PathLike[str]) -> None:
        """Writes results.csv, differences.csv, curves.csv and roc.csv.

        Args:
            folder: Where to write them. It is made if need be.
        """
        for name, rows in self._tables().items():
            write_table(Path(folder), name, rows, [key for group in self._keys for key in group])

    def write_plots(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Writes the figures that a study saves, each as PNG and PDF.

        A sweep has `error`, and `nmse_db` and `ber` if it measured them. A grid of two keys with
        three values or more has `heatmap` too. A single point has `threshold`, `roc`, `time` and,
        if a detector returns probabilities, `reliability`.

        Args:
            folder: Where to write them. It is made if need be.

        Returns:
            The PNG files' paths. Without matplotlib, nothing is written.
        """
        if not (self.rows and importlib.util.find_spec("matplotlib")):
            return []
        from gfd_torch.reporting import plots, style

        kinds = plots.usual_figures(self._study())
        figures = ((name, self.plot(kind, metric=y)) for name, (kind, y) in kinds.items())
        self.saved_plots = style.save(figures, Path(folder))
        return self.saved_plots

    def _tables(self) -> Tables:
        return dict(zip(COLUMNS, (self.rows, self.differences, self.curves, self.roc), strict=True))

    def _study(self) -> Study:
        return Study(self._tables(), self._descriptions, self._keys, self._columns)

    def __getstate__(self) -> dict[str, Any]:
        """Without what `worst_blocks` calls, which holds the user's sources and may not pickle."""
        return vars(self) | {"_worst": None}

    def __repr__(self) -> str:
        return text_table(self._study(), self.notes)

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
    scenarios = [point.get("scenario", {}) for point in run["identity"].get("points", ())]
    if run["format_version"] == 1 and any(scenario["pilots"] for scenario in scenarios):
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
    activities = [scenario.get("activity", {}) for scenario in scenarios]
    if "keys" not in run and any(activity.get("kind") == "count" for activity in activities):
        # Earlier releases called the genie a bound here too, where a detector can beat it.
        descriptions |= {k: Description.of_genie(False) for k, d in descriptions.items() if d.bound}
    own = [
        Column(**one | {"bounds": one["bounds"] and tuple(one["bounds"])})
        for one in run.get("columns", ())
    ]
    notes, keys = run.get("notes", ()), run.get("keys", ())
    return Results(tables, descriptions, path, notes, keys=keys, columns=own)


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
    studies: Sequence[Results], request: Request, output: str | os.PathLike[str] | None = None
) -> "Figure":
    """As `Results.plot`, with several sweeps of the same detectors side by side."""
    if not importlib.util.find_spec("matplotlib"):
        raise ImportError("Plots need matplotlib: install the extra gfd-torch[evaluate].")
    from gfd_torch.reporting import plots, style

    drawn = [results._study().at(request.value, request.point) for results in studies]
    labels = [label for study in drawn for label in study.labels(request.detectors)]
    figure = plots.draw(drawn, request._replace(detectors=list(dict.fromkeys(labels))))
    if output is not None:
        style.write(figure, Path(output))
    return figure


def write_panels(studies: Sequence[Results], folder: Path) -> list[Path]:
    from gfd_torch.reporting import style

    return style.save([("error", plot_studies(studies, Request()))], folder)
