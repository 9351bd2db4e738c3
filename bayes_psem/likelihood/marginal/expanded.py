"""The likelihood of many correlated rows, by Newton's method with an exact Hessian.

A structure's `expansion` gives the value, the gradient and the Hessian from one factorisation.
Near that point the likelihood is taken to be the quadratic that they make, so the last step of a
search and its standard errors cost nothing more. How near is judged by how fast the Hessian changed
on the way there: it may be off by a share of `_DRIFT`, and a standard error by half of that.

The Hessian's change D over the last step d gives the third derivatives along d. With e = d / |d|²,

    T[i, j, k] = (e[i] D[j, k] - e[i] e[j] (D d)[k]) summed over the three turns of i, j, k
                 + e[i] e[j] e[k] d'D d

is symmetric and has T d = D. With that cubic term, the last step may go on along the line of d.

A REML fit that starts where ML ended goes on from that fit's last expansion.

A fit with no standard errors may go farther, for as long as the cubic term that is left out of the
log-likelihood stays under `_ERROR`.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_psem.likelihood.marginal.correlated import CorrelatedProfile, central_differences
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array
from bayes_psem.numerics.optimise import TOLERANCE, difference_information
from bayes_psem.structures.expansion import Expansion

_DRIFT, _NEAREST, _FARTHEST = 0.016, 4e-3, 2e-2
_ERROR = 1e-4
_STEADY = 0.5
"""The most that the Hessian may change over a step that gives third derivatives, as a share."""


class _End(NamedTuple):
    """A fit's last expansion, and the entries of theta for sigma and the structure there."""

    expansion: Expansion
    centre: Array


def third_derivatives(step: Array, change: Array) -> Array:
    """T, from d and D."""
    e, pull = step / (step @ step), change @ step
    part = e[:, None, None] * (change - np.outer(e, pull - e * (step @ pull) / 3))
    return np.asarray(part + part.transpose(1, 2, 0) + part.transpose(2, 0, 1))


class ExpandedProfile(CorrelatedProfile):
    """It is its parent where the rows' variances differ freely, or there is no expansion."""

    def __init__(self, coordinates: Coordinates, restricted: bool) -> None:
        super().__init__(coordinates, restricted)
        self._sigma = self.district.channels[self.district.margins[0].channels["sigma"]]
        self._offsets = self._sigma.offset + np.zeros(len(self._columns))
        self._scaled = self._columns * np.exp(-self._offsets)[:, None]
        self._own = [*self._sigma.index, *self._covariance.structure.index.ravel()]
        self._may_resume = restricted and self._covariance.uniform
        self._expansion: Expansion | None = None
        self._without = self.tolerance, self.one_sided, self.hessian_cost
        self._centre = np.full(len(self.variance), np.inf)
        self._information, self._reach = np.zeros((len(self.variance),) * 2), 0.0
        self._third, self._onwards = np.zeros((len(self.variance),) * 3), 0 * self.variance

    def _series(self, expansion: Expansion, variances: Array) -> float:
        """The log-likelihood from the Taylor series. It also sets `solution`."""
        theta = self.coordinates.theta(x := self._with_variances(self._straightened(variances)))
        log_det, root = expansion(self._covariance.structure.values(theta))
        log_sigma = theta[self._sigma.index[0]]
        log_det -= self._offsets.sum() + len(self._offsets) * log_sigma
        return log_det + self._solve(x, root * np.exp(-log_sigma))[0]

    def _is_near(self, variances: Array) -> bool:
        if not self._expansion:
            return False
        length = np.linalg.norm(step := variances - self._centre)
        along = np.clip(step @ self._onwards / (self._onwards @ self._onwards + 1e-300), -1, 1)
        near = np.linalg.norm(step - along * self._onwards) <= self._reach
        if near or self.with_errors:
            return bool(near)
        error = abs(step @ self._information @ step) * length * _DRIFT / _NEAREST / 6
        return bool(length < _FARTHEST and error < _ERROR)

    def _theta(self, variances: Array) -> Array:
        return self.coordinates.theta(self._with_variances(self._straightened(variances)))

    def _ml_end(self, variances: Array, own: _End | None = None) -> _End | None:
        """That of the ML fit whose peak is here; or else `own`, which is kept as that."""
        structure = self._covariance.structure
        return structure.latest("ends", structure.values(self._theta(variances)), lambda: own, 50)

    def _resume(self, variances: Array) -> None:
        """Take over the last expansion of an ML fit of the same columns, if it ended here."""
        if (end := self._ml_end(variances)) and (found := end.expansion.turned(self._scaled)):
            theta = self._theta(variances)
            theta[self._own] = end.centre
            centre = self._straightened.inverse(self.coordinates.locate(theta)[self.variance])
            if np.allclose(self._theta(centre)[self._own], end.centre, rtol=0, atol=1e-9):
                self._expand(centre, found)

    def _expand(self, variances: Array, found: Expansion | None = None) -> None:
        structure, self._expansion = self._covariance.structure, None
        values = structure.values(self._theta(variances))
        if found := found or structure.expansion(values, self._scaled):
            series, every = partial(self._series, found), np.ones(len(variances), dtype=bool)
            self._value = series(variances)
            self._gradient = central_differences(series, variances, every, 1e-5)
            information = difference_information(
                lambda x: (0.0, central_differences(series, x, every, 2e-4)), variances
            )
            change = np.linalg.pinv(information) @ (information - self._information)
            drift = np.abs(np.linalg.eigvals(change)).max(initial=0) + 1e-300
            step = np.nan_to_num(variances - self._centre, neginf=0.0)
            length, self._third, self._onwards = np.linalg.norm(step), 0 * self._third, 0 * step
            self._reach = float(np.clip(_DRIFT * length / drift, _NEAREST, _FARTHEST))
            if length and drift < _STEADY:
                # What the cubic term leaves is about the share of the step times the drift squared.
                self._third = third_derivatives(step, information - self._information)
                self._onwards = step * min(_FARTHEST / length, _DRIFT / (drift**2 + _DRIFT) / 2)
            self._information = information
            self._expansion, self._centre = found, variances.copy()
        own = (TOLERANCE, False, 1) if self._expansion else self._without
        self.tolerance, self.one_sided, self.hessian_cost = own

    def _evaluate(self, variances: Array) -> tuple[float, Array]:
        if self._may_resume:
            self._may_resume = False
            self._resume(variances)
        if self._covariance.uniform and not self._is_near(variances):
            self._expand(variances)
        if not self._expansion:
            return super()._evaluate(variances)
        self._series(self._expansion, variances)
        step = variances - self._centre
        fall, bend = self._information @ step, self._third @ step @ step
        value = self._value + step @ (self._gradient - fall / 2 - bend / 6)
        return float(value), self._gradient - fall - bend / 2

    def sensitivities(self, variances: Array) -> tuple[Array, Array, Array]:
        found = super().sensitivities(variances)
        if self._expansion and not self.restricted:
            self._ml_end(variances, _End(self._expansion, self._theta(self._centre)[self._own]))
        return found

    def information(self, x: Array, rough: bool = False) -> Array:
        if np.isfinite(self(x)[0]) and self._expansion:
            return np.asarray(self._information + self._third @ (x - self._centre))
        return super().information(x, rough)
