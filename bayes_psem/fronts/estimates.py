"""The methods of a `Result` that tabulate its estimates, checks and residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_psem import progress
from bayes_psem.assess.checks.run import Checks
from bayes_psem.assess.checks.study import Names
from bayes_psem.inference.fitted import Fitted
from bayes_psem.seeds import Seed
from bayes_psem.tables import coefficients, measurement, residuals
from bayes_psem.tables.checks import check_table
from bayes_psem.tables.coefficients import Standardize

if TYPE_CHECKING:
    pass


@progress.calls
class Estimates:
    """A result's tables."""

    _fitted: Fitted

    @property
    def n_obs(self) -> float:
        """The number of rows used, weights counted; the largest, if the districts differ."""
        return self._fitted.n_obs

    def coefs(self, standardize: Standardize = "scale", level: float = 0.95) -> pd.DataFrame:
        """Tabulate the path coefficients and intercepts.

        Parameters
        ----------
        standardize : str or mapping, default "scale"
            ``"scale"`` (by standard deviations), ``"range"``, a mapping of variables to relevant
            (lowest, highest) ranges, ``"latent-linear"``, ``"menard"`` or ``"none"``. Only slopes
            on numeric terms are standardised.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            By label: ``estimate``, ``lower`` and ``upper``; the same standardised, as
            ``std_estimate``, ``std_lower`` and ``std_upper``, with their ``std_method``; and a
            ``note``, which says why if an estimate is NaN or infinite. A fit adds ``se``, ``df``
            and the classical ``p``, with the ``p_adjusted`` and ``df_adjusted`` that hold with few
            rows or sites. A posterior adds ``sd``, ``ess_bulk``, ``ess_tail`` and ``r_hat``.

        See Also
        --------
        parameters : Also the dispersions, variances and correlations.
        term_tests : One test for all of a term's coefficients.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
        >>> fit = bp.Model("m ~ x; y ~ m", data).fit()
        >>> print(round(fit.coefs().loc["m ~ x", "estimate"], 2))
        0.91
        """
        return coefficients.coefs(self._fitted, standardize, level)

    def term_tests(self, by: str = "term") -> pd.DataFrame:
        """Test all the coefficients of each term together.

        The tests are of type II: a term is adjusted for every other, except those that contain it
        (`a:b` contains `a`, and `I(x**2)` contains `x`). So they depend on no reference level and
        on no variable's origin.

        Parameters
        ----------
        by : {"term", "arrow"}, default "term"
            With ``"arrow"``, test all the terms that use one cause, as the diagram does.

        Returns
        -------
        pandas.DataFrame
            A row for each term (``y ~ soil``) or arrow (``soil -> y``), by group if there are
            groups, with ``statistic``, ``df``, ``df_residual``, ``p``, ``p_adjusted``,
            ``df_adjusted``, ``test`` and ``note``. A term with nothing left to test has 0 df and no
            ``p``. For a bootstrap or a posterior, ``p`` is the share of draws that lie farther out
            than 0 does.

        See Also
        --------
        coefs : Each coefficient on its own.
        """
        return coefficients.joint_tests(self._fitted, by)

    def _checks(self, *where: Names) -> Checks:
        return (
            self._fitted.checks if all(own is None for own in where) else self._fitted.check(*where)
        )

    def check(
        self, *, groups: Names = None, time: Names = None, space: Names = None
    ) -> pd.DataFrame:
        """Check each equation's assumptions, and say what would mend it.

        The checks are of dispersion, zeros, tails, skew, each path's shape, unequal spread,
        collinearity, influential rows and groups, and dependence left in groups, time and space.
        At most one true model in ten gets any flag.

        Parameters
        ----------
        groups : str or sequence of str, optional
            Columns whose levels may hold alike rows, beside the model's own groupings.
        time : str or sequence of str, optional
            Columns of times.
        space : pair of str, optional
            The columns of coordinates. Each of the three is by default guessed from names such as
            ``site``, ``year`` and ``east``; an empty list turns that off.

        Returns
        -------
        pandas.DataFrame
            A row for each ``check`` and ``where`` it was made, with the ``value`` that it found,
            ``p``, the ``p_adjusted`` for the number of checks, and whether it is ``flagged``. A
            flagged one has ``advice``, and a ``fix`` for `Model.update` if text can mend it.

        See Also
        --------
        plot_checks : The residuals behind them.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> data = {"x": range(12), "y": [1, 30, 2, 9, 55, 4, 1, 21, 70, 6, 2, 33]}
        >>> checks = bp.Model("y ~ x; y: poisson", data).fit().check()
        >>> checks.loc[checks["flagged"], ["check", "fix"]]
                check                   fix
        0  dispersion  y: negative_binomial
        """
        return check_table(self._checks(groups, time, space))

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate every top-level parameter, on its own scale.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            By label: ``estimate``, ``se``, ``lower``, ``upper``, the parameter's ``kind``, whether
            it is ``free``, and a ``note``. A posterior has ``sd`` in place of ``se``, and adds
            ``ess_bulk``, ``ess_tail`` and ``r_hat``.
        """
        return coefficients.parameters(self._fitted, level)

    def dependence(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the dependent errors.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each ``a ~~ b``, with its ``copula``, the copula's own parameter as
            ``estimate`` with its error and interval, and Kendall's ``tau``. In a vine, ``given``
            names the variables that the pair's copula is conditional on.
        """
        return coefficients.dependence(self._fitted, level)

    def thresholds(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each ordinal response's cuts.

        P(y <= a level) is the inverse link of its cut less the slopes' sum.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each cut (``y: low | high``), with ``estimate``, ``se``, ``lower`` and
            ``upper``.
        """
        return coefficients.thresholds(self._fitted, level)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Predict the effect of each level of each grouping factor.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``response``, ``label``, ``factor``, ``level``, ``estimate``, ``lower`` and ``upper``.
            A fit gives the conditional mode, with its standard deviation given the parameters as
            ``se``. A posterior gives the mean and ``sd``.
        """
        return coefficients.random_effects(self._fitted, level)

    def r2(self) -> pd.DataFrame:
        """Tabulate the share of each response's variation that is explained.

        Returns
        -------
        pandas.DataFrame
            By response: ``r2`` (marginal), ``r2_conditional`` (with the random effects) and
            ``method``. A posterior gives the Bayesian R², with its 95% interval as ``lower`` and
            ``upper``.
        """
        return coefficients.r2(self._fitted)

    def residuals(self, kind: str = "quantile", random_seed: Seed = 0) -> pd.DataFrame:
        """Compute each response's residuals, given the random effects.

        Parameters
        ----------
        kind : {"quantile", "response", "pearson"}, default "quantile"
            Quantile residuals are standard normal if the family is right. The others are on the
            scale that the equation writes.
        random_seed : int or numpy.random.Generator, default 0
            For the quantile residuals of discrete responses, which are randomised.

        Returns
        -------
        pandas.DataFrame
            Rows by responses, with the data's own index. A site's residual is in its first row.
        """
        return residuals.by_response(self._fitted, kind, random_seed)

    def partial_residuals(self, label: str | tuple[Any, str]) -> pd.DataFrame:
        """Compute a term and its response, each less the equation's other terms.

        For an ordinary Gaussian equation, the slope of one on the other is the term's coefficient.

        Parameters
        ----------
        label : str or tuple
            A slope, such as ``"rich ~ cover"``, or a group's level and a slope.

        Returns
        -------
        pandas.DataFrame
            The term as ``x``, and the response as ``y`` on the link's scale.
        """
        return residuals.partial_residuals(self._fitted, label)

    def partial_correlations(self, level: float = 0.95) -> pd.DataFrame:
        """Correlate each slope's partial residuals, and each ``~~``'s Pearson residuals.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            By label: ``estimate``, ``lower`` and ``upper``. The intervals are Fisher's, which take
            the rows as independent.
        """
        return residuals.partial_correlations(self._fitted, level)

    def scores(self) -> pd.DataFrame:
        """Estimate each row's latents, composites and true values.

        Scores lie nearer to their mean than the values themselves do. So use them to look at rows,
        and test any path in the model itself.

        Returns
        -------
        pandas.DataFrame
            Indexed as the data are. Each variable has a column for its mean given the row, and one
            ending in ``_se`` for its standard deviation. A fit's takes the parameters as known.
        """
        return measurement.scores(self._fitted)

    def reliability(self) -> pd.DataFrame:
        """Say how well each latent is measured.

        Returns
        -------
        pandas.DataFrame
            By latent, and by variable with a known error:

            - ``omega``: the share of the variance of its indicators' sum that is due to it.
            - ``omega_std``: the same once each indicator is standardised, and reversed if its
              loading is negative. Use this if their units differ.
            - ``scores``: the share of its variance that `scores` recovers.
            - ``indicators``, ``method``: their number, and whether some count on a link's scale.
        """
        return measurement.reliability(self._fitted)
