"""From a written correlation to a `Structure`, among residuals or among random effects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bayes_psem import limits
from bayes_psem.compiler.district import District
from bayes_psem.compiler.layout import Layout
from bayes_psem.compiler.parameters import Parameter
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.random_terms import grouping, strata
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.compiler.shrunk_terms import Effect, RandomTerm
from bayes_psem.data.pieces import Column
from bayes_psem.data.table import Table
from bayes_psem.errors import DataError, listed
from bayes_psem.families.base import Extra
from bayes_psem.families.links import LINKS
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array
from bayes_psem.spec import Equation
from bayes_psem.spec.statements import Correlation
from bayes_psem.structures import Structure, structure_for
from bayes_psem.structures.base import Fields, Points, row_codes


def structures(
    equations: Sequence[Equation],
    margins: Sequence[Margin],
    random: Sequence[RandomTerm],
    layout: Layout,
    problem: Problem,
) -> tuple[dict[str, Structure], list[RandomTerm]]:
    """The Gaussian responses' residual correlations, and the other families' correlated effects."""
    residual, terms, table = {}, [], layout.table
    for equation, margin in (
        (e, v) for e, m in zip(equations, margins, strict=True) for v in m.views
    ):
        if (written := equation.formula.correlation) is None:
            continue
        if margin.family.normal:
            _check_residual(written, margin, random, layout)
            keys = np.column_stack([table.values[name] for name in written.columns])
            codes = np.arange(len(table))
        else:
            keys, codes = grouping(table, written.columns)
        groups, stratum = [None], np.zeros(len(keys), dtype=int)
        if written.unit:
            units, unit_of = grouping(table, written.unit)
            groups, by_unit = strata(unit_of, len(units), layout)  # type: ignore[assignment]
            stratum[codes] = by_unit[unit_of]
        found = _structure(written, margin, keys, groups, stratum, layout, problem)
        if found.spills:
            _check_spill(written, margin, found, layout)
        if margin.family.normal:
            residual[margin.node] = found.aligned() if len(margins) > 1 else found
            continue
        effect = Effect(margin.channels["mu"], Column(), f"{margin.predictors['mu']} ~ 1")
        label = f"sd({effect.label} | {written.kind})"
        sd = layout.add([Parameter(label, g, "random", margin.node, LINKS["fold"]) for g in groups])
        levels = tuple(":".join(map(table.level, written.columns, key)) for key in keys)
        ones, none = np.ones((1, len(table))), np.zeros((len(groups), 0), dtype=int)
        term = RandomTerm(
            written.columns, levels, keys, codes, (effect,), ones, stratum, sd[:, None], none, found
        )
        terms.append(term)
    return residual, terms


def _check_residual(
    written: Correlation, margin: Margin, random: Sequence[RandomTerm], layout: Layout
) -> None:
    start = f"The residuals of '{margin.node}' are correlated by {written.kind}(), so"
    if layout.rows.weighted:
        raise written.at.error(f"{start} a row cannot stand for several. Remove the weights.")
    own = {e.channel for term in random for e in term.effects} & {*margin.channels.values()}
    if own and not (own == {margin.channels["mu"]} and margin.least_squares):
        raise written.at.error(
            f"{start} its random effects must add to a mean with the identity link."
        )


def _check_spill(
    written: Correlation, margin: Margin, structure: Structure, layout: Layout
) -> None:
    if not margin.least_squares or margin.curve:
        raise written.at.error(
            "type=lag makes a response depend on its neighbours' values, which is defined for a "
            "linear Gaussian equation only. Use type=error."
        )
    group = sum(k * layout.rows.inside(g) for k, g in enumerate(layout.rows.groups))
    if np.any(np.diff(np.asarray(group)[np.array(structure.pattern)], axis=0)):
        raise written.at.error(
            "With type=lag a cause in one group would act on another, so no group would have "
            "effects of its own. Remove the links between groups, or use type=error."
        )


def approximations(districts: Sequence[District]) -> Iterator[Note]:
    """A note for each correlation that is not exact."""
    for district in districts:
        for structure in (own for own in district.structures if own.caveat):
            node = district.parameters[structure.index[0, 0]].owner
            yield Note(Kind.FALLBACK, node, f"The equation for '{node}' {structure.caveat}.")


def check_twins(district: District) -> None:
    """Refuse two points that would have to be equal, under the parameters that are fixed."""
    table = district.table
    rows = [(s, np.arange(len(table))) for s in district.correlations.values()]
    for structure, codes in (
        *rows,
        *((t.structure, t.codes) for t in district.random if t.structure),
    ):
        pairs = zip(structure.extras, structure.index[0], strict=True)
        fixed = {
            extra.name: round(float(LINKS[extra.link].inverse(district.fixed[i])), 12)
            for extra, i in pairs
            if district.source[i] < 0
        }
        if (twins := structure.twins(fixed)) is not None:
            places = dict.fromkeys(
                ", ".join(map(table.level, structure.columns, structure.keys[k])) for k in twins
            )
            where = table.where(np.isin(codes, twins))
            raise DataError(
                f"For {listed(district.nodes)}, {where} share a place or tip ({listed(places)}), "
                "and the correlation gives a row no variance of its own. Average those rows, or "
                "use a correlation whose nugget or lambda is free."
            )


def _check_points(written: Correlation, table: Table, keys: Array) -> None:
    most = np.bincount(row_codes(keys[:, : len(written.unit)])).max()
    if structure_for(written).dense and most > limits.DENSE:
        cure = "Thin or average the rows, or use random effects for sites or clades."
        if written.setting("nearest"):
            near = replace(written, settings=(*written.settings, ("nearest", "30")))
            cure = f"Write {near}, which approximates it by each point's nearest neighbours."
        raise written.at.data_error(
            f"{written.kind}() on {most:,} points needs dense matrices of about "
            f"{48 * most**2 / 2**30:,.1f} GB, and the limit is {limits.DENSE:,} points. {cure}"
        )
    if structure_for(written).fewest > 1 + row_codes(keys).max():
        raise written.at.data_error(f"{written.kind}() needs at least three distinct points.")
    for name in written.variables:
        if name in table.levels and written.holds != "labels":
            example = listed(table.levels[name], 2)
            raise written.at.data_error(
                f"{written.kind}() needs numbers, but '{name}' holds {example}."
            )


def _structure(
    written: Correlation,
    margin: Margin,
    keys: Array,
    groups: Sequence[str | None],
    stratum: Array,
    layout: Layout,
    problem: Problem,
) -> Structure:
    node, head = margin.node, margin.predictors["mu"]

    def fields(pairs: Sequence[tuple[Extra, float]]) -> Fields:
        extras = tuple(extra for extra, _ in pairs)
        starts = tuple(float(LINKS[extra.link].apply(value)) for extra, value in pairs)
        named = [(f"{head}[{extra.name}]", LINKS[extra.link]) for extra in extras]
        index = [
            layout.add([Parameter(label, group, "structure", node, link) for label, link in named])
            for group in groups
        ]
        return written.columns, keys, extras, starts, np.array(index), stratum

    _check_points(written, layout.table, keys)
    points = Points(written, layout.table, keys, problem.tree, problem.neighbours, fields)
    return structure_for(written).on(points)
