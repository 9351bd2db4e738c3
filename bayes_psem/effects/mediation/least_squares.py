"""The least-squares slope of a response curve over the observed causes, and when it is needed.

With R(x) the outcome's mean when the cause is set to x, the slope is cov(x, R(x)) / var(x). Weigh
each observed x by its distance from their mean m, and draw `high` from those above m and `low` from
those below. Then the slope is E[R(high) - R(low)] E|x - m| / (2 var(x)), so it costs one contrast.
"""

from __future__ import annotations

import numpy as np

from bayes_psem.effects.forward.generation import EquationSystem
from bayes_psem.effects.mediation.g_computation import Parts, contrast, on_paths
from bayes_psem.numerics import Array

_GRID = 13
_SATURATED = 18.0
"""A predictor past which a probability is 0 or 1, or a mean count 0, to eight places."""


def pairs(x: Array, weights: Array, count: int) -> tuple[Array, Array, Array]:
    """`count` low and high causes, and factors that make the mean of their contrasts the slope."""
    x, codes = np.unique(x, return_inverse=True)
    chance = np.bincount(codes, weights) / weights.sum()
    distance = x - chance @ x
    pull = chance * np.abs(distance)
    sides = [np.flatnonzero(distance < 0), np.flatnonzero(distance > 0)[::-1]]
    sides = [side[pull[side] > 0] for side in sides]
    # Both sides run from the outside in, so reversing the cause only swaps them.
    edges = [np.cumsum(pull[side]) / pull[side].sum() for side in sides]
    cuts = np.unique(np.round(np.concatenate([[0.0], *edges]), 9))
    if len(cuts) > count // 2:
        cuts = np.linspace(0, 1, count + 1)
    # Each stretch between cuts has one pair of causes. It gets a row, and its share of the rest.
    firsts = np.floor(cuts * (count + 1 - len(cuts)) + 0.499).astype(int) + np.arange(len(cuts))
    stretch = np.repeat(np.arange(len(cuts) - 1), np.diff(firsts))
    middles = (cuts[1:] + cuts[:-1])[stretch] / 2
    low, high = (x[side[np.searchsorted(e, middles)]] for side, e in zip(sides, edges, strict=True))
    shares = count * (np.diff(cuts) / np.diff(firsts))[stretch]
    return low, high, shares * pull.sum() / (2 * chance @ distance**2)


def _grid(x: Array) -> Array:
    """Causes that span the observed ones, both by rank and by value."""
    ends = np.linspace(0, 1, _GRID)
    return np.unique([*np.quantile(x, ends), *(x.min() + np.ptp(x) * ends[1:-1:2])])


def curve_ranges(system: EquationSystem, cause: str, outcome: str, x: Array) -> Parts:
    """The whole range of each row's direct and total response curve over the causes `x`."""
    level = np.zeros_like(system.start[cause])
    curves = [
        contrast(system, cause, outcome, level + x.min(), level + at, natural=True)
        for at in _grid(x)
    ]
    direct, total = np.fmax.reduce(curves) - np.fmin.reduce(curves)
    return direct, total


def is_step(system: EquationSystem, cause: str, outcome: str, x: Array) -> bool:
    """Whether the cause throws an equation on the way from one limit to the other, as after a
    perfect split. The slope is then 0 or without bound, according to where a row happens to lie.
    """
    nodes = on_paths(system, cause, [outcome])
    bounded = [
        node
        for node in nodes
        if system.margin(node).family.discrete
        and system.margin(node).link.name in ("logit", "probit", "cloglog", "log")
    ]
    if not bounded:
        return False
    observed = system.start[cause]
    settings = [observed, *(np.full_like(observed, end) for end in (x.min(), x.max()))]
    states = [system.forward({**system.start, cause: at}, nodes[:-1]) for at in settings]
    for node in bounded:
        here, first, last = (system.params(node, values)["mu"].eta for values in states)
        both_ends = system.margin(node).family.mean_range[1] == 1
        at_limit = (np.abs(here) if both_ends else -here) > _SATURATED
        if np.mean(at_limit & (np.abs(last - first) > _SATURATED)) > 0.1:
            return True
    return False
