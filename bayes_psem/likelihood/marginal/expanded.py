"""The likelihood of many correlated rows, which near a point comes from its Taylor series.

A factorisation gives the value and the gradient at one point. The last steps of a search, and the
differences behind its standard errors, all lie within `_REACH` of one such point. There the second
derivatives of the structure's `expansion` give them at no further cost. The error in the
log-likelihood is of the order of n `_REACH`³, and the relative error in its curvature of `_REACH`.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from bayes_psem.likelihood.marginal.correlated import CorrelatedProfile, central_differences
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array
from bayes_psem.numerics.optimise import TOLERANCE
from bayes_psem.structures.expansion import Expansion

_REACH = 2e-3


class ExpandedProfile(CorrelatedProfile):
    """It is its parent where the rows' variances differ freely, or there is no expansion."""

    def __init__(self, coordinates: Coordinates, restricted: bool) -> None:
        super().__init__(coordinates, restricted)
        self._sigma = self.district.channels[self.district.margins[0].channels["sigma"]]
        self._offsets = self._sigma.offset + np.zeros(len(self._columns))
        self._expansion: Expansion | None = None
        self._plain = self.tolerance, self.one_sided

    def _nearby(self, curved: bool, variances: Array) -> float:
        assert self._expansion
        theta = self.coordinates.theta(x := self._with_variances(variances))
        log_det, root = self._expansion(self._covariance.structure.values(theta), curved)
        log_sigma = theta[self._sigma.index[0]]
        log_det -= self._offsets.sum() + len(self._offsets) * log_sigma
        return log_det + self._solve(x, root * np.exp(-log_sigma))[0]

    def _evaluate(self, variances: Array) -> tuple[float, Array]:
        structure = self._covariance.structure
        values = structure.values(self.coordinates.theta(self._with_variances(variances)))
        distance = self._expansion.distance(values) if self._expansion else np.inf
        if distance > _REACH and self._covariance.uniform:
            scaled = self._columns * np.exp(-self._offsets)[:, None]
            self._expansion, distance = structure.expansion(values, scaled), 0.0
        self.tolerance, self.one_sided = (TOLERANCE, False) if self._expansion else self._plain
        if self._expansion is None:
            return super()._evaluate(variances)
        nearby = partial(self._nearby, distance > 0)
        gradient = central_differences(nearby, variances, np.ones(len(variances), dtype=bool), 1e-5)
        return nearby(variances), gradient
