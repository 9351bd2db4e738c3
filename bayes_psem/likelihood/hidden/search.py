"""The optimum of a district with hidden values.

The start is the fit to the stand-ins. With a linear form, one search follows. Otherwise searches
alternate with new nodes until neither gains anything, and a finer rule then measures the error.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.forms import FLOOR, form_units, linear_form
from bayes_psem.compiler.parameters import Key
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.errors import listed
from bayes_psem.likelihood.hidden.mirrors import outgrown
from bayes_psem.likelihood.hidden.nodes import Nodes
from bayes_psem.likelihood.hidden.starts import free_errors, prepared, start_from_stand_ins
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.prior.defaults import PriorChoices, priors_for
from bayes_psem.likelihood.prior.penalty import Penalty
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.maximum import marginal_likelihood, maximise_likelihood
from bayes_psem.likelihood.search.starts import Start, find_start
from bayes_psem.likelihood.smooths.penalised_fit import fit_smooths
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array

_LEAST = 0.02
"""In units of a response's spread: the smallest error that a quadrature follows."""
_ERROR = 2e-4
"""For each row: what a finer rule may change in the log-likelihood."""
_LOST = (Kind.NOT_IDENTIFIED, Kind.NO_CONVERGENCE)


def form_at(
    district: District, theta: Array, effects: Sequence[Array], fineness: int = 1
) -> District:
    """The exact form, or else a quadrature that suits these parameters."""
    return linear_form(district) or Nodes(district, theta, effects).form(fineness)


def coordinates_at(district: District, theta: Array, effects: Sequence[Array]) -> Coordinates:
    """Coordinates around an optimum of any district, in which its likelihood can be taken."""
    if not district.hidden:
        return Coordinates(district, theta, find_start(district).units)
    form = form_at(district, theta, effects)
    return Coordinates(form, theta, form_units(form, prepared(district)[1].units))


class _Search:
    """Searches of one district, each of which starts where the last one ended."""

    def __init__(
        self, district: District, start: Start, penalty: Penalty | None, tune: bool
    ) -> None:
        self.district, self.units, self.penalty, self.tune = district, start.units, penalty, tune
        self.theta, self.effects = (
            penalty.inside(start.theta) if penalty else start.theta,
            list[Array](),
        )
        self.exact, self.errors = linear_form(district), free_errors(district)
        self.held: dict[int, float] = {}

    def _form(self, fineness: int) -> District:
        form = self.exact or Nodes(self.district, self.theta, self.effects).form(fineness)
        return form.holding_only(self.theta, self.held) if self.held else form

    def _once(self, form: District, with_errors: bool) -> Optimum:
        start = Start(self.theta, form_units(form, self.units))
        if form.smooths:
            return fit_smooths(form, start, self.penalty, self.tune)
        return maximise_likelihood(form, start, with_errors, self.penalty)

    def height(self, form: District) -> float:
        """The log-likelihood at the present parameters."""
        at = Coordinates(form, self.theta, form_units(form, self.units))
        return marginal_likelihood(at)(np.zeros(at.size))[0]

    def vanishing(self) -> dict[int, float]:
        """The errors that have all but reached 0, each with the value at which to hold it."""
        least, own = FLOOR if self.exact else _LEAST, self.errors.items()
        near = (i for i, (_, sd) in own if self.theta[i] < np.log(sd * max(least, 3e-3)))
        found = {i: np.log(least * self.errors[i][1]) for i in near if i not in self.held}
        return {} if self.penalty else found

    def _hold(self, ends: Mapping[int, float]) -> None:
        self.held = {**self.held, **ends}
        self.theta = self.theta.copy()
        self.theta[list(ends)] = list(ends.values())

    def settle(self, fineness: int, enough: float) -> Optimum:
        """Search until new nodes gain less than `enough`."""
        form, converged = self._form(fineness), False
        for _ in range(40):
            before, height = (self.theta, self.effects), self.height(form)
            found = self._once(form, False)
            if not np.isfinite(found.loglik):
                return found
            self.theta, self.effects = found.theta, found.effects
            self._hold(ends := self.vanishing())
            moved = abs(found.loglik - height)
            if not ends and (self.exact or moved < enough):
                converged = True
                break
            form = self._form(fineness)
            # Far from where they were placed, nodes can flatter the parameters.
            for _ in range(0 if self.penalty or form.smooths or ends else 6):
                if self.height(form) > height - 0.05:
                    break
                self.theta, self.effects = (self.theta + before[0]) / 2, before[1]
                form = self._form(fineness)
        if converged or found.failure:
            return found
        text = (
            f"The optimiser did not converge for {listed(self.district.nodes)}. A latent may be "
            "too weakly measured. Add an indicator, or use method='map'."
        )
        return replace(found, converged=False, failure=Note(Kind.NO_CONVERGENCE, form.name, text))

    def _is_unbounded(self, loglik: float) -> bool:
        """Whether the likelihood still climbs steeply as the errors that are held go on to 0."""
        wider = copy.copy(self)
        wider._hold({i: value + 1 for i, value in self.held.items()})
        return loglik - wider.height(wider._form(1)) > 0.3 * self.district.rows.count

    def run(self, with_errors: bool) -> Optimum:
        """The optimum, with a note if the finest rule may still be off."""
        notes, fineness = list[Note](), 1
        if self.exact and not self.district.smooths:
            found = self._once(self.exact, with_errors)
            self.theta = found.theta
            if not self.vanishing():
                return found
        if not self.exact:
            self.settle(0, 0.05)
        found = self.settle(1, 1e-5)
        if not self.exact and found.converged:
            error = abs(self.height(self._form(2)) - found.loglik)
            if error > (allowed := _ERROR * max(self.district.rows.count, 100)):
                found, fineness = self.settle(2, 1e-2), 2
                notes += [_inexact(self.district, error)] * bool(error > 25 * allowed)
        if self.held and found.converged and self._is_unbounded(found.loglik):
            return replace(
                found, converged=False, failure=_without_optimum(self.district, self.held)
            )
        if with_errors and found.converged:
            found = self._once(self._form(fineness), True)
        notes += [_at_zero(self.district, i, self.errors[i][0]) for i in self.held]
        return replace(
            found, notes=(*found.notes, *notes), unsettled=(*found.unsettled, *self.held)
        )


