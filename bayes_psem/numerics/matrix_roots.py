"""Roots L of a block-diagonal correlation matrix R = L L', and their derivatives, as compiled code.

The derivative of Cholesky's root is that of Murray (2016), "Differentiation of the Cholesky
decomposition": if B is the slope in L, the slope in R is inv(L') P(L' B) inv(L), where P keeps
the lower triangle and halves the diagonal. Here L' B is an outer product less a multiple of I.

The symmetric root of R = U diag(s²) U' has the inverse U diag(1 / s) U'. Its derivative is that of
Daleckii & Krein (1965), in which entry (i, j) of U' dR U is divided by -s_i s_j (s_i + s_j).

Each function takes one flat array and gives one, which is how compiled densities call them. The
input is the number of blocks, their sizes, x, and each block's entries below its diagonal.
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
_syevd = _fortran("lapack", "dsyevd", 11)
_trmm = _fortran("blas", "dtrmm", 11)
_UPPER, _PLAIN, _RIGHT, _TRANSPOSED, _VECTORS = (
    np.array([ord(c)], dtype=np.uint8) for c in "UNRTV"
)


_WHITEN, _COLOUR, _EVENLY = range(3)


@compiled
def _layout(given: Array) -> tuple[Array, int, int, int]:
    """The blocks' sizes, and the counts of all their points, pairs and kept numbers."""
    sizes = given[1 : 1 + int(given[0])].astype(np.int64)
    return sizes, sizes.sum(), (sizes * (sizes - 1) // 2).sum(), (sizes * (sizes + 1)).sum()


@compiled
def _triangular(matrix: Array, x: Array, y: Array, forward: bool) -> float:
    """Factorise in place, fill in y, and give -log det L."""
    size, failed, total = np.full(1, len(x), np.int32), np.zeros(1, np.int32), 0.0
    _potrf(_UPPER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, failed.ctypes)
    for i in range(len(x)):
        earlier, known = 0.0, x if forward else y
        for j in range(i):
            earlier += matrix[i, j] * known[j]
        y[i] = earlier + matrix[i, i] * x[i] if forward else (x[i] - earlier) / matrix[i, i]
        total -= math.log(matrix[i, i])
    return np.nan if failed[0] else total


@compiled
def _symmetric(matrix: Array, spreads: Array, x: Array, y: Array) -> float:
    """The same for the symmetric root. The matrix is left holding U', and `spreads` s."""
    n = len(x)
    sizes, failed = np.array([n, 1 + 6 * n + 2 * n * n, 3 + 5 * n], np.int32), np.zeros(1, np.int32)
    work, places = np.empty(sizes[1]), np.empty(sizes[2], np.int32)
    _syevd(
        _VECTORS.ctypes, _UPPER.ctypes, sizes.ctypes, matrix.ctypes, sizes.ctypes, spreads.ctypes,
        work.ctypes, sizes[1:].ctypes, places.ctypes, sizes[2:].ctypes, failed.ctypes,
    )  # fmt: skip
    y[:], total = 0.0, 0.0
    for k in range(n):
        spreads[k] = math.sqrt(spreads[k])
        along = np.sum(matrix[k] * x) / spreads[k]
        for i in range(n):
            y[i] += along * matrix[k, i]
        total -= math.log(spreads[k])
    return np.nan if failed[0] else total


@compiled
def _apply(given: Array, way: int) -> Array:
    sizes, count, _, kept = _layout(given)
    out, first = np.zeros(count + 1 + kept), 1 + len(sizes)
    point, pair, at = 0, first + count, count + 1
    for n in sizes:
        x, y = given[first + point : first + point + n], out[point : point + n]
        matrix = out[at : at + n * n].reshape(n, n)
        for i in range(n):
            for j in range(i):
                matrix[i, j] = given[pair + j]
            matrix[i, i], pair = 1.0, pair + i
        if not np.isfinite(matrix.sum()):
            return out * np.nan
        if way == _EVENLY:
            out[count] += _symmetric(matrix, out[at + n * n : at + n * n + n], x, y)
        else:
            out[count] += _triangular(matrix, x, y, way == _COLOUR)
        point, at = point + n, at + n * (n + 1)
    return out if np.isfinite(out[count]) else out * np.nan


@compiled
def _triangular_slopes(
    matrix: Array, x: Array, y: Array, by_y: Array, by_log_det: float, by_x: Array, forward: bool
) -> Array:
    """Fill in `by_x`, and give the slopes in R."""
    n, inverse = len(x), matrix.copy()
    size, failed = np.full(1, n, np.int32), np.zeros(1, np.int32)
    _trtri(_UPPER.ctypes, _PLAIN.ctypes, size.ctypes, inverse.ctypes, size.ctypes, failed.ctypes)
    used = matrix if forward else inverse
    for i in range(n):
        for j in range(i + 1):
            by_x[j] += used[i, j] * by_y[i]
    left, right = (by_x, x) if forward else (-by_y, y)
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
    return slopes


@compiled
def _symmetric_slopes(
    axes: Array, s: Array, x: Array, by_y: Array, by_log_det: float, by_x: Array
) -> Array:
    """The same for the symmetric root."""
    left, right, inner = axes @ by_y, axes @ x, np.empty(axes.shape)
    by_x[:] = (left / s) @ axes
    for i in range(len(x)):
        for j in range(len(x)):
            inner[i, j] = -left[i] * right[j] / (s[i] * s[j] * (s[i] + s[j]))
        inner[i, i] -= 0.5 * by_log_det / s[i] ** 2
    return axes.T @ (inner @ axes)


@compiled
def _pullback(given: Array, way: int) -> Array:
    sizes, count, pairs, kept = _layout(given)
    out, first = np.zeros(count + pairs), 1 + len(sizes)
    rest, by_log_det = given[first + count + pairs :], given[-1]
    point, pair, at = 0, count, count + 1
    for n in sizes:
        x, y = given[first + point : first + point + n], rest[point : point + n]
        by_y, by_x = rest[count + 1 + kept + point :][:n], out[point : point + n]
        matrix = rest[at : at + n * n].reshape(n, n)
        if way == _EVENLY:
            slopes = _symmetric_slopes(matrix, rest[at + n * n :][:n], x, by_y, by_log_det, by_x)
        else:
            slopes = _triangular_slopes(matrix, x, y, by_y, by_log_det, by_x, way == _COLOUR)
        for i in range(n):
            for j in range(i):
                out[pair + j] = slopes[i, j] + slopes[j, i]
            pair += i
        point, at = point + n, at + n * (n + 1)
    return out


@compiled
def whiten(given: Array) -> Array:
    """inv(L) x, -log det L, and what the slopes need."""
    return _apply(given, _WHITEN)


@compiled
def colour(given: Array) -> Array:
    """As `whiten`, but with L x."""
    return _apply(given, _COLOUR)


@compiled
def whiten_evenly(given: Array) -> Array:
    """As `whiten`, by the symmetric root."""
    return _apply(given, _EVENLY)


@compiled
def whiten_slopes(given: Array) -> Array:
    """From the input and output of `whiten`, and the slopes in its first two results: those in x
    and in the entries.
    """
    return _pullback(given, _WHITEN)


@compiled
def colour_slopes(given: Array) -> Array:
    """As `whiten_slopes`, for `colour`."""
    return _pullback(given, _COLOUR)


@compiled
def whiten_evenly_slopes(given: Array) -> Array:
    """As `whiten_slopes`, for `whiten_evenly`."""
    return _pullback(given, _EVENLY)
