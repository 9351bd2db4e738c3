"""The exact likelihood of a Gaussian response whose residuals are correlated, as in `gls`.

The rows have covariance V = D C D + Z Z', for standard deviations D, the structure's correlations C
and the loadings Z of any random effects. With r = y - μ,

    log L = -n log(2π) / 2 - log det(V) / 2 - r' V⁻¹ r / 2.

Let T be the structure's whitener, so that T'T = C⁻¹, and let A = T D⁻¹ Z (`_z`) and e = T D⁻¹ r. By
Woodbury's identity, r' V⁻¹ r = |e - A u|² + |u|² at u = (I + A'A)⁻¹ A'e, and
det V = det(D C D) det(I + A'A), where I + A'A is `precision`.

The gradient is analytic in the mean. In the structure's parameters it is that of
log det T - |T v|² / 2, where these columns v are held: D⁻¹ (r - Z u), D⁻¹ Z times a root of the
inverse of `precision`, and under REML the like of r for each whitened coefficient. In the few other
variances, which need no new T, it is by central differences.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from bayes_psem.likelihood.marginal.effect_system import RandomSystem
from bayes_psem.likelihood.marginal.gaussian import GaussianProfile, Solution, normal_responses
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.ridges import Straightened
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.numerics.optimise import TOLERANCE, difference_information
from bayes_psem.numerics.tape import differentiate
from bayes_psem.structures.base import Whitener

if TYPE_CHECKING:
    from scipy.sparse import sparray

_MOST_CELLS = 2e7
"""Of rows by random effects. With more, a structure's slopes are differences too."""


class Covariance:
    """The rows' covariance V: the residuals', plus that of any random effects.

    It is `uniform` if one parameter scales all of it. Its slopes in the `known` coordinates need no
    differences.
    """

    def __init__(self, at: Coordinates) -> None:
        self.at, district = at, at.district
        assert district.correlation
        self.district, self.structure = district, district.correlation
        channels = district.margins[0].channels
        self._sigma = channels["sigma"]
        self.system = RandomSystem(district, [channels["mu"]]) if district.random else None
        self._whiteners: dict[bytes, Whitener] = {}
        self._own: Array = np.count_nonzero(at.basis[self.structure.index.ravel()], axis=0) > 0
        if self.structure.spills or (self.system and not self._can_hold(self.system)):
            self._own[:] = False
        sigma = district.channels[self._sigma]
        self.uniform = not self.system and len(sigma.index) == 1 and np.all(sigma.design == 1)
        self._scaling = at.basis[sigma.index[0]] if self.uniform else np.zeros(at.size)
        self.known = self._own | (self._scaling != 0)

    def _can_hold(self, system: RandomSystem) -> bool:
        return self.structure.work > system.count * system.size < _MOST_CELLS

    def set(self, theta: Array, etas: list[Value]) -> float:
        """Take new parameters, and return minus half the log determinant."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        if (key := theta[self.structure.index].tobytes()) not in self._whiteners:
            self._whiteners = {key: self.structure.whitener(self.structure.values(theta))}
        whiten, total = self._whiteners[key]
        log_sigma = np.broadcast_to(etas[self._sigma], len(self.district.table))
        self._whiten, self._scale = whiten, np.exp(-log_sigma)[:, None]
        total -= log_sigma.sum()
        if system := self.system:
            system.set_parameters(theta)
            at = np.tile(np.arange(system.count), len(system.index)), system.index.ravel()
            entries = (system.loadings[0] * self._scale.T).ravel()
            self._loadings = sparse.csr_array((entries, at), shape=(system.count, system.size))
            self._z = whiten(self._loadings)
            identity = sparse.eye_array(system.size, format="csc")
            curvature = sparse.csc_array(self._z.T @ self._z) + identity
            if not np.isfinite(curvature.data).all():
                raise np.linalg.LinAlgError
            self.precision = curvature
            self._factor = splu(curvature, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
            total -= 0.5 * np.log(np.abs(self._factor.U.diagonal())).sum()
        return float(total)

    def reduce(self, columns: Array) -> Array:
        """Longer columns whose plain products are those through the inverse covariance."""
        white = self._whiten(columns * self._scale)
        if not self.system:
            return white
        u = self._factor.solve(self._z.T @ white)
        return np.vstack([white - self._z @ u, u])

    def gradient(self, x: Array, columns: Array, reduced: Array) -> Array:
        """The slopes in the `known` coordinates, from residual columns and their `reduce`."""
        count, held = len(columns), columns * self._scale
        found = self._scaling * (np.sum(reduced**2) - count)
        if not self._own.any():
            return found
        if self.system:
            root = np.linalg.inv(np.linalg.cholesky(self.precision.toarray())).T
            held = np.hstack([held - self._loadings @ reduced[count:], self._loadings @ root])
        return found + self.structure.slopes(self.at.theta(x), held) @ self.at.basis

    def effects(self, u: Array) -> tuple[list[Array], list[Array]]:
        """As `RandomSystem.effects`."""
        if not (system := self.system):
            return [], []
        values, spreads = [], []
        for term, root, span in zip(system.terms, system.roots, system.spans, strict=True):
            entries, root = np.arange(len(u)), root[term.stratum]
            own = entries[span].reshape(len(term.levels), -1)
            among = np.array([self._factor.solve(1.0 * (entries[:, None] == at))[at] for at in own])
            values.append(np.einsum("lij,lj->li", root, u[own]))
            spreads.append(np.sqrt(np.einsum("lij,ljk,lik->li", root, among, root)))
        return values, spreads


def _coarse(at: Coordinates) -> Coordinates | None:
    district = at.district.coarse
    return at.limited(district, slice(None), None) if district else None


def central_differences(
    function: Callable[[Array], float], x: Array, along: Array, size: float = 5e-4
) -> Array:
    """A function's slopes in the coordinates that `along` marks."""
    steps = size * np.eye(len(x))[along]
    return np.array([function(x + step) - function(x - step) for step in steps]) / (2 * size)


