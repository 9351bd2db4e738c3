"""Direct, indirect and total effects, and their routes, as rows of a table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem import limits
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.arithmetic import evaluate
from bayes_psem.effects import g_computation, linear
from bayes_psem.effects.estimates import Evidence
from bayes_psem.effects.population import Plan, Population, group_rows
from bayes_psem.effects.walk import Walk
from bayes_psem.errors import SpecError, suggest
from bayes_psem.numerics import Array

Row = dict[str, Any]
_PARTS = ("direct", "indirect", "total")
NUMBERS = (*_PARTS, *(f"{name}_{end}" for name in _PARTS for end in ("se", "lower", "upper")))
_EXACT, _ROUGH = 20_000, 300
"""Simulated rows for an estimate, and for each draw behind its interval."""


@dataclass(frozen=True)
class Contrast:
    """From `low` to `high`. With neither it is a slope, or with `unit` a rise of one."""

    name: str
    low: float | None = None
    high: float | None = None
    unit: bool = False

    @property
    def ends(self) -> Array | None:
        """Both values."""
        return None if self.low is None else np.array([self.low, self.high])


def check_variables(problem: Problem, option: str, names: Any) -> None:
    """Refuse names that are no variables of the fitted model."""
    known = list(
        dict.fromkeys(n for s in problem.specs.values() for n in (*s.nodes, *s.covariates))
    )
    for name in (name for name in names if name is not None and name not in known):
        raise SpecError(f"{option}: no observed variable '{name}'. {suggest(str(name), known)}")


def _codes(problem: Problem, name: str, values: Any) -> Array:
    values = list(values) if np.ndim(values) else [values]
    codes = problem.recode(pd.DataFrame({name: values}), [name]).values[name]
    if not len(codes) or np.isnan(codes).any():
        raise SpecError(f"The values of '{name}' cannot be missing.")
    return codes


def _is_steep(problem: Problem, cause: str) -> bool:
    """Whether the cause is under a root or a free power where that is 0, and has no slope."""
    for equation in (e for spec in problem.specs.values() for e in spec.equations):
        curves = [equation.formula.nonlinear.expr] if equation.formula.nonlinear else []
        for node in (n for x in (*curves, *equation.formula.factors()) for n in x.walk()):
            rooted = node.calls("sqrt") or (node.applies("**") and (node.args[1].number or 0) < 1)
            plain = rooted and not any(n.calls("scale", "center") for n in node.walk())
            if (
                plain
                and node.args[0].names == (cause,)
                and 0 in evaluate(node.args[0], problem.table.values)
            ):
                return True
    return False


def contrasts_of(problem: Problem, cause: str, values: Any = None) -> list[Contrast]:
    """A slope for a number; each level against the reference for a factor or a binary variable."""
    table = problem.table
    if values is not None:
        if np.ndim(values) != 1 or len(values) != 2:
            raise SpecError("values takes two values of the cause, as in values=(0, 10).")
        low, high = _codes(problem, cause, values)
        return [Contrast(f"{table.level(cause, high)} - {table.level(cause, low)}", low, high)]
    codes = table.codes(cause)
    if (
        cause in table.levels
        or set(codes) == {0, 1}
        or any(cause in s.factors for s in problem.specs.values())
    ):
        first = table.level(cause, codes[0])
        return [Contrast(f"{table.level(cause, c)} - {first}", codes[0], c) for c in codes[1:]]
    return [Contrast("one more", unit=True) if _is_steep(problem, cause) else Contrast("slope")]


def _simulated(
    walk: Walk, cause: str, outcomes: list[str], contrast: Contrast
) -> g_computation.Effects:
    x = walk.start[cause]
    with np.errstate(all="ignore"):
        if contrast.name != "slope":
            low, high = (
                (x, x + 1) if contrast.unit else (0 * x + contrast.low, 0 * x + contrast.high)
            )
            return g_computation.contrasts(walk, cause, outcomes, low, high)
        # At a hurdle a mediator rises too steeply for a tiny step to find.
        steep = any(
            walk.margin(n).family.atom is not None and walk.below([n]) for n in walk.below([cause])
        )
        step = (x.std() or 1.0) * (1e-2 if steep else 1e-6)
        return g_computation.slopes(walk, cause, outcomes, step)


def _scale(rows: Population, cause: str, outcome: str, contrast: Contrast) -> float:
    return (rows.sd(cause, outcome) if contrast.low is None else 1.0) / rows.sd(outcome, outcome)


def _settings(problem: Problem, at: Any) -> list[dict[str, float]]:
    if not isinstance(at or {}, Mapping):
        raise SpecError("at maps moderators to values, as in at={'soil': ['clay', 'sand']}.")
    check_variables(problem, "at", at or ())
    levels = {name: _codes(problem, name, values) for name, values in (at or {}).items()}
    return [dict(zip(levels, own, strict=True)) for own in product(*levels.values())]


def _effects(
    rows: Population, cause: str, outcomes: list[str], contrast: Contrast
) -> Iterator[tuple[str, str, Row]]:
    evidence, products = rows.evidence, linear.products(rows.lines, cause, contrast.ends)
    plans: dict[Plan, list[str]] = {}
    for node in (node for node in outcomes if node not in products):
        plans.setdefault(rows.plan(cause, node), []).append(node)
    exact: dict[str, list[Any]] = {}
    drawn = {node: list(pair) for node, pair in products.items()}
    for plan, own in plans.items():
        for found, all_draws, size in (
            (exact, evidence.points, _EXACT),
            (drawn, evidence.stacked(400), _ROUGH),
        ):
            walk = rows.walk(plan, all_draws, size)
            for node, pair in _simulated(walk, cause, own, contrast).items():
                found[node] = [
                    rows.mean(walk, node, x, found is exact and k == 1) for k, x in enumerate(pair)
                ]
    for node in outcomes:
        (direct, total), row = drawn[node], Row()
        centre = (
            [x[0] for x in (exact[node][0], exact[node][1] - exact[node][0], exact[node][1])]
            if node in exact
            else [None] * 3
        )
        for name, x, at in zip(_PARTS, (direct, total - direct, total), centre, strict=True):
            row |= {
                f"{name}_{k}".removesuffix("_estimate"): float(v)
                for k, v in evidence.summarise(x, at).items()
            }
        yield node, "simulation" if node in exact else "product", row


def effect_rows(
    evidence: Evidence,
    cause: str | None,
    outcome: str | None,
    values: Any,
    at: Any,
    standardize: bool,
) -> Iterator[Row]:
    """A row for each group, setting of the moderators, cause, contrast and outcome."""
    problem = evidence.problem
    check_variables(problem, "effects", (cause, outcome))
    if values is not None and cause is None:
        raise SpecError("values needs a cause.")
    for (group, table), held in product(group_rows(problem), _settings(problem, at)):
        if cause in held or outcome in held:
            raise SpecError("at sets moderators, which cannot be the cause or the outcome.")
        own = Population(evidence, table, held)
        head = {
            "group": group,
            "at": ", ".join(f"{n} = {table.level(n, v)}" for n, v in held.items()),
        }
        for x in [cause] if cause else [n for n in problem.specs[group].nodes if n not in held]:
            outcomes = [node for node in own.lines.below([x]) if outcome in (None, node)]
            for contrast in contrasts_of(problem, x, values):
                named = head | {"cause": x, "contrast": contrast.name}
                for node, method, row in _effects(own, x, outcomes, contrast):
                    scale = _scale(own, x, node, contrast) if standardize else 1.0
                    yield (
                        named
                        | {"outcome": node, "method": method}
                        | {k: v * scale for k, v in row.items()}
                    )
                if cause and outcome and not outcomes:
                    yield (
                        named
                        | {"outcome": outcome, "method": "no path"}
                        | dict.fromkeys(NUMBERS, 0.0)
                    )


def route_rows(
    evidence: Evidence, cause: str | None, outcome: str | None, standardize: bool
) -> Iterator[Row]:
    """A row for each chain of arrows. One that is not linear has no estimate."""
    problem = evidence.problem
    check_variables(problem, "routes", (cause, outcome))
    for group, table in group_rows(problem):
        own, count = Population(evidence, table, {}), 0
        for x in [cause] if cause else problem.specs[group].nodes:
            for contrast in contrasts_of(problem, x):
                for route, value in islice(
                    linear.routes(own.lines, x, contrast.ends), limits.ROUTES + 1
                ):
                    if (count := count + 1) > limits.ROUTES:
                        raise SpecError(
                            f"There are over {limits.ROUTES:,} routes. Name a cause, or use "
                            "effects()."
                        )
                    if outcome in (None, route[-1]):
                        scale = _scale(own, x, route[-1], contrast) if standardize else 1.0
                        found = {} if value is None else evidence.summarise(value * scale)
                        row = {
                            "group": group,
                            "cause": x,
                            "outcome": route[-1],
                            "contrast": contrast.name,
                        }
                        yield (
                            row
                            | {"route": " -> ".join(route)}
                            | {k: float(v) for k, v in found.items()}
                        )
