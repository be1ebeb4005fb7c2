"""The signal models on the torch backend: choosing each device's candidate and phase.

Between choices the problem is the usual one, on the chosen columns. So a sweep of either schedule
is a choice, followed by that schedule's own steps.

Take a device out of Σ and of the residual R. For a column c that includes its gain, let u = Σ⁻¹c,
and let m be its mean row, if it has one. Putting it back at activity a changes the objective by

    log(1 + a s) - a q / (1 + a s) + a ‖m‖²,   s = cᴴu,   q = ‖uᴴR + m‖²,

with R and m scaled by 1 / √M. That is the plain step with one more tilt, and the best phase for m
is that of uᴴR mᴴ. Taps add one such term for each eigenvector of CᴴΣ⁻¹C.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gfd_torch._checks import has_values
from gfd_torch.solvers.descent import cyclic, parallel, steps
from gfd_torch.solvers.descent.criteria import Likelihood
from gfd_torch.solvers.descent.model import Model, amplitude, relative_move
from gfd_torch.solvers.descent.problem import Arrivals, Problem
from gfd_torch.solvers.iteration import iterate, where_blocks
from gfd_torch.solvers.linalg import energy, inverse_root, real_dot, typical_level
from gfd_torch.solvers.problem import Solution

# Devices that change together can spoil each other's gain. Then fewer change, and at last one.
_CHANGING = (None, 4, 1)
_SCORING_ROUNDS = 3


class Choice(NamedTuple):
    candidate: Tensor  # [B, N]
    phase: Tensor  # [B, J, N], of modulus 1


class Grid(NamedTuple):
    """A device has Q candidates: each of its shifts (a pilot at a delay) at each of F offsets."""

    model: Model  # on each device's first column
    arrivals: Arrivals
    columns: Tensor  # [B, N, shifts, T, L]
    turns: Tensor  # [B, L, F], exp(iωl); the same for every block

    @classmethod
    def of(cls, problem: Problem) -> "Grid":
        assert problem.arrivals is not None
        signal, (blocks, _, rows, _) = problem.arrivals.model, problem.covariance.shape
        columns = signal.columns(problem.pilots)
        model = Model.of(problem._replace(pilots=columns[:, :, 0, 0].mT))
        turns = signal.turns(rows, columns.device).expand(blocks, -1, -1)
        return cls(model, problem.arrivals, columns, turns)


class _State(NamedTuple):
    answer: Tensor  # z, and then the candidates
    descent: parallel.State
    choice: Choice


def solve(problem: Problem, fast: bool, max_sweeps: int, tol: float) -> Solution:
    grid, criterion = Grid.of(problem), Likelihood()
    arrivals = grid.arrivals
    gaussian_prior = cyclic.has_gaussian_prior(problem)
    choice = Choice(
        _likeliest(grid) if fast else torch.zeros_like(problem.gains[:, 0], dtype=torch.long),
        torch.ones_like(problem.gains, dtype=problem.pilots.dtype),
    )
    model, start = chosen_model(grid, choice), torch.zeros_like(grid.model.mean)
    if fast:
        whole = pad(problem.gains * arrivals.factor, (0, start.shape[1] - model.devices))
        start = parallel.first_guess(model._replace(gains=model.gains + whole))

    def state_of(descent: parallel.State, choice: Choice) -> _State:
        return _State(torch.cat([descent.z, choice.candidate.to(descent.z)], 1), descent, choice)

    def fast_sweep(grid: Grid, state: _State) -> tuple[_State, Tensor]:
        descent, choice, changed = state.descent, state.choice, torch.zeros_like(state.descent.cost)
        if arrivals.free_phase or arrivals.model.has_candidates:
            descent, choice, changed = _choose_together(grid, descent, choice)
        descent, moved = parallel.sweep(criterion, chosen_model(grid, choice), descent)
        return state_of(descent, choice), moved.maximum(changed)

    def cyclic_sweep(grid: Grid, state: _State) -> tuple[_State, Tensor]:
        z, choice, moved = state.descent.z, state.choice, torch.zeros_like(state.descent.cost)
        for device in range(grid.model.devices):
            z, choice, change = step_alone(grid, z, choice, device)
            moved = moved.maximum(change)
        model = chosen_model(grid, choice)
        model = model._replace(covariance=model.sample_covariance(z))
        z = cyclic.sweep(model, z, gaussian_prior, first=model.devices)[0]
        return state_of(state.descent._replace(z=z), choice), moved

    state = state_of(parallel.begin(criterion, model, start), choice)
    answer, sweeps, converged = iterate(
        fast_sweep if fast else cyclic_sweep, grid, state, max_sweeps, tol
    )
    z, candidate = answer.split([start.shape[1], model.devices], 1)
    return Solution(*model.split(z), sweeps, converged, candidate.long())


def _columns(grid: Grid, candidate: Tensor) -> Tensor:
    """[B, N, T, L]."""
    turns = grid.turns[0].mT
    shift = (candidate // len(turns))[..., None, None, None]
    columns = grid.columns.take_along_dim(shift, 2)[:, :, 0]
    return columns * turns[candidate % len(turns)][:, :, None] if len(turns) > 1 else columns


def chosen_model(grid: Grid, choice: Choice) -> Model:
    model, arrivals = grid.model, grid.arrivals
    columns = _columns(grid, choice.candidate)
    return model._replace(
        atoms=torch.cat([columns[:, None, :, 0], model.atoms[:, :, model.devices :]], 2),
        later_taps=columns[:, None, :, 1:] if columns.shape[2] > 1 else None,
        signal=arrivals.signal,
        means=None if arrivals.means is None else arrivals.means * choice.phase[..., None],
    )


def _forms(grid: Grid, matrices: Tensor) -> Tensor:
    """cᴴ A c for every tap of every candidate: [B, J, L, L] to [B, J, N, Q, T]."""
    columns, turns = grid.columns[:, None], grid.turns[0]
    if turns.shape[1] == 1:
        rows = columns.flatten(2, 4)
        return real_dot(rows, rows @ matrices.mT).unflatten(2, columns.shape[2:5])
    # Against the offset, this is a trigonometric polynomial whose coefficients are sums along the
    # diagonals of A. So a fine grid costs little more than one point.
    length, rows = columns.shape[-1], columns.flatten(2, 4)[:, 0]
    lags = [
        (rows[..., : length - k].conj() * rows[..., k:]) @ matrices.diagonal(k, -2, -1).mT
        for k in range(length)
    ]
    coefficients = torch.stack([lags[0] / 2, *lags[1:]], -1).transpose(1, 2)
    return _by_candidate(2 * (coefficients @ turns).real.unflatten(2, columns.shape[2:5]))


def _products(grid: Grid, vectors: Tensor) -> Tensor:
    """vᴴ c for each device's own K vectors: [B, J, N, K, L] to [B, J, N, Q, T, K]."""
    weighted = grid.columns[:, None, :, :, :, None] * vectors.conj()[:, :, :, None, None]
    return (weighted @ grid.turns[0]).movedim(-1, 4).flatten(3, 4)


