"""What a result says of its hidden variables: each row's score, and how well they are measured.

A latent F with loadings λ on indicators whose errors have the covariance Θ has McDonald's (1999)

    omega = (Σ λ)² var(F) / ((Σ λ)² var(F) + the sum of Θ's entries),

the share of the variance of its indicators' sum that is due to F. An indicator that is not normal
counts on its link's scale, with the error variance that R² gives it there.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.copulas.pairs import PairCopula
from bayes_psem.data.units import unit_codes
from bayes_psem.draws import Draws, row_covariance
from bayes_psem.effects.forward.row_keys import row_keys
from bayes_psem.effects.r2 import link_noise
from bayes_psem.likelihood.hidden.values import plausible
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array
from bayes_psem.spec.measurement import Record

_WEAK = 0.3
"""As a share of the strongest indicator's correlation, or of the largest part's sd."""


def with_plausible_values(problem: Problem, point: Draws) -> District:
    """A district with plausible hidden values, which do not depend on the order of the rows."""
    if not point.district.hidden:
        return point.district
    table = problem.table
    seen = {name: x for name, x in table.values.items() if name not in problem.first.hidden}
    keys = row_keys(problem, replace(table, values=seen))
    return plausible(
        point, np.argsort(keys[np.searchsorted(table.rows, point.district.table.rows)])
    )


def with_hidden(problem: Problem, all_draws: Sequence[Draws]) -> dict[str, Array]:
    """The problem's hidden columns as some draws have them: restored, or else their stand-ins."""
    found, table = {}, problem.table
    for draws in all_draws:
        places = np.searchsorted(table.rows, draws.district.table.rows)
        if level := draws.district.rows.level:
            codes = unit_codes(table.values, level)
            sources = np.full(codes.max() + 2, -1)
            sources[codes[places]] = np.arange(len(places))
            sources = sources[codes]
        else:
            sources = np.full(len(table), -1)
            sources[places] = np.arange(len(places))
        for node in draws.district.hidden:
            own = draws.values[node][..., sources]
            found[node] = np.where(sources < 0, table.values[node], own)
    return found


def weak_anchors(problem: Problem, point: Draws) -> Iterator[Note]:
    """For each latent or composite whose first indicator or part has little to do with it.

    All its other coefficients are ratios to that one's, and so have no useful standard errors.
    """
    district = point.district
    for e in (problem.first.equation_of[n] for n in problem.first.unseen if n in district.nodes):
        x, names = district.table.values[e.node], e.indicators or e.predictors
        if e.indicators:
            own = (district.nodes.index(name) for name in names)
            columns = (
                district.margins[k].response.apply(district.table.values[district.nodes[k]])
                for k in own
            )
            sizes = np.abs([np.corrcoef(x, column)[0, 1] for column in columns])
        else:
            channel = district.channels[
                district.margins[district.nodes.index(e.node)].channels["mu"]
            ]
            terms = channel.design * point.theta[0, channel.index]
            reads = [
                [any(n in p.expr.names for p in c.pieces) for c in channel.columns] for n in names
            ]
            sizes = np.array([terms[:, own_columns].sum(axis=1).std() for own_columns in reads])
        if sizes[0] < _WEAK * sizes.max():
            best = names[np.argmax(sizes)]
            text = (
                f"'{names[0]}' sets the units of '{e.node}' but has little to do with it, so the "
                f"standard errors and p-values of its paths mislead. Put '{best}' "
                "first. The fit and the standardised values stay the same, up to their sign."
            )
            yield Note(Kind.OTHER, e.node, text)


def moments(completed: Draws, node: str) -> tuple[Array, Array, Array]:
    """The rows of the data, and there a hidden value's mean and standard deviation."""
    district = completed.district
    rows, owner = np.unique(district.table.rows, return_inverse=True)
    x, weights = np.atleast_2d(completed.values[node]), district.rows.weights

    def mean(values: Array) -> Array:
        return np.bincount(owner, weights * values.mean(axis=0)) / np.bincount(owner, weights)

    centre = mean(x)
    return rows, centre, np.sqrt(mean((x - centre[owner]) ** 2))


def _error_covariance(
    point: Draws, margins: Sequence[Margin], group: str | None, inside: Array
) -> Array:
    district = point.district
    values = dict(
        zip((p.key for p in district.parameters), district.natural(point.theta[0]), strict=True)
    )
    etas = district.etas(point.theta[0])
    sds = np.sqrt([
        np.ravel(link_noise(point, m, m.params(etas, *point.observed(m)[1:]), inside))[0]
        for m in margins
    ])  # fmt: skip
    correlation, nodes = np.eye(len(sds)), [margin.node for margin in margins]
    for tie in (tie for joint in district.joints for tie in joint.ties if tie.pair <= {*nodes}):
        pair = PairCopula(tie.copula, tie.rotation)
        if (value := values.get((group, tie.label))) is not None:
            a, b, tau = nodes.index(tie.a), nodes.index(tie.b), pair.sign * pair.family.tau(value)
            correlation[a, b] = correlation[b, a] = np.sin(np.pi / 2 * tau)
    return np.asarray(correlation * np.outer(sds, sds))


def _omega(loadings: Array, errors: Array) -> float:
    return float(loadings.sum() ** 2 / (loadings.sum() ** 2 + errors.sum()))


def reliabilities(problem: Problem, point: Draws) -> Iterator[dict[str, object]]:
    """For each latent and true value of a `completed` point, in each group."""
    district, theta = point.district, point.theta[0]
    slopes = {p.key: value for p, value in zip(district.parameters, theta, strict=True)}
    for group, spec in problem.specs.items():
        inside = 1.0 * district.rows.inside(group)
        for e in (spec.equation_of[n] for n in district.nodes if n in spec.hidden):
            if not (names := (Record(e.node),) if e.error else e.indicators):
                continue
            margins = [district.margins[district.nodes.index(name)] for name in names]
            x = district.table.values[e.node]
            variance = float(row_covariance(district, x, x, inside))
            variance *= 1 - 1 / district.rows.total(inside)
            own = [
                1.0 if e.error else slopes.get((group, f"{n} ~ {e.node}"), np.nan) for n in names
            ]
            loadings = np.array(own) * np.sqrt(variance)
            errors = _error_covariance(point, margins, group, inside)
            units = np.where(loadings < 0, -1, 1) / np.sqrt(loadings**2 + errors.diagonal())
            rows, _, sd = moments(point, e.node)
            counts = np.bincount(
                np.searchsorted(rows, district.table.rows), inside * district.rows.weights
            )
            linear = all(margin.least_squares for margin in margins)
            yield {
                "group": group,
                "latent": e.node,
                "owner": e.node,
                "omega": _omega(loadings, errors),
                "omega_std": _omega(loadings * units, errors * np.outer(units, units)),
                "scores": 1 - np.average(sd**2, weights=counts) / variance,
                "indicators": len(names),
                "method": "ordinary" if linear else "link scale",
            }
