"""What a model asks of each column, and what to tell the user of how those were read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_psem.compiler.margins import family_of
from bayes_psem.data.cells import needs_settling
from bayes_psem.data.days import Durations, spells_times
from bayes_psem.data.frames import Use
from bayes_psem.data.table import Table
from bayes_psem.spec import Equation, Spec
from bayes_psem.spec.expressions import MEANS, Expr
from bayes_psem.spec.tokens import quote

Specs = Mapping[str | None, Spec]


def column_uses(specs: Specs, fitted: Specs, group: str | None) -> dict[str, Use]:
    """Every column that is read, with the strictest of its uses as written and as fitted."""
    found: dict[str, set[Use]] = {name: set() for spec in specs.values() for name in spec.columns}
    if group:
        found.setdefault(group, set()).add(Use.LABELS)
    for equation in (*_equations(specs), *_equations(fitted)):
        for name, use in _uses(equation):
            found.get(name, set()).add(use)
    for spec in specs.values():
        for name in spec.clock.columns if spec.clock else ():
            found[name].add(Use.TIME if spec.clock and name == spec.clock.name else Use.LABELS)
    # A lag is cut from its variable's column.
    for lag in {lag: None for spec in specs.values() for lag in spec.lags}:
        found.setdefault(lag.variable, set()).update(found.pop(lag) or {Use.TERM})
    # The levels of a random effect go by their codes, which scores could put in another order.
    for name in {name for equation in _equations(specs) for name in equation.grouping}:
        if Use.RANKS in found.get(name, ()):
            found[name].remove(Use.RANKS)
            found[name].add(Use.TERM)
    return {
        name: max(uses, key=lambda use: use.value, default=Use.TERM) for name, uses in found.items()
    }


def _equations(specs: Specs) -> list[Equation]:
    return [equation for spec in specs.values() for equation in spec.equations]


def _in_term(expr: Expr, use: Use) -> Iterator[tuple[str, Use]]:
    """The uses of an expression's columns. `use` is that of a name that stands alone."""
    if expr.kind == "name":
        yield expr.head, use
    if expr.calls(*MEANS):
        yield from _in_term(expr.args[0], use)
        return
    levels = expr.applies("==", "!=", "%in%") and not expr.args[1].names
    if expr.calls("C") or (levels and any(node.kind == "text" for node in expr.walk())):
        use = Use.LABELS
    elif levels or expr.calls("relevel") or (expr.kind, expr.head) == ("keyword", "by"):
        use = Use.TERM
    else:
        use = Use.NUMBERS
    for arg in expr.args:
        yield from _in_term(arg, use)


def _uses(equation: Equation) -> Iterator[tuple[str, Use]]:
    family, formulas = family_of(equation)[0], equation.formulas
    numeric = [x for x in (equation.trials, equation.failures, equation.weights) if x]
    numeric += [offset for formula in formulas for offset in formula.offsets]
    for word, expr in equation.known:
        yield from _in_term(expr, Use.LABELS if word == "cens" else Use.NUMBERS)
    if equation.response.kind == "name" and family.nominal:
        yield equation.node, Use.LABELS
    elif equation.response.kind == "name" and (family.ordered or family.binary):
        yield equation.node, Use.RANKS if family.ordered else Use.BINARY
    else:
        numeric.append(equation.response)
    for expr in (expr for formula in formulas for expr in formula.factors()):
        yield from _in_term(expr, Use.TERM)
    for expr in numeric:
        yield from _in_term(expr, Use.NUMBERS)
    for curve in filter(None, (formula.nonlinear for formula in formulas)):
        yield from (own for own in _in_term(curve.expr, Use.NUMBERS) if own[0] in curve.variables)
    yield from ((name, Use.LABELS) for name in (*equation.grouping, *equation.units))
    if (own := equation.formula.correlation) and own.holds != "labels":
        use = Use.TIME if own.holds == "time" else Use.NUMBERS
        yield from ((name, use) for name in own.variables)


def with_levels(specs: Specs, table: Table) -> Table:
    """The table, with each categorical response a factor even if its levels are numbers."""
    values, levels = dict(table.values), dict(table.levels)
    for node in {
        e.node for e in _equations(specs) if family_of(e)[0].nominal
    } & values.keys() - levels.keys():
        levels[node] = tuple(table.level(node, code) for code in table.codes(node))
        values[node] = np.searchsorted(table.codes(node), values[node]) + 0 * values[node]
    return replace(table, values=values, levels=levels)


def _ordinal(specs: Specs, table: Table) -> list[str]:
    """The ordinal responses that are factors."""
    nodes = (e.node for e in _equations(specs) if family_of(e)[0].ordered)
    return [node for node in dict.fromkeys(nodes) if node in table.levels]


def order_warnings(specs: Specs, table: Table, frame: pd.DataFrame) -> list[str]:
    """Where the order of an ordinal response's levels may not be the one meant."""
    found = []
    for node in _ordinal(specs, table):
        dtype, levels = frame[node].dtype, list(table.levels[node])
        # The reader makes a column categorical, in sorted order, to mark its levels as settled.
        ordered = isinstance(dtype, pd.CategoricalDtype) and (
            dtype.ordered
            or levels != sorted(levels)
            or not needs_settling(list(map(str, dtype.categories)))
        )
        if not ordered:
            found.append(
                f"The levels of '{node}' are taken in sorted order: {' < '.join(levels)}. For "
                "another order, number them or make the column categorical."
            )
        elif node in table.scores and len(set(np.sign(np.diff(table.codes(node))))) > 1:
            found.append(
                f"The levels of '{node}' are taken in the order of its categories, "
                f"{' < '.join(levels)}, which is not that of their numbers. If that is not meant, "
                "make the column numeric."
            )
    return found


def unit_notes(specs: Specs, uses: Mapping[str, Use], table: Table) -> list[str]:
    """What the numbers count, for dates, durations and ordinal levels that are words."""
    found = []
    variables = {name for spec in specs.values() for name in spec.nodes}
    for equation in _equations(specs):
        read = (name for name, use in _uses(equation) if use not in (Use.LABELS, Use.TIME))
        variables.update(read)
    ordinal = _ordinal(specs, table)
    for name, use in uses.items():
        # The origin of a series' time plays no part.
        if name in table.days and (name in variables or isinstance(table.days[name], Durations)):
            found.append(f"'{name}' counts in {table.days[name].unit}.")
        elif name in ordinal and name not in table.scores:
            scores = ", ".join(f"{level} = {k}" for k, level in enumerate(table.levels[name]))
            found.append(
                f"Predictions, effects and residuals of '{name}' score its levels as {scores}. "
                "For other scores, make the column numeric."
            )
        elif use is Use.TERM and (kind := spells_times(table.levels.get(name, ("",)))):
            found.append(
                f"'{name}' holds {len(table.levels[name])} {kind} as text or categories, and is "
                f"taken as a factor. To count it in days, write I({quote(name)}); to confirm the "
                f"factor, C({quote(name)})."
            )
    return found
