"""The density of correlated residuals from a table, so that a sampler's step factorises nothing.

With the residuals as z = B c for a few columns B, and G = B'Q B,

    log p(z) = log det W - c'G c / 2 - n log(2 pi) / 2.

The first column is the residuals at the mode, and s = log(G[0, 0] / n). The table holds
log det W - n s / 2, which is a profile likelihood and so is far smoother than either part; s; and
G / exp(s). Its box reaches to where the posterior has fallen by `_DROP`, and a wall stands beyond.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayes_psem.bayes import boxes
from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.bayes.submodels.symbolic import held
from bayes_psem.bayes.surprises import standard_residuals
from bayes_psem.bayes.tensors import Tensor
from bayes_psem.draws import Draws
from bayes_psem.families.links import LINKS
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.prior.penalty import Penalised, Penalty
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.maximum import marginal_likelihood
from bayes_psem.numerics import Array, chebyshev, ops
from bayes_psem.numerics.optimise import Held, maximise

_DROP = 16.0
"""In log density. A normal posterior has less than 1e-8 of its mass beyond that."""
_ERROR = 1e-4
_MOST_NODES = 5000
_INSIDE = 1 - 1e-10


@dataclass(frozen=True, eq=False)
class Tabulated:
    """`dual` turns residuals into c. `coefficients` has the three kinds of output in turn."""

    box: boxes.Box
    dual: Array
    coefficients: Array

    def covers(self, theta: Array) -> Array:
        """Which draws lie in the box."""
        points = np.hstack(self.box.locate(self.box.structure.values(theta)))
        return np.asarray(np.all(np.abs(points) <= 1 + 1e-9, axis=1))

    def log_density(self, values: Sequence[Tensor], z: Tensor) -> Tensor:
        """Of the standard residuals."""
        (count, width), shape = self.dual.shape, self.coefficients.shape[:-1]
        weights, wall = 1.0, 0.0
        points = self.box.locate([value.sum() for value in values])
        for t, size, own in zip(points, shape, np.indices(shape), strict=True):
            within = pt.clip(t, -_INSIDE, _INSIDE)
            angles = (np.pi / 2 - pt.arcsin(within)) * held(np.arange(float(size)))
            weights, wall = weights * pt.cos(angles)[own.ravel()], wall + 1e3 * (t - within) ** 2
        found = pt.dot(held(self.coefficients.reshape(np.prod(shape), -1).T), weights)
        profile, s, c = found[0], found[1] / held(_weight(count)), pt.dot(held(self.dual.T), z)
        first, second = np.triu_indices(width)
        squares = pt.sum(found[2:] * held(2.0 - (first == second)) * c[first] * c[second])
        constant = held(float(count)) * (s / 2 - ops.LOG_ROOT_2PI)
        return profile + constant - pt.exp(s) * squares / 2 - wall


def _weight(count: int) -> float:
    """How much an error in s matters, where the residuals' variance is within reach."""
    return 2 * float(np.sqrt(count))


def _ends(plan: Plan, typical: Optimum, free: Sequence[int]) -> Array:
    """Walk out along each axis, with all the other parameters at their best."""
    structure = plan.district.correlation
    assert structure
    guide = plan.district.coarse if structure.dense else None
    at = Coordinates(guide or plan.district, typical.theta, plan.start.units)
    objective = Penalised(marginal_likelihood(at), at, Penalty(plan.priors, unconstrained=True))
    objective.tolerance = 0.02
    peak = maximise(objective, np.zeros(at.size))
    spreads = np.linalg.pinv(objective.information(peak.x, rough=True)).diagonal()
    found = np.zeros((len(free), 2))
    for k, side in np.ndindex(found.shape):
        i, name = structure.index[0, free[k]], structure.extras[free[k]].link
        link, own = LINKS[name], at.basis[i] != 0
        centre = at.theta(peak.x)[i]
        moved = boxes.to_axis(name, link.inverse(centre + np.array([0, 1e-4])))
        reach = float(np.clip(5e4 * np.ptp(moved) * np.sqrt(abs(spreads[own][0])), 1e-3, 2))
        limit, x = boxes.to_axis(name, np.float64([link.lower, link.upper][side])), peak.x.copy()
        for _ in range(12):
            found[k, side] = np.clip(moved[0] + (2 * side - 1) * reach, *sorted([moved[0], limit]))
            if found[k, side] == limit:
                break
            x[own] = link.apply(boxes.from_axis(name, found[k, side])) - at.origin[i]
            others = Held(objective, x, ~own, objective.tolerance)
            best = maximise(others, others.start, iterations=15)
            if not (drop := peak.value - best.value) < _DROP:
                break
            x, reach = others.whole(best.x), reach * np.clip((_DROP / max(drop, 1)) ** 0.7, 1.15, 2)
    return found


def _columns(plan: Plan, typical: Optimum) -> Array | None:
    """A basis for all residuals that the parameters and effects can give, led by the mode's."""
    district, rng = plan.district, np.random.default_rng(0)
    at = Coordinates(district, typical.theta, plan.start.units)
    size = at.size + sum(own.size for own in typical.effects)
    moves = np.append(0.0, np.full(min(2 * size, boxes.MOST_DIRECTIONS) + 5, 0.3))
    theta = at.origin + rng.normal(size=(len(moves), at.size)) * moves[:, None] @ at.basis.T
    effects = [
        modes + moves[:, None, None] * rng.normal(size=(len(moves), *modes.shape)) * unit / size
        for modes, term in zip(typical.effects, district.random, strict=True)
        for unit, size in [(at.units[term.effects[0].channel], np.abs(term.z).max(axis=1))]
    ]
    z = standard_residuals(Draws(district, theta, effects))[0]
    if (span := boxes.directions(z)) is None:
        return None
    return np.column_stack([z[0], span @ np.linalg.svd(z[:1] @ span)[2][1:].T])


def tabulate(plan: Plan, typical: Optimum) -> Tabulated | None:
    """None if the district has no such form, or a table would be no quicker."""
    district, structure = plan.district, plan.district.correlation
    if not (structure and boxes.suits(district) and np.isfinite(typical.loglik)):
        return None
    with np.errstate(all="ignore"):
        if (columns := _columns(plan, typical)) is None:
            return None
        free, (count, width) = boxes.free_extras(district), columns.shape
        box = boxes.Box(structure, typical.theta, free, _ends(plan, typical, free))
        white = structure.whitener(structure.values(typical.theta))[0](columns)
        columns = columns @ np.linalg.inv(np.linalg.qr(white, mode="r"))
        columns[:, 0] *= np.sqrt(count)
        products = structure.products(columns, on_grid=len(free) > 1)

        def outputs(point: Array) -> Array:
            log_det, gram = products(box.values(point))
            s = np.log(gram[0, 0] / count)
            own = log_det - count * s / 2, s * _weight(count)
            return np.append(own, gram[np.triu_indices(width)] / np.exp(s))

        most = min(_MOST_NODES, 10 * structure.work // width**2)
        try:
            found = chebyshev.tabulate(chebyshev.one_by_one(outputs), len(free), _ERROR, int(most))
        except np.linalg.LinAlgError:
            return None
    return None if found is None else Tabulated(box, np.linalg.pinv(columns).T, found)
