"""Changes to an equation that might mend it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from bayes_psem.assess.checks.finding import Change
from bayes_psem.families import FAMILIES
from bayes_psem.families.base import Family
from bayes_psem.spec import Equation, Formula
from bayes_psem.spec.expressions import MEANS, Expr, variable
from bayes_psem.spec.statements import Correlation, Declaration, Random, Term, names_in


def _formula(equation: Equation, **parts: object) -> Equation:
    return replace(equation, formula=replace(equation.formula, **parts))  # type: ignore[arg-type]


def to_family(name: str) -> Change:
    """Another family, with the link that the user chose if it has that too."""

    def change(equation: Equation) -> Equation:
        link = equation.family.link if equation.family else None
        link = link if link in FAMILIES[name].links else None
        return replace(equation, family=Declaration(equation.node, name, link))

    return change


def other_families(family: Family) -> tuple[Change, ...]:
    """Each of a family's alternatives whose likelihood can be compared with its own."""
    return tuple(
        to_family(name) for name in family.alternatives if FAMILIES[name].atoms == family.atoms
    )


def with_spread(parameter: str, terms: Sequence[Term]) -> Change:
    """More terms in the formula of a dispersion."""

    def change(equation: Equation) -> Equation:
        parts = dict(equation.parts)
        own = parts.get(parameter, Formula())
        parts[parameter] = replace(own, terms=tuple(dict.fromkeys((*own.terms, *terms))))
        return replace(equation, parts=tuple(parts.items()))

    return change


def curved(along: Expr, function: str, *arguments: Expr) -> Change:
    """A curve in place of the terms that have only one variable."""

    def change(equation: Equation) -> Equation:
        new, terms = (Expr("call", function, (along, *arguments)),), equation.formula.terms
        means = {node for node in along.walk() if node.calls(*MEANS)}

        def replaced(term: Term) -> bool:
            own = {node for x in term for node in x.walk() if node.calls(*MEANS)}
            return names_in(term) == along.names and own == means

        own = (new if replaced(term) else term for term in terms)
        return _formula(equation, terms=tuple(dict.fromkeys((*own, new))))

    return change


def squared(along: Expr) -> Change:
    """A square beside the terms, for a latent, which has no values to build a curve on."""
    square = Expr("call", "I", (Expr("operator", "**", (along, Expr("number", "2"))),))
    return lambda equation: _formula(equation, terms=(*equation.formula.terms, (square,)))


def without(name: str) -> Change:
    """No term, fixed or random, that has a variable."""

    def change(equation: Equation) -> Equation:
        def kept(terms: Sequence[Term]) -> tuple[Term, ...]:
            return tuple(term for term in terms if name not in names_in(term))

        random = (replace(r, terms=kept(r.terms)) for r in equation.formula.random)
        random = (r for r in random if r.intercept or r.terms)
        return _formula(equation, terms=kept(equation.formula.terms), random=tuple(random))

    return change


def with_random(factor: tuple[str, ...], slope: Expr | None = None) -> Change:
    """A random intercept over a grouping, and perhaps a slope."""

    def change(equation: Equation) -> Equation:
        random = list(equation.formula.random)
        k = next((k for k, r in enumerate(random) if set(r.factor) == set(factor)), len(random))
        own = random[k] if k < len(random) else Random(True, (), factor)
        random[k : k + 1] = [
            replace(own, terms=tuple(dict.fromkeys((*own.terms, (slope,))))) if slope else own
        ]
        return _formula(equation, random=tuple(random))

    return change


def with_level(name: str) -> Change:
    """A fixed effect for each level of a grouping, in place of its random intercept or trend."""

    def change(equation: Equation) -> Equation:
        random = (
            replace(r, intercept=False) if r.factor == (name,) else r
            for r in equation.formula.random
        )
        others = (term for term in equation.formula.terms if names_in(term) != (name,))
        terms = (*others, (Expr("call", "C", (variable(name),)),))
        return _formula(
            equation, terms=terms, random=tuple(r for r in random if r.intercept or r.terms)
        )

    return change


def with_correlation(correlation: Correlation) -> Change:
    """Correlated rows, unless the equation has them already."""
    return lambda equation: _formula(
        equation, correlation=equation.formula.correlation or correlation
    )
