"""The marginal log-likelihood by expectation propagation, for effects that quadrature cannot take.

Laplace's method replaces each row's likelihood by the normal curve that touches it at the mode.
Here each gets the curve t(b) = exp(v'b - b'W b / 2) that does best over all likely values of the
row's random part b. W is `curvature` and v is `pull`. The curves give the effects a normal
distribution q, and each is adjusted until putting the row's own likelihood in its place leaves the
mean and covariance of b as they are (Minka 2001). With Z, Q and H = Z'WZ + Q as in `laplace`,

    log L = Σ over rows of log E_q[p(y | b) / t(b)] + v'Z H⁻¹ Z'v / 2 + log det(Q H⁻¹) / 2.

Each expectation is a quadrature in the row's own channels. The sum is stationary in W and v, so the
gradient takes them as fixed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_psem.likelihood.marginal.accurate import AccurateLikelihood, gauss_hermite, rows_per_pass
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array, Value
from bayes_psem.numerics.factor import normal_with_precision

_POINTS = {2: 11, 3: 6, 4: 4}
_JITTER = 1e-8
"""Added to a row's variance, in units of its channel, so that a variance of zero has a root."""
_MEMORY = 6
"""How many past sweeps Anderson's acceleration combines."""


def _rule(dimensions: int, wide: bool) -> tuple[Array, Array]:
    """With `wide` effects a row is almost a step, which needs even nodes, and many of them."""
    if dimensions > 1 or not wide:
        return gauss_hermite(_POINTS.get(dimensions, 3) if dimensions > 1 else 15, dimensions)
    steps = np.linspace(-1.7, 1.7, 101)
    nodes, weights = 4 * np.sinh(steps), np.log(np.cosh(steps)) - 8 * np.sinh(steps) ** 2
    return nodes[:, None], weights - special.logsumexp(weights)


class _Sweep(NamedTuple):
    """The state that some curves give. `change` would make each row's moments match."""

    u: Array
    mean: Array
    totals: Array
    slopes: Array
    change: Array
    scale: Array
    misfit: float


