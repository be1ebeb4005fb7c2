"""Vector approximate message passing (VAMP) for multiple measurement vectors, tuned by EM.

A linear MMSE step and a denoiser pass each other an estimate of X, with one variance for all its
entries. The pilots are first rotated so that their rows are orthogonal, which makes the linear step
a scaling. Like AMP it is linear in the signal between scalar decisions, so that may be any F with
F Fᴴ equal to the sample covariance. The estimate is then of F's rows.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gfd_torch.solvers.iteration import iterate
from gfd_torch.solvers.linalg import add_diagonal, diagonal, energy, scale_rows
from gfd_torch.solvers.recovery.powers import TINY

# Keeps the estimates of idle devices out of the subnormal range, where a CPU is very slow.
_LEAST_BELIEF = 1e-15
# Neither the share of active devices nor the denoiser's mean derivative may reach 1.
_NEARLY_ONE = 0.99
# Eigenvectors have no derivative where eigenvalues meet, as those of orthogonal pilots do.
_SEPARATION = 1e-9


class _Data(NamedTuple):
    atoms: Tensor  # [B, N, L], rotated unit pilots
    conjugates: Tensor  # of those
    spectrum: Tensor  # [B, L], the energy of each row of the rotated pilot matrix
    signal: Tensor  # [B, L, r], rotated


class _State(NamedTuple):
    belief: Tensor  # [B, N]
    message: Tensor  # [B, N, r], to the linear step
    variance: Tensor  # [B, 1], of that message
    noise: Tensor  # [B, 1], with any interference
    shares: Tensor  # [B, C, 1], the prior probability of being active at each of C levels
    levels: Tensor  # [B, C, 1], the powers of those levels, or [B, 1, N] if the gains are known
    rows: Tensor  # [B, N, r], the last message to the denoiser
    tau: Tensor  # [B, 1], its variance
    shrink: Tensor  # [B, N]: the estimate is `rows` times this
    power: Tensor  # [B, N], the posterior mean of each row's power


class Settings(NamedTuple):
    num_antennas: int
    gain_levels: int
    damping: float
    max_iterations: int
    tol: float
    dtype: torch.dtype  # of the pilots and the messages; the variances are always double


def solve(
    atoms: Tensor, signal: Tensor, gains: Tensor | None, settings: Settings, estimates: bool
) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
    """The answer, the iteration counts and the convergence flags. The answer has each device's
    probability, its power and, with `estimates`, its row. `gains` are for unit pilots."""

    def finish(_: _Data, state: _State) -> tuple[Tensor, ...]:
        rows = [scale_rows(state.rows, state.shrink)] if estimates else []
        return state.belief, state.power, *rows

    data = _rotated(atoms, signal, settings.dtype)
    step = partial(_step, settings=settings, learns_gains=gains is None)
    start = _begin(data, gains, settings.gain_levels)
    return iterate(step, data, start, settings.max_iterations, settings.tol, finish)


def _rotated(atoms: Tensor, signal: Tensor, dtype: torch.dtype) -> _Data:
    gram = atoms.mT @ atoms.conj()
    apart = _SEPARATION * torch.arange(1, gram.shape[-1] + 1, device=gram.device).double()
    spectrum, basis = torch.linalg.eigh(add_diagonal(gram, apart))
    rotated = (atoms @ basis.conj()).to(dtype)
    return _Data(rotated, rotated.conj_physical(), spectrum, (basis.mH @ signal).to(dtype))


def _begin(data: _Data, gains: Tensor | None, gain_levels: int) -> _State:
    """Starts from half as many active devices as pilot symbols, which share the power received."""
    blocks, devices, length = data.atoms.shape
    received = energy(data.signal).double().sum(-1, keepdim=True)
    variance, share = (received + 1) / devices, min(length / devices, 1) / 2
    if gains is None:
        decades = torch.arange(gain_levels, device=variance.device).double()
        levels = variance[..., None] / share / 10 ** decades[:, None]
    else:
        levels = gains[:, None]
    nothing, one = variance.new_zeros(blocks, devices), torch.ones_like(variance)
    message = data.signal.new_zeros(blocks, devices, data.signal.shape[-1])
    shares = torch.full_like(levels[..., :1], share / levels.shape[1])
    return _State(nothing, message, variance, one, shares, levels, message, one, nothing, nothing)


class _Observation(NamedTuple):
    """The linear step's message: each row of X in noise."""

    rows: Tensor  # [B, N, r]
    tau: Tensor  # [B, 1], the variance of that noise
    antennas: Tensor  # [B, 1], how many independent samples of it a row holds
    noise: Tensor  # [B, 1], the new estimate of the noise on the signal


