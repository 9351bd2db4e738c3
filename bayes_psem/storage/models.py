"""A `Model` as plain values and Parquet, and back."""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.compiler.labels import group_name
from bayes_psem.data.days import SavedRules
from bayes_psem.data.trees import Tree
from bayes_psem.errors import PsemWarning
from bayes_psem.model import Model
from bayes_psem.priors import Prior


def plain(value: Any) -> Any:
    """An option for JSON, which lacks tuples, priors and keys that are not text."""
    if isinstance(value, Prior):
        return {"prior": value.name, "arguments": value.arguments}
    if isinstance(value, Mapping):
        return {"mapping": [[plain(key), plain(item)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [*map(plain, value)]}
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int | float):
        return value
    return [*map(plain, value)] if hasattr(value, "__iter__") else group_name(value)


def restored(value: Any) -> Any:
    """The inverse of `plain`."""
    if isinstance(value, list):
        return [*map(restored, value)]
    if not isinstance(value, dict):
        return value
    if "prior" in value:
        return Prior(value["prior"], **value["arguments"])
    if "tuple" in value:
        return tuple(map(restored, value["tuple"]))
    return {restored(key): restored(item) for key, item in value["mapping"]}


def _storable(column: pd.Series) -> pd.Series:
    """A column that Parquet can hold. One of mixed objects becomes their text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        kept = column.cat.categories.inferred_type == "string"
        return (
            column
            if kept
            else column.cat.rename_categories([*map(group_name, column.cat.categories)])
        )
    if column.dtype.kind in "biuf":
        return column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    if pd.api.types.infer_dtype(column) in ("string", "boolean", "date", "floating", "integer"):
        return column
    return column.astype(object).map(group_name, na_action="ignore")


def model_parts(model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    """The record and the members. The whole frame goes in, as `update` and `loo(by=)` need it."""
    import pyarrow
    from pyarrow import parquet

    frame, options = model._frame, dict(vars(model._options))
    columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
    columns += [frame.index.get_level_values(k).to_series() for k in range(frame.index.nlevels)]
    flat = pd.DataFrame(
        {str(j): _storable(c.reset_index(drop=True)) for j, c in enumerate(columns)}
    )
    stream, tree = io.BytesIO(), options.pop("tree")
    parquet.write_table(pyarrow.Table.from_pandas(flat, preserve_index=False), stream)
    members: dict[str, Any] = {"data.parquet": stream.getvalue()}
    record = {
        "text": plain(model.text),
        "options": {name: plain(value) for name, value in options.items()},
    }
    record |= {"columns": list(frame.columns), "index": [*map(plain, frame.index.names)]}
    record["days"] = vars(SavedRules.of(frame)) | {"counted": [*model._prepared.problem.table.days]}
    if tree:
        record |= {"tips": list(tree.tips), "equal_heights": tree.equal_heights}
        members |= {
            f"{name}.npy": x
            for name in ("covariance", "branches")
            if (x := getattr(tree, name)) is not None
        }
    return record, members


def model_from(record: Mapping[str, Any], members: Mapping[str, Any]) -> Model:
    """The model, compiled afresh. Its warnings were given when it was made, and stay in its
    notes.
    """
    from pyarrow import parquet

    flat, count = (
        parquet.read_table(io.BytesIO(members["data.parquet"])).to_pandas(),
        len(record["columns"]),
    )
    index = pd.MultiIndex.from_frame(flat.iloc[:, count:], names=[*map(restored, record["index"])])
    frame = flat.iloc[:, :count].set_axis(record["columns"], axis=1)
    frame.index = index if index.nlevels > 1 else index.get_level_values(0)
    SavedRules(**record.get("days", {})).attach(frame)
    options = {name: restored(value) for name, value in record["options"].items()}
    if "tips" in record:
        options["tree"] = Tree(
            tuple(record["tips"]),
            members.get("covariance.npy"),
            members.get("branches.npy"),
            record["equal_heights"],
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PsemWarning)
        return Model(restored(record["text"]), frame, **options)
