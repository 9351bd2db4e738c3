"""Rao's (1948) score test against a larger model, which is never fitted.

    X² = U' I⁻¹ U

U is the larger model's gradient at the smaller one's optimum, and I is Fisher's information there,
both less their projection on the smaller model's own parameters.

Districts fall into blocks, each of which comes wholly before or after any other in the graph. The
blocks' scores are uncorrelated, so their statistics add. At a correlation of zero, a `~~` between
two blocks has the score Σ g_a g_b over the rows, where g is the slope of a row's log density in the
mean of a variable's normal score (`_shift_scores`). That is one more column in the later block,
so no copula ever joins the two.

I is the mean product of each row's slopes, over replicates of the row given all earlier blocks and
the fitted random effects. What those effects could absorb is then taken off.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from bayes_psem.assess.working.covariance import RowCovariance
from bayes_psem.assess.working.linearised import linearise
from bayes_psem.compiler.build import compile_district, on_rows
from bayes_psem.compiler.district import District
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.units import COPY
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.generation import group_systems
from bayes_psem.effects.forward.noise import balanced, draw_noise
from bayes_psem.effects.forward.row_keys import row_keys
from bayes_psem.effects.simulated_data import as_observed
from bayes_psem.errors import FitError, SpecError
from bayes_psem.graph.dag import components
from bayes_psem.likelihood.marginal.effect_system import RandomSystem
from bayes_psem.likelihood.marginal.row_density import RowLikelihood
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.maximum import marginal_likelihood
from bayes_psem.likelihood.search.starts import expected_scores, find_start
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.numerics.tape import differentiate

_ROWS = 30_000
"""About how many simulated rows the information is a mean over."""

Shift = tuple[str, Array]
"""A response, and a column that moves the mean of its normal score."""


def _blocks(larger: Problem, optima: Sequence[Optimum]) -> list[tuple[str, ...]]:
    """In causal order. Districts that are each other's ancestors share a block."""
    specs, nodes = larger.specs.values(), list(larger.first.equation_of)
    parents = {n: {p for spec in specs for p in spec.parents(n) if p in nodes} for n in nodes}
    links: list[Collection[str]] = [*(o.district.nodes for o in optima), *larger.constraints.linked]
    links += [own for spec in specs for own in spec.shared_effects]
    links += [tie.pair for spec in specs for tie in spec.ties if tie.copula != "gaussian"]
    together = {node: own for own in components(nodes, links) for node in own}
    above = {}
    for node in nodes:
        found = [node]
        for one in found:
            found += {*parents[one], *together[one]} - set(found)
        above[node] = frozenset(found)
    blocks = {own: tuple(n for n in nodes if above[n] == own) for own in above.values()}
    fits = {node: optimum for optimum in optima for node in optimum.district.nodes}
    # Among blocks that could go either way round, the data decide and not the names.
    return sorted(
        blocks.values(), key=lambda b: (len(above[b[0]]), fits[b[0]].n_params, fits[b[0]].loglik)
    )


def _shift_scores(district: District, etas: Sequence[Value]) -> dict[str, Array]:
    """Each response's g. Alone it is the expected normal score, and a copula corrects that."""
    pairs = list(zip(district.margins, district.observed, strict=True))
    found = {m.node: expected_scores(m, seen, list(etas)) for m, seen in pairs}
    for joint in district.joints:
        scores = []
        for margin, (y, *inputs) in (pairs[k] for k in joint.members):
            family, p = margin.family, margin.params(etas, *inputs)
            scores.append(
                ops.widened(*family.interval(y, p)) if family.censored else found[margin.node]
            )

        def density(
            shifts: list[Value], scores: list[Value] = scores, joint: Value = joint
        ) -> Value:
            moved = [
                (z[0] - shift, z[1] - shift) if isinstance(z, tuple) else z - shift
                for z, shift in zip(scores, shifts, strict=True)
            ]
            return joint.copula.log_density(moved, joint.parameters(etas))

        slopes = differentiate(density, [np.zeros(len(district.table))] * len(scores))[1]
        for k, z, slope in zip(joint.members, scores, slopes, strict=True):
            found[district.nodes[k]] = slope if isinstance(z, tuple) else z + slope
    return {node: np.nan_to_num(np.ravel(g), posinf=0, neginf=0) for node, g in found.items()}


