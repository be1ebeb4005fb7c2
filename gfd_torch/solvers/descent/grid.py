"""A problem with every device's candidates, and its model on a choice among them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gfd_torch.solvers.descent import parallel
from gfd_torch.solvers.descent.candidate_columns import ExactColumns, WhitenedColumns
from gfd_torch.solvers.descent.model import Model
from gfd_torch.solvers.descent.problem import Arrivals, Problem
from gfd_torch.solvers.descent.whitening import in_basis


class Choice(NamedTuple):
    candidate: Tensor  # [B, N]
    phase: Tensor  # [B, J, N], of modulus 1


class Grid(NamedTuple):
    """A problem with every device's candidates."""

    model: Model  # with no atoms for the devices
    arrivals: Arrivals
    columns: ExactColumns | WhitenedColumns

    @classmethod
    def of(cls, problem: Problem) -> "Grid":
        assert problem.arrivals is not None
        signal, (blocks, _, rows, _) = problem.arrivals.model, problem.covariance.shape
        shifts = signal.columns(problem.pilots)
        model = Model.of(problem._replace(pilots=shifts[:, :0, 0, 0].mT))
        phase_ramps = signal.phase_ramps(rows, shifts.device).expand(blocks, -1, -1)
        return cls(model, problem.arrivals, ExactColumns(shifts, phase_ramps))


def chosen_model(grid: Grid, choice: Choice) -> Model:
    model, means = grid.model, grid.arrivals.means
    columns = grid.columns.chosen(choice.candidate)
    model = model._replace(
        later_taps=columns[:, :, :, 1:].contiguous() if columns.shape[3] > 1 else None,
        signal=grid.arrivals.signal,
        means=None if means is None else means * choice.phase[..., None].to(means.dtype),
    )
    if model.whitening is None:
        return model._replace(atoms=torch.cat([columns[:, :, :, 0], model.atoms], 2))
    return model._replace(atoms=torch.cat([columns[:, :, :, 0].mT, model.atoms.mT], -1).mT)


def first_choice(
    grid: Grid, choice: Choice, condition_limit: float | None
) -> tuple[Grid, Choice, Tensor]:
    """Starts each device on the candidate to which Capon's estimate gives the most power. With a
    `condition_limit`, the grid moves to the basis of that estimate."""
    model, arrivals, columns = grid
    assert isinstance(columns, ExactColumns)
    level, basis = parallel.capon_basis(model)
    slots = 0, model.atoms.shape[2]
    if condition_limit is None:
        with torch.no_grad():
            s, norms = columns.forms(basis.mH @ basis), columns.energies()
    else:
        whitened, s, norms = columns.whitened(basis, condition_limit)
        units = basis[..., : model.slots].to(torch.complex64)
        if arrivals.signal is not None and arrivals.means is not None:
            arrivals = arrivals._replace(
                signal=basis @ arrivals.signal, means=arrivals.means.to(units.dtype)
            )
        model = in_basis(model, basis, units, condition_limit, whitened.scratch)
        grid = Grid(model, arrivals, whitened)
    with torch.no_grad():
        share = model.gains[..., : model.devices, None, None] * s
        excess = 1 - level[..., None, None] * s / norms.clamp(min=1e-300)
        powers = (share * excess).sum((1, 4)) / (share.square().sum((1, 4)) + 1e-300)
    choice = choice._replace(candidate=powers.argmax(-1))
    # A pilot shows the power of the line of sight too.
    gains = model.gains + pad(model.gains[..., : model.devices] * arrivals.factor, slots)
    if condition_limit is None:
        return grid, choice, parallel.first_guess(chosen_model(grid, choice)._replace(gains=gains))
    here = choice.candidate[:, None, :, None]
    s, norms = (pad(part[..., 0].take_along_dim(here, 3)[..., 0], slots) for part in (s, norms))
    return grid, choice, parallel.capon_guess(model._replace(gains=gains), level, s, norms)
