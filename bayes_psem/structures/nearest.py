"""Correlation in space by nearest neighbours (Vecchia 1988). Its cost is linear in the points.

The points are put in an order that covers the map coarsely first (Guinness 2018). Each is taken
given only the `count` nearest of those before it, in place of them all.

With L the Cholesky root of the correlations among those
neighbours and then the point, W's row for the point is w = the last row of inv(L).

The log density of columns v, log w[-1] - |e|² / 2 with e = w v, has the slope a' dR w in those
correlations, where a = (|e|² - 1) w / 2 + inv(R) v e among the neighbours alone (Guinness 2021).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bayes_psem import progress
from bayes_psem.errors import SpecError
from bayes_psem.numerics import Array, Matrix, Value, ops
from bayes_psem.structures import places
from bayes_psem.structures.base import Points, Ridge, Structure, Whitener, row_codes

_ROUNDS, _KEPT = 30, 1e7
_CELLS = 60_000
"""Points times pairs in one pass, which keeps it in the processor's cache."""


class Sets(NamedTuple):
    """Some `points`, along the last axis. `members` holds each one's neighbours and then itself.

    A point stands in for any neighbour that it lacks, and only pairs that have none are `real`.
    """

    points: slice
    members: Array
    distances: Array
    real: Array | bool


def _levels(space: Array, blocks: Array) -> Array:
    """The round in which each point is chosen. A round halves the area of a grid's cells, and takes
    from each cell that has none yet the point that is nearest to its middle.
    """
    space = (space - space.min(axis=0)) / (np.ptp(space, axis=0).max() or 1.0)
    levels = np.full(len(space), _ROUNDS)
    for level in range(_ROUNDS):
        if np.mean(levels < level) > 0.8:
            break
        # Rounding first keeps a change of unit from moving a point of a regular grid.
        corners, within = np.divmod(np.round(space * 2 ** (level / 2) + 0.137, 7), 1)
        cells = row_codes(np.column_stack([blocks, corners]))
        order = np.lexsort((np.sum((within - 0.5) ** 2, axis=1).round(5), levels, cells))
        first = order[np.diff(cells[order], prepend=-1) > 0]
        levels[first] = np.minimum(levels[first], level)
    return levels


