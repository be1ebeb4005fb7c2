"""Times joint MAP four ways on the same blocks, and then how the fast schedule scales.

Usage: python benchmarks/speed.py [--blocks 400] [--cooperative-blocks 12]
"""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads

import measure
import numpy as np
import numpy_loop
import torch

from gfd_torch import Batch, IndependentPrior, JointMAP, JointML, Scenario
from gfd_torch.evaluation.metrics import ErrorProbability
from gfd_torch.reporting.tables import aligned

WAYS: dict[str, Any] = {
    "NumPy loop": None,
    "cyclic, numba": {"schedule": "cyclic", "backend": "numba"},
    "fast, torch": {"backend": "torch"},
    "fast, numba": {"backend": "numba"},
}


def inputs(batch: Batch) -> tuple[Any, ...]:
    return batch.y, batch.pilots, batch.gains, batch.noise_power


def joint_map(scenario: Scenario, **options: Any) -> JointMAP:
    return JointMAP(
        scenario.activity, scenario.interference_prior(), scenario.cooperative, **options
    )


def looped(scenario: Scenario, batch: Batch) -> torch.Tensor:
    aps, length, noise = scenario.num_aps, scenario.pilot_length, batch.noise_power
    moments = scenario.interference_prior().relative_to(
        torch.full((aps,), noise, dtype=torch.float64)
    )
    mean, variance = (moment.numpy() for moment in moments)
    found = [
        numpy_loop.joint_map(
            y.reshape(aps, length, -1) / noise**0.5,
            pilots,
            gains.reshape(aps, -1) / noise,
            0.05,
            mean,
            variance,
        )
        for y, pilots, gains in zip(
            batch.y.numpy(), batch.pilots.numpy(), batch.gains.numpy(), strict=True
        )
    ]
    return torch.tensor(np.array(found))


def run_way(way: str, cooperative: bool, blocks: int) -> tuple[float, float, float]:
    """Seconds per block, error and megabytes. It has a process to itself."""
    torch.set_num_threads(1)
    scenario = Scenario(cooperative=cooperative)
    found: list[Any] = []
    detector = joint_map(scenario, **WAYS[way] or {})
    detector(*inputs(replace(scenario, num_devices=2, neighbour_devices=2).sample(1)))
    batch = scenario.sample(blocks)
    baseline = measure.peak_megabytes()
    if WAYS[way] is None:
        elapsed = measure.seconds(lambda: found.append(looped(scenario, batch)), 1)
    else:
        elapsed = measure.seconds(lambda: found.append(detector(*inputs(batch)).activity), 2)
    memory = measure.peak_megabytes() - baseline
    error = ErrorProbability()(found[0][:, :500], batch.activity[:, :500]).value.item()
    return elapsed / blocks, error, memory


def side_by_side(cooperative: bool, blocks: int) -> Iterator[dict[str, str]]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = {way: pool.apply(run_way, (way, cooperative, blocks)) for way in WAYS}
    for way, (seconds, error, memory) in results.items():
        yield {
            f"{'Seven APs' if cooperative else 'One AP'}, {blocks} blocks": way,
            "ms/block": f"{seconds * 1e3:.2f}",
            "speed-up": f"{results['NumPy loop'][0] / seconds:.1f}",
            "error": f"{error:.5f}",
            "peak MB": f"{memory:.0f}",
        }


def timed(scenario: Scenario, blocks: int, detector: Any = None) -> float:
    detector = detector or joint_map(scenario)
    return measure.seconds(partial(detector, *inputs(scenario.sample(blocks))), 5)


def two_threads(call: Callable[[], Any]) -> float:
    """One and two threads take turns, so that a busy spell on the machine slows both."""
    times = []
    for threads in (2, 1) * 7:
        torch.set_num_threads(threads)
        times.append(measure.seconds(call, 1))
    return min(times[::2]) / min(times[1::2])


def scaling() -> Iterator[tuple[str, float]]:
    one, seven = Scenario(), Scenario(cooperative=True)
    base, alone, detector = timed(one, 200), one.sample(200), joint_map(one)
    for name, scenario, blocks in (("one AP", one, 512), ("seven APs", seven, 32)):
        detect = partial(joint_map(scenario), *inputs(scenario.sample(blocks)))
        yield f"Two threads, {name}", two_threads(detect)
        yield f"Two threads simulating, {name}", two_threads(partial(scenario.sample, blocks))
    singly = measure.seconds(
        lambda: [
            detector(*block, alone.noise_power)
            for block in zip(alone.y, alone.pilots, alone.gains, strict=True)
        ]
    )
    yield "One block a call", singly / base
    yield "Ten times the blocks", timed(one, 2000) / base
    yield (
        "Ten times the devices, as many active",
        timed(replace(one, num_devices=5000, activity=IndependentPrior(0.005)), 200) / base,
    )
    yield "Ten times the antennas", timed(replace(one, num_antennas=600), 200) / base
    for length in (8, 23, 64, 100):
        yield f"L = {length}", timed(replace(one, pilot_length=length), 200) / base
    yield "Joint ML", timed(one, 200, detector=JointML()) / base
    yield "Simulating the blocks, one AP", measure.seconds(partial(one.sample, 200)) / base
    yield (
        "Simulating the blocks, seven APs",
        measure.seconds(partial(seven.sample, 8)) / timed(seven, 8),
    )


def operations_in_a_sweep(blocks: int) -> str:
    counts = []
    for sweeps in (2, 3):
        call = partial(
            joint_map(Scenario(), backend="torch", max_sweeps=sweeps, tol=0),
            *inputs(Scenario().sample(blocks)),
        )
        with measure.TensorWork() as work:
            call()
        counts.append(np.array([work.kernels, work.views]))
    return "{}, and {} views".format(*counts[1] - counts[0])


def scaling_table() -> list[dict[str, str]]:
    return [{"Change": name, "time, as a ratio": f"{ratio:.2f}"} for name, ratio in scaling()]


def operations() -> Iterator[dict[str, str]]:
    for blocks in (1, 8):
        what = f"A sweep of joint MAP on torch, with `tol=0` and {blocks} block(s)"
        yield {"Work": what, "Tensor operations": operations_in_a_sweep(blocks)}
    for blocks in (128, 512):
        with measure.TensorWork() as work:
            Scenario().sample(blocks)
        yield {"Work": f"Simulating {blocks} blocks", "Tensor operations": str(work.kernels)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=400)
    parser.add_argument("--cooperative-blocks", type=int, default=12)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for cooperative, blocks in ((False, arguments.blocks), (True, arguments.cooperative_blocks)):
        print("\n" + aligned(list(side_by_side(cooperative, blocks))), flush=True)
    print(aligned(scaling_table()), aligned(list(operations())), sep="\n\n")


if __name__ == "__main__":
    main()
