"""Keys for rows that depend on nothing but what the model can tell of them.

Simulation noise is dealt out to rows by these keys, so it must not matter how the rows are ordered,
how levels are named or ordered, or where a given variable has its origin and which way it runs.
A number therefore counts only by its rank, and a level only by the keys of the rows that have it
(colour refinement). The arithmetic is on whole numbers, so rounding plays no part.
"""

from __future__ import annotations

import numpy as np

from bayes_psem.compiler.problem import Problem
from bayes_psem.data.table import Table
from bayes_psem.numerics import Array


def _stirred(keys: Array, more: Array | int) -> Array:
    """A 64-bit hash of both, by the finaliser of SplitMix64 (Steele, Lea & Flood 2014)."""
    x = keys * np.uint64(0x9E3779B97F4A7C15) + np.asarray(more).astype(np.uint64) + np.uint64(1)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return x ^ (x >> np.uint64(31))


def _ranks(x: Array) -> Array:
    """Whole numbers in the order of `x` that change sign if it does, and 0 for a gap."""
    seen, ranks = ~np.isnan(x), np.zeros(len(x), dtype=np.int64)
    distinct, positions = np.unique(x[seen], return_inverse=True)
    ranks[seen] = 2 * positions + 1 - len(distinct)
    return ranks


def _facing(ranks: Array, keys: Array) -> Array:
    """The ranks, in whichever direction agrees with the keys."""
    return -ranks if ranks @ (keys >> np.uint64(48)).astype(np.int64) < 0 else ranks


def _labels(problem: Problem, table: Table) -> set[str]:
    """The given columns whose values only tell levels apart."""
    found = {*table.levels, *filter(None, [problem.group])}
    for spec in problem.specs.values():
        found |= {*spec.factors, *(name for e in spec.equations for name in e.grouping)}
    return (found & table.values.keys()) - problem.first.equation_of.keys()


def row_keys(problem: Problem, table: Table) -> Array:
    """A 64-bit key for each row."""
    keys, labels = np.zeros(len(table), dtype=np.uint64), _labels(problem, table)
    modelled = table.values.keys() & problem.first.equation_of.keys()
    for name in sorted(modelled):
        keys = _stirred(keys, _ranks(table.values[name]))
    for name in sorted(table.values.keys() - modelled - labels):
        keys = _stirred(keys, _facing(_ranks(table.values[name]), keys))
    for name in 2 * sorted(labels):
        levels, codes = np.unique(table.values[name], return_inverse=True)
        sums = np.zeros(len(levels), dtype=np.uint64)
        np.add.at(sums, codes, keys)
        keys = _stirred(keys, sums[codes])
    return keys


def row_numbers(keys: Array, stream: int) -> Array:
    """A number between -1/2 and 1/2 for each key. Each `stream` gives unrelated ones."""
    return _stirred(keys, stream) / 2.0**64 - 0.5


def in_key_order(problem: Problem, table: Table, cause: str, outcome: str) -> Table:
    """The rows along a numeric cause, or else along the outcome, so that neighbours are alike."""
    keys = row_keys(problem, table)
    along = outcome if cause in _labels(problem, table) else cause
    return table.take(np.lexsort([keys, _facing(_ranks(table.values[along]), keys)]))
