"""`ar1`, `spatial` and `phylo` statements to `Structure`s."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayes_psem import limits
from bayes_psem.compiler.district import Effect, Margin, Parameter, RandomTerm
from bayes_psem.compiler.layout import Layout
from bayes_psem.compiler.random_terms import grouping, strata
from bayes_psem.data.design import Column
from bayes_psem.data.table import Table
from bayes_psem.data.trees import Tree
from bayes_psem.errors import DataError, listed
from bayes_psem.families.base import Extra
from bayes_psem.families.links import LINKS
from bayes_psem.numerics import Array
from bayes_psem.priors import Prior
from bayes_psem.spec import Equation
from bayes_psem.spec.statements import Correlation
from bayes_psem.structures import Structure
from bayes_psem.structures.phylogenetic import Phylogenetic
from bayes_psem.structures.spatial import Spatial, distances
from bayes_psem.structures.temporal import Temporal, lags

Common = tuple[tuple[str, ...], Array, tuple[Extra, ...], tuple[float, ...], Array, Array]
"""The fields that every `Structure` has."""


def structures(
    equations: Sequence[Equation],
    margins: Sequence[Margin],
    random: Sequence[RandomTerm],
    layout: Layout,
    tree: Tree | None,
) -> tuple[Structure | None, list[RandomTerm]]:
    """A Gaussian response's residual correlation, and the other families' correlated effects."""
    residual, terms, table = None, [], layout.table
    for equation, margin in zip(equations, margins, strict=True):
        if (written := equation.formula.correlation) is None:
            continue
        if margin.family.normal:
            _check_alone(written, margin, margins, random, layout)
            keys, codes = (
                np.column_stack([table.values[n] for n in written.columns]),
                np.arange(len(table)),
            )
        else:
            keys, codes = grouping(table, written.columns)
        groups, stratum = [None], np.zeros(len(keys), dtype=int)
        if written.unit:
            units, unit_of = grouping(table, written.unit)
            groups, by_unit = strata(unit_of, len(units), layout)  # type: ignore[assignment]
            stratum[codes] = by_unit[unit_of]
        found = _structure(written, margin.node, keys, groups, stratum, layout, tree)
        if margin.family.normal:
            residual = found
            continue
        effect = Effect(margin.channels["mu"], Column(), f"{margin.node} ~ 1")
        label = f"sd({effect.label} | {written.kind})"
        sd = layout.add([Parameter(label, g, "random", margin.node, LINKS["fold"]) for g in groups])
        levels = tuple(":".join(map(table.level, written.columns, key)) for key in keys)
        ones, none = np.ones((1, len(table))), np.zeros((len(groups), 0), dtype=int)
        terms.append(
            RandomTerm(
                written.columns,
                levels,
                keys,
                codes,
                (effect,),
                ones,
                stratum,
                sd[:, None],
                none,
                found,
            )
        )
    return residual, terms


def _check_alone(
    written: Correlation,
    margin: Margin,
    margins: Sequence[Margin],
    random: Sequence[RandomTerm],
    layout: Layout,
) -> None:
    start = f"The residuals of '{margin.node}' are correlated by {written.kind}(), so"
    if len(margins) > 1:
        raise written.at.error(
            f"{start} it has no distribution row by row, and cannot be fitted together with "
            f"{listed(m.node for m in margins if m is not margin)} through '~~', a shared effect, "
            "an "
            "equality or imputed values."
        )
    if layout.weights is not None:
        raise written.at.error(f"{start} a row cannot stand for several. Remove the weights.")
    added = all(e.channel == margin.channels["mu"] for term in random for e in term.effects)
    if random and not (added and margin.least_squares):
        raise written.at.error(
            f"{start} its random effects must add to a mean with the identity link."
        )


def _numeric(written: Correlation, table: Table) -> None:
    for name in (name for name in written.variables if name in table.levels):
        example = listed(table.levels[name], 2)
        raise DataError(
            written.at.mark(f"{written.kind}() needs numbers, but '{name}' holds {example}.")
        )


def _structure(
    written: Correlation,
    node: str,
    keys: Array,
    groups: Sequence[str | None],
    stratum: Array,
    layout: Layout,
    tree: Tree | None,
) -> Structure:
    def common(*pairs: tuple[Extra, float]) -> Common:
        extras = tuple(extra for extra, _ in pairs)
        starts = tuple(float(LINKS[extra.link].apply(value)) for extra, value in pairs)
        index = [
            layout.add(
                [
                    Parameter(f"{node}[{e.name}]", g, "structure", node, LINKS[e.link])
                    for e in extras
                ]
            )
            for g in groups
        ]
        return written.columns, keys, extras, starts, np.array(index), stratum

    table = layout.table
    if written.kind == "ar1":
        _numeric(written, table)
        return Temporal(*common(_rho(written, table)))
    if len(keys) > limits.DENSE:
        raise DataError(
            written.at.mark(
                f"{written.kind}() on {len(keys):,} points needs dense matrices of about "
                f"{48 * len(keys) ** 2 / 2**30:,.1f} GB, and the limit is {limits.DENSE:,} points. "
                "Thin or average the rows, or use random effects for sites or clades."
            )
        )
    if len(np.unique(keys, axis=0)) < 3:
        raise DataError(written.at.mark(f"{written.kind}() needs at least three distinct points."))
    if written.kind == "spatial":
        _numeric(written, table)
        apart = distances(np.unique(keys, axis=0)) + np.diag(
            np.full(len(np.unique(keys, axis=0)), np.nan)
        )
        reach = float(np.sqrt(np.median(np.nanmin(apart, axis=0)) * np.nanmedian(apart)))
        extent = Extra("range", "log", Prior("LogNormal", mu=np.log(reach), sigma=1.2))
        return Spatial(*common((extent, reach), (Extra("nugget", "share"), 0.3)))
    if tree is None:
        raise written.at.error("phylo() needs the tree. Pass a Newick or Nexus file as tree=.")
    species = np.unique(keys)
    names = [table.level(written.variables[0], code) for code in species]
    return Phylogenetic(
        *common((Extra("lambda", "share"), 0.5)),
        species,
        tree.correlation(names),
        tree.scales(names),
    )


def _rho(written: Correlation, table: Table) -> tuple[Extra, float]:
    keys = np.column_stack([table.values[name] for name in written.columns])
    before, gaps = lags(keys)
    follows = before != np.arange(len(keys))
    if (twice := follows & (gaps == 0)).any():
        row = int(np.argmax(twice))
        where = ", ".join(
            f"{n} {table.level(n, v)}" for n, v in zip(written.columns, keys[row], strict=True)
        )
        rows = table.where(np.all(keys == keys[row], axis=1))
        raise DataError(
            written.at.mark(
                f"A time is repeated within a unit: {where}, in {rows}. Name the unit that is "
                "measured once at each time, as in ar1(year | site:plot)."
            )
        )
    if not follows.any():
        raise DataError(written.at.mark("No unit has two times, so there is no series."))
    if gaps[follows].min() == 1 and not np.any(gaps % 1):
        return Extra("rho", "atanh", Prior("Uniform", lower=-1, upper=1)), 0.3
    # A negative rho has no fractional power. This prior is uniform over the typical gap.
    typical = float(np.median(gaps[follows]))
    if not 0.01 < typical < 1e8:
        raise DataError(
            written.at.mark(f"The typical gap in time is {typical:.3g}. Use a unit nearer to it.")
        )
    return Extra("rho", "logit", Prior("Beta", alpha=typical, beta=1)), 0.4 ** (1 / typical)
