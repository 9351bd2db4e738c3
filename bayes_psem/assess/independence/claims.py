"""The claims of an m-sep test: which are made, which way round, and what a test of one gives."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from bayes_psem.assess.independence.claim_correlation import ClaimResiduals
from bayes_psem.compiler.problem import Problem
from bayes_psem.errors import SpecError, suggest
from bayes_psem.graph.causal import CausalGraph, Claim
from bayes_psem.spec import Spec

Direction = tuple[str, str]
"""The response, and the variable that is tested in its equation."""

Pair = str | Claim | Iterable[str]
"""How a user names a claim or a direction: as text, a claim itself or two names."""

Pairs = Pair | Iterable[Pair] | None


@dataclass(frozen=True)
class PlannedClaim:
    """One claim in one group. It has no directions if the user dropped it or supplied its p."""

    group: str | None
    claim: Claim
    directions: tuple[Direction, ...]
    supplied: float | None = None


@dataclass(frozen=True)
class ClaimTest:
    """One test of `tested` in the equation of `response`. A failure has only its `note`."""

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
    note: str = ""
    scores: ClaimResiduals | None = None

    @property
    def failed(self) -> bool:
        """Whether there was something to test, and it could not be."""
        return bool(np.isnan(self.log_p) and self.df_test != 0)


def directions(graph: CausalGraph, spec: Spec, claim: Claim) -> tuple[Direction, ...]:
    """The exact directions, or every possible one if none is exact.

    A direction is exact when the response's parents alone separate it from all that is added, so
    that its own equation is right under the claim.
    """
    possible = [(y, x) for y, x in ((claim.b, claim.a), (claim.a, claim.b)) if y in graph.modelled]
    if len(possible) == 1:
        return tuple(possible)
    exact = [
        (y, x)
        for y, x in possible
        if graph.m_separated(y, {x, *claim.given} - set(spec.parents(y)), spec.parents(y))
    ]
    return tuple(exact or possible)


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
    problem: Problem,
    graphs: Mapping[str | None, CausalGraph],
    direction: Pairs,
    drop: Pairs,
    p_values: Mapping[Pair, float] | None,
) -> list[PlannedClaim]:
    """Every group's claims, with the user's choices applied."""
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
            ways = (chosen[pair],) if pair in chosen else directions(graph, spec, claim)
            skipped = pair in dropped or pair in supplied
            planned.append(PlannedClaim(group, claim, () if skipped else ways, supplied.get(pair)))
    return planned
