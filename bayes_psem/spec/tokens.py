"""Split model text into statements of tokens that remember where they stood."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from bayes_psem import limits
from bayes_psem.errors import DataError, SpecError

# What word processors put in place of a minus, a tilde, a star or a space.
_TYPOGRAPHIC = {
    **dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-"),
    **dict.fromkeys("\u223c\u02dc\uff5e", "~"),
    **dict.fromkeys("\u00d7\u2217", "*"),
    **dict.fromkeys("\u200b\u2060\ufeff", " "),
}
_LETTER = rf"[^\s\x00-\x7f\u2018\u2019\u201c\u201d{''.join(_TYPOGRAPHIC)}]"
NAME = re.compile(rf"(?:[A-Za-z_]|\.(?![0-9])|{_LETTER})(?:[A-Za-z0-9_.]|{_LETTER})*")
_TOKEN = re.compile(
    r"(?P<space>\s+)|(?P<comment>#.*)|`(?P<quoted>(?:[^`]|``)+)`"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<text>\"[^\"]*\"|'[^']*')"
    r"|(?P<symbol>%~~%|%in%|~~|=~|<~|:=|\*\*|\|\||[<>=!]=|[-+*/^~:|()\[\],=;<>&!])"
)
_ALIASES = {"%~~%": "~~", "^": "**"}


@dataclass(frozen=True)
class Span:
    """A stretch of one line of the model text."""

    number: int = 0
    line: str = ""
    start: int = 0
    end: int = 0

    def to(self, last: Span) -> Span:
        """From here to the end of `last`, or of this line if `last` is on another."""
        end = last.end if last.number == self.number else len(self.line.rstrip())
        return Span(self.number, self.line, self.start, end)

    def mark(self, message: str) -> str:
        """The message, under the line with this stretch marked."""
        if not self.number:
            return message
        skip = max(0, self.start - 60)
        shown = "".join(c if c.isprintable() else " " for c in self.line[skip : skip + 140])
        head = f"line {self.number}: " + ("..." if skip else "")
        width = max(1, min(self.end - self.start, 80))
        pointer = " " * (len(head) + self.start - skip) + "^" * width
        return f"{head}{shown.rstrip()}\n{pointer}\n{message}"

    def error(self, message: str) -> SpecError:
        """An error that points here."""
        return SpecError(self.mark(message))

    def data_error(self, message: str) -> DataError:
        """An error that points here, where the data do not suit what is written."""
        return DataError(self.mark(message))


@dataclass(frozen=True)
class Token:
    """A name, quoted name, number, text, symbol or the end of a statement."""

    kind: str
    text: str
    at: Span


class Spelled(str):
    """A name that model text writes as a call, which is its `spelling`."""

    __slots__ = ("spelling",)
    spelling: str


def quote(name: str) -> str:
    """A name as model text must write it."""
    if isinstance(name, Spelled):
        return name.spelling
    return name if NAME.fullmatch(name) else "`" + name.replace("`", "``") + "`"


def _line_tokens(number: int, line: str) -> Iterator[Token]:
    plain = line if line.isascii() else line.translate(str.maketrans(_TYPOGRAPHIC))
    position = 0
    while position < len(line):
        match = _TOKEN.match(plain, position)
        if match is None:
            here = Span(number, line, position, position + 1)
            if line[position] == "`":
                raise here.error("This backtick is never closed, or closes an empty name.")
            raise here.error(
                f"{line[position]!r} has no meaning in a model. "
                "If it is part of a column's name, put the name in backticks."
            )
        kind, text, position = str(match.lastgroup), match.group(), match.end()
        at = Span(number, line, match.start(), position)
        if kind == "quoted":
            yield Token(kind, line[at.start + 1 : at.end - 1].replace("``", "`"), at)
        elif kind not in ("space", "comment"):
            yield Token(kind, _ALIASES.get(text, text), at)


def statements(text: str) -> Iterator[list[Token]]:
    """The tokens of each statement, each list closed by an `end` token."""
    if len(text) > limits.TEXT_LENGTH:
        raise SpecError(
            f"The model text has {len(text):,} characters; the limit is {limits.TEXT_LENGTH:,}."
        )
    pending: list[Token] = []

    def close() -> Iterator[list[Token]]:
        if pending:
            last = pending[-1].at
            yield [*pending, Token("end", "", Span(last.number, last.line, last.end, last.end))]
            pending.clear()

    for number, line in enumerate(re.split(r"\r\n|[\r\n\u2028\u2029\x85]", text), start=1):
        for token in _line_tokens(number, line.strip()):
            if (token.kind, token.text) == ("symbol", ";"):
                yield from close()
            else:
                pending.append(token)
        if pending and not (pending[-1].kind == "symbol" and pending[-1].text in ("+", ",")):
            yield from close()
    yield from close()
