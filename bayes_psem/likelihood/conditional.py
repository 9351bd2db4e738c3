"""What the data say of each fitted level's effects, at parameters near an optimum.

Given theta, the effects are about b = b̂ + J x + Λ u with u ~ N(0, H⁻¹). Here b̂ are the `modes`,
J their `slopes` in the coordinates x of theta, Λ a term's `root`, and H the curvature of Laplace's
method (`_precision`). Since the modes move with theta, a site's mean is known far better than the
intercept and the site's effect are apart (Kackar & Harville 1984).
"""

from __future__ import annotations

import numpy as np

from bayes_psem.likelihood.hidden.search import coordinates_at
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.search.maximum import mixed_likelihood
from bayes_psem.numerics import Array
from bayes_psem.numerics.factor import normal_with_precision

_STEP = 1e-3


class Conditional:
    """The random effects given parameters near `centre`, which is the optimum made finite.

    `ranks` puts the rows in an order of their own.
    """

    def __init__(self, optimum: Optimum, centre: Array, ranks: Array) -> None:
        self._optimum, district = optimum, optimum.district
        with np.errstate(all="ignore"):
            self._at = at = coordinates_at(district, centre, optimum.effects)
            likelihood = mixed_likelihood(at)
            ahead, behind = (
                [likelihood.effects(x)[0] for x in step * np.eye(at.size)]
                for step in (_STEP, -_STEP)
            )
            likelihood.effects(np.zeros(at.size))
        self._precision = likelihood.precision()
        self._slopes = [
            np.reshape([a[k] - b[k] for a, b in zip(ahead, behind, strict=True)], (-1, *own.shape))
            / (2 * _STEP)
            for k, own in enumerate(optimum.effects)
        ]
        order, first = [], 0
        for term in district.random:
            least, size = np.full(len(term.levels), len(ranks)), len(term.effects)
            np.minimum.at(least, term.codes, ranks)
            order.append(first + (np.argsort(least)[:, None] * size + np.arange(size)).ravel())
            first += len(order[-1])
        self._order = np.concatenate(order)

    def draw(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        """For each term, draws by levels by effects that go with draws of `theta`."""
        optimum, order = self._optimum, self._order
        x = np.nan_to_num(self._at.locate(theta))
        z = rng.standard_normal((len(order), (len(theta) + 1) // 2))
        u = np.empty((len(theta), len(order)))
        own = normal_with_precision(self._precision[order][:, order], z).T
        u[:, order] = np.concatenate([own, -own])[: len(theta)]
        found, first = [], 0
        terms = optimum.district.random
        for term, modes, slopes in zip(terms, optimum.effects, self._slopes, strict=True):
            own = u[:, first : (first := first + modes.size)].reshape(-1, *modes.shape)
            noise = np.einsum("lij,dlj->dli", term.root(optimum.theta)[term.stratum], own)
            found.append(modes + np.tensordot(x, slopes, 1) + noise)
        return found
