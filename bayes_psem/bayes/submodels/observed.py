"""A submodel's observed variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_psem.bayes.submodels.inputs import OpenInputs, has_gaps, required
from bayes_psem.bayes.submodels.symbolic import double_precision
from bayes_psem.bayes.tensors import Tensor
from bayes_psem.compiler.district import District
from bayes_psem.compiler.response import measured
from bayes_psem.compiler.row_parts import Observed
from bayes_psem.data.arithmetic import Values
from bayes_psem.errors import DataError
from bayes_psem.likelihood.generate import draw_responses
from bayes_psem.likelihood.marginal.row_density import log_density
from bayes_psem.numerics import Array, Value

_MOST_PARAMETERS = 16
"""PyTensor broadcasts a distribution's parameters in one operation, of at most 32 operands."""


def log_jacobian(transformed: Tensor, raw: Tensor) -> Tensor:
    """The log slope of a response's transformation."""
    return 0.0 if transformed is raw else pt.log(pt.abs(pt.grad(transformed.sum(), raw)))


class RowDistribution:
    """The density of a part's rows, and draws from it, as functions for `pm.CustomDist`."""

    def __init__(self, part: District, whole: bool = False) -> None:
        """If `whole`, the variable holds integers."""
        self.part, self.whole = part, whole
        self.channels = [c for margin in part.margins for c in margin.channels.values()]
        self.channels += [c for joint in part.joints for own in joint.channels for c in own]
        self._by_row: list[bool] = []

    @property
    def wide(self) -> bool:
        """Whether the parameters are too many for PyTensor to take one by one."""
        inputs = (bool(m.response.trials) + len(m.variables) for m in self.part.margins)
        return len(self.channels) + sum(inputs) > _MOST_PARAMETERS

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
                next(rest) if margin.response.trials else None,
                margin.variables,
            )
            inputs.append((trials, {name: next(rest) for name in names}))
        return etas, inputs

    def density(self, responses: Sequence[Tensor], packed: Sequence[Tensor]) -> Tensor:
        """Each row's log density; -inf where the parameters are out of range."""
        etas, observed, jacobian = self._observed(responses, packed)
        density = log_density(self.part, etas, observed) + jacobian
        return pt.switch(pt.isnan(density), -np.inf, density)

    def _observed(
        self, responses: Sequence[Tensor], packed: Sequence[Tensor]
    ) -> tuple[list[Value], list[Observed], Value]:
        """The channels, each margin's data and the log Jacobian."""
        etas, inputs = self._unpack(packed)
        observed, jacobian = [], 0.0
        for margin, y, own in zip(self.part.margins, responses, inputs, strict=True):
            raw = y.astype("float64")
            observed.append(Observed(margin.response.apply(raw), *own))
            jacobian += log_jacobian(observed[-1].y, raw) * measured(own[1])
        return etas, observed, jacobian

    def _singly(self, parameters: Sequence[Value]) -> Sequence[Value]:
        """What `pack` gave, from the variable's parameters."""
        if not self.wide:
            return parameters
        stacks, kinds = parameters[:2], self._by_row
        return [stacks[kind][..., kinds[:k].count(kind)] for k, kind in enumerate(kinds)]

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """Each row's log density."""
        count = len(self.part.margins)
        with double_precision():
            responses = [value[..., j] for j in range(count)] if self.part.joints else [value]
            return self.density(responses, self._singly(parameters))

    def random(self, *parameters: Array, rng: Any = None, size: Any = None) -> Array:
        """Draws of the rows."""
        etas, inputs = self._unpack(self._singly(parameters))
        drawn = draw_responses(self.part, etas, inputs, tuple(size), rng)
        if self.whole:
            if np.isnan(drawn[0]).any():
                raise DataError(f"The terms of '{self.part.name}' have no value in some rows.")
            return drawn[0].astype(np.int64)
        return np.stack(drawn, axis=-1) if self.part.joints else drawn[0]

    def variable(
        self, name: str, dims: tuple[str, ...], data: Tensor, etas: Sequence[Value], values: Values
    ) -> Tensor:
        """The observed variable, in the current model."""
        part, packed = self.part, self.pack(etas, values)
        cores, out = ["()"] * len(packed), "()"
        if self.wide:
            # Those that all rows share make one vector, and the others one matrix.
            self._by_row = [value.ndim > 0 for value in packed]
            stacks = ([x for x in packed if (x.ndim > 0) == kind] for kind in (False, True))
            packed = [pt.stack(own, axis=-1) if own else pt.zeros(1) for own in stacks]
            cores = ["(a)", "(b)"]
        if part.joints:
            # The last parameter only tells PyMC how many responses a row has.
            packed, cores, out = [*packed, pt.zeros(len(part.margins))], [*cores, "(k)"], "(k)"
        return pm.CustomDist(
            name, *packed, logp=self.logp, random=self.random, observed=data, dims=dims,
            signature=f"{','.join(cores)}->{out}", dtype="int64" if self.whole else "float64",
            class_name="Copula" if part.joints else part.margins[0].family.name,
        )  # fmt: skip


class GappedRows(RowDistribution):
    """Rows whose data hold NaN. A gap takes its imputed value, or else counts for nothing."""

    def __init__(self, part: District, inputs: OpenInputs) -> None:
        super().__init__(part)
        self._gaps = {node: part.gaps[node] for node in part.nodes if node in inputs.plan.gaps}

    def pack(self, etas: Sequence[Value], values: Values) -> list[Value]:
        assert isinstance(values, OpenInputs)
        return [*super().pack(etas, values), *map(values.stand_ins, self.part.nodes)]

    def density(self, responses: Sequence[Tensor], packed: Sequence[Tensor]) -> Tensor:
        own = len(packed) - len(responses) - (bool(self.part.joints) and not self.wide)
        filled = []
        for node, y, stand_in in zip(self.part.nodes, responses, packed[own:], strict=False):
            if self._gaps:
                y = required(
                    y,
                    has_gaps(y, self._gaps.get(node, np.zeros(0, dtype=bool))),
                    f"The gaps of '{node}' are parameters of this model, so it has a density only "
                    "for data with the same gaps. For other data, make another Model.",
                )
            filled.append(pt.switch(pt.isnan(y), stand_in, y))
        density = super().density(filled, packed)
        return density if self._gaps else pt.switch(pt.isnan(responses[0]), 0.0, density)


def observed_variable(
    part: District,
    name: str,
    dims: tuple[str, ...],
    data: Tensor,
    etas: Sequence[Value],
    values: Values,
) -> Tensor:
    """PyMC's own distribution where it has one, and otherwise a `CustomDist`.

    To make a diagram, PyMC draws from the priors. Its own distributions then fail on a count's
    huge mean, or on a mean out of range, so the models that users get avoid them there.
    """
    margin = part.margins[0]
    plain, whole = not part.joints and not margin.response.transformed, False
    if plain and isinstance(values, OpenInputs):
        lower, upper = margin.family.mean_range
        within = lower <= margin.link.lower and margin.link.upper <= upper and not margin.curve
        whole = within and margin.family.discrete and not np.any(part.table.values[margin.node] % 1)
        plain = margin.family.normal or (within and not margin.family.discrete)
    if plain and (own := margin.family.pymc(margin.params(etas, *margin.inputs(values)))):
        return getattr(pm, own[0])(name, **own[1], observed=data, dims=dims)
    return RowDistribution(part, whole).variable(name, dims, data, etas, values)
