"""The signal models on the torch backend.

Between choices of each device's candidate and phase, the problem is the usual one on the chosen
columns. A fast sweep is one choice for all devices, between that schedule's own steps. A
cyclic sweep minimises exactly over each device in turn, with the formulas of `choosing`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch.solvers.descent import cyclic, parallel, steps
from gfd_torch.solvers.descent.candidate_columns import ExactColumns
from gfd_torch.solvers.descent.choosing import choose_together, direction
from gfd_torch.solvers.descent.criteria import Likelihood
from gfd_torch.solvers.descent.grid import Choice, Grid, chosen_model, first_choice
from gfd_torch.solvers.descent.model import Model, amplitude, relative_move
from gfd_torch.solvers.descent.problem import Problem
from gfd_torch.solvers.iteration import iterate
from gfd_torch.solvers.linalg import energy, inverse_root
from gfd_torch.solvers.problem import Solution

# A choice costs as much as four steps, and changes few devices. So the first ones wait for this
# many steps, which lets an easy block finish with two of them. Later ones wait for one.
_FIRST_STEPS = (2, 3)


class _State(NamedTuple):
    answer: Tensor  # z, and then the candidates
    descent: parallel.State
    choice: Choice
    model: Model  # on that choice
    max_changes: Tensor  # [B, 1], how many active devices the next choice may change


def solve(
    problem: Problem,
    fast: bool,
    max_sweeps: int,
    tol: float,
    warm_up: int = 0,
    condition_limit: float | None = None,
) -> Solution:
    """In single precision if there is a `condition_limit`."""
    grid, criterion = Grid.of(problem), Likelihood()
    chooses = grid.arrivals.free_phase or grid.arrivals.model.has_candidates
    gaussian_prior = not fast and cyclic.has_gaussian_prior(problem)
    choice = Choice(
        torch.zeros_like(problem.gains[:, 0], dtype=torch.long),
        torch.ones_like(problem.gains, dtype=problem.pilots.dtype),
    )
    start = torch.zeros_like(grid.model.mean)
    if fast:
        grid, choice, start = first_choice(grid, choice, condition_limit)

    steps_before_choice = iter(_FIRST_STEPS)

    def state_of(
        descent: parallel.State, choice: Choice, model: Model, max_changes: Tensor
    ) -> _State:
        answer = torch.cat([descent.z, choice.candidate.to(descent.z)], 1)
        return _State(answer, descent, choice, model, max_changes)

    def fast_sweep(grid: Grid, state: _State) -> tuple[_State, Tensor]:
        descent, choice, model = state.descent, state.choice, state.model
        max_changes = state.max_changes
        changed = torch.zeros_like(descent.cost)
        if chooses:
            for _ in range(next(steps_before_choice, 1)):
                descent = parallel.sweep(criterion, model, descent)[0]
            descent, choice, max_changes, changed = choose_together(
                grid, model, descent, choice, max_changes
            )
            model = chosen_model(grid, choice)
        descent, moved = parallel.sweep(criterion, model, descent)
        descent, moved = parallel.abandon_imprecise(model, descent, moved.maximum(changed))
        return state_of(descent, choice, model, max_changes), moved

    def cyclic_sweep(grid: Grid, state: _State) -> tuple[_State, Tensor]:
        z, choice, moved = state.descent.z, state.choice, torch.zeros_like(state.descent.cost)
        for device in range(grid.model.devices):
            z, choice, change = step_alone(grid, z, choice, device)
            moved = moved.maximum(change)
        model = chosen_model(grid, choice)
        model = model._replace(covariance=model.sample_covariance(z))
        z = cyclic.sweep(model, z, gaussian_prior, first=model.devices)[0]
        return state_of(state.descent._replace(z=z), choice, model, state.max_changes), moved

    model = chosen_model(grid, choice)
    everyone = torch.full_like(choice.candidate[:, :1], model.devices)
    state = state_of(parallel.begin(criterion, model, start, warm_up), choice, model, everyone)
    answer, sweeps, converged = iterate(
        fast_sweep if fast else cyclic_sweep, grid, state, max_sweeps, tol
    )
    z, candidate = answer.split([start.shape[1], model.devices], 1)
    return Solution(*model.split(z), sweeps, converged, candidate.long())


def step_alone(grid: Grid, z: Tensor, choice: Choice, device: int) -> tuple[Tensor, Choice, Tensor]:
    """The exact minimum over one device's activity, candidate and phases, and how far it moved."""
    model, arrivals = grid.model, grid.arrivals
    here, blocks = slice(device, device + 1), len(z)
    without = z.slice_scatter(torch.zeros_like(z[:, here]), 1, device, device + 1)
    current = chosen_model(grid, choice)
    root = inverse_root(current.sigma(without))[:, None]
    assert isinstance(grid.columns, ExactColumns)
    shifts, phase_ramps = grid.columns
    columns = (shifts[:, device, :, None] * phase_ramps[0].mT[:, None]).flatten(1, 2)
    whitened = amplitude(model.gains[:, None, :, here, None]) * columns[:, :, None] @ root.mT
    gram = whitened.conj() @ whitened.mT  # [B, Q, J, T, T]
    if arrivals.means is None:
        power = whitened.conj() @ root @ model.covariance[:, None] @ root.mH @ whitened.mT
        phase = torch.ones_like(gram[..., 0, 0])
    else:
        filter_output = whitened.conj() @ root @ current.residual(without)[:, None]
        mean = arrivals.means[:, None, :, here]
        correlation = (filter_output @ mean.mH)[..., 0, 0]
        phase = direction(correlation) if arrivals.free_phase else torch.ones_like(correlation)
        power = energy(filter_output + phase[..., None, None] * mean)[..., None].to(gram)
    linear_term = model.penalty_slope(z)[:, here] + arrivals.factor * gram.shape[2]
    linear_term, upper = (
        part.repeat_interleave(gram.shape[1], 0) for part in (linear_term, model.upper[:, here])
    )
    value, cost, size = steps.best_activity(
        gram.flatten(0, 1), power.flatten(0, 1), linear_term, upper
    )
    value, cost, size = (part.view(blocks, -1) for part in (value, cost, size))
    old, best = choice.candidate[:, here], cost.argmin(1, keepdim=True)
    gain = (cost.gather(1, old) - cost.gather(1, best)).detach()
    best = best.where(gain > 1e-12, old)
    value, phase = value.gather(1, best), phase.take_along_dim(best[..., None], 1).mT
    moved = value - z[:, here]
    if not model.known_gains:
        size = size.gather(1, best)
        moved = relative_move(moved, size / (1 + z[:, here] * size))
    moved = moved.abs().maximum(
        gain.sqrt().minimum(value.maximum(z[:, here]) if model.known_gains else gain + 1)
    )
    choice = Choice(
        choice.candidate.slice_scatter(best, 1, device, device + 1),
        torch.cat([choice.phase[..., :device], phase, choice.phase[..., device + 1 :]], -1),
    )
    return z.slice_scatter(value, 1, device, device + 1), choice, moved[:, 0].detach()
