"""One device's step under a signal model: its activity, its candidate and its phases.

The mathematics is in `solvers.descent.candidates`. To try other candidates, a device is taken out
of the model, and the best is put back. The cyclic schedule tries all, and the fast one only the
alternatives that screening lists.
"""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel import rician, taps
from gfd_torch.solvers.descent.kernel.linalg import rebuild_inverse, solve_atom, whiten
from gfd_torch.solvers.descent.kernel.screening import choose
from gfd_torch.solvers.descent.kernel.steps import WORKING_SET_MARGIN, best_step, line_cost
from gfd_torch.solvers.descent.kernel.workspace import Settings, SignalSpace, Workspace
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.simd import add_outer, real_dot, weighted_dot


@inlined
def _load_candidate(work: Workspace, pilots: np.ndarray, n: int, candidate: int) -> None:
    choose(work, n, candidate)
    work.wanted[n] = True
    whiten(work, pilots, n, n + 1, True)


@inlined
def _measure(work: Workspace, space: SignalSpace, n: int, value: float) -> None:
    """The filters, s and q of each tap at each AP, for a device at activity `value`."""
    for j in range(len(work.inverse)):
        for t in range(work.taps):
            atom, term = n * work.taps + t, j * work.taps + t
            u, gain = space.filters[term], work.gains[atom, j]
            solved = work.solved[j, solve_atom(work, atom, j)]
            work.s[term] = gain * real_dot(work.atoms[atom, j], solved)
            scale = math.sqrt(gain)
            for k in range(len(u)):
                u[k] = complex(solved[k].real * scale, solved[k].imag * scale)
            if space.factor:
                work.q[term] = rician.power_with_mean(work, space, n, j, value)
            else:
                work.q[term] = weighted_dot(u, u, work.spectrum[j])


@inlined
def _normalised_slope(s: np.ndarray, q: np.ndarray, linear_term: float) -> float:
    """The slope at the present activity, over the square root of the information."""
    slope, information = linear_term, 1e-200
    for k in range(len(s)):
        slope += s[k] - q[k]
        information += s[k] * s[k]
    return slope / math.sqrt(information)


@inlined
def _minimum(
    s: np.ndarray,
    q: np.ndarray,
    linear_term: float,
    factor: float,
    value: float,
    settings: Settings,
) -> tuple[float, float]:
    """The best step from `value`, and the change in the objective."""
    high = settings.upper - value
    if high == math.inf and len(s) > 1:  # past every term's own minimum, f only rises
        high = 0.0
        for k in range(len(s)):
            high = max(high, (q[k] - s[k]) / max(s[k] * s[k], 1e-200))
    exact = not settings.fast
    if settings.fast and factor and len(s) > 1:
        # Fisher scoring as in `best_step`, but a mean adds 2κ s to the information.
        d = 0.0
        for _ in range(3):
            slope, information = linear_term, 1e-200
            for k in range(len(s)):
                t = max(1 + d * s[k], 1e-100)
                slope += (s[k] - q[k] / t) / t
                information += s[k] / t * (s[k] / t + 2 * factor)
            d = min(max(d - slope / information, -value), high)
        change = line_cost(d, s, q, linear_term, 0.0)
        if change < 0:
            return d, change
        exact = True
    d = best_step(s, q, linear_term, 0.0, -value, high, exact)
    return d, line_cost(d, s, q, linear_term, 0.0)


