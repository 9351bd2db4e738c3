"""The tables of estimates that every kind of result has."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from bayes_psem.assess.joint import term_tests
from bayes_psem.assess.joint.hypotheses import arrow_hypotheses, term_hypotheses
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.rows import weights_of
from bayes_psem.effects import standardise
from bayes_psem.effects.estimator import PENALISED
from bayes_psem.errors import SpecError, choose, warn
from bayes_psem.families.ordinal import Ordinal
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.rows import Row, tails
from bayes_psem.spec import Tie
from bayes_psem.spec.statements import Role
from bayes_psem.tables import frames

Standardize = str | Mapping[str, tuple[float, float]] | None
"""A way to standardise slopes, or each variable's relevant range."""

NO_COPULA = "none (both given)"


def coefs(fitted: Fitted, standardize: Standardize = "scale", level: float = 0.95) -> pd.DataFrame:
    """The path coefficients and intercepts, with their standardised values."""
    method, ranges = standardise.read_option(standardize, list(fitted.problem.table.values))
    rows = []
    for draws, finite, own in zip(
        fitted.central, fitted.completed, fitted.coefficient_rows(level), strict=True
    ):
        factors, names = standardise.factors(finite, method, ranges)
        limited = {
            draws.district.parameters[i].owner for i, r in enumerate(own) if np.isinf(r["estimate"])
        }
        names = {
            i: name + ", Jeffreys" * (draws.district.parameters[i].owner in limited)
            for i, name in names.items()
        }
        unwritten = {
            *draws.district.added,
            *(
                i
                for i, p in enumerate(draws.district.parameters)
                if p.kind == "means" and not own[i]["free"]
            ),
        }
        for i, (parameter, row) in enumerate(zip(draws.district.parameters, own, strict=True)):
            if i in names and np.isfinite(row["estimate"]):
                found = fitted.standardised(row, finite.theta[:, i], factors[:, i], level)
                row = row | dict(
                    zip(("std_estimate", "std_lower", "std_upper"), found, strict=True)
                )
            if parameter.is_coefficient and i not in unwritten:
                rows.append({"note": ""} | row | {"std_method": names.get(i, "")})
    standardised = ("std_estimate", "std_lower", "std_upper", "std_method")
    columns = (*fitted.COLUMNS["coefs"], *standardised, "note")
    rows = frames.in_model_order(fitted.problem, rows)
    return frames.table(fitted, rows, columns, "label")


def parameters(fitted: Fitted, level: float = 0.95) -> pd.DataFrame:
    """Every top-level parameter, on its own scale."""
    rows = [{"note": ""} | row for own in fitted.parameter_rows(level) for row in own]
    rows = [row for row in rows if row["kind"] != "smooth"]
    rows = frames.in_model_order(fitted.problem, rows)
    columns = (*fitted.COLUMNS["parameters"], "kind", "free", "note")
    return frames.table(fitted, rows, columns, "label")


def joint_rows(fitted: Fitted, by: str) -> list[Row]:
    """A row for each term or arrow, which also holds its `hypothesis`."""
    make = term_hypotheses if by == "term" else arrow_hypotheses
    rows = [
        {"label": one.label, "group": one.group, "owner": one.owner, "hypothesis": one}
        | fitted.joint_test(k, one)
        for k, draws in enumerate(fitted.central)
        for one in make(fitted.problem, draws.district)
    ]
    return frames.in_model_order(fitted.problem, rows)


def joint_tests(fitted: Fitted, by: str = "term") -> pd.DataFrame:
    """The test of each term or arrow."""
    rows = joint_rows(fitted, choose("by", by, ("term", "arrow")))
    return frames.table(fitted, rows, term_tests.COLUMNS, "label")


def dependence(fitted: Fitted, level: float = 0.95) -> pd.DataFrame:
    """Each `~~`."""
    rows = [*fitted.dependence_rows(level), *_given_correlations(fitted.problem, level)]
    columns = ("a", "b", "copula", *fitted.COLUMNS["dependence"], "tau", "given")
    return frames.table(fitted, rows, columns)


def _given_correlations(problem: Problem, level: float) -> Iterator[Row]:
    """Pearson's correlation for each `~~` between given variables, which is not a parameter."""
    for group, spec in problem.specs.items():
        for tie in (tie for tie in spec.ties if tie.a not in spec.equation_of):
            row = {
                "group": group,
                "a": tie.a,
                "b": tie.b,
                "copula": NO_COPULA,
                "given": (),
            }
            yield row | _pearson(problem, group, tie, level)


