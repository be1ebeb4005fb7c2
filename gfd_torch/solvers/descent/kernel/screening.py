"""Every device's slope at once, to find the few that could move.

A slope is a quadratic form in the device's column, with one Hermitian matrix for each AP. That
takes half of one product, on pilots that need no whitening. Screening only proposes: each step is
then measured in the whitened basis.
"""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel import offsets, rician
from gfd_torch.solvers.descent.kernel.workspace import Settings, SignalSpace, Workspace
from gfd_torch.solvers.descent.problem import GROUP_SPARSITY, LEAST_SQUARES, START_MARGIN
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.hermitian import gram
from gfd_torch.solvers.vector.prior import Terms, prior_slope
from gfd_torch.solvers.vector.simd import multiply, quadratic_forms, real_dot


@compiled
def _capon_form(work: Workspace, j: int, form: np.ndarray) -> None:
    """Negative for a column along which S has more than its typical power."""
    gram(form, START_MARGIN, work.whitener[j], work.whitener[j], False)
    for k in range(len(form)):
        form[k, k] -= 1 / work.level[j]


@compiled
def _slope_form(
    work: Workspace, settings: Settings, space: SignalSpace | None, j: int, form: np.ndarray
) -> float:
    """Σ⁻¹ - Σ⁻¹SΣ⁻¹, or its like for another criterion. Returns the size of a typical slope."""
    length, whitener, solved, rest = len(form), work.whitener[j], work.panels[0], work.panels[1]
    if settings.criterion == LEAST_SQUARES:
        for k in range(length):
            for m in range(length):
                form[k, m] = work.inverse[j, k, m].conjugate()
        return work.level[j]
    multiply(solved[:length], 1.0, work.inverse[j].T, False, whitener, False)
    sparse, trace = settings.criterion == GROUP_SPARSITY, 0.0
    for k in range(length):
        trace += real_dot(whitener[k], solved[k])
        kept, power = 0.0 if sparse else 1.0, work.spectrum[j, k].real
        if space is not None:  # noqa: SIM102  (numba drops a branch only on a test of its own)
            if space.factor:
                power = 0.0
        for m in range(length):
            w, u = whitener[k, m], solved[k, m]
            rest[k, m] = complex(kept * w.real - power * u.real, kept * w.imag - power * u.imag)
    gram(form, 1.0, rest[:length], solved[:length], False)
    for k in range(length if sparse else 0):
        form[k, k] += 1
    if space is not None:  # noqa: SIM102
        if space.factor:
            rician.complete_form(work, space, j, form)
    return 1.0 if sparse else trace / length


@compiled
def _add_slopes(work: Workspace, j: int, rows: int) -> None:
    """For each pilot at each delay."""
    delays, choices, out, gains = work.delays, work.choices, work.forms, work.link_gains[j]
    for delay in range(delays):
        quadratic_forms(out, work.form[delay:, delay:], work.columns[:rows])
        for choice in range(choices):
            slopes, factor = work.slopes[choice * delays + delay], 2 * work.tap_powers[0]
            for n in range(len(slopes)):
                pilot = n * choices + choice
                slopes[n] += factor * gains[n] * work.per_pilot[0, pilot] * out[pilot].real


@compiled
def screen(
    work: Workspace, settings: Settings, space: SignalSpace | None, rows: int, starting: bool
) -> None:
    """Fills `slopes` and `weak_slope`, for pilots with that many rows. At the start, where there is
    no model yet, a slope stands for Capon's estimate."""
    (aps, length), form = work.inverse.shape[:2], work.form[: work.inverse.shape[1]]
    for n in range(len(work.in_working_set)):
        work.weak_slope[n] = work.slope_variance[n] = 0
    for slopes in work.slopes:
        for n in range(len(slopes)):
            slopes[n] = 0
    for j in range(aps):
        typical = 1 / work.level[j]
        if starting:
            _capon_form(work, j, form)
        else:
            typical = _slope_form(work, settings, space, j, form)
        for k in range(length):  # the forms count this triangle twice
            form[k, k] = form[k, k].real / 2
            for m in range(max(k - 8, 0), k):
                form[k, m] = 0
        simple = True
        if space is not None:
            simple = space.offsets == 1 and work.taps == 1
            if not simple:
                offsets.add_slopes(work, space, j, rows)
            if space.factor and not starting:
                rician.add_slopes(work, space, j, rows)
        if simple:
            _add_slopes(work, j, rows)
        for n in range(len(work.in_working_set)):
            power = work.link_gains[j, n] * work.per_pilot[0, n * work.choices]
            work.slope_variance[n] += (power * typical) ** 2
            if work.is_weak[j, n] and not starting:
                work.weak_slope[n] += 2 * power * work.forms[n].real


@inlined
def steepest(work: Workspace, n: int, other_than: int) -> int:
    best, least = 0, math.inf
    for candidate in range(len(work.slopes)):
        if work.slopes[candidate, n] < least and candidate != other_than:
            best, least = candidate, work.slopes[candidate, n]
    return best


@inlined
def choose(work: Workspace, n: int, candidate: int) -> None:
    """For a device that is out of the model."""
    if candidate != work.chosen[n]:
        work.chosen[n] = candidate
        for j in range(work.is_whitened.shape[1]):
            work.is_whitened[n, j] = False


@compiled
def update_working_set(
    work: Workspace,
    settings: Settings,
    terms: Terms,
    space: SignalSpace | None,
    activity: np.ndarray,
    margin: float,
) -> None:
    """Keeps each device in the working set unless its slope holds it firmly at a bound. An idle
    one takes its steepest candidate, and an active one is given alternatives to try."""
    for n in range(len(activity)):
        linear_term = -prior_slope(terms, activity, n)
        slope_margin = margin * math.sqrt(work.slope_variance[n])
        if activity[n] == 0:
            if space is not None:
                choose(work, n, steepest(work, n, -1))
            # A prior that favours activity can put a second minimum at the top.
            work.in_working_set[n] = (
                linear_term < 0 or not work.slopes[work.chosen[n], n] + linear_term > slope_margin
            )
        else:
            slope = work.slopes[work.chosen[n], n] + linear_term
            work.in_working_set[n] = activity[n] < settings.upper or not slope < -slope_margin
        if space is not None:
            _list_alternatives(work, space, n, activity[n], linear_term, slope_margin)
        work.wanted[n] = work.in_working_set[n]


@inlined
def _list_alternatives(
    work: Workspace,
    space: SignalSpace,
    n: int,
    value: float,
    linear_term: float,
    slope_margin: float,
) -> None:
    """Those of the two steepest candidates, and of the offsets on either side, towards which the
    objective falls."""
    alternatives, own, count = space.alternatives[n], work.chosen[n], 0
    if value > 0 and len(work.slopes) > 1:
        cutoff = (
            slope_margin / 2 - linear_term
            if space.factor
            else min(work.slopes[own, n], -linear_term) + slope_margin / 2
        )
        first = steepest(work, n, own)
        kept, work.slopes[first, n] = work.slopes[first, n], math.inf
        second = steepest(work, n, own) if len(work.slopes) > 2 else own
        work.slopes[first, n] = kept
        shift = own - own % space.offsets
        below, above = shift + (own - 1) % space.offsets, shift + (own + 1) % space.offsets
        for candidate in (first, below, above, second):
            wanted = candidate != own and work.slopes[candidate, n] < cutoff
            for k in range(count):
                wanted &= candidate != alternatives[k]
            if wanted:
                alternatives[count] = candidate
                count += 1
    space.alternative_counts[n] = count
    work.in_working_set[n] |= count > 0 or (value > 0 and space.factor > 0)