def _by_candidate(values: Tensor) -> Tensor:
    """[B, J, N, shifts, T, offsets] to [B, J, N, Q, T]."""
    return values.mT.flatten(3, 4)


@torch.no_grad()
def _likeliest(grid: Grid) -> Tensor:
    """The candidate to which Capon's estimate gives the most power."""
    model = grid.model
    level, root = typical_level(model.covariance, typical_level(model.covariance)[0])
    norms = energy(grid.columns).repeat_interleave(grid.turns.shape[-1], 2)[:, None]
    s, gains = _forms(grid, root.mH @ root), model.gains[..., : model.devices, None, None]
    excess = 1 - level[..., None, None] * s / norms.clamp(min=1e-300)
    return ((gains * s * excess).sum((1, 4)) / ((gains * s).square().sum((1, 4)) + 1e-300)).argmax(
        -1
    )


def _taken_out(grid: Grid, descent: parallel.State, choice: Choice) -> tuple[Tensor, ...]:
    """s, q and the best phase of every candidate, [B, J, N, Q, T], with its own device taken out,
    and q at the phase that the device has now. Taps are treated as if they did not overlap."""
    model, arrivals = chosen_model(grid, choice), grid.arrivals
    activity = descent.z[:, None, : model.devices, None, None]
    gains = model.gains[..., : model.devices, None, None]
    inverse, filtered = (
        descent.root.mH @ descent.root,
        descent.root.mH @ descent.core @ descent.root,
    )
    own = _columns(grid, choice.candidate)[:, None]
    u, h = ((own.flatten(2, 3) @ A.mT).unflatten(2, own.shape[2:4]) for A in (inverse, filtered))
    # Woodbury's identity: without the device, Σ⁻¹ gains U K Uᴴ.
    weight, identity = activity * gains, torch.eye(own.shape[3], device=own.device)
    gram, power = own.conj() @ u.mT, own.conj() @ h.mT
    core = weight * torch.linalg.inv_ex((1 + 1e-12) * identity - weight * gram).inverse
    x, y = _products(grid, u), _products(grid, h)
    extra = (x.flatten(3, 4) @ core.mT).view_as(x)
    s = gains * (_forms(grid, inverse) + real_dot(x, extra))
    spill = (extra.flatten(3, 4) @ power.mT).view_as(x)
    q = gains * (_forms(grid, filtered) + real_dot(2 * y + spill, extra))
    s, q = s.clamp(min=0), q.clamp(min=0)
    if arrivals.means is None:
        return s, q, torch.ones_like(x[..., 0]), q
    # One tap. The residual also gets the device's mean back.
    phase, factor = choice.phase[..., None, None], arrivals.factor
    matched = (arrivals.means.conj() @ (inverse @ model.residual(descent.z)).mT)[:, :, :, None]
    own_match = (own.conj() * matched).sum(-1, keepdim=True)
    seen = amplitude(gains) * (
        _products(grid, matched)[..., 0].conj() + extra[..., 0].conj() * own_match
    )
    returned = weight * phase * (x[..., 0] + extra[..., 0] * gram).conj()
    aim = seen + factor * returned
    best = _direction(aim) if arrivals.free_phase else torch.ones_like(aim)

    def with_mean(turn: Tensor) -> Tensor:
        mean = returned + turn
        return (q + 2 * (mean.conj() * seen).real + factor * mean.abs().square()).clamp(min=0)

    return s, with_mean(best), best, with_mean(phase)


