"""The marginal likelihood of the smooths' deviations, in the quadratic approximation around a fit.

With every other parameter integrated out, the log-likelihood of the curved coefficients b is
-|t - A b|² / 2, where t is `target` and A is `root`. If they are normal with variances V (`sds`
squared), and H = A'A + V⁻¹, the marginal log-likelihood is t'A H⁻¹ A't / 2 - log det(V H) / 2, up
to a constant (Wood 2011).

On a long-tailed predictor the columns of A differ in size by many powers of ten. That likelihood
then has a peak or a shelf for each column, so the whole range is searched, and H is only ever
handled through its triangular root.

A direction whose prior variance is s times its sampling variance costs log(1 + s) / 2. Any V that
bends the curve among most rows gives a far tail's directions a vast s, whose cost would keep the
whole curve stiff. mgcv leaves such directions, with under eps^0.66 of the largest penalty, out of
the penalty. Here their cost stops growing instead, which gives the same curve and still allows a
straight line.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from bayes_psem.compiler.district import District
from bayes_psem.compiler.shrunk_terms import Smooth
from bayes_psem.data.splines import Spline
from bayes_psem.graph.dag import components
from bayes_psem.numerics import Array, triangle

STRAIGHT = 1e-3
"""The degrees of freedom left to a straight line's curved part, as room to curve again."""

TAIL, MOST_SIGNAL = 6e4, 1e3
"""The size of a tail's direction over the smallest one's, and the most signal that it pays for."""


def _splines(district: District, smooth: Smooth) -> list[Spline]:
    channel = district.channels[smooth.channel]
    own = (c for c, i in zip(channel.columns, channel.index, strict=True) if i in smooth.index)
    first = (next(piece.spline for piece in column.pieces if piece.curved) for column in own)
    return list(filter(None, dict.fromkeys(first)))


def tail_factor(district: District, smooth: Smooth) -> float:
    """How many times larger than usual a smooth's deviation must be to bend it among its rows.

    The smallest of m curved columns has a size of about 1 / m^2 on an even or a normal predictor,
    which gives 1 here. A long tail takes nearly all of the total, and leaves that column far less.
    """
    sizes = [spline.size for spline in _splines(district, smooth)]
    return max(1.0, 0.5 / len(sizes) ** 2 / max(min(sizes), 1e-16))


def tail_counts(district: District) -> dict[int, int]:
    """By the class of its deviation, how many of a smooth's directions only bend a far tail."""
    found = {}
    for smooth in district.smooths:
        splines = _splines(district, smooth)
        knots = np.array(splines[0].knots)
        values = np.array([[cubic[0] for cubic in spline.cubics] for spline in splines]).T
        curved = triangle(np.column_stack([knots**0, knots - splines[0].origin, values]))[2:, 2:]
        sizes = np.linalg.svd(curved, compute_uv=False)
        found[int(district.source[smooth.sd])] = int(np.sum(sizes > TAIL * sizes[-1]))
    return found


@dataclass(frozen=True)
class Dispersion:
    """Curved coefficients, at the mask `own`, whose `rows` have one estimated dispersion.

    `df` is the rows less the unpenalised coefficients. Where the penalised sum of squares is S,
    taking the dispersion out as REML does turns the log-likelihood's -S / 2 into -df log(S) / 2.
    """

    own: Array
    rows: float
    df: float

    def loss(self, beyond: float, squares: Array) -> Array:
        """Minus twice that log-likelihood, where S is `squares` plus `beyond`."""
        return self.df * np.log(np.maximum(squares + beyond, 1e-9 * self.rows))


