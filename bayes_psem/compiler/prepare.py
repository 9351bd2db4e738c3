"""From what the user passed to `Model` to checked graphs, rows and districts."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bayes_psem import limits
from bayes_psem.compiler.build import compile_all
from bayes_psem.compiler.derived import find_lags, find_means
from bayes_psem.compiler.district import District
from bayes_psem.compiler.gaps import imputing_districts, integrating
from bayes_psem.compiler.groups import align
from bayes_psem.compiler.kept_rows import keep_rows
from bayes_psem.compiler.known import censored_causes
from bayes_psem.compiler.labels import Labels, group_name, resolve_constraints
from bayes_psem.compiler.levels import (
    check_constant,
    filled,
    repeated_notes,
    unshared_notes,
    with_levels_of_promoted,
)
from bayes_psem.compiler.nesting import find_nesting
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.stand_ins import with_stand_ins
from bayes_psem.compiler.uses import column_uses, order_warnings, unit_notes, with_levels
from bayes_psem.data.frames import Use, respell
from bayes_psem.data.joins import Joins
from bayes_psem.data.neighbours import Neighbours
from bayes_psem.data.series import STEP
from bayes_psem.data.table import Table
from bayes_psem.data.trees import Tree
from bayes_psem.data.units import with_means
from bayes_psem.errors import DataError, SpecError, choose, listed, suggest
from bayes_psem.graph.causal import CausalGraph
from bayes_psem.graph.observed import observed_model
from bayes_psem.notes import Kind, Note
from bayes_psem.spec import Spec, parse
from bayes_psem.spec.assemble import associated
from bayes_psem.spec.derived import Lag
from bayes_psem.spec.measurement import as_fitted, label_hint, measurement_notes

MISSING_MODES = ("drop", "district", "fiml", "impute")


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
    also issued as warnings. `offered` counts the rows before any with missing values went.
    """

    graphs: dict[str | None, CausalGraph]
    problem: Problem
    districts: list[District]
    sampled: list[District]
    notes: list[str]
    warnings: list[str]
    offered: int


def prepare(
    text: str | Mapping[Any, str], frame: pd.DataFrame, options: Options, joins: Joins
) -> Prepared:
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
    uses = {name: Use.LABELS for level in joins.levels for name in level} | uses
    problem, offered, warnings = _problem(specs, fitted, uses, frame, options, joins)
    table, fitted = problem.table, dict(problem.specs)
    if group is not None:
        levels = _levels(table, group, specs)
        graphs = {level: graphs.get(level) or graphs[None] for level in levels}
        fitted = {level: fitted.get(level) or fitted[None] for level in levels}
        problem = replace(problem, specs=fitted)
    if options.group_equal or options.equal or options.fixed:
        labels = Labels(p for d in compile_all(problem, check=False) for p in d.parameters)
        constraints = resolve_constraints(
            labels, group is not None, options.group_equal, options.equal, options.fixed
        )
        problem = replace(problem, constraints=constraints)
    districts = compile_all(problem)
    notes += _graph_notes(graphs, fitted) + unit_notes(specs, uses, table)
    sampled = imputing_districts(problem) if options.missing == "impute" else districts
    warnings += [*_data_warnings(problem, districts), *censored_causes(problem.first.equation_of)]
    return Prepared(graphs, problem, districts, sampled, [*notes, *joins.notes], warnings, offered)


def _composed(text: Any) -> Any:
    """Text in the same Unicode form as the column names."""
    return unicodedata.normalize("NFC", text) if isinstance(text, str) else text


def _read(
    specs: Mapping[str | None, Spec], uses: Mapping[str, Use], frame: pd.DataFrame, options: Options
) -> tuple[Table, list[Note]]:
    """The columns that the model reads, in every row, and what was doubtful in reading them."""
    group, read = options.group, list[Note]()
    respell(frame, list(uses), read)
    columns = list(frame.columns)
    for spec in specs.values():
        for name in (name for name in spec.unseen if name in columns):
            raise spec.place_of(name).error(
                f"The data have a column '{name}', so it cannot also name a latent or a composite. "
                "Rename one of them."
            )
        for name in (name for name in spec.latents + spec.selections if name in columns):
            raise SpecError(
                spec.place_of(name).mark(
                    f"'{name}' is declared unmeasured, but the data have a column '{name}'. "
                    "Remove the declaration to use the column, or rename one of them."
                )
            )
        own = (name.variable if isinstance(name, Lag) else name for name in spec.columns)
        for name in (name for name in own if name not in columns):
            hint = f"{suggest(name, columns)} {label_hint(spec, name)}".strip()
            raise DataError(spec.place_of(name).mark(f"No column '{name}'. {hint}"))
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
    return table, read


