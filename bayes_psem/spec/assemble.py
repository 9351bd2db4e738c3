"""Gather statements into one consistent `Spec`."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import combinations

from bayes_psem import limits
from bayes_psem.errors import SpecError, nearest, suggest, warn
from bayes_psem.spec import measurement
from bayes_psem.spec.derived import Clock, Lag
from bayes_psem.spec.lines import Line, Part, read_family, read_lines
from bayes_psem.spec.measurement import Indicators, KnownError
from bayes_psem.spec.parser import Parser
from bayes_psem.spec.statements import Declaration, Equation, Nonlinear, Spec, Tie
from bayes_psem.spec.tokens import Span, quote, statements

ROLES = ("latent", "selection", "covariate")


def parse(
    text: str, columns: Collection[str] | None = None, family: Mapping[str, str] | None = None
) -> Spec:
    """Read model text. `columns` tells variables from parameters inside `nl()`."""
    if not isinstance(text, str):
        raise SpecError(f"The model must be text, not {type(text).__name__}.")
    return assemble([*read_lines(text), *_family_option(family)], columns)


def _family_option(family: Mapping[str, str] | None) -> Iterable[Declaration]:
    if family is not None and not isinstance(family, Mapping):
        raise SpecError("family= maps responses to families, as in {'y': 'poisson'}.")
    for node, word in (family or {}).items():
        found = list(statements(word)) if isinstance(word, str) else []
        if len(found) != 1:
            raise SpecError(f"The family of '{node}' must be a name, such as 'poisson'.")
        try:
            parser = Parser(found[0])
            declaration = read_family(str(node), parser.atom())
            parser.finish()
        except SpecError as error:
            raise SpecError(f"The family of '{node}': {str(error).splitlines()[-1]}") from None
        yield replace(declaration, at=Span())


def assemble(lines: list[Line], columns: Collection[str] | None) -> Spec:
    """Check statements against each other, and join each response's into one `Equation`."""
    equations = _equations(line for line in lines if isinstance(line, Equation))
    measurement.with_indicators(equations, (x for x in lines if isinstance(x, Indicators)))
    if not equations:
        raise SpecError("The model has no equation. Write at least one, as in 'y ~ x'.")
    for part in (line for line in lines if isinstance(line, Part)):
        equations[part.node] = _with_part(equations.get(part.node), part)
    true = measurement.with_errors(equations, (x for x in lines if isinstance(x, KnownError)))
    measurement.with_shared_rows(equations)
    clock, families_called_time = _clock(lines, equations)
    written = (line for line in lines if isinstance(line, Declaration))
    declared = _declarations([*written, *families_called_time])
    latents, selections, covariates = (
        tuple(name for name, d in declared.items() if d.word == role) for role in ROLES
    )
    ties = _ties(line for line in lines if isinstance(line, Tie))
    elsewhere = {*equations, *declared, *(name for tie in ties for name in tie.pair)}
    for equation in equations.values():
        elsewhere.update(name for expr in equation.expressions() for name in expr.names)
    resolved = tuple(_resolve(e, elsewhere, columns) for e in equations.values())
    firsts = (n for e in resolved for n in e.predictors if isinstance(n, Lag) and not n.steps)
    covariates = tuple(dict.fromkeys((*covariates, *firsts)))
    ties = measurement.with_correlated_latents(resolved, ties)
    spec = promote(Spec(resolved, ties, latents, selections, covariates, true, clock=clock))
    _check_lags(spec)
    for declaration in declared.values():
        _check_declaration(spec, declaration)
    if len(spec.nodes) > limits.VARIABLES:
        raise SpecError(
            f"The model has {len(spec.nodes):,} variables; the limit is {limits.VARIABLES}."
        )
    families = {name: d for name, d in declared.items() if d.word not in ROLES}
    spec = spec.replacing(replace(e, family=families.get(e.node)) for e in spec.equations)
    measurement.check_roles(spec)
    _check_ties(spec)
    return spec


