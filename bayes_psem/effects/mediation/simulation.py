"""One cause's effect on one outcome as a mean over simulated rows, with its interval.

    effect(theta) = sum of w_i f_i(theta) / sum of w_i

f_i is the `estimand` in simulated row i, and w_i that row's probability times its frequency weight.
The estimate and every parameter draw go through the same rows, with the same estimand and the same
mediators held. Those three are settled first, at the estimates, where a large simulation is cheap.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_psem import progress
from bayes_psem.data.units import COPY, unit_codes
from bayes_psem.draws import Draws
from bayes_psem.effects.estimator import MISSING, PENALISED, Estimator
from bayes_psem.effects.forward.generation import EquationSystem
from bayes_psem.effects.forward.noise import dimensions, draw_noise, in_whole_copies, preset
from bayes_psem.effects.mediation import extremes, g_computation, least_squares
from bayes_psem.effects.mediation.population import Population
from bayes_psem.effects.mediation.simulated_rows import (
    SimulatedRows,
    even_sample,
    plain_sample,
    tail_sample,
    whole_sample,
)
from bayes_psem.errors import listed, warn
from bayes_psem.numerics import Array

Estimand = Callable[[EquationSystem, SimulatedRows], Sequence[Array]]
"""Gives each of some quantities, as draws by simulated rows."""

_REFERENCE, _PROBE, _PLAIN = 32_768, 8192, 20_000
"""Rows that a rule is judged against, that search the tails, and at most if there is no noise."""
_SIZES = {1024: 0.005, 2048: 0.01, 4096: 0.01, 8192: np.inf}
"""The sizes of rule, and the typical relative error at which each is enough."""
_VARIANTS = 8
_AT_ONCE = 100_000


class Simulation:
    """The rows and variables that lie between a cause and an outcome.

    They are `linked` if a unit's mean lies on the way, and whole units are then simulated together.
    It `steps` if a discrete mediator is averaged. With mediators to go `through`, an effect's
    estimand has a third quantity: the part that avoids them.
    """

    def __init__(
        self, rows: Population, cause: str, outcome: str, through: Collection[str] = ()
    ) -> None:
        self.rows, self.cause, self.outcome, self.through = rows, cause, outcome, through
        self.inference, system = rows.inference, rows.system
        self.regenerated, self.table = rows.plan(cause, outcome)
        self.path = g_computation.on_paths(system, cause, [outcome])
        made = {*self.path, *self.regenerated}
        self.mediators = [node for node in system.order if node in made - {outcome}]
        means = [
            m for n in made for m in system.means[n].values() if {cause, *made} & {*m.inner.names}
        ]
        self.linked = bool(means)
        self.steps = self.linked and any(system.margin(n).family.censored for n in self.mediators)
        if self.linked and len(self.table) > _REFERENCE:
            codes = min((unit_codes(self.table.values, mean.factor) for mean in means), key=np.max)
            every = min(len(self.table) // _PROBE, codes.max() // 100 + 1)
            self.table = self.table.take(codes % every == 0)
        self.weights = rows.weights(outcome, self.table)
        self._districts = [
            k for k, point in enumerate(self.inference.points) if made & {*point.district.nodes}
        ]
        self._dimensions = dimensions([self.inference.points[k] for k in self._districts])
        self.noisy = bool(self.mediators or system.noise.effects[outcome])

    def system_on(
        self, all_draws: Sequence[Draws], sample: SimulatedRows, held: bool
    ) -> EquationSystem:
        """The equations on some simulated rows, with new random effects."""
        values = {name: column[sample.rows] for name, column in self.table.values.items()}
        needed = [all_draws[k] for k in self._districts]
        problem, normal = self.inference.problem, preset(sample.scores)
        if self.linked:
            values[COPY] = np.arange(len(sample)) // len(self.table)
            noise = in_whole_copies(problem, needed, values, normal, "new")
        else:
            noise = draw_noise(problem, needed, values, normal, "new", True)
        system = self.rows.system_on(all_draws, values, noise)
        return system.holding(self.mediators if held else ()).regenerating(self.regenerated)

    def parts(
        self, system: EquationSystem, low: Array, high: Array, natural: bool = False
    ) -> list[Array]:
        """The effect of going from `low` to `high`, in its parts."""
        pair = system, self.cause, self.outcome
        found = list(g_computation.contrast(*pair, low, high, natural))
        if self.through:
            found.append(g_computation.avoiding(*pair, (low, high), self.through, natural))
        return found

    def even(self, size: int, variant: int = 0) -> SimulatedRows:
        """Equally likely simulated rows."""
        sample = whole_sample if self.linked else even_sample
        return sample(len(self.table), self._dimensions, size, variant)

    @cached_property
    def plain(self) -> SimulatedRows:
        """The rows themselves."""
        return plain_sample(
            len(self.table), self._dimensions, len(self.table) if self.linked else _PLAIN
        )

    @cached_property
    def far(self) -> SimulatedRows:
        """Simulated rows that search the tails."""
        if self.linked:
            return self.even(_REFERENCE, _VARIANTS)
        return tail_sample(len(self.table), self._dimensions, _PROBE)

    def mean(self, values: Array, sample: SimulatedRows) -> Array:
        """Over the simulated rows, with the outcome's weights. Those with no value are left out."""
        finite = np.isfinite(values)
        weights = finite * (sample.weights * self.weights[sample.rows])
        with np.errstate(all="ignore"):
            return np.where(finite, values * weights, 0.0).sum(axis=-1) / weights.sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Average:
    """An estimand's mean. It is `noisy` if it reads the rows' noise, and `held` if it keeps the
    mediators within their observed range.
    """

    simulation: Simulation
    estimand: Estimand
    noisy: bool
    held: bool = False

    def values(self, all_draws: Sequence[Draws], sample: SimulatedRows) -> Array:
        """Quantities by draws by simulated rows."""
        with np.errstate(all="ignore"):
            found = self.estimand(self.simulation.system_on(all_draws, sample, self.held), sample)
        return np.array([np.broadcast_to(x, (len(all_draws[0]), len(sample))) for x in found])

    def _at_points(self, sample: SimulatedRows) -> Array:
        return self.values(self.simulation.inference.points, sample)[:, 0]

    @cached_property
    def reference(self) -> tuple[Array, SimulatedRows]:
        """Its values at the estimates in a large simulation, and that simulation's rows."""
        sample = self.simulation.even(_REFERENCE) if self.noisy else self.simulation.plain
        return self._at_points(sample), sample

    def _rare_share(self, all_draws: Sequence[Draws]) -> float:
        own = self.simulation
        free, held = (replace(self, held=h).values(all_draws, own.far) for h in (False, True))
        weights = own.far.weights * own.weights[own.far.rows]
        return float(extremes.rare_share(free, held, weights).max())

    @property
    def _can_hold(self) -> bool:
        return bool(self.simulation.mediators) and not self.held

    def bounded(self) -> Average:
        """The same, with the mediators held if the estimate is undefined or rests on a few."""
        needed = self._can_hold and (
            self._rare_share(self.simulation.inference.points) > extremes.TOO_MUCH
            or not np.isfinite(self.reference[0]).all()
        )
        return replace(self, held=True) if needed else self

    def _rule(self) -> SimulatedRows:
        """The smallest sample whose mean at the estimates is the large simulation's.

        It has every row, if that can be afforded. Its variants must agree roughly too, for they
        show how far off it may be at other values of the parameters.
        """
        own, (values, sample) = self.simulation, self.reference
        if not self.noisy:
            return sample
        target, scale = own.mean(values, sample), own.mean(np.abs(values), sample)
        scale = np.maximum(scale, max(1e-2 * np.nan_to_num(scale).max(), 1e-300))
        for size in (size for size in _SIZES if size >= min(2 * len(own.table), max(_SIZES))):
            tried = [own.even(size, variant) for variant in range(_VARIANTS)]
            means = np.array([own.mean(self._at_points(sample), sample) for sample in tried])
            # Errors that are only rounding must not decide between variants.
            errors = np.maximum(np.nan_to_num(np.abs(means - target) / scale).max(axis=1), 1e-5)
            if max(5 * errors.min(), np.sqrt(np.mean(errors**2))) < _SIZES[size]:
                break
        return tried[np.argmin(errors)]

    def _chunks(self, sample: SimulatedRows) -> Iterator[list[Draws]]:
        stacked, size = self.simulation.rows.stacked, max(1, _AT_ONCE // len(sample))
        for first in progress.each("sets of draws", range(0, len(stacked[0]), size)):
            yield [draws.take(slice(first, first + size)) for draws in stacked]

    def drawn(self) -> tuple[Average, Array]:
        """The means as quantities by stacked draws, and the average that gave them.

        That holds the mediators if a few of them would otherwise make most of a 95% limit.
        """
        own, sample = self.simulation, self._rule()
        means = np.hstack([own.mean(self.values(c, sample), sample) for c in self._chunks(sample)])
        if self._can_hold:
            ends = np.array(limits(own.inference, means.T))
            distances = np.nan_to_num(np.abs(means - ends[..., None]), nan=np.inf)
            nearest = np.argmin(distances, axis=-1)[:, np.argsort(np.ptp(ends, axis=0))[-2:]]
            chosen = np.unique(nearest)
            if self._rare_share([draws.take(chosen) for draws in own.rows.stacked]) > 0.5:
                return replace(self, held=True).drawn()
        return self, means

    def notes(self) -> list[str]:
        """Warn of each departure from the model's own mean, and give a few words for each."""
        own, found = self.simulation, []
        if self.held:
            found.append(f"{', '.join(own.mediators)} held within the observed range")
            warn(
                f"The effect of '{own.cause}' on '{own.outcome}', or a limit of its interval, is "
                "infinite or undefined, or rests on a few simulated values far beyond the data. So "
                f"the simulation holds {listed(own.mediators)} within the observed range."
            )
        if lost := np.mean(~np.isfinite(self.reference[0]).all(axis=0)):
            found.append(f"{lost:.2%} of simulated rows left out")
            warn(
                f"Results for '{own.outcome}' leave out the {lost:.2%} of simulated rows in which "
                "a variable fell outside what a later equation can take."
            )
        return found + ["of the median"] * own.rows.system.medians.get(own.outcome, False)


def limits(inference: Estimator, values: Array) -> tuple[Array, Array]:
    """The 95% limits, whatever level was asked for, so that the level cannot change an estimate."""
    found = replace(inference, tails=np.array([0.025, 0.975])).summarise(values)
    return found["lower"], found["upper"]


def contrast(own: Simulation, low: float, high: float) -> Average:
    """The direct and total effect of going from one value of the cause to another."""

    def estimand(system: EquationSystem, sample: SimulatedRows) -> list[Array]:
        level = np.zeros(len(sample))
        return own.parts(system, level + low, level + high)

    return Average(own, estimand, own.noisy).bounded()


def average_slope(own: Simulation, unit: bool) -> Average:
    """The direct and total slope at the observed causes, or with `unit` the effect of one more."""
    spread = own.table.values[own.cause].std() or 1.0

    def estimand(system: EquationSystem, sample: SimulatedRows) -> list[Array]:
        if unit:
            x = system.start[own.cause]
            return own.parts(system, x, x + 1)
        how = system, own.cause, own.outcome, spread
        avoiding = g_computation.slope(*how, own.through)[1:] if own.through else ()
        return [*g_computation.slope(*how), *avoiding]

    return Average(own, estimand, own.noisy).bounded()


def around(x: Array) -> tuple[Array, Array]:
    """Values a quarter of a standard deviation to either side of each, within their range."""
    low, high = np.clip(x + np.array([[-0.25], [0.25]]) * x.std(), x.min(), x.max())
    return low, high


def secant_slope(own: Simulation) -> Average:
    """The slopes across a short stretch `around` each cause, where a tiny one would find none."""
    low, high = around(own.table.values[own.cause])

    def estimand(system: EquationSystem, sample: SimulatedRows) -> list[Array]:
        parts = own.parts(system, low[sample.rows], high[sample.rows])
        return [part / np.average(high - low, weights=own.weights) for part in parts]

    return Average(own, estimand, own.noisy).bounded()


def least_squares_slope(own: Simulation) -> Average:
    """The least-squares slopes of the direct and the total response curve."""

    def estimand(system: EquationSystem, sample: SimulatedRows) -> list[Array]:
        found = least_squares.pairs(own.table.values[own.cause], own.weights, len(sample) // 2)
        low, high, factor = (x[sample.places] for x in found)
        return [factor * part for part in own.parts(system, low, high, natural=True)]

    return Average(own, estimand, noisy=True).bounded()


def misleads(slope: Average, rooted: bool) -> bool:
    """Whether a few rows make an average slope, or the rows miss the rise of a step.

    `rooted` says that the curve is known to be vertical at some observed cause.
    """
    own = slope.simulation
    x = own.table.values[own.cause][own.weights > 0]
    if rooted or not np.ptp(x):
        return bool(np.ptp(x))
    values, many = slope.reference
    sample = own.even(1024)
    with np.errstate(all="ignore"):
        system = own.system_on(own.inference.points, sample, slope.held)
        if least_squares.is_step(system, own.cause, own.outcome, x):
            return True
        curves = least_squares.curve_ranges(system, own.cause, own.outcome, x)
    ranges = own.mean(np.concatenate(curves), sample)
    sd = own.rows.sd(own.cause, own.outcome)
    too_steep = np.abs(own.mean(values[:2], many)) * sd > ranges + 1e-3 * ranges.max()
    too_flat = own.mean(np.abs(values[1]), many) * np.ptp(x) < 1e-2 * ranges[1]
    return bool(too_steep.any() or too_flat)


def response_curve(rows: Population, cause: str, outcome: str, grid: Array) -> dict[str, Array]:
    """The outcome's mean and its interval, with the cause set to each value in turn."""
    own = Simulation(rows, cause, outcome)

    def estimand(system: EquationSystem, sample: SimulatedRows) -> list[Array]:
        return [
            g_computation.response(system, cause, outcome, np.full(len(sample), x)) for x in grid
        ]

    average, means = Average(own, estimand, own.noisy).bounded().drawn()
    average.notes()
    missing, penalised = rows.inference.caveats(means.T)
    if missing.any():
        warn(f"Part of the curve of '{outcome}' {MISSING}, so it is left out.")
    if penalised.any():
        warn(f"The curve of '{outcome}' is {PENALISED}.")
    return rows.inference.summarise(means.T)
