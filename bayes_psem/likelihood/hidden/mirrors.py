"""New stand-ins for a latent or composite whose first indicator or part says little about it.

Its other loadings or weights are ratios to the first one. If a search starts with the wrong sign
for that, the optimum lies beyond infinite ratios, and the search runs off towards them. The way
there is from the other side. If the ratios are merely far larger than at the start, the search's
units no longer suit them, and the optimum looks flat.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.likelihood.search.starts import Start
from bayes_psem.numerics import Array
from bayes_psem.spec.statements import Role

_GROWTH = 4.0
"""A predictor whose spread over the stand-ins has grown so many times may have run off."""


class Outgrown(NamedTuple):
    """A stand-in with the other sign but for its first part, and one of the size found."""

    mirrored: Array
    resized: Array


def _growth(district: District, start: Start, theta: Array, channels: list[int]) -> Array:
    """In each row's group, the most that the spread of one of some channels has grown."""
    before, after = (district.linear_etas(x) for x in (start.theta, theta))
    found = np.ones(len(district.table))
    for rows in map(district.rows.inside, district.rows.groups):
        for c in channels:
            was, now = (np.broadcast_to(x[c], found.shape)[rows].std() for x in (before, after))
            found[rows] = np.fmax(found[rows], now / max(was, start.units[c]))
    return found


def outgrown(district: District, start: Start, theta: Array) -> dict[str, Outgrown]:
    """Each latent or composite whose ratios a search has taken far beyond those at its `start`."""
    found = {}
    for margin in (m for m in district.margins if m.role in (Role.LATENT, Role.COMPOSITE)):
        name, own = margin.node, margin.channels["mu"]
        if margin.role is Role.COMPOSITE:
            channel, growth = district.channels[own], _growth(district, start, theta, [own])
            first, size = channel.design @ district.fixed[channel.index], growth
        else:
            readers = [c for c, channel in enumerate(district.channels) if name in channel.inputs]
            growth = _growth(district, start, theta, readers)
            first, size = 0 * growth, 1 / growth
        if (rows := growth > _GROWTH).any():
            values = district.table.values[name]
            found[name] = Outgrown(np.where(rows, 2 * first - values, values), size * values)
    return found
