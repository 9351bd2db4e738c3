"""Factorise symmetric matrices that share one sparsity pattern.

    A = R'R,  log det A = 2 sum(log R[i, i])

A is given by its `entries`, and R (`_root`) is its upper triangular Cholesky factor.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from bayes_psem.numerics import Array, Matrix

_MOST_BORDER = 2e6
"""Multiplications in a Schur complement, beyond which a sparse factor is quicker."""


class Factor(Protocol):
    """A matrix given by the entries of its upper triangle, sorted by column and then by row."""

    log_det: float

    def update(self, entries: Array) -> bool:
        """Factorise new entries, and say whether the matrix is positive definite."""

    def solve(self, right: Array) -> Array:
        """The inverse times a vector or a matrix."""

    def inverse_entries(self) -> Array:
        """The inverse, at the pattern's entries only."""


class Diagonal:
    """A single grouping factor with one effect."""

    log_det = 0.0

    def update(self, entries: Array) -> bool:
        if not np.all(entries > 0):
            return False
        self._inverse, self.log_det = 1 / entries, float(np.log(entries).sum())
        return True

    def solve(self, right: Array) -> Array:
        return (right.T * self._inverse).T

    def inverse_entries(self) -> Array:
        return self._inverse


class Dense:
    """A small or well-filled matrix, by LAPACK."""

    log_det = 0.0

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        from scipy.linalg import lapack

        self._lapack, self._at, self._size = lapack, (rows, columns), size

    def update(self, entries: Array) -> bool:
        full = np.zeros((self._size, self._size), order="F")
        full[self._at] = entries
        self._root, failed = self._lapack.dpotrf(full, clean=0, overwrite_a=1)
        if failed:
            return False
        self.log_det = 2 * float(np.log(self._root.diagonal()).sum())
        return math.isfinite(self.log_det)

    def solve(self, right: Array) -> Array:
        return self._lapack.dpotrs(self._root, right)[0] if right.size else right

    def inverse_entries(self) -> Array:
        return self._lapack.dpotri(self._root)[0][self._at]


class Bordered:
    """A matrix [[D, B'], [B, C]] whose many rows `inside` make a diagonal D.

    Only the Schur complement S = C - B inv(D) B' is factorised. The inverse has inv(S) in place
    of C, X = -inv(S) B inv(D) in place of B, and inv(D) (I - B'X) in place of D.
    """

    log_det = 0.0

    def __init__(self, rows: Array, columns: Array, inside: Array) -> None:
        self._inside, self._outside = np.flatnonzero(inside), np.flatnonzero(~inside)
        place = np.where(inside, np.cumsum(inside), np.cumsum(~inside)) - 1
        count = 1 * inside[rows] + inside[columns]
        self._corner, self._edge, self._diagonal = (np.flatnonzero(count == k) for k in range(3))
        first, second = rows[self._edge], columns[self._edge]
        outer, inner = np.where(inside[first], [second, first], [first, second])
        self._in_border = place[outer] * len(self._inside) + place[inner]
        self._in_corner = place[rows[self._corner]], place[columns[self._corner]]
        self._upper = np.triu_indices(len(self._outside))
        self._schur = Dense(*self._upper, len(self._outside))

    def update(self, entries: Array) -> bool:
        if not (diagonal := entries[self._diagonal]).min() > 0:
            return False
        border = np.zeros((len(self._outside), len(self._inside)))
        border.ravel()[self._in_border] = entries[self._edge]
        self._inverse, self._scaled = 1 / diagonal, border / diagonal
        corner = -(self._scaled @ border.T)
        corner[self._in_corner] += entries[self._corner]
        positive = self._schur.update(corner[self._upper])
        self.log_det = self._schur.log_det + float(np.log(diagonal).sum())
        return positive and math.isfinite(self.log_det)

    def solve(self, right: Array) -> Array:
        found, inner = np.empty(right.shape), right[self._inside]
        found[self._outside] = outer = self._schur.solve(
            right[self._outside] - self._scaled @ inner
        )
        found[self._inside] = (inner.T * self._inverse - outer.T @ self._scaled).T
        return found

    def inverse_entries(self) -> Array:
        corner = self._schur.solve(np.eye(len(self._outside)))
        border = corner @ self._scaled
        found = np.empty(len(self._corner) + len(self._edge) + len(self._diagonal))
        found[self._corner], found[self._edge] = (
            corner[self._in_corner],
            -border.take(self._in_border),
        )
        found[self._diagonal] = self._inverse + np.einsum("ij,ij->j", self._scaled, border)
        return found


def factor_for(rows: Array, columns: Array, size: int, unlinked: slice = slice(0)) -> Factor:
    """The quickest way to factorise a pattern, which joins no two of the `unlinked` rows."""
    if len(rows) == size:
        return Diagonal()
    inside = np.zeros(size, dtype=bool)
    inside[unlinked] = True
    if (many := int(inside.sum())) > 30 and (size - many) ** 2 * many < _MOST_BORDER:
        return Bordered(rows, columns, inside)
    if size <= 130 or len(rows) > 0.1 * size * size:
        return Dense(rows, columns, size)
    from bayes_psem.numerics.sparse import Sparse

    return Sparse(rows, columns, size)


def normal_with_precision(matrix: Matrix, z: Array) -> Array:
    """Columns of standard normal values, given the inverse of a sparse matrix as covariance.

    With the matrix as L D L', they are its inverse times L sqrt(D) z.
    """
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    pushed = factor.L @ (np.sqrt(factor.U.diagonal())[:, None] * z)
    return np.asarray(factor.solve(pushed[factor.perm_r]))
