"""The flags of `gfd plot` and `gfd table`."""

from argparse import ArgumentParser
from pathlib import Path

_COLUMNS = (
    "column of results.csv that holds numbers, such as error_probability (the default), "
    "held_out_error, equal_error_rate, miss_at_target, nmse, time or a measure of your own"
)


def add_plot(parser: ArgumentParser) -> None:
    parser.epilog = "Example: gfd plot outputs/disc --kind roc --size column --output roc.pdf"
    add = parser.add_argument
    add(
        "--kind",
        choices=("sweep", "time", "heatmap", "roc", "threshold", "reliability"),
        help="sweep: the metric against --x; time: the metric against run time; heatmap: the "
        "metric over two keys; roc: misses against false alarms; threshold: error against "
        "threshold; reliability: how often devices were active against their predicted "
        "probability. Default: sweep for several points, and otherwise roc, or time if you choose "
        "a metric",
    )
    add("--metric", help=f"what to draw: any {_COLUMNS}")
    add(
        "--x",
        metavar="COLUMN",
        help="the x axis: a swept key, or a measured column such as time; default: the first key",
    )
    add("--y", metavar="COLUMN", help="as --metric, or else a second swept key, for a heat map")
    _add_choice(
        parser,
        "the first is drawn on top. Default: the genie and about six curves a panel, with all of "
        "your own",
    )
    add(
        "--size",
        choices=("column", "page"),
        help="3.5 or 7.16 inches wide, with 8 pt text, for an IEEE paper; default: for a screen",
    )
    add(
        "--no-forecast",
        dest="forecast",
        action="store_false",
        default=None,
        help="leave out the line of the error that gibbs forecasts",
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--output",
        "-o",
        type=Path,
        metavar="FILE",
        help="the .pdf, .png or .svg to write; default: FOLDER-KIND.pdf, in the current directory",
    )
    add("--format", choices=("pdf", "png", "svg"), help="the ending of that default name")


def add_table(parser: ArgumentParser) -> None:
    parser.epilog = "Example: gfd table outputs/disc --columns error_probability time -o table.tex"
    add = parser.add_argument
    add(
        "--columns",
        nargs="+",
        default=["error_probability"],
        metavar="METRIC",
        help=f"each is a {_COLUMNS}",
    )
    add("--x", metavar="KEY", help="the swept key that runs across the table; default: the first")
    _add_choice(parser, "they give the rows, in order. Default: all")
    add("--no-intervals", action="store_true", help="leave out the 95%% intervals")
    add("--output", "-o", type=Path, metavar="FILE", help="the .tex to write; default: print it")


def _add_choice(parser: ArgumentParser, about_detectors: str) -> None:
    add = parser.add_argument
    add(
        "folder",
        type=Path,
        help="a study's folder: the output_dir of `gfd evaluate` or `gfd.compare`",
    )
    add(
        "--detectors",
        nargs="+",
        metavar="NAME",
        help=f"names from the first column of results.csv, such as ep genie; {about_detectors}",
    )
    add(
        "--at",
        nargs="+",
        action="extend",
        metavar="KEY=VALUE",
        help="the points to show, as in num_antennas=8 pilot_length=12,16; default: all",
    )
    add("--value", help="as --at, for the first swept key")
