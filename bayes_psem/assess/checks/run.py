"""Run every check of every equation, and flag those that fail.

Of m checks with p-values, the k-th smallest counts as (m - k + 1) times itself (Holm 1979). So
however many there are, a true model seldom has any flagged. A check must also find a departure that
is large enough to matter.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_psem.assess.checks.distribution import check_distribution
from bayes_psem.assess.checks.finding import Finding, Scope
from bayes_psem.assess.checks.fixes import Mender
from bayes_psem.assess.checks.groups import check_groups, check_rows
from bayes_psem.assess.checks.neighbours import check_neighbours
from bayes_psem.assess.checks.residuals import Residuals, in_unit_rows
from bayes_psem.assess.checks.starts import check_start
from bayes_psem.assess.checks.study import Study
from bayes_psem.assess.checks.terms import check_terms
from bayes_psem.compiler.problem import Problem
from bayes_psem.draws import Draws
from bayes_psem.effects.residuals import draws_and_margin
from bayes_psem.numerics import Array
from bayes_psem.parallel import threads_for
from bayes_psem.spec import Spec
from bayes_psem.spec.statements import Role

LEVEL = 0.05


@dataclass(frozen=True)
class Checks:
    """`residuals` holds each response's predictor and residuals, for the figure."""

    findings: tuple[Finding, ...]
    residuals: Mapping[str, tuple[Array, Array]]

    @property
    def flagged(self) -> list[Finding]:
        """The gravest first."""
        own = (finding for finding in self.findings if finding.flagged)
        return sorted(own, key=lambda f: (f.scope is Scope.GRAPH, f.follows, np.nan_to_num(f.p)))

    @property
    def to_mend(self) -> list[str]:
        """The responses whose equations are wrong enough to spoil the tests of fit."""
        return list(dict.fromkeys(f.node for f in self.flagged if f.scope is not Scope.GRAPH))


def _holm(p: Array) -> Array:
    order, found = np.argsort(p)[: np.count_nonzero(~np.isnan(p))], np.full(len(p), np.nan)
    found[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)), 1.0)
    return found


def run_checks(
    problem: Problem, written: Mapping[str | None, Spec], points: Sequence[Draws], study: Study
) -> Checks:
    """`written` holds each group's model as the user wrote it, for the fixes."""
    by_node: dict[str, list[Finding]] = {
        e.node: [] for e in problem.first.equations if e.role not in (Role.COMPOSITE, Role.RECORD)
    }
    residuals = {}
    with np.errstate(all="ignore"), threads_for(max(point.district.work for point in points)):
        for point in (in_unit_rows(problem, point) for point in points):
            views = (view for view in point.district.views if view.node in by_node)
            for own in (Residuals(problem, point, view) for view in views):
                residuals[own.node] = (
                    own.predictor,
                    own.studentised * np.sqrt(own.scale if not own.equation.scaled else 1),
                )
                if own.df >= 3 and own.squares > 0:
                    by_node[own.node] += [
                        *check_distribution(own),
                        *check_terms(own),
                        *check_rows(own),
                    ]
                    seen = study.at(point.district.rows.level)
                    by_node[own.node] += [*check_groups(own, seen), *check_neighbours(own, seen)]
                    by_node[own.node] += check_start(own, problem)
    found = [finding for own in by_node.values() for finding in own]
    adjusted = _holm(np.array([finding.p for finding in found]))
    found = [
        replace(f, p_adjusted=p, flagged=bool(f.large and not p >= LEVEL))
        for f, p in zip(found, adjusted, strict=True)
    ]
    flagged, fixes = Checks(tuple(found), {}).flagged, dict[Finding, Finding]()
    for node in dict.fromkeys(finding.node for finding in flagged):
        district = draws_and_margin(points, node)[0].district
        mender = Mender(replace(problem, table=study.table), written, district, node)
        fixes |= mender.fixed([finding for finding in flagged if finding.node == node])
    findings = tuple(fixes.get(finding, finding) for finding in found)
    return Checks(findings, {node: residuals[node] for node in by_node})
