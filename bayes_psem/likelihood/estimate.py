"""Find a district's optimum by the method that is asked for.

This module chooses what to maximise, and from which starts: the likelihood, its limit under
separation, a penalised likelihood for smooths, or the posterior. Each search without a penalty then
goes through the table in `solvers.py`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_psem import parallel, progress
from bayes_psem.compiler.district import District
from bayes_psem.compiler.integration import spare_nuggets, with_points
from bayes_psem.compiler.parameters import Key, Parameter
from bayes_psem.errors import FitError
from bayes_psem.families.base import Extra
from bayes_psem.likelihood.hidden import search as hidden_search
from bayes_psem.likelihood.infinite.thresholds import separation_of
from bayes_psem.likelihood.laplace_error import accurately
from bayes_psem.likelihood.marginal.gaussian import is_linear_gaussian
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.prior.defaults import PriorChoices, as_priors_read, priors_for
from bayes_psem.likelihood.prior.penalty import Penalty
from bayes_psem.likelihood.search.diagnosis import end_note, free_correlations
from bayes_psem.likelihood.search.least_squares import ordinary_least_squares
from bayes_psem.likelihood.search.maximum import maximise_likelihood, with_residual_df
from bayes_psem.likelihood.search.peaks import highest
from bayes_psem.likelihood.search.ridges import spans_the_map
from bayes_psem.likelihood.search.starts import Start, find_start, start_dependence
from bayes_psem.likelihood.search.two_stage import fit_margins, two_stage
from bayes_psem.likelihood.smooths.penalised_fit import fit_smooths
from bayes_psem.likelihood.solvers import solve, solver_for
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array

METHODS = ("ml", "map", "reml", "ifm")


def estimate(
    district: District,
    method: str = "ml",
    *,
    priors: PriorChoices | None = None,
    known: Mapping[Key, float] | None = None,
    with_errors: bool = True,
    fall_back: bool = False,
) -> Optimum:
    """The optimum, whose `failure` the caller must look at.

    `known` starts from a smaller model's optimum. `fall_back` allows IFM where the joint optimum
    cannot be found. Without `with_errors`, the information may be skipped. REML applies to linear
    Gaussian districts, and the others get ML.
    """
    task = progress.task(f"fitting {district.name}")
    with np.errstate(all="ignore"), task, parallel.threads_for(district.work):
        if district.hidden:
            chosen = (priors or {}) if method == "map" else None
            return hidden_search.estimate(district, chosen, known, with_errors)
        if method != "map" and solver_for(district) == "least squares":
            return ordinary_least_squares(district, method == "reml")  # it needs no start
        start = find_start(district, known)
        if method == "map":
            return posterior_mode(Penalty(priors_for(district, start, priors or {})), start)
        if separation := separation_of(district):
            district, start = separation.limit, separation.start(start)
        if district.smooths:
            found = _with_smooths(district, start, method, known or {})
        elif method == "ifm" and district.joints:
            found = two_stage(fit_margins(district, start, with_errors), start.units, with_errors)
        else:
            found = _joint(district, start, method == "reml", known is not None, with_errors)
            if found.failure and (spare := spare_nuggets(district)):
                found = _one_source_of_noise(found, start, spare, with_errors)
            found = _finished(found, start, with_errors, fall_back)
        if separation is None:
            return found
        theta = separation.to_limit(found.theta, found.effects)
    found = replace(found, theta=theta, notes=(*separation.notes(), *found.notes))
    return replace(found, district=separation.district, separation=separation)


def _one_source_of_noise(
    failed: Optimum, start: Start, spare: dict[int, float], with_errors: bool
) -> Optimum:
    """The optimum without the `spare` nuggets, or else without the dispersion that ran off."""
    district, parameters = failed.district, failed.district.parameters
    moved = failed.theta - start.theta
    gone = {
        i: start.theta[i] + 5 * np.sign(moved[i])
        for i, p in enumerate(parameters)
        if p.link.name == "log" and abs(moved[i]) > 5 and district.source[i] >= 0
        if any(i in channel.index for channel in district.channels)
    }
    for ends in filter(None, (spare, gone)):
        theta = start.theta.copy()
        theta[list(ends)] = list(ends.values())
        held = district.holding_only(theta, ends)
        found = _joint(held, Start(theta, start.units), False, False, with_errors)
        if not found.failure:
            notes = (*(_held_note(parameters[i], theta[i]) for i in ends), *found.notes)
            unsettled = (*found.unsettled, *ends)
            return replace(found, district=district, unsettled=unsettled, notes=notes)
    return failed


def _held_note(parameter: Parameter, value: float) -> Note:
    text = (
        f"'{parameter}' is held at {round(float(parameter.link.inverse(value)), 3):.3g}. With one "
        "row at each point, the data cannot tell a point's own variance from the family's "
        "dispersion, so only one of the two is estimated."
    )
    return Note(Kind.FALLBACK, str(parameter), text)


def _finished(optimum: Optimum, start: Start, with_errors: bool, fall_back: bool) -> Optimum:
    """The joint optimum as it is reported, or IFM's in its place."""
    district = optimum.district
    optimum = _at_the_ends(optimum, start, with_errors) if district.joints else optimum
    if (
        fall_back
        and district.joints
        and not (optimum.converged or optimum.failed_by(Kind.RUNS_OFF))
    ):
        second = two_stage(fit_margins(district, start, with_errors), start.units, with_errors)
        return optimum if second.failure else second
    return _unbiased_errors(optimum) if with_errors else optimum


