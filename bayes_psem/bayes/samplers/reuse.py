"""Draws of finished districts, kept for an updated model or after an interruption."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

from bayes_psem.bayes.samplers.sampled import Sampled
from bayes_psem.bayes.samplers.settings import Settings
from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.compiler.problem import Problem


def _identity(problem: Problem, plan: Plan) -> Hashable:
    """All that a district's posterior depends on, among models of one data frame."""
    district = plan.district
    statements = tuple(
        (
            group,
            *(spec.equation_of[n] for n in district.nodes),
            *(t for t in spec.ties if t.a in district.nodes),
        )
        for group, spec in problem.specs.items()
    )
    arrays = (district.table.rows, district.source, district.fixed, plan.priors.centring)
    return (
        problem.group,
        *(array.tobytes() for s in district.structures for array in s.outside),
        statements,
        district.parameters,
        plan.priors.priors,
        *(a.tobytes() for a in arrays),
    )


@dataclass
class Kept:
    """`latest` is every district that a model finished, and `usable` those it may take again."""

    latest: dict[Hashable, tuple[Settings, Sampled]] = field(default_factory=dict)
    usable: dict[Hashable, tuple[Settings, Sampled]] = field(default_factory=dict)

    def handed_on(self) -> Kept:
        """For an updated model."""
        return Kept(usable=self.usable | self.latest)

    def add(self, problem: Problem, settings: Settings, plan: Plan, sampled: Sampled) -> None:
        """Keep a district's draws."""
        key = _identity(problem, plan)
        self.latest[key] = self.usable[key] = settings, sampled

    def find(self, problem: Problem, settings: Settings, plan: Plan) -> Sampled | None:
        """A district's draws, if they were made in the same way."""
        before, sampled = self.usable.get(_identity(problem, plan), (None, None))
        if sampled is None or before != settings:
            return None
        return replace(sampled, draws=replace(sampled.draws, district=plan.district.complete))
