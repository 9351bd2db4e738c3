"""The bootstrap and power against theory, and the runner on cores and on a Dask cluster."""

import json
import socket
import threading
import time
from functools import partial

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import stats
from support import EXAMPLES, oracle_data

import bayes_psem as bp
from bayes_psem import parallel
from bayes_psem.assess.resampling import Resampler
from bayes_psem.cli import main

QUIET = {"random_seed": 1, "progressbar": False, "workers": 1}
D = oracle_data()


@pytest.mark.slow
def test_bootstrap_p_values_are_the_exact_ones():
    model = bp.Model("a ~ x; c ~ a", D[:12])
    exact, test = model.msep().p, model.fit().chi_square(bootstrap=1500, **QUIET)
    assert test.p == pytest.approx(exact, abs=0.03) and test.p_asymptotic < exact - 0.03
    assert model.msep(bootstrap=500, **QUIET).p == pytest.approx(exact, abs=0.05)
    assert model.fit().chi_square().p_adjusted == pytest.approx(exact, abs=0.01)


def test_the_bootstrap_of_a_test_takes_every_kind_of_model():
    frame = oracle_data("mixed").assign(
        half=lambda d: d.site > "s07", times=lambda d: 1 + d.index % 2
    )
    text = "a | weights(times) ~ x + (1 | site); cbind(k, lost) | weights(times) ~ a"
    fit = bp.Model(
        text, frame.assign(lost=frame.n - frame.k), group="half", group_equal=["a ~ x"]
    ).fit()
    own = fit.model.update(group_equal=())
    for saturated in (None, own):
        assert fit.chi_square(saturated, 5, **QUIET).bootstrap == 5


@pytest.mark.parametrize("kind", ["rows", "parametric"])
def test_bootstrap_errors_match_theory(kind, tmp_path):
    fit = bp.Model("a ~ poly(x, 2); c ~ a", D).fit()
    again = fit.bootstrap(400, kind, **QUIET)
    assert_allclose(again.coefs()["se"], fit.coefs()["se"], rtol=0.2)
    assert again.coefs()["estimate"].equals(fit.coefs()["estimate"])
    assert_allclose(
        again.effects("x", "c")["total_se"], fit.effects("x", "c")["total_se"], rtol=0.2
    )
    again.save(tmp_path / "refits")
    assert bp.load(tmp_path / "refits").to_dict() == again.to_dict()


def test_clusters_give_the_error_of_a_mean_of_clusters():
    frame = oracle_data("mixed")
    means = frame.groupby("site")["a"].mean()
    for text in ("a ~ 1", "a ~ 1 + (1 | site/plot)"):
        found = bp.Model(text, frame).fit().bootstrap(150, by="site", **QUIET).coefs()["se"].item()
        assert found == pytest.approx(means.std(ddof=0) / np.sqrt(14), rel=0.15)
    with pytest.raises(bp.SpecError, match="would break the dependence"):
        bp.Model(text, frame).fit().bootstrap(10, "rows")


@pytest.mark.filterwarnings("ignore:.*IFM")
def test_ifm_gets_its_errors_from_the_bootstrap():
    model = bp.Model("a ~ x; b ~ z; a ~~ b", D)
    found = model.fit("ifm").bootstrap(150, "parametric", **QUIET).dependence().iloc[0]
    assert found["se"] == pytest.approx((1 - found["estimate"] ** 2) / np.sqrt(120), rel=0.15)


def test_ranking_and_failures():
    fit, worse = (bp.Model(f"c ~ {x}", D).fit() for x in "az")
    assert fit.bootstrap(30, others={"worse": worse}, **QUIET).ranking["this model"] > 0.9
    exact = bp.Model("c ~ a", D.assign(c=2 * D.a + (D.index < 1))).fit()
    with pytest.warns(bp.PsemWarning, match=r"of 40 replicates failed.*'c' is an exact function"):
        again = exact.bootstrap(40, **QUIET)
    assert again.failed + again.replicates == 40 and "failed" in again.summary()