def _at_the_ends(optimum: Optimum, start: Start, with_errors: bool) -> Optimum:
    """Hold each dispersion that has run off at its end, if the fit is as good there.

    On the way there a copula's scores lose so many digits that the information is spoiled.
    """
    district, theta, ends = optimum.district, optimum.theta.copy(), dict[int, Extra]()
    for channel in district.channels:
        for i in map(int, channel.index):
            extra, free = channel.extra, district.source[i] >= 0
            lone = free and not district.parameters[i].is_coefficient
            if lone and extra and extra.runaway and extra.beyond(theta[i]) > 0:
                theta[i], ends[i] = extra.runaway[1], extra
    if not ends or not np.isfinite(optimum.loglik):
        return optimum
    held = district.holding_only(theta, ends)
    found = solve(held, Start(theta, start.units), with_errors=with_errors)
    if not found.converged or found.loglik < optimum.loglik - 1e-5:
        return optimum
    notes = (*found.notes, *(end_note(district.parameters[i], e) for i, e in ends.items()))
    return replace(found, district=district, unsettled=(*found.unsettled, *ends), notes=notes)


def best_estimate(
    district: District,
    method: str = "ml",
    priors: PriorChoices | None = None,
    with_errors: bool = True,
    fall_back: bool = False,
) -> Optimum:
    """As `estimate`, with an accurate likelihood in place of Laplace's where that matters."""
    fit = partial(
        estimate, method=method, priors=priors, with_errors=with_errors, fall_back=fall_back
    )
    return accurately(fit(district), fit)


def _checked(
    method: str, priors: PriorChoices, with_errors: bool, measure: bool, district: District
) -> Optimum:
    find = best_estimate if measure else estimate
    optimum = find(
        district, method, priors=priors, with_errors=with_errors, fall_back=method != "map"
    )
    if optimum.failure and (with_errors or not optimum.converged):
        raise FitError(str(optimum.failure))
    return optimum


def estimate_all(
    districts: Sequence[District],
    method: str,
    priors: PriorChoices,
    with_errors: bool = True,
    workers: parallel.Workers = None,
    measure: bool = False,
    done: Mapping[tuple[str, ...], Optimum] | None = None,
) -> list[Optimum]:
    """Every district's optimum, or a `FitError` for the first that has none.

    With `measure`, each is its `best_estimate`. Those in `done` are taken as they are.
    """
    if method == "map":
        districts = [as_priors_read(district, priors) for district in districts]
    job = partial(_checked, method, priors, with_errors, measure)
    found = dict(done or {})
    left = [district for district in districts if district.nodes not in found]
    new = parallel.run(job, left, workers, "districts")
    found |= {district.nodes: one for district, one in zip(left, new, strict=True)}
    pairs = ((found[district.nodes], district) for district in districts)
    return [replace(one, district=with_points(own, one.district.points)) for one, own in pairs]


def on_equal_terms(optima: Sequence[Optimum], larger: Sequence[District]) -> list[Optimum]:
    """The optima, each with the quadrature of the larger district that it is compared with."""
    points = {node: district.points for district in larger for node in district.nodes}
    found = []
    for optimum in optima:
        district = optimum.district
        same = with_points(district, max(points.get(node, 1) for node in district.nodes))
        if district.points == 1 < same.points and optimum.method == "ml":
            optimum = estimate(same, known=optimum.by_key, with_errors=False)
            if not optimum.converged:
                raise FitError(str(optimum.failure))
        found.append(optimum)
    return found


