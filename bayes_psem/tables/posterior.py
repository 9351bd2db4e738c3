"""The tables that only a posterior has, and its replicates for ArviZ."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.assess.prediction.prior_checks import sensitivity_rows
from bayes_psem.bayes.compat import inference_data
from bayes_psem.effects.forward.passes import warn_undefined
from bayes_psem.errors import choose
from bayes_psem.inference.posterior_draws import PosteriorDraws
from bayes_psem.inference.rows import Row, summarise
from bayes_psem.seeds import Seed
from bayes_psem.tables import arviz_data, frames

_SUMMARY = ("estimate", "sd", "lower", "upper")


def group_differences(posterior: PosteriorDraws, level: float) -> pd.DataFrame:
    """Each parameter's difference between each two groups."""
    posterior.model.need_groups()
    rows, names = [], posterior.problem.group_values
    for draws, values in zip(posterior.central, posterior.natural, strict=True):
        district = draws.district
        for (i, one), (j, two) in combinations(enumerate(district.parameters), 2):
            if (
                one.label == two.label
                and one.kind != "smooth"
                and district.source[i] != district.source[j]
            ):
                change = values[:, j] - values[:, i]
                row = {"label": one.label, "group": names[two.group], "other": names[one.group]}
                # A difference that takes in an aliased coefficient is left missing.
                if all(np.isclose(alias.step[i], alias.step[j]) for alias in district.aliases):
                    row |= {name: float(x) for name, x in summarise(change, level).items()}
                    row["p_positive"] = np.mean(change > 0)
                rows.append(row)
    columns = ["label", "group", "other", *_SUMMARY, "p_positive"]
    return pd.DataFrame(rows, columns=columns).set_index("label")


def imputed(posterior: PosteriorDraws, level: float) -> pd.DataFrame:
    """Each imputed value."""
    parts = [
        pd.DataFrame({"variable": node, "row": rows} | summarise(one.imputed[node], level))
        for plan, one in zip(posterior.plans, posterior.sampled, strict=True)
        for node, (_, (_, rows)) in plan.gaps.items()
    ]
    parts += [
        pd.DataFrame({"variable": node, "row": rows} | summarise(values, level))
        for plan, draws in zip(posterior.plans, posterior.completed, strict=True)
        for node, _, (_, rows), values in arviz_data.restored_values(plan, draws)
        if node not in posterior.problem.first.hidden
    ]
    empty = pd.DataFrame(columns=["variable", "row", *_SUMMARY])
    return pd.concat(parts or [empty]).set_index(["variable", "row"])


def prior_sensitivity(posterior: PosteriorDraws) -> pd.DataFrame:
    """How each parameter responds when the priors are raised to a power."""
    pairs = zip(posterior.plans, posterior.sampled, strict=True)
    rows = [row for plan, one in pairs for row in sensitivity_rows(plan, one.draws.theta)]
    rows = frames.in_model_order(posterior.problem, rows)
    return frames.frame(posterior.problem, rows, ("shift", "prior_share", "finding"), "label")


def checks(posterior: PosteriorDraws, rows: list[Row]) -> pd.DataFrame:
    """Predictive checks as a table."""
    columns = ("check", "of", "observed", "expected", "lower", "upper", "p")
    return frames.frame(posterior.problem, rows, columns)


def posterior_predictive(
    posterior: PosteriorDraws, kind: str, groups: str, random_seed: Seed
) -> Any:
    """One replicate for each draw, with the posterior and the data."""
    table, by_chain = posterior.problem.table, posterior.sampled[0].by_chain
    drawn = posterior.replicates(posterior.central, table, kind, groups, random_seed)
    warn_undefined(drawn, table)
    replicated = arviz_data.replicate_data(
        posterior.plans, table.rows, {n: by_chain(x) for n, x in drawn.items()}
    )
    parts = {
        "posterior": arviz_data.posterior_data(
            posterior.plans, posterior.sampled, posterior.completed
        ),
        "posterior_predictive": replicated,
    }
    return inference_data(parts | {"observed_data": arviz_data.observed_data(posterior.plans)})


def response_data(posterior: PosteriorDraws, response: str, random_seed: Seed) -> Any:
    """One response's log likelihood, data and replicates."""
    homes = {node: k for k, plan in enumerate(posterior.plans) for node in plan.district.nodes}
    k = homes[choose("response", response, homes)]
    rng = posterior.stream(random_seed, f"replicates of {response}")
    return arviz_data.response_idata(posterior.plans[k], posterior.sampled[k], response, rng)
