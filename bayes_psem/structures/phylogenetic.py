"""Pagel's (1999) lambda on a tree. One eigendecomposition serves every value of it.

    covariance = S (lambda R + (1 - lambda) I) S,  W = diag(lambda d + 1 - lambda)^(-1/2) U' inv(S)

R = U diag(d) U' is the Brownian correlation (`relatedness`, with d and U in `_axes`), and S is the
diagonal of the tips' standard deviations (`scales`). That is the tree's own covariance with all but
its diagonal multiplied by lambda, and in nlme it is ape's `corPagel` with `varFixed` on the tips'
heights. Brownian motion has no parameter, and lambda = 1. The symmetric root is U times that W.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from bayes_psem.data.trees import Tree
from bayes_psem.families.base import Extra
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.structures.base import Points, Structure


def on_tree(points: Points) -> tuple[Tree, Array, list[str]]:
    """The tree, and the distinct codes and names of the points' species."""
    written, species = points.written, np.unique(points.keys)
    if points.tree is None:
        raise written.at.error("phylo() needs the tree. Pass a Newick or Nexus file as tree=.")
    return points.tree, species, [points.table.level(written.variables[0], c) for c in species]


@dataclass(frozen=True, eq=False)
class Phylogenetic(Structure):
    """Two points correlate by lambda times the entry of `relatedness`.

    `species` holds, in order, the values of `keys` that its rows stand for. `scales` is in the
    same order, and None if all tips have one height.
    """

    kind = "phylo"
    no_nugget: ClassVar = {"lambda": 1 - 1e-6}  # at 1, tips of length zero would have no density
    species: Array
    relatedness: Array
    scales: Array | None = None

    @classmethod
    def on(cls, points: Points) -> Self:
        tree, species, names = on_tree(points)
        free = points.written.setting("model") == "lambda"
        fields = points.fields([(Extra("lambda", "share"), 0.5)] * free)
        return cls(*fields, species, tree.correlation(names), tree.scales(names))

    def twins(self, fixed: Mapping[str, float]) -> tuple[int, int] | None:
        if fixed.get("lambda", not self.extras) != 1 or self._axes[0][0] > 1e-10:
            return None
        first, at = (
            int(np.abs(self._axes[1][:, 0]).argmax()),
            np.searchsorted(self.species, self.keys[:, 0]),
        )
        return first, int(
            np.argmax(self.relatedness[at[first], at] - (np.arange(len(at)) == first))
        )

    @property
    def outside(self) -> tuple[Array, ...]:
        return (self.relatedness,) if self.scales is None else (self.relatedness, self.scales)

    def scales_at(self, data: Mapping[str, Value]) -> Value:
        # A row that names no species is taken to be of the mean height.
        if self.scales is None or self.columns[0] not in data:
            return 1.0
        codes = data[self.columns[0]]
        at = np.minimum(np.searchsorted(self.species, codes), len(self.species) - 1)
        return np.where(self.species[at] == codes, self.scales[at], 1.0)

    @property
    def _axes(self) -> tuple[Array, Array]:
        return self.shared("axes", self._decomposed)

    def _decomposed(self) -> tuple[Array, Array]:
        at = np.searchsorted(self.species, self.keys[:, 0])
        values, vectors = np.linalg.eigh(self.relatedness[np.ix_(at, at)])
        return np.maximum(values, 0.0), vectors

    @cached_property
    def _maps(self) -> tuple[Array, Array, float]:
        """For the eigenvectors U: U with its rows divided by S and multiplied by it; log det S."""
        vectors = self._axes[1]
        if self.scales is None:
            return vectors, vectors, 0.0
        own = self.scales_at({self.columns[0]: self.keys})
        return vectors / own, vectors * own, float(np.log(own).sum())

    def _spreads(self, values: Sequence[Value]) -> Value:
        share = values[0] if len(values) else 1.0
        return ops.sqrt(share * self._axes[0] + (1 - share))

    def whiten(self, values: Sequence[Value], x: Value) -> tuple[Value, Value]:
        spreads, (divided, _, log_det) = self._spreads(values), self._maps
        white = x.dot(divided) / spreads
        return white.dot(self._axes[1].T) if self.symmetric else white, -ops.log(spreads).sum(
            axis=-1
        ) - log_det

    def colour(self, values: Sequence[Value], z: Value) -> Value:
        z = z.dot(self._axes[1]) if self.symmetric else z
        return (z * self._spreads(values)).dot(self._maps[1].T)

    def surprises(self, values: Sequence[Array], x: Array) -> tuple[Array, Array]:
        inverse, divided = self._spreads(values) ** -2.0 + 0 * x, self._maps[0]
        return (x @ divided * inverse) @ divided.T, inverse @ divided.T**2
