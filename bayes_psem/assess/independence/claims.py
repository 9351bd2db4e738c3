"""The claims of an m-sep test: which are made, which way round, and what a test of one gives."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import permutations

import numpy as np

from bayes_psem.assess.independence.claim_correlation import ClaimResiduals
from bayes_psem.compiler.margins import family_of
from bayes_psem.compiler.problem import Problem
from bayes_psem.errors import SpecError, suggest
from bayes_psem.graph.causal import CausalGraph, Claim
from bayes_psem.spec import Equation, Formula, Spec

Direction = tuple[str, str]
"""The response, and the variable that is tested in its equation."""

Pair = str | Claim | Iterable[str]
"""How a user names a claim or a direction: as text, a claim itself or two names."""

Pairs = Pair | Iterable[Pair] | None


@dataclass(frozen=True)
class Choices:
    """The options of `Model.msep` that say how claims are tested."""

    test: str = "wald"
    direction: Pairs = None
    drop: Pairs = ()
    p_values: Mapping[Pair, float] | None = None


class Route(Enum):
    """How one direction of a claim is fitted."""

    OWN = auto()
    """The response's own equation, with the conditioning variables. It is right under the claim."""
    JOINT = auto()
    """The response's own equation, fitted with the earlier members of its district."""
    INHERITED = auto()
    """As `OWN`, with the terms through which the added variables depend on their parents."""
    FREED = auto()
    """The whole district with one more path, because the claim involves hidden values."""


@dataclass(frozen=True)
class PlannedClaim:
    """One claim in one group. It has no directions if the user dropped it or supplied its p."""

    group: str | None
    claim: Claim
    directions: tuple[Direction, ...]
    supplied: float | None = None
    joint: bool = False


@dataclass(frozen=True)
class ClaimTest:
    """One test of `tested` in the equation of `response`. A failure has only its `note`.

    `df_adjusted` and `log_p_adjusted` are those that hold in a small sample. `df_left` is the same
    df, but the rows' own where the test needs none.
    """

    response: str
    tested: str
    regression: str
    test: str = ""
    n: float = np.nan
    estimate: float = np.nan
    se: float = np.nan
    statistic: float = np.nan
    df_test: float = np.nan
    df: float = np.nan
    log_p: float = np.nan
    df_adjusted: float = np.nan
    log_p_adjusted: float = np.nan
    df_left: float = np.nan
    note: str = ""
    scores: ClaimResiduals | None = None

    def exactly(self, df: float, log_p: float) -> ClaimTest:
        """With a result that needs no correction."""
        return replace(self, df=df, df_adjusted=df, df_left=df, log_p=log_p, log_p_adjusted=log_p)

    @property
    def failed(self) -> bool:
        """Whether there was something to test, and it could not be."""
        return bool(np.isnan(self.log_p) and self.df_test != 0)


def _is_exact(graph: CausalGraph, spec: Spec, way: Direction, given: frozenset[str]) -> bool:
    """Whether the response's parents alone separate it from all that is added."""
    parents = spec.parents(way[0])
    return graph.m_separated(way[0], {way[1], *given} - set(parents), parents)


def _are_linear(spec: Spec, way: Direction, given: frozenset[str]) -> bool:
    """Whether a claim's variables and their causes are jointly normal, so any regression holds.

    They may have the random effects that the response has.
    """
    nodes, random = spec.ancestors([*way, *given]), spec.equation_of[way[0]].formula.random
    for e in (spec.equation_of[node] for node in nodes if node in spec.equation_of):
        (family, link), own = family_of(e), e.formula
        terms = tuple(
            term for term in own.terms if term in {(spec.as_predictor(n),) for n in e.predictors}
        )
        shared = tuple(r for r in own.random if r in random and not r.terms)
        formula = Formula(terms=terms, random=shared, added=own.added)
        plain = Equation(e.node, e.response, formula, weights=e.weights, family=e.family)
        if not (e == plain and family.normal and family.shifts and link.name == "identity"):
            return False
    return all(tie.copula == "gaussian" for tie in spec.ties if tie.pair <= set(nodes))


def route(graph: CausalGraph, spec: Spec, way: Direction, given: frozenset[str]) -> Route:
    """The simplest fit for one direction that holds under the model.

    An arrow from the tested variable gives a model that contains the true one, unless it would
    close a loop, or selection distorts every equation.
    """
    if _is_exact(graph, spec, way, given) or _are_linear(spec, way, given):
        return Route.OWN
    backwards = way[0] in spec.ancestors([way[1]])
    return Route.INHERITED if backwards or graph.selections else Route.JOINT


