"""Every step rule against brute-force minimisation of the whole objective along its line."""

import numpy as np
import pytest
import torch
from helpers import likelihood_cost, random_block
from scipy.optimize import minimize_scalar

from gfd_torch.solvers.descent import steps
from gfd_torch.solvers.descent.kernel.steps import best_step
from gfd_torch.solvers.vector.compiler import callable_from_python


@callable_from_python
def compiled_step(s, q, linear_term, stiffness, low, high, exact):
    return best_step(s, q, linear_term, stiffness, low, high, exact)


def torch_step(s, q, linear_term, stiffness, low, high):
    columns = (
        torch.tensor([[x]], dtype=torch.float64) for x in (linear_term, stiffness, low, high)
    )
    line = steps.Line(torch.tensor(s)[None], torch.tensor(q)[None], *columns)
    return steps.best_step(line, closed_form=len(s) == 1 and not stiffness).item()


def kernel_step(*line):
    return compiled_step(*line, True)


def least(cost, top):
    grid = np.r_[0, top * np.logspace(-13, 0, 120), np.linspace(0, top, 30)[1:-1]]
    grid = np.unique(grid)
    values = [cost(x) for x in grid]
    k = int(np.argmin(values))
    bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    polished = minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-9 * bounds[1]})
    return min(polished.fun, values[k])


def statistics(y, pilots, gains, activity, powers, atom):
    s, q = [], []
    for signal, gain, power in zip(y, gains, powers, strict=True):
        sigma = (pilots * gain * activity) @ pilots.conj().T + np.diag(power + 1)
        u = np.linalg.solve(sigma, atom)
        s.append(np.vdot(atom, u).real)
        q.append(np.linalg.norm(signal.conj().T @ u) ** 2 / signal.shape[1])
    return np.array(s), np.array(q)


@pytest.mark.parametrize("aps", [1, 3])
@pytest.mark.parametrize("prior_slope", [0.0, -0.2, 1e-14, 0.4, 30.0])
def test_activity_step(aps, prior_slope):
    for seed, device in enumerate([0, 1, 5, 11, 2, 7]):
        y, pilots, gains = random_block(seed, aps)
        activity, powers = np.random.default_rng(seed).random(12), np.full((aps, 6), 2.0)
        activity[-1] = 0
        activity[device] *= seed % 2 * (0 < device < 11)

        def cost(value, block=(y, pilots, gains), start=activity, device=device, powers=powers):
            moved = np.where(np.arange(12) == device, value, start)
            return likelihood_cost(*block, moved, powers) - prior_slope * value

        s, q = statistics(y, pilots, gains, activity, powers, pilots[:, device])
        now, best = activity[device], least(cost, 1.0)
        for step in (torch_step, kernel_step):
            d = step(s * gains[:, device], q * gains[:, device], -prior_slope, 0.0, -now, 1 - now)
            assert cost(max(now + d, 0)) == pytest.approx(best, rel=1e-8, abs=1e-6)


@pytest.mark.parametrize(("mean", "stiffness"), [(0, 0.0), (2, 0.1), (300, 1e-4), (50, 30.0)])
def test_interference_step(mean, stiffness):
    for seed in range(5):
        y, pilots, gains = random_block(seed)
        activity, powers = 1.0 * (np.arange(12) < 4), np.full((1, 6), 7.0 * seed)

        def cost(value, block=(y, pilots, gains, activity), start=powers):
            moved = np.where(np.arange(6) == 0, value, start)
            return likelihood_cost(*block, moved) + stiffness * (value - mean) ** 2 / 2

        s, q = statistics(y, pilots, gains, activity, powers, np.eye(6)[0])
        now, best = powers[0, 0], least(cost, 1e3)
        for step in (torch_step, kernel_step):
            d = step(s, q, stiffness * (now - mean), stiffness, -now, np.inf)
            assert cost(now + d) == pytest.approx(best, abs=1e-6)


def test_search_finds_the_best_of_several_minima():
    rng, grid = np.random.default_rng(0), np.r_[0, np.logspace(-12, 0, 20000)][:, None]
    several = 0
    for _ in range(200):
        s = 10 ** rng.uniform(-1, 10, 7)
        q, linear_term = s * 10 ** rng.uniform(-0.5, 1.6, 7), rng.normal()

        def cost(d, s=s, q=q, linear_term=linear_term):
            return (np.log1p(d * s) - d * q / (1 + d * s) + linear_term * d / 7).sum(-1)

        values = cost(grid)
        several += ((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:])).sum() > 1
        for step in (torch_step, kernel_step):
            assert cost(step(s, q, linear_term, 0.0, 0.0, 1.0)) <= values.min() + 1e-9
        assert cost(compiled_step(s, q, linear_term, 0.0, 0.0, 1.0, False)) <= 0
    assert several > 20
