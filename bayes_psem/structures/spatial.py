"""Exponential correlation in space, with a nugget, as nlme's `corExp` (Pinheiro & Bates 2000).

    R[i, j] = (1 - nugget) exp(-d[i, j] / range) for i != j,  R[i, i] = 1

d is the straight-line distance between the points' `keys`, and `reach` in the code is the range.
With R = L L' (`root`), W is inv(L).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from bayes_psem.families.base import Extra
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior
from bayes_psem.structures.base import Points, Structure, Whitener, dense


def distances(keys: Array) -> Array:
    """Between all pairs of points."""
    return np.sqrt(sum((x[:, None] - x) ** 2 for x in keys.T))


@dataclass(frozen=True, eq=False)
class Spatial(Structure):
    """Two points correlate by (1 - nugget) exp(-distance / range)."""

    kind = "spatial"
    no_nugget: ClassVar = {"nugget": 1e-6}

    @classmethod
    def on(cls, points: Points) -> Self:
        apart = distances(np.unique(points.keys, axis=0))
        np.fill_diagonal(apart, np.nan)
        reach = float(np.sqrt(np.median(np.nanmin(apart, axis=0)) * np.nanmedian(apart)))
        extent = Extra("range", "log", Prior("LogNormal", mu=np.log(reach), sigma=1.2))
        return cls(*points.fields([(extent, reach), (Extra("nugget", "share"), 0.3)]))

    @cached_property
    def _distances(self) -> Array:
        return distances(self.keys)

    @cached_property
    def _recent(self) -> dict[tuple[float, float], Array]:
        return {}

    def root(self, values: Sequence[Array] | Array) -> Array:
        """The Cholesky factor for one draw. The last few are kept, as a gradient reuses them."""
        from scipy.linalg import cholesky

        reach, nugget = key = float(np.sum(values[0])), float(np.sum(values[1]))
        if (found := self._recent.get(key)) is None:
            matrix = (1 - nugget) * np.exp(self._distances * (-1 / np.float64(reach)))
            np.fill_diagonal(matrix, 1.0)
            found = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
            if len(self._recent) >= max(1, min(20, 2e7 // matrix.size)):
                self._recent.clear()
            self._recent[key] = found
        return found

    def whiten(self, values: Sequence[Value], x: Value) -> tuple[Value, Value]:
        if ops.is_symbolic(x, *values):
            return ops.SYMBOLIC["spatial"](self, False, values, x)
        whiten, log_det = self.whitener(values)
        return whiten(x.T).T, log_det

    def colour(self, values: Sequence[Value], z: Value) -> Value:
        if ops.is_symbolic(z, *values):
            return ops.SYMBOLIC["spatial"](self, True, values, z)[0]
        draws = range(max(len(z), len(values[0])))
        return np.array([self.root([v[d % len(v)] for v in values]) @ z[d % len(z)] for d in draws])

    def whitener(self, values: Sequence[Array]) -> Whitener:
        from scipy.linalg import solve_triangular

        root = self.root(values)
        return (
            lambda x: solve_triangular(root, dense(x), lower=True, check_finite=False),
            -float(np.log(root.diagonal()).sum()),
        )

    def precision(self, values: Sequence[Array]) -> Array:
        from scipy.linalg import lapack

        lower = lapack.dpotri(self.root(values), lower=True)[0]
        return lower + np.tril(lower, -1).T
