"""Draws as ArviZ's data, under the names of the PyMC submodels' variables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_psem import limits
from bayes_psem.bayes.compat import inference_data
from bayes_psem.bayes.pointwise import log_likelihood
from bayes_psem.bayes.samplers.sampled import Sampled
from bayes_psem.bayes.submodels.plan import Coordinate, Plan
from bayes_psem.bayes.surprises import standard_residuals, surprises
from bayes_psem.compiler.district import District
from bayes_psem.data.table import Table
from bayes_psem.draws import Draws
from bayes_psem.effects.forward import counts
from bayes_psem.effects.forward.passes import warn_undefined
from bayes_psem.errors import SpecError, listed, warn
from bayes_psem.numerics import Array


def _labels(labels: Sequence[object]) -> Array:
    """A coordinate's labels. NetCDF cannot hold a NUL character, so that is spelled out."""
    return np.asarray([x.replace("\0", "\\x00") if isinstance(x, str) else x for x in labels])


def labelled(values: Array, *coordinates: Coordinate | None, drawn: bool = True) -> Any:
    """An array with named dimensions, after chain and draw if it is `drawn`."""
    leading = [("chain", range(values.shape[0])), ("draw", range(values.shape[1]))] if drawn else []
    named = [*leading, *filter(None, coordinates)]
    return xr.DataArray(values, [(name, _labels(labels)) for name, labels in named])


def variables(plan: Plan, theta: Array, effects: Sequence[Array]) -> dict[str, Any]:
    """A submodel's variables, from arrays that start with chain and draw."""
    values, found = plan.values(theta), {}
    for block in plan.blocks:
        for name in filter(None, (block.name, block.uncentred)):
            found[name] = labelled(values[name], block.coordinate)
    for k, (term, drawn) in enumerate(zip(plan.district.random, effects, strict=True)):
        for names, own in ((plan.centred_effects[k], term.centre(drawn)), (plan.effects[k], drawn)):
            found |= {name: labelled(own[..., j], plan.levels[k]) for j, name in enumerate(names)}
    return found


def _observed(plan: Plan) -> list[str]:
    return [margin.node for margin in plan.district.margins if not margin.unobserved]


def restored_values(plan: Plan, draws: Draws) -> Iterator[tuple[str, str, Coordinate, Array]]:
    """Each hidden variable: its node, its name and rows for ArviZ, and draws by those rows."""
    for margin in (m for m in plan.district.margins if m.node in draws.hidden):
        node, mask = margin.node, plan.district.hidden[margin.node]
        if margin.unobserved:
            yield node, plan.names(node, "response"), plan.rows, draws.hidden[node]
        else:
            rows = plan.names(f"{node}_gap"), (plan.district.table.rows[mask] + 1).tolist()
            yield node, plan.names(f"{node}_imputed"), rows, draws.hidden[node][:, mask]


def observed_data(plans: Sequence[Plan]) -> Any:
    """Each response on its own scale."""
    return xr.Dataset(
        {
            plan.names(node, "response"): labelled(
                np.where(
                    {**plan.district.gaps, **plan.district.hidden}.get(node, False),
                    np.nan,
                    plan.district.table.values[node],
                ),
                plan.rows,
                drawn=False,
            )
            for plan in plans
            for node in _observed(plan)
        }
    )


def _sample_stats(plans: Sequence[Plan], sampled: Sequence[Sampled]) -> Any:
    """Each statistic by district, and those that add up also for the whole model."""
    districts = plans[0].names("district", "stats"), [plan.district.name for plan in plans]
    each = {name: np.stack([s.stats[name] for s in sampled], axis=-1) for name in sampled[0].stats}
    found = {f"district_{name}": labelled(values, districts) for name, values in each.items()}
    found |= {name: labelled(each[name].sum(axis=-1)) for name in ("energy", "lp", "n_steps")}
    found |= {
        name: labelled(each[name].sum(axis=-1) > 0)
        for name in ("diverging", "reached_max_treedepth")
    }
    return xr.Dataset(found)


def _points(district: District) -> Array:
    """Each row's position, as often as its weight says. ArviZ itself knows no weights."""
    weights = district.rows.weights
    if not district.rows.whole:
        warn(
            f"The weights of '{district.name}' are not whole numbers, so ArviZ will count each row "
            "once. loo() and waic() apply the weights."
        )
        return np.flatnonzero(weights)
    return np.repeat(np.arange(len(weights)), weights.astype(int))


def _log_likelihood(sampled: Sequence[Sampled]) -> Any:
    """One variable over all districts' rows, so that `az.loo` and `az.compare` need no choice."""
    blocks, districts, rows = [], [], []
    for one in sampled:
        district = one.draws.district
        points = _points(district)
        blocks.append(one.by_chain(np.hstack(list(log_likelihood(one.draws)))[:, points]))
        districts += [district.name] * len(points)
        rows.append(district.table.rows[points] + 1)
    values = labelled(np.concatenate(blocks, axis=-1), ("point", range(len(districts))))
    where = {"district": ("point", districts), "row": ("point", np.concatenate(rows))}
    return xr.Dataset({"rows": values.assign_coords(where)})


