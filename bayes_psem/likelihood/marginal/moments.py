"""The likelihood of `linear_rows`, from sums of squares, where there are no random effects.

Rows that share their gaps, slopes and variances make a *pattern*. With B the slopes on hidden
values, A = (I - B)⁻¹ and Ψ the errors' covariance, a pattern's variables have the covariance
Σ = A Ψ A'. Let P be the inverse of its observed part, Q = A'PA, and R = C'GC the sums of squares of
the n rows' residuals at their stand-ins, for the data's Gram matrix G and the coefficients C. Then

    log L = -(n log det Σ + tr(QR)) / 2,    V = QRQ - nQ,
    ∂/∂C = -GCQ,    ∂/∂Ψ = V / 2,    ∂/∂B = (VΨ - QR) A'.

This is the reticular action model (McArdle & McDonald 1984). A step costs the same for any number
of rows, and all the differences behind a Hessian are taken in one pass.
"""

from __future__ import annotations

import numpy as np

from bayes_psem.compiler.forms import normal_values
from bayes_psem.data.units import codes_of
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array, ops

_MOST_PATTERNS = 300
_CELLS = 2_000_000


def _turned(x: Array) -> Array:
    return np.swapaxes(x, -1, -2)


class MomentLikelihood:
    """An `Objective`, for rows whose `patterns` are numbered from 0."""

    hessian_cost = 1

    def __init__(self, at: Coordinates, patterns: Array) -> None:
        district, form = at.district, at.district.form
        assert form
        self._size, weights = at.size, district.rows.weights
        count, size = len(weights), len(district.margins)
        first = np.unique(patterns, return_index=True)[1]
        base = district.linear_etas(at.origin)
        own = {c: (at.columns[k], at.designs[k]) for k, c in enumerate(at.active)}
        means = [margin.channels["mu"] for margin in district.margins]
        y = np.array([normal_values(district, margin) for margin in district.margins])
        blocks = [(y[j] - base[c])[:, None] for j, c in enumerate(means)]
        fitted = [(j, *own[c]) for j, c in enumerate(means) if c in own]
        blocks += [np.broadcast_to(design, (count, len(columns))) for _, columns, design in fitted]
        data = np.hstack(blocks) * np.sqrt(weights)[:, None]
        self._grams = np.array([(d := data[patterns == k]).T @ d for k in range(len(first))])
        self._counts = np.bincount(patterns, weights)
        self._owner = np.array([j for j, columns, _ in fitted for _ in columns], dtype=int)
        self._reads = np.eye(at.size)[[column for _, columns, _ in fitted for column in columns]]
        seen = np.array([~district.hidden.get(n, np.zeros(count, bool)) for n in district.nodes])
        self._seen = 1.0 * seen[:, first].T[:, :, None] * seen[:, first].T[:, None]
        self._spare = np.eye(size) * (1 - self._seen)
        logged = [margin.family.logged for margin in district.margins]
        self._constant = district.rows.total(
            district.log_jacobian - (y * seen)[logged].sum(axis=0) - seen.sum(0) * ops.LOG_ROOT_2PI
        )
        ties = [
            (district.nodes.index(tie.a), district.nodes.index(tie.b), channels[0])
            for joint in district.joints
            for tie, channels in zip(joint.ties, joint.channels, strict=True)
        ]
        self._ties, self._slopes = (
            np.array(x, dtype=int).reshape(-1, 3).T for x in (ties, form.slopes)
        )
        # Each other channel's value in each pattern is `_offsets + _steps @ x`.
        others = [
            *(m.channels["sigma"] for m in district.margins),
            *self._ties[2],
            *self._slopes[2],
        ]
        self._offsets = np.array([np.broadcast_to(base[c], count)[first] for c in others]).T
        steps = np.zeros((len(first), len(others), at.size))
        for k, c in enumerate(others):
            if c in own:
                columns, design = own[c]
                steps[:, k, columns] = design[first] if len(design) > 1 else design
        self._steps = (
            steps.reshape(-1, at.size) if at.size else steps.reshape(self._offsets.size, 0)
        )
        self._floors = np.array([x * (k not in form.composites) for k, x in enumerate(form.floors)])

    def _batch(self, x: Array, checked: bool) -> tuple[Array, Array]:
        """Values and gradients at each row of x. Only if `checked` must Ψ be a covariance."""
        size, (a, b, _), (child, parent, _) = len(self._floors), self._ties, self._slopes
        values = self._offsets + (x @ self._steps.T).reshape(len(x), *self._offsets.shape)
        logs, angles, slopes = np.split(values, [size, size + len(a)], axis=-1)
        own, unit = np.exp(2 * logs), np.eye(size)
        sd = np.sqrt(own + self._floors**2)
        correlation, arrows = np.zeros((2, *logs.shape, size)) + unit
        correlation[..., a, b] = correlation[..., b, a] = np.tanh(angles)
        if checked and len(a):
            np.linalg.cholesky(correlation)
        arrows[..., child, parent] = -slopes
        scale, total = sd[..., None] * sd[..., None, :], np.linalg.inv(arrows)
        errors = correlation * scale
        covariance = total @ errors @ _turned(total) * self._seen + self._spare
        inverse = _turned(total) @ (np.linalg.inv(covariance) * self._seen) @ total
        fitted = size + np.arange(len(self._owner))
        coefficients = np.zeros((len(x), 1, size + len(fitted), size))
        coefficients[:, 0, :size] = unit
        coefficients[:, 0, fitted, self._owner] = -x @ self._reads.T
        crossed = self._grams @ coefficients
        pulled = inverse @ (_turned(coefficients) @ crossed)
        by_errors = pulled @ inverse - self._counts[:, None, None] * inverse
        by_slopes = (by_errors @ errors - pulled) @ _turned(total)
        by_values = [
            np.sum(by_errors * errors, axis=-1) * own / sd**2,
            (by_errors * scale)[..., a, b] / np.cosh(angles) ** 2,
            by_slopes[..., child, parent],
        ]
        gradient = np.concatenate(by_values, axis=-1).reshape(len(x), -1) @ self._steps
        gradient += (crossed @ inverse)[..., fitted, self._owner].sum(axis=1) @ self._reads
        if not checked:
            return np.zeros(len(x)), gradient
        halves = np.log(np.einsum("...ii->...i", np.linalg.cholesky(covariance))).sum(axis=-1)
        return self._constant - halves @ self._counts - np.einsum("xpii->x", pulled) / 2, gradient

    def __call__(self, x: Array) -> tuple[float, Array]:
        try:
            (value,), (gradient,) = self._batch(x[None], checked=True)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(x))
        return float(value) if np.isfinite(value + gradient.sum()) else -np.inf, gradient

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        step, size = 1e-6 if rough else 1e-5, self._size
        behind = np.zeros((1, size)) if rough else -step * np.eye(size)
        points = x + np.vstack([step * np.eye(size), behind])
        pieces = np.array_split(points, len(points) * self._grams.size // _CELLS + 1)
        try:
            found = np.vstack([self._batch(own, checked=False)[1] for own in pieces if len(own)])
        except np.linalg.LinAlgError:
            return np.full((size, size), np.nan)
        rows = (found[size:] - found[:size]) / (step if rough else 2 * step)
        return np.asarray(rows + rows.T) / 2


def by_moments(at: Coordinates) -> MomentLikelihood | None:
    """That of a district in its linear form, unless it has a curve or too many patterns."""
    district = at.district
    if any(margin.curve for margin in district.margins):
        return None
    means = {margin.channels["mu"] for margin in district.margins}
    columns = [np.zeros(len(district.table)), *(m for m in district.hidden.values() if not m.all())]
    for channel in (own for c, own in enumerate(district.channels) if c not in means):
        columns += [x for x in (*channel.design.T, channel.offset) if np.size(x) > 1]
    patterns = codes_of(columns)
    return MomentLikelihood(at, patterns) if patterns.max() < _MOST_PATTERNS else None
