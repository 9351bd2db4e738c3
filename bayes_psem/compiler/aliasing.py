"""Leave out the coefficients that the rows cannot determine, as `lm` does, and say why.

A coefficient j is aliased if its column of the design X is a sum of multiples of earlier ones:

    X d = 0,  with d[j] = 1 and d[k] = 0 for k > j

Then theta and theta + t d fit equally well for any t. The `Alias` keeps d as its `step`, and holds
theta[j] at 0. Each other coefficient with d[k] != 0 takes in some of its effect.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_psem.compiler.district import Alias, District
from bayes_psem.compiler.row_parts import Channel
from bayes_psem.data.design import aliased_columns, anchored
from bayes_psem.data.pieces import Column, Piece
from bayes_psem.errors import listed
from bayes_psem.numerics import Array


def linked_channels(district: District) -> list[tuple[list[int], list[int]]]:
    """Each set of channels that equalities join, with its free parameters in order."""
    blocks: list[tuple[list[int], list[int]]] = []
    for c, channel in enumerate(district.channels):
        source = district.source[channel.index[_dropping_order(district, channel)]]
        members, free = [c], source[source >= 0].tolist()
        for block in [block for block in blocks if not set(block[1]).isdisjoint(free)]:
            blocks.remove(block)
            members, free = block[0] + members, block[1] + free
        blocks += [(members, list(dict.fromkeys(free)))] * bool(free)
    return blocks


def free_design(district: District, c: int, free: Sequence[int]) -> Array:
    """A channel's design in some of the free parameters."""
    channel = district.channels[c]
    if np.array_equal(district.source[channel.index], free):
        return channel.design
    return np.asarray(channel.design @ district.selection[channel.index][:, free])


def _anchors(district: District, c: int, free: Sequence[int]) -> list[Array]:
    """The rows that `anchored` adds to a channel's design, if there are any."""
    channel = district.channels[c]
    rows = anchored(channel.columns, channel.design)[len(channel.design) :]
    return [rows @ district.selection[channel.index][:, free]] if len(rows) else []


def undetermined(district: District, silent: Mapping[int, Array]) -> list[tuple[Array, Array]]:
    """The free parameters that earlier ones can stand in for: their positions, and a step in theta.

    Each step raises its parameter by 1 and moves no channel, save in the rows that `silent` marks
    for it.
    """
    found = []
    for members, free in linked_channels(district):
        designs = []
        for c in members:
            design = free_design(district, c, free)
            if c in silent:
                design = design[~silent[c] if len(design) > 1 else ~silent[c].all(keepdims=True)]
            designs += [design, *_anchors(district, c, free)]
        stacked = designs[0] if len(designs) == 1 else np.vstack(designs)
        for j, step in aliased_columns(stacked).items():
            index = np.flatnonzero(district.source == free[j])
            found.append((index, district.selection[:, free] @ step))
    return found


def without_aliased(district: District) -> District:
    """The district with each coefficient that it cannot estimate held at zero, in `aliases`."""
    for silent in ({}, *filter(None, [silent_rows(district)])):
        if found := undetermined(district, silent):
            aliases = (Alias(i, d, _reason(district, i[0], d, bool(silent))) for i, d in found)
            district = replace(district, aliases=(*district.aliases, *aliases))
            district = district.holding(district.fixed, ~district.aliased)
    return district


def silent_rows(district: District) -> dict[int, Array]:
    """By channel, the rows whose density does not read it, as a hurdle's zeros the mean."""
    found = {}
    for margin, (y, trials, _) in zip(district.margins, district.observed, strict=True):
        for name, pull in margin.family.pulls(y, trials).items():
            if np.isnan(pull).any():
                found[margin.channels[name]] = np.isnan(pull)
    return found


def _levels_in_group(district: District, column: Column, piece: Piece) -> Array:
    table, name = district.table, piece.expr.head
    assert column.within
    codes = table.codes(name)
    return codes[np.isin(codes, table.values[name][column.within.evaluate(table.values) > 0])]


def _stands_in(district: District, column: Column) -> Piece | None:
    """The column's level that is its group's first, if the group lacks the reference level."""
    for piece in (p for p in column.pieces if p.level is not None and column.within):
        first = _levels_in_group(district, column, piece)[:1]
        if piece.level in first and piece.level != district.table.codes(piece.expr.head)[0]:
            return piece
    return None


def _dropping_order(district: District, channel: Channel) -> list[int]:
    """The columns in order, but a group's stand-in for the reference level last in its term."""
    starts: dict[object, int] = {}
    keys = [
        (starts.setdefault((c.group, c.term), j), _stands_in(district, c) is not None)
        for j, c in enumerate(channel.columns)
    ]
    return sorted(range(len(keys)), key=keys.__getitem__)


