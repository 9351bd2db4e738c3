"""Quantiles of a continuous family in many rows and draws at once, by Chebyshev interpolation.

The rows differ only in their score z and their predictor eta, and the draws in the family's other
parameters. The quantile's log, or logit, is smooth in all of those, so a small grid of exact values
gives the others. Whatever lies outside the grid is worked out exactly.
"""

from __future__ import annotations

import numpy as np

from bayes_psem.families.base import Family, Params
from bayes_psem.families.links import LINKS, Linked
from bayes_psem.numerics import Array, chebyshev

_REACH, _ERROR = 4.0, 1e-7
_SCALES: dict[tuple[float, float], tuple[str, float, float]] = {
    (0, 1): ("logit", -60, 15),
    (0, np.inf): ("log", -600, 600),
}
"""By a mean's range: the scale, and the values on it between which a quantile keeps its digits."""
_FEW, _CACHED, _CACHED_RUNS = 20_000, 30_000, 4000


def suits(family: Family, p: Params) -> bool:
    """Whether the family's quantiles are smooth and costly, and only its mean varies by row."""
    smooth = not (family.censored or family.normal) and family.mean_range in _SCALES
    return smooth and all(np.shape(p[extra.name].eta)[-1] == 1 for extra in family.extras)


class _Grid:
    """`middles` and `halves` are those of its axes: eta, z, and each extra that `varies`."""

    def __init__(self, family: Family, z: Array, eta: Array, p: Params) -> None:
        name, *self._limits = _SCALES[family.mean_range]
        self.family, self.p, self.scale = family, p, LINKS[name]
        self.varies = [e.name for e in family.extras if np.ptp(p[e.name].eta) > 0]
        axes = eta, np.clip(z, -_REACH, _REACH), *(p[name].eta for name in self.varies)
        self._span(np.array([[np.fmin.reduce(x, None), np.fmax.reduce(x, None)] for x in axes]))

    def _span(self, ends: Array) -> None:
        self.middles = ends.mean(axis=1)
        self.halves = np.maximum(np.ptp(ends, axis=1) / 2, 1e-3 * abs(self.middles) + 1e-9)
        self.halves *= 1 + 1e-12

    def exact(self, points: Array) -> Array:
        """The quantile on its scale, at points by axes."""
        eta, z, *extras = (self.middles + self.halves * points).T
        own = {name: np.ravel(v.eta)[:1] for name, v in self.p.items()}
        own |= {"mu": eta, **dict(zip(self.varies, extras, strict=True))}
        p = {name: Linked(self.p[name].link, x) for name, x in own.items()}
        return np.asarray(self.scale.apply(self.family.quantile(z, p)))

    def narrow(self) -> bool:
        """Keep to the predictors at which no quantile is at the end of its range, if any are."""
        count, steps = len(self.middles), np.linspace(-1, 1, 41)
        points = np.stack(np.meshgrid(steps, *[[-1, 1]] * (count - 1), indexing="ij"), axis=-1)
        found = self.exact(points.reshape(-1, count)).reshape(len(steps), -1)
        kept = steps[np.all((self._limits[0] < found) & (found < self._limits[1]), axis=1)]
        if len(kept) > 1:
            self.middles[0] += self.halves[0] * (kept[-1] + kept[0]) / 2
            self.halves[0] *= (kept[-1] - kept[0]) / 2
        return len(kept) > 1


def _runs(z: Array) -> int:
    """The length of the runs of equal scores along the rows, as copies of rows have them."""
    length = int(np.argmax(np.any(z != z[:, :1], axis=0))) or z.shape[1]
    whole = z.shape[1] % length == 0 and not np.ptp(z.reshape(len(z), -1, length), axis=2).any()
    return length if whole else 1


def _series(coefficients: Array, t: Array) -> Array:
    """Clenshaw's sum, for coefficients along the first axis."""
    twice, now, before = 2 * t, np.zeros(t.shape), np.zeros(t.shape)
    for own in coefficients[:0:-1]:
        np.subtract(twice * now, before, out=before)
        before += own
        now, before = before, now
    return np.asarray(coefficients[0] + t * now - before)


def _terms(t: Array, count: int) -> Array:
    """The first polynomials, as draws by terms by points."""
    found, twice = np.empty((max(count, 2), *t.shape)), 2 * t
    found[0], found[1] = 1 + 0 * t, t
    for k in range(2, count):
        np.multiply(twice, found[k - 1], out=found[k])
        found[k] -= found[k - 2]
    return found[:count].swapaxes(0, 1)


def _interpolated(grid: _Grid, table: Array, z: Array, eta: Array) -> Array:
    """NaN outside the grid."""
    extras = np.zeros((len(eta), len(grid.varies)))
    for k, name in enumerate(grid.varies):
        extras[:, k] = (np.ravel(grid.p[name].eta) - grid.middles[2 + k]) / grid.halves[2 + k]
    weights = chebyshev.basis(extras, table.shape[2:-1])
    table = table.reshape(*table.shape[:2], -1)
    left = np.cumsum(np.abs(table).sum(axis=(1, 2))[::-1])
    by_draw = np.tensordot(weights, table[: max(np.sum(left > _ERROR), 1)], (1, 2))
    length, found = _runs(z), np.empty(eta.shape)
    scores = (z[:, ::length] - grid.middles[1]) / grid.halves[1]
    scores[np.abs(scores) > 1] = np.nan
    eta, shaped = (x.reshape(len(eta), -1, length) for x in (eta, found))
    width = int(np.clip(_CACHED // length, 1, _CACHED_RUNS))
    depth = max(1, width // scores.shape[1])
    for runs in (slice(k, k + width) for k in range(0, scores.shape[1], width)):
        for draws in (slice(d, d + depth) for d in range(0, len(eta), depth)):
            if len(scores) > 1 or not draws.start:
                terms = _terms(scores[draws, runs], table.shape[1])
            coefficients = by_draw[draws] @ terms
            t = (eta[draws, runs] - grid.middles[0]) / grid.halves[0]
            t[np.abs(t) > 1] = np.nan
            own = _series(coefficients.swapaxes(0, 1)[..., None], t)
            shaped[draws, runs] = grid.scale.inverse(own)
    return found


def quantile(family: Family, z: Array, p: Params) -> Array:
    """`family.quantile` as draws by rows, to about six figures."""
    shape = np.broadcast_shapes(z.shape, p["mu"].eta.shape)
    if len(shape) != 2 or z.shape[-1] != shape[1] or np.prod(shape) < _FEW:
        return family.quantile(z, p)
    eta = np.broadcast_to(p["mu"].eta, shape)
    grid, most = _Grid(family, z, eta, p), eta.size // 4
    table = (
        chebyshev.tabulate(grid.exact, len(grid.middles), _ERROR, most) if grid.narrow() else None
    )
    if table is None:
        return family.quantile(z, p)
    found = _interpolated(grid, table, np.atleast_2d(z), eta)
    if len((rest := np.divmod(np.flatnonzero(np.isnan(found)), shape[1]))[0]):
        own = {name: Linked(v.link, np.broadcast_to(v.eta, shape)[rest]) for name, v in p.items()}
        found[rest] = family.quantile(np.broadcast_to(z, shape)[rest], own)
    return found
