"""`Evidence`: what a fit or a posterior knows of the parameters, in one form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_psem.compiler.problem import Problem
from bayes_psem.data.arithmetic import Values
from bayes_psem.effects.draws import Draws
from bayes_psem.effects.noise import balanced, draw_noise
from bayes_psem.effects.walk import Walk, walks
from bayes_psem.numerics import Array


@dataclass(frozen=True)
class Evidence:
    """`points` are central values and `uncertain(n)` draws around them.

    If `averaged`, as for a posterior, an estimate is a mean over draws, not the value at the
    points.
    """

    problem: Problem
    points: Sequence[Draws]
    uncertain: Callable[[int], list[Draws]]
    averaged: bool
    tails: Array

    def stacked(self, count: int) -> list[Draws]:
        """The points, followed by up to `count` draws."""
        return [
            Draws(
                point.district,
                np.concatenate([point.theta, draws.theta]),
                [np.concatenate(pair) for pair in zip(point.effects, draws.effects, strict=True)],
            )
            for point, draws in zip(self.points, self.uncertain(count), strict=True)
        ]

    def summarise(self, values: Array, exact: Array | None = None) -> dict[str, Array]:
        """From values under `stacked` draws. `exact` is a more precise one at the points."""
        drawn = values[1:] if exact is None else values[1:] - values[0] + exact
        drawn = np.ma.masked_invalid(drawn)
        centre = drawn.mean(axis=0) if self.averaged else values[0] if exact is None else exact
        filled = drawn.filled(np.nan)
        ends = np.nanquantile(np.where(drawn.count(axis=0) > 0, filled, 0.0), self.tails, axis=0)
        with np.errstate(over="ignore"):
            found = {
                "estimate": centre,
                "se": drawn.std(axis=0),
                "lower": ends[0],
                "upper": ends[1],
            }
        return {
            name: np.where(drawn.count(axis=0) > 0, np.ma.filled(x, np.nan), np.nan)
            for name, x in found.items()
        }

    def copies(
        self,
        all_draws: Sequence[Draws],
        values: Values,
        count: int,
        copies: int,
        groups: str,
        alike: bool = False,
    ) -> list[tuple[Array, Walk]]:
        """Walks over `count` rows, laid out `copies` times with noise that balances."""
        tiled = {name: np.tile(column, copies) for name, column in values.items()}
        normal = balanced(np.random.default_rng(0), copies, count, alike)
        noise = draw_noise(self.problem, all_draws, tiled, normal, groups, apart=True)
        return list(walks(self.problem, all_draws, tiled, noise))
