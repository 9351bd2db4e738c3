"""Likelihood-ratio tests of one change at a time: paths added, constraints freed or imposed.

    statistic = 2 (log L of the larger model - log L of the smaller)

It is chi-square on the difference in their free parameters. Districts add, so only the one that a
change touches is fitted again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations

import numpy as np
from scipy import special

from bayes_psem import parallel
from bayes_psem.compiler.build import compile_district
from bayes_psem.compiler.parameters import Key
from bayes_psem.compiler.problem import Problem
from bayes_psem.errors import FitError, PsemError
from bayes_psem.graph.dag import Dag
from bayes_psem.likelihood.estimate import estimate, on_equal_terms
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array
from bayes_psem.spec import Spec, Tie
from bayes_psem.spec.measurement import Record
from bayes_psem.spec.statements import Role


@dataclass(frozen=True)
class Modification:
    """Another model, which differs from the fitted one only in the district of `node`."""

    kind: str
    label: str
    group: str | None
    problem: Problem
    node: str
    watched: Key | None = None


def _in_group(problem: Problem, group: str | None, spec: Spec) -> Problem:
    return replace(problem, specs={**problem.specs, group: spec})


def missing_edges(problem: Problem) -> Iterator[Modification]:
    """Each arrow that keeps a group's graph acyclic, and each `~~`."""
    for group, spec in problem.specs.items():
        dag = Dag({node: spec.parents(node) for node in spec.nodes})
        joined = {tie.pair for tie in spec.ties}
        joined |= {frozenset((p, node)) for node in spec.nodes for p in spec.parents(node)}
        sums = {e.node for e in spec.equations if e.role is Role.COMPOSITE}
        nodes = [node for node in spec.nodes if not isinstance(node, Record)]
        for a, b in permutations(nodes, 2):
            if b not in spec.equation_of or b in sums or frozenset((a, b)) in joined:
                continue
            if not dag.ancestors(dag.mask([a])) & dag.mask([b]):
                term = problem.term(spec, a, b)
                wider = spec.replacing([spec.equation_of[b].adding([term])])
                label = f"{b} ~ {term.label}"
                yield Modification("arrow", label, group, _in_group(problem, group, wider), b)
            together = problem.nesting.same(*map(problem.nesting.home, (a, b))) and a not in sums
            if a in spec.equation_of and together and spec.nodes.index(a) < spec.nodes.index(b):
                tied = replace(spec, ties=(*spec.ties, Tie(a, b, added=True)))
                yield Modification(
                    "dependence", f"{a} ~~ {b}", group, _in_group(problem, group, tied), b
                )


def constraints_freed(problem: Problem, optima: Sequence[Optimum]) -> Iterator[Modification]:
    """Each equality and each fixed value, released."""
    owners = {p.key: p.owner for optimum in optima for p in optimum.district.parameters}
    held = problem.constraints
    for keys in dict.fromkeys(held.equal):
        freed = replace(held, equal=tuple(other for other in held.equal if other != keys))
        groups, label = {group for group, _ in keys}, " = ".join(dict.fromkeys(k[1] for k in keys))
        group = groups.pop() if len(groups) == 1 else None
        yield Modification(
            "equality", label, group, replace(problem, constraints=freed), owners[keys[0]]
        )
    for key, _ in held.fixed:
        freed = replace(held, fixed=tuple(entry for entry in held.fixed if entry[0] != key))
        yield Modification(
            "fixed", key[1], key[0], replace(problem, constraints=freed), owners[key], key
        )


def paths_equalised(problem: Problem, optima: Sequence[Optimum]) -> Iterator[Modification]:
    """Each slope and `~~` that differs by group, made equal. A factor's contrasts go together."""
    for district in (optimum.district for optimum in optima):
        paths: dict[str, dict[str, list[int]]] = {}
        names = {
            i: p.label
            for i, p in enumerate(district.parameters)
            if p.is_path or p.kind == "dependence"
        }
        for channel in district.channels:
            for column, i in zip(channel.columns, channel.index, strict=True):
                if i in names and column.pieces:
                    names[i] = names[i].removesuffix(column.label) + column.term
        for i, name in names.items():
            paths.setdefault(name, {}).setdefault(district.parameters[i].label, []).append(i)
        for name, members in paths.items():
            sets = [own for own in members.values() if len(set(district.source[own])) > 1]
            keys = tuple(tuple(district.parameters[i].key for i in own) for own in sets)
            if keys:
                tied = replace(problem.constraints, equal=problem.constraints.equal + keys)
                owner = district.parameters[sets[0][0]].owner
                yield Modification("path", name, None, replace(problem, constraints=tied), owner)


def _estimates(optimum: Optimum) -> dict[Key, float]:
    """Each parameter on its own scale, infinite ones included."""
    values = np.where(optimum.ends == 0, optimum.district.natural(optimum.theta), optimum.ends)
    return {p.key: value for p, value in zip(optimum.district.parameters, values, strict=True)}


def test_change(optima: Sequence[Optimum], change: Modification) -> dict[str, object]:
    """The change in chi-square and its test, from refitting what the change touches."""
    row: dict[str, object] = {"label": change.label, "kind": change.kind, "group": change.group}
    nodes = next(block for block in change.problem.blocks if change.node in block)
    before = [optimum for optimum in optima if set(optimum.district.nodes) & set(nodes)]
    known = {key: value for optimum in before for key, value in optimum.by_key.items()}
    try:
        changed = compile_district(change.problem, nodes)
        before = on_equal_terms(before, [changed])
        after = estimate(changed, known=known, with_errors=False)
        if not after.converged:
            raise FitError(str(after.failure))
    except PsemError as error:
        return row | {"note": str(error).splitlines()[-1]}
    df = after.n_params - sum(optimum.n_params for optimum in before)
    gain = 2 * (after.loglik - sum(optimum.loglik for optimum in before))
    statistic, df = max(gain * np.sign(df), 0.0), abs(df)
    row |= {"statistic": statistic, "df": df, "p": special.chdtrc(df, statistic) if df else np.nan}
    values = _estimates(after)
    if change.kind == "equality":
        old = {key: value for optimum in before for key, value in _estimates(optimum).items()}
        labels = change.label.split(" = ")
        own = [key for key in values if key[1] in labels and change.group in (None, key[0])]
        new = [max(own, key=lambda key: abs(values[key] - old[key]))]
        group, label = new[0]
        row["note"] = f"The estimate is that of {label}{f' in group {group}' if group else ''}."
    else:
        new = [key for key in values if key not in known or key == change.watched]
    return {"note": "", **row, "estimate": values[new[0]] if len(new) == 1 else np.nan}


def test_changes(
    optima: Sequence[Optimum], changes: Sequence[Modification]
) -> list[dict[str, object]]:
    """A row for each change."""
    return parallel.run(partial(test_change, optima), changes, title="trying changes")


def corrected(p: Array, correction: str) -> Array:
    """P-values adjusted by Bonferroni's method, or by Benjamini & Hochberg's (`fdr`)."""
    if correction != "fdr":
        return np.minimum(p * (len(p) if correction == "bonferroni" else 1), 1.0)
    order, found = np.argsort(p), np.empty(len(p))
    found[order] = np.fmin.accumulate((p[order] * len(p) / np.arange(1, len(p) + 1))[::-1])[::-1]
    return np.where(np.isnan(p), np.nan, np.minimum(found, 1.0))