def dispersions(district: District) -> tuple[Dispersion, ...]:
    """One for each continuous response with smooths, and for each group that has its own."""
    free, found = district.penalised[0], []
    for margin in district.margins:
        c = margin.channels["mu"]
        channel, smooths = district.channels[c], [s for s in district.smooths if s.channel == c]
        extras = [district.channels[margin.channels[e.name]].index for e in margin.family.extras]
        if margin.family.discrete or not any(np.any(district.source[i] >= 0) for i in extras):
            continue
        source, groups = district.source[channel.index], [str(k.group) for k in channel.columns]
        tied = [{g for g, k in zip(groups, source, strict=True) if k == one} for one in free]
        for together in components([str(s.group) for s in smooths], tied):
            columns = np.array([group in together for group in groups])
            rows = district.rows.total(channel.design[:, columns].any(axis=1))
            lines = set(source[columns]) - {-1, *free}
            found.append(Dispersion(np.isin(free, source[columns]), rows, rows - len(lines)))
    return tuple(found)


@dataclass(frozen=True)
class _Spectrum:
    """One class's `scores`, which are independent with variances 1 + v `sizes`^2.

    The first `tails` of them belong to a far tail, and `rest` is the sum of squares outside them.
    """

    sizes: Array
    scores: Array
    rest: float
    tails: int

    def waived(self, signal: Array) -> Array:
        """The part of the log determinant that the tail's directions are spared."""
        excess = np.log1p(signal[..., : self.tails]) - np.log1p(MOST_SIGNAL)
        return np.maximum(excess, 0).sum(axis=-1)

    def best(self, near: float | None, loss: Callable[[Array], Array]) -> float:
        """The likeliest v, if `loss` is minus twice the log-likelihood of a sum of squares.

        With `near`, it is the peak that lies uphill from that value.
        """
        sizes, scores = self.sizes, self.scores

        def height(logs: Array) -> Array:
            signal = np.exp(logs)[:, None] * sizes**2
            squares = self.rest + np.sum(scores**2 / (1 + signal), axis=1)
            return self.waived(signal) - np.log1p(signal).sum(axis=1) - loss(squares)

        low = np.log(STRAIGHT / np.sum(sizes**2))
        high = np.log(1e6 * np.max((1 + scores**2) / sizes**2))
        logs = np.linspace(low, high, 400)
        heights = height(logs)
        best = int(np.argmax(heights) if near is None else np.argmin(np.abs(logs - np.log(near))))
        for step in (1, -1):
            while 0 <= best + step < len(logs) and heights[best + step] > heights[best]:
                best += step
        for _ in range(4):
            logs = np.linspace(logs[max(best - 1, 0)], logs[min(best + 1, len(logs) - 1)], 41)
            best = int(np.argmax(height(logs)))
        return float(np.exp(logs[best]))


