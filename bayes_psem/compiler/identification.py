"""Whether any data could tell a district's parameters apart, by the rank of their information.

The district is taken as linear and normal: v = B v + G x + e, with cov(e) = Ψ. Its information then
has the rank of the Jacobian of the observed variables' moments (Rothenberg 1971),

    A G  and  A Ψ A',    A = (I - B)⁻¹,

which is the same at almost all values of the parameters. A binary or ordinal variable shows those
only in units of its own standard deviation. Curves do not count, since a model that only they
identify rests on their exact shape.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.parameters import Parameter
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.data.design import aliased_columns
from bayes_psem.errors import SpecError, listed
from bayes_psem.numerics import Array
from bayes_psem.spec.statements import Role, Tie, names_in
from bayes_psem.spec.tokens import quote


def _causes(district: District, margin: Margin) -> set[str]:
    """What the model's own text makes a response's mean depend on."""
    channel = district.channels[margin.channels["mu"]]
    read = (p.expr for column in channel.columns if not column.added_for for p in column.pieces)
    return {*names_in([*read, *channel.offsets]), *(margin.curve.variables if margin.curve else ())}


def _bows(district: District) -> Iterator[tuple[Tie, str, str]]:
    """Each `~~` that lies beside an arrow, with that arrow's cause and effect."""
    for tie in (tie for joint in district.joints for tie in joint.ties if not tie.added):
        for a, b in ((tie.a, tie.b), (tie.b, tie.a)):
            if a in _causes(district, district.margins[district.nodes.index(b)]):
                yield tie, a, b


def _spread(district: District, margin: Margin, group: str | None) -> int | None:
    """The position in `theta` of what sets a response's variance."""
    if (extra := margin.family.dispersion) is None or margin.family.ordered:
        return None
    channel = district.channels[margin.channels[extra.name]]
    own = (i for c, i in zip(channel.columns, channel.index, strict=True) if c.group == group)
    return next(own, None)


def _is_scale_free(district: District, margin: Margin, group: str | None) -> bool:
    """Whether its variance says nothing of its own: that of a count does of a hidden cause only."""
    if margin.family.binary or margin.family.ordered:
        return True
    hidden = {own.node for own in district.margins if own.unobserved}
    return _spread(district, margin, group) is None and not hidden & _causes(district, margin)


def _moments(district: District, theta: Array, group: str | None, used: set[int]) -> Array:
    """For each row of `theta`. The positions that it reads are added to `used`."""
    nodes, size = district.nodes, len(district.margins)
    slopes, errors = np.zeros((2, len(theta), size, size), dtype=complex)
    given: dict[str, Array] = {}
    sds = np.ones((len(theta), size), dtype=complex)
    for j, margin in enumerate(district.margins):
        channel, met = district.channels[margin.channels["mu"]], set[str]()
        for column, i in zip(channel.columns, channel.index, strict=True):
            if column.group != group or column.penalised or district.aliased[i]:
                continue
            parents = [n for n in names_in(p.expr for p in column.pieces) if n in nodes]
            if not parents:
                given.setdefault(column.label, 0 * sds)[:, j] = theta[:, i]
            elif parents[0] not in met:
                met.add(parents[0])
                slopes[:, j, nodes.index(parents[0])] = theta[:, i]
            else:
                continue
            used.add(int(i))
        for parent in _causes(district, margin).intersection(nodes) - met:
            slopes[:, j, nodes.index(parent)] = 0.77
        if (k := _spread(district, margin, group)) is not None:
            sds[:, j] = theta[:, k]
            used.add(int(k))
        sds[:, j] *= margin.role is not Role.COMPOSITE
    errors += np.eye(size)
    for joint in district.joints:
        for tie, (c, *_) in zip(joint.ties, joint.channels, strict=True):
            channel, (a, b) = district.channels[c], map(nodes.index, (tie.a, tie.b))
            for column, i in zip(channel.columns, channel.index, strict=True):
                if column.group == group:
                    errors[:, a, b] = errors[:, b, a] = 0.3 * theta[:, i]
                    used.add(int(i))
    seen = [j for j, margin in enumerate(district.margins) if not margin.unobserved]
    total = np.linalg.inv(np.eye(size) - slopes)[:, seen]
    covariance = total * sds[:, None] @ errors @ np.swapaxes(total * sds[:, None], 1, 2)
    cut = [_is_scale_free(district, district.margins[j], group) for j in seen]
    units = np.where(cut, np.sqrt(np.einsum("kii->ki", covariance)), 1.0)
    covariance = covariance / units[:, None] / units[..., None]
    means = (np.einsum("kij,kj->ki", total, own) / units for own in given.values())
    return np.hstack([covariance[:, *np.tril_indices(len(seen))], *means])


