"""`load`: a saved result as a `Fit` or a `Posterior`."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from bayes_psem import progress
from bayes_psem.fronts.fit import Bootstrap, Fit
from bayes_psem.fronts.model import Model
from bayes_psem.inference.optima import Optima
from bayes_psem.inference.refits import Refits
from bayes_psem.storage import saving

if TYPE_CHECKING:
    from bayes_psem.fronts.posterior import Posterior


@progress.shown
def load(path: str | os.PathLike[str]) -> Fit | Posterior:
    """Read a result that was saved. Nothing is refitted, and no code from the file is run.

    Parameters
    ----------
    path : str or path-like
        A file that ``save`` wrote, in this version or an earlier one.

    Returns
    -------
    Fit or Posterior
        The result, with its model and data.

    Raises
    ------
    DataError
        If the file cannot be read, is damaged, or comes from a newer version.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bp.Model("m ~ x; y ~ m", data).fit().save(f"{folder}/fit.psem")
    ...     bp.load(f"{folder}/fit.psem").model
    Model(2 districts, 6 rows)
    """
    fitted = saving.read(path)
    model = Model._of(fitted.model)
    if isinstance(fitted, Refits):
        return Bootstrap(model, fitted)
    if isinstance(fitted, Optima):
        return Fit(model, fitted)
    from bayes_psem.fronts.posterior import Posterior

    return Posterior(model, fitted)
