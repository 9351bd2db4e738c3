"""The algebra of right-hand sides: sums and crossings of terms, as R defines them."""

from __future__ import annotations

from collections.abc import Iterable

from bayes_psem import limits
from bayes_psem.errors import listed
from bayes_psem.spec.calls import check_arithmetic, checked_factor, only_argument
from bayes_psem.spec.correlations import NOTATIONS
from bayes_psem.spec.expressions import COMPARISONS, SMOOTHS, Expr
from bayes_psem.spec.statements import Correlation, Formula, Nonlinear, Random, Term

Summands = list[tuple[bool, Expr]]


def summands(expr: Expr, added: bool = True) -> Summands:
    """The parts of a sum, each with whether it is added."""
    if expr.applies("+", "-"):
        left, right = expr.args
        return [*summands(left, added), (added == (expr.head == "+"), right)]
    return [(not added, expr.args[0])] if expr.applies("neg") else [(added, expr)]


def _distinct(terms: Iterable[Term], where: Expr) -> list[Term]:
    seen: dict[frozenset[Expr], Term] = {}
    for count, term in enumerate(terms):
        seen.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(seen) > limits.TERMS or count > 50 * limits.TERMS:
            raise where.at.error(f"This expands to more than the limit of {limits.TERMS:,} terms.")
    return list(seen.values())


def _expand(expr: Expr) -> list[Term]:
    if expr.kind != "operator":
        return [(checked_factor(expr),)]
    if expr.applies("|", "||"):
        raise expr.at.error("A random effect can only be added, as a term of its own.")
    if expr.applies(*COMPARISONS, "&", "not"):
        raise expr.at.error(f"Put a comparison inside I(), as in I({expr}).")
    if expr.applies("neg"):
        raise expr.at.error("To negate a variable, write I(-x).")
    left = _expand(expr.args[0])
    if expr.head == "**":
        order = expr.args[1].number
        if len(left) == 1 or order not in range(1, limits.DEGREE + 1):
            raise expr.at.error(f"For a power, write I({expr}). To cross terms, write (a + b)**2.")
        crossed = left
        for _ in range(int(order or 1) - 1):
            crossed = _distinct((a + b for a in crossed for b in left), expr)
        return crossed
    right = _expand(expr.args[1])
    if expr.head == "-":
        gone = {frozenset(term) for term in right}
        return [term for term in left if frozenset(term) not in gone]
    if expr.head == "+":
        return _distinct(left + right, expr)
    if expr.head == "/":
        outer = tuple(factor for term in left for factor in term)
        return _distinct(left + [outer + term for term in right], expr)
    if expr.head == "%in%":
        inner = tuple(factor for term in right for factor in term)
        return _distinct((term + inner for term in left), expr)
    products = _distinct((a + b for a in left for b in right), expr)
    return products if expr.head == ":" else _distinct(left + right + products, expr)


def _fixed(parts: Summands, intercept: bool) -> tuple[bool, tuple[Term, ...]]:
    terms: dict[frozenset[Expr], Term] = {}
    for added, expr in parts:
        if expr.number in (0, 1):
            intercept = added == (expr.number == 1)
            continue
        for term in _expand(expr):
            if added:
                terms.setdefault(frozenset(term), term)
            else:
                terms.pop(frozenset(term), None)
        if len(terms) > limits.TERMS:
            raise expr.at.error(f"This expands to more than the limit of {limits.TERMS:,} terms.")
    for smooth in (
        x for term in terms.values() if len(term) > 1 for x in term if x.calls(*SMOOTHS)
    ):
        raise smooth.at.error(
            f"{smooth.head}() cannot be part of an interaction. For a curve in each level of f, "
            "write s(x, by=f), and for a surface te(x, z)."
        )
    return intercept, tuple(sorted(terms.values(), key=len))


def _random(expr: Expr) -> list[Random]:
    effects, grouping = expr.args
    shared_id = None
    if effects.applies("|") and expr.head == "|":
        effects, mark = effects.args
        if mark.kind not in ("name", "number"):
            raise mark.at.error("Expected a short id, as in (1 | id | site).")
        shared_id = mark.head
    intercept, terms = _fixed(summands(effects), intercept=True)
    if not (intercept or terms):
        raise effects.at.error("This random effect has neither an intercept nor a slope.")
    if any(x.calls(*SMOOTHS) for term in terms for x in term):
        raise effects.at.error("s() cannot be a random slope.")
    found: list[Random] = []
    for factor in _expand(grouping):
        if any(part.kind != "name" and not part.calls("C") for part in factor):
            raise grouping.at.error("Groups are named by columns, as in site, a/b or a:b.")
        names = tuple(part.names[0] for part in factor)
        mark_here = f"{shared_id}.{len(found) + 1}" if shared_id and found else shared_id
        found.append(Random(intercept, terms, names, expr.head == "|", mark_here, grouping.at))
    return found


