"""The hidden values given each row's data: their moments, draws of them, and the rows' densities.

`completed` repeats each row at weighted values whose means and covariances are those given the row.
Any second moment over those rows is then its expectation given the data, as in the EM algorithm.
In the linear form they are the 2q points ±sqrt(q) on each axis, and otherwise the nodes.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.forms import composites, from_normal, linear_form, normal_values
from bayes_psem.draws import Draws
from bayes_psem.likelihood.hidden.nodes import Nodes, at_sums
from bayes_psem.likelihood.marginal import linear_rows
from bayes_psem.likelihood.marginal.row_density import cut_observed, log_density
from bayes_psem.numerics import Array
from bayes_psem.numerics.sums import summed

_SHARING = 250
"""The draws that choose among one set of random nodes."""
_FORMS: WeakKeyDictionary[Draws, District] = WeakKeyDictionary()


def _nodes(draws: Draws) -> Nodes:
    centre = draws.mean()
    return Nodes(draws.district, centre.theta[0], [own[0] for own in centre.effects])


def _densities(form: District, draws: Draws) -> Array:
    """Draws by the form's rows."""
    found, count = [], len(form.table)
    for part in replace(draws, district=form, hidden={}).chunks():
        etas, observed = part.etas(), form.observed
        if any(joint.copula.integrates_rows for joint in form.joints):
            # A vine keeps the leading axis for its quadrature, so draws and rows share the other.
            etas = [np.broadcast_to(eta, (len(part), count)).ravel() for eta in etas]
            observed = tuple(cut_observed(observed, np.tile(np.arange(count), len(part))))
        with np.errstate(all="ignore"):
            found.append(np.reshape(log_density(form, etas, observed), (len(part), count)))
    return np.concatenate(found)


def _shares(form: District, draws: Draws) -> tuple[Array, Array]:
    assert form.form
    assert form.form.owner is not None
    return summed(_densities(form, draws) + form.form.log_weights, form.form.owner)


def row_densities(draws: Draws, rows: Array) -> Array:
    """Log densities with the hidden values integrated out, as draws by some rows in order."""
    if draws not in _FORMS:
        _FORMS[draws] = linear_form(draws.district) or _nodes(draws).form()
    form = _FORMS[draws]
    assert form.form
    if form.form.owner is None or form.form.log_weights is None:
        return np.asarray(_densities(own := form.take(rows), draws) + own.log_jacobian)
    kept = np.flatnonzero(np.isin(form.form.owner, rows))
    owner, weights = np.searchsorted(rows, form.form.owner[kept]), form.form.log_weights[kept]
    own = replace(form.take(kept), form=form.form._replace(owner=owner, log_weights=weights))
    return np.concatenate([_shares(own, part)[0] for part in replace(draws, district=own).chunks()])


def _at_scores(form: District, draws: Draws, z: Array) -> dict[str, Array]:
    """The linear form's free values, for standard normal scores with those on the first axis."""
    assert form.form
    etas = form.etas(draws.theta, draws.effects)
    changes, found = linear_rows.integrated(form, etas, form.observed).changes(list(z)), {}
    for k, change in zip(form.form.free, changes, strict=True):
        margin = form.margins[k]
        own = from_normal(margin, normal_values(form, margin) + change)
        found[margin.node] = np.where(form.hidden[margin.node], own, form.table.values[margin.node])
    return found


def _with_the_rest(draws: Draws, values: Mapping[str, Array], rng: np.random.Generator) -> Draws:
    """With the composites, and draws in the gaps that nothing depends on, as far as not there."""
    district, values = draws.district, dict(values)
    for margin in (district.margins[k] for k in composites(district)):
        channel = district.channels[margin.channels["mu"]]
        values[margin.node] = channel.predict(draws.theta, {**district.table.values, **values})
    for margin in (m for m in district.margins if m.node in district.hidden.keys() - values.keys()):
        p = replace(draws, hidden=values).params(margin)
        with np.errstate(all="ignore"):
            y = margin.family.quantile(rng.standard_normal((len(draws), len(district.table))), p)
        own = np.where(district.hidden[margin.node], margin.response.undo(y), np.nan)
        values[margin.node] = np.where(np.isfinite(own), own, district.table.values[margin.node])
    return replace(draws, hidden=values)


