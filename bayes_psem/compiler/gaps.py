"""Gaps in modelled variables: which are integrated out, and which are imputed by sampling."""

from __future__ import annotations

from collections.abc import Collection, Sequence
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
        users = problem.users(node)
        users |= {name for tie in ties if node in tie.pair for name in tie.pair}
        if len(users) > 1 and np.isnan(_own_rows(problem, [node]).values[node]).any():
            found[node] = users
    return found


def _check_gaps(problem: Problem, node: str, users: Collection[str]) -> None:
    """Refuse gaps that other responses depend on, if no value could stand in them."""
    equations, table = problem.first.equation_of, problem.table
    own, where = equations[node], table.where(np.isnan(table.values[node]))
    if not all(problem.nesting.same(equations[n].level, own.level) for n in users):
        why = "a cause on another level than its own"
    elif node in problem.first.factors and not family_of(own)[0].discrete:
        why = "continuous in its own equation but a factor in another"
    elif own.failures:
        why = "part of its own trials"
    else:
        return
    raise DataError(
        f"'{node}' is {why}, so its gaps ({where}) cannot be imputed or integrated out. Use "
        "missing='district'."
    )


def integrating(problem: Problem) -> Problem:
    """The problem with the gaps of its modelled variables integrated out."""
    for node, users in imputed(problem).items():
        _check_gaps(problem, node, users)
    # A coarser unit's row is blank for the finer variables, and that is no gap to integrate.
    gapped = (
        n for n in problem.first.equation_of if np.isnan(_own_rows(problem, [n]).values[n]).any()
    )
    return replace(problem, integrated=frozenset(gapped))


def imputing_districts(problem: Problem) -> list[District]:
    """Districts that share an imputed value are joined, and hold stand-ins for their gaps.

    NUTS cannot move a discrete value. Beside such a gap, or a latent, all gaps are integrated out.
    """
    needed, equations, whole = imputed(problem), problem.first.equation_of, integrating(problem)
    summed = {*problem.hidden, *(n for n in needed if family_of(equations[n])[0].censored)}
    found = []
    for nodes in components(equations, [*problem.blocks, *needed.values()]):
        if summed.intersection(nodes):
            found.append(compile_district(whole, nodes))
            continue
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
