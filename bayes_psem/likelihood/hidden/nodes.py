"""Adaptive quadrature over a row's hidden values, where there is no closed form.

A discrete value is summed over its `grid`. For each such choice, the continuous ones u are taken on
an unbounded scale, and Newton's method finds their `mode` û and the `root` R of their covariance:

    ∫ p(u) du = |R| Σ_k w_k p(û + R z_k) / φ(z_k)

The z_k and w_k are Gauss and Hermite's in up to four dimensions (Naylor & Smith 1982), and in more
are quasi-random. The nodes then stay as they are while the parameters move a little.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_psem import limits
from bayes_psem.compiler.district import District, Form
from bayes_psem.compiler.forms import composites, with_composites
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.families.links import LINKS, Link
from bayes_psem.likelihood.marginal.accurate import gauss_hermite
from bayes_psem.likelihood.marginal.row_density import log_density
from bayes_psem.numerics import Array, ops
from bayes_psem.numerics.sums import summed

_POINTS = {1: (11, 25, 101), 2: (7, 13, 27), 3: (5, 7, 13), 4: (3, 5, 7)}
_QUASI_RANDOM = (128, 512, 4096)
"""By dimensions and fineness: the points on each axis, or else in all."""
_NEGLIGIBLE = -27.0
"""The log share below which a node is left out."""
_STRETCH = 0.5
"""Along a value with tails like Student's, the nodes lie at sinh(this times z) over this."""
_AT_ONCE = 100_000


