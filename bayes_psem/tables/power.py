"""How often each test rejects, in data simulated from a known model.

A rate of h rejections in n replicates has Wilson's (1927) interval,
(h + z²/2 ± z sqrt(h (n - h) / n + z²/4)) / (n + z²).
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_psem import parallel
from bayes_psem.assess.resampling import Resampler
from bayes_psem.compiler.derived import earlier_rows
from bayes_psem.compiler.prepare import Options
from bayes_psem.data.frames import group_labels
from bayes_psem.data.joins import Joins
from bayes_psem.data.new_rows import decoded
from bayes_psem.draws import Draws
from bayes_psem.effects.simulated_data import as_columns
from bayes_psem.errors import PsemError, PsemWarning, SpecError, warn, whole
from bayes_psem.inference.goodness import chi_square_result
from bayes_psem.inference.optima import find_optima
from bayes_psem.inference.prepared import PreparedModel, Text
from bayes_psem.inference.truth import Truth
from bayes_psem.numerics import Array
from bayes_psem.parallel import Workers
from bayes_psem.seeds import stream

TESTS = ("chi-square", "m-sep")
Candidate = tuple[Text, Options]


@dataclass(frozen=True)
class _Trial:
    resampler: Resampler
    points: Sequence[Draws]
    frame: pd.DataFrame
    labels: Array | None
    candidates: Mapping[str, Candidate]
    invented: tuple[str, ...]
    joins: Joins
    size: int | None = None

    def data(self, rng: np.random.Generator) -> pd.DataFrame:
        resampler, design = self.resampler, self.resampler.unchanged()
        if self.size is not None and self.labels is not None:
            design = resampler.clusters(self.labels, rng, self.size)
        elif self.size is not None:
            design = resampler.rows(rng, self.size)
        causes = {name: rng.standard_normal(len(design.rows)) for name in self.invented}
        design = replace(design, values={**design.values, **causes})
        drawn = resampler.simulated(self.points, rng, design)
        table = drawn.of(resampler.problem).table
        derived = resampler.problem.derived
        columns = {n: decoded(table, n, x) for n, x in drawn.values.items() if n not in derived}
        rows = self.frame.iloc[drawn.rows].assign(**as_columns(resampler.problem, columns))
        if not derived.lags:
            return rows
        # Each series starts from its observed rows, under the name that it has been given.
        earlier = earlier_rows(derived, resampler.problem.table, self.frame)[:, drawn.rows]
        lacking = [own.sources(table.values) < 0 for own in derived.lags.values()]
        lag, later = np.nonzero((earlier >= 0) & lacking & ~np.isin(earlier, drawn.rows))
        names = {name: rows[name].iloc[later].to_numpy() for name in drawn.relabelled}
        starts = self.frame.iloc[earlier[lag, later]].assign(**names)
        again = pd.DataFrame(names | {"": earlier[lag, later]}).duplicated().to_numpy()
        return pd.concat([rows, starts[~again]])

    def __call__(self, rng: np.random.Generator) -> dict[tuple[str, str], Any]:
        data = self.data(rng)
        found: dict[tuple[str, str], Any] = {}
        for name, (text, options) in self.candidates.items():
            found |= {
                (name, test): p for test, p in _p_values(text, options, data, self.joins).items()
            }
        return found


def _p_values(text: Text, options: Options, data: pd.DataFrame, joins: Joins) -> dict[str, Any]:
    """Each test's p-value or `Failure`. Under the key "" is a failure of them all."""
    found: dict[str, Any] = {}
    try:
        model = PreparedModel(text, data, joins, **vars(options))
        if (msep := model.msep()).df:
            found["m-sep"] = (
                parallel.Failure(msep.notes[0]) if np.isnan(msep.p) else msep.p_adjusted
            )
        fit = find_optima(model)
        rows = [row for own in fit.coefficient_rows(0.95) for row in own]
        paths = [row for row in rows if row["kind"] == "slopes" and row["free"]]
        for row in paths + [row for row in fit.dependence_rows(0.95) if "p" in row]:
            found[row["label"] + f" [{row['group']}]" * (row["group"] is not None)] = row[
                "p_adjusted"
            ]
        if (test := chi_square_result(fit)).df:
            found["chi-square"] = test.p_adjusted
    except PsemError as error:
        found[""] = parallel.Failure(str(error).splitlines()[-1])
    return found


