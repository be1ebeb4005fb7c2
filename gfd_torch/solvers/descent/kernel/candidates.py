"""One device's step under a signal model: its activity, its candidate and its phases.

The mathematics is in `solvers.descent.candidates`. A pass over all devices takes each one out of
the model and puts back its best candidate. The passes between those keep the candidates.
"""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel import offsets, rician, taps
from gfd_torch.solvers.descent.kernel.linalg import rebuild_inverse
from gfd_torch.solvers.descent.kernel.steps import NEAR, best_step, line_cost
from gfd_torch.solvers.descent.kernel.workspace import Settings, SignalSpace, Workspace
from gfd_torch.solvers.vector.compiler import compiled, inlined, merged
from gfd_torch.solvers.vector.simd import add_outer, combine_rows, weighted_dot


@compiled
def begin(work: Workspace, space: SignalSpace, block: int, activity: np.ndarray) -> None:
    space.block[0] = block
    for n in range(len(activity)):
        shift = work.first_atom[n] // work.taps % space.shifts
        space.candidates[block, n] = shift * space.offsets
        for j in range(space.phases.shape[1]):
            space.phases[n, j] = 1
        if space.offsets > 1:
            offsets.turn(work, space, work.first_atom[n], 0)
        # Capon's estimate was made at no offset, and knows nothing of a phase.
        if space.offsets > 1 or space.factor:
            activity[n], work.near[n] = 0.0, False


@inlined
def _adopt(work: Workspace, space: SignalSpace, n: int, candidate: int) -> None:
    """For a device that is out of the model."""
    if candidate != space.candidates[space.block[0], n]:
        space.candidates[space.block[0], n] = candidate
        shift, offset = divmod(candidate, space.offsets)
        work.first_atom[n] = (n * space.shifts + shift) * work.taps
        if space.offsets > 1:
            offsets.turn(work, space, work.first_atom[n], offset)


@inlined
def _measure(work: Workspace, space: SignalSpace, n: int, value: float) -> None:
    """The filters, s and q of each tap at each AP, for a device at activity `value`."""
    for j in range(len(work.inverse)):
        for t in range(work.taps):
            atom, term = work.first_atom[n] + t, j * work.taps + t
            u, gain = space.filters[term], work.gains[atom, j]
            combine_rows(u, work.atoms[atom, j], work.inverse[j])
            work.s[term] = gain * weighted_dot(work.atoms[atom, j], u, work.ones)
            scale = math.sqrt(gain)
            for k in range(len(u)):
                u[k] = complex(u[k].real * scale, u[k].imag * scale)
            if space.factor:
                work.q[term] = rician.power_with_mean(work, space, n, j, value)
            else:
                work.q[term] = weighted_dot(u, u, work.spectrum[j])
    work.products[0] += len(work.s)


@inlined
def _headroom(s: np.ndarray, q: np.ndarray, tilt: float) -> float:
    """The slope at the present activity, over the square root of the information."""
    slope, information = tilt, 1e-200
    for k in range(len(s)):
        slope += s[k] - q[k]
        information += s[k] * s[k]
    return slope / math.sqrt(information)


