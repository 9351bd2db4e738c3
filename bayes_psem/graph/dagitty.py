"""dagitty's graph language, as dagitty 0.3 reads it.

    graph      = ["strict"] type [name] "{" {statement} "}"
    statement  = name "=" name | name [attributes] | group | end edge end {edge end} [attributes]
    end        = name | group
    group      = "{" {statement} "}"
    attributes = "[" {name ["=" name]} "]"

A semicolon counts as a space. Beyond dagitty, commas between statements, Graphviz's comments and
unquoted letters of any alphabet are taken too.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product

from bayes_psem import limits
from bayes_psem.errors import SpecError, printable
from bayes_psem.graph.mag import Pair
from bayes_psem.spec.tokens import Span

_TYPES = ("dag", "mag", "pdag", "pag", "digraph", "graph")
_ROLES = {
    **dict.fromkeys(("latent", "l", "unobserved", "u"), "latent"),
    **dict.fromkeys(("selected", "s"), "selection"),
}
_TOKEN = re.compile(
    r"(?P<space>[\s;\ufeff]+|(?:#|//)[^\r\n]*|/\*.*?\*/)"
    r'|"(?P<string>(?:\\"|[^"])*+)"'
    r"|(?P<edge>@->|<-@|--@|@-@|@--|<->|->|<-|--)"
    r"|(?P<word>-?[\w.]+)|(?P<symbol>[{}\[\]=,+])",
    re.DOTALL,
)
_UNWRITABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


@dataclass
class Diagram:
    """What the text states. `roles` has every variable, with None where no attribute gives one."""

    roles: dict[str, str | None] = field(default_factory=dict)
    directed: dict[Pair, None] = field(default_factory=dict)
    bidirected: dict[Pair, None] = field(default_factory=dict)
    undirected: dict[Pair, None] = field(default_factory=dict)


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    start: int
    end: int


def quoted(name: str) -> str:
    """A name as dagitty must be given it. Its only escapes are of a quote and of a line's end."""
    if _UNWRITABLE.search(name):
        raise SpecError(f"dagitty cannot hold the control character in '{printable(name)}'.")
    # An escaped line end stands for nothing, and keeps a last backslash off the closing quote.
    return '"' + name.replace('"', '\\"') + "\\\n" * name.endswith("\\") + '"'


