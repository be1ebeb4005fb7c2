"""What a detector costs as a layer, in the paper's scenario: compiled, mapped and differentiated.

Usage: python benchmarks/layers.py [--inductor]

Times are one thread's CPU time, over that of a plain call in the same run.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import gfd_torch as gfd
from gfd_torch.reporting.tables import aligned

SCENARIO = gfd.Scenario()
BATCH = SCENARIO.sample(32, seed=1)
DETECTORS: dict[str, Callable[..., gfd.Detector]] = {
    "Covariance ML": gfd.CovarianceML,
    "Joint ML": gfd.JointML,
    "Joint MAP": partial(gfd.JointMAP, SCENARIO.activity_prior(), SCENARIO.interference_prior()),
}


def ratio(call: Callable[[], Any], plain: Callable[[], Any], repeats: int = 7) -> str:
    """Of the best times. The two take turns, so that both see the same machine."""
    times: list[list[float]] = [[], []]
    for _ in range(repeats + 1):
        for taken, function in zip(times, (call, plain), strict=True):
            start = time.process_time()
            function()
            taken.append(time.process_time() - start)
    return f"{min(times[0][1:]) / min(times[1][1:]):.2f}"


def gradient(detector: gfd.Detector) -> Tensor:
    """Of the squared error, by the pilots."""
    pilots = BATCH.pilots.detach().requires_grad_()
    activity = detector(BATCH.y, pilots, BATCH.gains, BATCH.noise_power).activity
    return torch.autograd.grad((activity - BATCH.activity.double()).square().sum(), pilots)[0]


def held_megabytes(detector: gfd.Detector) -> str:
    """What autograd keeps of one block until the backward pass."""
    held: dict[int, Any] = {}

    def keep(tensor: Tensor) -> Tensor:
        held[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    pilots = BATCH.pilots[:4].clone().requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        detector(BATCH.y[:4].clone(), pilots, BATCH.gains[:4].clone(), BATCH.noise_power)
    return f"{sum(storage.nbytes() for storage in held.values()) / 4 / 2**20:.1f}"


def transforms(backend: str) -> None:
    detector, given = DETECTORS["Joint MAP"](), BATCH[:4]
    forms: dict[str, Any] = {
        f"torch.compile, {backend}": torch.compile(detector, fullgraph=True, backend=backend),
        "torch.export": torch.export.export(detector, given).module(),
        "torch.vmap": torch.vmap(detector, (0, 0, 0, None)),
    }
    plain = partial(detector, *given)
    rows = [
        {"Joint MAP under": name, "Time over eager": ratio(partial(form, *given), plain)}
        for name, form in forms.items()
    ]
    print(aligned(rows), end="\n\n", flush=True)


def gradients() -> None:
    rows = []
    for name, build in DETECTORS.items():
        converged = gradient(build(gradient="implicit", tol=1e-9, max_sweeps=5000))
        for kind in ("unrolled", "implicit"):
            detector = build(gradient=kind)
            error = (gradient(detector) - converged).norm() / converged.norm()
            repeats = 7 if kind == "implicit" else 1
            cost = ratio(partial(gradient, detector), partial(build(), *BATCH[:4]), repeats)
            longer = build(gradient=kind, tol=0, max_sweeps=30)
            row = {"Detector": name, "Gradient": kind, "Error": f"{error:.1%}"}
            row |= {"Time over a call": cost, "MB per block": held_megabytes(detector)}
            rows.append(row | {"At 30 sweeps": held_megabytes(longer)})
    print(aligned(rows))


if __name__ == "__main__":
    torch.set_num_threads(1)
    transforms("inductor" if "--inductor" in sys.argv else "aot_eager")
    gradients()
