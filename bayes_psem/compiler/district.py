"""`District`: a plain description of one piece of the likelihood.

A row's density depends on the parameters only through a few *channels*. Each is a linear
predictor: of a mean, a dispersion, a parameter of `nl()` or of a copula. Random effects add to
channels, groups multiply their columns, and constraints map free parameters to the full vector.
The full vector, always called `theta`, holds each parameter on its link's scale.

    eta = offset + design @ theta[index] + the sum over random effects of z u[codes]
    theta = fixed + selection @ free
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from bayes_psem.compiler.parameters import Parameter
from bayes_psem.compiler.response import measured
from bayes_psem.compiler.row_parts import HIDDEN, Channel, Joint, Margin, Observed
from bayes_psem.compiler.rows import Rows
from bayes_psem.compiler.shrunk_terms import RandomTerm, Smooth
from bayes_psem.data.arithmetic import Values
from bayes_psem.data.table import Table
from bayes_psem.numerics import Array, Value
from bayes_psem.numerics.polar import polar, polar_root
from bayes_psem.spec.derived import Lag
from bayes_psem.spec.statements import names_in
from bayes_psem.structures import Structure


@dataclass(frozen=True, eq=False)
class Alias:
    """A coefficient that the rows cannot determine, and that is held at zero at `index`.

    A `step` in `theta` would change it, and leave the likelihood as it is.
    """

    index: Array
    step: Array
    reason: str


class Slope(NamedTuple):
    """The channel that holds one margin's slope on another's hidden value."""

    child: int
    parent: int
    channel: int


class Form(NamedTuple):
    """How a district's hidden values leave its likelihood. Margins go by their positions.

    The `free` ones are integrated out exactly, with at least the standard deviations `floors`.
    Otherwise each row of the data is repeated at the nodes of a quadrature: `owner` gives each
    such row's origin, and `log_weights` its weight.
    """

    slopes: tuple[Slope, ...]
    composites: tuple[int, ...] = ()
    free: tuple[int, ...] = ()
    floors: tuple[float, ...] = ()
    owner: Array | None = None
    log_weights: Array | None = None


@dataclass(frozen=True, eq=False)
class District:
    """Margins that are fitted together, with their rows and parameters.

    `source` gives each parameter's position among the free ones, or -1 if it is fixed at its
    entry in `fixed`. `gaps` marks, by response, the rows whose value in `table` is only a stand-in.
    Those are sampled, whereas `hidden` values are integrated out, in one of the district's forms.
    """

    margins: tuple[Margin, ...]
    joints: tuple[Joint, ...]
    channels: tuple[Channel, ...]
    random: tuple[RandomTerm, ...]
    parameters: tuple[Parameter, ...]
    source: Array
    fixed: Array
    rows: Rows
    gaps: Mapping[str, Array] = field(default_factory=dict)
    smooths: tuple[Smooth, ...] = ()
    correlations: Mapping[str, Structure] = field(default_factory=dict)
    """Among the residuals of Gaussian responses, by name."""
    aliases: tuple[Alias, ...] = ()
    points: int = 1
    """Of the quadrature for a random effect. 1 is Laplace's method."""
    form: Form | None = None

    @property
    def hidden(self) -> Mapping[str, Array]:
        """By response, the rows in which it is integrated out."""
        return self.rows.hidden

    @cached_property
    def causal_order(self) -> tuple[int, ...]:
        """The margins' positions, each after those of its parents."""
        place = {node: k for k, node in enumerate(self.nodes)}
        parents = {
            j: sorted(place[name] for name in self.inputs_of(margin) if name in place)
            for j, margin in enumerate(self.margins)
        }
        return tuple(TopologicalSorter(parents).static_order())

    @cached_property
    def parts(self) -> list[tuple[tuple[int, ...], District]]:
        """Each copula's margins, and each other margin alone: their positions, and as districts."""
        joined = {member for joint in self.joints for member in joint.members}
        found = [
            (joint.members, (replace(joint, members=tuple(range(len(joint.members)))),))
            for joint in self.joints
        ]
        alone = [((k,), ()) for k in range(len(self.margins)) if k not in joined]
        return [
            (
                own,
                replace(
                    self, margins=tuple(self.margins[k] for k in own), joints=joints, form=None
                ),
            )
            for own, joints in (*found, *alone)
        ]

    @cached_property
    def childless(self) -> frozenset[str]:
        """The responses that no other depends on, by an arrow or by `~~`."""
        tied = (self.nodes[member] for joint in self.joints for member in joint.members)
        return frozenset(self.nodes).difference(self.inputs, tied)

    def with_values(self, changed: Values) -> District:
        """The district with some columns replaced, wherever they are read."""
        table = replace(self.table, values={**self.table.values, **changed})
        channels = tuple(c if c.inputs.isdisjoint(changed) else c.on(table) for c in self.channels)
        random = tuple(
            replace(
                t, z=np.array([e.column.evaluate(table.values) + 0 * t.z[0] for e in t.effects])
            )
            for t in self.random
        )
        return replace(self, channels=channels, random=random, rows=replace(self.rows, table=table))

    @property
    def table(self) -> Table:
        """The data in its rows."""
        return self.rows.table

    @property
    def aliased(self) -> Array:
        """Which entries of `theta` are left out, because the rows cannot determine them."""
        return np.isin(np.arange(len(self.parameters)), [i for a in self.aliases for i in a.index])

    @property
    def added(self) -> list[int]:
        """The positions in `theta` of the coefficients that the model's text does not write."""
        pairs = (pair for c in self.channels for pair in zip(c.columns, c.index, strict=True))
        return [int(i) for column, i in pairs if column.added_for]

    @property
    def confounded(self) -> Array:
        """Which entries are aliased, or take in the effect of one that is."""
        return sum((a.step != 0 for a in self.aliases), np.zeros(len(self.parameters))) > 0

    def holding(self, theta: Array, free: Array) -> District:
        """The district with only the parameters in the mask `free` left to vary."""
        source = np.where(free, self.source, -1)
        source[source >= 0] = np.unique(source[source >= 0], return_inverse=True)[1]
        return replace(self, source=source, fixed=np.where(source >= 0, 0.0, theta))

    def holding_only(self, theta: Array, held: Iterable[int]) -> District:
        """The district with the parameters at these positions held too."""
        return self.holding(theta, ~np.isin(np.arange(len(theta)), [*held]))

    @property
    def mean_index(self) -> list[int]:
        """The positions in `theta` of the coefficients that make the means."""
        return [i for m in self.views for c in m.mean_channels for i in self.channels[c].index]

    def correlation_of(self, margin: Margin) -> Structure | None:
        """That among a response's residuals."""
        return self.correlations.get(margin.node)

    @property
    def correlation(self) -> Structure | None:
        """The same, if the district has just one response."""
        return self.correlation_of(self.margins[0]) if len(self.margins) == 1 else None

    @property
    def correlated(self) -> bool:
        """Whether any response's rows are correlated."""
        return any(map(self.correlation_of, self.margins))

    @property
    def structures(self) -> list[Structure]:
        """The correlations among residuals or among the levels of random effects."""
        return [
            s
            for s in (
                *map(self.correlation_of, self.margins),
                *(term.structure for term in self.random),
            )
            if s
        ]

    @cached_property
    def coarse(self) -> District | None:
        """The district with a cheap approximation to its correlated rows, if they have one."""
        found = self.correlation.coarse() if self.correlation else None
        return replace(self, correlations={self.nodes[0]: found}) if found else None

    @property
    def work(self) -> float:
        """That of its costliest correlation."""
        return max((structure.work for structure in self.structures), default=0)

    @cached_property
    def penalised(self) -> tuple[Array, Array]:
        """The smooths' free curved coefficients, and where each one's deviation is in `theta`."""
        pairs = {
            int(self.source[i]): s.sd
            for s in self.smooths[::-1]
            for i in s.index
            if self.source[i] >= 0
        }
        free = sorted(pairs)
        return np.array(free, dtype=int), np.array([pairs[k] for k in free], dtype=int)

    def take(self, rows: Array) -> District:
        """The same parameters and levels on some of the rows."""
        channels = tuple(
            replace(
                c,
                design=c.design[rows] if len(c.design) > 1 else c.design,
                offset=c.offset[rows] if np.ndim(c.offset) else c.offset,
            )
            for c in self.channels
        )
        return replace(
            self,
            channels=channels,
            random=tuple(replace(t, codes=t.codes[rows], z=t.z[:, rows]) for t in self.random),
            rows=self.rows.take(rows),
            correlations={node: own.take(rows) for node, own in self.correlations.items()},
            gaps={node: mask[rows] for node, mask in self.gaps.items() if mask[rows].any()},
        )

    @cached_property
    def complete(self) -> District:
        """The district on its rows with no gap."""
        return self.take(~np.any([*self.gaps.values()], axis=0)) if self.gaps else self

    @property
    def views(self) -> list[Margin]:
        """Every margin's `views`."""
        return [view for margin in self.margins for view in margin.views]

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        """Its responses."""
        return tuple(margin.node for margin in self.margins)

    @property
    def name(self) -> str:
        """Its responses, joined by commas."""
        return ", ".join(self.nodes)

    def inputs_of(self, margin: Margin) -> set[str]:
        """The columns that one response's distribution depends on."""
        own = margin.channels.values()
        slopes = (e.column for term in self.random for e in term.effects if e.channel in own)
        read = [piece.expr for column in slopes for piece in column.pieces]
        read += filter(None, (margin.response.trials, *dict(margin.response.known).values()))
        found = {*names_in(read), *(margin.curve.variables if margin.curve else ())}
        return found.union(*(self.channels[c].inputs for c in own)) - {margin.node}

    @cached_property
    def inputs(self) -> set[str]:
        """The same, for all of them."""
        return {name for margin in self.margins for name in self.inputs_of(margin)}

    @property
    def dynamic(self) -> bool:
        """Whether a response's own earlier values are among its causes."""
        lags = (name for name in self.inputs if isinstance(name, Lag))
        return any(lag.steps and lag.variable in self.nodes for lag in lags)

    @property
    def n_free(self) -> int:
        """The number of free parameters."""
        return int(self.source.max(initial=-1)) + 1

    @cached_property
    def selection(self) -> Array:
        """The matrix in `theta = fixed + selection @ free`."""
        return 1.0 * (self.source[:, None] == np.arange(self.n_free))

    @cached_property
    def representative(self) -> Array:
        """For each free parameter, its first position in `theta`."""
        return self.selection.argmax(axis=0) if self.n_free else np.zeros(0, dtype=int)

    @cached_property
    def observed(self) -> tuple[Observed, ...]:
        """Each margin's data."""
        found = []
        for margin in self.margins:
            own = margin.observe(self.table.values)
            if margin.node in self.hidden and not margin.unobserved:
                mask = 1.0 * self.hidden[margin.node]
                own = own._replace(variables={**own.variables, HIDDEN: mask})
            found.append(own)
        return tuple(found)

    @cached_property
    def log_jacobian(self) -> Value:
        """What transformed responses add to each row's log density."""
        return sum(
            m.response.log_jacobian(self.table.values[m.node])
            * measured(own.variables)
            * (1 - own.variables.get(HIDDEN, 0.0))
            for m, own in zip(self.margins, self.observed, strict=True)
            if not m.unobserved
        )

    def linear_etas(self, theta: Array) -> list[Value]:
        """Each channel's fixed part, before anything spills over to neighbours."""
        return [c.offset + theta[..., c.index] @ c.design.T for c in self.channels]

    def etas(self, theta: Array, effects: Sequence[Array] = ()) -> list[Value]:
        """Each channel's values. Leading axes of `theta` and `effects` run over draws.

        `effects` holds (..., level, effect) for each random term.
        """
        etas = self.linear_etas(theta)
        for margin in self.margins:
            if (structure := self.correlation_of(margin)) and structure.spills:
                mu = margin.channels["mu"]
                etas[mu] = structure.spilled(structure.values(theta), etas[mu])
        for term, values in zip(self.random, effects, strict=False):
            for j, effect in enumerate(term.effects):
                etas[effect.channel] = etas[effect.channel] + values[..., term.codes, j] * term.z[j]
        return etas

    def uncentre(self, theta: Array) -> Array:
        """`theta` with each random term's deviations and angles those of the user's columns."""
        theta = np.array(theta, dtype=float)
        for term in (term for term in self.random if term.centring is not None):
            theta[..., term.sd], theta[..., term.cor] = polar(term.root(theta))
        return theta

    def centre(self, theta: Array) -> Array:
        """The inverse of `uncentre`."""
        theta = np.array(theta, dtype=float)
        for term in self.random:
            if term.centring is not None:
                root = np.linalg.inv(term.centring) @ term.centred_root(theta)
                theta[..., term.sd], theta[..., term.cor] = polar(root)
        return theta

    def natural(self, theta: Array) -> Array:
        """The parameters on their own scales, in the user's coordinates."""
        theta = self.uncentre(theta)
        values = theta.copy()
        for i, parameter in enumerate(self.parameters):
            values[..., i] = parameter.link.inverse(theta[..., i])
        for term in self.random:
            if len(term.effects) > 1:
                # With unit standard deviations, but their signs, the root is a correlation's.
                signs = np.where(theta[..., term.sd] < 0, -1.0, 1.0)
                root = polar_root(signs, theta[..., term.cor])
                below = np.tril_indices(len(term.effects), -1)
                values[..., term.cor] = (root @ np.swapaxes(root, -1, -2))[..., below[0], below[1]]
        return values
