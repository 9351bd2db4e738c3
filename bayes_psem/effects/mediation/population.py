"""The rows that an effect is averaged over, and which variables keep their observed values
there.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_psem.compiler.problem import Problem
from bayes_psem.data.arithmetic import Values, evaluate, freeze, moments
from bayes_psem.data.table import Table
from bayes_psem.draws import Draws
from bayes_psem.effects.evidence import Evidence
from bayes_psem.effects.forward.generation import Walk
from bayes_psem.effects.forward.noise import Noise
from bayes_psem.effects.forward.row_keys import in_key_order
from bayes_psem.effects.mediation.g_computation import between
from bayes_psem.errors import DataError, listed
from bayes_psem.numerics import Value


def group_rows(problem: Problem) -> Iterator[tuple[str | None, Table]]:
    """Each group's rows."""
    table = problem.table
    for group in problem.specs:
        yield group, table.take(problem.inside(group, table.values, len(table)))


class Population:
    """One group's rows, with any moderators `held`. `lines` is a walk for its graph and
    coefficients.
    """

    def __init__(self, evidence: Evidence, table: Table, held: Mapping[str, float]) -> None:
        self.evidence, self.observed, self.held = evidence, table, held
        self.table = self._moderated(table)
        first = self.table.take(np.arange(1)).values
        ((_, self.lines),) = evidence.copies(evidence.stacked(8000), first, 1, 2, "new")
        self.lines.order = [node for node in self.lines.order if node not in held]

    def _moderated(self, table: Table) -> Table:
        held = {name: np.full(len(table), value) for name, value in self.held.items()}
        return replace(table, values={**table.values, **held})

    @cached_property
    def stacked(self) -> list[Draws]:
        """The estimates, followed by the draws behind a simulated effect's interval."""
        return self.evidence.stacked(400)

    def walk(self, all_draws: Sequence[Draws], values: Values, noise: Noise) -> Walk:
        """Over some of these rows. All such walks agree on whether a mean is a median."""
        walk = Walk(self.evidence.problem, all_draws, self.lines.group, values, noise)
        walk.order, walk.medians = self.lines.order, self.lines.medians
        walk.interpolating = True
        return walk

    def plan(self, cause: str, outcome: str) -> tuple[frozenset[str], Table]:
        """The variables to generate anew, and the rows to average over.

        A variable off the paths keeps its observed values, unless its errors are tied to those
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
                break
            anew |= more
        needed = sorted(gaps & (read | {cause}) - made)
        if not len(table := self.observed.complete(needed)):
            raise DataError(
                f"No row has all of {listed(needed)}, so there is none to average over."
            )
        ordered = in_key_order(self.evidence.problem, table, cause, outcome)
        return frozenset(anew), self._moderated(ordered)

    def weights(self, outcome: str, table: Table) -> Value:
        """The outcome's weights in some of the rows."""
        written = self.lines.spec.equation_of[outcome].weights
        if not written:
            return 1.0
        return np.nan_to_num(
            evaluate(freeze(written, self.table, np.ones(len(self.table))), table.values)
        )

    def sd(self, name: str, outcome: str) -> float:
        """A variable's observed standard deviation, with the outcome's weights."""
        table = self.observed.complete([name])
        return moments(table.values[name], self.weights(outcome, table) * np.ones(len(table)))[1]
