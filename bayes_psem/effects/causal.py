"""Direct, indirect and total effects, and their routes, as rows of a table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem import limits
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.responses import unit_rows
from bayes_psem.data.arithmetic import evaluate
from bayes_psem.data.table import Table
from bayes_psem.effects import g_computation, linear
from bayes_psem.effects.draws import Draws
from bayes_psem.effects.estimates import Evidence
from bayes_psem.effects.walk import Walk
from bayes_psem.errors import SpecError, suggest, warn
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


def group_rows(problem: Problem) -> Iterator[tuple[str | None, Table]]:
    """Each group's complete rows, in an order that the data's own order does not affect."""
    table = unit_rows(problem)
    table = table.complete(table.values)
    for group in problem.specs:
        own = table.take(problem.inside(group, table.values, len(table)))
        yield group, own.take(np.lexsort([own.values[name] for name in sorted(own.values)]))


def population(evidence: Evidence, all_draws: Sequence[Draws], table: Table, size: int) -> Walk:
    """A walk over about `size` rows that stand for one group's, with new random effects."""
    count = min(len(table), size // 2)
    table = table.take(np.linspace(0, len(table) - 1, count).round().astype(int))
    ((_, walk),) = evidence.copies(all_draws, table.values, count, 2 * (size // 2 // count), "new")
    return walk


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


def _mean(values: Array, outcome: str, loud: bool) -> Array:
    """Over the simulated rows. Those with no value are left out, and that is said."""
    finite = np.isfinite(values)
    if loud and not finite.all():
        warn(
            f"Effects on '{outcome}' leave out the {1 - finite.mean():.2%} of simulated rows in "
            "which "
            "a mediator fell outside what a later equation can take."
        )
    with np.errstate(all="ignore"):
        return np.where(finite, values, 0.0).sum(axis=-1) / finite.sum(axis=-1)


def _scale(table: Table, cause: str, outcome: str, contrast: Contrast) -> float:
    spread = table.values[cause].std(ddof=1) if contrast.low is None else 1.0
    return float(spread / table.values[outcome].std(ddof=1))


def _settings(problem: Problem, at: Any) -> list[dict[str, float]]:
    if not isinstance(at or {}, Mapping):
        raise SpecError("at maps moderators to values, as in at={'soil': ['clay', 'sand']}.")
    check_variables(problem, "at", at or ())
    levels = {name: _codes(problem, name, values) for name, values in (at or {}).items()}
    return [dict(zip(levels, own, strict=True)) for own in product(*levels.values())]


class _Group:
    """The effects within one group, with any moderators set."""

    def __init__(self, evidence: Evidence, table: Table, held: Mapping[str, float]) -> None:
        self.evidence, self.held = evidence, held
        self.table = replace(
            table, values={**table.values, **{n: np.full(len(table), v) for n, v in held.items()}}
        )
        self.lines = self._walk(evidence.stacked(8000), 2)
        self._simulations: list[Walk] = []

    def _walk(self, all_draws: Sequence[Draws], size: int) -> Walk:
        walk = population(self.evidence, all_draws, self.table, size)
        walk.order = [node for node in walk.order if node not in self.held]
        return walk

    def effects(
        self, cause: str, outcomes: list[str], contrast: Contrast
    ) -> Iterator[tuple[str, str, Row]]:
        summarise = self.evidence.summarise
        found = linear.products(self.lines, cause, contrast.ends)
        if curved := [node for node in outcomes if node not in found]:
            if not self._simulations:
                self._simulations = [
                    self._walk(self.evidence.points, _EXACT),
                    self._walk(self.evidence.stacked(400), _ROUGH),
                ]
            exact, rough = (_simulated(walk, cause, curved, contrast) for walk in self._simulations)
        for node in outcomes:
            centre: list[Any] = [None] * 3
            if node in found:
                direct, total = found[node]
            else:
                direct, total = (_mean(x, node, False) for x in rough[node])
                first, last = (_mean(x, node, k == 1)[0] for k, x in enumerate(exact[node]))
                centre = [first, last - first, last]
            row: Row = {}
            for name, x, at in zip(_PARTS, (direct, total - direct, total), centre, strict=True):
                row |= {
                    f"{name}_{k}".removesuffix("_estimate"): float(v)
                    for k, v in summarise(x, at).items()
                }
            yield node, "product" if node in found else "simulation", row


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
        own = _Group(evidence, table, held)
        head = {
            "group": group,
            "at": ", ".join(f"{n} = {table.level(n, v)}" for n, v in held.items()),
        }
        for x in [cause] if cause else [n for n in problem.specs[group].nodes if n not in held]:
            outcomes = [node for node in own.lines.below([x]) if outcome in (None, node)]
            for contrast in contrasts_of(problem, x, values):
                named = head | {"cause": x, "contrast": contrast.name}
                for node, method, row in own.effects(x, outcomes, contrast):
                    scale = _scale(table, x, node, contrast) if standardize else 1.0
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
        walk, count = population(evidence, evidence.stacked(8000), table, 2), 0
        for x in [cause] if cause else problem.specs[group].nodes:
            for contrast in contrasts_of(problem, x):
                for route, value in islice(
                    linear.routes(walk, x, contrast.ends), limits.ROUTES + 1
                ):
                    if (count := count + 1) > limits.ROUTES:
                        raise SpecError(
                            f"There are over {limits.ROUTES:,} routes. Name a cause, or use "
                            "effects()."
                        )
                    if outcome in (None, route[-1]):
                        scale = _scale(table, x, route[-1], contrast) if standardize else 1.0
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
