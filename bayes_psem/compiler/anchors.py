"""The parameters that give each latent and composite its scale and its origin.

The first loading or weight is 1, and the intercept 0. As in lavaan, a latent's intercept is free in
the later groups if the groups share an indicator's intercept.

The intercept is that at the means of the causes. Were it at their 0, the level of a latent that
depends on the year would be uncertain by hundreds of its sds, and so would each of its scores.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from bayes_psem.compiler.constraints import Constraints
from bayes_psem.compiler.district import District
from bayes_psem.compiler.layout import Layout
from bayes_psem.compiler.parameters import Key
from bayes_psem.compiler.problem import Problem
from bayes_psem.spec.statements import Role


def _anchors(problem: Problem, layout: Layout | District) -> Iterator[tuple[Key, float]]:
    channels = {channel.owner: channel for channel in layout.channels if channel.name == "mu"}
    shared = {
        label
        for keys in problem.constraints.equal
        for _, label in keys
        if sum(label == other for _, other in keys) > 1
    }
    for k, (group, spec) in enumerate(problem.specs.items()):
        for e in (spec.equation_of[node] for node in spec.unseen if node in channels):
            if not (k and any(f"{name} ~ 1" in shared for name in e.indicators)):
                yield (group, f"{e.node} ~ 1"), 0.0
            latent = e.role is Role.LATENT
            if (channel := channels.get(e.indicators[0] if latent else e.node)) is None:
                continue
            own = (
                i
                for column, i in zip(channel.columns, channel.index, strict=True)
                if column.group == group and (column.label == e.node if latent else column.pieces)
            )
            yield from [(layout.parameters[i].key, 1.0) for i in own][:1]


def anchored(problem: Problem, layout: Layout | District) -> Constraints:
    """The model's constraints, with the anchors that the user has given no other value."""
    constraints = problem.constraints
    if not problem.first.unseen:
        return constraints
    fixed = dict(_anchors(problem, layout)) | dict(constraints.fixed)
    return replace(constraints, fixed=tuple(fixed.items()))
