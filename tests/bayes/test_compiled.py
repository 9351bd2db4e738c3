"""The compiled density and gradient against PyTensor's own evaluation of the same graph."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from bayes_support import check_compiled
from support import oracle_data

import bayes_psem as bp
from bayes_psem.bayes.jit.machine import compiled
from bayes_psem.bayes.jit.program import SLOPES

pytestmark = pytest.mark.bayes
MATRIX = np.random.default_rng(0).normal(size=(3, 5))
CODES = np.array([0, 2, 2, 1, 0])
UNARY = [name for name, rule in SLOPES.items() if rule.__code__.co_argcount == 3]
GRAPHS = {
    **{
        name: lambda s, v, name=name: getattr(
            pt, name.replace("a", "arc", 1) if name[:2] in ("as", "at") else name
        )((-1 if name == "log1mexp" else 1) * pt.sigmoid(v * s + MATRIX[:, 0]))
        for name in UNARY
    },
    "powers": lambda s, v: pt.exp(v) ** s + v**2 / pt.exp(s) + np.arange(3) ** pt.exp(s),
    "products": lambda s, v: pt.dot(MATRIX, pt.sin(pt.dot(v, MATRIX))),
    "indexing": lambda s, v: pt.zeros(3)[CODES].inc(v[CODES] * MATRIX[0]) * v[1] + v[::-1],
    "axes": lambda s, v: (v[:, None] * MATRIX).max(axis=0) * (MATRIX.T * v + s).sum(axis=1),
    "joins": lambda s, v: pt.concatenate([v, pt.stack([s, s * s])]) * MATRIX[1],
    "unused branch": lambda s, v: pt.switch(v > 9, pt.sqrt(v - 9), pt.clip(v, -0.1, 0.1) * s),
    "a scalar spread": lambda s, v: pt.alloc(s, 4) + pt.zeros_like(v).sum(),
    "signs": lambda s, v: pt.sign(v) * v * s + pt.ceil(v + 0.5) * s,
}


@pytest.mark.parametrize("name", GRAPHS)
def test_operation(name):
    with pm.Model(coords={"k": range(3)}) as model:
        s, v = pm.Normal("s"), pm.Normal("v", dims="k")
        pm.Potential("extra", pt.sum((GRAPHS[name](s, v) + 0.3) ** 2))
    assert check_compiled(model, {})


def test_districts_of_a_kind_share_their_code():
    options = {"draws": 400, "random_seed": 1, "progressbar": False}
    bp.Model("a ~ x; count ~ z; count: poisson", oracle_data()).sample(**options)
    before = compiled.cache_info().misses
    bp.Model("pos ~ x * z + a; over ~ a + x; over: poisson", oracle_data()[:50]).sample(**options)
    assert compiled.cache_info().misses == before
