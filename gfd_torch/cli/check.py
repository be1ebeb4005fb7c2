"""`gfd check`: whether a GPU gives the CPU's answers, and how fast."""

import copy
import math
import platform
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy

import gfd_torch as gfd
from gfd_torch import catalogue
from gfd_torch._checks import as_device
from gfd_torch._random import seeded
from gfd_torch.detectors.backends import TwoBackends, has_kernels
from gfd_torch.learned.export import ALIASES, SHIPPED
from gfd_torch.sources.simulated import Simulated

BLOCKS = 16
SCENARIO = gfd.Scenario(num_devices=100, pilot_length=20, num_antennas=48)
_CPU = torch.device("cpu")
# The relative differences that are allowed: between two runs of the same steps in double and in
# single precision, between solvers that stop at a tolerance, and between two samplers.
_DOUBLE, _SINGLE, _STOPPED, _SAMPLED = 1e-9, 2e-3, 2e-2, 0.15
_LINE = "{:<28}{:>8}{:>12}{:>9}{:>11}{:>11}  {}"
_Work = Callable[[], Tensor]  # what is timed


class _Check(NamedTuple):
    name: str
    limit: float
    on_torch: Callable[[torch.device], _Work]
    on_kernel: Callable[[torch.device], _Work] | None = None  # the reference, where there is one


def check(arguments: Namespace) -> None:
    device = as_device(arguments.device)
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(
        f"gfd-torch {gfd.__version__}, torch {torch.__version__}, Python "
        f"{platform.python_version()}, {platform.system()}, {torch.get_num_threads()} thread(s)\n"
        f"{device} ({hardware}) against the CPU, on {BLOCKS} blocks. Times are in ms per block.\n"
    )
    if not has_kernels():
        print("Without numba there are no CPU kernels, so torch on the CPU is the reference.\n")
    print(_LINE.format("check", "against", "difference", "limit", "time", "CPU time", "result"))
    passed = [_report(each, device) for each in _checks()]
    if not all(passed):
        raise SystemExit(
            f"gfd: {passed.count(False)} of {len(passed)} checks failed, so do not rely on "
            f"{device} for those. Please send us this table."
        )
    print(f"\nAll {len(passed)} agree. If this was a GPU, please send us this table.")


def _report(each: _Check, device: torch.device) -> bool:
    difference, times = math.nan, ["", ""]
    try:
        found, times[0] = _timed(each.on_torch(device), device)
        expected, times[1] = _timed((each.on_kernel or each.on_torch)(_CPU), _CPU)
        difference = float((found - expected).norm() / expected.norm())
        result = "ok" if difference <= each.limit else "DIFFERS"
    except Exception as error:  # one failure must not hide the other rows
        result = f"FAILED with {type(error).__name__}: {' '.join(str(error).split())[:300]}"
    against = "kernel" if each.on_kernel and has_kernels() else "torch"
    figures = f"{difference:.1e}", f"{each.limit:.1e}", *times
    print(_LINE.format(each.name, against, *figures, result), flush=True)
    return result == "ok"


def _timed(work: _Work, device: torch.device) -> tuple[Tensor, str]:
    work().cpu()  # the first run loads code
    start = time.perf_counter()
    result = work().detach()
    if result.device.type != device.type:
        raise RuntimeError(f"The result is on {result.device}.")
    result = result.cpu()  # which waits for a GPU
    return result, f"{1e3 * (time.perf_counter() - start) / BLOCKS:.3g}"


def _checks() -> Iterator[_Check]:
    seven = replace(SCENARIO, cooperative=True, num_devices=40, neighbour_devices=20)
    late = replace(SCENARIO, signal=[gfd.Asynchronous(2, 0.1), gfd.Rician(1.0)])
    for name, scenario in {"": SCENARIO, ", 7 APs": seven, ", signal models": late}.items():
        yield _Check(f"simulator{name}", _DOUBLE, partial(_simulation, scenario))
    for name in catalogue.CLASSICAL:
        yield _classical(name, name, SCENARIO)
    for name in ("joint_map", "ep"):
        yield _classical(f"{name}, 7 APs", name, seven)
    yield _classical("joint_map, signal models", "joint_map", late)
    for name in [name for name in SHIPPED if name not in ALIASES]:
        network = gfd.load_detector(name)
        scenario = SCENARIO if network.serves_any_priors else network.scenario or SCENARIO
        if network.serves_any_priors:
            network = network.with_priors(scenario.activity_prior(), scenario.interference_prior())
        yield _Check(name, _SINGLE, partial(_detection, network, scenario))
    gradients = [partial(_implicit_gradient, backend) for backend in ("torch", "auto")]
    yield _Check("implicit gradient", _SINGLE, *gradients)
    yield _Check("training step", _SINGLE, _training_step)


def _classical(label: str, name: str, scenario: gfd.Scenario) -> _Check:
    kind, offered = catalogue.CLASSICAL[name], Simulated(scenario).offers()
    if issubclass(kind, TwoBackends):  # nearer their common answer, and still in single precision
        offered["tol"] = lambda: 1e-3
    choices = [offered | {"backend": lambda: "torch"}]
    # The kernel for signal models would take longer to compile than all the rest takes to run.
    if issubclass(kind, TwoBackends) and scenario.signal_model.is_plain:
        choices.append(offered)
    runs = [partial(_detection, catalogue.build(kind, one, {}), scenario) for one in choices]
    return _Check(label, _SAMPLED if kind is gfd.Gibbs else _STOPPED, *runs)


def _blocks(scenario: gfd.Scenario, device: torch.device) -> gfd.Batch:
    """Drawn on the CPU, so that a fault of the simulator shows in its own rows alone."""
    return scenario.sample(BLOCKS).to(device)


def _simulation(scenario: gfd.Scenario, device: torch.device) -> _Work:
    return lambda: scenario.sample(BLOCKS, device=device).y


def _detection(detector: gfd.Detector, scenario: gfd.Scenario, device: torch.device) -> _Work:
    detector, batch = copy.deepcopy(detector).to(device), _blocks(scenario, device)
    return lambda: detector(*batch[:4], batch.line_of_sight).activity


def _implicit_gradient(backend: str, device: torch.device) -> _Work:
    priors = SCENARIO.activity_prior(), SCENARIO.interference_prior()
    detector = gfd.JointMAP(*priors, backend=backend, gradient="implicit", tol=1e-6).to(device)
    y, pilots, gains, noise_power, activity = _blocks(SCENARIO, device)

    def work() -> Tensor:
        scores = detector(y, pilots.requires_grad_(), gains, noise_power).activity
        return torch.autograd.grad((scores - activity.to(scores)).square().sum(), pilots)[0]

    return work


def _training_step(device: torch.device) -> _Work:
    """The change of the weights. Plain descent shows an error of scale, which Adam would hide."""
    with seeded(0):
        untrained = gfd.UnrolledCD.for_scenario(SCENARIO, correction=8, readout=1.0)
    batch = _blocks(SCENARIO, device)

    def work() -> Tensor:
        network = copy.deepcopy(untrained).to(device)
        before = torch.nn.utils.parameters_to_vector(network.parameters())
        scores = network(*batch[:4]).activity
        binary_cross_entropy(scores, batch.activity.to(scores)).backward()
        torch.optim.SGD(network.parameters(), lr=1.0).step()
        return torch.nn.utils.parameters_to_vector(network.parameters()) - before

    return work
