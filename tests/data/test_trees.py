"""Newick and Nexus text against ape, and unequal tip heights against nlme and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import oracle_answers, oracle_data

import bayes_psem as bp
from bayes_psem.assess.prediction.leave_groups import group_log_likelihood
from bayes_psem.bayes.pointwise import log_likelihood
from bayes_psem.compiler.build import on_rows
from bayes_psem.data.trees import read_tree
from bayes_psem.likelihood.estimate import estimate

ANSWERS, D = oracle_answers("trees"), oracle_data("trees")
TREE, GLS, N = ANSWERS["tree"], ANSWERS["fit"], len(D)
BROWNIAN = np.reshape(ANSWERS["covariance"], (N, N))
COUNTS = "count ~ x + phylo(species); count: poisson"


def covariance_of(source, tips):
    """With a mean height of 1."""
    tree = read_tree(source)
    scales = np.ones(len(tips)) if tree.scales(tips) is None else tree.scales(tips)
    return tree.correlation(tips) * np.outer(scales, scales)


def pagel(share, sd):
    shared = share * BROWNIAN + (1 - share) * np.diag(BROWNIAN.diagonal())
    return sd**2 * shared / BROWNIAN.diagonal().mean()


@pytest.fixture(scope="module")
def fit():
    return bp.Model("y ~ x + phylo(species)", D, tree=TREE).fit()


def normal_of(fit):
    """The mean and the covariance of y at a fit's estimates."""
    at = fit.parameters()["estimate"]
    return (at["y ~ 1"] + at["y ~ x"] * D.x).to_numpy(), pagel(at["y[lambda]"], at["y[sigma]"])


@pytest.mark.parametrize("case", ANSWERS["read"], ids=lambda case: case["text"])
def test_newick_is_read_as_ape_reads_it(case):
    expected = np.reshape(case["covariance"], (len(case["tips"]), -1))
    assert_allclose(
        covariance_of(case["text"], case["tips"]), expected / expected.diagonal().mean()
    )


@pytest.mark.parametrize(
    "text",
    [
        "[a [nested] comment; Newick's own (] (('O''Neil':1,b_c:2):3,'[d]':4)[last]; [after]",
        "\ufeff\n((O'Neil:+1.0,'b c':0.2e1):3,'[d]':4):-1;\n",
        "#nexus\nbegin data; matrix a AC{GT}(AC); end;\nbegin taxa; taxlabels 'O''Neil' b_c '[d]';"
        " end;\nbegin trees; tree * 'a (b)'=[&U]((1:1,b_c:2):3,3:4); end;",
        "#NEXUS Begin TREES; Translate x 'O''Neil', y b_c, z '[d]'; TREE t=((x:1,y:2):3,z:4); END;",
    ],
)
def test_every_spelling_of_one_tree(text, tmp_path):
    (path := tmp_path / "[1] tree, (old).txt").write_text(text, encoding="utf-8")
    expected = np.array([[4, 3, 0], [3, 5, 0], [0, 0, 4]]) * 3 / 13
    for source in (text, path):
        assert_allclose(covariance_of(source, ["O'Neil", "b c", "[d]"]), expected)


def test_a_file_whose_name_looks_like_a_tree_is_opened(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "(Smith, 2020).nwk").write_text("(a:1,b:1);")
    assert read_tree("(Smith, 2020).nwk").tips == ("a", "b")


