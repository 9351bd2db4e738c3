"""The Cholesky factor L of an exponential correlation, and its derivatives, as compiled code.

    L L' = R,  R_ij = (1 - nugget) exp(-distance_ij / reach) for i != j,  R_ii = 1

The derivative of the factorisation is that of Murray (2016), "Differentiation of the Cholesky
decomposition": if B is the slope in L, the slope in R is inv(L') P(L' B) inv(L), where P keeps
the lower triangle and halves the diagonal. Here L' B is an outer product less a multiple of I.

Each function takes one flat array and gives one, which is how compiled densities call them.
"""

from __future__ import annotations

import math

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from bayes_psem.numerics import Array
from bayes_psem.numerics.kernels import compiled


def _fortran(library: str, name: str, arguments: int) -> types.ExternalFunction:
    """SciPy's routine under a fixed symbol, which (unlike its address) Numba can cache."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"bayes_psem_{name}", address)
    return types.ExternalFunction(f"bayes_psem_{name}", types.void(*[types.voidptr] * arguments))


# Fortran reads our lower triangles as upper ones, transposed.
_potrf = _fortran("lapack", "dpotrf", 5)
_trtri = _fortran("lapack", "dtrtri", 6)
_trmm = _fortran("blas", "dtrmm", 11)
_UPPER, _PLAIN, _RIGHT, _TRANSPOSED = (np.array([ord(c)], dtype=np.uint8) for c in "UNRT")


@compiled
def _points(size: int, vectors: int, matrices: int, numbers: int) -> int:
    """The n for which `size` is that of so many n-vectors, n-by-n matrices and single numbers."""
    return round((math.sqrt(vectors**2 + 4 * matrices * (size - numbers)) - vectors) / matrices / 2)


@compiled
def _apply(given: Array, forward: bool) -> Array:
    n = _points(len(given), 1, 1, 2)
    x, reach, nugget, distances = given[:n], given[n], given[n + 1], given[n + 2 :].reshape(n, n)
    out = np.empty(n + 1 + n * n)
    y, matrix = out[:n], out[n + 1 :].reshape(n, n)
    for i in range(n):
        for j in range(i):
            matrix[j, i] = math.exp(-distances[i, j] / reach)
            matrix[i, j] = (1 - nugget) * matrix[j, i]
        matrix[i, i] = 1.0
    size, failed = np.full(1, n, np.int32), np.zeros(1, np.int32)
    _potrf(_UPPER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, failed.ctypes)
    if failed[0]:
        return out * np.nan
    out[n] = 0.0
    for i in range(n):
        earlier, known = 0.0, x if forward else y
        for j in range(i):
            earlier += matrix[i, j] * known[j]
        y[i] = earlier + matrix[i, i] * x[i] if forward else (x[i] - earlier) / matrix[i, i]
        out[n] -= math.log(matrix[i, i])
    return out


@compiled
def _pullback(given: Array, forward: bool) -> Array:
    n = _points(len(given), 3, 2, 4)
    x, reach, nugget = given[:n], given[n], given[n + 1]
    distances, rest = given[n + 2 : n + 2 + n * n].reshape(n, n), given[n + 2 + n * n :]
    y, matrix = rest[:n], rest[n + 1 : n + 1 + n * n].reshape(n, n)
    by_y, by_log_det = rest[-n - 1 : -1], rest[-1]
    out, inverse = np.zeros(n + 2), matrix.copy()
    size, failed = np.full(1, n, np.int32), np.zeros(1, np.int32)
    _trtri(_UPPER.ctypes, _PLAIN.ctypes, size.ctypes, inverse.ctypes, size.ctypes, failed.ctypes)
    used = matrix if forward else inverse
    for i in range(n):
        for j in range(i + 1):
            out[j] += used[i, j] * by_y[i]
    left, right = (out[:n], x) if forward else (-by_y, y)
    # P(left right' - by_log_det I) inv(L), by running sums over the rows of inv(L).
    slopes, running = np.zeros((n, n)), np.zeros(n)
    for i in range(n):
        own = 0.5 * (left[i] * right[i] - by_log_det)
        for j in range(i + 1):
            slopes[i, j] = left[i] * running[j] + own * inverse[i, j]
            running[j] += right[i] * inverse[i, j]
    one = np.ones(1)
    _trmm(
        _RIGHT.ctypes, _UPPER.ctypes, _TRANSPOSED.ctypes, _PLAIN.ctypes, size.ctypes, size.ctypes,
        one.ctypes, inverse.ctypes, size.ctypes, slopes.ctypes, size.ctypes,
    )  # fmt: skip
    for i in range(n):
        for j in range(i + 1, n):
            share = (slopes[i, j] + slopes[j, i]) * matrix[i, j]
            out[n] += share * distances[i, j] * (1 - nugget) / reach**2
            out[n + 1] -= share
    return out


@compiled
def whiten(given: Array) -> Array:
    """From x, reach, nugget and the distances: inv(L) x, -log det L, and what the slopes need."""
    return _apply(given, False)


@compiled
def colour(given: Array) -> Array:
    """As `whiten`, but with L x."""
    return _apply(given, True)


@compiled
def whiten_slopes(given: Array) -> Array:
    """From the input and output of `whiten`, and the slopes in its first two results: those in x,
    reach and nugget.
    """
    return _pullback(given, False)


@compiled
def colour_slopes(given: Array) -> Array:
    """As `whiten_slopes`, for `colour`."""
    return _pullback(given, True)
