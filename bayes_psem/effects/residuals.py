"""What each equation leaves unexplained, in the rows that it was fitted to.

    response   y - E[y]
    Pearson    (y - E[y]) / sd(y)
    quantile   ndtri(u), with u uniform between P(Y < y) and P(Y <= y) (Dunn & Smyth 1996)

Each is taken under the family's parameters `p` for that row, given the random effects.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import special

from bayes_psem.compiler.row_parts import Margin
from bayes_psem.draws import Draws
from bayes_psem.families.base import Family, Params
from bayes_psem.likelihood.generate import dependent_scores
from bayes_psem.likelihood.marginal.row_density import cut, cut_observed
from bayes_psem.numerics import Array, Value


def normal_scores(family: Family, y: Value, p: Params, rng: np.random.Generator) -> Array:
    """Randomised quantile residuals (Dunn & Smyth 1996): standard normal if the family is right."""
    with np.errstate(all="ignore"):
        if not family.censored:
            return np.asarray(family.score(y, p))
        lower, upper = np.broadcast_arrays(*family.interval(y, p))
        # From the nearer tail, so that an outlier's interval does not round away.
        flip, share = lower + upper > 0, rng.random(lower.shape)
        near, far = np.where(flip, -lower, upper), np.where(flip, -upper, lower)
        top = special.log_ndtr(near)
        inside = share + (1 - share) * np.exp(special.log_ndtr(far) - top)
        return np.where(flip, -1, 1) * special.ndtri_exp(top + np.log(inside))


def fitted(draws: Draws, margin: Margin) -> tuple[Array, Params]:
    """A margin's response, and its parameters as draws by rows, given the random effects."""
    district, etas = draws.district, draws.etas()
    y, *inputs = draws.observed(margin)
    if structure := district.correlation_of(margin):
        sigma = margin.channels["sigma"]
        etas[sigma] = etas[sigma] + np.log(structure.scales_at(district.table.values))
    return y, margin.params(etas, *inputs)


def quantile_residuals(point: Draws, margin: Margin, rng: np.random.Generator) -> Array:
    """Each row's normal score under one draw."""
    return normal_scores(margin.family, *fitted(point, margin), rng).ravel()


def draws_and_margin(all_draws: Sequence[Draws], node: str) -> tuple[Draws, Margin]:
    """The district that explains a variable, and its margin."""
    draws = next(draws for draws in all_draws if node in draws.district.nodes)
    return draws, draws.district.margins[draws.district.nodes.index(node)]


def pair_scores(
    points: Sequence[Draws], a: str, b: str, rng: np.random.Generator, count: int = 200
) -> tuple[Array, Array]:
    """Two variables' scores on their common rows, and those of `count` replicates."""
    sides = [draws_and_margin(points, node) for node in (a, b)]
    shared = reduce(np.intersect1d, (point.district.table.rows for point, _ in sides))[:5000]
    noise: dict[Draws, dict[int, Array]] = {}
    found, replicates = [], []
    for point, margin in sides:
        district, rows = point.district, np.isin(point.district.table.rows, shared)
        etas = [cut(eta, rows) for eta in point.etas()]
        shape = count, len(shared)
        noise.setdefault(point, dependent_scores(district, etas, shape, rng))
        z = noise[point].get(district.margins.index(margin), rng.standard_normal(shape))
        if margin.family.censored:
            _, *inputs = cut_observed(district.observed, rows)[district.margins.index(margin)]
            p = margin.params(etas, *inputs)
            z = normal_scores(margin.family, margin.family.quantile(z, p), p, rng)
        found.append(quantile_residuals(point, margin, rng)[rows])
        replicates.append(z)
    return np.array(found), np.array(replicates)


def residuals(point: Draws, margin: Margin, kind: str, rng: np.random.Generator) -> Array:
    """Each row's residual of one `kind`: quantile, pearson or response."""
    if kind == "quantile":
        return quantile_residuals(point, margin, rng)
    y, p = fitted(point, margin)
    left = margin.family.outcome(y) - margin.family.mean(p)
    if kind == "pearson":
        # A row that is predicted with certainty has no variance, and nothing left over.
        left = left / np.sqrt(np.where(left == 0, 1.0, margin.family.variance(p)))
    return np.ravel(left)


def added_variable(
    point: Draws, margin: Margin, index: Sequence[int]
) -> tuple[Array, Array, Array]:
    """The rows that some slopes act on, and there their column and the response, each less what the
    equation's other terms explain. The response is on the link's scale, linearised at the fit.
    """
    district = point.district
    margin = next(
        (v for v in margin.views if index[0] in district.channels[v.channels["mu"]].index), margin
    )
    y, p = fitted(point, margin)
    channel, ones = district.channels[margin.channels["mu"]], np.ones(len(district.table))
    if margin.least_squares:
        working = margin.family.observed_mean(y, None) - p["mu"].eta
        precision = p["sigma"].value ** -2.0
    else:
        rise = margin.mean_slope(p)
        with np.errstate(all="ignore"):
            found = (
                (margin.family.outcome(y) - margin.family.mean(p)) / rise,
                rise**2 / margin.family.variance(p),
            )
        # A row that is predicted with certainty has no weight.
        working, precision = (np.where(np.isfinite(found[1]) & (rise != 0), x, 0) for x in found)
    root = np.sqrt(np.ravel(precision * ones) * district.rows.weights)
    own = np.isin(channel.index, index)
    columns = channel.design[:, own]
    others = channel.design[:, ~own & ~district.aliased[channel.index]]
    others = others / np.linalg.norm(others, axis=0)
    left = columns - others @ np.linalg.lstsq(others * root[:, None], columns * root[:, None])[0]
    groups = [channel.columns[j].within for j in np.flatnonzero(own)]
    inside = sum(g.evaluate(district.table.values) if g else ones for g in groups) > 0
    inside &= root > 1e-7 * root.max()
    partial = left @ point.theta[0, channel.index[own]] + np.ravel(working * ones)
    return district.table.rows[inside], left.sum(axis=1)[inside], partial[inside]