def test_a_tree_may_be_of_any_depth():
    n = 5000
    text = "(" * n + "t0:1" + "".join(f",t{k}:{k}):1" for k in range(1, n + 1)) + ";"
    found = read_tree(text).correlation(["t0", "t1", "t2500", "t5000"])
    assert_allclose(found[0], [1, 1 - 1 / n, 0.5, 0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("((a:1,b:1):1,c:2)", "must end with ';'"),
        ("((a:1,b:1):1,c:2;", r"'\(' is never closed"),
        ("(a:1,b:1):1,c:2);", "outside the tree's parentheses"),
        ("(a:1,\nHomo sapiens:1);", "needs single quotes or underscores. See line 2, character 6"),
        ("(a:1,b:1 c:1);", "comma is missing"),
        ("(a:1,'b:1);", "quote is never closed"),
        ("[[&R] (a:1,b:1);", "never closed"),
        ("(a:1,b]:1);", r"'\]' has no"),
        ("(a:1,b:nan);", "followed by a branch's length"),
        ("(a:1,b:1_0);", "followed by a branch's length"),
        ("(a:1,b:1:2);", "':' is out of place"),
        ("(a:1,b:-1);", "at least 0"),
        ("(a:1,b:1e999);", "at least 0"),
        ("(a:1,b);", "needs a length"),
        ("(a_b:1,'a b':1);", "more than once"),
        ("(a:1,b:1);(a:1,b:2);", "holds 2 trees"),
        ("[only a comment];", "holds 0 trees"),
        ("#NEXUS begin trees; translate 1 a b, 2 c; tree t = (1:1,2:1); end;", "TRANSLATE"),
    ],
)
def test_bad_trees_are_named(text, words):
    with pytest.raises(bp.DataError, match=words):
        read_tree(text)


def test_any_scramble_of_a_tree_is_read_or_refused():
    rng, text, outcomes = np.random.default_rng(0), "[&R](('a b':1,c:2e0)x:3,d:4):5;", set()
    for _ in range(2000):
        at = rng.integers(len(text))
        changed = text[:at] + rng.choice([*"()[],:;' a1", ""]) + text[at + rng.integers(3) :]
        try:
            outcomes.add(type(read_tree(changed)).__name__)
        except bp.DataError:
            outcomes.add("refused")
    assert outcomes == {"Tree", "refused"}


def test_unequal_heights_give_nlmes_fit(fit):
    at = fit.parameters()["estimate"]
    assert fit.loglik == pytest.approx(GLS["loglik"], abs=1e-6)
    assert_allclose(fit.coefs()["estimate"], GLS["estimate"], atol=1e-4)
    assert_allclose(fit.coefs()["se"], GLS["se"], rtol=1e-3)
    assert_allclose(at[["y[lambda]", "y[sigma]"]], [GLS["lambda"], GLS["sigma"]], rtol=1e-3)
    for kind in ("pearson", "quantile"):
        assert_allclose(fit.residuals(kind)["y"], GLS["pearson"], atol=1e-3)


def test_claims_keep_the_heights():
    claims = bp.Model("x ~ z; y ~ x + phylo(species)", D, tree=TREE).msep().claims
    assert claims["statistic"].item() == pytest.approx(GLS["claim"], abs=1e-3)


def test_a_covariance_frame_in_any_unit_is_the_same_tree(fit):
    frame = pd.DataFrame(1e6 * BROWNIAN, D.species, D.species)
    other = bp.Model("y ~ x + phylo(species)", D[::-1], tree=frame).fit()
    assert_allclose(other.parameters()["estimate"], fit.parameters()["estimate"], rtol=1e-4)


def test_heights_that_differ_by_rounding_are_equal():
    tree = read_tree("((a:0.333333,b:0.333334):0.666667,(c:1,d:2):0);")
    assert tree.scales(["a", "b", "c"]) is None and tree.scales(["a", "d"]) is not None


def test_counts_have_laplaces_likelihood():
    fit = bp.Model(COUNTS, D, tree=TREE).fit()
    a, b, share, sd = fit.parameters()["estimate"]
    prior, y, effects = pagel(share, sd), D["count"].to_numpy(), np.zeros(N)
    for _ in range(100):
        mean = np.exp(a + b * D.x.to_numpy() + effects)
        curvature = np.linalg.inv(prior) + np.diag(mean)
        effects += np.linalg.solve(curvature, y - mean - np.linalg.solve(prior, effects)) / 2
    height = stats.poisson.logpmf(y, mean).sum() - effects @ np.linalg.solve(prior, effects) / 2
    expected = height - np.linalg.slogdet(curvature @ prior)[1] / 2
    assert fit.loglik == pytest.approx(expected, abs=1e-5)


