"""The log prior as a function of theta, and the objective that MAP maximises."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from bayes_psem.likelihood.prior.defaults import DistrictPriors
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.findings import Findings
from bayes_psem.numerics import Array
from bayes_psem.numerics.optimise import Objective


@dataclass(frozen=True)
class Penalty:
    """The log prior density on the parameters' own scales, as `pm.find_MAP` uses it.

    Where a prior is narrower than its parameter's range, `barrier` times the log distance to its
    ends keeps the search inside. With `unconstrained`, every end gets a full barrier, which is the
    Jacobian of the sampler's transformations.
    """

    priors: DistrictPriors
    unconstrained: bool = False
    barrier: float = 1.0

    @cached_property
    def _ends(self) -> list[list[float]]:
        return [
            [
                end
                for end, own in zip(prior.support, (p.link.lower, p.link.upper), strict=True)
                if np.isfinite(end) and (self.unconstrained or end != own)
            ]
            for prior, p in zip(self.priors.priors, self.priors.parameters, strict=True)
        ]

    @cached_property
    def _widths(self) -> Array:
        """The scale on which each prior changes, on its link's scale."""
        return np.array(
            [
                prior.spread if p.link.name in ("identity", "fold") else 1.0
                for prior, p in zip(self.priors.priors, self.priors.parameters, strict=True)
            ]
        )

    def stages(self) -> list[Penalty]:
        """Penalties whose barriers fade, for searches that each start the next."""
        if self.unconstrained or not any(self._ends):
            return [self]
        return [replace(self, barrier=barrier) for barrier in (1e-1, 1e-3, 1e-5, 1e-7)]

    def inside(self, theta: Array) -> Array:
        """`theta`, with any value outside its prior's support moved in."""
        values = self.priors.centre(theta)
        for k, (prior, p) in enumerate(
            zip(self.priors.priors, self.priors.parameters, strict=True)
        ):
            value = p.link.inverse(values[k])
            if not prior.support[0] < value < prior.support[1]:
                values[k] = p.link.apply(prior.quantile(0.1 if value <= prior.support[0] else 0.9))
        return self.priors.theta(values)

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        """The value, and its gradient and Hessian in the free parameters."""
        total, values = 0.0, self.priors.centre(theta)
        first, second = np.zeros(len(values)), np.zeros(len(values))
        for k, (prior, p) in enumerate(
            zip(self.priors.priors, self.priors.parameters, strict=True)
        ):
            if p.kind == "smooth":
                continue  # `Ridge` has their prior
            gaps = [abs(values[k] - p.link.apply(np.float64(end))) for end in self._ends[k]]
            step = min([1e-4 * self._widths[k], *(1e-3 * gap for gap in gaps)])
            points = p.link.inverse(values[k] + step * np.array([-1.0, 0.0, 1.0]))
            barriers = sum(np.log(np.abs(points - end)) for end in self._ends[k])
            behind, here, ahead = prior.logpdf(points) + self.barrier * barriers
            total += here
            first[k], second[k] = (
                (ahead - behind) / (2 * step),
                (ahead - 2 * here + behind) / step**2,
            )
        sizing, free = self.priors.sizing, theta[self.priors.district.representative]
        linear = self.priors.centring * np.exp(sizing @ free)[:, None]
        slopes = linear + values[:, None] * sizing
        bend = (
            (slopes.T * second) @ slopes + (slopes.T * first) @ sizing + (sizing.T * first) @ linear
        )
        return total if np.isfinite(total + first.sum()) else -np.inf, first @ slopes, bend

    def note_bounds(self, theta: Array, found: Findings) -> None:
        """Report estimates that the end of a prior holds back."""
        values = self.priors.centre(theta)
        for k, p in enumerate(self.priors.parameters):
            value, spread = p.link.inverse(values[k]), self.priors.priors[k].spread
            if any(abs(value - end) < 1e-5 * spread for end in self._ends[k]):
                found.unsettled.append(int(self.priors.district.representative[k]))
                found.notes.append(
                    f"'{p}' is at the edge of its prior, so it has no standard error."
                )


class AnyPenalty(Protocol):
    """What a search needs of a penalty."""

    def stages(self) -> Sequence[AnyPenalty]: ...
    def note_bounds(self, theta: Array, found: Findings) -> None: ...
    def __call__(self, theta: Array) -> tuple[float, Array, Array]: ...


class Penalised:
    """An `Objective`: the likelihood plus a penalty."""

    def __init__(self, likelihood: Objective, at: Coordinates, penalty: AnyPenalty) -> None:
        self.likelihood, self.at, self.penalty = likelihood, at, penalty
        self.hessian_cost = likelihood.hessian_cost
        self._chain = at.basis[at.district.representative]

    def __call__(self, x: Array) -> tuple[float, Array]:
        prior, slopes, _ = self.penalty(self.at.theta(x))
        if not np.isfinite(prior):
            return -np.inf, np.zeros(len(x))
        value, gradient = self.likelihood(x)
        return value + prior, gradient + slopes @ self._chain

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        bend = self.penalty(self.at.theta(x))[2]
        return self.likelihood.information(x, rough) - self._chain.T @ bend @ self._chain
