"""From the changes that flagged checks offer to text for `Model.update`.

A change counts only if the model still compiles with it. Where there is a choice of distribution,
each is fitted to the one equation, and the lowest BIC wins.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bayes_psem.assess.checks.finding import Change, Finding, Scope
from bayes_psem.compiler.aliasing import unreplicated_warnings
from bayes_psem.compiler.build import compile_district
from bayes_psem.compiler.constraints import Constraints
from bayes_psem.compiler.district import District
from bayes_psem.compiler.problem import Problem
from bayes_psem.effects.forward.row_keys import row_keys
from bayes_psem.errors import PsemError, PsemWarning
from bayes_psem.likelihood.estimate import estimate
from bayes_psem.spec import Equation, Spec
from bayes_psem.spec.derived import Lag
from bayes_psem.spec.measurement import check_family, check_terms
from bayes_psem.spec.statements import Declaration

_ENOUGH_ROWS = 2000
_FIRST = ("constant", "first value")
"""Faults that set off other checks too, whose fixes would undo their own."""


def _unreplicated(district: District) -> int:
    return len([*unreplicated_warnings(district)])


class Mender:
    """For one response. `written` holds each group's model as the user wrote it."""

    def __init__(
        self, problem: Problem, written: Mapping[str | None, Spec], district: District, node: str
    ) -> None:
        self.problem, self.written, self.node = problem, list(written.values()), node
        self._aliases, self._unreplicated = len(district.aliases), _unreplicated(district)

    def _changed(self, change: Change) -> Problem:
        return self.problem.changing(
            lambda _, spec: spec.replacing([change(spec.equation_of[self.node])])
        )

    def _text(self, change: Change) -> str:
        """The statements that differ, or nothing unless they are the same in every group."""
        texts = set()
        for spec in self.written:
            if (before := spec.equation_of.get(self.node)) is None:
                return ""
            after, known = change(before), {*spec.nodes, *spec.covariates}
            lines = [line for line in str(after).split("\n") if line not in str(before).split("\n")]
            if self.node in spec.promoted and after != replace(before, family=after.family):
                return ""  # an equation of its own would make claims about it
            new = (n for n in after.predictors if n not in known and not isinstance(n, Lag))
            lines += [str(Declaration(name, "covariate")) for name in new]
            texts.add("\n".join(lines))
        return texts.pop() if len(texts) == 1 else ""

    def _works(self, change: Change) -> bool:
        """Whether it can be written and compiled, and loses no coefficient or test."""
        if not self._text(change):
            return False
        try:
            changed = self._changed(change)
            check_terms(changed.first.equation_of[self.node], changed.first)
            check_family(changed.first.equation_of[self.node])
            after = compile_district(changed, next(b for b in changed.blocks if self.node in b))
        except PsemError:
            return False
        return len(after.aliases) <= self._aliases and _unreplicated(after) <= self._unreplicated

    def _bic(self, change: Change) -> float:
        def alone(_: str | None, spec: Spec) -> Spec:
            own = change(spec.equation_of[self.node])
            return Spec((replace(own, formula=replace(own.formula, correlation=None)),))

        table = self.problem.table
        if len(table) > _ENOUGH_ROWS:
            table = table.take(np.sort(np.argsort(row_keys(self.problem, table))[:_ENOUGH_ROWS]))
        problem = replace(
            self.problem.changing(alone), table=table, constraints=Constraints(), points={}
        )
        with suppress(PsemError):
            found = estimate(compile_district(problem, [self.node]), with_errors=False)
            if found.converged:
                return float(found.n_params * np.log(found.district.rows.count) - 2 * found.loglik)
        return np.inf

    def _distribution(self, findings: Sequence[Finding]) -> str:
        # A check with no p has seen what the family cannot give at all.
        certain = [finding for finding in findings if np.isnan(finding.p)]
        offered = {self._text(c): c for finding in certain or findings for c in finding.changes}
        if len(offered) > 1:
            scores = {text: self._bic(change) for text, change in offered.items() if text}
            offered = {
                t: offered[t] for t in sorted(scores, key=scores.__getitem__) if scores[t] < np.inf
            }
        return next((text for text, change in offered.items() if self._works(change)), "")

    def _terms(self, findings: Sequence[Finding]) -> dict[Finding, str]:
        """One line for all that it can mend, so that no two fixes contradict each other."""
        made: dict[Finding, Change] = {}

        def together(changes: Sequence[Change]) -> Change:
            def change(equation: Equation) -> Equation:
                for one in changes:
                    equation = one(equation)
                return equation

            return change

        for finding in findings:
            usable = (
                c
                for c in finding.changes
                if self._text(c) and self._works(together([*made.values(), c]))
            )
            if chosen := next(usable, None):
                made[finding] = chosen
        return dict.fromkeys(made, self._text(together(list(made.values()))))

    def fixed(self, flagged: Sequence[Finding]) -> dict[Finding, Finding]:
        """Each of the response's flagged findings, which come gravest first, with its fix."""
        by_scope = {scope: [f for f in flagged if f.scope is scope] for scope in Scope}
        for finding in (finding for finding in flagged if finding.check in _FIRST):
            return {finding: replace(finding, fix=self._text(finding.changes[0]))}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PsemWarning)
            texts = self._terms(by_scope[Scope.TERMS])
            for finding in by_scope[Scope.GRAPH]:
                texts |= self._terms([finding])
            text = self._distribution(by_scope[Scope.DISTRIBUTION])
        found = {finding: replace(finding, fix=fix) for finding, fix in texts.items()}
        for own in by_scope[Scope.DISTRIBUTION] if text else ():
            found[own] = replace(own, fix=text, follows=text not in map(self._text, own.changes))
        return found
