"""The sparse algebra of a district's random effects.

As in lme4 (Bates et al. 2015), a level's effects are `root @ u` with u of unit scale, so a variance
of zero is an ordinary point. The effects add Z u to the channels (`spread`), where Z holds the
`loadings`, and `gather` multiplies by Z'. For row curvatures W and the precision Q of u (`prior`),
the curvature in u is H = Z'WZ + Q.

Each row touches one entry of u for each effect of each term: these are its *slots*. Nothing here is
ever rows by levels. Rows that have the same slots and loadings make a *cell*, and are summed first.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayes_psem import limits
from bayes_psem.compiler.district import District
from bayes_psem.compiler.shrunk_terms import RandomTerm
from bayes_psem.likelihood.marginal.effect_prior import EffectPrior
from bayes_psem.numerics import Array
from bayes_psem.numerics.factor import factor_for

if TYPE_CHECKING:
    from scipy.sparse import sparray

_ROWS_TO_A_CELL = 3


class Cells:
    """The rows' cells, or each row alone where cells would save little. `rows` has one of each."""

    def __init__(self, terms: Sequence[RandomTerm], count: int) -> None:
        self.rows: Array | slice = slice(None)
        self._codes: Array | None = None
        if not terms or any(np.any(term.z != term.z[:, :1]) for term in terms):
            return
        self._order = np.lexsort([term.codes for term in terms])
        first = np.any([np.diff(t.codes[self._order], prepend=-1) for t in terms], axis=0)
        self._starts = np.flatnonzero(first)
        if _ROWS_TO_A_CELL * len(self._starts) <= count:
            self.rows, self._codes = self._order[self._starts], np.empty(count, dtype=np.int64)
            self._codes[self._order] = np.cumsum(first) - 1

    def of(self, rows: Array) -> Array:
        """Some rows' cells."""
        return rows if self._codes is None else self._codes[rows]

    def summed(self, values: Array) -> Array:
        """Sums over each cell's rows, which run along the last axis."""
        if self._codes is None:
            return values
        return np.add.reduceat(values.take(self._order, axis=-1), self._starts, axis=-1)

    def by_row(self, values: Array) -> Array:
        """Each cell's value in each of its rows."""
        return values if self._codes is None else values.take(self._codes, axis=-1)


