"""Over-relaxed block coordinate ascent on the dual, compiled by Numba.

A sweep visits each column j of W and maximises logdet W over it, within its box. That is a lasso
for the regression β of variable j on the others. With W₁₁ for W without row and column j,

    the new column is W₁₁β, on `low` where β > 0 and on `high` where β < 0,
    Θ_jj = 1 / (1 − βᵀW₁₁β),   and the rest of Θ's column is −β Θ_jj.

Only the few active entries of β are worked on, through their own small Gram matrix. Everything
is float32, which halves the traffic to memory: Newton checks the result in float64 anyway.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

Array = NDArray[Any]

# Bounds may be infinite, so of the fast-math flags only those that allow vector sums are on.
_compiled = njit(
    nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"}
)
_inlined = njit(inline="always", error_model="numpy")

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
# The lasso's tolerance is this share of a column's typical change in the last sweep, kept between
# a first rough value and the resolution of float32.
_INNER_SHARE, _LOOSEST, _TIGHTEST = 0.05, 1e-2, 2e-7
# Coordinate descent crawls on an ill-conditioned Gram matrix, so after this many passes, plus
# one per eight active entries, a direct solve is the cheaper way on.
_PASSES_BEFORE_SOLVE, _MAX_SOLVES = 6, 10
# A column rarely needs more than three rounds of adding violators.
_MAX_ROUNDS = 20
# While there are more violators than this plus the active entries, only the worst are added.
_CROWD = 8
# A column that would leave less residual variance than this makes W singular in float32.
_MIN_VARIANCE = 1e-6
# Over-relaxation starts at a value that hurts no problem, and stays short of the unstable 2.
_FIRST_RELAXATION, _MAX_RELAXATION = 1.3, 1.9
# Sweeps without a new smallest change, after which rounding has won and Newton takes over.
_PATIENCE = 12
# The cap on multiplications, in units of p³ (with a floor for small p): about 20 Newton steps.
_WORK_CAP, _MIN_WORK_CAP = 200.0, 2e8


class _Columns(NamedTuple):
    """The regressions of all variables. Row j lists `count[j]` active entries and their β."""

    count: Array
    active: Array
    beta: Array
    precision: Array  # Θ_jj


class _Scratch(NamedTuple):
    """Room for one column's lasso. The first four run over its active entries."""

    gram: Array
    fitted: Array  # W₁₁β
    low: Array
    high: Array
    column: Array
    violation: Array


@_compiled
def descend_batch(S, low, high, precision, W, target, max_sweeps, sweeps):
    """Overwrite each member's `precision` with an estimate, and count its `sweeps`."""
    p = S.shape[-1]
    f4 = np.float32
    columns = _Columns(
        np.empty(p, np.int64), np.empty((p, p), np.uint32), np.empty((p, p), f4), np.empty(p, f4)
    )
    scratch = _Scratch(
        np.empty(p * p, f4),
        np.empty(p, f4),
        np.empty(p, f4),
        np.empty(p, f4),
        np.empty(p, f4),
        np.empty(p, f4),
    )
    lo, hi = np.empty((p, p), f4), np.empty((p, p), f4)
    for m in range(len(low)):
        _copy(low[m], lo)
        _copy(high[m], hi)
        warm = precision[m, 0, 0] > 0
        for _ in range(2):
            if not warm:
                _copy(S[m % len(S)], W[m])
            _load(precision[m], W[m], lo, hi, columns, warm)
            count, sound = _ascend(
                W[m], lo, hi, columns, scratch, target, max_sweeps - sweeps[m], warm
            )
            sweeps[m] += count
            if sound or not warm:
                break
            warm = False
        _store(columns, precision[m])


@_compiled
def _copy(source, destination):
    for j in range(len(source)):
        for i in range(len(source)):
            destination[j, i] = source[j, i]


@_compiled
def _load(precision, W, low, high, columns, warm):
    """Read the regressions off a precision matrix, or clear them for a cold start."""
    for j in range(len(W)):
        k = 0
        if warm:
            for i in range(len(W)):
                if precision[j, i] != 0 and i != j:
                    columns.active[j, k] = i
                    columns.beta[j, k] = -precision[j, i] / precision[j, j]
                    k += 1
        columns.count[j] = k
        columns.precision[j] = precision[j, j] if warm else 1
        W[j, j] = 1


@_compiled
def _store(columns, precision):
    """Write Θ, averaging the two estimates that each pair has."""
    precision[:] = 0
    for j in range(len(precision)):
        precision[j, j] = columns.precision[j]
        for a in range(columns.count[j]):
            i = columns.active[j, a]
            half = -0.5 * columns.beta[j, a] * columns.precision[j]
            precision[j, i] += half
            precision[i, j] = precision[j, i]


