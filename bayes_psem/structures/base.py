"""What a correlation structure has to define.

For normal values x with the correlation R among n points, and any W with W'W = Q = inv(R):

    log p(x) = log det W - |W x|² / 2 - n log(2 pi) / 2

`whiten` gives W x and log det W, `colour` applies inv(W), and `precision` is Q. Given the other
points, point i has the mean x[i] - (Q x)[i] / Q[i, i] and the variance 1 / Q[i, i].
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from hashlib import blake2b
from typing import Any, ClassVar, NamedTuple, Self, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from bayes_psem import limits, progress
from bayes_psem.data.neighbours import Neighbours
from bayes_psem.data.table import Table
from bayes_psem.data.trees import Tree
from bayes_psem.errors import DataError
from bayes_psem.families.base import Extra
from bayes_psem.families.links import LINKS
from bayes_psem.numerics import Array, Matrix, Value
from bayes_psem.numerics.optimise import TOLERANCE
from bayes_psem.numerics.tape import differentiate
from bayes_psem.spec.statements import Correlation
from bayes_psem.structures.expansion import Expansion

Whitener = tuple[Callable[[Matrix], Matrix], float]
"""A map W of points-by-columns matrices, with W'W the inverse correlation; and log det W."""
Products = Callable[[Sequence[Array]], tuple[float, Array]]


Fields = tuple[tuple[str, ...], Array, tuple[Extra, ...], tuple[float, ...], Array, Array]
"""Those that every `Structure` has."""
T = TypeVar("T")
_STEP = 1e-5


class _Store(dict[str, Any]):
    """What equal structures have worked out. It lasts as long as one of them does."""


_STORES: WeakValueDictionary[Hashable, _Store] = WeakValueDictionary()


class Ridge(NamedTuple):
    """Of a range and a nugget: see `likelihood.search.ridges`."""

    power: float
    log_extent: float


@dataclass(frozen=True)
class Points:
    """What a structure is made from.

    `fields` adds its parameters to the district, each given with a starting value.
    """

    written: Correlation
    table: Table
    keys: Array
    tree: Tree | None
    neighbours: Neighbours | None
    fields: Callable[[Sequence[tuple[Extra, float]]], Fields]


