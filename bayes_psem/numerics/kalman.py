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
    """The points in `order`, the places where blocks start, and each point's kind of gap."""

    order: Array
    firsts: Array
    kinds: Array


class Filter:
    """The root. For each kind of gap, `moves` holds T^g or 0, and `settled` holds S."""

    def __init__(self, series: Series, moves: Array, settled: Array) -> None:
        self._series, self._moves = series, moves
        self._gains, variances = _gains(moves, settled, series.kinds)
        if not variances.min() > 0:
            raise np.linalg.LinAlgError
        self._sds = np.sqrt(variances)
        self.log_det = float(np.log(self._sds).sum())

    def _steps(self, own: slice = slice(None)) -> tuple[Array, ...]:
        return self._moves, self._series.kinds[own], self._gains[own], self._sds[own]

    def _mapped(self, x: Array, undo: bool) -> Array:
        columns, order = x.reshape(len(x), -1), self._series.order
        found = np.empty(columns.shape)
        found[order] = _forward(*self._steps(), np.ascontiguousarray(columns[order], float), undo)
        return found.reshape(x.shape)

    def whiten(self, x: Matrix) -> Matrix:
        """A sparse matrix is taken block by block, in the columns that each block has."""
        from scipy import sparse

        if not sparse.issparse(x):
            return self._mapped(x, False)
        (order, firsts, _), parts = self._series, []
        x = sparse.csr_array(x)[order]
        for own in map(slice, firsts, [*firsts[1:], len(order)]):
            used, places = np.unique((rows := x[own]).indices, return_inverse=True)
            narrow = sparse.csr_array((rows.data, places, rows.indptr), (rows.shape[0], len(used)))
            white = sparse.csr_array(_forward(*self._steps(own), narrow.toarray(), False))
            parts.append(
                sparse.csr_array((white.data, used[white.indices], white.indptr), rows.shape)
            )
        return sparse.vstack(parts, format="csr")[np.argsort(order)]

    def colour(self, z: Array) -> Array:
        """L times points by columns."""
        return self._mapped(z, True)

    def pulls(self, columns: Array) -> tuple[Array, Array]:
        """Q times points by columns, and the diagonal of Q."""
        order = self._series.order
        found, diagonal = _backward(*self._steps(), self.whiten(columns)[order])
        return found[back := np.argsort(order)], diagonal[back]

    def precision(self) -> Matrix:
        """Q."""
        from scipy import sparse

        root = self.whiten(sparse.eye_array(len(self._sds)))
        return (root.T @ root).tocsr()
