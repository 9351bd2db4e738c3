"""Direct, indirect and total effects, and their routes, as rows of a table.

    indirect = total - direct

With mediators to go `through`, indirect is the total less the part that avoids them, and `other` is
that part less the direct one.

Effects are products of coefficients where every step is linear (`linear`), and are otherwise
simulated (`simulation`). Standardising multiplies a slope by sd(cause) / sd(outcome), and a
contrast by 1 / sd(outcome).
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_psem import limits
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.arithmetic import evaluate, freeze
from bayes_psem.data.table import Table
from bayes_psem.effects.estimator import MISSING, PENALISED, Estimator
from bayes_psem.effects.mediation import linear, simulation
from bayes_psem.effects.mediation.g_computation import on_paths
from bayes_psem.effects.mediation.population import Population, group_rows
from bayes_psem.errors import SpecError, suggest, warn
from bayes_psem.numerics import Array
from bayes_psem.spec.calls import is_condition
from bayes_psem.spec.expressions import Expr
from bayes_psem.spec.measurement import Record

Row = dict[str, Any]
_PARTS, _ENDS = ("direct", "indirect", "total", "other"), ("se", "lower", "upper")
NUMBERS = (*_PARTS[:3], *(f"{name}_{end}" for name in _PARTS[:3] for end in _ENDS))
OTHER = ("other", *(f"other_{end}" for end in _ENDS))
_LATER = "effects(horizon=) follows a change through time."
_ASTRAY = 3
"""How many widths of its 95% interval a draw may lie beyond that, and count towards a mean."""


@dataclass(frozen=True)
class Contrast:
    """From `low` to `high`. With neither it is a slope, or with `unit` a rise of one."""

    name: str
    low: float | None = None
    high: float | None = None
    unit: bool = False

    @property
    def ends(self) -> Array | None:
        """Both values."""
        return None if self.low is None else np.array([self.low, self.high])


def check_variables(
    problem: Problem, option: str, names: Iterable[str | None], lagged: bool = False
) -> None:
    """Refuse names that are no variables of the fitted model. With `lagged`, a lag will do."""
    written = (n for spec in problem.specs.values() for n in (*spec.nodes, *spec.covariates))
    known, earlier = (
        list(dict.fromkeys(written)),
        [own.variable for own in problem.derived.lags.values()],
    )
    for name in (
        name for name in names if name is not None and name not in known + earlier * lagged
    ):
        if name in earlier:
            raise SpecError(f"{option}: '{name}' acts only through its lags. {_LATER}")
        raise SpecError(f"{option}: no observed variable '{name}'. {suggest(str(name), known)}")


def _codes(problem: Problem, name: str, values: ArrayLike) -> Array:
    column = list(values) if isinstance(values, Iterable) and np.ndim(values) else [values]
    codes = problem.recode(pd.DataFrame({name: column}), [name]).values[name]
    if not len(codes) or np.isnan(codes).any():
        raise SpecError(f"The values of '{name}' cannot be missing.")
    return codes


def _is_steep(problem: Problem, cause: str, nodes: Collection[str]) -> bool:
    """Whether the cause is under a root or a free power where that is 0, and has no slope, in the
    equation of one of the `nodes`.
    """
    for equation in (spec.equation_of[n] for spec in problem.specs.values() for n in nodes):
        curves = [equation.formula.nonlinear.expr] if equation.formula.nonlinear else []
        for node in (n for x in (*curves, *equation.formula.factors()) for n in x.walk()):
            rooted = node.calls("sqrt") or (node.applies("**") and (node.args[1].number or 0) < 1)
            plain = rooted and not any(n.calls("scale", "center") for n in node.walk())
            if plain and node.args[0].names == (cause,) and 0 in _values(problem, node.args[0]):
                return True
    return False


def _values(problem: Problem, expr: Expr) -> Array:
    table = problem.table
    return np.asarray(evaluate(freeze(expr, table, np.ones(len(table))), table.values))


def _across_step(problem: Problem, cause: str) -> Contrast | None:
    """If a term compares the cause with a value, the move between its means on the two sides.

    A step has no slope. If it comes later on a path, the sides are those of the cause's own mean.
    """
    terms = (x for s in problem.specs.values() for e in s.equations for x in e.expressions())
    x, ancestors = problem.table.values[cause], problem.first.ancestors
    steps = [n for t in terms for n in t.walk() if is_condition(n) and cause in ancestors(n.names)]
    own = [_values(problem, step) for step in steps if step.names == (cause,)]
    for holds in (*own, 1.0 * (x > np.nanmean(x)) + 0 * x) if steps else ():
        if {0, 1} <= set(holds):
            low, high = sorted(float(np.mean(x[holds == side])) for side in (0, 1))
            return Contrast(f"{high:.4g} - {low:.4g}", low, high)
    return None


def has_levels(problem: Problem, name: str) -> bool:
    """Whether a variable is a factor, or binary."""
    marked = any(name in spec.factors for spec in problem.specs.values())
    return marked or name in problem.table.levels or set(problem.table.codes(name)) == {0, 1}


def contrasts_of(problem: Problem, cause: str, values: ArrayLike | None = None) -> list[Contrast]:
    """A slope for a number; each level against the reference for a factor or a binary variable."""
    table = problem.table
    if values is not None:
        if np.shape(values) != (2,):
            raise SpecError("values takes two values of the cause, as in values=(0, 10).")
        low, high = _codes(problem, cause, values)
        return [Contrast(f"{table.level(cause, high)} - {table.level(cause, low)}", low, high)]
    codes = table.codes(cause)
    if has_levels(problem, cause):
        chosen = problem.first.reference(cause)
        codes = np.array(sorted(codes, key=lambda code: table.level(cause, code) != chosen))
        first = table.level(cause, codes[0])
        return [Contrast(f"{table.level(cause, c)} - {first}", codes[0], c) for c in codes[1:]]
    if step := _across_step(problem, cause):
        return [step]
    counted = _is_steep(problem, cause, problem.first.equation_of) and not np.any(codes % 1)
    return [Contrast("one more", unit=True) if counted else Contrast("slope")]


def standard_scale(rows: Population, cause: str, outcome: str, contrast: Contrast) -> float:
    """What turns an effect into standard deviations."""
    return (rows.sd(cause, outcome) if contrast.low is None else 1.0) / rows.sd(outcome, outcome)


def read_at(at: object) -> Mapping[str, Any]:
    """The option `at`, which may be None."""
    if not isinstance(at := at or {}, Mapping):
        raise SpecError("at maps moderators to values, as in at={'soil': ['clay', 'sand']}.")
    return at


def moderator_settings(
    problem: Problem, at: Mapping[str, ArrayLike] | None
) -> list[dict[str, float]]:
    """Each combination of the moderators' values, as codes."""
    check_variables(problem, "at", at := read_at(at))
    levels = {name: _codes(problem, name, values) for name, values in at.items()}
    return [dict(zip(levels, own, strict=True)) for own in product(*levels.values())]


