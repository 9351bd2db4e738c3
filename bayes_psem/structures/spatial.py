"""Correlation in space, with a nugget, among every pair of points. `places` has the kernels."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache, partial
from typing import ClassVar, Self

import numpy as np

from bayes_psem.numerics import Array, Value, ops
from bayes_psem.structures import places
from bayes_psem.structures.base import Points, Ridge, Structure
from bayes_psem.structures.dense import Dense
from bayes_psem.structures.expansion import Expansion
from bayes_psem.structures.nearest import Nearest
from bayes_psem.structures.roots import Triangular, below

_COARSE_FROM, _COARSE_NEIGHBOURS = 500, 15
_MOST_NUGGET = 0.98
"""Beyond this, too little correlation is left for an expansion to keep its digits."""
_PAIRS = 16_000
"""In one pass, which keeps it in the processor's cache."""


@lru_cache(maxsize=8)
def _medians(keys: bytes, width: int, units: int, on_globe: bool) -> tuple[float, float]:
    """The median distance from a place to its nearest, and that between any two."""
    distinct = np.unique(np.frombuffer(keys).reshape(-1, width), axis=0)
    bare = Spatial((), distinct, (), (), distinct[:0], distinct[:0], units, "", on_globe)
    if not len(apart := bare.distances):
        return 0.0, 0.0
    nearest = np.full(len(distinct), np.inf)
    for end in bare.blocks[2:]:
        np.minimum.at(nearest, end, apart)
    return float(np.median(nearest[nearest < np.inf])), float(np.median(apart))


@dataclass(frozen=True, eq=False)
class Spatial(Dense):
    """Two points of a block correlate by (1 - nugget) kernel(distance / range)."""

    kind = "spatial"
    no_nugget: ClassVar = {"nugget": 1e-6}

    kernel: str
    on_globe: bool

    @classmethod
    def on(cls, points: Points) -> Self:
        (units, kernel, on_globe), keys = places.geometry(points), points.keys.astype(float)
        medians = _medians(keys.tobytes(), keys.shape[1], units, on_globe)
        return cls(*places.fields(points, *medians), units, kernel, on_globe)

    @property
    def distances(self) -> Array:
        """Between the pairs in `blocks`."""
        own = self.keys[:, self.units :]
        return self.shared("apart", lambda: places.distances(own, *self.blocks[2:], self.on_globe))

    def entries(self, values: Sequence[Value]) -> Value:
        def among(pairs: slice) -> Value:
            own = [self.of_points(value, self.blocks.later[pairs]) for value in values]
            return places.correlation(self.kernel, self.distances[pairs], 1.0, own)

        if ops.is_symbolic(*values):
            return among(slice(None))
        found = np.empty(len(self.distances))
        for pairs in self._passes:
            found[pairs] = among(pairs)
        return found

    @property
    def _passes(self) -> list[slice]:
        return [slice(k, k + _PAIRS) for k in range(0, len(self.distances), _PAIRS)]

    def _chained(self, theta: Array, by_entries: Array) -> Array:
        found = np.zeros(len(theta))
        for pairs in self._passes:
            own = partial(places.correlation, self.kernel, self.distances[pairs], by_entries[pairs])
            found += self.derivatives(theta, own, self.blocks.later[pairs])
        return found

    def _less_nugget(self, values: Sequence[Array]) -> tuple[Sequence[Array], float]:
        if len(self.index) > 1:
            return values, 0.0
        return [values[0], np.zeros(1)], float(np.ravel(values[1])[0])

    @property
    def ridge(self) -> Ridge:
        return places.ridge(self.keys[:, self.units :], self.kernel, self.on_globe)

    def coarse(self) -> Structure | None:
        # The spherical kernel's many peaks are too fine for an approximation to tell apart.
        if self.work < _COARSE_FROM**3 / 3 or self.symmetric or self.kernel == "spherical":
            return None
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return Nearest(**own, count=_COARSE_NEIGHBOURS, guide=True)

    def _square(self) -> Array:
        """The distances as the lower triangle of a matrix."""
        found = np.zeros((len(self.keys),) * 2)
        found[below(len(found))] = self.distances
        return found

    def expansion(self, values: Sequence[Array], columns: Array) -> Expansion | None:
        if len(self.blocks.sizes) > 1 or len(self.index) > 1 or not self.coarse():
            return None
        if (centre := np.ravel(values).tolist())[1] > _MOST_NUGGET:
            return None

        def moved(apart: Array, by: float) -> Array:
            own = centre[0] * math.exp(by), centre[1]
            return np.asarray(places.correlation(self.kernel, apart, 1.0, own))

        ((_, part),) = self._by_blocks(values).parts
        assert isinstance(part, Triangular)
        return Expansion(part.upper, self.shared("square", self._square), moved, centre, columns)

    def scan(self) -> Array:
        count = 40 if self.kernel == "spherical" else 12 if len(self.distances) < 200_000 else 6
        return self.shared("scan", lambda: places.scan(self.distances, count))

    def twins(self, fixed: Mapping[str, float]) -> tuple[int, int] | None:
        if fixed.get("nugget") != 0 or self.distances.min() > 0:
            return None
        k = int(self.distances.argmin())
        return int(self.blocks.earlier[k]), int(self.blocks.later[k])
