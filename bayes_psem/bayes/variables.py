"""A submodel's free variables, with transformations that give NUTS a simple geometry."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform

from bayes_psem.bayes.plan import Block
from bayes_psem.bayes.symbolic import held
from bayes_psem.compiler.district import Margin
from bayes_psem.data.arithmetic import evaluate
from bayes_psem.families.links import LINKS, Link, Linked
from bayes_psem.numerics import Array


class Scaled(Transform):
    """Sample a coefficient in fifths of its prior's scale, whatever the units of the data.

    The distribution's last two parameters must be its location and scale.
    """

    name = "scaled"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - inputs[-2]) / (0.2 * inputs[-1])

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + 0.2 * inputs[-1] * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(0.2 * inputs[-1]) + pt.zeros_like(value)


class Informed(Transform):
    """Sample normal effects in units of their approximate posterior given their variance.

    The data are taken to say of each level what a normal likelihood with precision `information`
    and slope `pull` at zero would. With no information this is the non-centred form, with much it
    is the centred one, and each level moves between the two as the variance changes.
    """

    name = "informed"
    ndim_supp = 0

    def __init__(self, information: Array, pull: Array) -> None:
        # Constants, because PyMC lets no new input into the graph through a transformation.
        self.information, self.pull = pt.as_tensor(information), pt.as_tensor(pull)

    def _moments(self, mu: Any, sigma: Any) -> tuple[Any, Any]:
        shrink = 1 / (1 + sigma**2 * self.information)
        return (mu + sigma**2 * self.pull) * shrink, sigma * pt.sqrt(shrink)

    def forward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(*inputs[-2:])
        return (value - mean) / sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(*inputs[-2:])
        return mean + sd * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._moments(*inputs[-2:])[1])


class Located(Transform):
    """Sample missing values on a link's scale, in units of the observed ones' spread."""

    name = "located"
    ndim_supp = 0

    def __init__(self, link: Link, seen: Array) -> None:
        self.link, values = link, link.apply(seen)
        self.centre, self.scale = pt.as_tensor([values.mean()]), pt.as_tensor([values.std()])

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (self.link.apply(value) - self.centre) / self.scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.link.inverse(self.centre + self.scale * value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        eta = Linked(self.link, self.centre + self.scale * value)
        ends = (self.link.lower == 0, "log"), (self.link.upper == 1, "log_rest")
        return sum((getattr(eta, name) for has, name in ends if has), pt.zeros_like(value))


def gap_variable(name: str, dims: str, margin: Margin, seen: Array) -> Any:
    """A response's missing values. Their density comes from the equations that they are in."""
    with np.errstate(all="ignore"):
        probes = evaluate(margin.response, {margin.node: np.array([-1e-3, 1.001])})
        below, above = margin.family.supports(probes, None) & np.isfinite(probes)
    free = below or seen.min() <= 0
    link = LINKS["identity" if free else "log" if above or seen.max() >= 1 else "logit"]
    return pm.Flat(name, dims=dims, default_transform=Located(link, seen))


def _lkj_logp(value: Any, eta: Any) -> Any:
    constant = pt.gammaln(eta + 0.5) - pt.gammaln(eta) - 0.5 * np.log(np.pi)
    return pt.switch(pt.abs(value) < 1, constant + (eta - 1) * pt.log1p(-(value**2)), -np.inf)


def _lkj_random(eta: Array, rng: Any = None, size: Any = None) -> Array:
    return 2 * rng.beta(eta, eta, size) - 1


def prior_variable(block: Block) -> Any:
    """A block's variable, in the current model."""
    dims, kind = block.coordinate[0] if block.coordinate else None, block.priors[0].name

    def gather(values: list[float]) -> Any:
        return held(values if dims else values[0])

    arguments = {
        key: gather([prior.arguments[key] for prior in block.priors])
        for key, value in block.priors[0].arguments.items()
        if np.isfinite(value)
    }
    if kind == "LKJ":
        return pm.CustomDist(
            block.name, arguments["eta"], logp=_lkj_logp, random=_lkj_random, class_name="LKJ",
            default_transform=Interval(-1.0, 1.0), dims=dims,
        )  # fmt: skip
    if np.isinf(block.priors[0].support).all():
        arguments["default_transform"] = Scaled()
    return getattr(pm, kind)(block.name, **arguments, dims=dims)


def transformed(sd: Any, partial: Any, matrix: Array) -> list[Any]:
    """The standard deviations, then the partial correlations, of `matrix @ effects`.

    This is `numerics.polar` for PyTensor: the rows of the new root are made orthogonal in turn.
    """
    size, rows = len(matrix), []
    for i in range(size):
        left, row = sd[i], list[Any]()
        for j in range(i):
            r = partial[i * (i - 1) // 2 + j]
            left, row = left * pt.sqrt(1 - r**2), [*row, left * r]
        rows.append(pt.stack([*row, left, *[0.0 * left] * (size - i - 1)]))
    root = pt.dot(held(matrix), pt.stack(rows))
    sds, partials, axes = [], [], list[Any]()
    for i in range(size):
        rest = root[i]
        sds.append(pt.sqrt(pt.sum(rest**2)))
        for axis in axes:
            partials.append(pt.dot(rest, axis) / pt.sqrt(pt.sum(rest**2)))
            rest = rest - pt.dot(rest, axis) * axis
        axes.append(rest / pt.sqrt(pt.sum(rest**2)))
    return [*sds, *partials]