class _Reader:
    def __init__(self, text: str) -> None:
        self.text, self.kind, self.diagram = text, "", Diagram()
        self.tokens = [*self._scan(), _Token("end", "", len(text.rstrip()), len(text))][::-1]

    def _scan(self) -> Iterator[_Token]:
        position = 0
        while position < len(self.text):
            if (match := _TOKEN.match(self.text, position)) is None:
                found = _Token("symbol", self.text[position], position, position + 1)
                if found.text == '"':
                    raise self.error(found, "This quote is never closed.")
                raise self.error(
                    found,
                    f"{found.text!r} has no meaning in dagitty's text. If it is part of a name, "
                    "put the name in double quotes.",
                )
            if (kind := str(match.lastgroup)) != "space":
                yield _Token(kind, match[kind], *match.span())
            position = match.end()

    def error(self, token: _Token, message: str) -> SpecError:
        first = self.text.rfind("\n", 0, token.start) + 1
        number, line = self.text.count("\n", 0, first) + 1, self.text[first:].partition("\n")[0]
        end = min(token.end - first, len(line))
        return Span(number, line, token.start - first, end).error(printable(message))

    def unexpected(self, wanted: str) -> SpecError:
        token = self.tokens[-1]
        found = "the end" if token.kind == "end" else f"'{token.text[:50]}'"
        return self.error(token, f"In dagitty's text, expected {wanted} but found {found}.")

    def at(self, symbol: str) -> bool:
        return (self.tokens[-1].kind, self.tokens[-1].text) == ("symbol", symbol)

    def take(self, symbol: str) -> bool:
        return self.at(symbol) and bool(self.tokens.pop())

    def keyword(self, *words: str) -> str:
        token = self.tokens[-1]
        found = token.kind == "word" and token.text.lower() in words
        return self.tokens.pop().text.lower() if found else ""

    def name(self, wanted: str = "a name") -> _Token:
        if self.tokens[-1].kind not in ("word", "string"):
            raise self.unexpected(wanted)
        parts = [self.tokens.pop()]
        while parts[0].kind == "string" and self.take("+"):
            if self.tokens[-1].kind != "string":
                raise self.unexpected("quoted text")
            parts.append(self.tokens.pop())
        text = "".join(re.sub(r'\\(?:(")|[\r\n]+)', r"\1", part.text) for part in parts)
        return _Token(parts[0].kind, text, parts[0].start, parts[-1].end)

    def attributes(self) -> dict[str, str]:
        found = {}
        while self.take("["):
            while not self.take("]"):
                key = self.name("an attribute or ']'").text
                found[key] = self.name("a value").text if self.take("=") else ""
                self.take(",")
        return found

    def variable(self, token: _Token) -> str:
        name = token.text
        if not name or _UNWRITABLE.search(name):
            raise self.error(token, "A name cannot be empty, or hold a control character.")
        if token.kind == "word" and name[0] == "-":
            raise self.error(token, "A name with a '-' needs double quotes, and an arrow is '->'.")
        self.diagram.roles.setdefault(name, None)
        if len(self.diagram.roles) > limits.VARIABLES:
            raise self.error(token, f"A graph can have at most {limits.VARIABLES} variables.")
        return name

    def declaration(self, token: _Token) -> list[str]:
        """A name that stands alone. An attribute marks it by its key, whatever the value."""
        attributes = self.attributes()
        marks = {_ROLES[key] for key in attributes if key in _ROLES}
        if token.kind == "word" and token.text == "graph" and not marks:
            return []
        if token.kind == "word" and token.text in ("graph", "node"):
            raise self.error(
                token, f"dagitty reserves '{token.text}'. If it is a variable, put it in quotes."
            )
        name, roles = self.variable(token), self.diagram.roles
        stated = {attributes.get("role")} & {"modelled", "given"}
        held = {*marks, *stated, roles[name]}
        # A selection variable is unmeasured anyway, so that mark outranks the latent one.
        ranked = ("selection", "latent", "modelled", "given")
        roles[name] = next((role for role in ranked if role in held), None)
        return [name]

    def join(self, left: list[str], edge: _Token, right: list[str]) -> None:
        for a, b in product(left, right):
            written = f"'{a} {edge.text} {b}'"
            if a == b:
                raise self.error(edge, f"{written} joins a variable to itself.")
            if edge.text in ("->", "<-"):
                self.diagram.directed[(a, b) if edge.text == "->" else (b, a)] = None
            elif edge.text == "<->" or (edge.text, self.kind) == ("--", "mag"):
                pairs = self.diagram.undirected if edge.text == "--" else self.diagram.bidirected
                if (b, a) not in pairs:
                    pairs[a, b] = None
            else:
                fault = "has no direction" if edge.text == "--" else "leaves an end undecided"
                raise self.error(edge, f"{written} {fault}. Orient it, or use <->.")

    def statement(self, depth: int) -> list[str]:
        """Read one, and return the variables in it."""
        if self.take("{"):
            left = self.group(depth + 1)
        else:
            token = self.name("a name or '}'")
            if self.take("="):
                self.name("a value")
                return []
            if self.tokens[-1].kind != "edge":
                return self.declaration(token)
            left = [self.variable(token)]
        if self.at("["):
            raise self.error(self.tokens[-1], "A group has no attributes. Mark each name in it.")
        inside = list(left)
        while self.tokens[-1].kind == "edge":
            edge = self.tokens.pop()
            right = self.group(depth + 1) if self.take("{") else [self.variable(self.name())]
            self.join(left, edge, right)
            inside += (left := right)
        bracket = self.tokens[-1]
        if self.attributes().get("dir", "forward") != "forward":
            raise self.error(bracket, "dagitty ignores Graphviz's 'dir'. Write <- or <-> instead.")
        return inside

    def group(self, depth: int) -> list[str]:
        if depth > limits.NESTING:
            raise SpecError(f"dagitty's text is nested deeper than {limits.NESTING} levels.")
        inside: dict[str, None] = {}
        while not self.take("}"):
            if not self.take(","):
                inside |= dict.fromkeys(self.statement(depth))
        return list(inside)

    def graph(self) -> Diagram:
        self.keyword("strict")
        self.kind = self.keyword(*_TYPES)
        if self.kind and self.tokens[-1].kind in ("word", "string"):
            self.name()
        if not (self.kind and self.take("{")):
            raise SpecError("dagitty's text must start with the graph's type, as in 'dag {'.")
        self.group(0)
        if self.tokens[-1].kind != "end":
            raise self.unexpected("nothing after the graph's last '}'")
        if not self.diagram.roles:
            raise SpecError("dagitty's text has no variable.")
        return self.diagram


def read(text: str) -> Diagram:
    """The variables and edges of dagitty's text. An edge that no model can hold is refused."""
    if not isinstance(text, str) or len(text) > limits.TEXT_LENGTH:
        raise SpecError(f"Expected dagitty's text, of at most {limits.TEXT_LENGTH:,} characters.")
    return _Reader(text).graph()
