"""The derivative of descent's answer, from the conditions that make it a minimum.

A coordinate on a bound stays there under a small change of the problem. Along each free one the
objective's slope stays zero, so by the implicit function theorem dz = -H⁻¹ d(slope), for their
Hessian H. No sweep is differentiated, so any backend may find the answer.

With s = pᴴΣ⁻¹p' and q = pᴴΣ⁻¹SΣ⁻¹p' between two columns of unit gain, a slope is s - q at p' = p,
and H = 2 Re(s q*) - |s|². Both add up over APs and taps.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from gfd_torch._checks import has_values
from gfd_torch.solvers.descent.model import amplitude
from gfd_torch.solvers.descent.problem import Problem
from gfd_torch.solvers.iteration import take_blocks
from gfd_torch.solvers.linalg import diagonal, inverse_root, real_dot, scale_rows, weighted_gram
from gfd_torch.solvers.problem import Solution

# With a unit diagonal, a Hessian has no curvature along an eigenvalue below this.
_FLAT = 1e-9
# In the same units, a coordinate is near a bound within this.
_NEAR = 1e-2
# The entries of s that are worked on at once: on a CPU, few enough to stay in the cache.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**16, 2**24


def solve(descend: Callable[[Problem], Solution], problem: Problem) -> Solution:
    """What `descend` finds with no transform watching, and with its first derivative."""
    found = _Unwatched.apply(descend, tree_map_only(Tensor, Tensor.detach, problem))
    return _with_derivative(problem, Solution(*found))


class _Support(NamedTuple):
    """The K devices that are above zero, with the free ones first, in the basis where Σ = I. A
    block that has fewer fills up with idle ones. There are T taps."""

    devices: Tensor  # [B, K]
    is_free: Tensor  # [B, F] for the first F
    taps: Tensor  # [B, J, K, T, L]
    gains: Tensor  # [B, J, K]
    units: Tensor  # [B, J, L or 0, L], the pilots of the interference powers
    core: Tensor  # S, [B, J, L, L], of the signal less the devices' means
    residual: Tensor | None  # [B, J, L, M], where devices have means
    means: Tensor | None  # [B, J, K, M]
    activity: Tensor  # [B, N]
    powers: Tensor  # [B, J, L or 0]
    stiffness: Tensor  # [B, J]


def _with_derivative(problem: Problem, found: Solution) -> Solution:
    support = _support(problem, found)
    slope = _slope(problem, support)
    with torch.no_grad():
        fixed = tree_map_only(Tensor, Tensor.detach, support)
        hessian, is_free = _hessian(problem, fixed)
    step, count = -_solve_where_curved(hessian, slope, is_free), support.is_free.shape[1]
    # The step's value is Newton's. What is near a bound and would pass it is on it at the minimum.
    here = found.activity.gather(1, support.devices[:, :count])
    here = torch.cat([here, support.powers.flatten(1)], 1)
    near, target = _NEAR * diagonal(hessian).abs().rsqrt(), here + step.detach()
    leaves = (here < near) & (target <= 0)
    if problem.known_gains:
        leaves[:, :count] |= ((here > 1 - near) & (target >= 1))[:, :count]
    if has_values(target) and (rows := (is_free & leaves).any(1)).any():
        again = _solve_where_curved(hessian[rows], slope[rows], (is_free & ~leaves)[rows])
        step = step.index_put((rows,), -again)
    step = _FirstOrder.apply(step)
    activity = found.activity.scatter_add(1, support.devices[:, :count], step[:, :count])
    if not problem.joint:
        return found._replace(activity=activity)
    powers = support.powers + step[:, count:].reshape(support.powers.shape)
    return found._replace(activity=activity, interference=powers)


def _support(problem: Problem, found: Solution) -> _Support:
    """The basis is held fixed, and `_slope` accounts for the change of Σ."""
    activity, aps, length = found.activity, *problem.covariance.shape[1:3]
    is_used = activity > 0
    is_free = is_used & (activity < 1) if problem.known_gains else is_used
    order = (is_used.byte() + is_free).argsort(dim=1, descending=True, stable=True)
    index = order[:, : _most(is_used)]
    is_free, values = is_free.gather(1, index[:, : _most(is_free)]), activity.gather(1, index)
    taps, gains = _columns(problem, found, index), problem.gains.take_along_dim(index[:, None], 2)
    powers = problem.gains.new_zeros(len(activity), aps, length)
    if problem.joint and found.interference is not None:
        powers = found.interference
    weights = (gains.detach() * values[:, None]).repeat_interleave(taps.shape[3], 2)
    sigma = weighted_gram(taps.detach().flatten(2, 3), weights) + torch.diag_embed(1 + powers)
    root = inverse_root(sigma)
    taps = (taps.flatten(2, 3) @ root.mT).unflatten(2, taps.shape[2:4])
    residual = means = None
    if (
        (arrivals := problem.arrivals)
        and arrivals.means is not None
        and arrivals.signal is not None
    ):
        means = scale_rows(
            arrivals.means.take_along_dim(index[:, None, :, None], 2), amplitude(gains)
        )
        residual = root @ arrivals.signal - taps[..., 0, :].mT @ scale_rows(means, values[:, None])
    core = root @ problem.covariance @ root.mH if residual is None else residual @ residual.mH
    slots = length if problem.joint else 0
    units, powers = root.mT[:, :, :slots], powers[..., :slots]
    return _Support(
        index,
        is_free,
        taps,
        gains,
        units,
        core,
        residual,
        means,
        activity,
        powers,
        problem.stiffness,
    )


def _most(chosen: Tensor) -> int:
    return max(int(chosen.sum(1).max()), 1) if has_values(chosen) else chosen.shape[1]


def _columns(problem: Problem, found: Solution, index: Tensor) -> Tensor:
    """[B, 1, K, T, L], for the candidates that were chosen."""
    if problem.arrivals is None:
        return problem.pilots.take_along_dim(index[:, None], 2).mT[:, None, :, None].contiguous()
    model, chosen = problem.arrivals.model, found.candidate
    if chosen is None:
        chosen = torch.zeros_like(found.activity, dtype=torch.long)
    sent = model.arrivals(problem.pilots, *model.split(chosen, problem.covariance.shape[-1]))
    return sent.take_along_dim(index[..., None, None], 1)[:, None]


def _slope(problem: Problem, support: _Support) -> Tensor:
    """Along the first F devices and the interference powers, right to first order in a change of
    the problem. In this basis Σ = I + E, where E is zero but has a derivative, so Σ⁻¹ = I - E."""
    taps, gains, count = support.taps, support.gains, support.is_free.shape[1]
    weights = gains * support.activity.gather(1, support.devices)[:, None]
    change = weighted_gram(taps.flatten(2, 3), weights.repeat_interleave(taps.shape[3], 2))
    change = change - change.detach()
    mixed = change @ support.core.detach()
    identity = torch.eye(taps.shape[-1], dtype=taps.dtype, device=taps.device)
    misfit = identity - change - support.core + mixed + mixed.mH  # Σ⁻¹ - Σ⁻¹SΣ⁻¹
    rows = taps[:, :, :count].flatten(2, 3)
    by_ap = real_dot(rows, rows @ misfit.mT).unflatten(2, (count, -1)).sum(-1) * gains[..., :count]
    if support.residual is not None and support.means is not None:
        filtered = rows.conj() @ (support.residual - change @ support.residual.detach())
        by_ap = by_ap - 2 * real_dot(filtered, support.means[:, :, :count])
    prior = problem.log_prior.gradient(support.activity).gather(1, support.devices[:, :count])
    if not problem.joint:
        return by_ap.sum(1) - prior
    powers = real_dot(support.units, support.units @ misfit.mT)
    powers = powers + problem.stiffness[..., None] * (support.powers - problem.mean[..., None])
    return torch.cat([by_ap.sum(1) - prior, powers.flatten(1)], 1)


def _hessian(problem: Problem, support: _Support) -> tuple[Tensor, Tensor]:
    """Of the coordinates of `_slope`, [B, C, C], and which of them are free, [B, C]."""
    blocks, _, _, taps, _ = support.taps.shape
    side = support.is_free.shape[1] * taps + support.units.shape[2]
    size = max((_CPU_ENTRIES if support.taps.is_cpu else _ACCELERATOR_ENTRIES) // side**2, 1)
    log_prior = tree_map_only(Tensor, Tensor.detach, problem.log_prior)
    parts = []
    for rows in torch.arange(blocks, device=support.devices.device).split(size):
        some = take_blocks(support, rows)
        parts.append(part := _likelihood_hessian(some))
        if len(log_prior.members):  # it is linear in each activity, so this difference is exact
            count, here = some.is_free.shape[1], some.activity[:, None]
            free = some.devices[:, :count, None]
            moved = here + here.new_zeros(len(rows), count, here.shape[2]).scatter_(2, free, 1.0)
            change = log_prior.gradient(moved) - log_prior.gradient(here)
            part[:, :count, :count] -= change.take_along_dim(free.mT, 2)
    return torch.cat(parts), torch.cat([support.is_free, support.powers.flatten(1) > 0], 1)


def _likelihood_hessian(support: _Support) -> Tensor:
    """With the interference's prior."""
    blocks, aps, _, taps, _ = support.taps.shape
    count, slots = support.is_free.shape[1], support.units.shape[2]
    scaled = scale_rows(support.taps[:, :, :count], support.gains[..., :count, None].sqrt())
    columns = torch.cat([scaled.flatten(2, 3), support.units], 2)
    hessian = support.gains.new_zeros(blocks, *[count + aps * slots] * 2)
    for ap, rows in enumerate(columns.unbind(1)):
        conjugates = rows.conj_physical()
        s = conjugates @ rows.mT
        if support.residual is None or support.means is None:
            twice_q_less_s = s.baddbmm(conjugates @ support.core[:, ap], rows.mT, beta=-1, alpha=2)
        else:  # a device's mean then adds to its filter's output
            means = support.means[:, ap, :count]
            means = scale_rows(means, 1 / support.gains[:, ap, :count].clamp(min=1e-300).sqrt())
            seen = conjugates @ support.residual[:, ap] + pad(means, (0, 0, 0, slots))
            twice_q_less_s = s.baddbmm(seen, seen.mH, beta=-1, alpha=2)
        part = (s.real * twice_q_less_s.real).addcmul_(s.imag, twice_q_less_s.imag)
        for axis in (1, 2) if taps > 1 else ():
            devices, powers = part.split([count * taps, slots], axis)
            part = torch.cat([devices.unflatten(axis, (count, taps)).sum(axis + 1), powers], axis)
        own = slice(count + ap * slots, count + (ap + 1) * slots)
        hessian[:, :count, :count] += part[:, :count, :count]
        hessian[:, :count, own] = part[:, :count, count:]
        hessian[:, own, :count] = part[:, count:, :count]
        hessian[:, own, own] = part[:, count:, count:]
    hessian.diagonal(0, 1, 2)[:, count:] += support.stiffness.repeat_interleave(slots, 1)
    return hessian


