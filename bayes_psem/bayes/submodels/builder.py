"""Build a district's PyMC model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_psem.bayes.submodels import hidden, nested
from bayes_psem.bayes.submodels.container import Submodel
from bayes_psem.bayes.submodels.correlated import Correlated, JoinedRows, Whitened
from bayes_psem.bayes.submodels.inputs import Inputs, OpenInputs
from bayes_psem.bayes.submodels.matrix_copula import with_matrices
from bayes_psem.bayes.submodels.observed import (
    GappedRows,
    RowDistribution,
    log_jacobian,
    observed_variable,
)
from bayes_psem.bayes.submodels.plan import Block, Plan
from bayes_psem.bayes.submodels.symbolic import as_constants, double_precision, held
from bayes_psem.bayes.submodels.tabulated import Tabulated
from bayes_psem.bayes.submodels.typical import MANY, typical_point
from bayes_psem.bayes.submodels.variables import Informed, gap_variable, prior_variable, transformed
from bayes_psem.bayes.tensors import Tensor
from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import Channel, Margin
from bayes_psem.compiler.shrunk_terms import RandomTerm
from bayes_psem.data.arithmetic import evaluate
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.maximum import mixed_likelihood
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.structures import Structure


def _plus_shares(values: Sequence[Value], shares: Array, own: int) -> Value:
    """One of `values`, plus its `shares` of the others."""
    others = (held(shares[j]) * values[j] for j in np.flatnonzero(shares).tolist() if j != own)
    return sum(others, values[own])


class Builder:
    """Adds one district to `model`. The effects of `tiers` are integrated out.

    If `whitened`, a correlated term's variable holds the independent normals behind its effects,
    which saves undoing the correlation at every step. The data of a `Submodel` may be replaced.
    With a `table`, the density of correlated rows is read from that.
    """

    def __init__(
        self,
        model: pm.Model,
        plan: Plan,
        typical: Optimum | None,
        tiers: Sequence[nested.Tier] = (),
        whitened: bool = False,
        table: Tabulated | None = None,
    ) -> None:
        self.model, self.plan, self.typical, self.tiers = model, plan, typical, tiers
        self.district = plan.district
        self._open = isinstance(model, Submodel) and not plan.district.form
        self.values = (OpenInputs if self._open else Inputs)(model, plan)
        self.whitened, self.table = whitened, table
        self._to_theta = plan.priors.to_theta

    def build(self) -> pm.Model:
        """The model, with the district in it."""
        plan, district = self.plan, self.district
        coordinates = [
            plan.rows,
            *plan.levels,
            *(b.coordinate for b in plan.blocks if b.coordinate),
        ]
        self.model.add_coords({k: v for k, v in coordinates if k not in self.model.coords})
        with self.model, double_precision():
            self._ones = pt.ones((self.values.count,))
            self._variables: list[Tensor] = []
            for block in plan.blocks:
                curved = block.parameters[0].kind == "smooth"
                self._variables.append(
                    self._curves(block) if curved else prior_variable(block, self._stride(block))
                )
            self._variables = self._unsized(self._variables)
            self._impute()
            etas = [self._channel(channel) for channel in district.channels]
            for margin in district.margins:
                if (structure := district.correlation_of(margin)) and structure.spills:
                    mu = margin.channels["mu"]
                    etas[mu] = structure.spilled(self._structure_values(structure), etas[mu])
            for block in (block for block in plan.blocks if block.uncentred):
                own = self._uncentred(district.representative[block.free])
                dims = block.coordinate[0] if block.coordinate else None
                pm.Deterministic(block.uncentred, own if dims else own[0], dims=dims)
            for k, term in enumerate(district.random):
                if term.structure:
                    self._add_correlated(k, term, term.structure, etas)
                elif all(tier.term != k for tier in self.tiers):
                    self._add_effects(k, term, etas)
            if self.tiers:
                self._integrated(etas)
            elif district.form:
                assert self.typical
                name = plan.names("_".join(district.nodes), "integrated")
                pm.Potential(name, hidden.log_likelihood(district, etas, self.typical))
            for _, part in () if self.tiers or district.form else district.parts:
                if part.correlation:
                    self._observe_correlated(part.margins[0], part.correlation, etas)
                elif part.correlated:
                    self._observe_joined(part, etas)
                else:
                    self._observe(with_matrices(part) if self._open else part, etas)
        return self.model

    def _stride(self, block: Block) -> float:
        """The unit in which a block of correlations is sampled.

        PyMC starts a chain up to one unit from zero in each. Random correlations of spread s among
        k responses make a matrix whose least eigenvalue is near 1 - 2 s sqrt(k), so with many the
        unit must shrink for that to be a correlation matrix.
        """
        size = max((len(joint.members) for joint in self.district.joints), default=0)
        correlations = block.parameters[0].link.name == "atanh"
        return size**-0.5 if correlations and size > MANY else 1.0

    def _curves(self, block: Block) -> Tensor:
        """The curved coefficients of smooths, each normal with its smooth's deviation."""
        own, sds = self.district.penalised
        sds, at = sds[np.isin(own, block.free)], self.district.representative[block.free]
        information, pull = np.zeros((2, len(at)))
        if self.typical is not None and self.typical.root.size:
            posterior = np.sum(self.typical.root[at] ** 2, axis=1) + 1e-300
            information = np.maximum(1 / posterior - 1 / (self.typical.theta[sds] ** 2 + 1e-300), 0)
            pull = self.typical.theta[at] / posterior
        assert block.coordinate
        transform = Informed(information, pull)
        return pm.Normal(
            block.name,
            0.0,
            self._entries(sds),
            dims=block.coordinate[0],
            default_transform=transform,
        )

    def _structure_values(self, structure: Structure) -> list[Tensor]:
        several = len(structure.index) > 1
        found = [self._entries(index) for index in structure.index.T]
        return [own[structure.stratum] if several else own[:1].sum(keepdims=True) for own in found]

    def _add_correlated(
        self, k: int, term: RandomTerm, structure: Structure, etas: list[Value]
    ) -> None:
        sd, (name,), channel = (
            self._by_level(k, term.sd[:, 0]),
            self.plan.effects[k],
            term.effects[0].channel,
        )
        dims = self.plan.levels[k][0]
        if self.whitened:
            z = pm.Normal(name, dims=dims, default_transform=None)
            drawn = sd * structure.colour(self._structure_values(structure), z)
            etas[channel] = etas[channel] + drawn[self.values.codes(k)]
            return
        # A factor of 1, which brings in the check on the levels. PyTensor would drop a mere shape.
        sd = sd * (self.values.tied_to_levels(k, self.model.dim_lengths[dims]) / len(term.levels))
        drawn = Correlated(structure).variable(
            name, dims, 0.0, sd, self._structure_values(structure),
            default_transform=Whitened(structure),
        )  # fmt: skip
        etas[channel] = etas[channel] + drawn[self.values.codes(k)]

    def _observe_joined(self, part: District, etas: list[Value]) -> None:
        names, own = self.plan.names, (m for m in part.margins if part.correlation_of(m))
        values = {m.node: self._structure_values(part.correlations[m.node]) for m in own}
        name, rows = names("_".join(part.nodes), "copula"), JoinedRows(part, values, self._ones)
        if not self._open:
            y = [self.values[node] for node in part.nodes]
            pm.Potential(name, rows.total(y, rows.pack(etas, self.values), values))
            return
        dims = self.plan.rows[0], names(f"{name}_response")
        self.model.add_coord(dims[1], part.nodes)
        rows.variable(name, dims, self.values.responses(name, part.nodes, dims), etas, self.values)

    def _observe_correlated(self, margin: Margin, structure: Structure, etas: list[Value]) -> None:
        names, rows = self.plan.names, self.plan.rows[0]
        p, name = margin.params(etas, *margin.inputs(self.values)), names(margin.node, "response")
        data, mean = self.values.responses(name, (margin.node,), (rows,)), p["mu"].value
        values = self._structure_values(structure)
        if self._open:
            mean = mean * (self.values.count / len(structure.keys))  # 1, and a check on the rows
        Correlated(structure, margin, self.table).variable(
            name, rows, mean, p["sigma"].value, values, observed=data
        )

    def _impute(self) -> None:
        """Put a variable in each column's gaps."""
        for node, (name, (dims, rows)) in self.plan.gaps.items():
            mask, column = self.district.gaps[node], self.district.table.values[node]
            self.model.add_coord(dims, rows)
            margin = self.district.margins[self.district.nodes.index(node)]
            drawn = gap_variable(name, dims, margin, column[~mask], drawable=self._open)
            self.values.impute(node, drawn)

    def _unsized(self, variables: list[Tensor]) -> list[Tensor]:
        """Each block's variable, with a power law's size turned back into its amplitude."""
        found, blocks = list(variables), self.plan.blocks
        for k, block in enumerate(blocks):
            for other, exponent in zip(blocks, variables, strict=True):
                if (logs := self.plan.priors.sizing[np.ix_(block.free, other.free)]).any():
                    shift = pt.sum(held(logs) * exponent, axis=1)
                    found[k] = found[k] * pt.exp(-(shift if block.coordinate else shift[0]))
        return found

    def _entries(self, index: Array) -> Tensor:
        """Parameters on their own scales, by position in theta."""
        district = self.district
        fixed = [district.parameters[i].link.inverse(district.fixed[i]) for i in index]
        total = held(np.where(district.source[index] < 0, fixed, 0.0))
        for block, variable in zip(self.plan.blocks, self._variables, strict=False):
            if (shares := self._to_theta[index][:, block.free]).any():
                total = total + pt.sum(held(shares) * variable, axis=1)
        return total

    def _uncentred(self, index: Array) -> Tensor:
        """As `_entries`, but with random terms' parameters those of the user's own columns."""
        stated: dict[int, Value] = {}
        for term in self.district.random:
            for sd, cor in zip(term.sd, term.cor, strict=True):
                if term.centring is not None and np.isin(index, [*sd, *cor]).any():
                    found = transformed(self._entries(sd), self._entries(cor), term.centring)
                    stated |= dict(zip((*sd, *cor), found, strict=True))
        own = self._entries(index)
        return pt.stack([stated.get(i, own[k]) for k, i in enumerate(index)]) if stated else own

    def _channel(self, channel: Channel) -> Value:
        terms = [evaluate(offset, self.values) for offset in channel.offsets]
        plain = np.array([not (c.pieces or c.within) for c in channel.columns], dtype=bool)
        design, read = None, [n for c in channel.columns for p in c.pieces for n in p.expr.names]
        if not plain.all():
            design = pt.stack([c.evaluate(self.values) * self._ones for c in channel.columns])
        if not self.plan.gaps.keys().isdisjoint(read) and design is not None:
            # Imputed values move the design, so no product with it can be formed beforehand.
            return sum(terms, pt.sum(self._entries(channel.index)[:, None] * design, axis=0))
        if (fixed := self.district.fixed[channel.index]).any():
            terms.append(held(fixed[0]) if design is None else pt.dot(held(fixed), design))
        for block, variable in zip(self.plan.blocks, self._variables, strict=True):
            shares = self._to_theta[channel.index][:, block.free]
            if not shares.any():
                continue
            value = block.parameters[0].link.apply(variable)
            if not shares[~plain].any():
                terms.append(pt.sum(held(shares[plain][0]) * value) if value.ndim else value)
            elif value.ndim:
                terms.append(pt.dot(value, pt.dot(held(shares.T), design)))
            else:
                terms.append(value * pt.dot(held(shares[:, 0]), design))
        return sum(terms[1:], terms[0]) if terms else pt.zeros(())

    def _by_level(self, k: int, index: Array) -> Tensor:
        """One parameter of a term, for each level or once for all."""
        if len(index) > 1:
            return self._entries(index)[
                self.values.tied_to_levels(k, held(self.district.random[k].stratum))
            ]
        for block, variable in zip(self.plan.blocks, self._variables, strict=True):
            for place in np.flatnonzero(block.free == self.district.source[index[0]]):
                return variable[int(place)]
        return self._entries(index)[0]

    def _add_effects(self, k: int, term: RandomTerm, etas: list[Value]) -> None:
        """Each effect is normal given the earlier ones, which makes LKJ-correlated effects."""
        noise: list[Value] = []
        codes, dims = self.values.codes(k), self.plan.levels[k][0]
        columns = [effect.column.evaluate(self.values) for effect in term.effects]
        centring = np.eye(len(columns)) if term.centring is None else term.centring
        variables = []
        for i, (effect, name) in enumerate(
            zip(term.effects, self.plan.centred_effects[k], strict=True)
        ):
            mean, sd = 0.0, self._by_level(k, term.sd[:, i])
            for j, earlier in enumerate(noise):
                r = self._by_level(k, term.cor[:, i * (i - 1) // 2 + j])
                mean, sd = mean + sd * r * earlier, sd * pt.sqrt(1 - r**2)
            if np.any(self.district.source[term.sd[:, i]] < 0):
                # A variance fixed at zero has no density, so it stays just above.
                sd = sd + 1e-10 * self.plan.start.units[effect.channel]
            transform = Informed(*self._evidence(k, i), resizable=self._open)
            variables.append(pm.Normal(name, mean, sd, dims=dims, default_transform=transform))
            noise.append((variables[i] - mean) / sd)
            added = variables[i][codes] * _plus_shares(columns, centring[:, i], i)
            etas[effect.channel] = etas[effect.channel] + added
        for i in map(int, np.flatnonzero(term.moved)):
            own = _plus_shares(variables, centring[i], i)
            pm.Deterministic(self.plan.effects[k][i], own, dims=dims)

    def _evidence(self, k: int, i: int) -> tuple[Array, Array]:
        """What the data say of each level, read off Laplace's approximation."""
        term = self.district.random[k]
        if self.typical is None or not self.typical.effects:
            return np.zeros(len(term.levels)), np.zeros(len(term.levels))
        prior = self.typical.theta[term.sd[term.stratum, i]] ** 2 + 1e-300
        modes, sds = self._centred_effects
        posterior = sds[k][:, i] ** 2 + 1e-300
        return np.maximum(1 / posterior - 1 / prior, 0), modes[k][:, i] / posterior

    @cached_property
    def _centred_effects(self) -> tuple[list[Array], list[Array]]:
        """The centred effects' modes and standard deviations at the typical point."""
        typical = self.typical
        assert typical
        if all(term.centring is None for term in self.district.random):
            return typical.effects, typical.effect_sds
        terms = tuple(replace(t, z=t.centred_z, centring=None) for t in self.district.random)
        at = Coordinates(
            replace(self.district if self.district.form else typical.district, random=terms),
            typical.theta,
            self.plan.start.units,
        )
        with np.errstate(all="ignore"):
            return mixed_likelihood(at).effects(np.zeros(at.size))

    def _observe(self, part: District, etas: list[Value]) -> None:
        names = self.plan.names
        dims: tuple[str, ...] = (self.plan.rows[0],)
        name = names("_".join(part.nodes), "copula" if part.joints else "response")
        rows = RowDistribution(part)
        gapped = not self.district.gaps.keys().isdisjoint(part.nodes)
        # A row of weight 0 may have any density, which could not be taken off again below.
        left_out = not part.rows.weights.all()
        if not self._open and (gapped or rows.wide or left_out):
            pm.Potential(name, self._total(part, etas))
            return
        if part.joints:
            dims = (*dims, names(f"{name}_response"))
            self.model.add_coord(dims[1], part.nodes)
        data = self.values.responses(name, part.nodes, dims)
        if gapped:
            assert isinstance(self.values, OpenInputs)
            variable = GappedRows(part, self.values).variable(name, dims, data, etas, self.values)
        else:
            variable = observed_variable(part, name, dims, data, etas, self.values)
        if self.district.rows.weighted:
            again = (self.values.weights() - 1) * pm.logp(variable, data, warn_rvs=False)
            pm.Potential(names(f"{name}_repeats"), again.sum())

    def _total(self, part: District, etas: list[Value]) -> Tensor:
        """The responses' log density. A gap that has no variable counts for nothing."""
        weights = part.rows.weights
        for node in self.district.gaps.keys() & set(part.nodes) - self.plan.gaps.keys():
            weights = weights * ~self.district.gaps[node]
        rows, y = RowDistribution(part), [self.values[node] for node in part.nodes]
        density = rows.density(y, rows.pack(etas, self.values))
        counts = held(weights)
        return pt.sum(pt.switch(counts > 0, counts * density, 0.0))

    def _integrated(self, etas: list[Value]) -> None:
        district, margin = self.district, self.district.margins[0]
        raw = self.values[margin.node]
        y = margin.response.apply(raw)
        y = pt.log(y) if margin.family.logged else y
        p = margin.params(etas, *margin.inputs(self.values))
        weights = held(district.rows.weights)

        def total(values: Tensor, tier: nested.Tier) -> Tensor:
            return pt.zeros((held(tier.size),))[held(tier.codes)].inc(values)

        residual, precision = y - p["mu"].eta, pt.exp(-2 * p["sigma"].log)
        logp = pt.sum(weights * (log_jacobian(y, raw) - ops.LOG_ROOT_2PI))
        if precision.ndim:
            sums = [total(weights * precision * x, self.tiers[0]) for x in (1.0, residual)]
            logp -= pt.sum(weights * (p["sigma"].log + 0.5 * precision * residual**2))
        else:
            sums = [precision * total(weights * x, self.tiers[0]) for x in (1.0, residual)]
            logp -= weights.sum() * p["sigma"].log + 0.5 * precision * pt.sum(weights * residual**2)
        sds = [self._by_level(t.term, district.random[t.term].sd[:, 0]) for t in self.tiers]
        gains = [gain.sum() for *_, gain in nested.ascend(self.tiers, sums[0], sums[1], sds, total)]
        pm.Potential(self.plan.names(margin.node, "response"), logp + sum(gains))


def pymc_models(plans: Sequence[Plan], joint: bool) -> pm.Model | dict[str, pm.Model]:
    """A model for each district by name, or one for all."""
    shared, models = Submodel(model=None), {}
    for plan in plans:
        district = plan.district
        typical = (
            typical_point(plan) if district.random or district.smooths or district.hidden else None
        )
        model = shared if joint else Submodel(model=None)
        with as_constants():
            models[plan.district.name] = Builder(
                model, hidden.in_form(plan, typical), typical
            ).build()
    return shared if joint else models
