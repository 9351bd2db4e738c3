"""One search for a district's optimum from a given start, and the information there.

`maximise_likelihood` searches all coordinates x, and works for any district. The covariance of x is
the inverse of the observed information, -∂² log L / ∂x ∂x', with any penalty included in log L.

`maximise_profile` searches only the variance coordinates v of a linear Gaussian district,
whose coefficients b(v) have a closed form with covariance C. With S the inverse of the profile's
information and J = ∂b / ∂v (in `by_x`), cov(v) = S and cov(b) = C + J S J'. A lone equation reports
C alone, as lme4 does, unless it has its own lag: that shares the response's random effects, so J is
not small. It keeps ∂C / ∂v (`by_covariance`) for Satterthwaite's degrees of freedom, as
does any REML fit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.whitening import Whitening
from bayes_psem.likelihood.marginal.correlated import CorrelatedLikelihood
from bayes_psem.likelihood.marginal.fixed import FixedLikelihood
from bayes_psem.likelihood.marginal.gaussian import GaussianProfile
from bayes_psem.likelihood.marginal.joined import JoinedLikelihood
from bayes_psem.likelihood.marginal.laplace import LaplaceLikelihood
from bayes_psem.likelihood.marginal.mixture import MixtureLikelihood
from bayes_psem.likelihood.marginal.moments import by_moments
from bayes_psem.likelihood.marginal.propagation import PropagatedLikelihood
from bayes_psem.likelihood.marginal.quadrature import QuadratureLikelihood, points_for
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.prior.penalty import Penalised, PenaltyTerm
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.diagnosis import diagnose, split_information
from bayes_psem.likelihood.search.starts import Start
from bayes_psem.numerics import Array
from bayes_psem.numerics.optimise import Held, Maximum, Objective, maximise
from bayes_psem.numerics.polar import polar

_SADDLE = -1e-2
"""Information below this, in any direction, marks a saddle."""
_ENOUGH = 5e-4
"""The gain at which to leave a curve's ridge, where only the log-likelihood is wanted."""
_SMALL = 0.03
"""A random effect's standard deviation, in its channel's units, that may really be zero."""


Mixed = (
    LaplaceLikelihood
    | QuadratureLikelihood
    | PropagatedLikelihood
    | CorrelatedLikelihood
    | JoinedLikelihood
)


def marginal_likelihood(at: Coordinates) -> Objective:
    """The log-likelihood in all coordinates, with any random effects integrated out."""
    if at.district.correlated or at.district.random:
        return mixed_likelihood(at)
    if (form := at.district.form) and form.owner is not None:
        return MixtureLikelihood(at)
    return (form and by_moments(at)) or FixedLikelihood(at)


def mixed_likelihood(at: Coordinates) -> Mixed:
    """The same, for a district whose rows are not independent."""
    if at.district.correlation:
        return CorrelatedLikelihood(at)
    if at.district.correlated:
        return JoinedLikelihood(at, marginal_likelihood)
    if at.district.points == 1:
        return LaplaceLikelihood(at)
    return QuadratureLikelihood(at) if points_for(at.district) else PropagatedLikelihood(at)


