"""Trees in Newick text, alone or in a Nexus file.

The grammar is Olsen's (1990) statement of the standard:

    tree    = subtree ";"
    subtree = ["(" subtree {"," subtree} ")"] [label] [":" length]

A label is a run of characters with no space or punctuation, or is in single quotes with its own
quotes doubled. Comments are in square brackets, and may be nested. Nothing here recurses, so a
tree may be of any depth.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from bayes_psem.errors import DataError, printable
from bayes_psem.numerics import Array

_TOKEN = re.compile(
    r"(?P<space>[\s\ufeff]+)|(?P<symbol>[(),:;])|'(?P<quoted>(?:[^']|'')*+)'"
    r"|(?P<word>[^\s()\[\],:;'][^\s()\[\],:;]*)"
)
_BRACKET = re.compile(r"[\[\]]")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


class _Token(NamedTuple):
    """`kind` is word, quoted, end or the punctuation itself."""

    kind: str
    text: str
    start: int


def _error(text: str, at: int, message: str) -> DataError:
    line, column = text.count("\n", 0, at) + 1, at - text.rfind("\n", 0, at)
    near = printable(" ".join(text[max(0, at - 30) : at + 20].split()))
    return DataError(f"{message} See line {line}, character {column}: {near}")


def _after_comment(text: str, start: int) -> int:
    depth = 0
    for bracket in _BRACKET.finditer(text, start):
        if (depth := depth + (1 if bracket[0] == "[" else -1)) == 0:
            return bracket.end()
    raise _error(text, start, "A comment's '[' is never closed.")


def _statements(text: str) -> Iterator[list[_Token]]:
    """The tokens up to and with each semicolon, and then any that are left, with an end."""
    position, pending = 0, []
    while position < len(text):
        if text[position] == "[":
            position = _after_comment(text, position)
            continue
        if (match := _TOKEN.match(text, position)) is None:
            fault = "A quote is never closed." if text[position] == "'" else "A ']' has no '['."
            raise _error(text, position, fault)
        kind = match[0] if match.lastgroup == "symbol" else str(match.lastgroup)
        if kind != "space":
            own = match[kind].replace("''", "'") if kind == "quoted" else match[0]
            pending.append(_Token(kind, own, position))
        if kind == ";":
            yield from [pending] * (len(pending) > 1)
            pending = []
        position = match.end()
    if pending:
        yield [*pending, _Token("end", "", len(text.rstrip()))]


def _nexus_trees(
    statements: Iterator[list[_Token]],
) -> Iterator[tuple[list[_Token], Mapping]]:
    """Each tree's tokens, and the names that its tips' numbers or short labels stand for."""
    block, taxa, names = "", list[str](), dict[str, str]()
    for tokens in statements:
        command, *words = [t.text for t in tokens if t.kind in ("word", "quoted")] or [""]
        command = command.lower()
        if command == "begin":
            block = "".join(words).lower()
            names = {str(k): name for k, name in enumerate(taxa, 1)} | {n: n for n in taxa}
        elif command == "taxlabels":
            taxa = words
        elif (block, command) == ("trees", "translate"):
            if len(words) % 2 or len(words) // 2 < sum(t.kind == "," for t in tokens):
                raise DataError("Its TRANSLATE table needs one key and one name for each tip.")
            names = names | dict(zip(words[::2], words[1::2], strict=True))
        elif block == "trees" and command in ("tree", "utree"):
            first = next((k for k, token in enumerate(tokens) if token.kind == "("), -1)
            yield tokens[first:], names


def _misplaced(text: str, token: _Token, depth: int) -> DataError:
    if token.kind in ("word", "quoted"):
        message = "A comma is missing, or a name with a space needs single quotes or underscores."
    elif token.kind in (";", "end"):
        message = "A '(' is never closed." if depth else "A tree must end with ';'."
    elif token.kind in ",)" and not depth:
        message = f"A '{token.kind}' stands outside the tree's parentheses."
    else:
        message = f"A '{token.kind}' is out of place. A name that holds one needs single quotes."
    return _error(text, token.start, message)


def _tree(text: str, tokens: list[_Token]) -> tuple[list[str], Array]:
    tips, branches, opened = list[str](), list[tuple[float, int, int]](), list[int]()
    stack = tokens[::-1]
    if stack[-1].kind != "(":
        raise _error(text, stack[-1].start, "A tree must start with '('.")
    closed = None  # the first tip of the clade whose ')' was the last token
    while True:
        while closed is None and stack[-1].kind == "(":
            opened.append(len(tips))
            stack.pop()
        label = stack.pop().text if stack[-1].kind in ("word", "quoted") else ""
        if closed is None:
            tips.append(label)
        length = None
        if stack[-1].kind == ":":
            stack.pop()
            if stack[-1].kind != "word" or not _NUMBER.fullmatch(stack[-1].text):
                raise _error(text, stack[-1].start, "A ':' must be followed by a branch's length.")
            length = float(stack.pop().text)
        token = stack.pop()
        if token.kind not in ((",", ")") if opened else (";",)):
            raise _misplaced(text, token, len(opened))
        if not opened:
            return tips, np.array(branches, dtype=float)
        if length is None or not 0 <= length < np.inf:
            raise _error(text, token.start, "Every branch needs a length of at least 0.")
        branches.append((length, len(tips) - 1 if closed is None else closed, len(tips)))
        closed = opened.pop() if token.kind == ")" else None


def read_newick(text: str) -> tuple[list[str], Array]:
    """The tips' labels, and for each branch its length and the range of the tips below it.

    Labels keep their underscores. Those of inner nodes are dropped, and so is the root's own
    branch, as in ape's `vcv`.
    """
    nexus = re.match(r"[\s\ufeff]*#NEXUS", text, re.IGNORECASE)
    if nexus:
        text = re.sub(r"\S", " ", nexus[0]) + text[nexus.end() :]
    statements = _statements(text)
    trees = _nexus_trees(statements) if nexus else ((tokens, {}) for tokens in statements)
    if (first := next(trees, None)) is None:
        raise DataError("It holds 0 trees. Give exactly one.")
    tokens, names = first
    tips, branches = _tree(text, tokens)
    if more := sum(1 for _ in trees):
        raise DataError(f"It holds {more + 1} trees. Give exactly one.")
    return [names.get(tip, tip) for tip in tips], branches