def _earlier_neighbours(space: Array, blocks: Array, count: int) -> Array:
    """Points by `count` positions, all before the point's own, or else that own position."""
    from scipy.spatial import KDTree

    found, end = np.tile(np.arange(len(space))[:, None], count), len(space)
    while end > 1:
        tree, left, size = KDTree(space[:end]), np.arange(end // 2, end), 2 * count
        while len(left):
            near = tree.query(space[left], [*range(1, min(size, end) + 1)])[1]
            inside = blocks[near] == blocks[left, None]
            usable = inside & (near < left[:, None])
            first = np.argsort(~usable, axis=1, kind="stable")[:, :count]
            chosen = np.where(usable, near, left[:, None])
            found[left, : first.shape[1]] = np.take_along_axis(chosen, first, axis=1)
            left = left[(usable.sum(axis=1) < count) & inside[:, -1] & (size < end)]
            size *= 2
        end //= 2
    return found


def _cholesky(entries: Array, size: int, factor: float = 1.0) -> Array:
    """From a `factor` times pairs by points, L's lower triangle as rows by columns by points."""
    root = np.empty((size, size, entries.shape[-1]))
    for i in range(size):
        np.multiply(entries[i * (i - 1) // 2 : i * (i + 1) // 2], factor, out=root[i, :i])
        root[i, i] = 1.0
    with np.errstate(all="ignore"):
        for j in range(size):
            column = root[j:, j]
            column -= np.einsum("ikn,kn->in", root[j:, :j], root[j, :j])
            column *= 1 / np.sqrt(column[0])
    # A pivot that is not positive leaves no number in those after it.
    if not root[-1, -1].min() > 0:
        raise np.linalg.LinAlgError
    return root


def _forward(root: Array, x: Array) -> Array:
    """inv(L) x, in place."""
    for j in range(len(x)):
        x[j] = (x[j] - np.einsum("kn,kn->n", root[j, :j], x[:j])) / root[j, j]
    return x


def _backward(root: Array, x: Array) -> Array:
    """inv(L') x, in place."""
    for j in reversed(range(len(x))):
        x[j] = (x[j] - np.einsum("kn,kn->n", root[j + 1 : len(x), j], x[j + 1 :])) / root[j, j]
    return x


def _last_row(root: Array) -> Array:
    """w."""
    last = np.zeros(root.shape[1:])
    last[-1] = 1.0
    return _backward(root, last)


@dataclass(frozen=True, eq=False)
class Nearest(Structure):
    """The fields are those of `Spatial`, which it equals once `count` takes in every point.

    A `guide` stands in for that at the start of a search.
    """

    kind = "nearest"
    dense = False
    no_nugget: ClassVar = {"nugget": 1e-6}

    units: int
    kernel: str
    on_globe: bool
    count: int
    guide: bool = False

    @classmethod
    def on(cls, points: Points) -> Self:
        units, kernel, on_globe = places.geometry(points)
        distinct = np.unique(points.keys, axis=0)
        blocks = row_codes(distinct[:, :units])
        own, sizes = np.arange(len(distinct)), np.bincount(blocks)
        any_other = (np.cumsum(sizes) - sizes)[blocks] + np.random.default_rng(0).integers(
            sizes[blocks], size=(1 + 100_000 // len(own), len(own))
        )
        medians = (
            places.median_nearest(distinct, units, on_globe),
            places.median_to(any_other, distinct, units, on_globe),
        )
        count = int(points.written.setting("nearest"))
        return cls(*places.fields(points, *medians), units, kernel, on_globe, count)

    @property
    def block_codes(self) -> Array:
        return row_codes(self.keys[:, : self.units])

    @property
    def work(self) -> float:
        return len(self.keys) * self.count**3.0

    @property
    def tolerance(self) -> float:
        return 1e-4 if self.guide else super().tolerance

    @property
    def caveat(self) -> str:
        return (
            f"has an approximate likelihood, in which each point depends on only its {self.count} "
            "nearest neighbours among the points before it (Vecchia's method)"
        )

    @property
    def ridge(self) -> Ridge:
        return places.ridge(self.keys[:, self.units :], self.kernel, self.on_globe)

    def coarse(self) -> Nearest | None:
        few = self.count < 15 or len(self.keys) < 500 or self.kernel == "spherical"
        return None if few else replace(self, count=self.count // 3, guide=True)

    def aligned(self) -> Self:
        raise SpecError(
            "A '~~' needs the correlation of every pair of points, which nearest= leaves out. "
            "Use an arrow, or remove nearest=."
        )

    @property
    def _order(self) -> Array:
        """It follows from the places, and not from the order of the rows."""
        order = np.lexsort(self.keys.T[::-1])[np.random.default_rng(0).permutation(len(self.keys))]
        space = places.in_space(self.keys[order, self.units :], 0, self.on_globe)
        return order[np.argsort(_levels(space, self.block_codes[order]), kind="stable")]

    @property
    def _sets(self) -> list[Sets]:
        return self.shared("sets", lambda: list(self._find_sets()))

    def _find_sets(self) -> Iterator[Sets]:
        order, own = self._order, np.arange(len(self.keys))
        space = places.in_space(self.keys, self.units, self.on_globe)[order]
        near = _earlier_neighbours(space, self.block_codes[order], self.count)
        members = np.vstack([order[near[np.argsort(order)]].T, own])
        later, earlier = np.tril_indices(len(members), -1)
        size = max(250, _CELLS // len(later))
        for points in (slice(k, k + size) for k in range(0, len(own), size)):
            part = members[:, points]
            present = np.vstack([part[:-1] != part[-1], np.ones(part.shape[1], dtype=bool)])
            apart = places.distances(
                self.keys[:, self.units :], part[later], part[earlier], self.on_globe
            )
            yield Sets(
                points, part, apart, bool(present.all()) or present[later] & present[earlier]
            )

    def _roots(self, values: Sequence[Array]) -> Iterator[tuple[Sets, Array]]:
        """Unless they are many, the last are kept for a gradient."""
        if len(self.keys) * self.count**2 > _KEPT:
            return self._factorised(values)
        return iter(self.latest("roots", values, lambda: list(self._factorised(values))))

    def _factorised(self, values: Sequence[Array]) -> Iterator[tuple[Sets, Array]]:
        for sets in progress.each("neighbourhoods", self._sets):
            own = [value[sets.points] if len(self.index) > 1 else value for value in values]
            entries = places.correlation(self.kernel, sets.distances, sets.real, own)
            yield sets, _cholesky(entries, self.count + 1)

    def log_dets(self, reach: float, nuggets: Array) -> Array:
        """log det W alone, at one range."""
        found = np.zeros(len(nuggets))
        for sets in self._sets:
            bare = places.correlation(self.kernel, sets.distances, sets.real, [reach, 0.0])
            roots = (_cholesky(bare, self.count + 1, 1 - nugget) for nugget in nuggets)
            found -= [np.log(root[-1, -1]).sum() for root in roots]
        return found

    def _matrix(self, values: Sequence[Array]) -> tuple[Matrix, float]:
        from scipy import sparse

        def made() -> tuple[Matrix, float]:
            rows = np.hstack([_last_row(root) for _, root in self._roots(values)])
            at = self._members.T.flatten(), np.arange(0, rows.size + 1, len(rows))
            matrix = sparse.csr_array((rows.T.ravel(), *at), shape=(len(self.keys),) * 2)
            return matrix, float(np.log(rows[-1]).sum())

        return self.latest("matrix", values, made)

    @cached_property
    def _members(self) -> Array:
        return np.hstack([sets.members for sets in self._sets])

    def whitener(self, values: Sequence[Array]) -> Whitener:
        matrix, log_det = self._matrix(values)
        return matrix.__matmul__, log_det

    def slopes(self, theta: Array, columns: Array) -> Array:
        (later, earlier), found = np.tril_indices(self.count + 1, -1), np.zeros(len(theta))
        for sets, root in self._roots(self.values(theta)):
            w, own = _last_row(root), columns[sets.members]
            e = np.einsum("kn,knc->nc", w, own)
            a = 0.5 * (np.sum(e * e, axis=1) - 1) * w
            a[:-1] += _backward(root, _forward(root, np.einsum("knc,nc->kn", own[:-1], e)))
            by_entries = (a[later] * w[earlier] + a[earlier] * w[later]) * sets.real
            weighted = partial(places.correlation, self.kernel, sets.distances, by_entries)
            found += self.derivatives(theta, weighted, sets.points)
        return found

    def whiten(self, values: Sequence[Value], x: Value) -> tuple[Value, Value]:
        if not ops.is_symbolic(x, *values):
            whiten, log_det = self.whitener(values)
            return whiten(x.T).T, log_det
        # A point's density is that of its whole set over that of its neighbours.
        count, size = self._members.shape[::-1]
        apart = np.hstack([sets.distances for sets in self._sets]).T
        real = np.hstack([sets.real & (sets.distances >= 0) for sets in self._sets]).T
        found = []
        for k in (size, size - 1):
            pairs = k * (k - 1) // 2
            owners = np.repeat(np.arange(count), pairs)
            own = [value[owners] if len(self.index) > 1 else value for value in values]
            lengths, weights = apart[:, :pairs].ravel(), 1.0 * real[:, :pairs].ravel()
            entries = places.correlation(self.kernel, lengths, weights, own)
            given = entries, x[self._members[:k].T.ravel()]
            found.append(ops.SYMBOLIC["root"]("whiten", np.full(count, k), *given))
        return found[0][0][size - 1 :: size], found[0][1] - found[1][1]

    def colour(self, values: Sequence[Value], z: Value) -> Value:
        from scipy.sparse.linalg import spsolve_triangular

        if ops.is_symbolic(z, *values):
            raise SpecError(
                "With nearest=, only a Gaussian response can be sampled. Use fit(), or remove "
                "nearest=."
            )
        if any(np.ptp(value, axis=0).any() for value in values):
            each = ([value[[d]] for value in values] for d in range(len(values[0])))
            return np.vstack([self.colour(own, z[[d % len(z)]]) for d, own in enumerate(each)])
        order, matrix = self._order, self._matrix([value[0] for value in values])[0]
        found = np.empty((max(len(z), len(values[0])), len(order)))
        matrix = matrix[order][:, order]
        matrix.sum_duplicates()
        found[:, order] = spsolve_triangular(matrix, z[:, order].T).T
        return found

    def precision(self, values: Sequence[Array]) -> Matrix:
        root = self._matrix(values)[0]
        return (root.T @ root).tocsr()

    def pulls(self, values: Sequence[Array], columns: Array) -> tuple[Array, Array]:
        root = self._matrix(values)[0]
        return root.T @ (root @ columns), np.bincount(root.indices, root.data**2)

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        from scipy import sparse

        size, count = self._members.shape
        at = np.tile(np.arange(count), size), self._members.ravel()
        links = sparse.csr_array((np.ones(size * count), at), shape=(count, count))
        return sparse.triu(links.T @ links).nonzero()

    def scan(self) -> Array:
        sample = [sets.distances[-self.count :][:, ::5].ravel() for sets in self._sets]
        return places.scan(np.append(np.concatenate(sample), np.exp(self.ridge.log_extent)), 8)

    def twins(self, fixed: Mapping[str, float]) -> tuple[int, int] | None:
        order = np.lexsort(self.keys.T)
        again = np.flatnonzero(np.all(np.diff(self.keys[order], axis=0) == 0, axis=1))
        if fixed.get("nugget") != 0 or not len(again):
            return None
        return int(order[again[0]]), int(order[again[0] + 1])