def _home(district: District, i: int) -> tuple[Channel, int]:
    channel = next(channel for channel in district.channels if i in channel.index)
    return channel, int(np.argmax(channel.index == i))


def _reason(district: District, i: int, step: Array, silent: bool) -> str:
    channel, j = _home(district, i)
    column, table = channel.columns[j], district.table
    if silent:
        trials = district.margins[district.nodes.index(channel.owner)].response.trials
        state = "has no trials" if trials else "is 0"
        return f"'{channel.owner}' {state} in every row that would settle it"
    for piece in (p for p in column.pieces if p.level is not None and column.within):
        name = piece.expr.head
        if piece.level not in _levels_in_group(district, column, piece):
            level = table.level(name, float(piece.level or 0))
            return f"the level '{level}' of '{name}' does not occur in group '{column.group}'"
    if (first := _stands_in(district, column)) is not None:
        name = first.expr.head
        lacking, own = (table.level(name, c) for c in (table.codes(name)[0], first.level or 0.0))
        return (
            f"the reference level '{lacking}' of '{name}' does not occur in group "
            f"'{column.group}', where '{own}' takes its place"
        )
    partners = [k for k, at in zip(channel.columns, channel.index, strict=True) if step[at]]
    if others := [k.label for k in partners if k.pieces and k is not column]:
        return f"'{column.label}' is collinear with {listed(others)}"
    if len(partners) > 1 or not column.pieces or column.numeric:
        return f"'{column.label}' is constant in the rows used"
    return "no row has that combination of levels"


def unseen_change(district: District, typical: Array) -> Array:
    """A change of theta that moves every aliased coefficient, and that the data cannot see.

    In other rows it moves a channel about as much as the `typical` changes of theta do.
    """
    found = np.zeros(len(district.parameters))
    for k, alias in enumerate(district.aliases):
        channel, j = _home(district, alias.index[0])
        numbers = Column(tuple(p for p in channel.columns[j].pieces if p.level is None))
        size = np.sqrt(np.mean(np.square(numbers.evaluate(district.table.values)))) or 1.0
        moves = np.nan_to_num(typical[:, channel.index] @ channel.design[:1000].T)
        found += alias.step * (np.sqrt(np.mean(moves**2)) or 1.0) / size * (1.5 + np.sin(k))
    return found


def alias_warnings(district: District) -> Iterator[str]:
    """One warning for each term that has coefficients left out."""
    by_term: dict[object, list[Alias]] = {}
    for alias in district.aliases:
        channel, j = _home(district, alias.index[0])
        key = channel.owner, channel.name, channel.columns[j].group, channel.columns[j].term
        by_term.setdefault(key, []).append(alias)
    for own in by_term.values():
        names = listed((district.parameters[alias.index[0]] for alias in own), 3)
        reasons = list(dict.fromkeys(alias.reason for alias in own))
        because = ", or ".join([*reasons[:2], *["the like"] * (len(reasons) > 2)])
        state = "It is" if len(own) == 1 else "They are"
        yield f"{names} cannot be estimated, because {because}. {state} shown as missing."


def unreplicated_warnings(district: District) -> Iterator[str]:
    """One for each random intercept whose levels the equation's own columns tell apart."""
    for term in (term for term in district.random if not term.structure):
        for effect in (effect for effect in term.effects if not effect.column.pieces):
            channel = district.channels[effect.channel]
            free = district.source[channel.index] >= 0
            free &= np.array([not column.penalised for column in channel.columns], dtype=bool)
            if (count := len(term.levels)) > free.sum() or len(channel.design) == 1:
                continue
            design = np.hstack([channel.design[:, free], np.eye(count)[term.codes]])
            if sum(j >= free.sum() for j in aliased_columns(design)) == count:
                name = ":".join(term.factor)
                yield (
                    f"The causes of '{channel.owner}' take a coefficient for each of the {count} "
                    f"levels of '{name}', so they cannot be told from chance differences among "
                    "those. Their adjusted p-values are 1. To test them takes more levels."
                )


def alias_notes(district: District) -> dict[int, str]:
    """By position in theta: why a coefficient is missing, or what else it takes in."""
    notes = {}
    for i in np.flatnonzero(district.confounded):
        taken = [district.parameters[a.index[0]].label for a in district.aliases if a.step[i]]
        notes[int(i)] = f"It takes in {listed(taken, 3)}, which cannot be estimated apart from it."
    for alias in district.aliases:
        notes |= dict.fromkeys(map(int, alias.index), f"Not estimable: {alias.reason}.")
    return notes
