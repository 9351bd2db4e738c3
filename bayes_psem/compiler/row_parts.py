"""What a row's density is made of: channels, the margins that read them, and copulas."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_psem.compiler.response import KNOWN, Response
from bayes_psem.copulas import Copula
from bayes_psem.data.arithmetic import Values, evaluate
from bayes_psem.data.design import matrix
from bayes_psem.data.pieces import Column
from bayes_psem.data.table import Table
from bayes_psem.families.base import Extra, Family, Params
from bayes_psem.families.categorical import Categorical, OneLevel
from bayes_psem.families.links import LINKS, Link, Linked
from bayes_psem.numerics import Array, Value
from bayes_psem.spec.expressions import Expr
from bayes_psem.spec.statements import Equation, Formula, Nonlinear, Role, Tie, names_in


@dataclass(frozen=True, eq=False)
class Channel:
    """`offset + design @ theta[index]`. The design has one row if all rows are alike.

    `name` is `mu`, or the parameter that it predicts; `extra` describes that parameter.
    """

    owner: str
    name: str
    columns: tuple[Column, ...]
    design: Array
    index: Array
    offsets: tuple[Expr, ...] = ()
    offset: Value = 0.0
    extra: Extra | None = None

    @cached_property
    def inputs(self) -> frozenset[str]:
        """The columns of the data that it reads."""
        pieces = (piece.expr for column in self.columns for piece in column.pieces)
        return frozenset(names_in([*pieces, *self.offsets]))

    def on(self, table: Table) -> Channel:
        """The same terms on other data."""
        offset = sum((evaluate(x, table.values) for x in self.offsets), np.float64(0))
        return replace(self, design=matrix(self.columns, table), offset=offset)

    def predict(self, theta: Array, values: Values, group: str | None = None) -> Value:
        """Its fixed part on any data, as draws by rows; with `group`, on rows of that group."""
        offsets = (evaluate(offset, values) for offset in self.offsets)
        total = sum(offsets, np.zeros((*theta.shape[:-1], 1)))
        for column, i in zip(self.columns, self.index, strict=True):
            if group is None or column.group in (None, group):
                term = theta[..., i, None] * column.evaluate(values)
                fits = term.shape == np.broadcast_shapes(term.shape, total.shape)
                total = np.add(term, total, out=term if fits else None)
        return total


HIDDEN = " hidden"
"""Among a margin's variables: 1 in the rows where its value is only a stand-in, and else 0."""


class Observed(NamedTuple):
    """The data that one margin's density reads."""

    y: Value
    trials: Value
    variables: Values


