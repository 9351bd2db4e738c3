"""`Graph`, the causal diagram that users query."""

from __future__ import annotations

import copy
import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice
from typing import Any

from bayes_psem.errors import SpecError, choose, suggest, whole
from bayes_psem.graph import exchange
from bayes_psem.graph.adjustment import minimal_adjustments
from bayes_psem.graph.dag import Dag, causal_order, components
from bayes_psem.graph.mag import Edges, Pair, implies, latent_projection, maximal_ancestral
from bayes_psem.spec import Spec, parse


@dataclass(frozen=True)
class Claim:
    """`a` and `b` are independent given `given`."""

    a: str
    b: str
    given: frozenset[str]

    def __str__(self) -> str:
        return f"{self.a} _||_ {self.b}" + " | " * bool(self.given) + ", ".join(sorted(self.given))


class CausalGraph:
    """The graph of a model text. It needs no data.

    >>> graph = CausalGraph("m ~ x; y ~ m")
    >>> [str(claim) for claim in graph.basis_set()]
    ['x _||_ y | m']

    Attributes:
        nodes: Every variable, causes first.
        directed: Arrows, as (cause, effect).
        bidirected, undirected: Pairs joined by dependent errors, and (in a MAG) by selection.
        given, modelled: The observed variables without and with an equation.
        latents, selections: The unmeasured variables.
    """

    def __init__(self, text: str | Spec) -> None:
        spec = text if isinstance(text, Spec) else parse(text)
        self.nodes = causal_order({node: spec.parents(node) for node in spec.nodes})
        self.latents, self.selections = spec.latents, spec.selections
        self._observed = tuple(n for n in self.nodes if n not in spec.latents + spec.selections)
        self.modelled = tuple(node for node in self._observed if node in spec.equation_of)
        self.given = tuple(node for node in self._observed if node not in spec.equation_of)
        self.directed = tuple((p, node) for node in self.nodes for p in spec.parents(node))
        self.bidirected = tuple((tie.a, tie.b) for tie in spec.ties)
        self.undirected: tuple[Pair, ...] = ()
        self._spec = spec
        self._dag = self._generating_dag(join_given=True)

    def _generating_dag(self, join_given: bool) -> Dag:
        """The graph with an unnamed common cause for each kind of free association."""
        spec = self._spec
        parents: dict[Hashable, list[Hashable]] = {n: [*spec.parents(n)] for n in spec.nodes}
        joined = [*(tie.pair for tie in spec.ties), *spec.shared_effects]
        for hidden, members in enumerate([*joined, self.given] if join_given else joined):
            for node in members:
                parents[node].append(hidden)
        return Dag(parents, spec.selections)

    @cached_property
    def _projection(self) -> Edges:
        return latent_projection(self._spec, self._observed)

    @cached_property
    def _mag(self) -> Edges:
        dag = self._generating_dag(join_given=False)
        return maximal_ancestral(dag, self._observed, self._projection)

    @property
    def districts(self) -> tuple[frozenset[str], ...]:
        """The sets of modelled variables whose errors or random effects are dependent."""
        ties = self._projection.bidirected if self.latents else self.bidirected
        links = [*ties, *self.undirected, *self._spec.shared_effects]
        return tuple(map(frozenset, components(self.modelled, links)))

    def to_mag(self) -> CausalGraph:
        """The maximal ancestral graph: the observed variables, with the same independences."""
        mag = copy.copy(self)
        mag.nodes, mag.latents, mag.selections = self._observed, (), ()
        mag.directed, mag.bidirected, mag.undirected = self._mag
        return mag

    def _mask(self, names: str | Iterable[str]) -> int:
        names = (
            list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        )
        for name in names:
            if name not in self.nodes:
                raise SpecError(f"No variable '{name}'. {suggest(str(name), self.nodes)}")
        return self._dag.mask(names)

    def m_separated(
        self, a: str | Iterable[str], b: str | Iterable[str], given: str | Iterable[str] = ()
    ) -> bool:
        """Whether the graph implies that `a` and `b` are independent given `given`."""
        first, second, held = self._mask(a), self._mask(b), self._mask(given)
        if first & second or (first | second) & (held | self._dag.selected):
            raise SpecError("The two variables must differ, and cannot also be conditioned on.")
        return self._dag.separated(first, second, held)

    def basis_set(self) -> list[Claim]:
        """One claim for each pair that some set of observed variables separates."""
        return list(self._claims)

    @cached_property
    def _claims(self) -> tuple[Claim, ...]:
        dag, given = self._dag, set(self.given)
        adjacent = {frozenset(pair) for edges in self._mag for pair in edges}
        parents = dict.fromkeys(self._observed, 0)
        for cause, effect in self._mag.directed:
            parents[effect] |= dag.mask([cause])
        observed, claims = dag.mask(self._observed), []
        for a, b in combinations(self._observed, 2):
            if frozenset((a, b)) in adjacent or {a, b} <= given:
                continue
            held = dag.separator(dag.mask([a]), dag.mask([b]), parents[a] | parents[b], observed)
            assert held is not None, "a pair that is not adjacent in a MAG is separable"
            claims.append(Claim(a, b, dag.names(held)))
        return tuple(claims)

    def adjustment_sets(self, cause: str, outcome: str, most: int = 100) -> list[frozenset[str]]:
        """Up to `most` minimal sets of observed variables that identify a total effect.

        An empty set means that nothing needs adjusting for, and an empty list that nothing would
        do.
        """
        self.m_separated(cause, outcome)
        found = minimal_adjustments(self._dag, cause, outcome, self._dag.mask(self._observed))
        return sorted(islice(found, whole("most", most)), key=lambda s: (len(s), sorted(s)))

    def markov_equivalent(self, other: CausalGraph | str) -> bool:
        """Whether two graphs imply the same independences among the same observed variables."""
        other = other if isinstance(other, CausalGraph) else CausalGraph(other)
        return (
            set(self._observed) == set(other._observed)
            and implies(self._dag, other._dag, self._observed)
            and implies(other._dag, self._dag, self._observed)
        )

    @property
    def text(self) -> str:
        """Model text for `Model`. A MAG gives that of the graph that it came from."""
        return str(self._spec)

    @property
    def notes(self) -> tuple[str, ...]:
        """Which latents can be ignored, and which arrows are not direct causes."""
        from bayes_psem.graph.observed import describe_unmeasured

        return tuple(describe_unmeasured(self)) if self.latents or self.selections else ()

    @classmethod
    def from_networkx(cls, source: Any, roots: str = "given") -> CausalGraph:
        """From a `DiGraph`, whose nodes may have the `role` that `to_networkx` gives them.

        With `roots="modelled"`, variables with no causes are independent, and that is tested.
        """
        return cls(exchange.from_networkx(source, choose("roots", roots, ("given", "modelled"))))

    @classmethod
    def from_dagitty(cls, text: str, roots: str = "given") -> CausalGraph:
        """From dagitty's `dag { ... }`. `roots` is as in `from_networkx`."""
        return cls(exchange.from_dagitty(text, choose("roots", roots, ("given", "modelled"))))

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        positions: Mapping[str, tuple[float, float]] | None = None,
        shade: bool = False,
    ) -> Any:
        """The diagram with no estimates. The arguments are those of `Fit.plot`."""
        from bayes_psem.figures import canvas, paths

        return canvas.finish(paths.graph_figure(self, labels, positions, shade), path)

    def to_networkx(self) -> Any:
        """A `DiGraph` of the arrows, with `bidirected` and `undirected` as graph attributes."""
        return exchange.to_networkx(self)

    def to_dagitty(self) -> str:
        """dagitty's text."""
        return exchange.to_dagitty(self)

    def to_dot(self) -> str:
        """Graphviz's text."""
        return exchange.to_dot(self)

    def __repr__(self) -> str:
        kinds = {"->": self.directed, "<->": self.bidirected, "--": self.undirected}
        edges = [f"{a} {mark} {b}" for mark, pairs in kinds.items() for a, b in pairs]
        return f"Graph({', '.join(edges or self.nodes)})"
