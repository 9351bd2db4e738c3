"""Estimates, errors, intervals and tests of any function g of the parameters.

A question supplies only g. For a posterior or a bootstrap, all else is read from g at the draws.
At an optimum whose covariance is R R', the delta method gives

    se = |J R|,   with J the derivatives of g

and the df of the contrast J, joined across districts as by Welch and Satterthwaite. A linear g has
the t interval and test. Any other has those of the draws behind `effects`, as a product's or a
ratio's distribution is skewed.

All pairs of k means are adjusted by the studentised range (Tukey and Kramer), or with draws by the
distribution of the largest standardised deviation.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from bayes_psem.draws import Draws
from bayes_psem.effects.estimator import MISSING, PENALISED, Estimator
from bayes_psem.effects.uncertainty import SamplingDistribution
from bayes_psem.inference.fitted import Fitted
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array

Question = Callable[[Sequence[Draws]], Array]
"""From each district's draws to draws by quantities."""

ADJUSTMENTS = ("tukey", "bonferroni", "none")
_STEP = 1e-4
"""In standard errors."""


@dataclass(frozen=True)
class _Tangent:
    """The quantities at some optima. `slopes` holds each optimum's J R, transposed."""

    optima: Sequence[Optimum]
    estimate: Array
    slopes: Sequence[Array]

    @classmethod
    def of(cls, question: Question, optima: Sequence[Optimum], homes: Collection[int]) -> _Tangent:
        roots = [o.settled_root.T if k in homes else o.root.T[:0] for k, o in enumerate(optima)]
        ends, all_draws = np.cumsum([len(root) for root in roots]), []
        for optimum, root, end in zip(optima, roots, ends, strict=True):
            steps = np.zeros((ends[-1], len(optimum.theta)))
            steps[end - len(root) : end] = _STEP * root
            theta = np.vstack([optimum.theta, optimum.theta + steps, optimum.theta - steps])
            all_draws.append(SamplingDistribution(optimum).around(theta))
        here, ahead, behind = np.split(question(all_draws), [1, 1 + ends[-1]])
        return cls(optima, here[0], np.split((ahead - behind) / (2 * _STEP), ends[:-1]))

    def combined(self, weights: Array) -> _Tangent:
        slopes = [own @ weights for own in self.slopes]
        return _Tangent(self.optima, self.estimate @ weights, slopes)

    def spread(self) -> tuple[Array, Array]:
        """Each quantity's standard error and df."""
        variances = np.array([np.sum(own**2, axis=0) for own in self.slopes])
        shares, inverse = variances / variances.sum(axis=0), np.zeros(len(self.estimate))
        for optimum, slopes, share in zip(self.optima, self.slopes, shares, strict=True):
            root = optimum.settled_root
            index = np.flatnonzero(scale := np.linalg.norm(root, axis=1))
            if len(used := np.flatnonzero(share > 1e-12)):
                unit = root[index] / scale[index, None]
                contrasts = np.linalg.lstsq(unit.T, slopes[:, used])[0].T / scale[index]
                df = [optimum.degrees_of_freedom(index, contrast) for contrast in contrasts]
                inverse[used] += share[used] ** 2 / df
        return np.sqrt(variances.sum(axis=0)), 1 / inverse


@cache
def _range_quantile(level: float, means: int, df: float) -> float:
    from scipy.stats import studentized_range

    return float(studentized_range.ppf(level, means, df) / np.sqrt(2))


@dataclass(frozen=True)
class Test:
    """How quantities are tested against 0.

    `side` is 1 or -1 if only that sign counts as evidence. With `means`, they are all the pairs of
    so many, and are adjusted by the method `adjust`.
    """

    side: int = 0
    means: int = 0
    adjust: str = "none"

    @property
    def count(self) -> int:
        """How many tests a Bonferroni correction allows for."""
        return self.means * (self.means - 1) // 2 if self.adjust == "bonferroni" else 1

    @property
    def by_range(self) -> bool:
        """Whether Tukey's method applies, and differs from a t test."""
        return self.adjust == "tukey" and self.means > 2

    def p(self, t: Array, df: Array) -> Array:
        """Of t statistics."""
        single = special.stdtr(np.minimum(df, 1e15), -self.side * t if self.side else -np.abs(t))
        single = single * (1 if self.side else 2)
        if not self.by_range:
            return np.minimum(self.count * single, 1.0)
        from scipy.stats import studentized_range

        found = studentized_range.sf(np.sqrt(2) * np.abs(t), self.means, df)
        # The integral loses its digits far out, where Bonferroni's bound is all but exact.
        bound = single * self.means * (self.means - 1) / 2
        return np.where(bound < 1e-8, bound, np.clip(found, single, bound))

    def reach(self, level: float, df: Array) -> Array:
        """Half an interval's width, in standard errors."""
        if self.by_range:
            return np.array([_range_quantile(level, self.means, float(f"{d:.4g}")) for d in df])
        return special.stdtrit(np.minimum(df, 1e15), 1 - (1 - level) / (2 * self.count))


