"""The flags of each command, and their help. `fit` and `evaluate` take config keys instead."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from gfd_torch import __version__

_COLUMNS = (
    "column of results.csv that holds numbers, such as error_probability (the default), "
    "held_out_error, equal_error_rate, miss_at_target, nmse, time or a measure of your own"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gfd: {message}. See {self.prog} --help.\n")


def parse(words: list[str]) -> argparse.Namespace:
    arguments, extra = (parser := _parser()).parse_known_args(_join_negative_numbers(words))
    if arguments.command == "simulate" and not any(word.startswith("-") for word in extra):
        arguments.settings += extra  # those that follow a flag
    elif extra:
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    return arguments


def _join_negative_numbers(words: list[str]) -> list[str]:
    """argparse takes a number such as -1.3e2 for a flag, unless it follows an equals sign."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _pair(text: str) -> tuple[str, str]:
    key, _, value = (part.strip() for part in text.partition("="))
    if not (key and value):
        raise argparse.ArgumentTypeError(f"expected the form y=..., but got {text!r}")
    return key, value


# For a flag that may be repeated, each time with KEY=VALUE.
_PAIRS: dict[str, Any] = {"type": _pair, "action": "append", "default": []}


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gfd",
        description="Finds which IoT devices transmitted in grant-free massive access.",
        epilog="`gfd COMMAND --help` explains a command. A block is one round of pilots, and an AP "
        "is an access point. To try it: `gfd simulate blocks.mat`, then `gfd detect blocks.mat`.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, more: str = "") -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}. {more}"
        return commands.add_parser(name, help=summary, description=description)

    _add_detect(command("detect", "list the active devices in a file of received signals"))
    _add_simulate(command("simulate", "write simulated blocks, with their labels, to a file"))
    command("evaluate", "compare detectors on a scenario or on your own blocks")
    command("fit", "train a learned detector")
    redraws = "With no options, it redraws the folder's own figures. With any, it writes one file."
    _add_plot(command("plot", "draw a finished study, for a screen or a paper", redraws))
    _add_table(command("table", "write a finished study's results as a LaTeX table"))
    command("detectors", "list the built-in detectors, and what each needs")
    waits = "Otherwise the first use of each waits 10 to 40 seconds."
    command("compile", "compile the fast CPU kernels now, and cache them", waits).add_argument(
        "--signals",
        action="store_true",
        help="also compile those for delays, frequency offsets and the other signal models",
    )
    send = "Nothing has run on a GPU yet, so please send us the table that it prints."
    command("check", "test whether a GPU gives the CPU's answers", send).add_argument(
        "--device",
        default="cuda",
        help="such as cuda:1; cpu compares torch with the CPU kernels; default: cuda",
    )
    return parser


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("output", type=Path, help="the .npz, .mat, .pt or .h5 file to write")
    add(
        "settings",
        nargs="*",
        default=[],
        metavar="KEY=VALUE",
        help="the network, as in scenario=disc pilot_length=30 activity.p=0.1; `gfd evaluate "
        "--help` explains the presets and the keys, under `scenario`",
    )
    add("--blocks", type=int, default=10, help="how many blocks to write; default: 10")
    add("--seed", type=int, default=0, help="the same seed gives the same blocks; default: 0")
    add("--channels", action="store_true", help="also write the true channels, as true_channels")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="also draw where the first block's devices and APs stand, in a .png, .pdf or .svg",
    )


def _add_detect(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        type=Path,
        help="a MATLAB, .npz, .pt or HDF5 file with y (L×M: pilot symbols by antennas), pilots "
        "(L×N, a column for each device), gains (N large-scale power gains) and noise_power",
    )
    add(
        "--detector",
        help="a name that `gfd detectors` lists, a trained file, or your own as mine.py:function; "
        "default: joint-ml. gibbs usually errs less, and needs no priors or threshold",
    )
    add(
        "--network",
        metavar="mine.py:Net",
        help="your network's class, when --detector is a file that was trained from it",
    )
    add(
        "--output",
        "-o",
        type=Path,
        help="save every device's score and decision in this .npz, .mat, .csv, .pt or .h5 file",
    )
    add(
        "--threshold",
        type=float,
        help="a device is active if its score is at least this; default: the detector's own, "
        "which `gfd detectors` lists",
    )
    add(
        "--count-from",
        type=int,
        choices=(0, 1),
        default=0,
        help="number devices and blocks in the output from 0 (the default), or from 1 as in MATLAB",
    )
    add("--device", default="cpu", help="where to compute: cpu (the default), cuda or cuda:1")
    _add_reading(parser)
    _add_signal_model(parser)
    _add_payload(parser)
    _add_priors(parser)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    add(
        "--var",
        **_PAIRS,
        metavar="y=Y",
        help="what the file calls a variable; y=REAL,IMAG joins two parts, and pilots=FILE[:NAME] "
        "reads another file. Repeat it for each variable",
    )
    add(
        "--axes",
        **_PAIRS,
        metavar="y=LMB",
        help="the order of a variable's axes, if their sizes do not settle it: B blocks, J APs, L "
        "pilot symbols, M antennas, N devices, T data symbols, K bits, C real and imaginary "
        "parts. Axes of length one may be left out or written as 1, and a repeated letter joins "
        "axes, as in y=BMLL",
    )
    add(
        "--labels-from",
        type=int,
        choices=(0, 1),
        help="the first device's number, if the file's `activity` lists the active devices; "
        "default: 1 in MATLAB's files, and otherwise 0",
    )
    add(
        "--cooperative",
        action="store_true",
        help="detect from several access points (APs) at once; y and gains have an axis for them",
    )
    add("--gains", type=float, help="one gain for every device, such as 1, instead of the file's")
    add("--gains-db", action="store_true", help="the gains are in dB")
    add("--noise-db", action="store_true", help="the noise power is in dB")
    add(
        "--unknown-gains",
        action="store_true",
        help="use no gains; each device's score is then its estimated received power",
    )
    add(
        "--noise-power", type=float, help="the noise power of one entry of y, instead of the file's"
    )
    add(
        "--num-antennas",
        type=int,
        help="the number of antennas, for a file with `covariance` instead of `y`",
    )
    add(
        "--no-check",
        dest="check",
        action="store_false",
        help="skip the fit that compares the first blocks with the pilots, gains and noise power",
    )