@pytest.mark.slow
def test_power_is_that_of_the_t_test(tmp_path):
    models = {"true": "m ~ x; y ~ m + x", "short": "m ~ x; y ~ m"}
    values = {"m ~ x": 0.0, "y ~ m": 0.0, "y ~ x": 0.3}
    found = bp.power(models["true"], models, [30, 90], values=values, replicates=150, **QUIET)
    table = found.table.set_index(["model", "test", "n"])
    for n in (30, 90):
        expected = stats.nct.sf(stats.t.isf(0.025, n - 3), n - 3, 0.3 * np.sqrt(n - 3))
        row = table.loc["short", "m-sep", n]
        assert row["lower"] - 0.02 < expected < row["upper"] + 0.02
        assert row["rate"] == table.loc[("true", "y ~ x", n), "rate"]
    assert (
        table.loc[("true", "m ~ x", 90), "lower"] < 0.05
        and len(found.plot(tmp_path / "p.png").axes) == 3
    )
    with pytest.raises(bp.SpecError, match="must state 'y ~ x'"):
        bp.power("y ~ x", n=10)


def test_power_draws_whole_clusters():
    problem = bp.Model(
        "a ~ x + (1 | site/plot) + (1 | year)", oracle_data("mixed")
    )._prepared.problem
    drawn = Resampler(problem).clusters(problem.table.values["site"], np.random.default_rng(0), 900)
    table = drawn.of(problem).table
    assert (
        len(table) == 900 and 40 <= len(table.codes("site")) <= 44 and len(table.codes("year")) == 8
    )


def test_the_power_command(capsys):
    files = [str(EXAMPLES / f"meadow.{kind}") for kind in ("txt", "csv")]
    assert main(["power", *files, "--n", "60", "--replicates", "3", "--seed", "1", "--json"]) == 0
    assert {row["test"] for row in json.loads(capsys.readouterr().out)["rates"]} > {
        "m-sep",
        "chi-square",
    }


def test_cores_change_nothing():
    model = bp.Model("a ~ x; count ~ a; c ~ count; count: poisson", D)
    one, two = (
        model.fit(workers=k).bootstrap(20, **QUIET | {"workers": k}).coefs() for k in (1, 2)
    )
    assert one.equals(two) and model.msep(workers=2).claims.equals(model.msep().claims)


@pytest.mark.slow
def test_a_cluster_gives_the_local_result_even_when_it_loses_a_worker():
    fit = bp.Model("a ~ x; count ~ a; count: poisson", D).fit()
    run = partial(fit.bootstrap, 300, random_seed=1, progressbar=False)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        local, lost = run(workers=1).coefs(), []
        assert run(workers=cluster.scheduler_address).coefs().equals(local)

        def stop_one():
            while not (held := [w for w, keys in client.has_what().items() if len(keys) > 1]):
                time.sleep(0.01)
            nanny = next(n for n in cluster.workers.values() if n.worker_address == held[0])
            lost.append(sum(map(len, client.processing().values())))
            cluster.sync(nanny.close)

        while any(client.has_what().values()):
            time.sleep(0.01)
        stopper = threading.Thread(target=stop_one, daemon=True)
        stopper.start()
        found = run(workers=client).coefs()
        stopper.join(30)
        assert found.equals(local) and lost[0] > 0 and len(client.nthreads()) == 1


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(parallel, "_PATIENCE", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(bp.SpecError, match="Cannot reach a Dask scheduler at 'tcp://127"):
            bp.Model("a ~ x", D).fit().bootstrap(
                5, workers=f"tcp://127.0.0.1:{closed.getsockname()[1]}"
            )


def test_stated_models_scale_by_their_own_variables_and_redraw_their_causes():
    values = {"m ~ x": 0.5, "y ~ scale(m)": 0.1}
    weak = bp.power("m ~ x; y ~ scale(m)", n=50, values=values, replicates=40, **QUIET).table
    assert weak.set_index("test").loc["y ~ scale(m)", "rate"] < 0.3
    values, design = {"y ~ t[b]": 0.4, "y ~ z": 0.2}, {"t": list("ab") * 4}
    found = bp.power("y ~ t + z", n=200, values=values, data=design, replicates=100, **QUIET).table
    assert found.set_index("test").loc["y ~ z", "rate"] == pytest.approx(0.79, abs=0.12)


@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
def test_a_bootstrap_lifts_the_caution_on_two_stage_fits():
    fit = bp.Model("a ~ x; b ~ z; a ~~ b", oracle_data()).fit("ifm")
    assert any("too often" in note for note in fit.chi_square().notes)
    found = fit.chi_square(bootstrap=5, random_seed=0, workers=1, progressbar=False)
    assert found.bootstrap == 5 and not found.notes
