"""`Problem`: all that the compiler needs, and how it splits into districts."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.compiler.constraints import Constraints
from bayes_psem.compiler.derived import Derived, recoded
from bayes_psem.compiler.nesting import Nesting
from bayes_psem.data.arithmetic import Values
from bayes_psem.data.neighbours import Neighbours
from bayes_psem.data.pieces import Piece
from bayes_psem.data.table import Table
from bayes_psem.data.trees import Tree
from bayes_psem.graph.dag import components
from bayes_psem.numerics import Array
from bayes_psem.spec import Spec
from bayes_psem.spec.expressions import Expr, variable


@dataclass(frozen=True, eq=False)
class Problem:
    """A model and its rows. `specs` has one entry for each group, or just the key None.

    Every group has the same modelled variables, and no latent ones. A saturated model, a claim's
    regression and a bootstrap replicate are each another `Problem`. They inherit `points`, the
    quadrature of each response that does not use Laplace's method, so their likelihoods compare.
    """

    specs: Mapping[str | None, Spec]
    table: Table
    group: str | None = None
    constraints: Constraints = field(default_factory=Constraints)
    tree: Tree | None = None
    points: Mapping[str, int] = field(default_factory=dict)
    neighbours: Neighbours | None = None
    focus: int = 1
    """The level of a categorical response whose probability is taken as its mean."""
    nesting: Nesting = field(default_factory=Nesting)
    derived: Derived = field(default_factory=Derived)
    integrated: frozenset[str] = frozenset()
    """The modelled variables whose gaps are integrated out."""

    @property
    def first(self) -> Spec:
        """One group's model, for what all groups have in common."""
        return next(iter(self.specs.values()))

    @cached_property
    def members(self) -> dict[str | None, Piece | None]:
        """Each group's indicator."""
        if self.group is None:
            return {None: None}
        codes = {self.table.level(self.group, c): float(c) for c in self.table.codes(self.group)}
        return {
            level: Piece(str(level), variable(self.group), codes.get(str(level), float("nan")))
            for level in self.specs
        }

    @cached_property
    def group_values(self) -> dict[str | None, Any]:
        """Each group's level as the user's data hold it; "all" stands for what groups share."""
        if self.group is None or self.group in (*self.table.levels, *self.table.days):
            return {None: "all"} | {level: level for level in self.specs if level is not None}
        numbers = {level: float(str(level)) for level in self.specs}
        return {None: "all"} | {k: int(v) if v.is_integer() else v for k, v in numbers.items()}

    @cached_property
    def hidden(self) -> tuple[str, ...]:
        """The variables that are integrated out, in every row or in their gaps."""
        gapped = (n for n in self.first.equation_of if n in self.integrated)
        gapped = (node for node in gapped if np.isnan(self.table.values[node]).any())
        return tuple(dict.fromkeys((*self.first.hidden, *gapped)))

    def users(self, node: str) -> set[str]:
        """A response, and those that read its value in their own rows."""
        return {e.node for spec in self.specs.values() for e in spec.equations if node in e.needs}

    @cached_property
    def blocks(self) -> list[tuple[str, ...]]:
        """The sets of responses that are fitted together."""
        links: list[Collection[str]] = [*self.constraints.linked, *map(self.users, self.hidden)]
        for spec in self.specs.values():
            links += [*(tie.pair for tie in spec.ties), *spec.shared_effects]
        return components(self.first.equation_of, links)

    def columns(self, nodes: Collection[str]) -> list[str]:
        """The columns in which a row needs values, to count for some responses."""
        equations = [spec.equation_of[node] for spec in self.specs.values() for node in nodes]
        names = [name for equation in equations for name in equation.needs]
        for equation in (equation for equation in equations if equation.means):
            names += self.derived.means_of(equation.means)
        return list(dict.fromkeys(names))

    def term(self, spec: Spec, name: str, response: str) -> Expr:
        """How a variable enters an equation that a test adds it to."""
        return self.nesting.at(spec.equation_of[response].level, spec.as_predictor(name))

    def recode(
        self, frame: pd.DataFrame, names: Collection[str], stored: Values | None = None
    ) -> Table:
        """Some columns of other data, with the codes of this model's levels.

        If the frame holds the fitted rows, `stored` has their lags and means.
        """
        equations = [e for spec in self.specs.values() for e in spec.equations]
        closed = {*filter(None, [self.group]), *(n for s in self.specs.values() for n in s.factors)}
        closed |= {
            n
            for e in equations
            if (own := e.formula.correlation) and own.holds == "labels"
            for n in own.variables
        }
        causes = {name for equation in equations for name in equation.predictors}
        grouping = {name for e in equations for name in (*e.grouping, *e.units)}
        grouping |= {*(self.derived.clock.unit if self.derived.clock else ())}
        codings = closed, grouping - closed - causes
        return recoded(self.derived, self.table, frame, names, codings, stored or {})

    def inside(self, group: str | None, values: Values, count: int) -> Array:
        """Which of `count` rows belong to a group."""
        member = self.members[group]
        return member.evaluate(values) > 0 if member else np.ones(count, dtype=bool)

    def changing(self, change: Callable[[str | None, Spec], Spec]) -> Problem:
        """The same rows and constraints, with each group's model changed."""
        return replace(self, specs={g: change(g, spec) for g, spec in self.specs.items()})
