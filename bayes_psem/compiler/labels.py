"""Turn the labels in a user's options into parameters."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

from bayes_psem.compiler.constraints import Constraints
from bayes_psem.compiler.parameters import KINDS, Key, Parameter
from bayes_psem.data.frames import level_name
from bayes_psem.errors import SpecError, listed, suggest

_COUNTED_AS = {"smooth": "slopes", "smoothness": "slopes", "structure": "random"}


def group_name(value: object) -> str:
    """A group's level as the compiler writes it."""
    return level_name(int(bool(value)) if type(value).__name__.startswith("bool") else value)


def _squeeze(label: str) -> str:
    return "".join(label.replace("^", "**").replace("`", "").split())


def _spellings(label: str) -> list[str]:
    """A label, and the same with an interaction's or a pair's two sides exchanged."""
    if " ~~ " in label:
        a, b = label.split(" ~~ ", 1)
        b, bracket, rest = b.partition("[") if b.endswith("[nu]") else (b, "", "")
        return [label, f"{b} ~~ {a}{bracket}{rest}"]
    head, tilde, term = label.partition(" ~ ")
    return [label, head + tilde + ":".join(term.split(":")[::-1])]


def _term_of(label: str) -> str:
    """A label without its columns' names: `y ~ soil:rain` for `y ~ soil[peat]:rain`."""
    head, tilde, term = label.partition(" ~ ")
    return head + tilde + re.sub(r"\[.*?\](?=:|$)", "", term)


class Labels:
    """Finds parameters by `label` or `(group, label)`, whatever the spacing or backticks."""

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        self.parameters = list(parameters)
        names = list(dict.fromkeys(p.label for p in self.parameters))
        self._names = {_squeeze(s): label for label in names for s in _spellings(label)}
        self._names |= {label: label for label in names}

    def find(self, wanted: object, option: str, words: Sequence[str] = ()) -> list[Parameter]:
        """The parameters that a label names: one in each group, unless it names the group."""
        group, label = wanted if isinstance(wanted, tuple) and len(wanted) == 2 else (None, wanted)
        if not isinstance(label, str):
            raise SpecError(f"{option} takes labels such as 'y ~ x', not {wanted!r}.")
        name = self._names.get(label, self._names.get(_squeeze(label)))
        if name is None:
            choices = [*dict.fromkeys(self._names.values()), *words]
            raise SpecError(f"{option}: no parameter '{label}'. {suggest(label, choices)}")
        found = [p for p in self.parameters if p.label == name]
        if group is not None and not (found := [p for p in found if p.group == group_name(group)]):
            raise SpecError(f"{option}: there is no '{name}' in a group '{group}'.")
        return found

    def of_term(self, wanted: object) -> list[str]:
        """The labels of a term's several columns, such as a factor's; none if it names one."""
        if not isinstance(wanted, str) or wanted in self._names or _squeeze(wanted) in self._names:
            return []
        return [
            label
            for label in dict.fromkeys(p.label for p in self.parameters)
            if _squeeze(wanted) in map(_squeeze, _spellings(_term_of(label)))
        ]


def _sequence(option: str, value: object) -> list[Any]:
    if isinstance(value, str):
        return [value]
    if isinstance(value, Mapping) or not isinstance(entries := value or (), Iterable):
        raise SpecError(f"{option} must be a list, not {type(value).__name__}.")
    return list(entries)


def _equal_sets(labels: Labels, equal: object) -> Iterable[list[Parameter]]:
    for entry in _sequence("equal", equal):
        if isinstance(entry, str) or len(members := _sequence("equal", entry)) < 2:
            raise SpecError("equal takes pairs of labels, as in equal=[('y ~ a', 'y ~ b')].")
        found = [labels.find(member, "equal") for member in members]
        everyone = [p for parameters in found for p in parameters]
        names_group = any(isinstance(member, tuple) for member in members)
        if names_group or any(p.group is None for p in everyone):
            yield everyone
        else:
            for group in dict.fromkeys(p.group for p in everyone):
                yield [p for p in everyone if p.group == group]


def _check_partial(parameter: Parameter) -> None:
    """Among three or more correlated effects, only partial correlations are parameters."""
    if parameter.partial:
        raise SpecError(
            f"'{parameter}' is a correlation among three or more random effects, and cannot be "
            "constrained on its own. Only correlations with the first effect can."
        )


def resolve_constraints(
    labels: Labels, grouped: bool, group_equal: object, equal: object, fixed: object
) -> Constraints:
    """The constraints that `Model`'s options describe."""
    sets = list(_equal_sets(labels, equal))
    for parameter in (p for members in sets for p in members):
        _check_partial(parameter)
    for entry in _sequence("group_equal", group_equal):
        if not grouped:
            raise SpecError("group_equal needs groups. Name their column with group=.")
        if entry in KINDS:
            names = dict.fromkeys(
                p.label for p in labels.parameters if _COUNTED_AS.get(p.kind, p.kind) == entry
            )
            sets += [labels.find(name, "group_equal") for name in names]
        elif columns := labels.of_term(entry):
            sets += [labels.find(name, "group_equal") for name in columns]
        else:
            sets.append(labels.find(entry, "group_equal", KINDS))
            _check_partial(sets[-1][0])
    for members in sets:
        if len({p.link.name for p in members}) > 1:
            raise SpecError(
                f"{listed(members)} are different kinds of parameter, so cannot be equal."
            )
    if fixed is not None and not isinstance(fixed, Mapping):
        raise SpecError("fixed maps labels to values, as in fixed={'y ~ x': 0.5}.")
    values: list[tuple[Key, float]] = []
    for label, value in (fixed or {}).items():
        for p in labels.find(label, "fixed"):
            _check_partial(p)
            if not isinstance(value, Real) or not math.isfinite(value):
                raise SpecError(f"fixed: '{p}' needs a finite number, not {value!r}.")
            closed = p.link.name in ("fold", "share") and value in (p.link.lower, p.link.upper)
            if not (p.link.lower < float(value) < p.link.upper or closed):
                raise SpecError(
                    f"fixed: '{p}' must lie between {p.link.lower:g} and {p.link.upper:g}, "
                    f"not at {value}."
                )
            values.append((p.key, float(value)))
    sets = [members for members in sets if len(members) > 1]
    owners = (tuple(dict.fromkeys(p.owner for p in members)) for members in sets)
    return Constraints(
        tuple(tuple(p.key for p in members) for members in sets),
        tuple(values),
        tuple(nodes for nodes in owners if len(nodes) > 1),
    )
