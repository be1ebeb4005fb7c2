"""`gfd plot` and `gfd table`: figures and LaTeX from a finished study's folder."""

from argparse import Namespace
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from gfd_torch.cli.settings import value_of
from gfd_torch.reporting.results import (
    Results,
    load_results,
    measure_of,
    plot_studies,
    write_panels,
)
from gfd_torch.reporting.selection import Request
from gfd_torch.runs import read_run


def plot(arguments: Namespace) -> None:
    from gfd_torch.reporting import style  # without matplotlib, this says which extra is needed

    folder = arguments.folder
    given = {key: value for key, value in vars(arguments).items() if value is not None}
    is_plain = given.keys() == {"command", "folder"}
    sweeps = _sweep_folders(folder)
    if is_plain and not sweeps:
        return print(*redraw(folder), sep="\n")
    studies = [load_results(path) for path in sweeps or [folder]]
    if is_plain:
        return print(*write_panels(studies, folder))
    options = {key: given[key] for key in Request._fields if key in given}
    figure = plot_studies(studies, Request(**options | _chosen(arguments, studies[0])))
    usual = f"{folder.resolve().name}-{figure.get_label()}.{arguments.format or 'pdf'}"
    style.write(figure, output := arguments.output or Path(usual))
    print(output)


def redraw(folder: Path) -> list[Path]:
    if measure_of(read_run(folder)) == "interference":
        from gfd_torch.reporting.interference_plots import write_interference_plots

        return write_interference_plots(folder)
    return load_results(folder).write_plots(folder)


def table(arguments: Namespace) -> None:
    if sweeps := _sweep_folders(arguments.folder):
        raise ValueError(f"A table shows one sweep. Choose from {', '.join(map(str, sweeps))}.")
    results = load_results(arguments.folder)
    source = results.to_latex(
        _names(arguments.columns),
        intervals=arguments.intervals,
        x=arguments.x,
        output=arguments.output,
        **_chosen(arguments, results),
    )
    print(arguments.output or source)


def _chosen(arguments: Namespace, results: Results) -> dict[str, Any]:
    """The detectors and the points, which both commands choose alike."""
    pairs = [word.partition("=")[::2] for word in arguments.at or ()]
    if arguments.value is not None:
        pairs.append(("value", arguments.value))
    point: dict[str, list[Any]] = {}
    for key, text in pairs:
        if not text:
            raise ValueError(f"Expected --at to have the form KEY=VALUE, but got {key!r}.")
        texts = {row.get(key) for row in results.rows}
        for word in _names([text], texts):
            point.setdefault(key, []).append(word if word in texts else value_of(word))
    labels = {row["detector"] for row in results.rows}
    return {"detectors": _names(arguments.detectors, labels), "value": point}


def _sweep_folders(folder: Path) -> list[Path]:
    """The studies inside the folder of a command with `sweeps`, in their order."""
    inner = None if (folder / "run.json").exists() else min(folder.glob("*/run.json"), default=None)
    sweeps = read_run(inner.parent).get("config", {}).get("sweeps") if inner else None
    paths = [folder / str(sweep["field"]) for sweep in sweeps or ()]
    return [path for path in paths if (path / "results.csv").exists()]


def _names(words: Sequence[str] | None, whole: Collection[Any] = ()) -> list[str]:
    """Names may also be given as a,b or [a,b]. Those in `whole` keep their own commas."""
    return [
        name
        for word in words or ()
        for name in ([word] if word in whole else map(str.strip, word.strip("[]").split(",")))
        if name
    ]
