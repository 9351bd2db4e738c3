"""`Refits`: optima whose errors and intervals come from the bootstrap.

Of B refits of a parameter, the standard deviation is its error and the percentiles are its
interval. With b of them on the rarer side of 0, p = 2 (b + 1) / (B + 1).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from bayes_psem import parallel
from bayes_psem.assess.goodness.comparable import check_comparable
from bayes_psem.assess.joint import term_tests
from bayes_psem.assess.joint.hypotheses import Hypothesis
from bayes_psem.assess.resampling import Resampler, check_same_rows
from bayes_psem.compiler.build import compile_all, on_rows
from bayes_psem.compiler.district import District
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.frames import group_labels
from bayes_psem.draws import Draws
from bayes_psem.effects.uncertainty import SamplingDistribution
from bayes_psem.errors import FitError, SpecError, choose, listed, warn
from bayes_psem.inference.optima import Optima, criteria
from bayes_psem.inference.prepared import PreparedModel
from bayes_psem.inference.rows import Row, dependences, quantiles
from bayes_psem.likelihood.estimate import estimate_all
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.prior.defaults import PriorChoices
from bayes_psem.numerics import Array
from bayes_psem.parallel import Workers


class Refits(Optima):
    """For each district, `thetas` and `ends` are refits by parameters, as in `Optimum`.

    `about` has the `kind` of resampling, how many refits `failed`, `notes` and the `ranking`.
    """

    def __init__(
        self, fit: Optima, thetas: Sequence[Array], ends: Sequence[Array], about: Mapping[str, Any]
    ) -> None:
        super().__init__(fit.model, fit.optima, fit.asked)
        self.thetas, self.ends, self.about = list(thetas), list(ends), dict(about)
        note = (
            f"Errors, p-values and intervals of estimates are from {len(thetas[0]):,} bootstrap "
            f"refits ({about['kind']})."
        )
        self.notes = (*self.notes, note, *about["notes"])

    @property
    def curvatures(self) -> Sequence[Sequence[Optimum]]:
        return ()

    def uncertain(self, count: int) -> list[Draws]:
        rng, pairs = np.random.default_rng(0), zip(self.spreads, self.thetas, strict=True)
        return [spread.refits(theta[:count], rng) for spread, theta in pairs]

    def _estimated_rows(self, k: int, level: float) -> list[Row]:
        rows = super()._estimated_rows(k, level)
        district, ends = self.optima[k].district, self.ends[k]
        natural = district.natural(self.thetas[k])
        for i, (parameter, row) in enumerate(zip(district.parameters, rows, strict=True)):
            if row["free"]:
                values = np.where(
                    ends[:, i] == 0, natural[:, i], parameter.link.inverse(ends[:, i])
                )
                row |= _percentiles(values, level)
        return rows

    def coefficient_rows(self, level: float) -> list[list[Row]]:
        return [
            [row | {"p_adjusted": row.get("p", np.nan)} for row in own]
            for own in self.parameter_rows(level)
        ]

    def joint_test(self, k: int, hypothesis: Hypothesis) -> Row:
        if np.any(self.optima[k].ends[hypothesis.index] != 0):
            return super().joint_test(k, hypothesis)
        return term_tests.bootstrap_test(self.optima[k], self.thetas[k], hypothesis)

    def dependence_rows(self, level: float) -> list[Row]:
        rows = []
        for optimum, own in zip(self.optima, self.parameter_rows(level), strict=True):
            for found in dependences(optimum.district):
                family, row = found.copula.family, found.row | own[found.index]
                row["tau"] = found.copula.sign * float(family.tau(row["estimate"]))
                p = np.nan if family.one_sided else row.get("p", np.nan)
                rows.append(row | {"p": p, "p_adjusted": p})
        return rows


def _percentiles(values: Array, level: float) -> Row:
    """One parameter's columns from its refits. An infinite one counts, and a missing one cannot."""
    known = values[~np.isnan(values)]
    counts = {"infinite": np.isinf(known).sum(), "not estimable": len(values) - len(known)}
    said = " and ".join(f"{state} in {count:,}" for state, count in counts.items() if count)
    row: Row = {"df": np.nan} | ({"note": f"It was {said} of the refits."} if said else {})
    if len(known) < 2:
        return row | dict.fromkeys(("se", "p", "lower", "upper"), np.nan)
    ends = quantiles(np.clip(known, -1e300, 1e300), level)
    lower, upper = np.where(np.abs(ends) > 1e200, np.copysign(np.inf, ends), ends)
    beyond = min(np.sum(known <= 0), np.sum(known >= 0))
    se = np.inf if counts["infinite"] else known.std(ddof=1)
    return row | {
        "lower": lower,
        "upper": upper,
        "se": se,
        "p": min(2 * (beyond + 1) / (len(known) + 1), 1),
    }


