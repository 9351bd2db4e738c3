"""One equation near its fit, as a linear mixed model whose rows have unit variance.

    t = X b + Σ Z_k u_k + e

Each row is multiplied by `root`, the slope of its mean in its predictor over its standard
deviation. Then e is the Pearson residual, and t (`response`) is e plus the fitted random effects.
This is the working model of Breslow & Clayton (1993). For a Gaussian equation it is the equation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.draws import Draws
from bayes_psem.effects.residuals import fitted
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array, Matrix, Value
from bayes_psem.numerics.tape import differentiate


class Block(NamedTuple):
    """One variance's effects. Row i gets `values[i]` times the effect of level `codes[i]`.

    `precision` is that among the levels, or None if they are independent. `rank` counts the
    earlier effects that this one's correlations are estimated with.
    """

    codes: Array
    values: Array
    size: int
    sd: float
    free: bool
    precision: Matrix = None
    rank: int = 0


@dataclass(frozen=True, eq=False)
class Linearised:
    """`design` is X before any weighting, with a column for each of `index` in `theta`.

    `scaled` says whether the rows' variance is estimated, and not set by their mean. `ridge` is
    each column's precision from a smooth's penalty, and `smooth` what those columns add to the
    predictor. `effects` is what the random effects add.
    """

    point: Draws
    margin: Margin
    root: Array
    residual: Array
    design: Array
    index: Array
    ridge: Array
    smooth: Array
    effects: Array
    blocks: tuple[Block, ...]
    scaled: bool
    rows: Array

    @property
    def counts(self) -> Array:
        """The frequency weight of each of `rows`."""
        return np.asarray(self.point.district.rows.weights[self.rows])

    @property
    def response(self) -> Array:
        """The working response, less its unpenalised fixed part."""
        return self.residual + self.root * (self.effects + self.smooth)

    def take(self, rows: Array) -> Linearised:
        """Some of the rows."""
        names = ("root", "residual", "design", "smooth", "effects", "rows")
        blocks = (b._replace(codes=b.codes[rows], values=b.values[rows]) for b in self.blocks)
        own = {name: getattr(self, name)[rows] for name in names}
        return replace(self, blocks=tuple(b for b in blocks if b.values.any()), **own)

    def whiten(self, columns: Matrix) -> Matrix:
        """Rows by columns, with each row counted as often as its weight, and made independent."""
        if structure := self.point.district.correlation_of(self.margin):
            return structure.whitener(structure.values(self.point.theta[0]))[0](columns)
        return columns * np.sqrt(self.counts)[:, None]

    def loadings(self, *blocks: Block, as_fitted: bool = False) -> Matrix:
        """Some blocks' Z side by side, as a sparse array. `as_fitted` multiplies in their `sd`."""
        from scipy import sparse

        correlated, count = self.point.district.correlation_of(self.margin), len(self.root)
        scale = self.root if correlated else self.root * np.sqrt(self.counts)
        *firsts, size = np.cumsum([0, *(block.size for block in blocks)])
        values = np.column_stack([b.values * scale * b.sd**as_fitted for b in blocks]).ravel()
        columns = (np.column_stack([block.codes for block in blocks]) + firsts).ravel()
        starts = np.arange(count + 1) * len(blocks)
        found = sparse.csr_array((values, columns, starts), shape=(count, size))
        return sparse.csr_array(self.whiten(found)) if correlated else found


def finite_point(optimum: Optimum) -> Draws:
    """The estimates as one draw. Under separation, those of the district at its limit."""
    district, theta = optimum.district, optimum.theta
    if optimum.separation:
        district, theta = optimum.separation.limit, optimum.separation.from_limit(theta)
    return Draws(district, theta[None], [effects[None] for effects in optimum.effects])


def predictor_slopes(point: Draws, margin: Margin) -> dict[str, Value]:
    """By name, the slope of the predictor in each channel that makes it."""
    names = ("mu", *(margin.curve.parameters if margin.curve else ()))
    if not margin.curve:
        return dict.fromkeys(names, 1.0)
    variables, etas = point.observed(margin).variables, [eta[0] for eta in point.etas()]
    slopes = differentiate(lambda x: margin.predictor(x, variables), etas)[1]
    return {name: slopes[margin.channels[name]] for name in names}


def mean_design(
    district: District, margin: Margin, slopes: dict[str, Value]
) -> tuple[Array, Array]:
    """The predictor's slopes in its free coefficients, and the first place of each in `theta`."""
    channels, ones = (
        [district.channels[margin.channels[n]] for n in slopes],
        np.ones(len(district.table)),
    )
    pairs = zip(channels, slopes.values(), strict=True)
    design = np.hstack([c.design * (slope * ones)[:, None] for c, slope in pairs])
    source = district.source[np.concatenate([c.index for c in channels])]
    free = np.unique(source[source >= 0])
    if not np.array_equal(free, source):
        design = design @ (source[:, None] == free)
    return design, district.representative[free]


