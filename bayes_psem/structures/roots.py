"""A root L of a block-diagonal correlation matrix R = L L', in the form that suits each block.

The log density of columns v, log det inv(L) - |inv(L) v|² / 2, has in each pair's correlation the
slope b[i] · b[j] - Q[i, j], where Q = inv(R) and b = Q v (Mardia & Marshall 1984).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np

from bayes_psem.numerics import Array, Matrix

LARGE = 32
"""From this many points on, a block is quicker alone than stacked with others of its size."""
_ROWS, _STRIP = 64, 24


@lru_cache(maxsize=16)
def below(size: int) -> Array:
    """Marks the pairs of a block, in the order in which their correlations are listed."""
    return np.tri(size, k=-1, dtype=bool)


def lower(entries: Array, size: int) -> Array:
    """Blocks by points by points, filled in up to the diagonal."""
    matrices = np.zeros((len(entries), size, size))
    if len(entries) == 1:
        matrices[0][below(size)] = entries[0]
    else:
        matrices[:, below(size)] = entries
    np.einsum("bii->bi", matrices)[:] = 1.0
    return matrices


def strips(size: int, rows: int = _STRIP) -> Iterator[tuple[slice, slice]]:
    """Rows and columns that cover a lower triangle, in parts that fit the processor's cache."""
    for first in range(0, size, rows):
        yield slice(first, first + rows), slice(first + rows)


def by_strips(size: int, strip: Callable[[slice, slice], Array], diagonal: float) -> Array:
    """One block as `lower` gives it, from a function of its `strips`."""
    matrix = np.zeros((size, size))
    for rows, earlier in strips(size):
        matrix[rows, earlier] = strip(rows, earlier)
        corner = matrix[rows, rows]
        corner *= below(len(corner))
    np.fill_diagonal(matrix, diagonal)
    return matrix


class Part(ABC):
    """Some blocks of one size. Its methods take and give blocks by points by columns."""

    log_det: float
    """Of L."""

    @abstractmethod
    def whiten(self, x: Array) -> Array:
        """inv(L) x."""

    @abstractmethod
    def colour(self, z: Array) -> Array:
        """L z."""

    @abstractmethod
    def precision(self) -> Array:
        """Q."""

    def pulls(self, x: Array) -> tuple[Array, Array]:
        """Q x, and the diagonal of Q."""
        return (precision := self.precision()) @ x, np.einsum("bii->bi", precision)

    def slopes(self, columns: Array) -> Array:
        """The log density's slopes in the pairs, block after block."""
        pulls = (precision := self.precision()) @ columns
        return np.ravel((pulls @ pulls.swapaxes(1, 2) - precision)[:, below(columns.shape[1])])


class Stacked(Part):
    """Cholesky's roots of many small blocks."""

    def __init__(self, matrices: Array) -> None:
        self._root = np.linalg.cholesky(matrices)
        self._inverse = np.linalg.inv(self._root)
        self.log_det = float(np.log(np.einsum("bii->bi", self._root)).sum())

    def whiten(self, x: Array) -> Array:
        return self._inverse @ x

    def colour(self, z: Array) -> Array:
        return self._root @ z

    def precision(self) -> Array:
        return self._inverse.swapaxes(1, 2) @ self._inverse


