"""The coordinate-descent engine: iterates, descent and optimality, on both backends."""

import numpy as np
import pytest
import torch
from helpers import likelihood_cost, random_block, run, small
from scipy.optimize import minimize_scalar
from scipy.stats import sem
from torch.utils._python_dispatch import TorchDispatchMode

import gfd_torch as gfd
from gfd_torch.solvers.descent import precision
from gfd_torch.solvers.descent.kernel import launch

MEAN, VARIANCE, ANTENNAS = 2.0, 0.5, 16
BACKENDS = pytest.mark.parametrize("backend", ["torch", "numba"])
SCHEDULES = pytest.mark.parametrize("schedule", ["fast", "cyclic"])
KINDS = pytest.mark.parametrize("kind", ["plain", "ml", "map", "groups"])


def build(kind, aps, **options):
    if kind in ("plain", "ml"):
        return (gfd.JointML if kind == "ml" else gfd.CovarianceML)(aps > 1, **options)
    prior = gfd.IndependentPrior(0.2) if kind == "map" else gfd.GroupPrior(0.2, 2, epsilon=1e-3)
    return gfd.JointMAP(prior, gfd.InterferencePrior(MEAN, VARIANCE), aps > 1, **options)


def objective(kind, block, activity, powers):
    cost = likelihood_cost(*block, activity, powers)
    if kind in ("plain", "ml"):
        return cost
    pairs = activity.reshape(-1, 2)
    log_p = {
        "map": np.log(0.2 / 0.8) * activity.sum(),
        "groups": (np.log(200) * pairs.prod(1) + np.log(800) * (1 - pairs).prod(1)).sum(),
    }[kind]
    return cost + (((powers - MEAN) ** 2).sum() / (2 * VARIANCE) - log_p) / ANTENNAS


@KINDS
@pytest.mark.parametrize("aps", [1, 2])
def test_cyclic_is_exact_minimisation_in_index_order(kind, aps):
    block = random_block(1, aps, length=4, devices=6, decades=2)
    z = np.zeros(6 + 4 * aps)
    for _ in range(2):
        for k in range(6 if kind == "plain" else len(z)):

            def cost(value, k=k):
                z[k] = value
                return objective(kind, block, z[:6], z[6:].reshape(aps, 4))

            grid = np.r_[0, np.logspace(-4, 0 if k < 6 else 3, 40)]
            best = int(np.argmin([cost(x) for x in grid]))
            bounds = grid[max(best - 1, 0)], grid[min(best + 1, 40)]
            z[k] = minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-10}).x
    for backend in ("torch", "numba"):
        detector = build(kind, aps, schedule="cyclic", backend=backend, max_sweeps=2, tol=0)
        activity, powers = run(detector, *block)
        np.testing.assert_allclose(np.r_[activity, powers.ravel()], z, atol=1e-4, rtol=1e-4)


@BACKENDS
@SCHEDULES
@KINDS
@pytest.mark.parametrize("aps", [1, 3])
def test_objective_never_rises(backend, schedule, kind, aps):
    block, costs = random_block(2, aps), []
    for sweeps in range(1, 6):
        detector = build(kind, aps, schedule=schedule, backend=backend, max_sweeps=sweeps, tol=0)
        costs.append(objective(kind, block, *run(detector, *block)))
    assert np.diff(costs).max() < 1e-5


@BACKENDS
@SCHEDULES
@KINDS
@pytest.mark.parametrize("aps", [1, 2])
def test_no_coordinate_can_improve_at_the_end(backend, schedule, kind, aps):
    block = random_block(3, aps, decades=7)
    detector = build(kind, aps, schedule=schedule, backend=backend, max_sweeps=2000, tol=1e-7)
    activity, powers = run(detector, *block)
    z, final = np.r_[activity, powers.ravel()], objective(kind, block, activity, powers)
    for k in range(12 if kind == "plain" else len(z)):
        size = z[k] + (min(1, 1 / block[2][:, k].max()) if k < 12 else 1)
        for sign in (-1, 1):
            moved = z.copy()
            moved[k] = np.clip(z[k] + sign * 1e-3 * size, 0, 1 if k < 12 else np.inf)
            assert objective(kind, block, moved[:12], moved[12:].reshape(aps, -1)) > final - 1e-7


@BACKENDS
@SCHEDULES
def test_unknown_gains_give_stationary_powers_in_the_input_units(backend, schedule):
    y, pilots, gains = random_block(4, antennas=200, length=8, decades=6)
    detector = gfd.JointML(schedule=schedule, backend=backend, tol=1e-6, max_sweeps=1000)
    found, powers = (part * 1e16 for part in run(detector, y * 1e-8, pilots, None, 1e-16))
    assert found[0] == pytest.approx(gains[0, 0], rel=0.3)
    final = likelihood_cost(y, pilots, np.ones((1, 12)), found, powers)
    for change in np.r_[np.eye(12), -np.eye(12)] * 1e-3 * (found + 1):
        moved = np.maximum(found + change, 0)
        assert likelihood_cost(y, pilots, np.ones((1, 12)), moved, powers) > final - 1e-7


@pytest.mark.parametrize("length", [1, 3, 8, 17, 40, 57, 100])
def test_kernel_agrees_with_torch_at_any_pilot_length(length):
    block = random_block(length, length=length, decades=6)
    options = {"schedule": "cyclic", "max_sweeps": 2, "tol": 0}
    ours, theirs = (run(gfd.JointML(backend=b, **options), *block) for b in ("numba", "torch"))
    np.testing.assert_allclose(ours[0], theirs[0], atol=1e-6)


