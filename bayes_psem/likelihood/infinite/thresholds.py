"""Separation between the levels of a response, or at the limits of a censored one.

If untreated plots score at most 2 and treated ones at least 2, the treatment's coefficient and the
width of level 2 grow without end. Each row lies between two thresholds, and each of those is linear
in the coefficients and the widths. So the geometry is that of `separation`, on twice the rows.

For the predictor η and the widths w, `thresholds_design` gives η - (w₁ + ... + wₖ) at threshold k.
A categorical row has an edge for each rival level: its own logit less the rival's. A
censored row has one, which is its predictor in the direction of the censoring.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_psem.compiler.aliasing import undetermined
from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import Channel, Margin, Observed
from bayes_psem.data.design import aliased_columns
from bayes_psem.families.categorical import Categorical
from bayes_psem.families.ordinal import Ordinal
from bayes_psem.likelihood.infinite.separation import (
    Separation,
    find_separation,
    idle_parameters,
    silent_copulas,
)
from bayes_psem.likelihood.search.starts import Start, find_start, working_response
from bayes_psem.numerics import Array, cones

_FAR = {"logit": 60.0, "probit": 20.0}
"""How far out the separated thresholds start, which leaves the rest room to move."""


@dataclass(frozen=True, eq=False)
class ThresholdSeparation(Separation):
    """The limit holds the pivots at `distant` values, since a width's log cannot take a step.

    `finite` is an ordinary starting point, and `sure` marks the rows that become certain.
    Jeffreys's fit stands in for all of the equation, so `steps` spans that.
    """

    distant: Array
    finite: Array
    sure: Array

    @property
    def limit(self) -> District:
        return self.district.holding(self.distant, self._estimated)

    def start(self, start: Start) -> Start:
        own = self.steps.any(axis=1) | (self.limit.source < 0)
        return Start(np.where(own, self.distant, start.theta), start.units)

    def to_limit(self, theta: Array, effects: list[Array]) -> Array:
        return theta

    def from_limit(self, theta: Array) -> Array:
        return np.where(self.steps.any(axis=1), self.finite, theta)

    @property
    def _logs(self) -> Array:
        logs = [parameter.link.name == "log" for parameter in self.district.parameters]
        return np.asarray(self.steps.any(axis=1) & np.array(logs))

    def directions(self, theta: Array) -> Array:
        return (self.direction * np.exp(-theta * self._logs))[:, None]

    def straightened(self, changes: Array) -> Array:
        return np.where(self._logs, np.log1p(np.maximum(changes, -0.99)), changes)

    def reason(self, owner: str) -> str:
        node = self.district.channels[next(iter(self.targets))].owner
        family = self.district.margins[self.district.nodes.index(node)].family
        rows = self.district.table.where(next(iter(self.targets.values())) != 0)
        if not (family.nominal or family.ordered):
            return f"'{node}' is censored in all the rows that its causes set apart ({rows})"
        if family.nominal:
            return f"the causes of '{node}' rule out one of its levels in {rows}"
        return f"the causes of '{node}' split its lower levels perfectly from its higher ones"

    def certain(self, margin: Margin) -> Array:
        return self.sure & (margin.channels["mu"] in self.targets)


def thresholds_design(district: District, margin: Margin) -> Array:
    """Thresholds by rows by `theta`: the predictor less each one, linear in the widths."""
    found = np.zeros((len(margin.family.extras) + 1, len(district.table), len(district.parameters)))
    for k, name in enumerate(["mu", *(extra.name for extra in margin.family.extras)]):
        channel = district.channels[margin.channels[name]]
        found[k:, :, channel.index] = -channel.design if k else channel.design
    return found


def _widths(district: District, margin: Margin) -> Array:
    """Which entries of `theta` are the logs of a margin's widths; none if a width has a formula."""
    own = [district.channels[margin.channels[extra.name]].index for extra in margin.family.extras]
    found = np.isin(np.arange(len(district.parameters)), np.concatenate(own))
    return found & all(district.parameters[i].link.name == "log" for i in np.flatnonzero(found))


def _unpenalised(district: District, *channels: Channel) -> Array:
    """Which entries of `theta` are these channels' coefficients, less the smooths' curved ones."""
    found = np.zeros(len(district.parameters), dtype=bool)
    for channel in channels:
        found[channel.index] = [not column.penalised for column in channel.columns]
    return found


