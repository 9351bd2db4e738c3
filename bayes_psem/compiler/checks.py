"""Refuse a district that cannot be fitted to its rows."""

from __future__ import annotations

from collections import Counter

import numpy as np

from bayes_psem.compiler.aliasing import without_aliased
from bayes_psem.compiler.district import District, Margin
from bayes_psem.compiler.structured import check_twins
from bayes_psem.data.design import aliased_columns
from bayes_psem.errors import DataError, SpecError
from bayes_psem.numerics import Array


def checked(district: District) -> District:
    """Check labels, sizes and the number of rows, and leave out what the rows cannot determine."""
    for (_, label), count in Counter(p.key for p in district.parameters).items():
        if count > 1:
            raise SpecError(f"Two parameters would both be labelled '{label}'. Rename a column.")
    for channel in district.channels:
        for column, values in zip(channel.columns, channel.design.T, strict=True):
            _check_size(f"The term '{column.label}' of '{channel.owner}'", values)
    for margin in district.margins:
        _check_rows(district, margin)
    for margin, observed in zip(district.margins, district.observed, strict=True):
        if not margin.family.logged:
            _check_size(f"The response '{margin.node}'", observed.y)
    check_twins(district)
    return without_aliased(district)


def _check_size(what: str, values: Array) -> None:
    """Refuse values whose squares would overflow or underflow."""
    largest = np.abs(values).max(initial=0)
    if largest and not 1e-150 <= largest <= 1e150:
        size = "small" if largest < 1 else "large"
        raise DataError(f"{what} is too {size} to compute with. Rescale it.")


def _check_rows(district: District, margin: Margin) -> None:
    """Each group needs more rows than the coefficients that are its alone can fit exactly."""
    uses, has_spread = np.bincount(district.source + 1), bool(margin.family.extras)
    values = district.table.values
    own: dict[str | None, int] = Counter()
    rows: dict[str | None, float] = {}
    for channel in (district.channels[c] for c in margin.mean_channels):
        source = district.source[channel.index]
        alone = (source >= 0) & (uses[source + 1] == 1)
        for group, within in {c.group: c.within for c in channel.columns}.items():
            design = channel.design[:, alone & [c.group == group for c in channel.columns]]
            rows[group] = district.rows.total(within.evaluate(values) if within else 1)
            count = design.shape[1]
            rank = count - len(aliased_columns(design)) if count >= rows[group] else count
            own[group] += rank if rank < rows[group] else count
    for group, count in own.items():
        if rows[group] < count + has_spread:
            where = "" if group is None else f" in group '{group}'"
            cure = "" if group is None else ", or use group_equal"
            raise DataError(
                f"The equation for '{margin.node}' has {count + has_spread} parameters but "
                f"only {rows[group]:g} rows{where}. Simplify it{cure}."
            )