def _search_low_rank(objective: Objective, at: Coordinates, peak: Maximum, kept: Array) -> Maximum:
    """Search again where a term's covariance has shrunk to rank one or to zero.

    Near a variance of zero the angles are flat, so a search may neither settle nor see a way up.
    With the effects held perfectly correlated, the covariance is s s' for signed deviations s.
    Zero is then an ordinary peak if no covariance does better, and otherwise a saddle.
    """
    district, full = at.district, np.zeros(at.size)
    full[kept] = peak.x
    theta, units, angles = at.theta(full), np.linalg.norm(at.basis, axis=1), list[int]()
    for term in (term for term in district.random if term.cor.size):
        for sd, cor, root in zip(term.sd, term.cor, term.centred_root(theta), strict=True):
            if district.source[[*sd, *cor]].min() < 0:
                continue
            axes, sizes, _ = np.linalg.svd(root / units[sd, None])
            small = _SMALL if peak.converged else 10 * _SMALL
            if sizes[1] < small and (not peak.converged or min(abs(theta[sd]) / units[sd]) < small):
                theta[sd] = units[sd] * (axes[:, 0] * sizes[0] if sizes[0] > small else 0.1)
                theta[cor] = np.pi / 2
                angles += [*district.source[cor]]
    if not angles:
        return peak
    held = Held(objective, at.locate(theta)[kept], ~np.isin(kept, angles))
    found = maximise(held, held.start)
    again = Maximum(held.whole(found.x), found.value, found.converged)
    if again.value > peak.value + 1e-6:
        full[kept] = again.x
        theta = at.theta(full)
        theta[np.isin(district.source, angles)] = 1.2
        freed = maximise(objective, at.locate(theta)[kept])
        again = freed if freed.converged and freed.value > again.value + 1e-7 else again
    return again if again.converged and again.value > peak.value - 1e-7 else peak


def _search(
    objective: Objective, at: Coordinates, x: Array, kept: Array, enough: float = 0.0
) -> Maximum:
    """Maximise over the `kept` coordinates, and end with no deviation negative."""
    peak = maximise(objective, x, enough=enough)
    district, full = at.district, np.zeros(at.size)
    if not (district.random and np.isfinite(peak.value)):
        return peak
    peak = _search_low_rank(objective, at, peak, kept)
    # The same covariances, with standard deviations positive and angles within a quarter turn.
    full[kept] = peak.x
    theta = at.theta(full)
    for term in district.random:
        theta[term.sd], theta[term.cor] = polar(term.centred_root(theta))
    x = at.locate(theta)[kept]
    if np.allclose(x, peak.x, rtol=0, atol=1e-9):
        return peak
    value = objective(x)[0]
    same = abs(value - peak.value) < 1e-7
    return Maximum(x, value, peak.converged) if same else maximise(objective, x)


def _off_saddle(
    objective: Objective, at: Coordinates, peak: Maximum, kept: Array, information: Array
) -> Maximum | None:
    """If `peak` is a saddle, the better of it and of a search along its upward curve."""
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    if not (peak.converged and len(values) and values[0] < _SADDLE):
        return None
    again = _search(objective, at, peak.x + 0.2 * vectors[:, 0], kept)
    return again if again.value > peak.value else peak


def maximise_likelihood(
    district: District,
    start: Start,
    with_errors: bool = True,
    penalty: PenaltyTerm | None = None,
    at: Coordinates | None = None,
) -> Optimum:
    """The general solver. Without `with_errors`, the information is skipped and `root` is empty.

    `at` replaces the usual coordinates around `start`.
    """
    at = at or Coordinates(district, start.theta, start.units)
    likelihood, everything = marginal_likelihood(at), np.arange(at.size)
    x, curved = np.zeros(at.size), any(margin.curve for margin in district.margins)
    for stage in penalty.stages() if penalty else [None]:
        objective: Objective = Penalised(likelihood, at, stage) if stage else likelihood
        peak = _search(objective, at, x, everything, _ENOUGH * (curved and not with_errors))
        x = peak.x
    root = flat = np.zeros((at.size, 0))
    valid = bool(np.isfinite(peak.value))
    if with_errors and valid:
        information = objective.information(peak.x)
        if higher := _off_saddle(objective, at, peak, everything, information):
            peak, information = higher, objective.information(higher.x)
        root, flat = split_information(information)
    found = _diagnosed(at, peak, root, flat, penalty)
    if district.random and valid and isinstance(likelihood, Mixed):
        effects, sds = likelihood.effects(peak.x)
        found = replace(found, effects=effects, effect_sds=sds)
    if penalty:
        return replace(found, loglik=likelihood(peak.x)[0], method="map")
    return with_residual_df(found)


