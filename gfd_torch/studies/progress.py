"""Showing how far a study has got."""

import sys
import time
from typing import Any

from gfd_torch._progress import is_watched

_LOG_SECONDS = 60.0


class Progress:
    """A bar in a terminal or a notebook. A log gets a line a minute in its place."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._start = shown, time.monotonic()
        self._next_line, self._bar = _LOG_SECONDS, _bar() if shown and is_watched() else None

    def update(self, share: float, where: str) -> None:
        if self._bar is not None:
            self._bar.set_description(where, refresh=False)
            self._bar.update(share - self._bar.n)
        elif self._shown and (gone := time.monotonic() - self._start) >= self._next_line:
            self._next_line = gone + _LOG_SECONDS
            self.say(f"{where}{': ' * bool(where)}{share:.0%} done after {gone / 60:.0f} min")

    def say(self, line: str) -> None:
        if self._shown:
            (print if self._bar is None else self._bar.write)(line, file=sys.stderr)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _bar() -> Any:
    try:
        from tqdm import tqdm
    except ImportError:
        return None
    style = "{desc}{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
    return tqdm(total=1 + 1e-9, bar_format=style, smoothing=0, mininterval=1, miniters=0)
