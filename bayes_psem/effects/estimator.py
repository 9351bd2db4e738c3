"""Estimates and intervals of any function g of the parameters, for a fit or a posterior alike.

    estimate = g(theta) at the estimates, or for a posterior the mean of g(theta_s)
    se       = the standard deviation of g(theta_s)
    interval = the quantiles of g(theta_s) at `tails`

The estimates are `points` and the draws theta_s come from `uncertain`. A caller evaluates g once,
on `stacked`, and hands the values to `summarise`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_psem.compiler.aliasing import unseen_change
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.arithmetic import Values
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.generation import EquationSystem, group_systems
from bayes_psem.effects.forward.noise import balanced, draw_noise
from bayes_psem.numerics import Array

MISSING = "needs a coefficient that cannot be estimated"
PENALISED = (
    "at the limit of an infinite estimate, with se and interval from a Jeffreys-penalised fit"
)


@dataclass(frozen=True)
class Estimator:
    """What a fit or a posterior knows of the parameters.

    Attributes
    ----------
    points : sequence of Draws
        Each district's central values, as one draw.
    uncertain : callable
        Gives each district's draws around them, up to a number.
    averaged : bool
        Whether, as for a posterior, an estimate is a mean over draws, not the value at the points.
    tails : array
        The probabilities at an interval's two ends.
    finite : sequence of Draws
        If some estimates are infinite, the points with finite stand-ins for them.
    ends : sequence of array
        With those, each district's `Optimum.ends`.
    spread : callable
        Gives a group's standard deviation of a variable that is hidden in some rows.
    """

    problem: Problem
    points: Sequence[Draws]
    uncertain: Callable[[int], list[Draws]]
    averaged: bool
    tails: Array
    finite: Sequence[Draws] = ()
    ends: Sequence[Array] = ()
    spread: Callable[[str | None, str], float | None] | None = None

    @property
    def incomplete(self) -> bool:
        """Whether some coefficient is missing or infinite."""
        return bool(self.finite) or any(point.district.aliases for point in self.points)

    def focused(self, level: int) -> Estimator:
        """The same, with each categorical response's mean the probability of one level."""
        return replace(self, problem=replace(self.problem, focus=level))

    @property
    def categories(self) -> dict[str, tuple[str, ...]]:
        """Each categorical response's levels."""
        return {m.node: m.levels for p in self.points for m in p.district.margins if m.levels}

    def stacked(self, count: int) -> list[Draws]:
        """The points, followed by up to `count` draws.

        If `incomplete`, two probes come last. One changes only what the data cannot see, and the
        other makes infinite estimates finite. A value that either moves depends on those.
        """
        found = []
        for k, (point, draws) in enumerate(zip(self.points, self.uncertain(count), strict=True)):
            parts = [point, draws]
            if self.incomplete:
                change = unseen_change(point.district, draws.theta[:50] - draws.theta[:1])
                parts += [
                    replace(point, theta=point.theta + change),
                    (self.finite or self.points)[k],
                ]
            effects = [np.concatenate(own) for own in zip(*(p.effects for p in parts), strict=True)]
            found.append(Draws(point.district, np.concatenate([p.theta for p in parts]), effects))
        return found

    def drawn(self, values: Array) -> Array:
        """Of values under `stacked` draws, those that show the uncertainty."""
        return values[1:-2] if self.incomplete else values[1:]

    def caveats(self, values: Array) -> tuple[Array, Array]:
        """From values under `stacked` draws: which are `MISSING`, and which `PENALISED`."""
        if not self.incomplete:
            return np.zeros(values.shape[1:], dtype=bool), np.zeros(values.shape[1:], dtype=bool)
        with np.errstate(all="ignore"):
            steps = np.ma.masked_invalid(np.abs(np.diff(self.drawn(values), axis=0)))
            least = 1e-4 * np.ma.filled(np.ma.median(steps, axis=0), 0) + 1e-10 * np.abs(values[-1])
            missing, penalised = np.abs(values[-2:] - values[0]) > least + 1e-300
        return missing, penalised & ~missing

    def limits(self, drawn: Array) -> Array:
        """The ends of the central interval of some draws, leaving out any that are not finite."""
        finite = np.isfinite(drawn)
        if finite.all():
            return np.asarray(np.quantile(drawn, self.tails, axis=0))
        usable = finite.any(axis=0)
        filled = np.where(usable, np.where(finite, drawn, np.nan), 0.0)
        return np.where(usable, np.nanquantile(filled, self.tails, axis=0), np.nan)

    def summarise(self, values: Array) -> dict[str, Array]:
        """The estimate, its standard error and its interval, from values under `stacked` draws."""
        drawn = np.ma.masked_invalid(self.drawn(values))
        missing, penalised = self.caveats(values)
        lower, upper = self.limits(self.drawn(values))
        with np.errstate(over="ignore"):
            found = {
                "estimate": drawn.mean(axis=0) if self.averaged else values[0],
                "se": drawn.std(axis=0),
                "lower": np.where(penalised, np.minimum(lower, values[0]), lower),
                "upper": np.where(penalised, np.maximum(upper, values[0]), upper),
            }
        known = (drawn.count(axis=0) > 0) & ~missing
        return {name: np.where(known, np.ma.filled(x, np.nan), np.nan) for name, x in found.items()}

    def separated(self, node: str) -> bool:
        """Whether a response's equation has an infinite estimate."""
        return any(
            np.isinf(end) and parameter.owner == node
            for point, ends in zip(self.points, self.ends, strict=False)
            for parameter, end in zip(point.district.parameters, ends, strict=True)
        )

    def undecided(self, cause: str, node: str, group: str | None) -> bool:
        """Whether, under separation, any value would do for every coefficient of an arrow."""
        own = [
            np.isnan(ends[i])
            for point, ends in zip(self.points, self.ends, strict=False)
            for channel in point.district.channels
            for column, i in zip(channel.columns, channel.index, strict=True)
            if (channel.owner, column.group) == (node, group)
            and any(cause in piece.expr.names for piece in column.pieces)
        ]
        return bool(own) and all(own) and self.separated(node)

    def copies(
        self,
        all_draws: Sequence[Draws],
        values: Values,
        count: int,
        copies: int,
        groups: str,
        alike: bool = False,
    ) -> list[tuple[Array, EquationSystem]]:
        """The equations on `count` rows, laid out `copies` times with noise that balances."""
        tiled = {name: np.tile(column, copies) for name, column in values.items()}
        normal = balanced(np.random.default_rng(0), copies, count, alike)
        noise = draw_noise(self.problem, all_draws, tiled, normal, groups, apart=True)
        return list(group_systems(self.problem, all_draws, tiled, noise))
