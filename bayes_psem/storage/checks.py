"""Whether a file's record and members fit together. Each fault is a `ValueError`.

From version 2 on, a file lists its members' checksums, which shows any change. One of version 1
has no such list, so each of its values is held to the type and the shape that was written.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_psem.storage.models import restored

_METHODS = ("ml", "reml", "map", "ifm")


def _need(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} cannot be what was saved")


def _all(values: Any, *kinds: type) -> bool:
    return isinstance(values, list | tuple) and all(type(value) in kinds for value in values)


def _floats(members: Mapping[str, Any], name: str, *shape: int | None) -> Any:
    """A member that must be floats of some shape, in which None stands for any length."""
    x = members[f"{name}.npy"]
    _need(x.dtype.kind == "f" and x.dtype.itemsize == 8, f"the type of '{name}'")
    fits = x.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, x.shape, strict=True))
    _need(fits, f"the shape of '{name}'")
    return x


def check_tree(model: Mapping[str, Any], members: Mapping[str, Any]) -> None:
    """Hold a tree to what its readers can give."""
    held = [name for name in ("covariance", "branches") if f"{name}.npy" in members]
    _need(len(held) == ("tips" in model), "the tree")
    if not held:
        return
    tips = model["tips"]
    _need(_all(tips, str) and len(set(tips)) == len(tips), "the tree's tips")
    if held == ["covariance"]:
        x = _floats(members, "covariance", len(tips), len(tips))
        _need(np.isfinite(x).all() and np.array_equal(x, x.T), "the tree's covariance")
        return
    length, first, last = (x := _floats(members, "branches", None, 3)).T
    ordered = (length >= 0) & (first >= 0) & (first < last) & (last <= len(tips))
    whole = np.isfinite(x).all() and ordered.all() and not np.any(x[:, 1:] % 1)
    _need(whole and len(np.unique(first[last == first + 1])) == len(tips), "the tree's branches")


def _check_optimum(about: Mapping[str, Any], own: Mapping[str, Any], bootstrap: bool) -> None:
    size, unsettled = len(about["parameters"]), restored(about["unsettled"])
    numbers = [about[name] for name in ("loglik", "df_residual", "unused")]
    _need(_all(numbers, int, float) and not np.isnan(numbers).any(), "a fit's likelihood")
    _need(about["df_residual"] >= 0 and -1e-6 <= about["unused"] <= size, "a fit's df")
    _need(about["method"] in _METHODS, "a fit's method")
    _need(_all(unsettled, int) and all(0 <= i < size for i in unsettled), "a fit's boundaries")
    _need(not np.isnan(_floats(own, "theta", size)).any(), "a fit's estimates")
    _need(_floats(own, "root", size, None).shape[1] <= 2 * size, "a fit's covariance")
    if "wobble.npy" in own:
        _floats(own, "wobble", None, size, size)
    if "shrunk.npy" in own or any(
        kind == "fold" and " ~ s(" in label for _, label, kind in about["parameters"]
    ):
        _floats(own, "shrunk", size)
    _need(bootstrap == ("refits.npy" in own), "the bootstrap")
    if bootstrap:
        _need(len(_floats(own, "refits", None, size)) > 1, "the number of refits")


def check_first_version(record: Mapping[str, Any], members: Mapping[str, Any]) -> None:
    """Check what compiling the model does not: the results' types, and their remaining shapes."""
    _need(record["kind"] in ("fit", "posterior"), "the kind of result")
    _need(_all(record["model"]["columns"], str), "the columns' names")
    for k, about in enumerate(record["districts"]):
        prefix = f"district/{k}/"
        own = {n.removeprefix(prefix): x for n, x in members.items() if n.startswith(prefix)}
        _need(_all(restored(about["notes"]), str), "the notes")
        for name in own.keys() - {n for n in own if n.startswith(("stats/", "imputed/"))}:
            _need(own[name].dtype.kind == "f", f"the type of '{name}'")
        if record["kind"] == "fit":
            _check_optimum(about, own, "bootstrap" in record)
            continue
        draws = _floats(own, "theta", None, len(about["parameters"]))
        _need(not np.isnan(draws).any(), "the draws")
        for name in ("stats", "imputed"):
            stored = [n for n in own if n.startswith(f"{name}/")]
            _need(_all(about[name], str) and len(set(about[name])) == len(stored), f"'{name}'")
        _need(own["stats/diverging.npy"].dtype == bool, "the divergences")
        for j in range(len(about["imputed"])):
            x = own[f"imputed/{j}.npy"]
            _need(x.ndim == 2 and len(x) == len(draws), "the imputed values")
    if record["kind"] == "fit":
        _need(record["method"] in _METHODS, "the method")
    if "bootstrap" in record:
        about = restored(record["bootstrap"])
        counts = {len(x) for name, x in members.items() if name.endswith("/refits.npy")}
        plain = type(about["failed"]) is int and _all([about["kind"], *about["notes"]], str)
        _need(
            len(counts) == 1 and plain and _all([*about["ranking"].values()], float),
            "the bootstrap",
        )
