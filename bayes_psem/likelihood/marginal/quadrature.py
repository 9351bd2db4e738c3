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

import numpy as np
from scipy import special

from bayes_psem.compiler.district import District
from bayes_psem.likelihood.marginal.accurate import AccurateLikelihood, gauss_hermite
from bayes_psem.likelihood.marginal.laplace import Mode
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array

MOST_POINTS = {1: 100, 2: 15, 3: 7}
"""For each of a level's effects, by how many it has."""


def points_for(district: District) -> int:
    """The points for each effect, or 0 if the effects do not fall into small independent sets."""
    first, size = district.random[0], sum(len(term.effects) for term in district.random)
    if any(t.structure or not np.array_equal(t.codes, first.codes) for t in district.random):
        return 0
    return min(district.points, MOST_POINTS.get(size, 0))


class QuadratureLikelihood(AccurateLikelihood):
    """For a district that has `points_for` its effects."""

    def __init__(self, coordinates: Coordinates) -> None:
        from scipy import sparse

        super().__init__(coordinates)
        district = coordinates.district
        self._codes = codes = district.random[0].codes
        self._a_row = np.unique(codes, return_index=True)[1]
        self._totals = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        self._nodes, weights = gauss_hermite(points_for(district), len(self.laplace.system.index))
        self._weights = weights + 0.5 * np.sum(self._nodes**2, axis=1)

    def _by_level(self, values: Array) -> Array:
        """Sums over the last axis, which runs over rows."""
        sums = self._totals @ values.reshape(-1, values.shape[-1]).T
        return np.asarray(sums.T.reshape(*values.shape[:-1], -1))

    def evaluate(self, x: Array) -> tuple[float, Array]:
        at, laplace, system, codes = (
            self.coordinates,
            self.laplace,
            self.laplace.system,
            self._codes,
        )
        if (mode := laplace.find_mode(x)) is None:
            return -np.inf, np.zeros(len(x))
        places = system.index[:, self._a_row]
        root = np.linalg.inv(np.linalg.cholesky(system.blocks(self._a_row))).swapaxes(1, 2)
        u = (mode.u + mode.remainder)[places] + np.einsum("lij,sj->sil", root, self._nodes)
        shifts = np.einsum("cin,sin->csn", system.loadings, u[..., codes])
        moved = dict(zip(laplace.random, shifts, strict=True))
        density, slopes = laplace.rows.at_nodes(at.etas(x), moved)
        heights = self._by_level(density) - 0.5 * np.sum(u**2, axis=1) + self._weights[:, None]
        totals = special.logsumexp(heights, axis=0)
        shares = np.exp(heights - totals)
        slopes = slopes * shares[:, codes]
        pulls = self._by_level(np.einsum("cin,csn->sin", system.loadings, slopes[laplace.at]))
        pulls -= u * shares[:, None]
        lower = np.tril(np.einsum("si,skl,lkj->lij", self._nodes, pulls, root, optimize=True))
        turn = np.eye(len(places)) + lower + np.tril(lower, -1).swapaxes(1, 2)
        pull = np.zeros(system.size)
        pull[places] = pulls.sum(axis=0)
        by_etas, by_loadings = self._through_mode(mode, root, turn, pull)
        by_loadings += system.cells.summed(
            np.einsum("csn,sin->cin", slopes[laplace.at], u[..., codes])
        )
        gradient = at.gradient(by_etas + slopes.sum(axis=1)) + system.chain(by_loadings) @ at.basis
        return float(laplace.rows.constant + totals.sum() - 0.5 * system.factor.log_det), gradient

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
