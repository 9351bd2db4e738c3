"""Rough values for what is not observed, so that a district compiles as if it were.

They set the starting values and the scale of the default priors, and never enter a likelihood. A
latent's is the first principal component of its indicators, in the first one's units.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from bayes_psem.compiler.margins import family_of
from bayes_psem.data.arithmetic import evaluate, freeze
from bayes_psem.data.table import Table
from bayes_psem.errors import DataError
from bayes_psem.numerics import Array
from bayes_psem.spec import Equation, Spec
from bayes_psem.spec.measurement import Record
from bayes_psem.spec.statements import Role


def _standard(x: Array) -> Array:
    """With mean 0 and sd 1, and 0 in any gap."""
    seen = x[np.isfinite(x)]
    if not len(seen):
        return np.zeros(len(x))
    return np.where(np.isfinite(x), x - seen.mean(), 0.0) / (seen.std() or 1.0)


def blurred(x: Array) -> Array:
    """Nearly the same values, which are no longer an exact linear function of anything."""
    return np.asarray(x + 0.1 * np.nanstd(x) * np.sin(7 * _standard(x)))


def _on_link_scale(equation: Equation, table: Table) -> Array:
    """A response as a rough estimate of its own predictor."""
    (family, link), ones = family_of(equation), np.ones(len(table))
    if not len(seen := table.complete([equation.node])):
        return np.nan * ones
    if family.ordered or family.nominal or family.binary or equation.node in table.levels:
        return 1.5 * _standard(table.values[equation.node])
    y = evaluate(freeze(equation.response, seen, np.ones(len(seen))), table.values)
    trials = evaluate(equation.trials, table.values) if equation.trials else None
    trials = y + evaluate(equation.failures, table.values) if equation.failures else trials
    mean = family.observed_mean(y, trials)
    if link.lower == 0:
        mean = np.maximum(mean, 1e-2 * np.nanmean(np.abs(mean)))
    return np.asarray(link.apply(np.minimum(mean, 0.99) if link.upper == 1 else mean))


def _of_latent(equation: Equation, spec: Spec, table: Table) -> Array:
    marker, *others = (_on_link_scale(spec.equation_of[n], table) for n in equation.indicators)
    scores = np.array([_standard(x) for x in (marker, *others)])
    axis = np.linalg.eigh(scores @ scores.T)[1][:, -1]
    common = _standard(np.sign(axis[0] or 1.0) * axis @ scores)
    share = max(float(np.mean(common * scores[0])), 0.3) * (0.9 if others else 0.7)
    return np.asarray(common * share * (np.std(marker[np.isfinite(marker)]) or 1.0))


def _of_composite(equation: Equation, table: Table) -> Array:
    first, *others = (table.values[name] for name in equation.predictors)
    return np.asarray(sum(map(_standard, (first, *others))) * (np.nanstd(first) or 1.0))


def _check_error(equation: Equation, table: Table) -> None:
    assert equation.error
    name, x, error = equation.node, table.values[equation.node], equation.error
    if name in table.levels or family_of(equation)[0].censored:
        raise error.at.data_error(
            f"measured() adds normal error to a continuous variable, and '{name}' is not one."
        )
    seen = ~np.isnan(x)
    sd = evaluate(freeze(error, table, np.ones(len(table))), table.values) + np.zeros(len(x))
    if (bad := seen & (sd <= 0)).any():
        raise error.at.data_error(
            f"The error's sd must be above 0, and is {sd[bad][0]:g} in {table.where(bad)}. For a "
            "value that is exact, give a small one."
        )
    if (typical := np.sqrt(np.nanmean(sd[seen] ** 2))) >= (own := np.std(x[seen], ddof=1)):
        raise DataError(
            error.at.mark(
                f"The error's sd, {typical:.4g}, is at or above the sd of '{name}' itself, "
                f"{own:.4g}, which would leave its true values no variance. Check that it is a "
                "standard deviation, in the same units."
            )
        )


def with_stand_ins(specs: Collection[Spec], table: Table) -> Table:
    """The table with a column for each hidden variable. A true value's own becomes its record's."""
    spec, values = next(iter(specs)), dict(table.values)
    table = replace(table, values=values)

    def add(name: str) -> None:
        if name in values:
            return
        equation = spec.equation_of[name]
        if equation.role is Role.LATENT:
            for indicator in equation.indicators:
                add(indicator)
            values[name] = blurred(_of_latent(equation, spec, table))
        else:
            for cause in equation.predictors:
                add(cause)
            values[name] = blurred(_of_composite(equation, table))

    with np.errstate(all="ignore"):
        for equation in (e for e in spec.equations if e.error):
            _check_error(equation, table)
            x = values[Record(equation.node)] = values[equation.node]
            middle = np.nanmedian(x)
            # Pulled towards the middle by a varying share, it stays within the observed range.
            shares = 0.75 + 0.1 * np.sin(7 * _standard(x))
            values[equation.node] = middle + shares * np.nan_to_num(x - middle)
        for name in spec.unseen:
            add(name)
    return table


def filled_gaps(table: Table, gaps: Mapping[str, Array], counted: Collection[str]) -> Table:
    """Each gap filled with an observed value, so that a column keeps its spread. `counted` ones,
    which are out of some trials, get 0.
    """
    values = dict(table.values)
    ranks = sum(_standard(table.values[name]) for name in gaps)
    for name, mask in gaps.items():
        rows, seen = np.flatnonzero(mask), np.sort(values[name][~mask])
        if not len(seen):
            raise DataError(f"'{name}' has no value in the rows that are used.")
        spread = seen[((np.arange(len(rows)) + 0.5) * len(seen) / len(rows)).astype(int)]
        values[name] = values[name].copy()
        order = np.argsort(np.asarray(ranks)[rows], kind="stable")
        values[name][rows[order]] = spread * (name not in counted)
    return replace(table, values=values)
