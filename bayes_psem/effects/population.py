"""The rows that an effect is averaged over, and which variables keep their observed values
there.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_psem.compiler.problem import Problem
from bayes_psem.data.arithmetic import evaluate, freeze, moments
from bayes_psem.data.table import Table
from bayes_psem.effects.draws import Draws
from bayes_psem.effects.estimates import Evidence
from bayes_psem.effects.g_computation import between
from bayes_psem.effects.walk import Walk
from bayes_psem.errors import DataError, listed, warn
from bayes_psem.numerics import Array, Value

Plan = tuple[frozenset[str], frozenset[str]]
"""The variables to generate anew, and the columns whose gaps rule a row out."""


def group_rows(problem: Problem) -> Iterator[tuple[str | None, Table]]:
    """Each group's rows, in an order that the data's own order does not affect."""
    for group in problem.specs:
        own = problem.table.take(problem.inside(group, problem.table.values, len(problem.table)))
        yield group, own.take(np.lexsort([own.values[name] for name in sorted(own.values)]))


class Population:
    """One group's rows, with any moderators `held`. `lines` is a walk for its graph and
    coefficients.
    """

    def __init__(self, evidence: Evidence, table: Table, held: Mapping[str, float]) -> None:
        self.evidence, self.observed, self.held = evidence, table, held
        self.table = replace(
            table, values={**table.values, **{n: np.full(len(table), v) for n, v in held.items()}}
        )
        self.lines = self._walk(evidence.stacked(8000), self.table, 2)

    def _walk(self, all_draws: Sequence[Draws], table: Table, size: int) -> Walk:
        count = min(len(table), size // 2)
        table = table.take(np.linspace(0, len(table) - 1, count).round().astype(int))
        ((_, walk),) = self.evidence.copies(
            all_draws, table.values, count, 2 * (size // 2 // count), "new"
        )
        walk.order = [node for node in walk.order if node not in self.held]
        return walk

    def plan(self, cause: str, outcome: str) -> Plan:
        """A variable off the paths keeps its observed values, unless its errors are tied to those
        of a generated one, it lies below a moderator or another such variable, or it has gaps.
        """
        walk, spec = self.lines, self.lines.spec
        path = {*between(walk, cause, [outcome]), outcome}
        gaps = {name for name, x in self.table.values.items() if np.isnan(x).any()}
        upstream = {n for n in walk.order if outcome in walk.below([n])} - path
        links, anew = [*(tie.pair for tie in spec.ties), *spec.shared_effects], set[str]()
        while True:
            made = path | anew
            read = {name for node in made for name in spec.equation_of[node].columns}
            tied = {node for link in links if not made.isdisjoint(link) for node in link}
            more = upstream & (tied | read & gaps | set(walk.below([*anew, *self.held]))) - anew
            if not more:
                return frozenset(anew), frozenset(gaps & (read | {cause}) - made)
            anew |= more

    def walk(self, plan: Plan, all_draws: Sequence[Draws], size: int) -> Walk:
        """Over about `size` rows that stand for the group's, with new random effects."""
        if not len(table := self.table.complete(plan[1])):
            raise DataError(
                f"No row has all of {listed(sorted(plan[1]))}, so there is none to average over."
            )
        return self._walk(all_draws, table, size).regenerating(plan[0])

    def _weights(self, outcome: str, values: Mapping[str, Array]) -> Value:
        written = self.lines.spec.equation_of[outcome].weights
        return (
            np.nan_to_num(evaluate(freeze(written, self.table, None), values)) if written else 1.0
        )

    def mean(self, walk: Walk, outcome: str, values: Array, loud: bool = False) -> Array:
        """Over a walk's rows, with the outcome's weights. Those with no value are left out."""
        finite = np.isfinite(values)
        if loud and not finite.all():
            warn(
                f"Results for '{outcome}' leave out the {1 - finite.mean():.2%} of simulated rows "
                "in "
                "which a mediator fell outside what a later equation can take."
            )
        weights = finite * self._weights(outcome, walk.data)
        with np.errstate(all="ignore"):
            return np.where(finite, values * weights, 0.0).sum(axis=-1) / weights.sum(axis=-1)

    def sd(self, name: str, outcome: str) -> float:
        """A variable's observed standard deviation, with the outcome's weights."""
        table = self.observed.complete([name])
        return moments(
            table.values[name], self._weights(outcome, table.values) * np.ones(len(table))
        )[1]
