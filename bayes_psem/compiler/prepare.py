"""From what the user passed to `Model` to checked graphs, rows and districts."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem import limits
from bayes_psem.compiler.build import compile_all
from bayes_psem.compiler.district import District
from bayes_psem.compiler.gaps import imputing_districts
from bayes_psem.compiler.groups import align
from bayes_psem.compiler.known import censored_causes
from bayes_psem.compiler.labels import Labels, group_name, resolve_constraints
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.random_terms import grouping, is_repeated
from bayes_psem.compiler.uses import column_uses, order_warnings, unit_notes, with_levels
from bayes_psem.data.frames import Use, respell
from bayes_psem.data.neighbours import Neighbours
from bayes_psem.data.table import Table
from bayes_psem.data.trees import Tree
from bayes_psem.errors import DataError, SpecError, choose, listed, suggest
from bayes_psem.graph.causal import CausalGraph
from bayes_psem.graph.observed import observed_model
from bayes_psem.notes import Kind, Note
from bayes_psem.spec import Spec, parse
from bayes_psem.spec.assemble import associated

MISSING_MODES = ("drop", "district", "impute")


@dataclass(frozen=True)
class Options:
    """`Model`'s keyword arguments."""

    family: Mapping[str, str] | None = None
    priors: Mapping[Any, Any] | None = None
    group: str | None = None
    group_equal: Any = ()
    equal: Any = ()
    fixed: Mapping[Any, float] | None = None
    missing: str = "drop"
    tree: Tree | None = None
    neighbours: Neighbours | None = None


@dataclass
class Prepared:
    """A model that is ready to fit.

    `sampled` differs from `districts` where gaps are imputed. `warnings` are the notes that are
    also issued as warnings.
    """

    graphs: dict[str | None, CausalGraph]
    problem: Problem
    districts: list[District]
    sampled: list[District]
    notes: list[str]
    warnings: list[str]


def prepare(text: str | Mapping[Any, str], frame: pd.DataFrame, options: Options) -> Prepared:
    """Parse, check and compile."""
    choose("missing", options.missing, MISSING_MODES)
    group, columns = options.group, list(frame.columns)
    if group is not None and (not isinstance(group, str) or group not in columns):
        raise DataError(f"group: no column '{group}'. {suggest(str(group), columns)}")
    if isinstance(text, Mapping) and (group is None or not text):
        raise SpecError("A model for each group needs group=, and one text for each of its levels.")
    texts = (
        {group_name(k): v for k, v in text.items()} if isinstance(text, Mapping) else {None: text}
    )
    specs: dict[str | None, Spec] = {
        level: parse(_composed(own), columns, options.family) for level, own in texts.items()
    }
    notes: list[str] = []
    if len(specs) > 1:
        specs, notes = align(specs)
    graphs = {level: CausalGraph(spec) for level, spec in specs.items()}
    fitted = {level: observed_model(graph).spec for level, graph in graphs.items()}
    if not all(spec.equations for spec in fitted.values()):
        raise SpecError("No observed variable has an equation, so there is nothing to fit.")
    if len(specs) > 1:
        fitted = align(fitted)[0]
    fitted = {level: associated(own, specs[level].promoted) for level, own in fitted.items()}
    uses = column_uses(specs, fitted, group)
    table, warnings = _rows(specs, uses, frame, options)
    if group is not None:
        levels = _levels(table, group, specs)
        graphs = {level: graphs.get(level) or graphs[None] for level in levels}
        fitted = {level: fitted.get(level) or fitted[None] for level in levels}
    problem = Problem(fitted, table, group, tree=options.tree, neighbours=options.neighbours)
    if options.group_equal or options.equal or options.fixed:
        labels = Labels(p for d in compile_all(problem, check=False) for p in d.parameters)
        constraints = resolve_constraints(
            labels, group is not None, options.group_equal, options.equal, options.fixed
        )
        problem = replace(problem, constraints=constraints)
    districts = compile_all(problem)
    notes += _graph_notes(graphs, fitted) + unit_notes(specs, uses, table)
    sampled = imputing_districts(problem) if options.missing == "impute" else districts
    warnings += [*_data_warnings(districts), *censored_causes(problem.first.equation_of)]
    return Prepared(graphs, problem, districts, sampled, notes, warnings)


def _composed(text: Any) -> Any:
    """Text in the same Unicode form as the column names."""
    return unicodedata.normalize("NFC", text) if isinstance(text, str) else text