def effect_columns(inference: Estimator, parts: Array) -> Row:
    """A table's columns, from stacked draws by direct, indirect, total and any other effects."""
    return {
        f"{part}_{name}".removesuffix("_estimate"): float(x)
        for name, values in inference.summarise(parts).items()
        for part, x in zip(_PARTS, values, strict=False)
    }


def _caveats(rows: Population, cause: str, outcome: str, parts: Array) -> tuple[Row, list[str]]:
    """The columns that missing coefficients blank, and notes on those and on infinite ones."""
    inference, system, notes = rows.inference, rows.system, []
    missing, penalised = inference.caveats(parts)
    path = on_paths(system, cause, [outcome])
    for a, b in product([cause, *path], path):
        if inference.undecided(a, b, system.group):
            direct = (a, b) == (cause, outcome)
            missing |= [direct, not direct, True, not direct][: len(missing)]
    for chosen, text in ((missing, MISSING), (penalised & ~missing, PENALISED)):
        if chosen.any():
            notes.append(f"{', '.join(compress(_PARTS, chosen))}: {text}")
    if missing.any():
        warn(
            f"The effect of '{cause}' on '{outcome}' {MISSING}, so it is shown as missing. If that "
            "holds only at some levels of another cause, choose the rest with at=."
        )
    elif penalised.any():
        warn(f"The effect of '{cause}' on '{outcome}' is {PENALISED}.")
    lost = list(compress(_PARTS, missing))
    blank = [name for name in (*NUMBERS, *OTHER) if name.partition("_")[0] in lost]
    return dict.fromkeys(blank, np.nan), notes


