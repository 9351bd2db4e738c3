"""The rows that a prediction or a simulation starts from, with any intervention applied."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_psem.compiler.levels import check_constant
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.arithmetic import Values
from bayes_psem.data.series import STEP
from bayes_psem.data.table import Table
from bayes_psem.effects.forward.generation import before_intervention
from bayes_psem.effects.mediation.decomposition import check_variables
from bayes_psem.errors import DataError, SpecError, listed, warn
from bayes_psem.spec.statements import Role, names_in


def read_do(do: object) -> Mapping[str, Any]:
    """The option `do`, which may be None."""
    if not isinstance(do := do or {}, Mapping):
        raise SpecError("do maps variables to values, as in do={'x': 0}.")
    return do


def intervened(
    problem: Problem, frame: pd.DataFrame, do: Mapping[str, ArrayLike] | None
) -> pd.DataFrame:
    """The frame with the variables of `do` set."""
    do = read_do(do)
    check_variables(problem, "do", do, lagged=True)
    frame = frame.copy()
    for name, value in do.items():
        if np.shape(value) not in ((), (len(frame),)):
            raise DataError(
                f"do: '{name}' needs one value, or one for each of the {len(frame)} rows."
            )
        if np.any(pd.isna(value)):
            raise DataError(f"do: '{name}' cannot be set to a missing value.")
        frame[name] = np.asarray(value) if np.ndim(value) else value
    if not len(frame):
        raise DataError("The new data have no rows.")
    return frame


def replaced(problem: Problem, frame: pd.DataFrame, held: Collection[str]) -> Values:
    """Those of the `held` columns that a promoted variable is regressed on, as they were."""
    equations = (spec.equation_of[n] for spec in problem.specs.values() for n in spec.promoted)
    names = {name for e in equations for name in e.predictors if name in held and name in frame}
    values = problem.recode(frame, sorted(names)).values if names else {}
    return {before_intervention(name): column for name, column in values.items()}


def _stored(problem: Problem, held: Collection[str]) -> Values:
    """The fitted rows' lags, and those of their means that an intervention leaves alone."""
    lags = problem.derived.lags
    changed = {*held, *(lag for lag, own in lags.items() if own.variable in held)}
    means = (k for k, mean in problem.derived.means.items() if changed.isdisjoint(mean.inner.names))
    return {name: problem.table.values[name] for name in (*lags, *means)}


def inputs(
    problem: Problem,
    frame: pd.DataFrame,
    held: Collection[str],
    groups: str,
    forward: bool,
    drawing: bool = True,
    fitted: bool = False,
) -> Table:
    """The columns that generating the other variables needs. `fitted` rows are the model's own."""
    names = [*filter(None, [problem.group]), *(n for n in held if n in problem.table.values)]
    modelled = problem.first.equation_of
    typical: list[str] = []
    for e in (e for spec in problem.specs.values() for e in spec.equations):
        read = [*e.predictors, *names_in(x for f in e.formulas for x in f.offsets)]
        if e.role is Role.RECORD:
            typical += [name for name in read if name not in (*frame.columns, *modelled)]
            read = [name for name in read if name not in typical]
        read += [*problem.derived.means_of(e.means), *e.units[len(e.level) :]]
        read += [name for name in e.level if drawing or name in frame.columns]
        read += names_in(filter(None, (e.trials, e.failures)))
        names += [name for name in read if not (forward and name in modelled)]
        names += [name for name in e.grouping if groups == "existing" or name in frame.columns]
        names += [name for name in e.places if drawing or name in frame.columns]
        names += [e.node] * bool(e.failures)
        for word, expr in e.known:
            names += [n for n in (*expr.names, *[e.node] * (word == "cens")) if n in frame.columns]
            typical += [n for n in expr.names if n not in frame.columns and word != "cens"]
    if forward and problem.derived.lags:
        names += [STEP, *(name for name in modelled if name in frame.columns)]
    if forward and problem.derived.means:
        own = (
            m.level or (m.weight.names if m.weight else ()) for m in problem.derived.means.values()
        )
        names += [name for columns in own for name in columns if name in frame.columns]
    stored = _stored(problem, held) if fitted else {}
    table = problem.recode(frame, list(dict.fromkeys(names)), stored)
    for spec in problem.specs.values():
        unused = {
            name: x
            for name, x in table.values.items()
            if name in held or not (forward and name in modelled)
        }
        check_constant(spec, replace(table, values=unused), problem.group)
    filled = {n: np.full(len(table), np.nanmedian(problem.table.values[n])) for n in typical}
    if drawing and filled:
        warn(f"The data lack {listed(filled)}, so each row gets the median of the fitted rows.")
    return replace(table, values={**filled, **table.values})