@compiled
def _evaluate_candidate(
    work: Workspace,
    settings: Settings,
    space: SignalSpace,
    n: int,
    linear_term: float,
    value: float,
) -> tuple[float, float]:
    """As `_minimum`, for the present candidate. For an idle device that would stay idle, the
    normalised slope replaces the change. That ranks it after every candidate that would wake."""
    _measure(work, space, n, value)
    normalised_slope = _normalised_slope(work.s, work.q, linear_term)
    if settings.fast and value == 0 and normalised_slope >= 0 and linear_term >= 0:
        return 0.0, normalised_slope
    stays_at_bound = (
        value == settings.upper and normalised_slope <= 0 and not space.alternative_counts[n]
    )
    if settings.fast and stays_at_bound and work.taps > 1:  # which spares it the eigenvectors
        return 0.0, 0.0
    for j in range(len(work.inverse) if work.taps > 1 else 0):
        taps.separate(work, space, n * work.taps, j)
    d, change = _minimum(work.s, work.q, linear_term, space.factor, value, settings)
    return d, change if value > 0 or d > 0 else max(normalised_slope, 0.0)


@compiled
def _move(
    work: Workspace,
    settings: Settings,
    space: SignalSpace,
    n: int,
    d: float,
    activity: np.ndarray,
    powers: np.ndarray,
) -> bool:
    """Takes the step that was last measured. Returns False if precision ran out."""
    activity[n] = min(max(activity[n] + d, 0.0), settings.upper)
    for j in range(len(work.inverse)):
        for term in range(j * work.taps, (j + 1) * work.taps):
            t, u = max(1 + d * work.s[term], 1e-300), space.filters[term]
            work.drift[j] += max(t, 1 / t) - 1
            add_outer(work.inverse[j], -d / t, u, u)
        if space.factor:
            rician.subtract_mean(work, space, n, j, d)
        if work.drift[j] < settings.drift_limit:
            continue
        if not rebuild_inverse(work, j, activity, powers[j]) < settings.condition_limit:
            return False
    return True


@compiled
def step(
    work: Workspace,
    settings: Settings,
    space: SignalSpace,
    pilots: np.ndarray,
    n: int,
    linear_term: float,
    activity: np.ndarray,
    powers: np.ndarray,
) -> float:
    """Returns how far the device moved, or -1 if precision ran out."""
    before, old = activity[n], work.chosen[n]
    linear_term += space.factor * len(powers)
    count = (
        space.alternative_counts[n] if settings.fast else len(work.slopes) * (len(work.slopes) > 1)
    )
    d, change = _evaluate_candidate(work, settings, space, n, linear_term, before)
    space.alternative_counts[n], gain = 0, 0.0
    size = 0.0
    for k in range(len(work.s)):
        size = max(size, work.s[k])
    if count:
        if before > 0:
            # What keeping its candidate would give, counted from zero as the others will be.
            d, change = before + d, change - line_cost(-before, work.s, work.q, linear_term, 0.0)
            if not _move(work, settings, space, n, -before, activity, powers):
                return -1.0
        best, kept, measured = old, change, old if before == 0 else -1
        for k in range(count):
            candidate = space.alternatives[n, k] if settings.fast else k
            if candidate != old:
                _load_candidate(work, pilots, n, candidate)
                measured = candidate
                its_step, its_change = _evaluate_candidate(
                    work, settings, space, n, linear_term, 0.0
                )
                # The margin stops rounding errors from switching between two equal candidates.
                if its_change < change - 1e-12 - 1e-3 * settings.tol * min(abs(change), 1.0):
                    best, d, change = candidate, its_step, its_change
        _load_candidate(work, pilots, n, best)
        gain = min(kept, 0.0) - min(change, 0.0)
        if d > 0 and measured != best:
            _measure(work, space, n, 0.0)
            for j in range(len(powers) if work.taps > 1 else 0):
                taps.separate(work, space, n * work.taps, j)
    if d != 0 and not _move(work, settings, space, n, d, activity, powers):
        return -1.0
    work.in_working_set[n] = activity[n] > 0 or change < WORKING_SET_MARGIN
    # A change of candidate that gains δ matters about as much as a step of √δ.
    d = activity[n] - before
    if settings.upper < math.inf:
        return max(abs(d), min(math.sqrt(max(gain, 0.0)), max(before, activity[n])))
    return max(abs(d) * size / (1 + max(d, 0.0) * size), math.sqrt(max(gain, 0.0)))
