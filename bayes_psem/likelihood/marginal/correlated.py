"""The exact likelihood of a Gaussian response whose residuals are correlated, as in `gls`.

The gradient is analytic in the mean, and by central differences in the few variance parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.likelihood.marginal.effect_system import RandomSystem
from bayes_psem.likelihood.marginal.gaussian import GaussianProfile, Solution, normal_responses
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.numerics.optimise import difference_information
from bayes_psem.numerics.tape import differentiate
from bayes_psem.structures.base import Whitener

_STEP = 5e-4


class Covariance:
    """The rows' covariance: the residuals', plus that of any random effects by Woodbury's
    identity.
    """

    def __init__(self, district: District) -> None:
        assert district.correlation
        self.district, self.structure, self.margin = (
            district,
            district.correlation,
            district.margins[0],
        )
        self.system = (
            RandomSystem(district, [self.margin.channels["mu"]]) if district.random else None
        )
        self._whiteners: dict[bytes, Whitener] = {}

    def set(self, theta: Array, etas: list[Value]) -> float:
        """Take new parameters, and return minus half the log determinant."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        if (key := theta[self.structure.index].tobytes()) not in self._whiteners:
            self._whiteners = {key: self.structure.whitener(self.structure.values(theta))}
        whiten, total = self._whiteners[key]
        log_sigma = np.broadcast_to(etas[self.margin.channels["sigma"]], len(self.district.table))
        self._whiten, self._scale = whiten, np.exp(-log_sigma)[:, None]
        total -= log_sigma.sum()
        if system := self.system:
            system.set_parameters(theta)
            at = np.tile(np.arange(system.count), len(system.index)), system.index.ravel()
            entries = (system.loadings[0] * self._scale.T).ravel()
            self._z = whiten(sparse.csr_array((entries, at), shape=(system.count, system.size)))
            curvature = sparse.csc_array(self._z.T @ self._z) + sparse.eye_array(
                system.size, format="csc"
            )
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
        assert self.system
        values, spreads = [], []
        for term, root, span in zip(
            self.system.terms, self.system.roots, self.system.spans, strict=True
        ):
            own, root = (
                np.arange(self.system.size)[span].reshape(len(term.levels), -1),
                root[term.stratum],
            )
            among = np.array(
                [self._factor.solve(1.0 * (np.arange(len(u))[:, None] == at))[at] for at in own]
            )
            values.append(np.einsum("lij,lj->li", root, u[own]))
            spreads.append(np.sqrt(np.einsum("lij,ljk,lik->li", root, among, root)))
        return values, spreads


def _slopes(function: Callable[[Array], float], x: Array, along: Any) -> Array:
    steps = _STEP * np.eye(len(x))[along]
    return np.array([function(x + step) - function(x - step) for step in steps]) / (2 * _STEP)


class CorrelatedProfile(GaussianProfile):
    """For a linear mean, whose coefficients are profiled out."""

    def __init__(self, coordinates: Coordinates, restricted: bool) -> None:
        super().__init__(coordinates, restricted)
        self._covariance = Covariance(self.district)
        self._columns = np.column_stack([self._design.T @ self._merge, self._y[0]])

    def _height(self, variances: Array) -> float:
        at, count = self.coordinates, len(self.mean)
        x = np.zeros(at.size)
        x[self.variance] = variances
        value = self._constant + self._covariance.set(at.theta(x), at.etas(x))
        reduced = self._covariance.reduce(self._columns)
        root = np.linalg.cholesky(reduced.T @ reduced)
        inverse = np.linalg.inv(root[:count, :count])
        x[self.mean] = root[count, :count] @ inverse
        u = reduced[len(self._columns) :] @ np.append(-x[self.mean], 1)
        self.solution = Solution(x, inverse.T @ inverse, u)
        return float(
            value
            - 0.5 * root[count, count] ** 2
            - self.restricted * np.log(root.diagonal()[:count]).sum()
        )

    def _evaluate(self, variances: Array) -> tuple[float, Array]:
        gradient = _slopes(self._height, variances, slice(None))
        return self._height(variances), gradient

    def effects(self) -> tuple[list[Array], list[Array]]:
        return self._covariance.effects(self.solution.u) if self.system else ([], [])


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

    def _height(self, x: Array) -> float:
        etas = self.coordinates.etas(x)
        value = self._constant + self._covariance.set(self.coordinates.theta(x), etas)
        self._reduced = self._covariance.reduce((self._y - self._mean(etas))[:, None])[:, 0]
        return float(value - 0.5 * self._reduced @ self._reduced)

    def __call__(self, x: Array) -> tuple[float, Array]:
        at = self.coordinates
        try:
            others, value = _slopes(self._height, x, self._others), self._height(x)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(x))
        rises, moves = differentiate(self._mean, at.etas(x))[1], np.zeros((len(self._y), len(x)))
        for c, columns, design in zip(at.active, at.columns, at.designs, strict=True):
            moves[:, columns] += np.reshape(rises[c], (-1, 1)) * design
        gradient = self._reduced @ self._covariance.reduce(moves)
        gradient[self._others] = others
        return value if np.isfinite(value + gradient.sum()) else -np.inf, gradient

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        return difference_information(self, x, rough)

    def effects(self, x: Array) -> tuple[list[Array], list[Array]]:
        """The effects' conditional means and standard deviations."""
        self._height(x)
        return self._covariance.effects(self._reduced[len(self._y) :])

    def precision(self) -> Any:
        """The conditional precision of u at the last point, as a sparse array."""
        return self._covariance.precision
