"""Check a model's levels against its data, and say what would mend a model that ignores them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np

from bayes_psem.compiler.nesting import Nesting, read_directly
from bayes_psem.compiler.random_terms import grouping, is_repeated
from bayes_psem.data.table import Table
from bayes_psem.data.units import departs, leaders, unit_codes, unit_name
from bayes_psem.errors import DataError, listed
from bayes_psem.notes import Kind, Note
from bayes_psem.spec import Equation, Formula, Spec
from bayes_psem.spec.derived import Factor, mean_of, own_names, written
from bayes_psem.spec.expressions import FUNCTIONS, Expr
from bayes_psem.spec.tokens import quote


def check_constant(spec: Spec, table: Table, group: str | None) -> None:
    """Refuse a level's equation if anything that it reads varies within a unit."""
    for equation in (e for e in spec.equations if e.level and set(e.level) <= table.values.keys()):
        codes, level = unit_codes(table.values, equation.level), written(equation.level)
        for name in filter(
            table.values.__contains__, [*read_directly(equation), *[group] * bool(group)]
        ):
            if not (odd := departs(x := table.values[str(name)], codes)).any():
                continue
            row = int(np.argmax(odd))
            first = int(leaders(codes, ~np.isnan(x))[row])
            cells = " and ".join(
                f"{unit_name(table, (str(name),), k)} in row {table.rows[k] + 1:,}"
                for k in (first, row)
            )
            count = len(np.unique(codes[odd]))
            if name == equation.node:
                cure = (
                    "If it was measured in each row, remove level(). If a cell is mistyped, "
                    "correct it. If the names repeat from place to place, write level(site:plot)."
                )
            elif name in equation.predictors:
                cure = f"For its mean, write between({quote(str(name))}, {level})."
            else:
                cure = "Use one that is the same throughout each unit."
            text = (
                f"'{equation.node}' has one row for each {level}, but '{name}' varies within "
                f"{level} '{unit_name(table, equation.level, row)}': it is {cells}."
                + f" It varies within {count - 1:,} more."
                * (count > 1)
            )
            raise DataError(spec.place_of(str(name)).mark(f"{text} {cure}"))


def filled(specs: Collection[Spec], table: Table) -> tuple[Table, list[str]]:
    """The table with a unit's value in all of its rows, even if it was typed in only one."""
    values, notes = dict(table.values), []
    for equation in (e for spec in specs for e in spec.equations if e.level):
        codes = unit_codes(values, equation.level)
        for name in (name for name in read_directly(equation) if name in values):
            seen = ~np.isnan(values[name])
            values[name] = np.where(seen, values[name], values[name][leaders(codes, seen)])
            if count := int(np.sum(~seen & ~np.isnan(values[name]))):
                text = (
                    f"'{name}' is empty in {count:,} row{'s' * (count > 1)}, and takes the value "
                    f"that other rows give for the same {written(equation.level)}."
                )
                notes.append(Note(Kind.CONVENTION, name, text))
    return replace(table, values=values), [*notes]


def with_levels_of_promoted(spec: Spec, nesting: Nesting) -> Spec:
    """Model each variable that only a `~~` made modelled at the level of its values.

    Two of them on different levels are associated by a term, in place of a `~~`.
    """
    equations = {}
    for node in (node for node in spec.promoted if node in spec.equation_of):
        own, level = spec.equation_of[node], nesting.home(node)
        added = tuple(nesting.at(level, term) for term in own.formula.added)
        equations[node] = replace(own, level=level, formula=replace(own.formula, added=added))
    ties = []
    for tie in spec.ties:
        if tie.added and not nesting.same(nesting.home(tie.a), nesting.home(tie.b)):
            a, b = sorted(tie.pair, key=lambda n: (*nesting.levels, ()).index(nesting.home(n)))
            equations[b] = equations[b].adding([nesting.at(nesting.home(b), spec.as_predictor(a))])
        else:
            ties.append(tie)
    return replace(spec.replacing(equations.values()), ties=tuple(ties))


def at_level(equation: Equation, table: Table, factor: Factor) -> Equation:
    """An equation rewritten to have a row for each unit. Causes that vary enter as their means."""
    codes = unit_codes(table.values, factor)

    def varies(names: Iterable[str]) -> bool:
        return any(departs(table.values[name], codes).any() for name in names)

    def mean(expr: Expr) -> Expr:
        if not varies(own_names(expr)):
            return expr
        if expr.calls("within"):
            return mean_of("between", expr.args[0], factor)
        if expr.kind == "call" and (
            expr.head not in (*FUNCTIONS, "C") or expr.calls("scale", "center")
        ):
            return replace(expr, args=tuple(map(mean, expr.args)))
        return mean_of("between", expr, factor)

    def changed(formula: Formula) -> Formula:
        random = tuple(
            r
            for r in formula.random
            if not varies([*r.factor, *(n for term in r.terms for x in term for n in x.names)])
            and unit_codes(table.values, r.factor).max() < codes.max()
        )
        own = formula.correlation
        return replace(
            formula,
            terms=tuple(dict.fromkeys(tuple(map(mean, term)) for term in formula.terms)),
            offsets=tuple(map(mean, formula.offsets)),
            random=random,
            added=(),
            correlation=None if own and varies(own.columns) else own,
        )

    parts = tuple((name, changed(formula)) for name, formula in equation.parts)
    return replace(equation, level=factor, formula=changed(equation.formula), parts=parts)


def repeated_notes(spec: Spec, node: str, table: Table, factors: Iterable[Factor]) -> list[Note]:
    """For a response that is constant within a grouping's units, the coarsest such grouping."""
    found = []
    for factor in dict.fromkeys(factors):
        if len(own := table.complete(factor)):
            keys, codes = grouping(own, factor)
            found += [(len(keys), factor)] * is_repeated(own.values[node], codes)
    if not found:
        return []
    count, factor = min(found)
    text = (
        f"'{node}' is constant within each level of '{':'.join(factor)}'. It has {count} values, "
        f"repeated over {len(table)} rows, so its standard errors and p-values would be far too "
        f"small. Write: {at_level(spec.equation_of[node], table, factor).main_line}"
    )
    return [Note(Kind.PSEUDOREPLICATION, node, text)]


def unshared_notes(spec: Spec, nesting: Nesting) -> Iterator[Note]:
    """For each equation with a coarser cause, and no random intercept for that cause's level."""
    for equation in (e for e in spec.equations if e.node not in spec.promoted):
        direct = [name for name in equation.predictors if name in equation.needs]
        for level in nesting.lacking(equation, direct):
            if set(level) <= set(equation.predictors):
                continue
            names = [name for name in direct if nesting.home(name) == level]
            text = (
                f"{listed(names)} {'have' if names[1:] else 'has'} one value for each "
                f"{written(level)}, but the equation of '{equation.node}' takes its rows as "
                "independent, so those p-values may be far too small. Write: "
                f"{nesting.with_intercepts(equation, names).main_line}"
            )
            yield Note(Kind.PSEUDOREPLICATION, equation.node, text)
