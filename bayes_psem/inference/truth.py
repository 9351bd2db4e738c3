"""The model that generates the data of a power analysis: fitted, or stated as text and values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_psem.compiler.margins import family_of
from bayes_psem.compiler.prepare import Options
from bayes_psem.data.frames import own_frame
from bayes_psem.draws import Draws
from bayes_psem.effects.simulated_data import simulate
from bayes_psem.errors import DataError, SpecError, listed
from bayes_psem.families.links import LINKS, Linked
from bayes_psem.inference.optima import Optima, find_optima
from bayes_psem.inference.prepared import PreparedModel
from bayes_psem.spec import parse


class Truth(NamedTuple):
    """A generating model, the options that it is fitted with, and its standard normal causes."""

    model: PreparedModel
    points: list[Draws]
    options: Options
    invented: tuple[str, ...] = ()


def _stand_ins(text: str, data: Any, rows: int) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The design, with any possible values for the responses. Absent causes are standard normal."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(index=range(rows)) if data is None else own_frame(data)
    spec = parse(text)
    invented = tuple(
        n for n in spec.columns if n not in frame.columns and n not in spec.equation_of
    )
    for name in invented:
        if name not in (*spec.nodes, *spec.covariates):
            raise DataError(f"The design needs a column '{name}'. Pass a frame of it as data=.")
        frame[name] = rng.standard_normal(len(frame))
    for equation in (
        e for e in spec.equations if e.node in spec.columns and e.node not in frame.columns
    ):
        family = family_of(equation)[0].suited_to(np.arange(3.0))
        p = {extra.name: Linked(LINKS[extra.link], np.zeros(1)) for extra in family.extras}
        p |= {
            "mu": Linked(LINKS[family.links[0]], np.zeros(1)),
            "trials": Linked(LINKS["identity"], np.ones(1)),
        }
        z = rng.standard_normal(len(frame))
        with np.errstate(all="ignore"):
            frame[equation.node] = (
                0.5 + 0.1 * np.tanh(z) if family.normal or family.shifts else family.quantile(z, p)
            )
    return frame, invented


def _parameters(model: PreparedModel) -> list[Draws]:
    points = []
    for district in model.districts:
        free = [district.parameters[i] for i in district.representative]
        if lacking := [
            p for p in free if p.kind != "intercepts" and not p.label.endswith("[sigma]")
        ]:
            raise SpecError(f"values must state {listed(lacking, 20)}.")
        effects = [np.zeros((1, len(term.levels), len(term.effects))) for term in district.random]
        points.append(Draws(district, district.fixed[None], effects))
    return points


def stated(text: str, values: Mapping[Any, float], data: Any, rows: int) -> Truth:
    """An intercept that is not stated is 0, and a `sigma` 1."""
    frame, invented = _stand_ins(text, data, rows)
    model, rng = PreparedModel(text, frame, fixed=values), np.random.default_rng(0)
    problem = model.problem
    terms = (n for e in problem.first.equations for x in e.expressions() for n in x.walk())
    if any(term.calls("scale", "center", "poly", "ns", "s", "te") for term in terms):
        # Such terms take their meaning from the data, so those have to be the model's own.
        for _ in problem.first.equations:
            drawn = simulate(model.problem, _parameters(model), frame.copy(), (), "new", rng)
            model = PreparedModel(text, drawn, fixed=values)
    return Truth(model, _parameters(model), Options(), invented)


def estimated(source: PreparedModel | Optima, values: Mapping[Any, float]) -> Truth:
    """A fit as it is, or a model fitted with some `values` held."""
    model = source.model if isinstance(source, Optima) else source
    if values or not isinstance(source, Optima):
        source = find_optima(model.updated(fixed={**(model.options.fixed or {}), **values}))
    return Truth(source.model, source.points, model.options)
