"""The marginal log-likelihood by adaptive Gauss-Hermite quadrature, for one grouping factor.

    log L = Σ over levels of [log det R + log Σ_s w_s exp(h(û + R z_s) + |z_s|² / 2)]

h(u) = log p(y | u) - |u|² / 2 peaks at û, where its curvature is H = (R R')⁻¹. R is `root`, and z
and w are the rule's `nodes` and weights. One node gives Laplace's method. This is what
`glmer(nAGQ=)` maximises.

The gradient is the mean of h's slopes over the nodes, weighted by their `shares`, plus what comes
from the nodes moving with û and R. With g the slope of h in u, those two add

    mean(g)' dû - tr(R K R' dH) / 2,    K = the lower triangle of I + mean(z g' R), mirrored.

Both go through the mode as in `laplace`, where K = I.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_psem.compiler.district import District
from bayes_psem.likelihood.marginal.accurate import AccurateLikelihood, gauss_hermite, rows_per_pass
from bayes_psem.likelihood.marginal.laplace import Mode
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array, Value

MOST_POINTS = {1: 100, 2: 15, 3: 7}
"""For each of a level's effects, by how many it has."""


def points_for(district: District) -> int:
    """The points for each effect, or 0 if the effects do not fall into small independent sets."""
    first, size = district.random[0], sum(len(term.effects) for term in district.random)
    if any(t.structure or not np.array_equal(t.codes, first.codes) for t in district.random):
        return 0
    return min(district.points, MOST_POINTS.get(size, 0))


class _Levels(NamedTuple):
    """Some `levels`, and their `rows` in order. `codes` count from the first of them."""

    levels: slice
    rows: Array
    codes: Array
    starts: Array

    def summed(self, values: Array) -> Array:
        """Sums over each level's rows, which run along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1)


def _in_passes(codes: Array, size: int) -> Iterator[_Levels]:
    """Whole levels, about `size` rows at a time."""
    order, ends = np.argsort(codes, kind="stable"), np.append(0, np.cumsum(np.bincount(codes)))
    firsts = np.flatnonzero(np.diff(ends[:-1] // size, prepend=-1))
    for first, last in pairwise([*firsts, len(ends) - 1]):
        rows = order[ends[first] : ends[last]]
        yield _Levels(slice(first, last), rows, codes[rows] - first, ends[first:last] - ends[first])


class QuadratureLikelihood(AccurateLikelihood):
    """For a district that has `points_for` its effects."""

    def __init__(self, coordinates: Coordinates) -> None:
        super().__init__(coordinates)
        district = coordinates.district
        self._codes = codes = district.random[0].codes
        self._a_row = np.unique(codes, return_index=True)[1]
        self._nodes, weights = gauss_hermite(points_for(district), len(self.laplace.system.index))
        self._weights = weights + 0.5 * np.sum(self._nodes**2, axis=1)
        self._passes = list(_in_passes(codes, rows_per_pass(len(weights))))

    def _over_nodes(
        self, own: _Levels, etas: Sequence[Value], loadings: Array, u: Array
    ) -> tuple[float, Array, Array, Array]:
        """Some levels' log integrals in total, and that total's slopes with the nodes held still.

        The slopes are those in u at each node, in the rows' channels, and in the rows' loadings.
        """
        laplace, by_row = self.laplace, u.take(own.codes, axis=-1)
        shifts = np.einsum("cin,sin->csn", loadings, by_row)
        moved = dict(zip(laplace.random, shifts, strict=True))
        density, slopes = laplace.rows.at_nodes(etas, moved, own.rows)
        heights = own.summed(density) - 0.5 * np.sum(u**2, axis=1) + self._weights[:, None]
        totals = special.logsumexp(heights, axis=0)
        shares = np.exp(heights - totals)
        slopes *= shares.take(own.codes, axis=-1)
        random = slopes[laplace.at]
        pulls = own.summed(np.einsum("cin,csn->sin", loadings, random)) - u * shares[:, None]
        return totals.sum(), pulls, slopes.sum(axis=1), np.einsum("csn,sin->cin", random, by_row)

    def evaluate(self, x: Array) -> tuple[float, Array]:
        at, laplace, system = self.coordinates, self.laplace, self.laplace.system
        if (mode := laplace.find_mode(x)) is None:
            return -np.inf, np.zeros(len(x))
        places, etas, loadings = system.index[:, self._a_row], at.etas(x), system.loadings
        root = np.linalg.inv(np.linalg.cholesky(system.blocks(self._a_row))).swapaxes(1, 2)
        peaks, total = (mode.u + mode.remainder)[places], laplace.rows.constant
        pull, lower = np.zeros(system.size), np.empty(root.shape)
        slopes, by_rows = np.empty(mode.slopes.shape), np.empty(loadings.shape)
        for own in self._passes:
            levels, rows = own.levels, own.rows
            u = peaks[:, levels] + np.einsum("lij,sj->sil", root[levels], self._nodes)
            value, pulls, slopes[:, rows], by_rows[..., rows] = self._over_nodes(
                own, etas, loadings.take(rows, axis=-1), u
            )
            total, pull[places[:, levels]] = total + value, pulls.sum(axis=0)
            lower[levels] = np.einsum("si,skl->lik", self._nodes, pulls) @ root[levels]
        turn = np.eye(len(places)) + np.tril(lower) + np.tril(lower, -1).swapaxes(1, 2)
        by_etas, by_loadings = self._through_mode(mode, root, turn, pull)
        by_theta = system.chain(by_loadings + system.cells.summed(by_rows))
        gradient = at.gradient(by_etas + slopes) + by_theta @ at.basis
        return float(total - 0.5 * system.factor.log_det), gradient

    def _through_mode(
        self, mode: Mode, root: Array, turn: Array, pull: Array
    ) -> tuple[Array, Array]:
        """The slopes in the channels and the loadings that come from moving the nodes."""
        laplace, system = self.laplace, self.laplace.system
        among = (root @ turn @ root.swapaxes(1, 2))[self._codes].T
        covariance, by_log_det = system.uncertainty(among)
        # `third` is linear in a covariance, but needs it positive, which K need not be.
        spare, plain = max(0.1 - np.linalg.eigvalsh(turn).min(), 0.0), system.uncertainty()[0]
        third = laplace.third(mode, covariance + spare * plain)
        third -= spare * laplace.third(mode, plain) if spare else 0.0
        shift = system.factor.solve(pull + system.gather(third[laplace.at]))
        slopes = third + np.einsum("rn,rkn->kn", system.spread(shift), mode.hessian)
        by_loadings = system.outer(slopes[laplace.at], mode.u) - by_log_det
        return slopes, by_loadings + system.outer(mode.slopes[laplace.at], shift)