@dataclass(frozen=True)
class Answers:
    """Some quantities under `Estimator.stacked` draws.

    An optimum adds `tangents`: the classical one, and that for a small sample.
    """

    estimator: Estimator
    values: Array
    tangents: Sequence[_Tangent]

    def combined(self, weights: Array) -> Answers:
        """The sums that each column of `weights` makes of the quantities."""
        tangents = [tangent.combined(weights) for tangent in self.tangents]
        return Answers(self.estimator, self.values @ weights, tangents)

    def _from_draws(self, test: Test) -> dict[str, Array]:
        tail = self.estimator.tails[0] / test.count
        found = replace(self.estimator, tails=np.array([tail, 1 - tail])).summarise(self.values)
        drawn, estimate, se = self.estimator.drawn(self.values), found["estimate"], found["se"]
        below, above = np.sum(drawn <= 0, axis=0), np.sum(drawn >= 0, axis=0)
        beyond = {1: below, -1: above, 0: np.minimum(below, above)}[test.side]
        times = test.count * (1 if test.side else 2)
        if test.by_range:
            largest = np.nan_to_num(np.abs(drawn - np.nanmean(drawn, axis=0)) / se).max(axis=1)
            beyond, times = np.sum(largest[:, None] >= np.abs(estimate) / se, axis=0), 1
            reach = np.quantile(largest, 1 - 2 * tail) * se
            found |= {"lower": estimate - reach, "upper": estimate + reach}
        p = np.minimum(times * (beyond + 1) / (np.sum(np.isfinite(drawn), axis=0) + 1), 1.0)
        return found | {"df": np.nan * p, "p": p, "p_adjusted": p, "beyond": beyond}

    def _is_linear(self) -> Array:
        """Draws around an optimum come in mirrored pairs, which a linear function keeps."""
        ahead, behind = np.split(self.estimator.drawn(self.values), 2)
        bend = np.ptp(ahead + behind, axis=0)
        return np.asarray(bend <= 1e-6 * np.ptp(ahead - behind, axis=0))

    def _at_optimum(self, test: Test, drawn: dict[str, Array]) -> dict[str, Array]:
        (se, df), (small_se, small_df) = (tangent.spread() for tangent in self.tangents)
        estimate, small = (tangent.estimate for tangent in self.tangents)
        p, adjusted = test.p(estimate / se, df), test.p(small / small_se, small_df)
        reach = test.reach(float(np.ptp(self.estimator.tails)), df) * np.nan_to_num(se)
        wald = {"lower": estimate - reach, "upper": estimate + reach, "df": df}
        wald |= {"p": p, "p_adjusted": adjusted}
        # Draws cannot show a p-value below one in their number.
        own = np.where(drawn["beyond"] == 0, np.fmin(drawn["p"], p), drawn["p"])
        z, wald_z, small_z = (special.ndtri(np.maximum(x, 1e-300) / 2) for x in (own, p, adjusted))
        shrunk = 2 * special.ndtr(z * np.nan_to_num(small_z / wald_z, nan=1.0))
        drawn = drawn | {"p": own, "p_adjusted": shrunk}
        linear = self._is_linear() | bool(test.means)
        found = {name: np.where(linear, x, drawn[name]) for name, x in wald.items()}
        return found | {"estimate": estimate, "se": se}

    def columns(self, test: Test = Test()) -> dict[str, Array]:
        """`estimate`, `se`, `df`, `p`, `p_adjusted`, `lower`, `upper` and `note`."""
        missing, penalised = self.estimator.caveats(self.values)
        with np.errstate(all="ignore"):
            found = self._from_draws(test)
            if self.tangents:
                own = self._at_optimum(test, found)
                found = {name: np.where(penalised, found[name], x) for name, x in own.items()}
        found.pop("beyond", None)
        constant = ~(found["se"] > 1e-12 * np.abs(found["estimate"]))
        found |= {name: np.where(constant, np.nan, found[name]) for name in ("p", "p_adjusted")}
        found = {name: np.where(missing, np.nan, x) for name, x in found.items()}
        return found | {"note": np.where(missing, MISSING, np.where(penalised, PENALISED, ""))}


def ask(
    fitted: Fitted, question: Question, homes: Collection[int], level: float, draws: int = 8000
) -> Answers:
    """Answer a question that reads only the districts at `homes`, with up to so many draws."""
    estimator = fitted.estimator(level)
    with np.errstate(all="ignore"):
        tangents = [_Tangent.of(question, optima, homes) for optima in fitted.curvatures]
        return Answers(estimator, question(estimator.stacked(draws)), tangents)
