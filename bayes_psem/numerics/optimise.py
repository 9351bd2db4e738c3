"""A quasi-Newton maximiser for smooth objectives that may be undefined in places.

Each `step` is H g, for the `gradient` g and an estimate H (`inverse`) of the inverse information.
The `gain` g'H g is twice the rise that a quadratic would still give. After a move s (`moved`) over
which the gradient falls by y (`turned`), the BFGS update is (Nocedal & Wright 2006, chapter 6):

    H + ((1 + y'H y / s'y) s s' - H y s' - s y'H) / s'y

SciPy's methods stop on the size of the gradient, which depends on the units, and do not recover
from an infinite value. This one stops on the gain that is left, in units of log-likelihood.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayes_psem import progress
from bayes_psem.numerics import Array

TOLERANCE = 1e-11
LONGEST_STEP = 4.0


class Objective(Protocol):
    """A function to maximise, in coordinates where one unit is a large change.

    A costly one may have a `tolerance` of its own, in place of `TOLERANCE`.
    """

    @property
    def hessian_cost(self) -> int:
        """About how many gradients one Hessian costs."""

    def __call__(self, x: Array, /) -> tuple[float, Array]:
        """The value, which is not finite outside the domain, and the gradient."""

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""


@dataclass(frozen=True)
class Maximum:
    """Where a search ended."""

    x: Array
    value: float
    converged: bool


class Held:
    """An `Objective` in the `free` coordinates of another, with the rest as they are in `x`."""

    def __init__(
        self, objective: Objective, x: Array, free: Array, tolerance: float = TOLERANCE
    ) -> None:
        self.objective, self.x, self.free, self.tolerance = objective, x, free, tolerance
        self.start, self.hessian_cost = x[free], objective.hessian_cost

    def whole(self, part: Array) -> Array:
        """All the coordinates."""
        x = self.x.copy()
        x[self.free] = part
        return x

    def __call__(self, part: Array) -> tuple[float, Array]:
        value, gradient = self.objective(self.whole(part))
        return value, gradient[self.free]

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        return self.objective.information(self.whole(x), rough)[np.ix_(self.free, self.free)]


def difference_information(
    objective: Callable[[Array], tuple[float, Array]], x: Array, rough: bool = False
) -> Array:
    """Minus the Hessian, from differences of the gradient."""
    step = 1e-5 if rough else 1e-4
    centre = objective(x)[1] if rough else None
    rows = np.zeros((len(x), len(x)))
    for i, shift in enumerate(step * np.eye(len(x))):
        value, ahead = objective(x + shift)
        if centre is not None and np.isfinite(value):
            rows[i] = (centre - ahead) / step
            continue
        other, behind = objective(x - shift)
        if np.isfinite(value) and np.isfinite(other):
            rows[i] = (behind - ahead) / (2 * step)
        elif np.isfinite(value):
            rows[i] = (objective(x)[1] - ahead) / step
        elif np.isfinite(other):
            rows[i] = (behind - objective(x)[1]) / step
    return (rows + rows.T) / 2


def _positive_inverse(information: Array) -> Array:
    if not np.isfinite(information).all():
        return np.eye(len(information))
    values, vectors = np.linalg.eigh(information)
    floor = max(1e-14 * np.abs(values).max(), 1e-12)
    return (vectors / np.maximum(np.abs(values), floor)) @ vectors.T


def maximise(
    objective: Objective, start: Array, iterations: int = 400, enough: float = 0.0
) -> Maximum:
    """Climb from `start` by BFGS, renewing the Hessian as often as its cost allows.

    Where only the height matters, a crawl along a ridge ends once ten steps gain less than
    `enough`.
    """
    x = np.array(start, dtype=float)
    value, gradient = objective(x)
    if not np.isfinite(value) or not len(x):
        return Maximum(x, value, bool(np.isfinite(value)))
    inverse = _positive_inverse(objective.information(x, rough=True))
    age, reach, heights = 0, LONGEST_STEP, []
    for _ in range(iterations):
        progress.step()
        step = inverse @ gradient
        gain = float(gradient @ step)
        heights.append(value)
        tolerance = getattr(objective, "tolerance", TOLERANCE)
        if gain < tolerance or (len(heights) > 30 and max(value - heights[-11], gain) < enough):
            return Maximum(x, value, True)
        noise = 2e-14 * max(abs(value), 100.0)
        length = first = min(1.0, reach / np.abs(step).max())
        for _ in range(30):
            new_value, new_gradient = objective(x + length * step)
            rise = new_value - value
            if rise >= 1e-4 * length * gain - noise:
                break
            fitted = 0.5 * length * gain / (length * gain - rise) if np.isfinite(rise) else 0.25
            length *= min(max(fitted, 0.1), 0.5)
        else:
            length = 0.0
        if length * gain < 1e-3 * TOLERANCE or (length < 1e-3 * first and rise <= noise):
            # Rounding hides any further gain, unless a stale Hessian pointed the wrong way.
            if age == 0 or gain < 1e-7:
                return Maximum(x, value, gain < 1e-5)
            inverse, age = _positive_inverse(objective.information(x)), 0
            continue
        reach = 2 * reach if length == first < 1 else LONGEST_STEP
        moved, turned = length * step, gradient - new_gradient
        x, value, gradient = x + moved, new_value, new_gradient
        age += 1
        curvature = float(moved @ turned)
        if age >= objective.hessian_cost or (curvature <= 0 and 4 * age >= objective.hessian_cost):
            inverse, age = _positive_inverse(objective.information(x, rough=True)), 0
        elif curvature > 0:
            pushed = inverse @ turned
            along = np.outer(moved, moved) * (1 + turned @ pushed / curvature)
            across = np.outer(pushed, moved)
            inverse = inverse + (along - across - across.T) / curvature
    return Maximum(x, value, bool(gradient @ inverse @ gradient < 1e-7))
