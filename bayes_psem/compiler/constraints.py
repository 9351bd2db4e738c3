"""Equalities and fixed values, as a map from free parameters to all of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_psem.compiler.parameters import Key, Parameter
from bayes_psem.errors import SpecError
from bayes_psem.numerics import Array


@dataclass(frozen=True)
class Constraints:
    """Sets of parameters that are equal, and values of fixed ones.

    `linked` holds the responses that an equality joins. A key that a district lacks is ignored.
    """

    equal: tuple[tuple[Key, ...], ...] = ()
    fixed: tuple[tuple[Key, float], ...] = ()
    linked: tuple[tuple[str, ...], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.equal or self.fixed)

    def layout(self, parameters: Sequence[Parameter]) -> tuple[Array, Array]:
        """A district's `source` and `fixed`."""
        source, fixed = np.arange(len(parameters)), np.zeros(len(parameters))
        if not self:
            return source, fixed
        position = {parameter.key: i for i, parameter in enumerate(parameters)}
        for keys in self.equal:
            if classes := [source[position[key]] for key in keys if key in position]:
                source[np.isin(source, classes)] = min(classes)
        held: dict[int, tuple[Parameter, float]] = {}
        for key, value in self.fixed:
            if key in position:
                parameter = parameters[position[key]]
                other, before = held.setdefault(source[position[key]], (parameter, value))
                if before != value:
                    raise SpecError(
                        f"The constraints contradict each other: '{other}' is fixed at {before:g} "
                        f"and '{parameter}' at {value:g}, but they have to be equal."
                    )
        for first, (parameter, value) in held.items():
            fixed[source == first] = parameter.link.apply(np.float64(value))
        free = ~np.isin(source, list(held))
        numbered = np.full(len(parameters), -1)
        numbered[free] = np.unique(source[free], return_inverse=True)[1]
        return numbered, fixed