@dataclass(frozen=True, eq=False)
class Structure(ABC):
    """A correlation matrix over points, which are rows or the levels of a random effect.

    Where the points' variances differ, it is a covariance matrix whose diagonal averages 1.

    Attributes
    ----------
    columns : tuple[str, ...]
        The data's columns that place a point.
    keys : Array
        Points by columns.
    index : Array
        Strata by `extras`: positions in `theta`.
    stratum : Array
        Each point's row in `index`.
    symmetric : bool
        Whether W is the symmetric root, where a kind has a choice of roots.
    """

    kind: ClassVar[str]
    dense: ClassVar[bool] = True
    """Whether it always works with a matrix of every pair of points."""
    fewest: ClassVar[int] = 3
    """The distinct points that it needs."""
    no_nugget: ClassVar[Mapping[str, float]] = {}
    """The parameters' values at which no part of a point's variance is its own alone."""
    columns: tuple[str, ...]
    keys: Array
    extras: tuple[Extra, ...]
    starts: tuple[float, ...]
    index: Array
    stratum: Array
    symmetric: bool = field(default=False, kw_only=True)

    @classmethod
    @abstractmethod
    def on(cls, points: Points) -> Self:
        """The structure for some data, or an error that says why they do not suit it."""

    @property
    def outside(self) -> tuple[Array, ...]:
        """What it holds that comes from neither the model's text nor its data."""
        return ()

    @property
    def form(self) -> Hashable:
        """What two structures must share to be one model, apart from their parameters."""
        own = (getattr(self, f.name) for f in fields(self) if f.name != "symmetric")
        return (
            self.kind,
            self.columns,
            len(self.extras),
            *(x for x in own if isinstance(x, str | int)),
        )

    @cached_property
    def _store(self) -> _Store:
        digest = blake2b()
        for array in (self.keys, self.stratum, *self.outside):
            digest.update(np.ascontiguousarray(array).data)
        return _STORES.setdefault((self.form, digest.digest()), _Store())

    def shared(self, name: str, make: Callable[[], T]) -> T:
        """Something that is made once for all equations, claims and refits on the same points."""
        if name not in self._store:
            self._store[name] = make()
        return self._store[name]

    def latest(self, name: str, values: Sequence[Array], make: Callable[[], T], most: int = 1) -> T:
        """The same for something that depends on `values`. The `most` latest are kept."""
        kept: dict[bytes, T] = self.shared(name, dict)
        # Without their last bits, which a link and its inverse may have changed.
        key = b"".join((np.asarray(x, float).view(np.int64) >> 12).tobytes() for x in values)
        while key not in kept and len(kept) >= most:
            del kept[next(iter(kept))]  # first, so that the new one can have its memory
        kept[key] = found = kept.pop(key) if key in kept else make()
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @property
    def work(self) -> float:
        """About how many multiplications each new value of its parameters costs."""
        return len(self.keys)

    @property
    def tolerance(self) -> float:
        """The gain in log-likelihood that a search may leave. A costly one takes fewer steps."""
        return 1e-7 if self.work > 3e7 else TOLERANCE

    @property
    def caveat(self) -> str:
        """If it is an approximation, words for that to follow an equation's name."""
        return ""

    def expansion(self, values: Sequence[Array], columns: Array) -> Expansion | None:
        """A Taylor series in its parameters, if it is costly enough to repay one."""
        return None

    def check_dense(self, points: int) -> None:
        """Refuse a matrix of every pair of too many points."""
        if points > limits.DENSE:
            raise DataError(
                f"On {points:,} points, {self.kind}() can be fitted only to a Gaussian response, "
                f"and some models cannot be sampled. The limit for those is {limits.DENSE:,}."
            )

    @property
    def ridge(self) -> Ridge | None:
        """Along which its likelihood is nearly flat, if its parameters are a range and a nugget."""
        return None

    def coarse(self) -> Structure | None:
        """A far cheaper approximation with the same parameters, which can guide a search."""
        return None

    @property
    def block_codes(self) -> Array:
        """Each point's block. Points of different blocks are independent."""
        return np.zeros(len(self.keys), dtype=int)

    @property
    def spills(self) -> bool:
        """Whether one point's predictor moves the others' means."""
        return False

    def spilled(
        self, values: Sequence[Value], eta: Value, data: Mapping[str, Value] | None = None
    ) -> Value:
        """The means that some predictors give, at its own points or in the rows of `data`."""
        return eta

    def aligned(self) -> Self:
        """With a W whose i-th result belongs to point i, whatever the order of the points."""
        return replace(self, symmetric=True)

    def scan(self) -> Array:
        """Values of its first parameter's link, if the likelihood can have several peaks in it."""
        return np.zeros(0)

    def twins(self, fixed: Mapping[str, float]) -> tuple[int, int] | None:
        """Two points that it cannot tell apart, with some parameters `fixed` at these values."""
        return None

    def take(self, points: Array) -> Self:
        """Some of the points."""
        return replace(self, keys=self.keys[points], stratum=self.stratum[points])

    def values(self, theta: Array) -> list[Value]:
        """Each parameter on its own scale, for each point or once for all."""
        index = self.index[self.stratum] if len(self.index) > 1 else self.index
        links = (LINKS[extra.link] for extra in self.extras)
        return [link.inverse(theta[..., own]) for link, own in zip(links, index.T, strict=True)]

    def scales_at(self, data: Mapping[str, Value]) -> Value:
        """Each row's own standard deviation, which `whiten` removes and `colour` applies."""
        return 1.0

    @abstractmethod
    def whiten(self, values: Sequence[Value], x: Value) -> tuple[Value, Value]:
        """W x and log det W, over the last axis of a NumPy or PyTensor value."""

    @abstractmethod
    def colour(self, values: Sequence[Value], z: Value) -> Value:
        """The inverse of `whiten`, which makes correlated values from independent ones."""

    def whitener(self, values: Sequence[Array]) -> Whitener:
        """For one draw of the parameters."""
        log_det = self.whiten(values, np.zeros(len(self.keys)))[1]
        return lambda x: self.whiten(values, dense(x).T)[0].T, float(log_det)

    def products(self, columns: Array, on_grid: bool = False) -> Products:
        """For points by columns C: from one draw of the parameters to log det W and C'Q C.

        `on_grid` says that each value of a parameter will come with many values of the others.
        """

        def at(values: Sequence[Array]) -> tuple[float, Array]:
            whiten, log_det = self.whitener(values)
            return log_det, np.einsum("ni,nj->ij", *[whiten(columns)] * 2)

        return at

    def derivatives(
        self, theta: Array, function: Callable[[Sequence[Value]], Value], points: Array | slice
    ) -> Array:
        """The gradient in `theta` of the sum of a row-wise function of some points' `values`."""
        index = self.index[self.stratum[points]] if len(self.index) > 1 else self.index
        links, found = [LINKS[extra.link] for extra in self.extras], np.zeros(len(theta))

        def linked(etas: list[Value]) -> Value:
            return function([link.inverse(eta) for link, eta in zip(links, etas, strict=True)])

        for own, slopes in zip(index.T, differentiate(linked, [*theta[index.T]])[1], strict=True):
            np.add.at(found, own, slopes if len(own) > 1 else np.sum(slopes))
        return found

    def differences(
        self, theta: Array, function: Callable[[Sequence[Array]], Value], weights: Value = 1.0
    ) -> Array:
        """The same for a weighted sum of any function of its `values`."""
        found = np.zeros(len(theta))
        for i in self.index.ravel():
            step = _STEP * (np.arange(len(theta)) == i)
            change = function(self.values(theta + step)) - function(self.values(theta - step))
            found[i] = np.sum(weights * change) / (2 * _STEP)
        return found

    def slopes(self, theta: Array, columns: Array) -> Array:
        """The gradient in `theta` of log det W - |W columns|² / 2, for points by columns."""

        def density(values: Sequence[Array]) -> float:
            white, log_det = self.whiten(values, columns.T)
            return float(log_det - 0.5 * np.sum(white * white))

        return self.differences(theta, density)

    def precision(self, values: Sequence[Array]) -> Matrix:
        """The inverse correlation for one draw, as a dense or a sparse matrix."""
        root = self.whitener(values)[0](np.eye(len(self.keys)))
        return root.T @ root

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The rows and columns of the precision's upper triangle that may not be zero."""
        rows, columns = np.triu_indices(len(self.keys))
        return rows, columns

    def pulls(self, values: Sequence[Array], columns: Array) -> tuple[Array, Array]:
        """For one draw: Q times points by columns, and the diagonal of Q."""
        precision = self.precision(values)
        return precision @ columns, precision.diagonal().copy()

    def surprises(self, values: Sequence[Array], x: Array) -> tuple[Array, Array]:
        """Q x and the diagonal of Q, as draws by points, which give each point given the others."""
        pulls, diagonals = np.empty((2, *x.shape))
        for d in progress.each("draws", range(len(x))):
            pulls[d, :, None], diagonals[d] = self.pulls([v[d] for v in values], x[d, :, None])
        return pulls, diagonals

    def given_others(self, values: Sequence[Array], x: Array, own: Array) -> tuple[Array, Array]:
        """By draw, the mean of some points given the rest of `x`, and a root of their
        covariance.
        """
        means, roots = [], []
        for d, known in enumerate(progress.each("draws", x)):
            rows = dense(self.precision([v[d] for v in values])[own])
            covariance = np.linalg.inv(rows[:, own])
            means.append(known[own] - covariance @ (rows @ known))
            roots.append(np.linalg.cholesky(covariance))
        return np.array(means), np.array(roots)


def row_codes(keys: Array) -> Array:
    """Each row's place among the distinct rows. With no columns, all are alike."""
    codes = np.zeros(len(keys), dtype=np.int64)
    if keys.size:
        ranked = keys[order := np.lexsort(keys.T[::-1])]
        codes[order[1:]] = np.cumsum(np.any(ranked[1:] != ranked[:-1], axis=1))
    return codes


def dense(x: Matrix) -> Array:
    """A sparse or dense matrix as an array."""
    return x.toarray() if hasattr(x, "toarray") else x
