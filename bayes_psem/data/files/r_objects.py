"""The data frames and trees in R's `.rds` and `.RData` files. No other object is looked into."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.errors import DataError, listed, suggest, warn
from bayes_psem.numerics import Array

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


def is_from_r(raw: bytes) -> bool:
    """Whether a file's unpacked content is R's own format."""
    return bool(re.match(rb"RD[XA][23]\n|X\n\0\0\0[\2\3]|A\n[23]\n\d{6}\n", raw))


def _kind(item: Any) -> str:
    return str(item.info.type.name)


def _pairs(item: Any) -> dict[str, Any]:
    """A list of tagged values, as attributes and workspaces are."""
    found = {}
    while item is not None and _kind(item) == "LIST":
        tag = item.tag.referenced_object or item.tag
        found[_text(tag.value) or ""], item = item.value
    return {name: own.referenced_object or own for name, own in found.items()}


def _text(item: Any) -> str | None:
    if item.value is None:
        return None
    try:
        return str(item.value.decode("utf-8"))
    except UnicodeDecodeError:
        return str(item.value.decode("cp1252", "replace"))


def _texts(item: Any) -> list[Any]:
    return [*map(_text, item.value)] if item is not None and _kind(item) == "STR" else []


def _members(item: Any) -> dict[str, Any]:
    return dict(zip(_texts(_pairs(item.attributes).get("names")), item.value, strict=False))


def _objects(raw: bytes, wanted: str) -> dict[str, Any]:
    """By name, those of one class. They may be saved alone, or as members of lists."""
    from rdata.parser import parse_data

    def inside(name: str, item: Any, depth: int) -> Iterator[tuple[str, Any]]:
        classes = _texts(_pairs(item.attributes).get("class"))
        if wanted in classes:
            yield name, item
        elif _kind(item) == "VEC" and depth and not {"data.frame", "lm", "lme"} & set(classes):
            members = _members(item) or {str(k): own for k, own in enumerate(item.value, start=1)}
            for key, member in members.items():
                yield from inside(f"{name}${key}".lstrip("$"), member, depth - 1)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            top = parse_data(raw, extension=".rda" if raw.startswith(b"RD") else ".rds").object
        saved = _pairs(top) if raw.startswith(b"RD") else {"": top}
        return dict(own for name, item in saved.items() for own in inside(name, item, 2))
    except Exception:  # the parser has no error of its own
        raise DataError(
            "It is one of R's files, but is damaged or holds something that cannot be read. In R, "
            "save the table alone with saveRDS(), or with write.csv()."
        ) from None


def _numbers(item: Any) -> Array:
    return np.asarray(np.ma.filled(np.ma.asarray(item.value).astype(float), np.nan))


def _column(item: Any) -> Any:
    """None for a column of lists or of complex numbers."""
    about, kind = _pairs(item.attributes), _kind(item)
    classes = _texts(about.get("class"))
    if kind == "STR":
        return pd.Series(_texts(item), dtype=object)
    if kind not in ("LGL", "INT", "REAL"):
        return None
    x = _numbers(item)
    if "factor" in classes:
        levels, codes = _texts(about["levels"]), np.nan_to_num(x).astype(int) - 1
        values = [levels[code] if code >= 0 else None for code in codes]
        return pd.Categorical(
            values, [own for own in levels if own is not None], "ordered" in classes
        )
    if "integer64" in classes:
        whole = np.ascontiguousarray(item.value, dtype=float).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    if "Date" in classes:
        return pd.to_datetime(x, unit="D")
    if "POSIXct" in classes:
        zone = next(iter(_texts(about.get("tzone"))), "") or "UTC"
        return pd.to_datetime(x, unit="s", utc=True).tz_convert(zone)
    if "difftime" in classes:
        return pd.to_timedelta(x * _SECONDS[_texts(about["units"])[0]], unit="s")
    if kind == "REAL":
        return x
    if np.isnan(x).any():
        return pd.array(x, dtype="Float64").astype("boolean") if kind == "LGL" else x
    return x.astype(bool if kind == "LGL" else np.int64)


def _frame(item: Any) -> pd.DataFrame:
    about, columns, left_out = _pairs(item.attributes), [], []
    for name, member in zip(_texts(about.get("names")), item.value, strict=True):
        shape = _pairs(member.attributes).get("dim")
        width = int(np.prod(shape.value[1:])) if shape else 1
        if (values := _column(member)) is None:
            left_out.append(name)
        elif width == 1:
            columns.append(pd.Series(values, name=name))
        else:
            parts = enumerate(np.reshape(np.asarray(values), (width, -1)), start=1)
            columns += [pd.Series(part, name=f"{name}.{k}") for k, part in parts]
    if left_out:
        warn(f"The columns {listed(left_out)} hold neither numbers nor text, and are left out.")
    if (names := _texts(about.get("row.names"))) and not all(map(str.isdigit, names)):
        columns.append(pd.Series(names, name="row.names", dtype=object))
    return pd.concat(columns, axis=1) if columns else pd.DataFrame()


def frame_names(raw: bytes) -> list[str]:
    """The names of the file's data frames."""
    return [*_objects(raw, "data.frame")]


def read_frame(raw: bytes, wanted: str | int | None) -> pd.DataFrame:
    """The data frame with this name or number, or else the largest."""
    if not (frames := _objects(raw, "data.frame")):
        raise DataError("It is one of R's files, but holds no data frame. Use as.data.frame().")
    names = [*frames]
    if wanted is None:
        wanted = max(names, key=lambda n: sum(np.size(own.value) for own in frames[n].value))
        if len(names) > 1:
            warn(f"The file holds {listed(names)}. '{wanted}' is read; choose another with sheet=.")
    elif isinstance(wanted, int) and 1 <= wanted <= len(names):
        wanted = names[wanted - 1]
    if wanted not in frames:
        raise DataError(f"It has no data frame '{wanted}'. {suggest(str(wanted), names)}")
    try:
        return _frame(frames[str(wanted)])
    except (ValueError, KeyError, IndexError, TypeError, OverflowError) as error:
        raise DataError(f"Its data frame is not as R writes them ({error}).") from None


def read_phylo(raw: bytes) -> str | None:
    """The file's one `phylo` object as Newick text, or None if it has none."""
    if len(trees := _objects(raw, "phylo")) > 1:
        raise DataError(f"It holds the trees {listed(trees)}. Save the one to use with saveRDS().")
    if not trees:
        return None
    parts = _members(*trees.values())
    if "edge.length" not in parts:
        raise DataError("Its tree has no branch lengths. In R, ape::compute.brlen() makes some.")
    tips, ends = _texts(parts["tip.label"]), _numbers(parts["edge"]).astype(int).reshape(2, -1)
    below: dict[int, list[tuple[int, float]]] = {}
    for parent, child, length in zip(*ends, _numbers(parts["edge.length"]), strict=True):
        below.setdefault(parent, []).append((child, length))
    written, pending = [], list[int | str]([";", len(tips) + 1])
    while pending:
        if isinstance(node := pending.pop(), str):
            written.append(node)
        elif node <= len(tips):
            written.append("'" + tips[node - 1].replace("'", "''") + "'")
        else:
            own = [
                x for child, length in below.pop(node, []) for x in (",", child, f":{length:.17g}")
            ]
            pending += ["(", *own[1:], ")"][::-1]
    return "".join(written)
