"""The routes for many correlated rows, each against a plain matrix of every pair."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, spatial, stats

import bayes_psem as bp
from bayes_psem import limits
from bayes_psem.likelihood.marginal.correlated import CorrelatedLikelihood, CorrelatedProfile
from bayes_psem.likelihood.marginal.expanded import ExpandedProfile, third_derivatives
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.starts import find_start
from bayes_psem.structures import arma, autoregressive, determinants, places
from bayes_psem.structures import spatial as kernels
from bayes_psem.structures.expansion import Expansion
from bayes_psem.structures.nearest import Nearest, _earlier_neighbours


def mapped(count, nugget=0.3, seed=0):
    rng = np.random.default_rng(seed)
    places, x = rng.uniform(0, 50, (count, 2)), rng.normal(size=count)
    kernel = (1 - nugget) * np.exp(-spatial.distance.cdist(places, places) / 8)
    m, y = (np.linalg.cholesky(kernel + nugget * np.eye(count)) @ rng.normal(size=(count, 2))).T
    return pd.DataFrame(
        {"e": places[:, 0], "n": places[:, 1], "x": x, "m": 100 + x + m, "y": 0.5 * m + y}
    ).assign(
        site=np.minimum(np.arange(count) // 12, 4),
        year=np.sort(rng.choice(2 * count, count, replace=False)),
        w=rng.uniform(1, 3, count),
    )


D = mapped(110).assign(half=lambda d: d.site % 2, seen=lambda d: np.round(np.exp(d.y / 2)))


def district(text, data=D, **options):
    return bp.Model(text, data, **options)._prepared.districts[0]


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("y ~ x + spatial(e, n)", {}),
        ("y ~ x + spatial(e, n | site, kernel=spherical)", {"group": "half"}),
        ("y | precision(w) ~ x + (1 | site) + spatial(e, n, kernel=matern)", {}),
        ("y ~ x + spatial(e, n, distance=great_circle); y[sigma] ~ x", {}),
        ("y ~ x + (1 | site) + spatial(e, n, nearest=10)", {}),
        ("y ~ x + spatial(e, n | site, nearest=15)", {"group": "half"}),
        ("y ~ x + arma(year | site, p=2, q=1)", {}),
        ("y ~ x + ar1(year | site)", {}),
    ],
)
def test_gradients_are_the_slopes_of_the_likelihood(text, options, restricted):
    start = find_start(own := district(text, **options))
    at = Coordinates(own, start.theta, start.units)
    objective = CorrelatedProfile(at, restricted) if restricted else CorrelatedLikelihood(at)
    x = np.random.default_rng(1).normal(0, 0.1, len(objective.variance) if restricted else at.size)
    slopes = [(objective(x + h)[0] - objective(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(x))]
    assert_allclose(objective(x)[1], slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
@pytest.mark.parametrize("nugget", [0.3, 0.01, 1.0])
@pytest.mark.parametrize("kernel", ["exponential", "rational"])
def test_an_expansion_finds_the_same_fit(monkeypatch, kernel, nugget):
    text, data = f"m | precision(w) ~ x + spatial(e, n, kernel={kernel})", mapped(200, nugget, 3)

    def fits():
        return [bp.Model(text, data).fit(method) for method in ("ml", "reml")]

    plain = fits()
    monkeypatch.setattr(kernels, "_COARSE_FROM", 100)
    for found, right in zip(fits(), plain, strict=True):
        assert found.loglik == pytest.approx(right.loglik, abs=1e-5)
        ours, theirs = (fit.parameters()[right.parameters().se < 100] for fit in (found, right))
        assert_allclose((ours.estimate - theirs.estimate) / theirs.se, 0, atol=2e-3)
        assert_allclose(ours.se, theirs.se, rtol=1e-2)


@pytest.mark.parametrize("kernel", [name for name in places._KERNELS if name != "spherical"])
def test_a_kernels_derivatives_are_its_slopes(kernel):
    apart = np.linspace(0, 9, 40)
    behind, here, ahead = (
        places.correlation(kernel, apart, 1.0, [2 * np.exp(h), 0.3]) for h in (-1e-4, 0, 1e-4)
    )
    first, second = places.in_log_range(kernel, [2, 0.3], apart)
    assert_allclose(first, (ahead - behind) / 2e-4, atol=1e-7)
    assert_allclose(second, (ahead + behind - 2 * here) / 1e-8, atol=1e-6)


def test_an_anchor_gives_the_determinants_slopes_nearby_and_no_farther(monkeypatch):
    monkeypatch.setattr(kernels, "_COARSE_FROM", 100)
    own = district("y ~ spatial(e, n)", data := mapped(300, seed=5)).correlation
    apart = spatial.distance.cdist(*[data[["e", "n"]]] * 2)

    def whole(reach, nugget):
        matrix = (1 - nugget) * np.exp(-apart / reach) + nugget * np.eye(300)
        return -np.linalg.slogdet(matrix)[1] / 2

    for centre, anchors in [
        ((8.0, 0.3), 1),
        ((8.8, 0.28), 1),
        ((30.0, 0.05), 2),
        ((400.0, 0.02), 3),
        ((720.0, 0.011), 3),
    ]:
        found = own.expansion([np.array([x]) for x in centre], data[["y"]].to_numpy())._log_det
        right = determinants.by_differences(np.vectorize(whole), centre, centre[1])
        assert len(own._store["anchors"]) == anchors
        assert found.value == pytest.approx(right.value, abs=1e-9)
        assert_allclose(found.slopes, right.slopes, rtol=1e-4)
        assert_allclose(found.bends, right.bends, rtol=5e-3)


@pytest.mark.parametrize("kernel", ["exponential", "gaussian", "spherical"])
def test_one_reduction_serves_every_nugget(kernel):
    data = mapped(170).iloc[[*range(170), 3]]
    own = district(f"y ~ spatial(e, n, kernel={kernel})", data).correlation
    apart, columns = spatial.distance.cdist(*[data[["e", "n"]]] * 2), data[["x", "m"]].to_numpy()
    for products in (own.products(columns), own.products(columns, on_grid=True)):
        for reach, nugget in [(8.0, 0.3), (30.0, 1e-4), (8.0, 1.0)]:
            matrix = places.correlation(kernel, apart, 1.0, [reach, nugget]) + nugget * np.eye(171)
            log_det, gram = products([np.array([reach]), np.array([nugget])])
            assert log_det == pytest.approx(-np.linalg.slogdet(matrix)[1] / 2, abs=1e-7)
            assert_allclose(gram, columns.T @ np.linalg.solve(matrix, columns), rtol=1e-7)


def test_third_derivatives_are_symmetric_and_give_back_the_hessians_change():
    rng = np.random.default_rng(0)
    step, change = rng.normal(size=3), np.cov(rng.normal(size=(3, 5)))
    third = third_derivatives(step, change)
    assert_allclose(third @ step, change)
    for axes in ((1, 0, 2), (0, 2, 1)):
        assert_allclose(third.transpose(axes), third)


def test_reml_goes_on_from_the_last_expansion_of_ml(monkeypatch):
    taken, expand, turned = [], ExpandedProfile._expand, Expansion.turned

    def watched(profile, variances, found=None):
        taken.append(found is not None)
        expand(profile, variances, found)

    monkeypatch.setattr(ExpandedProfile, "_expand", watched)
    tables = []
    for seen in (turned, lambda *_: None):
        monkeypatch.setattr(Expansion, "turned", seen)
        tables.append(bp.Model("y ~ x + spatial(e, n)", mapped(520)).fit().coefs())
        assert sum(taken) == 1
    assert_allclose(*(own["df_adjusted"] for own in tables), rtol=0.01)


def test_exact_gradients_finish_a_search_whose_shortcuts_stall(monkeypatch):
    text, evaluate = "y ~ x + spatial(e, n)", ExpandedProfile._evaluate
    sound = bp.Model(text, mapped(520)).fit()

    def misled(profile, variances):
        value, gradient = evaluate(profile, variances)
        return value, gradient + 2.0 * bool(profile._expansion)

    monkeypatch.setattr(ExpandedProfile, "_evaluate", misled)
    found = bp.Model(text, mapped(520)).fit()
    assert found.loglik == pytest.approx(sound.loglik, abs=1e-4)
    assert_allclose(found.coefs().se, sound.coefs().se, rtol=5e-3)


def test_an_expansion_turns_with_its_columns():
    data, centre = mapped(520), [np.array([8.0]), np.array([0.3])]
    own, columns = district("y ~ spatial(e, n)", data).correlation, data[["x", "y"]].to_numpy()
    first, mixed = own.expansion(centre, columns), columns @ [[-2.0, 0.5], [0.0, 30.0]]
    nearby = [np.array([8.2]), np.array([0.29])]
    assert_allclose(first.turned(mixed)(nearby)[1], own.expansion(centre, mixed)(nearby)[1])
    assert first.turned(data[["x", "m"]].to_numpy()) is None


def test_a_guide_with_fewer_neighbours_leads_to_the_same_peak(monkeypatch):
    model = bp.Model("y ~ x + spatial(e, n, nearest=15)", mapped(520))
    assert model._prepared.districts[0].coarse.correlation.count == 5
    guided = model.fit()
    monkeypatch.setattr(Nearest, "coarse", lambda self: None)
    alone = model.update().fit()
    assert guided.loglik == pytest.approx(alone.loglik, abs=1e-6)
    assert_allclose(guided.parameters().se, alone.parameters().se, rtol=1e-3)


def test_each_point_gets_its_nearest_earlier_neighbours():
    rng = np.random.default_rng(0)
    blocks = rng.choice(3, 300, p=[0.02, 0.08, 0.9])
    space = np.column_stack([rng.uniform(size=(300, 2)), 9 * blocks])
    for i, found in enumerate(_earlier_neighbours(space, blocks, 10)):
        order = np.argsort(np.linalg.norm(space[:i] - space[i], axis=1))
        assert [k for k in found if k != i] == [k for k in order if blocks[k] == blocks[i]][:10]


@pytest.mark.parametrize("rest", ["", ", distance=great_circle", " | site, kernel=gaussian"])
@pytest.mark.parametrize("response", ["y ~ x", "seen: poisson; seen ~ x"])
@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
def test_with_every_point_as_a_neighbour_the_likelihood_is_exact(response, rest):
    exact, near = (
        bp.Model(f"{response} + spatial(e, n{rest}{more})", D[:50]).fit()
        for more in ("", ", nearest=50")
    )
    assert near.loglik == pytest.approx(exact.loglik, abs=1e-5)
    assert_allclose(near.coefs().se, exact.coefs().se, rtol=1e-3)


def test_nearest_neighbours_are_labelled_close_and_blind_to_the_order_of_rows(tmp_path):
    text, data = "m ~ x + spatial(e, n{0}); y ~ x + spatial(e, n{0})", mapped(300)
    exact = bp.Model(text.format(""), data).fit()
    near, shuffled = (
        bp.Model(text.format(", nearest=30"), own).fit() for own in (data, data[::-1])
    )
    assert near.loglik == pytest.approx(shuffled.loglik, abs=1e-7)
    apart = (near.parameters().estimate - exact.parameters().estimate) / exact.parameters().se
    assert apart.abs().max() < 0.2 and 0 < abs(near.loglik - exact.loglik) < 1
    assert "approximate likelihood" in str(near.summary()) and not exact.notes
    with pytest.warns(bp.PsemWarning, match="arrows were added"):
        assert near.chi_square().df == 1
    near.save(tmp_path / "near.psem")
    assert bp.load(tmp_path / "near.psem").coefs().equals(near.coefs())


def test_too_many_points_are_offered_nearest_neighbours(monkeypatch):
    monkeypatch.setattr(limits, "DENSE", 100)
    with pytest.raises(bp.DataError, match=r"Write spatial\(e, n, kernel=matern, nearest=30\)"):
        bp.Model("y ~ spatial(e, n, kernel=matern)", D)
    assert len(bp.Model("y ~ spatial(e, n, nearest=30)", D).fit().simulate(random_seed=1)) == len(D)
    with pytest.raises(bp.SpecError, match="remove nearest="):
        bp.Model("y ~ spatial(e, n, nearest=30); m ~ x; m ~~ y", D)


def maps(structure, theta):
    """All that a structure can be asked, as arrays."""
    values, one = structure.values(theta), np.eye(len(structure.keys))
    whiten, log_det = structure.whitener(values)
    return [
        log_det,
        whiten(one),
        sparse.csr_array(whiten(sparse.csr_array(one[:, ::7]))).toarray(),
        structure.colour([value[None] for value in values], one),
        sparse.csr_array(structure.precision(values)).toarray(),
        *structure.pulls(values, one[:, :3]),
        structure.slopes(theta, one[:, :2] + 0.5),
    ]


@pytest.mark.parametrize("order", ["p=1, q=1", "p=3", "q=2", "p=2, q=3"])
@pytest.mark.parametrize("group", [None, "half"])
def test_kalmans_filter_is_the_root_of_the_whole_matrix(monkeypatch, order, group):
    def found(long):
        own = district(
            f"y ~ arma(year | site, {order})", D.sample(frac=1, random_state=0), group=group
        )
        theta = np.random.default_rng(0).normal(0, 0.7, len(own.parameters))
        monkeypatch.setitem(own.correlation._store, "long", long)
        return maps(own.correlation, theta)

    for ours, right in zip(found(True), found(False), strict=True):
        assert_allclose(ours, right, rtol=1e-6, atol=1e-6)


def test_a_long_series_has_no_limit_on_its_points(monkeypatch):
    monkeypatch.setattr(limits, "DENSE", arma._LONG)
    shocks = np.random.default_rng(0).normal(size=401)
    y, year = shocks[1:] + 0.6 * shocks[:-1], np.arange(400)
    fit = bp.Model("y ~ arma(year, q=1)", {"y": y, "year": year}).fit()
    mean, sigma, ma = fit.parameters().estimate
    near = ma / (1 + ma**2) * (abs(year - year[:, None]) == 1) + np.eye(400)
    assert fit.loglik == pytest.approx(
        stats.multivariate_normal.logpdf(y - mean, cov=sigma**2 * near)
    )
    with pytest.raises(bp.DataError, match="only to a Gaussian response"):
        bp.Model("y ~ arma(year, q=1); y: bernoulli", {"y": y > 0, "year": year}).fit()


@pytest.mark.parametrize("kind", ["error", "lag"])
def test_a_sparse_determinant_is_that_of_the_eigenvalues(monkeypatch, kind):
    near = spatial.KDTree(D[["e", "n"]]).query(D[["e", "n"]], 5)[1]
    links = pd.DataFrame({"from": np.repeat(near[:, 0], 4), "to": near[:, 1:].ravel()})
    model = bp.Model(f"y ~ x + sar(id, type={kind})", D.assign(id=D.index), neighbours=links)
    right = model.fit().parameters()
    monkeypatch.setattr(autoregressive, "_MANY", 10)
    assert_allclose(model.fit().parameters()[["estimate", "se"]], right[["estimate", "se"]], 1e-4)