def _direction(value: Tensor) -> Tensor:
    return torch.where(value == 0, 1, value).sgn()


def _choose_together(
    grid: Grid, descent: parallel.State, choice: Choice
) -> tuple[parallel.State, Choice, Tensor]:
    """Changes candidates and phases without raising the objective, and says how far they moved."""
    model, devices = grid.model, grid.model.devices
    activity, powers = descent.z[:, :devices], descent.z[:, devices:]
    s, q, phases, q_now = _taken_out(grid, descent, choice)
    s, q, q_now = (part.movedim(1, 3).flatten(3) for part in (s, q, q_now))  # [B, N, Q, terms]
    tilt = (
        model.penalty_slope(descent.z)[:, :devices, None] + grid.arrivals.factor * phases.shape[1]
    )
    upper = model.upper[:, :devices, None]

    def cost(d: Tensor, s: Tensor, q: Tensor) -> Tensor:
        moved = d[..., None] * s
        return (moved.log1p() - d[..., None] * q / (1 + moved)).sum(-1) + d * tilt

    def score(d: Tensor, s: Tensor, q: Tensor) -> Tensor:
        """One round of Fisher scoring, which is exact for one term with no prior or mean."""
        t = 1 + d[..., None] * s
        slope = ((s - q / t) / t).sum(-1) + tilt
        return d - slope / ((s / t * (s / t + 2 * grid.arrivals.factor)).sum(-1) + 1e-60)

    with torch.no_grad():
        d = torch.zeros_like(s[..., 0])
        for _ in range(_SCORING_ROUNDS):
            aim = score(d, s, q)
            d = aim.clamp(min=0).minimum(upper)
        # A device that no candidate would wake keeps the one that comes nearest.
        costs = torch.where(d > 0, cost(d, s, q), -aim * s.sum(-1))
        best = costs.argmin(-1)
        here, there = choice.candidate[..., None], best[..., None]
        switching = (costs.gather(-1, there) < costs.gather(-1, here) - 1e-9)[..., 0]
        best = best.where(switching, choice.candidate)

    def at(values: Tensor, candidate: Tensor) -> Tensor:
        return values.take_along_dim(candidate[..., None, None], 2)

    s_new, q_new, value = at(s, best), at(q, best), torch.zeros_like(upper)
    for _ in range(_SCORING_ROUNDS):
        value = score(value, s_new, q_new).clamp(min=0).minimum(upper)
    active = activity > 0
    value = value[..., 0].where(switching & active, activity)
    phase = phases[..., 0].take_along_dim(best[:, None, :, None], 3)[..., 0]
    before = cost(activity[..., None], at(s, choice.candidate), at(q_now, choice.candidate))
    gain = (before - cost(value[..., None], s_new, q_new))[..., 0].detach()
    gain = gain.where(active & (switching | grid.arrivals.free_phase), 0.0)
    rank = gain.argsort(-1, descending=True).argsort(-1)

    def changed(which: Tensor) -> Choice:
        return Choice(
            best.where(which, choice.candidate), phase.where(which[:, None], choice.phase)
        )

    taken, settled = ~active, torch.zeros_like(gain[:, :1], dtype=torch.bool)
    result = descent
    for limit in _CHANGING:
        which = ~active | ((gain > 0) & (rank < (limit or devices)))
        z = torch.cat([value.where(which, activity), powers], 1)
        trial = parallel.advance(Likelihood(), chosen_model(grid, changed(which)), descent, z)
        accepted = (trial.trust >= descent.trust) & ~settled
        result = result._replace(
            z=where_blocks(accepted[:, 0], trial.z, result.z),
            **where_blocks(accepted[:, 0], trial.fit, result.fit)._asdict(),
        )
        taken, settled = which.where(accepted, taken), settled | accepted
        if has_values(settled) and not torch.jit.is_tracing() and settled.all():
            break
    # A change that gains δ matters about as much as a step of √δ.
    size = (
        gain.clamp(min=0)
        .sqrt()
        .minimum(value.maximum(activity).detach() if model.known_gains else gain + 1)
    )
    result = result._replace(velocity=descent.velocity, trust=descent.trust)
    return result, changed(taken), size.where(taken, 0.0).amax(-1)


