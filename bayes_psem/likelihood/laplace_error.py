"""Measure the error of Laplace's method, and switch to an accurate likelihood where it matters.

It matters if a coefficient moves by over half its standard error, or a standard deviation by over a
whole one. Three steps of rising cost find that out.

1. A level whose effect has the conditional variance v on a log or logit scale, and the reliability
   h = 1 - v / sd², adds an error of order v h to the log-likelihood, and information of order h² on
   its sd. So the estimates move by a multiple of Σ v h / sqrt(Σ h²) standard errors (`_exposure`).
2. One Newton step, with the difference between the two gradients, predicts the moves.
3. The accurate fit gives them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.integration import is_approximated, nuggets, sd_limits, with_points
from bayes_psem.errors import PsemError, listed
from bayes_psem.likelihood.marginal.propagation import PropagatedLikelihood
from bayes_psem.likelihood.marginal.quadrature import QuadratureLikelihood, points_for
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.starts import find_start
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array

POINTS, MORE_POINTS = 25, 75
_SAFE = 2.0
"""The exposure below which nothing is measured. In simulations, moves were under a fifth of it."""
_NEAR = 0.75
"""The predicted move, as a share of one that matters, above which the accurate fit is made."""


def _exposure(optimum: Optimum) -> float:
    district, worst = optimum.district, 0.0
    plain = {m.channels["mu"] for m in district.margins if m.link.name in ("identity", "inverse")}
    plain -= {m.channels["mu"] for m in district.margins if m.family.discrete}
    plain |= {c for m in district.margins if m.least_squares for c in m.mean_channels}
    for term, spreads in zip(district.random, optimum.effect_sds, strict=True):
        prior = np.sum(term.root(optimum.theta)[term.stratum] ** 2, axis=-1)
        reliability = np.clip(1 - spreads**2 / np.maximum(prior, 1e-300), 0, 1) * (prior > 0)
        for j in (j for j, effect in enumerate(term.effects) if effect.channel not in plain):
            # Centred, since an intercept at a far origin is uncertain however much the rows say.
            total = np.mean(term.centred_z[j] ** 2) * optimum.theta[term.sd[term.stratum, j]] ** 2
            h = reliability[:, j]
            worst += np.sum(total * (1 - h) * h) / np.sqrt(np.sum(h**2) + 1e-300)
    return float(worst)


def is_exposed(optimum: Optimum) -> bool:
    """Whether it is by Laplace's method, and its rows say so little that the error might matter."""
    district = optimum.district
    if (
        district.points > 1
        or district.hidden
        or not (is_approximated(district) and optimum.effects)
    ):
        return False
    return bool(optimum.failure and district.structures) or not _exposure(optimum) < _SAFE


def _moves(district: District, before: Array, after: Array, errors: Array) -> Array:
    """Each parameter's change, as a share of the change that matters."""
    allowed = [
        0.5 if p.is_coefficient else 1.0 if p.link.name == "fold" else np.inf
        for p in district.parameters
    ]
    change = np.abs(district.natural(after) - district.natural(before))
    known = (errors > 0) & (district.source >= 0)
    return np.where(known, change / np.where(known, errors, 1.0) / allowed, 0.0)


def _around(district: District, theta: Array) -> Coordinates:
    return Coordinates(district, theta, find_start(district).units)


def _is_wide(optimum: Optimum) -> bool:
    """Whether a deviation may be running off."""
    limits = sd_limits(replace(optimum.district, points=POINTS))
    return any(abs(optimum.theta[i]) > most / 2 for i, most in limits.items())


def _is_a_good_start(optimum: Optimum) -> bool:
    """Whether it is an ordinary peak, of a likelihood that is unlikely to have several."""
    district = optimum.district
    if optimum.method != "ml" or optimum.failure or optimum.unsettled or optimum.separation:
        return False
    curved = district.smooths or any(margin.curve for margin in district.margins)
    return not (curved or district.structures or district.joints or _is_wide(optimum))


def _may_matter(optimum: Optimum) -> bool:
    """Whether one step towards the accurate optimum leaves the question open."""
    district = replace(optimum.district, points=15)
    if district.correlated:
        return True
    at = _around(district, optimum.theta)
    accurate = QuadratureLikelihood(at) if points_for(district) else PropagatedLikelihood(at, True)
    (value, slopes), (rough, own) = (f(np.zeros(at.size)) for f in (accurate, accurate.laplace))
    if _is_wide(optimum) or not np.isfinite(value + rough):
        return True
    first = district.representative
    step = optimum.root @ (np.linalg.solve(at.basis[first].T, slopes - own) @ optimum.root[first])
    return bool(_moves(district, optimum.theta, optimum.theta + step, optimum.errors).max() > _NEAR)