def _inexact(district: District, error: float) -> Note:
    text = (
        f"The hidden values of {listed(district.nodes)} are hard to integrate out: the two finest "
        f"rules differ by {error:.2g} in the log-likelihood. The finer one is used."
    )
    return Note(Kind.FALLBACK, district.name, text)


def _without_optimum(district: District, held: Collection[int]) -> Note:
    names = listed(district.parameters[i].owner for i in held)
    text = (
        f"The errors of {names} run to 0 together, so the likelihood has no optimum. One may be a "
        "copy or a multiple of another. Leave it out."
    )
    return Note(Kind.RUNS_OFF, district.name, text)


def _at_zero(district: District, i: int, margin: Margin) -> Note:
    parameter = district.parameters[i]
    meaning = (
        f"the data leave '{margin.node}' no variance of its own"
        if margin.unobserved
        else f"'{margin.node}' comes out as measured with no error"
    )
    text = (
        f"'{parameter}' is on the boundary, at 0: {meaning}. With few rows that can be chance, but "
        "it is often a sign of a wrong model. It has no standard error, and lavaan would give a "
        "negative variance."
    )
    return Note(Kind.BOUNDARY, str(parameter), text)


def maximise(
    district: District,
    start: Start,
    with_errors: bool = True,
    penalty: Penalty | None = None,
    tune: bool = True,
) -> Optimum:
    """From a start that `prepared` gave."""
    search = _Search(district, start, penalty, tune)
    found = replace(search.run(with_errors), district=district)
    if district.random and not search.exact:
        text = (
            f"The random effects of {listed(district.nodes)} are integrated out by Laplace's "
            "method, whose error is not measured beside hidden values."
        )
        found = replace(found, notes=(*found.notes, Note(Kind.CONVENTION, district.name, text)))
    return found


def _merit(optimum: Optimum) -> float:
    return optimum.loglik + 1e-4 * (optimum.failure is None)


def _of_either_sign(found: Optimum, start: Start, with_errors: bool) -> Optimum:
    """The best of `found` and of searches from the other side of any ratios that ran off."""
    tried: set[str] = set()
    while left := (far := outgrown(found.district, start, found.theta)).keys() - tried:
        tried.add(name := min(left))
        turned = found.district.with_values({name: far[name].mirrored})
        again = maximise(turned, other := start_from_stand_ins(turned), with_errors)
        if _merit(again) > _merit(found):
            found, start = again, other
    if far and found.failure:
        resized = found.district.with_values({name: own.resized for name, own in far.items()})
        again = maximise(resized, start_from_stand_ins(resized, found.by_key), with_errors)
        found = max(found, again, key=_merit)
    if not (far and found.failure and found.failure.kind in _LOST):
        return found
    text = (
        f"{found.failure} The first indicator or part of {listed(far)} sets its units, and may "
        "have nothing to do with it. If so, put another first."
    )
    return replace(found, failure=Note(found.failure.kind, found.failure.place, text))


def estimate(
    district: District,
    priors: PriorChoices | None,
    known: Mapping[Key, float] | None,
    with_errors: bool,
) -> Optimum:
    """By ML, or with `priors` the posterior's mode."""
    own, start = prepared(district, known)
    penalty = None if priors is None else Penalty(priors_for(own, start, priors))
    tune = any(district.parameters[s.sd].key not in (known or {}) for s in district.smooths)
    found = maximise(own, start, with_errors, penalty, tune)
    if known and not found.converged:
        return estimate(district, priors, None, with_errors)
    if known and not penalty and outgrown(own, start, found.theta):
        found = max(found, estimate(district, priors, None, with_errors), key=_merit)
    elif not penalty:
        found = _of_either_sign(found, start, with_errors)
    return replace(found, district=district)
