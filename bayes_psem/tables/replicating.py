"""A posterior's replicates of the data, and the checks that are made of them."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_psem.assess.prediction.posterior_checks import own_checks, standard_checks
from bayes_psem.bayes.compat import inference_data
from bayes_psem.bayes.samplers.sampled import Sampled
from bayes_psem.bayes.samplers.settings import Settings
from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.compiler.rows import unit_rows
from bayes_psem.data.table import Table
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.generation import replicates, warn_undefined
from bayes_psem.effects.forward.noise import GROUPS, KINDS
from bayes_psem.errors import choose
from bayes_psem.fronts.result import Result
from bayes_psem.numerics import Array
from bayes_psem.seeds import read_seed, stream
from bayes_psem.tables import arviz_data, frames
from bayes_psem.tables.prior import draw_replicates

if TYPE_CHECKING:
    from bayes_psem.figures.canvas import Target


class Replicating(Result):
    """The part of `Posterior` that simulates from its draws."""

    _plans: list[Plan]
    _sampled: list[Sampled]
    _settings: Settings

    def posterior_predictive(
        self, kind: str = "conditional", groups: str = "existing", random_seed: Any = None
    ) -> Any:
        """One replicate of the data for each draw, with the posterior and the data, for ArviZ.

        Args:
            kind: `"conditional"` draws each response given its observed parents, which checks its
                equation. `"forward"` draws through the graph, which checks the system.
            groups: `"existing"` keeps the levels' random effects, and `"new"` draws others.
        """
        table, by_chain = self._problem.table, self._sampled[0].by_chain
        drawn = self._replicates(self._central, table, kind, groups, random_seed)
        warn_undefined(drawn, table)
        replicated = arviz_data.replicate_data(
            self._plans, table.rows, {n: by_chain(x) for n, x in drawn.items()}
        )
        groups_ = {
            "posterior": arviz_data.posterior_data(self._plans, self._sampled),
            "posterior_predictive": replicated,
        }
        return inference_data(groups_ | {"observed_data": arviz_data.observed_data(self._plans)})

    def _replicates(
        self, all_draws: list[Draws], table: Table, kind: str, groups: str, random_seed: Any
    ) -> dict[str, Array]:
        forward = choose("kind", kind, KINDS) == "forward"
        rng = self._stream(random_seed, "replicates")
        return replicates(
            self._problem, all_draws, table, rng, choose("groups", groups, GROUPS), forward
        )

    def _stream(self, random_seed: Any, purpose: str) -> np.random.Generator:
        return stream(
            self._settings.seed if random_seed is None else read_seed(random_seed), purpose
        )

    def _for_checks(self) -> list[Draws]:
        cells = max(draws.district.rows.count for draws in self._central) * len(
            self._problem.first.equations
        )
        return self._uncertain(int(np.clip(10_000_000 // cells, 50, 1000)))

    def predictive_check(
        self, statistic: Any = None, kind: str = "forward", random_seed: Any = None
    ) -> pd.DataFrame:
        """Checks of each response's spread, tails and zeros, and of each missing edge.

        `p` is twice the share of replicates beyond the data, so a small one is a misfit.

        Args:
            statistic: Your own function of a data frame, or a mapping of names to such functions.
            kind: The replicates for those, as in `posterior_predictive`.
        """
        all_draws, rng = self._for_checks(), self._stream(random_seed, "checks")
        forward = choose("kind", kind, KINDS) == "forward"
        rows = list(standard_checks(self._problem, all_draws, rng))
        if statistic is not None:
            rows += own_checks(self._problem, all_draws, statistic, self.model._frame, forward, rng)
        columns = ("check", "of", "observed", "expected", "lower", "upper", "p")
        return frames.frame(self._problem, rows, columns)

    @cached_property
    def _checks(self) -> pd.DataFrame:
        return self.predictive_check()

    def plot_ppc(
        self,
        path: Target = None,
        kind: str = "conditional",
        groups: str = "existing",
        random_seed: Any = None,
    ) -> Any:
        """The data against replicates: densities, rootograms, calibration and dependent pairs."""
        table = unit_rows(self._problem)
        drawn = self._replicates(self._for_checks(), table, kind, groups, random_seed)
        return draw_replicates(self._problem, self._plans, table, drawn, path)

    def _check_figures(self) -> dict[str, Any]:
        return {"Data and replicates": self.plot_ppc(), **super()._check_figures()}