def _pearson(problem: Problem, group: str | None, tie: Tie, level: float) -> Row:
    equation, member = problem.specs[group].equations[0], problem.members[group]
    shared = all(e.weights == equation.weights for e in problem.specs[group].equations)
    counted = equation.weights.names if equation.weights and shared else ()
    table = problem.table.complete([tie.a, tie.b, *counted])
    table = table.take(member.evaluate(table.values) > 0) if member else table
    if any(len(table.levels.get(name, ())) > 2 for name in tie.pair):
        return {}
    weights = weights_of(equation, table) if counted else np.ones(len(table))
    n = weights.sum()
    with np.errstate(all="ignore"):
        covariance = np.cov(table.values[tie.a], table.values[tie.b], aweights=weights)
        r = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
        se = np.sqrt((1 - r * r) / (n - 2))
        lower, upper = np.tanh(np.arctanh(r) + special.ndtri(tails(level)) / np.sqrt(n - 3))
        p = 2 * special.stdtr(n - 2, -abs(r) / se)
    tau = 2 / np.pi * np.arcsin(r)
    return {
        "estimate": r,
        "se": se,
        "sd": se,
        "p": p,
        "p_adjusted": p,
        "lower": lower,
        "upper": upper,
        "tau": tau,
    }


def thresholds(fitted: Fitted, level: float = 0.95) -> pd.DataFrame:
    """Each ordinal response's cuts."""
    rows, table = [], fitted.problem.table
    estimator = fitted.estimator(level)
    for point, draws in zip(fitted.points, estimator.stacked(8000), strict=True):
        values = draws.district.natural(draws.theta)
        keys = [p.key for p in draws.district.parameters]
        for group, margin, _ in frames.by_group(fitted.problem, draws.district):
            if not isinstance(margin.family, Ordinal):
                continue
            labels = [
                f"{margin.node} ~ 1",
                *(f"{margin.node}[{e.name}]" for e in margin.family.extras),
            ]
            if not all((group, label) in keys for label in labels):
                raise SpecError(
                    f"'{margin.node}' has no intercept or varying widths, so no fixed cuts."
                )
            index = [keys.index((group, label)) for label in labels]
            cuts = np.cumsum(values[:, index], axis=1) - 2 * values[:, index[:1]]
            finite = np.logical_and.accumulate(fitted.estimated(point)[index])
            names = [table.level(margin.node, value) for value in margin.family.values]
            for (low, high), cut, known in zip(pairwise(names), cuts.T, finite, strict=True):
                found = {name: float(x) for name, x in estimator.summarise(cut).items()}
                if estimator.caveats(cut)[1]:
                    warn(f"The cut '{low} | {high}' of '{margin.node}' is {PENALISED}.")
                    end = cut[0] if known else np.copysign(np.inf, cut[0] - cut[-1])
                    found |= {
                        "estimate": end,
                        "lower": min(found["lower"], end),
                        "upper": max(found["upper"], end),
                    }
                rows.append({"group": group, "label": f"{margin.node}: {low} | {high}"} | found)
    return frames.table(fitted, rows, ("estimate", "se", "lower", "upper"), "label")


def random_effects(fitted: Fitted, level: float = 0.95) -> pd.DataFrame:
    """Each level's effects."""
    parts = []
    for k, district in enumerate(draws.district for draws in fitted.central):
        for term, columns in zip(district.random, fitted.effect_columns(k, level), strict=True):
            for j, effect in enumerate(term.effects):
                head = {"response": district.channels[effect.channel].owner, "label": effect.label}
                own = {name: values[:, j] for name, values in columns.items()}
                parts.append(pd.DataFrame(head | {"factor": term.name, "level": term.levels} | own))
    names = ["response", "label", "factor", "level", *fitted.COLUMNS["random_effects"]]
    found = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=names)
    return frames.labelled(fitted, found)


def r2(fitted: Fitted) -> pd.DataFrame:
    """The share of each response's variation that its equation explains."""
    rows = [
        {"group": group, "response": margin.node, "owner": margin.node}
        | fitted.explained(k, margin, inside, group)
        for k, draws in enumerate(fitted.central)
        for group, margin, inside in frames.by_group(fitted.problem, draws.district)
        if margin.role not in (Role.RECORD, Role.COMPOSITE)
    ]
    rows = frames.in_model_order(fitted.problem, rows)
    return frames.table(fitted, rows, fitted.COLUMNS["r2"], "response")
