"""Refuse a district that cannot be fitted to its rows."""

from __future__ import annotations

from collections import Counter

import numpy as np

from bayes_psem.compiler.aliasing import without_aliased
from bayes_psem.compiler.district import District
from bayes_psem.compiler.forms import composites, with_composites
from bayes_psem.compiler.identification import identified
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.compiler.structured import check_twins
from bayes_psem.data.design import aliased_columns
from bayes_psem.errors import DataError, SpecError, listed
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
    _check_hidden(district)
    return identified(without_aliased(district))


def _check_hidden(district: District) -> None:
    """Hidden values are integrated out one row at a time, and given the random effects."""
    if not district.hidden:
        return
    cure = "" if any(m.role for m in district.margins) else " Or use missing='district'."
    for node in district.correlations:
        raise SpecError(
            f"The residuals of '{node}' are correlated among rows, so {listed(district.hidden)} "
            f"cannot be integrated out of one row at a time. Use a random effect instead.{cure}"
        )
    for effect in (effect for term in district.random for effect in term.effects):
        if any(name in district.hidden for p in effect.column.pieces for name in p.expr.names):
            raise SpecError(
                f"The random slope '{effect.label}' is on a variable that is not observed in "
                f"every row, which is not offered. Keep a random intercept alone.{cure}"
            )
    for margin in (m for m in district.margins if m.node in district.hidden):
        if "cens" in dict(margin.response.known) and margin.node not in district.childless:
            raise DataError(
                f"'{margin.node}' is censored, so its gaps cannot be integrated out.{cure}"
            )
    if composites(district):
        with_composites(district)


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