def _integrated(district: District) -> list[str]:
    """The values that a quadrature's nodes set."""
    sums = {district.nodes[k] for k in composites(district)}
    own = (m for m in district.margins if m.node in district.hidden and m.node not in sums)
    return [m.node for m in own if m.unobserved or m.node not in district.childless]


def _resampled(nodes: Nodes, draws: Draws, rng: np.random.Generator) -> dict[str, Array]:
    """For each draw and row, one of some random nodes, chosen by its share."""
    form = nodes.form(rng=rng)
    assert form.form
    assert form.form.owner is not None
    owner, count = form.form.owner, len(draws.district.table)
    ends, chosen = np.searchsorted(owner, np.arange(count), side="right") - 1, []
    for part in replace(draws, district=form).chunks():
        for shares in _shares(form, part)[1]:
            totals = np.cumsum(np.where(np.isnan(shares), 1 / np.bincount(owner)[owner], shares))
            places = np.searchsorted(totals, np.arange(count) + rng.uniform(1e-7, 1 - 1e-7, count))
            chosen.append(np.minimum(places, ends))
    return {node: form.table.values[node][np.array(chosen)] for node in _integrated(draws.district)}


def restored(draws: Draws, rng: np.random.Generator) -> Draws:
    """The draws, each with hidden values that are drawn given it and the data."""
    district = draws.district
    if not district.hidden:
        return draws
    if (form := linear_form(district)) and form.form:
        size, count = len(form.form.free), len(district.table)
        parts = [
            _at_scores(form, part, rng.standard_normal((size, len(part), count)))
            for part in draws.chunks()
        ]
    else:
        nodes, starts = _nodes(draws), range(0, len(draws), _SHARING)
        parts = [_resampled(nodes, draws.take(slice(k, k + _SHARING)), rng) for k in starts]
    values = {node: np.concatenate([part[node] for part in parts]) for node in parts[0]}
    return _with_the_rest(draws, values, rng)


def completed(point: Draws) -> Draws:
    """One value of the parameters, on weighted copies of the rows in which nothing is hidden."""
    district, count = point.district, len(point.district.table)
    if not district.hidden:
        return point
    if (form := linear_form(district)) and form.form:
        size = len(form.form.free)
        z = np.sqrt(size) * np.hstack([np.eye(size), -np.eye(size)])[..., None]
        values = {node: x.ravel() for node, x in _at_scores(form, point, z).items()}
        owner = np.tile(np.arange(count), max(2 * size, 1))
        shares = np.full(len(owner), count / len(owner))
    else:
        form = _nodes(point).form()
        assert form.form
        assert form.form.owner is not None
        kept = (shares := _shares(form, point)[1][0]) > 1e-9
        values = {node: form.table.values[node][kept] for node in _integrated(district)}
        owner, shares = form.form.owner[kept], shares[kept]
    own = at_sums(district.take(owner).with_values(values), point.theta[0])
    known = {node: own.table.values[node][None] for node in values}
    drawn = _with_the_rest(replace(point, district=own), known, np.random.default_rng(0)).hidden
    own = own.with_values({node: x[0] for node, x in drawn.items()})
    rows = replace(own.rows, weights=own.rows.weights * shares, hidden={})
    return replace(point, district=replace(own, rows=rows))


def plausible(point: Draws, order: Array) -> District:
    """The district with one draw of its hidden values for stand-ins, dealt to the rows in `order`.

    If the model is right, those rows are as good as a sample in which all was observed (Mislevy
    1991). So residuals and their checks keep their distributions.
    """
    district = point.district
    drawn = restored(replace(point, district=district.take(order)), np.random.default_rng(0)).hidden
    return district.with_values({node: x[0, np.argsort(order)] for node, x in drawn.items()})
