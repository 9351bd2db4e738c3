"""`Nesting`: the level at which each variable was measured, and how it enters an equation."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from bayes_psem.data.table import Table
from bayes_psem.data.units import departs, unit_codes
from bayes_psem.spec import Equation, Spec
from bayes_psem.spec.derived import Factor, mean_of, own_names
from bayes_psem.spec.expressions import Expr
from bayes_psem.spec.statements import Random


@dataclass(frozen=True)
class Nesting:
    """A model's levels, from the coarsest on. The rows themselves are the level `()`.

    `homes` has each variable that is not measured row by row. `inside` has the pairs of factors
    for which each unit of the first lies in one unit of the second.
    """

    levels: tuple[Factor, ...] = ()
    homes: Mapping[str, Factor] = field(default_factory=dict)
    inside: frozenset[tuple[Factor, Factor]] = frozenset()

    def __bool__(self) -> bool:
        return bool(self.levels)

    def home(self, name: str) -> Factor:
        """A variable's level."""
        return self.homes.get(name, ())

    def within(self, fine: Factor, coarse: Factor) -> bool:
        """Whether what is constant in a `coarse` unit is constant in a `fine` one."""
        return not fine or fine == coarse or (fine, coarse) in self.inside

    def same(self, a: Factor, b: Factor) -> bool:
        """Whether two factors make the same units."""
        return self.within(a, b) and self.within(b, a)

    def is_coarser(self, name: str, level: Factor) -> bool:
        """Whether a variable's value is repeated over several units of a level."""
        home = self.home(name)
        return self.within(level, home) and not self.within(home, level)

    def at(self, level: Factor, term: Expr) -> Expr:
        """A term as it can enter an equation of this level: a finer one as its mean."""
        if all(self.within(level, self.home(name)) for name in own_names(term)):
            return term
        return mean_of("between", term, level)

    def lacking(self, equation: Equation, names: Iterable[str]) -> list[Factor]:
        """The levels of the coarser of some causes, if the equation has no intercept for them."""
        have = [random.factor for random in equation.formula.random if random.intercept]
        if (own := equation.formula.correlation) and own.holds == "labels":
            have.append(own.variables)
        homes = dict.fromkeys(self.home(n) for n in names if self.is_coarser(n, equation.level))
        return [home for home in homes if not any(self.same(home, factor) for factor in have)]

    def with_intercepts(self, equation: Equation, names: Iterable[str]) -> Equation:
        """The equation with a random intercept for each level that is `lacking`."""
        more = tuple(Random(True, (), home) for home in self.lacking(equation, names))
        random = (*equation.formula.random, *more)
        return replace(equation, formula=replace(equation.formula, random=random))


def read_directly(equation: Equation) -> list[str]:
    """The columns that an equation needs to have one value in each of its units."""
    return [name for name in equation.needs if name not in equation.level]


def find_nesting(specs: Collection[Spec], table: Table, joined: Iterable[Factor]) -> Nesting:
    """The levels that equations declare or that tables were joined on.

    A modelled variable has its equation's level. Any other has the coarsest within which it is
    constant, if that rests on some unit with two values or on an equation that says so.
    """
    equations = [e for spec in specs for e in spec.equations if e.node not in spec.promoted]
    declared = [*(e.level for e in equations if e.level), *joined]
    if not declared:
        return Nesting()
    others = [r.factor for e in equations for f in e.formulas for r in f.random]
    codes = {factor: unit_codes(table.values, factor) for factor in (*declared, *others)}
    levels = tuple(sorted(dict.fromkeys(declared), key=lambda factor: codes[factor].max()))
    codes[()] = np.arange(len(table))
    inside = frozenset(
        (fine, coarse)
        for fine, coarse in product(codes, repeat=2)
        if not departs(np.where(codes[coarse] < 0, np.nan, codes[coarse]), codes[fine]).any()
    )
    homes = {}
    for name, x in table.values.items():
        said = [e.level for e in equations if e.level and name in (*e.level, *read_directly(e))]
        for level in levels:
            own = codes[level][(codes[level] >= 0) & ~np.isnan(x)]
            shown = level in said or name in level or len(np.unique(own)) < len(own)
            if shown and not departs(x, codes[level]).any():
                homes[name] = level
                break
    homes |= {e.node: e.level for e in equations}
    return Nesting(levels, {name: home for name, home in homes.items() if home}, inside)
