"""The torch backend in single precision: as good as double, or else done in double."""

import numpy as np
import pytest
import torch
from helpers import gaussian, likelihood_cost, random_block, run, small
from torch.utils._python_dispatch import TorchDispatchMode

import gfd_torch as gfd
from gfd_torch.solvers import hermitian
from gfd_torch.solvers.descent import choosing, precision

SIGNALS = {
    "plain": None,
    "delays_offsets": gfd.Asynchronous(2, 1e-3, 3),
    "choice_taps": [gfd.PilotChoice(2), gfd.Multipath([0.7, 0.3])],
    "rician_choice": [gfd.Rician(2), gfd.PilotChoice(2)],
}


@pytest.fixture
def solved(monkeypatch):
    """The precision and the number of blocks of each attempt."""
    attempts, solve = [], precision._solve

    def spy(problem, max_sweeps, tol, condition_limit):
        attempts.append(("double" if condition_limit is None else "single", len(problem.gains)))
        return solve(problem, max_sweeps, tol, condition_limit)

    monkeypatch.setattr(precision, "_solve", spy)
    return attempts


def in_double(detector, *inputs):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(precision, "SINGLE_PRECISION_TOL", np.inf)
        return detector(*inputs)


def blocks(signal=None, aps=1, count=3):
    """In watts, with gains that span many decades."""
    return gfd.Scenario(
        layout=gfd.CellFree(aps, 300),
        link_budget=gfd.LinkBudget(transmit_dbm=23),
        activity=gfd.IndependentPrior(0.2),
        num_devices=23,
        pilot_length=11,
        num_antennas=17,
        signal=signal,
    ).sample(count, seed=4)


def test_half_cost_products_equal_the_complex_ones():
    rng, scratch = np.random.default_rng(0), hermitian.Scratch()
    columns, factor = (torch.tensor(gaussian(rng, 2, 3, 5, count)) for count in (7, 4))
    matrix, weights = factor @ factor.mH, torch.tensor(rng.standard_normal((2, 3, 7)))
    expected = (columns.conj() * (matrix @ columns)).sum(-2).real
    torch.testing.assert_close(hermitian.forms(columns, matrix, scratch), expected)
    expected = columns * weights[..., None, :] @ columns.mH
    torch.testing.assert_close(hermitian.gram(columns, weights, scratch), expected)


@pytest.mark.parametrize("aps", [1, 2])
@pytest.mark.parametrize("name", SIGNALS)
def test_single_precision_follows_double(name, aps, solved):
    batch = blocks(SIGNALS[name], aps)
    detector = gfd.JointML(aps > 1, signal=SIGNALS[name], backend="torch", max_sweeps=4)
    found = detector(*batch[:4], batch.line_of_sight)
    assert solved == [("single", 3)]
    expected = in_double(detector, *batch[:4], batch.line_of_sight)
    torch.testing.assert_close(found.activity, expected.activity, atol=1e-3, rtol=0)


def test_gains_ten_decades_apart_need_no_double_precision(solved):
    y, pilots, gains = random_block(1, length=9, devices=14, decades=11)
    detector = gfd.JointML(backend="torch", tol=1e-3)
    inputs = y[0] * 1e-7, pilots, gains[0] * 1e-14, 1e-14
    found = detector(*inputs).activity
    assert solved == [("single", 1)]
    torch.testing.assert_close(found, in_double(detector, *inputs).activity, atol=2e-5, rtol=0)


def test_the_objective_never_rises(solved):
    block = random_block(2, aps=2, decades=8)
    detectors = (gfd.JointML(True, backend="torch", max_sweeps=k, tol=5e-4) for k in range(1, 15))
    costs = [likelihood_cost(*block, *run(detector, *block)) for detector in detectors]
    assert np.diff(costs).max() < 1e-8 and set(solved) == {("single", 1)}


@pytest.mark.parametrize("name", ["plain", "delays_offsets"])
def test_only_a_badly_conditioned_block_is_done_again(name, solved):
    y, pilots, gains, noise, _ = blocks(SIGNALS[name])
    detector = gfd.CovarianceML(signal=SIGNALS[name], backend="torch", max_sweeps=3)
    jammer = gaussian(np.random.default_rng(0), len(y[1]), 1)  # which no pilot can explain
    y[1] += 1e5 * noise**0.5 * torch.tensor(jammer)
    found = detector(y, pilots, gains, noise)
    assert solved == [("single", 3), ("double", 1)]
    expected = in_double(detector, y, pilots, gains, noise)
    torch.testing.assert_close(found.activity[1], expected.activity[1], atol=1e-9, rtol=0)
    assert found.iterations[1] == expected.iterations[1]


@pytest.mark.parametrize("norm", [1e-30, 1e25])
def test_pilots_beyond_the_range_of_single_precision(norm):
    y, pilots, gains, noise, _ = blocks()
    detector = gfd.JointML(backend="torch", max_sweeps=3)
    found = detector(y, pilots * norm, gains / norm**2, noise).activity
    torch.testing.assert_close(found, detector(y, pilots, gains, noise).activity, atol=1e-3, rtol=0)


def test_tight_tolerances_gradients_and_rounded_products_get_double(solved):
    y, *rest = blocks()[:4]
    gfd.JointML(backend="torch", max_sweeps=1, tol=4e-4)(y, *rest)
    detector = gfd.JointML(backend="torch", max_sweeps=1)
    detector(y.clone().requires_grad_(), *rest)
    before = torch.get_float32_matmul_precision()
    try:
        for setting in ("high", "medium"):
            torch.set_float32_matmul_precision(setting)
            detector(y, *rest)
    finally:
        torch.set_float32_matmul_precision(before)
    assert solved == [("double", 3)] * 4


def test_fewer_devices_change_after_a_refused_choice(monkeypatch):
    """All but a change of one device at a time is made to look like a rise."""
    signal = gfd.Asynchronous(3)
    batch = small(signal=signal, num_devices=40, activity=gfd.IndependentPrior(0.4)).sample(1)
    limits, choose = [], choosing.choose_together

    def spy(grid, model, descent, choice, allowed):
        limits.append(int(allowed))
        worse = descent._replace(cost=descent.cost - 1e3 * (allowed[0] > 1))
        found, *rest = choose(grid, model, worse, choice, allowed)
        return descent if limits[-1] > 1 else found, *rest

    monkeypatch.setattr(precision.candidates, "choose_together", spy)
    assert gfd.JointML(signal=signal, backend="torch")(*batch[:4]).converged.all()
    assert limits[0] == 40 and 1 in limits


class Reads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += "scalar_dense" in str(function) or "nonzero" in str(function)
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("tol", [0, 1e-3])
@pytest.mark.parametrize("name", ["plain", "delays_offsets"])
def test_a_sweep_synchronises_once_or_with_no_tolerance_never(name, tol):
    batch, counts = blocks(SIGNALS[name]), []
    for sweeps in (1, 2):
        detector = gfd.JointML(signal=SIGNALS[name], backend="torch", max_sweeps=sweeps, tol=tol)
        with Reads() as reads:
            detector(*batch[:4])
        counts.append(reads.count)
    assert counts[1] - counts[0] == (tol > 0)
