"""Penalised fits, with each smooth's deviation estimated from its marginal likelihood.

A fit maximises log L - Σ (b / s)² / 2 (`Ridge`), over curved coefficients b with deviations s
(`sds`). Fits alternate with the best deviations in the quadratic approximation around each, which
ends where Fellner and Schall's iteration does (Wood & Fasiolo 2017), but on the highest peak. The
log-likelihood is the one at the fitted curve, and a smooth counts its effective degrees of freedom,
as in mgcv.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from bayes_psem.compiler.district import District
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.prior.penalty import Penalised, Penalty, PenaltyTerm
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.diagnosis import FLAT, Diagnosis
from bayes_psem.likelihood.search.maximum import marginal_likelihood, maximise_likelihood
from bayes_psem.likelihood.search.starts import Start
from bayes_psem.likelihood.smooths.smoothness import (
    Quadratic,
    dispersions,
    tail_counts,
    tail_factor,
)
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array
from bayes_psem.numerics.optimise import Objective

_GLOBAL_FITS, _LOCAL_FITS = 5, 40
"""The most fits in the search for the highest peak, and then in the ascent to its top."""

_SETTLED = 5e-4
"""The change in effective degrees of freedom at which a search ends."""


@dataclass(frozen=True)
class Ridge(PenaltyTerm):
    """The smooths' penalty, on top of the `other` priors if there are any."""

    district: District
    other: Penalty | None

    def stages(self) -> list[Ridge]:
        """As `Penalty.stages`."""
        return [replace(self, other=s) for s in self.other.stages()] if self.other else [self]

    def note_bounds(self, theta: Array, found: Diagnosis) -> None:
        """As `Penalty.note_bounds`."""
        if self.other:
            self.other.note_bounds(theta, found)

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        (own, sds), size = self.district.penalised, self.district.n_free
        value, slopes, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        if self.other:
            value, slopes, hessian = self.other(theta)
        values = theta[self.district.representative[own]]
        precision = (theta[sds] ** 2 + 1e-100) ** -1
        slopes[own] -= precision * values
        hessian[own, own] -= precision
        return value - 0.5 * precision @ values**2, slopes, hessian


def _eigen(information: Array, rows: float) -> tuple[Array, Array]:
    """Its axes and the roots of its sizes, which are kept above zero."""
    values, vectors = np.linalg.eigh(information)
    return vectors, np.sqrt(np.maximum(values, 1e-12 * rows))


