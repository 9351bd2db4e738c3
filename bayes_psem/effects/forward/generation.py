"""Generate variables one after another through the graph, from given noise.

    y = g⁻¹(F⁻¹(ndtr(z) | parents))

F is the family's distribution function, g the response's transformation and z the variable's
normal score in `Noise`. With the noise given, each variable is a function of its parents, so the
same rows can be compared under several interventions. The mean of a transformed response is taken
over z by Gauss-Hermite quadrature.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator, Sequence
from graphlib import CycleError, TopologicalSorter

import numpy as np

from bayes_psem.compiler.known import as_recorded
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.data.arithmetic import Values
from bayes_psem.draws import Draws
from bayes_psem.effects.forward import counts, interpolation
from bayes_psem.effects.forward.noise import Noise
from bayes_psem.effects.residuals import fitted
from bayes_psem.errors import SpecError, warn
from bayes_psem.families.base import Family, Params
from bayes_psem.families.compound import Compound
from bayes_psem.likelihood.marginal.row_density import cut
from bayes_psem.numerics import Array, Value

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


def before_intervention(name: str) -> str:
    """The key under which the values keep a column that `do` has replaced."""
    return f"`{name}` as observed"


def _at_nodes(margin: Margin, p: Params) -> Iterator[Array]:
    """The variable at each of the quadrature's normal scores."""
    return (margin.response.undo(margin.family.quantile(np.array(z), p)) for z in _NODES)


def _has_no_mean(draws: Draws, margin: Margin) -> bool:
    """Whether undoing a response's transformation meets a pole, or tails that are too heavy."""
    p = fitted(draws.take(slice(1)), margin)[1]
    with np.errstate(all="ignore"):
        steps = np.diff([*_at_nodes(margin, p)], axis=0)
    if missing := margin.family.power_tails or not (np.all(steps >= 0) or np.all(steps <= 0)):
        warn(
            f"As '{margin.response.label}' is modelled, '{margin.node}' has no finite mean, so "
            "its median is used."
        )
    return missing


