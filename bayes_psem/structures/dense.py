"""A structure that is given by its correlations, pair by pair, within independent blocks.

For a block's matrix R = L L', W is inv(L), with the points in `order`. If the structure is
`symmetric`, L is R's symmetric root, so that no order of the points can matter.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_psem.numerics import Array, Matrix, Value, ops
from bayes_psem.structures.base import Structure, Whitener, dense, row_codes


class Blocks(NamedTuple):
    """The points block by block, and the two ends of each pair in the blocks' lower triangles."""

    order: Array
    sizes: Array
    later: Array
    earlier: Array


def _roots(matrices: Array, symmetric: bool) -> tuple[Array, Array, float]:
    """L, inv(L) and log det L, for a stack of matrices."""
    if not symmetric:
        root = np.linalg.cholesky(matrices)
        return root, np.linalg.inv(root), float(np.log(np.einsum("bii->bi", root)).sum())
    values, axes = np.linalg.eigh(matrices)
    if not values.min() > 0:
        raise np.linalg.LinAlgError
    spreads, back = np.sqrt(values)[:, None], axes.swapaxes(1, 2)
    return (axes * spreads) @ back, (axes / spreads) @ back, float(np.log(spreads).sum())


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

    def of_points(self, value: Value, points: Array) -> Value:
        """A parameter's value at some points, unless all have the same."""
        return value[points] if len(self.index) > 1 else value

    @property
    def block_codes(self) -> Array:
        return row_codes(self.keys[:, : self.units])

    @cached_property
    def blocks(self) -> Blocks:
        """Its blocks and pairs."""
        unit = self.block_codes
        order, sizes = np.lexsort((*self._within(), unit)), np.bincount(unit)
        starts = np.cumsum(sizes) - sizes
        pairs = [np.array(np.tril_indices(n, -1)) + at for n, at in zip(sizes, starts, strict=True)]
        later, earlier = order[np.hstack(pairs)]
        return Blocks(order, sizes, later, earlier)

    @cached_property
    def _stacks(self) -> list[tuple[Array, Array]]:
        """For each size of block: blocks by their points, and by their places in `entries`."""
        order, sizes, _, _ = self.blocks
        pairs, found = sizes * (sizes - 1) // 2, []
        for own in (sizes == size for size in np.unique(sizes)):
            points, places = (
                (np.cumsum(n) - n)[own, None] + np.arange(n[own][0]) for n in (sizes, pairs)
            )
            found.append((order[points], places))
        return found

    @property
    def _is_one(self) -> bool:
        """Whether all points make one block, in their own order, with a triangular root."""
        order, sizes, _, _ = self.blocks
        return len(sizes) == 1 and not self.symmetric and bool(np.all(np.diff(order) > 0))

    @cached_property
    def _recent(self) -> dict[bytes, tuple[Matrix, Matrix, float]]:
        return {}

    def _factors(self, values: Sequence[Array]) -> tuple[Matrix, Matrix, float]:
        """L, inv(L) unless `_is_one`, and log det L. The last few are kept, for a gradient."""
        if (key := b"".join(np.asarray(v).tobytes() for v in values)) not in self._recent:
            found = self._factorised(self.entries(values))
            if len(self._recent) >= max(1, min(20, 1e7 // (len(self.blocks.later) + 1))):
                self._recent.clear()
            self._recent[key] = found
        return self._recent[key]

    @cached_property
    def _below(self) -> dict[int, Array]:
        return {
            points.shape[1]: np.tri(points.shape[1], k=-1, dtype=bool) for points, _ in self._stacks
        }

    def _factorised(self, entries: Array) -> tuple[Matrix, Matrix, float]:
        from scipy import linalg, sparse

        if not np.isfinite(entries).all():
            raise np.linalg.LinAlgError
        if self._is_one:
            matrix = np.eye(len(self.keys))
            matrix[self._below[len(matrix)]] = entries
            root = linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False).T
            return root, None, float(np.log(root.diagonal()).sum())
        parts, total = [], 0.0
        for points, places in self._stacks:
            matrices = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
            matrices[:, self._below[points.shape[1]]] = entries[places]
            *both, log_det = _roots(matrices, self.symmetric)
            ends = np.broadcast_arrays(points[:, :, None], points[:, None])
            parts.append([own.ravel() for own in (*both, *ends)])
            total += log_det
        root, inverse, *at = map(np.concatenate, zip(*parts, strict=True))
        if len(self.blocks.sizes) > 1:
            return sparse.csr_array((root, at)), sparse.csr_array((inverse, at)), total
        back = np.ix_(*[np.argsort(self.blocks.order)] * 2)
        return (
            root.reshape(len(self.keys), -1)[back],
            inverse.reshape(len(self.keys), -1)[back],
            total,
        )

    def whitener(self, values: Sequence[Array]) -> Whitener:
        from scipy.linalg import solve_triangular

        root, inverse, log_det = self._factors(values)
        if inverse is not None:
            return (lambda x: inverse @ x), -log_det
        return lambda x: solve_triangular(root, dense(x), lower=True, check_finite=False), -log_det

    def _symbolic(self, kernel: str, values: Sequence[Value], x: Value) -> tuple[Value, Value]:
        order, sizes, _, _ = self.blocks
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
        draws = range(max(len(z), len(values[0])))
        roots = (self._factors([v[d % len(v)] for v in values])[0] for d in draws)
        return np.array([root @ z[d % len(z)] for d, root in enumerate(roots)])

    def precision(self, values: Sequence[Array]) -> Matrix:
        from scipy.linalg import lapack

        root, inverse, _ = self._factors(values)
        if inverse is not None:
            found = inverse.T @ inverse
            return found.tocsr() if hasattr(found, "tocsr") else found
        lower = lapack.dpotri(root, lower=True)[0]
        return lower + np.tril(lower, -1).T

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        ends, own = np.sort(self.blocks[2:], axis=0), np.arange(len(self.keys))
        return np.concatenate([own, ends[0]]), np.concatenate([own, ends[1]])