def _jacobian(district: District) -> tuple[Array, Array]:
    """Moments by free parameters, by a complex step at arbitrary values; and those parameters."""
    free = np.random.default_rng(0).uniform(0.4, 0.9, district.n_free)
    zero = (district.fixed == 0) & [p.link.name != "log" for p in district.parameters]
    fixed = np.where((district.source >= 0) | zero, 0.0, 1.0)
    theta = fixed + (free + 1e-20j * np.eye(len(free))) @ district.selection.T
    used: set[int] = set()
    moments = np.hstack([_moments(district, theta, group, used) for group in district.rows.groups])
    kept = np.setdiff1d(district.source[sorted(used)], -1)
    jacobian = moments.imag[kept].T * 1e20
    return np.where(np.abs(jacobian) < 1e-11, 0.0, jacobian), kept


def _cure(district: District, loose: Sequence[Parameter]) -> str:
    labels, owners = {p.label for p in loose}, {p.owner for p in loose}
    for tie, cause, effect in _bows(district):
        if tie.label in labels:
            return (
                f"An arrow and '~~' on one pair need an instrument z, a cause of '{cause}' with no "
                f"other path to '{effect}'. Add one, as in {quote(cause)} ~ z, or remove {tie}."
            )
    for margin in (m for m in district.margins if m.node in owners):
        name = quote(margin.node)
        children = [m.node for m in district.margins if margin.node in _causes(district, m)]
        loadings = {p.label for p in district.parameters if p.kind == "loadings"}
        children.sort(key=lambda child: f"{child} ~ {margin.node}" not in loadings)
        if margin.role is Role.COMPOSITE:
            if not children:
                return f"A composite's weights come from what it affects. Add that: y ~ {name}"
            return (
                f"A composite's weights need an outcome that its parts reach only through it: "
                f"{quote(children[0])} ~ {name}"
            )
        if margin.role is Role.LATENT and len(children) < 3:
            first = quote(children[0]) if children else "a"
            return (
                f"Give '{margin.node}' three indicators: {name} =~ {first} + b + c. Or, if you "
                f"know the error of one, use that in its place, with {first}: measured(sd=...)."
            )
    ties = (tie for joint in district.joints for tie in joint.ties if tie.label in labels)
    if tie_found := next((tie for tie in ties if not tie.added), None):
        return f"Remove {tie_found}, or add an indicator that it does not join."
    return f"Remove one of them, or hold it at a known value: fixed={{'{loose[-1].label}': ...}}."


def identified(district: District) -> District:
    """Refuse a district that is not identified. What a test added is held at 0 instead."""
    if not district.n_free or not (any(m.role for m in district.margins) or any(_bows(district))):
        return district
    jacobian, free = _jacobian(district)
    added = [*district.added]
    for joint in district.joints:
        for tie, channels in zip(joint.ties, joint.channels, strict=True):
            added += [i for c in channels for i in district.channels[c].index if tie.added]
    spare = np.isin(free, district.source[added])
    order = np.argsort(spare, kind="stable")
    free, spare, steps = free[order], spare[order], aliased_columns(jacobian[:, order])
    if moved := [np.abs(step) > 1e-6 for j, step in steps.items() if not spare[j]]:
        loose = [district.parameters[i] for i in district.representative[free[np.any(moved, 0)]]]
        raise SpecError(
            f"The model is not identified: no data could settle {listed(loose, 8)}. "
            + _cure(district, loose)
        )
    if not steps:
        return district
    held = np.flatnonzero(np.isin(district.source, free[list(steps)]))
    return district.holding_only(district.fixed, held)
