"""Finite values of `theta`, and their spread, where the estimates are infinite.

Along the steps that the limit leaves open, `theta` follows the Jeffreys-penalised likelihood, given
what it says in the other directions. That likelihood is very skewed: 30 counts of zero rule out a
mean of 0.2, but not one of 0.0001. So along each way to the limit, a normal score z is sent to
where the penalised deviance is z squared, as in a profile interval.

If Jeffreys's fit has the `centre` c and the precision P, and the open `steps` are the columns of S,

    finite = theta - G (theta - c),    G = S (S'PS)⁻¹ S'P,

where G is `gain`. The covariance that is left along the steps is S (S'PS)⁻¹ S'.
"""

from __future__ import annotations

import numpy as np

from bayes_psem.likelihood.infinite.jeffreys import jeffreys_fit
from bayes_psem.likelihood.infinite.separation import Separation
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array

_GRID = 0.2 * 1.4 ** np.arange(18)
"""The standard errors, each way, at which the deviance is found."""


class StandIns:
    """Makes values of `theta` finite, and leaves every row that is not separated as it is.

    Attributes
    ----------
    gain : ndarray
        The matrix in ``finite = theta - gain @ (theta - centre)``.
    root : ndarray
        A square root of the covariance that is left around those, before `skewed`.
    """

    def __init__(self, optimum: Optimum, separation: Separation) -> None:
        found, self._loglik = jeffreys_fit(optimum, separation)
        self.centre, self._separation = found.theta, separation
        first = found.district.representative
        steps = separation.steps[:, separation.steps[first].any(axis=0)]
        scale = np.linalg.norm(found.root[first], axis=1) + 1e-300
        self._whiten = np.zeros((found.root.shape[1], len(steps)))
        self._whiten[:, first] = np.linalg.pinv(found.root[first] / scale[:, None], 1e-13) / scale
        axes, upper = np.linalg.qr(self._whiten @ steps)
        self.root = steps @ np.linalg.inv(upper)
        self.gain = self.root @ axes.T @ self._whiten
        directions = separation.directions(self.centre)
        self._directions = directions / np.linalg.norm(self._whiten @ directions, axis=0)
        self._scores: dict[int, Array] = {}

    def __call__(self, theta: Array) -> Array:
        return np.asarray(theta - (theta - self.centre) @ self.gain.T)

    def _signed_roots(self, k: int) -> Array:
        """Rows of steps along one direction, and of the deviance's signed root there."""
        if k not in self._scores:
            top, found = self._loglik(self.centre), [(0.0, 0.0)]
            for sign in (-1, 1):
                root = 0.0
                for length in _GRID:
                    change = self._separation.straightened(sign * length * self._directions[:, k])
                    fall = top - self._loglik(self.centre + change)
                    root = max(np.sqrt(2 * max(fall, 0)), root + 1e-9) if np.isfinite(fall) else 9
                    found.append((sign * length, sign * root))
                    if root > 4.5:
                        break
            self._scores[k] = np.array(sorted(found)).T
        return self._scores[k]

    def skewed(self, changes: Array) -> Array:
        """Normal changes of `theta`, as rows, bent to follow the penalised likelihood."""
        axes = self._whiten @ self._directions
        scores = np.linalg.lstsq(axes, self._whiten @ changes.T, rcond=None)[0]
        for k, z in enumerate(scores):
            lengths, roots = self._signed_roots(k)
            changes = changes + np.outer(np.interp(z, roots, lengths) - z, self._directions[:, k])
        return self._separation.straightened(changes)
