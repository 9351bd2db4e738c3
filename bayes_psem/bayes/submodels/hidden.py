"""The likelihood of a district with hidden values, as a term of its PyMC model.

They are integrated out, so that NUTS moves only the parameters and random effects. That is exact in
the linear form. Otherwise the quadrature's nodes are placed once, at the posterior's mode, and
`doubts` measures afterwards whether they served the whole posterior.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.bayes.submodels.symbolic import held
from bayes_psem.bayes.tensors import Tensor
from bayes_psem.compiler.district import District
from bayes_psem.compiler.forms import form_units, linear_form
from bayes_psem.compiler.row_parts import Observed
from bayes_psem.draws import Draws
from bayes_psem.likelihood.hidden.nodes import Nodes
from bayes_psem.likelihood.marginal.row_density import log_density, total_density
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.search.starts import Start
from bayes_psem.numerics import Array, Value
from bayes_psem.numerics.sums import summed

_CLOSE, _TOO_FAR = 0.1, 0.3
"""Errors in the log-likelihood: one that a coarse rule may have, and a spread that is reported."""
_LOOSE = 0.15
"""A posterior sd of an error's log sd, beyond which that has a long lower tail."""


def _total(form: District, theta: Array, effects: list[Array]) -> float:
    with np.errstate(all="ignore"):
        return total_density(form, form.etas(theta, effects))


def _spreads(district: District) -> list[int]:
    """The positions in `theta` of the free normal errors."""
    own = (district.channels[m.channels["sigma"]] for m in district.margins if m.least_squares)
    return [int(i) for channel in own for i in channel.index if district.source[i] >= 0]


def _quadrature(district: District, typical: Optimum) -> District:
    """The finest rule if an error's sd may be far below its mode, and else one that is enough."""
    at = typical.theta, typical.effects
    nodes, errors = Nodes(district, *at), np.linalg.norm(typical.root[_spreads(district)], axis=1)
    if np.any(errors > _LOOSE):
        return nodes.form(2 if nodes.dimensions < 3 else 1)
    coarse, form = nodes.form(0), nodes.form(1)
    close = nodes.dimensions > 1 and abs(_total(coarse, *at) - _total(form, *at)) < _CLOSE
    return coarse if close else form


def in_form(plan: Plan, typical: Optimum | None) -> Plan:
    """The plan that a submodel is built from. It has the same variables."""
    if not plan.district.hidden:
        return plan
    assert typical
    rows = plan.rows
    if (form := linear_form(plan.district)) is None:
        form = _quadrature(plan.district, typical)
        rows = plan.names(f"{'_'.join(form.nodes[:3])}_node"), range(len(form.table))
    start = Start(plan.start.theta, form_units(form, plan.start.units))
    return replace(plan, priors=replace(plan.priors, district=form), start=start, rows=rows)


def log_likelihood(form: District, etas: list[Value], typical: Optimum) -> Tensor:
    """Of all the rows."""
    assert form.form
    observed = [
        Observed(
            held(y), None if trials is None else held(trials), {k: held(x) for k, x in own.items()}
        )
        for y, trials, own in form.observed
    ]
    density, owner, weights = log_density(form, etas, observed), form.form.owner, form.rows.weights
    density = pt.switch(pt.isnan(density), -np.inf, density)
    if owner is None or form.form.log_weights is None:
        return pt.sum(held(weights) * density) + held(form.rows.total(form.log_jacobian))
    with np.errstate(all="ignore"):
        usual = log_density(form, form.etas(typical.theta, typical.effects), form.observed)
    # Each row's sum is taken relative to the node that is highest at the mode.
    order = np.lexsort([-np.nan_to_num(summed(usual + form.form.log_weights, owner)[1]), owner])
    best = order[np.flatnonzero(np.diff(owner, prepend=-1))]
    heights = density + held(form.form.log_weights)
    tops = heights[held(best)]
    sums = pt.zeros((held(len(best)),))[held(owner)].inc(pt.exp(heights - tops[held(owner)]))
    return pt.sum(held(weights[best]) * (tops + pt.log(sums)))


def doubts(form: District, draws: Draws) -> list[str]:
    """A warning, if fresh nodes at some far draws give other log-likelihoods than the form's."""
    if not form.form or form.form.owner is None:
        return []
    district, errors = draws.district, []
    lows = [np.argsort(draws.theta[:, i])[len(draws) // 100] for i in _spreads(district)]
    for k in {*lows[:8], *np.linspace(0, len(draws) - 1, 4).astype(int)}:
        at = draws.theta[k], [own[k] for own in draws.effects]
        errors.append(_total(form, *at) - _total(Nodes(district, *at).form(), *at))
    text = (
        f"The hidden values of '{district.name}' were not integrated out accurately in all of its "
        f"posterior: the log-likelihood is off by up to {np.ptp(errors):.2g}. That happens when an "
        "error's sd may be near 0. Give that a prior which keeps it from 0, or compare with fit()."
    )
    return [text] * bool(not np.ptp(errors) < _TOO_FAR)