class Triangular(Part):
    """Cholesky's root of one block. LAPACK reads our lower triangles as upper ones, transposed."""

    def __init__(self, matrix: Array) -> None:
        from scipy.linalg import lapack

        self._lapack = lapack
        self.upper, failed = lapack.dpotrf(matrix.T, overwrite_a=1, clean=0)
        if failed or not np.isfinite(pivots := self.upper.diagonal()).all():
            raise np.linalg.LinAlgError
        self.log_det = float(np.log(pivots).sum())

    def whiten(self, x: Array) -> Array:
        return self._lapack.dtrtrs(self.upper, x[0], trans=1)[0][None] if x.size else x

    def colour(self, z: Array) -> Array:
        return self.upper.T @ z

    def precision(self) -> Array:
        upper = self._lapack.dpotri(self.upper)[0]
        return (upper + np.triu(upper, 1).T)[None]

    def pulls(self, x: Array) -> tuple[Array, Array]:
        inverse = self._lapack.dtrtri(self.upper)[0]
        diagonal = np.einsum("ij,ij->i", inverse, inverse)
        return self._lapack.dpotrs(self.upper, x[0])[0][None], diagonal[None]

    @cached_property
    def _pairs(self) -> Array:
        return self._lapack.dpotri(self.upper)[0].T[below(len(self.upper))]

    def slopes(self, columns: Array) -> Array:
        from scipy.linalg.blas import dgemm

        pulls, found = self._lapack.dpotrs(self.upper, columns[0])[0], -self._pairs
        for rows, _ in strips(len(pulls), _ROWS):
            first, last = rows.start, min(rows.stop, len(pulls))
            products = dgemm(1.0, pulls[:last], pulls[first:last], trans_b=1).T
            pairs = slice(first * (first - 1) // 2, last * (last - 1) // 2)
            found[pairs] += products[below(len(pulls))[first:last, :last]]
        return found


def spectrum(entries: Array, size: int) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of some blocks."""
    from scipy.linalg import eigh

    if len(matrices := lower(entries, size)) > 1:
        return np.linalg.eigh(matrices)
    values, axes = eigh(matrices[0], driver="evd", overwrite_a=True, check_finite=False)
    return values[None], axes[None]


class Symmetric(Part):
    """The symmetric roots U diag(s) U'. A `nugget` g changes each s² into (1 - g) s² + g."""

    def __init__(self, values: Array, axes: Array, nugget: float = 0.0) -> None:
        values = (1 - nugget) * values + nugget
        if not values.min() > 0:
            raise np.linalg.LinAlgError
        self._axes, self._spreads = axes, np.sqrt(values)[..., None]
        self.log_det = float(np.log(self._spreads).sum())

    def whiten(self, x: Array) -> Array:
        return self._axes @ (self._axes.swapaxes(1, 2) @ x / self._spreads)

    def colour(self, z: Array) -> Array:
        return self._axes @ (self._axes.swapaxes(1, 2) @ z * self._spreads)

    def precision(self) -> Array:
        return self._axes @ (self._axes.swapaxes(1, 2) / self._spreads**2)


class Factored(Protocol):
    """What any form of L can do, as `Root` describes."""

    log_det: float

    def whiten(self, x: Matrix) -> Matrix: ...
    def colour(self, z: Array) -> Array: ...
    def pulls(self, columns: Array) -> tuple[Array, Array]: ...
    def precision(self) -> Matrix: ...


class Root:
    """The whole of L. Each of `parts` has its `points`, as blocks by points."""

    def __init__(self, points: Sequence[Array], parts: Sequence[Part]) -> None:
        self.parts = list(zip(points, parts, strict=True))
        self.log_det = sum(part.log_det for part in parts)
        self._whole = len(points) == 1 == len(points[0])

    def _mapped(self, x: Array, apply: Callable[[Part, Array], Array]) -> Array:
        columns = x.reshape(len(x), -1)
        found = np.empty(columns.shape)
        for points, part in self.parts:
            found[points] = apply(part, columns[points])
        return found.reshape(x.shape)

    def _sparse(self, blocks: Sequence[Array]) -> Matrix:
        from scipy import sparse

        each = (
            [x.ravel() for x in np.broadcast_arrays(own, points[:, :, None], points[:, None])]
            for (points, _), own in zip(self.parts, blocks, strict=True)
        )
        entries, *at = map(np.concatenate, zip(*each, strict=True))
        return sparse.csr_array((entries, at))

    @cached_property
    def _inverse(self) -> Matrix:
        return self._sparse([part.whiten(np.eye(p.shape[1])[None]) for p, part in self.parts])

    def whiten(self, x: Matrix) -> Matrix:
        """inv(L) times points by columns. With several blocks, a sparse matrix stays sparse."""
        if hasattr(x, "toarray"):
            return self.whiten(x.toarray()) if self._whole else self._inverse @ x
        return self._mapped(x, lambda part, own: part.whiten(own))

    def colour(self, z: Array) -> Array:
        """L times points by columns."""
        return self._mapped(z, lambda part, own: part.colour(own))

    def pulls(self, columns: Array) -> tuple[Array, Array]:
        """Q times points by columns, and the diagonal of Q."""
        found, diagonal = np.empty(columns.shape), np.empty(len(columns))
        for points, part in self.parts:
            found[points], diagonal[points] = part.pulls(columns[points])
        return found, diagonal

    def precision(self) -> Matrix:
        """Q, which is sparse if there are several blocks."""
        blocks = [part.precision() for _, part in self.parts]
        if not self._whole:
            return self._sparse(blocks)
        back = np.argsort(self.parts[0][0][0])
        return blocks[0][0] if np.all(np.diff(back) > 0) else blocks[0][0][np.ix_(back, back)]
