"""Refuse a district whose coefficients the rows cannot determine."""

from __future__ import annotations

from collections import Counter

import numpy as np

from bayes_psem.compiler.district import Channel, District
from bayes_psem.data.design import first_aliased
from bayes_psem.errors import DataError, SpecError, listed
from bayes_psem.numerics import Array


def check_designs(district: District) -> None:
    """Check labels, the number of rows and each design's rank."""
    for (_, label), count in Counter(p.key for p in district.parameters).items():
        if count > 1:
            raise SpecError(f"Two parameters would both be labelled '{label}'. Rename a column.")
    for margin in district.margins:
        _check_rows(district, margin.node, margin.mean_channels, bool(margin.family.extras))
    for channel in district.channels:
        for column, values in zip(channel.columns, channel.design.T, strict=True):
            _check_size(f"The term '{column.label}' of '{channel.owner}'", values)
        _check_rank(district, channel)
    for margin, observed in zip(district.margins, district.observed, strict=True):
        if margin.family.name != "lognormal":
            _check_size(f"The response '{margin.node}'", observed.y)


def _check_size(what: str, values: Array) -> None:
    """Refuse values whose squares would overflow or underflow."""
    largest = np.abs(values).max(initial=0)
    if largest and not 1e-150 <= largest <= 1e150:
        size = "small" if largest < 1 else "large"
        raise DataError(f"{what} is too {size} to compute with. Rescale it.")


def _check_rows(district: District, node: str, channels: list[int], has_spread: bool) -> None:
    """Each group needs rows for the coefficients that are its alone, and one more for a spread."""
    uses = np.bincount(district.source + 1)
    own: dict[str | None, int] = Counter()
    rows: dict[str | None, float] = {}
    for channel in (district.channels[c] for c in channels):
        for column, i in zip(channel.columns, channel.index, strict=True):
            own[column.group] += district.source[i] >= 0 and uses[district.source[i] + 1] == 1
            if column.group not in rows:
                inside = column.within.evaluate(district.table.values) if column.within else 1
                rows[column.group] = district.total(inside)
    for group, count in own.items():
        if rows[group] < count + has_spread:
            where, cure = (
                ("", "") if group is None else (f" in group '{group}'", ", or use group_equal")
            )
            raise DataError(
                f"The equation for '{node}' has {count + has_spread} parameters but only "
                f"{rows[group]:g} rows{where}. Simplify it{cure}."
            )


def _check_rank(district: District, channel: Channel) -> None:
    source = district.source[channel.index]
    free = list(dict.fromkeys(source[source >= 0]))
    design = channel.design
    if len(free) < len(source):
        design = design @ district.selection[channel.index][:, free]
    if (found := first_aliased(design)) is None:
        return
    aliased, *earlier = (int(np.argmax(source == free[j])) for j in (found[0], *found[1]))
    column, parameter = channel.columns[aliased], district.parameters[channel.index[aliased]]
    others = [channel.columns[j].label for j in earlier if channel.columns[j].pieces]
    inside = column.within.evaluate(district.table.values) > 0 if column.within else slice(None)
    for piece in (piece for piece in column.pieces if piece.level is not None):
        name = piece.expr.head
        absent = np.setdiff1d(district.table.codes(name), district.table.values[name][inside])
        if len(absent):
            raise DataError(
                f"The level '{district.table.level(name, absent[0])}' of '{name}' does not occur "
                f"in group '{column.group}', so '{parameter}' cannot be estimated. Merge levels, "
                "or make the factor's coefficients equal across groups."
            )
    if others:
        cause = f"'{column.label}' is collinear with {listed(others)}: they determine it exactly"
    elif earlier or not column.pieces or column.numeric:
        cause = f"'{column.label}' is constant in the rows used"
    else:
        cause = f"no row has the combination '{column.label}'"
    raise DataError(f"'{parameter}' cannot be estimated, because {cause}. Remove a term.")