class EquationSystem:
    """One group's structural equations, with their parameters, rows and noise.

    Generated values are draws by rows, on the data's own scale. `interpolating` trades a quantile's
    last digits for speed. `medians` says which of the responses met so far have no mean. Equations
    read the variables in `ranges` within those limits. A `between` follows its variable, unless it
    is in `still`.
    """

    def __init__(
        self,
        problem: Problem,
        all_draws: Sequence[Draws],
        group: str | None,
        values: Values,
        noise: Noise,
    ) -> None:
        self.spec, self.group, self.start, self.noise = problem.specs[group], group, values, noise
        self.by_response = {m.node: (own, m) for own in all_draws for m in own.district.margins}
        self.data, self.regenerated = values, list[str]()
        self._failures = {
            e.failures.head: e.node
            for e in self.spec.equations
            if e.failures and e.failures.kind == "name"
        }
        # Whatever reads a column of failures depends on the successes.
        self.reads = {
            e.node: {*e.columns, *(self._failures.get(name, name) for name in e.columns)} - {e.node}
            for e in self.spec.equations
        }
        # A promoted variable's regression is an association, which no intervention passes along.
        self.reads |= {node: set(self.spec.parents(node)) for node in self.spec.promoted}
        self.needs = {
            node: sorted(self.by_response.keys() & self.reads[node])
            for node in self.reads
            if node in self.by_response
        }
        self.interpolating, self.still = False, set[str]()
        self.means = {e.node: problem.derived.means_of(e.means) for e in self.spec.equations}
        self.medians: dict[str, bool] = {}
        self._problem, self.ranges = problem, dict[str, tuple[float, float]]()
        try:
            self.order = list(TopologicalSorter(self.needs).static_order())
        except CycleError as error:
            raise SpecError(
                f"Offsets or trials close a loop ({' -> '.join(error.args[1])}), so the variables "
                "cannot be generated in any order."
            ) from None

    def margin(self, node: str) -> Margin:
        """A variable's margin."""
        return self.by_response[node][1]

    def is_tied(self, node: str) -> bool:
        """Whether a variable has a `~~`."""
        return any(node in tie.pair for tie in self.spec.ties)

    def descendants(self, names: Collection[str]) -> list[str]:
        """The variables that any of `names` acts on, in causal order."""
        found: list[str] = []
        for node in self.order:
            if node not in names and {*names, *found} & self.reads[node]:
                found.append(node)
        return found

    def params(self, node: str, values: Values) -> Params:
        """A variable's distribution, given its parents' `values`."""
        draws, margin = self.by_response[node]
        channels = draws.district.channels
        etas: list[Value] = [None] * len(channels)
        values = {**values}
        # A censored cause was fitted as recorded, so a generated one is censored likewise.
        for name in (name for name in self.needs[node] if np.ndim(values.get(name, 0)) == 2):
            values |= as_recorded(
                self.spec.equation_of[name], self._problem.table, self.data, values
            )
        values |= {
            name: np.clip(values[name], *ends)
            for name, ends in self.ranges.items()
            if name in self.needs[node]
        }
        values |= {
            name: values[name] + self.data[k] - values[k]
            for name, k in self._failures.items()
            if k != node and name in values and k in self.data and values[k] is not self.data[k]
        }
        for label, mean in self.means[node].items():
            moved = (n for n in mean.inner.names if values.get(n) is not self.data.get(n))
            if label not in self.still and self.reads[node].intersection(moved):
                values[label] = mean.of(values)
        if node in self.spec.promoted:
            for name in set(self.spec.equation_of[node].predictors) - self.reads[node]:
                values[name] = self.data.get(before_intervention(name), self.data[name])
        for c in margin.channels.values():
            etas[c] = channels[c].predict(draws.theta, values, self.group)
        if structure := draws.district.correlation_of(margin):
            mu, sigma = margin.channels["mu"], margin.channels["sigma"]
            etas[mu] = structure.spilled(structure.values(draws.theta), etas[mu], values)
            etas[sigma] = etas[sigma] + np.log(structure.scales_at(values))
        for effect, drawn in self.noise.effects[node]:
            etas[effect.channel] = etas[effect.channel] + drawn * effect.column.evaluate(values)
        # Successes plus failures are the trials of the data, whatever the successes become.
        own = {node: self.data[node]} if node in self.data else {}
        found = margin.params(etas, *margin.inputs({**values, **own}))
        return {name: p for name, p in found.items() if name != "cens"}  # true values are drawn

    def _quantile(self, family: Family, z: Array, p: Params) -> Array:
        if isinstance(family, Compound) and not counts.suits(family):
            return family.quantile_by(self._quantile, z, p)
        smooth = self.interpolating and interpolation.suits(family, p)
        return (interpolation if smooth else counts).quantile(family, z, p)

    def draw(self, node: str, p: Params) -> Array:
        """The variable itself."""
        margin = self.margin(node)
        drawn = margin.response.undo(self._quantile(margin.family, self.noise.scores[node], p))
        lost = np.isnan(p["mu"].eta)
        return np.where(lost, np.nan, drawn) if lost.any() or lost.size > drawn.size else drawn

    def mean(self, node: str, p: Params) -> Array:
        """Its expected value."""
        margin = self.margin(node)
        if not margin.response.transformed:
            return margin.focused(self._problem.focus).mean(p)
        if node not in self.medians:
            self.medians[node] = _has_no_mean(*self.by_response[node])
        if self.medians[node]:
            return margin.response.undo(margin.family.quantile(np.zeros(1), p))
        each = _at_nodes(margin, p)
        return np.asarray(sum(w * y for w, y in zip(_WEIGHTS, each, strict=True)) / _WEIGHTS.sum())

    def endogenous(self, node: str, generated: Collection[str]) -> bool:
        """Whether a variable's noise bears on its own parents, so that `mean` would be wrong."""
        margin, parts = self.margin(node), self.spec.equation_of[node].parts
        if margin.family.shifts and not margin.response.transformed and not parts:
            return False  # its noise only adds, and averages to nothing
        partners = {n for tie in self.spec.ties if node in tie.pair for n in tie.pair} - {node}
        partners &= {*generated, *self.regenerated}
        return any(node in self.descendants([other]) for other in partners)

    def holding(self, nodes: Collection[str]) -> EquationSystem:
        """The same equations, reading these variables within their observed range."""
        found, table = copy.copy(self), self._problem.table
        found.ranges = {}
        for node in nodes:
            seen = table.values[node][self._problem.inside(self.group, table.values, len(table))]
            found.ranges[node] = np.nanmin(seen), np.nanmax(seen)
        return found

    def regenerating(self, nodes: Collection[str]) -> EquationSystem:
        """The same equations, with these variables generated in place of their observed values."""
        found = copy.copy(self)
        found.regenerated = [node for node in self.order if node in nodes]
        with np.errstate(all="ignore"):
            found.start = self.forward(self.start, found.regenerated)
        return found

    def forward(self, values: Values, nodes: Sequence[str]) -> dict[str, Value]:
        """`values`, with `nodes` generated in turn."""
        values = dict(values)
        for node in nodes:
            values[node] = self.draw(node, self.params(node, values))
        return values


def group_systems(
    problem: Problem, all_draws: Sequence[Draws], values: Values, noise: Noise
) -> Iterator[tuple[Array, EquationSystem]]:
    """Each group's rows and equations. Groups go apart, because their causal orders may differ."""
    count = next(iter(noise.scores.values())).shape[1]
    for group in problem.specs:
        if len(rows := np.flatnonzero(problem.inside(group, values, count))) == count:
            yield rows, EquationSystem(problem, all_draws, group, values, noise)
        elif len(rows):
            own = {name: cut(column, rows) for name, column in values.items()}
            yield rows, EquationSystem(problem, all_draws, group, own, noise.take(rows))
