"""Predictions and simulated data, for new rows and under interventions."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.compiler.problem import Problem
from bayes_psem.data.new_rows import decoded
from bayes_psem.data.table import Table
from bayes_psem.effects.causal import check_variables, population
from bayes_psem.effects.draws import Draws
from bayes_psem.effects.estimates import Evidence
from bayes_psem.effects.g_computation import between, expected
from bayes_psem.effects.walk import replicates, warn_undefined
from bayes_psem.errors import DataError, SpecError
from bayes_psem.numerics import Array
from bayes_psem.spec.statements import names_in


def intervened(problem: Problem, frame: pd.DataFrame, do: Any) -> pd.DataFrame:
    """The frame with the variables of `do` set."""
    if not isinstance(do or {}, Mapping):
        raise SpecError("do maps variables to values, as in do={'x': 0}.")
    check_variables(problem, "do", do or ())
    frame = frame.copy()
    for name, value in (do or {}).items():
        if np.ndim(value) > 1 or (np.ndim(value) and len(value) != len(frame)):
            raise DataError(
                f"do: '{name}' needs one value, or one for each of the {len(frame)} rows."
            )
        if np.any(pd.isna(value)):
            raise DataError(f"do: '{name}' cannot be set to a missing value.")
        frame[name] = np.asarray(value) if np.ndim(value) else value
    if not len(frame):
        raise DataError("The new data have no rows.")
    return frame


def inputs(
    problem: Problem,
    frame: pd.DataFrame,
    held: Collection[str],
    groups: str,
    forward: bool,
    drawing: bool = True,
) -> Table:
    """The columns that generating the other variables needs."""
    names, modelled = [*filter(None, [problem.group]), *held], problem.first.equation_of
    for e in (e for spec in problem.specs.values() for e in spec.equations):
        read = [*e.predictors, *names_in(x for f in e.formulas for x in f.offsets)]
        read += names_in(filter(None, (e.trials, e.failures)))
        names += [name for name in read if not (forward and name in modelled)]
        names += [name for name in e.grouping if groups == "existing" or name in frame.columns]
        names += [name for name in e.places if drawing or name in frame.columns]
        names += [e.node] * bool(e.failures)
    return problem.recode(frame, list(dict.fromkeys(names)))


def _means(
    evidence: Evidence,
    all_draws: Sequence[Draws],
    table: Table,
    copies: int,
    held: Collection[str],
    groups: str,
    forward: bool,
) -> dict[str, Array]:
    """Each variable's expected value, as draws by rows."""
    shape = len(all_draws[0]), copies * len(table)
    found = {n: np.full(shape, np.nan) for n in evidence.problem.first.equation_of if n not in held}
    with np.errstate(all="ignore"):
        for rows, walk in evidence.copies(all_draws, table.values, len(table), copies, groups):
            made = [node for node in walk.order if forward and node in found and walk.below([node])]
            values = walk.forward(walk.start, made)
            for node in found:
                found[node][:, rows] = expected(walk, node, values, made)
    if len(all_draws[0]) == 1:
        warn_undefined({n: x.reshape(copies, -1) for n, x in found.items()}, table)
    return {
        node: np.ma.masked_invalid(x.reshape(-1, copies, len(table))).mean(axis=1).filled(np.nan)
        for node, x in found.items()
    }


def predict(
    evidence: Evidence,
    table: Table,
    held: Collection[str],
    groups: str,
    forward: bool,
    observation: bool,
) -> dict[str, Array]:
    """Columns of each variable's mean, and the interval of that or of a new `observation`."""
    problem, stacked, parts = evidence.problem, evidence.stacked(400), []
    copies, rng = 2 * int(np.clip(25_000 // len(table), 50, 2000)), np.random.default_rng(0)
    for rows in np.array_split(np.arange(len(table)), -(-len(table) // 500)):
        own = table.take(rows)
        columns: dict[str, Array] = {}
        exact = _means(evidence, evidence.points, own, copies, held, groups, forward)
        rough = _means(evidence, stacked, own, 2 if len(table) > 100 else 20, held, groups, forward)
        drawn = (
            replicates(problem, evidence.uncertain(2000), own, rng, groups, forward, held)
            if observation
            else {}
        )
        for node, values in rough.items():
            found = evidence.summarise(values, exact[node][0])
            ends = evidence.summarise(drawn[node]) if observation else found
            columns |= {node: found["estimate"]} | {
                f"{node}_{end}": ends[end] for end in ("lower", "upper")
            }
        parts.append(columns)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def simulate(
    problem: Problem,
    draw: Sequence[Draws],
    frame: pd.DataFrame,
    held: Collection[str],
    groups: str,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The frame with every modelled variable that is not `held` drawn anew."""
    table = inputs(problem, frame, held, groups, forward=True)
    drawn = {
        node: x[0] for node, x in replicates(problem, draw, table, rng, groups, True, held).items()
    }
    warn_undefined(drawn, table)
    margins = {margin.node: margin for draws in draw for margin in draws.district.margins}
    for node, values in with_failures(problem, table, drawn).items():
        whole = (node not in margins or margins[node].family.discrete) and not np.any(values % 1)
        column = values.astype(np.int64) if whole else values
        frame[node] = decoded(problem.table, node, column)
    return frame


def with_failures(problem: Problem, table: Table, drawn: Mapping[str, Array]) -> dict[str, Array]:
    """The drawn variables, and each column of failures made to keep its number of trials."""
    found = dict(drawn)
    for e in problem.first.equations:
        if e.node in drawn and e.failures and e.failures.kind == "name":
            found[e.failures.head] = (
                table.values[e.failures.head] + table.values[e.node] - drawn[e.node]
            )
    return found


def response_curve(
    evidence: Evidence, table: Table, cause: str, outcome: str, grid: Array
) -> dict[str, Array]:
    """The outcome's mean over one group's rows, with the cause set to each value in turn."""
    found = []
    for all_draws, size in ((evidence.points, 4000), (evidence.stacked(200), 100)):
        walk = population(evidence, all_draws, table, size)
        nodes, means = between(walk, cause, [outcome]), []
        for x in grid:
            with np.errstate(all="ignore"):
                values = walk.forward(
                    {**walk.start, cause: np.full_like(walk.start[cause], x)}, nodes[:-1]
                )
                means.append(
                    np.ma.masked_invalid(expected(walk, outcome, values, nodes))
                    .mean(axis=1)
                    .filled(np.nan)
                )
        found.append(np.array(means).T)
    return evidence.summarise(found[1], found[0][0])
