"""The log prior as a function of theta, and the objective that MAP maximises.

The penalty is Σ log π(v) + `barrier` Σ log |v - e|, over the free parameters' values v on their own
scales, after centring, and over the `_ends` e of their priors. Its slopes are central differences.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.parameters import Parameter
from bayes_psem.likelihood.prior.defaults import DistrictPriors
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.diagnosis import Diagnosis
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array
from bayes_psem.numerics.optimise import TOLERANCE, Objective
from bayes_psem.priors import Prior


class PenaltyTerm(Protocol):
    """What is added to a log-likelihood: a prior, a smooth's ridge or Jeffreys's penalty."""

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        """The value, and its gradient and Hessian in the free parameters."""

    def stages(self) -> Sequence[PenaltyTerm]:
        """The penalties of searches that each start the next. Most need only one."""
        return [self]

    def note_bounds(self, theta: Array, found: Diagnosis) -> None:
        """Report estimates that a bound holds back. Most have no bounds."""
        return None


@dataclass(frozen=True)
class Penalty(PenaltyTerm):
    """The log prior density on the parameters' own scales, as `pm.find_MAP` uses it.

    Where a prior is narrower than its parameter's range, `barrier` times the log distance to its
    ends keeps the search inside. With `unconstrained`, every end gets a full barrier, which is the
    Jacobian of the sampler's transformations.
    """

    priors: DistrictPriors
    unconstrained: bool = False
    barrier: float = 1.0

    @cached_property
    def _pairs(self) -> list[tuple[Prior, Parameter]]:
        return list(zip(self.priors.priors, self.priors.parameters, strict=True))

    @cached_property
    def _ends(self) -> list[list[float]]:
        return [
            [
                end
                for end, own in zip(prior.support, (p.link.lower, p.link.upper), strict=True)
                if np.isfinite(end) and (self.unconstrained or end != own)
            ]
            for prior, p in self._pairs
        ]

    @cached_property
    def _widths(self) -> list[float]:
        """The scale on which each prior changes, on its link's scale."""
        return [
            prior.spread if p.link.name in ("identity", "fold") else 1.0 for prior, p in self._pairs
        ]

    def stages(self) -> list[Penalty]:
        """Penalties whose barriers fade, for searches that each start the next."""
        if self.unconstrained or not any(self._ends):
            return [self]
        return [replace(self, barrier=barrier) for barrier in (1e-1, 1e-3, 1e-5, 1e-7)]

    def within(self, held: District) -> Penalty:
        """The penalty on those parameters that are still free in `held`."""
        return replace(self, priors=self.priors.within(held))

    def inside(self, theta: Array) -> Array:
        """`theta`, with any value outside its prior's support moved in."""
        values = self.priors.centre(theta)
        for k, (prior, p) in enumerate(self._pairs):
            value = p.link.inverse(values[k])
            if not prior.support[0] < value < prior.support[1]:
                values[k] = p.link.apply(prior.quantile(0.1 if value <= prior.support[0] else 0.9))
        return self.priors.theta(values)

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        """The value, and its gradient and Hessian in the free parameters."""
        total, values = 0.0, self.priors.centre(theta)
        first, second = np.zeros(len(values)), np.zeros(len(values))
        for k, (prior, p) in enumerate(self._pairs):
            if p.kind == "smooth":
                continue  # `Ridge` has their prior
            gaps = [abs(values[k] - p.link.apply(np.float64(end))) for end in self._ends[k]]
            step = min([1e-4 * self._widths[k], *(1e-3 * gap for gap in gaps)])
            points = p.link.inverse(values[k] + step * np.array([-1.0, 0.0, 1.0]))
            barriers = sum(np.log(np.abs(points - end)) for end in self._ends[k])
            behind, here, ahead = prior.logpdf(points) + self.barrier * barriers
            total += here
            first[k] = (ahead - behind) / (2 * step)
            second[k] = (ahead - 2 * here + behind) / step**2
        sizing, free = self.priors.sizing, theta[self.priors.district.representative]
        linear = self.priors.centring * np.exp(sizing @ free)[:, None]
        slopes = linear + values[:, None] * sizing
        hessian = (slopes.T * second) @ slopes + (slopes.T * first) @ sizing
        hessian += (sizing.T * first) @ linear
        return total if np.isfinite(total + first.sum()) else -np.inf, first @ slopes, hessian

    def note_bounds(self, theta: Array, found: Diagnosis) -> None:
        """Report estimates that the end of a prior holds back."""
        values = self.priors.centre(theta)
        for k, (prior, p) in enumerate(self._pairs):
            value, spread = p.link.inverse(values[k]), prior.spread
            if any(abs(value - end) < 1e-5 * spread for end in self._ends[k]):
                text = f"'{p}' is at the edge of its prior, so it has no standard error."
                position = int(self.priors.district.representative[k])
                found.add(Note(Kind.BOUNDARY, str(p), text), position)


class Penalised:
    """An `Objective`: the likelihood plus a penalty."""

    def __init__(self, likelihood: Objective, at: Coordinates, penalty: PenaltyTerm) -> None:
        self.likelihood, self.at, self.penalty = likelihood, at, penalty
        self.hessian_cost = likelihood.hessian_cost
        self.tolerance = getattr(likelihood, "tolerance", TOLERANCE)
        self._chain = at.basis[at.district.representative]

    def __call__(self, x: Array) -> tuple[float, Array]:
        prior, slopes, _ = self.penalty(self.at.theta(x))
        if not np.isfinite(prior):
            return -np.inf, np.zeros(len(x))
        value, gradient = self.likelihood(x)
        return value + prior, gradient + slopes @ self._chain

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        hessian = self.penalty(self.at.theta(x))[2]
        return self.likelihood.information(x, rough) - self._chain.T @ hessian @ self._chain
