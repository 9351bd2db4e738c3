"""The covariance that random effects give the rows of a linearised equation.

    V = I + Z Q⁻¹ Z',    V⁻¹ = I - Z H⁻¹ Z',    H = Z'Z + Q

Z holds the `loadings` times their standard deviations, and Q is the levels' precision.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayes_psem.assess.working.linearised import Block, Linearised
from bayes_psem.numerics import Array, Matrix
from bayes_psem.structures.base import dense

_DENSE = 1500
"""The most effects for which H is inverted whole."""


class RowCovariance:
    """V for some of an equation's blocks, with their variances as fitted."""

    def __init__(self, equation: Linearised, blocks: Sequence[Block]) -> None:
        self.z: Matrix = None
        if not (blocks := [block for block in blocks if block.sd > 0]):
            return
        from scipy import sparse
        from scipy.linalg import block_diag
        from scipy.sparse.linalg import splu

        self.z = equation.loadings(*blocks, as_fitted=True)
        identity = np.eye if (small := self.z.shape[1] <= _DENSE) else sparse.eye_array
        own = [identity(b.size) if b.precision is None else b.precision for b in blocks]
        if small:
            curvature = dense(self.z.T @ self.z) + block_diag(*map(dense, own))
            self._inverse = np.linalg.inv(curvature)
            self._solve = self._inverse.__matmul__
        else:
            self._curvature = sparse.csc_array(self.z.T @ self.z + sparse.block_diag(own))
            self._solve = splu(self._curvature, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve

    def solve(self, columns: Array) -> Array:
        """V⁻¹ times rows by columns."""
        return columns if self.z is None else columns - self.z @ self._solve(self.z.T @ columns)

    def inner(self, columns: Matrix) -> Array:
        """A'V⁻¹A, for dense or sparse columns A."""
        found = dense(columns.T @ columns)
        if self.z is None:
            return found
        crossed = dense(self.z.T @ columns)
        return np.asarray(found - crossed.T @ self._solve(crossed))

    def leverage(self) -> Array | float:
        """The diagonal of I - V⁻¹. With very many effects, each is taken on its own."""
        if self.z is None:
            return 0.0
        if self.z.shape[1] > _DENSE:
            return np.minimum(self.z**2 @ (1 / self._curvature.diagonal()), 0.99)
        parts = (self.z[i : i + 2000] for i in range(0, self.z.shape[0], 2000))
        return np.concatenate([(part * (part @ self._inverse)).sum(axis=1) for part in parts])
