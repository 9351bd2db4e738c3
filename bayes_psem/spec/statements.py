"""What a model says, as frozen values that print back to model text."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property

from bayes_psem.spec.correlations import NOTATIONS
from bayes_psem.spec.derived import Clock, Factor, Lag, factor_of, means_in, own_names, written
from bayes_psem.spec.expressions import Expr, number_text, variable
from bayes_psem.spec.tokens import Span, quote

Term = tuple[Expr, ...]
"""A product of expressions: one for a main effect, more for an interaction."""


def names_in(expressions: Iterable[Expr]) -> tuple[str, ...]:
    """The names in the expressions, each once, in order."""
    return tuple(dict.fromkeys(name for expr in expressions for name in expr.names))


def _terms(terms: Iterable[Term]) -> list[str]:
    return [":".join(map(str, term)) for term in terms]


@dataclass(frozen=True)
class Random:
    """Effects that vary over the levels of one grouping factor, which may cross columns."""

    intercept: bool
    terms: tuple[Term, ...]
    factor: tuple[str, ...]
    correlated: bool = True
    shared_id: str | None = None
    at: Span = field(default=Span(), compare=False, repr=False)

    def __str__(self) -> str:
        bar = f"| {quote(self.shared_id)} |" if self.shared_id else "|" * (2 - self.correlated)
        effects = " + ".join(["1" if self.intercept else "0", *_terms(self.terms)])
        return f"({effects} {bar} {':'.join(map(quote, self.factor))})"


@dataclass(frozen=True)
class Nonlinear:
    """`nl(...)`: an expression, and its parameters with their optional starting values."""

    expr: Expr
    starts: tuple[tuple[str, float | None], ...]

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that are estimated."""
        return tuple(name for name, _ in self.starts)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names that are read from the data."""
        return tuple(name for name in self.expr.names if name not in self.parameters)

    def __str__(self) -> str:
        starts = [f"{quote(k)}={number_text(v)}" for k, v in self.starts if v is not None]
        return f"nl({', '.join([str(self.expr), *starts])})"


@dataclass(frozen=True)
class Correlation:
    """A correlation among rows, such as `ar1(time | unit)`. `settings` omits the defaults."""

    kind: str
    variables: tuple[str, ...]
    unit: tuple[str, ...] = ()
    at: Span = field(default=Span(), compare=False, repr=False)
    settings: tuple[tuple[str, str], ...] = ()

    def setting(self, name: str) -> str:
        """A keyword's value, or its default. It is empty for a keyword of another kind."""
        return dict(self.settings).get(name, NOTATIONS[self.kind].settings.get(name, ("",))[0])

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that place a row."""
        return (*self.unit, *self.variables)

    @property
    def holds(self) -> str:
        """What its variables hold, as in `Notation`."""
        return NOTATIONS[self.kind].holds

    def __str__(self) -> str:
        unit = f" | {':'.join(map(quote, self.unit))}" if self.unit else ""
        settings = "".join(f", {name}={value}" for name, value in self.settings)
        return f"{self.kind}({', '.join(map(quote, self.variables))}{unit}{settings})"


@dataclass(frozen=True)
class Formula:
    """The right-hand side of an equation.

    `added` holds variables that a test put in. Where they repeat what is already there, their
    columns are dropped; the user's own terms never are.
    """

    intercept: bool = True
    terms: tuple[Term, ...] = ()
    offsets: tuple[Expr, ...] = ()
    random: tuple[Random, ...] = ()
    nonlinear: Nonlinear | None = None
    added: tuple[Expr, ...] = ()
    correlation: Correlation | None = None

    def factors(self) -> Iterator[Expr]:
        """Every expression that is part of a fixed or random term."""
        for terms in (self.terms, *(random.terms for random in self.random)):
            for term in terms:
                yield from term
        yield from self.added

    @property
    def predictors(self) -> tuple[str, ...]:
        """The variables that this formula makes causes."""
        inside = self.nonlinear.variables if self.nonlinear else ()
        return tuple(dict.fromkeys((*inside, *names_in(self.factors()))))

    def __str__(self) -> str:
        parts = [*_terms(self.terms), *map(str, self.added)]
        parts += [f"offset({offset})" for offset in self.offsets]
        parts += map(str, filter(None, (*self.random, self.correlation)))
        if self.nonlinear:
            return " + ".join([str(self.nonlinear), *["1"] * self.intercept, *parts])
        return " + ".join((parts or ["1"]) if self.intercept else ["0", *parts])


@dataclass(frozen=True)
class Declaration:
    """`name: word`, or `name: word(link=...)`."""

    name: str
    word: str
    link: str | None = None
    at: Span = field(default=Span(), compare=False, repr=False)

    def __str__(self) -> str:
        link = f"(link={quote(self.link)})" if self.link else ""
        return f"{quote(self.name)}: {quote(self.word)}{link}"


class Role(Enum):
    """What a modelled variable is, if it is not simply a column."""

    LATENT = "a measured latent"
    COMPOSITE = "a composite"
    TRUE = "measured with error"
    RECORD = "the record of a true value"


@dataclass(frozen=True)
class Equation:
    """All that is said about one modelled variable.

    `known` holds what else is known of each row: its `precision`, `se` or `cens`. With a
    `level`, it has one row for each unit of that. A latent has `indicators`, of which the first
    sets its scale. A true value has the standard deviation of its record's `error`.
    """

    node: str
    response: Expr
    formula: Formula = Formula()
    trials: Expr | None = None
    failures: Expr | None = None
    weights: Expr | None = None
    parts: tuple[tuple[str, Formula], ...] = ()
    family: Declaration | None = None
    known: tuple[tuple[str, Expr], ...] = ()
    level: Factor = ()
    role: Role | None = None
    indicators: tuple[str, ...] = ()
    error: Expr | None = None

    @classmethod
    def without_causes(cls, node: str) -> Equation:
        """`node ~ 1`."""
        return cls(node, variable(node))

    @property
    def unseen(self) -> bool:
        """Whether the data have no column of its name."""
        return self.role in (Role.LATENT, Role.COMPOSITE)

    @property
    def formulas(self) -> tuple[Formula, ...]:
        """The main formula, then those of further parameters."""
        return (self.formula, *(formula for _, formula in self.parts))

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        """Its parents and covariates."""
        return tuple(dict.fromkeys(name for f in self.formulas for name in f.predictors))

    @cached_property
    def exposures(self) -> tuple[str, ...]:
        """The other variables in its trials and offsets, which act on it with no coefficient."""
        offsets = (offset for formula in self.formulas for offset in formula.offsets)
        names = names_in((*filter(None, (self.trials, self.failures)), *offsets))
        return tuple(name for name in names if name != self.node)

    @property
    def grouping(self) -> tuple[str, ...]:
        """The columns that only tell its groups, units or species apart."""
        found = [name for f in self.formulas for r in f.random for name in r.factor]
        if own := self.formula.correlation:
            found += own.variables if own.holds == "labels" else own.unit
        return tuple(found)

    @property
    def places(self) -> tuple[str, ...]:
        """The columns that say which of its rows are correlated."""
        return self.formula.correlation.columns if self.formula.correlation else ()

    def expressions(self) -> Iterator[Expr]:
        """Every expression that is evaluated on the data alone."""
        yield from filter(None, (self.response, self.trials, self.failures, self.weights))
        yield from filter(None, [self.error])
        yield from dict(self.known).values()
        for formula in self.formulas:
            yield from formula.factors()
            yield from formula.offsets

    def terms(self) -> Iterator[Expr]:
        """The same, with the expression of any `nl()`."""
        yield from self.expressions()
        yield from (formula.nonlinear.expr for formula in self.formulas if formula.nonlinear)

    @cached_property
    def means(self) -> tuple[Expr, ...]:
        """The `between` of each mean that it reads."""
        return tuple(dict.fromkeys(means_in(self.terms())))

    @property
    def units(self) -> tuple[str, ...]:
        """The columns that name its level's units, and those of its means."""
        return (*self.level, *(name for mean in self.means for name in factor_of(mean)))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Every column that it reads."""
        names = (*names_in(self.expressions()), *self.predictors, *self.grouping, *self.places)
        return tuple(dict.fromkeys((*names, *self.units)))

    @cached_property
    def needs(self) -> tuple[str, ...]:
        """The same, less those that it reads only as a mean over other rows."""
        if not self.means:
            return self.columns
        own = {*(name for x in self.terms() for name in own_names(x)), *self.grouping, *self.places}
        return tuple(name for name in self.columns if name in own or name in self.level)

    def adding(self, extra: Iterable[Expr]) -> Equation:
        """The same equation with more variables in its main formula."""
        added = (*self.formula.added, *extra)
        return replace(self, formula=replace(self.formula, added=added))

    @property
    def main_line(self) -> str:
        """The equation without its family and further formulas."""
        left = f"cbind({self.response}, {self.failures})" if self.failures else str(self.response)
        extras = {"trials": self.trials, "weights": self.weights, **dict(self.known)}
        calls = [f"level({written(self.level)})"] * bool(self.level)
        if calls := calls + [f"{word}({expr})" for word, expr in extras.items() if expr]:
            left += " | " + " + ".join(calls)
        if self.role is Role.COMPOSITE:
            return f"{self.response} <~ {self.formula}"
        return f"{left} ~ {self.formula}"

    @property
    def declarations(self) -> list[str]:
        """The lines that give its family, its indicators and its error."""
        found = [str(self.family)] if self.family else []
        if self.indicators:
            found.append(f"{quote(self.node)} =~ {' + '.join(map(quote, self.indicators))}")
        return found + [f"{quote(self.node)}: measured(sd={self.error})"] * bool(self.error)

    def __str__(self) -> str:
        lines = [f"{quote(self.node)}[{quote(name)}] ~ {formula}" for name, formula in self.parts]
        return "\n".join([self.main_line, *lines, *self.declarations])


@dataclass(frozen=True)
class Tie:
    """`a ~~ b`: dependent errors. `added` marks one that a test put in."""

    a: str
    b: str
    copula: str = "gaussian"
    rotation: int = 0
    at: Span = field(default=Span(), compare=False, repr=False)
    added: bool = False

    @property
    def pair(self) -> frozenset[str]:
        """The two variables, in no order."""
        return frozenset((self.a, self.b))

    @property
    def label(self) -> str:
        """The label of its parameter."""
        return f"{self.a} ~~ {self.b}"

    @property
    def copula_text(self) -> str:
        """The copula as model text names it."""
        return self.copula + (f"(rotation={self.rotation})" if self.rotation else "")

    def __str__(self) -> str:
        copula = "" if self.copula_text == "gaussian" else f": {self.copula_text}"
        return f"{quote(self.a)} ~~ {quote(self.b)}{copula}"


@dataclass(frozen=True)
class Spec:
    """A whole model.

    `promoted` lists variables that a `~~` alone made modelled. Like the given ones they have no
    causes, and may be associated with those in any way. `isolated` lists given variables that only
    another group's model mentions.
    """

    equations: tuple[Equation, ...]
    ties: tuple[Tie, ...] = ()
    latents: tuple[str, ...] = ()
    selections: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    promoted: tuple[str, ...] = field(default=(), compare=False)
    isolated: tuple[str, ...] = ()
    clock: Clock | None = None

    @cached_property
    def equation_of(self) -> dict[str, Equation]:
        """The equations by their responses' names."""
        return {equation.node: equation for equation in self.equations}

    def parents(self, node: str) -> tuple[str, ...]:
        """The nodes in a variable's terms, and the modelled ones in its trials and offsets."""
        return self._parents.get(node, ())

    def ancestors(self, nodes: Iterable[str]) -> list[str]:
        """Some variables and all their causes."""
        found = list(dict.fromkeys(nodes))
        for node in found:
            found += [parent for parent in self.parents(node) if parent not in found]
        return found

    @cached_property
    def _parents(self) -> dict[str, tuple[str, ...]]:
        found = {}
        for e in self.equations:
            written = replace(e.formula, added=()) if e.node in self.promoted else e.formula
            names = (n for f in (written, *e.formulas[1:]) for n in f.predictors)
            found[e.node] = tuple(dict.fromkeys(n for n in names if n not in self.covariates))
        for e in self.equations:
            for name in (n for n in e.exposures if n in found and n not in found[e.node]):
                above = [name]
                for node in above:
                    above += [p for p in found.get(node, ()) if p not in above]
                # Each equation of such a loop can still be fitted, though none can be simulated.
                found[e.node] += () if e.node in above else (name,)
        return found

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        """Every node, in order of first mention with causes before their effect."""
        names = [name for e in self.equations for name in (*self.parents(e.node), e.node)]
        names += [name for tie in self.ties for name in (tie.a, tie.b)]
        return tuple(dict.fromkeys([*names, *self.isolated]))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Every column that the model reads."""
        names = [*self.nodes, *(name for e in self.equations for name in e.columns)]
        names += self.clock.columns if self.clock else ()
        absent = {*self.latents, *self.selections, *self.unseen}
        return tuple(name for name in dict.fromkeys(names) if name not in absent)

    @cached_property
    def unseen(self) -> tuple[str, ...]:
        """Its measured latents and composites."""
        return tuple(e.node for e in self.equations if e.unseen)

    @cached_property
    def hidden(self) -> tuple[str, ...]:
        """The same, and the true values of variables that are measured with error."""
        return tuple(e.node for e in self.equations if e.unseen or e.error)

    @cached_property
    def outside_paths(self) -> frozenset[str]:
        """The nodes that no claim is about: observed indicators, records and composites."""
        found = {name for e in self.equations for name in e.indicators if name not in self.unseen}
        others = (e.node for e in self.equations if e.role in (Role.RECORD, Role.COMPOSITE))
        return frozenset(found.union(others))

    @cached_property
    def lags(self) -> tuple[Lag, ...]:
        """Those of the columns that are looked up at earlier times."""
        return tuple(name for name in self.columns if isinstance(name, Lag))

    @cached_property
    def factors(self) -> frozenset[str]:
        """The variables that some term wraps in `C()`."""
        parts = (part for e in self.equations for x in e.expressions() for part in x.walk())
        return frozenset(names_in(part for part in parts if part.calls("C")))

    def reference(self, name: str) -> str | None:
        """The first level that a `relevel()` chooses for a factor."""
        terms = (x for e in self.equations for x in e.expressions() if x.calls("relevel"))
        return next((x.args[1].args[0].text for x in terms if x.names == (name,)), None)

    @cached_property
    def shared_effects(self) -> tuple[tuple[str, ...], ...]:
        """Sets of responses whose random effects are correlated through an id."""
        members: dict[str, dict[str, None]] = {}
        for equation in self.equations:
            for random in (r for formula in equation.formulas for r in formula.random):
                if random.shared_id:
                    members.setdefault(random.shared_id, {})[equation.node] = None
        return tuple(tuple(nodes) for nodes in members.values() if len(nodes) > 1)

    def replacing(self, equations: Iterable[Equation]) -> Spec:
        """The same model with these equations in place of their responses' own."""
        merged = self.equation_of | {equation.node: equation for equation in equations}
        return replace(self, equations=tuple(merged.values()))

    def as_predictor(self, node: str) -> Expr:
        """How a variable enters an equation that a test adds it to."""
        if node in self.factors:
            return Expr("call", "C", (variable(node),))
        return self.equation_of[node].response if node in self.equation_of else variable(node)

    def place_of(self, name: str) -> Span:
        """Where the text first mentions a name."""
        for equation in self.equations:
            curves = [f.nonlinear.expr for f in equation.formulas if f.nonlinear]
            for node in (n for x in (*equation.expressions(), *curves) for n in x.walk()):
                own = node.head, getattr(node.head, "variable", None)
                if node.kind == "name" and name in own and node.at.number:
                    return node.at
            if name in equation.units:
                return equation.response.at
            for random in (r for formula in equation.formulas for r in formula.random):
                if name in random.factor:
                    return random.at
            if equation.formula.correlation and name in equation.places:
                return equation.formula.correlation.at
        timed = self.clock.at if self.clock and name in self.clock.columns else Span()
        return next((tie.at for tie in self.ties if name in tie.pair), timed)

    def __str__(self) -> str:
        roles = {"latent": self.latents, "selection": self.selections, "covariate": self.covariates}
        declared = [f"{quote(name)}: {role}" for role, names in roles.items() for name in names]
        lines = [str(self.clock)] if self.clock else []
        for e in self.equations:
            lines += e.declarations if e.node in self.promoted else [str(e)]
        return "\n".join([*lines, *map(str, self.ties), *declared])
