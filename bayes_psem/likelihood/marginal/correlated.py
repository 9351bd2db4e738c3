"""The exact likelihood of a Gaussian response whose residuals are correlated, as in `gls`.

The rows have covariance V = D C D + Z Z', for standard deviations D, the structure's correlations C
and the loadings Z of any random effects. With r = y - μ,

    log L = -n log(2π) / 2 - log det(V) / 2 - r' V⁻¹ r / 2.

Let T be the structure's whitener, so that T'T = C⁻¹, and let A = T D⁻¹ Z (`_z`) and e = T D⁻¹ r. By
Woodbury's identity, r' V⁻¹ r = |e - A u|² + |u|² at u = (I + A'A)⁻¹ A'e, and
det V = det(D C D) det(I + A'A), where I + A'A is `precision`.

The gradient is analytic in the mean, and by central differences in the few variance parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.likelihood.marginal.effect_system import RandomSystem
from bayes_psem.likelihood.marginal.gaussian import GaussianProfile, Solution, normal_responses
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.numerics.optimise import difference_information
from bayes_psem.numerics.tape import differentiate
from bayes_psem.structures.base import Whitener

if TYPE_CHECKING:
    from scipy.sparse import sparray

_STEP = 5e-4


class Covariance:
    """The rows' covariance V: the residuals', plus that of any random effects."""

    def __init__(self, district: District) -> None:
        assert district.correlation
        self.district, self.structure = district, district.correlation
        channels = district.margins[0].channels
        self._sigma = channels["sigma"]
        self.system = RandomSystem(district, [channels["mu"]]) if district.random else None
        self._whiteners: dict[bytes, Whitener] = {}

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
            self._z = whiten(sparse.csr_array((entries, at), shape=(system.count, system.size)))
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


def _slopes(function: Callable[[Array], float], x: Array, along: Array | slice) -> Array:
    steps = _STEP * np.eye(len(x))[along]
    return np.array([function(x + step) - function(x - step) for step in steps]) / (2 * _STEP)


class CorrelatedProfile(GaussianProfile):
    """For a linear mean, whose coefficients are profiled out."""

    def __init__(self, coordinates: Coordinates, restricted: bool) -> None:
        super().__init__(coordinates, restricted)
        self._covariance = Covariance(self.district)
        self._columns = np.column_stack([self._design.T @ self._merge, self._y[0]])
        self._whole = normal_responses(self.district)[0][0]

    def _loglik(self, variances: Array) -> float:
        at, count = self.coordinates, len(self.mean)
        x = np.zeros(at.size)
        x[self.variance] = variances
        value = self._constant + self._covariance.set(at.theta(x), at.etas(x))
        columns, structure = self._columns, self._covariance.structure
        if structure.spills:
            columns = np.vstack([columns.T[:-1], self._whole - columns[:, -1]])
            columns = structure.spilled(structure.values(at.theta(x)), columns).T
            columns[:, -1] = self._whole - columns[:, -1]
        reduced = self._covariance.reduce(columns)
        root = np.linalg.cholesky(reduced.T @ reduced)
        inverse = np.linalg.inv(root[:count, :count])
        x[self.mean] = root[count, :count] @ inverse
        u = reduced[len(self._columns) :] @ np.append(-x[self.mean], 1)
        self.solution = Solution(x, inverse.T @ inverse, u)
        value -= 0.5 * root[count, count] ** 2
        return float(value - self.restricted * np.log(root.diagonal()[:count]).sum())

    def _evaluate(self, variances: Array) -> tuple[float, Array]:
        gradient = _slopes(self._loglik, variances, slice(None))
        return self._loglik(variances), gradient

    def effects(self) -> tuple[list[Array], list[Array]]:
        return self._covariance.effects(self.solution.u)


class CorrelatedLikelihood:
    """An `Objective` in all coordinates, for a curved mean or a penalty."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates, district = coordinates, coordinates.district
        self.margin, self.variables = district.margins[0], district.observed[0].variables
        (self._y,), jacobian = normal_responses(district)
        self._constant = jacobian - len(self._y) * ops.LOG_ROOT_2PI
        self._covariance, self.hessian_cost = Covariance(district), coordinates.size + 2
        in_mean = [i for c in self.margin.mean_channels for i in district.channels[c].index]
        self._others = np.flatnonzero(np.delete(coordinates.basis, in_mean, axis=0).any(axis=0))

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
        left = self._y - self._spilled(x, self._mean(etas))
        self._reduced = self._covariance.reduce(left[:, None])[:, 0]
        return float(value - 0.5 * self._reduced @ self._reduced)

    def __call__(self, x: Array) -> tuple[float, Array]:
        at = self.coordinates
        try:
            others, value = _slopes(self._loglik, x, self._others), self._loglik(x)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(x))
        rises, moves = differentiate(self._mean, at.etas(x))[1], np.zeros((len(self._y), len(x)))
        for c, columns, design in zip(at.active, at.columns, at.designs, strict=True):
            moves[:, columns] += np.reshape(rises[c], (-1, 1)) * design
        gradient = self._reduced @ self._covariance.reduce(self._spilled(x, moves.T).T)
        gradient[self._others] = others
        return value if np.isfinite(value + gradient.sum()) else -np.inf, gradient

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        return difference_information(self, x, rough)

    def effects(self, x: Array) -> tuple[list[Array], list[Array]]:
        """The effects' conditional means and standard deviations."""
        self._loglik(x)
        return self._covariance.effects(self._reduced[len(self._y) :])

    def precision(self) -> sparray:
        """The conditional precision of u at the last point, as a sparse array."""
        return self._covariance.precision
