"""Separation: rows that some coefficients predict ever better as they run off to infinity.

A level whose counts are all zero is one case, and a cause that splits a binary response perfectly
is another. The likelihood then has no peak, but it has a limit, in which those rows are certain and
the others are fitted as usual (Albert & Anderson 1984; Geyer 2009).

Let s be 1 for a row at the top of its range and -1 for one at the bottom. A `direction` d separates
if s x'd >= 0 in all such rows, x'd = 0 in the others, and s x'd > 0 in some: the separated rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayes_psem.compiler.aliasing import free_design, linked_channels, silent_rows, undetermined
from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.copulas.gaussian import GaussianCopula
from bayes_psem.data.design import aliased_columns
from bayes_psem.errors import listed
from bayes_psem.families.links import LINKS, Link
from bayes_psem.likelihood.search.starts import Start, constrain
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array, cones

_FAR = {"logit": (-40, 40), "probit": (-12, 12), "cloglog": (-40, 5), "log": (-40, np.nan)}
"""By link, the predictors that put the mean at each end of its range, to rounding."""


@dataclass(frozen=True, eq=False)
class Separation:
    """How a district's likelihood reaches its limit.

    Attributes
    ----------
    targets : dict of ndarray
        By channel, where each row's predictor goes, or 0 if it stays finite.
    pivots : list of ndarray
        The positions in `theta` that the limit holds at zero.
    steps : ndarray
        As columns, the steps that would change each pivot and move only separated rows.
    direction : ndarray
        A sum of those steps that moves every separated row at least 1 on its way.
    ends : ndarray
        For each entry of `theta`: 0 if it is estimated, inf or -inf, or NaN if any value will do.
    idle : list of int
        The positions of random effects' parameters that have no row left to act on.
    """

    district: District
    targets: dict[int, Array]
    pivots: list[Array]
    steps: Array
    direction: Array
    ends: Array
    idle: list[int]

    @property
    def limit(self) -> District:
        """The district at the limit, whose likelihood has an ordinary peak."""
        district, channels = self.district, list(self.district.channels)
        for c, target in self.targets.items():
            penalised = np.array([column.penalised for column in channels[c].columns], dtype=bool)
            channels[c] = replace(
                channels[c],
                design=channels[c].design * ((target == 0)[:, None] | penalised),
                offset=np.where(target == 0, channels[c].offset, target),
            )
        random = tuple(
            replace(t, z=t.z * [self.targets.get(e.channel, 0 * t.codes) == 0 for e in t.effects])
            for t in district.random
        )
        moved = replace(district, channels=tuple(channels), random=random)
        return moved.holding(district.fixed, self._estimated)

    @property
    def _estimated(self) -> Array:
        """Which entries of `theta` the limit does not hold."""
        return ~np.isin(np.arange(len(self.ends)), np.concatenate([*self.pivots, self.idle]))

    def start(self, start: Start) -> Start:
        """From a start for the district, one for `limit`."""
        return Start(constrain(self.limit, start.theta, start.units), start.units)

    def to_limit(self, theta: Array, effects: list[Array]) -> Array:
        """From the optimum of `limit`, a `theta` at which the district itself is at the limit."""
        etas, length = self.district.etas(theta, effects), 0.0
        for c, target in self.targets.items():
            channel, own = self.district.channels[c], target != 0
            rate = (channel.design @ self.direction[channel.index]) * np.ones(len(own))
            length = max(length, np.max((target - etas[c])[own] / rate[own]))
        return np.asarray(theta + length * self.direction)

    def from_limit(self, theta: Array) -> Array:
        """The inverse of `to_limit`."""
        return np.asarray(theta - theta[..., [index[0] for index in self.pivots]] @ self.steps.T)

    def directions(self, theta: Array) -> Array:
        """As columns, the changes from `theta` towards the limit: one for each level that is
        separated on its own, or else just `direction`.
        """
        rates = _rates(self.district, self.targets, self.steps)
        acting = rates.any(axis=0)
        scale = np.abs(rates[:, acting]).max(axis=0)
        distinct = np.unique(np.round(rates[:, acting] / scale, 8) + 0.0, axis=0)
        if len(distinct) != acting.sum() or np.linalg.matrix_rank(distinct) < len(distinct):
            return self.direction[:, None]
        return np.asarray(self.steps[:, acting] / scale @ np.linalg.inv(distinct))

    def straightened(self, changes: Array) -> Array:
        """Normal changes of `theta`, made normal on the scale on which the limit is a line."""
        return changes

    def certain(self, margin: Margin) -> Array:
        """The rows in which a margin's value has probability one."""
        return _certain(self.targets, margin, len(self.district.table))

    def reason(self, owner: str) -> str:
        """What separates a response, in words."""
        district = self.district
        own = [c for c in self.targets if district.channels[c].owner == owner] or [*self.targets]
        node = district.channels[own[0]].owner
        rows = np.any([self.targets[c] != 0 for c in own], axis=0)
        table = district.table
        if rows.all():
            return f"the causes of '{node}' predict it perfectly in every row"
        values, columns = np.unique(table.values[node][rows]), district.channels[own[0]].columns
        pieces = [p for k in columns for p in (k.within, *k.pieces) if p and p.level is not None]
        for name in dict.fromkeys(piece.expr.head for piece in pieces if len(values) == 1):
            codes = np.unique(table.values[name][rows])
            if np.array_equal(np.isin(table.values[name], codes), rows):
                levels = listed(table.level(name, code) for code in codes)
                return f"'{node}' is {table.level(node, values[0])} wherever '{name}' is {levels}"
        return f"the causes of '{node}' predict it perfectly in {table.where(rows)}"

    def notes(self) -> Iterator[Note]:
        """One for each response that has a parameter with no finite estimate."""
        pairs = list(zip(self.district.parameters, self.ends, strict=True))
        for owner in dict.fromkeys(p.owner for p, end in pairs if end != 0):
            infinite = [p for p, end in pairs if p.owner == owner and np.isinf(end)]
            missing = [p for p, end in pairs if p.owner == owner and np.isnan(end)]
            parts = [
                f"{listed(own, 4)} {'is' if len(own) == 1 else 'are'} {state}"
                for own, state in ((infinite, "infinite"), (missing, "not estimable"))
                if own
            ]
            text = (
                f"Separation: {self.reason(owner)}, so {' and '.join(parts)}. The likelihood, the "
                "other estimates and the predictions are those at the limit. For finite values, "
                "use method='map' or sample()."
            )
            yield Note(Kind.SEPARATION, owner, text)


