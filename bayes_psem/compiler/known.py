"""`precision()`, `se()` and `cens()`: what is known of each row beside its response."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from bayes_psem.compiler.response import Response
from bayes_psem.compiler.row_parts import Channel
from bayes_psem.compiler.rows import Rows
from bayes_psem.data.arithmetic import Values, finite, freeze
from bayes_psem.data.table import Table
from bayes_psem.errors import listed
from bayes_psem.families.adapted import Censored, KnownErrors
from bayes_psem.families.base import Family
from bayes_psem.numerics import Array, Value
from bayes_psem.spec import Equation
from bayes_psem.spec.expressions import Expr, constant

_SIDES = {"left": -1.0, "none": 0.0, "right": 1.0}


def _checked(word: str, expr: Expr, rows: Rows) -> Expr:
    values = finite(frozen := freeze(expr, rows.table, rows.weights), rows.table)
    if (bad := values < 0 if word == "se" else values <= 0).any():
        cure = (
            "A standard error is 0 or more. If the column holds variances, write se(sqrt(v))."
            if word == "se"
            else "A precision is above 0. To leave a row out, leave its cell empty."
        )
        raise expr.at.data_error(
            f"{word}({expr.label}) is {values[bad][0]:.6g} in {rows.table.where(bad)}. {cure}"
        )
    return frozen


def _side_codes(column: Expr, table: Table) -> dict[float, float]:
    """Each side that occurs, with its code in the column."""
    found = {}
    for code in table.codes(column.head):
        if (level := table.level(column.head, code)).casefold() not in _SIDES:
            rows = table.where(table.values[column.head] == code)
            raise column.at.data_error(
                f"'{column.head}' is '{level}' in {rows}, which is no censoring code. Write left "
                "where the true value is at most the one recorded, right where it is at least "
                "that, and none where it was measured."
            )
        found[_SIDES[level.casefold()]] = float(code)
    return found


def _sides(column: Expr, response: Response, table: Table) -> Expr:
    """-1, 0 or 1 on the family's scale, which a falling transformation turns round."""
    raw, codes, total = table.values[response.node], _side_codes(column, table), constant(0)
    if 0 not in codes:
        raise column.at.data_error(
            f"Every value of '{response.node}' is censored, so none has a size."
        )
    turn = np.sign(response.apply(raw.max()) - response.apply(raw.min()))
    for side, code in codes.items():
        rows = Expr("operator", "==", (column, constant(code)))
        total = Expr("operator", "+", (total, Expr("operator", "*", (rows, constant(side * turn)))))
    return total


def with_known(
    equation: Equation, family: Family, response: Response, rows: Rows
) -> tuple[Family, Response]:
    """The family and the response under any `se()` and `cens()`."""
    written, known = dict(equation.known), {}
    if (expr := written.get("precision")) and not any(extra.precision for extra in family.extras):
        raise expr.at.error(
            f"The {family.name} family has no variance that a precision could divide. For "
            "sampling effort use offset() or trials(), and for repeated rows weights()."
        )
    if expr := written.get("se"):
        if not any(extra.name == "sigma" for extra in family.extras):
            raise expr.at.error(
                f"The {family.name} family has no sigma for se() to add to. Use gaussian, "
                "lognormal or student_t."
            )
        family, known["se"] = KnownErrors(family), _checked("se", expr, rows)
    if expr := written.get("cens"):
        if family.binary or family.ordered or family.nominal:
            raise expr.at.error(f"A {family.name} response has levels, and cannot be censored.")
        family, known["cens"] = Censored(family), _sides(expr, response, rows.table)
    return family, replace(response, known=tuple(known.items()))


def with_precision(channel: Channel, equation: Equation, rows: Rows) -> Channel:
    """A dispersion's channel, with any `precision()` as one more offset."""
    expr = dict(equation.known).get("precision")
    if not (expr and channel.extra and channel.extra.precision):
        return channel
    log = Expr("call", "log", (_checked("precision", expr, rows),))
    offset = Expr("operator", "*", (constant(channel.extra.precision), log))
    total = channel.offset + finite(offset, rows.table)
    return replace(channel, offsets=(*channel.offsets, offset), offset=total)


def _limits(
    equation: Equation, column: Expr, fitted: Table, values: Values
) -> Iterator[tuple[float, float, Value]]:
    """Each side and its code, with each row's limit or NaN.

    A limit that all censored rows share holds in every row. Otherwise only their own are known.
    """
    y, node = fitted.values[equation.node], equation.node
    for side, code in _side_codes(column, fitted).items():
        own = y[(fitted.values[column.head] == code) & ~np.isnan(y)]
        if side and len(own) and not np.ptp(own) and not np.any(side * (y - own[0]) > 0):
            yield side, code, own[0]
        elif side and {node, column.head} <= values.keys():
            yield side, code, np.where(values[column.head] == code, values[node], np.nan)


def as_recorded(
    equation: Equation, fitted: Table, values: Values, drawn: Mapping[str, Array]
) -> dict[str, Array]:
    """A drawn response as the study would have censored it, with its column of codes."""
    if not (column := dict(equation.known).get("cens")) or equation.node not in drawn:
        return {}
    y = drawn[equation.node]
    codes = np.full(y.shape, _side_codes(column, fitted)[0])
    for side, code, limit in _limits(equation, column, fitted, values):
        past = side * (y - limit) >= 0
        y, codes = np.where(past, limit, y), np.where(past, code, codes)
    return {equation.node: y, column.head: codes}


def censored_causes(equations: Mapping[str, Equation]) -> Iterator[str]:
    """A warning for each censored response that is also a cause."""
    for node in (node for node, e in equations.items() if "cens" in dict(e.known)):
        if children := [child for child, e in equations.items() if node in e.predictors]:
            yield (
                f"'{node}' is censored, but as a cause of {listed(children)} it enters with its "
                "recorded values. Those paths, and claims that hold it constant, can be biased."
            )
