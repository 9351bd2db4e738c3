"""Carry the smooths' coefficients in a file of version 1 over to today's basis.

That version built the same curved columns from cubes of the distances from the knots. Where the
knots' gaps differ some 100,000-fold, rounding set those columns' signs and the smallest ones'
sizes, so its arithmetic is repeated here step by step.
"""

from __future__ import annotations

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.data.arithmetic import evaluate
from bayes_psem.numerics import Array


def first_columns(x: Array, size: int, shares: Array) -> Array:
    """Version 1's curved columns for `size` knots. The rows' `shares` add up to one."""
    centre = float(shares @ x)
    z = (x - centre) / float(np.sqrt(shares @ (x - centre) ** 2))
    knots = np.quantile(np.unique(z), np.linspace(0, 1, size))
    natural = np.linalg.qr(np.vander(knots, 2), mode="complete")[0][:, 2:]
    values, vectors = np.linalg.eigh(natural.T @ np.abs(knots[:, None] - knots) ** 3 @ natural)
    mix = natural @ vectors / np.sqrt(np.maximum(values, 1e-14 * values.max()))
    columns = np.abs(z[:, None] - knots) ** 3 @ mix
    lines = np.array([shares, shares * z]) @ columns
    curved = columns - lines[0] - np.outer(z, lines[1])
    _, sizes, axes = np.linalg.svd(curved * np.sqrt(shares)[:, None], full_matrices=False)
    turn = axes.T / np.linalg.norm(sizes)
    return curved @ (turn * np.where((mix @ turn)[0] < 0, -1, 1))


def from_first_splines(district: District) -> Array:
    """The matrix that takes version 1's `theta` to today's, for a district with all its rows."""
    change, weights = np.eye(len(district.parameters)), district.rows.weights
    shares = weights / weights.sum()
    for smooth in district.smooths:
        channel = district.channels[smooth.channel]
        own = np.flatnonzero(np.isin(channel.index, smooth.index))
        pieces = [channel.columns[j].pieces[0] for j in own]
        now = np.array([piece.evaluate(district.table.values) for piece in pieces])
        then = first_columns(evaluate(pieces[0].expr, district.table.values), len(own) + 2, shares)
        # Today's columns are orthogonal over the rows.
        overlap = (now * shares) @ then / (now**2 @ shares)[:, None]
        change[np.ix_(smooth.index, smooth.index)] = overlap
    return change
