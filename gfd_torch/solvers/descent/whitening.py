"""A basis in which single precision can hold the model, however far apart the gains are.

A change of basis W adds only a constant to the likelihood. With one that whitens the sample
covariance S, the model covariance W Σ Wᴴ nears the identity as the model nears S.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from gfd_torch.solvers.descent import parallel
from gfd_torch.solvers.descent.model import Model, Whitening
from gfd_torch.solvers.descent.problem import Problem
from gfd_torch.solvers.hermitian import Scratch, column_energies
from gfd_torch.solvers.linalg import energy

# A pilot's energy must be within this factor of 1, to leave room in single precision's range for
# the gains.
_ENERGY_RANGE = 1e12


def whitened_start(problem: Problem, condition_limit: float) -> tuple[Model, Tensor]:
    """The problem's model in single precision, and the point to start from."""
    model = Model.of(problem._replace(pilots=problem.pilots[..., :0]))
    level, basis = parallel.capon_basis(model)
    norms = column_energies(problem.pilots)[:, None]
    whitened, s = whiten_columns(problem.pilots, norms, basis, condition_limit, model.slots)
    whitened[..., model.devices :] = basis[..., : model.slots]
    model = in_basis(model, basis, whitened, condition_limit, Scratch())
    s, norms = (pad(part, (0, model.gains.shape[-1] - model.devices)) for part in (s, norms))
    return model, parallel.capon_guess(model, level, s, norms)


def in_basis(
    model: Model, basis: Tensor, atoms: Tensor, condition_limit: float, scratch: Scratch
) -> Model:
    """The model in the basis W, [B, J, L, L], given its atoms there as columns."""
    return model._replace(
        covariance=basis @ model.covariance @ basis.mH,
        atoms=atoms.mT,
        whitening=Whitening(basis @ basis.mH, condition_limit, scratch),
    )


def whiten_columns(
    columns: Tensor, norms: Tensor, basis: Tensor, condition_limit: float, padding: int = 0
) -> tuple[Tensor, Tensor]:
    """W p in single precision for each column p of [B, L, C], whose energies are [B, 1, C].

    Returns those columns followed by `padding` zero ones, [B, J, L, C + padding], and their
    energies, [B, J, C].

    W all but cancels the pilot of a strong device, which then loses digits. L dimensions seldom
    hold more than L such pilots, so the L that shrank most are done again in double precision. A
    block gets NaN if another shrank by more than `condition_limit`, or if a pilot is out of range.
    """
    (_, length, count), rounded = columns.shape, columns.to(torch.complex64)[:, None]
    whitened = basis.to(rounded.dtype) @ (pad(rounded, (0, padding)) if padding else rounded)
    s = column_energies(whitened)[..., :count].double()
    shrinkage = norms * energy(basis).mean(-1, keepdim=True) / (s + 1e-300)
    worst = shrinkage.topk(min(count, length + 1))
    index = worst.indices[..., :length]
    entries = index[:, :, None].expand(-1, -1, length, -1)
    exact = basis @ columns[:, None].expand(-1, basis.shape[1], -1, -1).gather(3, entries)
    out_of_range = (norms > _ENERGY_RANGE) | ((norms > 0) & (norms < 1 / _ENERGY_RANGE))
    lost = (worst.values[..., length:] > condition_limit**2).any(-1) | out_of_range.any(-1)
    exact = exact.masked_fill(lost[..., None, None], torch.nan)
    whitened.scatter_(3, entries, exact.to(whitened.dtype))
    return whitened, s.scatter_(2, index, column_energies(exact))
