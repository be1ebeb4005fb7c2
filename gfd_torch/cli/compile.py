"""`gfd compile`: fills the kernels' cache, so that no later run or job has to wait for one."""

import logging
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec

# About how many seconds each takes. The sampler starts from descent, so it comes after.
_KERNELS = {"signal models": 40, "descent": 20, "sampling": 20, "AMP and EP": 10}


def compile_kernels(signals: bool) -> None:
    if not find_spec("numba"):
        raise ImportError("The CPU kernels need numba: install the extra gfd-torch[fast].")
    wanted = [name for name in _KERNELS if signals or "signal" not in name]
    workers = min(len(wanted), os.cpu_count() or 1)
    seconds = max(sum(map(_KERNELS.__getitem__, wanted)) // workers, _KERNELS[wanted[0]])
    print(f"Compiling {len(wanted)} CPU kernels, which takes about {seconds} seconds.", flush=True)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        for name, taken in zip(wanted, pool.map(_compile, wanted), strict=True):
            print(f"  {name}: {taken:.0f} s", flush=True)


def _compile(name: str) -> float:
    import gfd_torch as gfd
    from gfd_torch.solvers.vector import cache

    start = time.monotonic()
    logging.getLogger("gfd_torch").setLevel(logging.ERROR)
    signal = gfd.Asynchronous(int("signal" in name))
    y, pilots, gains, noise_power, _ = gfd.Scenario(num_devices=8, signal=signal).sample(1)
    detector: gfd.Detector = gfd.JointML(signal=signal, backend="numba")
    if name == "sampling":
        detector = gfd.Gibbs(backend="numba")
    elif name == "AMP and EP":
        detector = gfd.EP(gfd.IndependentPrior(0.1), backend="numba")
    detector(y, pilots, gains, noise_power)
    if isinstance(detector, gfd.JointML):  # in double precision too
        detector.tol, detector.max_sweeps = 0.0, 1
        detector(y, pilots, gains, noise_power)
    if cache.has_failed_to_save:
        raise OSError(f"The kernel for {name} could not be saved, so later runs will compile it.")
    return time.monotonic() - start
