"""`PosteriorDraws`: a model's draws, with their convergence, criteria and checks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayes_psem.assess.joint import term_tests
from bayes_psem.assess.joint.hypotheses import Hypothesis
from bayes_psem.assess.prediction import criteria
from bayes_psem.assess.prediction.criteria import Criterion
from bayes_psem.assess.prediction.cross_validation import Units
from bayes_psem.assess.prediction.posterior_checks import own_checks, standard_checks
from bayes_psem.bayes.compat import convergence
from bayes_psem.bayes.pointwise import log_likelihood
from bayes_psem.bayes.samplers.diagnostics import diagnose
from bayes_psem.bayes.samplers.sampled import Sampled
from bayes_psem.bayes.samplers.settings import Settings
from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.compiler.rows import Rows
from bayes_psem.data.frames import column_of, group_labels
from bayes_psem.data.table import Table
from bayes_psem.data.units import departs, unit_codes
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.noise import GROUPS, KINDS
from bayes_psem.effects.forward.passes import replicates
from bayes_psem.effects.measurement import with_plausible_values
from bayes_psem.effects.r2 import bayesian_r2
from bayes_psem.errors import choose
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.inestimable import held_by_priors, with_aliases
from bayes_psem.inference.prepared import PreparedModel
from bayes_psem.inference.rows import Row, dependences, quantiles, summarise
from bayes_psem.likelihood.hidden.values import restored
from bayes_psem.numerics import Array
from bayes_psem.seeds import Seed, read_seed, stream

_SUMMARY = ("estimate", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat")


_CELLS = 30_000_000


class PosteriorDraws(Fitted):
    """For each district, `natural` is the draws on the parameters' own scales, and `convergence`
    is parameters by bulk ESS, tail ESS and r_hat.
    """

    COLUMNS: ClassVar = dict.fromkeys(("coefs", "parameters", "dependence"), _SUMMARY) | {
        "random_effects": _SUMMARY[:4],
        "r2": ("r2", "r2_conditional", "method", "lower", "upper"),
    }
    AVERAGED = True

    def __init__(
        self, model: PreparedModel, plans: list[Plan], sampled: list[Sampled], settings: Settings
    ) -> None:
        self.plans, self.sampled, self.settings = plans, sampled, settings
        self.natural = [one.draws.district.natural(one.draws.theta) for one in sampled]
        self.convergence = [
            np.array([convergence(one.by_chain(column)) for column in values.T]).reshape(-1, 3)
            for one, values in zip(sampled, self.natural, strict=True)
        ]
        self.divergences = sum(one.divergences for one in sampled)
        self.warnings = [note for one in sampled for note in one.notes]
        for name, row in self.diagnostics().query("not ok").iterrows():
            self.warnings.append(f"'{name}': {row['problem']} {row['advice']}")
        notes = [
            f"LOO, WAIC, R2 and standardised values of '{plan.district.name}' use its "
            f"{len(plan.district.complete.table)} complete rows."
            for plan in plans
            if plan.district.gaps
        ]
        notes += [note for plan in plans for note in held_by_priors(plan.district)]
        super().__init__(model, self.warnings + notes)

    @cached_property
    def central(self) -> list[Draws]:
        return [
            replace(draws, district=with_plausible_values(self.model.problem, draws.mean()))
            if draws.district.hidden
            else draws
            for draws in (one.draws for one in self.sampled)
        ]

    @cached_property
    def completed(self) -> list[Draws]:
        """With as many draws as there is room to restore the hidden values of."""
        rng, found = self.stream(None, "hidden values"), []
        for draws in self.central:
            cells = len(draws.district.hidden) * len(draws.district.table)
            found.append(restored(draws.thinned(max(_CELLS // cells, 50)), rng) if cells else draws)
        return found

    @property
    def n_obs(self) -> float:
        return max(plan.district.rows.count for plan in self.plans)

    def uncertain(self, count: int) -> list[Draws]:
        return [draws.thinned(count) for draws in self.central]

    def parameter_rows(self, level: float) -> list[list[Row]]:
        found = []
        for draws, values, checks in zip(self.central, self.natural, self.convergence, strict=True):
            columns = summarise(values, level) | dict(zip(_SUMMARY[4:], checks.T, strict=True))
            columns["free"] = draws.district.source >= 0
            rows = [
                {name: getattr(parameter, name) for name in ("label", "group", "kind", "owner")}
                | {name: column[i] for name, column in columns.items()}
                for i, parameter in enumerate(draws.district.parameters)
            ]
            found.append(with_aliases(draws.district, rows))
        return found

    def dependence_rows(self, level: float) -> list[Row]:
        rows = []
        for draws, values, own in zip(
            self.central, self.natural, self.parameter_rows(level), strict=True
        ):
            for found in dependences(draws.district):
                tau = found.copula.sign * found.copula.family.tau(values[:, found.index]).mean()
                rows.append(found.row | own[found.index] | {"tau": tau})
        return rows

    def standardised(self, row: Row, slopes: Array, factors: Array, level: float) -> Array:
        return np.array([np.mean(slopes * factors), *quantiles(slopes * factors, level)])

    def joint_test(self, k: int, hypothesis: Hypothesis) -> Row:
        return term_tests.posterior_test(self.central[k], hypothesis)

    def effect_columns(self, k: int, level: float) -> list[dict[str, Array]]:
        return [summarise(values, level) for values in self.central[k].effects]

    def explained(self, k: int, margin: Margin, inside: Array, group: str | None) -> Row:
        marginal, conditional = bayesian_r2(self.completed[k].thinned(1000), margin, inside)
        lower, upper = quantiles(marginal, 0.95)
        row = {"r2": marginal.mean(), "r2_conditional": conditional.mean()}
        return row | {"method": "Bayesian", "lower": lower, "upper": upper}

    def diagnostics(self) -> pd.DataFrame:
        """By district: the worst r_hat and ESS, divergences, what is wrong and what to try."""
        rows = map(diagnose, self.sampled, self.convergence)
        return pd.DataFrame(rows).set_index("district")

    def _stacked(self, frames: Iterable[pd.DataFrame], unit: str = "row") -> pd.DataFrame:
        names = [draws.district.name for draws in self.central]
        return pd.concat(dict(zip(names, frames, strict=True)), names=["district", unit])

    def _efficiency(self, k: int) -> float:
        """The share of a district's draws that are effectively independent."""
        sizes = self.convergence[k][:, 0]
        if not np.isfinite(sizes).any():
            return 1.0
        return min(float(np.nanmean(sizes)) / len(self.central[k]), 1.0)

    def _left_out(self, rows: Rows, by: str | None) -> Array | None:
        """Each row's group. A site that spans several groups is left out on its own."""
        if by is None:
            return None
        frame, table = self.model.frame, self.problem.table
        if rows.level and by in frame.columns:
            codes = pd.factorize(column_of(frame, by))[0][table.rows]
            if departs(
                np.where(codes < 0, np.nan, codes), unit_codes(table.values, rows.level)
            ).any():
                return None
        return group_labels(frame, by, rows.table.rows)

    def cross_validated(self, by: str | None, refit: bool | str) -> Criterion:
        """LOO over rows, or over the levels of a column."""
        frames: list[pd.DataFrame] = []
        notes: list[str] = []
        for k, (plan, draws) in enumerate(zip(self.plans, self.central, strict=True)):
            units = Units(plan, draws, self.settings, self._left_out(plan.district.rows, by))
            points = units.points(self._efficiency(k))
            points, more = units.refitted(points, refit == "all") if refit else (points, [])
            frames, notes = [*frames, points], notes + more
        return criteria.criterion(
            "LOO", self._stacked(frames, by or "row"), len(self.central[0]), notes
        )

    @cached_property
    def loo(self) -> Criterion:
        """LOO over rows, with no refits."""
        return self.cross_validated(None, False)

    @cached_property
    def waic(self) -> Criterion:
        """WAIC, on the scale of the elpd."""
        frames = (
            criteria.waic_points(log_likelihood(draws))
            .set_axis(draws.district.rows.keys)
            .assign(weight=draws.district.rows.weights)
            for draws in self.central
        )
        return criteria.criterion("WAIC", self._stacked(frames), len(self.central[0]))

    def stream(self, random_seed: Seed, purpose: str) -> np.random.Generator:
        """A generator from a seed, or else from that of the sampling."""
        return stream(
            self.settings.seed if random_seed is None else read_seed(random_seed), purpose
        )

    def for_checks(self) -> list[Draws]:
        """As many draws as can be replicated quickly."""
        cells = max(draws.district.rows.count for draws in self.central) * len(
            self.problem.first.equations
        )
        return self.uncertain(int(np.clip(10_000_000 // cells, 50, 1000)))

    def replicates(
        self, all_draws: list[Draws], table: Table, kind: str, groups: str, random_seed: Seed
    ) -> dict[str, Array]:
        """Each response as draws by rows."""
        forward = choose("kind", kind, KINDS) == "forward"
        rng = self.stream(random_seed, "replicates")
        return replicates(
            self.problem, all_draws, table, rng, choose("groups", groups, GROUPS), forward
        )

    def check_rows(self, statistic: Any, kind: str, random_seed: Seed) -> list[Row]:
        """The standard predictive checks, and those of the user's `statistic`."""
        all_draws, rng = self.for_checks(), self.stream(random_seed, "checks")
        forward = choose("kind", kind, KINDS) == "forward"
        rows = list(standard_checks(self.problem, all_draws, rng))
        if statistic is not None:
            rows += own_checks(self.problem, all_draws, statistic, self.model.frame, forward, rng)
        return rows

    @cached_property
    def default_checks(self) -> list[Row]:
        """The standard checks alone."""
        return self.check_rows(None, "forward", None)
