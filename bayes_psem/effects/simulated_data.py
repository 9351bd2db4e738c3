"""Data sets drawn from a model, as a study would record them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_psem.compiler.known import as_recorded
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.arithmetic import Values
from bayes_psem.data.new_rows import decoded
from bayes_psem.data.table import Table
from bayes_psem.draws import Draws
from bayes_psem.effects.estimator import Estimator
from bayes_psem.effects.forward.passes import is_linked, replicates, warn_undefined
from bayes_psem.effects.prediction import unknown_rows
from bayes_psem.effects.scenarios import inputs
from bayes_psem.numerics import Array
from bayes_psem.spec.measurement import Record

T = TypeVar("T")


def simulate(
    problem: Problem,
    draw: Sequence[Draws],
    frame: pd.DataFrame,
    held: Collection[str],
    groups: str,
    rng: np.random.Generator,
    inference: Estimator | None = None,
    before: Values | None = None,
    fitted: bool = False,
) -> pd.DataFrame:
    """The frame with every modelled variable that is not `held` drawn anew.

    With `inference`, a value that needs an aliased coefficient is missing. `before` is what
    `replaced` gives.
    """
    table = inputs(problem, frame, held, groups, forward=True, fitted=fitted)
    table = replace(table, values={**table.values, **(before or {})})
    replicated = replicates(problem, draw, table, rng, groups, True, held)
    drawn = {node: x[0] for node, x in replicated.items()}
    warn_undefined(drawn, table, _made(problem, held))
    if fitted and problem.nesting:
        drawn = _without_stand_ins(problem, drawn)
    if inference:
        for node, rows in unknown_rows(inference, table, held, groups, True).items():
            drawn[node] = np.where(rows, np.nan, drawn[node])
    margins = {margin.node: margin for draws in draw for margin in draws.district.margins}
    for node, values in as_columns(problem, as_observed(problem, table, drawn)).items():
        whole = (node not in margins or margins[node].family.discrete) and not np.any(values % 1)
        column = values.astype(np.int64) if whole else values
        frame[node] = decoded(problem.table, node, column)
    return frame


def _made(problem: Problem, held: Collection[str]) -> set[str]:
    """The columns whose gaps are no excuse for an undefined value, since a pass fills them in."""
    nodes = problem.first.equation_of.keys() - {*held}
    return {*nodes, *problem.derived.means} if is_linked(problem, nodes) else set()


def _without_stand_ins(problem: Problem, drawn: Mapping[str, Array]) -> dict[str, Array]:
    """Blank in the rows that only hold a coarser unit, as the fitted rows are."""
    found, equations = dict(drawn), problem.first.equations
    for node in drawn:
        alike = [e.node for e in equations if e.level == problem.first.equation_of[node].level]
        blank = np.isnan([problem.table.values[name] for name in alike]).all(axis=0)
        found[node] = np.where(blank, np.nan, drawn[node])
    return found


def as_observed(problem: Problem, table: Table, drawn: Mapping[str, Array]) -> dict[str, Array]:
    """The drawn variables as a study records them: with their failures, and censored."""
    found = dict(drawn)
    for e in problem.first.equations:
        found |= as_recorded(e, problem.table, table.values, drawn)
        if e.node in drawn and e.failures and e.failures.kind == "name":
            trials = table.values[e.failures.head] + table.values[e.node]
            found[e.failures.head] = trials - drawn[e.node]
    return found


def as_columns(problem: Problem, drawn: Mapping[str, T]) -> dict[str, T]:
    """What a data set would hold of some variables: no latents, and a record for a true value."""
    own = (name for name in drawn if name not in problem.first.hidden)
    return {name.variable if isinstance(name, Record) else name: drawn[name] for name in own}
