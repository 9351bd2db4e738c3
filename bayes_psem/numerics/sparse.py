"""Sparse LDL' by QDLDL, with the entries of the inverse that Laplace's gradient needs.

With A = L D L' (`lower` and `pivots`), log det A = sum(log D). Z = inv(A) is found on the pattern
of L alone, from the last column back (Takahashi et al. 1973):

    Z[i, j] = [i = j] / D[j] - the sum over k > j of Z[i, k] L[k, j],  for i >= j
"""

from __future__ import annotations

import numpy as np
import qdldl
from numba import njit
from scipy import sparse

from bayes_psem.numerics import Array


@njit(cache=True, nogil=True)
def _selected_inverse(starts: Array, rows: Array, lower: Array, pivots: Array) -> Array:
    """The inverse on the factor's pattern and then its diagonal, by Takahashi's recurrence."""
    size, filled = len(pivots), len(lower)
    inverse, slot = np.zeros(filled + size), np.full(size, -1)
    for j in range(size - 1, -1, -1):
        for a in range(starts[j], starts[j + 1]):
            slot[rows[a]] = a
        for a in range(starts[j], starts[j + 1]):
            k = rows[a]
            inverse[a] -= inverse[filled + k] * lower[a]
            for c in range(starts[k], starts[k + 1]):
                b = slot[rows[c]]
                if b >= 0:
                    inverse[b] -= inverse[c] * lower[a]
                    inverse[a] -= inverse[c] * lower[b]
        inverse[filled + j] = 1 / pivots[j]
        for a in range(starts[j], starts[j + 1]):
            inverse[filled + j] -= lower[a] * inverse[a]
            slot[rows[a]] = -1
    return inverse


class Sparse:
    """A `Factor` for large patterns."""

    log_det = 0.0

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        starts = np.searchsorted(columns, np.arange(size + 1))
        dominant = np.where(rows == columns, float(size), 0.5)
        self._matrix = sparse.csc_matrix((dominant, rows, starts), shape=(size, size))
        self._solver = qdldl.Solver(self._matrix, upper=True)
        lower, _, order = self._solver.factors()
        place = np.argsort(order)
        left, right = np.sort([place[rows], place[columns]], axis=0).astype(np.int64)
        keys = np.repeat(np.arange(size, dtype=np.int64), np.diff(lower.indptr)) * size
        found = np.searchsorted(keys + lower.indices, left * size + right)
        self._positions = np.where(left == right, lower.nnz + left, found)

    def update(self, entries: Array) -> bool:
        if not np.isfinite(entries).all():
            return False
        self._matrix.data[:] = entries
        self._solver.update(self._matrix, upper=True)
        self._lower, self._pivots, _ = self._solver.factors()
        if not np.all(self._pivots > 0):
            return False
        self.log_det = float(np.log(self._pivots).sum())
        return True

    def solve(self, right: Array) -> Array:
        if right.ndim == 1:
            return self._solver.solve(right)
        return np.array([self._solver.solve(column) for column in right.T]).T.reshape(right.shape)

    def inverse_entries(self) -> Array:
        lower = self._lower
        inverse = _selected_inverse(lower.indptr, lower.indices, lower.data, self._pivots)
        return inverse[self._positions]
