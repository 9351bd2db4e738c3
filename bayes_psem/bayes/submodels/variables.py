"""A submodel's free variables, with transformations that give NUTS a simple geometry.

An effect b ~ Normal(mu, sigma^2) is sampled as z in

    b = (mu + sigma^2 pull) shrink + sigma sqrt(shrink) z,  shrink = 1 / (1 + sigma^2 information),

which lies between the centred and non-centred forms of Papaspiliopoulos, Roberts & Skold (2007).
A correlation r has the LKJ density, in proportion to (1 - r^2)^(eta - 1) (Lewandowski, Kurowicka &
Joe 2009).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform

from bayes_psem.bayes.submodels.plan import Block
from bayes_psem.bayes.submodels.symbolic import held
from bayes_psem.bayes.tensors import Tensor
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.families.links import LINKS, Link, Linked
from bayes_psem.numerics import Array


class Scaled(Transform):
    """Sample a coefficient in fifths of its prior's scale, whatever the units of the data.

    The distribution's last two parameters must be its location and scale.
    """

    name = "scaled"
    ndim_supp = 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - inputs[-2]) / (0.2 * inputs[-1])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return inputs[-2] + 0.2 * inputs[-1] * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(0.2 * inputs[-1]) + pt.zeros_like(value)


class Informed(Transform):
    """Sample normal effects in units of their approximate posterior given their variance.

    The data are taken to say of each level what a normal likelihood with precision `information`
    and slope `pull` at zero would. With no information this is the non-centred form, with much it
    is the centred one, and each level moves between the two as the variance changes.

    Any such numbers leave the posterior as it is. If `resizable`, the levels may change in number,
    and further ones have no information.
    """

    name = "informed"
    ndim_supp = 0

    def __init__(self, information: Array, pull: Array, resizable: bool = False) -> None:
        self.information, self.pull, self.resizable = information, pull, resizable

    def _moments(self, value: Tensor, mu: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        # Constants, because PyMC lets no new input into the graph through a transformation.
        information, pull = (
            pt.as_tensor(np.append(x, 0.0))[pt.minimum(pt.arange(value.shape[-1]), len(x))]
            if self.resizable
            else pt.as_tensor(x)
            for x in (self.information, self.pull)
        )
        shrink = 1 / (1 + sigma**2 * information)
        return (mu + sigma**2 * pull) * shrink, sigma * pt.sqrt(shrink)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(value, *inputs[-2:])
        return (value - mean) / sd

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(value, *inputs[-2:])
        return mean + sd * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(self._moments(value, *inputs[-2:])[1])


class Narrowed(Interval):
    """Sample a bounded value's log odds in units of `stride`."""

    def __init__(self, lower: float, upper: float, stride: float) -> None:
        super().__init__(lower, upper)
        self.stride = np.float64(stride)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().forward(value, *inputs) / self.stride

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().backward(value * self.stride, *inputs)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().log_jac_det(value * self.stride, *inputs) + np.log(self.stride)


class Located(Transform):
    """Sample missing values on a link's scale, in units of the observed ones' spread."""

    name = "located"
    ndim_supp = 0

    def __init__(self, link: Link, seen: Array) -> None:
        self.link, values = link, link.apply(seen)
        self.centre, self.scale = pt.as_tensor([values.mean()]), pt.as_tensor([values.std()])

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (self.link.apply(value) - self.centre) / self.scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.link.inverse(self.centre + self.scale * value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        eta = Linked(self.link, self.centre + self.scale * value)
        ends = (self.link.lower == 0, "log"), (self.link.upper == 1, "log_rest")
        return sum((getattr(eta, name) for has, name in ends if has), pt.zeros_like(value))


def gap_variable(name: str, dims: str, margin: Margin, seen: Array, drawable: bool) -> Tensor:
    """A response's missing values. Their density comes from the equations that they are in.

    PyMC starts a flat variable at 0, which may be out of range, and draws from every variable to
    make a diagram. A `drawable` one starts at the median of the `seen` values, and draws from them.
    """
    with np.errstate(all="ignore"):
        probes = margin.response.apply(np.array([-1e-3, 1.001]))
        below, above = margin.family.supports(probes, None) & np.isfinite(probes)
    free = below or seen.min() <= 0
    link = LINKS["identity" if free else "log" if above or seen.max() >= 1 else "logit"]
    if not drawable:
        return pm.Flat(name, dims=dims, default_transform=Located(link, seen))
    return pm.CustomDist(
        name, logp=lambda value: pt.zeros_like(value), class_name="Flat", dims=dims,
        random=lambda rng=None, size=None: rng.choice(seen, size),
        support_point=lambda _, size: pt.full(size, np.median(seen)),
        default_transform=Located(link, seen),
    )  # fmt: skip


def _lkj_logp(value: Tensor, eta: Tensor) -> Tensor:
    constant = pt.gammaln(eta + 0.5) - pt.gammaln(eta) - 0.5 * np.log(np.pi)
    return pt.switch(pt.abs(value) < 1, constant + (eta - 1) * pt.log1p(-(value**2)), -np.inf)


def _lkj_random(eta: Array, rng: Any = None, size: Any = None) -> Array:
    return 2 * rng.beta(eta, eta, size) - 1


def prior_variable(block: Block, stride: float = 1.0) -> Tensor:
    """A block's variable, in the current model. `stride` is the unit of a bounded one's steps."""
    dims, kind = block.coordinate[0] if block.coordinate else None, block.priors[0].name

    def gather(values: list[float]) -> Tensor:
        return held(values if dims else values[0])

    arguments = {
        key: gather([prior.arguments[key] for prior in block.priors])
        for key, value in block.priors[0].arguments.items()
        if np.isfinite(value)
    }
    if stride != 1 and len(supports := {prior.support for prior in block.priors}) == 1:
        arguments["default_transform"] = Narrowed(*supports.pop(), stride)
    if kind == "LKJ":
        return pm.CustomDist(
            block.name, arguments["eta"], logp=_lkj_logp, random=_lkj_random, class_name="LKJ",
            default_transform=arguments.get("default_transform", Interval(-1.0, 1.0)), dims=dims,
        )  # fmt: skip
    if np.isinf(block.priors[0].support).all():
        arguments["default_transform"] = Scaled()
    return getattr(pm, kind)(block.name, **arguments, dims=dims)


def transformed(sd: Tensor, partial: Tensor, matrix: Array) -> list[Tensor]:
    """The standard deviations, then the partial correlations, of `matrix @ effects`.

    This is `numerics.polar` for PyTensor: the rows of the new root are made orthogonal in turn.
    """
    size, rows = len(matrix), []
    for i in range(size):
        left, row = sd[i], list[Tensor]()
        for j in range(i):
            r = partial[i * (i - 1) // 2 + j]
            left, row = left * pt.sqrt(1 - r**2), [*row, left * r]
        rows.append(pt.stack([*row, left, *[0.0 * left] * (size - i - 1)]))
    root = pt.dot(held(matrix), pt.stack(rows))
    sds, partials, axes = [], [], list[Tensor]()
    for i in range(size):
        rest = root[i]
        sds.append(pt.sqrt(pt.sum(rest**2)))
        for axis in axes:
            partials.append(pt.dot(rest, axis) / pt.sqrt(pt.sum(rest**2)))
            rest = rest - pt.dot(rest, axis) * axis
        axes.append(rest / pt.sqrt(pt.sum(rest**2)))
    return [*sds, *partials]
