"""Statements about what was not observed: `F =~ a + b`, `C <~ a + b` and `x: measured(sd=)`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

from bayes_psem.spec.derived import Lag
from bayes_psem.spec.expressions import MEANS, SMOOTHS, Expr, constant, variable
from bayes_psem.spec.lavaan import modifier_hint
from bayes_psem.spec.statements import Equation, Formula, Role, Spec, Tie
from bayes_psem.spec.tokens import Span, Spelled, quote

_FROM_DATA = (*SMOOTHS, "ns", "poly", "scale", "center", "C", "relevel")
"""The terms that are made from a variable's observed values."""
_NO_ERROR = Formula(False, offsets=(constant(-40),))
"""For a log standard deviation."""


@dataclass(frozen=True)
class Indicators:
    """`latent =~ a + b`. Each of `responses` is a variable, perhaps transformed."""

    latent: Expr
    responses: tuple[Expr, ...]

    def __str__(self) -> str:
        return f"{self.latent} =~ {' + '.join(map(str, self.responses))}"


@dataclass(frozen=True)
class KnownError:
    """`name: measured(sd=...)`."""

    name: str
    sd: Expr
    at: Span = field(default=Span(), compare=False, repr=False)

    def __str__(self) -> str:
        return f"{quote(self.name)}: measured(sd={self.sd})"


class Record(Spelled):
    """The name of a variable's column, once its own name stands for its true value."""

    __slots__ = ("variable",)
    variable: str

    def __new__(cls, variable: str) -> Record:
        record = super().__new__(cls, f"recorded({variable})")
        record.variable, record.spelling = variable, quote(str(record))
        return record

    def __reduce__(self) -> tuple[type[Record], tuple[str]]:
        return Record, (self.variable,)


def with_indicators(equations: dict[str, Equation], lines: Iterable[Indicators]) -> None:
    """Give each latent an equation, and put it first in those of its indicators."""
    for line in lines:
        name = line.latent.head
        own = equations.get(name) or Equation(name, line.latent)
        if own.role is Role.COMPOSITE:
            raise line.latent.at.error(f"'{name}' is a composite, so it has no indicators.")
        nodes = (response.names[0] for response in line.responses)
        indicators = tuple(dict.fromkeys((*own.indicators, *nodes)))
        equations[name] = replace(own, role=Role.LATENT, indicators=indicators)
        for response in line.responses:
            node = response.names[0]
            child = equations.get(node) or Equation(
                node, response, weights=own.weights, level=own.level
            )
            if child.role is Role.COMPOSITE:
                raise response.at.error(f"'{node}' is a composite, so it cannot be an indicator.")
            if response.kind != "name" and response != child.response:
                raise response.at.error(f"Elsewhere this is written {child.response}. Keep one.")
            terms = child.formula.terms
            if (line.latent,) not in terms:
                terms = ((line.latent,), *terms)
            equations[node] = replace(child, formula=replace(child.formula, terms=terms))


def with_errors(equations: dict[str, Equation], lines: Iterable[KnownError]) -> tuple[str, ...]:
    """Mark each variable as a true value, and return those that only now get an equation."""
    new = []
    for line in dict.fromkeys(lines):
        if line.name not in equations:
            if not any(line.name in e.predictors for e in equations.values()):
                raise line.at.error(f"'{line.name}' is in no equation.")
            new.append(line.name)
        own = equations.get(line.name) or Equation.without_causes(line.name)
        if own.role is Role.TRUE:
            raise line.at.error(f"This contradicts '{quote(own.node)}: measured(sd={own.error})'.")
        if own.role:
            raise line.at.error(f"'{line.name}' is not in the data, so it has no error of record.")
        equations[line.name] = replace(own, role=Role.TRUE, error=line.sd)
    return tuple(new)


def with_correlated_latents(equations: Sequence[Equation], ties: Sequence[Tie]) -> tuple[Tie, ...]:
    """The ties, and one for each pair of measured latents that have no causes."""
    free = [e.node for e in equations if e.role is Role.LATENT and not e.predictors]
    written = {tie.pair for tie in ties}
    return (*ties, *(Tie(a, b) for a, b in combinations(free, 2) if {a, b} not in written))


def check_family(equation: Equation) -> None:
    """Refuse a latent or a composite that is not simply normal."""
    if equation.unseen and (equation.family or equation.response.kind != "name"):
        raise equation.response.at.error(
            f"'{equation.node}' is not in the data, so it takes no family or transformation. Its "
            "indicators may."
        )


