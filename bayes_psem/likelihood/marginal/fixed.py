"""The log-likelihood of a district with no random effects.

It is Σ w log p(y | η) over the rows, for weights w and channels η that are linear in x. So the
information is Σ Xₖ' diag(cₖₘ) Xₘ over pairs of channels, where X is a channel's design, and each
row's `curvature` cₖₘ = -w ∂² log p / ∂ηₖ ∂ηₘ is a difference of its exact slopes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.copulas.gaussian import GaussianCopula
from bayes_psem.likelihood.marginal.row_density import RowLikelihood
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array


def _coarsened(district: District) -> District | None:
    """The district with GHK on few points, if it uses GHK."""
    joints = tuple(
        replace(joint, copula=replace(joint.copula, rough=True))
        if isinstance(joint.copula, GaussianCopula)
        and sum(district.margins[member].family.censored for member in joint.members) > 2
        else joint
        for joint in district.joints
    )
    return None if joints == district.joints else replace(district, joints=joints)


class FixedLikelihood:
    """An `Objective`. Its Hessian costs one difference for each channel, however many terms."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self.rows = RowLikelihood(coordinates.district, coordinates.active)
        self.hessian_cost = len(coordinates.active)
        self._rough = self.rows
        if (coarse := _coarsened(coordinates.district)) is not None:
            self._rough = RowLikelihood(coarse, coordinates.active)
            self.hessian_cost //= 6
        self._last: tuple[Array, Array] = (np.full(coordinates.size, np.nan), np.zeros(0))

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, slopes = self.rows(self.coordinates.etas(x))
        self._last = x, slopes
        return value, self.coordinates.gradient(slopes)

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        at, etas = self.coordinates, self.coordinates.etas(x)
        rows = self._rough if rough else self.rows
        known = rows is self.rows and np.array_equal(x, self._last[0])
        centre = self._last[1] if known else rows(etas)[1]
        total = np.zeros((at.size, at.size))
        for k, channel in enumerate(at.active):
            step = at.units[channel] * (1e-6 if rough else 1e-5)
            curvature = (centre - rows.shifted(etas, {channel: step})) / step
            if not rough or not np.isfinite(curvature).all():
                other = (rows.shifted(etas, {channel: -step}) - centre) / step
                both = (curvature + other) / 2
                curvature = np.where(np.isfinite(both), both, np.fmax(curvature, other))
            for m in range(k + 1):
                block = at.cross(k, m, curvature[m])
                total[np.ix_(at.columns[k], at.columns[m])] += block
                if m < k:
                    total[np.ix_(at.columns[m], at.columns[k])] += block.T
        return total
