"""Correlation in space, with a nugget, among every pair of points. `places` has the kernels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache, lru_cache, partial
from typing import ClassVar, Self

import numpy as np

from bayes_psem.numerics import Array, Value, ops
from bayes_psem.structures import determinants, places
from bayes_psem.structures.base import Points, Products, Ridge
from bayes_psem.structures.dense import Dense
from bayes_psem.structures.determinants import Anchor, InRange, Quadratic
from bayes_psem.structures.expansion import Expansion
from bayes_psem.structures.nearest import Nearest
from bayes_psem.structures.roots import Part, Triangular, below, by_strips
from bayes_psem.structures.tridiagonal import Tridiagonal

_COARSE_FROM, _COARSE_NEIGHBOURS = 500, 15
_MAP_FROM = 160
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
    return places.median_nearest(distinct, units, on_globe), float(np.median(apart))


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

        def between() -> Array:
            if self._is_one_map:
                return self._square[below(len(self.keys))]
            ends = self.blocks.later, self.blocks.earlier
            return places.distances(self.keys[:, self.units :], *ends, self.on_globe)

        return self.shared("apart", between)

    @property
    def _is_one_map(self) -> bool:
        """Whether it is one large matrix, which is quicker made by strips than pair by pair."""
        return len(self.blocks.sizes) == 1 >= len(self.index) and len(self.keys) >= _MAP_FROM

    @property
    def _square(self) -> Array:
        """The distances as the lower triangle of a matrix."""
        from scipy.spatial.distance import cdist

        own, points = self.keys[:, self.units :], np.arange(len(self.keys))

        def strip(rows: slice, earlier: slice) -> Array:
            if not self.on_globe:
                return np.asarray(cdist(own[rows], own[earlier]))
            return places.distances(own, points[rows, None], points[earlier], self.on_globe)

        return self.shared("square", lambda: by_strips(len(own), strip, 0.0))

    def _matrix(self, reach: float, nugget: float) -> Array:
        """The lower triangle of one map's correlations."""
        square = self._square

        def strip(*at: slice) -> Array:
            return np.asarray(places.correlation(self.kernel, square[at], 1.0, [reach, nugget]))

        return by_strips(len(square), strip, 1.0)

    def _parts(self, values: Sequence[Array]) -> Sequence[Part]:
        if self.symmetric or not self._is_one_map:
            return super()._parts(values)
        return [Triangular(self._matrix(*np.ravel(values)))]

    def products(self, columns: Array, on_grid: bool = False) -> Products:
        if not (on_grid and self._is_one_map):
            return super().products(columns)

        @cache
        def reduced(reach: float) -> Tridiagonal:
            return Tridiagonal(self._matrix(reach, 0.0), columns)

        return lambda values: reduced(values[0].item())(values[1].item())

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

    def coarse(self) -> Nearest | None:
        # The spherical kernel's many peaks are too fine for an approximation to tell apart.
        if self.work < _COARSE_FROM**3 / 3 or self.symmetric or self.kernel == "spherical":
            return None
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return Nearest(**own, count=_COARSE_NEIGHBOURS, guide=True)

    def _log_det(
        self, coarse: Nearest, centre: Sequence[float], upper: Array, in_range: InRange
    ) -> Quadratic:
        """From the earliest anchor that serves, so that a later one changes no result."""
        anchors: list[Anchor] = self.shared("anchors", list)
        pivots = upper.diagonal()
        rough = determinants.by_differences(coarse.log_dets, centre, pivots.min() ** 2)
        for anchor in anchors:
            if found := anchor.nearby(centre, rough, -float(np.log(pivots).sum())):
                return found
        found, information = determinants.exactly(upper, self._square, in_range, centre[1])
        anchors.append(Anchor(centre, found.plus(rough, -1), information))
        return found

    def expansion(self, values: Sequence[Array], columns: Array) -> Expansion | None:
        if not self._is_one_map or not (coarse := self.coarse()):
            return None
        if (centre := np.ravel(values).tolist())[1] > _MOST_NUGGET:
            return None
        ((_, part),) = self._by_blocks(values).parts
        assert isinstance(part, Triangular)
        upper, in_range = part.upper, partial(places.in_log_range, self.kernel, centre)
        log_det = self.latest(
            "determinants", values, lambda: self._log_det(coarse, centre, upper, in_range), 30
        )
        return Expansion(upper, self._square, in_range, centre, log_det, columns)

    def scan(self) -> Array:
        count = 40 if self.kernel == "spherical" else 12 if len(self.distances) < 200_000 else 6
        return self.shared("scan", lambda: places.scan(self.distances, count))

    def twins(self, fixed: Mapping[str, float]) -> tuple[int, int] | None:
        if fixed.get("nugget") != 0 or self.distances.min() > 0:
            return None
        k = int(self.distances.argmin())
        return int(self.blocks.earlier[k]), int(self.blocks.later[k])