def _solve_where_curved(hessian: Tensor, slope: Tensor, is_free: Tensor) -> Tensor:
    """H⁻¹ slope on the free coordinates, and zero on the others."""
    scale = diagonal(hessian).abs().clamp(min=1e-200).rsqrt() * is_free
    hessian = (hessian * scale[:, None]).mul_(scale[..., None])
    hessian.diagonal(0, 1, 2).add_(~is_free)
    factor, failed = torch.linalg.cholesky_ex(hessian)
    is_flat = (failed > 0) | (diagonal(factor).amin(1) < _FLAT**0.5)
    slope = (scale * slope)[..., None]
    if not (has_values(is_flat) and is_flat.any()):
        return scale * torch.cholesky_solve(slope, factor)[..., 0]
    warnings.warn(
        "Some block's answer is not a strict minimum, so its implicit gradient leaves out the "
        "directions in which the objective does not curve upwards. Devices with the same pilot, or "
        "more active ones than the pilots can tell apart, cause this; so can a large `tol`.",
        RuntimeWarning,
        stacklevel=2,
    )
    values, vectors = torch.linalg.eigh(hessian[is_flat].nan_to_num())
    inverse = vectors * values.reciprocal().where(values > _FLAT, 0.0)[:, None] @ vectors.mT
    factor[is_flat] = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
    step = torch.cholesky_solve(slope, factor).index_put((is_flat,), inverse @ slope[is_flat])
    return scale * step[..., 0]


