"""Every device's slope at once, to find the few that could move.

A slope is a quadratic form in the device's column, with one Hermitian matrix for each AP. That
takes half of one product, on pilots that need no whitening. Screening only proposes: each step is
then measured in the whitened basis.
"""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel import offsets, rician
from gfd_torch.solvers.descent.kernel.workspace import SignalSpace, Workspace
from gfd_torch.solvers.descent.problem import GROUP_SPARSITY, LEAST_SQUARES, START_MARGIN
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.hermitian import gram
from gfd_torch.solvers.vector.prior import prior_slope
from gfd_torch.solvers.vector.simd import multiply, quadratic_forms, real_dot


@compiled
def _capon_form(work: Workspace, j: int, form: np.ndarray) -> None:
    """Negative for a column along which S has more than its typical power."""
    gram(form, START_MARGIN, work.basis.whitener[j], work.basis.whitener[j], False)
    for k in range(len(form)):
        form[k, k] -= 1 / work.basis.level[j]


@compiled
def _slope_form(work: Workspace, space: SignalSpace | None, j: int, form: np.ndarray) -> float:
    """Σ⁻¹ - Σ⁻¹SΣ⁻¹, or its like for another criterion. Returns the size of a typical slope."""
    length, whitener = work.length, work.basis.whitener[j]
    solved, rest = work.scratch.panels[0], work.scratch.panels[1]
    if work.settings.criterion == LEAST_SQUARES:
        for k in range(length):
            for m in range(length):
                form[k, m] = work.model.inverse[j, k, m].conjugate()
        return work.basis.level[j]
    multiply(solved[:length], 1.0, work.model.inverse[j].T, False, whitener, False)
    sparse, trace = work.settings.criterion == GROUP_SPARSITY, 0.0
    for k in range(length):
        trace += real_dot(whitener[k], solved[k])
        kept, power = 0.0 if sparse else 1.0, work.basis.spectrum[j, k].real
        if space is not None and space.factor:
            power = 0.0
        for m in range(length):
            w, u = whitener[k, m], solved[k, m]
            rest[k, m] = complex(kept * w.real - power * u.real, kept * w.imag - power * u.imag)
    gram(form, 1.0, rest[:length], solved[:length], False)
    if sparse:
        for k in range(length):
            form[k, k] += 1
        return 1.0
    if space is not None and space.factor:
        rician.complete_form(work, space, j, form)
    return trace / length


@compiled
def _add_slopes(work: Workspace, j: int, rows: int) -> None:
    """For each pilot at each delay."""
    delays, choices = work.signal.delays, work.signal.choices
    out, gains, factor = work.screen.values, work.links.gains[j], 2 * work.signal.tap_powers[0]
    for delay in range(delays):
        quadratic_forms(out, work.screen.form[delay:, delay:], work.pilots.columns[:rows])
        for choice in range(choices):
            slopes = work.screen.slopes[choice * delays + delay]
            for n in range(len(slopes)):
                pilot = n * choices + choice
                slopes[n] += factor * gains[n] * work.pilots.energy[pilot] * out[pilot].real


@compiled
def screen(work: Workspace, space: SignalSpace | None, rows: int, starting: bool) -> None:
    """Fills `slopes` and `weak_slope`, for pilots with that many rows. At the start, where there is
    no model yet, a slope stands for Capon's estimate."""
    aps, length, form = work.aps, work.length, work.screen.form[: work.length]
    for n in range(work.devices):
        work.links.weak_slope[n] = work.screen.slope_variance[n] = 0
    for slopes in work.screen.slopes:
        for n in range(len(slopes)):
            slopes[n] = 0
    for j in range(aps):
        typical = 1 / work.basis.level[j]
        if starting:
            _capon_form(work, j, form)
        else:
            typical = _slope_form(work, space, j, form)
        for k in range(length):  # the forms count this triangle twice
            form[k, k] = form[k, k].real / 2
            for m in range(max(k - 8, 0), k):
                form[k, m] = 0
        simple = True
        if space is not None:
            simple = space.offsets == 1 and work.signal.taps == 1
            if not simple:
                offsets.add_slopes(work, space, j, rows)
            if space.factor and not starting:
                rician.add_slopes(work, space, j, rows)
        if simple:
            _add_slopes(work, j, rows)
        for n in range(work.devices):
            power = work.links.gains[j, n] * work.pilots.energy[n * work.signal.choices]
            work.screen.slope_variance[n] += (power * typical) ** 2
            if work.links.is_weak[j, n] and not starting:
                work.links.weak_slope[n] += 2 * power * work.screen.values[n].real


@inlined
def steepest(work: Workspace, n: int, other_than: int) -> int:
    best, least = 0, math.inf
    for candidate in range(len(work.screen.slopes)):
        if work.screen.slopes[candidate, n] < least and candidate != other_than:
            best, least = candidate, work.screen.slopes[candidate, n]
    return best


@inlined
def choose(work: Workspace, n: int, candidate: int) -> None:
    """For a device that is out of the model."""
    if candidate != work.signal.chosen[n]:
        work.signal.chosen[n] = candidate
        for j in range(work.aps):
            work.atoms.is_made[n, j] = False


@compiled
def update_working_set(
    work: Workspace, space: SignalSpace | None, activity: np.ndarray, margin: float
) -> None:
    """Keeps each device in the working set unless its slope holds it firmly at a bound. An idle
    one takes its steepest candidate, and an active one is given alternatives to try."""
    for n in range(len(activity)):
        linear_term = -prior_slope(work.prior, activity, n)
        slope_margin = margin * math.sqrt(work.screen.slope_variance[n])
        if space is not None and activity[n] == 0:
            choose(work, n, steepest(work, n, -1))
        slope = work.screen.slopes[work.signal.chosen[n], n] + linear_term
        # A prior that favours activity can put a second minimum at the top.
        is_held_idle = (activity[n] == 0) & (slope > slope_margin) & (linear_term >= 0)
        is_held_active = (activity[n] >= work.settings.upper) & (slope < -slope_margin)
        work.screen.in_working_set[n] = not (is_held_idle | is_held_active)
        if space is not None:
            _list_alternatives(work, space, n, activity[n], linear_term, slope_margin)
        work.atoms.wanted[n] = work.screen.in_working_set[n]


@inlined
def _list_alternatives(
    work: Workspace,
    space: SignalSpace,
    n: int,
    value: float,
    linear_term: float,
    margin: float,
) -> None:
    """Those of the two steepest candidates, and of the offsets on either side, towards which the
    objective falls."""
    alternatives, own, count = space.alternatives[n], work.signal.chosen[n], 0
    slopes = work.screen.slopes
    if value > 0 and len(slopes) > 1:
        cutoff = margin / 2 + (-linear_term if space.factor else min(slopes[own, n], -linear_term))
        first = steepest(work, n, own)
        kept, slopes[first, n] = slopes[first, n], math.inf
        second = steepest(work, n, own) if len(slopes) > 2 else own
        slopes[first, n] = kept
        shift = own - own % space.offsets
        below, above = shift + (own - 1) % space.offsets, shift + (own + 1) % space.offsets
        for candidate in (first, below, above, second):
            wanted = candidate != own and slopes[candidate, n] < cutoff
            for k in range(count):
                wanted &= candidate != alternatives[k]
            if wanted:
                alternatives[count] = candidate
                count += 1
    space.alternative_counts[n] = count
    work.screen.in_working_set[n] |= count > 0 or (value > 0 and space.factor > 0)
