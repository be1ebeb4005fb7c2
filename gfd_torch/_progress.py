"""Telling a person at a screen from a log file."""

import sys
from typing import TextIO


def is_watched(stream: TextIO | None = None) -> bool:
    """Whether a stream, by default stderr, is a terminal or a notebook. A bar would flood a log."""
    stream = stream or sys.stderr
    return "ipykernel" in sys.modules or (stream is not None and stream.isatty())
