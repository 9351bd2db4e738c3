"""`CausalGraph`: a model's variables and edges, and the independences that they imply."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice

from bayes_psem.errors import SpecError, suggest, whole
from bayes_psem.graph import exchange
from bayes_psem.graph.adjustment import minimal_adjustments
from bayes_psem.graph.dag import Dag, causal_order, components
from bayes_psem.graph.mag import Edges, Pair, implies, latent_projection, maximal_ancestral
from bayes_psem.graph.observed import describe_unmeasured
from bayes_psem.spec import Spec, parse


@dataclass(frozen=True)
class Claim:
    """A claim that two variables are independent once some others are held constant.

    `Graph.basis_set` returns these. As text, one reads ``a _||_ b | given``.

    Attributes
    ----------
    a, b : str
        The two variables. `b` is never a cause of `a`.
    given : frozenset of str
        The variables that are held constant. There may be none.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> bp.Graph("cover ~ fire; rich ~ cover").basis_set()
    [Claim(a='fire', b='rich', given=frozenset({'cover'}))]
    """

    a: str
    b: str
    given: frozenset[str]

    def __str__(self) -> str:
        return f"{self.a} _||_ {self.b}" + " | " * bool(self.given) + ", ".join(sorted(self.given))


class CausalGraph:
    """The graph of a model text, as a plain value.

    `observed` holds the measured variables in causal order, and the other tuples are those that
    users see on a `Graph`, except `exogenous`: the given variables, and those that only a `~~` made
    modelled. `dag` stands an unnamed common cause behind each free association, so that
    m-separation here is d-separation there.
    """

    def __init__(self, text: str | Spec) -> None:
        spec = text if isinstance(text, Spec) else parse(text)
        self.nodes = causal_order({node: spec.parents(node) for node in spec.nodes})
        self.latents, self.selections = spec.latents, spec.selections
        self.observed = tuple(n for n in self.nodes if n not in spec.latents + spec.selections)
        self.modelled = tuple(node for node in self.observed if node in spec.equation_of)
        self.given = tuple(node for node in self.observed if node not in spec.equation_of)
        self.exogenous = tuple(n for n in self.observed if n in self.given or n in spec.promoted)
        self.directed = tuple((p, node) for node in self.nodes for p in spec.parents(node))
        self.bidirected = tuple((tie.a, tie.b) for tie in spec.ties)
        self.undirected: tuple[Pair, ...] = ()
        self.spec = spec
        self.dag = self._generating_dag(join_given=True)

    def _generating_dag(self, join_given: bool) -> Dag:
        """The graph with an unnamed common cause for each kind of free association."""
        spec = self.spec
        parents: dict[Hashable, list[Hashable]] = {n: [*spec.parents(n)] for n in spec.nodes}
        joined = [*(tie.pair for tie in spec.ties), *spec.shared_effects]
        for hidden, members in enumerate([*joined, self.exogenous] if join_given else joined):
            for node in members:
                parents[node].append(hidden)
        return Dag(parents, spec.selections)

    @cached_property
    def projection(self) -> Edges:
        """The edges among the observed variables that paths through latents make."""
        return latent_projection(self.spec, self.observed)

    @cached_property
    def mag(self) -> Edges:
        """The edges of the maximal ancestral graph, less free associations among the exogenous.

        Those matter to the other edges only if one end has a `~~`, and so can be a collider.
        """
        dag = self._generating_dag(join_given=self.exogenous != self.given)
        edges, free = maximal_ancestral(dag, self.observed, self.projection), set(self.exogenous)
        written = set(self.projection.bidirected)
        kept = (pair for pair in edges.bidirected if pair in written or not free.issuperset(pair))
        return edges._replace(bidirected=tuple(kept))

    @property
    def districts(self) -> tuple[frozenset[str], ...]:
        """The sets of modelled variables whose errors or random effects are dependent."""
        ties = self.projection.bidirected if self.latents else self.bidirected
        links = [*ties, *self.undirected, *self.spec.shared_effects]
        return tuple(map(frozenset, components(self.modelled, links)))

    def to_mag(self) -> CausalGraph:
        """The maximal ancestral graph: the observed variables, with the same independences."""
        mag = copy.copy(self)
        mag.nodes, mag.latents, mag.selections = self.observed, (), ()
        mag.directed, mag.bidirected, mag.undirected = self.mag
        return mag

    def _mask(self, names: str | Iterable[str]) -> int:
        names = [names] if isinstance(names, str) or not isinstance(names, Iterable) else [*names]
        for name in names:
            if name not in self.nodes:
                raise SpecError(f"No variable '{name}'. {suggest(str(name), self.nodes)}")
        return self.dag.mask(names)

    def m_separated(
        self, a: str | Iterable[str], b: str | Iterable[str], given: str | Iterable[str] = ()
    ) -> bool:
        """Whether the graph implies that `a` and `b` are independent given `given`."""
        first, second, held = self._mask(a), self._mask(b), self._mask(given)
        if first & second or (first | second) & (held | self.dag.selected):
            raise SpecError("The two variables must differ, and cannot also be conditioned on.")
        return self.dag.separated(first, second, held)

    def basis_set(self) -> list[Claim]:
        """One claim for each pair that some observed variables separate, indicators aside."""
        return list(self._claims)

    @cached_property
    def _claims(self) -> tuple[Claim, ...]:
        dag, given = self.dag, set(self.exogenous)
        adjacent = {frozenset(pair) for edges in self.mag for pair in edges}
        parents = dict.fromkeys(self.observed, 0)
        for cause, effect in self.mag.directed:
            parents[effect] |= dag.mask([cause])
        observed, claims = dag.mask(self.observed), []
        for a, b in combinations(self.observed, 2):
            if frozenset((a, b)) in adjacent or {a, b} <= given or {a, b} & self.spec.outside_paths:
                continue
            held = dag.separator(dag.mask([a]), dag.mask([b]), parents[a] | parents[b], observed)
            assert held is not None, "a pair that is not adjacent in a MAG is separable"
            claims.append(Claim(a, b, dag.names(held)))
        return tuple(claims)

    def adjustment_sets(self, cause: str, outcome: str, most: int = 100) -> list[frozenset[str]]:
        """Up to `most` minimal sets of observed variables that identify a total effect."""
        self.m_separated(cause, outcome)
        found = minimal_adjustments(self.dag, cause, outcome, self.dag.mask(self.observed))
        return sorted(islice(found, whole("most", most)), key=lambda s: (len(s), sorted(s)))

    def markov_equivalent(self, other: CausalGraph) -> bool:
        """Whether two graphs imply the same independences among the same observed variables."""
        return (
            set(self.observed) == set(other.observed)
            and implies(self.dag, other.dag, self.observed)
            and implies(other.dag, self.dag, self.observed)
        )

    @property
    def text(self) -> str:
        """Model text for `Model`. A MAG gives that of the graph that it came from."""
        return str(self.spec)

    @property
    def notes(self) -> tuple[str, ...]:
        """Which latents can be ignored, and which arrows are not direct causes."""
        return tuple(describe_unmeasured(self)) if self.latents or self.selections else ()

    def to_dagitty(self) -> str:
        """dagitty's text."""
        return exchange.to_dagitty(self)

    def to_dot(self) -> str:
        """Graphviz's text."""
        return exchange.to_dot(self)