def _linear_step(data: _Data, state: _State, num_antennas: int) -> _Observation:
    (_, devices, length), spectrum = data.atoms.shape, data.spectrum
    residual = data.signal.baddbmm(data.atoms.mT, state.message, alpha=-1)
    misfit, noise = energy(residual).double(), state.noise
    for _ in range(3):  # EM's fixed point, in the form that reaches it sooner
        weights = 1 / (state.variance * spectrum + noise)
        expected = weights.sum(-1, keepdim=True)
        noise = (noise * (weights.square() * misfit).sum(-1, keepdim=True) / expected).clamp(min=1)
    weights = 1 / (state.variance * spectrum + noise)
    precision = (spectrum * weights).sum(-1, keepdim=True) / devices
    filtered = scale_rows(residual, weights / precision)

    # Its variance is 1 / precision - variance. Scaling that by the power seen over the power
    # expected keeps it true when the incoming variance is not.
    seen = scale_rows(filtered, spectrum.sqrt())
    gram = (seen.mH @ seen).to(torch.cdouble)
    total = diagonal(gram).sum(-1, keepdim=True)
    tau = total / devices * (1 - state.variance * precision)
    # The power of an idle row has a relative variance of 1 / M if the residual is white. One that a
    # few strong devices dominate scatters it more, and would turn idle devices on by the hundred.
    scatter = energy(gram).sum(-1, keepdim=True) / total.square().clamp(min=TINY) - 1 / length
    return _Observation(
        state.message.baddbmm(data.conjugates, filtered),
        tau.clamp(min=1),
        1 / scatter.clamp(min=1 / num_antennas),
        noise,
    )


def _step(
    data: _Data, state: _State, settings: Settings, learns_gains: bool
) -> tuple[_State, Tensor]:
    """One iteration, and how far it moved."""
    seen = _linear_step(data, state, settings.num_antennas)
    observed, tau = energy(seen.rows).double()[:, None], seen.tau[..., None]
    wiener = state.levels / (state.levels + tau)
    llr = seen.antennas[..., None] * (observed / tau * wiener - (state.levels / tau).log1p())
    odds = state.shares / (1 - state.shares.sum(1, keepdim=True))
    beliefs = pad(llr + odds.log(), (0, 0, 0, 1)).softmax(1)[:, :-1].clamp(min=_LEAST_BELIEF)
    shrink = (beliefs * wiener).sum(1)
    doubt = (beliefs * wiener.square()).sum(1) - shrink.square()
    derivative = (shrink + doubt * (observed / tau)[:, 0]).mean(-1, keepdim=True)
    derivative = derivative.clamp(max=_NEARLY_ONE)
    powers = beliefs * wiener * (wiener * observed + tau)

    shares, levels = beliefs.mean(-1, keepdim=True), state.levels
    shares = shares.clamp(min=1e-3 / beliefs.shape[-1])
    shares = shares * (_NEARLY_ONE / shares.sum(1, keepdim=True)).clamp(max=1)
    if learns_gains:  # a level that is lost in the scatter of the noise would take in everyone
        levels = powers.sum(-1, keepdim=True) / beliefs.sum(-1, keepdim=True)
        levels = levels.maximum(tau / settings.num_antennas**0.5)

    damping, belief = settings.damping, beliefs.sum(1).clamp(max=1)
    extrinsic = damping * (shrink - derivative) / (1 - derivative)
    new = _State(
        belief,
        scale_rows(seen.rows, extrinsic).add_(state.message, alpha=1 - damping),
        state.variance.lerp(seen.tau * derivative / (1 - derivative), damping),
        seen.noise,
        shares,
        levels,
        seen.rows,
        seen.tau,
        shrink,
        powers.sum(1),
    )
    # While a strong device is still being cancelled, τ falls and no belief moves.
    tau_change = (seen.tau / state.tau).log().abs()[:, 0]
    return new, (belief - state.belief).abs().amax(1).maximum(tau_change)
