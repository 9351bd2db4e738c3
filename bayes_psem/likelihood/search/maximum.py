"""One search for a district's optimum from a given start, and the information there."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.likelihood.marginal.correlated import CorrelatedLikelihood, CorrelatedProfile
from bayes_psem.likelihood.marginal.fixed import FixedLikelihood
from bayes_psem.likelihood.marginal.gaussian import GaussianProfile, is_linear_gaussian
from bayes_psem.likelihood.marginal.laplace import LaplaceLikelihood
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.prior.penalty import AnyPenalty, Penalised
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.findings import diagnose, split_information
from bayes_psem.likelihood.search.starts import Start
from bayes_psem.numerics import Array
from bayes_psem.numerics.optimise import Held, Objective, Peak, maximise
from bayes_psem.numerics.polar import polar

_SADDLE = -1e-2
_ENOUGH = 5e-4
_SMALL = 0.03


def marginal_likelihood(
    at: Coordinates,
) -> FixedLikelihood | LaplaceLikelihood | CorrelatedLikelihood:
    """The log-likelihood in all coordinates, with any random effects integrated out."""
    if at.district.correlation or at.district.random:
        return mixed_likelihood(at)
    return FixedLikelihood(at)


def mixed_likelihood(at: Coordinates) -> LaplaceLikelihood | CorrelatedLikelihood:
    """The same, for a district whose rows are not independent."""
    return CorrelatedLikelihood(at) if at.district.correlation else LaplaceLikelihood(at)


def unfold(district: District, theta: Array) -> Array:
    """The same covariances, with standard deviations positive and angles within a quarter turn."""
    theta = theta.copy()
    for term in district.random:
        theta[term.sd], theta[term.cor] = polar(term.centred_root(theta))
    return district.fixed + district.selection @ theta[district.representative]


def _on_the_edge(objective: Objective, at: Coordinates, peak: Peak, kept: Array) -> Peak:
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
    again = Peak(held.whole(found.x), found.value, found.converged)
    if again.value > peak.value + 1e-6:
        full[kept] = again.x
        theta = at.theta(full)
        theta[np.isin(district.source, angles)] = 1.2
        freed = maximise(objective, at.locate(theta)[kept])
        again = freed if freed.converged and freed.value > again.value + 1e-7 else again
    return again if again.converged and again.value > peak.value - 1e-7 else peak


def _peak(
    objective: Objective, at: Coordinates, x: Array, kept: Array, enough: float = 0.0
) -> Peak:
    """Maximise over the `kept` coordinates, and end on the unfolded side."""
    peak = maximise(objective, x, enough=enough)
    if at.district.random and np.isfinite(peak.value):
        peak = _on_the_edge(objective, at, peak, kept)
        full = np.zeros(at.size)
        full[kept] = peak.x
        unfolded = at.locate(unfold(at.district, at.theta(full)))[kept]
        if not np.allclose(unfolded, peak.x, rtol=0, atol=1e-9):
            value = objective(unfolded)[0]
            same = abs(value - peak.value) < 1e-7
            return Peak(unfolded, value, peak.converged) if same else maximise(objective, unfolded)
    return peak


def _off_saddle(information: Array) -> Array | None:
    """A step along which the objective curves upward, if there is one."""
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    return 0.2 * vectors[:, 0] if len(values) and values[0] < _SADDLE else None


def climb(
    district: District,
    start: Start,
    *,
    restricted: bool = False,
    penalty: AnyPenalty | None = None,
    measure: bool = True,
    at: Coordinates | None = None,
) -> Optimum:
    """Search from `start`. Without `measure`, the information is skipped and `root` is empty.

    `at` replaces the usual coordinates around `start`.
    """
    at = at or Coordinates(district, start.theta, start.units)
    if penalty is None and is_linear_gaussian(district):
        profile = (CorrelatedProfile if district.correlation else GaussianProfile)(at, restricted)
        return _climb_gaussian(profile, measure)
    likelihood, everything = marginal_likelihood(at), np.arange(at.size)
    objective: Objective = likelihood
    x, curved = np.zeros(at.size), any(margin.curve for margin in district.margins)
    for stage in penalty.stages() if penalty else [None]:
        objective = Penalised(likelihood, at, stage) if stage else likelihood
        peak = _peak(objective, at, x, everything, _ENOUGH * (curved and not measure))
        x = peak.x
    root = flat = np.zeros((at.size, 0))
    valid = bool(np.isfinite(peak.value))
    if measure and valid:
        information = objective.information(peak.x)
        if peak.converged and (step := _off_saddle(information)) is not None:
            peak = max(peak, _peak(objective, at, peak.x + step, everything), key=lambda p: p.value)
            information = objective.information(peak.x)
        root, flat = split_information(information)
    theta = at.theta(peak.x)
    found = diagnose(at, theta, flat, peak.converged)
    if penalty:
        penalty.note_bounds(theta, found)
    mixed = bool(district.random) and valid
    effects, sds = likelihood.effects(peak.x) if mixed else ([], [])  # type: ignore[union-attr]
    optimum = Optimum(
        district,
        theta,
        at.basis @ root,
        likelihood(peak.x)[0] if penalty else peak.value,
        "map" if penalty else "ml",
        effects,
        sds,
        unsettled=tuple(found.unsettled),
        notes=tuple(found.notes),
        failure=found.failure,
        bounded=peak.converged,
    )
    return optimum if penalty else as_lm(optimum)


def as_lm(optimum: Optimum) -> Optimum:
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
    return replace(optimum, root=root, df_residual=df, wobble=None)


def _climb_gaussian(profile: GaussianProfile, measure: bool) -> Optimum:
    at, district, kept = profile.coordinates, profile.district, profile.variance
    peak = _peak(profile, at, np.zeros(len(kept)), kept)
    method = "reml" if profile.restricted else "ml"
    if not np.isfinite(profile(peak.x)[0]):
        failure = diagnose(at, at.origin, np.zeros((at.size, 0)), False).failure
        empty = np.zeros((len(at.origin), 0))
        return Optimum(district, at.origin, empty, -np.inf, method, failure=failure, bounded=False)
    root = flat = np.zeros((at.size, 0))
    wobble = None
    if measure:
        information, by_x, by_covariance = profile.sensitivities(peak.x)
        if peak.converged and (step := _off_saddle(information)) is not None:
            peak = max(peak, _peak(profile, at, peak.x + step, kept), key=lambda p: p.value)
            information, by_x, by_covariance = profile.sensitivities(peak.x)
        spread, loose = split_information(information)
        flat, root = by_x.T @ loose, np.zeros((at.size, at.size))
        root[np.ix_(profile.mean, profile.mean)] = np.linalg.cholesky(profile.solution.covariance)
        root[:, kept] = by_x.T @ spread
        if len(district.margins) == 1:
            # As in lme4, the coefficients' covariance takes the variances as known.
            root[np.ix_(profile.mean, kept)] = flat[profile.mean] = 0.0
            basis = at.basis[:, profile.mean]
            wobble = basis @ np.einsum("vk,vij->kij", spread, by_covariance) @ basis.T
    theta = at.theta(profile.solution.x)
    found = diagnose(at, theta, flat, peak.converged)
    effects, sds = profile.effects()
    return Optimum(
        district,
        theta,
        at.basis @ root,
        peak.value,
        method,
        effects,
        sds,
        wobble=wobble,
        unsettled=tuple(found.unsettled),
        notes=tuple(found.notes),
        failure=found.failure,
        bounded=peak.converged,
    )
