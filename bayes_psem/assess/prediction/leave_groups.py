"""The likelihood of a whole group of rows under each draw, its own random effects integrated out.

    log L = log p(y | u) - |u|² / 2 - log det(H) / 2

This is Laplace's method. The u are the group's own effects on a unit scale, taken at their mode.
The first two terms are `height`, and H is minus its curvature there. That is exact for linear
Gaussian districts. For the others the same normal is the proposal of an importance sample.
"""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from bayes_psem.bayes.pointwise import channels_at, log_likelihood_at
from bayes_psem.bayes.surprises import standard_residuals
from bayes_psem.compiler.district import District
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.noise import balanced
from bayes_psem.errors import SpecError, listed
from bayes_psem.likelihood.marginal.gaussian import is_linear_gaussian
from bayes_psem.likelihood.marginal.row_density import cut, cut_observed, log_density
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.numerics.tape import differentiate
from bayes_psem.structures import Structure

_PAIRS = 24
_CELLS = 2_000_000


def _dimensions(district: District, own: list[Array]) -> int:
    """How many effects the group's `own` levels of each random term have in all."""
    return sum(len(levels) * len(t.effects) for t, levels in zip(district.random, own, strict=True))


class _Integral:
    """The rows' density as a function of u, the standard normals behind their own effects."""

    def __init__(self, draws: Draws, rows: Array, own: list[Array]) -> None:
        district, self.shape = draws.district, (len(draws), len(rows))
        self.district = district
        self.observed = cut_observed(district.observed, np.tile(rows, len(draws)))
        self.weights = district.rows.weights[rows]
        self.constant = np.sum(self.weights * cut(district.log_jacobian, rows))
        self.base = [np.broadcast_to(eta, self.shape) for eta in channels_at(draws, rows)]
        self.size = _dimensions(district, own)
        self.loadings: dict[int, Array] = {}
        first = 0
        for term, values, levels in zip(district.random, draws.effects, own, strict=True):
            member = term.codes[rows, None] == levels
            root = term.root(draws.theta)[:, term.stratum[levels]]
            span = slice(first, first := first + len(levels) * len(term.effects))
            if term.structure and len(levels):
                sd, c = term.root(draws.theta)[:, term.stratum, 0, 0], term.effects[0].channel
                known = term.structure.values(draws.theta)
                mean, spread = term.structure.given_others(known, values[..., 0] / sd, levels)
                shift = sd[:, levels] * mean - values[:, levels, 0]
                self.base[c] = self.base[c] + shift @ member.T
                block = self.loadings.setdefault(c, np.zeros((*self.shape, self.size)))
                block[..., span] += member @ (sd[:, levels, None] * spread)
                continue
            for j, effect in enumerate(term.effects):
                c, z = effect.channel, member * term.z[j, rows, None]
                self.base[c] = self.base[c] - values[:, levels, j] @ z.T
                block = self.loadings.setdefault(c, np.zeros((*self.shape, self.size)))
                block[..., span] += (z[..., None] * root[:, None, :, j]).reshape(*self.shape, -1)

    def _density(self, moved: list[Value]) -> Value:
        etas: list[Value] = [eta.ravel() for eta in self.base]
        for c, eta in zip(self.loadings, moved, strict=True):
            etas[c] = eta
        return log_density(self.district, etas, self.observed)

    def _moved(self, u: Array) -> list[Array]:
        return [
            (self.base[c] + (b @ u[..., None])[..., 0]).ravel() for c, b in self.loadings.items()
        ]

    def height(self, u: Array) -> Array:
        total = self._density(self._moved(u)).reshape(self.shape) @ self.weights
        return np.nan_to_num(total, nan=-np.inf, neginf=-np.inf) - 0.5 * np.sum(u * u, axis=1)

    def _slopes(self, moved: list[Array]) -> list[Array]:
        return [
            s.reshape(self.shape) * self.weights for s in differentiate(self._density, moved)[1]
        ]

    def expansion(self, u: Array) -> tuple[Array, Array, Array]:
        """The gradient, and the curvature's eigenvalues and vectors."""
        moved, blocks = self._moved(u), list(self.loadings.values())
        slopes, bend = self._slopes(moved), np.eye(self.size)
        gradient = sum((s[:, None] @ b)[:, 0] for s, b in zip(slopes, blocks, strict=True)) - u
        for k, block in enumerate(blocks):
            step = 1e-5 * np.abs(block).max() + 1e-300
            ahead = self._slopes([eta + step * (m == k) for m, eta in enumerate(moved)])
            for before, after, other in zip(slopes, ahead, blocks, strict=True):
                change = (before - after) / step
                bend = bend + np.swapaxes(block, 1, 2) @ (other * change[..., None])
        values, vectors = np.linalg.eigh(np.nan_to_num(bend))
        return np.nan_to_num(gradient), np.maximum(values, 0.5), vectors

    def solve(self, rng: np.random.Generator) -> Array:
        u = np.zeros((self.shape[0], self.size))
        height = self.height(u)
        for _ in range(40):
            gradient, values, vectors = self.expansion(u)
            step = (vectors @ ((gradient[:, None] @ vectors)[:, 0] / values)[..., None])[..., 0]
            if np.max(np.sum(gradient * step, axis=1)) < 1e-6:
                break
            for _ in range(20):
                if not (worse := (new := self.height(u + step)) < height - 1e-9).any():
                    break
                step[worse] /= 3
            u, height = u + step, new
        if not is_linear_gaussian(self.district):
            ratios = []
            for z in balanced(rng, 2 * _PAIRS, u.size)().reshape(-1, *u.shape)[:_PAIRS]:
                step = (vectors @ (z / np.sqrt(values))[..., None])[..., 0]
                ratios += [self.height(u + s) + 0.5 * np.sum(z * z, axis=1) for s in (step, -step)]
            height = logsumexp(ratios, axis=0) - np.log(len(ratios))
        return self.constant + height - 0.5 * np.log(values).sum(axis=1)


