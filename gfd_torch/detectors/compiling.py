"""A small call that compiles each kernel. As a program, it is a helper of `solvers.ahead`."""

import sys
from collections.abc import Callable
from contextlib import suppress

import torch

from gfd_torch.detectors.base import Detector
from gfd_torch.detectors.descent import JointML
from gfd_torch.detectors.inputs import Blocks
from gfd_torch.detectors.message_passing import EP
from gfd_torch.detectors.sampling import Gibbs
from gfd_torch.detectors.transforms import setting
from gfd_torch.priors import IndependentPrior
from gfd_torch.signals import Asynchronous
from gfd_torch.solvers import ahead
from gfd_torch.solvers.iteration import SINGLE_PRECISION_TOL
from gfd_torch.solvers.sampling.problem import Problem


class _SamplerAlone(Gibbs):
    """It finds its start on torch, and so does not wait for the kernels of descent."""

    def _problem(self, blocks: Blocks) -> Problem:
        return Gibbs(backend="torch")._problem(blocks)


def _descent(delay: int, double: bool) -> Callable[[], Detector]:
    tol = 0.0 if double else SINGLE_PRECISION_TOL
    return lambda: JointML(signal=Asynchronous(delay), backend="numba", max_sweeps=1, tol=tol)


# The first kernel that each of these detectors calls.
KERNELS: dict[str, Callable[[], Detector]] = {
    "descent": _descent(0, False),
    "descent in double precision": _descent(0, True),
    "AMP and EP": lambda: EP(IndependentPrior(0.1), backend="numba"),
    "sampling": lambda: _SamplerAlone(backend="numba"),
    "descent under signal models": _descent(1, False),
    "descent under signal models in double precision": _descent(1, True),
}


def compile_kernel(name: str) -> None:
    """Compiles it, or loads it from the cache, and no other."""
    detector, rng = KERNELS[name](), torch.Generator().manual_seed(0)
    pilots, y = (
        torch.randn(rows, 8, dtype=torch.complex128, generator=rng)
        for rows in (4, detector.signal_model.rows(4, 8))
    )
    with setting(ahead.only, name), suppress(ahead.Unwanted):
        detector(y, pilots, torch.ones(8), 1.0)


if __name__ == "__main__":
    for line in sys.stdin:
        compile_kernel(line.strip())
        print("done", flush=True)
