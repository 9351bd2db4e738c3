"""Correlation in space, with a nugget, as nlme's `corExp` and its kin (Pinheiro & Bates 2000).

    R[i, j] = (1 - nugget) kernel(d[i, j] / range) for i != j in one block,  R[i, i] = 1

d is the straight-line distance between the points' `keys`, or that over the globe in kilometres.
The Matérn kernel is that of Rasmussen & Williams (2006), for a smoothness nu of 1/2, 3/2 or 5/2.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from bayes_psem.families.base import Extra
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior
from bayes_psem.structures.base import Points
from bayes_psem.structures.dense import Dense

EARTH_RADIUS = 6371.0


def _spherical(x: Value) -> Value:
    x = ops.at_most(x, 1.0)
    return 1 - x * (1.5 - 0.5 * x * x)


_ROOT_3, _ROOT_5 = float(np.sqrt(3)), float(np.sqrt(5))
_KERNELS: dict[str, Callable[[Value], Value]] = {
    "exponential": lambda x: ops.exp(-x),
    "gaussian": lambda x: ops.exp(-x * x),
    "spherical": _spherical,
    "rational": lambda x: 1 / (1 + x * x),
    "matern 0.5": lambda x: ops.exp(-x),
    "matern 1.5": lambda x: (1 + _ROOT_3 * x) * ops.exp(-_ROOT_3 * x),
    "matern 2.5": lambda x: (1 + x * (_ROOT_5 + 5 / 3 * x)) * ops.exp(-_ROOT_5 * x),
}


def _great_circle(first: Array, second: Array) -> Array:
    """By the haversine formula, between rows of longitude and latitude in degrees."""
    along, up = np.sin(np.radians(first - second).T / 2) ** 2
    share = up + np.cos(np.radians(first[:, 1])) * np.cos(np.radians(second[:, 1])) * along
    return np.asarray(2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(share, 1))))


def _check_degrees(points: Points) -> None:
    written = points.written
    if len(written.variables) != 2:
        raise written.at.error("distance=great_circle takes longitude and then latitude.")
    for name, most in zip(written.variables, (360, 90), strict=True):
        if (bad := np.abs(values := points.table.values[name]) > most).any():
            raise written.at.data_error(
                f"'{name}' is {values[bad][0]:.6g} in {points.table.where(bad)}. "
                "distance=great_circle takes longitude and then latitude, in degrees."
            )


@dataclass(frozen=True, eq=False)
class Spatial(Dense):
    """Two points of a block correlate by (1 - nugget) kernel(distance / range)."""

    kind = "spatial"
    no_nugget: ClassVar = {"nugget": 1e-6}

    kernel: str
    on_globe: bool

    @classmethod
    def on(cls, points: Points) -> Self:
        written, kernel = points.written, points.written.setting("kernel")
        if "nu" in dict(written.settings) and kernel != "matern":
            raise written.at.error("nu goes with kernel=matern.")
        if on_globe := written.setting("distance") == "great_circle":
            _check_degrees(points)
        own = (
            len(written.unit),
            kernel + f" {written.setting('nu')}" * (kernel == "matern"),
            on_globe,
        )
        distinct = np.unique(points.keys, axis=0)
        bare = cls(written.columns, distinct, (), (), distinct[:0], distinct[:0], *own)
        if not len(apart := bare._distances) or not np.median(apart):
            raise written.at.data_error("No block has two places, so nothing can be correlated.")
        nearest = np.full(len(distinct), np.inf)
        for end in bare.blocks[2:]:
            np.minimum.at(nearest, end, apart)
        reach = float(np.sqrt(np.median(nearest[nearest < np.inf]) * np.median(apart)))
        extent = Extra("range", "log", Prior("LogNormal", mu=np.log(reach), sigma=1.2))
        return cls(*points.fields([(extent, reach), (Extra("nugget", "share"), 0.3)]), *own)

    @cached_property
    def _distances(self) -> Array:
        first, second = (self.keys[end, self.units :] for end in self.blocks[2:])
        if self.on_globe:
            return _great_circle(first, second)
        return np.asarray(np.sqrt(np.sum((first - second) ** 2, axis=1)))

    def entries(self, values: Sequence[Value]) -> Value:
        reach, nugget = (self.of_points(value, self.blocks.later) for value in values)
        return (1 - nugget) * _KERNELS[self.kernel](self._distances * (1 / reach))

    def scan(self) -> Array:
        apart = self._distances[self._distances > 0]
        count = 40 if self.kernel == "spherical" else 12 if len(apart) < 200_000 else 6
        return np.linspace(np.log(np.quantile(apart, 0.002) / 2), np.log(2 * apart.max()), count)

    def twins(self, fixed: Mapping[str, float]) -> tuple[int, int] | None:
        if fixed.get("nugget") != 0 or self._distances.min() > 0:
            return None
        k = int(self._distances.argmin())
        return int(self.blocks.earlier[k]), int(self.blocks.later[k])