def _correlated(draws: Draws, structure: Structure, rows: Array, own: list[Array]) -> Array:
    """For Gaussian rows that are correlated with those outside the group, in closed form."""
    (z, log_slope), margin = standard_residuals(draws), draws.district.margins[0]
    mean, root = structure.given_others(structure.values(draws.theta), z, rows)
    left, integral = z[:, rows] - mean, _Integral(draws, rows, own)
    if integral.size:
        mu, sigma = margin.channels["mu"], np.exp(integral.base[margin.channels["sigma"]])
        left = left + (channels_at(draws, rows)[mu] - integral.base[mu]) / sigma
        root = np.concatenate([root, integral.loadings[mu] / sigma[..., None]], axis=-1)
    root = np.linalg.cholesky(root @ np.swapaxes(root, 1, 2))
    white = np.linalg.solve(root, left[..., None])[..., 0]
    each = ops.log_normal_density(white) - np.log(np.einsum("dii->di", root)) + log_slope[:, rows]
    return np.sum(each, axis=1)


def group_log_likelihood(draws: Draws, inside: Array, rng: np.random.Generator) -> Array:
    """Each draw's log density of the rows in the mask `inside`, given other rows' effects."""
    district, rows = draws.district, np.flatnonzero(inside)
    if district.correlated and not district.correlation:
        raise SpecError(
            f"Whole groups cannot be left out of {listed(district.nodes)}, which join correlated "
            "rows. loo() leaves out one row at a time."
        )
    own = [np.setdiff1d(term.codes[inside], term.codes[~inside]) for term in district.random]
    size = _dimensions(district, own)
    count, found = max(1, _CELLS // (len(rows) * max(size, 5))), []
    for part in (draws.take(slice(i, i + count)) for i in range(0, len(draws), count)):
        with np.errstate(all="ignore"):
            if district.correlation:
                found.append(_correlated(part, district.correlation, rows, own))
            elif size:
                found.append(_Integral(part, rows, own).solve(rng))
            else:
                each = log_likelihood_at(part, rows)
                found.append(each @ district.rows.weights[rows])
    return np.concatenate(found)