def check_roles(spec: Spec) -> None:
    """Refuse what has no meaning for a variable that was not observed."""
    for e in (e for e in spec.equations if e.role):
        error, what = e.response.at.error, f"'{e.node}' is {e.role.value if e.role else ''}"
        if e.trials or e.failures or e.known:
            raise error(f"{what}, so it takes no trials(), se(), precision() or cens().")
        check_family(e)
        if e.role is Role.LATENT and not (e.formula.intercept or e.formula.nonlinear):
            raise error(f"{what}, so its intercept is 0 already. Remove the '0 +'.")
        if e.role is Role.COMPOSITE and (e.parts or any(e.node in t.pair for t in spec.ties)):
            raise error(f"{what}, so it has no error, and takes no '~~' or further formula.")
        if e.node in (*spec.covariates, *spec.latents, *spec.selections):
            raise error(f"{what}, so it cannot also be a covariate, latent or selection.")
    for e in spec.equations:
        check_terms(e, spec)
    for lag in (lag for lag in spec.lags if lag.variable in spec.hidden):
        raise spec.place_of(lag).error(
            f"'{lag.variable}' is not observed, so it has no earlier values to look up."
        )


def check_terms(equation: Equation, spec: Spec) -> None:
    """Refuse an equation that needs a hidden variable's observed values."""
    for node in (node for expr in equation.terms() for node in expr.walk()):
        names = [n for n in node.names if n in spec.hidden and not isinstance(n, Lag)]
        unscaled = [name for name in names if name in spec.unseen]
        if (node.calls(*MEANS) and names) or (node.calls(*_FROM_DATA) and unscaled):
            name = (unscaled or names)[0]
            raise node.at.error(
                f"{node.head}() needs the observed values of '{name}', and there are none. For a "
                f"curve, write {quote(name)} + I({quote(name)}^2)."
            )
    for name in (*equation.grouping, *equation.units, *equation.places):
        if name in spec.hidden:
            raise spec.place_of(name).error(f"'{name}' is not observed, so it cannot place rows.")


def as_fitted(spec: Spec) -> Spec:
    """With no error in each composite, and an equation for each record of a true value."""
    changed = []
    for e in spec.equations:
        if e.role is Role.COMPOSITE:
            changed.append(replace(e, parts=(("sigma", _NO_ERROR),)))
        elif e.error:
            name, spread = (
                Record(e.node),
                Formula(False, offsets=(Expr("call", "log", (e.error,)),)),
            )
            formula = Formula(False, offsets=(variable(e.node),))
            own = Equation(name, variable(name), formula, weights=e.weights, level=e.level)
            changed.append(replace(own, parts=(("sigma", spread),), role=Role.RECORD))
    return spec.replacing(changed) if changed else spec


def label_hint(spec: Spec, name: str) -> str:
    """For a name that is no column, if it is crossed with another as lavaan writes a label."""
    for e in spec.equations:
        for first, *rest in (term for term in e.formula.terms if len(term) == 2):
            if first == variable(name) and {(first,), (*rest,)} <= {*e.formula.terms}:
                return modifier_hint(name, f"{e.node} ~ {rest[0].label}")
    return ""


def measurement_notes(spec: Spec) -> list[str]:
    """What sets the scale of each latent and composite, and what goes untested."""
    scales = {e.node: e.indicators[0] for e in spec.equations if e.indicators}
    scales |= {e.node: e.predictors[0] for e in spec.equations if e.role is Role.COMPOSITE}
    units = ", ".join(f"'{node}' in those of '{first}'" for node, first in scales.items())
    notes = [
        f"A first loading or weight is 1, which sets the units: {units}. Each counts from its mean."
    ] * bool(scales)
    if any(e.indicators for e in spec.equations):
        notes.append("The m-sep test makes no claim about an indicator.")
    return notes


def with_shared_rows(equations: dict[str, Equation]) -> None:
    """Give a latent's or composite's equation the weights and level of the equations that use it.

    Neither has rows of its own to say those of.
    """
    for _ in [e for e in equations.values() if e.unseen]:
        for e in list(equations.values()):
            users = (other for other in equations.values() if e.node in other.predictors)
            if e.unseen and not (e.weights or e.level) and (first := next(users, None)):
                equations[e.node] = replace(e, weights=first.weights, level=first.level)
