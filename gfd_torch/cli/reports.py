"""`gfd plot` and `gfd table`: figures and LaTeX from a finished study's folder."""

from argparse import Namespace
from collections.abc import Collection, Sequence
from pathlib import Path

from gfd_torch.reporting.results import Results, load_results, plot_studies, write_panels
from gfd_torch.runs import read_run

_PLOT_OPTIONS = ("kind", "metric", "detectors", "value", "size", "forecast", "output", "format")


def plot(arguments: Namespace) -> None:
    folder, given = arguments.folder, vars(arguments)
    options = {key: given[key] for key in _PLOT_OPTIONS if given[key] is not None}
    sweeps = _sweep_folders(folder)
    if not (options or sweeps):
        from gfd_torch.cli.runners import redraw

        return print(*redraw(folder), sep="\n")
    studies = [load_results(path) for path in sweeps or [folder]]
    if not options:
        return print(*write_panels(studies, folder))
    from gfd_torch.reporting.plots import usual_kind

    metric = options.get("metric", "error_probability")
    kind = options.setdefault("kind", usual_kind(studies[0].rows, metric, arguments.value))
    options.setdefault("output", f"{folder.resolve().name}-{kind}.{options.pop('format', 'pdf')}")
    options["detectors"] = _names(arguments.detectors, _labels(studies[0]))
    plot_studies(studies, **options)
    print(options["output"])


def table(arguments: Namespace) -> None:
    if sweeps := _sweep_folders(arguments.folder):
        raise ValueError(f"A table shows one sweep. Choose from {', '.join(map(str, sweeps))}.")
    results = load_results(arguments.folder)
    source = results.to_latex(
        _names(arguments.columns),
        detectors=_names(arguments.detectors, _labels(results)),
        intervals=not arguments.no_intervals,
        value=arguments.value,
        output=arguments.output,
    )
    print(arguments.output or source)


def _sweep_folders(folder: Path) -> list[Path]:
    """The studies inside the folder of a command with `sweeps`, in their order."""
    inner = None if (folder / "run.json").exists() else min(folder.glob("*/run.json"), default=None)
    sweeps = read_run(inner.parent).get("config", {}).get("sweeps") if inner else None
    paths = [folder / str(sweep["field"]) for sweep in sweeps or ()]
    return [path for path in paths if (path / "results.csv").exists()]


def _labels(results: Results) -> set[str]:
    return {row["detector"] for row in results.rows}


def _names(words: Sequence[str] | None, whole: Collection[str] = ()) -> list[str]:
    """Names may also be given as a,b or [a,b]. Those in `whole` keep their own commas."""
    return [
        name
        for word in words or ()
        for name in ([word] if word in whole else map(str.strip, word.strip("[]").split(",")))
        if name
    ]