def _split(direct: Array, total: Array, avoiding: Array | None = None) -> Array:
    if avoiding is None:
        return np.column_stack([direct, total - direct, total])
    return np.column_stack([direct, total - avoiding, total, avoiding - direct])


def _simulated(
    rows: Population, cause: str, outcome: str, contrast: Contrast, through: Collection[str]
) -> Row:
    own, inference, notes = simulation.Simulation(rows, cause, outcome, through), rows.inference, []
    if contrast.low is not None and contrast.high is not None:
        average = simulation.contrast(own, contrast.low, contrast.high)
    else:
        average = simulation.average_slope(own, contrast.unit)
        rooted = not contrast.unit and _is_steep(inference.problem, cause, own.path)
        if own.linked and not contrast.unit and (rooted or own.steps):
            average = simulation.secant_slope(own)
        elif not own.linked and simulation.misleads(average, rooted):
            average, contrast = simulation.least_squares_slope(own), Contrast("slope")
            notes.append("least-squares slope of the response curve")
            warn(
                f"The response of '{outcome}' to '{cause}' rises or falls so abruptly that a few "
                "rows would make its average slope. The effect is the least-squares slope of the "
                f"response curve over the observed '{cause}'. values= contrasts any two values."
            )
    average, means = average.drawn()
    notes += average.notes()
    parts = _split(*means)
    row, (blank, caveats) = effect_columns(inference, parts), _caveats(rows, cause, outcome, parts)
    # A draw goes from all parts or from none, so that their means still add up.
    lower, upper = simulation.limits(inference, parts)
    room = _ASTRAY * np.maximum(upper - lower, 1e-3 * (upper - lower).max())
    astray = np.any((parts < lower - room) | (parts > upper + room), axis=1) & (room.max() > 0)
    if count := int(astray[1:].sum()):
        astray[0] = False
        rest = effect_columns(inference, np.where(astray[:, None], np.nan, parts))
        row |= {
            name: rest[name] for part in _PARTS for name in (part, f"{part}_se") if name in rest
        }
        what = "estimate and se leave" if inference.averaged else "se leaves"
        notes.append(f"{what} out {count} extreme draw{'s' * (count > 1)}")
        warn(
            f"For the effect of '{cause}' on '{outcome}', the {notes[-1]} of the parameters, far "
            "beyond its interval. The interval counts every draw, and is the better guide."
        )
    note = "; ".join([*caveats, *notes])
    return row | blank | {"contrast": contrast.name, "method": "simulation", "note": note}


def _effects(
    rows: Population, cause: str, outcomes: list[str], contrast: Contrast, through: Collection[str]
) -> Iterator[tuple[str, Row]]:
    products = linear.products(rows.system, cause, contrast.ends)
    avoiding = linear.products(rows.system, cause, contrast.ends, through) if through else {}
    for node in outcomes:
        if node in products:
            parts = _split(*products[node], *avoiding.get(node, ())[1:])
            note = "; ".join(_caveats(rows, cause, node, parts)[1])
            yield node, effect_columns(rows.inference, parts) | {"method": "product", "note": note}
        else:
            yield node, _simulated(rows, cause, node, contrast, through)


def _units_note(rows: Population, cause: str, outcome: str) -> str:
    """Which change is meant, where changing one row alone would do something else."""
    path = on_paths(rows.system, cause, [outcome])
    means = (mean for node in path for mean in rows.system.means[node].values())
    factors = {":".join(m.factor): None for m in means if {cause, *path} & {*m.inner.names}}
    return f"of a change in all the rows of each {' and '.join(factors)}" * bool(factors)


def _by_level(
    rows: Population, outcomes: list[str], table: Table, held: Mapping[str, float]
) -> Iterator[tuple[Population, list[str], str]]:
    """The ordinary outcomes, and then each level of each categorical one, with its mark."""
    categories = rows.inference.categories
    yield rows, [node for node in outcomes if node not in categories], ""
    for node in (node for node in outcomes if node in categories):
        for k, level in enumerate(categories[node]):
            yield Population(rows.inference.focused(k), table, held), [node], f"[{level}]"