def directions(graph: CausalGraph, spec: Spec, claim: Claim) -> tuple[Direction, ...]:
    """The exact directions. If there are none, those that still hold, or else all."""
    possible = [(y, x) for y, x in ((claim.b, claim.a), (claim.a, claim.b)) if y in graph.modelled]
    if len(possible) == 1:
        return tuple(possible)
    if exact := [way for way in possible if _is_exact(graph, spec, way, claim.given)]:
        return tuple(exact)
    sound = [way for way in possible if route(graph, spec, way, claim.given) is not Route.INHERITED]
    return tuple(sound or possible)


def _is_joint(problem: Problem, spec: Spec, claim: Claim) -> bool:
    """Whether a claim's variables, or what their equations read, are hidden in any row."""
    own = (spec.equation_of[node] for node in (claim.a, claim.b) if node in spec.equation_of)
    names = {claim.a, claim.b, *claim.given, *(name for e in own for name in e.needs)}
    return not names.isdisjoint(problem.hidden)


def _pair(entry: object, marks: tuple[str, ...], option: str, claims: list[Claim]) -> Direction:
    """Two names, from a tuple or from text such as 'a <- b'."""
    if isinstance(entry, Claim):
        names = [entry.a, entry.b]
    elif isinstance(entry, str):
        mark = next((mark for mark in marks if mark in entry), marks[0])
        names = [name.strip().strip("`") for name in entry.split(mark, 1)]
        names = names[::-1] if mark == "->" else names
    else:
        names = list(entry) if isinstance(entry, Iterable) else []
    if len(names) != 2:
        raise SpecError(f"{option}: expected 'a {marks[0]} b' or a pair of names, not {entry!r}.")
    if not any({claim.a, claim.b} == set(names) for claim in claims):
        written = [f"{a} {marks[0]} {b}" for c in claims for a, b in ((c.a, c.b), (c.b, c.a))]
        asked = f"{names[0]} {marks[0]} {names[1]}"
        raise SpecError(f"{option}: there is no claim '{asked}'. {suggest(asked, written)}")
    return names[0], names[1]


def _entries(option: str, value: Pairs) -> list[Pair]:
    if isinstance(value, str | Claim):
        return [value]
    if not isinstance(value or (), Iterable):
        raise SpecError(f"{option} must be a list, not {value!r}.")
    return list(value or ())


def plan(
    problem: Problem, graphs: Mapping[str | None, CausalGraph], options: Choices
) -> list[PlannedClaim]:
    """Every group's claims, with the user's choices applied."""
    direction, drop, p_values = options.direction, options.drop, options.p_values
    claims = [claim for graph in graphs.values() for claim in graph.basis_set()]
    choices = [] if direction == "conserve" else _entries("direction", direction)
    chosen = {
        frozenset(d): d for d in (_pair(e, ("<-", "->"), "direction", claims) for e in choices)
    }
    dropped = {frozenset(_pair(e, ("_||_",), "drop", claims)) for e in _entries("drop", drop)}
    if not isinstance(p_values or {}, Mapping):
        raise SpecError("p_values maps claims to p-values, as in {('a', 'b'): 0.3}.")
    supplied = {}
    for entry, p in (p_values or {}).items():
        if not isinstance(p, int | float) or not 0 < p <= 1:
            raise SpecError(f"p_values: {p!r} is not a p-value above 0 and at most 1.")
        supplied[frozenset(_pair(entry, ("_||_",), "p_values", claims))] = float(p)
    planned = []
    for group, graph in graphs.items():
        for claim in graph.basis_set():
            pair = frozenset((claim.a, claim.b))
            if pair in chosen and chosen[pair][0] not in graph.modelled:
                raise SpecError(f"direction: '{chosen[pair][0]}' has no equation to test in.")
            spec = problem.specs[group]
            ways, joint = directions(graph, spec, claim), _is_joint(problem, spec, claim)
            if joint:
                forwards = [(y, x) for y, x in permutations(pair) if y not in spec.ancestors([x])]
                possible = sorted(way for way in forwards if way[0] in graph.modelled)
                ways = tuple(way for way in ways if way in possible) or tuple(possible)
            ways = (chosen[pair],) if pair in chosen else ways
            skipped = pair in dropped or pair in supplied
            ways = () if skipped else ways
            planned.append(PlannedClaim(group, claim, ways, supplied.get(pair), joint))
    return planned
