"""Screening a whole grid of frequency offsets for the price of a few points.

Against the offset, cᴴAc is a trigonometric polynomial whose coefficients are sums along the
diagonals of A. The loops run along strips of devices, with the real and imaginary parts apart.
"""

from gfd_torch.solvers.descent.kernel.workspace import STRIP, SignalSpace, Workspace
from gfd_torch.solvers.vector.compiler import compiled, inlined


@inlined
def _add_lags(work: Workspace, space: SignalSpace, rows: int, delay: int, tap: int) -> None:
    strip, lags = space.grid.strip, space.grid.lags
    for k in range(rows):
        for m in range(rows - k):
            entry = work.screen.form[m + delay, m + k + delay] * space.grid.tap_powers[tap]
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
    pilots, lags, total = len(work.pilots.energy), space.grid.lags, space.grid.totals
    for first in range(0, pilots, STRIP):
        count = min(STRIP, pilots - first)
        for k in range(rows):
            for n in range(count):
                entry = work.pilots.columns[k, first + n]
                space.grid.strip[k, 0, n], space.grid.strip[k, 1, n] = entry.real, entry.imag
        for delay in range(work.signal.delays):
            for k in range(rows):
                for n in range(STRIP):
                    lags[k, 0, n] = lags[k, 1, n] = 0
            for tap in range(work.signal.taps):
                _add_lags(work, space, rows, delay, tap)
            for offset in range(space.offsets):
                for n in range(STRIP):
                    total[n] = 0
                for k in range(rows):
                    ramp = space.grid.ramps[k, offset]
                    cosine, sine = ramp.real, ramp.imag
                    for n in range(STRIP):
                        total[n] += cosine * lags[k, 0, n] - sine * lags[k, 1, n]
                for n in range(count):
                    device, choice = first + n, 0
                    if work.signal.choices > 1:  # dividing is slow
                        device, choice = divmod(first + n, work.signal.choices)
                    power = work.links.gains[j, device] * work.pilots.energy[first + n]
                    candidate = (choice * work.signal.delays + delay) * space.offsets + offset
                    work.screen.slopes[candidate, device] += 2 * power * total[n]
