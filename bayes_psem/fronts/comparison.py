"""`compare`: rank fits by information criteria, or posteriors by LOO or WAIC."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from bayes_psem import progress
from bayes_psem.errors import SpecError
from bayes_psem.fronts.result import Result
from bayes_psem.inference.fitted import Fitted
from bayes_psem.tables.comparison import ranking


@progress.shown
def compare(results: Mapping[str, Result], criterion: str | None = None) -> pd.DataFrame:
    """Rank models of the same variables on the same rows.

    Parameters
    ----------
    results : mapping of str to Fit, or of str to Posterior
        Two or more results, by name.
    criterion : str, optional
        ``"aicc"`` (the default), ``"aic"`` or ``"bic"`` for fits; ``"loo"`` (the default) or
        ``"waic"`` for posteriors.

    Returns
    -------
    pandas.DataFrame
        By model, best first: its criteria, its difference from the best (``delta``), its
        ``weight``, its own tests of fit, and a ``note``. A fit that is nested in others has the
        likelihood-ratio test against the smallest of them. A posterior has ``delta_se``, the
        standard error of ``delta``.

    Raises
    ------
    SpecError
        If the models explain different variables, or fits are mixed with posteriors.
    DataError
        If they use different rows.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
    >>> fits = {text: bp.Model(text, data).fit() for text in ("y ~ x", "y ~ m")}
    >>> bp.compare(fits).index.tolist()
    ['y ~ m', 'y ~ x']
    """
    return ranking(read_results("compare", results), criterion)


def read_results(caller: str, results: object) -> dict[str, Fitted]:
    """Check that there are several results by name, and give what lies behind each."""
    if not isinstance(results, Mapping) or len(results) < 2:
        raise SpecError(
            f"{caller} takes two or more results by name, as in {{'a': fit_a, 'b': fit_b}}."
        )
    if not all(isinstance(result, Result) for result in results.values()):
        raise SpecError(f"{caller} takes the results of fit() or sample(), not models.")
    return {name: result._fitted for name, result in results.items()}
