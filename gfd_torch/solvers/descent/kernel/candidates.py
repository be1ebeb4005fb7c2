"""One device's step under a signal model: its activity, its candidate and its phases.

The mathematics is in `solvers.descent.candidates`. To try other candidates, a device is taken out
of the model, and the best is put back. The cyclic schedule tries all, and the fast one only the
alternatives that screening lists.
"""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel import rician, steps, taps
from gfd_torch.solvers.descent.kernel.linalg import rebuild_inverse, solve_atom, whiten
from gfd_torch.solvers.descent.kernel.screening import choose
from gfd_torch.solvers.descent.kernel.steps import FAILED, best_step, line_cost
from gfd_torch.solvers.descent.kernel.workspace import Block, SignalSpace, Workspace
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.simd import add_outer, real_dot, weighted_dot


@inlined
def is_needed(work: Workspace, space: SignalSpace, n: int) -> bool:
    """Whether the device has more to decide than its activity, or more than one term at an AP."""
    has_alternatives = space.alternative_counts[n] > 0 or not work.settings.fast
    return has_alternatives or work.signal.taps > 1 or space.factor != 0


@inlined
def _load_candidate(work: Workspace, pilots: np.ndarray, n: int, candidate: int) -> None:
    choose(work, n, candidate)
    work.atoms.wanted[n] = True
    whiten(work, pilots, n, n + 1, True)


@inlined
def _measure(work: Workspace, space: SignalSpace, n: int, value: float) -> None:
    """The filters, s and q of each tap at each AP, for a device at activity `value`."""
    for j in range(work.aps):
        for t in range(work.signal.taps):
            atom, term = n * work.signal.taps + t, j * work.signal.taps + t
            u, gain = space.filters[term], work.atoms.gains[atom, j]
            solved = work.model.solved[j, solve_atom(work, atom, j)]
            work.s[term] = gain * real_dot(work.atoms.rows[atom, j], solved)
            scale = math.sqrt(gain)
            for k in range(len(u)):
                u[k] = complex(solved[k].real * scale, solved[k].imag * scale)
            if space.factor:
                work.q[term] = rician.power_with_mean(work, space, n, j, value)
            else:
                work.q[term] = weighted_dot(u, u, work.basis.spectrum[j])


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
    work: Workspace, linear_term: float, factor: float, value: float
) -> tuple[float, float]:
    """The best step from `value`, and the change in the objective."""
    s, q, high = work.s, work.q, work.settings.upper - value
    if high == math.inf and len(s) > 1:  # past every term's own minimum, f only rises
        high = 0.0
        for k in range(len(s)):
            high = max(high, (q[k] - s[k]) / max(s[k] * s[k], 1e-200))
    exact = not work.settings.fast
    if work.settings.fast and factor and len(s) > 1:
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
    work: Workspace, space: SignalSpace, n: int, linear_term: float, value: float
) -> tuple[float, float]:
    """As `_minimum`, for the present candidate. For an idle device that would stay idle, the
    normalised slope replaces the change. That ranks it after every candidate that would wake."""
    _measure(work, space, n, value)
    fast, normalised_slope = work.settings.fast, _normalised_slope(work.s, work.q, linear_term)
    if fast and value == 0 and normalised_slope >= 0 and linear_term >= 0:
        return 0.0, normalised_slope
    stays_at_bound = value == work.settings.upper and normalised_slope <= 0
    if fast and stays_at_bound and work.signal.taps > 1 and not space.alternative_counts[n]:
        return 0.0, 0.0  # which spares it the eigenvectors
    taps.separate(work, space, n)
    d, change = _minimum(work, linear_term, space.factor, value)
    return d, change if value > 0 or d > 0 else max(normalised_slope, 0.0)


@compiled
def _move(work: Workspace, space: SignalSpace, block: Block, n: int, d: float) -> bool:
    """Takes the step that was last measured. Returns False if precision ran out."""
    block.activity[n] = min(max(block.activity[n] + d, 0.0), work.settings.upper)
    for j in range(work.aps):
        for term in range(j * work.signal.taps, (j + 1) * work.signal.taps):
            t, u = max(1 + d * work.s[term], 1e-300), space.filters[term]
            work.model.drift[j] += max(t, 1 / t) - 1
            add_outer(work.model.inverse[j], -d / t, u, u)
        if space.factor:
            rician.subtract_mean(work, space, n, j, d)
        if work.model.drift[j] < work.settings.drift_limit:
            continue
        if not rebuild_inverse(work, j, block.activity, block.powers[j]):
            return False
    return True


@inlined
def _margin(work: Workspace, space: SignalSpace, change: float) -> float:
    """What another candidate must gain, so that rounding cannot switch between two equal ones. That
    goes as the root of the change. Neighbouring offsets differ, and gain in small steps."""
    if space.offsets > 1:
        return 1e-12 + 1e-3 * work.settings.tol * min(abs(change), 1.0)
    return 1e-12 + 1e-2 * work.settings.tol * math.sqrt(abs(change))


@compiled
def step(work: Workspace, space: SignalSpace, block: Block, n: int, linear_term: float) -> float:
    """Returns how far the device moved, or FAILED if precision ran out."""
    activity, pilots = block.activity, block.pilots
    before, old, total = activity[n], work.signal.chosen[n], len(work.screen.slopes)
    linear_term += space.factor * work.aps
    count = space.alternative_counts[n] if work.settings.fast else total
    d, change = _evaluate_candidate(work, space, n, linear_term, before)
    space.alternative_counts[n], gain, size = 0, 0.0, 0.0
    for k in range(len(work.s)):
        size = max(size, work.s[k])
    if count and total > 1:
        if before > 0:
            # What keeping its candidate would give, counted from zero as the others will be.
            d, change = before + d, change - line_cost(-before, work.s, work.q, linear_term, 0.0)
            if not _move(work, space, block, n, -before):
                return FAILED
        best, kept, measured = old, change, old if before == 0 else -1
        for k in range(count):
            candidate = space.alternatives[n, k] if work.settings.fast else k
            if candidate != old:
                _load_candidate(work, pilots, n, candidate)
                measured = candidate
                its_step, its_change = _evaluate_candidate(work, space, n, linear_term, 0.0)
                if its_change < change - _margin(work, space, change):
                    best, d, change = candidate, its_step, its_change
        _load_candidate(work, pilots, n, best)
        gain = min(kept, 0.0) - min(change, 0.0)
        if d > 0 and measured != best:
            _measure(work, space, n, 0.0)
            taps.separate(work, space, n)
    if d != 0 and not _move(work, space, block, n, d):
        return FAILED
    work.screen.in_working_set[n] = activity[n] > 0 or change < steps.WORKING_SET_MARGIN
    # A change of candidate that gains δ matters about as much as a step of √δ.
    d = activity[n] - before
    if work.settings.upper < math.inf:
        return max(abs(d), min(math.sqrt(max(gain, 0.0)), max(before, activity[n])))
    return max(steps.relative_move(d, size), math.sqrt(max(gain, 0.0)))