def _diagnosed(
    at: Coordinates, peak: Maximum, root: Array, flat: Array, penalty: PenaltyTerm | None = None
) -> Optimum:
    """The optimum at `peak`, with its notes and failure. `root` and `flat` are directions in x."""
    theta = at.theta(peak.x)
    found = diagnose(at, theta, flat, peak.converged)
    if penalty:
        penalty.note_bounds(theta, found)
    root = at.basis @ root
    return Optimum(at.district, theta, root, peak.value, converged=peak.converged, **vars(found))


def with_residual_df(optimum: Optimum) -> Optimum:
    """Give a lone Gaussian curve the small-sample correction that `lm` gives a line."""
    district = optimum.district
    margin = district.margins[0]
    if len(district.margins) > 1 or district.random or not margin.family.normal:
        return optimum
    index = np.concatenate([district.channels[c].index for c in margin.mean_channels])
    df = district.rows.count - len(set(district.source[index]) - {-1})
    df += 0 if optimum.shrunk is None else optimum.shrunk[index].sum()
    root = optimum.root.copy()
    root[index] *= np.sqrt(district.rows.count / df)
    return replace(optimum, root=root, df_residual=df, covariance_slopes=None)


def maximise_profile(
    district: District,
    start: Start,
    restricted: bool = False,
    with_errors: bool = True,
    kind: type[GaussianProfile] = GaussianProfile,
) -> Optimum:
    """The solver for linear Gaussian districts, which searches only their variances."""
    at = Coordinates(district, start.theta, start.units)
    profile, method = kind(at, restricted), "reml" if restricted else "ml"
    kept, profile.with_errors = profile.variance, with_errors
    peak = _search(profile, at, np.zeros(len(kept)), kept)
    root = flat = np.zeros((at.size, 0))
    if not np.isfinite(profile(peak.x)[0]):
        failure = diagnose(at, at.origin, flat, False).failure
        empty = at.basis @ root
        return Optimum(
            district, at.origin, empty, -np.inf, method, failure=failure, converged=False
        )
    covariance_slopes = None
    if with_errors:
        information, by_x, by_covariance = profile.sensitivities(peak.x)
        if higher := _off_saddle(profile, at, peak, kept, information):
            peak = higher
            information, by_x, by_covariance = profile.sensitivities(peak.x)
        spread, loose = split_information(information)
        flat, root = by_x.T @ loose, np.zeros((at.size, at.size))
        # As a correlation runs off, rounding can leave this covariance with no Cholesky factor.
        sizes, axes = np.linalg.eigh(profile.solution.covariance)
        root[np.ix_(profile.mean, profile.mean)] = axes * np.sqrt(np.maximum(sizes, 0))
        root[:, kept] = by_x.T @ spread
        if len(district.margins) == 1 and not district.dynamic:
            # As in lme4, the coefficients' covariance takes the variances as known.
            root[np.ix_(profile.mean, kept)] = flat[profile.mean] = 0.0
        if len(district.margins) == 1 or restricted:
            basis = at.basis[:, profile.mean]
            covariance_slopes = basis @ np.einsum("vk,vij->kij", spread, by_covariance) @ basis.T
    found = _diagnosed(at, replace(peak, x=profile.solution.x), root, flat)
    effects, sds = profile.effects()
    return replace(
        found, method=method, effects=effects, effect_sds=sds, covariance_slopes=covariance_slopes
    )


def maximise_whitened(district: District, start: Start, with_errors: bool = True) -> Optimum:
    """For several linear Gaussian responses whose rows have known correlations, by ML.

    They are whitened once. Where there is anything to tell, the general solver finds the words.
    """
    white, added = Whitening(district, start.units).at(start.theta)
    found = maximise_profile(white, start, False, with_errors)
    if found.failure or found.notes:
        return maximise_likelihood(district, start, with_errors)
    return replace(found, district=district, loglik=found.loglik + added)
