"""The `pm.Model` that users get."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import ArrayLike
from pymc.util import treelist

from bayes_psem.bayes.submodels.symbolic import double_precision
from bayes_psem.bayes.tensors import Tensor, Tensors
from bayes_psem.errors import DataError, SpecError, listed

_ENTERED: list[AbstractContextManager[None]] = []
"""One for each open `with`. PyMC enters a model before its `__init__` has run."""


class _Observed(treelist):
    """PyMC 5's predictive sampling uses `+=` on a model's own list of observed variables. With each
    then listed twice, the model would have no density.
    """

    def __iadd__(self, more: Tensors) -> Tensors:
        return [*self, *(variable for variable in more if variable not in self)]


class Submodel(pm.Model):
    """A PyMC model that computes in double precision, and whose data may be set by label.

    Attributes
    ----------
    factor_codes : dict
        For the data of each factor, the code of each label.
    indexed_dims : dict
        For each grouping factor's index, the dimension that it points into.
    gapped : set of str
        The data in which NaN marks a missing value.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.observed_RVs: Any = _Observed(parent=self.parent and self.parent.observed_RVs)
        self.factor_codes: dict[str, dict[str, float]] = {}
        self.indexed_dims: dict[str, str] = {}
        self.gapped: set[str] = set()

    def __enter__(self) -> pm.Model:
        _ENTERED.append(double_precision())
        _ENTERED[-1].__enter__()
        return super().__enter__()

    def __exit__(self, *raised: object) -> None:
        super().__exit__(*raised)
        _ENTERED.pop().__exit__(None, None, None)

    def logp(self, *arguments: Any, **options: Any) -> Tensor:
        """As `pm.Model.logp`, in double precision."""
        with double_precision():
            return super().logp(*arguments, **options)

    def dlogp(self, *arguments: Any, **options: Any) -> Tensor:
        """As `pm.Model.dlogp`, in double precision."""
        with double_precision():
            return super().dlogp(*arguments, **options)

    def d2logp(self, *arguments: Any, **options: Any) -> Tensor:
        """As `pm.Model.d2logp`, in double precision."""
        with double_precision():
            return super().d2logp(*arguments, **options)

    def logp_dlogp_function(self, *arguments: Any, **options: Any) -> Any:
        """As `pm.Model.logp_dlogp_function`. PyMC's NUTS must be in double precision too."""
        if pytensor.config.floatX != "float64":
            raise SpecError(
                f"PyTensor's floatX is '{pytensor.config.floatX}', but this model is in double "
                "precision. Call pm.sample inside `with model:`, which sets floatX meanwhile."
            )
        return super().logp_dlogp_function(*arguments, **options)

    def set_data(
        self, name: str, values: ArrayLike, coords: Mapping[str, Sequence[object]] | None = None
    ) -> None:
        """Give a data variable new values. `pm.set_data` calls this.

        Parameters
        ----------
        name : str
            A data variable.
        values : array_like
            Its new values. Text is read as the labels of a factor's levels.
        coords : mapping, optional
            The labels of the new rows, and for a grouping factor's index those of any new levels.
        """
        values, codes = np.asarray(values), self.factor_codes.get(name)
        dim, levels = self.indexed_dims.get(name), None
        if dim is not None:
            levels = (coords or {}).get(dim, self.coords[dim])
            codes = {str(level): k for k, level in enumerate(levels)}
        if codes is not None and values.size and isinstance(values.flat[0], str):
            if unknown := [label for label in dict.fromkeys(values.flat) if label not in codes]:
                cure = f" To predict for new levels, list them in coords['{dim}']." if dim else ""
                raise DataError(
                    f"'{name}' has no level {listed(unknown)}. It has {listed(codes)}.{cure}"
                )
            values = np.array([codes[label] for label in values])
        if dim is None:
            values = values.astype(self[name].dtype) if self[name].dtype == "float64" else values
        elif np.any(values % 1):
            raise DataError(f"'{name}' takes the labels of levels, or their positions from 0.")
        else:
            values = values.astype(self[name].dtype)
        missing = values.dtype.kind == "f" and np.isnan(values).any()
        if missing and name not in self.gapped:
            raise DataError(f"The new values of '{name}' have gaps. Leave those rows out.")
        with double_precision():
            super().set_data(name, np.nan_to_num(values) if missing else values, coords=coords)
        if missing:
            self[name].set_value(values)
        if levels is not None:
            self.set_dim(dim, len(levels), coord_values=levels)
