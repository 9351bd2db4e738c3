"""What must hold for any text and any table."""

import builtins

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import headline, oracle_data

import bayes_psem as bp
from bayes_psem import limits
from bayes_psem.families import FAMILIES
from bayes_psem.spec import parse

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
D = oracle_data()
PIECES = """a b x y f 1 0 2.5 1e400 `a` ~ ~~ + - * / : ^ ** | || ( ) [ ] , = ; # ` ' . \\
log( I( C( s( nl( poly( offset( cbind( trials( weights( ar1( spatial( phylo( k= link=
gamma latent selection covariate clayton sigma"""
TERMS = """x; z; f; x:f; x*z; f/x; log(pos); I(-x^2); I((x - z)/2); poly(x, 2); C(w); s(z, k=4);
offset(log(n)); (1 | f); (0 + x | h/f); (x || f); (1 | i | h); 0; -1; `odd name`;
nl(p * x^q, p=-1, q=2); ar1(n | f:h); spatial(x, z); phylo(f)"""
OTHERS = [
    "a ~~ y",
    "a ~~ y: clayton(90)",
    "y[sigma] ~ x",
    "y: gamma(link=log)",
    "z: covariate",
    "x: latent",
]


@st.composite
def models(draw):
    lefts = draw(
        st.sampled_from([["y"], ["log(y + 9)", "a"], ["k | trials(n)", "y", "a | weights(w)"]])
    )
    terms = st.lists(st.sampled_from(TERMS.replace("\n", " ").split("; ")), min_size=1, max_size=3)
    lines = [f"{left} ~ {' + '.join(draw(terms))}" for left in lefts]
    return "\n".join([*lines, *draw(st.lists(st.sampled_from(OTHERS), max_size=2))])


@settings(max_examples=1500)
@given(
    st.text()
    | st.lists(st.sampled_from(PIECES.split()), max_size=14).map(lambda x: "y ~ " + " ".join(x))
)
def test_any_text_gives_a_model_or_a_spec_error(text):
    try:
        graph = bp.Graph(text)
    except bp.SpecError as error:
        assert str(error)
    else:
        assert parse(graph.text) == graph.causal.spec


@settings(max_examples=400)
@given(models())
def test_printing_and_parsing_gives_the_same_model(text):
    try:
        spec = parse(text)
    except bp.SpecError:
        reject()
    assert parse(str(spec)) == spec


@settings(max_examples=150)
@given(models())
def test_any_model_gives_a_summary_or_an_error(text):
    try:
        summary = bp.Model(text, D[:40].assign(**{"odd name": D.b})).fit().summary()
    except bp.PsemError as error:
        summary = f"Verdict: {error}"
    assert summary.startswith("Verdict")


CELLS = st.sampled_from(
    [0, 1, 2, 7, 0.5, 0.25, -1, 1e9, 1e-9, 1e300, np.nan, np.inf, "u", None, True]
)
COLUMNS = st.one_of(
    st.lists(kind, min_size=8, max_size=8)
    for kind in (
        CELLS,
        st.integers(0, 3),
        st.integers(0, 1),
        st.floats(0.01, 0.99),
        st.floats(-1e3, 1e3),
        st.sampled_from("uvw"),
    )
)


@settings(max_examples=150)
@example({"x": [1, 1, 0], "m": [1, 1, 0], "y": [0, 0, 1]}, 3, "bernoulli", "y ~ m + (1 | x)", "map")
@given(
    st.fixed_dictionaries(dict.fromkeys("xmy", COLUMNS)),
    st.integers(0, 12),
    st.sampled_from([name for name, family in FAMILIES.items() if not family.has_trials]),
    st.sampled_from(
        [
            "m ~ x; y ~ m",
            "m ~ 1; y ~ x; y ~~ m",
            "y ~ m + (1 | x)",
            "y ~ nl(a * x^b)",
            "y ~ s(x, k=3)",
            "y ~ ar1(x)",
        ]
    ),
    st.sampled_from(["ml", "map"]),
)
def test_any_small_table_gives_a_fit_or_an_error(columns, rows, family, text, method):
    try:
        fit = bp.Model(f"{text}; y: {family}", pd.DataFrame(columns)[:rows]).fit(method)
    except bp.PsemError as error:
        assert str(error)
    else:
        assert np.isfinite(fit.loglik) and fit.summary() and fit.to_dict()


LINES = [
    "a ~ x + f",
    "pos ~ z + a",
    "count ~ a + x",
    "pos: gamma",
    "count: poisson",
    "pos ~~ count",
]
NAMES = st.text(
    st.characters(exclude_categories=["C", "Z", "M"], max_codepoint=0x2FF), min_size=1, max_size=5
)


@settings(max_examples=20)
@given(
    st.permutations(LINES),
    st.lists(NAMES.filter("1".__ne__), min_size=6, max_size=6, unique=True),
    st.integers(-6, 6),
    st.integers(0, 99),
)
def test_order_names_and_units_change_nothing(lines, names, power, seed):
    renamed = dict(zip(["a", "x", "f", "z", "pos", "count"], names, strict=True))
    words = [
        "`" + renamed[w].replace("`", "``") + "`" if w in renamed else w
        for w in " ; ".join(lines).replace(":", " :").split()
    ]
    frame = D.assign(x=(D.x + 3) * 10.0**power)[list(renamed)[::-1]].sample(
        frac=1, random_state=seed
    )
    assert_allclose(
        headline(" ".join(words), frame.rename(columns=renamed)),
        headline("; ".join(LINES), D),
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    "term",
    [
        "__import__('os')",
        "open('secret')",
        "x.__class__",
        "eval(x)",
        "I(x.sum())",
        "nl(p * exec(x))",
        "x[0]",
        "I(lambda: 0)",
        "`__import__('os')`",
        "{x}",
        "np.log(x)",
    ],
)
def test_model_text_runs_nothing(term, monkeypatch):
    bp.Model("y ~ x", D)
    for name in ("eval", "exec", "open"):
        monkeypatch.setattr(builtins, name, None)
    try:
        bp.Model(f"y ~ {term}", D)
    except bp.PsemError as error:
        found = str(error)
    monkeypatch.undo()
    assert found.startswith("line 1")


@pytest.mark.parametrize(
    "text",
    [
        "y ~ x #" + "." * limits.TEXT_LENGTH,
        "y ~ " + "log(" * 500 + "x" + ")" * 500,
        "y ~ I(" + "x + " * 5000 + "x)",
        "y ~ " + " + ".join(f"v{i}" for i in range(limits.VARIABLES)),
        "y ~ " + " * ".join(f"v{i}" for i in range(30)),
        "y ~ (" + " + ".join(f"v{i}" for i in range(40)) + ")^9",
        "y ~ poly(x, 99)",
        "y ~ s(x, k=1000)",
        "y ~ many",
        "y ~ some:other",
        "many ~ x; many: ordinal",
    ],
    ids=range(11),
)
def test_limits_are_stated(text):
    index = np.arange(4000)
    frame = pd.DataFrame({"y": np.sin(index), "x": index, "many": pd.Categorical(index // 2)})
    frame["some"], frame["other"] = pd.Categorical(index % 60), pd.Categorical(index % 59)
    with pytest.raises(bp.PsemError, match="limit|may chain|from \\d+ to"):
        bp.Model(text, frame)


def test_a_request_past_the_memory_limit_is_refused():
    with pytest.raises(bp.DataError, match=r"would need about [\d,]+ GB"):
        bp.Model("y ~ x", D).prior_predictive(10**10)
