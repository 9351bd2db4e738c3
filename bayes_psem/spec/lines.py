"""Read each statement on its own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from bayes_psem.errors import suggest
from bayes_psem.spec import lavaan
from bayes_psem.spec.calls import check_arithmetic, is_condition, only_argument
from bayes_psem.spec.derived import Clock, Factor, Lag, read_clock, read_factor
from bayes_psem.spec.expressions import BINDING, MEANS, SMOOTHS, Expr
from bayes_psem.spec.formulas import formula
from bayes_psem.spec.measurement import Indicators, KnownError
from bayes_psem.spec.parser import Parser
from bayes_psem.spec.statements import Declaration, Equation, Formula, Role, Tie
from bayes_psem.spec.tokens import Span, statements

COPULAS = ("gaussian", "student", "clayton", "gumbel", "frank")
_KNOWN = ("precision", "se", "cens")
_COPULA_SYNONYMS = {"normal": "gaussian", "t": "student", "student_t": "student"}


@dataclass(frozen=True)
class Part:
    """`node[name] ~ formula`."""

    node: str
    name: str
    formula: Formula
    at: Span


Line = Equation | Part | Tie | Declaration | Clock | Indicators | KnownError


def read_lines(text: str) -> Iterator[Line]:
    """The statements of a text, with no check of one against another."""
    for tokens in lavaan.plain_statements(list(statements(text))):
        parser = Parser(tokens)
        symbols = [token.text for token in tokens if token.kind == "symbol"]
        if symbols[:1] == ["+"] and tokens[0].text == "+":
            raise tokens[0].at.error("To continue a line, end the line before with '+'.")
        if "=~" in symbols:
            yield _indicators(parser)
        elif "<~" in symbols:
            yield _composite(parser)
        elif "~~" in symbols:
            yield from _ties(parser)
        elif "~" in symbols:
            yield _equation(parser)
        elif ":" in symbols:
            yield from _declarations(parser)
        else:
            whole_line = tokens[0].at.to(tokens[-1].at)
            raise whole_line.error(
                "Expected an equation (y ~ x), dependent errors (a ~~ b) "
                "or a declaration (y: poisson)."
            )
        parser.finish()


def _name(parser: Parser) -> Expr:
    expr = parser.atom()
    if expr.kind != "name":
        raise expr.at.error("Expected a name.")
    return expr


def _node_of(expr: Expr) -> str:
    uses = [node for node in check_arithmetic(expr).walk() if node.kind == "name"]
    if len(uses) != 1:
        raise expr.at.error(
            "Expected one variable, used once, as in y or log(y + 1). Give each response its own "
            "equation, compute ratios in the data, and put odd names in backticks."
        )
    if any(map(is_condition, expr.walk())):
        raise expr.at.error("A response cannot be a comparison. Make its result a column.")
    for mean in (node for node in expr.walk() if node.calls(*MEANS)):
        raise mean.at.error(f"{mean.head}() belongs to the right of '~'. Name the variable itself.")
    return uses[0].head


def _setting(call: Expr, name: str) -> Expr | None:
    """The one optional argument of a family or a copula."""
    if not call.args:
        return None
    arg = call.args[0]
    if len(call.args) > 1 or (arg.kind == "keyword" and arg.head != name):
        raise call.at.error(f"The only setting here is {name}=.")
    return arg.args[0] if arg.kind == "keyword" else arg


def read_family(node: str, word: Expr) -> Declaration:
    """What follows the colon of a declaration."""
    if word.kind not in ("name", "call"):
        raise word.at.error("Expected a family, or latent, selection or covariate.")
    link = _setting(word, "link")
    if link is not None and (link.kind not in ("name", "text") or not link.head.strip("'\"")):
        raise link.at.error("Expected the name of a link, as in link=log.")
    return Declaration(node, word.head, link.head.strip("'\"") if link else None, word.at)


def _indicators(parser: Parser) -> Indicators:
    latent = _name(parser)
    parser.expect(
        "=~", "Expected '=~' after the latent's name. A name with spaces needs backticks."
    )
    responses: list[Expr] = []
    while not responses or parser.take("+"):
        responses.append(parser.expression(BINDING["*"]))
        lavaan.refuse_modifier(responses[-1], "=~", latent.head, len(responses) == 1)
        if isinstance(node := _node_of(responses[-1]), Lag) or node == latent.head:
            raise responses[-1].at.error(f"'{node}' cannot be an indicator of '{latent.head}'.")
    return Indicators(latent, tuple(responses))


def _composite(parser: Parser) -> Equation:
    name = _name(parser)
    parser.expect("<~", "Expected '<~' after one name. A name with spaces needs backticks.")
    parts = parser.summands()
    for k, (_, part) in enumerate(parts):
        lavaan.refuse_modifier(part, "<~", name.head, not k)
    own = formula(parts)
    curved = any(x.calls(*SMOOTHS) for x in own.factors())
    if own != Formula(terms=own.terms) or curved or not own.terms:
        raise name.at.error("A composite is a sum of plain terms, as in habitat <~ soil + cover.")
    return Equation(name.head, name, own, role=Role.COMPOSITE)


def _known_error(word: Expr) -> Expr:
    sd = _setting(word, "sd")
    if sd is None or not (check_arithmetic(sd).names or (sd.number or 0) > 0):
        raise word.at.error("Give the error's sd, above 0: measured(sd=0.8), or a column's name.")
    return sd


def _declarations(parser: Parser) -> Iterator[Declaration | Clock | KnownError]:
    names = [_name(parser)]
    while parser.take(","):
        names.append(_name(parser))
    parser.expect(":", "Expected ':'. A name with spaces needs backticks.")
    word = parser.atom()
    if word.head == "time":
        yield from (read_clock(name.head, word) for name in names)
        return
    if word.calls("measured") and not word.setting("link"):
        yield from (KnownError(n.head, _known_error(word), n.at.to(word.at)) for n in names)
        return
    first = read_family(names[0].head, word)
    for name in names:
        yield Declaration(name.head, first.word, first.link, name.at.to(first.at))


def read_copula(parser: Parser) -> tuple[str, int]:
    """A copula's name and rotation."""
    word = parser.atom()
    name = _COPULA_SYNONYMS.get(word.head.lower(), word.head.lower())
    if word.kind not in ("name", "call") or name not in COPULAS:
        raise word.at.error(f"No copula '{word.head}'. {suggest(word.head, COPULAS)}")
    turn = _setting(word, "rotation")
    if turn is not None and turn.number not in (0, 90, 180, 270):
        raise turn.at.error("The rotation is 0, 90, 180 or 270.")
    return name, int(turn.number or 0) if turn else 0


