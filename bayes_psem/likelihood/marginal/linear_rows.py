"""A row's density with its hidden values integrated out, where all is linear and normal.

Let t be the row's hidden values less their stand-ins. Its whitened errors are affine in them,
e = e0 + A t, so with H = A'A = L L' and the `mode` t̂ = -H⁻¹ A'e0,

    log p = -|e(t̂)|² / 2 - Σ log sigma - log det(R) / 2 - log det L - (observed count) log(2π) / 2.

R is the errors' correlation. Given the row, t is normal around t̂ with precision H. A composite is
no unknown, but an affine function of its parts. All of this is written in `ops`, entry by entry.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import HIDDEN, Observed
from bayes_psem.copulas.gaussian import GaussianCopula, dot
from bayes_psem.numerics import Array, Value, ops

Affine = dict[int | None, Value]
"""The constant under None, and the slope in each hidden value under its margin's position."""


def _plus(total: Affine, factor: Value, other: Affine) -> Affine:
    found = dict(total)
    for key, value in other.items():
        found[key] = found[key] + factor * value if key in found else factor * value
    return found


def _at(affine: Affine, t: dict[int, Value]) -> Value:
    return sum((v if key is None else v * t[key] for key, v in affine.items()), 0.0)


def with_composites(
    district: District, etas: Sequence[Value], observed: Sequence[Observed]
) -> list[Value]:
    """The channels with each composite at its own sum, in place of its stand-in."""
    assert district.form
    etas, means = list(etas), [margin.channels["mu"] for margin in district.margins]
    for k in district.form.composites:
        change = etas[means[k]] - observed[k].y
        for slope in (slope for slope in district.form.slopes if slope.parent == k):
            etas[means[slope.child]] = etas[means[slope.child]] + etas[slope.channel] * change
    return etas


class Integrated(NamedTuple):
    """`mode` and the rows of `root`, which is L, go by the form's `free` margins."""

    log_density: Value
    mode: list[Value]
    root: list[list[Value]]

    def changes(self, z: Sequence[Array]) -> list[Array]:
        """t = t̂ + L'⁻¹ z, which for standard normal z is a draw given the row."""
        return [t + own for t, own in zip(self.mode, _backward(self.root, z), strict=True)]


def _backward(root: list[list[Value]], right: Sequence[Value]) -> list[Value]:
    found: list[Value] = []
    for k in reversed(range(len(root))):
        known = dot([row[k] for row in root[k + 1 :]], found)
        found.insert(0, (right[k] if known is None else right[k] - known) / root[k][k])
    return found


def _errors(
    district: District, etas: Sequence[Value], observed: Sequence[Observed], masks: dict[int, Value]
) -> tuple[list[Affine], Value]:
    """The whitened errors, and the log slope of all that was done to them."""
    form, total = district.form, 0.0
    assert form
    changes: dict[int, Affine] = {k: {k: mask} for k, mask in masks.items()}
    errors: dict[int, Affine] = {}
    for k in district.causal_order:
        margin, (y, *inputs) = district.margins[k], observed[k]
        p, y = margin.params(etas, *inputs), ops.log(y) if margin.family.logged else y
        error: Affine = {None: y - p["mu"].eta}
        for slope in (slope for slope in form.slopes if slope.child == k):
            error = _plus(error, -etas[slope.channel], changes[slope.parent])
        if k in form.composites:
            changes[k] = _plus({}, -1.0, error)
            continue
        variance = ops.exp(2 * p["sigma"].log) + form.floors[k] ** 2
        errors[k] = _plus({}, 1 / ops.sqrt(variance), error | changes.get(k, {}))
        seen = 1 - masks.get(k, 0.0)
        total = total - 0.5 * ops.log(variance) - seen * ops.LOG_ROOT_2PI
        total = total - seen * y if margin.family.logged else total
    for joint in district.joints:
        assert isinstance(joint.copula, GaussianCopula)
        members = [joint.members[place] for place in joint.copula.order]
        for k, (*row, own) in zip(members, joint.copula.root(joint.parameters(etas)), strict=True):
            for earlier, entry in zip(members, row, strict=False):
                errors[k] = (
                    errors[k] if entry is None else _plus(errors[k], -entry, errors[earlier])
                )
            if any(entry is not None for entry in row):
                errors[k], total = _plus({}, 1 / own, errors[k]), total - ops.log(own)
    return list(errors.values()), total


def integrated(
    district: District, etas: Sequence[Value], observed: Sequence[Observed]
) -> Integrated:
    """For a district in its linear form."""
    assert district.form
    free = district.form.free
    masks = {k: observed[k].variables.get(HIDDEN, np.float64(1)) for k in free}
    errors, total = _errors(district, etas, observed, masks)
    columns = {key: [error.get(key) for error in errors] for key in (None, *free)}
    root: list[list[Value]] = []
    pulls: list[Value] = []
    for k in free:
        row: list[Value] = []
        for other, earlier in zip(free, root, strict=False):
            entry, known = dot(columns[k], columns[other]), dot(row, earlier)
            entry = entry if known is None else -known if entry is None else entry - known
            row.append(None if entry is None else entry / earlier[-1])
        # Where the value was observed, t is a spare standard normal that changes nothing.
        own, known = dot(columns[k], columns[k]) + (1 - masks[k]), dot(row, row)
        root.append([*row, ops.sqrt(own if known is None else own - known)])
        pull, known = -dot(columns[k], columns[None]), dot(row, pulls)
        pulls.append((pull if known is None else pull - known) / root[-1][-1])
        total = total - ops.log(root[-1][-1])
    mode = _backward(root, pulls)
    for error in errors:
        left = _at(error, dict(zip(free, mode, strict=True)))
        total = total - 0.5 * left * left
    return Integrated(total, mode, root)