def _refitted(optimum: Optimum, original: District) -> tuple[Array, Array]:
    """A refit's `theta` with finite stand-ins, and its `ends`. What it has no rows for is NaN."""
    aliases = optimum.district.aliases[len(original.aliases) :]
    lost = replace(optimum.district, aliases=aliases).confounded
    ends = np.where(original.aliased, 0.0, optimum.ends)
    return np.where(lost, np.nan, SamplingDistribution(optimum).centre), np.where(
        lost, np.nan, ends
    )


def _inestimable_notes(fit: Optima, ends: Sequence[Array]) -> Iterator[str]:
    for optimum, own in zip(fit.optima, ends, strict=True):
        odd = (own != 0) & (optimum.ends == 0)
        if odd.any():
            names = listed(compress(optimum.district.parameters, odd.any(axis=0)), 4)
            yield (
                f"In {odd.any(axis=1).sum():,} of {len(own):,} refits a parameter was infinite or "
                f"not estimable ({names}). Infinite values count in the percentiles, and enter "
                "effects and predictions through a Jeffreys-penalised fit. Missing ones are left "
                "out."
            )


@dataclass(frozen=True)
class _Refit:
    resampler: Resampler
    kind: str
    labels: Array | None
    points: Sequence[Draws]
    method: str
    priors: PriorChoices
    rivals: Sequence[Problem]

    def __call__(self, rng: np.random.Generator) -> tuple[list[tuple[Array, Array]], int]:
        if self.kind == "parametric":
            data = self.resampler.simulated(self.points, rng)
        else:
            data = (
                self.resampler.rows(rng)
                if self.labels is None
                else self.resampler.clusters(self.labels, rng)
            )
        problem = data.of(self.resampler.problem)
        optima = estimate_all(
            [on_rows(p.district, problem) for p in self.points], self.method, self.priors
        )
        if self.method != "ifm" and any(optimum.method == "ifm" for optimum in optima):
            raise FitError("The joint optimum was not found.")
        fits = [
            optima
            if rival is self.resampler.problem and self.method == "ml"
            else estimate_all(compile_all(data.of(rival)), "ml", {}, False)
            for rival in self.rivals
        ]
        scores = [sum(criteria(optimum)["aicc"] for optimum in own) for own in fits]
        found = [_refitted(o, p.district) for o, p in zip(optima, self.points, strict=True)]
        return found, int(np.argmin(scores or [0]))


def _kind(fit: Optima, kind: str | None, by: str | None) -> str:
    districts = [optimum.district for optimum in fit.optima]
    mixed, structured = any(d.random for d in districts), any(d.structures for d in districts)
    mixed |= bool(fit.problem.nesting or fit.problem.derived.means)
    dependent = mixed or structured or fit.problem.derived.lags
    kind = kind or ("clusters" if by else "parametric" if dependent else "rows")
    if (choose("kind", kind, ("rows", "clusters", "parametric")) == "clusters") != (by is not None):
        raise SpecError("by= names the clusters' column, and goes with kind='clusters'.")
    if (kind == "rows" and mixed) or (kind != "parametric" and structured):
        cure = "kind='parametric'" + ", or name the clusters with by=" * (not structured)
        raise SpecError(
            f"Resampling {kind} would break the dependence that the model has. Use {cure}."
        )
    return kind


def refit(
    fit: Optima,
    count: int,
    kind: str | None,
    by: str | None,
    others: Mapping[str, PreparedModel],
    seed: int,
    workers: Workers,
) -> Refits:
    """Refit `count` times, rank the model among `others` each time, and warn of failures."""
    kind, problem = _kind(fit, kind, by), fit.problem
    models = {"this model": fit.model, **others}
    check_comparable({name: model.districts for name, model in models.items()})
    for name, other in others.items():
        check_same_rows(problem, other.problem, f"'{name}'")
    labels = None if by is None else group_labels(fit.model.frame, by, problem.table.rows)
    rivals = [problem, *(replace(m.problem, points=problem.points) for m in others.values())]
    rivals *= bool(others)
    job = _Refit(Resampler(problem), kind, labels, fit.points, fit.method, fit.model.priors, rivals)
    found = parallel.replicate(job, count, seed, workers, "bootstrap")
    good = [one for one in found if not isinstance(one, parallel.Failure)]
    notes = parallel.explain(found)
    if len(good) < 2:
        raise FitError(f"The bootstrap gave no result. {notes[0]}")
    by_district = [np.array(own) for own in zip(*(refits for refits, _ in good), strict=True)]
    thetas, ends = ([own[:, k] for own in by_district] for k in range(2))
    notes += _inestimable_notes(fit, ends)
    for note in notes:
        warn(note)
    firsts = np.bincount([first for _, first in good], minlength=len(models)) / len(good)
    about = {"kind": kind, "failed": count - len(good), "notes": notes}
    about["ranking"] = dict(zip(models, firsts.tolist(), strict=True))
    return Refits(fit, thetas, ends, about)
