"""The marginal log-likelihood by Laplace's method, over all of a district's effects at once.

    log L = log p(y | u) - u'Qu / 2 + log det(Q) / 2 - log det(H) / 2,    H = Z'WZ + Q,

at the u that maximises the first two terms. Z and Q are the `loadings` and the `prior` of the
`RandomSystem`, and W is each row's observed curvature in its channels. The gradient follows the
mode as the parameters move it, as in TMB (Kristensen et al. 2016). That adds a `shift` of
H⁻¹ Z' t to u, where t (`third`) holds the slopes of -log det(H) / 2 in the rows' channels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_psem.likelihood.marginal.effect_system import RandomSystem
from bayes_psem.likelihood.marginal.mixture import row_likelihood
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array, Value
from bayes_psem.numerics.optimise import difference_information

if TYPE_CHECKING:
    from scipy.sparse import sparray

_STEP = 1e-3
"""For differences of the rows' slopes, in units of a channel."""


@dataclass
class Mode:
    """The rows' expansion around the best u.

    `hessian[r]` is the change of all slopes per unit of random channel r, and `third`
    is the change of that along the last of those channels. `remainder` is the Newton step still
    to go.
    """

    u: Array
    etas: list[Value]
    value: float
    slopes: Array
    hessian: Array
    third: Array
    remainder: Array


