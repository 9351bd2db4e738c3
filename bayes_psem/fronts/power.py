"""`power`: how often each test rejects, in data simulated from a known model."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_psem import limits, parallel
from bayes_psem.assess.resampling import Resampler
from bayes_psem.compiler.prepare import Options
from bayes_psem.data.frames import group_labels
from bayes_psem.data.new_rows import decoded
from bayes_psem.draws import Draws
from bayes_psem.errors import PsemError, PsemWarning, SpecError, warn, whole
from bayes_psem.fronts.fit import Fit
from bayes_psem.fronts.model import Model
from bayes_psem.numerics import Array
from bayes_psem.planning.stated import Truth, stated
from bayes_psem.seeds import read_seed, stream

if TYPE_CHECKING:
    from bayes_psem.figures.canvas import Target

TESTS = ("chi-square", "m-sep")
Candidate = tuple[Any, Options]


@dataclass(frozen=True, repr=False, eq=False)
class Power:
    """The result of `power`.

    Attributes:
        table: By model, test and n: the `rate` of rejection with Wilson's 95% interval, and how
        many
            `replicates` it rests on and how many `failed`. A test is of fit, or of one path.
    """

    table: pd.DataFrame
    alpha: float
    notes: tuple[str, ...]

    def plot(self, path: Target = None) -> Any:
        """Each model's rates against the sample size."""
        from bayes_psem.figures import canvas
        from bayes_psem.figures.rates import rate_figure

        return canvas.finish(rate_figure(self.table, self.alpha, TESTS), path)

    def __repr__(self) -> str:
        from bayes_psem.report.comparison import power_summary

        return power_summary(self.table, self.alpha, self.notes)


@dataclass(frozen=True)
class _Trial:
    resampler: Resampler
    points: Sequence[Draws]
    frame: pd.DataFrame
    labels: Array | None
    candidates: Mapping[str, Candidate]
    invented: tuple[str, ...]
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
        return self.frame.iloc[drawn.rows].assign(
            **{n: decoded(table, n, x) for n, x in drawn.values.items()}
        )

    def __call__(self, rng: np.random.Generator) -> dict[tuple[str, str], Any]:
        data = self.data(rng)
        found: dict[tuple[str, str], Any] = {}
        for name, (text, options) in self.candidates.items():
            found |= {(name, test): p for test, p in _p_values(text, options, data).items()}
        return found


def _p_values(text: Any, options: Options, data: pd.DataFrame) -> dict[str, Any]:
    """Each test's p-value or `Failure`. Under the key "" is a failure of them all."""
    found: dict[str, Any] = {}
    try:
        model = Model(text, data, **vars(options))
        if (msep := model.msep()).df:
            found["m-sep"] = (
                parallel.Failure(msep.notes[0]) if np.isnan(msep.p) else msep.p_adjusted
            )
        fit = model.fit()
        for row in (row for rows in fit._parameter_rows(0.95) for row in rows):
            if row["kind"] == "slopes" and row["free"]:
                found[row["label"] + f" [{row['group']}]" * (row["group"] is not None)] = row["p"]
        for row in (row for row in fit._dependence_rows(0.95) if "p" in row):
            found[row["label"] + f" [{row['group']}]" * (row["group"] is not None)] = row["p"]
        if (test := fit.chi_square()).df:
            found["chi-square"] = test.p
    except PsemError as error:
        found[""] = parallel.Failure(str(error).splitlines()[-1])
    return found


def _rate(values: Sequence[Any], alpha: float) -> dict[str, float]:
    good = np.array([p for p in values if isinstance(p, float) and not np.isnan(p)])
    n, hits, z = len(good), np.sum(good < alpha), special.ndtri(0.975)
    with np.errstate(all="ignore"):
        centre, half = (
            (hits + z * z / 2) / (n + z * z),
            z * np.sqrt(hits * (n - hits) / n + z * z / 4) / (n + z * z),
        )
        return {
            "rate": hits / n,
            "lower": centre - half,
            "upper": centre + half,
            "replicates": n,
            "failed": len(values) - n,
        }


