"""Faults planted in the compiler are caught, and PyMC's sampler then gives the right posterior."""

import ctypes

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from bayes_support import sample
from numpy.testing import assert_allclose
from scipy import stats
from support import oracle_data
from test_features import ROWS, build

import bayes_psem as bp
from bayes_psem import limits
from bayes_psem.bayes import density
from bayes_psem.bayes.jit import lowering, program
from bayes_psem.bayes.samplers import jobs, nuts, self_check
from bayes_psem.bayes.samplers.settings import Settings

pytestmark = [
    pytest.mark.bayes,
    pytest.mark.filterwarnings("ignore:.*(effective draws|chains disagree)"),
]
SHORT = {"draws": 30, "tune": 30, "chains": 1}


@pytest.fixture(autouse=True)
def uncompiled():
    """PyTensor's Python mode, which is slow to run and takes no time to compile."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def fallbacks(model):
    """Why each district would go to PyMC's sampler, as far as is known before sampling."""
    settings = Settings.checked(100, 100, 1, 1, {})
    return [jobs.Job(plan, settings)._fallback for plan in model._prepared.plans]


def plant(monkeypatch, square):
    """Compile each square of a as `square(apply, a)`."""
    real = program.Program._simplified

    def wrong(self, op, args):
        if op == "pow" and args[1].op == "number" and args[1].payload == 2:
            return square(self.apply, args[0])
        return real(self, op, args)

    monkeypatch.setattr(program.Program, "_simplified", wrong)


def cubes(f, a):
    return f("mul", f("abs", a), f("mul", a, a))


@pytest.mark.slow
def test_a_miscompilation_is_caught_and_the_fallback_is_right(monkeypatch, tmp_path):
    y = oracle_data()["a"][:15].to_numpy()
    priors = {"a ~ 1": bp.Prior("Normal", sigma=2), "a[sigma]": bp.Prior("HalfNormal", sigma=3)}
    plant(monkeypatch, cubes)
    with pytest.warns(bp.PsemWarning, match="log density is off.*PyMC's own sampler took over"):
        posterior = sample(bp.Model("a ~ 1", {"a": y}, priors=priors), tune=300, chains=2, cores=1)
    mu, sigma = np.meshgrid(np.linspace(-4, 4, 401), np.linspace(0.05, 6, 400))
    grid = stats.norm.pdf(y[:, None, None], mu, sigma).prod(axis=0)
    grid *= stats.norm.pdf(mu, 0, 2) * stats.norm.pdf(sigma, 0, 3)
    for label, x in (("a ~ 1", mu), ("a[sigma]", sigma)):
        found, mean = posterior.parameters().loc[label], np.average(x, weights=grid)
        sd = np.sqrt(np.average((x - mean) ** 2, weights=grid))
        assert_allclose(found[["estimate", "sd"]].astype(float), [mean, sd], atol=0.1 * sd)
    row = posterior.diagnostics().loc["a"]
    assert "is off by" in row["fallback"] and "took over" in row["note"]
    assert "took over" in " ".join(str(posterior.summary()).split())
    posterior.save(tmp_path / "a.psem")
    assert bp.load(tmp_path / "a.psem").diagnostics().equals(posterior.diagnostics())


def test_an_error_of_a_thousandth_in_each_square_is_caught(monkeypatch):
    plant(monkeypatch, lambda f, a: f("mul", 1.001, f("mul", a, a)))
    assert "is off by" in fallbacks(bp.Model("a ~ x", oracle_data()))[0]


def test_a_density_that_is_wrong_only_in_the_tails_is_caught(monkeypatch):
    plant(monkeypatch, lambda f, a: f("where", f("gt", f("abs", a), 5), np.inf, f("mul", a, a)))
    (why,) = fallbacks(bp.Model("a ~ x", oracle_data()))
    assert "-inf" in why and "25 standard deviations" in why


