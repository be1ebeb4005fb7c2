"""The fast schedule's choice of every device's candidate and phase at once.

Take a device out of Σ and of the residual R. For a column c that includes its gain, let u = Σ⁻¹c,
and let m be its mean row, if it has one. Putting it back at activity a changes the objective by

    log(1 + a s) - a q / (1 + a s) + a ‖m‖²,   s = cᴴu,   q = ‖uᴴR + m‖²,

with R and m scaled by 1 / √M. That is the plain step with one more linear term, and the best phase
for m is that of uᴴR mᴴ. Taps add one such term for each eigenvector of CᴴΣ⁻¹C.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from gfd_torch.solvers.descent import parallel
from gfd_torch.solvers.descent.criteria import Likelihood
from gfd_torch.solvers.descent.grid import Choice, Grid, chosen_model
from gfd_torch.solvers.descent.model import Model, amplitude
from gfd_torch.solvers.iteration import where_blocks
from gfd_torch.solvers.linalg import real_dot

_SCORING_ROUNDS = 3


def _taken_out(
    grid: Grid, model: Model, descent: parallel.State, choice: Choice
) -> tuple[Tensor, Tensor, Tensor | None, Tensor]:
    """s, q and the best phase of every candidate, [B, J, N, Q, T], with its own device taken out,
    and q at the phase that the device has now. Taps are treated as if they did not overlap."""
    arrivals, columns = grid.arrivals, grid.columns
    activity = descent.z[:, None, : model.devices, None, None]
    gains = model.gains[..., : model.devices, None, None]
    inverse, filtered = descent.fit.filters()
    own = model.atoms[:, :, : model.devices, None]
    if model.later_taps is not None:
        own = torch.cat([own, model.later_taps], 3)
    u, h = ((A @ own.flatten(2, 3).mT).mT.unflatten(2, own.shape[2:4]) for A in (inverse, filtered))
    x, y = (columns.products(vectors).to(torch.complex128) for vectors in (u, h))
    here = choice.candidate[:, None, :, None, None, None]
    gram, power = (part.take_along_dim(here, 3)[:, :, :, 0].conj() for part in (x, y))
    # Woodbury's identity: without the device, Σ⁻¹ gains U K Uᴴ. For a strong device the matrix to
    # invert is all rounding, so a share of the device that exceeds the rounding is kept in.
    totals = descent.totals
    kept = 1e-12 if totals is None else 1e-6 * totals.condition.view(-1, 1, 1, 1, 1)
    weight, one_tap = activity * gains, own.shape[3] == 1
    identity = torch.eye(own.shape[3], dtype=gains.dtype, device=own.device)
    remainder = (1 + kept) * identity - weight * gram
    core = weight * (remainder.reciprocal() if one_tap else torch.linalg.inv_ex(remainder).inverse)

    def times(matrix: Tensor, vectors: Tensor) -> Tensor:
        if one_tap:
            return vectors * matrix[:, :, :, None]
        return (vectors.flatten(3, 4) @ matrix.mT).view_as(vectors)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real[..., 0] if one_tap else real_dot(a, b)

    extra = times(core, x)
    s = gains * (columns.forms(inverse) + dot(x, extra))
    q = gains * (columns.forms(filtered) + dot(2 * y + times(power, extra), extra))
    s, q = s.clamp(min=0), q.clamp(min=0)
    if arrivals.means is None:
        return s, q, None, q
    # One tap. The residual also gets the device's mean back.
    phase, factor = choice.phase[..., None, None], arrivals.factor
    filtered_residual = inverse @ parallel.residual(model, descent)
    matched = (arrivals.means.conj() @ filtered_residual.mT)[:, :, :, None]
    own_match = (own.conj() * matched).sum(-1, keepdim=True)
    filter_output = amplitude(gains) * (
        columns.products(matched)[..., 0].conj() + extra[..., 0].conj() * own_match
    )
    returned = weight * phase * (x[..., 0] + extra[..., 0] * gram).conj()
    correlation = filter_output + factor * returned
    best = direction(correlation) if arrivals.free_phase else torch.ones_like(correlation)

    def with_mean(rotation: Tensor) -> Tensor:
        mean = returned + rotation
        power = q + 2 * (mean.conj() * filter_output).real + factor * mean.abs().square()
        return power.clamp(min=0)

    return s, with_mean(best), best, with_mean(phase)


def direction(value: Tensor) -> Tensor:
    return torch.where(value == 0, 1, value).sgn()


def choose_together(
    grid: Grid, current: Model, descent: parallel.State, choice: Choice, max_changes: Tensor
) -> tuple[parallel.State, Choice, Tensor, Tensor]:
    """Changes the candidates and phases of the idle devices and of up to `max_changes` others,
    unless that raises the objective. Also returns the next such limit, and the largest move."""
    model, devices = grid.model, grid.model.devices
    activity, powers = descent.z[:, :devices], descent.z[:, devices:]
    s, q, phases, q_now = _taken_out(grid, current, descent, choice)
    s, q, q_now = (part.movedim(1, 3).flatten(3) for part in (s, q, q_now))  # [B, N, Q, terms]
    linear_term = model.penalty_slope(descent.z)[:, :devices, None]
    linear_term = linear_term + grid.arrivals.factor * model.gains.shape[1]
    upper = model.upper[:, :devices, None]

    def cost(d: Tensor, s: Tensor, q: Tensor) -> Tensor:
        moved = d[..., None] * s
        return (moved.log1p() - d[..., None] * q / (1 + moved)).sum(-1) + d * linear_term

    def score(d: Tensor, s: Tensor, q: Tensor) -> Tensor:
        """One round of Fisher scoring, which is exact for one term with no prior or mean."""
        t = 1 + d[..., None] * s
        slope = ((s - q / t) / t).sum(-1) + linear_term
        return d - slope / ((s / t * (s / t + 2 * grid.arrivals.factor)).sum(-1) + 1e-60)

    with torch.no_grad():
        d = torch.zeros_like(s[..., 0])
        for _ in range(_SCORING_ROUNDS):
            unclipped = score(d, s, q)
            d = unclipped.clamp(min=0).minimum(upper)
        # A device that no candidate would wake keeps the one that comes nearest.
        costs = torch.where(d > 0, cost(d, s, q), -unclipped * s.sum(-1))
        least, best = costs.min(-1)
        switching = least < costs.gather(-1, choice.candidate[..., None])[..., 0] - 1e-9
        best = best.where(switching, choice.candidate)

    def at(values: Tensor, candidate: Tensor) -> Tensor:
        return values.gather(2, candidate[..., None, None].expand_as(values[:, :, :1]))

    s_new, q_new = at(s, best), at(q, best)
    if descent.totals is None:  # again for the winner alone, this time with its derivatives
        value = torch.zeros_like(upper)
        for _ in range(_SCORING_ROUNDS):
            value = score(value, s_new, q_new).clamp(min=0).minimum(upper)
    else:
        value = d.gather(-1, best[..., None])
    active = activity > 0
    value = value[..., 0].where(switching & active, activity)
    before = cost(activity[..., None], at(s, choice.candidate), at(q_now, choice.candidate))
    gain = (before - cost(value[..., None], s_new, q_new))[..., 0].detach()
    gain = gain.where(active & (switching | grid.arrivals.free_phase), 0.0)
    order = gain.argsort(dim=-1, descending=True, stable=True)
    changing = (gain > 0) & (order.argsort(-1) < max_changes)

    def changed(which: Tensor) -> Choice:
        candidate = best.where(which, choice.candidate)
        if phases is None:
            return Choice(candidate, choice.phase)
        phase = phases[..., 0].take_along_dim(best[:, None, :, None], 3)[..., 0]
        return Choice(candidate, phase.where(which[:, None], choice.phase))

    z = torch.cat([value.where(changing, activity), powers], 1)
    trial = chosen_model(grid, changed(changing | ~active))
    if descent.totals is None:
        fit = Likelihood().fit(trial, z)
    else:
        moving = pad(changing, (0, powers.shape[1]))
        fit = descent.totals.plus(current, -descent.z * moving).plus(trial, z * moving).fit(trial)
    accepted = parallel.descends(model, descent, z, fit)
    descent = descent._replace(
        z=where_blocks(accepted, z, descent.z), **where_blocks(accepted, fit, descent.fit)._asdict()
    )
    # Devices that change together can spoil each other's gain. Then fewer change, and at last one.
    count, accepted = changing.sum(-1, keepdim=True), accepted[:, None]
    max_changes = torch.where(
        accepted, (4 * max_changes).clamp(max=devices), (count // 4).clamp(min=1)
    )
    # A change that gains δ matters about as much as a step of √δ.
    size = (
        gain.clamp(min=0)
        .sqrt()
        .minimum(value.maximum(activity).detach() if model.known_gains else gain + 1)
    )
    size = size.where(accepted | (count > 1), 0.0).amax(-1)
    return descent, changed(changing & accepted | ~active), max_changes, size
