"""A spatial correlation's density to second order, around one factorisation.

`determinants` has the symbols, and the part that reads no data. For columns C with B = Q C, and
directions j and k (Mardia & Marshall 1984):

    d C'Q C = -B'R_j B,    d² C'Q C = B'R_j Q R_k B + B'R_k Q R_j B - B'R_jk B
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np

from bayes_psem.numerics import Array, triangle
from bayes_psem.structures.determinants import InRange, Quadratic, change_from
from bayes_psem.structures.roots import strips


class Expansion:
    """For some columns, at a range and nugget `centre`.

    `upper` is Cholesky's root L' there, and `apart` has the distances in its lower triangle.
    `root` is that of C'Q C at the centre, and `first` and `second` are the derivatives of those
    products for the columns that it makes orthonormal.
    """

    def __init__(
        self,
        upper: Array,
        apart: Array,
        in_range: InRange,
        centre: Sequence[float],
        log_det: Quadratic,
        columns: Array,
    ) -> None:
        from scipy.linalg import lapack

        def solved(x: Array, trans: int) -> Array:
            return np.asarray(lapack.dtrtrs(upper, x, trans=trans)[0])

        self._centre, self._log_det, self.columns = centre, log_det, columns
        # With orthonormal columns, a large mean cannot drown the residuals in rounding.
        root = triangle(white := solved(columns, 1))
        self.root = (root * np.sign(root.diagonal())[:, None]).T
        back = np.linalg.inv(self.root.T)
        pulls = solved(white @ back, 0)
        sloped, half_bent = np.zeros(pulls.shape), np.zeros(pulls.shape)
        for rows, earlier in strips(len(apart)):
            first, second = in_range(apart[rows, earlier])
            sloped[rows] += first @ pulls[earlier]
            sloped[earlier] += first.T @ pulls[rows]
            half_bent[rows] = second @ pulls[earlier]
        moves = np.array([sloped, (pulls - columns @ back) / (1 - centre[1])])
        white = np.array(np.hsplit(solved(np.hstack([*moves]), 1), 2))
        self.first, self.second = -pulls.T @ moves, 2 * np.einsum("jna,knb->jkab", white, white)
        self.second[0, 0] -= pulls.T @ half_bent + half_bent.T @ pulls
        self.second[[0, 1], [1, 0]] -= self.first[0] / (1 - centre[1])

    def turned(self, columns: Array) -> Expansion | None:
        """For other columns, if they are C T for a square T. Their products are T'C'Q C T."""
        if columns.shape != self.columns.shape:
            return None
        sizes = np.linalg.norm(self.columns, axis=0)
        mix = np.linalg.lstsq(self.columns / sizes, columns, rcond=None)[0] / sizes[:, None]
        left = np.linalg.norm(self.columns @ mix - columns, axis=0)
        if np.any(left > 1e-11 * np.linalg.norm(columns, axis=0)):
            return None
        turn, root = np.linalg.qr(self.root.T @ mix)
        turn, root = turn * (signs := np.sign(root.diagonal())), root * signs[:, None]
        found = copy(self)
        found.columns, found.root = columns, root.T
        found.first, found.second = turn.T @ self.first @ turn, turn.T @ self.second @ turn
        return found

    def __call__(self, values: Sequence[Array]) -> tuple[float, Array]:
        """log det W, and the lower root of C'Q C."""
        change = change_from(self._centre, np.ravel(values))
        slopes = self.first + np.einsum("j,jkab->kab", change / 2, self.second)
        gram = np.eye(len(self.root)) + np.einsum("k,kab->ab", change, slopes)
        root = self.root @ np.linalg.cholesky((gram + gram.T) / 2)
        return float(self._log_det.moved(change).value), root