class LaplaceLikelihood:
    """An `Objective` with an analytic gradient, which needs third derivatives of each row only.

    `random` lists the channels that have random effects, and `at` their places among the active.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        district = coordinates.district
        self.coordinates = coordinates
        self.rows = row_likelihood(district, coordinates.active)
        self.random = sorted({e.channel for term in district.random for e in term.effects})
        self.system = RandomSystem(district, self.random)
        self.hessian_cost = 2 * coordinates.size + 4
        self.at = [coordinates.active.index(channel) for channel in self.random]
        self._steps = _STEP * coordinates.units[self.random]
        self._mode: Mode | None = None
        self._last: tuple[tuple[bytes, int], tuple[float, Array]] | None = None

    def _etas(self, fixed: list[Value], u: Array) -> list[Value]:
        etas = list(fixed)
        for channel, shift in zip(self.random, self.system.spread(u), strict=True):
            etas[channel] = etas[channel] + shift
        return etas

    def _differences(self, etas: list[Value], slopes: Array) -> tuple[Array, Array]:
        hessian = np.empty((len(self.random), *slopes.shape))
        for r, (channel, step) in enumerate(zip(self.random, self._steps, strict=True)):
            ahead, behind = (self.rows.shifted(etas, {channel: s}) for s in (step, -step))
            hessian[r] = (ahead - behind) / (2 * step)
        return hessian, (ahead + behind - 2 * slopes) / step**2

    def curvature(self, hessian: Array) -> Array:
        """W, among the random channels."""
        if len(block := hessian[:, self.at]) == 1:
            return -block
        return -0.5 * (block + block.transpose(1, 0, 2))

    def _predict(self, fixed: list[Value]) -> Array | None:
        """The mode under the last expansion, which costs no pass over the densities."""
        last = self._mode
        if last is None or not self.system.factorise(self.curvature(last.hessian)):
            return None
        slopes = last.slopes[self.at]
        for k, channel in enumerate(self.coordinates.active):
            slopes = slopes + last.hessian[:, k] * (fixed[channel] - last.etas[channel])
        return self.system.factor.solve(self.system.gather(slopes))

    def _search(self, fixed: list[Value], u: Array, factorised: bool) -> Mode | None:
        """Newton's method, which keeps an old factor for as long as that converges quickly."""
        system, tolerance = self.system, 1e-15 * max(self.system.size, 100)
        etas = self._etas(fixed, u)
        value, slopes = self.rows(etas)
        before = np.inf
        for _ in range(100):
            if not np.isfinite(value):
                return None
            gradient = system.gather(slopes[self.at]) - system.prior.times(u)
            step = system.factor.solve(gradient) if factorised else gradient
            gain = gradient @ step
            if not factorised or gain < tolerance or gain > min(0.01 * before, 50.0):
                hessian, third = self._differences(etas, slopes)
                curvature, ridge = self.curvature(hessian), 0.0
                while not system.factorise(curvature, ridge):
                    if (ridge := max(4 * ridge, 0.1)) > 1e4:
                        return None
                step, factorised = system.factor.solve(gradient), True
                gain = gradient @ step
                if not ridge and (gain < tolerance or 1e-8 > gain > 0.25 * before):
                    return Mode(u, etas, value, slopes, hessian, third, step)
            before, height = gain, value - 0.5 * u @ system.prior.times(u)
            for _ in range(25):
                moved = u + step
                etas = self._etas(fixed, moved)
                value, slopes = self.rows(etas)
                if value - 0.5 * moved @ system.prior.times(moved) >= height - 1e-11 * abs(height):
                    break
                step = step / 3
            else:
                return None
            u = moved
        return None

    def third(self, mode: Mode, covariance: Array) -> Array:
        """The slopes of -log det / 2 in each channel, with u held."""
        if len(self.random) == 1:
            return 0.5 * covariance[0, 0] * mode.third
        # Second differences along the columns of each row's root of the covariance.
        left = covariance / np.outer(self._steps, self._steps)[..., None]
        total = np.zeros(mode.slopes.shape)
        for r in range(len(self.random)):
            column = left[r] / np.sqrt(np.maximum(left[r, r], 1e-300))
            column[:, left[r, r] <= 1e-12 * covariance[r, r] / self._steps[r] ** 2] = 0.0
            left = left - column[:, None] * column
            length = np.sqrt(np.sum(column**2, axis=0))
            shift = column / np.maximum(length, 1e-300) * self._steps[:, None]
            ahead, behind = (
                self.rows.shifted(mode.etas, dict(zip(self.random, s, strict=True)))
                for s in (shift, -shift)
            )
            total += 0.5 * length**2 * (ahead + behind - 2 * mode.slopes)
        return total

    def find_mode(self, x: Array) -> Mode | None:
        """The best u, if there is one. `system` is left factorised there."""
        at, system = self.coordinates, self.system
        fixed = at.etas(x)
        system.set_parameters(at.theta(x))
        guess = self._predict(fixed)
        mode = None if guess is None else self._search(fixed, guess, factorised=True)
        mode = mode or self._search(fixed, np.zeros(system.size), factorised=False)
        self._mode = mode or self._mode
        return mode

    def value(self, x: Array) -> float:
        """The log-likelihood alone, to about seven figures."""
        return -np.inf if (mode := self.find_mode(x)) is None else self._height(mode)

    def _height(self, mode: Mode) -> float:
        prior = self.system.prior
        spent = mode.u @ prior.times(mode.u) + self.system.factor.log_det
        return float(mode.value + prior.half_log_det - 0.5 * spent)

    def __call__(self, x: Array) -> tuple[float, Array]:
        # The same point needs no second pass, unless someone has used `system` since.
        if self._last is None or self._last[0] != (x.tobytes(), self.system.changes):
            found = self._evaluate(x)
            self._last = (x.tobytes(), self.system.changes), found
        return self._last[1]

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        if (mode := self.find_mode(x)) is None:
            return -np.inf, np.zeros(len(x))
        covariance, by_log_det = self.system.uncertainty()
        self._held = self.third(mode, covariance)
        return self._assemble(mode, self._held, by_log_det)

    def _assemble(self, mode: Mode, third: Array, by_log_det: Array) -> tuple[float, Array]:
        at, system = self.coordinates, self.system
        pull = system.gather(third[self.at])
        # The log determinant moves with the mode, so the mode's own shift enters the gradient.
        shift = system.factor.solve(pull) + mode.remainder
        slopes = mode.slopes + third + np.einsum("rn,rkn->kn", system.spread(shift), mode.hessian)
        by_loadings = (
            system.outer(slopes[self.at], mode.u)
            + system.outer(mode.slopes[self.at], shift)
            - by_log_det
        )
        by_theta = system.chain(by_loadings) + system.by_correlations(mode.u, shift)
        gradient = at.gradient(slopes) + by_theta @ at.basis
        value = self._height(mode) + pull @ mode.remainder
        return float(value) if np.isfinite(gradient).all() else -np.inf, gradient

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        if rough:
            return difference_information(
                self._nearby if np.isfinite(self(x)[0]) else self, x, True
            )
        # One-sided differences cost half as much, and serve where no direction is nearly flat.
        values = np.linalg.eigvalsh(np.nan_to_num(found := difference_information(self, x, True)))
        if np.all(values > max(0.1, 3e-3 * values.max(initial=0))):
            return found
        return difference_information(self, x)

    def _nearby(self, x: Array) -> tuple[float, Array]:
        """The gradient near the last point, with the rows' curvature held: one pass over them."""
        fixed = self.coordinates.etas(x)
        self.system.set_parameters(self.coordinates.theta(x))
        if self._mode is None or (u := self._predict(fixed)) is None:
            return -np.inf, np.zeros(len(x))
        value, slopes = self.rows(self._etas(fixed, u))
        mode = replace(self._mode, u=u, value=value, slopes=slopes, remainder=0 * u)
        return self._assemble(mode, self._held, self.system.uncertainty()[1])

    def effects(self, x: Array) -> tuple[list[Array], list[Array]]:
        """The effects' conditional modes and standard deviations."""
        self(x)
        assert self._mode is not None
        return self.system.effects(self._mode.u + self._mode.remainder)

    def precision(self) -> sparray:
        """The conditional precision of u at the last point, as a sparse array."""
        return self.system.matrix()