def _truth(source: Any, values: Any, data: Any, rows: int) -> Truth:
    if not isinstance(values or {}, Mapping):
        raise SpecError("values maps labels to numbers, as in {'y ~ x': 0.5}.")
    if isinstance(source, str):
        return stated(source, values or {}, data, rows)
    if data is not None or not isinstance(source, Fit | Model):
        raise SpecError(
            "power simulates from a fit, a model, or model text with values= and data=."
        )
    model = source if isinstance(source, Model) else source.model
    if values or isinstance(source, Model):
        source = model.update(fixed={**(model._options.fixed or {}), **(values or {})}).fit()
    return Truth(source.model, source._points, model._options)


def _cluster_labels(model: Model, by: str | None, resized: bool) -> Array | None:
    equations, rows = model._prepared.problem.first.equations, model._prepared.problem.table.rows
    for own in filter(None, (e.formula.correlation for e in equations if resized)):
        if not own.unit:
            raise SpecError(f"The rows of '{own}' cannot be drawn at another size. Leave n out.")
    names = [by] if by else list(dict.fromkeys(name for e in equations for name in e.grouping))
    return group_labels(model._frame, names[0], rows) if names else None


def power(
    source: Fit | Model | str,
    models: Mapping[str, Model | str] | None = None,
    n: int | Sequence[int] | None = None,
    *,
    values: Mapping[Any, float] | None = None,
    data: Any = None,
    by: str | None = None,
    replicates: int = 500,
    alpha: float = 0.05,
    random_seed: Any = None,
    workers: Any = None,
    progressbar: bool = True,
) -> Power:
    """Simulate data, fit models to them, and count how often each test rejects.

    Args:
        source: What generates the data: a fit, a model to fit, or model text.
        models: The models or texts to test, by name; by default, the generating one.
        n: Sample sizes. The given variables' rows are drawn with replacement.
        values: Parameter values by label. A fit or model estimates the others.
        data: For model text, a frame of the design. Causes that it lacks are standard normal.
        by: The column whose clusters are drawn whole; by default, the first grouping column.
        workers: A number of cores, a Dask client or a scheduler's address.
    """
    sizes = [None] if n is None else [whole("n", size, 2) for size in np.ravel(np.array(n, object))]
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise SpecError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    if not sizes or (isinstance(source, str) and data is None and n is None):
        raise SpecError("Give the sample sizes as n=.")
    limits.check_memory(
        200 * max(size or 0 for size in sizes), "That sample size", "Ask for fewer rows."
    )
    model, points, options, invented = _truth(
        source, values, data, max(5000, *(size or 0 for size in sizes))
    )
    if any(graph.selections for graph in model._prepared.graphs.values()):
        raise SpecError("power cannot simulate selection.")
    if not isinstance(models or {}, Mapping):
        raise SpecError("models maps names to models or texts.")
    texts = replace(
        Options(),
        family=options.family,
        group=options.group,
        missing=options.missing,
        tree=options.tree,
    )
    candidates = {
        name: (own.text, own._options) if isinstance(own, Model) else (own, texts)
        for name, own in (models or {}).items()
    } or {"model": (model.text, options)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PsemWarning)
        for text, own in candidates.values():
            Model(text, model._frame, **vars(own))
    problem, seed = model._prepared.problem, read_seed(random_seed)
    trial = _Trial(
        Resampler(problem),
        points,
        model._frame,
        _cluster_labels(model, by, n is not None),
        candidates,
        invented,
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
                f"n = {shown}" if progressbar else None,
            )
            for name in candidates:
                own_rows, own_notes = _summarise(found, name, shown, alpha)
                rows, notes = rows + own_rows, notes + own_notes
    for note in notes:
        warn(note)
    columns = ["model", "test", "n", "rate", "lower", "upper", "replicates", "failed"]
    return Power(pd.DataFrame(rows, columns=columns), alpha, tuple(notes))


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
