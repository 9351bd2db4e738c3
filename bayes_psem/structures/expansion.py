"""A spatial correlation's density to second order, around one factorisation.

Let r be the change in the log range, and t the share of what the nugget left that it now takes. To
second order the matrix moves by r A + t (I - R) + r² A₂ / 2 - r t A, where A and A₂ are its first
two derivatives in r. For columns C with B = Q C, and directions j and k (Mardia & Marshall 1984):

    d log det W  = -tr(Q R_j) / 2,    d² log det W = (tr(Q R_j Q R_k) - tr(Q R_jk)) / 2
    d C'Q C      = -B'R_j B,          d² C'Q C     = B'R_j Q R_k B + B'R_k Q R_j B - B'R_jk B
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from bayes_psem.numerics import Array, triangle

Moved = Callable[[Array, float], Array]
"""The correlations at some distances, with the log range moved by a number."""
_STEP, _ROWS, _TILE = 2e-3, 32, 128
_LEAST_PIVOT = 0.03
"""Above this in L, the one product of whole matrices keeps enough digits in single precision."""
_TINY = 1e-15
"""Added to that product's factors, since processors are slow on numbers that nearly underflow."""


def _dot(first: Array, second: Array) -> float:
    return float(np.einsum("ij,ij->i", first, second).sum(dtype=float))


def _in_range(
    inverse: Array, apart: Array, moved: Moved, pulls: Array, slope: Array
) -> tuple[Array, Array]:
    """tr(Q A) and tr(Q A₂), and A B and A₂ B. The lower triangle of A is left in `slope`."""
    traces, products = np.zeros(2), np.zeros((2, *pulls.shape))
    below = np.tri(_ROWS, k=-1)
    for first in range(0, len(apart), _ROWS):
        at = rows, earlier = slice(first, first + _ROWS), slice(first + _ROWS)
        behind, here, ahead = (moved(apart[at], by) for by in (-_STEP, 0.0, _STEP))
        parts = (ahead - behind) * (0.5 / _STEP), (ahead + behind - 2 * here) * _STEP**-2
        for k, part in enumerate(parts):
            part[:, first:] *= below[: len(part), : len(part)]
            traces[k] += 2 * _dot(inverse[at], part)
            products[k, rows] += part @ pulls[earlier]
            products[k, earlier] += part.T @ pulls[rows]
        slope[at] = parts[0] + _TINY
    return traces, products


def _squared(inverse: Array, slope: Array) -> tuple[float, float]:
    """tr(Q A Q A) and tr(Q A Q), from the two lower triangles."""
    from scipy.linalg import get_blas_funcs

    whole, tiles = np.empty_like(slope), [slice(k, k + _TILE) for k in range(0, len(slope), _TILE)]
    for k, a in enumerate(tiles):
        whole[a, a] = inverse[a, a] + np.tril(inverse[a, a], -1).T + _TINY
        whole[a, : k * _TILE] = inverse[a, : k * _TILE] + _TINY
        whole[: k * _TILE, a] = whole[a, : k * _TILE].T
    turned = get_blas_funcs("symm", [slope])(1, slope.T, whole.T).T
    return sum(_dot(turned[a, b], turned[b, a].T) for a in tiles for b in tiles), _dot(
        whole, turned
    )


class Expansion:
    """For some columns, at a range and nugget `centre`.

    `upper` is Cholesky's root L' there, and `apart` has the distances in its lower triangle.
    """

    def __init__(
        self, upper: Array, apart: Array, moved: Moved, centre: Sequence[float], columns: Array
    ) -> None:
        from scipy.linalg import lapack

        def solved(x: Array, trans: int) -> Array:
            return np.asarray(lapack.dtrtrs(upper, x, trans=trans)[0])

        self._centre, self._log_det = centre, -float(np.log(upper.diagonal()).sum())
        # With orthonormal columns, a large mean cannot drown the residuals in rounding.
        root = triangle(white := solved(columns, 1))
        self._root = (root * np.sign(root.diagonal())[:, None]).T
        back = np.linalg.inv(self._root.T)
        pulls, inverse = solved(white @ back, 0), lapack.dpotri(upper)[0].T
        slope = np.zeros(upper.shape, "f4" if upper.diagonal().min() > _LEAST_PIVOT else "f8")
        traces, (sloped, bent) = _in_range(inverse, apart, moved, pulls, slope)
        (by_r, crossed), diagonal = _squared(inverse, slope), inverse.diagonal()
        by_t = 2 * _dot(inverse, inverse) + np.sum(1 - diagonal * (2 + diagonal))
        self._slopes = -0.5 * np.array([traces[0], np.sum(diagonal - 1)])
        self._bends = 0.5 * np.array([[by_r - traces[1], crossed], [crossed, by_t]])
        moves = np.array([sloped, pulls - columns @ back])
        white = np.array(np.hsplit(solved(np.hstack([*moves]), 1), 2))
        self._first, self._second = -pulls.T @ moves, 2 * np.einsum("jna,knb->jkab", white, white)
        self._second[0, 0] -= pulls.T @ bent
        self._second[[0, 1], [1, 0]] -= self._first[0]

    def __call__(self, values: Sequence[Array]) -> tuple[float, Array]:
        """log det W, and the lower root of C'Q C."""
        (reach, nugget), (before, had) = np.ravel(values), self._centre
        change = np.array([np.log(reach / before), (nugget - had) / (1 - had)])
        log_det = self._log_det + (self._slopes + change @ self._bends / 2) @ change
        slopes = self._first + np.einsum("j,jkab->kab", change / 2, self._second)
        gram = np.eye(len(self._root)) + np.einsum("k,kab->ab", change, slopes)
        return float(log_det), self._root @ np.linalg.cholesky((gram + gram.T) / 2)
