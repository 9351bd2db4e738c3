"""What a model says before it has seen its responses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_psem.assess.prediction.prior_checks import prior_draws, prior_rows
from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.table import Table
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.generation import replicates
from bayes_psem.effects.forward.noise import KINDS
from bayes_psem.errors import choose, whole
from bayes_psem.numerics import Array
from bayes_psem.seeds import read_seed, stream
from bayes_psem.tables import frames

if TYPE_CHECKING:
    from bayes_psem.figures.canvas import Target
    from bayes_psem.fronts.model import Model


def prior_table(model: Model) -> pd.DataFrame:
    """The priors in force."""
    problem = model._prepared.problem
    rows = frames.in_model_order(problem, prior_rows(model._plans))
    return frames.frame(problem, rows, ("prior", "lower", "upper", "default", "on"), "label")


def _draws(
    model: Model, count: int, kind: str, random_seed: Any
) -> tuple[list[Draws], dict[str, Array]]:
    problem, rng = model._prepared.problem, stream(read_seed(random_seed), "prior")
    forward = choose("kind", kind, KINDS) == "forward"
    all_draws = [prior_draws(plan, whole("draws", count), rng) for plan in model._plans]
    return all_draws, replicates(problem, all_draws, problem.table, rng, "existing", forward)


def prior_predictive(model: Model, count: int, kind: str, random_seed: Any) -> Any:
    """The prior, its replicates and the data, for ArviZ."""
    from bayes_psem.bayes import compat
    from bayes_psem.tables import arviz_data

    plans, (all_draws, drawn) = model._plans, _draws(model, count, kind, random_seed)
    prior: dict[str, Any] = {}
    for plan, draws in zip(plans, all_draws, strict=True):
        prior |= arviz_data.variables(plan, draws.theta[None], [e[None] for e in draws.effects])
    rows, drawn = model._prepared.problem.table.rows, {n: x[np.newaxis] for n, x in drawn.items()}
    groups = {
        "prior": arviz_data.xr.Dataset(prior),
        "prior_predictive": arviz_data.replicate_data(plans, rows, drawn),
    }
    return compat.inference_data(groups | {"observed_data": arviz_data.observed_data(plans)})


def plot_prior_predictive(model: Model, path: Target, kind: str, random_seed: Any) -> Any:
    """The data against the prior's replicates."""
    problem, drawn = model._prepared.problem, _draws(model, 200, kind, random_seed)[1]
    return draw_replicates(problem, model._plans, problem.table, drawn, path)


def draw_replicates(
    problem: Problem, plans: Sequence[Plan], table: Table, drawn: Mapping[str, Array], path: Target
) -> Any:
    """The figure of any replicates."""
    from bayes_psem.figures import canvas
    from bayes_psem.figures.replicates import replicate_figure

    margins = {margin.node: margin for plan in plans for margin in plan.district.margins}
    pairs = [(t.a, t.b) for plan in plans for joint in plan.district.joints for t in joint.ties]
    ordered = [margins[node] for node in problem.first.equation_of]
    return canvas.finish(replicate_figure(ordered, pairs, table, drawn), path)
