"""A district with hidden values, in the linear form whose likelihood has a closed form.

Where a predictor is linear in a hidden value h, with the stand-in h0 in the table,

    eta(h) = eta(h0) + s (h - h0).

The slope s is itself a linear predictor, and so becomes one more channel. A row's density then
still depends on the parameters through channels alone, with or without random effects.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bayes_psem.compiler.district import District, Form, Slope
from bayes_psem.compiler.row_parts import Channel, Margin
from bayes_psem.copulas.gaussian import GaussianCopula
from bayes_psem.data.arithmetic import Values, evaluate
from bayes_psem.data.design import matrix
from bayes_psem.data.pieces import Column, Piece
from bayes_psem.errors import SpecError, listed
from bayes_psem.numerics import Array
from bayes_psem.spec.expressions import Expr, constant, variable
from bayes_psem.spec.statements import Role, names_in

FLOOR = 1e-4
"""In units of a response's spread: the error that is always there, so that none can reach 0."""


def normal_values(district: District, margin: Margin) -> Array:
    """A Gaussian response, or its stand-ins, on the scale where it is normal."""
    y = margin.response.apply(district.table.values[margin.node])
    return np.log(y) if margin.family.logged else np.asarray(y)


def from_normal(margin: Margin, y: Array) -> Array:
    """The inverse of `normal_values`."""
    return margin.response.undo(np.exp(y) if margin.family.logged else y)


def _parts(channel: Channel) -> Iterator[tuple[Column | Expr, tuple[str, ...]]]:
    """Its columns and offsets, each with the names that it reads, as often as it reads them."""
    for column in channel.columns:
        yield column, tuple(name for piece in column.pieces for name in piece.expr.names)
    yield from ((offset, offset.names) for offset in channel.offsets)


def _rise(district: District, part: Column | Expr, margin: Margin) -> Array | None:
    """The slope of a column or an offset in a hidden value, or None if that is not constant."""
    table = district.table
    if isinstance(part, Column) and not (margin.response.transformed or margin.family.logged):
        own = [piece for piece in part.pieces if margin.node in piece.expr.names]
        if len(own) == 1 and own[0].plain and own[0].level is None:
            rest = tuple(piece for piece in part.pieces if piece is not own[0])
            return Column(rest, within=part.within).evaluate(table.values) * np.ones(len(table))
    y = normal_values(district, margin)
    step = y.std() or 1.0

    def at(steps: float) -> Array:
        values: Values = {**table.values, margin.node: from_normal(margin, y + steps * step)}
        return np.asarray(
            part.evaluate(values) if isinstance(part, Column) else evaluate(part, values)
        )

    with np.errstate(all="ignore"):
        here = at(0.0)
        first, *others = ((at(steps) - here) / (steps * step) for steps in (1.0, -0.7, 9.0, -9.0))
        straight = np.allclose(others, first, rtol=1e-7, atol=1e-7 * np.abs(first).max())
    return first if straight else None


def _is_only_in_means(district: District, names: set[str]) -> bool:
    means = {margin.channels["mu"] for margin in district.margins}
    for c, channel in enumerate(district.channels):
        most = 1 if c in means else 0
        if any(len(names.intersection(read)) > most for _, read in _parts(channel)):
            return False
    for margin in district.margins:
        known = filter(None, (margin.response.trials, *dict(margin.response.known).values()))
        if names & {*(margin.curve.variables if margin.curve else ()), *names_in(known)}:
            return False
    return True


def _with_slopes(district: District, hidden: Sequence[int]) -> District | None:
    """With a channel for each slope on some margins' values; None unless all are constant."""
    if not _is_only_in_means(district, {district.nodes[h] for h in hidden}):
        return None
    channels, slopes, values = list(district.channels), [], dict(district.table.values)
    table = replace(district.table, values=values)

    def stored(rise: Array) -> Expr:
        if not np.ptp(rise) > 1e-12 * np.abs(rise).max():
            return constant(float(f"{rise[0]:.12g}"))
        values[name := f"`slope` {len(values)}"] = rise
        return variable(name)

    for j, margin in enumerate(district.margins):
        own = district.channels[margin.channels["mu"]]
        parts = list(_parts(own))
        for h in hidden:
            found = {
                k: _rise(district, part, district.margins[h])
                for k, (part, read) in enumerate(parts)
                if district.nodes[h] in read
            }
            rises = {k: stored(rise) for k, rise in found.items() if rise is not None}
            if len(rises) < len(found):
                return None
            if not rises:
                continue
            at = [k for k in rises if k < len(own.columns)]
            columns = tuple(
                Column()
                if rises[k].number == 1 and len(at) == 1
                else Column((Piece("", rises[k]),))
                for k in at
            )
            offsets = tuple(rise for k, rise in rises.items() if k not in at)
            offset = sum((evaluate(x, values) for x in offsets), np.float64(0))
            slopes.append(Slope(j, h, len(channels)))
            design, index = matrix(columns, table), own.index[at]
            channels.append(Channel(margin.node, "slope", columns, design, index, offsets, offset))
    rows = replace(district.rows, table=table)
    return replace(district, channels=tuple(channels), rows=rows, form=Form(tuple(slopes)))


def composites(district: District) -> tuple[int, ...]:
    """Their positions among the margins, each after those that it is made of."""
    return tuple(k for k in district.causal_order if district.margins[k].role is Role.COMPOSITE)


def with_composites(district: District) -> District:
    """The form in which composites are the only hidden values."""
    own = composites(district)
    if (found := _with_slopes(district, own)) is None or found.form is None:
        raise SpecError(
            f"A composite can be an ordinary term, or part of an interaction with an observed "
            f"variable. Write {listed(district.nodes[k] for k in own)} only so."
        )
    return replace(found, form=found.form._replace(composites=own))


def linear_form(district: District) -> District | None:
    """The exact form, if the district's variables are jointly normal."""
    if not all(margin.least_squares for margin in district.margins):
        return None
    if not all(isinstance(joint.copula, GaussianCopula) for joint in district.joints):
        return None
    hidden = [k for k in district.causal_order if district.nodes[k] in district.hidden]
    if (found := _with_slopes(district, hidden)) is None or found.form is None:
        return None
    sums = composites(district)
    floors = tuple(FLOOR * float(normal_values(district, m).std()) for m in district.margins)
    free = tuple(k for k in hidden if k not in sums)
    return replace(found, form=found.form._replace(composites=sums, free=free, floors=floors))


def form_units(form: District, units: Array) -> Array:
    """A district's units, with one for each further channel of its form."""
    assert form.form
    count = len(form.channels) - len(form.form.slopes)
    more = [
        units[form.margins[child].channels["mu"]]
        / (normal_values(form, form.margins[parent]).std() or 1.0)
        for child, parent, _ in form.form.slopes
    ]
    return np.append(units[:count], more)