def _without_unused_levels(table: Table, read: list[Note]) -> Table:
    table = table.without_unused_levels()
    for name in (name for name, own in table.levels.items() if len(own) == 1):
        # The model is about to be refused, and the cause would go untold.
        for note in (note for note in read if (note.kind, note.place) == (Kind.READING, name)):
            raise DataError(
                f"'{name}' is left with the one level '{table.levels[name][0]}'. {note}"
            )
    return table


def _problem(
    specs: Mapping[str | None, Spec],
    fitted: Mapping[str | None, Spec],
    uses: Mapping[str, Use],
    frame: pd.DataFrame,
    options: Options,
    joins: Joins,
) -> tuple[Problem, int, list[str]]:
    """The model on the rows that it keeps, the number that it was offered, and warnings.

    Lags and means come first, since a row that is dropped still has its part in those.
    """
    group, (table, read) = options.group, _read(specs, uses, frame, options)
    names = [*(name for spec in specs.values() for name in spec.columns), *filter(None, [group])]
    table, copied = filled(fitted.values(), table)
    joined = [level for level in joins.levels if set(level) <= table.values.keys()]
    nesting = find_nesting(fitted.values(), table, joined)
    table, derived = find_lags(specs.values(), table, nesting)
    if derived.lags:
        table = replace(
            table,
            values={
                n: table.values[n]
                for n in (*names, *uses, STEP)
                if n in names or n in derived or any(n in level for level in joined)
            },
        )
        table = replace(
            table, levels={n: own for n, own in table.levels.items() if n in table.values}
        )
        nesting = find_nesting(fitted.values(), table, joined)
    if nesting:
        fitted = {level: with_levels_of_promoted(own, nesting) for level, own in fitted.items()}
    for spec in fitted.values():
        check_constant(spec, table, group)
    table = replace(
        table, values=with_means(table.values, find_means(fitted.values(), table, nesting))
    )
    names = list(dict.fromkeys(names))
    kept = keep_rows(fitted.values(), table, names, nesting, derived, options.missing, group, read)
    table = _without_unused_levels(kept.table, read)
    derived = replace(derived, means=find_means(fitted.values(), table, nesting))
    table = with_stand_ins(fitted.values(), table)
    fitted = {level: as_fitted(own) for level, own in fitted.items()}
    problem = Problem(
        fitted,
        table,
        group,
        tree=options.tree,
        neighbours=options.neighbours,
        nesting=nesting,
        derived=derived,
    )
    return (
        integrating(problem) if options.missing == "fiml" else problem,
        kept.offered,
        [*read, *copied, *kept.warnings, *order_warnings(specs, table, frame)],
    )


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
        own += measurement_notes(fitted[level])
        own += [_promotion_note(fitted[level], name) for name in fitted[level].promoted]
        notes += own if same else [f"Group '{level}': {note}" for note in own]
    return notes


def _promotion_note(spec: Spec, name: str) -> str:
    start = f"'{name}' has no equation but is joined to a modelled variable by '~~', so it is"
    if spec.equation_of[name].error:
        start = f"'{name}' has no equation but is measured with error, so its true value is"
    if not (others := spec.equation_of[name].predictors):
        return f"{start} modelled as {name} ~ 1."
    return (
        f"{start} modelled too. It is regressed on {listed(others)}, so that no independence of "
        "them is claimed. Those coefficients are not paths, and are only in parameters()."
    )


def _data_warnings(problem: Problem, districts: list[District]) -> list[str]:
    found: list[str] = []
    factors = [term.factor for d in districts for term in d.random if not term.structure]
    for district in districts:
        if not district.rows.whole:
            found.append(
                f"The weights of {listed(district.nodes)} are not whole numbers. They are "
                "frequency weights, which count as that many rows, not precision weights. For "
                "those, write y | precision(w)."
            )
        for node in (margin.node for margin in district.margins if not margin.role):
            found += repeated_notes(
                problem.first, node, district.table, [*problem.nesting.levels, *factors]
            )
    flagged = {note.place for note in found if isinstance(note, Note)}
    unshared = (n for spec in problem.specs.values() for n in unshared_notes(spec, problem.nesting))
    return found + [note for note in unshared if note.place not in flagged]
