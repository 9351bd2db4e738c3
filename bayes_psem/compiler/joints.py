"""`~~` statements to copulas."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_psem.compiler.layout import Layout
from bayes_psem.compiler.row_parts import Joint, Margin
from bayes_psem.copulas import Copula
from bayes_psem.copulas.gaussian import GaussianCopula
from bayes_psem.copulas.pairs import PAIR_FAMILIES, PairCopula
from bayes_psem.copulas.vine import MOST_INTEGRALS, Vine
from bayes_psem.copulas.vine_order import concatenate, find_vine, with_last
from bayes_psem.errors import SpecError, listed
from bayes_psem.families.links import LINKS
from bayes_psem.graph.dag import components
from bayes_psem.spec import Spec, Tie


def joints(
    specs: Mapping[str | None, Spec], margins: Sequence[Margin], layout: Layout
) -> tuple[Joint, ...]:
    """One copula for each connected set of the margins."""
    position = {margin.node: i for i, margin in enumerate(margins)}
    ties: dict[frozenset[str], Tie] = {}
    groups: dict[frozenset[str], list[str | None]] = {}
    for group, spec in specs.items():
        for tie in (tie for tie in spec.ties if tie.a in position and tie.b in position):
            first = ties.setdefault(tie.pair, tie)
            ties[tie.pair] = replace(first, added=first.added and tie.added)
            groups.setdefault(tie.pair, []).append(group)
    found = []
    for nodes in (nodes for nodes in components(position, ties) if len(nodes) > 1):
        own = tuple(tie for tie in ties.values() if tie.a in nodes)
        channels = tuple(_channels(tie, groups[tie.pair], layout) for tie in own)
        links = tuple(LINKS[p.link] for tie in own for p in PAIR_FAMILIES[tie.copula].parameters)
        members = tuple(position[node] for node in nodes)
        for node in (node for node in nodes if margins[position[node]].family.nominal):
            raise next(tie for tie in own if node in tie.pair).at.error(
                f"The levels of '{node}' have no order, so it has no error that could be high or "
                "low with another's. Use an arrow, or declare it ordinal if they have one."
            )
        copula = _copula([margins[i] for i in members], own, layout)
        found.append(Joint(members, copula, own, channels, links))
    return tuple(found)


def _channels(tie: Tie, groups: list[str | None], layout: Layout) -> tuple[int, ...]:
    channels = []
    for k, extra in enumerate(PAIR_FAMILIES[tie.copula].parameters):
        label = f"{tie.label}[{extra.name}]" if k else tie.label
        name = f"{tie.b}_{extra.name}"
        channels.append(layout.constant(tie.a, name, label, "dependence", extra, groups))
    return tuple(channels)


def _copula(margins: Sequence[Margin], ties: Sequence[Tie], layout: Layout) -> Copula:
    nodes = [margin.node for margin in margins]
    pairs = tuple((nodes.index(tie.a), nodes.index(tie.b)) for tie in ties)
    discrete = [i for i, margin in enumerate(margins) if margin.family.censored]
    if all(tie.copula == "gaussian" for tie in ties):
        # GHK is most accurate with narrow intervals first, and the data alone set that order.
        def fineness(i: int) -> tuple[int, float]:
            values = layout.table.values[nodes[i]]
            return -len(np.unique(values)), -float(values.sum())

        continuous = [i for i in range(len(nodes)) if i not in discrete]
        return GaussianCopula((*continuous, *sorted(discrete, key=fineness)), pairs)
    written = [tie for tie in ties if not tie.added]
    joined = {frozenset(map(nodes.index, tie.pair)) for tie in written}
    vines = []
    for names in components(sorted(nodes), (tie.pair for tie in written)):
        vine = find_vine([nodes.index(name) for name in names], joined)
        if vine is None:
            raise SpecError(
                f"The '~~' among {listed(names, 10)} cannot form a vine that keeps the unjoined "
                "pairs independent. Use the Gaussian copula for all of them, or join more pairs."
            )
        vines.append(vine)
    vines.sort(key=lambda vine: sum(member in discrete for member, _ in vine))
    steps = with_last(concatenate(vines), discrete)
    if sum(member in discrete for member, _ in steps[:-1]) > MOST_INTEGRALS:
        raise SpecError(
            f"{listed(nodes[i] for i in discrete)} are too many discrete margins for one vine. "
            "The Gaussian copula takes any number."
        )
    return Vine(tuple(steps), pairs, tuple(PairCopula(tie.copula, tie.rotation) for tie in ties))