def _at_the_null(district: District, optima: Sequence[Optimum]) -> tuple[Array, Array]:
    """The larger district's `theta` that is the smaller model, and that model's own directions."""
    places = {p.key: i for i, p in enumerate(district.parameters)}
    theta, directions = district.fixed.copy(), []
    for optimum in optima:
        own = optimum.district
        if not all(p.key in places for p in own.parameters):
            raise SpecError(
                "The score test needs a larger model with all of this one's parameters."
            )
        index = [places[p.key] for p in own.parameters]
        theta[index] = own.uncentre(optimum.theta)
        directions.append(np.eye(len(theta))[:, index] @ own.selection)
    return district.centre(theta), np.hstack(directions)


def _replicated(
    problem: Problem, optima: Sequence[Optimum], district: District
) -> tuple[District, Array]:
    """The district on many replicates of each row, and the row that each stands for.

    As causes, its own responses stay within their observed range.
    """
    table = district.table
    copies = 2 * int(np.clip(_ROWS // (2 * len(table)), 1, 500))
    rows = np.tile(np.argsort(row_keys(problem, table), kind="stable"), copies)
    values = {**table.take(rows).values, COPY: np.arange(len(rows)) // len(table)}
    table = replace(table, values=values, rows=np.arange(len(rows)))
    points = [Draws(o.district, o.theta[None], [e[None] for e in o.effects]) for o in optima]
    normal = balanced(np.random.default_rng(0), copies, len(district.table))
    noise = draw_noise(problem, points, table.values, normal, "existing")
    drawn = {node: np.empty(len(rows)) for node in district.nodes}
    for own, system in group_systems(problem, points, table.values, noise):
        made = system.holding(district.nodes).forward(system.start, system.order)
        for node in district.nodes:
            drawn[node][own] = made[node].ravel()
    drawn = {node: np.where(np.isfinite(y), y, table.values[node]) for node, y in drawn.items()}
    within = {n: np.clip(y, table.values[n].min(), table.values[n].max()) for n, y in drawn.items()}
    causes, responses = (
        replace(table, values={**table.values, **as_observed(problem, table, own)})
        for own in (within, drawn)
    )
    found = on_rows(district, replace(problem, table=causes))
    return replace(found, rows=replace(found.rows, table=responses)), rows


def _information(
    at: Coordinates, effects: list[Array], shifts: Sequence[Shift], many: District, rows: Array
) -> Array:
    """Fisher's information on the coordinates and the shifts."""
    district, count = at.district, len(at.district.table)
    etas = many.etas(at.origin, effects)
    slopes = RowLikelihood(many, at.active).at_nodes(
        etas, {at.active[0]: np.zeros((1, len(rows)))}
    )[1][:, 0]
    scores, g = np.zeros((len(rows), at.size)), _shift_scores(many, etas) if shifts else {}
    for slope, channel in zip(slopes, (many.channels[c] for c in at.active), strict=True):
        scores += slope[:, None] * (channel.design @ at.basis[channel.index])
    scores = np.column_stack([scores, *(g[node] * column[rows] for node, column in shifts)])
    weights = district.rows.weights[rows] * count / len(rows)
    information = (scores.T * weights) @ scores
    if not district.random:
        return np.asarray(information)
    channels = sorted({effect.channel for term in district.random for effect in term.effects})
    own, system = slopes[[at.active.index(c) for c in channels]], RandomSystem(district, channels)

    def by_row(other: Array) -> Array:
        return np.array([np.bincount(rows, weights * slope * other, count) for slope in own])

    system.set_parameters(at.origin)
    system.factorise(np.array([by_row(slope) for slope in own]))
    crossed = np.column_stack([system.gather(by_row(column)) for column in scores.T])
    return np.asarray(information - crossed.T @ system.factor.solve(crossed))


def _correlated_rows(at: Coordinates, effects: list[Array]) -> Array:
    """The information on the mean of a Gaussian response whose rows are correlated."""
    point = Draws(at.district, at.origin[None], [own[None] for own in effects])
    equation = linearise(point, at.district.margins[0])
    design = equation.design @ at.basis[equation.index] * equation.root[:, None]
    return RowCovariance(equation, equation.blocks).inner(equation.whiten(design))


def _quadratic(score: Array, information: Array) -> float:
    """U' I⁻¹ U within the directions that have information."""
    values, axes = np.linalg.eigh(information)
    kept = values > 1e-9 * values.max(initial=0)
    return float(np.sum((score @ axes[:, kept]) ** 2 / values[kept]))


def _block_statistic(
    problem: Problem, optima: Sequence[Optimum], district: District, shifts: Sequence[Shift]
) -> tuple[float, dict[str, Array]]:
    """One block's share of the statistic, and its responses' g."""
    theta, own = _at_the_null(district, optima)
    in_rows = np.isin(np.arange(len(theta)), [i for c in district.channels for i in c.index])
    if district.correlation:
        in_rows[district.channels[district.margins[0].channels["sigma"]].index] = False
    held = district.holding(theta, in_rows)
    if district.n_free - held.n_free > np.sum(~own[in_rows].any(axis=0)):
        raise SpecError(
            "The score test cannot free the variances of random effects. Use test='lr'."
        )
    at = Coordinates(held, theta, find_start(district).units)
    likelihood, x = marginal_likelihood(at), np.zeros(at.size)
    value, score = likelihood(x)
    if not abs(value - sum(optimum.loglik for optimum in optima)) < 0.05:
        raise FitError("The larger model does not reduce to this one, so there is no score test.")
    effects = likelihood.effects(x)[0] if hasattr(likelihood, "effects") else []
    g = _shift_scores(held, held.etas(theta, effects))
    if not shifts and district.n_free == own.shape[1]:
        return 0.0, g
    score = np.append(score, [held.rows.total(g[node] * column) for node, column in shifts])
    if district.correlation:
        information = _correlated_rows(at, effects)
    else:
        information = _information(at, effects, shifts, *_replicated(problem, optima, held))
    own = at.locate(theta + own[:, own[held.representative].any(axis=0)].T).T
    own = np.linalg.qr(np.pad(own, ((0, len(shifts)), (0, 0))))[0]
    return _quadratic(score, information) - _quadratic(score @ own, own.T @ information @ own), g


def score_statistic(problem: Problem, optima: Sequence[Optimum], larger: Problem) -> float:
    """X² for the `optima` of `problem`."""
    blocks, total = _blocks(larger, optima), 0.0
    correlated = {node for optimum in optima for node in optimum.district.correlations}
    if any(tie.pair & correlated for spec in larger.specs.values() for tie in spec.ties):
        raise SpecError("The score test cannot join correlated rows by '~~'. Use test='lr'.")
    home = {node: block for block in blocks for node in block}
    apart = larger.changing(
        lambda _, spec: replace(
            spec, ties=tuple(t for t in spec.ties if home.get(t.a) == home.get(t.b))
        )
    )
    earlier: dict[str, Array] = {}
    for block in blocks:
        district = compile_district(apart, block)
        shifts = [
            (b, earlier[a] * district.rows.inside(group))
            for group, spec in larger.specs.items()
            for tie in spec.ties
            for a, b in ((tie.a, tie.b), (tie.b, tie.a))
            if a in earlier and b in block
        ]
        own = [optimum for optimum in optima if optimum.district.nodes[0] in block]
        with np.errstate(all="ignore"):
            statistic, g = _block_statistic(problem, own, district, shifts)
        total, earlier = total + statistic, earlier | g
    return max(total, 0.0)