class CorrelatedProfile(GaussianProfile):
    """For a linear mean, whose coefficients are profiled out."""

    def __init__(self, coordinates: Coordinates, restricted: bool) -> None:
        super().__init__(coordinates, restricted)
        self._covariance = Covariance(coordinates)
        self.tolerance = self._covariance.structure.tolerance
        self.one_sided = self.tolerance > TOLERANCE
        self._rough = (at := _coarse(coordinates)) and CorrelatedProfile(at, restricted)
        self._straightened = Straightened(coordinates, self.variance)
        self._columns = np.column_stack([self._design.T @ self._merge, self._y[0]])
        self._whole = normal_responses(self.district)[0][0]

    def _with_variances(self, variances: Array) -> Array:
        x = np.zeros(self.coordinates.size)
        x[self.variance] = variances
        return x

    def _solve(self, x: Array, root: Array) -> tuple[float, Array]:
        """From the root of the columns' products: the log-likelihood less the determinant of V,
        and how the columns make the residuals and under REML the whitened design.
        """
        count = len(self.mean)
        inverse = np.linalg.inv(root[:count, :count])
        x[self.mean] = root[count, :count] @ inverse
        self.solution = Solution(x, inverse.T @ inverse, np.zeros(0))
        mix = np.zeros((count + 1, 1 + self.restricted * count))
        mix[:, 0], mix[:count, 1:] = np.append(-x[self.mean], 1), inverse.T[:, : len(mix.T) - 1]
        value = self._constant - 0.5 * root[count, count] ** 2
        return float(value - self.restricted * np.log(root.diagonal()[:count]).sum()), mix

    def _loglik(self, variances: Array) -> float:
        at, x = self.coordinates, self._with_variances(variances)
        log_det = self._covariance.set(at.theta(x), at.etas(x))
        columns, structure = self._columns, self._covariance.structure
        if structure.spills:
            columns = np.vstack([columns.T[:-1], self._whole - columns[:, -1]])
            columns = structure.spilled(structure.values(at.theta(x)), columns).T
            columns[:, -1] = self._whole - columns[:, -1]
        reduced = self._covariance.reduce(columns)
        value, mix = self._solve(x, np.linalg.cholesky(reduced.T @ reduced))
        self._held = columns @ mix, reduced @ mix
        self.solution.u = self._held[1][len(columns) :, 0]
        return log_det + value

    def _evaluate(self, variances: Array) -> tuple[float, Array]:
        value, gradient = self._with_slopes(self._straightened(variances))
        return value, self._straightened.chained(variances, gradient)

    def _with_slopes(self, variances: Array) -> tuple[float, Array]:
        others = ~self._covariance.known[self.variance]
        differences, value = (
            central_differences(self._loglik, variances, others),
            self._loglik(variances),
        )
        gradient = self._covariance.gradient(self.solution.x, *self._held)[self.variance]
        gradient[others] = differences
        return value, gradient

    def information(self, x: Array, rough: bool = False) -> Array:
        return difference_information(self._rough if rough and self._rough else self, x, rough)

    def effects(self) -> tuple[list[Array], list[Array]]:
        return self._covariance.effects(self.solution.u)


