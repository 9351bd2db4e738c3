"""Add statements to model text, or replace some."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

from bayes_psem.errors import SpecError, suggest
from bayes_psem.spec.derived import Clock, Lag
from bayes_psem.spec.expressions import variable
from bayes_psem.spec.lines import Line, Part, read_lines
from bayes_psem.spec.measurement import Indicators, KnownError
from bayes_psem.spec.statements import Declaration, Equation, Tie, names_in
from bayes_psem.spec.tokens import quote

Text = str | Mapping[Any, str]
"""Model text, or one for each level of a grouping column."""


def _subject(line: Line) -> Hashable:
    """What a statement is about. A later one on the same subject replaces it."""
    if isinstance(line, Tie):
        return line.pair
    if isinstance(line, Declaration):
        return line.name, None
    if isinstance(line, Clock):
        return Clock
    if isinstance(line, Indicators):
        return Indicators, line.latent.head
    if isinstance(line, KnownError):
        return KnownError, line.name
    return (line.node, line.name) if isinstance(line, Part) else line.node


def _written(line: Line) -> str:
    if isinstance(line, Part):
        return f"{quote(line.node)}[{quote(line.name)}] ~ {line.formula}"
    return line.main_line if isinstance(line, Equation) else str(line)


def declared_in(text: str) -> set[str]:
    """The names that some statements declare."""
    return {line.name for line in read_lines(text) if isinstance(line, Declaration)}


def declared_words(text: str) -> set[str]:
    """The families and roles that some statements declare."""
    lines = (line for line in read_lines(text) if isinstance(line, Declaration | Clock))
    return {line.word if isinstance(line, Declaration) else "time" for line in lines}


def mentioned(text: Text) -> tuple[list[str], list[str]]:
    """The names that a model reads, and those of them that tell units or times apart."""
    names: list[str] = []
    units: list[str] = []
    texts = text.values() if isinstance(text, Mapping) else [text]
    for line in (line for own in texts if isinstance(own, str) for line in read_lines(own)):
        if isinstance(line, Part):
            line = Equation(line.node, variable(line.node), line.formula)
        if isinstance(line, Equation):
            names += line.columns
            units += (*line.units, *line.grouping)
        elif isinstance(line, Clock):
            units += line.columns
        elif isinstance(line, Tie):
            names += (line.a, line.b)
        elif isinstance(line, Indicators):
            names += names_in(line.responses)
        elif isinstance(line, KnownError):
            names += line.sd.names
    names = [name.variable if isinstance(name, Lag) else name for name in (*names, *units)]
    return list(dict.fromkeys(names)), units


def updated(text: str, changes: str, remove: str | Iterable[str] = ()) -> str:
    """`text` less the statements on the subjects of `remove`, with those of `changes`."""
    remove = [remove] if isinstance(remove, str) else list(remove)
    if not all(isinstance(own, str) for own in (changes, *remove)):
        raise SpecError("update takes model text.")
    lines = {_subject(line): line for line in read_lines(text)}
    for line in (line for own in remove for line in read_lines(own)):
        if _subject(line) not in lines:
            known = suggest(_written(line), map(_written, lines.values()))
            raise SpecError(f"remove: the model has no '{_written(line)}'. {known}")
        del lines[_subject(line)]
    new = list(read_lines(changes))
    first = {_subject(line): line for line in reversed(new)}
    # A subject that comes twice stays twice, so that the parser can name the clash.
    again = [line for line in new if first[_subject(line)] is not line]
    return "\n".join(map(_written, [*(lines | dict(reversed(first.items()))).values(), *again]))


def revised(
    old: Text, text: Text, remove: Iterable[str], levels: Sequence[object], name: Callable[..., str]
) -> tuple[Text, set[str]]:
    """`updated` where either text may be a mapping by group, and the names newly declared."""
    if not isinstance(old, Mapping) and not isinstance(text, Mapping):
        return updated(old, text, remove), declared_in(text)
    old, text = (
        {name(k): v for k, v in own.items()}
        if isinstance(own, Mapping)
        else dict.fromkeys(map(name, levels), own)
        for own in (old, text)
    )
    for level in text.keys() - old.keys():
        raise SpecError(f"update: there is no group '{level}'. {suggest(level, old)}")
    new = {level: updated(own, text.get(level, ""), remove) for level, own in old.items()}
    return new, {declared for own in text.values() for declared in declared_in(own)}
