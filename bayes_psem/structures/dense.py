"""A structure that is given by its correlations, pair by pair, within independent blocks.

For a block's matrix R = L L', W is inv(L), with the points in `order`. If the structure is
`symmetric`, L is R's symmetric root, so that no order of the points can matter.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from bayes_psem import progress
from bayes_psem.numerics import Array, Matrix, Value, ops
from bayes_psem.structures import roots
from bayes_psem.structures.base import Structure, Whitener, row_codes

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Blocks:
    """The points block by block, and the two ends of each pair in the blocks' lower triangles."""

    order: Array
    sizes: Array

    @cached_property
    def _before(self) -> Array:
        starts = np.repeat(np.cumsum(self.sizes) - self.sizes, self.sizes)
        return np.arange(len(self.order)) - starts

    @cached_property
    def later(self) -> Array:
        """Each pair's later point."""
        return np.repeat(self.order, self._before)

    @cached_property
    def earlier(self) -> Array:
        """Each pair's earlier point."""
        firsts = np.arange(len(self.order)) - np.cumsum(before := self._before)
        return self.order[np.repeat(firsts, before) + np.arange(before.sum())]


class Stack(NamedTuple):
    """Some blocks of one size, by their `points` and by their `places` in `entries`."""

    points: Array
    places: Array | slice

    def of(self, entries: Array) -> Array:
        """Its own entries, as blocks by pairs."""
        return entries[self.places].reshape(len(self.points), -1)


