"""The normal scores of ordinary gamma and beta values, in loops that work on many rows at once.

A processor does one operation on several numbers only in a loop that has no call and no branch. So
a block of rows goes through its series or continued fraction in step, until all have converged. A
row with extreme shapes, or far out in a tail, is left as NaN for `kernels` to work out with care.

    gamma   F = x^a exp(-x) / Gamma(a) Σ x^k / (a (a + 1) ... (a + k))                DLMF 8.7.1
    beta    F = x^a (1 - x)^b / B(a, b) / (a + n[1] / (a + 1 + n[2] / (a + 2 + ...)))  DLMF 8.17.22

where n[2 m + 1] = -(a + m) (a + b + m) x and n[2 m] = m (b - m) x. The score of F is (2 F - 1) g(w)
with w = -log(4 F (1 - F)), as in Giles (2012), and g is a Chebyshev series that is fitted here.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import njit, types
from numba.extending import intrinsic
from scipy import special

from bayes_psem.numerics import Array
from bayes_psem.numerics.elementary import DEFINITIONS

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_compiled, _inlined = njit(cache=True, **_OPTIONS), njit(forceinline=True, **_OPTIONS)
_N = 32
"""The rows of a block. Its numbers lie at multiples of this, which proves that none overlap."""
_LEAST, _MOST = 1e-2, 1e3
_WIDEST, _SHIFT = 40.0, 4.0
_LOW, _HIGH = math.log(_SHIFT), math.log(_WIDEST + _SHIFT)


def _elementary(name: str) -> Any:
    """One of the functions in `elementary`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        if "own.exp" not in builder.module.globals:
            text = DEFINITIONS.replace("define internal", "define weak_odr")
            context.active_code_library.add_llvm_module(binding.parse_assembly(text))
            for own in ("exp", "log", "gammaln", "psi"):
                ir.Function(builder.module, ir.FunctionType(*_ONE_TO_ONE), f"own.{own}")
        return builder.call(builder.module.globals[f"own.{name}"], arguments)

    return intrinsic(lambda _, x: (types.float64(types.float64), generate))


_ONE_TO_ONE = ir.DoubleType(), [ir.DoubleType()]
_exp, _log, _gammaln, _psi = map(_elementary, ("exp", "log", "gammaln", "psi"))


def _ratio(t: Array) -> Any:
    """g / sqrt(w + `_SHIFT`), where the log of that sum runs evenly with t."""
    shifted = np.exp(_LOW + (_HIGH - _LOW) * (t + 1) / 2)
    x = np.sqrt(-np.expm1(_SHIFT - shifted))
    far = special.erfcinv(np.exp(_SHIFT - shifted) / (1 + x))
    return np.where(x < 0.5, special.erfinv(x), far) / x * np.sqrt(2 / shifted)


_SERIES = np.polynomial.chebyshev.chebinterpolate(_ratio, 39)[::-1].copy()


@_compiled
def _scores(s: Array) -> None:
    """From log F and the shapes' size, the score and its slope in log F, in their places."""
    for i in range(_N):
        p = _exp(s[i])
        shifted = _SHIFT - math.log(4.0) - s[i] - _log(1 - p)
        usable = (shifted < _WIDEST + _SHIFT) & (1 - p > 1e-4 * s[_N + i])
        s[_N + i] = (2 * p - 1) * math.sqrt(shifted) if usable else np.nan
        s[2 * _N + i] = (_log(shifted) - _LOW) * (4 / (_HIGH - _LOW)) - 2
        s[3 * _N + i] = s[4 * _N + i] = 0.0
    for k in range(0, len(_SERIES), 4):
        c0, c1, c2, c3 = _SERIES[k], _SERIES[k + 1], _SERIES[k + 2], _SERIES[k + 3]
        for i in range(_N):
            twice = s[2 * _N + i]
            odd = twice * s[3 * _N + i] + (c0 - s[4 * _N + i])
            even = twice * odd + (c1 - s[3 * _N + i])
            s[4 * _N + i] = twice * even + (c2 - odd)
            s[3 * _N + i] = twice * s[4 * _N + i] + (c3 - even)
    for i in range(_N):
        z = s[_N + i] * (s[3 * _N + i] - 0.5 * s[2 * _N + i] * s[4 * _N + i])
        s[i], s[_N + i] = z, _exp(s[i] + 0.5 * z * z + 0.5 * math.log(2 * math.pi))