def _blocks(point: Draws, slopes: dict[int, Value]) -> tuple[Block, ...]:
    district, theta, found = point.district, point.theta[0], []
    for term in district.random:
        structure = term.structure
        precision = structure.precision(structure.values(theta)) if structure else None
        own = [j for j, effect in enumerate(term.effects) if effect.channel in slopes]
        for rank, j in enumerate(own):
            values, sds = term.centred_z[j] * slopes[term.effects[j].channel], term.sd[:, j]
            # Groups that share a variance make one block.
            names = np.where(
                district.source[sds] >= 0, district.source[sds], -1 - np.arange(len(sds))
            )
            for name, first in zip(*np.unique(names, return_index=True), strict=True):
                inside, sd = (names == name)[term.stratum[term.codes]], abs(theta[sds[first]])
                found.append(
                    Block(
                        term.codes,
                        values * inside,
                        len(term.levels),
                        sd,
                        name >= 0,
                        precision,
                        rank,
                    )
                )
    return tuple(found)


def _is_scaled(point: Draws, margin: Margin) -> bool:
    """A count's dispersion that has run to its limit is no more estimated than a Poisson's."""
    if (extra := margin.family.dispersion) is None:
        return False
    district, c = point.district, margin.channels[extra.name]
    if np.min(extra.beyond(point.etas(conditional=False)[c])) >= 0:
        return False
    return bool(np.any(district.source[district.channels[c].index] >= 0))


def _pearson(point: Draws, margin: Margin) -> tuple[Array, Array]:
    """Each row's `root` and residual. One that is predicted with certainty has neither."""
    (y, p), family = fitted(point, margin), margin.family
    if margin.least_squares:
        left, sd, rise = family.observed_mean(y, None) - p["mu"].eta, p["sigma"].value, np.ones(1)
        if structure := point.district.correlation_of(margin):
            sd = sd / structure.scales_at(point.district.table.values)  # `whiten` removes these
    else:
        left, sd, rise = (
            family.outcome(y) - family.mean(p),
            np.sqrt(family.variance(p)),
            margin.mean_slope(p),
        )
    root, residual = np.broadcast_arrays(np.abs(rise) / sd, np.sign(rise) * left / sd)
    informs = np.isfinite(root + residual) & (root > 0)
    informs &= np.asarray(sd > 1e-6) if family.discrete else True
    return np.where(informs, root, 0.0).ravel(), np.where(informs, residual, 0.0).ravel()


def linearise(point: Draws, margin: Margin) -> Linearised:
    """One margin of a district, at one draw."""
    district, theta = point.district, point.theta[0]
    with np.errstate(all="ignore"):
        (root, residual), slopes = _pearson(point, margin), predictor_slopes(point, margin)
    design, index = mean_design(district, margin, slopes)
    if structure := district.correlation_of(margin):
        design = structure.spilled(structure.values(theta), design.T).T
    by_channel = {margin.channels[name]: slope for name, slope in slopes.items()}
    etas: Sequence[Value] = district.etas(0 * theta, [effects[0] for effects in point.effects])
    effects = sum((etas[c] - district.channels[c].offset) * s for c, s in by_channel.items())
    ridge = np.zeros(len(theta))
    for smooth in district.smooths:
        ridge[smooth.index] = 1 / max(theta[smooth.sd] ** 2, 1e-100)
    return Linearised(
        point, margin, root, residual, design, index, ridge[index],
        design @ (theta[index] * (ridge[index] > 0)), effects + 0 * root,
        _blocks(point, by_channel), _is_scaled(point, margin), np.arange(len(root)),
    )  # fmt: skip


def apart(whole: Linearised, shared: bool = False) -> list[Array]:
    """The rows of each group, if no random effect or coefficient joins them; otherwise all rows.

    With `shared`, groups are parted even if they share coefficients, and each pays for those.
    """
    district = whole.point.district
    parts = [district.rows.inside(group) for group in district.rows.groups]
    if len(parts) > 1 and not district.correlation_of(whole.margin):
        columns = np.sum([whole.design[rows].any(axis=0) for rows in parts], axis=0) * (not shared)
        blocks = [sum(block.values[rows].any() for rows in parts) for block in whole.blocks]
        if max([*columns, *blocks], default=0) <= 1:
            return [np.flatnonzero(rows) for rows in parts]
    return [whole.rows]