@cache
def _rule(dimensions: int, fineness: int) -> tuple[Array, Array]:
    """Nodes and log weights for a mean over standard normal values."""
    if not dimensions:
        return np.zeros((1, 0)), np.zeros(1)
    if (dimensions, fineness) == (1, 2):
        # Even steps also serve a peak that has become far narrower than the one that they fit.
        z = np.linspace(-8, 8, _POINTS[1][2])
        return z[:, None], ops.log_normal_density(z) + np.log(z[1] - z[0])
    if dimensions in _POINTS:
        z, weights = gauss_hermite(_POINTS[dimensions][fineness], dimensions)
        kept = (weights > -20) | (dimensions == 1)
        return z[kept], weights[kept]
    from scipy.stats import qmc

    z = special.ndtri(qmc.Sobol(dimensions, seed=0).random(_QUASI_RANDOM[fineness] // 2))
    z = np.vstack([z, -z]) @ np.linalg.inv(np.linalg.cholesky(z.T @ z / len(z))).T
    return z, np.full(len(z), -np.log(len(z)))


def _scale(margin: Margin) -> Link:
    """What makes a response's range unbounded, apart from any exact zeros or ones."""
    below, above = margin.family.supports(np.array([-1e-3, 1.001]), None)
    return LINKS["identity" if below else "log" if above else "logit"]


def _log_slope(link: Link, u: Array) -> Array:
    """Of the inverse of a `_scale`."""
    if link.name == "logit":
        return np.asarray(-np.logaddexp(0, u) - np.logaddexp(0, -u))
    return u * (link.name == "log")


def grid(district: District, k: int) -> tuple[Array, Array]:
    """The values that a discrete or partly discrete response is summed over, and log widths."""
    margin, (y, trials, _) = district.margins[k], district.observed[k]
    family = margin.family
    if family.binary or family.ordered or family.nominal:
        return np.unique(y), np.zeros(len(np.unique(y)))
    if family.discrete:
        top, counts = 5 * y.max() + 50 if trials is None else np.max(trials), [0.0]
        while counts[-1] < top:  # large counts vary so smoothly that not every one is needed
            step = 1.0 if counts[-1] < 100 or trials is not None else np.sqrt(counts[-1]) // 3
            counts.append(counts[-1] + step)
        return np.array(counts), np.log(np.gradient(counts))
    link = _scale(margin)
    u = link.apply(y[~np.isin(y, family.atoms)])
    step = min(u.std() / 8 or 0.1, 0.4)
    u = np.arange(u.min() - 4 * u.std() - 2, u.max() + 2 * u.std() + 1, step)
    widths = np.log(step) + _log_slope(link, u)
    return np.append(family.atoms, link.inverse(u)), np.append(np.zeros(len(family.atoms)), widths)


class _Cells(NamedTuple):
    """Rows of the data with their discrete values chosen. `values` has a column for each variable,
    with the continuous ones on their unbounded scales.
    """

    rows: Array
    values: Array
    log_widths: Array

    def take(self, index: Array | slice) -> _Cells:
        return _Cells(*(part[index] for part in self))


class _Peaks(NamedTuple):
    """Cells with equally many continuous unknowns: the columns of those, and R in them."""

    cells: _Cells
    which: Array
    root: Array


class Nodes:
    """A district's quadrature, adapted to some parameters and random effects."""

    def __init__(self, district: District, theta: Array, effects: Sequence[Array]) -> None:
        self.district, self._theta, self._effects = district, theta, effects
        self._sums = composites(district)
        self._own = [
            k
            for k in district.causal_order
            if (node := district.nodes[k]) in district.hidden and k not in self._sums
            if district.margins[k].unobserved or node not in district.childless
        ]
        margins = [district.margins[k] for k in self._own]
        self._links = [None if m.family.censored else _scale(m) for m in margins]
        self._heavy = np.array([margin.family.power_tails for margin in margins], dtype=bool)
        count = len(district.table)
        self._masks = (
            np.array([district.hidden[m.node] for m in margins], bool).reshape(-1, count).T
        )
        with np.errstate(all="ignore"):
            cells = self._chosen(self._first_guess())
            self._peaks = list(self._adapted(cells))

    def _first_guess(self) -> Array:
        """The stand-ins, with each latent's moved to the level that its equation predicts."""
        district, columns = self.district, []
        for k in district.causal_order:
            if (margin := district.margins[k]).role and margin.unobserved and margin.additive:
                x, eta = district.observed[k].y, district.linear_etas(self._theta)
                moved = x - x.mean() + np.mean(eta[margin.channels["mu"]])
                district = district.with_values({margin.node: moved})
        for k, link in zip(self._own, self._links, strict=True):
            y = district.observed[k].y
            columns.append(link.apply(y) if link else y)
        found = np.array(columns).reshape(-1, len(district.table)).T
        self._spreads = np.where(found.std(axis=0) > 0, found.std(axis=0), 1.0)
        return found

    def _chosen(self, values: Array) -> _Cells:
        """Each row once for every choice of its discrete values."""
        cells = _Cells(np.arange(len(values)), values, np.zeros(len(values)))
        for j in (j for j, link in enumerate(self._links) if link is None):
            options, widths = grid(self.district, self._own[j])
            counts = np.where(self._masks[cells.rows, j], len(options), 1)
            self._check_size(int(counts.sum()))
            place = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
            cells = cells.take(np.repeat(np.arange(len(counts)), counts))
            unknown = self._masks[cells.rows, j]
            cells.values[unknown, j] = options[place[unknown]]
            cells.log_widths[unknown] += widths[place[unknown]]
        return cells

    def _check_size(self, count: int) -> None:
        width = sum(c.design.shape[1] + 4 for c in self.district.channels)
        limits.check_memory(
            count * width,
            f"Integrating the hidden values of {self.district.name} at {count:,} points",
            "Drop the rows with the most gaps, or use fewer latents.",
        )

    def _placed(self, cells: _Cells) -> tuple[District, Array]:
        """The district with a row for each cell, and the log slopes of the values' scales."""
        district, values, total = self.district.take(cells.rows), {}, np.zeros(len(cells.rows))
        for j, (k, link) in enumerate(zip(self._own, self._links, strict=True)):
            margin, unknown, u = district.margins[k], self._masks[cells.rows, j], cells.values[:, j]
            y = link.inverse(u) if link else u
            raw = margin.response.undo(y)
            possible = margin.family.supports(y, district.observed[k].trials) & np.isfinite(raw)
            if margin.response.transformed:
                possible &= np.isclose(margin.response.apply(raw), y)
            slope = np.where(possible, _log_slope(link, u) if link else 0.0, -np.inf)
            total += np.where(unknown, slope, 0.0)
            known = district.table.values[margin.node]
            values[margin.node] = np.where(unknown & possible, raw, known)
        return at_sums(district.with_values(values), self._theta), total

    def _heights(self, cells: _Cells) -> Array:
        """The log density of each cell's values, on their unbounded scales."""
        found = []
        for first in range(0, len(cells.rows), _AT_ONCE):
            district, slopes = self._placed(cells.take(slice(first, first + _AT_ONCE)))
            district = replace(district, form=Form((), owner=np.zeros(0)))
            etas = district.etas(self._theta, self._effects)
            found.append(log_density(district, etas, district.observed) + slopes)
        return np.nan_to_num(np.concatenate(found), nan=-np.inf, neginf=-np.inf, posinf=-np.inf)

    def _moved(self, cells: _Cells, which: Array, moves: Array) -> _Cells:
        """Each cell at each of its `moves`, which are cells by points by unknowns."""
        count, points, _ = moves.shape
        index = np.repeat(np.arange(count), points)
        found = cells.take(index)
        found.values[np.arange(len(index))[:, None], which[index]] += moves.reshape(len(index), -1)
        return found

    def _curvature(self, cells: _Cells, which: Array, steps: Array) -> tuple[Array, Array, Array]:
        """Heights, gradients and minus the Hessians, by differences and in units of `steps`."""
        size = which.shape[1]
        axes, pairs = np.eye(size), list(combinations(range(size), 2))
        ways = np.vstack([axes, *(axes[i] + axes[j] for i, j in pairs)])
        stencil = np.vstack([np.zeros(size), ways, -ways])
        found = self._heights(self._moved(cells, which, steps[:, None] * stencil))
        here, ahead, behind = np.split(found.reshape(len(steps), -1), [1, 1 + len(ways)], axis=1)
        bends = 2 * here - ahead - behind
        hessian = bends[:, :size, None] * axes
        for k, (i, j) in enumerate(pairs, start=size):
            hessian[:, i, j] = hessian[:, j, i] = (bends[:, k] - bends[:, i] - bends[:, j]) / 2
        return here[:, 0], (ahead - behind)[:, :size] / 2, hessian

    def _climbed(self, cells: _Cells, which: Array) -> _Peaks:
        """By Newton's method, on the cells that are still moving."""
        spreads = self._spreads[which]
        root, moving = spreads[..., None] * np.eye(which.shape[1]) / 2, np.arange(len(which))
        for _ in range(60 * bool(which.shape[1])):
            own, columns, units = cells.take(moving), which[moving], spreads[moving]
            steps = 0.2 * np.linalg.norm(root[moving], axis=2)
            height, gradient, hessian = self._curvature(own, columns, steps)
            sound = np.asarray(np.isfinite(hessian).all(axis=(1, 2)))
            ratio = units / steps
            hessian = hessian * ratio[..., None] * ratio[:, None]
            sizes, axes = np.linalg.eigh(
                np.where(sound[:, None, None], hessian, np.eye(len(ratio.T)))
            )
            inverse = (axes / np.maximum(np.abs(sizes), 0.02)[:, None]) @ np.swapaxes(axes, 1, 2)
            move = np.einsum("cij,cj->ci", inverse, np.where(sound[:, None], gradient * ratio, 0.0))
            gain = np.sum(move * np.nan_to_num(gradient * ratio), axis=1)
            move = units * move / np.maximum(np.abs(move).max(axis=1, keepdims=True) / 3, 1)
            fresh = units[..., None] * np.linalg.cholesky(inverse)
            # Beside the edge of what an equation can take, the next differences are shorter.
            root[moving] = np.where(sound[:, None, None], fresh, root[moving] / 2)
            trying = np.flatnonzero(gain > 1e-4)
            for _ in range(10):
                if not len(trying):
                    break
                ahead = self._moved(own.take(trying), columns[trying], move[trying, None])
                better = self._heights(ahead) > height[trying]
                cells.values[moving[trying[better]]] = ahead.values[better]
                trying, move = trying[~better], move / 3
            gain[trying] = 0.0
            resized = np.abs(np.log(0.2 * np.linalg.norm(root[moving], axis=2) / steps)).max(axis=1)
            unsettled = np.where(sound, (gain > 1e-4) | (resized > 0.7), np.isfinite(height))
            if not len(moving := moving[unsettled]):
                break
        return _Peaks(cells, which, root)

    def _adapted(self, cells: _Cells) -> Iterator[_Peaks]:
        """The cells that matter, by their number of continuous unknowns."""
        unknown = self._masks[cells.rows] & np.array(
            [bool(link) for link in self._links], dtype=bool
        )
        sizes, found = unknown.sum(axis=1), []
        for size in np.unique(sizes):
            own = np.flatnonzero(sizes == size)
            which = np.nonzero(unknown[own])[1].reshape(len(own), size)
            found.append(self._climbed(cells.take(own), which))
        for peaks in found:
            heights = self._heights(peaks.cells) + peaks.cells.log_widths
            best = np.full(len(self.district.table), -np.inf)
            np.maximum.at(best, peaks.cells.rows, heights)
            kept = np.flatnonzero(~(heights < best[peaks.cells.rows] + _NEGLIGIBLE))
            yield _Peaks(peaks.cells.take(kept), peaks.which[kept], peaks.root[kept])

    @property
    def dimensions(self) -> int:
        """The most continuous unknowns in one row."""
        return max(peaks.which.shape[1] for peaks in self._peaks)

    def form(self, fineness: int = 1, rng: np.random.Generator | None = None) -> District:
        """The district with a row for each node. With `rng` they are random, to draw from."""
        parts = []
        for cells, which, root in self._peaks:
            count, size = which.shape
            z, weights = _rule(size, fineness)
            if rng and size:
                z, weights, root = (
                    rng.standard_normal((count, 24 * size, size)),
                    np.zeros(1),
                    root * 1.2,
                )
                weights -= np.log(24 * size)
            self._check_size(count * z.shape[-2])
            weights = weights + 0.5 * np.sum(z * z, axis=-1) + size * ops.LOG_ROOT_2PI
            if (heavy := self._heavy[which][:, None]).any():
                weights = weights + np.sum(heavy * np.log(np.cosh(_STRETCH * z)), axis=-1)
                z = np.where(heavy, np.sinh(_STRETCH * z) / _STRETCH, z)
            weights = weights + np.log(np.einsum("cii->ci", root)).sum(axis=1, keepdims=True)
            found = self._moved(cells, which, z @ np.swapaxes(root, 1, 2))
            parts.append(found._replace(log_widths=found.log_widths + weights.ravel()))
        cells = _Cells(*map(np.concatenate, zip(*parts, strict=True)))
        cells = cells.take(np.argsort(cells.rows, kind="stable"))
        with np.errstate(all="ignore"):
            shares = summed(self._heights(cells) + cells.log_widths, cells.rows)[1]
            lost = np.isnan(shares) & (np.diff(cells.rows, prepend=-1) > 0)
            cells = cells.take((shares > np.exp(_NEGLIGIBLE)) | lost)
            district, slopes = self._placed(cells)
        found_form = with_composites(district)
        assert found_form.form
        weights = cells.log_widths + slopes + district.log_jacobian
        return replace(
            found_form, form=found_form.form._replace(owner=cells.rows, log_weights=weights)
        )


def at_sums(district: District, theta: Array) -> District:
    """The district with each composite at the sum that `theta` makes of its parts."""
    for margin in (district.margins[k] for k in composites(district)):
        own = district.channels[margin.channels["mu"]].predict(theta, district.table.values)
        district = district.with_values({margin.node: own})
    return district