def _ties(parser: Parser) -> Iterator[Tie]:
    first = parser.atom()
    parser.expect("~~", "Expected '~~' after one variable. A name with spaces needs backticks.")
    others = [parser.atom()]
    while parser.take("+"):
        others.append(parser.atom())
    if parser.take("*"):
        both = Expr("operator", "*", (others[-1], last := parser.atom()), others[-1].at.to(last.at))
        lavaan.refuse_modifier(both, "~~", first.label)
    copula, rotation = read_copula(parser) if parser.take(":") else ("gaussian", 0)
    for other in others:
        tie = Tie(_node_of(first), _node_of(other), copula, rotation, first.at.to(other.at))
        if tie.a == tie.b:
            raise tie.at.error("'~~' joins two different variables. Variances are always free.")
        yield tie


def _equation(parser: Parser) -> Equation | Part:
    response = parser.expression(BINDING["+"])
    if parser.take("["):
        node, name = _node_of(response), _name(parser)
        parser.expect("]", "Expected ']'.")
        parser.expect("~", "Expected '~'.")
        part = formula(parser.summands())
        if part.nonlinear:
            raise part.nonlinear.expr.at.error("nl() belongs in the response's main equation.")
        if part.correlation:
            raise part.correlation.at.error("This belongs in the response's main equation.")
        return Part(node, name.head, part, name.at)
    extras: dict[str, Expr] = {}
    if response.calls("cbind"):
        if len(response.args) != 2 or any(arg.kind == "keyword" for arg in response.args):
            raise response.at.error("Write cbind(successes, failures).")
        response, extras["failures"] = response.args[0], check_arithmetic(response.args[1])
    level: Factor = ()
    while parser.take("|", "+"):
        call = parser.atom()
        if call.calls("level"):
            if level:
                raise call.at.error(
                    "The level is already given. For plots in sites, write level(site:plot)."
                )
            level = read_factor(only_argument(call))
            continue
        if not call.calls("trials", "weights", *_KNOWN):
            raise call.at.error(
                "After '|' comes trials(n), weights(w), precision(w), se(s), cens(c) or level(g)."
            )
        if call.head in extras or (call.head == "trials" and "failures" in extras):
            raise call.at.error(
                f"The {call.head} {'is' if call.head in _KNOWN else 'are'} already given."
            )
        extras[call.head] = check_arithmetic(only_argument(call))
        if call.head == "cens" and extras["cens"].kind != "name":
            raise call.at.error("cens() takes a column that holds left, none or right.")
    parser.expect("~", "Expected '~'. A name with spaces needs backticks.")
    trials, failures, weights = map(extras.get, ("trials", "failures", "weights"))
    node, parts = _node_of(response), parser.summands()
    for _, summand in parts:
        lavaan.refuse_modifier(summand, "~", node)
    right = formula(parts)
    known = tuple((word, extras[word]) for word in _KNOWN if word in extras)
    if isinstance(node, Lag):
        raise response.at.error(
            f"{node} is in the past, so it has no equation. Model '{node.variable}'."
        )
    if node in level:
        raise response.at.error(f"'{node}' names the units, so it cannot be their response.")
    return Equation(node, response, right, trials, failures, weights, known=known, level=level)
