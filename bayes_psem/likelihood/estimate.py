"""Find a district's optimum by the quickest route that suits it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_psem import parallel
from bayes_psem.compiler.district import District
from bayes_psem.compiler.parameters import Key
from bayes_psem.errors import FitError
from bayes_psem.families.base import Extra
from bayes_psem.likelihood.infinite.separation import Separation
from bayes_psem.likelihood.infinite.thresholds import separation_of
from bayes_psem.likelihood.marginal.gaussian import is_linear_gaussian
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.prior.defaults import PriorChoices, as_priors_read, priors_for
from bayes_psem.likelihood.prior.penalty import Penalty
from bayes_psem.likelihood.search.findings import end_note
from bayes_psem.likelihood.search.least_squares import is_ordinary, ordinary
from bayes_psem.likelihood.search.maximum import as_lm, climb
from bayes_psem.likelihood.search.starts import Start, find_start, start_dependence
from bayes_psem.likelihood.search.two_stage import fit_margins, two_stage
from bayes_psem.likelihood.smooths.penalised_fit import smoothed

METHODS = ("ml", "map", "reml", "ifm")


def estimate(
    district: District,
    method: str = "ml",
    *,
    priors: PriorChoices | None = None,
    known: Mapping[Key, float] | None = None,
    measure: bool = True,
    fall_back: bool = False,
) -> Optimum:
    """The optimum, whose `failure` the caller must look at.

    `known` starts from a smaller model's optimum. `fall_back` allows IFM where the joint optimum
    cannot be found. REML applies to linear Gaussian districts, and the others get ML.
    """
    with np.errstate(all="ignore"):
        if method != "map" and is_ordinary(district):
            return ordinary(district, method == "reml")
        start = find_start(district, known)
        if method == "map":
            return posterior_mode(Penalty(priors_for(district, start, priors or {})), start)
        if (separation := separation_of(district)) is None:
            return _maximum(district, start, method, known, measure, fall_back)
        found = _maximum(
            separation.limit, separation.start(start), method, known, measure, fall_back
        )
        return _at_the_limit(found, separation)


def _maximum(
    district: District,
    start: Start,
    method: str,
    known: Mapping[Key, float] | None,
    measure: bool,
    fall_back: bool,
) -> Optimum:
    """The peak of a likelihood that has one."""
    if district.smooths:
        return _with_smooths(district, start, method, known or {})
    if method == "ifm" and district.joints:
        return two_stage(fit_margins(district, start, measure), start.units, measure)
    optimum = _joint(district, start, method == "reml", known is not None, measure)
    optimum = _at_the_ends(optimum, start, measure) if district.joints else optimum
    if fall_back and district.joints and not (optimum.bounded or "runs to" in str(optimum.failure)):
        second = two_stage(fit_margins(district, start, measure), start.units, measure)
        return optimum if second.failure else second
    return _unbiased_errors(optimum) if measure else optimum


def _at_the_ends(optimum: Optimum, start: Start, measure: bool) -> Optimum:
    """Hold each dispersion that has run off at its end, if the fit is as good there.

    On the way there a copula's scores lose so many digits that the information is spoiled.
    """
    district, theta, ends = optimum.district, optimum.theta.copy(), dict[int, Extra]()
    for channel in district.channels:
        for i in map(int, channel.index):
            extra, free = channel.extra, district.source[i] >= 0
            lone = free and not district.parameters[i].is_coefficient
            if lone and extra and extra.runaway and theta[i] > extra.runaway[0]:
                theta[i], ends[i] = extra.runaway[1], extra
    if not ends or not np.isfinite(optimum.loglik):
        return optimum
    held = district.holding(theta, ~np.isin(np.arange(len(theta)), list(ends)))
    found = climb(held, Start(theta, start.units), measure=measure)
    if not found.bounded or found.loglik < optimum.loglik - 1e-5:
        return optimum
    notes = (*found.notes, *(end_note(district.parameters[i], e) for i, e in ends.items()))
    return replace(found, district=district, unsettled=(*found.unsettled, *ends), notes=notes)


def _at_the_limit(found: Optimum, separation: Separation) -> Optimum:
    """The limit's optimum, as that of the district itself."""
    return replace(
        found,
        district=separation.district,
        theta=separation.far(found.theta, found.effects),
        notes=(*separation.warnings(), *found.notes),
        separation=separation,
    )