@dataclass(frozen=True, eq=False)
class Margin:
    """One response. `channels` gives the position of each of its channels by name.

    With a `curve`, the predictor is the curve plus the `mu` channel. A categorical response has
    `levels`, and a predictor for each but the first.
    """

    response: Response
    family: Family
    link: Link
    channels: Mapping[str, int]
    curve: Nonlinear | None = None
    levels: tuple[str, ...] = ()
    role: Role | None = None

    @property
    def unobserved(self) -> bool:
        """Whether it is hidden in every row."""
        return self.role not in (None, Role.RECORD)

    @property
    def predictors(self) -> dict[str, str]:
        """The channels that the main formula makes, each with how its labels start."""
        names = ("mu", *(extra.name for extra in self.family.extras))
        own = dict(zip(names, (f"{self.node}[{level}]" for level in self.levels[1:]), strict=False))
        return own or {"mu": self.node}

    def formulas(self, equation: Equation) -> list[tuple[str, str, Formula]]:
        """Each channel that has a formula: its name, how its labels start, and that formula."""
        own = {name: (head, equation.formula) for name, head in self.predictors.items()}
        own |= {name: (f"{self.node}[{name}]", formula) for name, formula in equation.parts}
        return [(name, *rest) for name, rest in own.items()]

    def focused(self, level: int) -> Family:
        """Its family, whose mean is the probability of this level if it is categorical."""
        if not isinstance(family := self.family, Categorical):
            return family
        return Categorical(family.values, min(level, len(self.levels) - 1))

    @cached_property
    def views(self) -> list[Margin]:
        """Margins with one predictor each: itself, or each level against the rest."""
        if not isinstance(family := self.family, Categorical):
            return [self]
        found, names = [], [*self.predictors]
        for k in range(len(names)):
            order = [k, *(j for j in range(len(names)) if j != k)]
            own = OneLevel((family.values[0], *(family.values[j + 1] for j in order)))
            channels = {name: self.channels[names[j]] for name, j in zip(names, order, strict=True)}
            levels = self.levels[0], self.levels[k + 1]
            found.append(replace(self, family=own, channels=channels, levels=levels))
        return found

    @property
    def node(self) -> str:
        """The variable's name."""
        return self.response.node

    @property
    def least_squares(self) -> bool:
        """Whether the response, or its log, is normal around the predictor."""
        return self.family.normal and self.link.name == "identity"

    @property
    def additive(self) -> bool:
        """Whether the variable is its linear predictor plus noise of mean zero."""
        plain = not self.response.transformed and self.link.name == "identity" and not self.curve
        return plain and self.family.shifts

    @property
    def mean_channels(self) -> list[int]:
        """The channels that make the predictor."""
        return [self.channels[n] for n in ("mu", *(self.curve.parameters if self.curve else ()))]

    def mean_slope(self, p: Params) -> Array:
        """The slope of the response's mean in its predictor."""
        eta = p["mu"].eta
        step = 1e-6 * (np.abs(eta) if self.link.name == "inverse" else np.abs(eta).max() + 1e-100)
        step = step if self.link.name in ("identity", "inverse") else 1e-5
        ahead, behind = (
            self.family.mean({**p, "mu": Linked(self.link, eta + s)}) for s in (step, -step)
        )
        return np.asarray((ahead - behind) / (2 * step))

    def observe(self, values: Values) -> Observed:
        """Its transformed response, trials and the curve's variables."""
        return Observed(self.response.apply(values[self.node]), *self.inputs(values))

    @property
    def variables(self) -> tuple[str, ...]:
        """The names that `inputs` gives."""
        known = (KNOWN + word for word, _ in self.response.known)
        return (*(self.curve.variables if self.curve else ()), *known)

    def inputs(self, values: Values) -> tuple[Value, Values]:
        """Its trials, and the curve's variables with whatever else is known of each row."""
        variables = {name: values[name] for name in self.curve.variables} if self.curve else {}
        return self.response.trials_in(values), variables | self.response.known_in(values)

    def known(self, values: Values) -> Params:
        """The family's parameters that are data: each row's known error and censoring."""
        return _as_parameters(self.response.known_in(values))

    def predictor(self, etas: Sequence[Value], variables: Values) -> Value:
        """The mean on the link's scale."""
        eta = etas[self.channels["mu"]]
        if self.curve is None:
            return eta
        named = {name: etas[self.channels[name]] for name in self.curve.parameters}
        return evaluate(self.curve.expr, {**variables, **named}) + eta

    def params(self, etas: Sequence[Value], trials: Value, variables: Values) -> Params:
        """The family's parameters, from the values of the district's channels."""
        found = {"mu": Linked(self.link, self.predictor(etas, variables))}
        for extra in self.family.extras:
            found[extra.name] = Linked(LINKS[extra.link], etas[self.channels[extra.name]])
        if trials is not None:
            found["trials"] = Linked(LINKS["identity"], trials)
        return {**found, **_as_parameters(variables)}


def _as_parameters(variables: Values) -> Params:
    own = (name for name in variables if name.startswith(KNOWN))
    return {name[1:]: Linked(LINKS["identity"], variables[name]) for name in own}


@dataclass(frozen=True, eq=False)
class Joint:
    """A copula over some margins. Each tie has one channel for each of its parameters."""

    members: tuple[int, ...]
    copula: Copula
    ties: tuple[Tie, ...]
    channels: tuple[tuple[int, ...], ...]
    links: tuple[Link, ...]

    def parameters(self, etas: Sequence[Value]) -> list[Value]:
        """The copula's parameters on their own scale."""
        flat = [channel for channels in self.channels for channel in channels]
        return [link.inverse(etas[c]) for link, c in zip(self.links, flat, strict=True)]
