"""`Rows`: which rows a district has, how often each counts, and which group it is in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.stand_ins import filled_gaps
from bayes_psem.data.arithmetic import finite, freeze
from bayes_psem.data.pieces import Piece
from bayes_psem.data.table import Table
from bayes_psem.data.units import is_leader, unit_name
from bayes_psem.errors import DataError, SpecError, listed
from bayes_psem.numerics import Array, Value
from bayes_psem.spec import Equation
from bayes_psem.spec.derived import Factor, written
from bayes_psem.spec.tokens import quote


@dataclass(frozen=True, eq=False)
class Rows:
    """A table's rows, each standing for as many as its frequency weight says.

    `groups` holds each group's indicator; a model without groups has the one entry None. With
    a `level`, the table has the first row of each of its units. `hidden` marks, by response, the
    rows in which the table has only a stand-in for a value that is integrated out.
    """

    table: Table
    weights: Array
    groups: Mapping[str | None, Piece | None]
    level: Factor = ()
    hidden: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, nodes: Sequence[str]) -> Rows:
        """The rows that count for responses that are fitted together, and are complete for them."""
        unweighted = cls.counted_once(problem, nodes)
        table, level = unweighted.table, unweighted.level
        weights = _shared_weights([problem.first.equation_of[node] for node in nodes], table)
        if weights is None:
            raise SpecError(
                f"{listed(nodes)} are fitted together, so a row must count equally often for each. "
                "Give them the same weights()."
            )
        found = replace(unweighted, weights=weights)
        kept = found.take(weights > 0) if found.weighted else found
        if len(kept) < 2:
            left = f"{'Only one' if len(kept) else 'No'} {written(level) or 'row'}"
            cause = " with a weight above 0" * found.weighted
            raise DataError(f"{left}{cause} is left for {listed(nodes)}.")
        return kept

    @classmethod
    def counted_once(cls, problem: Problem, nodes: Sequence[str]) -> Rows:
        """The same, with no regard to weights."""
        table, level = complete_units(problem, nodes)
        gaps = {node: np.isnan(table.values[node]) for node in nodes}
        if gaps := {node: mask for node, mask in gaps.items() if mask.any()}:
            counted = [node for node in gaps if problem.first.equation_of[node].trials]
            table = filled_gaps(table, gaps, counted)
        always = {n: np.ones(len(table), dtype=bool) for n in problem.first.hidden if n in nodes}
        return cls(table, np.ones(len(table)), problem.members, level, always | gaps)

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def weighted(self) -> bool:
        """Whether any row counts other than once."""
        return bool(np.any(self.weights != 1))

    @property
    def whole(self) -> bool:
        """Whether every weight is a whole number."""
        return not np.any(self.weights % 1)

    @cached_property
    def count(self) -> float:
        """The number of rows, each counted as often as its weight says."""
        total = float(self.weights.sum())
        return int(total) if total == int(total) else total

    def total(self, values: Value) -> float:
        """The weighted sum of a value over the rows."""
        return float(values @ self.weights if np.ndim(values) else values * self.count)

    def inside(self, group: str | None) -> Array:
        """Which rows belong to a group."""
        member = self.groups[group]
        return member.evaluate(self.table.values) > 0 if member else np.ones(len(self), dtype=bool)

    @property
    def names(self) -> list[int] | list[str]:
        """Each row's number in the user's data, or the name of its unit."""
        if self.level:
            return [unit_name(self.table, self.level, row) for row in range(len(self))]
        return list((self.table.rows + 1).tolist())

    @property
    def keys(self) -> list[int] | list[str]:
        """The same, where the units of several levels stand in one list: `site=north`."""
        return [f"{':'.join(self.level)}={n}" for n in self.names] if self.level else self.names

    def take(self, index: Array) -> Rows:
        """Some of the rows."""
        hidden = {node: mask[index] for node, mask in self.hidden.items()}
        return replace(
            self, table=self.table.take(index), weights=self.weights[index], hidden=hidden
        )


def complete_units(problem: Problem, nodes: Sequence[str]) -> tuple[Table, Factor]:
    """A row for each unit that is complete for some responses, and the level of those units.

    A response whose gaps are integrated out may be missing, as long as another is there.
    """
    first, *others = (problem.first.equation_of[node] for node in nodes)
    for other in (e for e in others if not problem.nesting.same(e.level, first.level)):
        if hidden := [node for node in nodes if node in problem.first.hidden]:
            raise SpecError(
                f"'{hidden[0]}' is integrated out of one row at a time, so all that it affects "
                f"must be on its level, and '{first.node}' and '{other.node}' are not. Give them "
                "one level(), or put an indicator in its place as the cause on the other level."
            )
        fine, coarse = sorted(
            (first, other),
            key=lambda e: problem.nesting.within(first.level, other.level) == (e is other),
        )
        raise SpecError(
            f"'{first.node}' and '{other.node}' are on different levels, so they cannot be fitted "
            "together, as '~~', a shared random effect or an equality would need. Join them by a "
            f"term: {quote(fine.node)} ~ {quote(coarse.node)}, or {quote(coarse.node)} ~ "
            f"between({quote(fine.node)}, {written(coarse.level or fine.level)})."
        )
    loose = problem.integrated.intersection(nodes)
    table = problem.table.complete(n for n in problem.columns(nodes) if n not in loose)
    if loose:
        seen = [table.values[node] for node in nodes if node not in problem.first.hidden]
        table = table.take(np.flatnonzero(~np.all(np.isnan(seen), axis=0))) if seen else table
    return table.take(is_leader(table.values, first.level)) if first.level else table, first.level


def weights_of(equation: Equation, table: Table) -> Array:
    """An equation's frequency weights."""
    ones = np.ones(len(table))
    if equation.weights is None:
        return ones
    weights = finite(freeze(equation.weights, table, ones), table)
    if (bad := weights < 0).any():
        raise DataError(
            f"The weights '{equation.weights.label}' are negative in {table.where(bad)}."
        )
    return np.array(weights)


def _shared_weights(equations: Sequence[Equation], table: Table) -> Array | None:
    """None unless a row counts equally often in each of the equations."""
    first, *others = (weights_of(equation, table) for equation in equations)
    return first if all(np.array_equal(first, other) for other in others) else None


def unit_rows(problem: Problem) -> Table:
    """The rows, each repeated as often as its weight says if all equations agree on that."""
    equations = problem.first.equations
    counted = [name for e in equations if e.weights for name in e.weights.names]
    table = problem.table.complete(counted)
    if not counted or (weights := _shared_weights(equations, table)) is None:
        return problem.table
    if np.any(weights % 1):
        return table
    return table.take(np.repeat(np.arange(len(table)), weights.astype(int)))