def _clock(lines: list[Line], modelled: Collection[str]) -> tuple[Clock | None, list[Declaration]]:
    """The declaration of the time. After a response's name, a bare `time` can only be a family."""
    found = [line for line in lines if isinstance(line, Clock)]
    families = [
        Declaration(c.name, "time", at=c.at)
        for c in found
        if c.name in modelled and c == Clock(c.name)
    ]
    clocks = [own for own in dict.fromkeys(found) if own.name not in {f.name for f in families}]
    for clock in clocks:
        if clock != clocks[0]:
            raise clock.at.error(f"A model has one time, and this contradicts '{clocks[0]}'.")
        for name in (name for name in clock.columns if name in modelled):
            raise clock.at.error(
                f"'{name}' places rows in their series, so it can have no equation."
            )
    return clocks[0] if clocks else None, families


def _check_lags(spec: Spec) -> None:
    for lag in spec.lags:
        error = spec.place_of(lag).error
        if spec.clock is None:
            raise error(
                f"{lag} needs to know which rows come before which. Declare the column of times "
                "and what tells the series apart, as in 'year: time(unit=site)'."
            )
        if lag in spec.promoted:
            raise error(f"{lag} is given, so it has no error for '~~' to join. Make it a cause.")
        if lag.variable in (*spec.latents, *spec.selections):
            raise error(f"'{lag.variable}' is unmeasured, so it has no earlier values.")


def promote(spec: Spec) -> Spec:
    """Give an equation with no causes to each given variable that `~~` joins to a modelled one."""
    modelled = {*spec.equation_of, *spec.latents, *spec.selections}
    promoted: list[str] = []
    while joined := [t.pair - modelled for t in spec.ties if len(t.pair - modelled) == 1]:
        promoted += joined[0]
        modelled |= joined[0]
    equations = spec.equations + tuple(map(Equation.without_causes, promoted))
    return replace(spec, equations=equations, promoted=(*spec.promoted, *promoted))


def associated(spec: Spec, promoted: Collection[str]) -> Spec:
    """Let `promoted` variables be associated with each other, and with all that is given.

    Each is regressed on the given variables and covariates. As `x ~ 1` it would be independent of
    them, and any association would be taken up by its partner's slopes.
    """
    given = [n for n in (*spec.nodes, *spec.covariates) if n not in spec.equation_of]
    terms = [spec.as_predictor(name) for name in given if name in spec.columns]
    own, tied = [n for n in promoted if n in spec.equation_of], {tie.pair for tie in spec.ties}
    ties = [Tie(a, b, added=True) for a, b in combinations(own, 2) if {a, b} not in tied]
    wider = spec.replacing(spec.equation_of[node].adding(terms) for node in own)
    return replace(wider, ties=(*spec.ties, *ties))


def _equations(lines: Iterable[Equation]) -> dict[str, Equation]:
    equations: dict[str, Equation] = {}
    for equation in lines:
        if (first := equations.get(equation.node)) is not None:
            one, two = first.formula, equation.formula
            merged = replace(
                one,
                terms=tuple(dict.fromkeys(one.terms + two.terms)),
                offsets=tuple(dict.fromkeys(one.offsets + two.offsets)),
                random=tuple(dict.fromkeys(one.random + two.random)),
            )
            raise equation.response.at.error(
                f"'{equation.node}' already has an equation, on line {first.response.at.number}. "
                f"Write the two as one: {replace(first, formula=merged).main_line}"
            )
        equations[equation.node] = equation
    return equations


def _with_part(equation: Equation | None, part: Part) -> Equation:
    if equation is None:
        raise part.at.error(f"'{part.node}' needs a main equation too: {quote(part.node)} ~ 1")
    if part.name in dict(equation.parts):
        raise part.at.error(f"{part.node}[{part.name}] already has a formula.")
    return replace(equation, parts=(*equation.parts, (part.name, part.formula)))


def _declarations(lines: Iterable[Declaration]) -> dict[str, Declaration]:
    declared: dict[str, Declaration] = {}
    for line in lines:
        if declared.setdefault(line.name, line) != line:
            raise line.at.error(f"This contradicts '{declared[line.name]}'.")
        if line.word in ROLES and line.link:
            raise line.at.error(f"A {line.word} variable has no link.")
    return declared