@pytest.mark.parametrize("antennas", [2, 30, 60])
def test_single_precision_costs_no_accuracy(antennas, monkeypatch):
    scenario = gfd.Scenario(num_antennas=antennas)
    y, pilots, gains, noise, active = scenario.sample(6, seed=1)
    strongest = (gains * active).argmax(1)
    for b, n in enumerate(strongest):  # put an active device right at the AP
        gains[b, n] = 1e11 * noise
        fading = torch.randn(antennas, dtype=y.dtype, generator=torch.Generator().manual_seed(b))
        y[b] += gains[b, n].sqrt() * pilots[b, :, n, None] * fading
    detector = gfd.JointMAP(scenario.activity, scenario.interference_prior(), tol=1e-3)
    single = detector(y, pilots, gains, noise).activity
    monkeypatch.setattr(launch, "SINGLE_PRECISION_TOL", np.inf)
    assert (single - detector(y, pilots, gains, noise).activity).abs().max() < 3e-3


def test_a_block_beyond_single_precision_is_done_again_in_double(monkeypatch):
    batch, detector = small().sample(3), gfd.JointML()
    monkeypatch.setattr(precision, "_CONDITION_PER_TOL", 1.0)
    redone = detector(*batch[:4]).activity
    monkeypatch.setattr(launch, "SINGLE_PRECISION_TOL", np.inf)
    assert torch.equal(redone, detector(*batch[:4]).activity)


@pytest.mark.parametrize(
    "scenario",
    [
        gfd.Scenario.preset("cell_free", num_devices=120),
        gfd.Scenario(cooperative=True, num_devices=60, neighbour_devices=60),
    ],
    ids=["cell-free", "seven APs"],
)
def test_following_weak_links_once_a_sweep_reaches_the_same_point(scenario, monkeypatch):
    batch, detector = scenario.sample(2), gfd.JointML(cooperative=True, tol=1e-3)
    found = detector(*batch[:4])
    monkeypatch.setattr(launch, "_WEAK_SHARE", 0.0)
    gaps = (found.activity - detector(*batch[:4]).activity).abs()
    assert found.converged.all() and 0 < gaps.max() < 0.01


def test_threads_change_nothing():
    batch, detector = small().sample(50), gfd.JointML()
    alone = detector(*batch[:4]).activity
    torch.set_num_threads(3)
    try:
        assert torch.equal(detector(*batch[:4]).activity, alone)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(1)


@BACKENDS
@SCHEDULES
def test_each_block_stops_on_its_own(backend, schedule):
    batch, options = small().sample(6), {"backend": backend, "schedule": schedule}
    found = gfd.JointML(tol=1e-4, **options)(*batch[:4])
    assert found.converged.all() and len(found.iterations.unique()) > 1
    forced = gfd.JointML(tol=0, max_sweeps=3, **options)(*batch[:4])
    assert forced.iterations.tolist() == [3] * 6 and not forced.converged.any()


@SCHEDULES
@pytest.mark.parametrize("aps", [1, 2])
def test_gradients_match_finite_differences(schedule, aps):
    y, pilots, gains = map(torch.tensor, random_block(5, aps, length=3, devices=4, decades=2))
    detector = build("map", aps, schedule=schedule, max_sweeps=2, tol=0)
    inputs = [part.requires_grad_() for part in (y.squeeze(0), pilots, gains.squeeze(0))]
    assert torch.autograd.gradcheck(lambda *x: detector(*x, 1.0)[:2], inputs, fast_mode=True)


def test_no_variance_pins_the_interference():
    for backend in ("torch", "numba"):
        detector = gfd.JointMAP(
            gfd.IndependentPrior(0.2), gfd.InterferencePrior(2, 0), backend=backend
        )
        np.testing.assert_allclose(run(detector, *random_block(0))[1], 2, rtol=1e-6)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not function.is_view:
            self.names.append(str(function))
        return function(*args, **kwargs or {})


def test_a_fast_sweep_is_few_operations_and_never_synchronises():
    def sweep(blocks, devices):
        batch, counts = small(num_devices=devices).sample(blocks), []
        for sweeps in (2, 3):
            with Operations() as seen:
                build("map", 1, backend="torch", max_sweeps=sweeps, tol=0)(*batch[:4])
            reads = sum("scalar_dense" in name or "nonzero" in name for name in seen.names)
            counts.append(np.array([len(seen.names), reads]))
        return (counts[1] - counts[0]).tolist()

    operations, reads = sweep(1, 500)
    assert operations < 135 and reads == 0
    assert sweep(8, 500) == sweep(2, 2000) == [operations, 0]


def test_errors_at_the_default_setting():
    scenario = gfd.Scenario()
    batch, grid = scenario.sample(300, seed=11), torch.arange(1, 101)[:, None, None] / 100
    joint_map = gfd.JointMAP(scenario.activity, scenario.interference_prior())
    errors = []
    for detector in (gfd.CovarianceML(), gfd.JointML(), joint_map):
        wrong = ((detector(*batch[:4]).activity >= grid) != batch.activity).double().mean(2)
        errors.append(wrong[wrong.mean(1).argmin()].numpy())
    # These blocks' own figures, in windows that leave no detector room to pass as another.
    assert np.mean(errors, 1) == pytest.approx([0.0106, 0.0100, 0.0060], abs=2e-4)
    gains = -np.diff(errors, axis=0)
    assert (gains.mean(1) > 3 * sem(gains, axis=1)).all()