@dataclass(frozen=True, eq=False)
class Dense(Structure):
    """The first `units` columns of `keys` tell the blocks apart."""

    units: int

    @abstractmethod
    def entries(self, values: Sequence[Value]) -> Value:
        """The correlation of each pair in `blocks`, for one draw."""

    def _within(self) -> tuple[Array, ...]:
        """What orders the points within a block. With nothing, they stay as they come."""
        return ()

    def _less_nugget(self, values: Sequence[Array]) -> tuple[Sequence[Array], float]:
        """The values with no nugget, and the nugget, which leaves the eigenvectors as they are."""
        return values, 0.0

    def of_points(self, value: Value, points: Array) -> Value:
        """A parameter's value at some points, unless all have the same."""
        return value[points] if len(self.index) > 1 else value

    @property
    def block_codes(self) -> Array:
        return self.shared("codes", lambda: row_codes(self.keys[:, : self.units]))

    @property
    def work(self) -> float:
        return float(np.sum(np.bincount(self.block_codes) ** 3.0)) / 3

    @property
    def blocks(self) -> Blocks:
        """Its blocks and pairs."""
        return self.shared("blocks", self._blocks)

    def _blocks(self) -> Blocks:
        unit = self.block_codes
        order, sizes = np.lexsort((*self._within(), unit)), np.bincount(unit)
        self.check_dense(sizes.max())
        return Blocks(order, sizes)

    @cached_property
    def _stacks(self) -> list[Stack]:
        order, sizes = self.blocks.order, self.blocks.sizes
        pairs = sizes * (sizes - 1) // 2
        starts, firsts = np.cumsum(sizes) - sizes, np.cumsum(pairs) - pairs
        found = [
            Stack(order[None, starts[k] :][:, : sizes[k]], slice(firsts[k], firsts[k] + pairs[k]))
            for k in np.flatnonzero(sizes >= roots.LARGE)
        ]
        for own in (sizes == size for size in np.unique(sizes[sizes < roots.LARGE])):
            points = starts[own, None] + np.arange(sizes[own][0])
            places = firsts[own, None] + np.arange(pairs[own][0])
            found.append(Stack(order[points], places.ravel()))
        return found

    def _recent(
        self, name: str, values: Sequence[Array], make: Callable[[], T], megabytes: int = 250
    ) -> T:
        """As many are kept as a gradient's differences need, if they fit in the `megabytes`."""
        room = megabytes * 125_000 // int(self.blocks.sizes @ self.blocks.sizes)
        return self.latest(name, values, make, max(1 + self.symmetric, min(30, room)))

    def _each(self, make: Callable[[Array, int], T], values: Sequence[Array]) -> list[T]:
        if not np.isfinite(np.sum(entries := self.entries(values))):
            raise np.linalg.LinAlgError
        return [make(stack.of(entries), stack.points.shape[1]) for stack in self._stacks]

    def _parts(self, values: Sequence[Array]) -> Sequence[roots.Part]:
        def cholesky(entries: Array, size: int) -> roots.Part:
            matrices = roots.lower(entries, size)
            return roots.Triangular(matrices[0]) if size >= roots.LARGE else roots.Stacked(matrices)

        if not self.symmetric:
            return self._each(cholesky, values)
        bare, nugget = self._less_nugget(values)
        spectra = self._recent("spectra", bare, lambda: self._each(roots.spectrum, bare))
        return [roots.Symmetric(*own, nugget) for own in spectra]

    def _root(self, values: Sequence[Array]) -> roots.Factored:
        return self._by_blocks(values)

    def _by_blocks(self, values: Sequence[Array]) -> roots.Root:
        points = [stack.points for stack in self._stacks]
        # Fresh memory can cost as much as a Cholesky root, so few large ones are kept.
        name, most = ("symmetric", 250) if self.symmetric else ("triangular", 40)
        return self._recent(name, values, lambda: roots.Root(points, self._parts(values)), most)

    def whitener(self, values: Sequence[Array]) -> Whitener:
        root = self._root(values)
        return root.whiten, -root.log_det

    def slopes(self, theta: Array, columns: Array) -> Array:
        parts = self._by_blocks(self.values(theta)).parts
        each = [part.slopes(columns[points]) for points, part in parts]
        by_entries = each[0] if len(each) == 1 else np.empty(len(self.blocks.later))
        for stack, own in zip(self._stacks, each, strict=True) if len(each) > 1 else ():
            by_entries[stack.places] = own
        return self._chained(theta, by_entries)

    def _chained(self, theta: Array, by_entries: Array) -> Array:
        """The gradient in `theta`, from the slopes in `entries`."""
        return self.differences(theta, self.entries, by_entries)

    def _symbolic(self, kernel: str, values: Sequence[Value], x: Value) -> tuple[Value, Value]:
        order, sizes = self.blocks.order, self.blocks.sizes
        mapped, log_det = ops.SYMBOLIC["root"](kernel, sizes, self.entries(values), x[order])
        return mapped[np.argsort(order)], log_det

    def whiten(self, values: Sequence[Value], x: Value) -> tuple[Value, Value]:
        if ops.is_symbolic(x, *values):
            return self._symbolic("whiten_evenly" if self.symmetric else "whiten", values, x)
        whiten, log_det = self.whitener(values)
        return whiten(x.T).T, log_det

    def colour(self, values: Sequence[Value], z: Value) -> Value:
        if ops.is_symbolic(z, *values):
            return self._symbolic("colour", values, z)[0]
        if not any(np.ptp(value, axis=0).any() for value in values):
            z = np.broadcast_to(z, (max(len(z), len(values[0])), z.shape[1]))
            return self._root([value[0] for value in values]).colour(z.T).T
        draws = progress.each("draws", range(len(values[0])))
        each = (self._root([value[d] for value in values]) for d in draws)
        return np.array([root.colour(z[d % len(z)]) for d, root in enumerate(each)])

    def precision(self, values: Sequence[Array]) -> Matrix:
        return self._root(values).precision()

    def pulls(self, values: Sequence[Array], columns: Array) -> tuple[Array, Array]:
        return self._root(values).pulls(columns)

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        later, earlier, own = self.blocks.later, self.blocks.earlier, np.arange(len(self.keys))
        first, second = np.minimum(later, earlier), np.maximum(later, earlier)
        return np.concatenate([own, first]), np.concatenate([own, second])
