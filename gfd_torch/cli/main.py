"""Arguments in, one call out. Nothing heavy is imported until a command runs."""

import io
import os
import pkgutil
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from gfd_torch.cli import USER_ERRORS
from gfd_torch.cli.arguments import parse

_TERMINATED = 128 + signal.SIGTERM
# Each of these functions takes its command's parsed arguments.
_COMMANDS = {
    "detect": "gfd_torch.cli.detect:detect",
    "simulate": "gfd_torch.cli.simulate:simulate",
    "plot": "gfd_torch.cli.reports:plot",
    "table": "gfd_torch.cli.reports:table",
    "detectors": "gfd_torch.cli.listing:list_detectors",
    "compile": "gfd_torch.cli.compile:compile_kernels",
    "check": "gfd_torch.cli.check:check",
}
_EXTRAS = {"hydra", "omegaconf", "yaml", "torchmetrics", "matplotlib", "tqdm"}
_EXTRAS |= {"lightning", "tensorboard"}  # for training alone


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status. Set GFD_TRACEBACK=1 to see where an error came from."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name with accents, in a plain ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), ExitStack() as afterwards:
            warnings.showwarning = _show_warning
            if threading.current_thread() is threading.main_thread():
                # So that a study saves its counts, and says why it ended.
                before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(_TERMINATED))
                afterwards.callback(signal.signal, signal.SIGTERM, before)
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


def _run(words: list[str]) -> None:
    if words[:1] in (["fit"], ["evaluate"]):
        if {"--help", "-h"} & {*words}:
            from gfd_torch.cli.config_help import help_text

            return print(help_text(words[0]))
        from gfd_torch.cli.configured import run

        return run(words[0], words[1:])
    arguments = parse(words)
    pkgutil.resolve_name(_COMMANDS[arguments.command])(arguments)


def _explain(error: Exception, command: str) -> str:
    missing = (error.name or "").split(".")[0] if isinstance(error, ModuleNotFoundError) else None
    if missing in _EXTRAS:
        extra = "train" if command == "fit" else "evaluate"
        return f"`gfd {command}` needs {missing}: install the extra gfd-torch[{extra}]."
    return str(error) or "The machine ran out of memory. Use smaller sizes."


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"gfd: warning: {message}", file=sys.stderr)
