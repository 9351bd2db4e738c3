"""Sums of exponentials over runs of an array, without overflow."""

from __future__ import annotations

import numpy as np

from bayes_psem.numerics import Array


def summed(heights: Array, owner: Array) -> tuple[Array, Array]:
    """Each row's log sum over its nodes, and their shares. The last axis runs over sorted nodes."""
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    heights = np.where(np.isnan(heights), -np.inf, heights)
    tops = np.maximum.reduceat(heights, starts, axis=-1)
    with np.errstate(all="ignore"):
        shares = np.exp(heights - tops[..., owner])
        totals = np.add.reduceat(shares, starts, axis=-1)
        return tops + np.log(totals), shares / totals[..., owner]