def _at_edges(
    district: District, margin: Margin, own: Array, edges: Array, rows: Array, far: Array
) -> ThresholdSeparation | None:
    """The limit at which some `edges @ theta` are infinite and none is minus infinity.

    `own` marks the entries of `theta` that may move, and `rows` gives each edge's row. `far` is,
    for each row, the size of an edge that counts as infinite.
    """
    free, count = np.unique(district.source[own & (district.source >= 0)]), len(district.table)
    logs = own & [parameter.link.name == "log" for parameter in district.parameters]
    spanned = district.selection[:, free]
    gone = cones.separated(design := edges @ spanned, np.ones(len(edges)))
    loose = aliased_columns(design[~gone]) if gone.any() else {}
    steps = spanned @ np.reshape([*loose.values()], (-1, len(free))).T
    if not steps[logs if logs.any() else own].any():
        return None
    if (found := cones.limit(edges[gone] @ steps, steps)) is None:
        return None
    direction, ends = found
    finite = find_start(district).theta
    linear = np.where(logs, np.exp(finite), finite)
    short = far[rows[gone]] - edges[gone] @ linear
    linear = linear + np.max(short / (edges[gone] @ direction)) * direction
    distant = np.where(logs, np.log(np.abs(linear) + 1e-300), linear)
    sure = ~np.isin(np.arange(count), rows[~gone])
    silent = silent_copulas(district, {margin.node: sure})
    unread = [int(i) for index, _ in undetermined(district, silent) for i in index]
    unread += idle_parameters(district, dict.fromkeys(margin.channels.values(), sure))
    ends[unread], distant[unread] = np.nan, 0.0
    targets = {margin.channels["mu"]: 1.0 * np.isin(np.arange(count), rows[gone])}
    pivots = [np.flatnonzero(district.source == free[j]) for j in loose]
    return ThresholdSeparation(
        district, targets, pivots, spanned, direction, ends, unread, distant, finite, sure
    )


def _at_a_threshold(district: District, margin: Margin, y: Array) -> ThresholdSeparation | None:
    assert isinstance(margin.family, Ordinal)
    widths, mu = _widths(district, margin), district.channels[margin.channels["mu"]]
    own = widths | _unpenalised(district, mu)
    free = np.unique(district.source[own & (district.source >= 0)])
    shared = np.any(np.isin(district.source, free) & ~own)
    if margin.curve or shared or not np.any(district.source[widths] >= 0):
        return None
    # The threshold below each row should fall away from it, and the one above should rise.
    rank, by_cut = margin.family.positions(y), thresholds_design(district, margin)
    below, above = np.flatnonzero(rank > 0), np.flatnonzero(rank < len(by_cut))
    edges = np.vstack([by_cut[rank[below] - 1, below], -by_cut[rank[above], above]])
    far = _FAR[margin.link.name] + np.abs(mu.offset * np.ones(len(y)))
    return _at_edges(district, margin, own, edges, np.concatenate([below, above]), far)


def logits_design(district: District, margin: Margin) -> Array:
    """Levels by rows by `theta`: each level's logit against the first."""
    found = np.zeros((len(margin.channels) + 1, len(district.table), len(district.parameters)))
    for k, c in enumerate(margin.channels.values(), start=1):
        found[k][:, district.channels[c].index] = district.channels[c].design
    return found


def _between_levels(district: District, margin: Margin, y: Array) -> ThresholdSeparation | None:
    """Each row's own level should rise above each of its rivals."""
    assert isinstance(margin.family, Categorical)
    channels = [district.channels[c] for c in margin.channels.values()]
    own = _unpenalised(district, *channels)
    far = sum((np.abs(channel.offset) for channel in channels), np.full(len(y), _FAR["logit"]))
    rank, logits = np.searchsorted(margin.family.values, y), logits_design(district, margin)
    rivals, rows = np.nonzero(np.arange(len(logits))[:, None] != rank)
    edges = logits[rank[rows], rows] - logits[rivals, rows]
    return _at_edges(district, margin, own, edges, rows, far)


def censoring(district: District, margin: Margin) -> Array:
    """For each row, -1 if it is censored on the left, 1 if on the right, and otherwise 0."""
    known = margin.known(district.table.values)
    return (known["cens"].value if "cens" in known else 0.0) * np.ones(len(district.table))


def _past_the_limits(
    district: District, margin: Margin, observed: Observed
) -> ThresholdSeparation | None:
    """A censored row should move beyond its limit, and a measured one neither up nor down."""
    side, mu = censoring(district, margin), district.channels[margin.channels["mu"]]
    if not side.any() or margin.curve or margin.link.name not in ("identity", "log", "logit"):
        return None
    own = _unpenalised(district, mu)
    design = np.zeros((len(side), len(own)))
    design[:, mu.index] = mu.design
    up, down = np.flatnonzero(side >= 0), np.flatnonzero(side <= 0)
    target = working_response(margin, observed) - mu.offset
    spread = np.std(target) if margin.link.name == "identity" else 1.0
    far = np.abs(target) + (1e5 if margin.family.power_tails else 60) * spread
    edges, rows = np.vstack([design[up], -design[down]]), np.concatenate([up, down])
    return _at_edges(district, margin, own, edges, rows, far)


def separation_of(district: District) -> Separation | None:
    """The district's separation of any kind, if it has one."""
    found = find_separation(district)
    separated = {district.channels[c].owner for c in found.targets} if found else set()
    for margin, observed in zip(district.margins, district.observed, strict=True):
        ordinal = margin.family.ordered and margin.family.extras and separated <= {margin.node}
        if ordinal and (own := _at_a_threshold(district, margin, observed.y)):
            return own
        unordered = isinstance(margin.family, Categorical)
        if unordered and (own := _between_levels(district, margin, observed.y)):
            return own
        if not found and (own := _past_the_limits(district, margin, observed)):
            return own
    return found