@pytest.mark.parametrize("text", ["count ~ x; count: poisson", "a ~ x + (1 + x | site)"])
def test_a_wrong_gradient_is_caught(monkeypatch, text):
    monkeypatch.setitem(program.SLOPES, "exp", lambda f, y, x: (f("mul", 1.2, y),))
    assert "gradient" in fallbacks(bp.Model(text, oracle_data("mixed")))[0]


def test_wrong_parameters_under_a_right_density_are_caught(monkeypatch):
    def shifted(own, *arguments):
        first, *rest = lowering.lower(own, *arguments)
        return [own.apply("add", first, 0.01), *rest]

    monkeypatch.setattr(density, "lower", shifted)
    assert "wrong parameters" in fallbacks(bp.Model("a ~ x", oracle_data()))[0]


def test_the_draws_are_checked_too(monkeypatch):
    plant(monkeypatch, cubes)
    monkeypatch.setattr(self_check.SelfCheck, "before", lambda *_: None)
    with pytest.warns(bp.PsemWarning, match="log density of its draws is off"):
        posterior = sample(bp.Model("a ~ x", oracle_data()), **SHORT)
    assert posterior.diagnostics()["fallback"].all()
    assert "may be wrong" not in posterior.diagnostics().loc["a", "problem"]


def test_draws_that_pymc_gets_wrong_too_are_not_ok(monkeypatch):
    real = self_check.log_posterior
    monkeypatch.setattr(self_check, "log_posterior", lambda *given: 2 * real(*given))
    with pytest.warns(bp.PsemWarning) as seen:
        row = sample(bp.Model("a ~ x", oracle_data()), **SHORT).diagnostics().loc["a"]
    assert not row["ok"] and "may be wrong" in row["problem"]
    assert any("may be wrong" in str(warning.message) for warning in seen)


def fail(error):
    def failing(*_, **__):
        raise error

    return failing


@pytest.mark.parametrize(
    ("owner", "name", "value", "why"),
    [
        (density, "compiled", fail(RuntimeError("bad IR")), "RuntimeError: bad IR"),
        (lowering, "_DIRECT", lowering._DIRECT - {"exp"}, "Exp has no compiled form"),
        (limits, "reserve", fail(MemoryError()), "MemoryError"),
        (nuts.Run, "result", fail(RuntimeError("a chain failed")), "a chain failed"),
        (
            density,
            "compiled",
            lambda text, real=density.compiled: real(text.replace("@log1p", "@absent")),
            "'absent' is missing",
        ),
    ],
)
def test_any_failure_falls_back(monkeypatch, owner, name, value, why):
    monkeypatch.setattr(owner, name, value)
    with pytest.warns(bp.PsemWarning, match="took over.*does not use 'mindepth'"):
        posterior = sample(bp.Model("a ~ x", oracle_data()), **SHORT, maxdepth=4, mindepth=1)
    assert why in posterior.diagnostics().loc["a", "fallback"]
    assert posterior.idata.sample_stats["district_tree_depth"].max() <= 4


def test_both_causes_are_named_if_the_fallback_fails(monkeypatch):
    monkeypatch.setattr(density, "compiled", fail(RuntimeError("bad IR")))
    monkeypatch.setattr(pm, "sample", fail(OSError("no compiler")))
    with pytest.raises(bp.FitError, match="bad IR.*nuts_sampler='pymc'.*no compiler"):
        sample(bp.Model("a ~ x", oracle_data()), **SHORT)
    monkeypatch.setattr(pm, "sample", fail(MemoryError()))
    with pytest.raises(bp.FitError, match="memory ran out after 0 of 1"):
        sample(bp.Model("a ~ x", oracle_data()), **SHORT)


def test_compiled_code_reports_a_kernel_that_fails(monkeypatch):
    refusing = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 3)(lambda *_: 0)
    monkeypatch.setattr(lowering, "kernel_function", lambda *_: refusing)
    model = bp.Model("a ~ x; pos ~ z; pos: gamma; a ~~ pos", oracle_data())
    assert "no memory" in fallbacks(model)[0]