def _ties(lines: Iterable[Tie]) -> tuple[Tie, ...]:
    ties: dict[frozenset[str], Tie] = {}
    for tie in lines:
        first = ties.setdefault(tie.pair, tie)
        if first.copula_text != tie.copula_text or (first.a != tie.a and tie.rotation % 180):
            raise tie.at.error(f"This contradicts '{first}'.")
    return tuple(ties.values())


def _resolve(equation: Equation, elsewhere: set[str], columns: Collection[str] | None) -> Equation:
    """Settle which names inside `nl()` are parameters.

    With no `columns`, they are the short names beside a variable that the model uses elsewhere.
    """
    curve = equation.formula.nonlinear
    if curve is None:
        return equation
    starts = dict.fromkeys(name for name, _ in equation.parts) | dict(curve.starts)
    for name in curve.expr.names:
        if name in starts or name in elsewhere or name in (columns or ()) or isinstance(name, Lag):
            continue
        if columns is None:
            known = not elsewhere.isdisjoint(curve.expr.names) and len(name) <= 2
            starts |= {name: None} if known else {}
            if not known and len(name) <= 2 and len(set(curve.expr.names) - set(starts)) > 1:
                warn(
                    f"With no data, '{name}' in the nl() of '{equation.node}' is taken as a "
                    f"variable. If it is a parameter, give it a start: {quote(name)}=1."
                )
            continue
        starts[name] = None
        # One or two letters are how parameters are named, and are close to every short column.
        cased = [column for column in columns if column.casefold() == name.casefold()]
        close = cased[0] if cased else nearest(name, columns, 0.74) if len(name) > 2 else None
        if close is not None:
            place = next(n.at for n in curve.expr.walk() if (n.kind, n.head) == ("name", name))
            warn(
                place.mark(
                    f"'{name}' is not a column, so it is estimated as a parameter. Did you mean "
                    f"'{close}'? If it is a parameter, give it a start: {quote(name)}=1."
                )
            )
    ordered = tuple((name, starts[name]) for name in curve.expr.names if name in starts)
    formula = replace(equation.formula, nonlinear=Nonlinear(curve.expr, ordered))
    return replace(equation, formula=formula)


def _check_declaration(spec: Spec, declaration: Declaration) -> None:
    name, word, error = declaration.name, declaration.word, declaration.at.error
    used = {*spec.nodes, *(p for e in spec.equations for p in e.predictors)}
    if word == "selection" and not spec.parents(name):
        raise error(
            f"The selection variable '{name}' has no causes. Say what the sampling depends on, "
            f"as in {quote(name)} ~ a + b."
        )
    if word == "measured" and name not in spec.equation_of:
        raise error(f"Give the error's sd, as in {quote(name)}: measured(sd=0.8).")
    if name not in used:
        raise error(f"'{name}' is in no equation. {suggest(name, sorted(used))}")
    if word == "covariate" and name in spec.nodes:
        raise error(f"The covariate '{name}' is not a node, so it can have no equation or '~~'.")
    if word not in ROLES and name not in spec.equation_of:
        role = nearest(word, ROLES)
        raise error(
            f"No declaration '{word}'. Did you mean '{role}'?"
            if role
            else f"'{name}' has a family but no equation. To model it, add {quote(name)} ~ 1."
        )


def _check_ties(spec: Spec) -> None:
    for tie in spec.ties:
        ends = ((spec.equation_of.get(b), a) for a, b in ((tie.a, tie.b), (tie.b, tie.a)))
        for equation, cause in ends:
            # With an equation of its own, the compiler judges it: the `~~` may be fixed.
            given = cause not in spec.equation_of or cause in spec.promoted
            if equation and cause in equation.predictors and given:
                raise tie.at.error(
                    f"'{tie.a}' and '{tie.b}' are joined by both an arrow and '~~', and the data "
                    "cannot tell the two apart. Keep one of them, or add an instrument z with no "
                    f"other path to '{equation.node}': {quote(cause)} ~ z"
                )
        if tie.a not in spec.equation_of and tie.copula != "gaussian":
            raise tie.at.error(
                f"A {tie.copula} copula needs modelled variables. Add {quote(tie.a)} ~ 1."
            )
