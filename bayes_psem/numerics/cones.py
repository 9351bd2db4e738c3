"""Systems of inequalities `rows @ d >= 0`, by non-negative least squares.

The methods are those of Lawson & Hanson (1974, chapter 23). The columns should be of like size.
"""

from __future__ import annotations

import numpy as np

from bayes_psem.numerics import Array, triangle

_SLACK = 1e-8


def _left_over(rows: Array, target: Array) -> Array:
    """`target` less the nearest sum of the rows that has no negative weight."""
    from scipy.optimize import nnls

    return np.asarray(target - nnls(rows.T, target, maxiter=30 * max(rows.shape))[0] @ rows)


def _unit(rows: Array) -> Array:
    return np.asarray(rows / np.linalg.norm(rows, axis=-1, keepdims=True))


def _balanced(rows: Array) -> bool:
    """A quick proof that the rows have positive weights under which they sum to zero.

    Newton's step s for sum(exp(-rows @ d)) gives the weights exp(-rows @ d) (1 - rows @ s).
    """
    weights = np.ones(len(rows))
    for _ in range(10):
        try:
            rise = rows @ np.linalg.solve((rows.T * weights) @ rows, weights @ rows)
        except np.linalg.LinAlgError:
            return False
        if rise.max() < 0.5:
            return True
        weights = weights * np.exp(-rise / max(1.0, -rise.min(), rise.max() / 3))
    return False


def can_be_positive(rows: Array) -> Array:
    """The rows that some `d` makes positive while it makes none negative.

    By Stiemke's theorem there are none if positive weights make the rows sum to zero. Otherwise the
    shortest sum with weights of at least 1 is such a `d`, and the search goes on among the rest.
    """
    rows, found = _unit(rows), np.zeros(len(rows), dtype=bool)
    if not len(rows) or _balanced(rows):
        return found
    while not found.all():
        rest = rows[~found]
        d = -_left_over(rest, -rest.sum(axis=0))
        length = np.linalg.norm(d)
        if length < _SLACK * len(rest) or np.min(rest @ d) < -100 * _SLACK * length:
            break
        if not (more := rest @ d > 100 * _SLACK * length).any():
            break
        found[~found] = more
    return found


def shortest_solution(rows: Array) -> Array | None:
    """The shortest `d` with `rows @ d >= 1`, if there is one."""
    size = np.linalg.norm(rows, axis=1)
    wide = np.column_stack([rows, np.full(len(rows), size.min())]) / size[:, None]
    left = _left_over(wide, np.eye(wide.shape[1])[-1])
    least = np.min(rows @ -left[:-1])
    return -left[:-1] / least if least > 0 else None


def forced_sign(rows: Array, contrast: Array) -> float:
    """The sign that `contrast @ d` has wherever `rows @ d` is positive; NaN if it can have either.

    By Farkas's lemma it is positive if the contrast is a sum of the rows with no negative weight.
    """
    rows, contrast = _unit(rows), _unit(contrast)
    for sign in (1.0, -1.0):
        if np.linalg.norm(_left_over(rows, sign * contrast)) < 10 * _SLACK:
            return sign
    return np.nan


def separated(design: Array, signs: Array) -> Array:
    """The rows that some `design @ d` moves towards their signs, moving no other row."""
    axes, found = np.linalg.qr(design)[0], np.zeros(len(signs), dtype=bool)
    rows, free = axes[signs != 0] * signs[signs != 0, None], np.eye(axes.shape[1])
    if not signs.all():
        _, sizes, turns = np.linalg.svd(triangle(axes[signs == 0]))
        free = turns[np.count_nonzero(sizes > 1e-8) :].T
    moves = np.linalg.norm(rows @ free, axis=1) > 1e-7 * np.linalg.norm(rows, axis=1)
    found[np.flatnonzero(signs)[moves]] = can_be_positive((rows @ free)[moves])
    return found


def limit(rates: Array, steps: Array) -> tuple[Array, Array] | None:
    """A sum of some `steps` (columns) that raises each row of their `rates` by at least 1, and
    where each coordinate goes along all such sums: 0 (nowhere), inf, -inf or NaN (either way).
    """
    acting = rates.any(axis=0)
    scale = np.linalg.norm(rates[:, acting], axis=0)
    axes, sizes, turns = np.linalg.svd(rates[:, acting] / scale, full_matrices=False)
    rank = np.count_nonzero(sizes > 1e-11 * sizes[:1])
    basis = steps[:, acting] / scale @ (turns[:rank].T / sizes[:rank])
    if not rank or (direction := shortest_solution(axes[:, :rank])) is None:
        return None
    ends = np.zeros(len(steps))
    for i in np.flatnonzero(steps.any(axis=1)):
        forced = not steps[i, ~acting].any()
        ends[i] = np.inf * forced_sign(axes[:, :rank], basis[i]) if forced else np.nan
    return basis @ direction, ends