def _sound(method: str, priors: PriorChoices, measure: bool, district: District) -> Optimum:
    optimum = estimate(district, method, priors=priors, measure=measure, fall_back=method != "map")
    if optimum.failure and (measure or not optimum.bounded):
        raise FitError(optimum.failure)
    return optimum


def estimate_all(
    districts: Sequence[District],
    method: str,
    priors: PriorChoices,
    measure: bool = True,
    workers: Any = None,
) -> list[Optimum]:
    """Every district's optimum, or a `FitError` for the first that has none."""
    if method == "map":
        districts = [as_priors_read(district, priors) for district in districts]
    found = parallel.run(partial(_sound, method, priors, measure), districts, workers)
    return [
        replace(optimum, district=district)
        for optimum, district in zip(found, districts, strict=True)
    ]


def _with_smooths(
    district: District, start: Start, method: str, known: Mapping[Key, float]
) -> Optimum:
    """A model that starts from another keeps its smoothness, so that the two are nested."""
    tune = any(district.parameters[smooth.sd].key not in known for smooth in district.smooths)
    if method == "ifm" and district.joints:
        free = np.array([p.kind != "dependence" for p in district.parameters])
        margins = smoothed(replace(district.holding(start.theta, free), joints=()), start, None)
        second = two_stage(replace(margins, district=district), start.units, True)
        return replace(second, shrunk=margins.shrunk, unused=margins.unused)
    if district.joints and tune:
        start = Start(start_dependence(district, start.theta, []), start.units)
    return as_lm(smoothed(district, start, None, tune))


def posterior_mode(penalty: Penalty, start: Start, measure: bool = True) -> Optimum:
    """The peak of the marginal likelihood times the prior."""
    district, theta = penalty.priors.district, start.theta
    if district.joints:
        theta = start_dependence(district, theta, [])
    if district.smooths:
        return smoothed(
            district,
            Start(theta, start.units),
            lambda held: replace(penalty, priors=penalty.priors.within(held)),
        )
    start = Start(penalty.inside(theta), start.units)
    return climb(district, start, penalty=penalty, measure=measure)


def _joint(
    district: District, start: Start, restricted: bool, warm: bool, measure: bool
) -> Optimum:
    if not district.joints:
        optimum = climb(district, start, restricted=restricted, measure=measure)
        if optimum.bounded or not warm:
            return optimum
        return climb(district, find_start(district), restricted=restricted, measure=measure)
    theta, effects = start.theta, []
    tries: list[Optimum] = []
    if not (warm or is_linear_gaussian(district)):
        margins = fit_margins(district, start, measure=False)
        if margins.bounded:
            # A margin's boundary may not be the joint one's, and a search cannot leave it.
            theta, effects = _off_boundaries(margins, start), margins.effects
    # With a '~~' between an ancestor and its descendant, the peak can lie beyond an infinite
    # slope. Starting from the opposite dependence reaches it from the other side.
    for sign in (0, 1, -1) if warm else (1, -1):
        begin = start_dependence(district, theta, effects, sign) if sign else theta
        if sign < 0:
            begin = np.where(_correlations(district), -0.6 * np.sign(tries[-1].theta), begin)
        tries.append(
            climb(district, Start(begin, start.units), restricted=restricted, measure=measure)
        )
        if tries[-1].bounded and "runs to" not in str(tries[-1].failure):
            break
    return max(tries, key=lambda optimum: optimum.loglik + 1e-6 * optimum.bounded)


def _correlations(district: District) -> np.ndarray:
    return np.array(
        [(p.link.name, p.kind) == ("atanh", "dependence") for p in district.parameters]
    ) & (district.source >= 0)


def _off_boundaries(margins: Optimum, start: Start) -> np.ndarray:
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
        return as_lm(optimum)  # as gls does
    restricted = climb(district, find_start(district, optimum.by_key), restricted=True)
    if restricted.failure:
        return optimum
    index, root = district.channels[0].index, optimum.root.copy()
    root[index] = restricted.root[index]
    return replace(optimum, root=root, wobble=restricted.wobble)
