"""The flags of each command, written as its help shows them. `fit` and `evaluate` have keys."""

import argparse
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

from gfd_torch import __version__

_DETECT = {
    "--detector NAME": "a name that `gfd detectors` lists, a trained file, or your own as "
    "mine.py:function; default: joint-ml. gibbs usually errs less, and needs no priors or "
    "threshold",
    "--network mine.py:Net": "your network's class, when --detector is a file that was trained "
    "from it",
    "--output -o FILE": "save every device's score and decision in this .npz, .mat, .csv, .pt or "
    ".h5 file",
    "--threshold NUMBER": "a device is active if its score is at least this; default: the "
    "detector's own, which `gfd detectors` lists",
    "--count-from {0,1}": "number devices and blocks in the output from 0 (the default), or from "
    "1 as in MATLAB",
    "--device NAME": "where to compute: cpu (the default), cuda or cuda:1",
}
_READING = {
    "--var y=Y": "what the file calls a variable; y=REAL,IMAG joins two parts, and "
    "pilots=FILE[:NAME] reads another file. Repeat it for each variable",
    "--axes y=LMB": "the order of a variable's axes, if their sizes do not settle it: B blocks, J "
    "APs, L pilot symbols, M antennas, N devices, T data symbols, K bits, C real and imaginary "
    "parts. Axes of length one may be left out or written as 1, and a repeated letter joins axes, "
    "as in y=BMLL",
    "--labels-from {0,1}": "the first device's number, if the file's `activity` lists the active "
    "devices; default: 1 in MATLAB's files, and otherwise 0",
    "--cooperative": "detect from several access points (APs) at once; y and gains have an axis "
    "for them",
    "--gains NUMBER": "one gain for every device, such as 1, instead of the file's",
    "--gains-db": "the gains are in dB",
    "--noise-db": "the noise power is in dB",
    "--unknown-gains": "use no gains; each device's score is then its estimated received power",
    "--noise-power NUMBER": "the noise power of one entry of y, instead of the file's",
    "--num-antennas INT": "the number of antennas, for a file with `covariance` instead of `y`",
    "--no-check": "skip the fit that compares the first blocks with the pilots, gains and noise "
    "power",
}
_SIGNAL_MODEL = {
    "--max-delay INT": "the longest delay, in symbols; y has that many more rows than the pilots",
    "--max-offset NUMBER": "the largest frequency offset, in radians per symbol",
    "--offset-points INT": "how many frequency offsets to try; default: four in every 2π / L",
    "--choices INT": "how many pilots each device chooses from; they are adjacent columns of "
    "`pilots`",
    "--tap-powers NUMBER...": "the power of each tap of a multipath channel with a cyclic prefix, "
    "as in 0.6 0.4",
    "--rician-factor NUMBER": "line-of-sight power over scattered power, not in dB; the file must "
    "then hold the steering vectors as line_of_sight (N×M)",
    "--rician-phase {known,unknown}": "unknown estimates the phase of each device's line of "
    "sight; default: known",
    "--beam-width INT": "for correlated antennas: how many beams share a power. The file must "
    "then hold each device's mean power in each beam as beam_powers (N×M)",
    "--beam-basis ROWSxCOLUMNS|FILE": "a planar array's shape, as in 4x8, or a unitary matrix; "
    "default: a linear array",
    "--impulsive-noise": "find and remove spikes in the noise; noise_power is that of the other "
    "samples",
    "--signal KEY=VALUE": "any key of a signal model. model=mine.py:Class is your own, and its "
    "arguments follow",
}
_PAYLOAD = {
    "--modulation {bpsk,qpsk,16qam}": "of the data; default: the one that fits the file's `bits`, "
    "or else qpsk",
    "--rounds INT": "how often the data serve as further pilots, and may correct the decisions; 0 "
    "is the plain receiver. Default: 12",
}
_PRIORS = {
    "--activity-probability NUMBER": "the chance that a device is active in a block; default: the "
    "file's, or 0.05",
    "--interference-mean NUMBER...": "the mean power from other cells, in the units of "
    "noise_power and not in dB; one value, or one for each AP. Default: the file's, or else it is "
    "estimated",
    "--interference-variance NUMBER...": "the variance of that power; default: the file's, or "
    "(mean / 10)²",
    "--group-size INT": "each run of this many devices is active together",
    "--correlation NUMBER": "devices form pairs (0 and 1, 2 and 3, ...) whose activities have "
    "this correlation",
}
_SIMULATE = {
    "--blocks INT": "how many blocks to write; default: 10",
    "--seed INT": "the same seed gives the same blocks; default: 0",
    "--channels": "also write the true channels, as true_channels",
    "--plot FILE": "also draw where the first block's devices and APs stand, in a .png, .pdf or "
    ".svg",
}
_COLUMN = (
    "column of results.csv that holds numbers, such as error_probability (the default), "
    "held_out_error, equal_error_rate, miss_at_target, nmse, time or a measure of your own"
)
_LABELS = "names from the first column of results.csv, such as ep genie"
_PLOT = {
    "--kind {sweep,time,heatmap,roc,threshold,reliability}": "sweep: the metric against --x; "
    "time: the metric against run time; heatmap: the metric over two keys; roc: misses against "
    "false alarms; threshold: error against threshold; reliability: how often devices were active "
    "against their predicted probability. Default: sweep for several points, and otherwise roc, "
    "or time if you choose a metric",
    "--metric COLUMN": f"what to draw: any {_COLUMN}",
    "--x COLUMN": "the x axis: a swept key, or a measured column such as time; default: the first "
    "key",
    "--y COLUMN": "as --metric, or else a second swept key, for a heat map",
    "--detectors NAME...": f"{_LABELS}; the first is drawn on top. Default: the genie and about "
    "six curves a panel, with all of your own",
    "--size {column,page}": "3.5 or 7.16 inches wide, with 8 pt text, for an IEEE paper; default: "
    "for a screen",
    "--no-forecast": "leave out the line of the error that gibbs forecasts",
}
_FIGURE_FILE = {
    "--output -o FILE": "the .pdf, .png or .svg to write; default: FOLDER-KIND.pdf, in the "
    "current directory",
    "--format {pdf,png,svg}": "the ending of that default name",
}
_TABLE = {
    "--columns METRIC...": f"each is a {_COLUMN}",
    "--x KEY": "the swept key that runs across the table; default: the first",
    "--detectors NAME...": f"{_LABELS}; they give the rows, in order. Default: all",
    "--no-intervals": "leave out the 95%% intervals",
    "--output -o FILE": "the .tex to write; default: print it",
}
_COMPILE = {
    "--signals": "also compile those for delays, frequency offsets and the other signal models"
}
_CHECK = {"--device NAME": "such as cuda:1; cpu compares torch with the CPU kernels; default: cuda"}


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
    plot = command("plot", "draw a finished study, for a screen or a paper", redraws)
    _add_report(plot, _PLOT, "--kind roc --size column --output roc.pdf")
    _add(plot.add_mutually_exclusive_group(), _FIGURE_FILE, forecast=None)
    table = command("table", "write a finished study's results as a LaTeX table")
    _add_report(table, _TABLE, "--columns error_probability time -o table.tex")
    table.set_defaults(columns=["error_probability"])
    command("detectors", "list the built-in detectors, and what each needs")
    waits = "Otherwise the first use of each waits 10 to 40 seconds."
    _add(command("compile", "compile the fast CPU kernels now, and cache them", waits), _COMPILE)
    send = "Nothing has run on a GPU yet, so please send us the table that it prints."
    _add(
        command("check", "test whether a GPU gives the CPU's answers", send), _CHECK, device="cuda"
    )
    return parser


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", type=Path, help="the .npz, .mat, .pt or .h5 file to write")
    parser.add_argument(
        "settings",
        nargs="*",
        default=[],
        metavar="KEY=VALUE",
        help="the network, as in scenario=disc pilot_length=30 activity.p=0.1; `gfd evaluate "
        "--help` explains the presets and the keys, under `scenario`",
    )
    _add(parser, _SIMULATE, blocks=10, seed=0)