def test_a_failed_allocation_does_not_end_the_process():
    with pm.Model(coords={"k": range(3)}) as model:
        pm.Potential("p", pt.exp(pm.Normal("v", dims="k")[np.arange(77) % 3]).sum())
    compiled = density.Density(model, {})
    compiled.table[compiled.table == 77] = 2**55  # more rows than any machine has room for
    with pytest.raises(MemoryError):
        compiled(np.zeros(3))


def test_memory_that_runs_out_inside_a_chain_is_noticed(monkeypatch, capfd):
    (plan,) = bp.Model("a ~ x", oracle_data())._prepared.plans
    job = jobs.Job(plan, Settings.checked(100, 10**7, 1, 1, {}))
    monkeypatch.setattr(nuts.Run, "_initial", lambda run, seed: np.zeros(3))
    job._density.table[job._density.table == 120] = 2**55
    job.begin(1)
    while job.run:
        job.poll()
    assert "no memory" in job._fallback and "panicked" not in capfd.readouterr().err


def test_an_operation_that_needs_python_is_refused():
    with pm.Model(coords={"k": range(3)}) as model:
        v = pm.Normal("v", dims="k")
        pm.Potential("p", pt.sort(v)[0])
    with pytest.raises(program.Unsupported, match="Sort"):
        density.Density(model, {})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
@pytest.mark.parametrize("row", ROWS)
def test_no_feature_falls_back(row):
    assert not any(fallbacks(build(row, "random effects")))


@pytest.mark.parametrize(
    "prior",
    [
        bp.Prior("StudentT", nu=3),
        bp.Prior("Cauchy", alpha=0, beta=1),
        bp.Prior("Laplace", mu=0, b=1),
        bp.Prior("Logistic"),
        bp.Prior("HalfCauchy", beta=1),
        bp.Prior("InverseGamma", alpha=2, beta=1),
        bp.Prior("Gamma", alpha=2, beta=1),
        bp.Prior("Beta", alpha=2, beta=2),
        bp.Prior("TruncatedNormal", upper=2),
        bp.Prior("TruncatedNormal", lower=-1, upper=2),
    ],
    ids=str,
)
def test_no_prior_falls_back(prior):
    assert fallbacks(bp.Model("a ~ x + z", oracle_data(), priors={"slopes": prior})) == [""]


def test_a_site_that_is_left_out_raises_no_false_alarm():
    frame = oracle_data("mixed").query("site < 's07' and plot == 'p1'")
    (plan,) = bp.Model("count ~ x + (1 | site); count: poisson", frame)._prepared.plans
    for site in frame.site.unique():
        without = plan.reweighted(1.0 * (frame.site != site).to_numpy())
        assert not jobs.Job(without, Settings.checked(100, 100, 1, 1, {}))._fallback


def test_a_refit_that_falls_back_says_so(monkeypatch):
    posterior = sample(bp.Model("a ~ 1", oracle_data()[:6].assign(g=[0, 1] * 3)), **SHORT)
    monkeypatch.setattr(density, "compiled", fail(RuntimeError("bad IR")))
    with pytest.warns(bp.PsemWarning) as seen:
        posterior.loo(by="g", refit="all")
    assert sum("refit of 'a' fell back" in str(warning.message) for warning in seen) == 1


def test_huge_origins_and_a_variance_fixed_at_zero_raise_no_false_alarm():
    frame = oracle_data("mixed").assign(a=lambda d: 1e9 + d.a, x=lambda d: 5e6 + 1e-2 * d.x)
    assert fallbacks(bp.Model("a ~ x + (1 + x | site)", frame)) == [""]
    none = {"sd(count ~ 1 | site)": 0}
    assert fallbacks(bp.Model("count ~ z + (1 | site); count: poisson", frame, fixed=none)) == [""]
