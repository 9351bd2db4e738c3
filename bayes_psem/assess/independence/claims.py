"""Plan the m-sep test: which claims are made, and which way round each is tested."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from bayes_psem.compiler.problem import Problem
from bayes_psem.errors import SpecError, suggest
from bayes_psem.graph.causal import CausalGraph, Claim
from bayes_psem.spec import Spec

Direction = tuple[str, str]
"""The response, and the variable that is tested in its equation."""


@dataclass(frozen=True)
class Planned:
    """One claim in one group. It has no directions if the user dropped it or supplied its p."""

    group: str | None
    claim: Claim
    directions: tuple[Direction, ...]
    supplied: float | None = None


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


def _pair(entry: Any, marks: tuple[str, ...], option: str, claims: list[Claim]) -> tuple[str, str]:
    """Two names, from a tuple or from text such as 'a <- b'."""
    names = entry
    if isinstance(entry, Claim):
        names = entry.a, entry.b
    elif isinstance(entry, str):
        mark = next((mark for mark in marks if mark in entry), marks[0])
        names = [name.strip().strip("`") for name in entry.split(mark, 1)][
            :: -1 if mark == "->" else 1
        ]
    names = list(names) if isinstance(names, Iterable) else []
    if len(names) != 2:
        raise SpecError(f"{option}: expected 'a {marks[0]} b' or a pair of names, not {entry!r}.")
    if not any({claim.a, claim.b} == set(names) for claim in claims):
        written = [f"{a} {marks[0]} {b}" for c in claims for a, b in ((c.a, c.b), (c.b, c.a))]
        asked = f"{names[0]} {marks[0]} {names[1]}"
        raise SpecError(f"{option}: there is no claim '{asked}'. {suggest(asked, written)}")
    return names[0], names[1]


def _entries(option: str, value: Any) -> list[Any]:
    if isinstance(value, str | Claim):
        return [value]
    if not isinstance(value or (), Iterable):
        raise SpecError(f"{option} must be a list, not {value!r}.")
    return list(value or ())


def plan(
    problem: Problem,
    graphs: Mapping[str | None, CausalGraph],
    direction: Any,
    drop: Any,
    p_values: Mapping[Any, float] | None,
) -> list[Planned]:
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
            ways = (
                (chosen[pair],)
                if pair in chosen
                else directions(graph, problem.specs[group], claim)
            )
            skipped = pair in dropped or pair in supplied
            planned.append(Planned(group, claim, () if skipped else ways, supplied.get(pair)))
    return planned
