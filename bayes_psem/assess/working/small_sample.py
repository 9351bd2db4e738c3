"""The estimates and covariance behind `p_adjusted`: REML's, with Satterthwaite's df.

ML takes the coefficients as known when it estimates a variance, so with few sites that variance is
too small. A linear Gaussian district is simply fitted by REML. Any other equation is linearised,
and that model is fitted by both ML and REML. With M and R its two covariances of the coefficients,

    root ← (R M⁻¹)^½ root,    theta ← theta + b(REML) - b(ML).

So whatever the linearisation gets wrong in both cancels, and in a large sample nothing changes. The
df are Satterthwaite's (1946) in that model, as `Optimum.degrees_of_freedom` computes them.

The variances φ also weight the rows, so their error adds to the coefficients'. With W their
covariance, Kenward & Roger (1997) widen R to

    R + 2 Σ W_kl Cov(∂b/∂φ_k, ∂b/∂φ_l).

Where a variance is estimated at zero, Satterthwaite's df leap from the k of the sites to those of
the rows. At k = 2 a true null is then rejected up to 7% of the time, and at k = 1 up to 13%.
Keeping k rejects almost none. So such a variance gets 4 k df here, and 1.7 k at k = 1. The far tail
is still that of k df, since a large statistic is itself a sign that the sites differ. So the df
fall back to k as 8 / F does. These numbers were chosen by simulation, with four to six sites.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_psem.assess.working.components import FEW, Components, Solution, balanced_inverse
from bayes_psem.assess.working.counting import with_counted_df
from bayes_psem.assess.working.linearised import apart, finite_point, linearise
from bayes_psem.compiler.district import District
from bayes_psem.errors import PsemError
from bayes_psem.likelihood.estimate import estimate
from bayes_psem.likelihood.marginal.gaussian import is_linear_gaussian
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array, triangle

_MANY_ROWS = 20_000
"""Beyond these, a second fit would cost more than it could add to the linearised one."""


def units(district: District) -> float:
    """The fewest independent units that could inform one of a district's tests."""
    smallest = min(
        district.rows.total(district.rows.inside(group)) for group in district.rows.groups
    )
    return min([smallest, *(len(term.levels) / len(term.sd) for term in district.random)])


def _carrier(before: Array, after: Array) -> Array:
    """(after before⁻¹)^½: the least change A for which A before A' = after."""
    root = np.linalg.cholesky(before)
    inverse = np.linalg.inv(root)
    values, axes = np.linalg.eigh(inverse @ after @ inverse.T)
    return np.asarray(root @ (axes * np.sqrt(np.maximum(values, 0))) @ axes.T @ inverse)


def _slopes(
    components: Components, reml: Solution, carrier: Array, back: Array, cautious: bool
) -> Array:
    """As `Optimum.covariance_slopes` or `cautious_slopes`.

    `carrier` takes the working model's covariance over s² to the equation's. A variance that has no
    df goes by the plain change of coordinates `back`, so that it touches no other coefficient.
    """
    count = len(reml.variances) + components.scaled
    changes = [(reml.crossed * own) @ reml.crossed.T for own in components.member]
    information = reml.information[:count, :count]
    for k in np.flatnonzero((reml.variances == 0) & (not cautious)):
        df = 2 * reml.information[k, -1] ** 2 / max(information[k, k], 1e-300)
        changes[k] = changes[k] / np.clip(df, 1.3, 2.0)
    values, axes = np.linalg.eigh(balanced_inverse(information))
    maps = (carrier if shared else back * np.sqrt(reml.scale) for shared in reml.information[-1])
    pairs = zip(maps, (*changes, reml.covariance), strict=True)
    stacked = np.array([own @ change @ own.T for own, change in pairs])[:count]
    return np.asarray(np.tensordot((axes * np.sqrt(np.maximum(values, 0))).T, stacked, 1))


def _widened(components: Components, reml: Solution) -> Array:
    """Kenward & Roger's covariance of the coefficients, over s²."""
    count, member = len(reml.variances), components.member
    own = slice(count + components.scaled)
    errors = balanced_inverse(reml.information[own, own])[:count, :count]
    extra = reml.crossed @ (reml.among * (member.T @ errors @ member)) @ reml.crossed.T
    return np.asarray(reml.covariance + 2 * extra)


