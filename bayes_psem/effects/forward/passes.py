"""A pass through the whole graph, on rows that may depend on each other.

A mean needs all of its unit's rows, and a lag its earlier row. So the variables are generated in
stages, each of which holds those that feed back on each other. A stage with feedback runs forward
one time after another, and any other takes all rows at once.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np

from bayes_psem import limits, progress
from bayes_psem.compiler.derived import recoding
from bayes_psem.compiler.known import as_recorded
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.arithmetic import Values
from bayes_psem.data.series import STEP
from bayes_psem.data.table import Table
from bayes_psem.draws import CELLS, Draws
from bayes_psem.effects.forward.generation import EquationSystem, group_systems
from bayes_psem.effects.forward.noise import Noise, draw_noise, independent
from bayes_psem.errors import SpecError, listed, warn
from bayes_psem.likelihood.marginal.row_density import cut
from bayes_psem.numerics import Array, Value

Reading = Callable[[EquationSystem, str, Values], Array]
"""Something to record of a variable, from its equation and its parents' values."""


def is_linked(problem: Problem, nodes: Collection[str]) -> bool:
    """Whether generating some variables in one row bears on other rows."""
    means = (m for spec in problem.specs.values() for e in spec.equations for m in e.means)
    return bool(problem.derived.delayed(nodes)) or any(set(m.names) & set(nodes) for m in means)


def stages(problem: Problem, nodes: Sequence[str], held: Collection[str] = ()) -> list[list[str]]:
    """The variables in sets that are each other's causes, now or later, with causes first."""
    lags = {k: own.variable for k, own in problem.derived.delayed(nodes).items() if k not in held}
    lags |= {e.failures.head: e.node for e in problem.first.equations if e.failures}
    parents = {
        node: {lags.get(n, n) for s in problem.specs.values() for n in s.equation_of[node].columns}
        for node in nodes
    }
    above = {}
    for node in nodes:
        found = [node]
        for one in found:
            found += parents[one].intersection(nodes) - set(found)
        above[node] = frozenset(found)
    return [
        [n for n in nodes if above[n] == own]
        for own in sorted(dict.fromkeys(above.values()), key=len)
    ]


def feeds_back(problem: Problem, stage: Collection[str], held: Collection[str] = ()) -> bool:
    """Whether a stage's equations read lags of its own variables."""
    read = {
        n for spec in problem.specs.values() for y in stage for n in spec.equation_of[y].columns
    }
    return any(lag in read and lag not in held for lag in problem.derived.delayed(stage))


