"""A district with correlated rows and several responses, as an ordinary one.

With its structure's parameters held, a response's residuals are whitened by a known map T. So

    T (y - X b - Z u) = T y - (T X) b - (T Z) u

is an equation with independent rows, which a copula can join to the others. Where sigma varies or
the mean is curved, those parameters go into the map too. All that are held make `outer`.

T Z mixes the levels of a random term that share a block of T. Each of those gets a term of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.response import Response
from bayes_psem.compiler.row_parts import Channel, Margin
from bayes_psem.compiler.shrunk_terms import RandomTerm
from bayes_psem.errors import DataError
from bayes_psem.families.gaussian import Gaussian
from bayes_psem.families.links import LINKS
from bayes_psem.numerics import Array
from bayes_psem.spec.expressions import variable

_MOST_MIXED = 60

Map = Callable[[Array], Array]


class Share(NamedTuple):
    """Some `levels` of the random term at `term`, no two in one block. `codes` places each row."""

    term: int
    levels: Array
    codes: Array


def _shares(k: int, term: RandomTerm, blocks: list[Array]) -> list[Share]:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    if not blocks:
        return [Share(k, np.arange(len(term.levels)), term.codes)]
    member = sparse.hstack([sparse.csr_array((1.0 + 0 * own, (term.codes, own))) for own in blocks])
    count, sets = connected_components(member @ member.T, directed=False)
    order = np.argsort(sets, kind="stable")
    ranks = np.arange(len(sets)) - np.searchsorted(sets[order], sets[order])
    if ranks.max() >= _MOST_MIXED:
        raise DataError(
            f"The correlated rows mix {ranks.max() + 1:,} levels of '{term.name}', and beside "
            f"another response the limit is {_MOST_MIXED}."
        )
    found = []
    for levels in (order[ranks == rank] for rank in range(ranks.max() + 1)):
        place = np.zeros(count, dtype=int)
        place[sets[levels]] = np.arange(len(levels))
        found.append(Share(k, levels, place[sets[term.codes]]))
    return found


def _is_linear(margin: Margin) -> bool:
    return margin.least_squares and not margin.curve


def _varies(sigma: Channel) -> bool:
    return len(sigma.design) > 1 or bool(sigma.offsets)


class Whitening:
    """`units` are the channels'. `shares` says what each whitened random term stands for."""

    def __init__(self, district: District, units: Array) -> None:
        self.district, self.units = district, units
        self._own = {m: s for m in district.margins if (s := district.correlation_of(m))}
        outer = [structure.index.ravel() for structure in self._own.values()]
        for margin in self._own:
            sigma = district.channels[margin.channels["sigma"]]
            outer += [sigma.index] * _varies(sigma)
            outer += [district.channels[c].index for c in margin.mean_channels] * (
                not _is_linear(margin)
            )
        self.outer = np.concatenate(outer)
        self.shares: list[Share] = []
        for k, term in enumerate(district.random):
            channels = {effect.channel for effect in term.effects}
            blocks = [s.block_codes for m, s in self._own.items() if m.channels["mu"] in channels]
            self.shares += _shares(k, term, blocks)

    def _term(self, share: Share, maps: Mapping[int, Map]) -> RandomTerm:
        term = self.district.random[share.term]
        if all(effect.channel not in maps for effect in term.effects):
            return term
        z = term.z * (share.levels[share.codes] == term.codes)
        for j, effect in enumerate(term.effects):
            z[j] = maps[effect.channel](z[j, :, None])[:, 0] if effect.channel in maps else z[j]
        names, stratum = tuple(term.levels[k] for k in share.levels), term.stratum[share.levels]
        keys = term.keys[share.levels]
        return replace(term, levels=names, keys=keys, codes=share.codes, z=z, stratum=stratum)

    def at(self, theta: Array) -> tuple[District, float]:
        """The ordinary district, and what to add to its log-likelihood."""
        district, etas = self.district, self.district.linear_etas(theta)
        margins, channels = list(district.margins), list(district.channels)
        values, maps, added = dict(district.table.values), dict[int, Map](), 0.0
        ones = np.ones(len(district.table))
        for margin, structure in self._own.items():
            k, mu, sigma = margins.index(margin), margin.channels["mu"], margin.channels["sigma"]
            seen, own, scale = district.observed[k], structure.values(theta), ones
            y = margin.family.observed_mean(seen.y, None)
            if _varies(channels[sigma]):
                scale, log_unit = (
                    self.units[mu] * np.exp(-etas[sigma]) * ones,
                    np.log(self.units[mu]),
                )
                channels[sigma] = replace(
                    channels[sigma], design=0 * channels[sigma].design, offset=log_unit
                )
            whiten, log_det = structure.whitener(own)
            maps[mu] = lambda x, w=whiten, s=scale: w(x * s[:, None])  # type: ignore[misc]
            design, offset = channels[mu].design * ones[:, None], channels[mu].offset * ones
            if not _is_linear(margin):
                design, offset = 0 * design, margin.params(etas, *seen[1:])["mu"].value * ones
            columns = structure.spilled(own, np.vstack([design.T, offset])).T
            columns = maps[mu](np.column_stack([columns, y]))
            channels[mu] = replace(channels[mu], design=columns[:, :-2], offset=columns[:, -2])
            values[name := f"`{margin.node}"] = columns[:, -1]
            plain = Response(name, variable(name), name), Gaussian(), LINKS["identity"]
            margins[k] = Margin(*plain, {"mu": mu, "sigma": sigma})
            jacobian = margin.response.log_jacobian(values[margin.node]) - y * margin.family.logged
            added += log_det + float(np.sum(np.log(scale) + jacobian))
        found = replace(
            district,
            margins=tuple(margins),
            channels=tuple(channels),
            random=tuple(self._term(share, maps) for share in self.shares),
            rows=replace(district.rows, table=replace(district.table, values=values)),
            correlations={},
        )
        return found, added