def _linearised(optimum: Optimum, is_reml: bool, keep_df: bool = False) -> Optimum:
    """The optimum with the working model's widening, its change from ML to REML, and its df."""
    point = finite_point(optimum)
    district, theta, change = point.district, optimum.theta.copy(), np.eye(len(optimum.theta))
    slopes, done = [np.zeros((2, 0, len(theta), len(theta)))], np.zeros(len(theta), dtype=bool)
    for margin in district.views:
        whole = linearise(point, margin)
        if not (whole.scaled or whole.blocks):
            continue
        for rows in apart(whole):
            components = Components(whole.take(rows))
            index, upper = whole.index[components.kept], components.upper
            own = upper @ optimum.root[index]
            if not len(index) or done[index].all() or np.linalg.matrix_rank(own) < len(index):
                continue
            reml, spread = components.maximise(True), district.selection[:, district.source[index]]
            back, fresh = spread @ np.linalg.inv(upper), spread.any(axis=1) & ~done
            start = reml if is_reml else components.maximise(False)
            wider = _carrier(
                start.scale * start.covariance, reml.scale * _widened(components, reml)
            )
            change[fresh] = back[fresh] @ wider @ upper @ np.eye(len(theta))[index]
            theta[fresh] += back[fresh] @ (reml.coefficients - start.coefficients)
            carrier = back @ _carrier(reml.covariance, wider @ own @ own.T @ wider.T)
            both = [
                _slopes(components, reml, carrier, back, cautious) for cautious in (False, True)
            ]
            slopes.append(np.array(both))
            done |= fresh
    root = change @ optimum.root
    if keep_df and (exact := optimum.covariance_slopes) is not None:
        return replace(optimum, root=root, covariance_slopes=change @ exact @ change.T)
    # The coefficients of a dispersion or of extra zeros get the rows' residual df.
    others = np.array([p.is_coefficient for p in district.parameters])
    others[district.mean_index] = False
    if others.any():
        df, own = (
            max(district.rows.count - optimum.n_params / len(district.margins), 1),
            root * others[:, None],
        )
        slopes.append(own @ own.T * np.full((2, 1, 1, 1), np.sqrt(2 / df)))
    usual, cautious = np.concatenate(slopes, axis=1)
    return replace(
        optimum, theta=theta, root=root, covariance_slopes=usual, cautious_slopes=cautious
    )


def _restricted(optimum: Optimum) -> Optimum | None:
    """The REML fit, if the district has one."""
    district = optimum.district
    if optimum.method == "reml":
        return optimum
    if optimum.method != "ml" or district.smooths or not is_linear_gaussian(district):
        return None
    if len(district.margins) == 1 and not (district.random or district.correlation):
        return optimum  # its errors are REML's already
    if len(district.table) > _MANY_ROWS:
        return None
    try:
        found = estimate(district, "reml", known=optimum.by_key)
    except PsemError:
        return None
    return found if found.method == "reml" and not found.failure else None


def adjusted(optimum: Optimum) -> Optimum:
    """An optimum whose Wald tests hold their level in a small sample."""
    district = optimum.district
    if district.hidden:
        return with_counted_df(optimum, widened=True)
    with np.errstate(all="ignore"):
        if exact := _restricted(optimum):
            at_zero = any(i in exact.unsettled for t in district.random for i in t.sd.ravel())
            few = any(len(term.levels) <= FEW for term in district.random)
            return (
                _linearised(exact, is_reml=True, keep_df=not at_zero) if few or at_zero else exact
            )
        if np.isfinite(optimum.df_residual):
            return optimum  # a lone Gaussian curve, which is corrected as `nls` does it
        return _linearised(optimum, is_reml=False)


def with_gaussian_df(optimum: Optimum, small: Optimum) -> Optimum:
    """The optimum with the df of `small` for its Gaussian equations, so that `~~` keeps t tests."""
    district = optimum.district
    if district.hidden:
        return with_counted_df(optimum, widened=False)
    channels = [
        district.channels[c] for m in district.margins if m.family.normal for c in m.mean_channels
    ]
    index = np.intersect1d([i for c in channels for i in c.index], district.representative).astype(
        int
    )
    index = index[optimum.root[index].any(axis=1) & small.root[index].any(axis=1)]
    if small.covariance_slopes is None or not len(index):
        return optimum
    upper = triangle(small.root[index].T)
    white = np.linalg.inv(upper.T)
    own, spread = white @ optimum.root[index], district.selection[:, district.source[index]]
    carrier = spread @ upper.T @ _carrier(np.eye(len(index)), own @ own.T) @ white
    slopes = carrier @ small.covariance_slopes[:, index][:, :, index] @ carrier.T
    return replace(optimum, covariance_slopes=slopes)
