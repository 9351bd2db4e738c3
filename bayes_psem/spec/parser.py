"""Tokens to expression trees, by precedence climbing."""

from __future__ import annotations

import math

from bayes_psem import limits
from bayes_psem.spec.derived import rewritten
from bayes_psem.spec.expressions import BINDING, COMPARISONS, SYNONYMS, Expr, number_text
from bayes_psem.spec.tokens import Span, Token


class Parser:
    """A cursor over one statement's tokens."""

    def __init__(self, tokens: list[Token]) -> None:
        self._tokens = tokens
        self._position = 0
        self._nesting = 0

    @property
    def next(self) -> Token:
        """The token that would be read next."""
        return self._tokens[self._position]

    def take(self, *symbols: str) -> Token | None:
        """Read the next token if it is one of the symbols."""
        token = self.next
        if token.kind == "symbol" and token.text in symbols:
            self._position += 1
            return token
        return None

    def expect(self, symbol: str, message: str) -> Token:
        """Read a symbol that has to come next."""
        if (token := self.take(symbol)) is None:
            raise self.next.at.error(message)
        return token

    def finish(self) -> None:
        """Check that nothing is left."""
        token = self.next
        if token.kind == "symbol":
            hint = " Put random effects in brackets, as in (1 | site)." * (token.text == "|")
            hint += " Put a comparison inside I(), as in I(x > 5)." * (token.text in COMPARISONS)
            raise token.at.error(f"Unexpected '{token.text}'.{hint}")
        if token.kind != "end":
            raise token.at.error(
                "Expected '+' or the end of the line. A name with spaces needs backticks."
            )

    def summands(self) -> list[tuple[bool, Expr]]:
        """The parts of a sum of any length, each with whether it is added or subtracted."""
        parts = [(self.take("-") is None, self.expression(BINDING["*"]))]
        while sign := self.take("+", "-"):
            parts.append((sign.text == "+", self.expression(BINDING["*"])))
        return parts

    def expression(self, least: int = 0) -> Expr:
        """An expression whose operators bind at least as tightly as `least`."""
        self._nesting += 1
        if self._nesting > 2 * limits.NESTING:
            raise self.next.at.error(f"Nested too deeply; the limit is {limits.NESTING} levels.")
        left = self.atom()
        while self.next.kind == "symbol" and BINDING.get(self.next.text, -1) >= least:
            operator = self.next.text
            self._position += 1
            right = self.expression(BINDING[operator] + (operator != "**"))
            if operator in ("==", "!=") and right.head in ("TRUE", "FALSE"):
                right = _truth(right)
            left = _node("operator", operator, (left, right), left.at.to(right.at))
        self._nesting -= 1
        return left

    def atom(self) -> Expr:
        """A name, number, call, signed value or bracketed expression."""
        token = self.next
        if sign := self.take("-"):
            inner = self.expression(BINDING["neg"])
            return _node("operator", "neg", (inner,), sign.at.to(inner.at))
        if sign := self.take("!"):
            inner = self.expression(BINDING["not"])
            return _node("operator", "not", (inner,), sign.at.to(inner.at))
        if self.take("("):
            inner = self.expression()
            self._close(token)
            return inner
        if token.kind in ("symbol", "end"):
            found = f"'{token.text}'" if token.text else "the end of the line"
            raise token.at.error(f"Expected a name or a number, but found {found}.")
        self._position += 1
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                raise token.at.error("This number is too large.")
            return Expr("number", number_text(float(token.text)), at=token.at)
        if token.kind == "text":
            return Expr("text", token.text, at=token.at)
        if token.kind == "name" and (bracket := self.take("(")):
            return self._call(token, bracket)
        return Expr("name", token.text, at=token.at)

    def _call(self, name: Token, bracket: Token) -> Expr:
        args: list[Expr] = []
        while (self.next.kind, self.next.text) != ("symbol", ")"):
            arg = self.expression()
            if arg.kind == "name" and self.take("="):
                value = self.expression(BINDING["+"])
                value = _truth(value) if arg.head in ("raw", "center", "scale") else value
                arg = _node("keyword", arg.head, (value,), arg.at.to(value.at))
            args.append(arg)
            if not self.take(","):
                break
        at = name.at.to(self._close(bracket).at)
        return rewritten(_node("call", SYNONYMS.get(name.text, name.text), tuple(args), at))

    def _close(self, opening: Token) -> Token:
        if self.next.kind == "end":
            raise opening.at.error("This bracket is never closed.")
        return self.expect(")", "Expected ')'. A name with spaces needs backticks.")


def _truth(expr: Expr) -> Expr:
    """R's or Python's word for true or false as that, and anything else as it is."""
    if expr.kind == "name" and expr.head.upper() in ("TRUE", "FALSE", "T", "F"):
        return Expr("truth", "TRUE" if expr.head[0] in "Tt" else "FALSE", at=expr.at)
    return expr


def _node(kind: str, head: str, args: tuple[Expr, ...], at: Span) -> Expr:
    depth = 1 + max((arg.depth for arg in args), default=0)
    if depth > limits.EXPRESSION_DEPTH:
        raise at.error(f"Too long; an expression may chain {limits.EXPRESSION_DEPTH} operations.")
    return Expr(kind, head, args, at, depth)