def _add_detect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        help="a MATLAB, .npz, .pt or HDF5 file with y (L×M: pilot symbols by antennas), pilots "
        "(L×N, a column for each device), gains (N large-scale power gains) and noise_power",
    )
    _add(parser, _DETECT, count_from=0, device="cpu")
    _add(parser.add_argument_group("reading the file"), _READING)
    usual = (
        "By default devices are synchronous, with one pilot each and flat Rayleigh fading. A "
        "file from `gfd simulate` brings its own model."
    )
    _add(parser.add_argument_group("signal model", usual), _SIGNAL_MODEL, impulsive_noise=None)
    outputs = (
        "If the file has y_data (T×M: data symbols by antennas), the output also holds the "
        "detected devices' channels, bits and log-likelihood ratios."
    )
    _add(parser.add_argument_group("data", outputs), _PAYLOAD)
    takers = "For the detectors that take them. gibbs infers those that are left out."
    _add(parser.add_argument_group("priors", takers), _PRIORS)


def _add_report(parser: argparse.ArgumentParser, flags: Mapping[str, str], example: str) -> None:
    parser.epilog = f"Example: {parser.prog} outputs/disc {example}"
    folder = "a study's folder: the output_dir of `gfd evaluate` or `gfd.compare`"
    parser.add_argument("folder", type=Path, help=folder)
    _add(parser, flags)
    points = "the points to show, as in num_antennas=8 pilot_length=12,16; default: all"
    parser.add_argument("--at", nargs="+", action="extend", metavar="KEY=VALUE", help=points)
    parser.add_argument("--value", help="as --at, for the first swept key")


def _add(group: Any, flags: Mapping[str, str], **defaults: Any) -> None:
    for usage, explanation in flags.items():
        *names, value = usage.split()
        if names:
            group.add_argument(*names, help=explanation, **_taking(value))
        elif usage.startswith("--no-"):
            name = usage.removeprefix("--no-")
            group.add_argument(usage, dest=name, action="store_false", help=explanation)
        else:
            group.add_argument(usage, action="store_true", help=explanation)
    group.set_defaults(**defaults)


def _taking(value: str) -> dict[str, Any]:
    """argparse's keywords for a flag's value. It is text, unless its name gives it a type."""
    if value.endswith("..."):
        return _taking(value.removesuffix("...")) | {"nargs": "+"}
    if value == "{0,1}":
        return {"type": int, "choices": (0, 1)}
    if value.startswith("{"):
        return {"choices": value.strip("{}").split(",")}
    if "=" in value:  # the flag may be repeated
        return {"metavar": value, "type": _pair, "action": "append", "default": []}
    types = {"INT": int, "NUMBER": float, "FILE": Path, "ROWSxCOLUMNS|FILE": _basis}
    return {"metavar": value, "type": types.get(value, str)}


def _pair(text: str) -> tuple[str, str]:
    key, _, value = (part.strip() for part in text.partition("="))
    if not (key and value):
        raise argparse.ArgumentTypeError(f"expected the form y=..., but got {text!r}")
    return key, value


def _basis(text: str) -> str | list[int]:
    sizes = text.lower().replace("×", "x").split("x")
    return list(map(int, sizes)) if all(map(str.isdecimal, sizes)) else text
