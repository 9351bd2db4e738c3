"""The districts that are sampled when gaps in modelled variables are imputed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_psem.compiler.build import compile_district
from bayes_psem.compiler.district import District
from bayes_psem.compiler.margins import family_of
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.table import Table
from bayes_psem.data.units import is_leader
from bayes_psem.errors import DataError, listed
from bayes_psem.graph.dag import components


def _own_rows(problem: Problem, nodes: Sequence[str]) -> Table:
    """The rows of some responses' level, whether or not those are observed there."""
    given = [name for name in problem.columns(nodes) if name not in problem.first.equation_of]
    table, level = problem.table.complete(given), problem.first.equation_of[nodes[0]].level
    return table.take(is_leader(table.values, level)) if level else table


def imputed(problem: Problem) -> dict[str, set[str]]:
    """Each variable whose gaps need values, and the responses that depend on those.

    A gap that nothing depends on is integrated out by leaving its term out of the likelihood.
    """
    found, ties = {}, [tie for spec in problem.specs.values() for tie in spec.ties]
    for node in problem.first.equation_of:
        users = {e.node for s in problem.specs.values() for e in s.equations if node in e.needs}
        users |= {name for tie in ties if node in tie.pair for name in tie.pair}
        if len(users) > 1 and np.isnan(_own_rows(problem, [node]).values[node]).any():
            found[node] = users
    return found


def imputing_districts(problem: Problem) -> list[District]:
    """Districts that share an imputed value are joined, and hold stand-ins for their gaps."""
    needed, table, equations = imputed(problem), problem.table, problem.first.equation_of
    for node, users in needed.items():
        family = family_of(equations[node])[0]
        if not all(problem.nesting.same(equations[n].level, equations[node].level) for n in users):
            raise DataError(
                f"'{node}' is a cause on another level than its own, so its gaps "
                f"({table.where(np.isnan(table.values[node]))}) cannot be imputed. Use "
                "missing='district'."
            )
        if family.censored or node in problem.first.factors:
            raise DataError(
                f"'{node}' is discrete and {listed(sorted(users - {node}))} depends on it, so its "
                f"gaps ({table.where(np.isnan(table.values[node]))}) cannot be imputed. Drop those "
                "rows, or use missing='district'."
            )
    found = []
    for nodes in components(equations, [*problem.blocks, *needed.values()]):
        table = _own_rows(problem, nodes)
        gaps = {node: np.isnan(table.values[node]) for node in nodes}
        gaps = {node: mask for node, mask in gaps.items() if mask.any() and len(nodes) > 1}
        if gaps and any(equations[node].weights for node in nodes):
            raise DataError(
                f"Rows with weights stand for several, so {listed(gaps)} cannot be imputed."
            )
        values = dict(table.values)
        for node, mask in gaps.items():
            counted = equations[node].trials or equations[node].failures
            middle = 0.0 if counted else np.quantile(values[node][~mask], 0.5, method="lower")
            values[node] = np.where(mask, middle, values[node])
        district = compile_district(replace(problem, table=replace(table, values=values)), nodes)
        if gaps and district.correlated:
            raise DataError(
                f"Gaps in {listed(gaps)} cannot be imputed beside correlated residuals. Drop those "
                "rows, or use missing='district'."
            )
        found.append(replace(district, gaps=gaps))
        if len(found[-1].complete.table) < 2:
            raise DataError(f"Fewer than two rows are complete for {listed(nodes)}.")
    return found
