"""What a table over a correlation's parameters needs: their box, and the residuals' few directions.

Each value of the parameters costs a factorisation of the points' matrix. But a posterior has only
one or two such parameters, within a small box, and the residuals of a linear equation stay within
the span of its columns. So a few hundred factorisations serve all its draws.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.families.links import LINKS
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.structures import Structure

MOST_DIRECTIONS = 100
_LEAST_WORK = 1e5
_MARGIN = 1e-3
"""Beyond each end of a share, so that its axis is a logit that takes in 0 and 1."""


def suits(district: District) -> bool:
    """Whether it has one costly correlation, among its rows, with one or two free parameters."""
    if (structure := district.correlation) is None or district.gaps or district.hidden:
        return False
    few = len(structure.index) == 1 and 0 < len(free_extras(district)) <= 2
    return few and structure.work > _LEAST_WORK


def free_extras(district: District) -> list[int]:
    """The places, among its correlation's `extras`, of those that are not fixed."""
    assert district.correlation
    return np.flatnonzero(district.source[district.correlation.index[0]] >= 0).tolist()


def to_axis(link: str, value: Value) -> Value:
    """A parameter on the scale along which it is tabulated."""
    if link == "share":
        return ops.log(value + _MARGIN) - ops.log(1 + _MARGIN - value)
    return LINKS[link].apply(value)


def from_axis(link: str, place: Value) -> Value:
    """The inverse of `to_axis`, within the parameter's range."""
    if link == "share":
        return np.clip((1 + 2 * _MARGIN) * ops.expit(place) - _MARGIN, 1e-12, 1)
    return LINKS[link].inverse(place)


@dataclass(frozen=True, eq=False)
class Box:
    """Each `free` one of a structure's parameters lies between two `ends` on its axis.

    The others are as in `theta`. A point of the box is given by numbers from -1 to 1.
    """

    structure: Structure
    theta: Array
    free: Sequence[int]
    ends: Array

    def locate(self, values: Sequence[Value]) -> list[Value]:
        """Where some of the structure's `values` lie, axis by axis."""
        return [
            (to_axis(self.structure.extras[k].link, values[k]) - (low + high) / 2)
            * 2
            / (high - low)
            for k, (low, high) in zip(self.free, self.ends, strict=True)
        ]

    def values(self, point: Array) -> list[Array]:
        """The inverse of `locate`, for one point."""
        found = self.structure.values(self.theta)
        for k, (low, high), t in zip(self.free, self.ends, point, strict=True):
            place = (low + high + t * (high - low)) / 2
            found[k] = from_axis(self.structure.extras[k].link, np.array([place]))
        return found


def directions(residuals: Array) -> Array | None:
    """Orthonormal columns that span some rows, unless the rows are all independent."""
    if not np.isfinite(residuals).all():
        return None
    _, sizes, axes = np.linalg.svd(residuals, full_matrices=False)
    rank = int(np.sum(sizes > 1e-10 * sizes[0]))
    return axes[:rank].T if rank <= min(len(sizes) - 3, MOST_DIRECTIONS) else None
