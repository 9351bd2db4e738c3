"""Files of earlier format versions, brought up to the current one with their meaning kept.

Each step rewrites the record and the members of one version as those of the next, so the rest of
`storage` reads one layout. A change that needs the compiled model cannot be made here: the code
that rebuilds the model asks `saved_version` instead.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any
from unicodedata import normalize

import numpy as np

from bayes_psem.compiler.groups import align
from bayes_psem.errors import PsemWarning
from bayes_psem.spec import parse
from bayes_psem.storage.cells import dumped
from bayes_psem.storage.frames import from_parquet, to_parquet
from bayes_psem.storage.models import plain, restored

Step = Callable[[dict[str, Any], dict[str, Any]], None]
"""Changes a record and its members in place."""


def _equalise_tip_heights(record: dict[str, Any], members: dict[str, Any]) -> None:
    """Version 1 fitted every tree with each tip's variance scaled to one."""
    if "tips" in record["model"]:
        record["model"]["equal_heights"] = True


def _leave_slopes_uncentred(record: dict[str, Any], members: dict[str, Any]) -> None:
    """Version 1 stored the variances of random effects where each column is zero."""
    for district in record["districts"]:
        district["centring"] = [None] * len(district["effects"])


def _take_estimates_as_finite(record: dict[str, Any], members: dict[str, Any]) -> None:
    """Version 1 had no infinite or missing estimates, in a fit or in a bootstrap's refits."""
    for k, district in enumerate(record["districts"]):
        district |= {"separated": False, "aliased": False}
        if (refits := members.get(f"district/{k}/refits.npy")) is not None:
            members[f"district/{k}/refit_ends.npy"] = np.zeros(refits.shape)


def _keep_first_date_rules(record: dict[str, Any], members: dict[str, Any]) -> None:
    """Version 1 counted only the time of `ar1`, and from 1970. Other dates were factors."""
    record["model"]["days"] = {"counted": [], "first_version": True}


def _describe_the_frame(record: dict[str, Any], members: dict[str, Any]) -> None:
    """Version 1 stored each column as Parquet has it."""
    model = record["model"]
    names = [dumped(restored(name)) for name in model.pop("index")]
    model |= {"index_names": names, "frequency": None, "encodings": {}}


def _respell_truth_values(record: dict[str, Any], members: dict[str, Any]) -> None:
    """Version 1 wrote the levels False and True as 0 and 1. Its labels show where it did."""
    model = record["model"]
    parameters = [own for about in record["districts"] for own in about["parameters"]]
    labels = "\n".join(label for _, label, _ in parameters)
    grouped = any(group in ("True", "False") for group, _, _ in parameters)
    spelled = [
        str(j)
        for j, name in enumerate(model["columns"])
        if re.search(rf"[ :(]`?{re.escape(name)}`?\)?\[(?:True|False)\]", labels)
        or (grouped and name == model["options"].get("group"))
    ]
    if spelled:
        flat, truth = from_parquet(members["data.parquet"]), {"0": "False", "1": "True"}
        for j in (j for j in spelled if flat[j].dtype == "category"):
            if set(flat[j].cat.categories) <= truth.keys():
                flat[j] = flat[j].cat.rename_categories(truth)
        members["data.parquet"] = to_parquet(flat)


def _keep_promoted_independent(record: dict[str, Any], members: dict[str, Any]) -> None:
    """Version 1 fitted a given variable in a `~~` as `x ~ 1`, which the text now has to say."""
    model = record["model"]
    text = restored(model["text"])
    texts = text if isinstance(text, dict) else {None: text}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PsemWarning)
        specs = {k: parse(normalize("NFC", own), model["columns"]) for k, own in texts.items()}
    for level, spec in (align(specs)[0] if len(specs) > 1 else specs).items():
        lines = (str(replace(spec.equation_of[node], family=None)) for node in spec.promoted)
        texts[level] = "\n".join([texts[level], *lines])
    model["text"] = plain(texts if isinstance(text, dict) else texts[None])


def _take_as_one_table(record: dict[str, Any], members: dict[str, Any]) -> None:
    """Until version 3, a model's data were never joined from several tables."""
    record["model"]["joins"] = {"levels": [], "notes": []}


_STEPS: dict[int, tuple[Step, ...]] = {
    1: (
        _equalise_tip_heights,
        _leave_slopes_uncentred,
        _take_estimates_as_finite,
        _keep_first_date_rules,
        _describe_the_frame,
        _respell_truth_values,
        _keep_promoted_independent,
    ),
    2: (_take_as_one_table,),
}
"""By the version that they start from."""


def saved_version(record: Mapping[str, Any]) -> int:
    """The format version that the file was written in. `migrate` leaves it as it was."""
    return int(record["format_version"])


def migrate(record: dict[str, Any], members: dict[str, Any]) -> None:
    """Apply, in place and in order, every step from the file's version on."""
    for version, steps in sorted(_STEPS.items()):
        if version >= saved_version(record):
            for step in steps:
                step(record, members)
