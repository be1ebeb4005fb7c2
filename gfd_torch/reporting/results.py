"""What a study returns."""

import html
import importlib.util
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from gfd_torch import catalogue
from gfd_torch._checks import DataWarning
from gfd_torch.detectors import Detector
from gfd_torch.io.writers import write_csv
from gfd_torch.learned.export import MODELS, SHIPPED, load_detector
from gfd_torch.reporting.tables import COLUMNS, Row, Tables, latex_table, read_table, text_table
from gfd_torch.runs import LOST_IMAGINARY_PART, read_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Below this share of blocks that converged, a table says so in words.
_SETTLED = 0.9


class Description(NamedTuple):
    """What a report needs to know about a detector."""

    title: str
    probabilities: bool = False
    bound: bool = False  # a limit to compare with, and no rival
    family: int | None = None  # a built-in class's place among them, which fixes its colour

    @classmethod
    def of(cls, detector: Detector | type[Detector], title: str | None = None) -> "Description":
        own = detector if isinstance(detector, type) else type(detector)
        built_in = [*catalogue.CLASSICAL.values(), *MODELS.values()]
        inherited = own not in built_in and not {"label"} & {*vars(own), *vars(detector)}
        return cls(
            title or (not inherited and detector.label) or own.__name__,
            detector.returns_probabilities,
            family=built_in.index(own) if own in built_in else None,
        )

    @classmethod
    def of_genie(cls) -> "Description":
        return cls("Genie bound", bound=True)

    @classmethod
    def of_label(cls, label: str) -> "Description":
        """For folders of version 1, which stored labels alone."""
        name = label.removesuffix(catalogue.COOPERATIVE).removesuffix("_one_ap")
        if name == catalogue.GENIE:
            return cls.of_genie()
        if name in SHIPPED:
            return cls.of(load_detector(name))
        known = catalogue.CLASSICAL.get(name) or MODELS.get(name)
        return cls.of(known) if known else cls(label)


class Results:
    """A study's tables, each a list of dicts that `pandas.DataFrame` takes as it is.

    Attributes:
        rows: One for each detector and point, with the columns of results.csv.
        differences: Each pair of detectors, compared block by block.
        curves: Misses, false alarms and the error's interval, by threshold.
        roc: Miss and false-alarm rates with their intervals, evenly spaced on log axes.
        folder: Where the study is saved, or None.
    """

    def __init__(
        self,
        tables: Tables,
        descriptions: Mapping[str, Description],
        folder: Path | None = None,
        notes: Sequence[str] = (),
    ) -> None:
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
    ) -> "Figure":
        """A matplotlib figure, which `savefig` writes.

        Args:
            kind: "sweep" is `metric` against the swept field, and "roc" is misses against false
                alarms. There are also "threshold", "time" and "reliability". None means "sweep"
                for a sweep, and otherwise "roc".
            metric: A column with an interval: "error_probability", "held_out_error",
                "error_at_half", "equal_error_rate", "miss_at_target", "k_largest_miss_rate" or
                "forecast".
            detectors: The labels to show. None shows all.
            value: In a sweep, the point to show for any other kind.
        """
        if not importlib.util.find_spec("matplotlib"):
            raise ImportError("Plots need matplotlib: install the extra gfd-torch[evaluate].")
        from gfd_torch.reporting import plots

        return plots.draw(self._tables(detectors), self._descriptions, kind, metric, value)

    def to_latex(
        self,
        metrics: str | Sequence[str] = "error_probability",
        *,
        detectors: Sequence[str] | None = None,
        intervals: bool = True,
    ) -> str:
        """A `tabular`, with a row for each detector. `metrics` are as for `plot`."""
        rows = self._tables(detectors)["results"]
        several = len({row["aps"] for row in rows}) > 1
        titles = {
            row["detector"]: self._descriptions[row["detector"]].title
            + f", {row['aps']} APs" * (several and row["aps"] > 1)
            for row in rows
        }
        return latex_table(
            rows, titles, [metrics] if isinstance(metrics, str) else metrics, intervals
        )

    def write_tables(self, folder: str | os.PathLike[str]) -> None:
        """As results.csv, differences.csv, curves.csv and roc.csv."""
        for name, rows in self._tables(None, required=False).items():
            write_csv(Path(folder) / f"{name}.csv", COLUMNS[name], rows)

    def write_plots(self, folder: str | os.PathLike[str]) -> list[Path]:
        """The usual plots, as PNG and PDF. Returns the PNG paths, or none without matplotlib."""
        if not (self.rows and importlib.util.find_spec("matplotlib")):
            return []
        from gfd_torch.reporting import plots

        return plots.save(plots.usual(self._tables(None), self._descriptions), Path(folder))

    def _tables(self, detectors: Sequence[str] | None, required: bool = True) -> Tables:
        for label in set(detectors or ()) - self._descriptions.keys():
            raise ValueError(f"There is no {label!r} here. Choose from {list(self._descriptions)}.")
        if required and not self.rows:
            raise ValueError("No detector has finished, so there is nothing to show.")
        tables = self.rows, self.differences, self.curves, self.roc
        return {
            name: [row for row in rows if not detectors or row["detector"] in detectors]
            for name, rows in zip(COLUMNS, tables, strict=True)
        }

    def __repr__(self) -> str:
        least: dict[str, float] = {}
        for row in self.rows:
            least[row["detector"]] = min(row["converged"], least.get(row["detector"], 1))
        notes = [
            f"{label} converged in only {share:.0%} of the blocks, and stopped at its iteration "
            "limit in the rest."
            for label, share in least.items()
            if share < _SETTLED
        ]
        return "\n".join([text_table(self.rows), *notes, *self._notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Reopens the folder of a study, from its tables alone."""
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
    return Results(tables, descriptions, path)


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


def write_panels(studies: Sequence[Results], folder: Path) -> list[Path]:
    from gfd_torch.reporting import plots

    def figures() -> Iterator[tuple[str, "Figure"]]:
        yield "error", plots.panels([(one._tables(None), one._descriptions) for one in studies])

    return plots.save(figures(), folder)
