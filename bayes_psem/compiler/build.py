"""Compile a `Problem` to its `District`s."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_psem.compiler.anchors import anchored
from bayes_psem.compiler.centring import centred
from bayes_psem.compiler.checks import checked
from bayes_psem.compiler.district import District
from bayes_psem.compiler.integration import with_points
from bayes_psem.compiler.joints import joints
from bayes_psem.compiler.known import with_known, with_precision
from bayes_psem.compiler.layout import Layout
from bayes_psem.compiler.margins import family_of, response_of, suited
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.random_terms import effect_columns, grouping, random_terms
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.compiler.rows import Rows
from bayes_psem.compiler.structured import structures
from bayes_psem.data.arithmetic import finite, freeze
from bayes_psem.data.design import matrix
from bayes_psem.data.pieces import Column
from bayes_psem.errors import DataError, listed
from bayes_psem.spec import Spec


def compile_all(problem: Problem, check: bool = True) -> list[District]:
    """Every district."""
    return [compile_district(problem, nodes, check) for nodes in problem.blocks]


def compile_district(problem: Problem, nodes: Sequence[str], check: bool = True) -> District:
    """The district of some responses, on the rows that are complete for them."""
    equations = [problem.first.equation_of[node] for node in nodes]
    layout = Layout(Rows.of(problem, nodes))
    margins = tuple(_margin(problem, node, layout) for node in nodes)
    random = random_terms(equations, margins, layout)
    correlations, correlated = structures(equations, margins, random, layout, problem)
    copulas = joints(problem.specs, margins, layout)
    source, fixed = anchored(problem, layout).layout(layout.parameters)
    channels, parameters = tuple(layout.channels), tuple(layout.parameters)
    district = District(
        margins,
        copulas,
        channels,
        (*random, *correlated),
        parameters,
        source,
        fixed,
        layout.rows,
        smooths=tuple(layout.smooths),
        correlations=correlations,
    )
    points = max(problem.points.get(node, 1) for node in nodes)
    return with_points(centred(checked(district) if check else district), points)


def _coefficient_kind(spec: Spec, node: str, column: Column) -> str:
    if not column.pieces:
        return "means" if spec.equation_of[node].unseen else "intercepts"
    cause = spec.equation_of.get(column.label)
    return "loadings" if cause and node in cause.indicators else "slopes"


def _margin(problem: Problem, node: str, layout: Layout) -> Margin:
    by_group = {group: spec.equation_of[node] for group, spec in problem.specs.items()}
    equation = problem.first.equation_of[node]
    curve, in_a_mean = equation.formula.nonlinear, partial(_coefficient_kind, problem.first, node)
    family, link = family_of(equation)
    family = suited(family, node, layout.table)
    response = response_of(equation, family, layout.table, layout.rows.weights)
    family, response = with_known(equation, family, response, layout.rows)
    extras = {extra.name: extra for extra in family.extras}
    further = [*(curve.parameters if curve else ()), *extras]
    if curve and family.nominal:
        raise curve.expr.at.error("A categorical response has several predictors, and nl() is one.")
    if curve:
        if clash := set(curve.parameters) & {"mu", *extras}:
            raise curve.expr.at.error(
                f"The {family.name} family has its own '{min(clash)}'. Give this one another name."
            )
        levels = {n: found for n, found in layout.table.levels.items() if n not in curve.parameters}
        own = replace(layout.table, levels=levels)
        curve = replace(curve, expr=freeze(curve.expr, own, layout.rows.weights))
    for name in (name for name, _ in equation.parts if name not in further):
        known = (
            f"It has {listed(further)}."
            if further and not family.nominal
            else "It has only its mean."
        )
        raise equation.response.at.error(f"'{node}' has no parameter '{name}'. {known}")
    codes = layout.table.codes(node) if family.nominal else ()
    margin = Margin(
        response, family, link, {}, curve, tuple(layout.table.level(node, c) for c in codes)
    )
    written = {
        g: {name: (head, f) for name, head, f in margin.formulas(e)} for g, e in by_group.items()
    }
    first, channels = next(iter(written.values())), {}
    for name in ("mu", *further):
        extra = extras.get(name)
        if name in first:
            formulas = {group: own[name][1] for group, own in written.items()}
            in_mean = extra is None or name in margin.predictors
            kind = in_a_mean if in_mean else lambda _: "dispersions"
            centred = problem.first.unseen if name == "mu" else ()
            head = first[name][0]
            channels[name] = layout.predicted(node, name, formulas, kind, head, extra, centred)
        elif extra is None:
            channels[name] = layout.constant(node, name, f"{node} ~ {name}", "slopes", None)
        else:
            channels[name] = layout.constant(node, name, f"{node}[{name}]", "dispersions", extra)
        layout.channels[-1] = with_precision(layout.channels[-1], equation, layout.rows)
    return replace(margin, channels=channels, curve=curve, role=equation.role)


def on_rows(district: District, problem: Problem) -> District:
    """The same parameters and columns on another data set, so that estimates can be set
    side by side.
    """
    rows = Rows.counted_once(problem, district.nodes)
    table = rows.table
    channels = tuple(
        replace(
            c,
            design=matrix(c.columns, table),
            offset=sum((finite(x, table) for x in c.offsets), np.float64(0)),
        )
        for c in district.channels
    )
    random, groups = [], list(problem.specs)
    for term in district.random:
        keys, codes = grouping(table, term.factor)
        stratum = np.zeros(len(keys), dtype=int)
        for k, group in enumerate(groups if len(term.sd) > 1 else ()):
            stratum[codes[rows.inside(group)]] = k
        z, unnamed = effect_columns(term.effects, table), ("",) * len(keys)
        random.append(replace(term, levels=unnamed, keys=keys, codes=codes, z=z, stratum=stratum))
    found = replace(district, channels=channels, random=tuple(random), rows=rows)
    if not all(np.isfinite(channel.design).all() for channel in channels):
        raise DataError(f"A term of {listed(district.nodes)} has no finite value in some row.")
    return checked(found)