def _with_smooths(
    district: District, start: Start, method: str, known: Mapping[Key, float]
) -> Optimum:
    """A model that starts from another keeps its smoothness, so that the two are nested."""
    tune = any(district.parameters[smooth.sd].key not in known for smooth in district.smooths)
    if method == "ifm" and district.joints:
        free = np.array([p.kind != "dependence" for p in district.parameters])
        margins = fit_smooths(replace(district.holding(start.theta, free), joints=()), start, None)
        second = two_stage(replace(margins, district=district), start.units, True)
        return replace(second, shrunk=margins.shrunk, unused=margins.unused)
    if district.joints and tune:
        start = Start(start_dependence(district, start.theta, []), start.units)
    return with_residual_df(fit_smooths(district, start, None, tune))


def posterior_mode(penalty: Penalty, start: Start, with_errors: bool = True) -> Optimum:
    """The peak of the marginal likelihood times the prior."""
    district, theta = penalty.priors.district, start.theta
    if district.hidden:
        return hidden_search.maximise(district, start, with_errors, penalty)
    if district.joints:
        theta = start_dependence(district, theta, [])
    if district.smooths:
        return fit_smooths(district, Start(theta, start.units), penalty)
    start = Start(penalty.inside(theta), start.units)
    return maximise_likelihood(district, start, with_errors, penalty)


def _joint(
    district: District, start: Start, restricted: bool, warm: bool, with_errors: bool
) -> Optimum:
    """The best of a few searches. A `warm` start comes from a smaller model's optimum."""
    if not district.joints:
        if not warm:
            return highest(district, start, restricted, with_errors)
        if restricted and district.coarse and spans_the_map(district, start.theta):
            start = find_start(district, solve(district.coarse, start, True, False).by_key)
        optimum = solve(district, start, restricted, with_errors)
        if optimum.converged:
            return optimum
        return solve(district, find_start(district), restricted, with_errors)
    theta, effects = start.theta, []
    tries: list[Optimum] = []
    if not warm and solver_for(district) == "general":
        margins = fit_margins(district, start, with_errors=False)
        if margins.converged:
            # A margin's boundary may not be the joint one's, and a search cannot leave it.
            theta, effects = _off_boundaries(margins, start), margins.effects
    # With a '~~' between an ancestor and its descendant, the peak can lie beyond an infinite
    # slope. Starting from the opposite dependence reaches it from the other side.
    for sign in (0, 1, -1) if warm else (1, -1):
        begin = start_dependence(district, theta, effects, sign) if sign else theta
        if sign < 0:
            begin = np.where(free_correlations(district), -0.6 * np.sign(tries[-1].theta), begin)
        tries.append(solve(district, Start(begin, start.units), restricted, with_errors))
        if tries[-1].converged and not tries[-1].failed_by(Kind.RUNS_OFF):
            break
    return max(tries, key=lambda optimum: optimum.loglik + 1e-6 * optimum.converged)


def _off_boundaries(margins: Optimum, start: Start) -> Array:
    """The margins' estimates, with deviations and dispersions drawn back towards `start`."""
    theta = margins.theta.copy()
    for i, parameter in enumerate(margins.district.parameters):
        if parameter.link.name == "fold":
            theta[i] = max(theta[i], 0.2 * start.theta[i])
        elif parameter.link.name == "log":
            theta[i] = min(theta[i], start.theta[i] + 4)
    return np.where(margins.district.source >= 0, theta, start.theta)


def _unbiased_errors(optimum: Optimum) -> Optimum:
    """A lone Gaussian equation takes its errors from REML, which gives `lm`'s in free groups."""
    district = optimum.district
    lone = len(district.margins) == 1 and not district.random and is_linear_gaussian(district)
    if not lone or optimum.method != "ml" or optimum.failure:
        return optimum
    if district.correlation:
        return with_residual_df(optimum)  # as gls does
    restricted = solve(district, find_start(district, optimum.by_key), restricted=True)
    if restricted.failure:
        return optimum
    index, root = district.channels[0].index, optimum.root.copy()
    root[index] = restricted.root[index]
    return replace(optimum, root=root, covariance_slopes=restricted.covariance_slopes)
