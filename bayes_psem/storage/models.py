"""A model as plain values and Parquet, and back."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np

from bayes_psem.compiler.labels import group_name
from bayes_psem.data.days import SavedRules
from bayes_psem.data.joins import Joins
from bayes_psem.data.neighbours import Neighbours
from bayes_psem.data.trees import Tree
from bayes_psem.errors import DataError, PsemWarning, SpecError
from bayes_psem.families import RESERVED, find_family, registered
from bayes_psem.inference.prepared import PreparedModel
from bayes_psem.notes import Kind, Note
from bayes_psem.priors import Prior
from bayes_psem.spec.updates import declared_words
from bayes_psem.storage.frames import frame_from, frame_parts


def plain(value: Any) -> Any:
    """An option for JSON, which lacks tuples, priors and keys that are not text."""
    if isinstance(value, Prior):
        return {"prior": value.name, "arguments": value.arguments}
    if isinstance(value, Mapping):
        return {"mapping": [[plain(key), plain(item)] for key, item in value.items()]}
    if isinstance(value, tuple | frozenset):
        return {"tuple": [*map(plain, value)]}
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
        value = value.tolist()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, float):
        return float(value)
    if isinstance(value, str | bytes | Enum):
        return str(value)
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


def _special(text: Any, family: Mapping[str, str] | None) -> set[str]:
    """The built-in families that a model names, among those that a user's own could replace."""
    texts = [*(text.values() if isinstance(text, Mapping) else [text])]
    texts += [f"y: {own}" for own in (family or {}).values()]
    words = {word for own in texts for word in declared_words(own)}
    found = (own for own in map(find_family, words) if own and type(own) not in registered())
    return {own.name for own in found} - {*RESERVED}


def _check_families(record: Mapping[str, Any]) -> None:
    """A family that was the user's own must not be taken for ours of the same name."""
    now = _special(restored(record["text"]), restored(record["options"]["family"]))
    for name in now ^ set(record.get("special_families", ())):
        cure = "Register it again first" if name in now else "Yours is registered in its place"
        raise SpecError(f"It was fitted with another family called '{name}'. {cure}.")


def model_parts(model: PreparedModel) -> tuple[dict[str, Any], dict[str, Any]]:
    """The record and the members. The whole frame goes in, as `update` and `loo(by=)` need it."""
    options = dict(vars(model.options))
    tree, neighbours = options.pop("tree"), options.pop("neighbours")
    try:
        record, raw = frame_parts(model.frame)
    except DataError as error:
        raise DataError(
            f"The result is too large to load again, so it is not saved. {error}"
        ) from None
    members: dict[str, Any] = {"data.parquet": raw}
    record |= {
        "text": plain(model.text),
        "options": {name: plain(value) for name, value in options.items()},
    }
    record["special_families"] = sorted(_special(model.text, model.options.family))
    counted = [*model.problem.table.days]
    record["days"] = vars(SavedRules.of(model.frame)) | {"counted": counted}
    record["joins"] = {
        "levels": [*map(list, model.joins.levels)],
        "notes": [*map(str, model.joins.notes)],
    }
    if neighbours:
        record["neighbours"] = [*map(list, neighbours.links)]
    if tree:
        record |= {"tips": list(tree.tips), "equal_heights": tree.equal_heights}
        members |= {
            f"{name}.npy": x
            for name in ("covariance", "branches")
            if (x := getattr(tree, name)) is not None
        }
    return record, members


def model_from(record: Mapping[str, Any], members: Mapping[str, Any]) -> PreparedModel:
    """The model, compiled afresh. Its warnings were given when it was made, and stay in its
    notes.
    """
    frame = frame_from(record, members["data.parquet"])
    SavedRules(**record["days"]).attach(frame)
    options = {name: restored(value) for name, value in record["options"].items()}
    if "neighbours" in record:
        links = ((str(a), str(b), float(weight)) for a, b, weight in record["neighbours"])
        options["neighbours"] = Neighbours(tuple(links))
    _check_families(record)
    if "tips" in record:
        options["tree"] = Tree(
            tuple(record["tips"]),
            members.get("covariance.npy"),
            members.get("branches.npy"),
            record["equal_heights"],
        )
    levels, notes = record["joins"]["levels"], record["joins"]["notes"]
    joins = Joins(
        tuple(map(tuple, levels)), tuple(Note(Kind.CONVENTION, "", text) for text in notes)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PsemWarning)
        return PreparedModel(restored(record["text"]), frame, joins, **options)
