"""Pagel's lambda on a tree. One eigendecomposition serves every value of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_psem.numerics import Array, Value, ops
from bayes_psem.structures.base import Structure


@dataclass(frozen=True, eq=False)
class Phylogenetic(Structure):
    """Two points correlate by lambda times the entry of `relatedness`.

    `species` holds, in order, the values of `keys` that its rows stand for.
    """

    kind = "phylo"
    species: Array
    relatedness: Array

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        at = np.searchsorted(self.species, self.keys[:, 0])
        values, vectors = np.linalg.eigh(self.relatedness[np.ix_(at, at)])
        return np.maximum(values, 0.0), vectors

    def _spreads(self, values: Sequence[Value]) -> Value:
        return ops.sqrt(values[0] * self._axes[0] + (1 - values[0]))

    def whiten(self, values: Sequence[Value], x: Value) -> tuple[Value, Value]:
        spreads = self._spreads(values)
        return x.dot(self._axes[1]) / spreads, -ops.log(spreads).sum(axis=-1)

    def colour(self, values: Sequence[Value], z: Value) -> Value:
        return (z * self._spreads(values)).dot(self._axes[1].T)

    def surprises(self, values: Sequence[Array], x: Array) -> tuple[Array, Array]:
        inverse, vectors = self._spreads(values) ** -2.0, self._axes[1]
        return (x @ vectors * inverse) @ vectors.T, inverse @ vectors.T**2
