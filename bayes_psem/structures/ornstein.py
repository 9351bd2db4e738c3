"""The Ornstein-Uhlenbeck model on a tree, as ape's `corMartins` (Martins & Hansen 1997).

    R[i, j] = exp(-alpha d[i, j])

d is the length of the path between two tips. The trait has settled around its optimum, so all tips
have one variance.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bayes_psem.families.base import Extra
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior
from bayes_psem.structures.base import Points
from bayes_psem.structures.dense import Dense
from bayes_psem.structures.phylogenetic import on_tree


@dataclass(frozen=True, eq=False)
class OrnsteinUhlenbeck(Dense):
    """`species` holds, in order, the values of `keys` that the rows of `apart` stand for."""

    kind = "ou"

    species: Array
    apart: Array

    @classmethod
    def on(cls, points: Points) -> Self:
        tree, species, names = on_tree(points)
        apart = tree.distances(names)
        rate = 2 / float(apart.mean())
        alpha = Extra("alpha", "log", Prior("LogNormal", mu=np.log(rate), sigma=1.5))
        return cls(*points.fields([(alpha, rate)]), 0, species, apart)

    @property
    def outside(self) -> tuple[Array, ...]:
        return (self.apart,)

    @cached_property
    def _distances(self) -> Array:
        at = np.searchsorted(self.species, self.keys[:, 0])
        return np.asarray(self.apart[at[self.blocks.later], at[self.blocks.earlier]])

    def entries(self, values: Sequence[Value]) -> Value:
        return ops.exp(-values[0] * self._distances)

    def scan(self) -> Array:
        return self.starts[0] + np.linspace(-4, 6, 8)

    def twins(self, fixed: Mapping[str, float]) -> tuple[int, int] | None:
        if self._distances[k := int(self._distances.argmin())] > 1e-10 * self.apart.max():
            return None
        return int(self.blocks.earlier[k]), int(self.blocks.later[k])
