"""What a model says before it has seen its responses."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.assess.prediction.prior_checks import prior_draws, prior_rows
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.noise import KINDS
from bayes_psem.effects.forward.passes import replicates
from bayes_psem.errors import choose, whole
from bayes_psem.inference.prepared import PreparedModel
from bayes_psem.numerics import Array
from bayes_psem.seeds import Seed, read_seed, stream
from bayes_psem.tables import frames


def prior_table(model: PreparedModel) -> pd.DataFrame:
    """The priors in force."""
    problem = model.problem
    rows = frames.in_model_order(problem, prior_rows(model.plans))
    return frames.frame(problem, rows, ("prior", "lower", "upper", "default", "on"), "label")


def prior_replicates(
    model: PreparedModel, count: int, kind: str, random_seed: Seed
) -> tuple[list[Draws], dict[str, Array]]:
    """Draws from the priors, and a replicate of the data for each."""
    problem, rng = model.problem, stream(read_seed(random_seed), "prior")
    forward = choose("kind", kind, KINDS) == "forward"
    all_draws = [prior_draws(plan, whole("draws", count), rng) for plan in model.plans]
    return all_draws, replicates(problem, all_draws, problem.table, rng, "existing", forward)


def prior_predictive(model: PreparedModel, count: int, kind: str, random_seed: Seed) -> Any:
    """The prior, its replicates and the data, for ArviZ."""
    from bayes_psem.bayes import compat
    from bayes_psem.tables import arviz_data

    plans, (all_draws, drawn) = model.plans, prior_replicates(model, count, kind, random_seed)
    prior: dict[str, Any] = {}
    for plan, draws in zip(plans, all_draws, strict=True):
        prior |= arviz_data.variables(plan, draws.theta[None], [e[None] for e in draws.effects])
    rows, drawn = model.problem.table.rows, {n: x[np.newaxis] for n, x in drawn.items()}
    groups = {
        "prior": arviz_data.xr.Dataset(prior),
        "prior_predictive": arviz_data.replicate_data(plans, rows, drawn),
    }
    return compat.inference_data(groups | {"observed_data": arviz_data.observed_data(plans)})