@dataclass(frozen=True)
class Quadratic:
    """The curved coefficients' log-likelihood, as `-|target - root @ b|^2 / 2`.

    Coefficients of one `classes` value share a deviation, and those of -1 have a fixed one.
    """

    root: Array
    target: Array
    classes: Array
    dispersions: tuple[Dispersion, ...]
    tails: Mapping[int, int]

    @property
    def _members(self) -> list[Array]:
        return [self.classes == k for k in np.unique(self.classes[self.classes >= 0])]

    def _solved(self, sds: Array) -> Array:
        """The triangle of the penalised least squares, with the target as its last column."""
        prior = np.eye(len(sds), len(sds) + 1) / sds[:, None]
        return triangle(np.vstack([np.column_stack([self.root, self.target]), prior]))

    def _spectrum(self, sds: Array, own: Array) -> _Spectrum:
        """The class at the mask `own`, with the other coefficients integrated out."""
        others = int(np.sum(~own))
        rows = np.column_stack([self.root[:, ~own], self.root[:, own], self.target])
        prior = np.eye(others, len(sds) + 1) / sds[~own, None]
        left = triangle(np.vstack([rows, prior]))[others:, others:]
        axes, sizes, _ = np.linalg.svd(left[:, :-1])
        scores, rest = np.split(left[:, -1] @ axes, [len(sizes)])
        sizes = np.maximum(sizes, 1e-30 * sizes[0])
        return _Spectrum(sizes, scores, rest @ rest, self.tails[self.classes[own][0]])

    def spread(self, sds: Array) -> Array:
        """A root of the coefficients' posterior covariance."""
        return solve_triangular(self._solved(sds)[:-1, :-1], np.eye(len(sds)))

    def mode(self, sds: Array) -> Array:
        """The coefficients' posterior mean."""
        solved = self._solved(sds)
        return solve_triangular(solved[:-1, :-1], solved[:-1, -1])

    def shrunk(self, sds: Array) -> Array:
        """The part of a degree of freedom that the penalty takes from each coefficient."""
        return np.sum((self.spread(sds) / sds[:, None]) ** 2, axis=1)

    def occam_penalty(self, values: Array, sds: Array) -> float:
        """What the marginal log-likelihood lacks of the one at the optimum, `values`."""
        squares = (values / sds) ** 2
        total = squares.sum() + 2 * np.log(np.abs(self._solved(sds).diagonal()[:-1]) * sds).sum()
        for dispersion in self.dispersions:
            penalised = dispersion.rows + squares[dispersion.own].sum()
            total += dispersion.df * np.log(penalised) - penalised
        for own in self._members:
            spectrum = self._spectrum(sds, own)
            total -= spectrum.waived((sds[own][0] * spectrum.sizes) ** 2)
        return float(total / 2)

    def deviations(self, sds: Array, anywhere: bool) -> Array:
        """The best deviations, from those of the fit. Unless `anywhere`, the nearest peak's."""
        squares, left = (self.mode(sds) / sds) ** 2, np.ones(len(sds), dtype=bool)
        for one in self.dispersions:
            # At the fit, the standardised residuals' squares add up to the number of rows.
            beyond = one.rows + squares[one.own].sum() - self._solved(sds)[-1, -1] ** 2
            sds = self._ascend(sds, one.own & left, anywhere, partial(one.loss, beyond))
            left = left & ~one.own
        return self._ascend(sds, left, anywhere, lambda total: total)

    def _ascend(
        self, sds: Array, among: Array, anywhere: bool, loss: Callable[[Array], Array]
    ) -> Array:
        """Improve the deviations in the mask `among`, a class at a time."""
        sds, members = sds.copy(), [own for own in self._members if among[own].any()]
        for _ in range(50):
            before = sds.copy()
            for own in members:
                near = None if anywhere else sds[own][0] ** 2
                sds[own] = np.sqrt(self._spectrum(sds, own).best(near, loss))
            if len(members) < 2 or np.allclose(sds, before, rtol=1e-4, atol=0):
                break
        return sds

    def cost_of_tuning(self, sds: Array) -> float:
        """The df that estimating the deviations adds (Wood, Pya & Saefken 2016), as in mgcv."""
        if not self._members:
            return 0.0

        def symmetric_root(sds: Array) -> Array:
            axes, sizes, _ = np.linalg.svd(self.spread(sds))
            return self.root @ (axes * sizes) @ axes.T

        # From here on, each coefficient is in units of its deviation.
        parts, spread = np.array(self._members, dtype=float), self.spread(sds)
        seen, spread = self.root @ spread, spread / sds[:, None]
        share, means = spread @ spread.T, spread @ (self.target @ seen)
        held = parts * means
        sizes, moves = held @ means + parts @ share.diagonal(), held @ spread @ seen.T
        # The curvature of the marginal likelihood in the penalties' logs.
        curvature = np.diag(sizes / 2) - held @ share @ held.T - parts @ share**2 @ parts.T / 2
        steps = np.exp(5e-4 * parts)
        turns = np.array([symmetric_root(sds / s) - symmetric_root(sds * s) for s in steps]) / 2e-3
        cost = np.sum(np.linalg.pinv(curvature, hermitian=True) * (moves @ moves.T))
        products = np.einsum("aij,bij->ab", turns, turns)
        cost += np.sum(np.linalg.inv(curvature + 0.1 * np.eye(len(parts))) * products)
        return float(np.clip(cost, 0, np.trace(share) - np.sum(share**2)))
