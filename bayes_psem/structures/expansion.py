"""A spatial correlation's density to second order, around one factorisation.

Let r be the change in the log range, and t the share of what the nugget left that it now takes. To
second order the matrix moves by r A + t (I - R) + r² A₂ / 2 - r t A, where A and A₂ are its first
two derivatives in r. For columns C with B = Q C, and directions j and k (Mardia & Marshall 1984):

    d log det W  = -tr(Q R_j) / 2,    d² log det W = (tr(Q R_j Q R_k) - tr(Q R_jk)) / 2
    d C'Q C      = -B'R_j B,          d² C'Q C     = B'R_j Q R_k B + B'R_k Q R_j B - B'R_jk B

The values themselves are exact. Their derivatives only place the optimum and measure its curvature,
so where R is well conditioned they are taken in single precision, which is twice as quick.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from bayes_psem.numerics import Array, triangle

_STEP, _ROWS = 1e-2, 32
_LEAST_PIVOT = 0.15
_TINY = 1e-12
"""Added to matrices, since processors are slow on numbers that have nearly underflowed."""


def _dot(first: Array, second: Array) -> float:
    return float(np.einsum("ij,ij->j", first, second).sum(dtype=float))


class Traces:
    """What does not depend on the columns. `upper` is Cholesky's root L', in Fortran's order.

    `moved` gives the correlations at some distances, with the log range moved by a number.
    """

    def __init__(
        self, upper: Array, apart: Callable[[type], Array], moved: Callable[[Array, float], Array]
    ) -> None:
        from scipy import linalg

        kind = np.float32 if upper.diagonal().min() > _LEAST_PIVOT else np.float64
        self.upper, self._apart, self._moved = upper, apart(kind), moved
        root = np.add(upper, kind(_TINY), dtype=kind, order="F")
        self._half = linalg.get_lapack_funcs("potri", [root])(root, overwrite_c=1)[0]
        self._product = linalg.get_blas_funcs("symm", [root])
        self._slope = self._difference({_STEP: 0.5 / _STEP, -_STEP: -0.5 / _STEP})
        self._diagonal = self._half.diagonal().astype(float)
        excess = self._diagonal.sum() - len(upper)
        self.first = -0.5 * np.array([2 * _dot(self._half, self._slope), excess])

    def _difference(self, weights: dict[float, float]) -> Array:
        found = np.empty_like(self._apart)
        for rows in (slice(k, k + _ROWS) for k in range(0, len(found), _ROWS)):
            own = (weight * self._moved(self._apart[rows], by) for by, weight in weights.items())
            found[rows] = sum(own, _TINY)
        np.fill_diagonal(found, 0)
        return found.T

    def slope_times(self, columns: Array) -> Array:
        """A times some columns."""
        return np.asarray(self._product(1, self._slope, columns), dtype=float)

    def bend_times(self, columns: Array) -> Array:
        """A₂ times some columns."""
        return np.asarray(self._product(1, self._bend, columns), dtype=float)

    @cached_property
    def _bend(self) -> Array:
        step = 3 * _STEP
        return self._difference({step: step**-2, 0.0: -2 * step**-2, -step: step**-2})

    @cached_property
    def second(self) -> Array:
        """The Hessian of log det W in r and t."""
        half, diagonal = self._half, self._diagonal
        turned = self._product(1, half, self._slope)
        back = np.asfortranarray(turned.T)
        by_r = _dot(turned, back) - 2 * _dot(half, self._bend)
        crossed = _dot(half, turned) + _dot(half, back) - np.sum(diagonal * turned.diagonal())
        by_t = 2 * _dot(half, half) + np.sum(1 - diagonal * (2 + diagonal))
        return 0.5 * np.array([[by_r, crossed], [crossed, by_t]])


class Expansion:
    """For some columns, the last of which is a response, at a range and nugget `centre`."""

    def __init__(self, traces: Traces, centre: Sequence[float], columns: Array) -> None:
        from scipy.linalg import lapack

        def solved(x: Array, trans: int) -> Array:
            return np.asarray(lapack.dtrtrs(traces.upper, x, trans=trans)[0])

        self._traces, self._centre = traces, centre
        self._log_det = -float(np.log(traces.upper.diagonal()).sum())
        # With orthonormal columns, a large mean cannot drown the residuals in rounding.
        upper = triangle(white := solved(columns, 1))
        self._upper = upper * np.sign(upper.diagonal())[:, None]
        back = np.linalg.inv(self._upper)
        self._pulls = solved(white @ back, 0)
        moves = np.array([traces.slope_times(self._pulls), self._pulls - columns @ back])
        self._first = -self._pulls.T @ moves
        self._white = np.array(np.hsplit(solved(np.hstack([*moves]), 1), 2))

    @cached_property
    def _second(self) -> Array:
        found = 2 * np.einsum("jna,knb->jkab", self._white, self._white)
        found[0, 0] -= self._pulls.T @ self._traces.bend_times(self._pulls)
        found[[0, 1], [1, 0]] -= self._first[0]
        return np.asarray(found)

    def _change(self, values: Sequence[Array]) -> Array:
        (reach, nugget), (before, had) = np.ravel(values), self._centre
        return np.array([np.log(reach / before), (nugget - had) / (1 - had)])

    def distance(self, values: Sequence[Array]) -> float:
        """About the relative change in the matrix, from the centre to some values."""
        change = self._change(values)
        return float(max(np.linalg.norm(change @ self._white[..., -1]), abs(change).max()))

    def __call__(self, values: Sequence[Array], curved: bool) -> tuple[float, Array]:
        """log det W and the lower root of C'Q C, to first order or if `curved` to second."""
        change, traces = self._change(values), self._traces
        log_det = self._log_det + traces.first @ change
        gram = np.eye(len(self._upper)) + np.tensordot(change, self._first, 1)
        if curved:
            log_det += change @ traces.second @ change / 2
            gram += np.tensordot(np.outer(change, change), self._second) / 2
        return float(log_det), self._upper.T @ np.linalg.cholesky((gram + gram.T) / 2)