class PropagatedLikelihood(AccurateLikelihood):
    """The curves are kept from call to call, as rows by channels by [W | v]."""

    def __init__(self, coordinates: Coordinates, rough: bool = False) -> None:
        super().__init__(coordinates)
        self._tolerance = 1e-3 if rough else 1e-8
        self._nodes, self._weights = _rule(len(self.laplace.random), not rough)
        self._jitter = np.diag(_JITTER * coordinates.units[self.laplace.random] ** 2)
        rows, size = np.arange(self.laplace.rows.count), rows_per_pass(len(self._nodes))
        self._passes = np.split(rows, rows[size::size])
        self._last: tuple[Array, list[Value]] | None = None

    def _start(self, x: Array, fixed: list[Value], warm: bool) -> Array | None:
        laplace = self.laplace
        if warm and self._last:
            curves, before = self._last[0].copy(), self._last[1]
            for k, channel in enumerate(laplace.random):
                curves[..., -1] -= curves[..., k] * np.reshape(
                    fixed[channel] - before[channel], (-1, 1)
                )
            return curves
        if (mode := laplace.find_mode(x)) is None:
            return None
        curvature = laplace.curvature(mode.hessian).T
        pull = mode.slopes[laplace.at].T + np.einsum(
            "ncd,dn->nc", curvature, laplace.system.spread(mode.u)
        )
        return np.concatenate([curvature, pull[..., None]], axis=2)

    def _ratios(
        self, fixed: list[Value], curves: Array, b: Array, rows: Array
    ) -> tuple[Array, Array]:
        """log p(y | b) - log t(b) and the slopes of the first, for channels by nodes by `rows`."""
        moved, own = dict(zip(self.laplace.random, b, strict=True)), curves[rows].T.copy()
        density, slopes = self.laplace.rows.at_nodes(fixed, moved, rows)
        inner = own[-1][:, None] - 0.5 * np.einsum("dcn,dsn->csn", own[:-1], b)
        return density - np.einsum("csn,csn->sn", inner, b), slopes

    def _tilted(
        self, fixed: list[Value], curves: Array, mean: Array, root: Array, rows: Array
    ) -> tuple[Array, Array, Array, Array]:
        """By row: log E_q[p / t], and under those weights the means of z, z z' and the slopes."""
        z = self._nodes
        b = mean[:, None, rows] + np.einsum("cdn,sd->csn", root[rows].transpose(1, 2, 0).copy(), z)
        ratios, slopes = self._ratios(fixed, curves, b, rows)
        ratios += self._weights[:, None]
        top = ratios.max(axis=0)
        shares = np.exp(ratios - top)
        shares /= (sums := shares.sum(axis=0))
        squares = np.tensordot(shares.T, z[:, :, None] * z[:, None], 1)
        return top + np.log(sums), shares.T @ z, squares, np.einsum("ksn,sn->nk", slopes, shares)

    def _sweep(self, fixed: list[Value], curves: Array) -> _Sweep | None:
        system, z = self.laplace.system, self._nodes
        if not system.factorise(curves[..., :-1].T):
            return None
        u = system.factor.solve(system.gather(curves[..., -1].T))
        mean, root = system.spread(u), np.linalg.cholesky(system.uncertainty()[0].T + self._jitter)
        each = (self._tilted(fixed, curves, mean, root, rows) for rows in self._passes)
        totals, centre, squares, slopes = map(np.concatenate, zip(*each, strict=True))
        spread = squares - centre[..., None] * centre[:, None]
        if not np.isfinite(totals).all() or np.linalg.det(spread).min() < 1e-12:
            return None
        precision, inverse = np.linalg.inv(spread), np.linalg.inv(root)
        excess, back = precision - np.eye(z.shape[1]), inverse.swapaxes(1, 2)
        sharper = back @ excess @ inverse
        pulled = sharper @ mean.T[..., None] + back @ precision @ centre[..., None]
        sds = np.linalg.norm(root, axis=2)
        scale = sds[..., None] * np.column_stack([sds, np.ones(len(sds))])[:, None]
        change, misfit = (
            np.concatenate([sharper, pulled], 2),
            max(abs(excess).max(), abs(centre).max()),
        )
        return _Sweep(u, mean, totals, slopes.T, change, scale, misfit)

    def _settle(self, fixed: list[Value], curves: Array) -> tuple[Array, _Sweep] | None:
        """Sweep all rows at once until their moments match, with Anderson's acceleration."""
        if (sweep := self._sweep(fixed, curves)) is None:
            return None
        past: list[tuple[Array, Array]] = []
        for _ in range(150):
            if sweep.misfit < self._tolerance:
                return curves, sweep
            past = [*past[-_MEMORY:], (curves, sweep.change)]
            step = sweep.change * min(1.0, 1 / sweep.misfit)
            if len(past) > 1 and sweep.misfit < 0.3:
                moves, changes = (np.diff(own, axis=0) for own in zip(*past, strict=True))
                columns = (changes * sweep.scale).reshape(len(changes), -1).T
                mix = np.linalg.lstsq(columns, (sweep.change * sweep.scale).ravel(), rcond=1e-8)[0]
                step = sweep.change - np.tensordot(mix, moves + changes, 1)
            for share in (0.5, 0.15, 0.03, 0.0):
                found = self._sweep(fixed, curves + step)
                if found and found.misfit < 3 * sweep.misfit:
                    break
                if not share:
                    return None
                past, step = [], share * sweep.change
            assert found
            curves, sweep = curves + step, found
        return None

    def evaluate(self, x: Array) -> tuple[float, Array]:
        at, system = self.coordinates, self.laplace.system
        fixed, found = at.etas(x), None
        system.set_parameters(at.theta(x))
        for warm in (True, False) if self._last else (False,):
            curves = self._start(x, fixed, warm)
            if curves is not None and (found := self._settle(fixed, curves)):
                break
        if found is None:
            return -np.inf, np.zeros(len(x))
        curves, sweep = found
        self._last, self._state, u, pull = (curves, fixed), sweep, sweep.u, curves[..., -1].T
        value = sweep.totals.sum() + 0.5 * (np.vdot(pull, sweep.mean) - system.factor.log_det)
        left = pull - np.einsum("ncd,dn->cn", curves[..., :-1], sweep.mean)
        by_theta = system.chain(system.outer(left, u) - system.uncertainty()[1])
        by_theta += system.by_correlations(u, 0 * u)
        value += self.laplace.rows.constant + system.prior.half_log_det
        return float(value), at.gradient(sweep.slopes) + by_theta @ at.basis

    def sampled_error(self, x: Array) -> tuple[float, float]:
        """How far the log-likelihood at x is too low, with that figure's own standard error.

        It is found by seeded importance sampling from q, apart in each connected set of effects.
        """
        from scipy.sparse import csgraph, csr_array

        system, count = self.laplace.system, self.laplace.rows.count
        if not np.isfinite(self.evaluate(x)[0]) or self._last is None:
            return np.nan, np.nan
        (curves, fixed), sweep = self._last, self._state
        z = np.random.default_rng(0).standard_normal(
            (system.size, int(np.clip(5e5 // count, 20, 2000)))
        )
        noise = normal_with_precision(system.matrix(), z)
        u = sweep.u[:, None] + np.hstack([noise, -noise])
        b = np.einsum("cin,ins->csn", system.loadings, u[system.index])
        ratios = self._ratios(fixed, curves, b, np.arange(count))[0] - sweep.totals
        sets = csgraph.connected_components(system.matrix(), directed=False)[1][system.index[0]]
        logs = (
            csr_array((np.ones(count), (np.unique(sets, return_inverse=True)[1], np.arange(count))))
            @ ratios.T
        )
        totals = special.logsumexp(logs, axis=1, keepdims=True)
        variance = np.sum(np.exp(2 * (logs - totals))) - len(logs) / logs.shape[1]
        return float(np.sum(totals - np.log(logs.shape[1]))), float(np.sqrt(max(variance, 0.0)))
