"""`gfd compile`: fills the kernel's cache, so that no later run or job has to wait for it."""

import logging
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor


def compile_kernel(signals: bool) -> None:
    # The slowest come first. A tolerance of zero takes the kernel in double precision.
    variants = [(delay, tol) for delay in (1, 0)[not signals :] for tol in (0.01, 0.0)]
    workers = min(len(variants), os.cpu_count() or 1)
    print(f"Compiling {len(variants)} forms of the CPU kernel, which can take two minutes.")
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(_run_once, *zip(*variants, strict=True)))


def _run_once(delay: int, tol: float) -> None:
    from gfd_torch import Asynchronous, JointML, Scenario

    logging.getLogger("gfd_torch").setLevel(logging.ERROR)
    scenario = Scenario(num_devices=8, pilot_length=4, signal=Asynchronous(delay))
    y, pilots, gains, noise_power, _ = scenario.sample(1)
    JointML(signal=scenario.signal, backend="numba", tol=tol)(y, pilots, gains, noise_power)