def _basis(text: str) -> str | list[int]:
    sizes = text.lower().replace("×", "x").split("x")
    return list(map(int, sizes)) if all(map(str.isdecimal, sizes)) else text


def _add_signal_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "signal model",
        "By default devices are synchronous, with one pilot each and flat Rayleigh fading. A "
        "file from `gfd simulate` brings its own model.",
    ).add_argument
    add(
        "--max-delay",
        type=int,
        help="the longest delay, in symbols; y has that many more rows than the pilots",
    )
    add("--max-offset", type=float, help="the largest frequency offset, in radians per symbol")
    add(
        "--offset-points",
        type=int,
        help="how many frequency offsets to try; default: four in every 2π / L",
    )
    add(
        "--choices",
        type=int,
        help="how many pilots each device chooses from; they are adjacent columns of `pilots`",
    )
    add(
        "--tap-powers",
        type=float,
        nargs="+",
        help="the power of each tap of a multipath channel with a cyclic prefix, as in 0.6 0.4",
    )
    add(
        "--rician-factor",
        type=float,
        help="line-of-sight power over scattered power, not in dB; the file must then hold the "
        "steering vectors as line_of_sight (N×M)",
    )
    add(
        "--rician-phase",
        choices=("known", "unknown"),
        help="unknown estimates the phase of each device's line of sight; default: known",
    )
    add(
        "--beam-width",
        type=int,
        help="for correlated antennas: how many beams share a power. The file must then hold each "
        "device's mean power in each beam as beam_powers (N×M)",
    )
    add(
        "--beam-basis",
        type=_basis,
        metavar="ROWSxCOLUMNS|FILE",
        help="a planar array's shape, as in 4x8, or a unitary matrix; default: a linear array",
    )
    add(
        "--impulsive-noise",
        action="store_true",
        default=None,
        help="find and remove spikes in the noise; noise_power is that of the other samples",
    )
    add(
        "--signal",
        dest="signal_keys",
        **_PAIRS,
        metavar="KEY=VALUE",
        help="any key of a signal model. model=mine.py:Class is your own, and its arguments follow",
    )


def _add_payload(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "data",
        "If the file has y_data (T×M: data symbols by antennas), the output also holds the "
        "detected devices' channels, bits and log-likelihood ratios.",
    ).add_argument
    add(
        "--modulation",
        choices=("bpsk", "qpsk", "16qam"),
        help="of the data; default: the one that fits the file's `bits`, or else qpsk",
    )
    add(
        "--rounds",
        type=int,
        help="how often the data serve as further pilots, and may correct the decisions; 0 is the "
        "plain receiver. Default: 12",
    )


def _add_priors(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "priors", "For the detectors that take them. gibbs infers those that are left out."
    ).add_argument
    add(
        "--activity-probability",
        type=float,
        help="the chance that a device is active in a block; default: the file's, or 0.05",
    )
    add(
        "--interference-mean",
        type=float,
        nargs="+",
        help="the mean power from other cells, in the units of noise_power and not in dB; one "
        "value, or one for each AP. Default: the file's, or else it is estimated",
    )
    add(
        "--interference-variance",
        type=float,
        nargs="+",
        help="the variance of that power; default: the file's, or (mean / 10)²",
    )
    add("--group-size", type=int, help="each run of this many devices is active together")
    add(
        "--correlation",
        type=float,
        help="devices form pairs (0 and 1, 2 and 3, ...) whose activities have this correlation",
    )


def _add_plot(parser: argparse.ArgumentParser) -> None:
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


def _add_table(parser: argparse.ArgumentParser) -> None:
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


def _add_choice(parser: argparse.ArgumentParser, about_detectors: str) -> None:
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