class CorrelatedLikelihood:
    """An `Objective` in all coordinates, for a curved mean or a penalty."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates, district = coordinates, coordinates.district
        self.margin, self.variables = district.margins[0], district.observed[0].variables
        (self._y,), jacobian = normal_responses(district)
        self._constant = jacobian - len(self._y) * ops.LOG_ROOT_2PI
        self._covariance, self.hessian_cost = Covariance(coordinates), coordinates.size + 2
        self.tolerance = self._covariance.structure.tolerance
        self._rough = (at := _coarse(coordinates)) and CorrelatedLikelihood(at)
        in_mean = [i for c in self.margin.mean_channels for i in district.channels[c].index]
        self._others = (
            np.delete(coordinates.basis, in_mean, axis=0).any(axis=0) & ~self._covariance.known
        )

    def _mean(self, etas: list[Value]) -> Value:
        return self.margin.link.inverse(self.margin.predictor(etas, self.variables))

    def _spilled(self, x: Array, means: Array) -> Array:
        structure = self._covariance.structure
        return np.asarray(structure.spilled(structure.values(self.coordinates.theta(x)), means))

    def value(self, x: Array) -> float:
        """The log-likelihood alone."""
        try:
            return self._loglik(x)
        except np.linalg.LinAlgError:
            return -np.inf

    def _loglik(self, x: Array) -> float:
        etas = self.coordinates.etas(x)
        value = self._constant + self._covariance.set(self.coordinates.theta(x), etas)
        self._left = (self._y - self._spilled(x, self._mean(etas)))[:, None]
        self._reduced = self._covariance.reduce(self._left)[:, 0]
        return float(value - 0.5 * self._reduced @ self._reduced)

    def __call__(self, x: Array) -> tuple[float, Array]:
        at = self.coordinates
        try:
            others, value = central_differences(self._loglik, x, self._others), self._loglik(x)
            known = self._covariance.gradient(x, self._left, self._reduced[:, None])
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(x))
        rises, moves = differentiate(self._mean, at.etas(x))[1], np.zeros((len(self._y), len(x)))
        for c, columns, design in zip(at.active, at.columns, at.designs, strict=True):
            moves[:, columns] += np.reshape(rises[c], (-1, 1)) * design
        gradient = known + self._reduced @ self._covariance.reduce(self._spilled(x, moves.T).T)
        gradient[self._others] = others
        return value if np.isfinite(value + gradient.sum()) else -np.inf, gradient

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        if rough and self._rough:
            return self._rough.information(x, rough)
        return difference_information(self, x, rough or self.tolerance > TOLERANCE)

    def effects(self, x: Array) -> tuple[list[Array], list[Array]]:
        """The effects' conditional means and standard deviations."""
        self._loglik(x)
        return self._covariance.effects(self._reduced[len(self._y) :])

    def precision(self) -> sparray:
        """The conditional precision of u at the last point, as a sparse array."""
        return self._covariance.precision
