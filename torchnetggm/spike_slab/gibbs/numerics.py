"""Compiled building blocks.

Numba's cache notices a change only in a function's own file. After editing one that others call,
delete this folder's ``__pycache__``.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. Infinities and NaNs keep their meaning, which is "reject".
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def compiled(function: _Function) -> _Function:
    """Compile `function` on first use, and cache it on disk where there is a place to write."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(_Function, numba.njit(**_OPTIONS)(function))


@compiled
def dot(x: np.ndarray, y: np.ndarray) -> float:
    """The inner product of two vectors."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@compiled
def invert(matrix: np.ndarray, inverse: np.ndarray, root: np.ndarray) -> float:
    """Invert a symmetric matrix by bordering, and return its log-determinant.

    Fills `inverse`, and the lower triangle `root` with ``rootᵀ root = inverse``. Returns −∞, with
    both unfinished, where `matrix` is not positive definite.
    """
    inverse[:] = 0.0
    root[:] = 0.0
    logdet = 0.0
    for j in range(len(matrix)):
        for k in range(j):
            total = 0.0
            for i in range(j):
                total -= inverse[k, i] * matrix[j, i]
            root[j, k] = total
        root[j, j] = 1.0
        pivot = dot(matrix[j], root[j])
        if not pivot > 0:
            return -math.inf
        logdet += math.log(pivot)
        shrink = 1 / math.sqrt(pivot)
        for k in range(j + 1):
            root[j, k] *= shrink
        for k in range(j + 1):
            factor = root[j, k]
            for i in range(j + 1):
                inverse[k, i] += factor * root[j, i]
    return logdet


_TAYLOR = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


@compiled
def decay(x: float) -> float:
    """``exp(−x)`` for x ≥ 0, to within 1e-14, in arithmetic that vectorises as libm's does not."""
    t = -min(x, 40.0) / 64
    value = 0.0
    for coefficient in _TAYLOR:
        value = value * t + coefficient
    for _ in range(6):
        value *= value
    return value
