"""Penalised fits, with each smooth's deviation estimated from its marginal likelihood.

That is Fellner and Schall's iteration (Wood & Fasiolo 2017), on the quadratic approximation around
each fit. The log-likelihood is the one at the fitted curve, and a smooth counts its effective
degrees of freedom, as in mgcv.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.likelihood.climb import climb
from bayes_psem.likelihood.diagnose import Findings
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.penalty import Penalty
from bayes_psem.likelihood.starts import Start
from bayes_psem.numerics import Array


@dataclass(frozen=True)
class Ridge:
    """The smooths' penalty, on top of the `other` priors if there are any."""

    district: District
    other: Penalty | None

    def stages(self) -> list[Ridge]:
        """As `Penalty.stages`."""
        return [replace(self, other=s) for s in self.other.stages()] if self.other else [self]

    def note_bounds(self, theta: Array, found: Findings) -> None:
        """As `Penalty.note_bounds`."""
        if self.other:
            self.other.note_bounds(theta, found)

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        (own, sds), size = self.district.penalised, self.district.n_free
        value, slopes, bend = (
            self.other(theta) if self.other else (0.0, np.zeros(size), np.zeros((size, size)))
        )
        values, precision = (
            theta[self.district.representative[own]],
            (theta[sds] ** 2 + 1e-100) ** -1,
        )
        slopes[own] -= precision * values
        bend[own, own] -= precision
        return value - 0.5 * precision @ values**2, slopes, bend


def _quadratic(found: Optimum) -> tuple[Array, Array, Array]:
    """For the curved coefficients: their prior variances, and the data's information and pull."""
    own, sds = found.district.penalised
    at, variances = found.district.representative[own], found.theta[sds] ** 2 + 1e-100
    total = np.linalg.pinv(found.root[at] @ found.root[at].T, rcond=1e-15, hermitian=True)
    values, vectors = np.linalg.eigh(total - np.diag(1 / variances))
    return variances, (vectors * np.maximum(values, 0)) @ vectors.T, total @ found.theta[at]


def _cost_of_tuning(found: Optimum, classes: Array) -> float:
    """The df that estimating the smoothness adds (Wood, Pya & Saefken 2016), as mgcv bounds it."""
    variances, data, pull = _quadratic(found)
    parts = np.array([(classes == k) / variances for k in np.unique(classes[classes >= 0])])
    if not len(parts):
        return 0.0

    def root(precisions: Array) -> Array:
        values, vectors = np.linalg.eigh(data + np.diag(precisions))
        return (vectors / np.sqrt(values)) @ vectors.T

    covariance = np.linalg.inv(data + np.diag(1 / variances))
    held = parts * (covariance @ pull)
    moves, sizes = held @ covariance, held @ (covariance @ pull) + parts @ covariance.diagonal()
    # The curvature of the marginal likelihood in the penalties' logs.
    bend = np.diag(sizes / 2) - held @ moves.T - parts @ covariance**2 @ parts.T / 2
    turns = (
        np.array([root(1 / variances + 1e-3 * p) - root(1 / variances - 1e-3 * p) for p in parts])
        / 2e-3
    )
    cost = np.sum(np.linalg.pinv(bend, hermitian=True) * (moves @ data @ moves.T))
    cost += np.sum(
        np.linalg.inv(bend + 0.1 * np.eye(len(bend)))
        * np.einsum("aij,bij->ab", turns @ data, turns)
    )
    share = covariance / variances
    return float(np.clip(cost, 0, np.trace(share) - np.sum(share * share.T)))


def _deviations(found: Optimum, classes: Array) -> Array:
    """The best deviation for each curved coefficient. A class shares one, and -1 keeps its own."""
    variances, data, pull = _quadratic(found)
    same = 1.0 * (classes[:, None] == classes)
    # The floor leaves a straight line a thousandth of a degree of freedom, and room to curve again.
    floor = 1e-3 / (same @ data.diagonal() + 1e-300)
    for _ in range(300):
        covariance = np.linalg.inv(data + np.diag(1 / variances))
        used = np.maximum(same @ (1 - covariance.diagonal() / variances), 1e-12)
        new = np.where(
            classes < 0,
            variances,
            np.clip(same @ (covariance @ pull) ** 2 / used, floor, 1e12 * floor),
        )
        variances, before = new, variances
        if np.allclose(variances, before, rtol=1e-6, atol=0):
            break
    return np.sqrt(variances)


def smoothed(
    district: District,
    start: Start,
    priors: Callable[[District], Penalty] | None,
    tune: bool = True,
) -> Optimum:
    """The penalised optimum. Unless `tune`, the deviations stay as they start."""
    (own, sds), theta = district.penalised, start.theta.copy()
    deviations = np.array([p.kind == "smoothness" for p in district.parameters])
    classes, before = district.source[sds], np.inf
    for _ in range(25):
        held = district.holding(theta, ~deviations)
        penalty = priors(held) if priors else None
        begin = Start(penalty.inside(theta) if penalty else theta, start.units)
        found = climb(held, begin, penalty=Ridge(held, penalty))
        shrunk = np.zeros(len(theta))
        if np.isfinite(found.loglik):
            at = district.representative[own]
            shrunk[at] = np.sum(found.root[at] ** 2, axis=1) / (found.theta[sds] ** 2 + 1e-100)
        if not tune or not found.bounded or abs(shrunk.sum() - before) < 2e-3 or not len(own):
            break
        theta, before = found.theta.copy(), shrunk.sum()
        for sd, value in zip(sds, _deviations(found, classes), strict=True):
            theta[(district.source == district.source[sd]) & (district.source >= 0)] = value
    else:
        note = f"The smoothness in '{district.name}' did not settle, so its df are approximate."
        found = replace(found, notes=(*found.notes, note))
    unused = float(shrunk.sum() + deviations[district.representative].sum())
    unused -= _cost_of_tuning(found, classes) if found.bounded else 0
    unsettled = (*found.unsettled, *map(int, np.flatnonzero(deviations & (district.source >= 0))))
    return replace(
        found,
        district=district,
        method="map" if priors else "ml",
        shrunk=shrunk,
        unused=unused,
        unsettled=unsettled,
    )
