"""A submodel's observed variables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_psem.compiler.district import District, Observed
from bayes_psem.data.arithmetic import Values, evaluate
from bayes_psem.likelihood.generate import draw_responses
from bayes_psem.likelihood.rows import log_density
from bayes_psem.numerics import Array, Value


def independent_parts(district: District) -> Iterator[District]:
    """Each copula's margins, and each other margin alone, as districts of their own."""
    joined = {member for joint in district.joints for member in joint.members}
    for joint in district.joints:
        margins = tuple(district.margins[member] for member in joint.members)
        own = replace(joint, members=tuple(range(len(margins))))
        yield replace(district, margins=margins, joints=(own,))
    for i, margin in enumerate(district.margins):
        if i not in joined:
            yield replace(district, margins=(margin,), joints=())


def log_jacobian(transformed: Any, raw: Any) -> Any:
    """The log slope of a response's transformation."""
    return 0.0 if transformed is raw else pt.log(pt.abs(pt.grad(transformed.sum(), raw)))


class RowDistribution:
    """The density of a part's rows, and draws from it, as functions for `pm.CustomDist`."""

    def __init__(self, part: District) -> None:
        self.part = part
        self.channels = [c for margin in part.margins for c in margin.channels.values()]
        self.channels += [c for joint in part.joints for own in joint.channels for c in own]

    def pack(self, etas: Sequence[Value], values: Values) -> list[Value]:
        """The distribution's parameters, in one list."""
        packed = [etas[c] for c in self.channels]
        for trials, variables in (margin.inputs(values) for margin in self.part.margins):
            packed += [*([] if trials is None else [trials]), *variables.values()]
        return [pt.as_tensor(value).astype("float64") for value in packed]

    def _unpack(self, packed: Sequence[Value]) -> tuple[list[Value], list[tuple[Value, Values]]]:
        etas: list[Value] = [None] * len(self.part.channels)
        rest = iter(packed)
        for c in self.channels:
            etas[c] = next(rest)
        inputs: list[tuple[Value, Values]] = []
        for margin in self.part.margins:
            trials, names = (
                next(rest) if margin.trials else None,
                margin.curve.variables if margin.curve else (),
            )
            inputs.append((trials, {name: next(rest) for name in names}))
        return etas, inputs

    def logp(self, value: Any, *packed: Any) -> Any:
        """Each row's log density; -inf where the parameters are out of range."""
        etas, inputs = self._unpack(packed)
        observed, jacobian = [], 0.0
        for j, (margin, own) in enumerate(zip(self.part.margins, inputs, strict=True)):
            raw = (value[..., j] if self.part.joints else value).astype("float64")
            observed.append(Observed(evaluate(margin.response, {margin.node: raw}), *own))
            jacobian += log_jacobian(observed[-1].y, raw)
        density = log_density(self.part, etas, observed) + jacobian
        return pt.switch(pt.isnan(density), -np.inf, density)

    def random(self, *packed: Array, rng: Any = None, size: Any = None) -> Array:
        """Draws of the rows."""
        etas, inputs = self._unpack(packed)
        drawn = draw_responses(self.part, etas, inputs, tuple(size), rng)
        return np.stack(drawn, axis=-1) if self.part.joints else drawn[0]


def observed_variable(
    part: District,
    name: str,
    dims: tuple[str, ...],
    data: Any,
    etas: Sequence[Value],
    values: Values,
) -> Any:
    """PyMC's own distribution where it has one, and otherwise a `CustomDist`."""
    margin = part.margins[0]
    if not part.joints and margin.response.kind == "name":
        own = margin.family.pymc(margin.params(etas, *margin.inputs(values)))
        if own is not None:
            return getattr(pm, own[0])(name, **own[1], observed=data, dims=dims)
    rows = RowDistribution(part)
    packed = rows.pack(etas, values)
    signature = ",".join(["()"] * len(packed)) + "->()"
    if part.joints:
        # The last parameter only tells PyMC how many responses a row has.
        packed, signature = [*packed, pt.zeros(len(part.margins))], signature[:-4] + ",(k)->(k)"
    return pm.CustomDist(
        name, *packed, logp=rows.logp, random=rows.random, signature=signature,
        class_name="Copula" if part.joints else margin.family.name, observed=data, dims=dims,
    )  # fmt: skip
