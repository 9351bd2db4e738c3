"""The likelihood of a district whose rows are repeated at the nodes of a quadrature.

    L_i = Σ_k w_ik p(row i, hidden values at node k)

Each node's `share` of that sum is its probability given the row. The score is the mean of the
nodes' own scores under those shares, and the information is the mean of theirs less the variance of
those scores (Louis 1982). A random effect moves all of a row's nodes alike, so Laplace's method
takes `MixtureRows` as it takes ordinary ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import HIDDEN
from bayes_psem.likelihood.marginal.fixed import FixedLikelihood
from bayes_psem.likelihood.marginal.row_density import CHUNK, RowLikelihood, cut
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array, Value
from bayes_psem.numerics.sums import summed
from bayes_psem.numerics.tape import differentiate


class MixtureRows(RowLikelihood):
    """The slopes are each node's, times its share."""

    def __init__(self, district: District, active: Sequence[int]) -> None:
        super().__init__(district, active)
        form = district.form
        assert form
        assert form.owner is not None
        assert form.log_weights is not None
        self.owner, self._log_weights = form.owner, form.log_weights
        self.weights = district.rows.weights[np.diff(self.owner, prepend=-1) > 0]

    def each(self, etas: Sequence[Value]) -> tuple[Array, Array, Array]:
        """Each row's log density; and each node's share, and its own slopes."""
        heights, slopes = np.empty(self.count), np.empty((len(self.active), self.count))
        for rows, observed in self._chunks:
            local = [cut(eta, rows) for eta in etas]
            heights[rows], found = differentiate(
                partial(self._density, local, observed),
                [local[channel] for channel in self.active],
            )
            for k, slope in enumerate(found):
                slopes[k, rows] = slope
        outside = ~np.isfinite(heights + slopes.sum(axis=0))
        heights[outside], slopes[:, outside] = -np.inf, 0.0
        return *summed(heights + self._log_weights, self.owner), slopes

    def __call__(self, etas: Sequence[Value]) -> tuple[float, Array]:
        totals, shares, slopes = self.each(etas)
        total = float(totals @ self.weights)
        if not np.isfinite(total):
            return -np.inf, 0 * slopes
        return total, slopes * (shares * self.district.rows.weights)


def row_likelihood(district: District, active: Sequence[int]) -> RowLikelihood:
    """The kind that a district's rows need."""
    repeated = district.form and district.form.owner is not None
    return (MixtureRows if repeated else RowLikelihood)(district, active)


class MixtureLikelihood:
    """An `Objective`, for a district with no random effects."""

    hessian_cost = 4

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self.rows = MixtureRows(coordinates.district, coordinates.active)

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, slopes = self.rows(self.coordinates.etas(x))
        return value, self.coordinates.gradient(slopes)

    def _if_observed(self, x: Array, weights: Array, rough: bool) -> Array:
        """The information if the nodes were data. Independent parts go one at a time."""
        at, district = self.coordinates, self.coordinates.district
        assert district.form
        total, kept = np.zeros((at.size, at.size)), np.flatnonzero(weights > 1e-13)
        parts = [district] if district.form.composites else [part for _, part in district.parts]
        for part in parts:
            counts = weights
            if part is not district and part.nodes[0] in district.childless:
                counts = weights * (1 - part.observed[0].variables.get(HIDDEN, 0.0))
            hidden = part.hidden if part.form else {}
            own = replace(part, rows=replace(part.rows, weights=counts, hidden=hidden))
            used = {c for margin in part.margins for c in margin.channels.values()}
            used |= {c for joint in part.joints for channels in joint.channels for c in channels}
            view = at.limited(own.take(kept), kept, None if part.form else used)
            total += FixedLikelihood(view).information(x, rough)
        return total

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        at, rows = self.coordinates, self.rows
        _, shares, slopes = rows.each(at.etas(x))
        weights = shares * at.district.rows.weights
        total, means = self._if_observed(x, weights, rough), np.zeros((len(rows.weights), at.size))
        for part in (slice(i, i + CHUNK) for i in range(0, rows.count, CHUNK)):
            scores = np.zeros((len(shares[part]), at.size))
            for slope, columns, design in zip(slopes, at.columns, at.designs, strict=True):
                scores[:, columns] += slope[part, None] * (
                    design[part] if len(design) > 1 else design
                )
            places = rows.owner[part], np.arange(len(scores))
            means += sparse.csr_array((shares[part], places), (len(means), len(scores))) @ scores
            total -= (scores.T * weights[part]) @ scores
        return np.asarray(total + (means.T * rows.weights) @ means)
