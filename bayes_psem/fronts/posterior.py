"""`Posterior`: a model's draws."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_psem import progress
from bayes_psem.assess.prediction.criteria import Criterion
from bayes_psem.errors import SpecError, warn
from bayes_psem.fronts.result import Result
from bayes_psem.inference.goodness import TestOptions
from bayes_psem.inference.posterior_draws import PosteriorDraws
from bayes_psem.report.document import Summary
from bayes_psem.report.posterior import posterior_record, posterior_summary
from bayes_psem.seeds import Seed
from bayes_psem.tables import arviz_data, posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayes_psem.figures.canvas import Target
    from bayes_psem.fronts.model import Model


@progress.calls
class Posterior(Result):
    """The result of `Model.sample`. Its tables give means and central intervals.

    Attributes
    ----------
    model : Model
        The model that was sampled.
    notes : tuple of str
        Every warning, and whatever else a reader should know.
    divergences : int
        The number of divergent transitions, over all districts.
    """

    _fitted: PosteriorDraws

    def __init__(self, model: Model, fitted: PosteriorDraws) -> None:
        super().__init__(model, fitted)
        self.divergences = fitted.divergences

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, under the names of the variables in `Model.to_pymc`.

        The log likelihood is one variable, `rows`, over all districts' rows.
        """
        return arviz_data.to_idata(self._fitted.plans, self._fitted.sampled, self._fitted.completed)

    def to_arviz(self, response: str, random_seed: Seed = None) -> Any:
        """One response's log likelihood, data and replicates under its name, for ArviZ.

        They describe the response given its observed parents and random effects, on the data's own
        scale and on the rows that `loo` uses. A response with a `~~` is taken without its copula.

        Parameters
        ----------
        response : str
            A modelled variable.
        random_seed : int or numpy.random.Generator, optional
            For the replicates. By default it is the seed of the sampling.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ takes, with `log_likelihood`, `observed_data` and
            `posterior_predictive`, and the `posterior` and `sample_stats` of the response's
            district.

        See Also
        --------
        idata : The whole model.
        """
        return posterior.response_data(self._fitted, response, random_seed)

    def diagnostics(self) -> pd.DataFrame:
        """Check that the sampler converged.

        Returns
        -------
        pandas.DataFrame
            By district: the worst ``r_hat``, ``ess_bulk`` and ``ess_tail``, the ``divergences``,
            whether all is ``ok``, and if not the ``problem`` and ``advice``.
        """
        return self._fitted.diagnostics()

    def group_differences(self, level: float = 0.95) -> pd.DataFrame:
        """Compare each parameter between each two groups.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            By label: the value in ``group`` less that in ``other``, as ``estimate``, ``sd``,
            ``lower`` and ``upper``, and the probability ``p_positive`` that it is above 0.
        """
        return posterior.group_differences(self._fitted, level)

    def loo(self, by: str | None = None, refit: bool | str = False) -> Criterion:
        """Cross-validate by leaving one out, with Pareto-smoothed importance sampling.

        Parameters
        ----------
        by : str, optional
            A column whose groups are left out whole, their own random effects integrated out.
        refit : bool or "all", default False
            Whether to sample again without each unit whose Pareto k is too high, or without every
            unit.

        Returns
        -------
        Criterion
            With ``elpd``, ``se``, ``p``, ``pointwise`` and each district's share.

        See Also
        --------
        bayes_psem.compare : Rank posteriors by it.
        """
        if refit not in (False, True, "all"):
            raise SpecError(f"refit is True, False or 'all', not {refit!r}.")
        if by is None and not refit:
            return _warned(self._fitted.loo)
        return _warned(self._fitted.cross_validated(by, refit))

    def waic(self) -> Criterion:
        """Compute the widely applicable information criterion, on the scale of the elpd.

        Returns
        -------
        Criterion
            With ``elpd``, ``se``, ``p``, ``pointwise`` and each district's share.
        """
        return _warned(self._fitted.waic)

    def imputed(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the values that ``missing="impute"`` filled in.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            By variable and row (from 1): ``estimate``, ``sd``, ``lower`` and ``upper``.
        """
        return posterior.imputed(self._fitted, level)

    def prior_sensitivity(self) -> pd.DataFrame:
        """Measure how each parameter responds when the priors are raised to a power.

        Returns
        -------
        pandas.DataFrame
            By label. ``shift`` is the change in its mean, in posterior standard deviations, per
            unit of power. ``prior_share`` is the rate at which its variance falls: for a normal
            posterior, the priors' share of its precision. ``finding`` flags either above 0.2.
        """
        return posterior.prior_sensitivity(self._fitted)

    def posterior_predictive(
        self, kind: str = "conditional", groups: str = "existing", random_seed: Seed = None
    ) -> Any:
        """Draw one replicate of the data for each posterior draw.

        Parameters
        ----------
        kind : {"conditional", "forward"}, default "conditional"
            ``"conditional"`` draws each response given its observed parents, which checks its
            equation. ``"forward"`` draws through the graph, which checks the whole system.
        groups : {"existing", "new"}, default "existing"
            Whether to keep the fitted levels' random effects, or to draw others.
        random_seed : int or numpy.random.Generator, optional
            For the replicates. By default it is the seed of the sampling.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ takes, with the replicates, the posterior and the data.
        """
        return posterior.posterior_predictive(self._fitted, kind, groups, random_seed)

    def predictive_check(
        self, statistic: Any = None, kind: str = "forward", random_seed: Seed = None
    ) -> pd.DataFrame:
        """Check each response's spread, tails and zeros, and each missing edge.

        Parameters
        ----------
        statistic : callable or mapping, optional
            Your own function of a data frame, or a mapping of names to such functions.
        kind : {"forward", "conditional"}, default "forward"
            The replicates for those, as in `posterior_predictive`.
        random_seed : int or numpy.random.Generator, optional
            For the replicates. By default it is the seed of the sampling.

        Returns
        -------
        pandas.DataFrame
            ``check``, ``of``, ``observed``, ``expected``, ``lower``, ``upper`` and ``p``, which is
            twice the share of replicates beyond the data. So a small one is a misfit.
        """
        return posterior.checks(self._fitted, self._fitted.check_rows(statistic, kind, random_seed))

    def plot_ppc(
        self,
        path: Target = None,
        kind: str = "conditional",
        groups: str = "existing",
        random_seed: Seed = None,
    ) -> Figure:
        """Draw the data against replicates from the posterior.

        Parameters
        ----------
        path : str or path-like, optional
            A file to save the figure to, ending in ``.png``, ``.svg`` or ``.pdf``.
        kind : {"conditional", "forward"}, default "conditional"
            ``"conditional"`` draws each response given its observed parents, which checks its
            equation. ``"forward"`` draws through the graph, which checks the whole system.
        groups : {"existing", "new"}, default "existing"
            Whether to keep the fitted levels' random effects, or to draw others.
        random_seed : int or numpy.random.Generator, optional
            For the replicates. By default it is the seed of the sampling.

        Returns
        -------
        matplotlib.figure.Figure
            A density, rootogram or calibration curve for each response, and each dependent pair.
        """
        from bayes_psem.figures import canvas, replicates

        figure = replicates.posterior_figure(self._fitted, kind, groups, random_seed)
        return canvas.finish(figure, path)

    def _check_figures(self) -> dict[str, Figure]:
        return {"Data and replicates": self.plot_ppc(), **super()._check_figures()}

    def summary(self, **options: Any) -> Summary:
        """Summarise the posterior.

        Parameters
        ----------
        **options
            The keywords of `Model.msep`, such as ``test="lrt"`` or ``direction="conserve"``.

        Returns
        -------
        Summary
            The verdict on fit, the sampler's health, the estimates, LOO and WAIC; in a notebook,
            as HTML.
        """
        return posterior_summary(self._fitted, TestOptions.read(options))

    def to_dict(self, **options: Any) -> dict[str, Any]:
        """Gather all that the summary shows, ready for JSON.

        Parameters
        ----------
        **options
            The keywords of `Model.msep`, such as ``test="lrt"`` or ``direction="conserve"``.

        Returns
        -------
        dict
            Tables are lists of rows, and what is missing or infinite is None.
        """
        return posterior_record(self._fitted, TestOptions.read(options))

    def __repr__(self) -> str:
        chains, draws = self._fitted.settings.chains, self._fitted.settings.draws
        return f"Posterior({chains} chains of {draws} draws, {self.divergences} divergences)"


def _warned(result: Criterion) -> Criterion:
    for note in result.notes:
        warn(note)
    return result
