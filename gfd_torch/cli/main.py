"""Arguments in, one call out. Nothing heavy is imported until a command runs."""

import argparse
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from gfd_torch import __version__
from gfd_torch.cli import USER_ERRORS

_TERMINATED = 128 + signal.SIGTERM
_EXTRAS = {
    "evaluate": ("hydra", "omegaconf", "yaml", "torchmetrics", "matplotlib", "tqdm"),
    "train": ("lightning", "tensorboard"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gfd: {message}. See {self.prog} --help.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status. Set GFD_TRACEBACK=1 to see where an error came from."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name with accents, in a plain ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _stopping_on_sigterm():
            warnings.showwarning = _show_warning
            _run(words)
    except KeyboardInterrupt:
        print("gfd: interrupted. The same fit or evaluate command resumes.", file=sys.stderr)
        return 130
    except SystemExit as ending:
        if ending.code != _TERMINATED:
            raise
        print("gfd: stopped by SIGTERM. The same fit or evaluate command resumes.", file=sys.stderr)
        return _TERMINATED
    except USER_ERRORS as error:
        if os.environ.get("GFD_TRACEBACK"):
            raise
        print(f"gfd: {' '.join(_explain(error, words[0]).split())}", file=sys.stderr)
        return 2
    return 0


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """So that a study saves its counts, and says why it ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(_TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _run(words: list[str]) -> None:
    if words[:1] in (["fit"], ["evaluate"]):
        from gfd_torch.cli.configured import run

        return run(words[0], words[1:])
    arguments, extra = (parser := _parser()).parse_known_args(_join_negative_numbers(words))
    if extra and (arguments.command != "simulate" or any(word.startswith("-") for word in extra)):
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    if arguments.command == "detect":
        from gfd_torch.cli.detect import detect

        detect(arguments)
    elif arguments.command == "simulate":
        from gfd_torch.cli.simulate import simulate

        simulate(
            arguments.output,
            arguments.blocks,
            arguments.seed,
            arguments.settings + extra,
            arguments.plot,
        )
    elif arguments.command == "compile":
        from gfd_torch.cli.compile import compile_kernels

        compile_kernels(arguments.signals)
    elif arguments.command == "detectors":
        from gfd_torch.cli.listing import list_detectors

        list_detectors()
    else:
        from gfd_torch.cli.runners import redraw

        print(*redraw(arguments.folder), sep="\n")


def _join_negative_numbers(words: list[str]) -> list[str]:
    """argparse takes a number such as -1.3e2 for a flag, unless it follows an equals sign."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _explain(error: Exception, command: str) -> str:
    if isinstance(error, ModuleNotFoundError):
        missing = (error.name or "").split(".")[0]
        if any(missing in modules for modules in _EXTRAS.values()):
            extra = "train" if command == "fit" else "evaluate"
            return f"`gfd {command}` needs {missing}: install the extra gfd-torch[{extra}]."
    return str(error) or "The machine ran out of memory. Use smaller sizes."


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"gfd: warning: {message}", file=sys.stderr)


def _pair(text: str) -> tuple[str, str]:
    key, _, value = (part.strip() for part in text.partition("="))
    if not (key and value):
        raise argparse.ArgumentTypeError(f"expected the form y=..., but got {text!r}")
    return key, value


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gfd", description="Device activity detection for grant-free massive access."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("evaluate", help="compare detectors on a scenario or on your own blocks")
    commands.add_parser("fit", help="train a learned detector")
    commands.add_parser("detectors", help="list the built-in detectors")
    ahead = commands.add_parser("compile", help="compile the CPU kernels now, and cache them")
    ahead.add_argument("--signals", action="store_true", help="for the signal models too")
    _add_detect(commands.add_parser("detect", help="run a detector on your own file"))

    add = commands.add_parser("simulate", help="write labelled blocks to a file").add_argument
    add("output", type=Path, help="a .npz, .mat, .pt or .h5 file")
    add(
        "settings",
        nargs="*",
        default=[],
        metavar="KEY=VALUE",
        help="as in scenario=disc pilot_length=30 activity.p=0.1 signal.max_delay=3",
    )
    add("--blocks", type=int, default=10)
    add("--seed", type=int, default=0)
    add("--plot", type=Path, help="also draw the first block's deployment, in a .png or .pdf")

    plot = commands.add_parser("plot", help="redraw a study's plots from its saved tables")
    plot.add_argument("folder", type=Path)
    return parser


def _add_detect(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        type=Path,
        help="a MATLAB, .npz, .pt or HDF5 file with y, pilots, gains and noise_power",
    )
    add(
        "--detector",
        help="a name that `gfd detectors` lists, a trained file, or your own as mine.py:function; "
        "default: joint-ml. gibbs makes the fewest errors, and needs no priors or threshold",
    )
    add("--network", metavar="mine.py:Net", help="the class of a trained file of your own network")
    add("--output", "-o", type=Path, help="a .npz, .mat, .csv, .pt or .h5 file")
    add("--threshold", type=float, help="default: the detector's own")
    add(
        "--count-from",
        type=int,
        choices=(0, 1),
        default=0,
        help="the first device's number in lists",
    )
    add("--device", default="cpu")

    add = parser.add_argument_group("reading the file").add_argument
    add(
        "--var",
        type=_pair,
        action="append",
        default=[],
        metavar="y=Y",
        help="a variable's name in the file; y=REAL,IMAG for two parts; pilots=FILE[:NAME] for "
        "another file",
    )
    add(
        "--axes",
        type=_pair,
        action="append",
        default=[],
        metavar="y=LMB",
        help="an axis order: B blocks, J APs, L pilot length, M antennas, N devices, C real and "
        "imaginary parts",
    )
    add(
        "--labels-from",
        type=int,
        choices=(0, 1),
        help="the first device's number where `activity` lists indices; default: 1 in MATLAB's "
        "files, else 0",
    )
    add("--cooperative", action="store_true", help="y and gains have an axis of APs")
    add("--gains-db", action="store_true", help="the gains are in dB")
    add("--noise-db", action="store_true", help="the noise power is in dB")
    add("--unknown-gains", action="store_true", help="estimate received powers")
    add("--noise-power", type=float, help="in place of the file's")
    add("--num-antennas", type=int, help="M, for a file with `covariance` in place of `y`")

    add = parser.add_argument_group(
        "signal model; default: that of `gfd simulate`'s file"
    ).add_argument
    add("--max-delay", type=int, help="in symbols; y has that many more rows than the pilots")
    add("--max-offset", type=float, help="the largest frequency offset, in radians a symbol")
    add("--offset-points", type=int, help="how many offsets to try")
    add("--choices", type=int, help="pilots for each device, side by side")
    add("--tap-powers", type=float, nargs="+", help="of taps behind a cyclic prefix")
    add("--rician-factor", type=float, help="linear; the file then holds line_of_sight, N×M")
    add("--rician-phase", choices=("known", "unknown"))

    add = parser.add_argument_group(
        "priors, for the detectors that take them; gibbs infers those left out"
    ).add_argument
    add("--activity-probability", type=float, help="default: the file's, or 0.05")
    add(
        "--interference-mean",
        type=float,
        nargs="+",
        help="linear; default: the file's, or estimated",
    )
    add(
        "--interference-variance",
        type=float,
        nargs="+",
        help="default: the file's, or (mean / 10)²",
    )
    add("--group-size", type=int, help="consecutive devices wake together")
    add("--correlation", type=float, help="devices 2k and 2k+1 are correlated")
