"""Model text, its graph and its design columns."""

import re

import numpy as np
import pytest
from support import claims_of, oracle_data

import bayes_psem as bp
from bayes_psem.spec import parse


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("y ~ a * b", "y ~ a + b + a:b"),
        ("y ~ a * b - a:b", "y ~ a + b"),
        ("y ~ a +  # more\r\n b\n", "y ~ `a` + b + a"),
        ("y ~ I(a^2) - 1", "y ~ 0 + I(a**2)"),
        ("a ~ x; b ~ x; a %~~% b", "a ~ x\nb ~ x\na ~~ b"),
    ],
)
def test_spellings(text, same):
    assert parse(text) == parse(same)


@pytest.mark.parametrize(
    ("line", "marked"),
    [
        ("y ~ x $ z", "$"),
        ("y ~ soil pH", "pH"),
        ("y ~ log(x", "("),
        ("y ~ `x", "`"),
        ("y ~ x + eval(z)", "eval(z)"),
        ("y ~ x**2", "x**2"),
        ("y ~ poly(x, 0)", "poly(x, 0)"),
        ("y ~ x + zz", "zz"),
        ("y ~~ y", "y ~~ y"),
        ("y | size(n) ~ x", "size(n)"),
    ],
)
def test_errors_point_at_the_place(line, marked):
    with pytest.raises(bp.PsemError) as caught:
        bp.Model(f"a ~ x\n{line}", oracle_data())
    shown, pointer = str(caught.value).splitlines()[:2]
    assert shown == f"line 2: {line}"
    assert shown[slice(*re.search(r"\^+", pointer).span())] == marked


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("y ~ y", "y"),
        ("a ~ b; b ~ a", "a.*b"),
        ("a ~ b; b ~ c; c ~ a", "a.*c"),
        ("y ~ x; y ~ z", r"y ~ x \+ z"),
        ("y ~ x; y ~~ x", "~~"),
        ("y ~ x; y: poison", "poisson"),
        ("y ~ x; y: gaussian(link=logit)", "no link"),
        ("", "(?i)no |empty"),
    ],
)
def test_refused_text(text, cause):
    with pytest.raises(bp.SpecError, match=cause):
        bp.Model(text, oracle_data())


@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
def test_mangled_text_gives_a_fit_or_our_own_error():
    rng, data, refused = np.random.default_rng(4), oracle_data(), 0
    words = "log ( pos ) ~ x * f + poly ( z , 2 ) ; k | trials ( n ) ~ I ( x ^ 2 ) ; k ~~ pos"
    for _ in range(400):
        tokens = words.split()
        tokens[rng.integers(len(tokens))] = rng.choice([*tokens, "", "-", ":", "0", "C", "h"])
        try:
            bp.Model(" ".join(tokens), data).fit().coefs()
        except bp.PsemError:
            refused += 1
    assert 200 < refused < 400


@pytest.mark.parametrize("term", ["x + I(x**2)", "poly(x, 2)", "log(x)", "x + offset(log(e))"])
def test_nodes_are_variables(term):
    assert claims_of(f"log(m) ~ {term}; y ~ m") == {("x", "y"): {"m"}}


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("a ~ x; y ~ a*b; z ~ y", 5),
        ("a ~ 1; h ~ d; r ~ d + h", 3),
        ("k | trials(n) ~ x; y ~ k", 1),
        ("m ~ x + c; y ~ m; c: covariate", 1),
        ("log(a) ~ x; b ~ x; b ~~ log(a)", 0),
    ],
)
def test_number_of_claims(text, count):
    assert len(claims_of(text)) == count


def test_districts():
    graph = bp.Graph("a ~ x; b ~ x; c ~ x; y ~ a; a ~~ b; c ~~ b")
    assert set(graph.districts) == {frozenset("abc"), frozenset("y")}


@pytest.mark.parametrize("seed", range(10))
def test_claims_are_zero_partial_correlations(seed):
    rng = np.random.default_rng(seed)
    paths = np.tril(rng.uniform(0.5, 1, (6, 6)) * (rng.random((6, 6)) < 0.35), -1)
    lines = [f"v{i} ~ 1" + "".join(f" + v{j}" for j in np.flatnonzero(paths[i])) for i in range(6)]
    root, claims = np.linalg.inv(np.eye(6) - paths), claims_of("\n".join(lines))
    assert len(claims) == 15 - np.count_nonzero(paths)
    for pair, given in claims.items():
        rows = root[[int(name[1]) for name in (*pair, *given)]]
        assert abs(np.linalg.inv(rows @ rows.T)[0, 1]) < 1e-9


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        ("f * x", ["1", "f[b]", "f[c]", "x", "f[b]:x", "f[c]:x"]),
        ("0 + h", ["h[u]", "h[v]"]),
        ("I(x^2) + log(`pos`)", ["1", "I(x**2)", "log(pos)"]),
    ],
)
def test_labels(terms, labels):
    coefs = bp.Model(f"y ~ {terms}", oracle_data()).fit().coefs()
    assert list(coefs.index) == [f"y ~ {label}" for label in labels]


@pytest.mark.parametrize("name", ["q", 1, None, [2]])
def test_separation_of_unknown_variables(name):
    with pytest.raises(bp.SpecError, match="No variable"):
        bp.Graph("m ~ x; y ~ m").m_separated("x", name)