def step_alone(grid: Grid, z: Tensor, choice: Choice, device: int) -> tuple[Tensor, Choice, Tensor]:
    """The exact minimum over one device's activity, candidate and phases, and how far it moved."""
    model, arrivals = grid.model, grid.arrivals
    here, blocks = slice(device, device + 1), len(z)
    without = z.slice_scatter(torch.zeros_like(z[:, here]), 1, device, device + 1)
    current = chosen_model(grid, choice)
    root = inverse_root(current.sigma(without))[:, None]
    columns = (grid.columns[:, device, :, None] * grid.turns[0].mT[:, None]).flatten(1, 2)
    whitened = amplitude(model.gains[:, None, :, here, None]) * columns[:, :, None] @ root.mT
    gram = whitened.conj() @ whitened.mT  # [B, Q, J, T, T]
    if arrivals.means is None:
        power = whitened.conj() @ root @ model.covariance[:, None] @ root.mH @ whitened.mT
        phase = torch.ones_like(gram[..., 0, 0])
    else:
        seen = whitened.conj() @ root @ current.residual(without)[:, None]
        mean = arrivals.means[:, None, :, here]
        aim = (seen @ mean.mH)[..., 0, 0]
        phase = _direction(aim) if arrivals.free_phase else torch.ones_like(aim)
        power = energy(seen + phase[..., None, None] * mean)[..., None].to(gram)
    tilt = model.penalty_slope(z)[:, here] + arrivals.factor * gram.shape[2]
    tilt, upper = (
        part.repeat_interleave(gram.shape[1], 0) for part in (tilt, model.upper[:, here])
    )
    value, cost, size = steps.best_activity(gram.flatten(0, 1), power.flatten(0, 1), tilt, upper)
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
