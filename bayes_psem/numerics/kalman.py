"""Cholesky's root of a long ARMA series by Kalman's filter, whose cost is linear in the points.

A series is the first entry of a state that moves by T at each step, and has the covariance S. Over
a gap of g steps the state's mean a and covariance P become (Durbin & Koopman 2012)

    a = T^g a,    P = S + T^g (P - S) T^g'.

A value x then has the variance v = P[0, 0], and (x - a[0]) / sqrt(v) is its whitened form. It moves
a by k (x - a[0]), for the gain k = P[:, 0] / v. A pass back from the end gives Q x and diag(Q).
Importing this module loads Numba.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from bayes_psem.numerics import Array, Matrix

_compiled = njit(cache=True, nogil=True, error_model="numpy")


@_compiled
def _times(first: Array, second: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for k in range(len(second)):
                total += first[i, k] * second[k, j]
            out[i, j] = total


@_compiled
def _gains(moves: Array, settled: Array, kinds: Array) -> tuple[Array, Array]:
    size = moves.shape[1]
    gains, variances = np.empty((len(kinds), size)), np.empty(len(kinds))
    excess, half = np.zeros((size, size)), np.empty((size, size))
    for t, kind in enumerate(kinds):
        _times(moves[kind], excess, half)
        _times(half, moves[kind].T, excess)
        variances[t] = settled[kind, 0, 0] + excess[0, 0]
        for i in range(size):
            gains[t, i] = (settled[kind, i, 0] + excess[i, 0]) / variances[t]
        for i in range(size):
            for j in range(size):
                excess[i, j] -= gains[t, i] * gains[t, j] * variances[t]
    return gains, variances


@_compiled
def _forward(moves: Array, kinds: Array, gains: Array, sds: Array, x: Array, undo: bool) -> Array:
    """Whitens the columns, or with `undo` colours them."""
    found, (state, ahead) = np.empty(x.shape), np.zeros((2, gains.shape[1], x.shape[1]))
    for t, kind in enumerate(kinds):
        _times(moves[kind], state, ahead)
        for c in range(x.shape[1]):
            surprise = sds[t] * x[t, c] if undo else x[t, c] - ahead[0, c]
            found[t, c] = ahead[0, c] + surprise if undo else surprise / sds[t]
            for i in range(len(state)):
                state[i, c] = ahead[i, c] + gains[t, i] * surprise
    return found


@_compiled
def _sparsely(
    moves: Array, kinds: Array, gains: Array, sds: Array,
    starts: Array, places: Array, entries: Array, rows: Array, values: Array,
) -> Array:  # fmt: skip
    """Whitens compressed columns into `rows` and `values` if there is room. Gives their starts.

    Once a column's state has faded to nothing, it leaps to the column's next entry.
    """
    found, count = np.zeros(len(starts), np.int64), 0
    state, ahead = np.zeros((2, gains.shape[1], 1))
    for c in range(len(starts) - 1):
        k, t, largest = starts[c], len(kinds), 0.0
        while k < starts[c + 1] or t < len(kinds):
            if t == len(kinds):
                t, state[:] = places[k], 0.0
            _times(moves[kinds[t]], state, ahead)
            surprise, size = -ahead[0, 0], 0.0
            if k < starts[c + 1] and places[k] == t:
                surprise, k, largest = surprise + entries[k], k + 1, max(largest, abs(entries[k]))
            for i in range(len(state)):
                state[i, 0] = ahead[i, 0] + gains[t, i] * surprise
                size += abs(state[i, 0])
            if surprise and count < len(rows):
                rows[count], values[count] = t, surprise / sds[t]
            count, t = count + (surprise != 0), t + 1 if size > 1e-15 * largest else len(kinds)
        found[c + 1] = count
    return found


@_compiled
def _backward(
    moves: Array, kinds: Array, gains: Array, sds: Array, white: Array
) -> tuple[Array, Array]:
    size = gains.shape[1]
    pulls, diagonal = white / sds[:, None], 1 / sds**2
    (later, moved), (weight, half) = np.zeros((2, size, white.shape[1])), np.zeros((2, size, size))
    rest = np.empty((size, size))
    for t in range(len(kinds) - 1, -1, -1):
        for i in range(size):
            for c in range(white.shape[1]):
                pulls[t, c] -= gains[t, i] * later[i, c]
            for j in range(size):
                diagonal[t] += gains[t, i] * weight[i, j] * gains[t, j]
                rest[i, j] = moves[kinds[t], i, j] - gains[t, i] * moves[kinds[t], 0, j]
        for c in range(white.shape[1]):
            later[0, c] += pulls[t, c]
        _times(moves[kinds[t]].T, later, moved)
        later, moved = moved, later
        _times(weight, rest, half)
        _times(rest.T, half, weight)
        for i in range(size):
            for j in range(size):
                weight[i, j] += moves[kinds[t], 0, i] * moves[kinds[t], 0, j] / sds[t] ** 2
    return pulls, diagonal


class Series(NamedTuple):
    """The points in `order`, and each point's kind of gap."""

    order: Array
    kinds: Array


class Filter:
    """The root. For each kind of gap, `moves` holds T^g or 0, and `settled` holds S."""

    def __init__(self, series: Series, moves: Array, settled: Array) -> None:
        self._series, (gains, variances) = series, _gains(moves, settled, series.kinds)
        if not variances.min() > 0:
            raise np.linalg.LinAlgError
        self._steps = moves, series.kinds, gains, np.sqrt(variances)
        self.log_det = float(np.log(variances).sum()) / 2

    def _mapped(self, x: Array, undo: bool) -> Array:
        columns, order = x.reshape(len(x), -1), self._series.order
        found = np.empty(columns.shape)
        found[order] = _forward(*self._steps, np.ascontiguousarray(columns[order], float), undo)
        return found.reshape(x.shape)

    def whiten(self, x: Matrix) -> Matrix:
        """inv(L) times points by columns. A sparse matrix stays sparse."""
        from scipy import sparse

        if not sparse.issparse(x):
            return self._mapped(x, False)
        own = sparse.csc_array(sparse.csr_array(x)[self._series.order], dtype=float)
        given = (*self._steps, own.indptr.astype(np.int64), own.indices.astype(np.int64), own.data)
        starts = _sparsely(*given, np.empty(0, np.int64), np.empty(0))
        rows, values = np.empty(starts[-1], np.int64), np.empty(starts[-1])
        _sparsely(*given, rows, values)
        return sparse.csc_array((values, self._series.order[rows], starts), x.shape).tocsr()

    def colour(self, z: Array) -> Array:
        """L times points by columns."""
        return self._mapped(z, True)

    def pulls(self, columns: Array) -> tuple[Array, Array]:
        """Q times points by columns, and the diagonal of Q."""
        order = self._series.order
        found, diagonal = _backward(*self._steps, self.whiten(columns)[order])
        return found[back := np.argsort(order)], diagonal[back]

    def precision(self) -> Matrix:
        """Q."""
        from scipy import sparse

        root = self.whiten(sparse.eye_array(len(self._series.order)))
        return (root.T @ root).tocsr()
