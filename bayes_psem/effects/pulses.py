"""The response over time to a change of one variable at one time.

Where every equation on the way is linear, with b the coefficient of a parent's lag k,

    r_y(s) = sum over the parents (x, k) of y of b r_x(s - k)

and r of the cause at step 0 is the change itself. For one lag that is the s-th power of the
system's matrix (Lütkepohl 2005). Otherwise each fitted row starts two futures with the same noise,
one of them changed, and r is their mean difference (Koop, Pesaran & Potter 1996). Given variables
then stay as they were in that row. The direct part is that of the arrow from the cause's lag s.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from bayes_psem.compiler.derived import recoding
from bayes_psem.compiler.known import as_recorded
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.units import COPY
from bayes_psem.draws import Draws
from bayes_psem.effects.estimator import Estimator
from bayes_psem.effects.forward.generation import EquationSystem
from bayes_psem.effects.forward.noise import balanced, draw_noise, in_whole_copies
from bayes_psem.effects.forward.row_keys import row_keys
from bayes_psem.effects.mediation import decomposition, linear
from bayes_psem.effects.mediation.decomposition import NUMBERS, Contrast, Row
from bayes_psem.effects.mediation.extremes import is_dominated
from bayes_psem.effects.mediation.g_computation import as_set, expected
from bayes_psem.effects.mediation.population import Population, group_rows
from bayes_psem.effects.mediation.simulation import around
from bayes_psem.errors import DataError, SpecError, warn, whole
from bayes_psem.numerics import Array, Value

_FINE, _COARSE, _DRAWS = 65_536, 2048, 200
"""Simulated rows at the estimates, and under each of so many further draws."""
_LONGEST = 1000

Responses = dict[str, Array]
"""By outcome: steps by (direct, total) by draws."""


def _column(problem: Problem, name: str) -> str:
    """The column that stands for a variable: its own, or else its shortest lag."""
    lags = problem.derived.delayed([name])
    return name if name in problem.table.values else min(lags, key=lambda lag: lags[lag].steps)


class _Pulse:
    """One cause's change in one group. `reached` holds the variables that it bears on, ever."""

    def __init__(self, rows: Population, cause: str, horizon: int) -> None:
        self.rows, self.cause, self.horizon = rows, cause, horizon
        self.problem, self.system = rows.inference.problem, rows.system
        self.column = _column(self.problem, cause)
        lags = self.problem.derived.lags.items()
        self.lags = {lag: own for lag, own in lags if own.steps and lag not in rows.held}
        self.reached: list[str] = []
        while more := [
            node
            for node in self.system.order
            if node not in self.reached and any(True for _ in self._inputs(node))
        ]:
            self.reached += more
        self.reached.sort(key=self.system.order.index)

    def _inputs(self, node: str) -> Iterator[tuple[str, str, int]]:
        """The changed columns that an equation reads, each with its variable and its delay."""
        for name in sorted(self.system.reads[node]):
            lag = self.lags.get(name)
            source, delay = (lag.variable, lag.steps) if lag else (name, 0)
            if source == self.cause or source in self.reached:
                yield name, source, delay

    def products(self, contrast: Contrast) -> Responses | None:
        """The exact responses, if all that is reached is linear."""
        system, ends, count = (
            self.system,
            contrast.ends,
            len(self.system.by_response[self.system.order[0]][0]),
        )
        found = {node: np.zeros((self.horizon + 1, 2, count)) for node in self.reached}
        paths = {node: list[tuple[str, int, Array]]() for node in self.reached}
        for node, (name, source, delay) in ((n, i) for n in self.reached for i in self._inputs(n)):
            if source == self.cause:
                own = (
                    ends if ends is None else recoding(self.problem.table, self.column, name, ends)
                )
                if (first := linear.coefficient(system, name, node, own)) is None:
                    return None
                found[node][delay : delay + 1] += first
            if source in self.reached:
                censored = "cens" in dict(system.spec.equation_of[source].known)
                if censored or (slope := linear.coefficient(system, name, node)) is None:
                    return None
                paths[node].append((source, delay, slope))
        for step, node in product(range(self.horizon + 1), self.reached):
            for source, delay, slope in (path for path in paths[node] if path[1] <= step):
                found[node][step, 1] += slope * found[source][step - delay, 1]
        return found

    def _change(self, contrast: Contrast, x: Array) -> tuple[Array, Array, float]:
        """The cause in the two futures, and what their difference is divided by."""
        if contrast.low is not None and contrast.high is not None:
            return contrast.low + 0 * x, contrast.high + 0 * x, 1.0
        if contrast.unit:
            return x, x + 1, 1.0
        low, high = around(x) if self.is_stepped else (x, x + 1e-6 * (x.std() or 1.0))
        return low, high, float(np.mean(high - low)) or 1.0

    @property
    def is_stepped(self) -> bool:
        """Whether a variable on the way moves in steps, so that a tiny change would find none."""
        return any(self.system.margin(node).family.censored for node in self.reached)

    def _starts(self, size: int) -> tuple[dict[str, Array], bool]:
        """Rows laid out in `COPY`s, with each lag's values before the change; and whether the
        copies must be whole.
        """
        table = self.rows.table.complete(self.rows.table.values)
        if not len(table):
            raise DataError("No row is complete, so there is none to start a pulse from.")
        values = dict(table.values)
        for lag, lookup in self.lags.items():
            column = _column(self.problem, lookup.variable)
            for step in range(1, min(lookup.steps, self.horizon + 1)):
                sources = replace(lookup, steps=lookup.steps - step).sources(table.values)
                earlier = recoding(table, column, lag, table.values[column][sources])
                values[f"`{lag}` at {step}"] = np.where(sources < 0, table.values[lag], earlier)
        means = {label for own in self.system.means.values() for label in own}
        entire = bool(means - self.system.still)
        rows = np.argsort(row_keys(self.problem, table), kind="stable")[
            : None if entire else size // 2
        ]
        copies = 2 * max(size // (2 * len(rows)), 1)
        values = {name: np.tile(column[rows], copies) for name, column in values.items()}
        return values | {COPY: np.repeat(np.arange(copies), len(rows))}, entire

    def _lags_at(
        self,
        step: int,
        past: Sequence[Mapping[str, Value]],
        start: Mapping[str, Array],
        bounded: bool,
    ) -> dict[str, Value]:
        """Each lag at a step of one future, from the steps that are `past`."""
        found, table = {}, self.problem.table
        for lag, lookup in self.lags.items():
            if step < lookup.steps:
                found[lag] = start[f"`{lag}` at {step}" if step else lag]
                continue
            name, column = lookup.variable, _column(self.problem, lookup.variable)
            y = past[step - lookup.steps].get(name, start[column])
            if equation := self.system.spec.equation_of.get(name):
                y = as_recorded(equation, table, start, {name: y}).get(name, y)
            if bounded and np.ndim(y) == 2:
                y = np.clip(y, np.nanmin(table.values[name]), np.nanmax(table.values[name]))
            found[lag] = recoding(table, column, lag, y)
        return found

    def _futures(
        self, all_draws: Sequence[Draws], contrast: Contrast, size: int, bounded: bool
    ) -> Iterator[tuple[int, str, Array, Array]]:
        """Each step and outcome, with its direct and total change as draws by rows, and weights."""
        start, entire = self._starts(size)
        copies, cause = int(start[COPY][-1]) + 1, self.cause
        normal = balanced(np.random.default_rng(0), copies, len(start[COPY]) // copies)
        *ends, per = self._change(contrast, as_set(start[self.column]))
        pasts: tuple[list[dict[str, Value]], ...] = ([], [])
        for step in range(self.horizon + 1):
            if entire:
                noise = in_whole_copies(self.problem, all_draws, start, normal, "existing")
            else:
                noise = draw_noise(self.problem, all_draws, start, normal, "existing", apart=True)
            system: EquationSystem = self.rows.system_on(all_draws, start, noise)
            system.still = self.system.still
            system = system.holding(system.order) if bounded else system
            nodes = system.order if step else system.descendants([cause])
            worlds = []
            for past, end in zip(pasts, ends, strict=True):
                now = {
                    **start,
                    **self._lags_at(step, past, start, bounded),
                    **({} if step else {cause: end}),
                }
                worlds.append(system.forward(now, nodes))
                past.append(
                    {
                        name: worlds[-1][name]
                        for name in (*system.order, cause)
                        if name in worlds[-1]
                    }
                )
            arrow = [
                k for k, own in self.lags.items() if (own.variable, own.steps) == (cause, step)
            ]
            arrow += [cause] * (not step)
            for node in (node for node in self.reached if node in nodes):
                low, high = (expected(system, node, own, nodes) for own in worlds)
                direct = low
                if system.reads[node].intersection(arrow):
                    direct = expected(
                        system, node, worlds[0] | {k: worlds[1][k] for k in arrow}, nodes
                    )
                weights = self.rows.weights(
                    node, replace(self.rows.table, values=start, rows=start[COPY])
                )
                yield step, node, np.array([direct - low, high - low]) / per, weights

    def _means(
        self, all_draws: Sequence[Draws], contrast: Contrast, size: int, bounded: bool
    ) -> Responses | None:
        """None if, at the estimates and not `bounded`, a few futures would make a mean."""
        found = {node: np.zeros((self.horizon + 1, 2, len(all_draws[0]))) for node in self.reached}
        with np.errstate(all="ignore"):
            for step, node, change, weights in self._futures(all_draws, contrast, size, bounded):
                wild = (
                    size == _FINE
                    and np.count_nonzero(change[1]) > 1000
                    and is_dominated(change[1].T)
                )
                if wild and not bounded:
                    return None
                found[node][step] = change @ weights / weights.sum()
        return found

    def simulated(self, contrast: Contrast) -> tuple[Responses, bool]:
        """The responses under stacked draws, and whether causes had to be held within range."""
        inference = self.rows.inference
        stacked = inference.stacked(_DRAWS)
        for bounded in (False, True):
            exact = self._means(inference.points, contrast, _FINE, bounded)
            rough = exact and self._means(stacked, contrast, _COARSE, bounded)
            totals = (x[:, 1].T for x in (rough or {}).values())
            if rough and not (inference.averaged and any(map(is_dominated, totals))):
                break
        assert exact
        assert rough
        return {node: x - x[..., :1] + exact[node] for node, x in rough.items()}, bounded


def _responses(pulse: _Pulse, contrast: Contrast) -> tuple[Responses, Row]:
    """The responses, and the columns that say how they were found."""
    if (found := pulse.products(contrast)) is not None:
        return found, {"contrast": contrast.name, "method": "product", "note": ""}
    x = pulse.problem.table.codes(pulse.column)
    if contrast.low is None and pulse.is_stepped and not np.any(x % 1):
        contrast = Contrast("one more", unit=True)
    found, bounded = pulse.simulated(contrast)
    if bounded:
        warn(
            f"After a change of '{pulse.cause}', a few simulations run far beyond the data and "
            "would make the mean. So causes are held within their observed range."
        )
    note = "causes held within the observed range" * bounded
    return found, {"contrast": contrast.name, "method": "simulation", "note": note}


def _pulse_rows(
    pulse: _Pulse, outcome: str | None, contrast: Contrast, standardize: bool, mark: str
) -> Iterator[Row]:
    rows, cause = pulse.rows, pulse.cause
    found, about = (
        _responses(pulse, contrast) if pulse.reached else ({}, {"contrast": contrast.name})
    )
    for node in [outcome] if outcome else pulse.reached:
        steps = found.get(node, np.zeros((pulse.horizon + 1, 2, 5)))
        if node == cause:
            steps[0] = 1.0 if contrast.ends is None else np.diff(contrast.ends)[0]
        scale = 1.0
        if standardize:
            scale = decomposition.standard_scale(rows, pulse.column, node, contrast)
        head = (
            about
            | {"outcome": node + mark}
            | ({} if node in found else {"method": "no path", "note": ""})
        )
        for step, (direct, total) in enumerate(steps):
            parts = np.column_stack([direct, total - direct, total])
            numbers = decomposition.effect_columns(rows.inference, parts)
            yield head | {"step": step} | {name: numbers[name] * scale for name in NUMBERS}


def pulse_rows(
    inference: Estimator,
    cause: str | None,
    outcome: str | None,
    values: ArrayLike | None,
    at: Mapping[str, ArrayLike] | None,
    standardize: bool,
    horizon: int,
) -> Iterator[Row]:
    """A row for each group, setting of the moderators, cause, contrast, outcome and step."""
    problem, lags = inference.problem, inference.problem.derived.lags
    if not lags:
        raise SpecError("horizon follows a change through lags, and the model has no lag().")
    if whole("horizon", horizon, 0) > _LONGEST:
        raise SpecError(f"horizon can be at most {_LONGEST:,} steps, not {horizon:,}.")
    decomposition.check_variables(problem, "effects", [cause], lagged=True)
    decomposition.check_variables(problem, "effects", [outcome])
    if cause in lags or (outcome and outcome not in problem.first.equation_of):
        raise SpecError(
            "With horizon, the cause is a variable, not a lag, and the outcome has an equation."
        )
    if values is not None and cause is None:
        raise SpecError("values needs a cause.")
    for (group, table), held in product(
        group_rows(problem), decomposition.moderator_settings(problem, at)
    ):
        if cause in held or outcome in held:
            raise SpecError("at sets moderators, which cannot be the cause or the outcome.")
        setting = ", ".join(f"{n} = {table.level(n, v)}" for n, v in held.items())
        nodes = (lags[n].variable if n in lags else n for n in problem.specs[group].nodes)
        levels = inference.categories.get(outcome or "", [None])
        for x, (k, level) in product([cause] if cause else dict.fromkeys(nodes), enumerate(levels)):
            rows = Population(inference.focused(k) if level else inference, table, held)
            rows.system.still = problem.derived.over_time()
            pulse = _Pulse(rows, x, int(horizon))
            if x in held or (not cause and outcome and outcome not in pulse.reached):
                continue
            for contrast in decomposition.contrasts_of(problem, pulse.column, values):
                for row in _pulse_rows(
                    pulse, outcome, contrast, standardize, f"[{level}]" * bool(level)
                ):
                    if row["outcome"] not in inference.categories:
                        yield {"group": group, "at": setting, "cause": x} | row
