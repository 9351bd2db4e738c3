"""How an unmeasured cause of both its ends would move a path.

Let it explain the shares Rx and Ry of what is left of the cause and of the outcome. In least
squares, for an estimate with error se on df degrees of freedom (Cinelli & Hazlett 2020),

    bias = se sqrt(df Rx Ry / (1 - Rx))
    robustness value = (sqrt(f⁴ + 4 f²) - f²) / 2,   with f = |estimate| / (se sqrt(df))

The second is the `strength` Rx = Ry at which the bias equals the estimate. Such a cause correlates
the two errors by r, where r² / (1 - r²) = f². So in other families the model is refitted with a
`~~` that is fixed at each r (Imai, Keele & Yamamoto 2010), and r is shown on the same scale.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from bayes_psem.compiler.labels import Labels
from bayes_psem.data.pieces import Column
from bayes_psem.data.units import departs, unit_codes
from bayes_psem.errors import FitError, PsemError, PsemWarning, SpecError, listed, warn
from bayes_psem.inference import wald
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.optima import Optima, find_optima
from bayes_psem.inference.rows import Row, tails
from bayes_psem.likelihood.estimate import estimate_all
from bayes_psem.numerics import Array, Value
from bayes_psem.questions.hypotheses import places
from bayes_psem.spec.statements import names_in
from bayes_psem.spec.tokens import quote

_STRONGEST = 0.9
"""The greatest strength that is refitted: a correlation of 0.94."""
BENCHMARKS = ("cause_share", "outcome_share", "estimate")


def strength_of(f: Value) -> Value:
    """The robustness value's formula, in a form that keeps its digits."""
    return 2 * f / (f + np.sqrt(f * f + 4))


def correlation_of(strength: Value) -> Value:
    """What a cause of this strength makes of the two errors' correlation."""
    return strength / np.sqrt(1 - strength + strength**2)


@dataclass(frozen=True)
class LeastSquares:
    """An estimate under the formulas for least squares."""

    estimate: float
    se: float
    df: float

    def moved(self, of_cause: Value, of_outcome: Value) -> Value:
        """The estimate less the bias of a cause that explains these shares."""
        bias = self.se * np.sqrt(self.df * of_cause * of_outcome / (1 - of_cause))
        return self.estimate - np.copysign(bias, self.estimate)


@dataclass(frozen=True)
class Confounding:
    """The fields are those of `Sensitivity`. `formula` is None if the model was refitted."""

    label: str
    robustness_value: float
    robustness_value_interval: float
    table: pd.DataFrame
    method: str
    level: float
    formula: LeastSquares | None = None
    benchmarks: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=[*BENCHMARKS]))


def _table(strength: Array, rows: Array) -> pd.DataFrame:
    found = dict(zip(("estimate", "se", "lower", "upper"), rows.T, strict=True))
    return pd.DataFrame({"strength": strength, "correlation": correlation_of(strength)} | found)


