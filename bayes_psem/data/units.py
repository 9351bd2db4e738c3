"""Which rows belong to one unit, such as a site, and means over a unit's rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_psem.data.arithmetic import Values, evaluate
from bayes_psem.data.table import Table
from bayes_psem.numerics import Array
from bayes_psem.spec.derived import Factor
from bayes_psem.spec.expressions import Expr

COPY = "`copy` of the rows"
"""A column that keeps apart the units of rows that are laid out several times over."""


def codes_of(columns: Iterable[Array]) -> Array:
    """A number from 0 up for each combination of values, or -1 where any is missing."""
    first, *others = columns
    codes = pd.factorize(first)[0]
    for column in others:
        own, distinct = pd.factorize(column)
        joined = np.where((codes < 0) | (own < 0), np.nan, codes * len(distinct) + own)
        codes = pd.factorize(joined)[0]
    return np.asarray(codes)


def unit_codes(values: Values, factor: Factor) -> Array:
    """Each row's unit, or -1 if that is not known."""
    return codes_of(values[name] for name in (*factor, COPY) if name != COPY or COPY in values)


def leaders(codes: Array, usable: Array | bool = True) -> Array:
    """For each row, the first `usable` row of its unit. A row leads itself if there is none."""
    rows = np.flatnonzero((codes >= 0) & usable)
    first = np.full(codes.max(initial=0) + 2, -1)
    first[codes[rows[::-1]]] = rows[::-1]
    return np.where(first[codes] < 0, np.arange(len(codes)), first[codes])


def is_leader(values: Values, factor: Factor, usable: Array | bool = True) -> Array:
    """Which rows are the first `usable` ones of their units."""
    codes = unit_codes(values, factor)
    return (leaders(codes, usable) == np.arange(len(codes))) & (codes >= 0) & usable


def departs(x: Array, codes: Array) -> Array:
    """Which rows hold another value than the first one recorded for their unit."""
    seen = ~np.isnan(x)
    first = x[leaders(codes, seen)]
    # A mean that was computed row by row may differ in its last digits.
    return seen & (np.abs(x - first) > 1e-12 * np.abs(first))


def unit_name(table: Table, factor: Factor, row: int) -> str:
    """One row's unit, as the user knows it."""
    return ":".join(table.level(name, table.values[name][row]) for name in factor)


def shares(values: Values, factor: Factor, usable: Array | bool = True) -> Array:
    """Weights under which each unit counts once, however many `usable` rows it has."""
    codes = unit_codes(values, factor) + 1
    counted = (codes > 0) & usable
    return counted / np.maximum(np.bincount(codes, counted)[codes], 1)


@dataclass(frozen=True)
class Mean:
    """The mean of `inner` over the rows of a unit of `factor` in which it is observed.

    If `inner` has a `level` of its own, each unit of that counts once. Otherwise a row counts as
    often as its `weight` says.
    """

    inner: Expr
    factor: Factor
    level: Factor = ()
    weight: Expr | None = None

    def of(self, values: Values) -> Array:
        """Its value in each row. Leading axes of the variables run over draws."""
        codes = unit_codes(values, self.factor)
        with np.errstate(all="ignore"):
            x = evaluate(self.inner, values) + np.zeros(len(codes))
        flat = x.reshape(-1, len(codes))
        seen, weights = ~np.isnan(flat), 1.0 * (codes >= 0)
        if self.level and all(name in values for name in self.level):
            weights = shares(values, (*self.factor, *self.level), seen.any(axis=0))
        elif self.weight and all(name in values for name in self.weight.names):
            weights = weights * np.nan_to_num(evaluate(self.weight, values))
        members = sparse.csr_array((weights, (codes + 1, np.arange(len(codes)))))
        with np.errstate(all="ignore"):
            means = (members @ np.where(seen, flat, 0.0).T) / (members @ seen.T)
        return np.asarray(means[codes + 1].T.reshape(x.shape))


def with_means(values: Values, means: Mapping[str, Mean]) -> dict[str, Array]:
    """The values, with each of some means computed from them."""
    return {**values, **{label: mean.of(values) for label, mean in means.items()}}