@_compiled
def _ascend(W, low, high, columns, scratch, target, max_sweeps, warm):
    """Sweep until the change is below `target`. Return the count, and whether W stayed sound."""
    p = len(W)
    tolerance, relaxation = _LOOSEST, 1.0
    previous = smallest = np.inf
    work = 0.0
    adapted = improved = 0
    for sweep in range(max_sweeps):
        change, skipped, cost = _sweep(
            W, low, high, columns, scratch, np.float32(tolerance), np.float32(relaxation)
        )
        work += cost
        if not change < np.inf or (skipped and sweep >= (1 if warm else 5)):
            return sweep + 1, False
        if change < smallest:
            smallest, improved = change, sweep
        if (
            (change < target and sweep > 0)
            or change == 0
            or sweep - improved > _PATIENCE
            or work > max(_WORK_CAP * p**3, _MIN_WORK_CAP)
        ):
            return sweep + 1, True
        tolerance = max(_TIGHTEST, min(_LOOSEST, _INNER_SHARE * np.sqrt(change / p)))
        rate = np.sqrt(change / previous)
        if sweep == 0:
            relaxation = _FIRST_RELAXATION
        elif sweep - adapted >= 2 and (relaxation - 1) ** 0.75 < rate < 1:
            jacobi = (rate + relaxation - 1) ** 2 / (rate * relaxation**2)
            relaxation = min(_MAX_RELAXATION, 2 / (1 + np.sqrt(max(0.0, 1 - jacobi))))
            adapted = sweep
        previous = change
    return max_sweeps, True


@_compiled
def _sweep(W, low, high, columns, scratch, tolerance, relaxation):
    p = len(W)
    count, active, beta, precision = columns
    gram, fitted, lo, hi, column, violation = scratch
    change, skipped, work = 0.0, 0, 0.0
    for j in range(p):
        k = count[j]
        for _ in range(_MAX_ROUNDS):
            G = gram[: k * k].reshape(k, k)
            for a in range(k):
                r = active[j, a]
                lo[a], hi[a] = low[j, r], high[j, r]
                t = _ZERO
                for b in range(k):
                    g = W[r, active[j, b]]
                    G[a, b] = g
                    t += g * beta[j, b]
                fitted[a] = t
            period = _PASSES_BEFORE_SOLVE + k // 8
            for it in range(1, period * _MAX_SOLVES):
                big = _ZERO
                for a in range(k):
                    z = fitted[a] - beta[j, a]
                    new = min(max(z, lo[a]), hi[a]) - z
                    d = new - beta[j, a]
                    if d != 0:
                        beta[j, a] = new
                        big = max(big, abs(d))
                        for b in range(k):
                            fitted[b] += d * G[a, b]
                work += k * k
                if not big > tolerance:
                    break
                if it % period == 0:
                    _solve_on_support(G, beta[j], fitted, lo, hi)
                    work += k**3 / 2
            m = 0
            for a in range(k):
                if beta[j, a] != 0:
                    beta[j, m], active[j, m] = beta[j, a], active[j, a]
                    m += 1
            k = m
            column[:] = 0
            for a in range(0, k - 3, 4):
                r0, r1, r2, r3 = active[j, a], active[j, a + 1], active[j, a + 2], active[j, a + 3]
                b0, b1, b2, b3 = beta[j, a], beta[j, a + 1], beta[j, a + 2], beta[j, a + 3]
                for i in range(p):
                    column[i] += b0 * W[r0, i] + b1 * W[r1, i] + b2 * W[r2, i] + b3 * W[r3, i]
            for a in range(k - k % 4, k):
                r0, b0 = active[j, a], beta[j, a]
                for i in range(p):
                    column[i] += b0 * W[r0, i]
            work += k * p + 4 * k * k
            variance = _ONE
            for a in range(k):
                r = active[j, a]
                bound = low[j, r] if beta[j, a] > 0 else high[j, r]
                variance -= beta[j, a] * (bound + bound - column[r])
                column[r] = bound
            column[j] = 1
            n = np.int32(0)
            for i in range(p):
                violation[i] = max(low[j, i] - column[i], column[i] - high[j, i])
                n += np.int32(violation[i] > 0)
            if n == 0:
                break
            big = _ZERO
            for i in range(p):
                big = max(big, violation[i])
            cut = big * _HALF if n > _CROWD + k else _ZERO
            for i in range(p):
                if violation[i] > cut:
                    active[j, k], beta[j, k] = i, 0
                    k += 1
            if big <= tolerance:
                break
        count[j] = k
        if not variance > _MIN_VARIANCE:
            skipped += 1
            continue
        precision[j] = 1 / variance
        c = _ZERO
        for i in range(p):
            d = column[i] - W[j, i]
            c += d * d * precision[i]
            W[j, i] += relaxation * d
        for i in range(p):
            W[i, j] = W[j, i]
        change += c / variance
    return change, skipped, work


@_compiled
def _solve_on_support(G, beta, fitted, low, high):
    k = len(G)
    support = np.empty(k, np.int64)
    m = 0
    for a in range(k):
        if beta[a] != 0:
            support[m] = a
            m += 1
    L, x = np.empty((m, m)), np.empty(m)
    for i in range(m):
        a = support[i]
        for j in range(i + 1):
            t = np.float64(G[a, support[j]])
            for c in range(j):
                t -= L[i, c] * L[j, c]
            if j < i:
                L[i, j] = t * L[j, j]
            elif t > 1e-7:
                L[i, i] = 1 / np.sqrt(t)
            else:
                return
        t = np.float64(low[a] if beta[a] > 0 else high[a]) - fitted[a]
        for c in range(i):
            t -= L[i, c] * x[c]
        x[i] = t * L[i, i]
    for i in range(m - 1, -1, -1):
        x[i] *= L[i, i]
        t = x[i]
        for c in range(i):
            x[c] -= t * L[i, c]
    length = 1.0
    for i in range(m):
        a = support[i]
        if low[a] < high[a] and beta[a] * (beta[a] + x[i]) < 0:
            length = min(length, -beta[a] / x[i])
    for i in range(m):
        a = support[i]
        d = np.float32(length * x[i])
        beta[a] += d
        for b in range(k):
            fitted[b] += d * G[a, b]
