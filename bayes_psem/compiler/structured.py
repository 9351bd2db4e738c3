"""From a written correlation to a `Structure`, among residuals or among random effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayes_psem import limits
from bayes_psem.compiler.district import Effect, Margin, RandomTerm
from bayes_psem.compiler.layout import Layout
from bayes_psem.compiler.parameters import Parameter
from bayes_psem.compiler.random_terms import grouping, strata
from bayes_psem.data.pieces import Column
from bayes_psem.data.table import Table
from bayes_psem.data.trees import Tree
from bayes_psem.errors import listed
from bayes_psem.families.base import Extra
from bayes_psem.families.links import LINKS
from bayes_psem.numerics import Array
from bayes_psem.spec import Equation
from bayes_psem.spec.statements import Correlation
from bayes_psem.structures import STRUCTURES, Structure
from bayes_psem.structures.base import Fields, Points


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
            keys = np.column_stack([table.values[name] for name in written.columns])
            codes = np.arange(len(table))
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
        term = RandomTerm(
            written.columns, levels, keys, codes, (effect,), ones, stratum, sd[:, None], none, found
        )
        terms.append(term)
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
            "an equality or imputed values."
        )
    if layout.rows.weighted:
        raise written.at.error(f"{start} a row cannot stand for several. Remove the weights.")
    added = all(e.channel == margin.channels["mu"] for term in random for e in term.effects)
    if random and not (added and margin.least_squares):
        raise written.at.error(
            f"{start} its random effects must add to a mean with the identity link."
        )


def _check_points(written: Correlation, table: Table, keys: Array) -> None:
    if STRUCTURES[written.kind].dense:
        if len(keys) > limits.DENSE:
            raise written.at.data_error(
                f"{written.kind}() on {len(keys):,} points needs dense matrices of about "
                f"{48 * len(keys) ** 2 / 2**30:,.1f} GB, and the limit is {limits.DENSE:,} "
                "points. Thin or average the rows, or use random effects for sites or clades."
            )
        if len(np.unique(keys, axis=0)) < 3:
            few = f"{written.kind}() needs at least three distinct points."
            raise written.at.data_error(few)
    for name in written.variables:
        if name in table.levels and written.holds != "labels":
            example = listed(table.levels[name], 2)
            raise written.at.data_error(
                f"{written.kind}() needs numbers, but '{name}' holds {example}."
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
    def fields(pairs: Sequence[tuple[Extra, float]]) -> Fields:
        extras = tuple(extra for extra, _ in pairs)
        starts = tuple(float(LINKS[extra.link].apply(value)) for extra, value in pairs)
        named = [(f"{node}[{extra.name}]", LINKS[extra.link]) for extra in extras]
        index = [
            layout.add([Parameter(label, group, "structure", node, link) for label, link in named])
            for group in groups
        ]
        return written.columns, keys, extras, starts, np.array(index), stratum

    _check_points(written, layout.table, keys)
    return STRUCTURES[written.kind].on(Points(written, layout.table, keys, tree, fields))
