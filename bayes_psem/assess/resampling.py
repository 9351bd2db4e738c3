"""Other data sets that might have been observed: rows or clusters drawn again, or simulated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.rows import unit_rows, weights_of
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.passes import replicates, with_derived
from bayes_psem.effects.simulated_data import as_observed
from bayes_psem.errors import DataError, FitError, SpecError
from bayes_psem.numerics import Array


@dataclass(frozen=True)
class Resample:
    """Rows of the user's data, some more than once, and columns that replace theirs."""

    rows: Array
    values: Mapping[str, Array] = field(default_factory=dict)
    relabelled: frozenset[str] = frozenset()

    def of(self, problem: Problem) -> Problem:
        """Any model of the same rows, on this data set."""
        table = problem.table.take(np.searchsorted(problem.table.rows, self.rows))
        values = {name: self.values.get(name, column) for name, column in table.values.items()}
        levels = {name: own for name, own in table.levels.items() if name not in self.relabelled}
        table = replace(table, values=values, levels=levels, rows=np.arange(len(table)))
        return replace(problem, table=table)


class Resampler:
    """Draws from one model's rows. A row of weight w is first made w rows of weight 1."""

    def __init__(self, problem: Problem) -> None:
        self.problem, table = problem, unit_rows(problem)
        equations = problem.first.equations
        self._ones: set[str] = set()
        weighted = [(e, e.weights) for e in equations if e.weights]
        if any(np.any(weights_of(e, problem.table.complete(w.names)) != 1) for e, w in weighted):
            name, shared = weighted[0][1].head, len({e.weights for e in equations}) == 1
            used = name in {n for e in equations for n in (e.node, *e.predictors)}
            if used or not shared or name not in table.values or np.any(table.values[name] % 1):
                raise DataError(
                    "To resample weighted rows, every equation needs the same column of whole "
                    "weights."
                )
            self._ones = {name}
        self.table = table
        self._groups = [
            np.flatnonzero(problem.inside(g, table.values, len(table))) for g in problem.specs
        ]

    def _at(self, index: Array, values: Mapping[str, Array]) -> Resample:
        ones = {name: np.ones(len(index)) for name in self._ones}
        return Resample(self.table.rows[index], ones | dict(values))

    def unchanged(self) -> Resample:
        """The rows as they are."""
        return self._at(np.arange(len(self.table)), {})

    def rows(self, rng: np.random.Generator, size: int | None = None) -> Resample:
        """With replacement, within each group."""
        shares = np.cumsum([0, *map(len, self._groups)]) / len(self.table)
        counts = np.diff(np.round(shares * (size or len(self.table)))).astype(int)
        drawn = [rng.choice(own, n) for own, n in zip(self._groups, counts, strict=True)]
        return self._at(np.concatenate(drawn), {})

    def clusters(
        self, labels: Array, rng: np.random.Generator, size: int | None = None
    ) -> Resample:
        """Whole clusters with replacement, as many as there are or until there are `size` rows.

        A cluster that comes twice counts as two, and so does each level of a factor nested in it.
        """
        codes = np.unique(labels[self.table.rows], return_inverse=True)[1]
        sizes = np.bincount(codes)
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1])
        drawn = rng.integers(len(members), size=size or len(members))
        if size:
            drawn = drawn[: np.searchsorted(np.cumsum(sizes[drawn]), size) + 1]
        index = np.concatenate([members[k] for k in drawn])[:size]
        copy = np.repeat(np.arange(len(drawn)), sizes[drawn])[:size]
        values = {}
        equations = [e for spec in self.problem.specs.values() for e in spec.equations]
        causes = {self.problem.group, *(name for e in equations for name in e.predictors)}
        clock = self.problem.derived.clock
        units = {name for e in equations for name in (*e.grouping, *e.units)}
        for name in units.union(clock.unit if clock else ()) - causes:
            own, levels = self.table.values[name], self.table.codes(name)
            pairs = np.unique(np.column_stack([own, codes])[~np.isnan(own)], axis=0)
            if len(pairs) == len(levels):
                level = np.searchsorted(levels, own[index]) + 0 * own[index]
                values[name] = copy * len(levels) + level
        for level in {e.level for e in equations if e.level}:
            if values.keys().isdisjoint(level):
                raise SpecError(
                    f"Each {':'.join(level)} must lie in one cluster, and be no cause itself, for "
                    f"whole clusters to be drawn. Use by='{level[0]}' or kind='parametric'."
                )
        return replace(self._at(index, values), relabelled=frozenset(values))

    def simulated(
        self, points: Sequence[Draws], rng: np.random.Generator, design: Resample | None = None
    ) -> Resample:
        """New values of the modelled variables and random effects, with the data's own gaps."""
        design = design or self.unchanged()
        table = design.of(self.problem).table
        drawn = replicates(self.problem, points, table, rng, "new", forward=True)
        drawn = as_observed(self.problem, table, {node: x[0] for node, x in drawn.items()})
        drawn = {
            n: x + 0 * table.values[n] for n, x in with_derived(self.problem, table, drawn).items()
        }
        complete = ~np.isnan([*table.values.values()]).any(axis=0)
        for node, values in drawn.items():
            if not np.isfinite(values[complete]).all():
                raise FitError(
                    f"A simulated cause of '{node}' fell outside what its equation can take."
                )
        return replace(design, values={**design.values, **drawn})


def check_same_rows(problem: Problem, other: Problem, name: str) -> None:
    """Refuse a model whose rows could not be resampled along with this one's."""
    if not np.array_equal(problem.table.rows, other.table.rows):
        raise SpecError(
            f"{name} must be made from the same data frame, with the same rows dropped."
        )
