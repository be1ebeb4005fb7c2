"""The likelihood along some columns, and keeping it up to date as devices switch."""

import math

import numpy as np

from gfd_torch.solvers.sampling.kernel.workspace import Block, Columns, Model
from gfd_torch.solvers.sampling.problem import MOST_POWER
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.hermitian import cholesky, solve_adjoint
from gfd_torch.solvers.vector.simd import add_outer, multiply, real_dot


@inlined
def power_of(model: Model, block: Block, j: int, device: int, column: int) -> float:
    """A gain times its column's squared norm."""
    scale = model.scales[column]
    power = block.gains[j, device] / (scale * scale) if scale > 0 else 0.0
    return min(power, MOST_POWER * len(block.columns))


@compiled
def add_column(model: Model, block: Block, device: int, column: int, sign: float) -> None:
    for k in range(len(block.columns)):
        model.column[k] = block.columns[k, column].conjugate() * model.scales[column]
    for j in range(len(model.signal)):
        power = sign * power_of(model, block, j, device, column)
        add_outer(model.signal[j], power, model.column, model.column)
        model.is_stale[j] = True


@compiled
def _solve(out: np.ndarray, upper: np.ndarray, rows: np.ndarray, width: int, lower: bool) -> float:
    """out = C⁻¹ rows, which may be `lower` triangular. Returns its energy."""
    solve_adjoint(upper, rows[:, :width], lower)
    total = 0.0
    for k in range(len(rows)):
        total += real_dot(rows[k], rows[k])
        for m in range(width):
            out[k, m] = rows[k, m]
    return total


@compiled
def factor(model: Model, root: np.ndarray, j: int) -> None:
    """A factor that fails leaves NaN, which reaches the answer."""
    (length, rank), upper, rows = root.shape, model.exact[0], model.exact[1]
    for k in range(length):
        for m in range(upper.shape[1]):
            upper[k, m] = model.signal[j, k, m] + model.disturbance[j, k, m]
    model.cost[j] = 0.0 if cholesky(upper) else math.nan
    for k in range(length):
        for m in range(rows.shape[1]):
            rows[k, m] = 1 + model.cost[j] if k == m else 0
    model.precision[j] = _solve(model.whitener[j], upper, rows, length, True) / length
    for k in range(length):
        for m in range(rows.shape[1]):
            rows[k, m] = root[k, m] if m < rank else 0
    total = _solve(model.whitened[j], upper, rows, rank, model.is_triangular)
    for k in range(length):
        total += 2 * math.log(upper[k, k].real)
    model.cost[j], model.is_stale[j] = total, False


@compiled
def whiten(out: np.ndarray, whitener: np.ndarray, rows: np.ndarray) -> None:
    """out = C⁻¹ rows, where C⁻¹ is lower triangular."""
    for top in range(0, len(whitener), 4):
        multiply(out[top : top + 4], 1.0, whitener[top:], False, rows[: top + 4], False)


@compiled
def load(chunk: Columns, model: Model, staged: np.ndarray, j: int, width: int) -> None:
    upper, lower = chunk.values[j, : chunk.length, :width], chunk.values[j, chunk.length :, :width]
    whiten(upper, model.whitener[j], staged)
    for top in range(0, len(lower), 4):
        first = top if model.is_triangular else 0
        left = model.whitened[j, first:, top:].T
        multiply(lower[top : top + 4], 1.0, left, True, upper[first:], False)
    measure(chunk, j, width)


@compiled
def measure(chunk: Columns, j: int, width: int) -> None:
    parts, count = chunk.parts[j], 2 * (width + -width % 8)
    for which in range(2):
        sums = chunk.sums[j, which]
        for n in range(count):
            sums[n] = 0
        first, last = (chunk.length, len(parts)) if which else (0, chunk.length)
        for k in range(first, last - 3, 4):
            a, b, c, d = parts[k], parts[k + 1], parts[k + 2], parts[k + 3]
            for n in range(count):
                sums[n] += a[n] * a[n] + b[n] * b[n] + c[n] * c[n] + d[n] * d[n]
        for k in range(last - (last - first) % 4, last):
            for n in range(count):
                sums[n] += parts[k, n] * parts[k, n]


@inlined
def forms(chunk: Columns, j: int, n: int) -> tuple[float, float]:
    """s and q of column n, with its gain."""
    sums, gain = chunk.sums, chunk.gains[j, n]
    s, q = sums[j, 0, 2 * n] + sums[j, 0, 2 * n + 1], sums[j, 1, 2 * n] + sums[j, 1, 2 * n + 1]
    return gain * s, gain * q


@inlined
def evidence(chunk: Columns, n: int) -> float:
    """The log-likelihood ratio for each antenna of a column that is out of the model."""
    total, product = 0.0, 1.0
    for j in range(len(chunk.gains)):
        s, q = forms(chunk, j, n)
        total, product = total + q / (1 + s), product * (1 + s)
        if product > 1e200:
            total, product = total - math.log(product), 1.0
    return total - math.log(product)


@inlined
def error_growth(chunk: Columns, model: Model, j: int, n: int) -> float:
    """Taking a column out divides by 1 - s. This is the error in that, in units of rounding."""
    left = 1 - forms(chunk, j, n)[0]
    return (1 + math.sqrt(chunk.gains[j, n] * model.precision[j])) / left if left > 0 else math.inf


@compiled
def switch(chunk: Columns, j: int, n: int, sign: float, width: int) -> None:
    """Follows Σ gaining or losing column n. C is no longer triangular, which nothing here needs."""
    values, d, length = chunk.values[j], sign * chunk.gains[j, n], chunk.length
    t = 1 + sign * forms(chunk, j, n)[0]
    multiply(chunk.overlaps[:width], 1.0, values[:length, n], True, values[:length], False)
    above, below = d / (t + math.sqrt(t)), d / t
    for k in range(len(values)):
        entry, scale = values[k, n], above if k < length else below
        chunk.update[k] = complex(entry.real * scale, -entry.imag * scale)
    add_outer(values[:, :width], -1.0, chunk.update, chunk.overlaps)
    measure(chunk, j, width)


@compiled
def copy(target: Columns, source: Columns, first: int, width: int) -> None:
    for j in range(len(source.gains)):
        for k in range(source.values.shape[1]):
            for n in range(width):
                target.values[j, k, n] = source.values[j, k, first + n]
        for n in range(width):
            target.gains[j, n] = source.gains[j, first + n]
        for which in range(2):
            for n in range(2 * width):
                target.sums[j, which, n] = source.sums[j, which, 2 * first + n]