class _Path:
    """One slope of a fit."""

    def __init__(self, fit: Optima, label: object, level: float) -> None:
        self.fit, self.level, everywhere = fit, level, places(fit)
        self.parameter, *others = Labels(everywhere).find(label, "sensitivity")
        if others:
            example = (self.parameter.group, self.parameter.label)
            raise SpecError(f"sensitivity: name the group too, as in {example!r}.")
        self.k, self.i = everywhere[self.parameter]
        self.optimum, self.outcome = fit.classical[self.k], self.parameter.owner
        district, self.rows = self.optimum.district, fit.parameter_rows(level)[self.k]
        self.margin = next((m for m in district.margins if m.node == self.outcome), None)
        own = [district.channels[c] for c in self.margin.mean_channels] if self.margin else []
        self.columns: dict[int, Column] = {
            int(i): column
            for channel in own
            for i, column in zip(channel.index, channel.columns, strict=True)
            if column.pieces and not column.smooth and column.group in (None, self.parameter.group)
        }
        if self.i not in self.columns:
            raise SpecError(
                f"sensitivity takes the slope of a mean, and '{self.parameter}' is none."
            )
        self.row, self.spec = (
            self.rows[self.i],
            fit.problem.specs.get(self.parameter.group, fit.problem.first),
        )
        if not (np.isfinite(self.row["estimate"]) and 0 < self.row["se"] < np.inf):
            raise SpecError(
                f"'{self.parameter}' is fixed, infinite or not estimable, so it has no sensitivity."
            )
        self.causes = names_in(piece.expr for piece in self.columns[self.i].pieces)
        if tied := [t for t in self.spec.ties if t.pair == {self.outcome, *self.causes}]:
            raise SpecError(f"'{tied[0]}' already allows for an unmeasured cause of both.")

    @property
    def is_exact(self) -> bool:
        """Whether it is a coefficient of ordinary least squares."""
        district, margin = self.optimum.district, self.margin
        plain = not (district.random or district.smooths or len(district.margins) > 1)
        return bool(
            margin
            and margin.least_squares
            and plain
            and not self.spec.equation_of[self.outcome].places
        )

    def _why_not_refit(self) -> str:
        table, cause = self.optimum.district.table, self.causes[0]
        if (
            len(self.causes) > 1
            or len(table.levels.get(cause, ())) > 2
            or (cause in self.spec.factors and len(table.codes(cause)) > 2)
        ):
            return "its term is an interaction, or one of several levels"
        for term in self.optimum.district.random:
            if not departs(table.values[cause], unit_codes(table.values, term.factor)).any():
                return f"'{cause}' does not vary within a {term.name}"
        return ""

    def _benchmarks(self, own: LeastSquares) -> pd.DataFrame:
        """The bounds for a cause as strong as each other term (their equations 22 and 23)."""
        root, rows = self.optimum.root, {}
        for j in (j for j in self.columns if j != self.i and self.rows[j].get("se", 0) > 0):
            shared = (root[self.i] @ root[j]) ** 2 / (
                root[self.i] @ root[self.i] * (root[j] @ root[j])
            )
            if (of_cause := shared / (1 - shared)) < 1:
                f2 = (self.rows[j]["estimate"] / self.rows[j]["se"]) ** 2 / own.df
                of_outcome = min((1 + of_cause) / (1 - of_cause) * f2, 1.0)
                rows[self.rows[j]["label"]] = of_cause, of_outcome, own.moved(of_cause, of_outcome)
        return pd.DataFrame.from_dict(rows, "index", columns=[*BENCHMARKS]).rename_axis("label")

    def by_formula(self) -> Confounding:
        """With the t statistic and df of the path's own test."""
        district, one = self.optimum.district, (np.array([self.i]), np.ones(1))
        df = self.row["df"] if self.is_exact else self.fit.adjusted[self.k].degrees_of_freedom(*one)
        df = min(df, district.rows.count - len(self.columns) - 1)
        if not df > 1:
            raise FitError(f"'{self.parameter}' has too few df to allow for a further cause.")
        own = LeastSquares(self.row["estimate"], self.row["se"], df)
        t, f = (
            special.stdtrit(df - 1, tails(self.level)[1]),
            abs(own.estimate) / own.se / np.sqrt(df),
        )
        least, value = t / np.sqrt(df - 1), float(strength_of(f))
        clear = (
            (f * f - least**2) / (1 + f * f)
            if f > max(1 / least, least)
            else strength_of(max(f - least, 0))
        )
        strength = np.linspace(0, min(max(2 * value, 0.05), (1 + value) / 2), 21)
        moved, se = own.moved(strength, strength), np.full(21, own.se * np.sqrt(df / (df - 1)))
        table = _table(strength, np.column_stack([moved, se, moved - t * se, moved + t * se]))
        method = "Cinelli & Hazlett" + ", approximate" * (not self.is_exact)
        return Confounding(
            str(self.parameter),
            value,
            float(clear),
            table,
            method,
            self.level,
            own,
            self._benchmarks(own),
        )

    def _tied_text(self) -> str:
        """The `~~`, and for a given cause an equation on what the outcome's one adjusts for."""
        spec, (cause,) = self.spec, self.causes
        lines = [f"{quote(cause)} ~~ {quote(self.outcome)}"]
        if cause not in spec.equation_of or cause in spec.promoted:
            names = spec.equation_of[self.outcome].predictors
            terms = [
                str(spec.as_predictor(n)) for n in names if cause not in {n, *spec.ancestors([n])}
            ]
            lines.append(f"{quote(cause)} ~ {' + '.join(terms) or 1}")
            if len(self.fit.problem.table.codes(cause)) == 2:
                lines.append(f"{quote(cause)}: bernoulli(link=probit)")
        return "\n".join(lines)

    def _refitter(self) -> Callable[[float], Row]:
        model, text, found = self.fit.model, self._tied_text(), dict[float, Row]()

        def refit(r: float) -> Row:
            if r not in found:
                fixed = {**(model.options.fixed or {}), f"{self.causes[0]} ~~ {self.outcome}": r}
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", PsemWarning)
                    tied = model.updated(text, fixed=fixed)
                    own = [d for d in tied.districts if self.outcome in d.nodes]
                    (optimum,) = estimate_all(
                        own, "map" if self.fit.asked == "map" else "ml", tied.priors
                    )
                rows = wald.parameter_rows(optimum, self.level)
                found[r] = next(
                    row for row in rows if (row["group"], row["label"]) == self.parameter.key
                )
                if optimum.method == "ifm" or "se" not in found[r]:
                    raise FitError(f"The fit with a correlation of {r:.2f} did not converge.")
            return found[r]

        return refit

    def by_refits(self) -> Confounding:
        """With the correlation of whichever sign takes the estimate towards 0."""
        from scipy import interpolate, optimize

        refit, sign = self._refitter(), np.sign(self.row["estimate"])
        way = -sign * np.sign(refit(0.05)["estimate"] - refit(0.0)["estimate"])

        def left(strength: float) -> float:
            return float(sign * refit(float(way * correlation_of(strength)) + 0.0)["estimate"])

        t = abs(self.row["estimate"] / self.row["se"])
        low, high = (
            0.0,
            float(np.clip(1.3 * strength_of(t / np.sqrt(self.fit.n_obs)), 0.02, _STRONGEST)),
        )
        while left(high) > 0 and high < _STRONGEST:
            low, high = high, min(1.5 * high, _STRONGEST)
        method = "refits with a fixed ~~"
        if left(high) > 0:
            value, method = high, f"{method}; a lower bound"
            warn(f"'{self.parameter}' keeps its sign at the greatest strength tried, {high}.")
        else:
            value = optimize.brentq(left, low, high, xtol=1e-4) if left(low) > 0 else 0.0
        strength = np.linspace(0, high, 9)
        rows = (refit(float(way * r) + 0.0) for r in correlation_of(strength))
        table = _table(
            strength,
            np.array([[row[n] for n in ("estimate", "se", "lower", "upper")] for row in rows]),
        )
        table["correlation"] *= way
        near = sign * table["lower" if sign > 0 else "upper"].to_numpy()
        roots = interpolate.PchipInterpolator(strength, near).roots(extrapolate=False)
        clear = 0.0 if near[0] <= 0 else min(roots, default=high)
        return Confounding(
            str(self.parameter), float(value), float(clear), table, method, self.level
        )

    def confounding(self) -> Confounding:
        """By the method that suits its family."""
        if self.margin and self.margin.least_squares:
            return self.by_formula()
        if not (why := self._why_not_refit()):
            try:
                return self.by_refits()
            except PsemError as error:
                why = f"that model fails ({str(error).splitlines()[-1].rstrip('.')})"
        warn(
            f"'{self.outcome}' cannot be refitted with a ~~ to {listed(self.causes)}, because "
            f"{why}. The formula for least squares stands in for that, and is only approximate."
        )
        return self.by_formula()


def confounding(fitted: Fitted, label: object, level: float) -> Confounding:
    """A posterior's is that of its mode, since each strength would need sampling anew."""
    if isinstance(fitted, Optima):
        return _Path(Optima(fitted.model, fitted.optima, fitted.asked), label, level).confounding()
    mode = "map" if fitted.model.options.priors else "ml"
    warn(f"The sensitivity is that of the {mode.upper()} fit, and not of the posterior's draws.")
    return _Path(find_optima(fitted.model, mode), label, level).confounding()
