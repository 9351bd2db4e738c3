"""A response's family, values and trials, checked against the data."""

from __future__ import annotations

import numpy as np

from bayes_psem.compiler.response import Response
from bayes_psem.data.arithmetic import finite, freeze, invert, invertible, log_jacobian
from bayes_psem.data.table import Table
from bayes_psem.errors import DataError, listed, suggest
from bayes_psem.families import FAMILIES, find_family
from bayes_psem.families.base import Family, whole_numbers
from bayes_psem.families.links import LINKS, Link
from bayes_psem.numerics import Array
from bayes_psem.spec import Equation
from bayes_psem.spec.assemble import ROLES
from bayes_psem.spec.expressions import Expr
from bayes_psem.spec.tokens import quote


def family_of(equation: Equation) -> tuple[Family, Link]:
    """The family and link that an equation declares or implies."""
    declared, counted = equation.family, bool(equation.trials or equation.failures)
    family = find_family(declared.word if declared else "binomial" if counted else "gaussian")
    at = declared.at if declared else equation.response.at
    if family is None:
        word = declared.word if declared else ""
        if word == "measured":
            raise at.error(f"Give the error's sd, as in {quote(equation.node)}: measured(sd=0.8).")
        raise at.error(f"No family '{word}'. {suggest(word, [*FAMILIES, *ROLES])}")
    family = family if counted else family.without_trials()
    if counted != family.has_trials:
        need = "needs its trials" if family.has_trials else "takes no trials"
        raise at.error(
            f"The {family.name} family {need}. Counts out of a total are written "
            f"{quote(equation.node)} | trials(n) ~ ..., with the binomial family."
        )
    link = declared.link.lower() if declared and declared.link else None
    if link is not None and link not in family.links:
        raise at.error(f"{family.name} has no link '{link}'. Choose from {listed(family.links)}.")
    return family, LINKS[link or ("identity" if equation.formula.nonlinear else family.links[0])]


def suited(family: Family, node: str, table: Table) -> Family:
    """The family in the form that one response's values call for."""
    family = family.suited_to(table.values[node])
    # The categories' order holds, even where their scores fall.
    return family.in_order(tuple(table.codes(node).tolist())) if node in table.scores else family


def _families_for(y: Array) -> str:
    if np.all(whole_numbers(y)):
        return "poisson or negative_binomial would fit these counts, or binomial with trials(n)."
    if np.all((y > 0) & (y < 1)):
        return "beta would fit these proportions, or binomial if you have the counts behind them."
    if np.all((y >= 0) & (y <= 1)):
        family = "ordered_beta" if y.max() == 1 else "zero_inflated_beta or ordered_beta"
        return (
            f"{family} would take proportions that reach 0 or 1. If you have the counts behind "
            "them, use binomial (k | trials(n) ~ ...)."
        )
    if np.all(y > 0):
        return "gamma or lognormal would fit these positive values."
    if np.all(y >= 0):
        return "tweedie or hurdle_gamma would take the zeros, or gaussian after log1p()."
    return "gaussian would fit these values."


def _check_text(equation: Equation, family: Family, table: Table) -> None:
    levels = table.levels[equation.node]
    if family.ordered or family.nominal or (family.binary and len(levels) <= 2):
        return
    cure = (
        f"Declare it binary, with {quote(equation.node)}: bernoulli"
        if len(levels) <= 2
        else f"If they are ordered, declare {quote(equation.node)}: ordinal, or else categorical."
    )
    message = f"The response '{equation.node}' is a factor, with levels {listed(levels)}. {cure}"
    raise equation.response.at.data_error(message)


def _check_transformation(response: Expr, y: Array, family: Family, table: Table) -> None:
    raw, name = table.values[response.names[0]], response.names[0]
    if family.censored:
        raise response.at.error(
            f"A {family.name} response cannot be transformed. Make the new values a column."
        )
    with np.errstate(all="ignore"):
        back = invert(response, y) if invertible(response) else np.nan
    if not np.allclose(back, raw, rtol=1e-5, atol=1e-6 * np.abs(raw).max()):
        raise response.at.error(
            f"This transformation cannot be undone for the values of '{name}', so it gives no "
            "distribution for them. Make the transformed values a column."
        )
    if (steep := ~np.isfinite(log_jacobian(response, raw))).any():
        raise response.at.data_error(
            f"This transformation has no finite, nonzero slope in {table.where(steep)} (first, "
            f"'{name}' is {raw[steep][0]:.6g}{table.unit(name)}), so '{name}' has no "
            "likelihood there. Shift it, as in sqrt(y + 0.5), or make the transformed values "
            f"a column. {_families_for(raw)}"
        )


def response_of(equation: Equation, family: Family, table: Table, weights: Array) -> Response:
    """The frozen response and trials, after checking that the family can produce them."""
    response, raw = equation.response, table.values[equation.node]
    if equation.node in table.levels and response.kind == "name":
        _check_text(equation, family, table)
    else:
        response = freeze(response, table, weights)
    y = finite(response, table, "" if response.kind == "name" else _families_for(raw))
    if response.kind != "name":
        _check_transformation(response, y, family, table)
    trials = equation.trials
    if equation.failures:
        trials = Expr("operator", "+", (response, equation.failures), equation.failures.at)
    counts = None
    if trials:
        trials = freeze(trials, table, weights)
        counts = finite(trials, table)
        if (bad := ~whole_numbers(counts)).any():
            raise DataError(
                f"The trials of '{equation.node}' must be whole numbers from 0 up, but are not in "
                f"{table.where(bad)} (first, {counts[bad][0]:.6g})."
            )
    if (bad := ~family.supports(y, counts)).any():
        unit = table.unit(equation.node) if response.kind == "name" else ""
        raise DataError(
            f"'{equation.response.label}' is {family.name}, which takes {family.support}, but "
            f"not so in {table.where(bad)} (first, {y[bad][0]:.6g}{unit}). {_families_for(y)}"
        )
    if np.ptp(y) == 0 and (counts is None or np.ptp(counts) == 0):
        raise DataError(
            f"The response '{equation.node}' is constant: {table.level(equation.node, raw[0])} in "
            f"all {len(y)} rows used. There is nothing to explain."
        )
    return Response(equation.node, response, equation.response.label, trials)
