"""The precision Q of u: the identity, except among the levels of a correlated term.

The unit-scale effects u are N(0, Q⁻¹). They add log det(Q) / 2 - u'Qu / 2 to Laplace's
approximation, whose first part is `half_log_det`, and Q to its curvature.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayes_psem.compiler.shrunk_terms import RandomTerm
from bayes_psem.numerics import Array

_STEP = 1e-5


class EffectPrior:
    """`keys` places the entries of Q - I in the upper triangle, and `excess` holds them."""

    def __init__(self, terms: Sequence[RandomTerm], spans: Sequence[slice], size: int) -> None:
        own = [(t.structure, s.start) for t, s in zip(terms, spans, strict=True) if t.structure]
        self._structures, self._size = [structure for structure, _ in own], size
        ends = [np.array(structure.pattern) + first for structure, first in own]
        self._rows, self._columns = np.hstack([np.zeros((2, 0), dtype=int), *ends])
        self._off = 1.0 * (self._rows != self._columns)
        self.keys = self._columns * size + self._rows
        self.excess, self.half_log_det = np.zeros(0), 0.0
        self._index = [i for structure in self._structures for i in structure.index.ravel()]
        self._held = np.full(len(self._index), np.nan)
        self._slopes: list[tuple[Array, float]] = []

    def _at(self, theta: Array) -> tuple[Array, float]:
        entries, total = [], 0.0
        for structure in self._structures:
            values = structure.values(theta)
            try:
                entries.append(np.ravel(structure.precision(values)[structure.pattern]))
                total += structure.whitener(values)[1]
            except np.linalg.LinAlgError:
                return np.full(len(self.keys), np.nan), np.nan
        return np.concatenate(entries) - (1 - self._off), total

    def set_parameters(self, theta: Array) -> None:
        """Take new correlations."""
        if self._structures and not (len(self.excess) and all(theta[self._index] == self._held)):
            self.excess, self.half_log_det = self._at(theta)
            self._held, self._slopes = theta[self._index], []

    def times(self, u: Array) -> Array:
        """Q u."""
        if not self._structures:
            return u
        upper = np.bincount(self._rows, self.excess * u[self._columns], self._size)
        lower = np.bincount(self._columns, self._off * self.excess * u[self._rows], self._size)
        return u + upper + lower

    def gradient(self, theta: Array, inverse: Array, u: Array, shift: Array) -> Array:
        """The slopes of Laplace's approximation, given the curvature's `inverse` at `keys`."""
        rows, columns, found = self._rows, self._columns, np.zeros(len(theta))
        moved = u[rows] * u[columns] + shift[rows] * u[columns] + u[rows] * shift[columns]
        by_entry = -0.5 * (1 + self._off) * (inverse + moved)
        for i in self._index[len(self._slopes) :]:
            step = _STEP * (np.arange(len(theta)) == i)
            ahead, behind = self._at(theta + step), self._at(theta - step)
            self._slopes.append((ahead[0] - behind[0], ahead[1] - behind[1]))
        for i, (excess, half_log_det) in zip(self._index, self._slopes, strict=True):
            found[i] = (np.sum(by_entry * excess) + half_log_det) / (2 * _STEP)
        return found
