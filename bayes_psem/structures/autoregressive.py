"""Simultaneous autoregression over neighbours, as spatialreg's `errorsarlm` and `lagsarlm`.

    error   y = eta + u,  u = rho N u + e
    lag     y = rho N y + eta + e

N holds the neighbours' weights, with rows that add up to 1. In both, W = I - rho N whitens the
residuals, and its determinant is the product of 1 - rho v over N's eigenvalues v (Ord 1975). With
a lag the mean is inv(W) eta, so that a cause spills over to the neighbours. sigma is that of e.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_psem.errors import listed
from bayes_psem.families.base import Extra
from bayes_psem.numerics import Array, Matrix, Value, ops
from bayes_psem.priors import Prior
from bayes_psem.structures.base import Points, Structure, Whitener

_MANY = 400
"""With more points, a sparse factorisation for each rho is quicker than the eigenvalues."""
_DOUBLINGS = 16
"""inv(W) is the product of I + (rho N)^(2^k). This many factors are exact up to rho = 0.9996."""


@dataclass(frozen=True, eq=False)
class Autoregressive(Structure):
    """`places` holds, in order, the values of `keys` that the rows of `weights` stand for."""

    kind = "sar"
    dense = False

    places: Array
    weights: Matrix
    lagged: bool

    @classmethod
    def on(cls, points: Points) -> Self:
        written, places = points.written, np.unique(points.keys)
        if points.neighbours is None:
            raise written.at.error("sar() needs neighbours=: a table with the columns from and to.")
        names = [points.table.level(written.variables[0], code) for code in places]
        weights = points.neighbours.among(names)
        if lone := [names[k] for k in np.flatnonzero(weights.sum(axis=1) == 0)]:
            raise written.at.data_error(
                f"{listed(lone)} in '{written.variables[0]}' ha{'ve' if lone[1:] else 's'} no "
                "neighbour among the rows used. Link each to its nearest place, or drop its row."
            )
        fields = points.fields([(Extra("rho", "atanh", Prior("Uniform", lower=-1, upper=1)), 0.2)])
        return cls(*fields, places, weights, written.setting("type") == "lag")

    @property
    def outside(self) -> tuple[Array, ...]:
        return self.weights.data, self.weights.indices, self.weights.indptr

    @property
    def spills(self) -> bool:
        return self.lagged

    def twins(self, fixed: Mapping[str, float]) -> tuple[int, int] | None:
        order = np.argsort(self.keys[:, 0], kind="stable")
        again = np.flatnonzero(np.diff(self.keys[order, 0]) == 0)
        return (int(order[again[0]]), int(order[again[0] + 1])) if len(again) else None

    @cached_property
    def _near(self) -> Matrix:
        """N among its points. One that is left with no neighbour stands for its own."""
        from scipy import sparse

        at = np.searchsorted(self.places, self.keys[:, 0])
        own = self.weights[at][:, at]
        own = own + sparse.diags_array(1.0 * (own.sum(axis=1) == 0))
        return sparse.csr_array(sparse.diags_array(1 / own.sum(axis=1)) @ own)

    @cached_property
    def _eigenvalues(self) -> Array:
        return self.shared("eigenvalues", lambda: np.linalg.eigvals(self._full()))

    def _full(self) -> Array:
        self.check_dense(len(self.keys))
        return self._near.toarray()

    @property
    def work(self) -> float:
        return len(self.keys) ** 1.5 * 100 if len(self.keys) > _MANY else len(self.keys)

    def _factor(self, rho: Array) -> Any:
        """W's sparse LU factors. The last are kept."""
        from scipy.sparse.linalg import splu

        def made() -> Any:
            try:
                return splu(self._matrix(rho).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
            except RuntimeError:
                raise np.linalg.LinAlgError from None

        return self.latest("factor", [rho], made)

    def _log_det(self, rho: Value) -> Value:
        if len(self.keys) > _MANY and not ops.is_symbolic(rho):
            each = (self._factor(own).U.diagonal() for own in np.reshape(rho, (-1, 1)))
            return np.reshape([np.log(abs(own)).sum() for own in each], np.shape(rho)[:-1])
        v = self._eigenvalues
        return ops.log((1 - rho * v.real) ** 2 + (rho * v.imag) ** 2).sum(axis=-1) / 2

    def _matrix(self, rho: Array) -> Matrix:
        from scipy import sparse

        return sparse.eye_array(len(self.keys), format="csr") - float(rho[0]) * self._near

    def whiten(self, values: Sequence[Value], x: Value) -> tuple[Value, Value]:
        near = x.dot(self._full().T) if ops.is_symbolic(x) else (self._near @ x.T).T
        return x - values[0] * near, self._log_det(values[0])

    def whitener(self, values: Sequence[Array]) -> Whitener:
        return self._matrix(values[0]).__matmul__, float(self._log_det(values[0]))

    def colour(self, values: Sequence[Value], z: Value) -> Value:
        rho, power = values[0], self._full().T if ops.is_symbolic(z, *values) else None
        if power is not None:
            # Repeated squaring of rho would make PyTensor's rewrites expand it factor by factor.
            for k in range(_DOUBLINGS):
                z, power = z + rho ** float(2**k) * z.dot(power), power @ power
            return z
        if len(rho) == 1 or not np.ptp(rho):
            z = np.broadcast_to(z, (max(len(z), len(rho)), z.shape[1]))
            return self._factor(rho[0]).solve(z.T).T
        return np.array([self.colour([rho[[d]]], z[[d % len(z)]])[0] for d in range(len(rho))])

    def precision(self, values: Sequence[Array]) -> Matrix:
        root = self._matrix(values[0])
        return (root.T @ root).tocsr()

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        rows, columns = self.precision([-np.ones(1)]).nonzero()
        return rows[rows <= columns], columns[rows <= columns]

    def spilled(
        self, values: Sequence[Value], eta: Value, data: Mapping[str, Value] | None = None
    ) -> Value:
        if not self.lagged:
            return eta
        if data is None:
            eta = eta * np.ones(len(self.keys))
            if ops.is_symbolic(eta, *values):
                return self.colour(values, eta)
            return self.colour([np.reshape(values[0], (-1, 1))], np.atleast_2d(eta)).reshape(
                eta.shape
            )
        # Rows at one place share its mean's spill. One with no place stands for a whole region.
        found = eta / (1 - values[0])
        if (keys := data.get(self.columns[0])) is not None and (
            known := ~np.isnan(keys + np.sum(eta, axis=0))
        ).any():
            from scipy import sparse

            places, codes, counts = np.unique(keys[known], return_inverse=True, return_counts=True)
            eta = np.broadcast_to(eta, (len(found), len(keys)))[:, known]
            means = eta @ sparse.csr_array((1 / counts[codes], (np.arange(len(codes)), codes)))
            spill = replace(self, keys=places[:, None]).colour(values, means) - means
            found = found * np.ones(len(keys))
            found[:, known] = eta + spill[:, codes]
        return found