def _rate(values: Sequence[Any], alpha: float) -> dict[str, float]:
    good = np.array([p for p in values if isinstance(p, float) and not np.isnan(p)])
    n, hits, z = len(good), np.sum(good < alpha), special.ndtri(0.975)
    with np.errstate(all="ignore"):
        centre = (hits + z * z / 2) / (n + z * z)
        half = z * np.sqrt(hits * (n - hits) / n + z * z / 4) / (n + z * z)
        rate = {"rate": hits / n, "lower": centre - half, "upper": centre + half}
    return rate | {"replicates": n, "failed": len(values) - n}


def _summarise(
    found: Sequence[Any], name: str, size: int, alpha: float
) -> tuple[list[dict[str, Any]], list[str]]:
    each = [
        {"": one}
        if isinstance(one, parallel.Failure)
        else {t: p for (m, t), p in one.items() if m == name}
        for one in found
    ]
    tests = sorted(
        dict.fromkeys(test for one in each for test in one if test), key=lambda t: t not in TESTS
    )
    rows = [
        {"model": name, "test": t, "n": size} | _rate([one.get(t) for one in each], alpha)
        for t in tests
    ]
    troubles = [
        next((p for p in one.values() if isinstance(p, parallel.Failure)), None) for one in each
    ]
    return rows, parallel.explain(troubles, f"replicates of '{name}' at n = {size}")


def _cluster_labels(model: PreparedModel, by: str | None, resized: bool) -> Array | None:
    equations, rows = model.problem.first.equations, model.problem.table.rows
    for own in filter(None, (e.formula.correlation for e in equations if resized)):
        if not own.unit:
            raise SpecError(f"The rows of '{own}' cannot be drawn at another size. Leave n out.")
    problem, clock = model.problem, model.problem.derived.clock
    if resized and problem.derived.lags and clock and not clock.unit:
        raise SpecError("A single series cannot be drawn at another size. Leave n out.")
    units = [
        *(name for level in problem.nesting.levels for name in level),
        *(clock.unit if clock else ()),
    ]
    units += [name for e in equations for name in (*e.grouping, *e.units)]
    names = [by] if by else [name for name in units if not clock or name != clock.name]
    return group_labels(model.frame, names[0], rows) if names else None


def _candidates(truth: Truth, models: Mapping[str, PreparedModel | str]) -> dict[str, Candidate]:
    """The models to test, each of which must compile. A text gets no constraints or priors."""
    options = truth.options
    plain = Options(
        options.family,
        group=options.group,
        missing=options.missing,
        tree=options.tree,
        neighbours=options.neighbours,
    )
    candidates: dict[str, Candidate] = {
        name: (own.text, own.options) if isinstance(own, PreparedModel) else (own, plain)
        for name, own in models.items()
    } or {"model": (truth.model.text, options)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PsemWarning)
        for text, own in candidates.values():
            PreparedModel(text, truth.model.frame, truth.model.joins, **vars(own))
    return candidates


def rejection_rates(
    truth: Truth,
    models: Mapping[str, PreparedModel | str],
    sizes: Sequence[int | None],
    by: str | None,
    replicates: int,
    alpha: float,
    seed: int,
    workers: Workers,
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table of `power`, and notes on its failures. A size of None is the data's own."""
    model = truth.model
    if model.has_selection:
        raise SpecError("power cannot simulate selection.")
    candidates, labels = _candidates(truth, models), _cluster_labels(model, by, None not in sizes)
    resampler = Resampler(model.problem)
    trial = _Trial(
        resampler, truth.points, model.frame, labels, candidates, truth.invented, model.joins
    )
    rows: list[dict[str, Any]] = []
    notes: list[str] = []
    with parallel.connected(workers) as pool:
        for size in sizes:
            shown = size or len(trial.resampler.table)
            found = parallel.replicate(
                replace(trial, size=size),
                whole("replicates", replicates),
                int(stream(seed, size).integers(2**63)),
                pool,
                f"n = {shown}",
            )
            for name in candidates:
                own_rows, own_notes = _summarise(found, name, shown, alpha)
                rows, notes = rows + own_rows, notes + own_notes
    for note in notes:
        warn(note)
    columns = ["model", "test", "n", "rate", "lower", "upper", "replicates", "failed"]
    return pd.DataFrame(rows, columns=columns), tuple(notes)
