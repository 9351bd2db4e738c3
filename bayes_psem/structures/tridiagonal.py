"""A correlation matrix in a form that serves every value of its nugget.

Householder's reflections give K = U T U', with U orthogonal and T tridiagonal (Golub & Van Loan
2013, section 8.3). That costs as much as five Cholesky roots. For any nugget g, then,

    R = (1 - g) K + g I = U ((1 - g) T + g I) U'

So R's determinant, and the products of some columns through its inverse, cost one pass over them.
"""

from __future__ import annotations

import numpy as np

from bayes_psem.numerics import Array


class Tridiagonal:
    """From K's lower triangle, and points by columns C. It keeps only T and U'C."""

    def __init__(self, matrix: Array, columns: Array) -> None:
        from scipy.linalg import lapack

        room = int(lapack.dsytrd_lwork(len(matrix), lower=1)[0])
        mirrors, self._diagonal, self._beside, sizes, _ = lapack.dsytrd(matrix, 1, room)
        # The reflections leave the first point alone, and are stored as a QR decomposition's are.
        room = 64 * (columns.shape[1] + 65)
        turned = lapack.dormqr("L", "T", mirrors[1:, :-1], sizes, columns[1:], room)[0]
        self._columns = np.vstack([columns[:1], turned])

    def __call__(self, nugget: float) -> tuple[float, Array]:
        """log det W and C'Q C."""
        from scipy.linalg import lapack

        entries = (1 - nugget) * self._diagonal + nugget, (1 - nugget) * self._beside
        pivots, below, failed = lapack.dpttrf(*entries)
        if failed:
            raise np.linalg.LinAlgError
        pulls = lapack.dpttrs(pivots, below, self._columns)[0]
        return -0.5 * float(np.log(pivots).sum()), np.einsum("ni,nj->ij", self._columns, pulls)
