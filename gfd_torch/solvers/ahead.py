"""Compiling kernels in other processes, into the cache, while this one compiles its first.

It only saves time. Whatever becomes of a helper, a kernel that is not in the cache is compiled
where it is needed.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar

Say = Callable[[str], None]
_MOST_HELPERS = 3  # each holds about 500 MB


class Helpers:
    """They take kernels from the end of the list, while this process works from its start.

    Args:
        kernels: Those that will be needed, in that order.
        command: Starts a helper, which answers with a line to each kernel's name that it reads.
        processes: The most that may compile at once, this one included.
    """

    def __init__(self, kernels: Iterable[str], command: Sequence[str], processes: int) -> None:
        self._left, self._command = list(dict.fromkeys(kernels)), command
        self._room = min(processes - 1, _MOST_HELPERS)
        self._taken: dict[str, threading.Event] = {}
        self._running: list[tuple[subprocess.Popen[str], threading.Thread]] = []
        self._lock = threading.Lock()

    def claim(self, kernel: str, say: Say) -> None:
        with self._lock:
            self._left = [name for name in self._left if name != kernel]
        if (done := self._taken.get(kernel)) and not done.is_set():
            say(f"gfd_torch is waiting for the process that compiles its kernel for {kernel}.")
            done.wait()

    def start(self, say: Say) -> None:
        count, self._room = min(self._room, len(self._left)), 0
        if count < 1:
            return
        path = os.pathsep.join(map(str, sys.path))
        with suppress(OSError):
            for _ in range(count):
                process = subprocess.Popen(
                    self._command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"},
                    text=True,
                )
                thread = threading.Thread(target=self._feed, args=[process], daemon=True)
                self._running.append((process, thread))
        if count := len(self._running):
            say(
                f"{count} more process{'es' * (count > 1)} will help with the other kernels that "
                f"are needed: {'; '.join(self._left)}."
            )
            for _, thread in self._running:
                thread.start()

    def stop(self) -> None:
        for process, thread in self._running:
            process.kill()  # the cache takes a file only once it is whole
            if thread.ident:
                thread.join()
            with suppress(OSError):
                process.communicate()

    def _feed(self, process: "subprocess.Popen[str]") -> None:
        assert process.stdin and process.stdout
        answer = "ready"
        while answer:
            with self._lock:
                if not self._left:
                    return
                kernel = self._left.pop()
                done = self._taken[kernel] = threading.Event()
            try:
                print(kernel, file=process.stdin, flush=True)
                answer = process.stdout.readline()
            except OSError:
                return
            finally:
                done.set()


class Unwanted(BaseException):
    """Ends a helper's call, which has gone on to a kernel that is another process's to compile."""


_helpers: ContextVar[Helpers | None] = ContextVar("helpers", default=None)
only: ContextVar[str | None] = ContextVar("only", default=None)  # in a helper, its one kernel
_claimed: set[str] = set()


@contextmanager
def side_by_side(kernels: Iterable[str], command: Sequence[str], processes: int) -> Iterator[None]:
    """Nothing starts unless a kernel is missing from the cache, and nothing outlives the block.
    Inside another such block, it leaves the work to that one."""
    wanted = [kernel for kernel in kernels if kernel not in _claimed]
    if not wanted or _helpers.get():
        yield
        return
    token = _helpers.set(helpers := Helpers(wanted, command, processes))
    try:
        yield
    finally:
        _helpers.reset(token)
        helpers.stop()


def claim(kernel: str, say: Say) -> None:
    """Before a kernel's first call. Waits if a helper is at work on it, or else keeps it here."""
    if only.get() not in (None, kernel):
        raise Unwanted
    _claimed.add(kernel)
    if helpers := _helpers.get():
        helpers.claim(kernel, say)


def start(say: Say) -> None:
    """When a kernel has to be compiled, and so the others probably have to be too."""
    if helpers := _helpers.get():
        helpers.start(say)