def _accurate_fit(district: District, fit: Callable[[District], Optimum]) -> Optimum:
    """With as many points as it takes for more to change nothing."""
    found = fit(with_points(district, POINTS))
    more = with_points(district, MORE_POINTS)
    if not found.failure and points_for(more) > POINTS and not district.correlated:
        at = _around(more, found.theta)
        if not abs(QuadratureLikelihood(at)(np.zeros(at.size))[0] - found.loglik) < 0.01:
            return fit(more)
    return found


def method_of(district: District) -> str:
    """How an accurate likelihood is found, in words."""
    if points := points_for(district):
        return f"adaptive quadrature on {points} points"
    return "expectation propagation"


def method_notes(before: District, found: Optimum) -> list[Note]:
    """What an accurate fit holds fixed, and how far importance sampling bears it out."""
    notes, district = [], found.district
    for p in (before.parameters[i] for i in nuggets(before)):
        why = (
            "With one observed category at each point, variance that a point does not share "
            "cannot be told from the link's own."
        )
        value = p.link.inverse(found.theta[before.parameters.index(p)])
        text, plural = (f"{own} held at {value:.0f}. {why}" for own in (f"'{p}' is", "{} are"))
        notes.append(Note(Kind.CONVENTION, str(p), text, plural))
    if district.points > 1 and not (points_for(district) or district.correlated):
        with np.errstate(all="ignore"):
            at = _around(district, found.theta)
            error, spread = PropagatedLikelihood(at).sampled_error(np.zeros(at.size))
        if spread < 0.3 and abs(error) > 0.25 + 3 * spread:
            text = (
                f"Importance sampling puts the log-likelihood of {listed(district.nodes)} "
                f"{abs(error):.1f} {'higher' if error > 0 else 'lower'} than expectation "
                "propagation does, so its estimates are approximate too. sample() is exact."
            )
            notes.append(Note(Kind.OTHER, district.name, text))
    return notes


def _switch_note(optimum: Optimum, found: Optimum, worst: int | None) -> Note:
    district, method = optimum.district, method_of(found.district)
    example = "It has no optimum."
    if worst is not None:
        rough, right = (district.natural(own.theta)[worst] for own in (optimum, found))
        example = f"It puts '{district.parameters[worst]}' at {rough:.3g}, in place of {right:.3g}."
    text = (
        f"The rows say little about each random effect of {listed(district.nodes)}, so Laplace's "
        f"method, which glmer and glmmTMB use, is not accurate. {example} The likelihood is by "
        f"{method} instead, in every fit that is compared with this one."
    )
    return Note(Kind.FALLBACK, district.name, text)


def accurately(optimum: Optimum, fit: Callable[..., Optimum]) -> Optimum:
    """Laplace's `optimum`, or the accurate one if that differs enough. `fit` is as `estimate`."""
    district = optimum.district
    with np.errstate(all="ignore"):
        if not is_exposed(optimum) or not (optimum.failure or _may_matter(optimum)):
            return optimum
        known = optimum.by_key if _is_a_good_start(optimum) else None
        try:
            found = _accurate_fit(district, partial(fit, known=known))
        except PsemError as error:
            found = replace(optimum, failure=Note(Kind.NO_CONVERGENCE, district.name, str(error)))
    if found.failure:
        text = (
            f"Laplace's method may be far off for {listed(district.nodes)}, and no optimum of the "
            "accurate likelihood was found. Check the estimates against sample()."
        )
        return replace(
            optimum, notes=(Note(Kind.NO_CONVERGENCE, district.name, text), *optimum.notes)
        )
    worst = None
    if not optimum.failure:
        errors = np.fmin(optimum.errors, found.errors) * (optimum.ends == 0)
        moves = _moves(district, optimum.theta, found.theta, errors)
        # A deviation that has run off has so large an error that no move would count.
        for i, most in sd_limits(found.district).items():
            moves[i] = np.inf if abs(optimum.theta[i]) > 2 * most else moves[i]
        if moves[worst := int(moves.argmax())] <= 1:
            return optimum
    notes = (_switch_note(optimum, found, worst), *method_notes(district, found), *found.notes)
    return replace(found, notes=notes)
