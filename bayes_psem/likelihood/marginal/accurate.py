"""What the two accurate likelihoods share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from bayes_psem.compiler.integration import sd_limits
from bayes_psem.likelihood.marginal.laplace import LaplaceLikelihood
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array
from bayes_psem.numerics.optimise import difference_information

if TYPE_CHECKING:
    from scipy.sparse import sparray

_PASS = 60_000


def rows_per_pass(nodes: int) -> int:
    """So many stay in the processor's cache, and memory does not grow as rows times nodes."""
    return max(_PASS // nodes, 1)


def gauss_hermite(points: int, dimensions: int) -> tuple[Array, Array]:
    """Nodes by dimensions, and their log weights, for a mean over standard normal values."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    grid = np.array(list(product(range(points), repeat=dimensions)))
    return nodes[grid], np.log(weights / weights.sum())[grid].sum(axis=1)


class AccurateLikelihood(ABC):
    """An `Objective` that starts from Laplace's mode. Beyond the `sd_limits` it falls steeply.

    Conditional modes and their deviations are still Laplace's, as they are in `glmer`.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates, self.laplace = coordinates, LaplaceLikelihood(coordinates)
        self.hessian_cost = 2 * coordinates.size + 4
        self._limits = sd_limits(coordinates.district)

    @abstractmethod
    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The log-likelihood and its gradient."""

    def __call__(self, x: Array) -> tuple[float, Array]:
        theta, basis = self.coordinates.theta(x), self.coordinates.basis
        excess = {i: max(abs(theta[i]) - most, 0.0) for i, most in self._limits.items()}
        try:
            value, gradient = self.evaluate(x)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(x))
        for i, over in excess.items():
            value, gradient = value - over**2, gradient - 2 * over * np.sign(theta[i]) * basis[i]
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (-np.inf, 0 * x)

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        return difference_information(self, x, rough)

    def effects(self, x: Array) -> tuple[list[Array], list[Array]]:
        """The effects' conditional modes and standard deviations."""
        return self.laplace.effects(x)

    def precision(self) -> sparray:
        """The conditional precision of u at the last `effects`, as a sparse array."""
        return self.laplace.precision()