def channel_link(district: District, c: int) -> Link:
    """The link of a margin's channel."""
    channel = district.channels[c]
    if channel.extra:
        return LINKS[channel.extra.link]
    return district.margins[district.nodes.index(channel.owner)].link


def _goals(district: District) -> dict[int, Array]:
    """By channel, the far predictor that would suit each row best, or 0 if none would."""
    found = {}
    for margin, (y, trials, _) in zip(district.margins, district.observed, strict=True):
        for name, pull in margin.family.pulls(y, trials).items():
            c = margin.channels[name]
            low, high = np.nan_to_num(_FAR.get(channel_link(district, c).name, (0, 0)))
            if name != "mu" and not any(k.pieces for k in district.channels[c].columns):
                low = 0  # a lone share of extra zeros may be 0, which is a boundary like any other
            goal = np.where(pull > 0, high, np.where(pull < 0, low, 0.0))
            if goal.any() and not (name == "mu" and margin.curve):
                found[c] = goal
    return found


def _certain(targets: dict[int, Array], margin: Margin, count: int) -> Array:
    found = np.zeros(count, dtype=bool)
    for name, c in margin.channels.items():
        if c in targets:
            found |= targets[c] != 0 if name == "mu" else targets[c] > 0
    return found


def _silent(district: District, targets: dict[int, Array]) -> dict[int, Array]:
    """By channel, the rows that say nothing of its coefficients at the limit."""
    found, count = silent_rows(district), len(district.table)
    certain = {m.node: _certain(targets, m, count) for m in district.margins}
    for margin in district.margins:
        for c in margin.channels.values():
            own = certain[margin.node] | (targets[c] != 0 if c in targets else False)
            found[c] = own | found.get(c, False)
    return found | silent_copulas(district, certain)