class _Transformable(torch.autograd.Function):
    """`torch.func` asks for these, though none of the subclasses keeps anything."""

    generate_vmap_rule = True

    @staticmethod
    def setup_context(*_: Any, **__: Any) -> None:
        pass


class _Unwatched(_Transformable):
    """Beneath `torch.func`, where tensors are plain and so can be given to a kernel."""

    generate_vmap_rule = False

    @staticmethod
    def forward(descend: Callable[[Problem], Solution], problem: Problem) -> Any:
        return tuple(descend(problem))

    @staticmethod
    def vmap(*_: Any) -> NoReturn:
        raise NotImplementedError("A detector has already made vmap's axis one of blocks.")

    @staticmethod
    def jvp(*_: Any) -> tuple[None, ...]:
        return (None,) * len(Solution._fields)


class _FirstOrder(_Transformable):
    """Zero, with the first derivative of its argument. Its second would be wrong, so it raises."""

    @staticmethod
    def forward(step: Tensor) -> Tensor:
        return torch.zeros_like(step)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, derivative: Tensor) -> Tensor:
        return derivative + _NoDerivative.apply(*ctx.saved_tensors)

    jvp = backward


class _NoDerivative(_Transformable):
    @staticmethod
    def forward(step: Tensor) -> Tensor:
        return torch.zeros_like(step)

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise RuntimeError(
            'gradient="implicit" gives first derivatives only. For higher ones use '
            'gradient="unrolled".'
        )

    jvp = backward
