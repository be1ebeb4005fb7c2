"""Screening a whole grid of frequency offsets for the price of a few points.

Against the offset, cᴴAc is a trigonometric polynomial whose coefficients are sums along the
diagonals of A. The loops run along strips of devices, with the real and imaginary parts apart.
"""

from gfd_torch.solvers.descent.kernel.workspace import STRIP, SignalSpace, Workspace
from gfd_torch.solvers.vector.compiler import compiled, inlined


@inlined
def _add_lags(work: Workspace, space: SignalSpace, rows: int, delay: int, tap: int) -> None:
    strip, lags = space.strip, space.lags
    for k in range(rows):
        for m in range(rows - k):
            entry = work.form[m + delay, m + k + delay] * space.tap_factors[tap]
            a, b, early, late = entry.real, entry.imag, (m - tap) % rows, (m + k - tap) % rows
            for n in range(STRIP):
                x, y = strip[early, 0, n], strip[early, 1, n]
                real = x * strip[late, 0, n] + y * strip[late, 1, n]
                imaginary = x * strip[late, 1, n] - y * strip[late, 0, n]
                lags[k, 0, n] += a * real - b * imaginary
                lags[k, 1, n] += a * imaginary + b * real


@compiled
def add_slopes(work: Workspace, space: SignalSpace, j: int, rows: int) -> None:
    """For each pilot at each delay and offset, summed over its taps."""
    pilots, lags, total = work.per_pilot.shape[1], space.lags, space.totals
    for first in range(0, pilots, STRIP):
        count = min(STRIP, pilots - first)
        for k in range(rows):
            for n in range(count):
                entry = work.columns[k, first + n]
                space.strip[k, 0, n], space.strip[k, 1, n] = entry.real, entry.imag
        for delay in range(work.delays):
            for k in range(rows):
                for n in range(STRIP):
                    lags[k, 0, n] = lags[k, 1, n] = 0
            for tap in range(work.taps):
                _add_lags(work, space, rows, delay, tap)
            for offset in range(space.offsets):
                for n in range(STRIP):
                    total[n] = 0
                for k in range(rows):
                    ramp = space.screening_ramps[k, offset]
                    cosine, sine = ramp.real, ramp.imag
                    for n in range(STRIP):
                        total[n] += cosine * lags[k, 0, n] - sine * lags[k, 1, n]
                for n in range(count):
                    device, choice = (
                        divmod(first + n, work.choices) if work.choices > 1 else (first + n, 0)
                    )
                    power = work.link_gains[j, device] * work.per_pilot[0, first + n]
                    candidate = (choice * work.delays + delay) * space.offsets + offset
                    work.slopes[candidate, device] += 2 * power * total[n]
