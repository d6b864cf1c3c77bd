"""The torch functions that `forms` calls, for single float32 numbers inside Numba.

A loop that calls the C library's ``exp`` or ``log`` cannot use vector instructions. These are plain
arithmetic, which the compiler inlines and vectorises, and they are accurate to about 1e-7.
Importing this module registers them.
"""

# Inside Numba, torch's functions take numbers and an intrinsic loses its first argument.
# mypy: disable-error-code="arg-type, call-arg, call-overload, operator"

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic, overload
from numpy import float32, int32
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

INLINE: Any = {"fastmath": {"contract"}, "error_model": "numpy", "forceinline": True}
"""No reordering of sums, which would undo the care taken over rounding, and no zero checks."""

_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
_EXP_RANGE = float32(87)  # keeps the result a normal float32
_ROOT_HALF_BITS = int(float32(math.sqrt(0.5)).view(int32))
_LOG_TWO = math.log(2)
_LOG_TWO_HEAD = float32(round(_LOG_TWO * 512) / 512)  # so short that its multiples are exact
_LOG_TWO_TAIL = float32(_LOG_TWO - float(_LOG_TWO_HEAD))


def _tail_remainder(x: np.ndarray) -> np.ndarray:
    """``log Φ(z) + z²/2 − log v``, which is smooth in ``x = 2v − 1`` for ``v = 3 / (3 − z)``."""
    v = (x + 1) / 2
    return np.log(erfcx(3 * (1 / v - 1) / math.sqrt(2)) / (2 * v))


# Coefficients, highest power first.
_EXP = tuple(float32(1 / math.factorial(power)) for power in range(7, -1, -1))
_TWICE_ARTANH = tuple(float32(2 / power) for power in (9, 7, 5, 3, 1))
_TAIL_FIT = Chebyshev.interpolate(_tail_remainder, 10).convert(kind=Polynomial)
_TAIL = tuple(float32(coefficient) for coefficient in _TAIL_FIT.coef[::-1])


def _stands_for(function: Callable[..., Any]) -> Callable[[Callable[..., Any]], None]:
    def register(scalar: Callable[..., Any]) -> None:
        overload(function, jit_options=INLINE, strict=False)(lambda *_: scalar)

    return register


@intrinsic
def _polynomial(_: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule, written out in full: a loop inside the loop would stop the vectoriser."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, *others = unpack_tuple(builder, arguments[0])
        for coefficient in others:
            total = builder.fadd(builder.fmul(total, arguments[1]), coefficient)
        return total

    return x(coefficients, x), generate


@_stands_for(torch.where)
def _where(condition: Any, x: Any, y: Any) -> Any:
    return x if condition else y


@_stands_for(torch.clamp_min)
def _clamp_min(x: Any, low: Any) -> Any:
    return low if x < low else x


@_stands_for(torch.exp)
def _exp(x: Any) -> Any:
    """``2^k exp(x − k log 2)``, with the power of two written straight into the exponent bits."""
    x = -torch.clamp_min(-torch.clamp_min(x, -_EXP_RANGE), -_EXP_RANGE)
    k = np.rint(x * float32(1 / _LOG_TWO))
    power = int32((int32(k) + _EXPONENT_BIAS) << _MANTISSA_BITS).view(float32)
    return power * _polynomial(_EXP, x - k * _LOG_TWO_HEAD - k * _LOG_TWO_TAIL)


@_stands_for(torch.log)
def _log(x: Any) -> Any:
    """``k log 2 + 2 artanh((m − 1) / (m + 1))``, where ``x = 2^k m`` and m is near one."""
    bits = float32(x).view(int32)
    k = int32(int32(bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS)
    mantissa = int32(bits - (k << _MANTISSA_BITS)).view(float32)
    ratio = (mantissa - float32(1)) / (mantissa + float32(1))
    return float32(k) * float32(_LOG_TWO) + ratio * _polynomial(_TWICE_ARTANH, ratio * ratio)


@_stands_for(torch.logaddexp)
def _logaddexp(x: Any, y: Any) -> Any:
    return torch.clamp_min(x, y) + torch.log(float32(1) + torch.exp(-abs(x - y)))


@_stands_for(torch.sigmoid)
def _sigmoid(x: Any) -> Any:
    return float32(1) / (float32(1) + torch.exp(-x))


@_stands_for(torch.nn.functional.logsigmoid)
def _logsigmoid(x: Any) -> Any:
    return -torch.logaddexp(float32(0), -x)


@_stands_for(torch.special.log_ndtr)
def _log_ndtr(z: Any) -> Any:
    """Valid for ``z ≤ 0``."""
    v = float32(3) / (float32(3) - z)
    return torch.log(v) - float32(0.5) * z * z + _polynomial(_TAIL, v + v - float32(1))