def _rows(
    specs: Mapping[str | None, Spec], uses: Mapping[str, Use], frame: pd.DataFrame, options: Options
) -> tuple[Table, list[str]]:
    group, names = options.group, list(uses)
    read: list[Note] = []
    respell(frame, names, read)
    columns = list(frame.columns)
    for spec in specs.values():
        for name in (name for name in spec.latents + spec.selections if name in columns):
            raise SpecError(
                spec.place_of(name).mark(
                    f"'{name}' is declared unmeasured, but the data have a column '{name}'. "
                    "Remove the declaration to use the column, or rename one of them."
                )
            )
        for name in (name for name in spec.columns if name not in columns):
            raise DataError(
                spec.place_of(name).mark(f"No column '{name}'. {suggest(name, columns)}")
            )
        if group in spec.nodes:
            raise spec.place_of(group).error(
                f"'{group}' defines the groups, so it is constant within each. Remove it here: "
                "every parameter already differs by group."
            )
    if frame.empty:
        raise DataError("The data have no rows.")
    table = with_levels(specs, Table.from_frame(frame, uses, read))
    for written in (e.formula.correlation for spec in specs.values() for e in spec.equations):
        if options.neighbours and written and written.kind == "sar":
            (name,) = written.variables
            options.neighbours.check(name, {table.level(name, c) for c in table.codes(name)})
    warnings: list[str] = [*read]
    gaps = {name: count for name in names if (count := int(np.isnan(table.values[name]).sum()))}
    counts = ", ".join(f"'{name}': {count:,}" for name, count in gaps.items())
    modelled = {node for spec in specs.values() for node in spec.equation_of}
    needed = {"drop": names, "impute": [name for name in names if name not in modelled]}
    kept = table.complete(needed.get(options.missing, [group] if group else []))
    if len(kept) < 2 or len(frame) in gaps.values():
        cause = f" are complete (missing values in {counts})" if gaps else ""
        few = f"Too few rows: {len(table.complete(names))} of {len(frame)}{cause}."
        raise DataError(" ".join([few, *warnings]))
    if len(kept) < len(frame):
        text = (
            f"{len(frame) - len(kept):,} of {len(frame):,} rows were dropped for missing values "
            f"({counts}), and {len(kept):,} are used."
        )
        warnings.append(Note(Kind.DROPPED, "", text))
    if gaps and options.missing == "district":
        warnings.append(
            f"There are missing values ({counts}). Each district and claim drops the rows with "
            "gaps in its own columns, so their n differ."
        )
    if gaps and options.missing == "impute":
        warnings.append(
            f"There are missing values ({counts}). sample() imputes those of modelled variables, "
            "and a cause can be made one with 'x ~ 1'. fit() and msep() use each district's or "
            "claim's complete rows."
        )
    kept = kept.without_unused_levels()
    for name in (name for name, own in kept.levels.items() if len(own) == 1):
        # The model is about to be refused, and the cause would go untold.
        for note in (note for note in read if (note.kind, note.place) == (Kind.READING, name)):
            raise DataError(f"'{name}' is left with the one level '{kept.levels[name][0]}'. {note}")
    warnings += order_warnings(specs, kept, frame)
    return kept, warnings


def _levels(table: Table, group: str, specs: Mapping[str | None, Spec]) -> list[str | None]:
    levels = [table.level(group, code) for code in table.codes(group)]
    if not 1 < len(levels) <= limits.GROUPS:
        raise DataError(
            f"'{group}' has {len(levels):,} level{'s' * (len(levels) != 1)} in the rows used, and "
            f"a multigroup model takes 2 to {limits.GROUPS}. For many groups, use (1 | {group})."
        )
    if None not in specs and set(specs) != set(levels):
        raise SpecError(
            f"There are models for {listed(specs)}, but '{group}' has {listed(levels)}."
        )
    return list(levels)


def _graph_notes(
    graphs: Mapping[str | None, CausalGraph], fitted: Mapping[str | None, Spec]
) -> list[str]:
    notes = []
    same = len(set(map(id, graphs.values()))) == 1
    for level, graph in list(graphs.items())[: 1 if same else None]:
        own = list(graph.notes)
        own += [_promotion_note(fitted[level], name) for name in fitted[level].promoted]
        notes += own if same else [f"Group '{level}': {note}" for note in own]
    return notes


def _promotion_note(spec: Spec, name: str) -> str:
    start = f"'{name}' has no equation but is joined to a modelled variable by '~~', so it is"
    if not (others := spec.equation_of[name].predictors):
        return f"{start} modelled as {name} ~ 1."
    return (
        f"{start} modelled too. It is regressed on {listed(others)}, so that no independence of "
        "them is claimed. Those coefficients are not paths, and are only in parameters()."
    )


def _repeated(node: str, factor: str, levels: int, rows: int) -> Note:
    values = f"{levels} values, repeated over {rows} rows"
    cure = "on data with one row for each level, or treat"
    text = (
        f"'{node}' is constant within each level of '{factor}'. It has {values}, so its standard "
        f"errors and p-values would be far too small. Fit its equation {cure} it as given."
    )
    plural = (
        f"{{}} are constant within each level of '{factor}'. Each has {values}, so their standard "
        f"errors and p-values would be far too small. Fit their equations {cure} them as given."
    )
    return Note(Kind.PSEUDOREPLICATION, node, text, plural)


def _data_warnings(districts: list[District]) -> list[str]:
    found: list[str] = []
    factors = dict.fromkeys(
        term.factor for district in districts for term in district.random if not term.structure
    )
    for district in districts:
        if not district.rows.whole:
            found.append(
                f"The weights of {listed(district.nodes)} are not whole numbers. They are "
                "frequency weights, which count as that many rows, not precision weights. For "
                "those, write y | precision(w)."
            )
        for factor in factors:
            table = district.table.complete(factor)
            if not len(table):
                continue
            keys, codes = grouping(table, factor)
            for node in district.nodes:
                if is_repeated(table.values[node], codes):
                    found.append(_repeated(node, ":".join(factor), len(keys), len(table)))
    return found
