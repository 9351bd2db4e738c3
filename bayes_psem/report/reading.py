"""Sentences that say how to read the coefficients: scales, events, references and footnotes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from bayes_psem.effects.scales import Scale
from bayes_psem.errors import listed
from bayes_psem.report.document import number


def scale_sentence(scale: Scale) -> str:
    """What a response's coefficients act on, or "" if that is just its mean."""
    name, link = scale.response, "" if scale.link == "identity" else scale.link
    on = f" Coefficients are on the {link} scale." if link else ""
    if scale.event:
        return f"{name}: the event is '{scale.event}', against '{scale.levels[0]}'.{on}"
    if scale.nominal:
        return f"{name}: each level is set against '{scale.levels[0]}'.{on}"
    if scale.levels:
        return f"{name}: positive means higher in {' < '.join(scale.levels)}.{on}"
    if scale.fitted_as:
        why = "transformed" if scale.transformed else scale.family
        of = f"on the {link} scale of {scale.fitted_as}" if link else f"for {scale.fitted_as}"
        return f"{name} is {why}: coefficients are {of}."
    return f"{name}: coefficients are on the {link} scale." if link else ""


def reference_sentence(factor: str, levels: Mapping[str, str]) -> str:
    """A factor's reference, from its reference level by response."""
    distinct = list(dict.fromkeys(levels.values()))
    if len(distinct) == 1:
        return f"{factor}: the reference level is '{distinct[0]}'."
    each = (f"'{one}' for {listed(k for k in levels if levels[k] == one)}" for one in distinct)
    return f"{factor}: the reference level is {'; '.join(each)}."


def estimate(value: float) -> str:
    """An estimate as a table shows it, even if the data do not give a finite one."""
    if math.isnan(value):
        return "not estimable"
    return f"{value:+}" if math.isinf(value) else number(value)


def footnotes(notes: Iterable[str]) -> tuple[list[str], list[str]]:
    """Each row's mark, and a line for each distinct note."""
    notes = [" ".join(note.split()) for note in notes]
    marks = {note: f"({k})" for k, note in enumerate(dict.fromkeys(filter(None, notes)), 1)}
    return [marks.get(note, "") for note in notes], [f"{k} {note}" for note, k in marks.items()]