def effect_rows(
    inference: Estimator,
    cause: str | None,
    outcome: str | None,
    values: ArrayLike | None,
    at: Mapping[str, ArrayLike] | None,
    standardize: bool,
    through: Collection[str] = (),
) -> Iterator[Row]:
    """A row for each group, setting of the moderators, cause, contrast and outcome."""
    problem = inference.problem
    check_variables(problem, "effects", (cause, outcome))
    check_variables(problem, "through", through)
    if not {cause, outcome, *(at or ())}.isdisjoint(through):
        raise SpecError("through names mediators, which cannot be the cause, the outcome or in at.")
    if values is not None and cause is None:
        raise SpecError("values needs a cause.")
    for (group, table), held in product(group_rows(problem), moderator_settings(problem, at)):
        if cause in held or outcome in held:
            raise SpecError("at sets moderators, which cannot be the cause or the outcome.")
        own = Population(inference, table, held)
        setting = ", ".join(f"{n} = {table.level(n, v)}" for n, v in held.items())
        head = {"group": group, "at": setting}
        for x in [cause] if cause else [n for n in problem.specs[group].nodes if n not in held]:
            outcomes = [node for node in own.system.descendants([x]) if outcome in (None, node)]
            outcomes = [node for node in outcomes if not isinstance(node, Record)]
            passed = {
                n: {*on_paths(own.system, x, [n])[:-1]} & {*through} for n in outcomes if through
            }
            if through and not (cause and outcome):
                outcomes = [node for node in outcomes if passed[node]]
            for contrast in contrasts_of(problem, x, values):
                named = head | {"cause": x, "contrast": contrast.name, "note": ""}
                for rows, nodes, level in _by_level(own, outcomes, table, held):
                    for node, row in _effects(rows, x, nodes, contrast, through):
                        scale = standard_scale(rows, x, node, contrast) if standardize else 1.0
                        numbers = {k: row[k] * scale for k in (*NUMBERS, *OTHER) if k in row}
                        aside = f"no route passes {' or '.join(through)}" * (
                            passed.get(node) == set()
                        )
                        note = "; ".join(
                            filter(None, [row["note"], _units_note(rows, x, node), aside])
                        )
                        yield named | row | {"outcome": node + level, "note": note} | numbers
                if cause and outcome and not outcomes:
                    zeros = dict.fromkeys((*NUMBERS, *OTHER), 0.0)
                    later = f"at the same time. {_LATER}" * bool(
                        problem.derived.delayed([x, *own.system.descendants([x])])
                    )
                    yield named | {"outcome": outcome, "method": "no path", "note": later} | zeros


def route_rows(
    inference: Estimator, cause: str | None, outcome: str | None, standardize: bool
) -> Iterator[Row]:
    """A row for each chain of arrows. One that is not linear has no estimate."""
    problem = inference.problem
    check_variables(problem, "routes", (cause, outcome))
    for group, table in group_rows(problem):
        own, count = Population(inference, table, {}), 0
        causes = [cause] if cause else problem.specs[group].nodes
        for x, contrast in ((n, c) for n in causes for c in contrasts_of(problem, n)):
            for route, value in linear.routes(own.system, x, contrast.ends):
                if (count := count + 1) > limits.ROUTES:
                    raise SpecError(
                        f"There are over {limits.ROUTES:,} routes. Name a cause, or use effects()."
                    )
                if outcome not in (None, route[-1]) or isinstance(route[-1], Record):
                    continue
                row: Row = {"group": group, "cause": x, "outcome": route[-1]}
                row |= {"contrast": contrast.name, "route": " -> ".join(route)}
                scale = standard_scale(own, x, route[-1], contrast) if standardize else 1.0
                if value is not None:
                    row |= {k: float(v) for k, v in inference.summarise(value * scale).items()}
                    if inference.caveats(value)[0]:
                        warn(f"The route {row['route']} {MISSING}, so it is missing.")
                yield row
