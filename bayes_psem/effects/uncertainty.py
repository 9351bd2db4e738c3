"""Draws around an optimum, from which the intervals of effects and predictions are read.

    theta_s = centre ± root z_s,   with root root' the estimates' covariance

The z_s are standard normal. Along an axis whose estimate has df degrees of freedom they are
stretched by sqrt(df / chi²_df), which makes them t. This is the simulation method of Krinsky & Robb
(1986), on a lattice in place of random numbers.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from bayes_psem.draws import Draws
from bayes_psem.likelihood.conditional import Conditional
from bayes_psem.likelihood.infinite.stand_ins import StandIns
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array
from bayes_psem.numerics.lattice import generators_for

_EVEN = 12
"""The most dimensions that a lattice fills. In more it is no better than chance."""


class SamplingDistribution:
    """The estimates' sampling distribution, normal or t.

    The draws are the same functions of the rows whatever the variables' origins and units, the
    reference levels or the order of the rows.
    """

    def __init__(self, optimum: Optimum) -> None:
        self.optimum = optimum

    @cached_property
    def tempering(self) -> StandIns | None:
        """What makes infinite estimates finite, if there are any."""
        separation = self.optimum.separation
        return StandIns(self.optimum, separation) if separation else None

    @cached_property
    def centre(self) -> Array:
        """The estimates, with finite stand-ins for any that are infinite."""
        return self.tempering(self.optimum.theta) if self.tempering else self.optimum.theta

    @cached_property
    def root(self) -> Array:
        """A square root of the covariance around `centre`."""
        root = self.optimum.settled_root
        if tempering := self.tempering:
            return np.hstack([root - tempering.gain @ root, tempering.root])
        return root

    @cached_property
    def _ranks(self) -> Array:
        """Each row's place when they are sorted by their responses and then their predictors."""
        district, ones = self.optimum.district, np.ones(len(self.optimum.district.table))
        etas = district.etas(self.centre, self.optimum.effects)
        keys = [
            m.predictor(etas, o.variables) * ones
            for m, o in zip(district.margins, district.observed, strict=True)
        ]
        return np.argsort(np.lexsort([*keys, *(observed.y for observed in district.observed)]))

    def _turn(self, root: Array) -> Array:
        """The rotation that brings any root of one covariance to the same form.

        It is the polar factor of fixed random sums of what the columns do to each row's channels.
        """
        district, size, rng = self.optimum.district, root.shape[1], np.random.default_rng(0)
        order, sums = np.argsort(self._ranks), np.zeros((size, size))
        # A few thousand rows pin the form down, and each column's largest brings in rare levels.
        blocks = []
        for channel in district.channels:
            design = channel.design
            if len(design) > 1:
                design = design[order]
                rare = np.abs(design).argmax(axis=0) if len(order) >= 4000 else order[:0]
                design = design[np.union1d(np.arange(0, len(order), len(order) // 4000 + 1), rare)]
            blocks.append(design @ root[channel.index])
        others = np.setdiff1d(np.arange(len(root)), [i for c in district.channels for i in c.index])
        for block in (*blocks, *root[others, None]):
            sums += rng.standard_normal((size, len(block))) @ block / (np.linalg.norm(block) or 1)
        left, _, right = np.linalg.svd(sums)
        return np.asarray((left @ right).T)

    def _as_t(self, z: Array, shares: Array) -> Array:
        """Normal draws made multivariate t along the coefficients, each axis on its own df."""
        optimum, root = self.optimum, self.root
        if optimum.covariance_slopes is None and np.isinf(optimum.df_residual):
            return z
        district, scale = optimum.district, np.linalg.norm(root, axis=1)
        own = [
            i for m in district.margins for c in m.mean_channels for i in district.channels[c].index
        ]
        if not len(index := np.array([i for i in own if scale[i]], dtype=int)):
            return z
        axes, sizes, turns = np.linalg.svd(root[index] / scale[index, None], full_matrices=False)
        kept = sizes > 1e-12
        df, best = optimum.principal_df(index, (axes[:, kept] / sizes[kept]).T / scale[index])
        df, along = np.clip(df, 1.0, 1e9), best.T @ turns[kept]
        distinct, inverse = np.unique(np.round(df, 6), return_inverse=True)
        stretch = np.sqrt(distinct / special.chdtri(distinct, shares[:, None]))[:, inverse]
        return np.asarray(z + (z @ along.T * (stretch - 1)) @ along)

    def draws(self, count: int, rng: np.random.Generator) -> Draws:
        """Mirrored pairs of draws, with the effects as fitted.

        Before any stretching to t, they have exactly the covariance that the standard errors give.
        """
        root, half = self.root, count // 2
        # A shifted lattice: the first dimension sets each pair's spread, and the others its scores.
        # Its points come in a random order, so that districts are independent.
        steps = np.array(generators_for(half, min(root.shape[1], _EVEN)))
        order, shifts = rng.permutation(half), rng.integers(half, size=len(steps))
        places = (order[:, None] * steps + shifts) % half
        rest = rng.standard_normal((half, root.shape[1] + 1 - len(steps)))
        z = np.hstack([special.ndtri((places[:, 1:] + 0.25) / half), rest])
        if half > 2 * root.shape[1] > 0:
            left, _, right = np.linalg.svd(z, full_matrices=False)
            z = left @ right * np.sqrt(half)
        z = self._as_t(z @ self._turn(root).T, (places[:, 0] + 0.5) / half)
        changes = np.concatenate([z, -z]) @ root.T
        changes = self.tempering.skewed(changes) if self.tempering else changes
        return self.around(self.centre + changes)

    def refits(self, theta: Array, rng: np.random.Generator) -> Draws:
        """A bootstrap's refits as draws. An infinite estimate's spread is Jeffreys's still."""
        if tempering := self.tempering:
            z = rng.standard_normal((len(theta), tempering.root.shape[1]))
            theta = tempering(theta) + tempering.skewed(z @ tempering.root.T)
        return self.around(theta)

    def around(self, theta: Array) -> Draws:
        """Some values of `theta`, with the effects as fitted."""
        effects = [np.broadcast_to(e, (len(theta), *e.shape)) for e in self.optimum.effects]
        return Draws(self.optimum.district, theta, effects)

    @cached_property
    def _conditional(self) -> Conditional:
        return Conditional(self.optimum, self.centre, self._ranks)

    def with_levels(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """The same draws, with each fitted level's effects as uncertain as they are."""
        if not draws.effects:
            return draws
        return Draws(draws.district, draws.theta, self._conditional.draw(draws.theta, rng))