def _as_random(expr: Expr) -> Expr | None:
    """mgcv's `s(g, bs="re")` as `(1 | g)`."""
    if not (expr.calls("s") and (basis := expr.setting("bs")) and basis.text == "re"):
        return None
    if len(expr.args) != 2 or expr.args[0].kind == "keyword":
        raise expr.at.error('bs="re" takes one grouping. Write (0 + x | site) or (1 | site:plot).')
    return Expr("operator", "|", (Expr("number", "1"), expr.args[0]), expr.at)


def _nonlinear(call: Expr) -> Nonlinear:
    if not call.args or call.args[0].kind == "keyword":
        raise call.at.error("Write nl(expression, a=1, ...); the starting values are optional.")
    expr = check_arithmetic(call.args[0])
    starts: dict[str, float | None] = {}
    for arg in call.args[1:]:
        if arg.kind != "keyword" or arg.args[0].number is None:
            raise arg.at.error("Expected a parameter and its starting value, as in a=1.")
        if arg.head not in expr.names or arg.head in starts:
            raise arg.at.error(f"'{arg.head}' must be in the expression, and be given one start.")
        starts[arg.head] = arg.args[0].number
    return Nonlinear(expr, tuple((name, starts[name]) for name in expr.names if name in starts))


def _settings(call: Expr) -> tuple[tuple[str, str], ...]:
    """A correlation's keywords that are not at their defaults."""
    choices, found = NOTATIONS[call.head].settings, dict[str, str]()
    for arg in (arg for arg in call.args if arg.kind == "keyword"):
        if arg.head not in choices or arg.head in found:
            known = f"It takes {listed(choices)}, once each." if choices else "It takes none."
            raise arg.at.error(f"{call.head}() has no further setting '{arg.head}'. {known}")
        found[arg.head] = value = (arg.args[0].text or arg.args[0].label).lower()
        if value not in choices[arg.head]:
            raise arg.at.error(
                f"No {arg.head} '{value}'. Choose from {listed(choices[arg.head], 9)}."
            )
    return tuple((n, found[n]) for n, own in choices.items() if found.get(n, own[0]) != own[0])


def _correlation(call: Expr) -> Correlation:
    notation, args, unit = NOTATIONS[call.head], [a for a in call.args if a.kind != "keyword"], []
    if "|" in notation.usage and args and args[-1].applies("|"):
        args[-1], units = args[-1].args[0], _expand(args[-1].args[1])
        unit = list(dict.fromkeys(x for term in units for x in term))
    if not 1 <= len(args) <= notation.most or any(x.kind != "name" for x in (*args, *unit)):
        raise call.at.error(f"Write {call.head}({notation.usage}), with the names of columns.")
    variables, within = (tuple(x.head for x in own) for own in (args, unit))
    return Correlation(call.head, variables, within, call.at, _settings(call))


def formula(parts: Summands) -> Formula:
    """Sort the summands of a right-hand side into their kinds."""
    fixed: Summands = []
    offsets: list[Expr] = []
    random: list[Random] = []
    nonlinear = correlation = None
    for added, expr in parts:
        if added and expr.calls(*NOTATIONS):
            if correlation:
                raise expr.at.error("An equation takes one correlation among its rows.")
            correlation = _correlation(expr)
        elif added and (over := _as_random(expr)):
            random += _random(over)
        elif not added or not (expr.calls("offset", "nl") or expr.applies("|", "||")):
            fixed.append((added, expr))
        elif expr.calls("offset"):
            offsets.append(check_arithmetic(only_argument(expr)))
        elif expr.kind == "operator":
            random += _random(expr)
        elif nonlinear is None:
            nonlinear = _nonlinear(expr)
        else:
            raise expr.at.error("An equation takes one nl(). Write the sum inside it.")
    intercept, terms = _fixed(fixed, intercept=nonlinear is None)
    return Formula(
        intercept, terms, tuple(offsets), tuple(dict.fromkeys(random)), nonlinear, (), correlation
    )
