"""Distances between places, and the kernels that turn them into correlations.

    R[i, j] = (1 - nugget) kernel(d[i, j] / range) for i != j in one block,  R[i, i] = 1

d is the straight-line distance between the points' `keys`, or that over the globe in kilometres.
The kernels are those of nlme's `corExp` and its kin (Pinheiro & Bates 2000). The Matérn kernel is
that of Rasmussen & Williams (2006), for a smoothness nu of 1/2, 3/2 or 5/2.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from bayes_psem.families.base import Extra
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior
from bayes_psem.structures.base import Fields, Points, Ridge, row_codes

EARTH_RADIUS = 6371.0


def _spherical(x: Value) -> Value:
    x = ops.at_most(x, 1.0)
    return 1 - x * (1.5 - 0.5 * x * x)


_ROOT_3, _ROOT_5 = float(np.sqrt(3)), float(np.sqrt(5))
_KERNELS: dict[str, Callable[[Value], Value]] = {
    "exponential": lambda x: ops.exp(-x),
    "gaussian": lambda x: ops.exp(-x * x),
    "spherical": _spherical,
    "rational": lambda x: 1 / (1 + x * x),
    "matern 0.5": lambda x: ops.exp(-x),
    "matern 1.5": lambda x: (1 + _ROOT_3 * x) * ops.exp(-_ROOT_3 * x),
    "matern 2.5": lambda x: (1 + x * (_ROOT_5 + 5 / 3 * x)) * ops.exp(-_ROOT_5 * x),
}
_SLOPES: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "exponential": lambda x: (x * np.exp(-x), x - 1),
    "gaussian": lambda x: (2 * x * x * np.exp(-x * x), 2 * x * x - 2),
    "rational": lambda x: (2 * (x / (1 + x * x)) ** 2, 2 - 4 / (1 + x * x)),
    "matern 0.5": lambda x: (x * np.exp(-x), x - 1),
    "matern 1.5": lambda x: (3 * x * x * np.exp(-_ROOT_3 * x), _ROOT_3 * x - 2),
    "matern 2.5": lambda x: (
        5 / 3 * x * x * (1 + _ROOT_5 * x) * np.exp(-_ROOT_5 * x),
        5 * x * x / (1 + _ROOT_5 * x) - 2,
    ),
}
"""Of each smooth kernel: its derivative in the log range, and the second one over the first."""


def in_log_range(kernel: str, values: Sequence[float], apart: Array) -> tuple[Array, Array]:
    """The first two derivatives of `correlation` in the log range."""
    first, ratio = _SLOPES[kernel](apart * (1 / values[0]))
    first *= 1 - values[1]
    return first, np.multiply(ratio, first, out=ratio)


def correlation(kernel: str, apart: Array, weights: Value, values: Sequence[Value]) -> Value:
    """Between distinct points, for a range and a nugget, times some weights."""
    reach, nugget = values
    return (1 - nugget) * weights * _KERNELS[kernel](apart * (1 / reach))


def distances(places: Array, first: Array, second: Array, on_globe: bool) -> Array:
    """Between pairs of rows. On the globe, by the haversine formula from degrees."""
    if not on_globe:
        return np.asarray(np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in places.T)))
    along, up = (np.sin(np.radians(axis[first] - axis[second]) / 2) ** 2 for axis in places.T)
    cosines = np.cos(np.radians(places[:, 1]))
    share = up + cosines[first] * cosines[second] * along
    return np.asarray(2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(share, 1))))


def in_space(keys: Array, units: int, on_globe: bool) -> Array:
    """Coordinates whose straight lines rank pairs as `distances` does, with blocks far apart."""
    places = keys[:, units:]
    if on_globe:
        east, north = np.radians(places.T)
        places = np.array([np.cos(east), np.sin(east), np.tan(north)]).T * np.cos(north)[:, None]
    gap = 2 * np.ptp(places, axis=0).sum() + 1
    return np.column_stack([places, gap * row_codes(keys[:, :units])]) if units else places


def median_to(others: Array, keys: Array, units: int, on_globe: bool) -> float:
    """The median distance from each place to its entry in `others`, if that is in its block."""
    own, blocks = np.arange(len(keys)), row_codes(keys[:, :units])
    apart = distances(keys[:, units:], own, others, on_globe)
    apart = apart[(others != own) & (blocks[others] == blocks)]
    return float(np.median(apart)) if apart.size else 0.0


def median_nearest(keys: Array, units: int, on_globe: bool) -> float:
    """The same to its nearest, for two or more distinct places."""
    from scipy.spatial import KDTree

    space = in_space(keys, units, on_globe)
    return median_to(KDTree(space).query(space, 2)[1][:, 1], keys, units, on_globe)


def ridge(places: Array, kernel: str, on_globe: bool) -> Ridge:
    """A kernel falls at first as the distance, or as its square."""
    extent = np.linalg.norm(np.ptp(in_space(places, 0, on_globe), axis=0))
    power = 0.5 if kernel in ("exponential", "spherical", "matern 0.5") else 1.0
    return Ridge(power, float(np.log(extent * (EARTH_RADIUS if on_globe else 1) + 1e-300)))


def scan(apart: Array, count: int) -> Array:
    """Log ranges from below the least of some distances to beyond the greatest."""
    apart = apart[apart > 0]
    return np.linspace(np.log(np.quantile(apart, 0.002) / 2), np.log(2 * apart.max()), count)


def _check_degrees(points: Points) -> None:
    written = points.written
    if len(written.variables) != 2:
        raise written.at.error("distance=great_circle takes longitude and then latitude.")
    for name, most in zip(written.variables, (360, 90), strict=True):
        if (bad := np.abs(values := points.table.values[name]) > most).any():
            raise written.at.data_error(
                f"'{name}' is {values[bad][0]:.6g} in {points.table.where(bad)}. "
                "distance=great_circle takes longitude and then latitude, in degrees."
            )


def geometry(points: Points) -> tuple[int, str, bool]:
    """The number of columns that tell blocks apart, the kernel, and whether it is on the globe."""
    written, kernel = points.written, points.written.setting("kernel")
    if "nu" in dict(written.settings) and kernel != "matern":
        raise written.at.error("nu goes with kernel=matern.")
    if on_globe := written.setting("distance") == "great_circle":
        _check_degrees(points)
    return len(written.unit), kernel + f" {written.setting('nu')}" * (kernel == "matern"), on_globe


def fields(points: Points, nearest: float, typical: float) -> Fields:
    """The range starts between the median distance to a nearest place and that to any other."""
    if not typical > 0:
        text = "No block has two places, so nothing can be correlated."
        raise points.written.at.data_error(text)
    reach = float(np.sqrt(nearest * typical))
    extent = Extra("range", "log", Prior("LogNormal", mu=np.log(reach), sigma=1.2))
    return points.fields([(extent, reach), (Extra("nugget", "share"), 0.3)])