class _Expansion:
    """The likelihood and the other priors around `theta`, with the variances as they are there.

    It holds no penalty, which could not be subtracted again where it dwarfs the information.

    Attributes
    ----------
    quadratic : Quadratic
        In the curved coefficients, with the means' other coefficients integrated out.
    marginal_loglik : float
        The marginal log-likelihood, up to a constant, if `theta` is a penalised optimum.
    """

    def __init__(self, district: District, start: Start, priors: Penalty | None) -> None:
        deviations = np.array([p.kind == "smoothness" for p in district.parameters])
        held = district.holding(start.theta, ~deviations)
        self.district, self.held, self.theta = district, held, start.theta
        self._at = at = Coordinates(held, start.theta, start.units)
        self._objective: Objective = marginal_likelihood(at)
        self._prior = priors.within(held) if priors else None
        if self._prior:
            self._objective = Penalised(self._objective, at, self._prior.stages()[-1])
        value, gradient = self._objective(np.zeros(at.size))
        information = self._objective.information(np.zeros(at.size))
        gradient, information = (np.where(np.isfinite(x), x, 0.0) for x in (gradient, information))
        own, sds = held.penalised
        self._own, self.sds = held.representative[own], np.abs(start.theta[sds]) + 1e-50

        # The curved coefficients move by `lower @ a` along `curved @ a`, and stay along `rest`.
        means = {c for m in held.margins for c in m.mean_channels}
        means |= {smooth.channel for smooth in held.smooths}
        moved = [at.basis[held.channels[c].index].any(axis=0) for c in means]
        inside = np.flatnonzero(np.any(moved, axis=0))
        axes, upper = np.linalg.qr(at.basis[self._own][:, inside].T, mode="complete")
        self._turn, self._lower = np.eye(at.size), upper[: len(own)].T
        self._turn[np.ix_(inside, inside)], self._curved = axes, inside[: len(own)]
        curved, rest = self._turn[:, self._curved], self._turn[:, inside[len(own) :]]

        axes, free_sizes = _eigen(rest.T @ information @ rest, held.rows.count)
        self._rest = inside[len(own) :]
        self._turn[:, self._rest] = rest @ axes
        self._rest_sizes, self._value, spread = free_sizes, value, rest @ axes / free_sizes
        self._moves = curved - spread @ (spread.T @ information @ curved)
        axes, sizes = _eigen(self._moves.T @ information @ self._moves, held.rows.count)
        root = solve_triangular(self._lower.T, axes * sizes).T
        values = start.theta[self._own]
        target = root @ values + gradient @ self._moves @ axes / sizes
        classes = district.source[sds]
        self.quadratic = Quadratic(root, target, classes, dispersions(held), tail_counts(district))
        occam = self.quadratic.occam_penalty(values, self.sds)
        self.marginal_loglik = value - np.log(free_sizes).sum() - occam

    def _peaks_along(self, step: Array) -> bool:
        """Whether the likelihood falls as it should over a `step` of three standard errors."""
        with np.errstate(all="ignore"):
            highest = np.fmax(self._objective(step)[0], self._objective(-step)[0])
        return bool(0.5 < self._value - highest < 50)

    def _steps(self, sds: Array) -> Array:
        """Steps for `Coordinates` in which the penalised information of the curves is even.

        A far row that says nothing, as a sure success does, makes a line look flat in the usual
        steps. Its step is lengthened. If a line really is flat, no step is, so that it is seen.
        """
        even, turn, flat = np.sqrt(self.held.rows.count), self._turn.copy(), False
        for j, size in zip(self._rest, self._rest_sizes, strict=True):
            if size**2 < 100 * FLAT and self._peaks_along(3 * turn[:, j] / size):
                turn[:, j] *= even / size
            else:
                flat |= size**2 < FLAT
        spread = self.quadratic.spread(sds) * even
        moves = self._moves @ solve_triangular(self._lower, spread, lower=True)
        lengths = np.maximum(np.linalg.norm(moves, axis=0), 1.0) if flat else 1.0
        turn[:, self._curved] = moves / lengths
        steps, own = (self._at.basis @ turn)[self.held.representative], self.held.penalised[0]
        # The product's rounding would swamp a coefficient that the penalty holds tight.
        steps[own] = 0.0
        steps[np.ix_(own, self._curved)] = spread / lengths
        return steps

    def _begin(self, sds: Array) -> Array:
        """The better start for these deviations: `theta`, or the quadratic's own optimum."""
        now, tries = self.theta[self._own], []
        for values in (self.quadratic.mode(sds), now, now * np.minimum(sds / self.sds, 1)):
            x = self._moves @ solve_triangular(self._lower, values - now, lower=True)
            height = self._objective(x)[0] - np.sum((values / sds) ** 2) / 2
            free = self._at.theta(x)[self.held.representative]
            free[self.held.penalised[0]] = values
            tries.append((height if np.isfinite(height) else -np.inf, free))
        return max(tries, key=lambda one: one[0])[1]

    def fit(self, sds: Array, with_errors: bool) -> Optimum:
        """The penalised optimum with each curved coefficient's deviation at `sds`."""
        fixed, source = self.held.fixed.copy(), self.district.source
        for tied, value in zip(self.quadratic.classes, sds, strict=True):
            fixed[(source == tied) & (source >= 0)] = value
        held = replace(self.held, fixed=fixed)
        prior = self._prior and self._prior.within(held)
        start = Start(fixed + held.selection @ self._begin(sds), self._at.units)
        at = Coordinates(held, start.theta, start.units, self._steps(sds))
        return maximise_likelihood(held, start, with_errors, Ridge(held, prior), at)


