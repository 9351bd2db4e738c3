"""Graphs to and from networkx, dagitty and DOT."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from itertools import combinations, product
from typing import TYPE_CHECKING, Any

from bayes_psem import limits
from bayes_psem.errors import SpecError, printable
from bayes_psem.graph.mag import Pair
from bayes_psem.spec.tokens import quote

if TYPE_CHECKING:
    from bayes_psem.graph.graph import Graph

_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|<->|->|<-|--|[{}\[\]=,;]|[\w.]+|\S')


def _roles(graph: Graph) -> dict[str, str]:
    kinds = {"given": graph.given, "latent": graph.latents, "selection": graph.selections}
    special = {node: role for role, nodes in kinds.items() for node in nodes}
    return {node: special.get(node, "modelled") for node in graph.nodes}


def _dependent(graph: Graph) -> list[Pair]:
    shared = [pair for nodes in graph._spec.shared_effects for pair in combinations(nodes, 2)]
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


def to_networkx(graph: Graph) -> Any:
    """The arrows as edges. The other pairs are graph attributes, so that DAG algorithms work."""
    import networkx

    made = networkx.DiGraph(bidirected=_dependent(graph), undirected=list(graph.undirected))
    made.add_nodes_from((node, {"role": role}) for node, role in _roles(graph).items())
    made.add_edges_from(graph.directed)
    return made


def from_networkx(source: Any, roots: str) -> str:
    """The model text of a `DiGraph`."""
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


def _quoted(name: str) -> str:
    return '"' + printable(name).replace("\\", "\\\\").replace('"', '\\"') + '"'


def to_dagitty(graph: Graph) -> str:
    """dagitty takes variables with no causes as independent, so the given ones are joined."""
    marks = {"latent": " [latent]", "selection": " [selected]"}
    lines = [_quoted(node) + marks.get(role, "") for node, role in _roles(graph).items()]
    joined = {frozenset(pair): pair for pair in (*combinations(graph.given, 2), *_dependent(graph))}
    for mark, pairs in (("->", graph.directed), ("<->", joined.values()), ("--", graph.undirected)):
        lines += [f"{_quoted(a)} {mark} {_quoted(b)}" for a, b in pairs]
    return "\n".join(["mag {" if graph.undirected else "dag {", *lines, "}"])


def to_dot(graph: Graph) -> str:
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


class _Dagitty:
    """Reads statements such as `a -> {b c} <- d` and `u [latent]`."""

    def __init__(self, text: str, roots: str) -> None:
        self.tokens, self.roots = _TOKEN.findall(text)[::-1], roots
        self.roles: dict[str, str] = {}
        self.arrows: dict[Pair, None] = {}
        self.ties: list[Pair] = []

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in wanted else None

    def name(self) -> str:
        token = self.tokens.pop() if self.tokens else "the end"
        if len(token) > 2 and token[0] == '"':
            return re.sub(r"\\(.)", r"\1", token[1:-1])
        if not re.fullmatch(r"[\w.]+", token):
            raise SpecError(f"In dagitty's text, expected a name but found {token!r}.")
        return token

    def attributes(self) -> set[str]:
        found = set()
        if self.take("["):
            while not self.take("]"):
                if not self.tokens:
                    raise SpecError("In dagitty's text, a '[' is never closed.")
                found.add(self.tokens.pop())
        return found

    def nodes(self, depth: int) -> list[str]:
        if self.take("{"):
            return self.block(depth + 1)
        name = self.name()
        if self.take("="):
            self.name()
            return []
        marks = self.attributes()
        self.roles.setdefault(name, self.roots)
        if marks & {"latent", "unobserved", "selected"}:
            self.roles[name] = "selection" if "selected" in marks else "latent"
        return [name]

    def block(self, depth: int) -> list[str]:
        if depth > limits.NESTING:
            raise SpecError(f"dagitty's text is nested deeper than {limits.NESTING} levels.")
        inside: list[str] = []
        while not self.take("}"):
            if self.take(";", ","):
                continue
            inside += (left := self.nodes(depth))
            while mark := self.take("->", "<-", "<->", "--"):
                inside += (right := self.nodes(depth))
                for a, b in product(left, right):
                    if mark == "--":
                        raise SpecError(f"'{a} -- {b}' has no direction. Orient it, or use <->.")
                    if mark == "<->":
                        self.ties.append((a, b))
                    else:
                        self.arrows[(a, b) if mark == "->" else (b, a)] = None
                left = right
            self.attributes()
        return inside


def from_dagitty(text: str, roots: str) -> str:
    """The model text of dagitty's `dag { ... }`."""
    if not isinstance(text, str) or len(text) > limits.TEXT_LENGTH:
        raise SpecError(f"Expected dagitty's text, of at most {limits.TEXT_LENGTH:,} characters.")
    reader = _Dagitty(text, roots)
    if not (reader.take("dag", "mag") and reader.take("{")):
        raise SpecError("dagitty's text must start with 'dag {'.")
    reader.block(0)
    return model_text(reader.roles, reader.arrows, reader.ties)
