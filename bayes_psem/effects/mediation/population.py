"""The rows that an effect is averaged over, and which variables keep their observed values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_psem.compiler.problem import Problem
from bayes_psem.data.arithmetic import Values, evaluate, freeze, moments
from bayes_psem.data.table import Table
from bayes_psem.data.units import shares, with_means
from bayes_psem.draws import Draws
from bayes_psem.effects.estimator import Estimator
from bayes_psem.effects.forward.generation import EquationSystem
from bayes_psem.effects.forward.noise import Noise
from bayes_psem.effects.forward.row_keys import in_key_order
from bayes_psem.effects.mediation.g_computation import on_paths
from bayes_psem.errors import DataError, listed
from bayes_psem.numerics import Array


def group_rows(problem: Problem) -> Iterator[tuple[str | None, Table]]:
    """Each group's rows."""
    table = problem.table
    for group in problem.specs:
        yield group, table.take(problem.inside(group, table.values, len(table)))


def moderated(problem: Problem, table: Table, held: Mapping[str, float]) -> Table:
    """The rows with some variables set, and the means that follow from those."""
    columns = {name: np.full(len(table), value) for name, value in held.items()}
    means = problem.derived.means.items()
    moved = {k: mean for k, mean in means if not held.keys().isdisjoint(mean.inner.names)}
    return replace(table, values=with_means({**table.values, **columns}, moved))


class Population:
    """One group's rows, with any moderators `held`. `system` has its graph and coefficients."""

    def __init__(self, inference: Estimator, table: Table, held: Mapping[str, float]) -> None:
        self.inference, self.observed, self.held = inference, table, held
        self.table = moderated(inference.problem, table, held)
        first = self.table.take(np.arange(1)).values
        ((_, self.system),) = inference.copies(inference.stacked(8000), first, 1, 2, "new")
        self.system.order = [node for node in self.system.order if node not in held]

    @cached_property
    def stacked(self) -> list[Draws]:
        """The estimates, followed by the draws behind a simulated effect's interval."""
        return self.inference.stacked(400)

    def system_on(self, all_draws: Sequence[Draws], values: Values, noise: Noise) -> EquationSystem:
        """The equations on some of these rows. All agree on whether a mean is a median."""
        system = EquationSystem(self.inference.problem, all_draws, self.system.group, values, noise)
        system.order, system.medians = self.system.order, self.system.medians
        system.interpolating = True
        return system

    def plan(self, cause: str, outcome: str) -> tuple[frozenset[str], Table]:
        """The variables to generate anew, and the rows to average over.

        A variable off the paths keeps its observed values, unless its errors are tied to those
        of a generated one, it lies below a moderator or another such variable, or it has gaps
        or is hidden.
        """
        system, spec = self.system, self.system.spec
        path = {*on_paths(system, cause, [outcome]), outcome}
        problem = self.inference.problem
        # A row that only holds a site is no plot to average over.
        observed = self.observed.complete(problem.columns([outcome]) if problem.nesting else ())
        gaps = {n for n, x in observed.values.items() if n not in self.held and np.isnan(x).any()}
        gaps |= {*spec.hidden} - {*self.held}
        upstream = {n for n in system.order if outcome in system.descendants([n])} - path
        links, anew = [*(tie.pair for tie in spec.ties), *spec.shared_effects], set[str]()
        while True:
            made = path | anew
            read = {name for node in made for name in spec.equation_of[node].columns}
            tied = {node for link in links if not made.isdisjoint(link) for node in link}
            downstream = set(system.descendants([*anew, *self.held]))
            more = upstream & (tied | (read & gaps) | downstream) - anew
            if not more:
                break
            anew |= more
        needed = sorted(gaps & (read | {cause}) - made)
        if not len(table := observed.complete(needed)):
            raise DataError(
                f"No row has all of {listed(needed)}, so there is none to average over."
            )
        ordered = in_key_order(problem, table, cause, outcome)
        return frozenset(anew), moderated(problem, ordered, self.held)

    def weights(self, outcome: str, table: Table, of: str | None = None) -> Array:
        """The outcome's weights in some rows. Its units, or those `of` another, count once."""
        level = self.inference.problem.nesting.home(of or outcome)
        ones = shares(table.values, level) if level else np.ones(len(table))
        if not (written := self.system.spec.equation_of[outcome].weights):
            return ones
        frozen = freeze(written, self.table, np.ones(len(self.table)))
        return np.nan_to_num(evaluate(frozen, table.values)) * ones

    def sd(self, name: str, outcome: str) -> float:
        """A variable's observed standard deviation, with the outcome's weights."""
        if (spread := self.inference.spread) and (own := spread(self.system.group, name)):
            return own
        table = self.observed.complete([name])
        x = table.values[name]
        if name in self.inference.categories:
            x = self.system.margin(name).focused(self.inference.problem.focus).outcome(x)
        return moments(x, self.weights(outcome, table, name))[1]
