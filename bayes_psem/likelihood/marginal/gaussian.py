"""The exact likelihood of a linear Gaussian district, with its mean coefficients profiled out.

The responses are y = X b + Z u + e, with u standard normal. Each row's errors e have a covariance
Σ, and W (`curvature`) holds each row's Σ⁻¹ times its weight. With H = I + Z'WZ, and the `residuals`
r = y - X b - Z u at the b and u that minimise r'Wr + u'u,

    log L = -(N log(2π) + Σ_rows w log det Σ + log det H + r'Wr + u'u) / 2,

where N counts the weighted rows of all responses. The p coefficients have the `information`
M = X'WX - X'WZ H⁻¹ Z'WX, and REML adds (p log(2π) - log det M) / 2 (Bates et al. 2015).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.likelihood.features import LINEAR_GAUSSIAN, features_of
from bayes_psem.likelihood.marginal.effect_system import RandomSystem
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.numerics.optimise import difference_information


def is_linear_gaussian(district: District) -> bool:
    """Whether the responses are jointly normal, and linear in the coefficients and effects."""
    return features_of(district) <= LINEAR_GAUSSIAN


def normal_responses(district: District) -> tuple[Array, float]:
    """The responses on the scale where they are normal, and the Jacobian of getting there."""
    pairs = list(zip(district.margins, district.observed, strict=True))
    y = np.array([margin.family.observed_mean(seen.y, None) for margin, seen in pairs])
    logged = [margin.family.logged for margin in district.margins]
    return y, district.rows.total(district.log_jacobian - y[logged].sum(axis=0))


@dataclass
class Solution:
    """The best mean coefficients and effects for some variances."""

    x: Array
    covariance: Array
    u: Array


class GaussianProfile:
    """An `Objective` in the variance coordinates alone. `restricted` makes it REML's.

    If its gradient is exact and costly, it is `one_sided`, and takes half as many differences.
    Unless it is `with_errors`, only the peak matters, and not the curvature there.
    """

    one_sided, with_errors = False, True

    def __init__(self, coordinates: Coordinates, restricted: bool) -> None:
        at, district = coordinates, coordinates.district
        self.coordinates, self.district, self.restricted = at, district, restricted
        self._means = [margin.channels["mu"] for margin in district.margins]
        self.system = RandomSystem(district, self._means) if district.random else None
        y, self._constant = normal_responses(district)
        base = district.linear_etas(at.origin)
        self._y = y - np.array([np.broadcast_to(base[c], y.shape[1]) for c in self._means])
        self._weights = district.rows.weights
        self._constant -= len(y) * district.rows.count * ops.LOG_ROOT_2PI
        # The designs stand side by side; `_owner` is each column's response.
        own = [(j, at.active.index(c)) for j, c in enumerate(self._means) if c in at.active]
        blocks = [np.broadcast_to(at.designs[k], (y.shape[1], len(at.columns[k]))) for _, k in own]
        self._design = np.hstack([np.zeros((y.shape[1], 0)), *blocks]).T.copy()
        self._owner = np.array([j for j, k in own for _ in at.columns[k]], dtype=int)
        stacked = np.array([column for _, k in own for column in at.columns[k]], dtype=int)
        self.mean = np.unique(stacked)
        self.variance = np.setdiff1d(np.arange(at.size), self.mean)
        self._merge = 1.0 * (stacked[:, None] == self.mean)
        self._by_response = 1.0 * (np.arange(len(y))[:, None] == self._owner)
        self._gram = (self._design * self._weights) @ self._design.T
        self.hessian_cost = 2 * len(self.variance) + 2
        self._last: tuple[Array, float, Array] | None = None
        if restricted:
            scale = at.basis[district.representative[self.mean]][:, self.mean]
            self._constant += len(self.mean) * ops.LOG_ROOT_2PI + np.linalg.slogdet(scale)[1]
        owners = [district.channels[c].owner for c in self._means]
        self._ties = [
            (owners.index(tie.a), owners.index(tie.b), channels[0])
            for joint in district.joints
            for tie, channels in zip(joint.ties, joint.channels, strict=True)
        ]

    def _residual_covariance(self, etas: list[Value]) -> tuple[Array, Array]:
        """Standard deviations and correlations, for each row or once for all."""
        logs = [etas[margin.channels["sigma"]] for margin in self.district.margins]
        rows = max(len(eta) for eta in (*logs, *(etas[c] for _, _, c in self._ties)))
        sd = np.empty((rows, len(logs)))
        for j, eta in enumerate(logs):
            sd[:, j] = np.exp(eta)
        correlation = np.tile(np.eye(len(logs)), (rows, 1, 1))
        for a, b, channel in self._ties:
            correlation[:, a, b] = correlation[:, b, a] = np.tanh(etas[channel])
        return sd, correlation

    def __call__(self, variances: Array) -> tuple[float, Array]:
        if self._last is None or not np.array_equal(variances, self._last[0]):
            self._last = None
            try:
                value, gradient = self._evaluate(variances)
            except np.linalg.LinAlgError:
                return -np.inf, np.zeros(len(variances))
            value = value if np.isfinite(value + gradient.sum()) else -np.inf
            self._last = variances.copy(), value, gradient
        return self._last[1:]

    def _evaluate(self, variances: Array) -> tuple[float, Array]:
        at, system, design = self.coordinates, self.system, self._design
        x = np.zeros(at.size)
        x[self.variance] = variances
        sd, correlation = self._residual_covariance(at.etas(x))
        scale = sd[:, :, None] * sd[:, None]
        if self._ties:
            log_sd = np.log(np.einsum("nii->ni", np.linalg.cholesky(correlation)) * sd)
            precision = np.linalg.inv(correlation) / scale
        else:
            log_sd, precision = np.log(sd), correlation / scale
        curvature = precision.transpose(1, 2, 0) * self._weights
        if len(sd) == 1:
            gram = self._gram * precision[0][np.ix_(self._owner, self._owner)]
        else:
            gram = np.zeros(self._gram.shape)
            for j, weights in enumerate(curvature):
                own = self._owner == j
                gram[own] = design[own] @ (weights[self._owner] * design).T
        pulled = np.einsum("cdn,dn->cn", curvature, self._y)
        information = self._merge.T @ gram @ self._merge
        right = np.einsum("pn,pn->p", design, pulled[self._owner]) @ self._merge
        value = self._constant - np.sum(self._weights * log_sd.sum(axis=1))
        if system:
            system.set_parameters(at.theta(x))
            if not system.factorise(curvature):
                raise np.linalg.LinAlgError
            crossed = np.zeros((system.size, len(design)))
            for p, (column, j) in enumerate(zip(design, self._owner, strict=True)):
                crossed[:, p] = system.gather(curvature[j] * column)
            crossed = np.column_stack([crossed @ self._merge, system.gather(pulled)])
            solved = system.factor.solve(crossed)
            explained = crossed[:, :-1].T @ solved
            information, right = information - explained[:, :-1], right - explained[:, -1]
        root = np.linalg.cholesky(information)
        inverse_root = np.linalg.inv(root).T
        x[self.mean] = inverse_root @ (right @ inverse_root)
        residuals = self._y - (self._by_response * (self._merge @ x[self.mean])) @ design
        u = np.zeros(0)
        squares: Value = 0.0
        if system:
            u = solved[:, -1] - solved[:, :-1] @ x[self.mean]
            residuals -= system.spread(u)
            squares, by_log_det = system.uncertainty()
            value -= 0.5 * (u @ u + system.factor.log_det)
        slopes = np.einsum("cdn,dn->cn", curvature, residuals)
        value -= 0.5 * np.vdot(slopes, residuals)
        self.solution = Solution(x, inverse_root @ inverse_root.T, u)
        squares = squares + residuals[:, None] * residuals
        by_loadings = system.outer(slopes, u) - by_log_det if system else 0.0
        if self.restricted:
            # Each whitened coefficient acts as one more residual.
            value -= np.log(root.diagonal()).sum()
            for direction in inverse_root.T:
                left = (self._by_response * (self._merge @ direction)) @ design
                if system:
                    absorbed = solved[:, :-1] @ direction
                    left -= system.spread(absorbed)
                    pull = np.einsum("cdn,dn->cn", curvature, left)
                    by_loadings = by_loadings + system.outer(pull, absorbed)
                squares += left[:, None] * left
        gradient = self._by_residual_covariance(squares, precision, scale, correlation)
        if system:
            gradient += system.chain(np.asarray(by_loadings)) @ at.basis
        return float(value), gradient[self.variance]

    def _by_residual_covariance(
        self, squares: Array, precision: Array, scale: Array, correlation: Array
    ) -> Array:
        """The gradient through the residuals' covariance, given their expected squares."""
        if len(precision) == 1:
            squares, counts = (squares @ self._weights)[None], self._weights.sum()
        else:
            squares, counts = (squares * self._weights).T, self._weights[:, None, None]
        twice = (precision @ squares @ precision - counts * precision) * scale
        slopes = dict.fromkeys(self.coordinates.active, np.zeros(0))
        for j, margin in enumerate(self.district.margins):
            slopes[margin.channels["sigma"]] = np.sum(twice[:, j] * correlation[:, j], axis=1)
        for a, b, channel in self._ties:
            slopes[channel] = twice[:, a, b] * (1 - correlation[:, a, b] ** 2)
        return self.coordinates.gradient([slopes[channel] for channel in self.coordinates.active])

    def effects(self) -> tuple[list[Array], list[Array]]:
        """The effects' conditional means and standard deviations at the last point."""
        return self.system.effects(self.solution.u) if self.system else ([], [])

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        return difference_information(self, x, rough)

    def sensitivities(self, variances: Array) -> tuple[Array, Array, Array]:
        """Minus the Hessian, and the slopes of the coefficients and of their covariance."""
        # With an exact gradient, one side serves if no direction is nearly flat and the two
        # halves of the Hessian agree.
        trial = bool(self.system and len(variances) > 1 and not self.district.correlated)
        information, *slopes = self._differences(variances, self.one_sided or trial)
        if trial:
            least = np.linalg.eigvalsh(np.nan_to_num(information))[0]
            if not least > max(0.1, 1e4 * np.abs(information - information.T).max()):
                information, *slopes = self._differences(variances, False)
        return (information + information.T) / 2, slopes[0], slopes[1]

    def _differences(self, variances: Array, one_sided: bool) -> tuple[Array, Array, Array]:
        step = 1e-5 if self.one_sided else 1e-6 if one_sided else 1e-4
        count, means = len(variances), len(self.mean)
        behind, second, span = self(variances)[1], self.solution, step * (2 - one_sided)
        centre = self._last, self.solution
        information, by_x = np.empty((count, count)), np.empty((count, self.coordinates.size))
        by_covariance = np.empty((count, means, means))
        for k, shift in enumerate(step * np.eye(count)):
            ahead, first = self(variances + shift)[1], self.solution
            if not one_sided:
                behind, second = self(variances - shift)[1], self.solution
            information[k] = (behind - ahead) / span
            by_x[k] = (first.x - second.x) / span
            by_covariance[k] = (first.covariance - second.covariance) / span
        self._last, self.solution = (None, second) if self.district.random else centre
        self(variances)
        return information, by_x, by_covariance
