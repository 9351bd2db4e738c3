"""Factorise symmetric matrices that share one sparsity pattern.

    A = R'R,  log det A = 2 sum(log R[i, i])

A is given by its `entries`, and R (`_root`) is its upper triangular Cholesky factor.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from bayes_psem.numerics import Array, Matrix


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
        return bool(np.isfinite(self.log_det))

    def solve(self, right: Array) -> Array:
        return self._lapack.dpotrs(self._root, right)[0] if right.size else right

    def inverse_entries(self) -> Array:
        return self._lapack.dpotri(self._root)[0][self._at]


def factor_for(rows: Array, columns: Array, size: int) -> Factor:
    """The quickest way to factorise a pattern."""
    if len(rows) == size:
        return Diagonal()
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