def posterior_data(
    plans: Sequence[Plan], sampled: Sequence[Sampled], completed: Sequence[Draws] = ()
) -> Any:
    """Every submodel's variables, and the hidden values of the `completed` draws."""
    found: dict[str, Any] = {}
    for plan, one, draws in zip(plans, sampled, completed, strict=False):
        if len(draws) < len(one.draws):
            warn(f"The hidden values of '{plan.district.name}' are too many to keep. See scores().")
            continue
        for _, name, rows, values in restored_values(plan, draws):
            found[name] = labelled(one.by_chain(values), rows)
    for plan, one in zip(plans, sampled, strict=True):
        effects = [one.by_chain(values) for values in one.draws.effects]
        found |= variables(plan, one.by_chain(one.draws.theta), effects)
        for node, (name, rows) in plan.gaps.items():
            found[name] = labelled(one.by_chain(one.imputed[node]), rows)
    return xr.Dataset(found)


def replicate_data(plans: Sequence[Plan], rows: Array, drawn: Mapping[str, Array]) -> Any:
    """Replicates, each chains by draws by `rows`, under the names of the observed data."""
    return xr.Dataset(
        {
            plan.names(node, "response"): labelled(
                drawn[node][..., np.isin(rows, plan.district.table.rows)], plan.rows
            )
            for plan in plans
            for node in _observed(plan)
        }
    )


def to_idata(plans: Sequence[Plan], sampled: Sequence[Sampled], completed: Sequence[Draws]) -> Any:
    """Posterior, sample statistics, log likelihood and observed data."""
    groups = {
        "posterior": posterior_data(plans, sampled, completed),
        "sample_stats": _sample_stats(plans, sampled),
    }
    size = 8 * sum(len(one.draws) * one.draws.district.rows.count for one in sampled)
    if size <= limits.MEMORY / 8:
        groups["log_likelihood"] = _log_likelihood(sampled)
    else:
        warn(
            f"idata leaves out the log likelihood, which would take {size / 2**30:.0f} GB. "
            "loo() and waic() compute it in pieces."
        )
    return inference_data(groups | {"observed_data": observed_data(plans)})


def _meaning(table: Table, node: str) -> dict[str, str]:
    """Attributes that say what a response's numbers stand for, if they are codes or days."""
    if node in table.levels:
        pairs = (f"{code:g} = {table.level(node, code)!r}" for code in table.codes(node))
        return {"levels": ", ".join(pairs)}
    # Under the name "units", xarray would turn the numbers into dates on reading a file.
    return {"unit": table.days[node].unit} if node in table.days else {}


def _lone_replicates(draws: Draws, rng: np.random.Generator) -> Array:
    """A lone response, as draws by rows, from the distribution that `log_likelihood` evaluates.

    Residuals z with precision Q are drawn each given the others: normal, with mean
    z - (Q z) / diag(Q) and variance 1 / diag(Q).
    """
    district, found = draws.district, []
    (margin,), ((_, *inputs),) = district.margins, district.observed
    for part, *others in surprises(draws) if district.correlation else zip(draws.chunks()):
        z = rng.standard_normal((len(part), len(district.table)))
        if others:
            pulls, diagonal = others
            z = standard_residuals(part)[0] - pulls / diagonal + z / np.sqrt(diagonal)
        with np.errstate(all="ignore"):
            y = counts.quantile(margin.family, z, margin.params(part.etas(), *inputs))
            found.append(margin.response.undo(y))
    return np.concatenate(found)


def response_idata(plan: Plan, one: Sampled, node: str, rng: np.random.Generator) -> Any:
    """Its district's draws, and one response's log likelihood, data and replicates.

    The last three are of the response's own margin, without any copula, on the same rows.
    """
    whole, name = one.draws.district, plan.names(node, "response")
    if whole.hidden:
        raise SpecError(
            f"'{node}' has no likelihood of its own, since {listed(whole.hidden)} is integrated "
            "out of its whole district. Use idata, which has that of each row."
        )
    margin, points = whole.margins[whole.nodes.index(node)], _points(whole)
    limits.check_memory(
        3 * len(one.draws) * len(points),
        f"The log likelihood and replicates of {len(points):,} rows under {len(one.draws):,} draws",
        "Sample fewer draws, or use loo() and plot_ppc(), which work in pieces.",
    )
    lone = replace(one.draws, district=replace(whole, margins=(margin,), joints=()))
    density = np.hstack(list(log_likelihood(lone)))[:, points]
    if len(points) != len(whole.table) or np.any(np.diff(points) == 0):
        lone = replace(lone, district=lone.district.take(points))
    table, drawn = lone.district.table, _lone_replicates(lone, rng)
    warn_undefined({node: drawn}, table)
    y = table.values[node]
    # ArviZ tells a discrete variable by its type.
    if margin.family.discrete and not np.any(y % 1) and np.all(np.abs(drawn) < 2.0**62):
        y, drawn = y.astype(np.int64), drawn.astype(np.int64)

    posterior, numbers = posterior_data([plan], [one]), table.rows + 1
    label = plan.rows[0] if "row" in (name, *posterior.variables) else "row"
    # A dimension's labels must be distinct, so repeated rows are numbered afresh.
    distinct = np.all(np.diff(numbers))
    rows: Coordinate = (label, numbers.tolist()) if distinct else ("point", range(len(y)))

    def group(values: Array, **attributes: str) -> Any:
        array = labelled(values, rows, drawn=values.ndim > 1).assign_attrs(attributes)
        return xr.Dataset({name: array.assign_coords({label: (rows[0], numbers)})})

    return inference_data(
        {
            "posterior": posterior,
            "sample_stats": _sample_stats([plan], [one]),
            "log_likelihood": group(one.by_chain(density)),
            "observed_data": group(y, **_meaning(table, node)),
            "posterior_predictive": group(one.by_chain(drawn), **_meaning(table, node)),
        }
    )