class LinkedPass:
    """Generates `nodes`, as draws by rows, and keeps their lags and means up to date.

    A row that lacks a lag or a given cause cannot be generated. In a series it keeps its observed
    values, and later rows go on from those. With `bounded`, equations read generated variables
    within their observed range.
    """

    def __init__(
        self,
        problem: Problem,
        all_draws: Sequence[Draws],
        values: Values,
        noise: Noise,
        held: Collection[str],
        bounded: bool = False,
    ) -> None:
        self.problem, self.all_draws, self.values, self.noise = problem, all_draws, values, noise
        self.nodes = [node for node in noise.scores if node not in held]
        self.held, self.bounded = held, bounded
        self.shape = len(all_draws[0]), next(iter(noise.scores.values())).shape[1]
        self.lags = {k: v for k, v in problem.derived.delayed(self.nodes).items() if k not in held}
        self.sources = {k: v.sources(values) for k, v in self.lags.items() if STEP in values}
        self.current: dict[str, Value] = dict(values)

    def _blocked(self, node: str) -> Array:
        """The rows in which a variable keeps its observed value."""
        found = np.zeros(self.shape[1], dtype=bool)
        if not self.problem.derived.lags or node not in self.values:
            return found
        given = (n for n in self.problem.columns([node]) if n not in self.problem.derived)
        for name in {*given, *self.problem.derived.lags} & self.values.keys() - {*self.nodes}:
            found |= np.isnan(self.values[name]) & (self.sources.get(name, -1) < 0)
        return np.asarray(found & ~np.isnan(self.values[node]))

    def _times(self, stage: Sequence[str]) -> Iterator[Array]:
        """The rows that can be generated together, in turn."""
        if not (self.sources and feeds_back(self.problem, stage, self.held)):
            yield np.arange(self.shape[1])
            return
        equations = (spec.equation_of[n] for spec in self.problem.specs.values() for n in stage)
        for mean in (m for e in equations for m in e.means if self._follows(m.names, stage)):
            if self.problem.derived.means_of([mean]).keys() & self.problem.derived.over_time():
                raise SpecError(
                    f"{mean} takes in later times, which depend on it in turn, so {listed(stage)} "
                    "cannot be run forward. Take it at each time, as in between(x, site:year)."
                )
        time: Array = np.asarray(self.values[STEP]).round(6)
        order = np.argsort(time, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(time[order])) + 1)

    def _follows(self, names: Collection[str], stage: Collection[str]) -> bool:
        return any((self.lags[n].variable if n in self.sources else n) in stage for n in names)

    def _passed(self, node: str, y: Array, rows: Array) -> Array:
        """A variable's values in some rows, as other rows read them."""
        equation, fitted = self.problem.first.equation_of[node], self.problem.table
        if equation.known:
            own = {name: column[rows] for name, column in self.values.items()}
            y = as_recorded(equation, fitted, own, {node: y}).get(node, y)
        seen = fitted.values[node]
        return np.clip(y, np.nanmin(seen), np.nanmax(seen)) if self.bounded else y

    def _feed(self, stage: Collection[str], rows: Array) -> None:
        """Bring some rows' lags of a stage's variables up to date."""
        for lag, sources in self.sources.items():
            if (node := self.lags[lag].variable) in stage:
                later = rows[sources[rows] >= 0]
                y = self._passed(node, self.current[node][:, sources[later]], sources[later])
                self.current[lag][:, later] = recoding(self.problem.table, node, lag, y)

    def _average(self, stage: Collection[str]) -> None:
        """Bring the means of a stage's variables, and of their lags, up to date."""
        rows, means = np.arange(self.shape[1]), self.problem.derived.means.items()
        for label, mean in means:
            if label in self.values and self._follows(mean.inner.names, stage):
                own = {
                    n: self._passed(n, self.current[n], rows)
                    for n in mean.inner.names
                    if n in stage
                }
                self.current[label] = mean.of({**self.current, **own})

    def run(self, reading: Reading | None = None) -> tuple[dict[str, Array], dict[str, Array]]:
        """Each variable's values, and any `reading` of it in the rows that are generated.

        Values that serve only a reading have their quantiles interpolated.
        """
        read = {node: np.full(self.shape, np.nan) for node in self.nodes if reading}
        means = self.problem.derived.means.items()
        for stage in stages(self.problem, self.nodes, self.held):
            fed = [lag for lag in self.sources if self.lags[lag].variable in stage]
            for name in (*stage, *fed):
                self.current[name] = self.values.get(name, np.nan) + np.zeros(self.shape)
            blocked = {node: self._blocked(node) for node in stage}
            still = {k for k, mean in means if not self._follows(mean.inner.names, stage)}
            for rows in self._times(stage):
                self._feed(stage, rows)
                own = {name: cut(column, rows) for name, column in self.values.items()}
                for inside, system in group_systems(
                    self.problem, self.all_draws, own, self.noise.take(rows)
                ):
                    at, system.still, system.interpolating = rows[inside], still, bool(reading)
                    system = system.holding(self.nodes) if self.bounded else system
                    made = (n for n, x in self.current.items() if x is not self.values.get(n))
                    now = {**system.start, **{n: cut(self.current[n], at) for n in made}}
                    for node in (node for node in system.order if node in stage):
                        kept = blocked[node][at]
                        if reading:
                            read[node][:, at] = np.where(kept, np.nan, reading(system, node, now))
                        drawn = system.draw(node, system.params(node, now))
                        now[node] = self.current[node][:, at] = np.where(kept, now[node], drawn)
            self._feed(stage, np.arange(self.shape[1]))
            self._average(stage)
        return {node: self.current[node] for node in self.nodes}, read