def _tuned(
    first: _Expansion, refit: Callable[[_Expansion, Array], _Expansion | None]
) -> tuple[_Expansion, bool]:
    """The fit at the best deviations, and whether they settled.

    Only a Gaussian likelihood is quadratic far from the fit, so a jump to another peak is on trial.
    """

    def follow(near: _Expansion, rounds: int, anywhere: bool) -> tuple[list[_Expansion], bool]:
        path, share, last = [near], np.ones(len(near.sds)), np.zeros(len(near.sds))
        for _ in range(rounds):
            quadratic, sds = path[-1].quadratic, path[-1].sds
            best = quadratic.deviations(sds, anywhere)
            step = np.log(best / sds)
            # A deviation that swings to and fro takes shorter steps.
            share, last = np.where(step * last < -0.5 * last**2, share / 2, share), step
            best = best if anywhere else sds * np.exp(share * step)
            if np.abs(quadratic.shrunk(best) - quadratic.shrunk(sds)).sum() < _SETTLED:
                return path, True
            if (found := refit(path[-1], best)) is None:
                break
            path.append(found)
        return path, False

    path, settled = follow(first, _GLOBAL_FITS, True)
    highest = max(path, key=lambda near: near.marginal_loglik + 0.1 * (near is path[-1]))
    if not (settled and highest is path[-1]):
        path, settled = follow(highest, _LOCAL_FITS, False)
    return path[-1], settled


def fit_smooths(
    district: District, start: Start, priors: Penalty | None, tune: bool = True
) -> Optimum:
    """The penalised optimum, under any `priors`. Unless `tune`, the deviations stay as given."""
    theta, source = start.theta.copy(), district.source
    deviations = np.array([p.kind == "smoothness" for p in district.parameters])
    held = district.holding(theta, ~deviations)
    prior = priors.within(held) if priors else None
    theta = prior.inside(theta) if prior else theta

    def refit(near: _Expansion, sds: Array) -> _Expansion | None:
        found = near.fit(sds, with_errors=False)
        if not np.isfinite(found.loglik):
            return None
        return _Expansion(district, Start(found.theta, start.units), priors)

    shrunk, cost, settled, near = np.zeros(len(theta)), 0.0, True, None
    if len(held.penalised[0]):
        near = _Expansion(district, Start(theta, start.units), priors)
        # The search begins with a supple curve, from which the stiffer ones can be judged.
        supple = np.ones(district.n_free + 1)
        for smooth in (s for s in district.smooths if tune and source[s.sd] >= 0):
            supple[source[smooth.sd]] = tail_factor(district, smooth)
        near = refit(near, near.sds * supple[near.quadratic.classes])
    if near is None:
        found = maximise_likelihood(held, Start(theta, start.units), penalty=Ridge(held, prior))
    else:
        if tune:
            near, settled = _tuned(near, refit)
        found = near.fit(near.sds, with_errors=True)
        shrunk[held.representative[held.penalised[0]]] = near.quadratic.shrunk(near.sds)
        cost = near.quadratic.cost_of_tuning(near.sds) if found.converged else 0.0
    text = f"The smoothness in '{district.name}' did not settle, so its df are approximate."
    note = Note(Kind.NO_CONVERGENCE, district.name, text)
    return replace(
        found,
        district=district,
        method="map" if priors else "ml",
        notes=found.notes if settled else (*found.notes, note),
        shrunk=shrunk,
        unused=float(shrunk.sum() + deviations[district.representative].sum() - cost),
        unsettled=(*found.unsettled, *map(int, np.flatnonzero(deviations & (source >= 0)))),
    )
