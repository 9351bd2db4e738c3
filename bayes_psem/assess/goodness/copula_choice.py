"""Which copula suits a pair: the model refitted with each."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.compiler.build import compile_district
from bayes_psem.compiler.problem import Problem
from bayes_psem.copulas.pairs import PAIR_FAMILIES, PairCopula
from bayes_psem.errors import FitError, PsemError, SpecError, suggest
from bayes_psem.likelihood.estimate import estimate
from bayes_psem.spec import Spec, Tie


def check_pair(problem: Problem, a: str, b: str) -> None:
    """Refuse anything but two modelled variables."""
    modelled = list(problem.first.equation_of)
    for name in (name for name in (a, b) if name not in modelled):
        raise SpecError(f"No modelled variable '{name}'. {suggest(str(name), modelled)}")
    if a == b:
        raise SpecError("Name two different variables.")


def _with_tie(pair: frozenset[str], tie: Tie | None, _: str | None, spec: Spec) -> Spec:
    return replace(spec, ties=(*(t for t in spec.ties if t.pair != pair), *filter(None, [tie])))


def compare_copulas(problem: Problem, a: str, b: str) -> pd.DataFrame:
    """The pair's district under each copula and under none, best first."""
    check_pair(problem, a, b)
    if any(a in spec.parents(b) or b in spec.parents(a) for spec in problem.specs.values()):
        raise SpecError(f"An arrow joins '{a}' and '{b}', so they can have no copula.")
    pair = frozenset((a, b))
    joined = problem.changing(partial(_with_tie, pair, Tie(a, b)))
    nodes = next(block for block in joined.blocks if a in block)
    ties = [
        Tie(a, b, name, rotation)
        for name, family in PAIR_FAMILIES.items()
        for rotation in ((0, 90, 180, 270) if family.one_sided else (0,))
    ]
    rows = {
        tie.copula_text if tie else "none": _row(
            problem.changing(partial(_with_tie, pair, tie)), nodes, tie
        )
        for tie in (None, *ties)
    }
    columns = ["estimate", "tau", "loglik", "n_params", "aic", "delta", "weight", "note"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="copula"), columns)
    table["delta"] = table["aic"] - table["aic"].min()
    table["weight"] = np.exp(-table["delta"] / 2) / np.exp(-table["delta"] / 2).sum()
    return table.sort_values("aic", kind="stable")


def _row(problem: Problem, nodes: tuple[str, ...], tie: Tie | None) -> dict[str, Any]:
    try:
        optimum = estimate(compile_district(problem, nodes))
        if optimum.failure:
            raise FitError(optimum.failure)
    except PsemError as error:
        return {"note": str(error).splitlines()[-1]}
    district, count = optimum.district, optimum.n_params
    row = {"loglik": optimum.loglik, "n_params": count, "aic": 2 * (count - optimum.loglik)}
    own = [i for i, p in enumerate(district.parameters) if tie and p.label == tie.label]
    if tie and len(own) == 1:
        copula, value = (
            PairCopula(tie.copula, tie.rotation),
            district.natural(optimum.theta)[own[0]],
        )
        row |= {"estimate": value, "tau": copula.sign * float(copula.family.tau(value))}
    return row | {"note": " ".join(map(str, optimum.notes))}