def generate(
    problem: Problem,
    all_draws: Sequence[Draws],
    values: Values,
    noise: Noise,
    held: Collection[str] = (),
    forward: bool = True,
) -> dict[str, Array]:
    """Every modelled variable but those `held`. Unless `forward`, each sees observed parents."""
    if forward and is_linked(problem, noise.scores.keys() - {*held}):
        with np.errstate(all="ignore"):
            return LinkedPass(problem, all_draws, values, noise, held).run()[0]
    shape = len(all_draws[0]), next(iter(noise.scores.values())).shape[1]
    found = {node: np.full(shape, np.nan) for node in noise.scores if node not in held}
    with np.errstate(all="ignore"):
        for rows, system in group_systems(problem, all_draws, values, noise):
            nodes = [node for node in system.order if node in found]
            # A hidden variable has no observed values for its children to see.
            fed = [node for node in nodes if forward or node in system.spec.hidden]
            made = system.forward(system.start, fed)
            for node in nodes:
                found[node][:, rows] = (made if node in fed else system.forward(made, [node]))[node]
    return found


def replicates(
    problem: Problem,
    all_draws: Sequence[Draws],
    table: Table,
    rng: np.random.Generator,
    groups: str,
    forward: bool,
    held: Collection[str] = (),
) -> dict[str, Array]:
    """One new value of each modelled variable for each draw and row."""
    count, found = len(all_draws[0]), []
    limits.check_memory(
        2 * count * len(table) * len(problem.first.equations),
        f"{count:,} replicates of {len(table):,} rows",
        "Ask for fewer draws.",
    )
    size = max(1, CELLS // len(table))
    for first in progress.each("sets of replicates", range(0, count, size)):
        own = [draws.take(slice(first, first + size)) for draws in all_draws]
        normal = independent(rng, len(own[0]), len(table))
        noise = draw_noise(problem, own, table.values, normal, groups)
        found.append(generate(problem, own, table.values, noise, held, forward))
    return {node: np.concatenate([part[node] for part in found]) for node in found[0]}


def warn_undefined(drawn: Mapping[str, Array], table: Table, ignored: Collection[str] = ()) -> None:
    """Say so if values came out undefined in rows whose inputs, less `ignored`, are complete."""
    inputs = [x for name, x in table.values.items() if name not in ignored and np.isnan(x).any()]
    complete = ~np.any(np.isnan(inputs), axis=0) if inputs else slice(None)
    for node, values in drawn.items():
        if bad := np.sum(~np.isfinite(values[..., complete])):
            warn(
                f"{bad / values[..., complete].size:.2%} of the simulated values of '{node}' are "
                "undefined, because a simulated cause or parameter left the range that its "
                "equation can take. A positive family for a cause under log() or sqrt() avoids "
                "that."
            )
            return


def with_derived(problem: Problem, table: Table, drawn: Mapping[str, Array]) -> dict[str, Array]:
    """One data set's drawn variables, with the lags and means that follow from them."""
    found = dict(drawn)
    for lag, lookup in problem.derived.delayed(drawn).items():
        sources = lookup.sources(table.values)
        own = recoding(problem.table, lookup.variable, lag, drawn[lookup.variable][sources])
        found[lag] = np.where(sources < 0, table.values[lag], own)
    for label, mean in problem.derived.means.items():
        if not found.keys().isdisjoint(mean.inner.names):
            found[label] = mean.of({**table.values, **found})
    return found
