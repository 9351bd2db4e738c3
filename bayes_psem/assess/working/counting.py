"""Degrees of freedom by counting units, for districts with hidden values.

Those have no linear working model. A coefficient is informed by n units: a grouping's levels if its
column is constant within them, and otherwise the rows. With p such columns in its equation, its
test has n - p df, and its ML variance is too small by the factor (n - p) / n. Both are exact in a
balanced regression with nothing hidden.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import Channel
from bayes_psem.data.units import departs
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array


def counted(
    district: District, channel: Channel, index: Array, group: str | None
) -> tuple[float, float]:
    """The units that inform some of a channel's coefficients, and the df that are left."""
    inside = district.rows.inside(group) & ~_gaps(district, channel.owner)
    own = np.array([column.group in (None, group) for column in channel.columns], dtype=bool)
    design = np.broadcast_to(channel.design, (len(inside), len(own)))[inside][:, own]
    tested = np.isin(channel.index[own], index)
    found = [(district.rows.total(inside), int(own.sum()))]
    for codes in (term.codes[inside] for term in district.random if not term.structure):
        if (constant := np.array([not departs(x, codes).any() for x in design.T]))[tested].all():
            found.append((len(np.unique(codes)), int(constant.sum())))
    count, used = min(found)
    return count, max(count - used, 1.0)


def _gaps(district: District, node: str) -> Array:
    none = np.zeros(len(district.table), dtype=bool)
    return (
        none
        if district.margins[district.nodes.index(node)].unobserved
        else district.hidden.get(node, none)
    )


def with_counted_df(optimum: Optimum, widened: bool) -> Optimum:
    """With t tests: in every equation if `widened`, and otherwise in the Gaussian ones."""
    district = optimum.district
    counts, dfs = np.zeros((2, len(optimum.theta)))
    for margin in (m for m in district.margins if widened or m.family.normal):
        for channel in (district.channels[c] for c in margin.mean_channels):
            for column, i in zip(channel.columns, channel.index, strict=True):
                count, df = counted(district, channel, np.array([i]), column.group)
                # Without a dispersion or a random effect, no variance has been estimated.
                if (
                    margin.family.dispersion
                    or count < district.rows.total(district.rows.inside(column.group)) / 2
                ):
                    counts[i], dfs[i] = count, df
    # Coefficients that are held equal pool their units.
    shared = district.source[:, None] == district.source
    counts, dfs = shared @ counts, shared @ dfs
    used = (dfs > 0) & (district.source >= 0)
    counts, dfs = np.where(used, counts, 1.0), np.where(used, dfs, 1.0)
    root = optimum.root * np.sqrt(counts / dfs)[:, None] if widened else optimum.root
    noisy = root * (used * (2 / dfs) ** 0.25)[:, None]
    return replace(optimum, root=root, covariance_slopes=(noisy @ noisy.T)[None])
