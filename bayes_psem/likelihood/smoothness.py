"""The marginal likelihood of the smooths' deviations, in the quadratic approximation around a fit.

With every other parameter integrated out, the log-likelihood of the curved coefficients b is
`pull @ b - |A b|^2 / 2`. If they are normal with variances V, and H = A'A + 1/V, the marginal
log-likelihood is `pull @ inv(H) @ pull / 2 - log det(V H) / 2` (Wood 2011).

On a long-tailed predictor the columns of A differ in size by many powers of ten. That likelihood
then has a peak or a shelf for each column, so the whole range is searched, and H is only ever
handled through its triangular root.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from bayes_psem.compiler.district import District, Smooth
from bayes_psem.graph.dag import components
from bayes_psem.numerics import Array, triangle

STRAIGHT = 1e-3
"""The degrees of freedom left to a straight line's curved part, as room to curve again."""


def reach(district: District, smooth: Smooth) -> float:
    """How many times larger than usual a smooth's deviation must be to bend it among its rows.

    The smallest of m curved columns has a size of about 1 / m^2 on an even or a normal predictor,
    which gives 1 here. A long tail takes nearly all of the total, and leaves that column far less.
    """
    channel = district.channels[smooth.channel]
    own = (c for c, i in zip(channel.columns, channel.index, strict=True) if i in smooth.index)
    smallest = min(piece.spline.size for c in own for piece in c.pieces if piece.spline)
    return max(1.0, 0.5 / len(smooth.index) ** 2 / max(smallest, 1e-16))


@dataclass(frozen=True)
class Scatter:
    """Curved coefficients, at the mask `own`, whose `rows` have one estimated dispersion.

    `df` is the rows less the unpenalised coefficients. Where the penalised sum of squares is S,
    taking the dispersion out as REML does turns the log-likelihood's -S / 2 into -df log(S) / 2.
    """

    own: Array
    rows: float
    df: float


def scatters(district: District) -> tuple[Scatter, ...]:
    """One for each continuous response with smooths, and for each group that has its own."""
    free, found = district.penalised[0], []
    for margin in district.margins:
        c = margin.channels["mu"]
        channel, smooths = district.channels[c], [s for s in district.smooths if s.channel == c]
        extras = [district.channels[margin.channels[e.name]].index for e in margin.family.extras]
        if margin.family.discrete or not any(np.any(district.source[i] >= 0) for i in extras):
            continue
        source, groups = district.source[channel.index], [k.group for k in channel.columns]
        tied = [{g for g, k in zip(groups, source, strict=True) if k == one} for one in free]
        for together in components(list(dict.fromkeys(s.group for s in smooths)), tied):
            columns = np.array([group in together for group in groups])
            rows = district.total(channel.design[:, columns].any(axis=1))
            lines = set(source[columns]) - {-1, *free}
            found.append(Scatter(np.isin(free, source[columns]), rows, rows - len(lines)))
    return tuple(found)


def _best_variance(
    sizes: Array, scores: Array, near: float | None, loss: Callable[[Array], Array]
) -> float:
    """The v at which independent `scores`, each of variance 1 + v sizes^2, are likeliest.

    `loss` is minus twice the log-likelihood of their sum of squares. With `near`, the peak is the
    one that lies uphill from that value.
    """

    def height(logs: Array) -> Array:
        signal = np.exp(logs)[:, None] * sizes**2
        return -loss(np.sum(scores**2 / (1 + signal), axis=1)) - np.log1p(signal).sum(axis=1)

    low, high = np.log(STRAIGHT / np.sum(sizes**2)), np.log(1e6 * np.max((1 + scores**2) / sizes**2))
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
    scatters: tuple[Scatter, ...]

    @property
    def _members(self) -> list[Array]:
        return [self.classes == k for k in np.unique(self.classes[self.classes >= 0])]

    def _solved(self, sds: Array) -> Array:
        """The triangle of the penalised least squares, with the target as its last column."""
        prior = np.eye(len(sds), len(sds) + 1) / sds[:, None]
        return triangle(np.vstack([np.column_stack([self.root, self.target]), prior]))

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

    def occam(self, values: Array, sds: Array) -> float:
        """What the marginal log-likelihood lacks of the one at the optimum, `values`."""
        squares = (values / sds) ** 2
        total = squares.sum() + 2 * np.log(np.abs(self._solved(sds).diagonal()[:-1]) * sds).sum()
        for scatter in self.scatters:
            penalised = scatter.rows + squares[scatter.own].sum()
            total += scatter.df * np.log(penalised) - penalised
        return float(total / 2)

    def deviations(self, sds: Array, anywhere: bool) -> Array:
        """The best deviations, from those of the fit. Unless `anywhere`, the nearest peak's."""
        squares, left = (self.mode(sds) / sds) ** 2, np.ones(len(sds), dtype=bool)
        for scatter in self.scatters:
            # At the fit, the standardised residuals' squares add up to the number of rows.
            beyond = scatter.rows + squares[scatter.own].sum() - self._solved(sds)[-1, -1] ** 2

            def loss(total: Array, beyond: float = beyond, one: Scatter = scatter) -> Array:
                return one.df * np.log(np.maximum(total + beyond, 1e-9 * one.rows))

            sds, left = self._ascend(sds, scatter.own & left, anywhere, loss), left & ~scatter.own
        return self._ascend(sds, left, anywhere, lambda total: total)

    def _ascend(
        self, sds: Array, among: Array, anywhere: bool, loss: Callable[[Array], Array]
    ) -> Array:
        """Improve the deviations in the mask `among`, a class at a time."""
        sds, members = sds.copy(), [own for own in self._members if among[own].any()]
        for _ in range(50):
            before = sds.copy()
            for own in members:
                rest = int(np.sum(~own))
                rows = np.column_stack([self.root[:, ~own], self.root[:, own], self.target])
                prior = np.eye(rest, len(sds) + 1) / sds[~own, None]
                left = triangle(np.vstack([rows, prior]))[rest:, rest:]
                axes, sizes, _ = np.linalg.svd(left[:, :-1])
                sizes = np.maximum(sizes, 1e-30 * sizes[0])
                scores, others = np.split(left[:, -1] @ axes, [len(sizes)])
                near = None if anywhere else sds[own][0] ** 2
                sds[own] = np.sqrt(
                    _best_variance(sizes, scores, near, lambda x, o=others: loss(x + o @ o))
                )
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
        bend = np.diag(sizes / 2) - held @ share @ held.T - parts @ share**2 @ parts.T / 2
        steps = np.exp(5e-4 * parts)
        turns = np.array([symmetric_root(sds / s) - symmetric_root(sds * s) for s in steps]) / 2e-3
        cost = np.sum(np.linalg.pinv(bend, hermitian=True) * (moves @ moves.T))
        cost += np.sum(
            np.linalg.inv(bend + 0.1 * np.eye(len(bend))) * np.einsum("aij,bij->ab", turns, turns)
        )
        return float(np.clip(cost, 0, np.trace(share) - np.sum(share**2)))