def silent_copulas(district: District, certain: dict[str, Array]) -> dict[int, Array]:
    """By a copula's channel, the rows in which one of its two responses is `certain`."""
    found, never = dict[int, Array](), np.zeros(len(district.table), dtype=bool)
    for joint in district.joints:
        if isinstance(joint.copula, GaussianCopula) or len(joint.members) == 2:
            for tie, channels in zip(joint.ties, joint.channels, strict=True):
                rows = certain.get(tie.a, never) | certain.get(tie.b, never)
                found |= dict.fromkeys(channels, rows)
    return found


def _targets(district: District, goals: dict[int, Array]) -> dict[int, Array]:
    targets: dict[int, Array] = {}
    count = len(district.table)
    for members, free in linked_channels(district):
        if goals.keys().isdisjoint(members):
            continue
        silent = _silent(district, targets)
        read = np.concatenate([~silent.get(c, np.zeros(count, dtype=bool)) for c in members])
        wanted = np.concatenate([goals.get(c, np.zeros(count)) for c in members])
        design = np.vstack([free_design(district, c, free) * np.ones((count, 1)) for c in members])
        if not read.all():
            design = np.delete(design, list(aliased_columns(design[read])), axis=1)
        found = np.zeros(len(read), dtype=bool)
        if design[read].size:
            found[read] = cones.separated(design[read], np.sign(wanted[read]))
        own = (wanted * found).reshape(-1, count)
        targets |= {c: target for c, target in zip(members, own, strict=True) if target.any()}
    return targets


def _rates(district: District, targets: dict[int, Array], steps: Array) -> Array:
    """Separated rows by steps: how far each step moves each row on its way."""
    found = []
    for c, target in targets.items():
        moves = district.channels[c].design @ steps[district.channels[c].index]
        found.append((np.sign(target)[:, None] * moves)[target != 0])
    return np.vstack(found)


def idle_parameters(district: District, silent: dict[int, Array]) -> list[int]:
    """The free parameters of random effects that act only in their channels' `silent` rows."""
    found = []
    for term in district.random:
        pairs = np.array(np.tril_indices(len(term.effects), -1))
        for k, (sd, cor) in enumerate(zip(term.sd, term.cor, strict=True)):
            for j, effect in enumerate(term.effects):
                read = np.logical_not(silent.get(effect.channel, False))
                if not term.z[j, (term.stratum[term.codes] == k) & read].any():
                    found += [sd[j], *cor[np.any(pairs == j, axis=0)]]
    # One that is tied to a parameter still in use is not idle.
    busy = {-1, *np.delete(district.source, found)}
    return [int(i) for i in found if district.source[i] not in busy]


def find_separation(district: District) -> Separation | None:
    """The district's separation, if it has any. A smooth's penalised part takes no share in it."""
    if not (goals := _goals(district)):
        return None
    plain = district
    if district.smooths:
        kinds = np.array([parameter.kind for parameter in district.parameters])
        plain = district.holding(district.fixed, kinds != "smooth")
    if not (targets := _targets(plain, goals)):
        return None
    silent = _silent(district, targets)
    if not (loose := undetermined(plain, silent)):
        return None
    steps = np.column_stack([step for _, step in loose])
    if (found := cones.limit(_rates(district, targets, steps), steps)) is None:
        return None
    (direction, ends), unread = found, idle_parameters(district, silent)
    ends[unread] = np.nan
    return Separation(district, targets, [i for i, _ in loose], steps, direction, ends, unread)
