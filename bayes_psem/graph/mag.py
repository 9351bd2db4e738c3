"""What is left of a graph among its observed variables."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from bayes_psem.graph.dag import Dag, causal_order
from bayes_psem.spec import Spec

Pair = tuple[str, str]


class Edges(NamedTuple):
    """The three kinds of edge."""

    directed: tuple[Pair, ...]
    bidirected: tuple[Pair, ...]
    undirected: tuple[Pair, ...] = ()


def latent_projection(spec: Spec, observed: Sequence[str]) -> Edges:
    """Arrows for paths through latents, and dependent errors for latent common causes."""
    causes: dict[str, dict[str, None]] = {}
    sources: dict[str, set[object]] = {}
    for node in causal_order({node: spec.parents(node) for node in spec.nodes}):
        causes[node] = {}
        sources[node] = {tie.pair for tie in spec.ties if node in tie.pair}
        for parent in spec.parents(node):
            if parent in spec.latents:
                causes[node] |= causes[parent]
                sources[node] |= sources[parent] | {parent}
            elif parent not in spec.selections:
                causes[node][parent] = None
    return Edges(
        tuple((cause, node) for node in observed for cause in causes[node]),
        tuple((a, b) for a, b in combinations(observed, 2) if sources[a] & sources[b]),
    )


def maximal_ancestral(dag: Dag, observed: Sequence[str], projection: Edges) -> Edges:
    """The MAG of Richardson & Spirtes (2002), for `observed` in causal order.

    A pair is adjacent unless its observed ancestors, with those of the selection variables,
    separate it (their theorem 4.2). Between two causes of selection they draw every edge
    undirected; like Shipley & Douma (2021) we keep a direct cause's arrow, which changes no
    independence.
    """
    visible, selecting = dag.mask(observed), dag.ancestors(dag.selected)
    direct = set(projection.directed)
    directed, bidirected, undirected = [], [], []
    for a, b in combinations(observed, 2):
        first, second = dag.mask([a]), dag.mask([b])
        within = dag.ancestors(first | second) | selecting
        blocked = within & visible & ~(first | second) | dag.selected
        if not dag.reach(first, blocked, within) & second:
            continue
        if (a, b) in direct:
            directed.append((a, b))
        elif first & selecting and second & selecting:
            undirected.append((a, b))
        elif first & (dag.ancestors(second) | selecting):
            directed.append((a, b))
        elif second & selecting:
            directed.append((b, a))
        else:
            bidirected.append((a, b))
    return Edges(tuple(directed), tuple(bidirected), tuple(undirected))


def implies(first: Dag, second: Dag, observed: Sequence[str]) -> bool:
    """Whether every independence of `second` among `observed` holds in `first`.

    It is enough to check each unjoined pair given its anteriors in the MAG (Sadeghi & Lauritzen
    2014), since separation is a compositional graphoid.
    """
    order = [node for node in second.nodes if isinstance(node, str) and node in observed]
    mag = maximal_ancestral(second, order, Edges((), ()))
    lines = [*mag.directed, *mag.undirected, *((b, a) for a, b in mag.undirected)]
    anterior = {node: {node} for node in order}
    while growing := [(a, b) for a, b in lines if not anterior[a] <= anterior[b]]:
        for a, b in growing:
            anterior[b] |= anterior[a]
    adjacent = {frozenset(pair) for edges in mag for pair in edges}
    return all(
        first.separated(*map(first.mask, ([a], [b], (anterior[a] | anterior[b]) - {a, b})))
        for a, b in combinations(order, 2)
        if frozenset((a, b)) not in adjacent
    )
