"""Graphs to and from networkx, dagitty and DOT."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Protocol

from bayes_psem.errors import SpecError, choose, printable
from bayes_psem.graph import dagitty
from bayes_psem.graph.mag import Pair
from bayes_psem.spec import Spec
from bayes_psem.spec.tokens import quote

if TYPE_CHECKING:
    from networkx import DiGraph

_ROOTS = ("given", "modelled")


class Drawn(Protocol):
    """A graph's variables, their roles and its edges. A `CausalGraph` is one."""

    spec: Spec
    nodes: tuple[str, ...]
    given: tuple[str, ...]
    exogenous: tuple[str, ...]
    directed: tuple[Pair, ...]
    bidirected: tuple[Pair, ...]
    undirected: tuple[Pair, ...]


def _roles(graph: Drawn) -> dict[str, str]:
    kinds = {"given": graph.given, "latent": graph.spec.latents, "selection": graph.spec.selections}
    special = {node: role for role, nodes in kinds.items() for node in nodes}
    return {node: special.get(node, "modelled") for node in graph.nodes}


def _dependent(graph: Drawn) -> list[Pair]:
    shared = [pair for nodes in graph.spec.shared_effects for pair in combinations(nodes, 2)]
    return list({frozenset(pair): pair for pair in (*shared, *graph.bidirected)}.values())


def model_text(roles: Mapping[str, str], arrows: Iterable[Pair], ties: Iterable[Pair]) -> str:
    """Model text for a diagram. A variable with no causes is given, unless its role differs."""
    parents: dict[str, list[str]] = {node: [] for node in roles}
    for cause, effect in arrows:
        parents[effect].append(quote(cause))
    causes = {cause for own in parents.values() for cause in own}
    lines = [
        f"{quote(node)} ~ {' + '.join(own) or 1}"
        for node, own in parents.items()
        if own or roles[node] == "modelled" or quote(node) not in causes
    ]
    lines += [f"{quote(a)} ~~ {quote(b)}" for a, b in ties]
    lines += [f"{quote(n)}: {role}" for n, role in roles.items() if role in ("latent", "selection")]
    return "\n".join(lines)


def to_networkx(graph: Drawn) -> DiGraph:
    """The arrows as edges. The other pairs are graph attributes, so that DAG algorithms work."""
    import networkx

    made = networkx.DiGraph(bidirected=_dependent(graph), undirected=list(graph.undirected))
    made.add_nodes_from((node, {"role": role}) for node, role in _roles(graph).items())
    made.add_edges_from(graph.directed)
    return made


def from_networkx(source: DiGraph, roots: str) -> str:
    """The model text of a `DiGraph`."""
    choose("roots", roots, _ROOTS)
    if not (hasattr(source, "is_directed") and source.is_directed()):
        raise SpecError(f"Expected a networkx DiGraph, not {type(source).__name__}.")
    if source.graph.get("undirected"):
        raise SpecError("An undirected edge has no model text. Add the selection variable instead.")
    roles = {
        str(node): "latent" if about.get("latent") else about.get("role", roots)
        for node, about in source.nodes(data=True)
    }
    arrows, ties = (
        [(str(a), str(b)) for a, b in pairs]
        for pairs in (source.edges(), source.graph.get("bidirected", ()))
    )
    return model_text(roles, arrows, ties)


def to_dagitty(graph: Drawn) -> str:
    """dagitty takes variables with no causes as independent, so the given ones are joined.

    Where a reader would not assume a variable's role, it is an attribute that dagitty ignores.
    """
    marks, names, lines = {"latent": "latent", "selection": "selected"}, {}, []
    settled = {*(effect for _, effect in graph.directed), *graph.spec.promoted}
    settled |= {node for pair in graph.undirected for node in pair}
    for node, role in _roles(graph).items():
        marked = role != ("modelled" if node in settled else "given")
        marked |= role == "given" and bool(graph.undirected)
        names[node] = dagitty.quoted(node)
        lines.append(names[node] + f" [{marks.get(role, f'role={role}')}]" * marked)
    joined = {
        frozenset(pair): pair for pair in (*combinations(graph.exogenous, 2), *_dependent(graph))
    }
    for mark, pairs in (("->", graph.directed), ("<->", joined.values()), ("--", graph.undirected)):
        lines += [f"{names[a]} {mark} {names[b]}" for a, b in pairs]
    return "\n".join(["mag {" if graph.undirected else "dag {", *lines, "}"])


def _quoted(name: str) -> str:
    return '"' + printable(name).replace("\\", "\\\\").replace('"', '\\"') + '"'


def to_dot(graph: Drawn) -> str:
    """Graphviz's language."""
    shapes = {"latent": "ellipse", "selection": "hexagon"}
    lines = [
        f"{_quoted(n)} [shape={shapes.get(role, 'box')}];" for n, role in _roles(graph).items()
    ]
    for style, pairs in (
        ("", graph.directed),
        (" [dir=both, constraint=false]", _dependent(graph)),
        (" [dir=none, constraint=false]", graph.undirected),
    ):
        lines += [f"{_quoted(a)} -> {_quoted(b)}{style};" for a, b in pairs]
    return "\n".join(["digraph {", *(f"  {line}" for line in ["rankdir=LR;", *lines]), "}"])


def _check_selection(diagram: dagitty.Diagram, ends: Iterable[str]) -> None:
    """Refuse arrowheads whose meaning selection on `ends` would change.

    A MAG has none at an undirected edge. Ours keep a direct cause's arrow there, and join the given
    variables. Neither changes an independence, as all causes of such a variable are adjacent.
    """
    adjacent = {*map(frozenset, (*diagram.directed, *diagram.bidirected, *diagram.undirected))}
    tied = {node for pair in diagram.bidirected for node in pair}
    selecting = list(ends)
    for node in selecting:
        causes = [cause for cause, effect in diagram.directed if effect == node]
        selecting += [cause for cause in causes if cause not in selecting]
        apart = any(frozenset(pair) not in adjacent for pair in combinations(causes, 2))
        if apart or (node in tied and diagram.roles[node] != "given"):
            raise SpecError(
                f"'{node}' has arrowheads and leads to an undirected edge, which a MAG cannot "
                "have. Orient the edge, or draw the selection variable."
            )


def from_dagitty(text: str, roots: str) -> str:
    """The model text of dagitty's `dag { ... }`.

    A MAG's `a -- b` becomes a selection variable that both cause, which implies the same
    independences.
    """
    choose("roots", roots, _ROOTS)
    diagram = dagitty.read(text)
    roles = {node: role or roots for node, role in diagram.roles.items()}
    arrows = list(diagram.directed)
    ends = dict.fromkeys(node for pair in diagram.undirected for node in pair)
    _check_selection(diagram, ends)
    roles |= {node: diagram.roles[node] or "modelled" for node in ends}
    for a, b in diagram.undirected:
        name = f"selected_{a}_{b}"
        while name in roles:
            name += "_"
        roles[name] = "selection"
        arrows += [(a, name), (b, name)]
    return model_text(roles, arrows, diagram.bidirected)