def test_simulated_tips_have_their_own_variances(fit):
    mean, covariance = normal_of(fit)
    rows = np.arange(5, 25)
    drawn = np.array([fit.simulate(D.iloc[rows], random_seed=k)["y"] for k in range(300)])
    white = np.linalg.solve(
        np.linalg.cholesky(covariance[np.ix_(rows, rows)]), (drawn - mean[rows]).T
    )
    assert np.abs(np.cov(white) - np.eye(20)).max() < 0.3
    assert_allclose(drawn.std(axis=0), np.sqrt(covariance.diagonal()[rows]), rtol=0.15)


def test_means_and_held_out_rows_have_each_tips_variance(fit):
    mean, covariance = normal_of(fit)
    expected = stats.norm(mean, np.sqrt(covariance.diagonal())).logpdf(D.y).sum()
    assert fit.held_out(D)["log_density"].item() == pytest.approx(expected, abs=1.5)
    logged = bp.Model("log(w) ~ x + phylo(species)", D.assign(w=np.exp(D.y)), tree=TREE).fit()
    assert_allclose(logged.predict()["w"], np.exp(mean + covariance.diagonal() / 2), rtol=1e-3)
    counts = bp.Model(COUNTS, D, tree=TREE).fit()
    a, b, share, sd = counts.parameters()["estimate"]
    expected = np.exp(a + b * D.x + pagel(share, sd).diagonal() / 2)
    assert_allclose(counts.predict(groups="new")["count"], expected, rtol=0.02)
    typical = counts.predict(D[["x"]], groups="new")["count"]
    assert_allclose(typical, np.exp(a + b * D.x + sd**2 / 2), rtol=0.02)


def test_the_bootstraps_refits_keep_the_heights(fit):
    refit = estimate(on_rows(fit._fitted.optima[0].district, fit._fitted.problem))
    assert refit.loglik == pytest.approx(GLS["loglik"], abs=1e-6)


def test_rows_and_clades_are_left_out_with_their_heights(fit):
    (mean, covariance), rows, y = normal_of(fit), np.arange(N), D.y.to_numpy()

    def density(kept):
        return stats.multivariate_normal(mean[kept], covariance[np.ix_(kept, kept)]).logpdf(y[kept])

    (point,) = fit._fitted.points
    assert_allclose(
        next(log_likelihood(point))[0], [density(rows) - density(rows != i) for i in rows]
    )
    found = group_log_likelihood(point, rows < 7, np.random.default_rng(0))
    assert found.item() == pytest.approx(density(rows) - density(rows >= 7))


@pytest.mark.bayes
def test_pymc_has_the_heights(fit):
    import pymc as pm
    from bayes_support import at_values, check_compiled, pymc_loglik

    from bayes_psem.bayes.jit.interpret import compute

    values = at_values(fit.model._prepared.plans[0], fit._fitted.points[0].theta[0], [])
    submodel = fit.model.to_pymc()["y"]
    assert pymc_loglik(submodel, values) == pytest.approx(GLS["loglik"], abs=1e-6)
    assert check_compiled(submodel, values)

    counts = bp.Model(COUNTS, D, tree=TREE).fit()
    (point,), (plan,), submodel = (
        counts._fitted.points,
        counts.model._prepared.plans,
        counts.model.to_pymc()["count"],
    )
    values = at_values(plan, point.theta[0], [point.effects[0][0]])
    term = pm.logp(submodel[plan.effects[0][0]], point.effects[0].ravel(), warn_rvs=False)
    (found,) = compute([term], {v: np.asarray(values[v.name]) for v in submodel.free_RVs})
    order = np.argsort(D.species.to_numpy())
    prior = pagel(*counts.parameters()["estimate"][2:])[np.ix_(order, order)]
    assert found == pytest.approx(
        stats.multivariate_normal(cov=prior).logpdf(point.effects[0].ravel())
    )


@pytest.mark.bayes
def test_draws_are_kept_only_for_the_same_heights():
    from bayes_psem.bayes.samplers.reuse import _identity

    stretch = np.outer(*[2.0 ** (np.arange(N) % 2)] * 2)
    models = [
        bp.Model("y ~ x + phylo(species)", D, tree=pd.DataFrame(v, D.species, D.species))
        for v in (BROWNIAN, BROWNIAN, BROWNIAN * stretch)
    ]
    first, same, other = (_identity(m._prepared.problem, m._prepared.plans[0]) for m in models)
    assert first == same != other