@inlined
def _minimum(
    s: np.ndarray, q: np.ndarray, tilt: float, factor: float, value: float, settings: Settings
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
            slope, information = tilt, 1e-200
            for k in range(len(s)):
                t = max(1 + d * s[k], 1e-100)
                slope += (s[k] - q[k] / t) / t
                information += s[k] / t * (s[k] / t + 2 * factor)
            d = min(max(d - slope / information, -value), high)
        change = line_cost(d, s, q, tilt, 0.0)
        if change < 0:
            return d, change
        exact = True
    d = best_step(s, q, tilt, 0.0, -value, high, exact)
    return d, line_cost(d, s, q, tilt, 0.0)


@compiled
def _try(
    work: Workspace, settings: Settings, space: SignalSpace, n: int, tilt: float, value: float
) -> tuple[float, float]:
    """As `_minimum`, for the present candidate. An idle device that would stay so is given its
    headroom in place of the change, which ranks it after every candidate that would wake."""
    _measure(work, space, n, value)
    headroom = _headroom(work.s, work.q, tilt)
    if settings.fast and value == 0 and headroom >= 0 and tilt >= 0:
        return 0.0, headroom
    for j in range(len(work.inverse) if work.taps > 1 else 0):
        taps.separate(work, space, work.first_atom[n], j)
    d, change = _minimum(work.s, work.q, tilt, space.factor, value, settings)
    return d, change if value > 0 or d > 0 else max(headroom, 0.0)


@compiled
def _move(
    work: Workspace,
    settings: Settings,
    space: SignalSpace,
    n: int,
    d: float,
    mirrored: bool,
    activity: np.ndarray,
    powers: np.ndarray,
) -> bool:
    """Takes the step that was last measured. Returns False if precision ran out."""
    activity[n] = min(max(activity[n] + d, 0.0), settings.upper)
    for j in range(len(work.inverse)):
        for term in range(j * work.taps, (j + 1) * work.taps):
            t, u = max(1 + d * work.s[term], 1e-300), space.filters[term]
            work.drift[j] += max(t, 1 / t) - 1
            if mirrored:
                offsets.mirror(work, space, j, term, d / t)
            add_outer(work.inverse[j], -d / t, u, u)
        if space.factor:
            rician.subtract_mean(work, space, n, j, d)
        if not work.drift[j] < settings.drift_limit:
            if not rebuild_inverse(work, j, activity, powers[j]) < settings.condition_limit:
                return False
            if mirrored:
                offsets.rebuild_forms(work, space)
    work.products[0] += len(work.s)
    return True


@compiled
def _best_offset(
    work: Workspace, settings: Settings, space: SignalSpace, n: int, tilt: float
) -> int:
    """The best candidate by a scan of each shift."""
    best, least = 0, math.inf
    for shift in range(space.shifts):
        offsets.scan(work, space, n, (n * space.shifts + shift) * work.taps)
        for f in range(space.offsets):
            s, q = space.terms[0, f], space.terms[1, f]
            change = _headroom(s, q, tilt)
            if change < 0:
                change = _minimum(s, q, tilt, space.factor, 0.0, settings)[1]
            if change < least:
                best, least = shift * space.offsets + f, change
    return best


@inlined
def _stays_idle(work: Workspace, space: SignalSpace, n: int, tilt: float, everyone: bool) -> bool:
    """The common case, kept short: no shift would wake an idle device, which keeps the nearest."""
    own, least = n * space.shifts * work.taps, math.inf
    start = own if everyone else work.first_atom[n]
    nearest, stop = start, own + space.shifts * work.taps if everyone else start + 1
    for first in range(start, stop, work.taps):
        slope, information = tilt, 1e-200
        for j in range(len(work.inverse)):
            for atom in range(first, first + work.taps):
                u, gain = work.solved[j], work.gains[atom, j]
                combine_rows(u, work.atoms[atom, j], work.inverse[j])
                s = gain * weighted_dot(work.atoms[atom, j], u, work.ones)
                slope += s - gain * weighted_dot(u, u, work.spectrum[j])
                information += s * s
        work.products[0] += len(work.s)
        if slope < 0:
            return False
        if slope * slope < least * information:
            nearest, least = first, slope * slope / information
    work.first_atom[n], work.near[n] = nearest, least < NEAR**2
    space.candidates[space.block[0], n] = (nearest - own) // work.taps
    return True


@merged
def step(
    work: Workspace,
    settings: Settings,
    space: SignalSpace,
    n: int,
    tilt: float,
    everyone: bool,
    activity: np.ndarray,
    powers: np.ndarray,
) -> float:
    """Returns how far the device moved, or -1 if precision ran out."""
    simple = settings.fast and space.offsets == 1 and not space.factor and tilt >= 0
    if simple and activity[n] == 0 and _stays_idle(work, space, n, tilt, everyone):
        return 0.0
    return _step(work, settings, space, n, tilt, everyone, activity, powers)


@merged
def _step(
    work: Workspace,
    settings: Settings,
    space: SignalSpace,
    n: int,
    tilt: float,
    everyone: bool,
    activity: np.ndarray,
    powers: np.ndarray,
) -> float:
    before, old = activity[n], space.candidates[space.block[0], n]
    tilt += space.factor * len(powers)
    count = space.shifts * space.offsets if everyone else 1
    scans, gain = everyone and settings.fast and space.offsets > 1, 0.0
    d, change = _try(work, settings, space, n, tilt, before)
    size = 0.0
    for k in range(len(work.s)):
        size = max(size, work.s[k])
    if count > 1:
        if before > 0:
            # What keeping its candidate would give, counted from zero as the others will be.
            d, change = before + d, change - line_cost(-before, work.s, work.q, tilt, 0.0)
            if not _move(work, settings, space, n, -before, scans, activity, powers):
                return -1.0
        best, kept, measured = old, change, old if before == 0 else -1
        first = _best_offset(work, settings, space, n, tilt) if scans else 0
        for candidate in range(first, first + 1 if scans else count):
            if candidate != old:
                _adopt(work, space, n, candidate)
                measured = candidate
                its_step, its_change = _try(work, settings, space, n, tilt, 0.0)
                # A margin keeps rounding from passing a device to and fro.
                if its_change < change - 1e-12 - 1e-3 * settings.tol * min(abs(change), 1.0):
                    best, d, change = candidate, its_step, its_change
        _adopt(work, space, n, best)
        gain = min(kept, 0.0) - min(change, 0.0)
        if d > 0 and measured != best:
            _measure(work, space, n, 0.0)
            for j in range(len(powers) if work.taps > 1 else 0):
                taps.separate(work, space, work.first_atom[n], j)
    if d != 0 and not _move(work, settings, space, n, d, scans, activity, powers):
        return -1.0
    work.near[n] = activity[n] > 0 or change < NEAR
    # A change of candidate that gains δ matters about as much as a step of √δ.
    d = activity[n] - before
    if settings.upper < math.inf:
        return max(abs(d), min(math.sqrt(max(gain, 0.0)), max(before, activity[n])))
    return max(abs(d) * size / (1 + max(d, 0.0) * size), math.sqrt(max(gain, 0.0)))