_A, _B, _X, _FLIP, _BY_A, _BY_B, _VALUE, _STATE = (_N * k for k in range(5, 13))
_SIZE = _STATE + 12 * _N


@_compiled
def gamma_score(arguments: Array) -> Array:
    """As `kernels.gamma_score`."""
    count = arguments.shape[1]
    out, s = np.empty((3, count)), np.empty(_SIZE)
    for first in range(0, count, _N):
        for i in range(_N):
            a, x = arguments[0, min(first + i, count - 1)], arguments[1, min(first + i, count - 1)]
            usable = _LEAST < a < _MOST and 1e-100 < x < a + 4 * math.sqrt(a) + 6
            s[_A + i], s[_X + i], s[_FLIP + i] = (a, x, 1.0) if usable else (1.0, 0.1, np.nan)
            s[_VALUE + i], s[_BY_A + i], s[_STATE + i], s[_STATE + _N + i] = 1.0, 0.0, 1.0, 0.0
        k, going = 1.0, 1
        while going:
            going = 0
            for i in range(_N):
                near, far = 1 / (s[_A + i] + k), 1 / (s[_A + i] + k + 1)
                term, rate = s[_STATE + i] * s[_X + i] * near, s[_STATE + _N + i] - near
                s[_STATE + i], s[_STATE + _N + i] = term * s[_X + i] * far, rate - far
                s[_VALUE + i] += term + s[_STATE + i]
                s[_BY_A + i] += term * rate + s[_STATE + i] * s[_STATE + _N + i]
                going += s[_STATE + i] > 1e-17 * s[_VALUE + i]
            k += 2
        for i in range(_N):
            a, log_x = s[_A + i], _log(s[_X + i])
            s[i] = a * log_x - s[_X + i] - _gammaln(a + 1) + _log(s[_VALUE + i] * s[_FLIP + i])
            s[_N + i], s[_BY_A + i] = a + 1, log_x - _psi(a + 1) + s[_BY_A + i] / s[_VALUE + i]
            s[_BY_B + i] = a / (s[_X + i] * s[_VALUE + i])
        _scores(s)
        for i in range(min(_N, count - first)):
            out[0, first + i] = s[i]
            out[1, first + i], out[2, first + i] = (
                s[_N + i] * s[_BY_A + i],
                s[_N + i] * s[_BY_B + i],
            )
    return out


@_inlined
def _two_terms(s: Array, at: int, a: float, b: float, x: float, m: float) -> tuple[float, ...]:
    """Move a convergent's numerator or denominator on. Each is held with its slopes in a and b."""
    old, old_a, old_b = s[at], s[at + _N], s[at + 2 * _N]
    now, now_a, now_b = s[at + 3 * _N], s[at + 4 * _N], s[at + 5 * _N]
    n_b, step = -(a + m) * x, a + 2 * m + 1
    n, n_a = n_b * (a + b + m), n_b - (a + b + m) * x
    odd = step * now + n * old
    odd_a = step * now_a + n * old_a + n_a * old + now
    odd_b = step * now_b + n * old_b + n_b * old
    n_b, step = (m + 1) * x, step + 1
    n = n_b * (b - m - 1)
    even_a, even_b = step * odd_a + n * now_a + odd, step * odd_b + n * now_b + n_b * now
    return odd, odd_a, odd_b, step * odd + n * now, even_a, even_b


