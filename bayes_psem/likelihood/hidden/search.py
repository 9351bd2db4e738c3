"""The optimum of a district with hidden values.

The start is the fit to the stand-ins. With a linear form, one search follows. Otherwise searches
alternate with new nodes until neither gains anything, and a finer rule then measures the error.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_psem.compiler.district import District, Margin
from bayes_psem.compiler.forms import FLOOR, composites, form_units, linear_form, normal_values
from bayes_psem.compiler.parameters import Key
from bayes_psem.compiler.stand_ins import blurred
from bayes_psem.copulas.pairs import PAIR_FAMILIES
from bayes_psem.errors import listed
from bayes_psem.likelihood.hidden.nodes import Nodes
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.prior.defaults import PriorChoices, priors_for
from bayes_psem.likelihood.prior.penalty import Penalty
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.maximum import marginal_likelihood, maximise_likelihood
from bayes_psem.likelihood.search.starts import Start, find_start, working_response
from bayes_psem.likelihood.smooths.penalised_fit import fit_smooths
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array
from bayes_psem.spec.statements import Role

_LEAST = 0.02
"""In units of a response's spread: the smallest error that a quadrature follows."""
_ERROR = 2e-4
"""For each row: what a finer rule may change in the log-likelihood."""


def _regression(design: Array, y: Array) -> Array:
    centred = design - design.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    norms[~(norms > 1e-12 * np.linalg.norm(design, axis=0))] = np.inf
    return np.asarray(np.linalg.lstsq(centred / norms, y - y.mean(), 1e-10)[0] / norms)


def _weighted_sum(district: District, composite: Margin) -> Array | None:
    """A composite's stand-in, with the weights that best predict its first outcome."""
    parts = district.channels[composite.channels["mu"]]
    for margin, observed in zip(district.margins, district.observed, strict=True):
        channel = district.channels[margin.channels["mu"]]
        if composite.node in channel.inputs:
            rest = channel.design[:, [composite.node not in c.label for c in channel.columns]]
            b = _regression(np.hstack([parts.design, rest]), working_response(margin, observed))
            own = b[: len(parts.index)]
            first = own[(parts.index[district.source[parts.index] < 0] - parts.index[0])]
            return blurred(parts.design @ own / (next(filter(None, first), 1.0)))
    return None


def _restarted(district: District) -> District:
    """With a better stand-in for each composite."""
    for margin in (district.margins[k] for k in composites(district)):
        if (own := _weighted_sum(district, margin)) is not None:
            district = district.with_values({margin.node: own})
    return district


def _errors(district: District) -> dict[int, tuple[Margin, float]]:
    """By position in `theta`, each free normal error that could be 0, with its response's sd."""
    found = {}
    for margin in (m for m in district.margins if m.least_squares):
        channel = district.channels[margin.channels["sigma"]]
        for i in (int(i) for i in channel.index if district.source[i] >= 0):
            if not district.parameters[i].is_coefficient:
                spread = normal_values(district, margin).std() / np.exp(np.mean(channel.offset))
                found[i] = margin, float(spread)
    return found


def _with_dependence(district: District, theta: Array) -> Array:
    """Correlations among latents start from their stand-ins', and other `~~` near independence."""
    theta, etas = theta.copy(), district.linear_etas(theta)
    left = {
        m.node: district.table.values[m.node] - etas[m.channels["mu"]]
        for m in district.margins
        if m.role is Role.LATENT
    }
    for joint in district.joints:
        whole = 2 * len(joint.ties) == len(joint.members) * (len(joint.members) - 1)
        for tie, channels in zip(joint.ties, joint.channels, strict=True):
            values = PAIR_FAMILIES[tie.copula].start(0.05 * (tie.copula != "gaussian"))
            if tie.copula == "gaussian" and tie.pair <= left.keys():
                r = np.nan_to_num(np.corrcoef(left[tie.a], left[tie.b])[0, 1])
                values = (r * (0.9 if whole else 1 / len(joint.members)),)
            for c, value in zip(channels, values, strict=True):
                for i in district.channels[c].index:
                    theta[i] = district.parameters[i].link.apply(np.float64(value))
    return np.asarray(district.fixed + district.selection @ theta[district.representative])


def prepared(
    district: District, known: Mapping[Key, float] | None = None
) -> tuple[District, Start]:
    """The district as it is searched or sampled, and where to start."""
    own = _restarted(district)
    start = find_start(own, known)
    theta, units = start.theta.copy(), start.units.copy()
    for margin in (m for m in own.margins if m.least_squares):
        c = margin.channels["mu"]
        units[c] = max(units[c], 0.3 * normal_values(own, margin).std())
    for i, (_, spread) in _errors(own).items():
        theta[i] = max(theta[i], np.log(spread * (0.1 if known else 0.3)))
    theta = own.fixed + own.selection @ theta[own.representative]
    return own, Start(theta if known else _with_dependence(own, theta), units)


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
        self.exact, self.errors = linear_form(district), _errors(district)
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
    return replace(found, district=district)