class RandomSystem:
    """The curvature H in u, for row curvatures W in `channels`.

    Attributes
    ----------
    index : ndarray
        Slots by rows: the entry of u.
    changes : int
        How often it has been given new parameters or curvatures.
    """

    def __init__(self, district: District, channels: Sequence[int]) -> None:
        self.terms, self.channels = district.random, list(channels)
        self.count, self._n_theta = len(district.table), len(district.parameters)
        self.slots: list[slice] = []
        self.spans: list[slice] = []
        index: list[Array] = []
        self.size = self.changes = 0
        for term in self.terms:
            width, start = len(term.effects), self.size
            self.slots.append(slice(len(index), len(index) + width))
            index += [start + term.codes * width + j for j in range(width)]
            self.size += width * len(term.levels)
            self.spans.append(slice(start, self.size))
        self.index = np.array(index, dtype=np.int64).reshape(len(index), self.count)
        limits.check_memory(
            4 * self.count * len(index) ** 2,
            f"The {len(index)} random effects of {district.name} on {self.count:,} rows",
            "Use fewer random slopes, or fewer '~~' among mixed equations.",
        )
        self.cells = Cells(self.terms, self.count)
        self._index = np.ascontiguousarray(self.index[:, self.cells.rows])
        self._z = [term.z[:, self.cells.rows] for term in self.terms]
        self._upper = np.triu_indices(len(index))
        first, second = self._index[self._upper[0]], self._index[self._upper[1]]
        self.prior = EffectPrior(self.terms, self.spans, self.size)
        wanted = np.concatenate([(second * self.size + first).ravel(), self.prior.keys])
        keys, entry = np.unique(wanted, return_inverse=True)
        self._entry = entry[: first.size].reshape(first.shape)
        self._prior_entry = entry[first.size :]
        columns, rows = np.divmod(keys, max(self.size, 1))
        self._diagonal = np.flatnonzero(rows == columns)
        self._filled, self._pattern = len(keys), (rows, columns)
        pairs = zip(self.terms, self.spans, strict=True)
        plain = [span for term, span in pairs if len(term.effects) == 1 and not term.structure]
        longest = max(plain, key=lambda span: span.stop - span.start, default=slice(0))
        self.factor = factor_for(rows, columns, self.size, longest)
        self._pair = np.zeros((len(index), len(index)), dtype=int)
        self._pair[self._upper] = self._pair.T[self._upper] = np.arange(len(first))
        self._strata = [
            t.stratum[t.codes[self.cells.rows]] if len(t.sd) > 1 else slice(None)
            for t in self.terms
        ]

    @property
    def loadings(self) -> Array:
        """Channels by slots by rows: what each entry of `index` is multiplied by."""
        return self.cells.by_row(self._loadings)

    def set_parameters(self, theta: Array) -> None:
        """Make the loadings for new variances."""
        self._theta, self.changes = theta, self.changes + 1
        self.prior.set_parameters(theta)
        self.roots = [term.root(theta) for term in self.terms]
        self._loadings = np.zeros((len(self.channels), *self._index.shape))
        for k, term in enumerate(self.terms):
            root, slots, rows = self.roots[k], self.slots[k], self._strata[k]
            for j, effect in enumerate(term.effects):
                target = self._loadings[self.channels.index(effect.channel), slots]
                target += root[rows, j].T * self._z[k][j]

    def spread(self, u: Array) -> Array:
        """What u adds to each channel in each row."""
        return self.cells.by_row(np.einsum("csn,sn->cn", self._loadings, u[self._index]))

    def gather(self, slopes: Array) -> Array:
        """The transpose of `spread`."""
        weights = np.einsum("csn,cn->sn", self._loadings, self.cells.summed(slopes))
        sums = np.bincount(self._index.ravel(), weights.ravel(), self.size)
        return sums.astype(float, copy=False)

    def outer(self, slopes: Array, u: Array) -> Array:
        """The slopes of `slopes` times `spread(u)` in each cell's loadings."""
        return np.asarray(self.cells.summed(slopes)[:, None] * u[self._index])

    def factorise(self, curvature: Array, ridge: float = 0.0) -> bool:
        """Factorise for channels-by-channels-by-rows curvatures; False if not positive definite."""
        self._weighted = np.einsum("cdn,dsn->csn", self.cells.summed(curvature), self._loadings)
        products = np.empty(self._entry.shape)
        for s in range(len(self.index)):
            block = products[self._pair[s, s] : self._pair[s, -1] + 1]
            np.einsum("cn,ctn->tn", self._loadings[:, s], self._weighted[:, s:], out=block)
        entries = np.bincount(self._entry.ravel(), products.ravel(), self._filled).astype(float)
        entries[self._prior_entry] += self.prior.excess
        entries[self._diagonal] += 1 + ridge * (1 + np.abs(entries[self._diagonal]))
        self._entries, self.changes = entries, self.changes + 1
        return self.factor.update(entries)

    def matrix(self) -> sparray:
        """The curvature that was last factorised, as a sparse array."""
        from scipy import sparse

        upper = sparse.csr_array((self._entries, self._pattern), shape=(self.size, self.size))
        return upper + sparse.triu(upper, 1, format="csr").T

    def blocks(self, rows: Array) -> Array:
        """The last curvature among the slots of some rows, as rows by slots by slots."""
        return np.asarray(self._entries[self._entry[:, self.cells.of(rows)]][self._pair].T)

    def uncertainty(self, among: Array | None = None) -> tuple[Array, Array]:
        """Each row's covariance of its channels, and the slope of log det / 2 in the loadings.

        The loadings are the cells'. `among` takes the place of the inverse curvature. It is slots
        by slots by rows, and alike within a cell.
        """
        if among is None:
            among = self.factor.inverse_entries()[self._entry][self._pair]
        else:
            among = among[..., self.cells.rows]
        carried = np.einsum("csn,stn->ctn", self._loadings, among)
        covariance = np.einsum("ctn,dtn->cdn", carried, self._loadings)
        return self.cells.by_row(covariance), np.einsum("csn,stn->ctn", self._weighted, among)

    def chain(self, by_loadings: Array) -> Array:
        """The gradient in theta, from slopes in the cells' loadings."""
        gradient = np.zeros(self._n_theta)
        for term, slots, rows, z in zip(self.terms, self.slots, self._strata, self._z, strict=True):
            own = [self.channels.index(effect.channel) for effect in term.effects]
            each = by_loadings[own, slots] * z[:, None]
            if isinstance(rows, slice):
                by_root = each.sum(axis=-1)[None]
            else:
                by_root = np.array([each[..., rows == k].sum(axis=-1) for k in range(len(term.sd))])
            if len(own) == 1:
                gradient[term.sd[:, 0]] += by_root[:, 0, 0]
                continue
            # The root is analytic in theta, so a complex step gives its derivative exactly.
            at = np.concatenate([term.sd.ravel(), term.cor.ravel()])
            stepped = self._theta + 1e-30j * np.eye(self._n_theta)[at]
            gradient[at] += np.einsum("agij,gij->a", term.root(stepped).imag / 1e-30, by_root)
        return gradient

    def by_correlations(self, u: Array, shift: Array) -> Array:
        """The gradient in theta through the levels' correlations. `shift` is as in `laplace`."""
        if not len(self._prior_entry):
            return np.zeros(self._n_theta)
        inverse = self.factor.inverse_entries()[self._prior_entry]
        return self.prior.gradient(self._theta, inverse, u, shift)

    def effects(self, u: Array) -> tuple[list[Array], list[Array]]:
        """Each term's effects and their conditional standard deviations, as levels by effects."""
        inverse = self.factor.inverse_entries()
        values, spreads = [], []
        for k, term in enumerate(self.terms):
            by_level, slots, span = self.roots[k][term.stratum], self.slots[k], self.spans[k]
            values.append(np.einsum("lij,lj->li", by_level, u[span].reshape(len(term.levels), -1)))
            a_row = np.unique(term.codes, return_index=True)[1]
            among = inverse[self._entry[:, self.cells.of(a_row)]][self._pair[slots, slots]]
            spreads.append(np.sqrt(np.einsum("lij,jkl,lik->li", by_level, among, by_level)))
        return values, spreads