@_inlined
def _keep(s: Array, at: int, own: tuple[float, ...], scale: float) -> None:
    s[at], s[at + _N], s[at + 2 * _N] = own[0] * scale, own[1] * scale, own[2] * scale
    s[at + 3 * _N], s[at + 4 * _N], s[at + 5 * _N] = own[3] * scale, own[4] * scale, own[5] * scale


@_compiled
def _fraction(s: Array) -> None:
    """The beta's continued fraction, and the slopes of its log."""
    s[_BY_A:] = 0.0
    for i in range(_N):
        s[_STATE + 3 * _N + i] = s[_STATE + 6 * _N + i] = s[_STATE + 10 * _N + i] = 1.0
        s[_STATE + 9 * _N + i] = s[_A + i]
    for m in range(500):
        going = 0
        for i in range(_N):
            top = _two_terms(s, _STATE + i, s[_A + i], s[_B + i], s[_X + i], float(m))
            bottom = _two_terms(s, _STATE + 6 * _N + i, s[_A + i], s[_B + i], s[_X + i], float(m))
            over_top, scale = 1 / top[3], 1 / bottom[3]
            _keep(s, _STATE + i, top, scale)
            _keep(s, _STATE + 6 * _N + i, bottom, scale)
            by_a, by_b = (
                top[4] * over_top - bottom[4] * scale,
                top[5] * over_top - bottom[5] * scale,
            )
            change = abs(1 - s[_VALUE + i] * bottom[3] * over_top)
            change += abs(by_a - s[_BY_A + i]) + abs(by_b - s[_BY_B + i])
            s[_VALUE + i], s[_BY_A + i], s[_BY_B + i] = top[3] * scale, by_a, by_b
            going += change > 1e-13 * (1 + abs(by_a) + abs(by_b))
        if not going:
            break


@_compiled
def beta_score(arguments: Array) -> Array:
    """As `kernels.beta_score`."""
    count = arguments.shape[1]
    out, s = np.empty((4, count)), np.empty(_SIZE)
    for first in range(0, count, _N):
        for i in range(_N):
            row = min(first + i, count - 1)
            a, b, odds = arguments[0, row], arguments[1, row], arguments[2, row]
            usable = _LEAST < a < _MOST and _LEAST < b < _MOST and abs(odds) < 30
            s[_A + i], s[_B + i], s[_X + i], s[_FLIP + i] = (
                (a, b, odds, 1.0) if usable else (1.0, 1.0, -9.0, np.nan)
            )
        for i in range(_N):
            a, b, odds = s[_A + i], s[_B + i], _exp(s[_X + i])
            flip = odds * (b + 1) > a + 1
            s[_A + i], s[_B + i] = (b if flip else a), (a if flip else b)
            s[_X + i], s[i] = (
                (1.0 if flip else odds) / (1 + odds),
                (odds if flip else 1.0) / (1 + odds),
            )
            s[_FLIP + i] *= -1.0 if flip else 1.0
        _fraction(s)
        for i in range(_N):
            a, b, log_x, log_rest = s[_A + i], s[_B + i], _log(s[_X + i]), _log(s[i])
            own = _gammaln(a + b) - _gammaln(a) - _gammaln(b) + _log(s[_VALUE + i])
            s[i], s[_N + i] = a * log_x + b * log_rest + own + 0 * s[_FLIP + i], a + b + 1
            s[_BY_A + i] += log_x - _psi(a) + _psi(a + b)
            s[_BY_B + i] += log_rest - _psi(b) + _psi(a + b)
        _scores(s)
        for i in range(min(_N, count - first)):
            sign, rise = s[_FLIP + i], s[_N + i]
            by_a, by_b = (s[_BY_A + i], s[_BY_B + i]) if sign > 0 else (s[_BY_B + i], s[_BY_A + i])
            out[0, first + i], out[3, first + i] = sign * s[i], rise / s[_VALUE + i]
            out[1, first + i], out[2, first + i] = sign * rise * by_a, sign * rise * by_b
    return out
