"""`gfd compile`: fills the kernels' cache, so that no later run or job has to wait for one."""

import logging
import os
import time
from argparse import Namespace
from contextlib import ExitStack
from importlib.util import find_spec

from gfd_torch.detectors.backends import compiling_side_by_side
from gfd_torch.detectors.compiling import KERNELS, compile_kernel


def compile_kernels(arguments: Namespace) -> None:
    if not find_spec("numba"):
        raise ImportError("The CPU kernels need numba: install the extra gfd-torch[fast].")
    from gfd_torch.solvers.vector import cache

    wanted = [name for name in KERNELS if arguments.signals or "signal" not in name]
    start = time.monotonic()
    print(f"Compiling {len(wanted)} CPU kernels side by side. Each takes 10 to 20 s.", flush=True)
    logger = logging.getLogger("gfd_torch")
    with ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.ERROR)  # the lines below stand for the kernels' own notices
        stack.enter_context(compiling_side_by_side(wanted, os.cpu_count()))
        for name in wanted:
            compile_kernel(name)
            if cache.has_failed_to_save:
                raise OSError(
                    f"The kernel for {name} could not be saved, so later runs will compile it."
                )
            print(f"  {name}: ready after {time.monotonic() - start:.0f} s", flush=True)
