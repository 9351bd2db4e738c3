"""Whether one model is a special case of another.

Each model is an affine set in the space of both models' parameters, in which a path that it lacks
is zero. One is nested in the other if its set lies inside the other's.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.numerics import Array
from bayes_psem.structures import Structure

_ZERO_IS_NOTHING = ("gaussian", "frank")


def _structures(district: District, margin: Margin) -> list[Structure]:
    own = (t.structure for t in district.random if t.effects[0].channel == margin.channels["mu"])
    return [*filter(None, (district.correlation_of(margin), *own))]


def _shape(districts: Sequence[District]) -> dict[str, Hashable]:
    """What must be the same in both models, by response."""
    return {
        m.node: (
            m.family.name, m.link.name, m.response, m.curve and m.curve.expr,
            tuple(d.channels[c].offsets for c in m.channels.values()),
            tuple(s.form for s in _structures(d, m)),
        )
        for d in districts
        for m in d.margins
    }  # fmt: skip


def _names(district: District) -> list[tuple[Hashable, bool]]:
    """Each parameter's name whatever the order of its parts, and whether zero removes it."""
    names: list[tuple[Hashable, bool]] = [
        (p.label, p.kind == "random" or (p.is_coefficient and p.kind != "dispersions"))
        for p in district.parameters
    ]
    for channel in district.channels:
        for column, i in zip(channel.columns, channel.index, strict=True):
            if column.pieces:
                names[i] = (channel.owner, channel.name, frozenset(column.pieces)), True
            elif channel.extra and district.parameters[i].kind == "dispersions":
                names[i] = (channel.owner, channel.name), False
    for joint in district.joints:
        for tie, channels in zip(joint.ties, joint.channels, strict=True):
            pair = (tie.a, tie.b) if tie.rotation % 180 else tie.pair
            for k, c in enumerate(channels):
                for i in district.channels[c].index:
                    names[i] = (pair, tie.copula_text, k), tie.copula in _ZERO_IS_NOTHING
    return names


def _groups(districts: Sequence[District]) -> set[str]:
    return {p.group for d in districts for p in d.parameters if p.group is not None}


def _affine(
    districts: Sequence[District], groups: set[str]
) -> tuple[dict[Hashable, Array], set[Hashable]]:
    """By group and name, the fixed value and then the slopes; and the names that must stay."""
    width, first = 1 + sum(d.n_free for d in districts), 1
    rows, needed = dict[Hashable, Array](), set[Hashable]()
    for district in districts:
        for i, (name, removable) in enumerate(_names(district)):
            row, parameter = np.zeros(width), district.parameters[i]
            row[0], row[first : first + district.n_free] = district.fixed[i], district.selection[i]
            shared = parameter.group is None and groups
            for group in sorted(groups) if shared else [parameter.group]:
                rows[group, name] = row
                needed |= set() if removable else {(group, name)}
        first += district.n_free
    return rows, needed


def _absorbed(districts: Sequence[District]) -> set[Hashable]:
    """The latents' means, wherever free intercepts can do whatever those would."""
    found: set[Hashable] = set()
    for district in districts:
        own = district.source[[p.kind == "intercepts" for p in district.parameters]]
        if len(set(own) - {-1}) == len(own):
            found |= {p.key for p in district.parameters if p.kind == "means"}
    return found


def is_nested(small: Sequence[District], large: Sequence[District]) -> bool:
    """Whether `large` can do all that `small` can. A doubtful case counts as not nested."""
    groups = _groups(large)
    columns = {
        k.within.expr for d in (*small, *large) for c in d.channels for k in c.columns if k.within
    }
    if _shape(small) != _shape(large) or not _groups(small) <= groups or len(columns) > 1:
        return False
    (inner, needed), (outer, also) = _affine(small, groups), _affine(large, groups)
    if not needed <= outer.keys() or not also <= inner.keys():
        return False
    keys = list((inner | outer).keys() - _absorbed(large))
    one, two = (
        np.array([rows.get(key, 0 * next(iter(rows.values()))) for key in keys])
        for rows in (inner, outer)
    )
    one[:, 0] -= two[:, 0]
    return bool(np.allclose(two[:, 1:] @ np.linalg.lstsq(two[:, 1:], one)[0], one, atol=1e-9))


def tests_a_variance(small: Sequence[District], large: Sequence[District]) -> bool:
    """Whether the smaller model lacks a random effect, which puts it on the larger's boundary."""
    sds = [
        {p.label for d in m for p in d.parameters if p.link.name == "fold"} for m in (small, large)
    ]
    return bool(sds[1] - sds[0])
