"""Hold what a sampler works with to `reference.log_posterior`.

Draws of the variables v(x) are right if the density of x is the posterior of v(x) times the
Jacobian of v, up to a constant. So the two log densities must differ by the same amount at every
point. An error of 0.001 in a log density changes no probability by more than 0.1%, and passes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayes_psem.bayes.samplers.reference import log_posterior
from bayes_psem.bayes.submodels.nested import Tier
from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.bayes.submodels.tabulated import Tabulated
from bayes_psem.bayes.unconstrained import Unconstrained
from bayes_psem.numerics import Array

if TYPE_CHECKING:
    from bayes_psem.bayes.density import Density

_DISTANCES = (1.0, -2.0, 8.0, -8.0, 25.0, -25.0)
"""Of the trial points from the centre, in posterior standard deviations."""

_STEP = 1e-2
_NEGLIGIBLE = 2000.0
"""A point whose log density is this far below the centre's is never visited."""

_FAR_IN_A_TABLE = 50.0
_DRAWS = 4


class Mismatch(Exception):
    """A sampler's density is not the model's."""


def _allowed(level: float, drop: Array | float) -> Array:
    """What rounding may do to a log density that lies `drop` below `level`."""
    return np.asarray(1e-3 + 1e-10 * abs(level) + 1e-5 * np.abs(drop))


class SelfCheck:
    """One district's checks, before sampling and after it.

    A density that is read from a `table` need hold only inside that, where all draws must lie.
    """

    def __init__(
        self,
        plan: Plan,
        tiers: Sequence[Tier],
        space: Unconstrained,
        table: Tabulated | None = None,
    ) -> None:
        self._plan, self._tiers, self._space, self._table = plan, tiers, space, table

    def _covered(self, values: Mapping[str, Array], count: int) -> Array:
        if self._table is None:
            return np.ones(count, dtype=bool)
        return self._table.covers(self._plan.theta(values, (count,)))

    def _reference(self, vectors: Sequence[Array]) -> tuple[Array, Array]:
        """The variables and the log density, at unconstrained points."""
        values, log_jacobians = map(np.array, zip(*map(self._space.values, vectors), strict=True))
        found = log_posterior(self._plan, self._tiers, self._space.split(values), len(values))
        with np.errstate(invalid="ignore"):
            return values, found + log_jacobians

    def can_start(self) -> bool:
        """Whether the posterior's density is above zero at the starting point."""
        return bool(np.isfinite(self._reference([self._space.start])[1][0]))

    def _trials(self) -> list[Array]:
        """The centre, then pairs of points a small step apart."""
        rng, size = np.random.default_rng(0), self._space.size
        found = [np.zeros(size)]
        for k, distance in enumerate(_DISTANCES):
            if k % 2 == 0:
                way, jitter = rng.standard_normal((2, size))
                # Among thousands of effects, a random direction would hardly move a parameter.
                way[self._space.top :] = 0.0
                way /= np.linalg.norm(way) or 1.0
            step = rng.standard_normal(size) * (way != 0 if k % 2 and way.any() else 1.0)
            step *= _STEP / np.linalg.norm(step)
            point = distance * way + jitter * min(0.5, 10 / np.sqrt(size))
            found += [point - step, point + step]
        return found

    def before(self, density: Density) -> None:
        """Raise `Mismatch` unless the density, its gradient and its variables are right."""
        trials = self._trials()
        values, right = self._reference([density.unconstrained(u) for u in trials])
        found, gradients = map(np.array, zip(*map(density, trials), strict=True))
        with np.errstate(all="ignore"):
            drops, errors = right - right[0], (found - found[0]) - (right - right[0])
            allowed = _allowed(right[0], drops)
            counts = (drops > -_NEGLIGIBLE) | (found - found[0] > -_NEGLIGIBLE / 2)
            counts &= np.isfinite(right) | (np.arange(len(trials)) == 0)
            counts &= self._covered(self._space.split(values), len(trials))
            counts &= drops > -_FAR_IN_A_TABLE if self._table else True
        for k in np.flatnonzero(counts):
            away = abs(_DISTANCES[(k - 1) // 2]) if k else 0
            where = f"at a point {away:g} standard deviation{'s' * (away != 1)} out"
            if not abs(errors[k]) <= allowed[k]:
                raise Mismatch(f"its compiled log density is off by {errors[k]:.3g} {where}")
            spread = np.abs(values[k] - values[0]) + np.abs(values[1] - values[0])
            if not np.allclose(density.values(trials[k]), values[k], 1e-9, 1e-6 * spread):
                raise Mismatch(f"its compiled code gives wrong parameters {where}")
            if k and k % 2 == 0 and counts[k - 1]:
                # By the mean value theorem, the rise lies between those of the two tangents.
                rises = gradients[k - 1 : k + 1] @ (trials[k] - trials[k - 1])
                slack = np.abs(rises).max() * 1e-3 + _STEP * allowed[k] * 10
                if not rises.min() - slack <= right[k] - right[k - 1] <= rises.max() + slack:
                    raise Mismatch(f"its compiled gradient is wrong {where}")

    def after(self, values: Mapping[str, Array], log_densities: Array) -> None:
        """Raise `Mismatch` unless a few draws have the density that the sampler gave them."""
        found = log_densities.ravel()
        if not np.isfinite(found).all():
            raise Mismatch("some of its draws have no finite log density")
        if not self._covered(values, len(found)).all():
            raise Mismatch("some of its draws lie outside the table")
        # The highest and the lowest draw are where an error would show most.
        spaced = np.linspace(0, len(found) - 1, _DRAWS - 2).astype(int)
        chosen = [found.argmax(), found.argmin(), *spaced]
        vectors = [self._space.vector({n: x[d] for n, x in values.items()}) for d in chosen]
        right = self._reference(vectors)[1]
        errors = (found[chosen] - found[chosen[0]]) - (right - right[0])
        if not np.all(np.abs(errors) <= _allowed(right[0], right - right[0])):
            raise Mismatch(f"the log density of its draws is off by {np.abs(errors).max():.3g}")
